/* Filling a table of motions, and moving states by it, for one instruction path. */
#include "../common/discretize.h"
#include "stamps_look_up.h"

#define STAMPS_WIDEST 1.5                  /* the ratio of a piece's ends */
#define STAMPS_NEGLIGIBLE (8 * PSI_EPSILON) /* a coefficient, beside its entry's rounding scale */
enum { STAMPS_FEWEST = 3 * STAMPS_NODES }; /* intervals that are worth a polynomial */
enum { STAMPS_TAIL = 3 };                  /* negligible coefficients that show convergence */

PSI_KERNEL const double *stamps_sample(psi_stamps *table, double h, double *peak)
{
    const motion_shape *shape = &table->shape;
    const double *model = PSI_AT(table, model);
    double *work = PSI_AT(table, work), *At = work + 3 * table->length;
    dense_copy(At, model, shape->n * shape->w);
    discretize(NULL, shape, At, model + shape->n * shape->w, model + motion_drive(shape), h, work,
               peak);
    return work;
}

/* The size of the terms that each entry of the motion over `h` is summed from. Its rounding is in
 * proportion, however far the entry itself has decayed or cancelled, and in any units. */
PSI_KERNEL void stamps_measure(psi_stamps *table, double h)
{
    const size_t n = table->shape.n, w = table->shape.w, length = table->length;
    double *peak = PSI_AT(table, peak), *half = PSI_AT(table, series);
    psi_clear(half, length);
    stamps_sample(table, h / 2, half);
    dense_product(NULL, peak, half, dense_plain(half, w), half, length / w, n, w, DENSE_ADD);
    for (size_t i = 0; table->shape.noisy && i < n; i++)
        for (size_t j = 0; j < n; j++)
            peak[(n + i) * w + j] = sqrt(half[(n + i) * w + i]) * sqrt(half[(n + j) * w + j]);
}

PSI_KERNEL size_t stamps_terms_above(const double *sizes, double level)
{
    size_t terms = STAMPS_NODES;
    while (terms > 1 && sizes[terms - 1] <= level) terms--;
    return terms;
}

/* How many terms of these relative sizes count; 0 if the series has not converged. Where the
 * doublings have gathered rounding, it levels off at that, and goes no lower for any range. */
PSI_KERNEL size_t stamps_converged(const double *sizes)
{
    size_t terms = stamps_terms_above(sizes, STAMPS_NEGLIGIBLE);
    if (terms + STAMPS_TAIL <= STAMPS_NODES) return terms;
    double rounding = 0.0;
    for (size_t k = STAMPS_NODES - STAMPS_TAIL; k < STAMPS_NODES; k++)
        rounding = sizes[k] > rounding ? sizes[k] : rounding;
    terms = stamps_terms_above(sizes, 3 * rounding);
    return rounding <= PSI_ACCUMULATED && terms + 2 * STAMPS_TAIL <= STAMPS_NODES ? terms : 0;
}

/* Leaves the Chebyshev series of the motion over a range in `series`, and returns how many of its
 * terms count; 0 if it has not converged. */
PSI_KERNEL size_t stamps_expand(psi_stamps *table, double centre, double radius)
{
    const size_t length = table->length;
    double *values = PSI_AT(table, values), *series = PSI_AT(table, series);
    double *peak = PSI_AT(table, peak), cosines[4 * STAMPS_NODES];
    double transform[STAMPS_NODES][STAMPS_NODES];
    for (int i = 0; i < 4 * STAMPS_NODES; i++) cosines[i] = cos(PSI_TURN * i / (4 * STAMPS_NODES));
    stamps_measure(table, centre + radius);
    for (size_t i = 0; i < STAMPS_NODES; i++) {
        const double h = centre + radius * cosines[2 * i + 1];
        dense_copy(values + i * length, stamps_sample(table, h, peak), length);
        for (size_t k = 0; k < STAMPS_NODES; k++)
            transform[k][i] = cosines[k * (2 * i + 1) % (4 * STAMPS_NODES)] * 2 / STAMPS_NODES;
    }

    /* With one value taken off all, the transform rounds only what varies. */
    double *first = PSI_AT(table, work);
    dense_copy(first, values, length);
    for (size_t i = 0; i < STAMPS_NODES; i++)
        dense_subtract(values + i * length, 1.0, first, length);
    dense_product(NULL, series, NULL, dense_plain(transform[0], STAMPS_NODES), values, STAMPS_NODES,
                  STAMPS_NODES, length, DENSE_ADD);
    dense_scale(series, 0.5, series, length);
    dense_subtract(series, -1.0, first, length);
    if (!dense_finite(series, STAMPS_NODES * length) || !dense_finite(peak, length)) return 0;

    double sizes[STAMPS_NODES] = {0.0};
    for (size_t k = 1; k < STAMPS_NODES; k++)
        for (size_t j = 0; j < length; j++) {
            const double size = fabs(series[k * length + j]) - PSI_UNDERFLOW;
            if (size > sizes[k] * peak[j]) sizes[k] = size / peak[j];
        }
    return stamps_converged(sizes);
}

