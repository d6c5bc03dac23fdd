/* ARX by recursive least squares; with a noise polynomial, by extended least squares. */
#include "rls_internal.h"

struct psi_arx {
    size_t na, nc, n_inputs, n_parameters, n_lags;
    size_t orders, lags, regressor, regression; /* offsets; `orders` holds nb, nk by input */
};

/* The counters that follow the lags. */
enum { ARX_WAIT, ARX_GAP, ARX_COUNTERS };

static size_t arx_layout(psi_arx *arx, const psi_arx_options *options, psi_rls_options *inner)
{
    const size_t most = PSI_RLS_MAX_PARAMETERS;
    size_t used = PSI_DOUBLES(sizeof *arx), bytes;
    if (!options || options->na > most || options->nc > most || options->n_inputs > most) return 0;
    if (options->n_inputs && !(options->nb && options->nk)) return 0;
    arx->na = options->na;
    arx->nc = options->nc;
    arx->n_inputs = options->n_inputs;
    arx->n_lags = arx->na + arx->nc;
    arx->n_parameters = arx->n_lags + (options->offset != 0);
    for (size_t i = 0; i < arx->n_inputs; i++) {
        if (options->nb[i] > most || options->nk[i] > PSI_ARX_MAX_DELAY) return 0;
        arx->n_parameters += options->nb[i];
        arx->n_lags += options->nb[i] + options->nk[i];
    }
    *inner = (psi_rls_options){
        .n_parameters = arx->n_parameters, .forgetting = options->forgetting, .noise_variance = -1};
    if (!(bytes = psi_rls_size(inner))) return 0;
    arx->orders = psi_claim(&used, 2 * arx->n_inputs);
    arx->lags = psi_claim(&used, arx->n_lags + ARX_COUNTERS);
    arx->regressor = psi_claim(&used, arx->n_parameters);
    arx->regression = psi_claim(&used, PSI_DOUBLES(bytes));
    return used * sizeof(double);
}

/* Returns the next block of lags. */
static double *arx_push(double *lags, size_t count, double newest)
{
    for (size_t i = count; i-- > 1;) lags[i] = lags[i - 1];
    if (count) lags[0] = newest;
    return lags + count;
}

static void arx_fill_regressor(psi_arx *arx, const double *u)
{
    const double *lags = PSI_AT(arx, lags), *orders = PSI_AT(arx, orders);
    double *out = PSI_AT(arx, regressor), *end = out + arx->n_parameters;
    for (size_t j = 0; j < arx->na; j++) *out++ = -*lags++;
    for (size_t i = 0; i < arx->n_inputs; i++) {
        const size_t nb = (size_t)orders[2 * i], nk = (size_t)orders[2 * i + 1];
        for (size_t age = nk; age < nk + nb; age++) *out++ = age ? lags[age - 1] : u[i];
        lags += nk + nb;
    }
    for (size_t j = 0; j < arx->nc; j++) *out++ = *lags++;
    if (out < end) *out = 1.0;
}

PSI_API size_t psi_arx_size(const psi_arx_options *options)
{
    psi_arx shape;
    psi_rls_options inner;
    return arx_layout(&shape, options, &inner);
}

PSI_API psi_status psi_arx_init(psi_arx *arx, const psi_arx_options *options)
{
    psi_rls_options inner;
    const size_t size = psi_arx_size(options);
    if (!arx || !size) return PSI_BAD_ARGUMENT;
    memset(arx, 0, size);
    arx_layout(arx, options, &inner);
    size_t oldest = arx->na;
    for (size_t i = 0; i < arx->n_inputs; i++) {
        const size_t nb = options->nb[i], nk = options->nk[i];
        PSI_AT(arx, orders)[2 * i] = (double)nb;
        PSI_AT(arx, orders)[2 * i + 1] = (double)nk;
        if (nb && nk + nb - 1 > oldest) oldest = nk + nb - 1;
    }
    PSI_AT(arx, lags)[arx->n_lags + ARX_WAIT] = (double)oldest;
    return psi_rls_init(psi_arx_regression(arx), &inner);
}

