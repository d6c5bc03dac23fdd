#include "predictor.h"

PSI_PRIVATE psi_predictor_layout psi_predictor_scratch(const psi_predictor *model, size_t width)
{
    const size_t n = model->n, p = model->p, stride = n + model->m + p;
    psi_predictor_layout at;
    at.height = PSI_ROUND_UP(n + p, PSI_PREDICTOR_TILE);
    at.length = 0;
    at.transposed = psi_claim(&at.length, stride * at.height);
    at.image = psi_claim(&at.length, 2 * at.height);
    at.forcing = psi_claim(&at.length, PSI_PREDICTOR_BATCH * width);
    at.dx = psi_claim(&at.length, 2 * (n + p) * width);
    at.v = psi_claim(&at.length, stride);
    at.correction = psi_claim(&at.length, n * (n + p));
    at.errors = psi_claim(&at.length, PSI_PREDICTOR_BATCH * p);
    return at;
}

PSI_PRIVATE void psi_predictor_run(const psi_predictor *model, size_t steps, const double *u,
                                   const double *y, double *x, double *yhat, double *states,
                                   double *scratch)
{
    PSI_PICK(model->simd, predictor_run(model, steps, u, y, x, yhat, states, scratch));
}

PSI_PRIVATE void psi_predictor_jacobian(const psi_predictor *model, const psi_sensitivity *by,
                                        size_t steps, const double *u, const double *y, double *x,
                                        double *rows, double *scratch)
{
    PSI_PICK(model->simd, predictor_jacobian(model, by, steps, u, y, x, rows, scratch));
}
