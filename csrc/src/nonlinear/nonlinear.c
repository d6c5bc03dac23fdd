/* Nonlinear filters: making one, its state, and the way in to the kernels. */
#include "nonlinear_internal.h"

static size_t nonlinear_max(size_t a, size_t b) { return a > b ? a : b; }

static int nonlinear_setup_valid(const psi_nonlinear_options *s)
{
    if (!s || !s->Q || !s->R || !psi_function_valid(s->f) || !psi_function_valid(s->h)) return 0;
    const psi_function *f = s->f, *h = s->h;
    const double n = (double)f->n_states, widest = n + (double)h->n_values;
    if (f->n_values != f->n_states || h->n_states != f->n_states || h->n_inputs != f->n_inputs)
        return 0;
    switch (s->method) {
    case PSI_EXTENDED: return f->order >= 1 && h->order >= 1;
    case PSI_SECOND_ORDER:
        return f->order == 2 && h->order == 2 &&
               n * fmin(widest * n, 2.0 * (double)(f->n_hessian + h->n_hessian)) <
                   (double)PSI_FUNCTION_MAX_WORK;
    case PSI_UNSCENTED: {
        const double squared_spread = s->alpha * s->alpha * (n + s->kappa);
        const double centre = n * s->beta + s->alpha * s->alpha * s->kappa;
        return (f->order >= 1 || !f->affine) && (h->order >= 1 || !h->affine) && s->alpha > 0 &&
               squared_spread >= PSI_TINIEST && centre >= 0 && isfinite(squared_spread + centre);
    }
    }
    return 0;
}

/* The most nonzero rows that a function's Hessians can have between them. */
static size_t nonlinear_hessian_rows(const psi_function *g)
{
    const size_t dense = g->n_values * g->n_states;
    return 2 * g->n_hessian < dense ? 2 * g->n_hessian : dense;
}

/* Fills in the sizes and offsets. Arrays start on vector boundaries if the block does. */
static void nonlinear_lay_out(psi_nonlinear *filter, const psi_nonlinear_options *setup,
                              size_t lanes)
{
    const psi_function *f = setup->f, *h = setup->h;
    const size_t n = f->n_states, p = h->n_values, size = nonlinear_max(n, p);
    const size_t height = PSI_ROUND_UP(n, lanes), tall = PSI_ROUND_UP(p, lanes);
    const size_t second = setup->method == PSI_SECOND_ORDER;
    const size_t points = setup->method == PSI_UNSCENTED ? 2 * n + 1 : 0;
    const size_t f_count = (setup->method == PSI_EXTENDED ? 2 : 3) * n;
    const size_t h_count = n + p + (second ? p : points ? n : 0);
    const size_t count = nonlinear_max(f_count, h_count);
    const size_t rows =
        second ? nonlinear_max(nonlinear_hessian_rows(f), nonlinear_hessian_rows(h)) : 0;
    const size_t estimate = NONLINEAR_ESTIMATE_SIZE(n, height);
    const struct {
        size_t *offset, doubles;
    } arrays[] = {
        {&filter->now, estimate},
        {&filter->f.noise, n * height},
        {&filter->f.noise_weights, n},
        {&filter->h.noise, p * tall},
        {&filter->h.noise_weights, p},
        {&filter->R, p * p},
        {&filter->angles, p},
        {&filter->smoothed, n + n * n},
        {&filter->scratch, 0},
        {&filter->corrected, estimate},
        {&filter->predicted, estimate},
        {&filter->f.mean, height},
        {&filter->f.columns, f_count * height},
        {&filter->f.weights, f_count},
        {&filter->h.mean, tall},
        {&filter->h.columns, h_count * tall},
        {&filter->h.weights, h_count},
        {&filter->std, height},
        {&filter->jacobian, size * n},
        {&filter->transposed, n * nonlinear_max(height, tall)},
        {&filter->hessian, second * nonlinear_max(f->n_hessian, h->n_hessian)},
        {&filter->work, nonlinear_max(f->work, h->work)},
        {&filter->square, size * (nonlinear_max(height, tall) + 1)},
        {&filter->covariance, second * n * height},
        {&filter->products, rows * height},
        {&filter->indices, second * PSI_DOUBLES((n + size + 1 + rows) * sizeof(int))},
        {&filter->points, n * points},
        {&filter->values, size * points},
        {&filter->error, tall},
        {&filter->variances, p},
        {&filter->resolution, p},
        {&filter->mixing, p * tall},
        {&filter->pivots, count},
        {&filter->scaled, count},
        {&filter->extra, f_count * height},
        {&filter->regression, n * height},
        {&filter->end, 0},
    };
    size_t used = PSI_ROUND_UP(PSI_DOUBLES(sizeof *filter), lanes);
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        *arrays[i].offset = psi_claim(&used, PSI_ROUND_UP(arrays[i].doubles, lanes));
    filter->n = n;
    filter->height = filter->f.height = height;
    filter->h.height = tall;
}

