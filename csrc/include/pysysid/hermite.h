/* The Hermite filter: the whole posterior density of
 *
 *     x[k+1] = f(x[k], u[k]) + w        y[k] = h(x[k], u[k]) + v,   h affine in x,
 *
 * as  p(x) = N(x; m, L L') sum c_a He_a(z),  z = L^-1 (x - m),  with L lower triangular.
 *
 * Coefficients are listed by the total degree of their multi-index a, and within a degree in
 * descending lexicographic order: 00, 10, 01, 20, 11, 02, 30, ... for two states. There are
 * psi_hermite_terms() of them. The first is 1, and those of degrees 1 and 2 are 0.
 *
 * A step is correct, then predict. NaN in y means "not measured". A filter may be copied or
 * moved with memcpy().
 */
#ifndef PYSYSID_HERMITE_H
#define PYSYSID_HERMITE_H

#include "function.h"

#define PSI_HERMITE_MAX_ORDER 10      /* of the state and of either noise */
#define PSI_HERMITE_MAX_NODES 128     /* along one axis */
#define PSI_HERMITE_MAX_GRID 120000   /* nodes ^ n_states, with at least order + 1 nodes */
#define PSI_HERMITE_MAX_BYTES 268435456

typedef struct psi_hermite psi_hermite;

typedef enum {
    PSI_HERMITE_FUSED = 0, /* any f: quadrature, and one truncation in a step */
    PSI_HERMITE_SERIES = 1 /* polynomial f: closed forms, truncated after each half step */
} psi_hermite_method;

typedef struct {
    const double *mean; /* NULL for zero */
    const double *cov;
    int order;                  /* 0 or 2 for a Gaussian */
    const double *coefficients; /* read if order > 2 */
} psi_hermite_density;

/* psi_hermite_init() copies all of this, but not what f and h point to. */
typedef struct {
    const psi_function *f, *h;  /* h must give its Jacobian */
    const unsigned char *angles; /* nonzero for each output that wraps at 2 pi; or NULL */
    psi_hermite_density prior, process_noise, measurement_noise;
    psi_hermite_method method;
    int order;  /* at least 2; or 0 to choose it at each step */
    int degree; /* for PSI_HERMITE_SERIES, the total degree of f in x */
    int nodes;  /* quadrature nodes along each axis; 0 for the default */
} psi_hermite_options;

/* All that a filter knows. If `predicted` is set, the density is the one that a prediction
 * with `input` started from: the fused method has yet to truncate that prediction. */
typedef struct {
    const double *mean, *factor, *coefficients, *input;
    int order, predicted;
    int fell_back;           /* the latest prediction, or the correction after it, did */
    size_t steps, fallbacks; /* predictions made; half steps that fell back to a lower order */
    double loglik;
} psi_hermite_state;

/* Arrays for psi_hermite_run() to fill, with time first. Any may be NULL. */
typedef struct {
    double *x_pred, *P_pred, *y_pred, *innovation, *innovation_cov; /* before y[k] */
    double *x, *P;                                                  /* after it */
    double *coefficients; /* as from psi_hermite_coefficients() */
    int *order;
    unsigned char *fell_back;
} psi_hermite_history;

/* The number of coefficients up to an order; 0 if that is beyond any filter. */
PSI_API size_t psi_hermite_terms(size_t dimension, int order);

/* The highest order that a filter chooses by itself. */
PSI_API int psi_hermite_automatic_order(size_t n_states);

/* In bytes; 0 if the configuration is invalid or past a limit. No array is read. */
PSI_API size_t psi_hermite_size(const psi_hermite_options *config);
PSI_API psi_status psi_hermite_init(psi_hermite *filter, size_t size,
                                    const psi_hermite_options *config, psi_simd simd);

/* Rejects an entry of y that is more than `sigmas` standard deviations from its prediction.
 * 0 turns the gate off. */
PSI_API psi_status psi_hermite_set_gate(psi_hermite *filter, double sigmas);

PSI_API psi_status psi_hermite_correct(psi_hermite *filter, const double *y, const double *u);
PSI_API psi_status psi_hermite_predict(psi_hermite *filter, const double *u);

/* Both. `x`, unless NULL, receives the corrected mean. */
PSI_API psi_status psi_hermite_step(psi_hermite *filter, const double *y, const double *u,
                                    double *x);

/* `count` steps. `done` receives how many succeeded, and the filter stays after the last. */
PSI_API psi_status psi_hermite_run(psi_hermite *filter, size_t count, const double *y,
                                   const double *u, const psi_hermite_history *history,
                                   size_t *done);

/* The current mean (n) and covariance (n, n). Either may be NULL. */
PSI_API void psi_hermite_estimate(const psi_hermite *filter, double *x, double *P);

/* Moves the density to the mean x (n), or with P (n, n) replaces it by a Gaussian. What is NULL
 * stays, as do the counts and the log-likelihood. */
PSI_API psi_status psi_hermite_set_estimate(psi_hermite *filter, const double *x, const double *P);

/* Straight after a correction or a step: its innovation (p), with the covariance (p, p), and 1 for
 * each entry that the gate rejected (p). Any may be NULL. */
PSI_API void psi_hermite_innovation(const psi_hermite *filter, double *innovation, double *cov,
                                    unsigned char *rejected);

/* The highest order that the filter uses. */
PSI_API int psi_hermite_max_order(const psi_hermite *filter);

/* The coefficients of the current density, up to psi_hermite_max_order(). */
PSI_API psi_status psi_hermite_coefficients(psi_hermite *filter, double *coefficients);

/* The arrays of `state` point into the filter, and last until its next change. */
PSI_API void psi_hermite_get_state(const psi_hermite *filter, psi_hermite_state *state);

/* Resume, to the same bits, from the state of another filter with the same configuration. */
PSI_API psi_status psi_hermite_set_state(psi_hermite *filter, const psi_hermite_state *state);

#endif
