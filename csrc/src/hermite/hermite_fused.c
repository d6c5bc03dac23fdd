/* The fused method: quadrature over the last posterior's z, and the closed form at each node. */
#include "hermite_grid.h"

/* f counts as affine if what a regression leaves is this small, beside its slope or the noise. */
#define FUSED_BEND_OF_SLOPE 0.03
#define FUSED_BEND_OF_NOISE 0.1

#define FUSED_REACH 6.5 /* of the nodes, in standard deviations */
#define FUSED_MAX_PASSES 8

/* Give the nodes where f is not finite no weight, and a harmless value. */
static psi_status fused_drop_undefined(const hermite_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const size_t width = grid->rule->width;
    double *centres = PSI_AT(filter, centres), lost = 0.0;
    double *weights = PSI_AT(filter, weights);
    for (int i = 0; i < filter->n; i++, centres += width) {
        if (!isfinite(centres[grid->rule->anchor])) return PSI_DIVERGED;
        for (size_t j = 0; j < width; j++) {
            if (isfinite(centres[j])) continue;
            centres[j] = centres[grid->rule->anchor];
            lost += weights[j];
            weights[j] = 0.0;
        }
    }
    return lost <= GRID_MAX_LOST ? PSI_OK : PSI_DIVERGED;
}

/* Evaluate f, and the density's polynomial, at the nodes. */
static psi_status fused_place(const hermite_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const hermite_density *density = &grid->from->density;
    const int n = filter->n, index = (int)(grid->from - filter->estimates);
    const int usual = !grid->moved && grid->rule == &filter->coarse && grid->cap >= density->order;
    const size_t width = grid->rule->width;
    const double *z = grid_z(grid);
    double *x = PSI_AT(filter, x), *centres = PSI_AT(filter, centres);
    double *weights = PSI_AT(filter, weights), norm;

    if (usual && filter->placed == index) return PSI_OK;
    filter->placed = -1;
    PSI_NODES(filter->simd, affine)(n, n, PSI_ARRAY(filter, density->mean),
                                    PSI_ARRAY(filter, density->factor), z, width, x);
    psi_status status =
        filter->f.evaluate_many(&filter->f, width, x, PSI_ARRAY(filter, grid->from->input),
                                centres, PSI_AT(filter, function_work));
    if (status != PSI_OK) return status;

    psi_copy(weights, PSI_ARRAY(filter, grid->rule->weights), width);
    const int whole = PSI_NODES(filter->simd, finite)(centres, n * width);
    if (!whole && (status = fused_drop_undefined(grid)) != PSI_OK) return status;
    for (int i = 0; i < n; i++) {
        const double drift = PSI_AT(filter, w.mean)[i];
        for (size_t j = 0; drift != 0.0 && j < width; j++) centres[i * width + j] += drift;
    }
    if (hermite_degree(density, grid->cap))
        PSI_NODES(filter->simd, weigh)(HERMITE_TERMS(filter, terms),
                                       hermite_degree(density, grid->cap),
                                       PSI_ARRAY(filter, density->c), z, width, weights,
                                       PSI_AT(filter, table));
    /* In their usual place the weights sum to one already, unless some were dropped. */
    if (!whole && !grid->moved &&
        !(PSI_NODES(filter->simd, normalize)(weights, width, &norm) > 0.0))
        return HERMITE_BREAKDOWN;
    if (usual) filter->placed = index;
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_hermite_fused_mixture(psi_hermite *filter, const hermite_estimate *from,
                                                 const hermite_rule *rule, int cap,
                                                 hermite_mixture *mixture)
{
    const hermite_grid grid = {.filter = filter, .from = from, .rule = rule, .cap = cap};
    *mixture = (hermite_mixture){PSI_AT(filter, centres), PSI_AT(filter, weights),
                                 PSI_AT(filter, e), rule->width, rule->anchor};
    return fused_place(&grid);
}

PSI_PRIVATE psi_status psi_hermite_fused_predict(psi_hermite *filter, hermite_estimate *estimate)
{
    const int n = filter->n;
    double *spread = PSI_AT(filter, spread), *J = hermite_matrix(filter, 0);
    hermite_mixture mixture;

    filter->placed = -1;
    const psi_status status =
        psi_hermite_fused_mixture(filter, estimate, &filter->coarse, HERMITE_UNCAPPED, &mixture);
    if (status != PSI_OK) return status;
    for (int i = 0; i < n * n; i++) J[i] = PSI_AT(filter, w.factor)[i];
    PSI_NODES(filter->simd, center)(n, mixture.centres, mixture.weights, mixture.width,
                                    mixture.anchor, PSI_ARRAY(filter, estimate->next_mean), spread);
    return PSI_NODES(filter->simd, whiten)(n, spread, mixture.weights, mixture.width, J, n,
                                           PSI_ARRAY(filter, estimate->next_factor))
               ? PSI_OK
               : HERMITE_BREAKDOWN;
}

PSI_PRIVATE psi_status psi_hermite_fused_project(psi_hermite *filter, const hermite_estimate *from,
                                                 hermite_density *out)
{
    hermite_mixture mixture;
    double evidence;
    const psi_status status =
        psi_hermite_fused_mixture(filter, from, &filter->coarse, HERMITE_UNCAPPED, &mixture);
    if (status != PSI_OK) return status;
    psi_hermite_gain(filter, &filter->w, NULL, HERMITE_UNCAPPED);
    return psi_hermite_condition(filter, &mixture, &filter->w, HERMITE_UNCAPPED, out, &evidence);
}

static psi_status fused_evaluate(hermite_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const psi_status status = fused_place(grid);
    if (status != PSI_OK) return status == PSI_DIVERGED ? PSI_SINGULAR : status;
    PSI_NODES(filter->simd, affine)(filter->rank, filter->n, PSI_AT(filter, e_offset),
                                    PSI_AT(filter, e_slope), PSI_AT(filter, centres),
                                    grid->rule->width, PSI_AT(filter, e));
    return PSI_OK;
}

static void fused_add_logs(const hermite_grid *grid, double power, double *logs)
{
    const psi_hermite *filter = grid->filter;
    PSI_NODES(filter->simd, add_squares)(filter->rank, PSI_AT(filter, e), grid->rule->width,
                                         -power / 2, logs);
}

/* The Gaussian posterior of z if e is regressed on it at the nodes. Returns 0 if f is too
 * curved for that: the posterior may then have several modes, and this would find but one. */
static int fused_linear_posterior(const hermite_grid *grid, double *mean, double *factor)
{
    psi_hermite *filter = grid->filter;
    const hermite_rule *rule = grid->rule;
    const int n = filter->n, r = filter->rank, size = n + r;
    const double *weights = PSI_ARRAY(filter, rule->weights);
    double *A = PSI_AT(filter, jump), *inverse = hermite_matrix(filter, 1);
    double *slope = hermite_vector(filter, 1), *error = hermite_vector(filter, 2);
    double *row = PSI_AT(filter, spread);

    psi_clear(A, size * size);
    psi_hermite_invert(n, PSI_AT(filter, frame_factor), inverse);
    for (int i = 0; i < r; i++) {
        double variance = 0.0, explained = 0.0, level;
        PSI_NODES(filter->simd, center)(1, PSI_AT(filter, e) + i * rule->width, weights,
                                        rule->width, rule->anchor, &level, row);
        for (size_t j = 0; j < rule->width; j++) {
            variance += weights[j] * row[j] * row[j];
            row[j] *= weights[j];
        }
        PSI_NODES(filter->simd, project)(HERMITE_TERMS(filter, terms), 1,
                                         PSI_ARRAY(filter, rule->points), row, rule->width, slope,
                                         PSI_AT(filter, table));
        for (int k = 1; k <= n; k++) explained += slope[k] * slope[k];
        const double bend = filter->f.affine ? 0.0 : fabs(variance - explained);
        if (!(bend <= FUSED_BEND_OF_SLOPE * explained + FUSED_BEND_OF_NOISE)) return 0;
        psi_multiply(1, n, n, slope + 1, inverse, A + i * size);
        psi_multiply(1, n, 1, A + i * size, PSI_AT(filter, frame_mean), error + i);
        error[i] -= level;
        A[i * size + n + i] = sqrt(1.0 + bend);
    }
    for (int k = 0; k < n; k++) A[(r + k) * size + k] = 1.0;
    for (int i = 0; i < size; i++) psi_hermite_rotate(A, size, size, i, i);
    for (int i = 0; i < r; i++) {
        for (int j = 0; j < i; j++) error[i] -= A[i * size + j] * error[j];
        error[i] /= A[i * size + i];
    }
    for (int k = 0; k < n; k++) {
        psi_multiply(1, r, 1, A + (r + k) * size, error, mean + k);
        psi_copy(factor + k * n, A + (r + k) * size + r, n);
    }
    return 1;
}

/* Iterated statistical linearisation of a nearly affine f, however sharp or far out y is. */
static psi_status fused_relinearise(hermite_grid *grid, double *ratio)
{
    psi_hermite *filter = grid->filter;
    double *mean = hermite_vector(filter, 0), *factor = hermite_matrix(filter, 0);
    psi_status status = PSI_OK;

    for (int pass = 0; pass < FUSED_MAX_PASSES; pass++) {
        if (!fused_linear_posterior(grid, mean, factor)) return PSI_SINGULAR;
        if (!psi_grid_move(grid, mean, factor, pass ? GRID_SETTLED : 0.0)) break;
        if ((status = psi_grid_look(grid, ratio)) != PSI_OK || *ratio <= grid->rule->good)
            return status;
    }
    if (filter->fine.nodes) {
        grid->rule = &filter->fine;
        status = psi_grid_look(grid, ratio);
    }
    return status == PSI_OK && *ratio > grid->rule->usable ? PSI_SINGULAR : status;
}

/* Start again, on the finest rule, for an f that bends. */
static psi_status fused_temper(hermite_grid *grid, double *ratio)
{
    psi_hermite *filter = grid->filter;
    psi_grid_reset_frame(grid);
    grid->rule = filter->fine.nodes ? &filter->fine : &filter->coarse;
    psi_status status = psi_grid_look(grid, ratio);
    if (status == PSI_OK)
        status = psi_grid_temper(grid, FUSED_REACH, GRID_LEAST_POWER, grid->rule->good, ratio);
    return status == PSI_OK && *ratio > grid->rule->usable ? PSI_SINGULAR : status;
}

/* Whether f is straight along the grid's diagonal, as it is if it is affine without saying so. */
static int fused_looks_affine(const hermite_grid *grid)
{
    const hermite_rule *rule = grid->rule;
    const double *z = PSI_ARRAY(grid->filter, rule->points);
    const double *f = PSI_AT(grid->filter, centres);
    const size_t last = rule->count - 1;
    for (int i = 0; i < grid->filter->n; i++, f += rule->width) {
        const double chord = (f[last] + f[0]) * z[last] + (f[last] - f[0]) * z[rule->anchor];
        const double size = fabs(f[0]) + fabs(f[last]);
        if (fabs(chord - 2 * f[rule->anchor] * z[last]) > PSI_ACCUMULATED * size) return 0;
    }
    return 1;
}

PSI_PRIVATE psi_status psi_hermite_fused_correct(psi_hermite *filter, const hermite_estimate *from,
                                                 int cap, hermite_density *out,
                                                 hermite_outcome *outcome)
{
    const int n = filter->n;
    hermite_grid grid = {filter, from, &filter->coarse, cap, 0, fused_evaluate, fused_add_logs,
                         PSI_AT(filter, weights), 0.0, 0.0, 0.0};
    double ratio, evidence;

    psi_hermite_gain(filter, &filter->w, PSI_AT(filter, residual), cap);
    if (filter->redundant) return PSI_SINGULAR;
    psi_status status = psi_grid_look(&grid, &ratio);
    /* For an affine f, one linearisation makes the rule exact. */
    if (status == PSI_OK && (ratio > grid.rule->good || fused_looks_affine(&grid))) {
        psi_grid_reset_frame(&grid);
        status = fused_relinearise(&grid, &ratio);
        if (status == PSI_SINGULAR) status = fused_temper(&grid, &ratio);
    }
    if (status != PSI_OK) return status;
    if (!(grid.norm <= GRID_MAX_NORM * grid.total)) return HERMITE_BREAKDOWN;

    const hermite_mixture mixture = {PSI_AT(filter, centres),
                                     PSI_AT(filter, posterior),
                                     PSI_AT(filter, e), grid.rule->width,
                                     grid.rule->anchor};
    status = psi_hermite_condition(filter, &mixture, &filter->w, cap, out, &evidence);
    if (status != PSI_OK) return status;
    outcome->loglik = filter->log_scale + grid.top + log(grid.total * evidence);
    outcome->pull = 0.0; /* nodes that can stay where they are have not been pulled far */
    if (!grid.moved && grid.rule == &filter->coarse) return PSI_OK;

    double *mean = hermite_vector(filter, 0);
    PSI_NODES(filter->simd, center)(n, grid_z(&grid), mixture.weights, mixture.width,
                                    mixture.anchor, mean, PSI_AT(filter, spread));
    outcome->pull = psi_dot(mean, mean, n);
    outcome->loglik += psi_grid_log_volume(&grid);
    return PSI_OK;
}
