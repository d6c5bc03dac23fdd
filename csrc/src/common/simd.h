/* The vector type that lets one kernel source serve every instruction path.
 *
 * Each path's intrinsics are in a header of its own. Kernels step through rows PSI_LANES doubles
 * at a time, and their functions carry the path's target, so no file needs special compiler flags.
 * Beside arithmetic:
 *
 *   vec_flush(a, least)           zero where the magnitude is below `least`; NaN passes
 *   vec_min(a, b), vec_max(a, b)  b where either is NaN
 *   vec_if_less(a, b, yes, no)    `yes` where a < b, and otherwise `no`
 *   vec_any_less(a, b)            whether a < b in any lane
 *   vec_transpose(rows)           of a square of vectors, in place
 *   vec_splice(a, b, count)       the first `count` lanes of a, then those of b
 *   vec_store_part(to, a, count)  stores only the first `count` lanes, at least one
 *   vec_load_part(from, count)    at least one lane but not all, and zeros after them
 *
 * and, but for a single lane:
 *
 *   vec_exp2_biased(a)            2^k, where the lowest bits of `a` hold k + 1023
 *   vec_mantissa(a, &k)           m in [1, 2) with a = 2^k m, for a positive normal number
 */
#ifndef PSI_SIMD_H
#define PSI_SIMD_H

#include "common.h"

#define PSI_INLINE PSI_FORCE_INLINE PSI_TARGET
#define PSI_KERNEL static PSI_TARGET
#define PSI_OUTLINED PSI_NO_INLINE PSI_TARGET /* compiled once for all sizes */
#define PSI_ENTRY PSI_PRIVATE PSI_TARGET      /* named by PSI_PATH(), declared by PSI_DECLARE() */

#if defined(PSI_KERNEL_WIDE)
#include "simd_avx512.h"
#elif defined(PSI_KERNEL_VECTOR) && PSI_HAVE_AVX2
#include "simd_avx2.h"
#elif defined(PSI_KERNEL_VECTOR)
#include "simd_neon.h"
#elif PSI_BASELINE_LANES == 2
#include "simd_sse2.h"
#else
#include "simd_scalar.h"
#endif

/* The length of a row of n doubles, padded to whole vectors, and a loop over those vectors. */
#define PSI_PADDED(n) PSI_ROUND_UP(n, PSI_LANES)
#define PSI_EACH(j, length) for (size_t j = 0; j < (length); j += PSI_LANES)

/* Zeros before `lane`, a one in it, and the entries of `a` after it. */
PSI_INLINE vec vec_unit_from(vec a, size_t lane)
{
    static const double after[2 * PSI_LINE] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
    static const double unit[2 * PSI_LINE] = {[PSI_LINE - 1] = 1};
    const size_t first = PSI_LINE - 1 - lane;
    (void)sizeof(char[PSI_LANES <= PSI_LINE ? 1 : -1]); /* a wider vector needs longer tables */
    return vec_madd(a, vec_load(after + first), vec_load(unit + first));
}

/* Has the processor flush denormal results to zero, if it can, until its mode is restored. */
#if (defined(__x86_64__) && defined(__SSE__)) || defined(_M_X64)
#include <xmmintrin.h>

static inline unsigned psi_flush_denormals(void)
{
    const unsigned mode = _MM_GET_FLUSH_ZERO_MODE();
    _MM_SET_FLUSH_ZERO_MODE(_MM_FLUSH_ZERO_ON);
    return mode;
}
static inline void psi_restore_denormals(unsigned mode) { _MM_SET_FLUSH_ZERO_MODE(mode); }
#else
static inline unsigned psi_flush_denormals(void) { return 0; }
static inline void psi_restore_denormals(unsigned mode) { (void)mode; }
#endif

#endif
