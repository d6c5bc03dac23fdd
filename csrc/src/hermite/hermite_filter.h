/* Private to the core: the inside of a Hermite filter.
 *
 * Every correction conditions a mixture  sum weight_i kernel(x - centre_i)  on y, in closed
 * form, and projects the result. In the fused method the centres are f at quadrature nodes and
 * the kernel is the process noise. A Hermite density is its own kernel, with one centre.
 */
#ifndef PSI_HERMITE_FILTER_H
#define PSI_HERMITE_FILTER_H

#include "../common/covariance.h"
#include "hermite_nodes.h"
#include "pysysid/hermite.h"

/* A negative evidence or variance, or nodes that miss the posterior: try a lower order. */
#define HERMITE_BREAKDOWN PSI_INDEFINITE

/* A cap on orders that truncates nothing. */
#define HERMITE_UNCAPPED (PSI_HERMITE_MAX_ORDER + 1)

#define HERMITE_ESTIMATES 4

/* In the structs of this file, a size_t that names an array is its offset in the filter. */
#define HERMITE_TERMS(filter, member) ((psi_terms *)PSI_AT(filter, member))

typedef struct {
    size_t mean, factor, c;
    int order; /* 2 for a Gaussian, whose c is never read */
} hermite_density;

typedef struct {
    hermite_density density;
    size_t input, next_mean, next_factor; /* of the prediction, if `predicted` */
    int predicted, fell_back;
    size_t steps, fallbacks;
    double loglik;
} hermite_estimate;

/* A tensor Gauss-Hermite rule for the standard normal density. */
typedef struct {
    int nodes;                   /* along one axis; 0 if there is no such rule */
    size_t count, width, anchor; /* the anchor is next to the origin */
    size_t margin;               /* the most places between neighbours */
    size_t points, weights;
    size_t stencils;     /* for each axis, two rows that weigh a second difference; 0 at the ends */
    double good, usable; /* bounds on the error ratio: see hermite_fused.c */
} hermite_rule;

struct psi_hermite {
    psi_function f, h;
    psi_hermite_method method;
    psi_simd simd;
    int n, m, p, order, automatic, degree;
    size_t angle;
    double gate;
    hermite_density w, v;

    /* A call builds its result in the spare estimates, and takes it up only on success. */
    hermite_estimate estimates[HERMITE_ESTIMATES];
    int current;

    /* Over z, over v, over the residuals that the noise series depend on, and over z and those. */
    size_t terms, v_terms, e_terms, joint_terms;
    hermite_rule coarse, fine, exact;

    /* The measurement of this step: y = H x + offset + v. */
    size_t H, offset, residual;
    size_t innovation, rejected;
    int compared; /* the estimate that they are from */
    int sensor_known; /* H and the offset never change, and have been found */

    /* From psi_hermite_gain(). `array` has n + p columns; e = e_offset + e_slope centre. */
    int rank, redundant, contradicted;
    size_t array, e_offset, e_slope;
    double log_scale;

    /* Rows over the nodes. `placed` is the estimate whose prediction they hold, or -1. */
    int placed;
    size_t z, x, centres, e, e_rotated, spread, weights, logs, posterior;
    size_t frame_mean, frame_factor;

    /* Scratch, which no function keeps across a call to another file. */
    size_t vectors, matrices, jump, forms, series, sums, joint, places, powers, products;
    size_t line, horner, table, function_work;
};

/* The nodes of a mixture. Weights sum to one. */
typedef struct {
    const double *centres, *weights, *e;
    size_t width, anchor;
} hermite_mixture;

#define HERMITE_VECTORS 3
#define HERMITE_MATRICES 5

static inline double *hermite_vector(psi_hermite *filter, int i)
{
    return PSI_AT(filter, vectors) + i * (filter->n + filter->p);
}

static inline double *hermite_matrix(psi_hermite *filter, int i)
{
    return PSI_AT(filter, matrices) + i * filter->n * filter->n;
}

/* The degree of a density's polynomial, when its order is capped. */
static inline int hermite_degree(const hermite_density *density, int cap)
{
    const int order = psi_lesser(density->order, cap);
    return order > 2 ? order : 0;
}

/* hermite.c */

/* psi_hermite_run(), which also fills `rejected` (count, p) unless that is NULL. */
PSI_PRIVATE psi_status psi_hermite_run_gated(psi_hermite *filter, size_t count, const double *y,
                                             const double *u, const psi_hermite_history *history,
                                             unsigned char *rejected, size_t *done);

/* hermite_matrix.c */

/* Rotate the columns of A, from `pivot` on, until that is the last non-zero in `row`. Rows
 * above it must be zero there already. */
PSI_PRIVATE void psi_hermite_rotate(double *A, int rows, int columns, int row, int pivot);
PSI_PRIVATE void psi_hermite_invert(int n, const double *L, double *inverse);

/* hermite_condition.c */

/* Factor the joint covariance of the measured entries of `residual` and the kernel. */
PSI_PRIVATE void psi_hermite_gain(psi_hermite *filter, const hermite_density *kernel,
                                  const double *residual, int cap);

/* The posterior of a mixture whose weights allow for the Gaussian part of the likelihood.
 * `evidence` receives the factor that the series of the kernel and of v add to it. */
PSI_PRIVATE psi_status psi_hermite_condition(psi_hermite *filter, const hermite_mixture *mixture,
                                             const hermite_density *kernel, int cap,
                                             hermite_density *out, double *evidence);

/* `out` has a provisional mean and factor, in whose z the coefficients are the power series
 * S(t) exp(t'Ct/2). Move to the true mean and factor. S and C are spoilt. */
PSI_PRIVATE psi_status psi_hermite_recentre(psi_hermite *filter, double *S, double *C, int order,
                                            hermite_density *out);

/* hermite_series.c */

PSI_PRIVATE psi_status psi_hermite_series_predict(psi_hermite *filter, const hermite_density *from,
                                                  const double *u, int cap, hermite_density *out);
PSI_PRIVATE psi_status psi_hermite_series_correct(psi_hermite *filter, const hermite_density *from,
                                                  int cap, hermite_density *out, double *loglik);

/* hermite_fused.c */

/* Find the next mean and factor of an estimate that has its density and input. */
PSI_PRIVATE psi_status psi_hermite_fused_predict(psi_hermite *filter, hermite_estimate *estimate);
PSI_PRIVATE psi_status psi_hermite_fused_project(psi_hermite *filter, const hermite_estimate *from,
                                                 hermite_density *out);

/* PSI_SINGULAR means that no nodes will do: the likelihood is too sharp. */
PSI_PRIVATE psi_status psi_hermite_fused_correct(psi_hermite *filter, const hermite_estimate *from,
                                                 int cap, hermite_density *out, double *loglik);

#endif
