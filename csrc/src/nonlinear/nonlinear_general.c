/* The step of a nonlinear filter that has extras, or is given a sensor or a noise for one call.
 *
 * It is made of the plain step's stages: linearize, compare, update and spread. Between them it
 * works on copies of the filter's two maps, whose noise it may point at the `lent` arrays.
 */
#include "../common/gate.h"
#include "../function/function_noisy.h"
#include "bounds.h"
#include "noise.h"
#include "nonlinear_internal.h"

/* An iterated correction ends once no state moves by this share of its standard deviation. */
#define GENERAL_SETTLED 1e-6

/* Checks the covariance that a call has brought, or else evaluates `varying`, into lent.cov. */
static psi_status general_fetch_noise(psi_nonlinear *filter, const double *given,
                                      const psi_function *varying, const double *x, const double *u,
                                      size_t size, nonlinear_fault fault)
{
    double *cov = PSI_AT(filter, lent.cov);
    const double *M = given ? given : cov;
    psi_status status =
        given ? PSI_OK : psi_noise_evaluate(varying, size, x, u, cov, PSI_AT(filter, work));
    if (status) return status;
    status = psi_covariance_within(M, size, PSI_FACTORED_TOLERANCE(size), PSI_AT(filter, square));
    if (!status) psi_copy_symmetric(cov, size, M, size, size);
    if (!status || given) return status;
    filter->fault = fault;
    return status == PSI_INDEFINITE ? status : PSI_DIVERGED;
}

/* Makes lent.cov the noise of a map, with what the error in u adds through `by_input`. */
static psi_status general_lend_noise(psi_nonlinear *filter, nonlinear_map *map,
                                     const psi_function *by_input, const double *x, const double *u,
                                     nonlinear_fault fault)
{
    const size_t size = map->g.n_values;
    double *cov = PSI_AT(filter, lent.cov);
    if (by_input) {
        const double *rest = u + filter->f.g.n_inputs - by_input->n_inputs;
        const psi_status status =
            psi_noise_add_input_error(by_input, PSI_AT(filter, input_cov), x, filter->n, u, rest,
                                      size, cov, PSI_AT(filter, aside));
        if (status == PSI_DIVERGED) filter->fault = NONLINEAR_F_STEPS;
        if (status) return status;
    }
    if (!psi_all_finite(cov, size * size)) return nonlinear_fail(filter, fault);
    map->cov = filter->lent.cov;
    map->noise = filter->lent.noise, map->noise_weights = filter->lent.noise_weights;
    nonlinear_factor_noise(filter, map, cov);
    return PSI_OK;
}

static const psi_function *general_present(const psi_function *g) { return g->evaluate ? g : NULL; }

/* Takes an estimate through a map whose table is filled. For the smoother, z = M z' + (a residual
 * of covariance C) in `link` then comes to be in terms of the new variables. */
static psi_status general_spread(psi_nonlinear *filter, const nonlinear_map *map, size_t count,
                                 const double *from, double *to, double *link)
{
    const size_t n = filter->n;
    const nonlinear_link at = nonlinear_link_offsets(n);
    double *stage = link && nonlinear_extras_of(filter)->normalize.evaluate ? PSI_AT(filter, stage)
                                                                            : link;
    const psi_status status =
        PSI_PICK(filter->simd, nonlinear_spread(filter, map, count, from, to, stage));
    if (status || stage == link) return status;
    nonlinear_add_image(n, link + at.C, link + at.M, stage + at.C, stage + at.x, link + at.C);
    psi_multiply(n, n, n, link + at.M, stage + at.M, stage + at.T);
    psi_copy(link + at.M, stage + at.T, n * n);
    return PSI_OK;
}

/* Takes an estimate through `normalize`. A corrected one starts its link anew. */
static psi_status general_normalize(psi_nonlinear *filter, double *estimate, double *link)
{
    const size_t n = filter->n;
    nonlinear_map map = filter->f;
    size_t count;
    map.g = nonlinear_extras_of(filter)->normalize;
    if (!map.g.evaluate) return PSI_OK;
    map.rank = 0, map.scaled = 1;
    map.g.affine = 1, map.g.n_hessian = 0; /* so that every method takes its tangent */

    psi_status status =
        PSI_PICK(filter->simd, nonlinear_linearize(filter, &map, 0, estimate, NULL, &count));
    if (!status && link && estimate == PSI_AT(filter, corrected)) {
        const nonlinear_link at = nonlinear_link_offsets(n);
        psi_copy(link + at.x, PSI_ARRAY(filter, map.mean), n);
        psi_transpose(link + at.L, n, PSI_ARRAY(filter, map.columns), map.height, n, n);
        for (size_t i = 0; i < n * n; i++) link[at.M + i] = i % (n + 1) == 0, link[at.C + i] = 0.0;
    }
    if (!status) status = general_spread(filter, &map, count, estimate, estimate, link);
    if (status == PSI_DIVERGED) filter->fault = NONLINEAR_NORMALIZED;
    return status;
}

