/* The choice of an instruction path, and the text of each status. */
#include "common.h"

/* For each path of the library: whether this processor runs it. */
#ifndef PSI_SINGLE_FILE
static int core_runs_baseline(void) { return 1; }

#if PSI_HAVE_AVX2
#include <cpuid.h>

static int core_runs_avx2(void)
{
#ifdef __GLIBC__
    /* The runtime has cached the answer; under a hypervisor, cpuid takes microseconds. */
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    const unsigned needed = bit_FMA | bit_AVX | bit_OSXSAVE;
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & 6) != 6) return 0; /* the system does not save the wide registers */
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
#endif
}
#endif
#define CORE_RUNS(path) core_runs_##path()
#else
#define CORE_RUNS(path) 1
#endif

#define CORE_TRY(path, code, lanes, built, wanted, any) \
    PSI_IF(built, if ((any || wanted == code) && CORE_RUNS(path)) return code;)

PSI_API psi_simd psi_simd_resolve(psi_simd wanted)
{
    PSI_PATHS(CORE_TRY, wanted, 0)
    PSI_PATHS(CORE_TRY, wanted, 1)
    return PSI_SIMD_BASELINE;
}

#include "status.h"