PSI_PRIVATE size_t psi_nonlinear_bytes(psi_nonlinear_method method, const psi_function *f,
                                       const psi_function *h, size_t lanes)
{
    const psi_nonlinear_options setup = {.method = method, .f = f, .h = h};
    psi_nonlinear measured;
    nonlinear_lay_out(&measured, &setup, lanes);
    return measured.end * sizeof(double);
}

PSI_API size_t psi_nonlinear_size(const psi_nonlinear_options *setup)
{
    if (!nonlinear_setup_valid(setup)) return 0;
    return psi_nonlinear_bytes(setup->method, setup->f, setup->h, PSI_BUILT_LANES);
}

static psi_status nonlinear_take_covariance(psi_nonlinear *filter, const double *M, size_t size,
                                            size_t height, size_t columns, size_t weights,
                                            size_t *rank)
{
    double *A = PSI_AT(filter, square);
    const psi_status status = psi_covariance_within(M, size, PSI_FACTORED_TOLERANCE(size), A);
    if (status) return status;
    psi_copy_rows(A, height, M, size, size, size);
    *rank = nonlinear_split(filter, size, height, PSI_ARRAY(filter, columns),
                            PSI_ARRAY(filter, weights));
    return PSI_OK;
}

PSI_API psi_status psi_nonlinear_init(psi_nonlinear *filter, size_t bytes,
                                      const psi_nonlinear_options *setup, const double *x0,
                                      const double *P0, psi_simd simd)
{
    const size_t needed = psi_nonlinear_size(setup);
    if (!filter || !x0 || !P0 || !needed || bytes < needed) return PSI_BAD_ARGUMENT;
    const size_t n = setup->f->n_states, p = setup->h->n_values;
    if (!psi_all_finite(x0, n)) return PSI_BAD_INPUT;

    memset(filter, 0, needed);
    filter->method = setup->method;
    filter->simd = psi_simd_resolve(simd);
    nonlinear_lay_out(filter, setup, PSI_LANES_OF(filter->simd));
    nonlinear_map *f = &filter->f, *h = &filter->h;
    f->g = *setup->f, h->g = *setup->h;
    if (setup->method == PSI_UNSCENTED) {
        const double states = (double)n, squared = setup->alpha * setup->alpha;
        filter->spread = sqrt(squared * (states + setup->kappa));
        filter->recentred =
            (1 - sqrt(states * setup->beta + squared * setup->kappa) / filter->spread) / states;
    }

    psi_copy(PSI_AT(filter, R), setup->R, p * p);
    filter->diagonal_R = 1;
    for (size_t i = 0; i < p; i++) {
        PSI_AT(filter, angles)[i] = setup->angles && setup->angles[i];
        for (size_t j = 0; j < i; j++) filter->diagonal_R &= setup->R[i * p + j] == 0.0;
    }

    size_t rank;
    psi_status status;
    if ((status = nonlinear_take_covariance(filter, setup->Q, n, f->height, f->noise,
                                            f->noise_weights, &f->rank)) ||
        (status = nonlinear_take_covariance(filter, setup->R, p, h->height, h->noise,
                                            h->noise_weights, &h->rank)) ||
        (status = nonlinear_take_covariance(filter, P0, n, f->height, f->columns, f->weights,
                                            &rank)))
        return status;
    if (h->rank < p && h->g.order < 1) return PSI_BAD_ARGUMENT;
    psi_copy(PSI_AT(filter, now), x0, n);
    PSI_PICK(filter->simd, nonlinear_set_factor(filter, rank));
    return PSI_OK;
}

PSI_PRIVATE void psi_nonlinear_set_timed(psi_nonlinear *filter, size_t n_inputs, int noise_from_f)
{
    filter->f.g.n_inputs = n_inputs;
    filter->noise_from_f = noise_from_f != 0;
}

static psi_status nonlinear_enter(psi_nonlinear *filter, nonlinear_halves halves, const double *y,
                                  const double *u, const psi_nonlinear_history *history, size_t row)
{
    static const psi_nonlinear_history nothing = {NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL};
    if (!filter) return PSI_BAD_ARGUMENT;
    const size_t m = filter->f.g.n_inputs;
    const size_t p = halves & NONLINEAR_CORRECT ? filter->h.g.n_values : 0;
    if ((p && !y) || (m && !u)) return PSI_BAD_ARGUMENT;
    if (p) y += row * p;
    if (m) u += row * m;
    if (!psi_all_finite(u, m) || psi_any_infinite(y, p)) return PSI_BAD_INPUT;

    if (!history) history = &nothing;
    const psi_status status =
        PSI_PICK(filter->simd, nonlinear_advance(filter, halves, y, u, history, row));
    if (status) /* NaN may have reached the padding, which the kernels take to be zero */
        psi_clear(PSI_AT(filter, scratch), filter->end - filter->scratch);
    return status;
}

PSI_API psi_status psi_nonlinear_correct(psi_nonlinear *filter, const double *y, const double *u)
{
    return nonlinear_enter(filter, NONLINEAR_CORRECT, y, u, NULL, 0);
}

