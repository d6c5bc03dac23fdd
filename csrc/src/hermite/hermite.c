/* The verbs of the Hermite filter: the choice of method and order, and falling back. */
#include "../nonlinear/noise.h"
#include "hermite_filter.h"

/* With order 0, the top degree is dropped while its terms add less divergence than this, or the
 * density has more negative mass than this. */
#define HERMITE_LEAST_DIVERGENCE 1e-4
#define HERMITE_MOST_NEGATIVE 1e-3

/* Spare estimates: for a projected prediction, a correction, and the prediction after that. */
enum { HERMITE_PROJECTED = 1, HERMITE_CORRECTED = 2, HERMITE_PREDICTED = 3 };

static psi_status hermite_commit(psi_hermite *filter, int role, psi_status status)
{
    if (status == PSI_OK) filter->current = (filter->current + role) % HERMITE_ESTIMATES;
    return status;
}

static int hermite_finite(const psi_hermite *filter, const hermite_estimate *estimate)
{
    const double *L = hermite_factor(filter, estimate);
    return isfinite(psi_dot(L, L, filter->n * filter->n)) &&
           psi_all_finite(hermite_mean(filter, estimate), filter->n);
}

static void hermite_copy(psi_hermite *filter, const hermite_density *from, hermite_density *to)
{
    /* The three arrays lie one after another. */
    const size_t length = from->c - from->mean + hermite_count(filter, from->order);
    psi_copy(PSI_ARRAY(filter, to->mean), PSI_ARRAY(filter, from->mean), length);
    to->order = from->order;
}

static void hermite_carry_over(const hermite_estimate *from, hermite_estimate *to)
{
    to->predicted = 0;
    to->fell_back = from->fell_back;
    to->steps = from->steps;
    to->fallbacks = from->fallbacks;
    to->loglik = from->loglik;
}

static double hermite_negative_mass(psi_hermite *filter, const hermite_density *density)
{
    const hermite_rule *rule = &filter->coarse;
    double *weights = PSI_AT(filter, posterior), norm;
    hermite_weigh(filter, density, HERMITE_UNCAPPED, rule, PSI_ARRAY(filter, rule->points),
                  weights);
    const double total = PSI_NODES(filter->simd, normalize)(weights, rule->width, &norm);
    return (norm - total) / 2;
}

static void hermite_choose_order(psi_hermite *filter, hermite_density *density)
{
    const double *c = PSI_ARRAY(filter, density->c);
    for (; filter->automatic && density->order > 2; density->order--) {
        const double divergence = hermite_divergence(filter, c, density->order, density->order);
        if (divergence >= HERMITE_LEAST_DIVERGENCE &&
            hermite_negative_mass(filter, density) <= HERMITE_MOST_NEGATIVE)
            return;
    }
}

static void hermite_note_fallback(hermite_estimate *estimate)
{
    estimate->fell_back = 1;
    estimate->fallbacks++;
}

/* Point `density` at the estimate's density, which may mean truncating a fused prediction. */
static psi_status hermite_settle(psi_hermite *filter, const hermite_estimate *estimate,
                                 const hermite_density **density)
{
    hermite_density *projected = &hermite_spare(filter, HERMITE_PROJECTED)->density;
    *density = estimate->predicted ? projected : &estimate->density;
    if (!estimate->predicted) return PSI_OK;
    const psi_status status = psi_hermite_fused_project(filter, estimate, projected);
    if (status == PSI_OK) hermite_choose_order(filter, projected);
    return status == HERMITE_BREAKDOWN ? PSI_DIVERGED : status;
}

