/* The verbs of the Hermite filter: the choice of method and order, and falling back. */
#include "../common/gate.h"
#include "hermite_filter.h"

/* With order 0, the top degree is dropped while its terms add less divergence than this, or the
 * density has more negative mass than this. */
#define HERMITE_LEAST_DIVERGENCE 1e-4
#define HERMITE_MOST_NEGATIVE 1e-3

/* Spare estimates: for a projected prediction, a correction, and the prediction after that. */
enum { HERMITE_PROJECTED = 1, HERMITE_CORRECTED = 2, HERMITE_PREDICTED = 3 };

static hermite_estimate *hermite_spare(psi_hermite *filter, int role)
{
    return filter->estimates + (filter->current + role) % HERMITE_ESTIMATES;
}

static psi_status hermite_commit(psi_hermite *filter, int role, psi_status status)
{
    if (status == PSI_OK) filter->current = (filter->current + role) % HERMITE_ESTIMATES;
    return status;
}

static const double *hermite_mean(const psi_hermite *filter, const hermite_estimate *estimate)
{
    return PSI_ARRAY(filter, estimate->predicted ? estimate->next_mean : estimate->density.mean);
}

static const double *hermite_factor(const psi_hermite *filter, const hermite_estimate *estimate)
{
    return PSI_ARRAY(filter,
                     estimate->predicted ? estimate->next_factor : estimate->density.factor);
}

static int hermite_count(const psi_hermite *filter, int order)
{
    return psi_terms_upto(HERMITE_TERMS(filter, terms), order);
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
    psi_copy(weights, PSI_ARRAY(filter, rule->weights), rule->width);
    PSI_NODES(filter->simd, weigh)(HERMITE_TERMS(filter, terms), density->order,
                                   PSI_ARRAY(filter, density->c), PSI_ARRAY(filter, rule->points),
                                   rule->width, weights, PSI_AT(filter, table));
    const double total = PSI_NODES(filter->simd, normalize)(weights, rule->width, &norm);
    return (norm - total) / 2;
}

static void hermite_choose_order(psi_hermite *filter, hermite_density *density)
{
    const psi_term *list = psi_terms_list(HERMITE_TERMS(filter, terms));
    const double *c = PSI_ARRAY(filter, density->c);
    for (; filter->automatic && density->order > 2; density->order--) {
        double divergence = 0.0;
        for (int a = hermite_count(filter, density->order - 1);
             a < hermite_count(filter, density->order); a++)
            divergence += list[a].factorial * c[a] * c[a];
        if (divergence >= HERMITE_LEAST_DIVERGENCE &&
            hermite_negative_mass(filter, density) <= HERMITE_MOST_NEGATIVE)
            return;
    }
}

