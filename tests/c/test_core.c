/* sources: core.c */
#include <string.h>

#include "check.h"
#include "pysysid/core.h"

int main(void)
{
    CHECK(psi_simd_resolve(PSI_SIMD_BASELINE) == PSI_SIMD_BASELINE);
    CHECK(psi_simd_resolve(PSI_SIMD_AUTO) != PSI_SIMD_AUTO);
#ifdef __aarch64__
    CHECK(psi_simd_resolve(PSI_SIMD_AUTO) == PSI_SIMD_NEON);
#endif
    for (int status = PSI_OK; status <= PSI_CALLBACK; status++)
        CHECK(strcmp(psi_status_message((psi_status)status), "unknown status") != 0);

    const long before = allocations;  /* the C runtime may have made some of its own */
    void *volatile block = malloc(8); /* the counter that other tests rely on does count */
    CHECK(allocations == before + 1);
    free(block);
    return 0;
}
