/* ARX by recursive least squares; with a noise polynomial, by extended least squares. */
#include "rls_internal.h"
#include "rls_lags.h"

struct psi_arx {
    arx_shape shape;
    size_t orders, lags, regressor, regression; /* offsets */
};

static size_t arx_layout(psi_arx *arx, const psi_arx_options *options, psi_rls_options *inner)
{
    const size_t most = PSI_RLS_MAX_PARAMETERS;
    size_t used = PSI_DOUBLES(sizeof *arx), bytes;
    if (!options || options->na > most || options->nc > most || options->n_inputs > most) return 0;
    if (options->n_inputs && !(options->nb && options->nk)) return 0;
    arx->shape.na = options->na;
    arx->shape.nc = options->nc;
    arx->shape.n_inputs = options->n_inputs;
    arx->shape.n_lags = arx->shape.na + arx->shape.nc;
    arx->shape.n_parameters = arx->shape.n_lags + (options->offset != 0);
    for (size_t i = 0; i < arx->shape.n_inputs; i++) {
        if (options->nb[i] > most || options->nk[i] > PSI_ARX_MAX_DELAY) return 0;
        arx->shape.n_parameters += options->nb[i];
        arx->shape.n_lags += options->nb[i] + options->nk[i];
    }
    *inner = (psi_rls_options){.n_parameters = arx->shape.n_parameters,
                               .forgetting = options->forgetting, .noise_variance = -1};
    if (!(bytes = psi_rls_size(inner))) return 0;
    arx->orders = psi_claim(&used, 2 * arx->shape.n_inputs);
    arx->lags = psi_claim(&used, arx->shape.n_lags + ARX_COUNTERS);
    arx->regressor = psi_claim(&used, arx->shape.n_parameters);
    arx->regression = psi_claim(&used, PSI_DOUBLES(bytes));
    return used * sizeof(double);
}

PSI_API size_t psi_arx_size(const psi_arx_options *options)
{
    psi_arx measured;
    psi_rls_options inner;
    return arx_layout(&measured, options, &inner);
}

PSI_API psi_status psi_arx_init(psi_arx *arx, const psi_arx_options *options)
{
    psi_rls_options inner;
    const size_t size = psi_arx_size(options);
    if (!arx || !size) return PSI_BAD_ARGUMENT;
    memset(arx, 0, size);
    arx_layout(arx, options, &inner);
    size_t oldest = arx->shape.na;
    for (size_t i = 0; i < arx->shape.n_inputs; i++) {
        const size_t nb = options->nb[i], nk = options->nk[i];
        PSI_AT(arx, orders)[2 * i] = (double)nb;
        PSI_AT(arx, orders)[2 * i + 1] = (double)nk;
        if (nb && nk + nb - 1 > oldest) oldest = nk + nb - 1;
    }
    PSI_AT(arx, lags)[arx->shape.n_lags + ARX_WAIT] = (double)oldest;
    return psi_rls_init(psi_arx_regression(arx), &inner);
}

PSI_API psi_status psi_arx_step(psi_arx *arx, double y, const double *u, double *error)
{
    psi_rls *rls = psi_arx_regression(arx);
    double *lags = PSI_AT(arx, lags), *regressor = PSI_AT(arx, regressor);
    const double *orders = PSI_AT(arx, orders), *theta = psi_rls_theta(rls);
    double predicted;
    psi_status status = arx_predict(&arx->shape, orders, lags, theta, y, u, regressor, &predicted);
    if (status != PSI_OK) return status;
    status = psi_rls_step(rls, arx_is_waiting(&arx->shape, lags) ? NAN : y, regressor, NULL);
    if (status != PSI_OK) return status;
    if (error) *error = y - predicted;

    const int has_residual = arx->shape.nc && isfinite(psi_rls_noise_variance(rls));
    const double residual =
        has_residual ? y - psi_dot(regressor, theta, arx->shape.n_parameters) : 0.0;
    arx_remember(&arx->shape, orders, lags, y, u, predicted, residual);
    return PSI_OK;
}

PSI_API psi_rls *psi_arx_regression(psi_arx *arx) { return (psi_rls *)PSI_AT(arx, regression); }

PSI_API size_t psi_arx_state_length(const psi_arx *arx)
{
    const psi_rls *rls = (const psi_rls *)PSI_AT(arx, regression);
    return psi_rls_state_length(rls) + arx->shape.n_lags + ARX_COUNTERS;
}

PSI_API void psi_arx_get_state(const psi_arx *arx, double *state)
{
    const psi_rls *rls = (const psi_rls *)PSI_AT(arx, regression);
    psi_rls_get_state(rls, state);
    state += psi_rls_state_length(rls);
    psi_copy(state, PSI_AT(arx, lags), arx->shape.n_lags + ARX_COUNTERS);
}

PSI_API psi_status psi_arx_set_state(psi_arx *arx, const double *state)
{
    psi_rls *rls = psi_arx_regression(arx);
    const double *lags = state + psi_rls_state_length(rls), *counters = lags + arx->shape.n_lags;
    if (!psi_all_finite(lags, arx->shape.n_lags + ARX_COUNTERS)) return PSI_BAD_INPUT;
    if (counters[ARX_WAIT] < 0.0 || counters[ARX_GAP] < 0.0) return PSI_BAD_ARGUMENT;
    const psi_status status = psi_rls_set_state(rls, state);
    if (status != PSI_OK) return status;
    psi_copy(PSI_AT(arx, lags), lags, arx->shape.n_lags + ARX_COUNTERS);
    return PSI_OK;
}