/* The cap to try after a breakdown, or 0 when all is Gaussian already. */
static int hermite_lower(const psi_hermite *filter, int cap)
{
    return cap == 2 ? 0 : psi_greater(psi_lesser(cap, filter->order) - 1, 2);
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

/* Find H and the offset for this input. */
static psi_status hermite_read_sensor(psi_hermite *filter, const hermite_estimate *estimate,
                                      const double *u)
{
    const psi_function *h = &filter->h;
    const int n = filter->n, p = filter->p;
    const double *L = hermite_factor(filter, estimate);
    double *H = PSI_AT(filter, H), *offset = PSI_AT(filter, offset);
    double *x = hermite_vector(filter, 0), *scale = hermite_vector(filter, 1);

    if (filter->sensor_known) return PSI_OK;
    for (int i = 0; i < n; i++) {
        /* Where h comes with no promise, its Jacobian may be a difference: take it nearby. */
        x[i] = h->affine ? 0.0 : hermite_mean(filter, estimate)[i];
        scale[i] = sqrt(psi_dot(L + i * n, L + i * n, n));
    }
    const psi_status status =
        h->evaluate(h, x, u, scale, offset, H, NULL, PSI_AT(filter, function_work));
    if (status != PSI_OK) return status;
    for (int i = 0; i < p; i++) {
        for (int k = 0; k < n; k++) offset[i] -= H[i * n + k] * x[k];
        offset[i] += PSI_AT(filter, v.mean)[i];
    }
    if (!psi_all_finite(offset, p)) return PSI_DIVERGED;
    filter->sensor_known = h->affine && filter->m == 0;
    return PSI_OK;
}

/* Entry (i, j) of the innovation's covariance. */
static double hermite_output_covariance(const psi_hermite *filter, int i, int j)
{
    const int n = filter->n, p = filter->p;
    const double *H = PSI_AT(filter, H), *noise = PSI_AT(filter, v.factor);
    const double *L = hermite_factor(filter, filter->estimates + filter->compared);
    double sum = psi_dot(noise + i * p, noise + j * p, p);
    for (int k = 0; k < n; k++) {
        double left = 0.0, right = 0.0;
        for (int a = k; a < n; a++)
            left += H[i * n + a] * L[a * n + k], right += H[j * n + a] * L[a * n + k];
        sum += left * right;
    }
    return sum;
}

/* residual = y - offset, with each angle on the turn nearest to its prediction, and NaN for what
 * the gate rejects. Returns whether any entry is left. */
static int hermite_form_residual(psi_hermite *filter, const double *y)
{
    const int n = filter->n;
    const unsigned char *angle = (const unsigned char *)PSI_AT(filter, angle);
    const double *mean = hermite_mean(filter, filter->estimates + filter->current);
    double *residual = PSI_AT(filter, residual), *innovation = PSI_AT(filter, innovation);
    unsigned char *rejected = (unsigned char *)PSI_AT(filter, rejected);
    int measured = 0;

    filter->compared = filter->current;
    for (int i = 0; i < filter->p; i++) {
        const double expected = psi_dot(PSI_AT(filter, H) + i * n, mean, n);
        residual[i] = y[i] - PSI_AT(filter, offset)[i];
        if (angle[i]) residual[i] -= PSI_TURN * round((residual[i] - expected) / PSI_TURN);
        innovation[i] = residual[i] - expected;
        rejected[i] = filter->gate > 0.0 && psi_is_outlier(innovation[i], filter->gate,
                                                           hermite_output_covariance(filter, i, i));
        if (rejected[i]) residual[i] = NAN;
        measured |= !isnan(y[i]) && !rejected[i];
    }
    return measured;
}

/* Correct by the best route that does not break down. */
static psi_status hermite_update(psi_hermite *filter, const hermite_estimate *from,
                                 hermite_estimate *to, double *loglik)
{
    const hermite_density *prior;
    psi_status status = HERMITE_BREAKDOWN;
    int cap = HERMITE_UNCAPPED;

    if (from->predicted) {
        do status = psi_hermite_fused_correct(filter, from, cap, &to->density, loglik);
        while (status == HERMITE_BREAKDOWN && (cap = hermite_lower(filter, cap)));
        if (status == PSI_OK && cap != HERMITE_UNCAPPED) hermite_note_fallback(to);
        if (status == PSI_OK || status == PSI_CALLBACK) return status;
        /* With no noise on a measurement there is no mixture to weigh, but nothing is amiss. */
        cap = filter->redundant ? HERMITE_UNCAPPED : 2;
    }
    if ((status = hermite_settle(filter, from, &prior)) != PSI_OK) return status;
    do status = psi_hermite_series_correct(filter, prior, cap, &to->density, loglik);
    while (status == HERMITE_BREAKDOWN && (cap = hermite_lower(filter, cap)));
    if (cap != HERMITE_UNCAPPED) hermite_note_fallback(to);
    return status == HERMITE_BREAKDOWN ? PSI_DIVERGED : status;
}

static psi_status hermite_correct_into(psi_hermite *filter, const double *y, const double *u,
                                       hermite_estimate *to)
{
    const hermite_estimate *from = filter->estimates + filter->current;
    const hermite_density *prior;
    double loglik = 0.0;

    if (!y || (filter->m && !u)) return PSI_BAD_ARGUMENT;
    if (!psi_all_finite(u, filter->m) || psi_any_infinite(y, filter->p)) return PSI_BAD_INPUT;
    psi_status status = hermite_read_sensor(filter, from, u);
    if (status != PSI_OK) return status;
    hermite_carry_over(from, to);
    if (hermite_form_residual(filter, y)) {
        status = hermite_update(filter, from, to, &loglik);
        if (status == PSI_OK) hermite_choose_order(filter, &to->density);
    } else if ((status = hermite_settle(filter, from, &prior)) == PSI_OK) {
        hermite_copy(filter, prior, &to->density);
    }
    if (status != PSI_OK) return status;
    to->loglik += loglik;
    return hermite_finite(filter, to) && isfinite(to->loglik) ? PSI_OK : PSI_DIVERGED;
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

static psi_status hermite_predict_into(psi_hermite *filter, const hermite_estimate *from,
                                       const double *u, hermite_estimate *to)
{
    const hermite_density *density;
    if (filter->m && !u) return PSI_BAD_ARGUMENT;
    if (!psi_all_finite(u, filter->m)) return PSI_BAD_INPUT;
    psi_status status = hermite_settle(filter, from, &density);
    if (status != PSI_OK) return status;
    hermite_carry_over(from, to);
    to->fell_back = 0;
    to->steps++;

    const int stays_gaussian = filter->f.affine && density->order == 2 && filter->w.order == 2;
    if (filter->method == PSI_HERMITE_FUSED && !stays_gaussian) {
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
    for (int i = 0; out->y_pred && i < p; i++)
        out->y_pred[k * p + i] =
            psi_dot(PSI_AT(filter, H) + i * n, hermite_mean(filter, before), n) +
            PSI_AT(filter, offset)[i];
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

PSI_API psi_status psi_hermite_correct(psi_hermite *filter, const double *y, const double *u)
{
    hermite_estimate *to = hermite_spare(filter, HERMITE_CORRECTED);
    return hermite_commit(filter, HERMITE_CORRECTED, hermite_correct_into(filter, y, u, to));
}

PSI_API psi_status psi_hermite_predict(psi_hermite *filter, const double *u)
{
    const psi_status status = hermite_predict_into(filter, filter->estimates + filter->current, u,
                                                   hermite_spare(filter, HERMITE_PREDICTED));
    return hermite_commit(filter, HERMITE_PREDICTED, status);
}

PSI_API psi_status psi_hermite_step(psi_hermite *filter, const double *y, const double *u,
                                    double *x)
{
    hermite_estimate *corrected = hermite_spare(filter, HERMITE_CORRECTED);
    hermite_estimate *predicted = hermite_spare(filter, HERMITE_PREDICTED);
    psi_status status = hermite_correct_into(filter, y, u, corrected);
    if (status == PSI_OK) status = hermite_predict_into(filter, corrected, u, predicted);
    if (status == PSI_OK) hermite_report(filter, corrected, x, NULL);
    return hermite_commit(filter, HERMITE_PREDICTED, status);
}

PSI_PRIVATE psi_status psi_hermite_run_gated(psi_hermite *filter, size_t count, const double *y,
                                             const double *u, const psi_hermite_history *history,
                                             unsigned char *rejected, size_t *done)
{
    for (*done = 0; *done < count; ++*done) {
        const hermite_estimate *before = filter->estimates + filter->current;
        const hermite_estimate *after = hermite_spare(filter, HERMITE_CORRECTED);
        const psi_status status = psi_hermite_step(filter, y ? y + *done * filter->p : NULL,
                                                   u ? u + *done * filter->m : NULL, NULL);
        if (status != PSI_OK) return status;
        if (history) hermite_record(filter, before, after, history, *done);
        if (rejected) psi_hermite_innovation(filter, NULL, NULL, rejected + *done * filter->p);
    }
    return PSI_OK;
}

PSI_API psi_status psi_hermite_run(psi_hermite *filter, size_t count, const double *y,
                                   const double *u, const psi_hermite_history *history,
                                   size_t *done)
{
    return psi_hermite_run_gated(filter, count, y, u, history, NULL, done);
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
        status = psi_covariance_within(P, n, PSI_FACTORED_TOLERANCE(n), PSI_AT(filter, array));
        if (status != PSI_OK) return status;
        if (!psi_hermite_cholesky(n, P, PSI_ARRAY(filter, to->density.factor)))
            return PSI_INDEFINITE;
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

PSI_API void psi_hermite_innovation(const psi_hermite *filter, double *innovation, double *cov,
                                    unsigned char *rejected)
{
    const int p = filter->p;
    for (int i = 0; i < p; i++) {
        if (innovation) innovation[i] = PSI_AT(filter, innovation)[i];
        if (rejected) rejected[i] = ((const unsigned char *)PSI_AT(filter, rejected))[i];
        for (int j = 0; cov && j <= i; j++)
            cov[i * p + j] = cov[j * p + i] = hermite_output_covariance(filter, i, j);
    }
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
