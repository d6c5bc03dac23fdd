/* The vector type that lets one kernel source serve every instruction path, and all intrinsics.
 *
 * UNIT_PATH.c picks a block below. Kernels step through rows PSI_LANES doubles at a time, and their
 * functions carry the block's target, so no file needs special compiler flags. Beside arithmetic:
 *
 *   vec_flush(a, least)  zero where the magnitude is below `least`; NaN passes
 *   vec_min, vec_max     the second operand where either is NaN
 *   vec_if_less(a, b, yes, no)   `yes` where a < b, and otherwise `no`
 *   vec_exp2_biased(a)   2^k, where the lowest bits of `a` hold k + 1023; not for a single lane
 *   vec_mantissa(a, &k)  m in [1, 2) with a = 2^k m, for a positive normal; not for a single lane
 *   vec_mirror(M, n, w)  copies the lower triangle of M, which has room for w x w, to the upper
 */
#ifndef PSI_SIMD_H
#define PSI_SIMD_H

#include "common.h"

#define PSI_INLINE PSI_FORCE_INLINE PSI_TARGET
#define PSI_KERNEL static PSI_TARGET
#define PSI_OUTLINED PSI_NO_INLINE PSI_TARGET /* compiled once for all sizes */
#define PSI_ENTRY PSI_PRIVATE PSI_TARGET      /* named by PSI_PATH(), declared by PSI_DECLARE() */

#if defined(PSI_KERNEL_AVX2)
#include <immintrin.h>

#define PSI_PATH(name) psi_avx2_##name
#define PSI_TARGET __attribute__((target("avx2,fma")))
enum { PSI_LANES = PSI_LANES_OF(PSI_SIMD_AVX2) };
typedef __m256d vec;
/* Unlike the intrinsics' type it aliases only doubles, so a store leaves integers in registers. */
typedef double vec_in_memory __attribute__((vector_size(sizeof(vec)), aligned(8)));

