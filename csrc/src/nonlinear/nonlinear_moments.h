/* The three ways to pass an estimate through a function, for nonlinear_kernels.h. Each fills a
 * map's mean and the first n columns of its table, and may add residual columns after them. */
#include "nonlinear_tables.h"

/* The value and derivatives at the mean. If `scaled`, g is told the standard deviations, which
 * stay in the filter's `std`. */
PSI_INLINE psi_status nonlinear_differentiate(psi_nonlinear *filter, const psi_function *g,
                                              int scaled, const double *estimate, const double *u,
                                              double *value, double *hessian, size_t n)
{
    const size_t height = PSI_PADDED(n);
    const double *L = NONLINEAR_L(estimate, height), *d = NONLINEAR_D(estimate, height);
    double *std = NULL;
    if (scaled) {
        std = PSI_AT(filter, std);
        PSI_EACH(b, height) vec_store(std + b, nonlinear_variances(L, d, n, height, b));
        for (size_t j = 0; j < n; j++) std[j] = sqrt(std[j]);
    }
    return g->evaluate(g, estimate, u, std, value, PSI_AT(filter, jacobian), hessian,
                       PSI_AT(filter, work));
}

/* G = Jacobian * L. */
PSI_INLINE void nonlinear_slopes(psi_nonlinear *filter, const nonlinear_map *map,
                                 const double *estimate, size_t n, size_t size)
{
    const size_t height = PSI_PADDED(size);
    const double *jacobian = PSI_AT(filter, jacobian);
    const double *L = NONLINEAR_L(estimate, PSI_PADDED(n));
    double *transposed = PSI_AT(filter, transposed);
    double *G = PSI_ARRAY(filter, map->columns);

    if (size == 1) { /* loading a vector that was just stored by entries would stall */
        for (size_t k = 0; k < n; k++) {
            G[k * height] = jacobian[k];
            for (size_t j = k + 1; j < n; j++)
                G[k * height] = madd(jacobian[j], L[k * PSI_PADDED(n) + j], G[k * height]);
        }
        return;
    }
    for (size_t j = 0; j < n; j++) {
        dense_clear(transposed + (j + 1) * height - PSI_LANES, PSI_LANES);
        for (size_t i = 0; i < size; i++) transposed[j * height + i] = jacobian[i * n + j];
    }
    for (size_t k = 0; k < n; k++) {
        const double *from = transposed + k * height, *factors = L + k * PSI_PADDED(n) + k;
        PSI_EACH(b, height)
            vec_store(G + k * height + b, dense_combine(from + b, height, factors, n - k));
    }
}

/* The nonzero rows of each Hessian times P. Those of value i are rows starts[i] to
 * starts[i + 1] of `products`, and row r belongs to the state states[r]. */
PSI_INLINE void nonlinear_hessian_products(psi_nonlinear *filter, const psi_function *g,
                                           const double *estimate, int *starts, int *states,
                                           int *row_of, size_t n)
{
    const size_t height = PSI_PADDED(n);
    const double *L = NONLINEAR_L(estimate, height), *d = NONLINEAR_D(estimate, height);
    const double *hessian = PSI_AT(filter, hessian);
    double *P = PSI_AT(filter, covariance);
    double *products = PSI_AT(filter, products);
    double *scaled = PSI_AT(filter, scaled);

    for (size_t j = 0; j < n; j++) {
        for (size_t k = 0; k <= j; k++) scaled[k] = d[k] * L[k * height + j];
        PSI_EACH(b, height)
            vec_store(P + j * height + b, dense_combine(L + b, height, scaled, j + 1));
        row_of[j] = -1;
    }

    psi_entry at = PSI_BEFORE_ENTRIES;
    int rows = 0, started = 0;
    for (size_t e = 0; e < g->n_hessian; e++) {
        psi_next_entry(g, e, &at);
        while (started <= at.i) starts[started++] = rows;
        if (hessian[e] == 0.0) continue;
        for (int side = 0; side < 1 + (at.j != at.k); side++) {
            const int state = side ? at.k : at.j, other = side ? at.j : at.k;
            const int is_new = row_of[state] < starts[at.i];
            if (is_new) states[rows] = state, row_of[state] = rows++;
            double *to = products + row_of[state] * height;
            PSI_EACH(b, height) {
                const vec term = vec_mul(vec_all(hessian[e]), vec_load(P + other * height + b));
                vec_store(to + b, is_new ? term : vec_add(term, vec_load(to + b)));
            }
        }
    }
    while (started <= (int)g->n_values) starts[started++] = rows;
}

/* Adds tr(H_i P) / 2 to the mean. The residual has covariance tr(H_i P H_j P) / 2. */
PSI_OUTLINED size_t nonlinear_curvature(psi_nonlinear *filter, const nonlinear_map *map,
                                        const double *estimate, size_t n, size_t size)
{
    const size_t height = PSI_PADDED(n), tall = PSI_PADDED(size);
    int *row_of = (int *)PSI_AT(filter, indices);
    int *starts = row_of + n, *states = starts + size + 1;
    const double *products = PSI_AT(filter, products);
    double *mean = PSI_ARRAY(filter, map->mean), *square = PSI_AT(filter, square);
    nonlinear_hessian_products(filter, &map->g, estimate, starts, states, row_of, n);

    for (size_t i = 0; i < size; i++) {
        for (int r = starts[i]; r < starts[i + 1]; r++)
            mean[i] += products[r * height + states[r]] / 2;
        for (size_t j = 0; j <= i; j++) {
            double trace = 0.0;
            for (int r = starts[i]; r < starts[i + 1]; r++) {
                const double *row = products + r * height, *column = products + states[r];
                double sum = 0.0;
                for (int s = starts[j]; s < starts[j + 1]; s++)
                    sum += row[states[s]] * column[s * height];
                trace += sum;
            }
            square[i * tall + j] = square[j * tall + i] = trace / 2;
        }
        mean[i] += 0.0 * square[i * tall + i]; /* an overflow must not pass for a zero pivot */
    }
    if (size == 1) { /* there is nothing to factor */
        PSI_ARRAY(filter, map->columns)[n * tall] = 1.0;
        PSI_ARRAY(filter, map->weights)[n] = square[0];
        return square[0] >= PSI_TINIEST;
    }
    return nonlinear_split(filter, size, tall, PSI_ARRAY(filter, map->columns) + n * tall,
                           PSI_ARRAY(filter, map->weights) + n);
}