/* Brings the corrected mean within the bounds. The smoother takes that as part of the update. */
static void general_bound(psi_nonlinear *filter, double *link)
{
    const size_t n = filter->n, height = filter->height;
    double *x = PSI_AT(filter, corrected), *P = PSI_AT(filter, square);
    const double *L = NONLINEAR_L(x, height), *d = NONLINEAR_D(x, height);
    const double *bounds = PSI_AT(filter, bounds);
    if (!nonlinear_extras_of(filter)->bounded || psi_bounds_hold(bounds, x, n)) return;
    psi_nonlinear_gram(L, d, n, n, height, P);
    psi_bounds_project(bounds, x, P, n, PSI_AT(filter, aside));
    if (!link) return;

    const nonlinear_link at = nonlinear_link_offsets(n);
    double *z = PSI_AT(filter, aside);
    for (size_t i = 0; i < n; i++) {
        z[i] = x[i] - link[at.x + i] - psi_dot(link + at.L + i * n, z, i);
        if (d[i] == 0.0) z[i] = 0.0;
    }
    for (size_t i = 0; i < n; i++) link[at.shift + i] += psi_dot(link + at.T + i * n, z, n);
    psi_copy(link + at.x, x, n);
}

/* Copies y to `accepted`, with NaN for what the gate rejects. Returns how many entries are left. */
static size_t general_gate(psi_nonlinear *filter, const double *y, size_t p)
{
    const double gate = nonlinear_extras_of(filter)->gate;
    const double *innovation = PSI_AT(filter, innovation), *S = PSI_AT(filter, innovation_cov);
    unsigned char *rejected = (unsigned char *)PSI_AT(filter, rejected);
    double *accepted = PSI_AT(filter, accepted);
    size_t left = 0;
    for (size_t i = 0; i < p; i++) {
        rejected[i] = gate > 0.0 && psi_is_outlier(innovation[i], gate, S[i * p + i]);
        if (rejected[i]) PSI_AT(filter, error)[i] = 0.0;
        accepted[i] = rejected[i] ? NAN : y[i];
        left += !isnan(accepted[i]);
    }
    return left;
}

/* Linearizes h about the corrected estimate, and restates that in the prior's variables. */
static psi_status general_relinearize(psi_nonlinear *filter, const nonlinear_map *h,
                                      const double *u, size_t *count)
{
    const size_t n = filter->n, p = h->g.n_values, height = filter->height, tall = h->height;
    const double *prior = PSI_AT(filter, now), *about = PSI_AT(filter, corrected);
    const double *y = PSI_AT(filter, accepted);
    double *G = PSI_ARRAY(filter, h->columns), *error = PSI_AT(filter, error);
    const psi_status status =
        PSI_PICK(filter->simd, nonlinear_linearize(filter, h, 1, about, u, count));
    if (status) return status;

    for (size_t k = n; k-- > 0;) /* the slopes by x */
        for (size_t j = k + 1; j < n; j++)
            psi_axpy(G + k * tall, -NONLINEAR_L(about, height)[k * height + j], G + j * tall, p);
    for (size_t i = 0; i < p; i++) {
        error[i] = -nonlinear_difference(filter, h, y, i);
        for (size_t k = 0; k < n; k++) error[i] += G[k * tall + i] * (prior[k] - about[k]);
        if (isnan(y[i])) error[i] = 0.0;
    }
    for (size_t k = 0; k < n; k++) {
        PSI_ARRAY(filter, h->weights)[k] = NONLINEAR_D(prior, height)[k];
        for (size_t j = k + 1; j < n; j++)
            psi_axpy(G + k * tall, NONLINEAR_L(prior, height)[k * height + j], G + j * tall, p);
    }
    return PSI_OK;
}

/* Whether another pass is of use, given the mean `before` the last one, or NULL after the first.
 * Sigma points find no slope along a direction that an exact sensor has fixed. */
