/* The backward pass. Where the process noise blends the prediction's mixture, Bayes' rule gives
 * each node of a filtered density its share of the next smoothed one. Elsewhere the state is
 * regressed on the next, as in the Rauch-Tung-Striebel smoother. */
#include "hermite_filter.h"

typedef struct {
    double *x, *P, *c;
} smooth_row;

static psi_status smooth_load(psi_hermite *filter, smooth_row row, hermite_density *density)
{
    const int n = filter->n, count = hermite_count(filter, filter->order);
    const int first = hermite_count(filter, 2);
    if (!psi_all_finite(row.x, n) || !psi_all_finite(row.c, count)) return PSI_BAD_INPUT;
    psi_copy(PSI_ARRAY(filter, density->mean), row.x, n);
    psi_copy(PSI_ARRAY(filter, density->c), row.c, count);
    density->order = psi_any_nonzero(row.c + first, count - first) ? filter->order : 2;
    return psi_hermite_take_cov(filter, row.P, n, density);
}

static psi_status smooth_store(psi_hermite *filter, const hermite_density *density, smooth_row row)
{
    const int n = filter->n, held = hermite_count(filter, hermite_degree(density, density->order));
    const double *mean = PSI_ARRAY(filter, density->mean), *L = PSI_ARRAY(filter, density->factor);
    if (!psi_all_finite(mean, n) || !isfinite(psi_dot(L, L, n * n))) return PSI_DIVERGED;
    psi_copy(row.x, mean, n);
    psi_gram(n, n, L, row.P);
    for (int a = 1; a < hermite_count(filter, filter->order); a++)
        row.c[a] = a < held ? PSI_ARRAY(filter, density->c)[a] : 0.0;
    return PSI_OK;
}

/* `to` becomes the nodes of a density, less its mean. */
static void smooth_spread(psi_hermite *filter, const hermite_density *density,
                          const hermite_rule *rule, double *to)
{
    double *zeros = hermite_vector(filter, 0);
    psi_clear(zeros, filter->n);
    PSI_NODES(filter->simd, affine)(filter->n, filter->n, zeros, PSI_ARRAY(filter, density->factor),
                                    PSI_ARRAY(filter, rule->points), rule->width, to);
}

/* The mixture's origin is the mean of the next smoothed density. Only the positive part of that is
 * carried back, as negative weights would grow from step to step. */
static psi_status smooth_by_bayes(psi_hermite *filter, const hermite_density *filtered,
                                  const hermite_prediction *prediction, hermite_density *out)
{
    const hermite_density *next = prediction->series;
    const hermite_rule *rule = prediction->rule;
    const double *z = PSI_ARRAY(filter, rule->points);
    double *weights = PSI_AT(filter, posterior);

    hermite_weigh(filter, next, prediction->cap, rule, z, weights);
    for (size_t j = 0; j < rule->width; j++) weights[j] = fmax(weights[j], 0.0);
    const double *back =
        psi_hermite_pull_back(filter, prediction, PSI_ARRAY(filter, next->factor), z, rule->width);
    smooth_spread(filter, filtered, rule, PSI_AT(filter, spread));
    return psi_hermite_fit(filter, back, rule, PSI_ARRAY(filter, filtered->mean), filter->order,
                           out);
}

/* The prediction is  centre + L (e + J xi),  with e at the nodes, and the state is  G (e + J xi)
 * plus what that leaves of it. Every part enters as a factor, so no covariance is subtracted. */
