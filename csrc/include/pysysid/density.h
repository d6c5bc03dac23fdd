/* The density of a noise or a prior in k dimensions: that of  mean + L z,  where L is the lower
 * Cholesky factor of `cov`, and z is standard. Start from zeros, which make z Gaussian. */
#ifndef PYSYSID_DENSITY_H
#define PYSYSID_DENSITY_H

#include "core.h"

#define PSI_DENSITY_MAX_ORDER 10
#define PSI_DENSITY_MAX_DOF 1e9

typedef struct {
    const double *mean; /* (k); or NULL for zero */
    const double *cov;  /* (k, k) */
    /* If positive, z has Student's multivariate t density. The covariance is then `cov` times
     * dof / (dof - 2), and infinite for a dof of 2 or less. */
    double dof;
    /* If above 2, z has the density N(z; 0, I) sum c_a He_a(z), wherever that is positive. The
     * coefficients are listed as in hermite.h. */
    int order;
    const double *coefficients;
} psi_density;

#endif
