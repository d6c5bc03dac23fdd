/* Eight doubles: AVX-512. Part of simd.h. */
#include <immintrin.h>

#define PSI_PATH(name) psi_avx512_##name
#define PSI_TARGET __attribute__((target("avx2,fma,avx512f,avx512vl")))
enum { PSI_LANES = PSI_WIDE_LANES_OF(PSI_SIMD_AVX512) };
typedef __m512d vec;
typedef double vec_in_memory __attribute__((vector_size(sizeof(vec)), aligned(8)));

PSI_INLINE vec vec_load(const double *from) { return *(const vec_in_memory *)from; }
PSI_INLINE void vec_store(double *to, vec a) { *(vec_in_memory *)to = a; }
PSI_INLINE vec vec_all(double value) { return _mm512_set1_pd(value); }
PSI_INLINE vec vec_add(vec a, vec b) { return _mm512_add_pd(a, b); }
PSI_INLINE vec vec_sub(vec a, vec b) { return _mm512_sub_pd(a, b); }
PSI_INLINE vec vec_mul(vec a, vec b) { return _mm512_mul_pd(a, b); }
PSI_INLINE vec vec_div(vec a, vec b) { return _mm512_div_pd(a, b); }
PSI_INLINE vec vec_sqrt(vec a) { return _mm512_sqrt_pd(a); }
PSI_INLINE vec vec_min(vec a, vec b) { return _mm512_min_pd(a, b); }
PSI_INLINE vec vec_max(vec a, vec b) { return _mm512_max_pd(a, b); }
PSI_INLINE vec vec_abs(vec a) { return _mm512_abs_pd(a); }
PSI_INLINE vec vec_madd(vec a, vec b, vec c) { return _mm512_fmadd_pd(a, b, c); }
PSI_INLINE vec vec_msub(vec a, vec b, vec c) { return _mm512_fnmadd_pd(a, b, c); }
PSI_INLINE double madd(double a, double b, double c) { return __builtin_fma(a, b, c); }
PSI_INLINE double vec_sum(vec a) { return _mm512_reduce_add_pd(a); }
PSI_INLINE vec vec_flush(vec a, double least)
{
    return _mm512_maskz_mov_pd(_mm512_cmp_pd_mask(vec_abs(a), vec_all(least), _CMP_NLT_UQ), a);
}
PSI_INLINE int vec_is_finite(vec a)
{
    return !_mm512_cmp_pd_mask(vec_abs(a), vec_all(PSI_HIGHEST), _CMP_NLE_UQ);
}
PSI_INLINE vec vec_if_less(vec a, vec b, vec yes, vec no)
{
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), no, yes);
}
PSI_INLINE int vec_any_less(vec a, vec b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
PSI_INLINE vec vec_mantissa(vec a, vec *exponent)
{
    *exponent = _mm512_getexp_pd(a);
    return _mm512_getmant_pd(a, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero);
}
PSI_INLINE vec vec_exp2_biased(vec a) { return (vec)_mm512_slli_epi64((__m512i)a, 52); }
PSI_INLINE void vec_transpose(vec rows[PSI_LANES])
{
    vec pairs[8], fours[8];
    PSI_UNROLL(4) for (int k = 0; k < 8; k += 2) {
        pairs[k] = _mm512_unpacklo_pd(rows[k], rows[k + 1]);
        pairs[k + 1] = _mm512_unpackhi_pd(rows[k], rows[k + 1]);
    }
    PSI_UNROLL(4) for (int i = 0; i < 4; i++) {
        const int k = i / 2 * 4 + i % 2;
        fours[k] = _mm512_shuffle_f64x2(pairs[k], pairs[k + 2], 0x88);
        fours[k + 2] = _mm512_shuffle_f64x2(pairs[k], pairs[k + 2], 0xDD);
    }
    PSI_UNROLL(4) for (int k = 0; k < 4; k++) {
        rows[k] = _mm512_shuffle_f64x2(fours[k], fours[k + 4], 0x88);
        rows[k + 4] = _mm512_shuffle_f64x2(fours[k], fours[k + 4], 0xDD);
    }
}
PSI_INLINE vec vec_splice(vec a, vec b, size_t count)
{
    return _mm512_mask_blend_pd((__mmask8)((1u << count) - 1), b, a);
}
PSI_INLINE void vec_store_part(double *to, vec a, size_t count)
{
    _mm512_mask_storeu_pd(to, (__mmask8)((1u << count) - 1), a);
}
PSI_INLINE vec vec_load_part(const double *from, size_t count)
{
    return _mm512_maskz_loadu_pd((__mmask8)((1u << count) - 1), from);
}
