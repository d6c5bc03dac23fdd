/* The Rauch-Tung-Striebel backward pass, carried out on the factor's variables z rather than on
 * the state. It inverts nothing and only adds covariances, and each of its maps is part of an
 * orthogonal transformation, so rounding does not grow even where the state is almost known. */
#include "bounds.h"
#include "nonlinear_internal.h"

/* out = offset + A v. */
static void smooth_move(size_t n, const double *offset, const double *A, const double *v,
                        double *out)
{
    for (size_t i = 0; i < n; i++) out[i] = (offset ? offset[i] : 0.0) + psi_dot(A + i * n, v, n);
}

/* Holds a smoothed mean to the filter's bounds and `normalize`. */
static psi_status smooth_confine(psi_nonlinear *filter, double *x, const double *P)
{
    const size_t n = filter->n;
    const nonlinear_extras *extras = nonlinear_extras_of(filter);
    const psi_function *normalize = &extras->normalize;
    double *point = PSI_AT(filter, before), *spread = PSI_AT(filter, square);
    if (extras->bounded && !psi_bounds_hold(PSI_AT(filter, bounds), x, n)) {
        psi_copy(spread, P, n * n);
        psi_bounds_project(PSI_AT(filter, bounds), x, spread, n, PSI_AT(filter, aside));
    }
    if (!normalize->evaluate) return PSI_OK;
    psi_copy(point, x, n);
    return normalize->evaluate(normalize, point, NULL, NULL, x, NULL, NULL, PSI_AT(filter, work));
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
        nonlinear_add_image(n, link + at.C, link + at.M, later_cov, row, cov);
        smooth_move(n, link + at.x, link + at.L, z, x + k * n);
        nonlinear_add_image(n, NULL, link + at.L, cov, row, P + k * n * n);
        smooth_move(n, link + at.shift, link + at.T, z, later);
        nonlinear_add_image(n, NULL, link + at.T, cov, row, later_cov);
        const psi_status status =
            filter->has_extras ? smooth_confine(filter, x + k * n, P + k * n * n) : PSI_OK;
        if (status) return status;
        if (!psi_all_finite(x + k * n, n) || !psi_all_finite(P + k * n * n, n * n))
            return nonlinear_fail(filter, NONLINEAR_SMOOTHED);
        if (done) ++*done;
    }
    return PSI_OK;
}
