/* The choice of an instruction path, and the text of each status. */
#include "common.h"

/* For each path of the library: whether this processor runs it. */
#ifndef PSI_SINGLE_FILE
static int core_runs_baseline(void) { return 1; }

#if PSI_HAVE_NEON
static int core_runs_neon(void) { return 1; }
#endif

/* Under a hypervisor cpuid takes microseconds, so glibc builds read the runtime's cached answer. */
#if PSI_HAVE_AVX2 && defined(__GLIBC__)
#define CORE_HAS(feature, leaf_7_bit, registers) __builtin_cpu_supports(feature)
static int core_has_fma(void) { return __builtin_cpu_supports("fma"); }
#elif PSI_HAVE_AVX2
#include <cpuid.h>

#define CORE_HAS(feature, leaf_7_bit, registers) core_has(leaf_7_bit, registers)
static int core_has_fma(void)
{
    const unsigned needed = bit_FMA | bit_AVX | bit_OSXSAVE;
    unsigned a, b, c, d;
    return __get_cpuid(1, &a, &b, &c, &d) && (c & needed) == needed;
}

/* `registers` are those that the system must save. */
static int core_has(unsigned bit, unsigned registers)
{
    unsigned a, b, c, d;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & registers) == registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit);
}
#endif

#if PSI_HAVE_AVX2
static int core_runs_avx2(void) { return core_has_fma() && CORE_HAS("avx2", bit_AVX2, 0x06); }
#endif
#if PSI_HAVE_WIDE
static int core_runs_avx512(void)
{
    return core_runs_avx2() && CORE_HAS("avx512f", bit_AVX512F, 0xE6) &&
           CORE_HAS("avx512vl", bit_AVX512VL, 0xE6);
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
    PSI_WIDE_PATHS(CORE_TRY, wanted, 0)
    PSI_WIDE_PATHS(CORE_TRY, wanted, 1)
    return PSI_SIMD_BASELINE;
}

#include "status.h"
