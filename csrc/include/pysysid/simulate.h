/* The response of a discrete linear model, without noise:
 *
 *     x[k+1] = A x[k] + B (u[k] - u0)        y[k] = y0 + C x[k] + D (u[k] - u0)
 */
#ifndef PYSYSID_SIMULATE_H
#define PYSYSID_SIMULATE_H

#include "pysysid/core.h"

/* Flags for the matrices that change with time. Such a matrix is an array of one matrix for
 * each step of the call. */
enum {
    PSI_SIMULATE_VARYING_A = 1,
    PSI_SIMULATE_VARYING_B = 2,
    PSI_SIMULATE_VARYING_C = 4,
    PSI_SIMULATE_VARYING_D = 8
};

/* Runs `steps` samples of a model with n states, m inputs and p outputs.
 *
 *   A, B, C, D   n x n, n x m, p x n, p x m
 *   varying      0, or PSI_SIMULATE_VARYING_ flags joined with |
 *   u0, y0       m and p values; NULL means zero
 *   u            steps x m
 *   x            n values: the first state on entry, the state after the last step on return
 *   y            steps x p, written
 *   work         2 n + m doubles of scratch
 *   done         if not NULL, receives the number of steps completed
 *
 * An array with no entries may be NULL. Returns PSI_BAD_ARGUMENT for any other NULL array or an
 * unknown flag, PSI_BAD_INPUT at an input that is not finite, and PSI_DIVERGED at a state or
 * output that is not. After a failure x is as it was, and the first *done rows of y are valid.
 */
PSI_API psi_status psi_simulate(size_t n, size_t m, size_t p, const double *A, const double *B,
                                const double *C, const double *D, unsigned varying,
                                const double *u0, const double *y0, size_t steps, const double *u,
                                double *x, double *y, double *work, size_t *done);

#endif
