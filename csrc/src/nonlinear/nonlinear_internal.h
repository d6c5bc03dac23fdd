/* Private to the core: the layout of a nonlinear filter.
 *
 * An estimate is x + L z, where the entries of z are independent with variances d. Each method
 * replaces a function g by mean + G z + (a residual independent of z); that is all that tells
 * the three apart. Predicting and correcting then act on factors and never subtract covariances,
 * so vague priors and exact sensors need no special form.
 *
 * Factors are tables of columns, each padded with zeros to `height` and given a weight: the
 * covariance is the sum of weight * column * column'.
 */
#ifndef PSI_NONLINEAR_INTERNAL_H
#define PSI_NONLINEAR_INTERNAL_H

#include "../common/covariance.h"
#include "../function/function_internal.h"
#include "pysysid/nonlinear.h"

typedef enum {
    NONLINEAR_FINE,
    NONLINEAR_F_VALUE,
    NONLINEAR_F_SPREAD,
    NONLINEAR_F_STEPS,
    NONLINEAR_H_VALUE,
    NONLINEAR_H_SPREAD,
    NONLINEAR_PREDICTED,
    NONLINEAR_CORRECTED,
    NONLINEAR_LIKELIHOOD,
    NONLINEAR_CONTRADICTED,
    NONLINEAR_SMOOTHED
} nonlinear_fault;

/* f with Q, or h with R. Members after `rank` are offsets, in doubles from the filter's start. */
typedef struct {
    psi_function g;
    size_t height, rank;
    size_t noise, noise_weights; /* (rank) columns */
    size_t mean;                 /* (height) */
    size_t columns, weights;     /* G, then the residual, then room for the noise */
} nonlinear_map;

struct psi_nonlinear {
    psi_nonlinear_method method;
    psi_simd simd;
    nonlinear_fault fault;
    short diagonal_R, noise_from_f;
    size_t n, height;
    double spread;    /* sigma points lie this many standard deviations out */
    double recentred; /* the share of their sum that is taken from each residual column */
    nonlinear_map f, h;

    size_t now;           /* an estimate: see the accessors below */
    size_t R, angles;     /* (p, p), (p) */
    size_t smoothed;      /* mean (n) and covariance (n, n) of z, during the backward pass */
    size_t scratch, end;  /* all that follows lies between these, and starts as zeros */
    size_t corrected, predicted; /* estimates on trial */
    size_t std, jacobian, transposed, hessian, work;
    size_t square;                        /* a covariance being factored, then its diagonal */
    size_t covariance, products, indices; /* second order */
    size_t points, values;                /* unscented */
    size_t error, variances, resolution;  /* (p) each, of decorrelated measurements */
    size_t mixing;                        /* (p) columns that decorrelate them */
    size_t pivots, scaled;                /* one entry for each column of a table */
    size_t extra, regression;             /* rows that augment a table, for the smoother */
};

/* An estimate is x, d, the n columns of L, and a vector that starts with the log-likelihood. */
#define NONLINEAR_ESTIMATE_SIZE(n, height) (((n) + 3) * (height))
#define NONLINEAR_D(estimate, height) ((estimate) + (height))
#define NONLINEAR_L(estimate, height) ((estimate) + 2 * (height))
#define NONLINEAR_LOGLIK(estimate, n, height) ((estimate)[((n) + 2) * (height)])

/* The smoother's record of one step. With z' before the correction, z after it, and z'' after
 * the prediction:  state = x + L z,  z' = shift + T z,  z = M z'' + (a residual of covariance C).
 * The matrices are row-major. */
typedef struct {
    size_t x, shift, L, T, M, C;
} nonlinear_link;

static inline nonlinear_link nonlinear_link_offsets(size_t n)
{
    const size_t first = 2 * n, square = n * n;
    const nonlinear_link at = {0, n, first, first + square, first + 2 * square, first + 3 * square};
    return at;
}

/* The symmetric (size, size) covariance of `count` weighted columns. */
PSI_FORCE_INLINE void psi_nonlinear_gram(const double *columns, const double *weights, size_t count,
                                         size_t size, size_t height, double *out)
{
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j <= i; j++) {
            double sum = 0.0;
            for (size_t k = 0; k < count; k++)
                sum += weights[k] * columns[k * height + i] * columns[k * height + j];
            out[i * size + j] = out[j * size + i] = sum;
        }
}

/* Turns the covariance in `square`, whose rows are `height` long, into weighted columns, and
 * returns how many. A denormal variance counts as zero. */
static inline size_t nonlinear_split(psi_nonlinear *filter, size_t size, size_t height,
                                     double *columns, double *weights)
{
    double *A = PSI_AT(filter, square), *scale = A + size * height;
    for (size_t i = 0; i < size; i++)
        scale[i] = A[i * height + i] < PSI_TINIEST ? 0.0 : A[i * height + i];
    return psi_covariance_factor(A, scale, size, height, columns, weights);
}

/* The size of a valid filter in a build whose widest vector holds `lanes` doubles. */
PSI_PRIVATE size_t psi_nonlinear_bytes(psi_nonlinear_method method, const psi_function *f,
                                       const psi_function *h, size_t lanes);

/* For an f from psi_function_from_timed(): how many inputs each step now takes, of which h reads
 * the first, and whether the noise that f builds up replaces Q. */
PSI_PRIVATE void psi_nonlinear_set_timed(psi_nonlinear *filter, size_t n_inputs, int noise_from_f);

typedef enum { NONLINEAR_CORRECT = 1, NONLINEAR_PREDICT = 2, NONLINEAR_STEP = 3 } nonlinear_halves;

/* nonlinear_kernels.h */
PSI_DECLARE(psi_status,
            nonlinear_advance(psi_nonlinear *filter, nonlinear_halves halves, const double *y,
                              const double *u, const psi_nonlinear_history *history, size_t row))
PSI_DECLARE(void, nonlinear_set_factor(psi_nonlinear *filter, size_t count))

#endif
