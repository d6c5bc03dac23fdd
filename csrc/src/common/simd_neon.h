/* Two doubles: NEON, which every 64-bit ARM processor has. Part of simd.h. */
#include <arm_neon.h>

#define PSI_PATH(name) psi_neon_##name
#define PSI_TARGET
enum { PSI_LANES = PSI_LANES_OF(PSI_SIMD_NEON) };
typedef float64x2_t vec;

PSI_INLINE vec vec_if_less(vec a, vec b, vec yes, vec no)
{
    return vbslq_f64(vcltq_f64(a, b), yes, no);
}
PSI_INLINE int vec_any_less(vec a, vec b)
{
    return vmaxvq_u32(vreinterpretq_u32_u64(vcltq_f64(a, b))) != 0;
}
PSI_INLINE vec vec_load(const double *from) { return vld1q_f64(from); }
PSI_INLINE void vec_store(double *to, vec a) { vst1q_f64(to, a); }
PSI_INLINE vec vec_all(double value) { return vdupq_n_f64(value); }
PSI_INLINE vec vec_add(vec a, vec b) { return vaddq_f64(a, b); }
PSI_INLINE vec vec_sub(vec a, vec b) { return vsubq_f64(a, b); }
PSI_INLINE vec vec_mul(vec a, vec b) { return vmulq_f64(a, b); }
PSI_INLINE vec vec_div(vec a, vec b) { return vdivq_f64(a, b); }
PSI_INLINE vec vec_sqrt(vec a) { return vsqrtq_f64(a); }
PSI_INLINE vec vec_min(vec a, vec b) { return vec_if_less(a, b, a, b); }
PSI_INLINE vec vec_max(vec a, vec b) { return vec_if_less(b, a, a, b); }
PSI_INLINE vec vec_abs(vec a) { return vabsq_f64(a); }
PSI_INLINE vec vec_madd(vec a, vec b, vec c) { return vfmaq_f64(c, a, b); }
PSI_INLINE vec vec_msub(vec a, vec b, vec c) { return vfmsq_f64(c, a, b); }
PSI_INLINE double madd(double a, double b, double c) { return __builtin_fma(a, b, c); }
PSI_INLINE double vec_sum(vec a) { return vaddvq_f64(a); }
PSI_INLINE vec vec_flush(vec a, double least)
{
    return vec_if_less(vec_abs(a), vec_all(least), vec_all(0.0), a);
}
PSI_INLINE int vec_is_finite(vec a)
{
    return vminvq_u32(vreinterpretq_u32_u64(vcaleq_f64(a, vec_all(PSI_HIGHEST)))) != 0;
}
PSI_INLINE vec vec_mantissa(vec a, vec *exponent)
{
    const uint64x2_t bits = vreinterpretq_u64_f64(a);
    *exponent = vec_sub(vcvtq_f64_u64(vshrq_n_u64(bits, 52)), vec_all(1023.0));
    return vbslq_f64(vreinterpretq_u64_f64(vec_all(-INFINITY)), vec_all(1.0), a);
}
PSI_INLINE vec vec_exp2_biased(vec a)
{
    return vreinterpretq_f64_u64(vshlq_n_u64(vreinterpretq_u64_f64(a), 52));
}
PSI_INLINE void vec_transpose(vec rows[PSI_LANES])
{
    const vec first = vzip1q_f64(rows[0], rows[1]);
    rows[1] = vzip2q_f64(rows[0], rows[1]), rows[0] = first;
}
PSI_INLINE vec vec_splice(vec a, vec b, size_t count)
{
    return count == 1 ? vcombine_f64(vget_low_f64(a), vget_high_f64(b)) : count ? a : b;
}
PSI_INLINE void vec_store_part(double *to, vec a, size_t count)
{
    if (count == 1) vst1q_lane_f64(to, a, 0);
    else
        vec_store(to, a);
}
PSI_INLINE vec vec_load_part(const double *from, size_t count)
{
    return (void)count, vld1q_lane_f64(from, vec_all(0.0), 0);
}
