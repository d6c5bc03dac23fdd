#include "roesser_internal.h"

#if PSI_HAVE_AVX2
#define PSI_KERNEL_AVX2
#include "roesser_kernels.h"

PSI_PRIVATE PSI_TARGET psi_status psi_roesser_run_avx2(psi_roesser *model,
                                                       const roesser_block *block)
{
    return roesser_run(model, block);
}
#endif
