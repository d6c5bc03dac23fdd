/* Rows that are padded to whole vectors: each function runs on to the end of the last one. */
#ifndef PSI_DENSE_H
#define PSI_DENSE_H

#include "simd.h"

PSI_INLINE void dense_clear(double *to, size_t length)
{
    PSI_EACH(j, length) vec_store(to + j, vec_all(0.0));
}

PSI_INLINE void dense_copy(double *to, const double *from, size_t length)
{
    PSI_EACH(j, length) vec_store(to + j, vec_load(from + j));
}

/* Copies to a row that has no padding, and from one. */
PSI_INLINE void dense_unpad(double *to, const double *from, size_t length)
{
    const size_t whole = length / PSI_LANES * PSI_LANES;
    dense_copy(to, from, whole);
    if (whole < length) vec_store_part(to + whole, vec_load(from + whole), length - whole);
}

PSI_INLINE void dense_pad(double *to, const double *from, size_t length)
{
    const size_t whole = length / PSI_LANES * PSI_LANES;
    dense_copy(to, from, whole);
    if (whole < length) vec_store(to + whole, vec_load_part(from + whole, length - whole));
}

/* Copies, with zero for each entry whose magnitude is below `least`. */
PSI_INLINE void dense_flush(double *to, double least, const double *from, size_t length)
{
    PSI_EACH(j, length) vec_store(to + j, vec_flush(vec_load(from + j), least));
}

PSI_INLINE void dense_scale(double *to, double factor, const double *from, size_t length)
{
    PSI_EACH(j, length) vec_store(to + j, vec_mul(vec_all(factor), vec_load(from + j)));
}

PSI_INLINE void dense_subtract(double *to, double factor, const double *from, size_t length)
{
    PSI_EACH(j, length)
        vec_store(to + j, vec_msub(vec_all(factor), vec_load(from + j), vec_load(to + j)));
}

PSI_INLINE double dense_dot(const double *a, const double *b, size_t length)
{
    vec sum = vec_all(0.0);
    PSI_EACH(j, length) sum = vec_madd(vec_load(a + j), vec_load(b + j), sum);
    return vec_sum(sum);
}

/* Writes a symmetric matrix from its lower triangle, which has rows of w. With `padded` the new
 * rows are w long as well, and may be the old ones; without, they are n long. */
PSI_INLINE void dense_symmetric(double *to, int padded, const double *from, size_t n, size_t w)
{
    const size_t stride = padded ? w : n;
    PSI_EACH(i, n) {
        const size_t height = n - i < PSI_LANES ? n - i : PSI_LANES;
        PSI_EACH(j, i + 1) {
            vec rows[PSI_LANES], turned[PSI_LANES];
            PSI_UNROLL(8) for (size_t k = 0; k < PSI_LANES; k++)
                turned[k] = rows[k] = k < height ? vec_load(from + (i + k) * w + j) : vec_all(0.0);
            vec_transpose(turned);
            PSI_UNROLL(8) for (size_t k = 0; k < PSI_LANES; k++) {
                if (j < i && k < height && (!padded || to != from))
                    vec_store(to + (i + k) * stride + j, rows[k]);
                const vec row = j < i ? turned[k] : vec_splice(rows[k], turned[k], k + 1);
                if (j + k < n)
                    vec_store_part(to + (j + k) * stride + i, row, padded ? PSI_LANES : height);
            }
        }
    }
}

PSI_INLINE void dense_mirror(double *M, size_t n, size_t w)
{
    dense_symmetric(M, 1, M, n, w);
}

/* One vector of the sum of factors[k] * row k. Two sums halve the chain of latencies. */
PSI_INLINE vec dense_combine(const double *rows, size_t stride, const double *factors, size_t count)
{
    vec even = vec_all(0.0), odd = even;
    size_t k = 0;
    for (; k + 1 < count; k += 2) {
        even = vec_madd(vec_all(factors[k]), vec_load(rows + k * stride), even);
        odd = vec_madd(vec_all(factors[k + 1]), vec_load(rows + (k + 1) * stride), odd);
    }
    if (k < count) even = vec_madd(vec_all(factors[k]), vec_load(rows + k * stride), even);
    return vec_add(even, odd);
}

PSI_INLINE int dense_finite(const double *values, size_t length)
{
    int finite = 1;
    PSI_EACH(j, length) finite &= vec_is_finite(vec_load(values + j));
    return finite;
}

/* The same for an array of any length, with no padding. It is faster on a long one. */
PSI_INLINE int dense_finite_array(const double *values, size_t count)
{
    const vec zero = vec_all(0.0);
    vec probe[4] = {zero, zero, zero, zero};
    size_t i = 0;
    for (; i + 4 * PSI_LANES <= count; i += 4 * PSI_LANES)
        PSI_UNROLL(4) for (int v = 0; v < 4; v++)
            probe[v] = vec_madd(zero, vec_load(values + i + v * PSI_LANES), probe[v]);
    return vec_sum(vec_add(vec_add(probe[0], probe[1]), vec_add(probe[2], probe[3]))) == 0.0 &&
           psi_all_finite(values + i, count - i);
}

#endif
