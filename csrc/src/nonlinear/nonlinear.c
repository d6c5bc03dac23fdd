/* Nonlinear filters: the verbs, and the state. */
#include "nonlinear_internal.h"

/* Checks the arguments, and makes one step or half of one. */
PSI_FORCE_INLINE psi_status nonlinear_enter(psi_nonlinear *filter, nonlinear_halves halves,
                                            nonlinear_call call,
                                            const psi_nonlinear_history *history, size_t row)
{
    if (!filter) return PSI_BAD_ARGUMENT;
    const psi_function *h = call.sensor ? call.sensor->h : &filter->h.g;
    const size_t m = call.sensor ? h->n_inputs : filter->f.g.n_inputs;
    const size_t p = halves & NONLINEAR_CORRECT ? h->n_values : 0;
    if ((p && !call.y) || (m && !call.u)) return PSI_BAD_ARGUMENT;
    if (p) call.y += row * p;
    if (m) call.u += row * m;
    if (!psi_all_finite(call.u, m) || psi_any_infinite(call.y, p)) return PSI_BAD_INPUT;

    psi_status status;
    if (NONLINEAR_HAS_EXTRAS(filter) || call.sensor || call.R || call.Q) {
        const nonlinear_call whole = call; /* only this branch need put it in memory */
        status = psi_nonlinear_general(filter, halves, &whole, history, row);
    } else {
        status =
            PSI_PICK(filter->simd, nonlinear_advance(filter, halves, call.y, call.u, history, row));
    }
    if (status) /* NaN may have reached the padding, which the kernels take to be zero */
        psi_clear(PSI_AT(filter, scratch), filter->end - filter->scratch);
    return status;
}

PSI_API psi_status psi_nonlinear_correct(psi_nonlinear *filter, const double *y, const double *u)
{
    const nonlinear_call call = {.y = y, .u = u};
    return nonlinear_enter(filter, NONLINEAR_CORRECT | NONLINEAR_REPORT, call, NULL, 0);
}

PSI_API psi_status psi_nonlinear_predict(psi_nonlinear *filter, const double *u)
{
    const nonlinear_call call = {.u = u};
    return nonlinear_enter(filter, NONLINEAR_PREDICT, call, NULL, 0);
}

PSI_API psi_status psi_nonlinear_step(psi_nonlinear *filter, const double *y, const double *u,
                                      double *estimate)
{
    const nonlinear_call call = {.y = y, .u = u};
    const psi_status status =
        nonlinear_enter(filter, NONLINEAR_STEP | NONLINEAR_REPORT, call, NULL, 0);
    if (!status && estimate)
        psi_copy(estimate, PSI_AT(filter, corrected), NONLINEAR_STATES(filter));
    return status;
}

PSI_API psi_status psi_nonlinear_correct_with(psi_nonlinear *filter, const psi_sensor *sensor,
                                              const double *y, const double *u, const double *R)
{
    const nonlinear_call call = {.y = y, .u = u, .sensor = sensor, .R = R};
    if (filter && sensor && !psi_nonlinear_takes(filter, sensor)) return PSI_BAD_ARGUMENT;
    return nonlinear_enter(filter, NONLINEAR_CORRECT | NONLINEAR_REPORT, call, NULL, 0);
}

PSI_API psi_status psi_nonlinear_predict_with(psi_nonlinear *filter, const double *u,
                                              const double *Q)
{
    const nonlinear_call call = {.u = u, .Q = Q};
    return nonlinear_enter(filter, NONLINEAR_PREDICT, call, NULL, 0);
}

PSI_PRIVATE psi_status psi_nonlinear_run_gated(psi_nonlinear *filter, size_t steps, const double *y,
                                               const double *u,
                                               const psi_nonlinear_history *history,
                                               unsigned char *rejected, size_t *done)
{
    const nonlinear_call call = {.y = y, .u = u};
    psi_status status = filter ? PSI_OK : PSI_BAD_ARGUMENT;
    size_t row = 0;
    const size_t first_report = history && history->innovation_cov ? 0 : steps - 1;
    for (; row < steps; row++) {
        const nonlinear_halves report = row >= first_report ? NONLINEAR_REPORT : 0;
        if ((status = nonlinear_enter(filter, NONLINEAR_STEP | report, call, history, row))) break;
        const size_t p = filter->h.g.n_values;
        if (rejected) nonlinear_report(filter, NULL, NULL, rejected + row * p, p);
    }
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

PSI_API psi_status psi_nonlinear_run(psi_nonlinear *filter, size_t steps, const double *y,
                                     const double *u, const psi_nonlinear_history *history,
                                     size_t *done)
{
    return psi_nonlinear_run_gated(filter, steps, y, u, history, NULL, done);
}

PSI_API size_t psi_nonlinear_innovation(const psi_nonlinear *filter, double *innovation,
                                        double *cov, unsigned char *rejected)
{
    nonlinear_report(filter, innovation, cov, rejected, filter->reported);
    return filter->reported;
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
    case NONLINEAR_Q_VALUE: return "Q(x, u) is not finite, symmetric and positive semidefinite";
    case NONLINEAR_R_VALUE: return "R(x, u) is not finite, symmetric and positive semidefinite";
    case NONLINEAR_NORMALIZED: return "normalize(x), or its slope, is not finite";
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

PSI_API psi_status psi_nonlinear_set_estimate(psi_nonlinear *filter, const double *x,
                                              const double *P)
{
    if (!filter) return PSI_BAD_ARGUMENT;
    const size_t n = filter->n;
    if (x && !psi_all_finite(x, n)) return PSI_BAD_INPUT;
    if (P) {
        double *A = PSI_AT(filter, square);
        const psi_status status = psi_covariance_within(P, n, PSI_FACTORED_TOLERANCE(n), A);
        if (status) return status;
        psi_copy_rows(A, filter->height, P, n, n, n);
        const size_t rank = nonlinear_split(filter, n, filter->height, PSI_AT(filter, f.columns),
                                            PSI_AT(filter, f.weights));
        PSI_PICK(filter->simd, nonlinear_set_factor(filter, rank));
    }
    if (x) psi_copy(PSI_AT(filter, now), x, n);
    return PSI_OK;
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
