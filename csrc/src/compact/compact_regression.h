/* Recursive least squares and ARX, on the triangle of rls_triangle.h.
 *
 * The triangle solves for the change in theta alone, so its rounding affects the gain and never the
 * estimate itself. The state is theta (n); what rounding has taken from it (n); the triangle, with
 * zeros for U theta; and for ARX, the lags. A call that fails leaves all of it as it was. */
#ifndef PSI_COMPACT_REGRESSION_H
#define PSI_COMPACT_REGRESSION_H

#include "../least_squares/rls_lags.h"
#include "../least_squares/rls_triangle.h"
#include "compact_base.h"

/* Beside many more samples than this, one more is lost in rounding. So even an estimator that is
 * to forget nothing keeps no more than this many. */
#define COMPACT_LONGEST_MEMORY ((psi_real)(1L << 20))

/* The members are as in psi_rls_options. */
typedef struct {
    size_t n, drift_rank;
    psi_real forgetting, noise_variance;
    const psi_real *drift;
    int diffuse;
    arx_shape arx;
    const psi_real *orders;
} psi_compact_regression;

#ifdef PSI_COMPACT_KNOWN
static const psi_compact_regression PSI_COMPACT_KNOWN;
#endif

#define COMPACT_REGRESSION(n) (2 * (n) + RLS_STATE_LENGTH(n))

PSI_PRIVATE psi_status psi_regression_step(const psi_compact_regression *m, psi_real *state,
                                           psi_real y, const psi_real *regressor)
{
    COMPACT_KNOW(m);
    const size_t n = m->n, length = COMPACT_REGRESSION(n);
    psi_real next[COMPACT_REGRESSION(PSI_COMPACT_N)], *d = next + 2 * n;
    psi_real change[PSI_COMPACT_N], work[PSI_COMPACT_N + 1];
    if (isinf(y)) return PSI_BAD_INPUT;
    COMPACT_FOR(i, 0, n) /* a regressor may be missing if its y is */
        if (isinf(regressor[i]) || (isnan(regressor[i]) && !isnan(y))) return PSI_BAD_INPUT;

    compact_copy(next, state, length);
    psi_real forgetting = m->forgetting;
    if (next[length - 1] >= COMPACT_LONGEST_MEMORY) forgetting = 1 - 1 / COMPACT_LONGEST_MEMORY;
    if (forgetting < 1) rls_forget(d, n, forgetting, regressor);
    if (!isnan(y)) {
        const psi_real error = y - psi_real_dot(regressor, state, n);
        compact_copy(change, state, n);
        rls_rotate_in(d, n, forgetting, regressor, error, y, error, change, work);
        rls_solve(d, n, change);
        COMPACT_FOR(i, 0, n) {
            compact_accumulate(next + i, next + n + i, change[i]);
            rls_row(d, n, i)[n] = 0;
        }
    }
    for (size_t k = 0; k < m->drift_rank; k++) rls_widen(d, n, m->drift + k * n, work);
    if (!compact_is_finite(next, length)) return PSI_DIVERGED;
    compact_copy(state, next, length);
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_regression_step_arx(const psi_compact_regression *m, psi_real *state,
                                               psi_real y, const psi_real *u)
{
    COMPACT_KNOW(m);
    const size_t n = m->n;
    psi_real regressor[PSI_COMPACT_N], predicted, *lags = state + COMPACT_REGRESSION(n);
    psi_status status = arx_predict(&m->arx, m->orders, lags, state, y, u, regressor, &predicted);
    if (status) return status;
    status = psi_regression_step(m, state, arx_is_waiting(&m->arx, lags) ? NAN : y, regressor);
    if (status) return status;
    const int has_residual = m->arx.nc && isfinite(rls_noise_variance(state + 2 * n, n, -1));
    const psi_real residual = has_residual ? y - psi_real_dot(regressor, state, n) : 0;
    arx_remember(&m->arx, m->orders, lags, y, u, predicted, residual);
    return PSI_OK;
}

/* Either of theta and std may be NULL. */
PSI_PRIVATE psi_status psi_regression_estimate(const psi_compact_regression *m, psi_real *state,
                                               psi_real *theta, psi_real *std)
{
    COMPACT_KNOW(m);
    const size_t n = m->n;
    psi_real *d = state + 2 * n, work[PSI_COMPACT_N];
    if (theta) compact_copy(theta, state, n);
    if (std) rls_std(d, n, m->diffuse, rls_noise_variance(d, n, m->noise_variance), std, work);
    return PSI_OK;
}

#endif
