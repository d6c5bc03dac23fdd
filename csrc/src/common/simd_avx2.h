/* Four doubles: AVX2 with fused multiply-add. Part of simd.h. */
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
PSI_INLINE int vec_any_less(vec a, vec b)
{
    return _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_LT_OQ));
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
PSI_INLINE void vec_transpose(vec rows[PSI_LANES])
{
    const vec even01 = _mm256_unpacklo_pd(rows[0], rows[1]);
    const vec odd01 = _mm256_unpackhi_pd(rows[0], rows[1]);
    const vec even23 = _mm256_unpacklo_pd(rows[2], rows[3]);
    const vec odd23 = _mm256_unpackhi_pd(rows[2], rows[3]);
    rows[0] = _mm256_permute2f128_pd(even01, even23, 0x20);
    rows[1] = _mm256_permute2f128_pd(odd01, odd23, 0x20);
    rows[2] = _mm256_permute2f128_pd(even01, even23, 0x31);
    rows[3] = _mm256_permute2f128_pd(odd01, odd23, 0x31);
}
PSI_INLINE vec vec_splice(vec a, vec b, size_t count)
{
    return count == 0   ? b
           : count == 1 ? _mm256_blend_pd(b, a, 0x1)
           : count == 2 ? _mm256_blend_pd(b, a, 0x3)
           : count == 3 ? _mm256_blend_pd(b, a, 0x7)
                        : a;
}
PSI_INLINE void vec_store_part(double *to, vec a, size_t count)
{
    if (count == 4) vec_store(to, a);
    if (count & 2) _mm_storeu_pd(to, _mm256_castpd256_pd128(a));
    if (count == 1) *to = a[0];
    if (count == 3) to[2] = a[2];
}
PSI_INLINE vec vec_load_part(const double *from, size_t count)
{
    return _mm256_setr_pd(from[0], count > 1 ? from[1] : 0.0, count > 2 ? from[2] : 0.0, 0.0);
}
