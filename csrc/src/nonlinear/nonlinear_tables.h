/* Operations on tables of weighted columns, for nonlinear_kernels.h. */
#include "../common/dense.h"
#include "nonlinear_internal.h"

/* Lanes b onwards of the variances that a table stands for. */
PSI_INLINE vec nonlinear_variances(const double *columns, const double *weights, size_t count,
                                   size_t height, size_t b)
{
    vec sum = vec_all(0.0);
    for (size_t k = 0; k < count; k++) {
        const vec column = vec_load(columns + k * height + b);
        sum = vec_madd(vec_mul(vec_all(weights[k]), column), column, sum);
    }
    return sum;
}

/* Whether a mean and the covariance of a table are finite. */
PSI_INLINE int nonlinear_finite(const double *mean, const double *columns, const double *weights,
                                size_t count, size_t height)
{
    const vec zero = vec_all(0.0);
    vec probe = zero;
    PSI_EACH(b, height) {
        probe = vec_madd(zero, vec_load(mean + b), probe);
        probe = vec_madd(zero, nonlinear_variances(columns, weights, count, height, b), probe);
    }
    return vec_sum(probe) == 0.0;
}

/* Takes factors[k] * v from lanes b onwards of each column k. */
PSI_INLINE void nonlinear_deflate(double *columns, const double *factors, size_t count,
                                  size_t height, size_t b, vec v)
{
    for (size_t k = 0; k < count; k++) {
        double *at = columns + k * height + b;
        vec_store(at, vec_msub(vec_all(factors[k]), v, vec_load(at)));
    }
}

/* Weighted Gram-Schmidt on the rows of a table, which it destroys: the same covariance as `size`
 * unit lower triangular columns L with weights d. `extra`, unless NULL, are further rows; their
 * regressions on the new variables go to `result`, and their residuals stay in place.
 * Unlike factored_triangulate(), it takes those rows and is inlined for fixed sizes. */
PSI_INLINE void nonlinear_triangularize(psi_nonlinear *filter, double *columns,
                                        const double *weights, size_t count, size_t size,
                                        size_t height, double *L, double *d, double *extra,
                                        double *result)
{
    double *pivots = PSI_AT(filter, pivots);
    double *scaled = PSI_AT(filter, scaled);

    for (size_t i = 0; i < size; i++) {
        const size_t lane = i % PSI_LANES, first = i - lane;
        double *column = L + i * height;
        for (size_t k = 0; k < count; k++) {
            pivots[k] = columns[k * height + i];
            scaled[k] = weights[k] * pivots[k];
        }
        dense_clear(column, first);
        for (size_t b = first; b < height; b += PSI_LANES)
            vec_store(column + b, dense_combine(columns + b, height, scaled, count));
        d[i] = column[i] < PSI_TINIEST ? 0.0 : column[i];
        const vec inverse = vec_all(d[i] > 0.0 ? 1.0 / d[i] : 0.0);

        for (size_t b = first; b < height; b += PSI_LANES) {
            vec v = vec_mul(vec_load(column + b), inverse);
            if (b == first) v = vec_unit_from(v, lane);
            vec_store(column + b, v);
            if (i + 1 < size) nonlinear_deflate(columns, pivots, count, height, b, v);
        }
        if (extra)
            PSI_EACH(b, height) {
                const vec v = vec_mul(dense_combine(extra + b, height, scaled, count), inverse);
                vec_store(result + i * height + b, v);
                nonlinear_deflate(extra, pivots, count, height, b, v);
            }
    }
}

/* The column operations of Bierman's update, applied to any table that is linear in z. */
PSI_INLINE void nonlinear_sweep(double *columns, double *mean, const double *slopes,
                                const double *covariances, double weighted, size_t n, size_t height)
{
    PSI_EACH(b, height) {
        vec gain = vec_all(0.0);
        for (size_t k = n; k-- > 0;) {
            const vec column = vec_load(columns + k * height + b);
            vec_store(columns + k * height + b, vec_msub(vec_all(slopes[k]), gain, column));
            gain = vec_madd(vec_all(covariances[k]), column, gain);
        }
        vec_store(mean + b, vec_madd(vec_all(weighted), gain, vec_load(mean + b)));
    }
}

/* `count` columns of which the first n are the identity, and the rest zero. */
PSI_INLINE void nonlinear_identity(double *columns, size_t count, size_t n, size_t height)
{
    dense_clear(columns, count * height);
    for (size_t k = 0; k < n; k++) columns[k * height + k] = 1.0;
}
