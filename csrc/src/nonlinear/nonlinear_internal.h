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
#include "../common/few.h"
#include "../function/function_internal.h"
#include "pysysid/nonlinear.h"

typedef enum {
    NONLINEAR_FINE,
    NONLINEAR_F_VALUE,
    NONLINEAR_F_SPREAD,
    NONLINEAR_F_STEPS,
    NONLINEAR_H_VALUE,
    NONLINEAR_H_SPREAD,
    NONLINEAR_Q_VALUE,
    NONLINEAR_R_VALUE,
    NONLINEAR_NORMALIZED,
    NONLINEAR_PREDICTED,
    NONLINEAR_CORRECTED,
    NONLINEAR_LIKELIHOOD,
    NONLINEAR_CONTRADICTED,
    NONLINEAR_SMOOTHED
} nonlinear_fault;

/* f with Q, or h with R. Members after `rank` are offsets, in doubles from the filter's start. */
typedef struct {
    psi_function g;
    short scaled, diagonal; /* g wants to know the scale of x; the noise is diagonal */
    size_t height, rank;
    size_t cov, angles;          /* of h only: (p, p), (p) */
    size_t noise, noise_weights; /* (rank) columns */
    size_t mean;                 /* (height) */
    size_t columns, weights;     /* G, then the residual, then room for the noise */
} nonlinear_map;

/* The most that any function may ask of a filter: values of h, scratch, and second derivatives. */
typedef struct {
    size_t p, work, n_hessian, hessian_rows;
} nonlinear_room;

/* The lasting part of psi_nonlinear_extras. A function that is absent has no `evaluate`. */
typedef struct {
    double gate;
    size_t iterations;
    int bounded;
    psi_function Q, R, f_by_input, h_by_input, normalize;
} nonlinear_extras;

struct psi_nonlinear {
    psi_nonlinear_method method;
    psi_simd simd;
    nonlinear_fault fault;
    short has_extras, Q_is_density, noise_from_f;
    size_t n, height;
    double spread;    /* sigma points lie this many standard deviations out */
    double recentred; /* the share of their sum that is taken from each residual column */
    nonlinear_map f, h;
    nonlinear_room room;

    size_t now;           /* an estimate: see the accessors below */
    size_t extras, input_cov, bounds;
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
    size_t expected, innovation, innovation_cov, rejected, reported; /* of `reported` outputs */

    /* For nonlinear_general.c. */
    struct {
        size_t cov, angles, noise, noise_weights;
    } lent;
    size_t accepted, before; /* y after the gate, and x before a pass */
    size_t stage, aside;     /* a link for one stage, and scratch that may be used beside `work` */
};

/* A build for one known model defines PSI_NONLINEAR_N and PSI_NONLINEAR_P, and says in
 * PSI_NONLINEAR_EXTRAS whether the filter has any. It gets that size, and no smoother. */
#ifdef PSI_NONLINEAR_N
#define NONLINEAR_STATES(filter) ((size_t)PSI_NONLINEAR_N)
#define NONLINEAR_OUTPUTS(filter) ((size_t)PSI_NONLINEAR_P)
#define NONLINEAR_HAS_EXTRAS(filter) PSI_NONLINEAR_EXTRAS
#define NONLINEAR_SMOOTHS 0
#else
#define NONLINEAR_STATES(filter) ((filter)->n)
#define NONLINEAR_OUTPUTS(filter) ((filter)->h.g.n_values)
#define NONLINEAR_HAS_EXTRAS(filter) ((filter)->has_extras)
#define NONLINEAR_SMOOTHS 1
#endif

static inline const nonlinear_extras *nonlinear_extras_of(const psi_nonlinear *filter)
{
    static const nonlinear_extras none = {.iterations = 1};
    (void)filter;
    return NONLINEAR_HAS_EXTRAS(filter) ? (const nonlinear_extras *)PSI_AT(filter, extras) : &none;
}

