/* Elementary functions of whole vectors, within a few units in the last place. NaN passes.
 * A single lane has the C library's. */
#ifndef PSI_ELEMENTARY_H
#define PSI_ELEMENTARY_H

#include "simd.h"

#ifdef PSI_SCALAR
PSI_INLINE vec vec_exp(vec x) { return exp(x); }
PSI_INLINE vec vec_tanh(vec x) { return tanh(x); }
PSI_INLINE vec vec_log(vec x) { return log(x); }
PSI_INLINE void vec_sincos_turns(vec turns, vec *sine, vec *cosine)
{
    const double angle = PSI_TURN * (turns - rint(turns));
    *sine = sin(angle), *cosine = cos(angle);
}
#else

#define PSI_TO_INTEGER 0x1.8p52 /* adding it rounds, and leaves the integer in the lowest bits */
#define PSI_LOG_2 0.6931471805599453
#define PSI_LOG_2_HEAD 0x1.62e42feep-1 /* short, so that its multiples are exact */
#define PSI_LOG_2_REST 0x1.a39ef35793c76p-33

PSI_INLINE vec vec_clamp(vec x, double least, double most)
{
    return vec_min(vec_all(most), vec_max(vec_all(least), x));
}

PSI_INLINE vec vec_round(vec x)
{
    return vec_sub(vec_add(x, vec_all(PSI_TO_INTEGER)), vec_all(PSI_TO_INTEGER));
}

/* c[0] + c[1] x + ... for an even number of terms, as two chains that run side by side. */
PSI_INLINE vec vec_polynomial(vec x, const double *c, int terms)
{
    const vec square = vec_mul(x, x);
    vec even = vec_all(c[terms - 2]), odd = vec_all(c[terms - 1]);
    PSI_UNROLL(8) for (int i = terms - 4; i >= 0; i -= 2) {
        even = vec_madd(even, square, vec_all(c[i]));
        odd = vec_madd(odd, square, vec_all(c[i + 1]));
    }
    return vec_madd(odd, x, even);
}

/* Returns e such that exp(x) = power (1 + e), where power = 2^k and |log(1 + e)| <= log(2) / 2. */
PSI_INLINE vec vec_exp_parts(vec x, vec *power)
{
    static const double series[] = {
        1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120, 1.0 / 720, 1.0 / 5040,
        1.0 / 40320, 1.0 / 362880, 1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600, 1.0 / 6227020800};
    const vec bias = vec_all(PSI_TO_INTEGER + 1023.0);
    const vec biased = vec_madd(x, vec_all(1 / PSI_LOG_2), bias), k = vec_sub(biased, bias);
    const vec r = vec_msub(k, vec_all(PSI_LOG_2_REST), vec_msub(k, vec_all(PSI_LOG_2_HEAD), x));
    *power = vec_exp2_biased(biased);
    return vec_madd(vec_mul(r, r), vec_polynomial(r, series, 12), r);
}

/* Zero below -708.8 and infinite above 709.4, which is a little before the C library's. */
PSI_INLINE vec vec_exp(vec x)
{
    vec power;
    const vec e = vec_exp_parts(vec_clamp(x, -709.0, 710.0), &power);
    return vec_mul(vec_add(vec_all(1.0), e), power);
}

PSI_INLINE vec vec_tanh(vec x)
{
    vec power;
    const vec e = vec_exp_parts(vec_clamp(vec_add(x, x), -40.0, 40.0), &power);
    const vec less_one = vec_madd(power, e, vec_sub(power, vec_all(1.0)));
    return vec_div(less_one, vec_add(less_one, vec_all(2.0)));
}

/* log(m) = 2 atanh((m - 1) / (m + 1)) for the mantissa m nearest 1. A denormal counts as zero. */
PSI_INLINE vec vec_log(vec x)
{
    static const double series[] = {2.0 / 1,  2.0 / 3,  2.0 / 5,  2.0 / 7,  2.0 / 9,
                                    2.0 / 11, 2.0 / 13, 2.0 / 15, 2.0 / 17, 2.0 / 19};
    const vec one = vec_all(1.0);
    vec exponent, m = vec_mantissa(x, &exponent);
    const vec halved = vec_if_less(m, vec_all(1.4142135623730951), vec_all(0.0), one);
    m = vec_msub(vec_mul(halved, vec_all(0.5)), m, m);
    const vec s = vec_div(vec_sub(m, one), vec_add(m, one));
    const vec usual = vec_madd(vec_add(exponent, halved), vec_all(PSI_LOG_2),
                               vec_mul(s, vec_polynomial(vec_mul(s, s), series, 10)));
    const vec small = vec_if_less(x, vec_all(0.0), vec_all(NAN), vec_all(-INFINITY));
    return vec_if_less(x, vec_all(PSI_TINIEST), small, vec_if_less(x, vec_all(INFINITY), usual, x));
}

/* Of an angle in whole turns, below 2^49: series about the nearest quarter turn. */
PSI_INLINE void vec_sincos_turns(vec turns, vec *sine, vec *cosine)
{
    static const double odd[] = {
        1.0,          -1.0 / 6,        1.0 / 120,        -1.0 / 5040,
        1.0 / 362880, -1.0 / 39916800, 1.0 / 6227020800, -1.0 / 1307674368000};
    static const double even[] = {
        -1.0 / 2,       1.0 / 24,        -1.0 / 720,         1.0 / 40320,
        -1.0 / 3628800, 1.0 / 479001600, -1.0 / 87178291200, 1.0 / 20922789888000};
    const vec one = vec_all(1.0), within = vec_mul(vec_sub(turns, vec_round(turns)), vec_all(4.0));
    const vec q = vec_round(within), r = vec_mul(vec_sub(within, q), vec_all(PSI_TURN / 4));
    const vec square = vec_mul(r, r), s = vec_mul(r, vec_polynomial(square, odd, 8));
    const vec c = vec_madd(square, vec_polynomial(square, even, 8), one);
    const vec cos_q = vec_sub(one, vec_abs(q)), sin_q = vec_madd(q, cos_q, q); /* for |q| <= 2 */
    *sine = vec_madd(s, cos_q, vec_mul(c, sin_q));
    *cosine = vec_msub(s, sin_q, vec_mul(c, cos_q));
}
#endif

#endif