static int general_should_iterate(psi_nonlinear *filter, const double *before)
{
    const size_t n = filter->n, height = filter->height;
    const double *x = PSI_AT(filter, corrected), *d = NONLINEAR_D(x, height);
    const double *L = NONLINEAR_L(x, height), *prior_d = NONLINEAR_D(PSI_AT(filter, now), height);
    int moved = !before;
    for (size_t i = 0; i < n; i++) {
        double variance = 0.0;
        if (filter->method == PSI_UNSCENTED && d[i] == 0.0 && prior_d[i] > 0.0) return 0;
        for (size_t k = 0; k <= i; k++) variance += d[k] * L[k * height + i] * L[k * height + i];
        moved |= before && fabs(x[i] - before[i]) > GENERAL_SETTLED * sqrt(variance);
    }
    return moved;
}

/* Sets `h` up for this call's sensor and noise. */
static psi_status general_choose_sensor(psi_nonlinear *filter, const nonlinear_call *call,
                                        nonlinear_map *h)
{
    const nonlinear_extras *extras = nonlinear_extras_of(filter);
    const psi_sensor *sensor = call->sensor;
    const psi_function *varying = sensor ? sensor->varying_R : general_present(&extras->R);
    const psi_function *by_input = sensor ? NULL : general_present(&extras->h_by_input);
    const double *R = call->R || !sensor || varying ? call->R : sensor->R, *x = PSI_AT(filter, now);
    *h = filter->h;
    if (sensor) {
        h->g = *sensor->h, h->angles = filter->lent.angles, h->scaled = 1;
        h->height = PSI_ROUND_UP(h->g.n_values, PSI_LANES_OF(filter->simd));
        for (size_t i = 0; i < h->g.n_values; i++)
            PSI_ARRAY(filter, h->angles)[i] = sensor->angles && sensor->angles[i];
    }
    if (!R && !varying && !by_input) return PSI_OK;

    const size_t p = h->g.n_values;
    psi_status status = PSI_OK;
    if (R || varying)
        status = general_fetch_noise(filter, R, varying, x, call->u, p, NONLINEAR_R_VALUE);
    else
        psi_copy(PSI_AT(filter, lent.cov), PSI_ARRAY(filter, h->cov), p * p);
    if (!status) status = general_lend_noise(filter, h, by_input, x, call->u, NONLINEAR_H_SPREAD);
    return !status && h->rank < p && h->g.order < 1 ? PSI_BAD_ARGUMENT : status;
}

static psi_status general_correct(psi_nonlinear *filter, const nonlinear_call *call, double *link)
{
    const size_t iterations = nonlinear_extras_of(filter)->iterations;
    const double *y = PSI_AT(filter, accepted);
    double *x = PSI_AT(filter, corrected), *before = PSI_AT(filter, before);
    nonlinear_map h;
    size_t count;

    psi_status status = general_choose_sensor(filter, call, &h);
    if (status || (status = PSI_PICK(filter->simd, nonlinear_linearize(
                                filter, &h, 1, PSI_AT(filter, now), call->u, &count))))
        return status;
    PSI_PICK(filter->simd, nonlinear_compare(filter, &h, call->y, count));
    const size_t measured = general_gate(filter, call->y, h.g.n_values);

    for (size_t pass = 1;; pass++) {
        status = PSI_PICK(filter->simd, nonlinear_update(filter, &h, y, count, link));
        if (status) return status;
        general_bound(filter, link);
        if (pass >= iterations || !measured ||
            !general_should_iterate(filter, pass > 1 ? before : NULL))
            return general_normalize(filter, x, link);
        psi_copy(before, x, filter->n);
        if ((status = general_relinearize(filter, &h, call->u, &count))) return status;
    }
}

/* Whether a row of a run can do without h: nothing is measured, and no prediction is asked for. */
static int general_is_blank(const psi_nonlinear *filter, nonlinear_halves halves, const double *y,
                            const psi_nonlinear_history *history)
{
    if (halves & NONLINEAR_REPORT || (history && (history->y_pred || history->links))) return 0;
    for (size_t i = 0; i < filter->h.g.n_values; i++)
        if (!isnan(y[i])) return 0;
    return 1;
}

/* The correction for such a row. */
static psi_status general_pass(psi_nonlinear *filter)
{
    const size_t p = filter->reported = filter->h.g.n_values;
    double *x = PSI_AT(filter, corrected);
    for (size_t i = 0; i < p; i++) PSI_AT(filter, innovation)[i] = NAN;
    memset(PSI_AT(filter, rejected), 0, p);
    psi_copy(x, PSI_AT(filter, now), NONLINEAR_ESTIMATE_SIZE(filter->n, filter->height));
    general_bound(filter, NULL);
    return general_normalize(filter, x, NULL);
}

