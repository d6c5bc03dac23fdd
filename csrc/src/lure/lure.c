#include "lure.h"

PSI_PRIVATE psi_lure_layout psi_lure_scratch(const psi_lure *model, size_t width)
{
    const size_t n = model->n, q = n + model->m, h = model->h, rows = n + model->p;
    psi_lure_layout at;
    at.height = PSI_ROUND_UP(rows, PSI_MOST_LANES);
    at.units = PSI_ROUND_UP(h, PSI_MOST_LANES);
    at.sources = q + h * (1 + q + model->terms) + 1;
    at.length = 0;
    at.columns = psi_claim(&at.length, (q + h) * at.height);
    at.weights = psi_claim(&at.length, q * at.units);
    at.image = psi_claim(&at.length, 2 * at.height);
    at.z = psi_claim(&at.length, at.units);
    at.w = psi_claim(&at.length, at.units);
    at.slope = psi_claim(&at.length, at.units);
    at.driven = psi_claim(&at.length, rows * width);
    at.forcing = psi_claim(&at.length, PSI_LURE_BATCH * width);
    at.dx = psi_claim(&at.length, 2 * rows * width);
    at.local = psi_claim(&at.length, width ? PSI_LURE_BATCH * (n + 1) * at.height : 0);
    at.source = psi_claim(&at.length, PSI_DOUBLES(width * sizeof(size_t)));
    at.v = psi_claim(&at.length, width ? at.sources : 0);
    return at;
}

PSI_PRIVATE void psi_lure_run(const psi_lure *model, size_t steps, const double *u, double *x,
                              double *yhat, double *states, double *scratch)
{
    PSI_PICK(model->simd, lure_run(model, steps, u, x, yhat, states, scratch));
}

PSI_PRIVATE void psi_lure_jacobian(const psi_lure *model, const psi_lure_sensitivity *by,
                                   size_t steps, const double *u, const double *y, double *x,
                                   double *rows, double *scratch)
{
    PSI_PICK(model->simd, lure_jacobian(model, by, steps, u, y, x, rows, scratch));
}

PSI_PRIVATE void psi_lure_whiten(psi_simd simd, psi_lure_noise *noise, size_t steps, size_t p,
                                 size_t width, const double *y, double *predicted, double *rows)
{
    PSI_PICK(simd, lure_whiten(noise, steps, p, width, y, predicted, rows));
}