/* Correct in closed form, by the best route that does not break down. */
static psi_status hermite_update(psi_hermite *filter, const hermite_estimate *from,
                                 hermite_estimate *to, hermite_outcome *outcome)
{
    const hermite_density *prior;
    psi_status status = HERMITE_BREAKDOWN;
    int cap = HERMITE_UNCAPPED;

    if (from->predicted) {
        do status = psi_hermite_fused_correct(filter, from, cap, &to->density, outcome);
        while (status == HERMITE_BREAKDOWN && (cap = hermite_lower(filter, cap)));
        if (status == PSI_OK && cap != HERMITE_UNCAPPED) hermite_note_fallback(to);
        if (status == PSI_OK || status == PSI_CALLBACK) return status;
        /* With no noise on a measurement there is no mixture to weigh, but nothing is amiss. */
        cap = filter->redundant ? HERMITE_UNCAPPED : 2;
        if (!filter->redundant) outcome->flags |= PSI_HERMITE_COLLAPSED;
    }
    if ((status = hermite_settle(filter, from, &prior)) != PSI_OK) return status;
    do status = psi_hermite_series_correct(filter, prior, cap, &to->density, outcome);
    while (status == HERMITE_BREAKDOWN && (cap = hermite_lower(filter, cap)));
    if (cap != HERMITE_UNCAPPED) hermite_note_fallback(to);
    return status == HERMITE_BREAKDOWN ? PSI_DIVERGED : status;
}

static psi_status hermite_update_integrating(psi_hermite *filter, const psi_reading *reading,
                                             const hermite_density *prior, hermite_estimate *to,
                                             hermite_outcome *outcome)
{
    psi_status status;
    int cap = HERMITE_UNCAPPED;
    do status = psi_hermite_integrate(filter, reading, prior, cap, &to->density, outcome);
    while (status == HERMITE_BREAKDOWN && (cap = hermite_lower(filter, cap)));
    if (cap != HERMITE_UNCAPPED) hermite_note_fallback(to);
    return status == HERMITE_BREAKDOWN ? PSI_DIVERGED : status;
}

static psi_status hermite_correct_into(psi_hermite *filter, const psi_sensor *sensor,
                                       const double *y, const double *u, const double *R,
                                       hermite_estimate *to)
{
    const hermite_estimate *from = filter->estimates + filter->current;
    const hermite_density *prior = NULL;
    hermite_outcome outcome = {0.0, 0.0, 0};
    psi_reading reading;
    int measured;

    reading.y = y, reading.u = u;
    psi_status status = psi_hermite_take_sensor(filter, sensor, R, &reading);
    if (status == PSI_OK && hermite_integrated(filter))
        status = hermite_settle(filter, from, &prior);
    if (status == PSI_OK) status = psi_hermite_compare(filter, &reading, prior, &measured);
    if (status != PSI_OK) return status;

    hermite_carry_over(from, to);
    if (measured) {
        status = hermite_integrated(filter)
                     ? hermite_update_integrating(filter, &reading, prior, to, &outcome)
                     : hermite_update(filter, from, to, &outcome);
    } else if (prior || (status = hermite_settle(filter, from, &prior)) == PSI_OK) {
        hermite_copy(filter, prior, &to->density);
    }
    if (status != PSI_OK) return status;
    to->loglik += outcome.loglik;
    if (!hermite_finite(filter, to) || !isfinite(to->loglik)) return PSI_DIVERGED;

    const hermite_density *found = &to->density;
    filter->flags = outcome.flags | psi_hermite_judge_pull(filter, from, outcome.pull) |
                    psi_hermite_judge_shape(filter, found, PSI_ARRAY(filter, found->c),
                                            found->order, 0) |
                    (to->fell_back ? PSI_HERMITE_FELL_BACK : 0);
    if (measured) hermite_choose_order(filter, &to->density);
    return PSI_OK;
}

/* Start a fused prediction from the density that `to` holds, truncating that if need be. */
static psi_status hermite_start_mixture(psi_hermite *filter, const double *u, hermite_estimate *to)
{
    const int order = to->density.order;
    psi_status status;
    for (int i = 0; i < filter->m; i++) PSI_ARRAY(filter, to->input)[i] = u[i];
    to->predicted = 1;
    while ((status = psi_hermite_fused_predict(filter, to)) == HERMITE_BREAKDOWN &&
           to->density.order > 2)
        to->density.order--;
    if (to->density.order < order) hermite_note_fallback(to);
    return status;
}

