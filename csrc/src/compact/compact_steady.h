/* The Kalman filter with constant gains. A missing output counts as one that was just as predicted.
 *
 * Its state is x (n); the last innovation (p); 1 if that still awaits its prediction, else 0; and
 * the line of the dead time. A call that fails leaves all of it as it was. */
#ifndef PSI_COMPACT_STEADY_H
#define PSI_COMPACT_STEADY_H

#include "compact_base.h"

typedef struct {
    size_t n, p, n_inputs;
    psi_compact_function h; /* of x and u */
    /* Of x followed by the innovation, and of u: the corrected state, and from that the next. */
    psi_compact_function correct, predict;
    const size_t *lags;
    const psi_real *P_pred, *P, *innovation_cov;
} psi_compact_steady;

#ifdef PSI_COMPACT_KNOWN
static const psi_compact_steady PSI_COMPACT_KNOWN;
#endif

/* Each call is smallest as a whole of its own, even where the compiler optimises for size. */
#ifdef __GNUC__
#define STEADY_CALL PSI_PRIVATE __attribute__((flatten))
#else
#define STEADY_CALL PSI_PRIVATE
#endif

/* Corrects unless y is NULL, and then predicts if it is to. */
COMPACT_INLINE psi_status compact_steady_advance(const psi_compact_steady *m, psi_real *state,
                                                 const psi_real *y, const psi_real *u, int predicts,
                                                 psi_real *estimate)
{
    COMPACT_KNOW(m);
    const size_t n = m->n, p = m->p;
    psi_real now[PSI_COMPACT_N + PSI_COMPACT_P], next[PSI_COMPACT_N], late[PSI_COMPACT_M];
    psi_real innovation[PSI_COMPACT_P], *pending = state + n + p, *line = pending + 1;
    const psi_status status = compact_check_inputs(u, m->n_inputs);
    if (status) return status;
    const psi_real *acting = compact_arrivals(m->lags, m->n_inputs, line, u, late);

    compact_copy(now, state, n);
    if (y) COMPACT_CALL(m->h, state, acting, innovation);
    COMPACT_FOR(i, 0, p) {
        if (y && isinf(y[i])) return PSI_BAD_INPUT;
        innovation[i] = y ? y[i] - innovation[i] : state[n + i];
        now[n + i] = (y ? isnan(y[i]) : *pending == 0 || isnan(innovation[i])) ? 0 : innovation[i];
    }
    if (y) COMPACT_CALL(m->correct, now, acting, next), compact_copy(now, next, n);
    if (predicts) COMPACT_CALL(m->predict, now, acting, next);
    if (!compact_is_finite(now, n) || !compact_is_finite(next, n)) return PSI_DIVERGED;

    compact_copy(state, next, n);
    compact_copy(state + n, innovation, p);
    *pending = (psi_real)!predicts;
    if (predicts) compact_push(m->lags, m->n_inputs, line, u);
    if (estimate) compact_copy(estimate, now, n);
    return PSI_OK;
}

STEADY_CALL psi_status psi_steady_step(const psi_compact_steady *m, psi_real *state,
                                       const psi_real *y, const psi_real *u, psi_real *estimate)
{
    COMPACT_KNOW(m);
    return y ? compact_steady_advance(m, state, y, u, 1, estimate) : PSI_BAD_ARGUMENT;
}

STEADY_CALL psi_status psi_steady_correct(const psi_compact_steady *m, psi_real *state,
                                          const psi_real *y, const psi_real *u)
{
    COMPACT_KNOW(m);
    return y ? compact_steady_advance(m, state, y, u, 0, NULL) : PSI_BAD_ARGUMENT;
}

STEADY_CALL psi_status psi_steady_predict(const psi_compact_steady *m, psi_real *state,
                                          const psi_real *u)
{
    COMPACT_KNOW(m);
    return compact_steady_advance(m, state, NULL, u, 1, NULL);
}

PSI_PRIVATE psi_status psi_steady_estimate(const psi_compact_steady *m, const psi_real *state,
                                           psi_real *x, psi_real *P, const psi_real *loglik)
{
    COMPACT_KNOW(m);
    if (loglik) return PSI_BAD_ARGUMENT;
    if (x) compact_copy(x, state, m->n);
    if (P) memcpy(P, state[m->n + m->p] != 0 ? m->P : m->P_pred, m->n * m->n * sizeof *P);
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_steady_set(const psi_compact_steady *m, psi_real *state,
                                      const psi_real *x, const psi_real *P)
{
    COMPACT_KNOW(m);
    if (P) return PSI_BAD_ARGUMENT;
    if (x && !compact_is_finite(x, m->n)) return PSI_BAD_INPUT;
    if (x) compact_copy(state, x, m->n);
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_steady_innovation(const psi_compact_steady *m, const psi_real *state,
                                             psi_real *innovation, psi_real *cov)
{
    COMPACT_KNOW(m);
    if (!innovation || !cov) return PSI_BAD_ARGUMENT;
    compact_copy(innovation, state + m->n, m->p);
    memcpy(cov, m->innovation_cov, m->p * m->p * sizeof *cov);
    return PSI_OK;
}

#endif