/* Appends a piece, and returns the place for its coefficients. */
PSI_KERNEL double *stamps_append(psi_stamps *table, double low, double high, size_t terms)
{
    const double radius = (high - low) / 2;
    const stamps_piece piece = {high, low + radius, terms > 1 ? 1.0 / radius : 0.0, terms,
                                table->motions + table->used * table->length};
    PSI_AT(table, lows)[table->count] = low;
    ((stamps_piece *)PSI_AT(table, pieces))[table->count++] = piece;
    table->used += terms;
    return PSI_ARRAY(table, piece.coefficients);
}

/* Adds one piece for a whole range if it can. A series that falls as fast as these must loses
 * nothing by being turned into powers. */
PSI_KERNEL int stamps_interpolate(psi_stamps *table, double low, double high)
{
    if (table->effort < STAMPS_NODES || table->used + STAMPS_NODES > table->room) return 0;
    table->effort -= STAMPS_NODES;
    const double radius = (high - low) / 2;
    const size_t terms = radius > PSI_UNDERFLOW ? stamps_expand(table, low + radius, radius) : 0;
    if (!terms) return 0;
    double powers[STAMPS_NODES][STAMPS_NODES] = {{1.0}, {0.0, 1.0}}; /* of each polynomial */
    for (size_t k = 2; k < terms; k++)
        for (size_t j = 0; j <= k; j++)
            powers[k][j] = (j ? 2 * powers[k - 1][j - 1] : 0.0) - powers[k - 2][j];
    dense_product(NULL, stamps_append(table, low, high, terms), NULL,
                  dense_transposed(powers[0], STAMPS_NODES), PSI_AT(table, series), terms, terms,
                  table->length, DENSE_ADD);
    return 1;
}

PSI_ENTRY void PSI_PATH(stamps_cover)(psi_stamps *table, const double *intervals, size_t count)
{
    while (count >= STAMPS_FEWEST) {
        const double low = intervals[0], high = intervals[count - 1];
        if (high <= STAMPS_WIDEST * low && stamps_interpolate(table, low, high)) return;
        const double middle = sqrt(low) * sqrt(high);
        size_t below = 1;
        while (below < count - 1 && intervals[below] <= middle) below++;
        PSI_PATH(stamps_cover)(table, intervals, below);
        intervals += below, count -= below;
    }
    for (size_t i = 0; i < count && table->used < table->room; i++)
        dense_copy(stamps_append(table, intervals[i], intervals[i], 1),
                   stamps_sample(table, intervals[i], NULL), table->length);
}

PSI_ENTRY size_t PSI_PATH(stamps_move)(psi_stamps *table, size_t count, const double *intervals,
                                       const double *u, const double *from, double *to)
{
    const size_t n = table->shape.n, w = table->shape.w, m = motion_inputs(&table->shape);
    const size_t drive = motion_drive(&table->shape);
    double *change = PSI_AT(table, row);
    const double *motion = NULL;
    for (size_t k = 0; k < count; k++, from += n, to += n) {
        if (!k || intervals[k] != intervals[k - 1]) {
            motion = stamps_look_up(table, intervals[k], PSI_AT(table, work));
            if (!motion) motion = stamps_sample(table, intervals[k], NULL);
        }
        PSI_EACH(j, w) {
            vec sum = dense_combine(motion + j, w, from, n);
            if (m) sum = vec_add(sum, dense_combine(motion + drive + j, w, u + k * m, m));
            vec_store(change + j, sum);
        }
        for (size_t i = 0; i < n; i++) {
            const double x = from[i] + change[i];
            if (PSI_RARELY(!(fabs(x) <= PSI_HIGHEST))) return k;
            to[i] = x;
            if (PSI_RARELY(fabs(x) < PSI_UNDERFLOW)) to[i] = 0.0;
        }
    }
    return count;
}