static psi_status smooth_by_regression(psi_hermite *filter, const hermite_estimate *from,
                                       const hermite_density *next, int cap, hermite_density *out)
{
    const int n = filter->n;
    const hermite_rule *rule = &filter->coarse;
    const size_t width = rule->width;
    double *e = PSI_AT(filter, spread), *rest = PSI_AT(filter, x), *row = PSI_AT(filter, posterior);
    double *J = hermite_matrix(filter, 0), *L = hermite_matrix(filter, 1);
    double *G = hermite_matrix(filter, 2), *A = hermite_matrix(filter, 3);
    double *both = PSI_AT(filter, jump), *carried = both + 2 * n * n;
    double *shift = hermite_vector(filter, 1), *mean = PSI_ARRAY(filter, out->mean);
    hermite_mixture mixture;

    const psi_status status = psi_hermite_fused_mixture(filter, from, rule, cap, &mixture);
    if (status != PSI_OK) return status;
    psi_copy(J, PSI_AT(filter, w.factor), n * n);
    PSI_NODES(filter->simd, center)(n, mixture.centres, mixture.weights, width, rule->anchor, shift,
                                    e);
    if (!PSI_NODES(filter->simd, whiten)(n, e, mixture.weights, width, J, n, L))
        return HERMITE_BREAKDOWN;

    smooth_spread(filter, &from->density, rule, rest);
    for (int i = 0; i < n; i++) {
        for (size_t j = 0; j < width; j++) row[j] = mixture.weights[j] * rest[i * width + j];
        for (int k = 0; k < n; k++) G[i * n + k] = psi_dot(row, e + k * width, width);
        for (int k = 0; k < n; k++) psi_axpy(rest + i * width, -G[i * n + k], e + k * width, width);
        shift[i] = PSI_ARRAY(filter, next->mean)[i] - shift[i];
    }
    psi_copy(A, PSI_ARRAY(filter, next->factor), n * n);
    psi_hermite_solve(n, L, A, n);
    psi_hermite_solve(n, L, shift, 1);
    for (int i = 0; i < n; i++) {
        psi_copy(both + 2 * i * n, J + i * n, n);
        psi_copy(both + 2 * i * n + n, A + i * n, n);
        mean[i] = PSI_ARRAY(filter, from->density.mean)[i] + psi_dot(G + i * n, shift, n);
    }
    psi_multiply(n, n, 2 * n, G, both, carried);
    out->order = 2;
    return PSI_NODES(filter->simd, whiten)(n, rest, mixture.weights, width, carried, 2 * n,
                                           PSI_ARRAY(filter, out->factor))
               ? PSI_OK
               : HERMITE_BREAKDOWN;
}

static psi_status smooth_step(psi_hermite *filter, const hermite_estimate *from,
                              const hermite_density *next, int cap, hermite_density *out)
{
    hermite_prediction prediction = {.form = HERMITE_AS_SERIES, .series = next, .cap = cap};
    filter->placed = -1;
    if (!hermite_stays_gaussian(filter, &from->density)) {
        const psi_status status = psi_hermite_blend(filter, from, &prediction);
        if (status != PSI_OK) return status;
    }
    return prediction.form == HERMITE_AS_MIXTURE
               ? smooth_by_bayes(filter, &from->density, &prediction, out)
               : smooth_by_regression(filter, from, next, cap, out);
}

static psi_status smooth_rows(psi_hermite *filter, const double *u, smooth_row row, smooth_row next)
{
    hermite_estimate *from = hermite_spare(filter, 1);
    hermite_density *later = &hermite_spare(filter, 2)->density;
    hermite_density *out = &hermite_spare(filter, 3)->density;
    int cap = HERMITE_UNCAPPED;

    if (!psi_all_finite(u, filter->m)) return PSI_BAD_INPUT;
    for (int i = 0; i < filter->m; i++) PSI_ARRAY(filter, from->input)[i] = u[i];
    psi_status status = smooth_load(filter, row, &from->density);
    if (status == PSI_OK) status = smooth_load(filter, next, later);
    if (status == PSI_OK) status = psi_hermite_take_noise(filter, row.x, u, NULL);
    if (status != PSI_OK) return status;
    do status = smooth_step(filter, from, later, cap, out);
    while (status == HERMITE_BREAKDOWN && (cap = hermite_lower(filter, cap)));
    if (status != PSI_OK) return status == HERMITE_BREAKDOWN ? PSI_DIVERGED : status;
    return smooth_store(filter, out, row);
}

PSI_API psi_status psi_hermite_smooth(psi_hermite *filter, size_t count, const double *u, double *x,
                                      double *P, double *coefficients, size_t *done)
{
    const size_t n = filter->n, terms = hermite_count(filter, filter->order);
    const hermite_density usual = filter->w;
    psi_status status = PSI_OK;

    if (!done || !x || !P || !coefficients || (filter->m && !u)) return PSI_BAD_ARGUMENT;
    for (*done = 0; *done + 1 < count; ++*done) {
        const size_t k = count - 2 - *done;
        const smooth_row row = {x + k * n, P + k * n * n, coefficients + k * terms};
        const smooth_row next = {row.x + n, row.P + n * n, row.c + terms};
        status = smooth_rows(filter, u ? u + k * filter->m : NULL, row, next);
        if (status != PSI_OK) break;
    }
    filter->w = usual;
    filter->placed = -1;
    return status;
}
