/* Private to the core: log p(y | x) at a batch of points, for any sensor and any noise.
 *
 * Arrays have a row of `count` values for each entry, and `count` is a multiple of PSI_LINE.
 * The unit's files are likelihood*.c and likelihood_kernels.h. It needs hermite_terms.c.
 */
#ifndef PSI_LIKELIHOOD_H
#define PSI_LIKELIHOOD_H

#include "../hermite/hermite_terms.h"
#include "pysysid/density.h"
#include "pysysid/sensor.h"

/* One measurement, y = h(x, u) + v. */
typedef struct {
    const psi_function *h;
    const psi_function *varying_R; /* in place of noise.cov, for a Gaussian noise; or NULL */
    const unsigned char *angles;   /* as in sensor.h */
    psi_density noise;
    const double *y, *u; /* NaN in y is not measured, and gives the marginal of the rest */
    psi_simd simd;       /* resolved */
} psi_reading;

/* Whether a density of that size has options within their limits. No array is read. */
PSI_PRIVATE int psi_density_valid(const psi_density *density, size_t size);

/* The covariance of a density over its `cov`, which may be infinite. */
static inline double psi_density_inflation(const psi_density *density)
{
    return density->dof <= 0.0 ? 1.0 : density->dof > 2.0 ? density->dof / (density->dof - 2.0)
                                                          : HUGE_VAL;
}

/* The logarithm of the gamma function, for x > 0. */
PSI_PRIVATE double psi_log_gamma(double x);

/* The doubles of scratch that any call below needs. It reads no array, and so not y or u. */
PSI_PRIVATE size_t psi_likelihood_work(const psi_reading *reading, size_t count);

/* Fills log_p (count) for the points x (n, count). It is -infinity where the density is zero or
 * its series negative, and NaN where h is NaN, or varying_R is not positive definite. A noise.cov
 * that is not positive definite in the measured entries gives PSI_SINGULAR. */
PSI_PRIVATE psi_status psi_likelihood(const psi_reading *reading, size_t count, const double *x,
                                      double *log_p, double *work);

/* The same in two halves, for a caller that also wants h(x, u). `outputs` has this many rows: those
 * of h, then those of varying_R. `errors` (p, count) receives the errors in units of the noise,
 * which are zero where y is not measured. `log_p` may be NULL. */
static inline size_t psi_likelihood_rows(const psi_reading *reading)
{
    return reading->h->n_values + (reading->varying_R ? reading->varying_R->n_values : 0);
}

PSI_PRIVATE psi_status psi_likelihood_outputs(const psi_reading *reading, size_t count,
                                              const double *x, double *outputs, double *work);
PSI_PRIVATE psi_status psi_likelihood_given(const psi_reading *reading, size_t count,
                                            const double *outputs, double *errors, double *log_p,
                                            double *work);

/* Adds to log_p the logarithm of the positive part of sum c_a He_a(z), for z (dims, count).
 * `work` holds psi_series_batch_work() doubles. */
PSI_DECLARE(void, add_log_series(const psi_terms *terms, const double *c, size_t count,
                                 const double *z, double *log_p, double *work))

static inline size_t psi_series_batch_work(size_t dims, int order)
{
    return (dims * (size_t)(order + 1) + 1) * PSI_LINE;
}

/* What follows is between this unit's files. */

typedef struct {
    double *factor;   /* of the noise's cov, with the identity's rows where y is not measured */
    double *series;   /* of the measured entries, in the variables that `factor` makes standard */
    psi_terms *terms; /* NULL, as is `series`, unless the noise has a series */
    double constant;  /* the logarithm of the density's leading factor */
    size_t measured;
    double *work;
} psi_likelihood_plan;

PSI_DECLARE(void, likelihood(const psi_reading *reading, const psi_likelihood_plan *plan,
                             size_t count, const double *outputs, double *errors, double *log_p))

#endif