/* Predict from a density, with the noise that `w` is. */
static psi_status hermite_move(psi_hermite *filter, const hermite_density *density, const double *u,
                               hermite_estimate *to)
{
    psi_status status;
    if (filter->method == PSI_HERMITE_FUSED && !hermite_stays_gaussian(filter, density)) {
        hermite_copy(filter, density, &to->density);
        status = hermite_start_mixture(filter, u, to);
    } else {
        int cap = HERMITE_UNCAPPED;
        do status = psi_hermite_series_predict(filter, density, u, cap, &to->density);
        while (status == HERMITE_BREAKDOWN && (cap = hermite_lower(filter, cap)));
        if (cap != HERMITE_UNCAPPED) hermite_note_fallback(to);
        if (status == PSI_OK) hermite_choose_order(filter, &to->density);
    }
    if (status == HERMITE_BREAKDOWN) return PSI_DIVERGED;
    return status == PSI_OK && !hermite_finite(filter, to) ? PSI_DIVERGED : status;
}

PSI_PRIVATE psi_status psi_hermite_take_noise(psi_hermite *filter, const double *mean,
                                              const double *u, const double *Q)
{
    double *work = PSI_AT(filter, function_work), *cov = hermite_matrix(filter, 0);
    psi_status status = PSI_OK;
    if (!Q && filter->builds_noise) {
        status = filter->f.evaluate(&filter->f, mean, u, NULL, hermite_vector(filter, 0), cov, NULL,
                                    work);
        if (status == PSI_OK && !psi_all_finite(Q = work, filter->n * filter->n))
            return PSI_DIVERGED;
    } else if (!Q && filter->varying_Q.n_values) {
        status = psi_noise_evaluate(&filter->varying_Q, filter->n, mean, u, cov, work);
        if (status == PSI_OK && !psi_all_finite(Q = cov, filter->n * filter->n))
            return PSI_INDEFINITE;
    }
    if (status != PSI_OK || !Q) return status;
    filter->w = filter->given_w;
    filter->w_dof = 0.0;
    filter->placed = -1;
    return psi_hermite_take_cov(filter, Q, filter->n, &filter->w);
}

/* A noise or an input that no later call could know again: truncate the prediction at once. */
static psi_status hermite_move_and_settle(psi_hermite *filter, const hermite_density *density,
                                          const double *u, const double *Q, hermite_estimate *to)
{
    const hermite_density usual = filter->w;
    const double dof = filter->w_dof;
    psi_status status = psi_hermite_take_noise(filter, PSI_ARRAY(filter, density->mean), u, Q);
    if (status == PSI_OK) status = hermite_move(filter, density, u, to);
    if (status == PSI_OK && to->predicted) status = hermite_settle(filter, to, &density);
    if (status == PSI_OK && to->predicted) hermite_copy(filter, density, &to->density);
    to->predicted = 0;
    filter->w = usual;
    filter->w_dof = dof;
    filter->placed = -1;
    return status;
}

static psi_status hermite_predict_into(psi_hermite *filter, const hermite_estimate *from,
                                       const double *u, const double *Q, hermite_estimate *to)
{
    const hermite_density *density;
    if (filter->m && !u) return PSI_BAD_ARGUMENT;
    if (!psi_all_finite(u, filter->m)) return PSI_BAD_INPUT;
    const psi_status status = hermite_settle(filter, from, &density);
    if (status != PSI_OK) return status;
    hermite_carry_over(from, to);
    to->fell_back = 0;
    to->steps++;
    return Q || filter->timed || filter->varying_Q.n_values
               ? hermite_move_and_settle(filter, density, u, Q, to)
               : hermite_move(filter, density, u, to);
}

static void hermite_report(const psi_hermite *filter, const hermite_estimate *estimate, double *x,
                           double *P)
{
    for (int i = 0; x && i < filter->n; i++) x[i] = hermite_mean(filter, estimate)[i];
    if (P) psi_gram(filter->n, filter->n, hermite_factor(filter, estimate), P);
}

static void hermite_report_series(const psi_hermite *filter, const hermite_density *density,
                                  double *c)
{
    const int held = hermite_count(filter, hermite_degree(density, HERMITE_UNCAPPED));
    c[0] = 1.0;
    for (int a = 1; a < hermite_count(filter, filter->order); a++)
        c[a] = a < held ? PSI_ARRAY(filter, density->c)[a] : 0.0;
}

static double *hermite_row(double *array, size_t k, size_t length)
{
    return array ? array + k * length : NULL;
}

