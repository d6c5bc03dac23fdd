/* Tracks the coefficients of a continuous transfer function from samples of its input, held
 * between them, and its noisy output: a Gaussian second-order filter on the joint vector
 *
 *     z = [x (n_poles), offset, theta]
 *
 * The filter refines an estimate; it cannot find one from nothing. Give it a start with
 * psi_transfer_set_state(), usually one that pysysid's TransferFunctionEstimator worked out.
 */
#ifndef PYSYSID_TRANSFER_H
#define PYSYSID_TRANSFER_H

#include "core.h"

#define PSI_TRANSFER_MAX_POLES 10
#define PSI_TRANSFER_MAX_DELAY 50000

/* With n poles and m zeros, theta is: */
typedef enum {
    /* [a_1..a_n, b_0..b_m] of (b_0 s^m + ... + b_m) / (s^n + a_1 s^(n-1) + ... + a_n) */
    PSI_TRANSFER_DIRECT = 0,
    /* [a_1..a_n, b_1..b_m, c_1..c_(n-1)] of sections (b_i s + c_i) / (s + a_i), where b_i = 0
     * beyond m < n and the last section is 1 / (s + a_n); n is at least 2 */
    PSI_TRANSFER_CASCADE = 1,
    /* [K, z_1..z_m, p_1..p_n] of K (s - z_1)...(s - z_m) / ((s - p_1)...(s - p_n)) */
    PSI_TRANSFER_FACTORED = 2
} psi_transfer_form;

typedef struct {
    psi_transfer_form form;
    size_t n_poles, n_zeros;
    double dt;
    int euler;           /* forward Euler in place of the exact discretization */
    int adapts_noise;    /* estimate the variance of the noise, and clip errors at 5 sigma */
    int offset_at_input; /* the offset adds to u0, as an integrating plant needs, and not to y0 */
} psi_transfer_options;

/* Further options. Start from {0}, which asks for none. */
typedef struct {
    int monitors;    /* test the innovations, for psi_transfer_doubts() */
    double delay;    /* the dead time in samples, which need not be whole */
    const double *Q; /* NULL, or the covariance of the noise added to x in each sample */
} psi_transfer_extras;

/* What the innovations hold against the estimate or its standard deviations. */
typedef enum {
    PSI_TRANSFER_MOVED = 1,         /* theta or the offset moves more than its covariance allows */
    PSI_TRANSFER_FOLLOWS_INPUT = 2, /* they depend on the input in a way that no theta explains */
    PSI_TRANSFER_CORRELATED = 4,    /* they depend on earlier ones */
    PSI_TRANSFER_LARGE = 8,         /* they are too large for a noise variance that is fixed */
    PSI_TRANSFER_MISLED = 16        /* an offline fit disagrees; this comes only with a set state */
} psi_transfer_doubt;

typedef struct psi_transfer psi_transfer;

/* 0 if the options are out of range. */
PSI_API size_t psi_transfer_size(const psi_transfer_options *options);

/* Leaves a state of zeros. */
PSI_API psi_status psi_transfer_init(psi_transfer *f, const psi_transfer_options *options);

/* The same two, with `extras` unless that is NULL. */
PSI_API size_t psi_transfer_size_with(const psi_transfer_options *options,
                                      const psi_transfer_extras *extras);
PSI_API psi_status psi_transfer_init_with(psi_transfer *f, const psi_transfer_options *options,
                                          const psi_transfer_extras *extras);

/* Corrects with y (NaN if not measured), then predicts with u. `error`, which may be NULL, is y
 * less its prediction. Until the first input has passed the dead time, y is not used. */
PSI_API psi_status psi_transfer_step(psi_transfer *f, double y, double u, double *error);

/* 0, or a sum of psi_transfer_doubt. Doubts end when the evidence fades, if the filter drifts or
 * has seen at most 4,096 outputs. Otherwise what misled it stays in its estimate, and they stay
 * until a restart, as PSI_TRANSFER_MISLED always does. */
PSI_API int psi_transfer_doubts(const psi_transfer *f);

/* Starts again with the estimate as a guess: the standard deviations of the offset and theta grow
 * by 60% of those at their ceilings, the noise and x are sized afresh, and doubts end. */
PSI_API void psi_transfer_restart(psi_transfer *f);

/* The length of theta, the estimate (inside the object), and its standard deviations. */
PSI_API size_t psi_transfer_n_parameters(const psi_transfer *f);
PSI_API const double *psi_transfer_theta(const psi_transfer *f);
PSI_API void psi_transfer_std(const psi_transfer *f, double *std);

/* The discrete [A B; C D], n_poles + 1 square, in which x evolves for any `theta`, less the dead
 * time. Uses the object's scratch space. */
PSI_API psi_status psi_transfer_system(psi_transfer *f, const double *theta, double *system);

/* With n poles, p parameters and N = n + 1 + p, the state is, in this order:
 *
 *   N          z
 *   N x N      its covariance
 *   1          the variance of the noise
 *   1          the least to which that variance may adapt
 *   1          how many samples it rests on
 *   2          u0 and y0
 *   n + 1      variances added to x and the offset while that count is 0, per squared error
 *   (p + 1)^2  the covariance of one sample's drift in [offset, theta]
 *   p + 1      the variance at which each of them stops drifting
 *
 * then, with a dead time, and L that time rounded up to whole samples:
 *
 *   L          a ring of the last inputs
 *   1          the place in it for the next, plus L once the ring is full
 *
 * and last, if the filter monitors, the doubts, the greatest test statistic in standard deviations,
 * and the sums behind them. Zeros are an empty ring, and a test that has seen nothing.
 */
PSI_API size_t psi_transfer_state_length(const psi_transfer *f);
PSI_API void psi_transfer_get_state(const psi_transfer *f, double *state);
PSI_API psi_status psi_transfer_set_state(psi_transfer *f, const double *state);

#endif
