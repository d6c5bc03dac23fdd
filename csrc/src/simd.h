/* The vector type that lets one kernel source serve both instruction paths.
 *
 * X_baseline.c includes X_kernels.h as it is; X_avx2.c defines PSI_KERNEL_AVX2 first. Kernels
 * step through rows PSI_LANES doubles at a time and mark their functions PSI_KERNEL or
 * PSI_INLINE, which carry the target, so no file needs special compiler flags.
 */
#ifndef PSI_SIMD_H
#define PSI_SIMD_H

#include "internal.h"

#ifdef PSI_KERNEL_AVX2
#define PSI_TARGET __attribute__((target("avx2,fma")))
#else
#define PSI_TARGET
#endif

#define PSI_KERNEL static PSI_TARGET
#if defined(__GNUC__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#define PSI_INLINE static inline __attribute__((always_inline)) PSI_TARGET
#else
#define PSI_INLINE static inline PSI_TARGET
#endif

/* The length of a row of n doubles, padded to whole vectors. */
#define PSI_PADDED(n) (((n) + PSI_LANES - 1) / PSI_LANES * PSI_LANES)

#ifdef PSI_KERNEL_AVX2
#include <immintrin.h>

#define PSI_LANES 4
typedef __m256d vec;
/* Unlike the intrinsics' type it aliases only doubles, so a store leaves integers in registers. */
typedef double vec_in_memory __attribute__((vector_size(32), aligned(8)));

PSI_INLINE vec vec_load(const double *from) { return *(const vec_in_memory *)from; }
PSI_INLINE void vec_store(double *to, vec a) { *(vec_in_memory *)to = a; }
PSI_INLINE vec vec_all(double value) { return _mm256_set1_pd(value); }
PSI_INLINE vec vec_add(vec a, vec b) { return _mm256_add_pd(a, b); }
PSI_INLINE vec vec_sub(vec a, vec b) { return _mm256_sub_pd(a, b); }
PSI_INLINE vec vec_mul(vec a, vec b) { return _mm256_mul_pd(a, b); }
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

#elif defined(PSI_KERNEL_SSE2)
#include <emmintrin.h>

#define PSI_LANES 2
typedef __m128d vec;
typedef double vec_in_memory __attribute__((vector_size(16), aligned(8)));

PSI_INLINE vec vec_load(const double *from) { return *(const vec_in_memory *)from; }
PSI_INLINE void vec_store(double *to, vec a) { *(vec_in_memory *)to = a; }
PSI_INLINE vec vec_all(double value) { return _mm_set1_pd(value); }
PSI_INLINE vec vec_add(vec a, vec b) { return _mm_add_pd(a, b); }
PSI_INLINE vec vec_sub(vec a, vec b) { return _mm_sub_pd(a, b); }
PSI_INLINE vec vec_mul(vec a, vec b) { return _mm_mul_pd(a, b); }
PSI_INLINE vec vec_max(vec a, vec b) { return _mm_max_pd(a, b); }
PSI_INLINE vec vec_abs(vec a) { return _mm_andnot_pd(_mm_set1_pd(-0.0), a); }
PSI_INLINE vec vec_madd(vec a, vec b, vec c) { return _mm_add_pd(c, _mm_mul_pd(a, b)); }
PSI_INLINE vec vec_msub(vec a, vec b, vec c) { return _mm_sub_pd(c, _mm_mul_pd(a, b)); }
PSI_INLINE double madd(double a, double b, double c) { return c + a * b; }
PSI_INLINE double vec_sum(vec a) { return _mm_cvtsd_f64(_mm_add_sd(a, _mm_unpackhi_pd(a, a))); }

#else

#define PSI_LANES 1
typedef double vec;

PSI_INLINE vec vec_load(const double *from) { return *from; }
PSI_INLINE void vec_store(double *to, vec a) { *to = a; }
PSI_INLINE vec vec_all(double value) { return value; }
PSI_INLINE vec vec_add(vec a, vec b) { return a + b; }
PSI_INLINE vec vec_sub(vec a, vec b) { return a - b; }
PSI_INLINE vec vec_mul(vec a, vec b) { return a * b; }
PSI_INLINE vec vec_max(vec a, vec b) { return a > b ? a : b; }
PSI_INLINE vec vec_abs(vec a) { return fabs(a); }
PSI_INLINE vec vec_madd(vec a, vec b, vec c) { return c + a * b; }
PSI_INLINE vec vec_msub(vec a, vec b, vec c) { return c - a * b; }
PSI_INLINE double madd(double a, double b, double c) { return c + a * b; }
PSI_INLINE double vec_sum(vec a) { return a; }

#endif
#endif