/* Row k of the history, from the estimates before and after a correction. */
static void hermite_record(psi_hermite *filter, const hermite_estimate *before,
                           const hermite_estimate *after, const psi_hermite_history *out, size_t k)
{
    const int n = filter->n, p = filter->p;

    hermite_report(filter, before, hermite_row(out->x_pred, k, n),
                   hermite_row(out->P_pred, k, n * n));
    hermite_report(filter, after, hermite_row(out->x, k, n), hermite_row(out->P, k, n * n));
    if (out->y_pred) psi_copy(out->y_pred + k * p, PSI_AT(filter, y_pred), p);
    psi_hermite_innovation(filter, hermite_row(out->innovation, k, p),
                           hermite_row(out->innovation_cov, k, p * p), NULL);
    if (out->coefficients)
        hermite_report_series(filter, &after->density,
                              out->coefficients + k * hermite_count(filter, filter->order));
    if (out->order) out->order[k] = after->density.order;
    if (out->fell_back) out->fell_back[k] = (unsigned char)after->fell_back;
}

PSI_API psi_status psi_hermite_set_gate(psi_hermite *filter, double sigmas)
{
    if (!(sigmas >= 0.0 && sigmas <= PSI_HIGHEST)) return PSI_BAD_ARGUMENT;
    filter->gate = sigmas;
    return PSI_OK;
}

PSI_PRIVATE void psi_hermite_set_timed(psi_hermite *filter, int builds_noise)
{
    filter->timed = 1;
    filter->builds_noise = builds_noise;
}

PSI_API psi_status psi_hermite_correct_with(psi_hermite *filter, const psi_sensor *sensor,
                                            const double *y, const double *u, const double *R)
{
    hermite_estimate *to = hermite_spare(filter, HERMITE_CORRECTED);
    const psi_status status = hermite_correct_into(filter, sensor, y, u, R, to);
    return hermite_commit(filter, HERMITE_CORRECTED, status);
}

PSI_API psi_status psi_hermite_predict_with(psi_hermite *filter, const double *u, const double *Q)
{
    const psi_status status = hermite_predict_into(filter, filter->estimates + filter->current, u,
                                                   Q, hermite_spare(filter, HERMITE_PREDICTED));
    return hermite_commit(filter, HERMITE_PREDICTED, status);
}

PSI_API psi_status psi_hermite_correct(psi_hermite *filter, const double *y, const double *u)
{
    return psi_hermite_correct_with(filter, NULL, y, u, NULL);
}

PSI_API psi_status psi_hermite_predict(psi_hermite *filter, const double *u)
{
    return psi_hermite_predict_with(filter, u, NULL);
}

PSI_API psi_status psi_hermite_step(psi_hermite *filter, const double *y, const double *u,
                                    double *x)
{
    hermite_estimate *corrected = hermite_spare(filter, HERMITE_CORRECTED);
    hermite_estimate *predicted = hermite_spare(filter, HERMITE_PREDICTED);
    psi_status status = hermite_correct_into(filter, NULL, y, u, NULL, corrected);
    if (status == PSI_OK) status = hermite_predict_into(filter, corrected, u, NULL, predicted);
    if (status == PSI_OK) hermite_report(filter, corrected, x, NULL);
    return hermite_commit(filter, HERMITE_PREDICTED, status);
}

PSI_API psi_status psi_hermite_run_with(psi_hermite *filter, size_t count, const double *y,
                                        const double *u, const psi_hermite_history *history,
                                        unsigned char *flags, unsigned char *rejected, size_t *done)
{
    const size_t p = filter->own.h.n_values;
    for (*done = 0; *done < count; ++*done) {
        const hermite_estimate *before = filter->estimates + filter->current;
        const hermite_estimate *after = hermite_spare(filter, HERMITE_CORRECTED);
        const psi_status status = psi_hermite_step(filter, y ? y + *done * p : NULL,
                                                   u ? u + *done * filter->m : NULL, NULL);
        if (status != PSI_OK) return status;
        if (history) hermite_record(filter, before, after, history, *done);
        if (flags) flags[*done] = (unsigned char)filter->flags;
        if (rejected) psi_hermite_innovation(filter, NULL, NULL, rejected + *done * p);
    }
    return PSI_OK;
}

