/* The fused method: quadrature over the last posterior's z, with nodes that follow the data.
 *
 * Nodes sit at z = frame_mean + frame_factor point, for the points of a Gauss-Hermite rule. The
 * rule is exact when z, given the new measurement, is standard normal in that frame. If its
 * precision is higher by lambda or its mean is off by mu, K nodes err by about ratio^K, where
 *
 *     ratio = hypot(lambda / (2 + lambda), e mu^2 / (4 K)).
 *
 * Both are measured at the nodes, and a high error ratio moves them or calls on the finer rule.
 */
#include "hermite_filter.h"

#define FUSED_E 2.718281828459045

/* The probability of the nodes, at most, where f may be undefined. */
#define FUSED_MAX_LOST 1e-3

/* The weights' magnitudes over their sum, at most: beyond it the series is too negative here. */
#define FUSED_MAX_NORM 1.5

/* f counts as affine if what a regression leaves is this small, beside its slope or the noise. */
#define FUSED_BEND_OF_SLOPE 0.03
#define FUSED_BEND_OF_NOISE 0.1

/* A rule that reaches beyond this many standard deviations is drawn in, to resolve more. */
#define FUSED_REACH 6.5

/* A frame has settled when it moves by less than this, in its own units. */
#define FUSED_SETTLED 0.05
#define FUSED_MAX_PASSES 8
#define FUSED_MAX_STRIDES 24

typedef struct {
    psi_hermite *filter;
    const hermite_estimate *from;
    const hermite_rule *rule;
    int cap, moved;
    double top, total, norm; /* the weights were divided by total exp(top) */
} fused_grid;

static const double *fused_z(const fused_grid *grid)
{
    return PSI_ARRAY(grid->filter, grid->moved ? grid->filter->z : grid->rule->points);
}

/* Give the nodes where f is not finite no weight, and a harmless value. */
static psi_status fused_drop_undefined(const fused_grid *grid)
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
    return lost <= FUSED_MAX_LOST ? PSI_OK : PSI_DIVERGED;
}

