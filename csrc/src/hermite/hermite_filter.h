/* Private to the core: the inside of a Hermite filter.
 *
 * Every correction conditions a mixture  sum weight_i kernel(x - centre_i)  on y, and projects
 * the result. In the fused method the centres are f at quadrature nodes and the kernel is the
 * process noise. A Hermite density is its own kernel, with one centre. An affine h with Hermite
 * noises has a closed form, in hermite_condition.c. All else is integrated: hermite_integrate.c.
 */
#ifndef PSI_HERMITE_FILTER_H
#define PSI_HERMITE_FILTER_H

#include "../common/covariance.h"
#include "../likelihood/likelihood.h"
#include "hermite_nodes.h"
#include "pysysid/hermite.h"

/* A negative evidence or variance, or nodes that miss the posterior: try a lower order. */
#define HERMITE_BREAKDOWN PSI_INDEFINITE

/* A cap on orders that truncates nothing. */
#define HERMITE_UNCAPPED (PSI_HERMITE_MAX_ORDER + 1)

#define HERMITE_ESTIMATES 4

/* The order that shows a posterior's shape: that of its kurtosis. */
#define HERMITE_SHAPE_ORDER 4

/* How many Gaussians, each wider than the last, make up a process noise that is Student's t. */
#define HERMITE_SCALES 32

/* An export that needs only the closed form defines this as 0, which drops the rest. */
#ifndef PSI_HERMITE_INTEGRATES
#define PSI_HERMITE_INTEGRATES 1
#endif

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
    double close, good, usable; /* bounds on the error ratio: see hermite_grid.h */
} hermite_rule;

/* The filter's own sensor. A function with no values is absent. */
typedef struct {
    psi_function h, varying_R;
    int nonlinear;
    size_t angle, cov;
    hermite_density v; /* with `dof`, its factor is that of the shape matrix `cov` */
    double dof;
} hermite_sensor;

/* The largest sensor that there is room for. `rows` is 0 if it must have a closed form. */
typedef struct {
    size_t p, work, rows, likelihood_work;
} hermite_room;

struct psi_hermite {
    psi_function f, varying_Q;
    hermite_sensor own;
    hermite_room room;
    psi_hermite_method method;
    psi_simd simd;
    int n, m, order, automatic, degree;
    int timed, builds_noise; /* see psi_hermite_set_timed() */
    double gate;

    /* The process noise; with `w_dof`, the Gaussian of the same covariance. Each noise has a
     * Gaussian that may stand in for it during one call. */
    hermite_density w, given_w, given_v;
    double w_dof;

    /* A call builds its result in the spare estimates, and takes it up only on success. */
    hermite_estimate estimates[HERMITE_ESTIMATES];
    int current;

    /* Over z, over v, over the residuals that the noise series depend on, and over z and those. */
    size_t terms, v_terms, e_terms, joint_terms;
    hermite_rule coarse, fine, exact;
    hermite_rule outer, outer_fine; /* for a likelihood, which needs rows of whole cache lines */

    /* The latest measurement, of p outputs. In closed form, y = H x + offset + v. */
    int p, integrated;
    hermite_density v;
    size_t H, offset, residual;
    size_t y_pred, y_cov, innovation, rejected; /* y_cov is filled only if `integrated` */
    int compared;     /* the estimate that they are from */
    int sensor_known; /* H and the offset are the filter's own, which never change */
    unsigned flags;

    /* From psi_hermite_gain(). `array` has n + p columns; e = e_offset + e_slope centre. */
    int rank, redundant, contradicted;
    size_t array, e_offset, e_slope;
    double log_scale;

    /* Rows over the nodes. `placed` is the estimate whose prediction they hold, or -1. */
    int placed;
    size_t z, x, centres, e, e_rotated, spread, weights, logs, posterior;
    size_t frame_mean, frame_factor;

    /* For a correction that is integrated: more such rows, and the first of HERMITE_SCALES
     * densities, which lie `scale_stride` apart. */
    size_t prior_weights, prior_logs, likelihood, outputs, errors, likelihood_work;
    hermite_density scales;
    size_t scale_stride;

    /* Scratch, which no function keeps across a call to another file. */
    size_t vectors, matrices, jump, forms, series, sums, joint, places, powers, products;
    size_t line, horner, table, function_work;
};

/* The nodes of a mixture. Weights sum to one. */
typedef struct {
    const double *centres, *weights, *e;
    size_t width, anchor;
} hermite_mixture;

/* What a correction finds beside the density. `pull` is the square of how many standard deviations
 * it moved the mean of the series that it relied on. */
typedef struct {
    double loglik, pull;
    unsigned flags;
} hermite_outcome;

