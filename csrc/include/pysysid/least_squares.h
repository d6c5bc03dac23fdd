/* Recursive least squares, and the ARX and state-equation estimators built on it.
 *
 * Each object follows core.h. A size of 0 means that the options are out of range. Options are
 * read during the call and not kept. In a step, `error` may be NULL.
 *
 * An object's state is an array of psi_X_state_length() doubles. psi_X_set_state() puts an object
 * made with the same options into the state that psi_X_get_state() copied out, bit for bit.
 */
#ifndef PYSYSID_LEAST_SQUARES_H
#define PYSYSID_LEAST_SQUARES_H

#include "core.h"

/* ---- y = regressor . theta + noise ---- */

typedef struct psi_rls psi_rls;

/* Covariances are given as factors F (rank x n_parameters), with F' F the covariance divided by
 * the variance of the noise. */
typedef struct {
    size_t n_parameters;   /* 1 to PSI_RLS_MAX_PARAMETERS */
    double forgetting;     /* in (0, 1] */
    double noise_variance; /* scales psi_rls_std(); negative to estimate it */
    const double *theta0;  /* NULL for zeros */
    const double *prior;   /* factor of the covariance of theta0; NULL for a diffuse start */
    size_t prior_rank;
    const double *drift;   /* factor of the covariance of theta's change in one sample */
    size_t drift_rank;     /* both ranks are at most n_parameters */
} psi_rls_options;

#define PSI_RLS_MAX_PARAMETERS 4096

PSI_API size_t psi_rls_size(const psi_rls_options *options);
PSI_API psi_status psi_rls_init(psi_rls *rls, const psi_rls_options *options);

/* y is NaN if it was not measured, and the regressor may then hold NaN too. `error` is y less its
 * prediction from earlier samples. */
PSI_API psi_status psi_rls_step(psi_rls *rls, double y, const double *regressor, double *error);

/* The estimate, inside the object. What the data do not yet determine stays at theta0. */
PSI_API const double *psi_rls_theta(const psi_rls *rls);

/* Standard deviations, infinite where undetermined. Uses the object's scratch space. */
PSI_API void psi_rls_std(psi_rls *rls, double *std);

/* The variance of the noise, given or estimated; infinite until there is a residual. */
PSI_API double psi_rls_noise_variance(const psi_rls *rls);

/* With the information matrix U' diag(d) U, U unit upper triangular, the state is: d; the level
 * that bounds the forgetting of each d (negative while d is held at that bound); for each row, U
 * right of the diagonal, then that row of U theta; the residual sum of squares; its degrees of
 * freedom. */
PSI_API size_t psi_rls_state_length(const psi_rls *rls);
PSI_API void psi_rls_get_state(const psi_rls *rls, double *state);
PSI_API psi_status psi_rls_set_state(psi_rls *rls, const double *state);

/* ---- A(q) y = B(q) u[k - nk] + C(q) e + offset, with theta = [a, b by input, c, offset] ---- */

typedef struct psi_arx psi_arx;

typedef struct {
    size_t na, nc, n_inputs;
    const size_t *nb, *nk; /* one for each input; nk is at most PSI_ARX_MAX_DELAY */
    int offset;            /* whether to estimate a constant term */
    double forgetting;
} psi_arx_options;

#define PSI_ARX_MAX_DELAY 100000

PSI_API size_t psi_arx_size(const psi_arx_options *options);
PSI_API psi_status psi_arx_init(psi_arx *arx, const psi_arx_options *options);

/* y is NaN if it was not measured. Equations that would use it, or data from before the first
 * sample, are left out. */
PSI_API psi_status psi_arx_step(psi_arx *arx, double y, const double *u, double *error);

/* The regression inside, for psi_rls_theta(), psi_rls_std() and psi_rls_noise_variance(). */
PSI_API psi_rls *psi_arx_regression(psi_arx *arx);

/* The state is the regression's; then, newest first, na outputs, nk + nb values of each input and
 * nc residuals; the equations still to leave out; and the outputs missed in a row. */
PSI_API size_t psi_arx_state_length(const psi_arx *arx);
PSI_API void psi_arx_get_state(const psi_arx *arx, double *state);
PSI_API psi_status psi_arx_set_state(psi_arx *arx, const double *state);

/* ---- x[k+1] = A x + B u + w and y = C x + D u + v, with x measured ---- */

typedef struct psi_coefficients psi_coefficients;

/* theta is the rows of [A B], then those of C or [C D]. Each row has a regression of its own. */
typedef struct {
    size_t n_states, n_inputs, n_outputs;
    int feedthrough;             /* whether to estimate D */
    const psi_rls_options *rows; /* n_states + n_outputs of them, each of its row's length */
} psi_coefficients_options;

/* Further options. Start from {0}, which asks for none. */
typedef struct {
    /* NULL, or the covariance of [w; v], with a positive diagonal. `rows` then describes one
     * regression for all of theta, whose noise variance is 1, so that the rows may be tied by
     * their noise, their drift and their transition. */
    const double *noise;
    /* NULL, or for each regression NULL or an invertible matrix, which multiplies its parameters
     * after each sample, before they drift. */
    const double *const *transitions;
} psi_coefficients_extras;

PSI_API size_t psi_coefficients_size(const psi_coefficients_options *options);
PSI_API psi_status psi_coefficients_init(psi_coefficients *estimator,
                                         const psi_coefficients_options *options);

/* The same two, with `extras` unless that is NULL. */
PSI_API size_t psi_coefficients_size_with(const psi_coefficients_options *options,
                                          const psi_coefficients_extras *extras);
PSI_API psi_status psi_coefficients_init_with(psi_coefficients *estimator,
                                              const psi_coefficients_options *options,
                                              const psi_coefficients_extras *extras);

/* `measured` is x then y, NaN where missing, and `error` has the same length. */
PSI_API psi_status psi_coefficients_step(psi_coefficients *estimator, const double *measured,
                                         const double *u, double *error);

/* Regression i, or NULL if there are not so many. */
PSI_API psi_rls *psi_coefficients_row(psi_coefficients *estimator, size_t i);

/* Copies out all of theta and its standard deviations. Either may be NULL. */
PSI_API void psi_coefficients_estimate(psi_coefficients *estimator, double *theta, double *std);

/* The state is each regression's, then the last x (NaN where unknown) and the last u. */
PSI_API size_t psi_coefficients_state_length(const psi_coefficients *estimator);
PSI_API void psi_coefficients_get_state(const psi_coefficients *estimator, double *state);
PSI_API psi_status psi_coefficients_set_state(psi_coefficients *estimator, const double *state);

#endif
