/* Private to the core's kernels: small matrices at many points, one point to a vector lane.
 *
 * Each entry is a row of `count` values, where `count` is a multiple of PSI_LINE. */
#ifndef PSI_BATCH_H
#define PSI_BATCH_H

#include "../common/elementary.h"

PSI_INLINE void batch_fill(double *row, double value, size_t count)
{
    PSI_EACH(k, count) vec_store(row + k, vec_all(value));
}

/* to = from + offset. */
PSI_INLINE void batch_shift(double *to, const double *from, double offset, size_t count)
{
    PSI_EACH(k, count) vec_store(to + k, vec_add(vec_load(from + k), vec_all(offset)));
}

/* to += factor from. */
PSI_INLINE void batch_axpy(double *to, double factor, const double *from, size_t count)
{
    PSI_EACH(k, count)
        vec_store(to + k, vec_madd(vec_all(factor), vec_load(from + k), vec_load(to + k)));
}

/* to += a b, and to -= a b. */
PSI_INLINE void batch_madd(double *to, const double *a, const double *b, size_t count)
{
    PSI_EACH(k, count)
        vec_store(to + k, vec_madd(vec_load(a + k), vec_load(b + k), vec_load(to + k)));
}

PSI_INLINE void batch_msub(double *to, const double *a, const double *b, size_t count)
{
    PSI_EACH(k, count)
        vec_store(to + k, vec_msub(vec_load(a + k), vec_load(b + k), vec_load(to + k)));
}

PSI_INLINE void batch_scale(double *row, double factor, size_t count)
{
    PSI_EACH(k, count) vec_store(row + k, vec_mul(vec_load(row + k), vec_all(factor)));
}

PSI_INLINE void batch_multiply(double *row, const double *by, size_t count)
{
    PSI_EACH(k, count) vec_store(row + k, vec_mul(vec_load(row + k), vec_load(by + k)));
}

PSI_INLINE void batch_divide(double *row, const double *by, size_t count)
{
    PSI_EACH(k, count) vec_store(row + k, vec_div(vec_load(row + k), vec_load(by + k)));
}

/* to += factor log(from). */
static inline PSI_TARGET void batch_add_log(double *to, double factor, const double *from,
                                            size_t count)
{
    PSI_EACH(k, count)
        vec_store(to + k, vec_madd(vec_all(factor), vec_log(vec_load(from + k)), vec_load(to + k)));
}

/* Moves angles by whole turns, to within half a turn of `centre`. */
static inline PSI_TARGET void batch_wrap(double *row, double centre, size_t count)
{
    for (size_t k = 0; k < count; k++) row[k] -= PSI_TURN * rint((row[k] - centre) / PSI_TURN);
}

/* A singular covariance that was integrated can have a pivot this share below zero. */
#define BATCH_LOWEST_PIVOT 1e-3

/* Replaces the lower triangle of M (size, size) by its Cholesky factor. An axis that the earlier
 * ones determine gets a column of zeros, and an indefinite matrix gets NaN on its diagonal. */
static inline PSI_TARGET void batch_cholesky(double *M, size_t size, size_t count)
{
    const size_t down = size * count;
    PSI_EACH(k, count)
        for (size_t j = 0; j < size; j++) {
            double *const top = M + j * down + k;
            const vec zero = vec_all(0.0), whole = vec_load(top + j * count);
            vec inverse = zero;
            for (double *row = top; row < M + size * down; row += down) {
                vec rest = vec_load(row + j * count);
                for (size_t i = 0; i < j; i++)
                    rest = vec_msub(vec_load(row + i * count), vec_load(top + i * count), rest);
                if (row == top) {
                    const vec least = vec_mul(whole, vec_all(PSI_ACCUMULATED));
                    const vec lowest = vec_mul(whole, vec_all(-BATCH_LOWEST_PIVOT));
                    const vec root = vec_sqrt(
                        vec_if_less(rest, least, vec_if_less(lowest, rest, zero, rest), rest));
                    inverse = vec_if_less(zero, root, vec_div(vec_all(1.0), root), zero);
                    vec_store(row + j * count, root);
                } else {
                    vec_store(row + j * count, vec_mul(rest, inverse));
                }
            }
        }
}

/* b (size) becomes L^-1 b, for the lower triangle L of a matrix (size, size). */
static inline PSI_TARGET void batch_solve(const double *L, double *b, size_t size, size_t count)
{
    for (size_t i = 0; i < size; i++) {
        for (size_t j = 0; j < i; j++)
            batch_msub(b + i * count, L + (i * size + j) * count, b + j * count, count);
        batch_divide(b + i * count, L + (i * size + i) * count, count);
    }
}

/* And here L'^-1 b. */
static inline PSI_TARGET void batch_solve_transposed(const double *L, double *b, size_t size,
                                                     size_t count)
{
    for (size_t i = size; i-- > 0;) {
        for (size_t j = i + 1; j < size; j++)
            batch_msub(b + i * count, L + (j * size + i) * count, b + j * count, count);
        batch_divide(b + i * count, L + (i * size + i) * count, count);
    }
}

#endif
