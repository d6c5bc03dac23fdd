/* Two doubles: SSE2, which every x86-64 processor has. Part of simd.h. */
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
PSI_INLINE int vec_any_less(vec a, vec b) { return _mm_movemask_pd(_mm_cmplt_pd(a, b)); }
PSI_INLINE vec vec_mantissa(vec a, vec *exponent)
{
    const vec field = (vec)_mm_srli_epi64((__m128i)a, 52);
    *exponent = vec_sub(_mm_or_pd(field, vec_all(0x1p52)), vec_all(0x1p52 + 1023.0));
    return _mm_or_pd(_mm_andnot_pd(vec_all(-INFINITY), a), vec_all(1.0));
}
PSI_INLINE vec vec_exp2_biased(vec a) { return (vec)_mm_slli_epi64((__m128i)a, 52); }
PSI_INLINE void vec_transpose(vec rows[PSI_LANES])
{
    const vec first = _mm_unpacklo_pd(rows[0], rows[1]);
    rows[1] = _mm_unpackhi_pd(rows[0], rows[1]), rows[0] = first;
}
PSI_INLINE vec vec_splice(vec a, vec b, size_t count)
{
    return count == 1 ? _mm_move_sd(b, a) : count ? a : b;
}
PSI_INLINE void vec_store_part(double *to, vec a, size_t count)
{
    if (count == 1) *to = a[0];
    else
        vec_store(to, a);
}
PSI_INLINE vec vec_load_part(const double *from, size_t count)
{
    return (void)count, _mm_load_sd(from);
}
