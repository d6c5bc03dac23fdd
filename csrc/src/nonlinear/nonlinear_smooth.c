/* The Rauch-Tung-Striebel backward pass, carried out on the factor's variables z rather than on
 * the state. It inverts nothing and only adds covariances, and each of its maps is part of an
 * orthogonal transformation, so rounding does not grow even where the state is almost known. */
#include "nonlinear_internal.h"

/* out = offset + A v. */
static void smooth_move(size_t n, const double *offset, const double *A, const double *v,
                        double *out)
{
    for (size_t i = 0; i < n; i++) out[i] = (offset ? offset[i] : 0.0) + psi_dot(A + i * n, v, n);
}

/* out = offset + A S A', exactly symmetric. `row` is n doubles of scratch. */
static void smooth_spread(size_t n, const double *offset, const double *A, const double *S,
                          double *restrict row, double *out)
{
    for (size_t i = 0; i < n; i++) {
        smooth_move(n, NULL, S, A + i * n, row);
        for (size_t j = 0; j <= i; j++) {
            const double sum = (offset ? offset[i * n + j] : 0.0) + psi_dot(A + j * n, row, n);
            out[i * n + j] = out[j * n + i] = sum;
        }
    }
}

PSI_API psi_status psi_nonlinear_smooth(psi_nonlinear *filter, size_t steps, const double *links,
                                        double *x, double *P, size_t *done)
{
    if (done) *done = 0;
    if (!filter || !links || !x || !P) return PSI_BAD_ARGUMENT;
    const size_t n = filter->n;
    const nonlinear_link at = nonlinear_link_offsets(n);
    double *later = PSI_AT(filter, smoothed), *later_cov = later + n;
    double *z = PSI_AT(filter, pivots), *cov = PSI_AT(filter, square);
    double *row = PSI_AT(filter, scaled);

    for (size_t k = steps; k-- > 0;) {
        const double *link = links + k * PSI_NONLINEAR_LINK(n);
        smooth_move(n, NULL, link + at.M, later, z);
        smooth_spread(n, link + at.C, link + at.M, later_cov, row, cov);
        smooth_move(n, link + at.x, link + at.L, z, x + k * n);
        smooth_spread(n, NULL, link + at.L, cov, row, P + k * n * n);
        smooth_move(n, link + at.shift, link + at.T, z, later);
        smooth_spread(n, NULL, link + at.T, cov, row, later_cov);
        if (!psi_all_finite(x + k * n, n) || !psi_all_finite(P + k * n * n, n * n)) {
            filter->fault = NONLINEAR_SMOOTHED;
            return PSI_DIVERGED;
        }
        if (done) ++*done;
    }
    return PSI_OK;
}