PSI_INLINE vec vec_load(const double *from) { return *(const vec_in_memory *)from; }
PSI_INLINE void vec_store(double *to, vec a) { *(vec_in_memory *)to = a; }
PSI_INLINE vec vec_all(double value) { return _mm256_set1_pd(value); }
PSI_INLINE vec vec_add(vec a, vec b) { return _mm256_add_pd(a, b); }
PSI_INLINE vec vec_sub(vec a, vec b) { return _mm256_sub_pd(a, b); }
PSI_INLINE vec vec_mul(vec a, vec b) { return _mm256_mul_pd(a, b); }
PSI_INLINE vec vec_div(vec a, vec b) { return _mm256_div_pd(a, b); }
PSI_INLINE vec vec_sqrt(vec a) { return _mm256_sqrt_pd(a); }
PSI_INLINE vec vec_min(vec a, vec b) { return _mm256_min_pd(a, b); }
PSI_INLINE vec vec_max(vec a, vec b) { return _mm256_max_pd(a, b); }
PSI_INLINE vec vec_abs(vec a) { return _mm256_andnot_pd(_mm256_set1_pd(-0.0), a); }
PSI_INLINE vec vec_madd(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }
PSI_INLINE vec vec_msub(vec a, vec b, vec c) { return _mm256_fnmadd_pd(a, b, c); }
PSI_INLINE double madd(double a, double b, double c) { return __builtin_fma(a, b, c); }
PSI_INLINE double vec_sum(vec a)
{
    const __m128d pair = _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
    return _mm_cvtsd_f64(_mm_add_sd(pair, _mm_unpackhi_pd(pair, pair)));
}
PSI_INLINE vec vec_flush(vec a, double least)
{
    return _mm256_andnot_pd(_mm256_cmp_pd(vec_abs(a), vec_all(least), _CMP_LT_OQ), a);
}
PSI_INLINE int vec_is_finite(vec a)
{
    return !_mm256_movemask_pd(_mm256_cmp_pd(vec_abs(a), vec_all(PSI_HIGHEST), _CMP_NLE_UQ));
}
PSI_INLINE vec vec_if_less(vec a, vec b, vec yes, vec no)
{
    return _mm256_blendv_pd(no, yes, _mm256_cmp_pd(a, b, _CMP_LT_OQ));
}
PSI_INLINE vec vec_mantissa(vec a, vec *exponent)
{
    const vec field = (vec)_mm256_srli_epi64((__m256i)a, 52);
    *exponent = vec_sub(_mm256_or_pd(field, vec_all(0x1p52)), vec_all(0x1p52 + 1023.0));
    return _mm256_or_pd(_mm256_andnot_pd(vec_all(-INFINITY), a), vec_all(1.0));
}
PSI_INLINE vec vec_exp2_biased(vec a)
{
    return _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(a), 52));
}
PSI_INLINE void vec_mirror(double *M, size_t n, size_t w)
{
    if (n == 2) vec_store(M, _mm256_unpacklo_pd(vec_load(M), vec_load(M + w)));
    for (size_t i = 0; n > 2 && i < n; i += 4) {
        for (size_t j = 0; j <= i; j += 4) {
            vec r[4], t[4];
            PSI_UNROLL(4) for (size_t k = 0; k < 4; k++)
                r[k] = i + k < n ? vec_load(M + (i + k) * w + j) : vec_all(0.0);
            const vec even01 = _mm256_unpacklo_pd(r[0], r[1]);
            const vec odd01 = _mm256_unpackhi_pd(r[0], r[1]);
            const vec even23 = _mm256_unpacklo_pd(r[2], r[3]);
            const vec odd23 = _mm256_unpackhi_pd(r[2], r[3]);
            t[0] = _mm256_permute2f128_pd(even01, even23, 0x20);
            t[1] = _mm256_permute2f128_pd(odd01, odd23, 0x20);
            t[2] = _mm256_permute2f128_pd(even01, even23, 0x31);
            t[3] = _mm256_permute2f128_pd(odd01, odd23, 0x31);
            if (i == j) {
                t[1] = _mm256_blend_pd(t[1], r[1], 0x1);
                t[2] = _mm256_blend_pd(t[2], r[2], 0x3);
                t[3] = r[3];
            }
            PSI_UNROLL(4) for (size_t k = 0; k < 4; k++) vec_store(M + (j + k) * w + i, t[k]);
        }
    }
}

#elif PSI_BASELINE_LANES == 2
#include <emmintrin.h>

#define PSI_PATH(name) psi_baseline_##name
#define PSI_TARGET
enum { PSI_LANES = PSI_BASELINE_LANES };
typedef __m128d vec;
typedef double vec_in_memory __attribute__((vector_size(sizeof(vec)), aligned(8)));