PSI_API psi_status psi_nonlinear_predict(psi_nonlinear *filter, const double *u)
{
    return nonlinear_enter(filter, NONLINEAR_PREDICT, NULL, u, NULL, 0);
}

PSI_API psi_status psi_nonlinear_step(psi_nonlinear *filter, const double *y, const double *u,
                                      double *estimate)
{
    const psi_status status = nonlinear_enter(filter, NONLINEAR_STEP, y, u, NULL, 0);
    if (!status && estimate) psi_copy(estimate, PSI_AT(filter, corrected), filter->n);
    return status;
}

PSI_API psi_status psi_nonlinear_run(psi_nonlinear *filter, size_t steps, const double *y,
                                     const double *u, const psi_nonlinear_history *history,
                                     size_t *done)
{
    psi_status status = filter ? PSI_OK : PSI_BAD_ARGUMENT;
    size_t row = 0;
    while (row < steps && !(status = nonlinear_enter(filter, NONLINEAR_STEP, y, u, history, row)))
        row++;
    if (done) *done = row;
    if (!status && history && history->links) { /* nothing is known beyond the record's end */
        const size_t n = filter->n;
        const double *d = NONLINEAR_D(PSI_AT(filter, now), filter->height);
        double *smoothed = PSI_AT(filter, smoothed);
        psi_clear(smoothed, n + n * n);
        for (size_t i = 0; i < n; i++) smoothed[n + i * n + i] = d[i];
    }
    return status;
}

PSI_API const char *psi_nonlinear_fault(const psi_nonlinear *filter)
{
    const int curved = filter->method == PSI_SECOND_ORDER;
    switch (filter->fault) {
    case NONLINEAR_FINE: break;
    case NONLINEAR_F_VALUE:
        return curved ? "the predicted state, from f(x, u) and its curvature, is not finite"
                     : "the predicted state, from f(x, u), is not finite";
    case NONLINEAR_F_SPREAD: return "the slope of f, or the predicted covariance, is not finite";
    case NONLINEAR_F_STEPS:
        return "the predicted state is not finite, or f is too stiff to integrate over the interval";
    case NONLINEAR_H_VALUE:
        return curved ? "the predicted output, from h(x, u) and its curvature, is not finite"
                     : "the predicted output, from h(x, u), is not finite";
    case NONLINEAR_H_SPREAD: return "the slope of h, or the innovation covariance, is not finite";
    case NONLINEAR_PREDICTED: return "the predicted covariance is not finite";
    case NONLINEAR_CORRECTED: return "the corrected state or its covariance is not finite";
    case NONLINEAR_LIKELIHOOD: return "the innovation is too large for a finite log-likelihood";
    case NONLINEAR_CONTRADICTED:
        return "the innovation covariance is singular, and y contradicts what is known exactly";
    case NONLINEAR_SMOOTHED: return "the smoothed state or its covariance is not finite";
    }
    return "no fault";
}

PSI_API void psi_nonlinear_estimate(const psi_nonlinear *filter, double *x, double *P,
                                    double *loglik)
{
    const size_t n = filter->n, height = filter->height;
    const double *now = PSI_AT(filter, now);
    if (x) psi_copy(x, now, n);
    if (P) psi_nonlinear_gram(NONLINEAR_L(now, height), NONLINEAR_D(now, height), n, n, height, P);
    if (loglik) *loglik = NONLINEAR_LOGLIK(now, n, height);
}

PSI_API void psi_nonlinear_factor(const psi_nonlinear *filter, double *factor)
{
    const size_t n = filter->n, height = filter->height;
    const double *now = PSI_AT(filter, now);
    for (size_t i = 0; i < n; i++) {
        for (size_t k = 0; k < n; k++)
            factor[i * n + k] = k < i ? NONLINEAR_L(now, height)[k * height + i] : 0.0;
        factor[i * n + i] = NONLINEAR_D(now, height)[i];
    }
}

PSI_API psi_status psi_nonlinear_restore(psi_nonlinear *filter, const double *x,
                                         const double *factor, double loglik)
{
    if (!filter || !x || !factor) return PSI_BAD_ARGUMENT;
    const size_t n = filter->n, height = filter->height;
    double *now = PSI_AT(filter, now);
    if (!psi_all_finite(x, n) || !psi_all_finite(factor, n * n) || !isfinite(loglik))
        return PSI_BAD_INPUT;
    if (!psi_is_factor(factor, n)) return PSI_INDEFINITE;

    for (size_t i = 0; i < n; i++) {
        now[i] = x[i];
        NONLINEAR_D(now, height)[i] = factor[i * n + i];
        for (size_t k = 0; k < n; k++)
            NONLINEAR_L(now, height)[k * height + i] = k == i ? 1.0 : factor[i * n + k];
    }
    NONLINEAR_LOGLIK(now, n, height) = loglik;
    return PSI_OK;
}
