#include "predictor.h"

PSI_PRIVATE size_t psi_predictor_scratch(const psi_predictor *model, size_t width)
{
    const size_t n = model->n, p = model->p;
    return (n + model->m + p) + p + n * width; /* [x, u, e], yhat and the next dx */
}

PSI_PRIVATE void psi_predictor_run(const psi_predictor *model, size_t steps, const double *u,
                                   const double *y, double *x, double *yhat, double *states,
                                   double *scratch)
{
    PSI_PICK(model->simd, psi_predictor_run_baseline, psi_predictor_run_avx2)
    (model, steps, u, y, x, yhat, states, scratch);
}

PSI_PRIVATE void psi_predictor_jacobian(const psi_predictor *model, const psi_sensitivity *by,
                                        size_t steps, const double *u, const double *y, double *x,
                                        double *rows, double *scratch)
{
    PSI_PICK(model->simd, psi_predictor_jacobian_baseline, psi_predictor_jacobian_avx2)
    (model, by, steps, u, y, x, rows, scratch);
}