/* A prediction whose density can be evaluated: see hermite_prediction.c. */
typedef struct {
    enum { HERMITE_AS_SERIES, HERMITE_AS_MIXTURE, HERMITE_AS_SCALES } form;
    const hermite_density *series; /* whose z the points are given in */
    const hermite_rule *rule;      /* of the mixture */
    int cap;
    double log_scale[HERMITE_SCALES]; /* the constant of each part; a mixture has one */
} hermite_prediction;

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

/* One of the estimates that are not the current one: `role` is 1, 2 or 3. */
static inline hermite_estimate *hermite_spare(psi_hermite *filter, int role)
{
    return filter->estimates + (filter->current + role) % HERMITE_ESTIMATES;
}

static inline const double *hermite_mean(const psi_hermite *filter,
                                         const hermite_estimate *estimate)
{
    return PSI_ARRAY(filter, estimate->predicted ? estimate->next_mean : estimate->density.mean);
}

static inline const double *hermite_factor(const psi_hermite *filter,
                                           const hermite_estimate *estimate)
{
    return PSI_ARRAY(filter,
                     estimate->predicted ? estimate->next_factor : estimate->density.factor);
}

static inline int hermite_count(const psi_hermite *filter, int order)
{
    return psi_terms_upto(HERMITE_TERMS(filter, terms), order);
}

/* The divergence from a Gaussian that the terms of degrees `from` to `to` add. */
static inline double hermite_divergence(const psi_hermite *filter, const double *c, int from,
                                        int to)
{
    const psi_term *list = psi_terms_list(HERMITE_TERMS(filter, terms));
    double sum = 0.0;
    for (int a = hermite_count(filter, from - 1); a < hermite_count(filter, to); a++)
        sum += list[a].factorial * c[a] * c[a];
    return sum;
}

/* The cap to try after a breakdown, or 0 when all is Gaussian already. */
static inline int hermite_lower(const psi_hermite *filter, int cap)
{
    return cap == 2 ? 0 : psi_greater(psi_lesser(cap, filter->order) - 1, 2);
}

/* Whether the prediction from a density is exactly Gaussian. */
static inline int hermite_stays_gaussian(const psi_hermite *filter, const hermite_density *density)
{
    return filter->f.affine && density->order == 2 && filter->w.order == 2 && !filter->w_dof;
}

static inline int hermite_integrated(const psi_hermite *filter)
{
    return PSI_HERMITE_INTEGRATES && filter->integrated;
}

/* The degree of a density's polynomial, when its order is capped. */
static inline int hermite_degree(const hermite_density *density, int cap)
{
    const int order = psi_lesser(density->order, cap);
    return order > 2 ? order : 0;
}

/* A rule's weights, times a density's polynomial at the points z. */
static inline void hermite_weigh(psi_hermite *filter, const hermite_density *density, int cap,
                                 const hermite_rule *rule, const double *z, double *weights)
{
    const int degree = hermite_degree(density, cap);
    psi_copy(weights, PSI_ARRAY(filter, rule->weights), rule->width);
    if (degree)
        PSI_NODES(filter->simd, weigh)(HERMITE_TERMS(filter, terms), degree,
                                       PSI_ARRAY(filter, density->c), z, rule->width, weights,
                                       PSI_AT(filter, table));
}

/* hermite.c */

/* f is from psi_function_from_timed(), so that the inputs belong to one step alone. If it
 * `builds_noise`, that is the process noise. */
PSI_PRIVATE void psi_hermite_set_timed(psi_hermite *filter, int builds_noise);

/* Make `w` the noise of a prediction from `mean`: Q, unless that is NULL. The caller restores it,
 * and `w_dof`. */
PSI_PRIVATE psi_status psi_hermite_take_noise(psi_hermite *filter, const double *mean,
                                              const double *u, const double *Q);

/* hermite_setup.c */

PSI_PRIVATE int psi_hermite_takes(const psi_hermite *filter, const psi_sensor *sensor);

/* Check a covariance, and factor it into a density. */
PSI_PRIVATE psi_status psi_hermite_take_cov(psi_hermite *filter, const double *cov, int dims,
                                            hermite_density *density);

/* hermite_sensor.c */

/* Describe a correction of the current estimate, and decide whether it is `integrated`. */
PSI_PRIVATE psi_status psi_hermite_take_sensor(psi_hermite *filter, const psi_sensor *sensor,
                                               const double *R, psi_reading *reading);

/* Predict y, and fill `residual`: y, less the offset of a closed form, and NaN for what the gate
 * rejects. `prior` is read if the correction is integrated, and leaves its `outputs` filled. */
PSI_PRIVATE psi_status psi_hermite_compare(psi_hermite *filter, const psi_reading *reading,
                                           const hermite_density *prior, int *measured);