/* Evaluate f, and the density's polynomial, at the nodes. */
static psi_status fused_place(const fused_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const hermite_density *density = &grid->from->density;
    const int n = filter->n, index = (int)(grid->from - filter->estimates);
    const int usual = !grid->moved && grid->rule == &filter->coarse && grid->cap >= density->order;
    const size_t width = grid->rule->width;
    const double *z = fused_z(grid);
    double *x = PSI_AT(filter, x), *centres = PSI_AT(filter, centres);
    double *weights = PSI_AT(filter, weights), norm;

    if (usual && filter->placed == index) return PSI_OK;
    filter->placed = -1;
    if (grid->moved)
        PSI_NODES(filter->simd, affine)(n, n, PSI_AT(filter, frame_mean),
                                        PSI_AT(filter, frame_factor),
                                        PSI_ARRAY(filter, grid->rule->points), width,
                                        PSI_AT(filter, z));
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

/* The prediction as a mixture, before any measurement. */
static psi_status fused_prediction(psi_hermite *filter, const hermite_estimate *from,
                                   hermite_mixture *mixture)
{
    const hermite_rule *rule = &filter->coarse;
    const fused_grid grid = {filter, from, rule, HERMITE_UNCAPPED, 0, 0.0, 0.0, 0.0};
    *mixture = (hermite_mixture){PSI_AT(filter, centres),
                                 PSI_AT(filter, weights), PSI_AT(filter, e),
                                 rule->width, rule->anchor};
    return fused_place(&grid);
}

PSI_PRIVATE psi_status psi_hermite_fused_predict(psi_hermite *filter, hermite_estimate *estimate)
{
    const int n = filter->n;
    double *spread = PSI_AT(filter, spread), *J = hermite_matrix(filter, 0);
    hermite_mixture mixture;

    filter->placed = -1;
    const psi_status status = fused_prediction(filter, estimate, &mixture);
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
    const psi_status status = fused_prediction(filter, from, &mixture);
    if (status != PSI_OK) return status;
    psi_hermite_gain(filter, &filter->w, NULL, HERMITE_UNCAPPED);
    return psi_hermite_condition(filter, &mixture, &filter->w, HERMITE_UNCAPPED, out, &evidence);
}

/* The worst error ratio along any axis. */
static double fused_error_ratio(const fused_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const hermite_rule *rule = grid->rule;
    const double scale = fabs(grid->total) / grid->norm;
    double worst = 0.0, sums[2];

    for (size_t axis = 0, stride = 1; stride < rule->count; axis++, stride *= rule->nodes) {
        PSI_NODES(filter->simd, gauge)(PSI_AT(filter, posterior),
                                       PSI_ARRAY(filter, rule->points) + axis * rule->width,
                                       PSI_AT(filter, logs),
                                       PSI_ARRAY(filter, rule->stencils) + 2 * axis * rule->width,
                                       stride, rule->width, sums);
        const double lambda = sums[1] * scale, narrow = lambda / (2.0 + lambda);
        const double off = FUSED_E / 4 * (sums[0] * scale - 1.0) / rule->nodes;
        const double ratio = sqrt(narrow * narrow + (off > 0.0 ? off * off : 0.0));
        if (isnan(ratio)) return HUGE_VAL;
        if (ratio > worst) worst = ratio;
    }
    return worst;
}

/* Weigh the nodes by the likelihood to the power `power`, and return the error ratio. */
static double fused_weigh(fused_grid *grid, double power)
{
    psi_hermite *filter = grid->filter;
    const size_t width = grid->rule->width;
    double *logs = PSI_AT(filter, logs);
    double *weights = PSI_AT(filter, posterior);

    psi_clear(logs, width + grid->rule->margin);
    if (grid->moved) {
        PSI_NODES(filter->simd, add_squares)(filter->n, PSI_ARRAY(filter, grid->rule->points),
                                             width, 0.5, logs);
        PSI_NODES(filter->simd, add_squares)(filter->n, fused_z(grid), width, -0.5, logs);
    }
    PSI_NODES(filter->simd, add_squares)(filter->rank, PSI_AT(filter, e), width, -power / 2, logs);
    grid->top = PSI_NODES(filter->simd, exp)(PSI_AT(filter, weights), logs, width, weights);
    grid->total = PSI_NODES(filter->simd, normalize)(weights, width, &grid->norm);
    return fused_error_ratio(grid);
}

/* Place and weigh the nodes. The error ratio is infinite if f is undefined at too many. */
static psi_status fused_look(fused_grid *grid, double *ratio)
{
    psi_hermite *filter = grid->filter;
    const psi_status status = fused_place(grid);
    *ratio = HUGE_VAL;
    if (status != PSI_OK) return status == PSI_DIVERGED ? PSI_SINGULAR : status;
    PSI_NODES(filter->simd, affine)(filter->rank, filter->n, PSI_AT(filter, e_offset),
                                    PSI_AT(filter, e_slope), PSI_AT(filter, centres),
                                    grid->rule->width, PSI_AT(filter, e));
    *ratio = fused_weigh(grid, 1.0);
    return PSI_OK;
}

static void fused_reset_frame(fused_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const int n = filter->n;
    grid->moved = 0;
    for (int i = 0; i < n; i++) {
        PSI_AT(filter, frame_mean)[i] = 0.0;
        for (int j = 0; j < n; j++) PSI_AT(filter, frame_factor)[i * n + j] = i == j;
    }
}

/* Take up a new frame, unless it is degenerate or `least` close to the old. */
static int fused_move(fused_grid *grid, const double *mean, const double *factor, double least)
{
    psi_hermite *filter = grid->filter;
    const int n = filter->n;
    double *old_mean = PSI_AT(filter, frame_mean);
    double *old_factor = PSI_AT(filter, frame_factor);
    double *inverse = hermite_matrix(filter, 1), *ratio = hermite_matrix(filter, 2), change = 0.0;

    psi_hermite_invert(n, old_factor, inverse);
    psi_multiply(n, n, n, inverse, factor, ratio);
    for (int i = 0; i < n; i++) {
        double shift = 0.0;
        if (!(factor[i * n + i] > 0.0)) return 0;
        for (int k = 0; k < n; k++) {
            shift += inverse[i * n + k] * (mean[k] - old_mean[k]);
            change += (ratio[i * n + k] - (i == k)) * (ratio[i * n + k] - (i == k));
        }
        change += shift * shift;
    }
    if (!(change >= least * least)) return 0;
    psi_copy(old_mean, mean, n);
    psi_copy(old_factor, factor, n * n);
    return grid->moved = 1;
}

/* The Gaussian posterior of z if e is regressed on it at the nodes. Returns 0 if f is too
 * curved for that: the posterior may then have several modes, and this would find but one. */
static int fused_linear_posterior(const fused_grid *grid, double *mean, double *factor)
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
static psi_status fused_relinearise(fused_grid *grid, double *ratio)
{
    psi_hermite *filter = grid->filter;
    double *mean = hermite_vector(filter, 0), *factor = hermite_matrix(filter, 0);
    psi_status status = PSI_OK;

    for (int pass = 0; pass < FUSED_MAX_PASSES; pass++) {
        if (!fused_linear_posterior(grid, mean, factor)) return PSI_SINGULAR;
        if (!fused_move(grid, mean, factor, pass ? FUSED_SETTLED : 0.0)) break;
        if ((status = fused_look(grid, ratio)) != PSI_OK || *ratio <= grid->rule->good)
            return status;
    }
    if (filter->fine.nodes) {
        grid->rule = &filter->fine;
        status = fused_look(grid, ratio);
    }
    return status == PSI_OK && *ratio > grid->rule->usable ? PSI_SINGULAR : status;
}

/* The highest power of the likelihood, from `power` up to one, at which the nodes are usable. They
 * are left weighed for it. */
static double fused_raise_power(fused_grid *grid, double power)
{
    for (double factor = 256.0; factor > 1.05 && power < 1.0;) {
        const double higher = fmin(power * factor, 1.0);
        if (fused_weigh(grid, higher) <= grid->rule->usable) power = higher;
        else factor = sqrt(higher / power);
    }
    fused_weigh(grid, power);
    return power;
}

/* Temper the likelihood, and fit the frame to each posterior on the way. This keeps every mode
 * in view. */
static psi_status fused_temper(fused_grid *grid, double *ratio)
{
    psi_hermite *filter = grid->filter;
    double *mean = hermite_vector(filter, 0), *factor = hermite_matrix(filter, 0);
    double *weights = PSI_AT(filter, posterior);
    double *spread = PSI_AT(filter, spread), power = 1e-40, norm;

    fused_reset_frame(grid);
    grid->rule = filter->fine.nodes ? &filter->fine : &filter->coarse;
    const int n = filter->n;
    const size_t width = grid->rule->width;
    const double squeeze = fmin(FUSED_REACH / fabs(*PSI_ARRAY(filter, grid->rule->points)), 1.0);

    for (int stride = 0;; stride++) {
        const psi_status status = fused_look(grid, ratio);
        if (status != PSI_OK || *ratio <= grid->rule->good) return status;
        if (stride == FUSED_MAX_STRIDES) break;
        power = *ratio <= grid->rule->usable ? 1.0 : fused_raise_power(grid, fmin(power, 0.5));

        for (size_t j = 0; j < width; j++) weights[j] = fabs(weights[j]);
        PSI_NODES(filter->simd, normalize)(weights, width, &norm);
        PSI_NODES(filter->simd, center)(n, fused_z(grid), weights, width, grid->rule->anchor, mean,
                                        spread);
        if (!PSI_NODES(filter->simd, whiten)(n, spread, weights, width, spread, 0, factor)) break;
        for (int i = 0; i < n * n; i++) factor[i] *= squeeze;
        if (!fused_move(grid, mean, factor, FUSED_SETTLED / squeeze)) break;
    }
    return fused_weigh(grid, 1.0) <= grid->rule->usable ? PSI_OK : PSI_SINGULAR;
}

/* Whether f is straight along the grid's diagonal, as it is if it is affine without saying so. */
static int fused_looks_affine(const fused_grid *grid)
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
                                                 int cap, hermite_density *out, double *loglik)
{
    const int n = filter->n;
    fused_grid grid = {filter, from, &filter->coarse, cap, 0, 0.0, 0.0, 0.0};
    double ratio, evidence;

    psi_hermite_gain(filter, &filter->w, PSI_AT(filter, residual), cap);
    if (filter->redundant) return PSI_SINGULAR;
    psi_status status = fused_look(&grid, &ratio);
    /* For an affine f, one linearisation makes the rule exact. */
    if (status == PSI_OK && (ratio > grid.rule->good || fused_looks_affine(&grid))) {
        fused_reset_frame(&grid);
        status = fused_relinearise(&grid, &ratio);
        if (status == PSI_SINGULAR) status = fused_temper(&grid, &ratio);
    }
    if (status != PSI_OK) return status;
    if (!(grid.norm <= FUSED_MAX_NORM * grid.total)) return HERMITE_BREAKDOWN;

    const hermite_mixture mixture = {PSI_AT(filter, centres),
                                     PSI_AT(filter, posterior),
                                     PSI_AT(filter, e), grid.rule->width,
                                     grid.rule->anchor};
    status = psi_hermite_condition(filter, &mixture, &filter->w, cap, out, &evidence);
    if (status != PSI_OK) return status;
    *loglik = filter->log_scale + grid.top + log(grid.total * evidence);
    for (int i = 0; grid.moved && i < n; i++)
        *loglik += log(PSI_AT(filter, frame_factor)[i * n + i]);
    return PSI_OK;
}