static inline psi_status nonlinear_fail(psi_nonlinear *filter, nonlinear_fault fault)
{
    filter->fault = fault;
    return fault == NONLINEAR_CONTRADICTED ? PSI_SINGULAR : PSI_DIVERGED;
}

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

static inline double *nonlinear_link_of(const psi_nonlinear_history *history, size_t row, size_t n)
{
    if (!NONLINEAR_SMOOTHS || !history || !history->links) return NULL;
    return history->links + row * PSI_NONLINEAR_LINK(n);
}

/* out = offset + A S A', exactly symmetric. `offset` may be NULL or `out`; `row` (n) is scratch. */
static inline void nonlinear_add_image(size_t n, const double *offset, const double *A,
                                       const double *S, double *restrict row, double *out)
{
    for (size_t i = 0; i < n; i++) {
        for (size_t k = 0; k < n; k++) row[k] = psi_dot(S + k * n, A + i * n, n);
        for (size_t j = 0; j <= i; j++) {
            const double sum = (offset ? offset[i * n + j] : 0.0) + psi_dot(A + j * n, row, n);
            out[i * n + j] = out[j * n + i] = sum;
        }
    }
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

/* Makes the finite covariance M a map's noise. */
static inline void nonlinear_factor_noise(psi_nonlinear *filter, nonlinear_map *map,
                                          const double *M)
{
    const size_t size = map->g.n_values;
    map->diagonal = 1;
    for (size_t i = 0; i < size; i++) map->diagonal &= !psi_any_nonzero(M + i * size, i);
    psi_copy_rows(PSI_AT(filter, square), map->height, M, size, size, size);
    map->rank = nonlinear_split(filter, size, map->height, PSI_ARRAY(filter, map->noise),
                                PSI_ARRAY(filter, map->noise_weights));
}

PSI_FORCE_INLINE double nonlinear_wrapped(double angle)
{
    return fabs(angle) <= PSI_TURN / 2 ? angle : remainder(angle, PSI_TURN);
}

/* Output i of y, less the mean of h. */
PSI_FORCE_INLINE double nonlinear_difference(const psi_nonlinear *filter, const nonlinear_map *h,
                                             const double *y, size_t i)
{
    const double difference = y[i] - PSI_ARRAY(filter, h->mean)[i];
    return PSI_ARRAY(filter, h->angles)[i] ? nonlinear_wrapped(difference) : difference;
}

PSI_FORCE_INLINE void nonlinear_record_estimate(const double *estimate, double *x, double *P,
                                                size_t row, size_t n, size_t height)
{
    for (size_t i = 0; x && i < n; i++) x[row * n + i] = estimate[i];
    if (P)
        psi_nonlinear_gram(NONLINEAR_L(estimate, height), NONLINEAR_D(estimate, height), n, n,
                           height, P + row * n * n);
}

/* Writes a row of the history, between a correction and its prediction. */
PSI_FORCE_INLINE void nonlinear_record(const psi_nonlinear *filter,
                                       const psi_nonlinear_history *out, size_t row, size_t n,
                                       size_t p, size_t height)
{
    nonlinear_record_estimate(PSI_AT(filter, now), out->x_pred, out->P_pred, row, n, height);
    nonlinear_record_estimate(PSI_AT(filter, corrected), out->x, out->P, row, n, height);
    for (size_t i = 0; out->y_pred && i < p; i++)
        out->y_pred[row * p + i] = PSI_AT(filter, expected)[i];
    for (size_t i = 0; out->innovation && i < p; i++)
        out->innovation[row * p + i] = PSI_AT(filter, innovation)[i];
    for (size_t i = 0; out->innovation_cov && i < p * p; i++)
        out->innovation_cov[row * p * p + i] = PSI_AT(filter, innovation_cov)[i];
}

PSI_FORCE_INLINE void nonlinear_report(const psi_nonlinear *filter, double *innovation, double *cov,
                                       unsigned char *rejected, size_t p)
{
    if (innovation) psi_copy(innovation, PSI_AT(filter, innovation), p);
    if (cov) psi_copy(cov, PSI_AT(filter, innovation_cov), p * p);
    if (rejected) memcpy(rejected, PSI_AT(filter, rejected), p);
}

/* psi_nonlinear_innovation(), for a caller that reads every one. */
PSI_FORCE_INLINE void psi_nonlinear_report(const psi_nonlinear *filter, double *innovation,
                                           double *cov, unsigned char *rejected)
{
    PSI_WITH_FEW(filter->reported, nonlinear_report, filter, innovation, cov, rejected);
}

/* The halves of a step, and whether its innovation's covariance is wanted. */
typedef unsigned nonlinear_halves;
enum { NONLINEAR_CORRECT = 1, NONLINEAR_PREDICT = 2, NONLINEAR_STEP = 3, NONLINEAR_REPORT = 4 };

/* The arguments of one step. The last three are NULL for the filter's own. */
typedef struct {
    const double *y, *u;
    const psi_sensor *sensor;
    const double *R, *Q;
} nonlinear_call;

/* nonlinear_setup.c */

/* The size of a valid filter in a build whose widest vector holds `lanes` doubles. */
PSI_PRIVATE size_t psi_nonlinear_bytes(const psi_nonlinear_options *setup,
                                       const psi_nonlinear_extras *extras, size_t lanes);

/* Whether a sensor is valid, and the filter has room for it. */
PSI_PRIVATE int psi_nonlinear_takes(const psi_nonlinear *filter, const psi_sensor *sensor);

/* For an f from psi_function_from_timed(): how many inputs each step now takes, of which h reads
 * the first, and whether Q is a density, so that the noise which f builds up takes its place. */
PSI_PRIVATE void psi_nonlinear_set_timed(psi_nonlinear *filter, size_t n_inputs, int Q_is_density);

/* Promises that f and h have exact derivatives, so that no step need find the scale of x. */
PSI_PRIVATE void psi_nonlinear_set_exact(psi_nonlinear *filter);

/* nonlinear.c: psi_nonlinear_run(), which also fills `rejected` (steps, p) unless that is NULL. */
PSI_PRIVATE psi_status psi_nonlinear_run_gated(psi_nonlinear *filter, size_t steps, const double *y,
                                               const double *u,
                                               const psi_nonlinear_history *history,
                                               unsigned char *rejected, size_t *done);

/* nonlinear_general.c */
PSI_PRIVATE psi_status psi_nonlinear_general(psi_nonlinear *filter, nonlinear_halves halves,
                                             const nonlinear_call *call,
                                             const psi_nonlinear_history *history, size_t row);

/* nonlinear_kernels.h: the plain step, and then its stages one by one. */
PSI_DECLARE(psi_status,
            nonlinear_advance(psi_nonlinear *filter, nonlinear_halves halves, const double *y,
                              const double *u, const psi_nonlinear_history *history, size_t row))
PSI_DECLARE(psi_status,
            nonlinear_linearize(psi_nonlinear *filter, const nonlinear_map *map, int is_h,
                                const double *estimate, const double *u, size_t *count))
PSI_DECLARE(void, nonlinear_compare(psi_nonlinear *filter, const nonlinear_map *h, const double *y,
                                    size_t count))
PSI_DECLARE(psi_status, nonlinear_update(psi_nonlinear *filter, const nonlinear_map *h,
                                         const double *y, size_t count, double *link))
PSI_DECLARE(psi_status, nonlinear_spread(psi_nonlinear *filter, const nonlinear_map *f,
                                         size_t count, const double *from, double *to,
                                         double *link))
PSI_DECLARE(psi_status,
            nonlinear_predict(psi_nonlinear *filter, const double *from, const double *u))
PSI_DECLARE(void, nonlinear_set_factor(psi_nonlinear *filter, size_t count))

#endif