/* Linearizes a timed f with the density in lent.cov, which `varying` keeps up unless it is NULL.
 * A trial step may stray to where the density is negative, so that is a fault only if the noise
 * that builds up is negative too. */
static psi_status general_follow(psi_nonlinear *filter, const psi_function *varying,
                                 const double *from, const double *u, size_t *count)
{
    nonlinear_map f = filter->f;
    psi_noisy_flow flow;
    psi_noisy_follow(&flow, &f.g, varying, PSI_AT(filter, lent.cov), PSI_AT(filter, aside));
    const psi_status status =
        PSI_PICK(filter->simd, nonlinear_linearize(filter, &f, 0, from, u, count));
    if (status || !flow.went_negative) return status;
    if (!psi_has_negative_variance(PSI_AT(filter, work), filter->n)) return PSI_OK;
    filter->fault = NONLINEAR_Q_VALUE;
    return PSI_INDEFINITE;
}

static psi_status general_predict(psi_nonlinear *filter, const nonlinear_call *call,
                                  const double *from, double *link)
{
    const size_t n = filter->n;
    const nonlinear_extras *extras = nonlinear_extras_of(filter);
    const psi_function *varying = call->Q ? NULL : general_present(&extras->Q);
    const psi_function *by_input = general_present(&extras->f_by_input);
    const int replaced = call->Q || varying;
    /* With nothing between its stages, the plain prediction is the same, and quicker. */
    if (PSI_FOR_SPEED && !replaced && !by_input && !link && !extras->normalize.evaluate)
        return PSI_PICK(filter->simd, nonlinear_predict(filter, from, call->u));

    double *Q = PSI_AT(filter, lent.cov), *to = PSI_AT(filter, predicted);
    nonlinear_map f = filter->f;
    size_t count;
    psi_status status = PSI_OK;

    if (replaced)
        status = general_fetch_noise(filter, call->Q, varying, from, call->u, n, NONLINEAR_Q_VALUE);
    if (status) return status;
    if (replaced && filter->Q_is_density)
        status = general_follow(filter, varying, from, call->u, &count);
    else
        status = PSI_PICK(filter->simd, nonlinear_linearize(filter, &f, 0, from, call->u, &count));
    if (status) return status;

    const int built_up = replaced ? filter->Q_is_density : filter->noise_from_f;
    if (built_up)
        psi_copy(Q, PSI_AT(filter, work), n * n);
    else if (by_input && !replaced)
        psi_nonlinear_gram(PSI_ARRAY(filter, f.noise), PSI_ARRAY(filter, f.noise_weights), f.rank,
                           n, f.height, Q);
    if (replaced || built_up || by_input)
        status = general_lend_noise(filter, &f, by_input, from, call->u, NONLINEAR_PREDICTED);
    if (!status) status = general_spread(filter, &f, count, from, to, link);
    return status ? status : general_normalize(filter, to, link);
}

/* The kernels take the padding of h's arrays to be zero, and another sensor pads elsewhere. */
static void general_clear_outputs(psi_nonlinear *filter)
{
    psi_clear(PSI_AT(filter, error), filter->h.weights - filter->error);
}

PSI_PRIVATE psi_status psi_nonlinear_general(psi_nonlinear *filter, nonlinear_halves halves,
                                             const nonlinear_call *call,
                                             const psi_nonlinear_history *history, size_t row)
{
    const size_t n = filter->n, height = filter->height;
    double *link = nonlinear_link_of(history, row, n), *now = PSI_AT(filter, now);
    const double *latest = now;
    psi_status status;

    if (halves & NONLINEAR_CORRECT) {
        if (call->sensor) general_clear_outputs(filter);
        status = general_is_blank(filter, halves, call->y, history)
                     ? general_pass(filter)
                     : general_correct(filter, call, link);
        if (call->sensor) general_clear_outputs(filter);
        if (status) return status;
        latest = PSI_AT(filter, corrected);
        if (history) nonlinear_record(filter, history, row, n, filter->reported, height);
    }
    if (halves & NONLINEAR_PREDICT) {
        if ((status = general_predict(filter, call, latest, link))) return status;
        latest = PSI_AT(filter, predicted);
    }
    psi_copy(now, latest, NONLINEAR_ESTIMATE_SIZE(n, height));
    return PSI_OK;
}