PSI_API psi_status psi_arx_step(psi_arx *arx, double y, const double *u, double *error)
{
    psi_rls *rls = psi_arx_regression(arx);
    double *lags = PSI_AT(arx, lags), *counters = lags + arx->n_lags;
    const double *regressor = PSI_AT(arx, regressor), *orders = PSI_AT(arx, orders);
    const double *theta = psi_rls_theta(rls), na = (double)arx->na;
    if (isinf(y) || !psi_all_finite(u, arx->n_inputs)) return PSI_BAD_INPUT;
    arx_fill_regressor(arx, u);
    const double predicted = psi_dot(regressor, theta, arx->n_parameters);
    /* An output whose square overflows would spoil every later equation. */
    if (isinf(y * y) || !isfinite(predicted * predicted)) return PSI_DIVERGED;
    for (size_t i = 0; i < arx->n_inputs; i++) {
        if (isinf(u[i] * u[i])) return PSI_DIVERGED;
    }
    const int waiting = counters[ARX_WAIT] > 0.0;
    const psi_status status = psi_rls_step(rls, waiting ? NAN : y, regressor, NULL);
    if (status != PSI_OK) return status;
    if (error) *error = y - predicted;

    double residual = 0.0;
    counters[ARX_WAIT] -= waiting;
    if (isnan(y)) {
        /* The prediction stands in, for the residuals' sake, but an unstable model must not run
         * on through a long gap. */
        y = counters[ARX_GAP] <= na ? predicted : lags[0];
        counters[ARX_GAP] += 1.0;
        if (counters[ARX_WAIT] < na) counters[ARX_WAIT] = na;
    } else {
        /* With nothing fitted yet, or just after a long gap, there is no residual to speak of. */
        const int known = isfinite(psi_rls_noise_variance(rls)) && counters[ARX_GAP] <= na;
        if (arx->nc && known) residual = y - psi_dot(regressor, theta, arx->n_parameters);
        if (!waiting) counters[ARX_GAP] = 0.0;
    }
    lags = arx_push(lags, arx->na, y);
    for (size_t i = 0; i < arx->n_inputs; i++) {
        lags = arx_push(lags, (size_t)(orders[2 * i] + orders[2 * i + 1]), u[i]);
    }
    arx_push(lags, arx->nc, residual);
    return PSI_OK;
}

PSI_API psi_rls *psi_arx_regression(psi_arx *arx) { return (psi_rls *)PSI_AT(arx, regression); }

PSI_API size_t psi_arx_state_length(const psi_arx *arx)
{
    const psi_rls *rls = (const psi_rls *)PSI_AT(arx, regression);
    return psi_rls_state_length(rls) + arx->n_lags + ARX_COUNTERS;
}

PSI_API void psi_arx_get_state(const psi_arx *arx, double *state)
{
    const psi_rls *rls = (const psi_rls *)PSI_AT(arx, regression);
    psi_rls_get_state(rls, state);
    psi_copy(state + psi_rls_state_length(rls), PSI_AT(arx, lags), arx->n_lags + ARX_COUNTERS);
}

PSI_API psi_status psi_arx_set_state(psi_arx *arx, const double *state)
{
    psi_rls *rls = psi_arx_regression(arx);
    const double *lags = state + psi_rls_state_length(rls), *counters = lags + arx->n_lags;
    if (!psi_all_finite(lags, arx->n_lags + ARX_COUNTERS)) return PSI_BAD_INPUT;
    if (counters[ARX_WAIT] < 0.0 || counters[ARX_GAP] < 0.0) return PSI_BAD_ARGUMENT;
    const psi_status status = psi_rls_set_state(rls, state);
    if (status != PSI_OK) return status;
    psi_copy(PSI_AT(arx, lags), lags, arx->n_lags + ARX_COUNTERS);
    return PSI_OK;
}