/* The scaled unscented transform, rearranged so that no weight is negative: the first difference
 * across each pair of sigma points is a column of G, and the second a residual column. */
PSI_INLINE psi_status nonlinear_unscented(psi_nonlinear *filter, const nonlinear_map *map,
                                          const double *estimate, const double *u,
                                          const double *angles, size_t n, size_t size)
{
    const size_t count = 2 * n + 1, height = PSI_PADDED(size);
    const double *L = NONLINEAR_L(estimate, PSI_PADDED(n));
    const double *d = NONLINEAR_D(estimate, PSI_PADDED(n));
    const double weight = 1.0 / (filter->spread * filter->spread);
    double *points = PSI_AT(filter, points);
    double *values = PSI_AT(filter, values);
    double *inverses = PSI_AT(filter, scaled);
    double *G = PSI_ARRAY(filter, map->columns), *residual = G + n * height;

    /* In this order the points that leave a state at its mean are neighbours, which a tape uses. */
    for (size_t k = 0; k < n; k++) {
        const double reach = filter->spread * sqrt(d[k]);
        inverses[k] = reach > 0.0 ? 0.5 / reach : 0.0;
        PSI_ARRAY(filter, map->weights)[n + k] = weight;
        points[k * count + 2 * n] = estimate[k];
        for (size_t j = 0; j < n; j++) {
            const double offset = reach * L[k * PSI_PADDED(n) + j];
            points[j * count + 2 * k] = estimate[j] + offset;
            points[j * count + 2 * k + 1] = estimate[j] - offset;
        }
    }
    const psi_status status = map->g.evaluate_many(&map->g, count, points, u, values,
                                                   PSI_AT(filter, work));
    if (status) return status;

    for (size_t i = 0; i < size; i++, values += count) {
        const double centre = values[2 * n];
        double total = 0.0;
        for (size_t k = 0; k < n; k++) {
            double up = values[2 * k] - centre, down = values[2 * k + 1] - centre;
            if (angles && angles[i]) up = nonlinear_wrapped(up), down = nonlinear_wrapped(down);
            /* Under a vague prior, rounding alone would bend a straight function visibly. */
            const double level = fabs(values[2 * k]) + fabs(values[2 * k + 1]);
            const double bend = fabs(up + down) < 2 * PSI_EPSILON * level ? 0.0 : (up + down) / 2;
            G[k * height + i] = (up - down) * inverses[k];
            residual[k * height + i] = bend;
            total += bend;
        }
        PSI_ARRAY(filter, map->mean)[i] = centre + weight * total;
        for (size_t k = 0; k < n; k++) residual[k * height + i] -= filter->recentred * total;
    }
    return PSI_OK;
}

/* Passes on the status of a function that has failed. */
PSI_INLINE psi_status nonlinear_refused(psi_nonlinear *filter, int is_h, psi_status status)
{
    if (status == PSI_DIVERGED) filter->fault = is_h ? NONLINEAR_H_VALUE : NONLINEAR_F_STEPS;
    return status;
}

/* Fills the map of f or h, which has `size` values, and counts its columns. */
PSI_INLINE psi_status nonlinear_transform(psi_nonlinear *filter, const nonlinear_map *map, int is_h,
                                          const double *estimate, const double *u, size_t n,
                                          size_t size, size_t *count)
{
    double *mean = PSI_ARRAY(filter, map->mean), *weights = PSI_ARRAY(filter, map->weights);
    psi_status status;
    for (size_t k = 0; k < n; k++) weights[k] = NONLINEAR_D(estimate, PSI_PADDED(n))[k];

    if (filter->method == PSI_UNSCENTED && !map->g.affine) {
        const double *angles = is_h ? PSI_ARRAY(filter, map->angles) : NULL;
        status = nonlinear_unscented(filter, map, estimate, u, angles, n, size);
        if (status) return nonlinear_refused(filter, is_h, status);
        *count = 2 * n;
    } else {
        const int curved = filter->method == PSI_SECOND_ORDER && map->g.n_hessian;
        double *hessian = curved ? PSI_AT(filter, hessian) : NULL;
        status = nonlinear_differentiate(filter, &map->g, map->scaled, estimate, u, mean, hessian,
                                         n);
        if (status) return nonlinear_refused(filter, is_h, status);
        nonlinear_slopes(filter, map, estimate, n, size);
        *count = n + (curved ? nonlinear_curvature(filter, map, estimate, n, size) : 0);
    }

    const double *columns = PSI_ARRAY(filter, map->columns);
    if (nonlinear_finite(mean, columns, weights, *count, PSI_PADDED(size))) return PSI_OK;
    if (psi_all_finite(mean, size))
        filter->fault = is_h ? NONLINEAR_H_SPREAD : NONLINEAR_F_SPREAD;
    else
        filter->fault = is_h ? NONLINEAR_H_VALUE : NONLINEAR_F_VALUE;
    return PSI_DIVERGED;
}