/* hermite_flags.c */

/* PSI_HERMITE_BAD_SHAPE or 0, for a density that has the coefficients `c` up to `order`. It is
 * `proper` if they are those of weights that are not negative. */
PSI_PRIVATE unsigned psi_hermite_judge_shape(const psi_hermite *filter,
                                             const hermite_density *density, const double *c,
                                             int order, int proper);

/* PSI_HERMITE_FAR_OUT or 0, for a correction of `from`. */
PSI_PRIVATE unsigned psi_hermite_judge_pull(const psi_hermite *filter, const hermite_estimate *from,
                                            double pull);

/* hermite_matrix.c */

/* Rotate the columns of A, from `pivot` on, until that is the last non-zero in `row`. Rows
 * above it must be zero there already. */
PSI_PRIVATE void psi_hermite_rotate(double *A, int rows, int columns, int row, int pivot);
PSI_PRIVATE void psi_hermite_invert(int n, const double *L, double *inverse);

/* B (n, columns) becomes L^-1 B, with zeros for the axes that have no spread. */
PSI_PRIVATE void psi_hermite_solve(int n, const double *L, double *B, int columns);

/* The square of how many standard deviations x is from a density's mean. */
PSI_PRIVATE double psi_hermite_distance(psi_hermite *filter, const hermite_density *density,
                                        const double *x);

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

/* Set the terms that the mean and factor account for, and drop those of axes with no spread. */
PSI_PRIVATE psi_status psi_hermite_tidy(psi_hermite *filter, int order, hermite_density *out);

/* The density of the weighted points  origin + `spread`.  Its coefficients up to `order`, which may
 * be more than the filter keeps, stay in `series`. */
PSI_PRIVATE psi_status psi_hermite_fit(psi_hermite *filter, const double *weights,
                                       const hermite_rule *rule, const double *origin, int order,
                                       hermite_density *out);

/* hermite_series.c */

PSI_PRIVATE psi_status psi_hermite_series_predict(psi_hermite *filter, const hermite_density *from,
                                                  const double *u, int cap, hermite_density *out);
PSI_PRIVATE psi_status psi_hermite_series_correct(psi_hermite *filter, const hermite_density *from,
                                                  int cap, hermite_density *out,
                                                  hermite_outcome *outcome);

/* hermite_fused.c */

/* The prediction from an estimate's density and input, before any measurement. */
PSI_PRIVATE psi_status psi_hermite_fused_mixture(psi_hermite *filter, const hermite_estimate *from,
                                                 const hermite_rule *rule, int cap,
                                                 hermite_mixture *mixture);

/* Find the next mean and factor of an estimate that has its density and input. */
PSI_PRIVATE psi_status psi_hermite_fused_predict(psi_hermite *filter, hermite_estimate *estimate);
PSI_PRIVATE psi_status psi_hermite_fused_project(psi_hermite *filter, const hermite_estimate *from,
                                                 hermite_density *out);

/* PSI_SINGULAR means that no nodes will do: the likelihood is too sharp. */
PSI_PRIVATE psi_status psi_hermite_fused_correct(psi_hermite *filter, const hermite_estimate *from,
                                                 int cap, hermite_density *out,
                                                 hermite_outcome *outcome);

/* hermite_prediction.c */

/* Make a prediction a mixture, if the process noise is wide enough to blend one. Its `series`
 * gives the origin, and needs no coefficients. */
PSI_PRIVATE psi_status psi_hermite_blend(psi_hermite *filter, const hermite_estimate *from,
                                         hermite_prediction *prediction);

/* Choose the form of a prediction that has its `series` and `cap`. */
PSI_PRIVATE psi_status psi_hermite_prepare(psi_hermite *filter, const hermite_estimate *from,
                                           hermite_prediction *prediction);

/* Fill `prior_weights` and `prior_logs` with a rule's weights times the density over N(z; 0, I). */
PSI_PRIVATE void psi_hermite_prior_at(psi_hermite *filter, const hermite_prediction *prediction,
                                      const hermite_rule *rule, const double *z);

/* Given the `posterior` weights of the points `factor` z about the mixture's origin, return those
 * of its centres. */
PSI_PRIVATE const double *psi_hermite_pull_back(psi_hermite *filter,
                                                const hermite_prediction *prediction,
                                                const double *factor, const double *z,
                                                size_t count);

/* hermite_integrate.c */

/* After psi_hermite_compare(). `prior` is the estimate's density as a series. */
PSI_PRIVATE psi_status psi_hermite_integrate(psi_hermite *filter, const psi_reading *reading,
                                             const hermite_density *prior, int cap,
                                             hermite_density *out, hermite_outcome *outcome);

#endif
