/* The calls of a compact Kalman, extended or unscented filter. They mean what those in nonlinear.h
 * do. One that fails leaves all of `state` as it was, but for the report. */
#ifndef PSI_COMPACT_FILTER_H
#define PSI_COMPACT_FILTER_H

#include "compact_correct.h"
#include "compact_predict.h"

COMPACT_INLINE void compact_copy_belief(const psi_compact_model *m, psi_real *to,
                                        const psi_real *from)
{
    COMPACT_KNOW(m);
    compact_copy(to, from, COMPACT_ESTIMATE(m));
    compact_carry(m, to, from);
}

COMPACT_INLINE psi_status compact_commit(const psi_compact_model *m, psi_real *state,
                                         const psi_real *belief)
{
    COMPACT_KNOW(m);
    if (!compact_is_finite(belief, COMPACT_ESTIMATE(m))) return PSI_DIVERGED;
    compact_copy_belief(m, state, belief);
    return PSI_OK;
}

/* `which` is the sensor's place in the model's list. R may be NULL. */
PSI_PRIVATE psi_status psi_compact_correct(const psi_compact_model *m, psi_real *state,
                                           size_t which, const psi_real *y, const psi_real *u,
                                           const psi_real *R)
{
    COMPACT_KNOW(m);
    const psi_compact_sensor *sensor = m->sensors + (m->n_sensors > 1 ? which : 0);
    psi_real belief[PSI_COMPACT_BELIEF], late[PSI_COMPACT_M];
    psi_status status = y ? compact_check_inputs(u, sensor->n_inputs) : PSI_BAD_ARGUMENT;
    if (status) return status;
    u = compact_arrivals(m->lags, sensor->n_inputs, state + COMPACT_LINE(m), u, late);
    compact_copy_belief(m, belief, state);
    status = compact_correct(m, which, belief, y, u, R, state + COMPACT_REPORT(m));
    return status ? status : compact_commit(m, state, belief);
}

/* Q may be NULL. */
PSI_PRIVATE psi_status psi_compact_predict(const psi_compact_model *m, psi_real *state,
                                           const psi_real *u, psi_real dt, const psi_real *Q)
{
    COMPACT_KNOW(m);
    const size_t n_inputs = m->sensors->n_inputs;
    psi_real next[PSI_COMPACT_BELIEF], late[PSI_COMPACT_M], *line = state + COMPACT_LINE(m);
    psi_status status = compact_check_inputs(u, n_inputs);
    if (status) return status;
    status = compact_predict(m, state, next, compact_arrivals(m->lags, n_inputs, line, u, late), dt,
                             Q);
    if (status || (status = compact_commit(m, state, next))) return status;
    compact_push(m->lags, n_inputs, line, u);
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_compact_step(const psi_compact_model *m, psi_real *state,
                                        const psi_real *y, const psi_real *u, psi_real dt,
                                        psi_real *estimate)
{
    COMPACT_KNOW(m);
    const size_t n_inputs = m->sensors->n_inputs;
    psi_real belief[PSI_COMPACT_BELIEF], next[PSI_COMPACT_BELIEF], late[PSI_COMPACT_M];
    psi_real *line = state + COMPACT_LINE(m);
    psi_status status = y ? compact_check_inputs(u, n_inputs) : PSI_BAD_ARGUMENT;
    if (status) return status;
    const psi_real *acting = compact_arrivals(m->lags, n_inputs, line, u, late);
    compact_copy_belief(m, belief, state);
    status = compact_correct(m, 0, belief, y, acting, NULL, state + COMPACT_REPORT(m));
    if (status || (status = compact_predict(m, belief, next, acting, dt, NULL))) return status;
    if ((status = compact_commit(m, state, next))) return status;
    compact_push(m->lags, n_inputs, line, u);
    if (estimate) compact_copy(estimate, belief, m->n);
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_compact_estimate(const psi_compact_model *m, const psi_real *state,
                                            psi_real *x, psi_real *P, psi_real *loglik)
{
    COMPACT_KNOW(m);
    if (loglik && !m->keeps_loglik) return PSI_BAD_ARGUMENT;
    if (loglik) *loglik = state[COMPACT_LOGLIK(m)];
    if (x) compact_copy(x, state, m->n);
    if (P) compact_expand(state + m->n, m->n, P);
    if (P && COMPACT_IS_DIFFUSE(m, state))
        compact_mark_diffuse(state + COMPACT_DIFFUSE(m), m->n, NULL, m->n, P);
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_compact_set(const psi_compact_model *m, psi_real *state,
                                       const psi_real *x, const psi_real *P)
{
    COMPACT_KNOW(m);
    psi_real belief[PSI_COMPACT_BELIEF];
    if (x && !compact_is_finite(x, m->n)) return PSI_BAD_INPUT;
    compact_copy_belief(m, belief, state);
    if (x) compact_copy(belief, x, m->n);
    if (P && m->diffuse) belief[COMPACT_DIFFUSE(m) + DIFFUSE_RANK] = 0;
    const psi_status status = P ? compact_factor(belief + m->n, m->n, P, NULL, NULL, NULL) : PSI_OK;
    return status ? status : compact_commit(m, state, belief);
}

PSI_PRIVATE psi_status psi_compact_innovation(const psi_compact_model *m, const psi_real *state,
                                              psi_real *innovation, psi_real *cov)
{
    COMPACT_KNOW(m);
    const psi_real *report = state + COMPACT_REPORT(m);
    const size_t p = m->n_sensors > 1 ? (size_t)report[0] : m->most_outputs;
    if (!innovation || !cov) return PSI_BAD_ARGUMENT;
    memcpy(innovation, report + 1, p * sizeof *report);
    memcpy(cov, report + 1 + p, p * p * sizeof *report);
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_compact_rejected(const psi_compact_model *m, const psi_real *state,
                                            int *flags)
{
    COMPACT_KNOW(m);
    const psi_real *report = state + COMPACT_REPORT(m);
    const size_t p = m->n_sensors > 1 ? (size_t)report[0] : m->most_outputs;
    if (!flags) return PSI_BAD_ARGUMENT;
    for (size_t i = 0; i < p; i++) flags[i] = report[1 + p + p * p + i] != 0;
    return PSI_OK;
}

#endif
