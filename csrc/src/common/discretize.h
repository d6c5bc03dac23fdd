/* Exact sampling of a continuous linear model, by Taylor series and doubling.
 *
 * It carries E = exp(A h) - I, which loses nothing when a badly scaled A makes h needlessly
 * short, and never forms exp(-A h), which overflows for a stiff A. The rows of E', of Q and
 * of B' are stacked, so one product advances all three series.
 */
#ifndef PSI_DISCRETIZE_H
#define PSI_DISCRETIZE_H

#include "dense_product.h"
#include "motion.h"

enum { DISCRETIZE_MOST_TERMS = 40, DISCRETIZE_MOST_DOUBLINGS = 2100 };

PSI_KERNEL int discretize_halvings(const double *At, size_t n, size_t w, double *h)
{
    double norm = 0.0;
    for (size_t i = 0; i < n; i++) {
        double across = 0.0, down = 0.0;
        for (size_t j = 0; j < n; j++) across += fabs(At[i * w + j]), down += fabs(At[j * w + i]);
        if (across + down > norm) norm = across + down;
    }
    int halvings = 0;
    for (; norm * *h > 0.5 && halvings < DISCRETIZE_MOST_DOUBLINGS; halvings++) *h *= 0.5;
    return halvings;
}

/* Adds `term` to `sum`; returns whether that changed any entry. */
PSI_INLINE int discretize_accumulate(double *sum, const double *term, size_t length)
{
    vec change = vec_all(0.0);
    PSI_EACH(j, length) {
        const vec before = vec_load(sum + j), after = vec_add(before, vec_load(term + j));
        change = vec_max(change, vec_abs(vec_sub(after, before)));
        vec_store(sum + j, after);
    }
    return vec_sum(change) > 0.0;
}

/* The response to s^j integrates j more times, which divides term `order` by order + j. */
PSI_INLINE void discretize_powers(const motion_shape *shape, double *Bt, const double *from,
                                  double factor, int order)
{
    const size_t each = shape->m * shape->w;
    for (size_t j = 1; j <= shape->degree; j++)
        dense_scale(Bt + j * each, factor / (double)((size_t)order + j), from + j * each, each);
}

/* Completes a doubling for the powers above zero. On the halves of the new interval its s^j is
 * (s / 2)^j and ((1 + s) / 2)^j. `next` holds F B on entry, and the change in B on return. */
PSI_KERNEL void discretize_join_powers(const motion_shape *shape, double *next, const double *Bt)
{
    const size_t each = shape->m * shape->w;
    double half = 1.0;
    for (size_t j = 1; j <= shape->degree; j++) {
        double *row = next + j * each, binomial = 1.0;
        for (size_t i = 0; i <= j; binomial = binomial * (double)(j - i) / (double)(i + 1), i++)
            dense_subtract(row, -binomial, Bt + i * each, each);
        dense_scale(row, half *= 0.5, row, each);
        dense_subtract(row, 1.0, Bt + j * each, each);
    }
}

PSI_INLINE void discretize_raise(double *peak, const double *values, size_t length)
{
    PSI_EACH(j, length)
        vec_store(peak + j, vec_max(vec_load(peak + j), vec_abs(vec_load(values + j))));
}

/* Writes the motion over `h` to the start of `work`, which has room for three. `Bt` repeats B' for
 * each power, and `At` is destroyed. Unless it is NULL, `peak` is raised to the magnitudes that
 * each entry goes through on the way. */
PSI_OUTLINED void discretize(psi_dgemm *dgemm, const motion_shape *shape, double *At,
                             const double *Q, const double *Bt, double h, double *work,
                             double *peak)
{
    const size_t n = shape->n, w = shape->w, square = n * w, rows = motion_rows(shape);
    const size_t length = rows * w, drive = motion_drive(shape), noisy = shape->noisy ? n : 0;
    double *sum = work, *term = sum + length, *next = term + length;
    const int doublings = discretize_halvings(At, n, w, &h);

    dense_scale(At, h, At, square);
    dense_copy(term, At, square);
    dense_scale(term + square, h, Q, noisy * w);
    dense_scale(term + drive, h, Bt, shape->m * w);
    discretize_powers(shape, term + drive, Bt, h, 1);
    dense_copy(sum, term, length);
    for (int order = 2; order < DISCRETIZE_MOST_TERMS; order++) {
        const double share = 1.0 / order, *QAt = next + square;
        dense_product(dgemm, next, NULL, dense_plain(term, w), At, rows, n, w, DENSE_ADD);
        dense_scale(term, share, next, drive + shape->m * w);
        if (PSI_RARELY(shape->degree))
            discretize_powers(shape, term + drive, next + drive, 1.0, order);
        for (size_t i = 0; i < noisy; i++)
            for (size_t j = 0; j <= i; j++)
                term[square + i * w + j] = term[square + j * w + i] =
                    share * (QAt[i * w + j] + QAt[j * w + i]);
        if (!discretize_accumulate(sum, term, length)) break;
    }

    /* With F = I + E: E <- E + E F, B <- B + F B, Q <- Q + F Q F'. */
    for (int i = 0; i <= doublings; i++) {
        if (peak) discretize_raise(peak, sum, length);
        if (i == doublings) break;
        dense_product(dgemm, next, sum, dense_plain(sum, w), sum, rows, n, w, DENSE_ADD);
        if (noisy) {
            dense_product(dgemm, term, next + square, dense_transposed(sum, w), next + square, n, n,
                          w, DENSE_ADD);
            dense_copy(next + square, term, square);
        }
        if (shape->degree) discretize_join_powers(shape, next + drive, sum + drive);
        discretize_accumulate(sum, next, length);
    }
}

#endif