PSI_INLINE vec vec_load(const double *from) { return *(const vec_in_memory *)from; }
PSI_INLINE void vec_store(double *to, vec a) { *(vec_in_memory *)to = a; }
PSI_INLINE vec vec_all(double value) { return _mm_set1_pd(value); }
PSI_INLINE vec vec_add(vec a, vec b) { return _mm_add_pd(a, b); }
PSI_INLINE vec vec_sub(vec a, vec b) { return _mm_sub_pd(a, b); }
PSI_INLINE vec vec_mul(vec a, vec b) { return _mm_mul_pd(a, b); }
PSI_INLINE vec vec_div(vec a, vec b) { return _mm_div_pd(a, b); }
PSI_INLINE vec vec_sqrt(vec a) { return _mm_sqrt_pd(a); }
PSI_INLINE vec vec_min(vec a, vec b) { return _mm_min_pd(a, b); }
PSI_INLINE vec vec_max(vec a, vec b) { return _mm_max_pd(a, b); }
PSI_INLINE vec vec_abs(vec a) { return _mm_andnot_pd(_mm_set1_pd(-0.0), a); }
PSI_INLINE vec vec_madd(vec a, vec b, vec c) { return _mm_add_pd(c, _mm_mul_pd(a, b)); }
PSI_INLINE vec vec_msub(vec a, vec b, vec c) { return _mm_sub_pd(c, _mm_mul_pd(a, b)); }
PSI_INLINE double madd(double a, double b, double c) { return c + a * b; }
PSI_INLINE double vec_sum(vec a) { return _mm_cvtsd_f64(_mm_add_sd(a, _mm_unpackhi_pd(a, a))); }
PSI_INLINE vec vec_flush(vec a, double least)
{
    return _mm_andnot_pd(_mm_cmplt_pd(vec_abs(a), vec_all(least)), a);
}
PSI_INLINE int vec_is_finite(vec a)
{
    return !_mm_movemask_pd(_mm_cmpnle_pd(vec_abs(a), vec_all(PSI_HIGHEST)));
}
PSI_INLINE vec vec_if_less(vec a, vec b, vec yes, vec no)
{
    const vec less = _mm_cmplt_pd(a, b);
    return _mm_or_pd(_mm_and_pd(less, yes), _mm_andnot_pd(less, no));
}
PSI_INLINE vec vec_mantissa(vec a, vec *exponent)
{
    const vec field = (vec)_mm_srli_epi64((__m128i)a, 52);
    *exponent = vec_sub(_mm_or_pd(field, vec_all(0x1p52)), vec_all(0x1p52 + 1023.0));
    return _mm_or_pd(_mm_andnot_pd(vec_all(-INFINITY), a), vec_all(1.0));
}
PSI_INLINE vec vec_exp2_biased(vec a) { return (vec)_mm_slli_epi64((__m128i)a, 52); }
PSI_INLINE void vec_mirror(double *M, size_t n, size_t w)
{
    for (size_t i = 0; i < n; i += 2) {
        for (size_t j = 0; j <= i; j += 2) {
            const vec upper = vec_load(M + i * w + j);
            const vec lower = i + 1 < n ? vec_load(M + (i + 1) * w + j) : vec_all(0.0);
            vec_store(M + j * w + i, _mm_unpacklo_pd(upper, lower));
            if (j < i) vec_store(M + (j + 1) * w + i, _mm_unpackhi_pd(upper, lower));
        }
    }
}

#else
#define PSI_PATH(name) psi_baseline_##name
#define PSI_TARGET
#define PSI_SCALAR
enum { PSI_LANES = PSI_BASELINE_LANES };
typedef double vec;

PSI_INLINE vec vec_load(const double *from) { return *from; }
PSI_INLINE void vec_store(double *to, vec a) { *to = a; }
PSI_INLINE vec vec_all(double value) { return value; }
PSI_INLINE vec vec_add(vec a, vec b) { return a + b; }
PSI_INLINE vec vec_sub(vec a, vec b) { return a - b; }
PSI_INLINE vec vec_mul(vec a, vec b) { return a * b; }
PSI_INLINE vec vec_div(vec a, vec b) { return a / b; }
PSI_INLINE vec vec_sqrt(vec a) { return sqrt(a); }
PSI_INLINE vec vec_min(vec a, vec b) { return a < b ? a : b; }
PSI_INLINE vec vec_max(vec a, vec b) { return a > b ? a : b; }
PSI_INLINE vec vec_abs(vec a) { return fabs(a); }
PSI_INLINE vec vec_madd(vec a, vec b, vec c) { return c + a * b; }
PSI_INLINE vec vec_msub(vec a, vec b, vec c) { return c - a * b; }
PSI_INLINE double madd(double a, double b, double c) { return c + a * b; }
PSI_INLINE double vec_sum(vec a) { return a; }
PSI_INLINE vec vec_flush(vec a, double least) { return fabs(a) < least ? 0.0 : a; }
PSI_INLINE vec vec_if_less(vec a, vec b, vec yes, vec no) { return a < b ? yes : no; }
PSI_INLINE int vec_is_finite(vec a) { return fabs(a) <= PSI_HIGHEST; }
PSI_INLINE void vec_mirror(double *M, size_t n, size_t w)
{
    for (size_t i = 1; i < n; i++)
        for (size_t j = 0; j < i; j++) M[j * w + i] = M[i * w + j];
}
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
