/* Private to the library: a linear model's log-likelihood, with its derivatives by k parameters.
 *
 * The model is   [x[t+1]; y[t]] = M [x[t]; u[t]; 1] + e,   cov e = W.
 *
 * A first sweep over the record gives the cost, which is minus the log-likelihood. After
 * psi_score_turn(), a second gives its gradient and the Fisher information.
 */
#ifndef PSI_SCORE_H
#define PSI_SCORE_H

#include "../common/common.h"

/* Entries, and for each of them a row of 1 + k `slopes`: a zero, and then its derivatives. */
typedef struct {
    const double *values, *slopes;
    int varies; /* with a leading time axis */
} psi_score_matrix;

typedef struct {
    size_t n, m, p, k, length;
    psi_score_matrix M;           /* (n + p, n + m + 1); its slopes may be NULL */
    psi_score_matrix W;           /* (n + p, n + p) */
    psi_score_matrix x0, P0;      /* (n) and (n, n), which is zero for a diffuse state */
    const unsigned char *diffuse; /* (n) */
    const double *y, *u;          /* (length, p), with NaN for a gap, and (length, m) */
} psi_score_problem;

/* How many doubles the sweeps need as their `work`. */
PSI_PRIVATE size_t psi_score_work(const psi_score_problem *problem);

PSI_PRIVATE void psi_score_begin(const psi_score_problem *problem, double *work);

/* Takes the next rows of a sweep. Returns 0 if rounding has spoilt a variance. */
PSI_PRIVATE int psi_score_rows(const psi_score_problem *problem, double *work, size_t count);

/* The cost, after the first sweep. It is NaN unless the record determines every diffuse state.
 * Adds the sum of the squared, standardised innovations to `squares`. */
PSI_PRIVATE double psi_score_cost(const double *work, double *squares);

PSI_PRIVATE void psi_score_turn(const psi_score_problem *problem, double *work);

/* After the second sweep: adds to the cost's `gradient` (k) and `information` (k, k). */
PSI_PRIVATE void psi_score_add(const psi_score_problem *problem, double *work, double *gradient,
                               double *information);

#endif
