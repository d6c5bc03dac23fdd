/* The past samples of an ARX model, and the regressor that they make.
 *
 * `orders` holds nb and nk for each input. `lags` is as least_squares.h describes it. */
#ifndef PSI_RLS_LAGS_H
#define PSI_RLS_LAGS_H

#include "../common/compiler.h"
#include "../common/real.h"

typedef struct {
    size_t na, nc, n_inputs, n_parameters, n_lags;
} arx_shape;

/* The counters that follow the lags. */
enum { ARX_WAIT, ARX_GAP, ARX_COUNTERS };

/* Whether this sample's equation needs data that are missing. */
static inline int arx_is_waiting(const arx_shape *arx, const psi_real *lags)
{
    return lags[arx->n_lags + ARX_WAIT] > 0;
}

/* Checks a sample, and writes its regressor and the output that theta predicts. */
PSI_FORCE_INLINE psi_status arx_predict(const arx_shape *arx, const psi_real *orders,
                                        const psi_real *lags, const psi_real *theta, psi_real y,
                                        const psi_real *u, psi_real *regressor, psi_real *predicted)
{
    psi_real *out = regressor;
    int overflows = isinf(y * y); /* which would spoil every later equation */
    if (isinf(y)) return PSI_BAD_INPUT;
    for (size_t j = 0; j < arx->na; j++) *out++ = -*lags++;
    for (size_t i = 0; i < arx->n_inputs; i++) {
        const size_t nb = (size_t)orders[2 * i], nk = (size_t)orders[2 * i + 1];
        if (!isfinite(u[i])) return PSI_BAD_INPUT;
        overflows |= isinf(u[i] * u[i]);
        for (size_t age = nk; age < nk + nb; age++) *out++ = age ? lags[age - 1] : u[i];
        lags += nk + nb;
    }
    for (size_t j = 0; j < arx->nc; j++) *out++ = *lags++;
    if (out < regressor + arx->n_parameters) *out = 1;
    *predicted = psi_real_dot(regressor, theta, arx->n_parameters);
    return overflows || !isfinite(*predicted * *predicted) ? PSI_DIVERGED : PSI_OK;
}

/* Returns the next block of lags. */
static inline psi_real *arx_push(psi_real *lags, size_t count, psi_real newest)
{
    for (size_t i = count; i-- > 1;) lags[i] = lags[i - 1];
    if (count) lags[0] = newest;
    return lags + count;
}

/* Moves the lags on by a sample. Its `residual` is zero while nothing is fitted. */
PSI_FORCE_INLINE void arx_remember(const arx_shape *arx, const psi_real *orders, psi_real *lags,
                                   psi_real y, const psi_real *u, psi_real predicted,
                                   psi_real residual)
{
    psi_real *counters = lags + arx->n_lags;
    const psi_real na = (psi_real)arx->na;
    const int waiting = arx_is_waiting(arx, lags), gap_is_long = counters[ARX_GAP] > na;
    if (isnan(y) || gap_is_long) residual = 0;
    if (waiting) counters[ARX_WAIT] -= 1;
    if (isnan(y)) {
        /* The prediction stands in, for the residuals' sake, but an unstable model must not run
         * on through a long gap. */
        y = gap_is_long ? lags[0] : predicted;
        counters[ARX_GAP] += 1;
        if (counters[ARX_WAIT] < na) counters[ARX_WAIT] = na;
    } else if (!waiting) {
        counters[ARX_GAP] = 0;
    }
    lags = arx_push(lags, arx->na, y);
    for (size_t i = 0; i < arx->n_inputs; i++)
        lags = arx_push(lags, (size_t)(orders[2 * i] + orders[2 * i + 1]), u[i]);
    arx_push(lags, arx->nc, residual);
}

#endif
