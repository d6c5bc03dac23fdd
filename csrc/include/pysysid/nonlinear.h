/* The extended, second-order and unscented Kalman filters, for
 *
 *     x[k+1] = f(x, u) + w      y = h(x, u) + v      Q = cov w      R = cov v
 *
 * with n states, m inputs and p outputs. The prior describes the state at the first
 * measurement. NaN in y means "not measured". u may be NULL if m is 0. Any covariance may be
 * singular: the filter carries P as L diag(d) L', with L unit lower triangular.
 */
#ifndef PYSYSID_NONLINEAR_H
#define PYSYSID_NONLINEAR_H

#include "sensor.h"

/* It holds no pointer into itself, so memcpy() copies it. */
typedef struct psi_nonlinear psi_nonlinear;

typedef enum {
    PSI_EXTENDED = 0,     /* needs functions of order 1 */
    PSI_SECOND_ORDER = 1, /* needs functions of order 2 */
    PSI_UNSCENTED = 2     /* needs order 1 for an affine function, and for h if R is singular */
} psi_nonlinear_method;

/* Everything here is copied, except what the two functions themselves point to. */
typedef struct {
    psi_nonlinear_method method;
    const psi_function *f, *h;
    const double *Q, *R;         /* (n, n), (p, p) */
    const unsigned char *angles; /* (p), nonzero for an output in radians; or NULL */
    /* Unscented only. 1, 2 and 0 serve well. They must satisfy alpha > 0, n + kappa > 0 and
     * n beta + alpha^2 kappa >= 0, which keeps every covariance positive semidefinite. */
    double alpha, beta, kappa;
} psi_nonlinear_options;

/* Bytes for a filter, or 0 if the setup is invalid. */
PSI_API size_t psi_nonlinear_size(const psi_nonlinear_options *setup);

/* Makes a filter in a block of `bytes` bytes, with the prior x0 (n) and P0 (n, n). */
PSI_API psi_status psi_nonlinear_init(psi_nonlinear *filter, size_t bytes,
                                      const psi_nonlinear_options *setup, const double *x0,
                                      const double *P0, psi_simd simd);

/* What else a filter may have. Start from zeros; it is copied as the options are. */
typedef struct {
    /* Rejects an entry of y that is more than this many standard deviations from its prediction. */
    double gate;
    /* The most times that a correction linearizes h, each time about its last result. */
    size_t iterations;
    /* In place of the options' Q and R, as in sensor.h. They are taken at the current mean. */
    const psi_function *varying_Q, *varying_R;
    /* The covariance (m, m) of an error in u, and f and h as functions of order 1 whose n + m
     * states are x and u. Either may be NULL. The two noises count as independent. */
    const double *input_cov;
    const psi_function *f_by_input, *h_by_input;
    /* (n, 2): the lowest and highest value of each state, which may be infinite. A correction
     * ends by moving x to its likeliest point within them, and leaves P alone. */
    const double *bounds;
    /* A function of x alone, of order 1, that each half step ends with. P follows its tangent. */
    const psi_function *normalize;
    /* Makes room for these sensors, and for any that need no more. They are not copied. */
    const psi_sensor *sensors;
    size_t n_sensors;
} psi_nonlinear_extras;

/* The two calls above, with extras; NULL is none. */
PSI_API size_t psi_nonlinear_size_with(const psi_nonlinear_options *setup,
                                       const psi_nonlinear_extras *extras);
PSI_API psi_status psi_nonlinear_init_with(psi_nonlinear *filter, size_t bytes,
                                           const psi_nonlinear_options *setup,
                                           const psi_nonlinear_extras *extras, const double *x0,
                                           const double *P0, psi_simd simd);

PSI_API psi_status psi_nonlinear_correct(psi_nonlinear *filter, const double *y, const double *u);
PSI_API psi_status psi_nonlinear_predict(psi_nonlinear *filter, const double *u);

/* Corrects, then predicts. `estimate` (n), unless NULL, receives the corrected state. */
PSI_API psi_status psi_nonlinear_step(psi_nonlinear *filter, const double *y, const double *u,
                                      double *estimate);

/* Half steps with a sensor in place of h, and R or Q in place of the usual noise; NULL keeps the
 * usual one. A sensor that the filter has no room for gives PSI_BAD_ARGUMENT. */
PSI_API psi_status psi_nonlinear_correct_with(psi_nonlinear *filter, const psi_sensor *sensor,
                                              const double *y, const double *u, const double *R);
PSI_API psi_status psi_nonlinear_predict_with(psi_nonlinear *filter, const double *u,
                                              const double *Q);

/* Straight after a correction or a step with p outputs: its innovation (p), with the covariance
 * (p, p), and 1 for each entry that the gate rejected (p). Any may be NULL. Returns p. */
PSI_API size_t psi_nonlinear_innovation(const psi_nonlinear *filter, double *innovation,
                                        double *cov, unsigned char *rejected);

/* After PSI_DIVERGED, PSI_SINGULAR, or PSI_INDEFINITE from a varying noise: which quantity was at
 * fault, in English. */
PSI_API const char *psi_nonlinear_fault(const psi_nonlinear *filter);

/* The current estimate. Each pointer may be NULL: x (n), P (n, n), and the log-likelihood. */
PSI_API void psi_nonlinear_estimate(const psi_nonlinear *filter, double *x, double *P,
                                    double *loglik);

/* Replaces x (n), P (n, n) or both. What is NULL stays, as does the log-likelihood. */
PSI_API psi_status psi_nonlinear_set_estimate(psi_nonlinear *filter, const double *x,
                                              const double *P);

/* The exact state of a filter is x, its log-likelihood and `factor` (n, n), which holds d on the
 * diagonal, L below it and zeros above. A filter that is given them resumes to the same bits. */
PSI_API void psi_nonlinear_factor(const psi_nonlinear *filter, double *factor);
PSI_API psi_status psi_nonlinear_restore(psi_nonlinear *filter, const double *x,
                                         const double *factor, double loglik);

/* Arrays for a run to fill, a row for each step. Any may be NULL. */
typedef struct {
    double *x, *P;           /* (steps, n), (steps, n, n): after y[k] */
    double *x_pred, *P_pred; /* before y[k] */
    double *y_pred, *innovation, *innovation_cov; /* (steps, p), (steps, p), (steps, p, p) */
    double *links; /* (steps, PSI_NONLINEAR_LINK(n)): what psi_nonlinear_smooth() needs */
} psi_nonlinear_history;

#define PSI_NONLINEAR_LINK(n) (2 * (n) + 4 * (n) * (n))

/* Steps through y (steps, p) and u (steps, m). `history` and `done` may be NULL. After a failure
 * the filter stands before the step that failed, whose index is in *done. */
PSI_API psi_status psi_nonlinear_run(psi_nonlinear *filter, size_t steps, const double *y,
                                     const double *u, const psi_nonlinear_history *history,
                                     size_t *done);

/* The backward pass, straight after a run that kept `links`: fills x (steps, n) and
 * P (steps, n, n). A long record may be passed in pieces, the last piece first. `done`,
 * unless NULL, receives how many rows were filled, counting from the end. */
PSI_API psi_status psi_nonlinear_smooth(psi_nonlinear *filter, size_t steps, const double *links,
                                        double *x, double *P, size_t *done);

#endif
