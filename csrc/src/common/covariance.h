/* Checking and factoring positive semidefinite matrices, whatever their units. */
#ifndef PSI_COVARIANCE_H
#define PSI_COVARIANCE_H

#include "common.h"

/* How far correlations may be from symmetric and semidefinite. A filter that computes with the
 * matrix itself allows for rounding only. One that keeps just a factor drops the error, and so can
 * take a singular matrix that was written to six digits. */
#define PSI_KEPT_TOLERANCE 1e-9
#define PSI_FACTORED_TOLERANCE(size) (1e-6 * (double)(size))

/* Whether M (size x size) is a covariance. `work` holds size * (size + 1) doubles, and may
 * be M itself. */
PSI_PRIVATE psi_status psi_covariance_within(const double *M, size_t size, double tolerance,
                                             double *work);

static inline psi_status psi_covariance_check(const double *M, size_t size, double *work)
{
    return psi_covariance_within(M, size, PSI_KEPT_TOLERANCE, work);
}

/* Writes M as the sum of weights[s] * rows[s]' * rows[s], and returns the number of terms.
 * What is left of M[j][j] counts as zero once it is at the rounding level of scale[j].
 * Cholesky's method, pivoting on the variable least explained so far, stops at the rank.
 * M is destroyed. M and rows have rows of `stride` doubles. */
PSI_PRIVATE size_t psi_covariance_factor(double *M, const double *scale, size_t size,
                                         size_t stride, double *rows, double *weights);

/* A covariance between variances a and b, cut back to what they allow. Rounding can push one
 * far past that where a variance has all but cancelled. */
static inline double psi_covariance_clip(double value, double a, double b)
{
    if (value * value < a * b) return value;
    const double bound = sqrt(a) * sqrt(b > 0.0 ? b : 0.0);
    return value > bound ? bound : value < -bound ? -bound : value;
}

#endif
