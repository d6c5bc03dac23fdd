/* The linear Kalman filter and smoother, for n states, m inputs and p outputs:
 *
 *     x[k+1] = A x + B (u - u0) + w        y = y0 + C x + D (u - u0) + v
 *
 * A step corrects with y[k] and u[k], then predicts with u[k]. NaN in y means "not measured".
 * The filter copies the matrices it is given and holds no address, so memcpy() of its block
 * makes an independent filter. For a time-varying model, call the setters before each step.
 */
#ifndef PYSYSID_KALMAN_H
#define PYSYSID_KALMAN_H

#include "pysysid/core.h"

typedef struct psi_kalman psi_kalman;

typedef enum {
    PSI_FORM_AUTO = 0,       /* factored while the covariance form would lose digits */
    PSI_FORM_COVARIANCE = 1, /* P itself, however ill-conditioned */
    PSI_FORM_SQRT = 2        /* always the factors of P = U D U' */
} psi_kalman_form;

/* Bytes for a filter on any instruction path; 0 if n or p is zero or a size is too large. */
PSI_API size_t psi_kalman_size(size_t n, size_t m, size_t p);

/* Makes `f`, a block of psi_kalman_size() bytes, a filter with zero matrices and a diffuse
 * prior. A block aligned to 64 bytes runs fastest. */
PSI_API psi_status psi_kalman_init(psi_kalman *f, size_t n, size_t m, size_t p,
                                   psi_kalman_form form, psi_simd simd);

/* In these four, NULL keeps what was set before.
 * A is n x n, B is n x m, and Q = cov w is n x n. */
PSI_API psi_status psi_kalman_set_dynamics(psi_kalman *f, const double *A, const double *B,
                                           const double *Q);
/* C is p x n, D is p x m, and R = cov v is p x p. Between a correction and its prediction,
 * this also makes that correction's noise count as independent of w. */
PSI_API psi_status psi_kalman_set_sensor(psi_kalman *f, const double *C, const double *D,
                                         const double *R);
/* S = cov(w, v) is n x p, and input_cov, the covariance of the error in u, is m x m. Call it
 * after setting Q and R: it checks that [Q S; S' R] is a covariance. */
PSI_API psi_status psi_kalman_set_coupling(psi_kalman *f, const double *S,
                                           const double *input_cov);
PSI_API psi_status psi_kalman_set_operating_point(psi_kalman *f, const double *u0,
                                                  const double *y0);

/* Declares A, B and Q to be in continuous time, Q as a spectral density, and has predictions
 * span dt >= 0 with u held. S must be zero. */
PSI_API psi_status psi_kalman_set_interval(psi_kalman *f, double dt);

/* Rejects an entry of y that is more than `sigmas` standard deviations from its prediction.
 * 0 turns the gate off. */
PSI_API psi_status psi_kalman_set_gate(psi_kalman *f, double sigmas);

/* Restarts from the state at the first measurement. x0 = NULL is zero; P0 = NULL is diffuse,
 * and so is each state whose variance in P0 is INFINITY. */
PSI_API psi_status psi_kalman_set_prior(psi_kalman *f, const double *x0, const double *P0);

/* u may be NULL when m is 0. psi_kalman_step() writes the corrected state to x unless NULL. */
PSI_API psi_status psi_kalman_correct(psi_kalman *f, const double *y, const double *u);
PSI_API psi_status psi_kalman_predict(psi_kalman *f, const double *u);
PSI_API psi_status psi_kalman_step(psi_kalman *f, const double *y, const double *u, double *x);

/* Steps through `count` rows of y and u, writing the corrected x (count x n) and
 * P (count x n x n). *done is the number of steps taken, all of them unless one fails.
 * x, P and done may each be NULL. */
PSI_API psi_status psi_kalman_run(psi_kalman *f, size_t count, const double *y, const double *u,
                                  double *x, double *P, size_t *done);

/* Writes the states given all `count` rows, starting from the current estimate, which does
 * not move. P may be NULL. `work` holds psi_kalman_smooth_size() bytes (0 if too many). */
PSI_API size_t psi_kalman_smooth_size(const psi_kalman *f, size_t count);
PSI_API psi_status psi_kalman_smooth(const psi_kalman *f, size_t count, const double *y,
                                     const double *u, double *x, double *P, void *work);

/* The current estimate; either pointer may be NULL. P is infinite where the state is diffuse. */
PSI_API void psi_kalman_estimate(const psi_kalman *f, double *x, double *P);

/* The log-likelihood of the measurements since the prior. */
PSI_API double psi_kalman_loglik(const psi_kalman *f);

/* Whether the gate rejected entry i of the last measurement. */
PSI_API int psi_kalman_rejected(const psi_kalman *f, size_t i);

/* All that the filter has learnt, as psi_kalman_state_length() doubles: the estimate with its
 * factors, the log-likelihood, the interval, and a measurement that awaits its prediction. The
 * model is no part of it. Unlike the filter's bytes, it is the same on every instruction path,
 * and later releases accept it. To start from an x and P of your own, use psi_kalman_set_prior().
 *
 * psi_kalman_set_state() resumes from the state of a filter with the same n and p. It returns
 * PSI_BAD_INPUT for entries that are not finite or not in their range, PSI_INDEFINITE for a
 * negative variance, and PSI_BAD_ARGUMENT for a continuous-time state while S is not zero. */
PSI_API size_t psi_kalman_state_length(const psi_kalman *f);
PSI_API void psi_kalman_get_state(const psi_kalman *f, double *state);
PSI_API psi_status psi_kalman_set_state(psi_kalman *f, const double *state);

/* Hands the estimate and log-likelihood to a filter with as many states, on the same
 * instruction path. This is how sensors of different sizes serve one estimate. */
PSI_API psi_status psi_kalman_transfer(psi_kalman *to, const psi_kalman *from);

#endif