PSI_API psi_status psi_hermite_run(psi_hermite *filter, size_t count, const double *y,
                                   const double *u, const psi_hermite_history *history,
                                   size_t *done)
{
    return psi_hermite_run_with(filter, count, y, u, history, NULL, NULL, done);
}

PSI_API void psi_hermite_estimate(const psi_hermite *filter, double *x, double *P)
{
    hermite_report(filter, filter->estimates + filter->current, x, P);
}

PSI_API psi_status psi_hermite_set_estimate(psi_hermite *filter, const double *x, const double *P)
{
    const int n = filter->n;
    const hermite_estimate *from = filter->estimates + filter->current;
    hermite_estimate *to = hermite_spare(filter, HERMITE_CORRECTED);
    const hermite_density *density;
    psi_status status;

    if (x && !psi_all_finite(x, n)) return PSI_BAD_INPUT;
    if (P) {
        if ((status = psi_hermite_take_cov(filter, P, n, &to->density)) != PSI_OK) return status;
        to->density.order = 2;
    } else {
        if ((status = hermite_settle(filter, from, &density)) != PSI_OK) return status;
        hermite_copy(filter, density, &to->density);
    }
    psi_copy(PSI_ARRAY(filter, to->density.mean), x ? x : hermite_mean(filter, from), n);
    hermite_carry_over(from, to);
    status = hermite_finite(filter, to) ? PSI_OK : PSI_DIVERGED;
    return hermite_commit(filter, HERMITE_CORRECTED, status);
}

PSI_API int psi_hermite_max_order(const psi_hermite *filter) { return filter->order; }

PSI_API psi_status psi_hermite_coefficients(psi_hermite *filter, double *coefficients)
{
    const hermite_density *density;
    const psi_status status = hermite_settle(filter, filter->estimates + filter->current, &density);
    if (status == PSI_OK) hermite_report_series(filter, density, coefficients);
    return status;
}

PSI_API void psi_hermite_get_state(const psi_hermite *filter, psi_hermite_state *state)
{
    const hermite_estimate *now = filter->estimates + filter->current;
    *state = (psi_hermite_state){
        PSI_ARRAY(filter, now->density.mean), PSI_ARRAY(filter, now->density.factor),
        PSI_ARRAY(filter, now->density.c), PSI_ARRAY(filter, now->input), now->density.order,
        now->predicted, now->fell_back, now->steps, now->fallbacks, now->loglik};
}

PSI_API psi_status psi_hermite_set_state(psi_hermite *filter, const psi_hermite_state *state)
{
    const int n = filter->n;
    hermite_estimate *to = hermite_spare(filter, HERMITE_PREDICTED);
    double *c = PSI_ARRAY(filter, to->density.c);

    if (!state || !state->mean || !state->factor) return PSI_BAD_ARGUMENT;
    if (state->order < 2 || state->order > filter->order) return PSI_BAD_ARGUMENT;
    if (state->order > 2 && !state->coefficients) return PSI_BAD_ARGUMENT;
    if (state->predicted && (filter->method != PSI_HERMITE_FUSED || (filter->m && !state->input)))
        return PSI_BAD_ARGUMENT;
    if (!psi_is_factor(state->factor, n)) return PSI_BAD_ARGUMENT;

    psi_copy(PSI_ARRAY(filter, to->density.mean), state->mean, n);
    psi_copy(PSI_ARRAY(filter, to->density.factor), state->factor, n * n);
    for (int a = 0; a < hermite_count(filter, state->order); a++)
        c[a] = a < hermite_count(filter, 2) ? a == 0 : state->coefficients[a];
    to->density.order = state->order;
    to->predicted = 0;
    to->fell_back = state->fell_back != 0;
    to->steps = state->steps;
    to->fallbacks = state->fallbacks;
    to->loglik = state->loglik;
    if (!hermite_finite(filter, to) || !psi_all_finite(c, hermite_count(filter, state->order)) ||
        !isfinite(state->loglik) || (state->predicted && !psi_all_finite(state->input, filter->m)))
        return PSI_BAD_INPUT;

    psi_status status = state->predicted ? hermite_start_mixture(filter, state->input, to) : PSI_OK;
    if (status == PSI_OK && !hermite_finite(filter, to)) status = PSI_DIVERGED;
    return hermite_commit(filter, HERMITE_PREDICTED, status);
}
