/* The Hermite filter: the whole posterior density of
 *
 *     x[k+1] = f(x[k], u[k]) + w        y[k] = h(x[k], u[k]) + v
 *
 * as  p(x) = N(x; m, L L') sum c_a He_a(z),  z = L^-1 (x - m),  with L lower triangular.
 *
 * Coefficients are listed by the total degree of their multi-index a, and within a degree in
 * descending lexicographic order: 00, 10, 01, 20, 11, 02, 30, ... for two states. There are
 * psi_hermite_terms() of them. The first is 1, and those of degrees 1 and 2 are 0.
 *
 * h is affine in x, unless the extras say otherwise. A step is correct, then predict.
 * NaN in y means "not measured". A filter may be copied or moved with memcpy().
 */
#ifndef PYSYSID_HERMITE_H
#define PYSYSID_HERMITE_H

#include "sensor.h"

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
    const psi_function *f, *h;  /* an affine h must give its Jacobian */
    const unsigned char *angles; /* nonzero for each output that wraps at 2 pi; or NULL */
    psi_hermite_density prior, process_noise, measurement_noise;
    psi_hermite_method method;
    int order;  /* at least 2; or 0 to choose it at each step */
    int degree; /* for PSI_HERMITE_SERIES, the total degree of f in x */
    int nodes;  /* quadrature nodes along each axis; 0 for the default */
} psi_hermite_options;

/* What else a filter may have. Start from zeros; it is copied as the options are. With any of the
 * first four, corrections integrate the likelihood, so v must have a positive definite cov. */
typedef struct {
    int nonlinear_h; /* h may be any function, and needs no derivatives */
    /* In place of the cov of a Gaussian v, as in sensor.h. It is taken at every node. */
    const psi_function *varying_R;
    /* If positive, that noise is Student's t, and its cov is the shape matrix, as in density.h. For
     * w it must be above 2, and the method fused. */
    double measurement_dof, process_dof;
    /* In place of the cov of a Gaussian w. It is taken at the mean, so it suits a Q of u alone. */
    const psi_function *varying_Q;
    /* Makes room for these sensors, and for any that need no more. They are not copied. */
    const psi_sensor *sensors;
    size_t n_sensors;
} psi_hermite_extras;

/* The bits of a correction's flags. All but the last say that a short series cannot hold the
 * posterior, so that this estimate and the next few may be wrong. */
enum {
    PSI_HERMITE_BAD_SHAPE = 1, /* it has separate modes, or tails far from a Gaussian's */
    PSI_HERMITE_FAR_OUT = 2,   /* the measurement pulled it into the tail of the last series */
    PSI_HERMITE_COLLAPSED = 4, /* it is too thin for the nodes, and has been left too wide */
    PSI_HERMITE_FELL_BACK = 8  /* as in the state below */
};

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

/* The two calls above, with extras; NULL is none. */
PSI_API size_t psi_hermite_size_with(const psi_hermite_options *config,
                                     const psi_hermite_extras *extras);
PSI_API psi_status psi_hermite_init_with(psi_hermite *filter, size_t size,
                                         const psi_hermite_options *config,
                                         const psi_hermite_extras *extras, psi_simd simd);

/* Rejects an entry of y that is more than `sigmas` standard deviations from its prediction.
 * 0 turns the gate off. */
PSI_API psi_status psi_hermite_set_gate(psi_hermite *filter, double sigmas);

PSI_API psi_status psi_hermite_correct(psi_hermite *filter, const double *y, const double *u);
PSI_API psi_status psi_hermite_predict(psi_hermite *filter, const double *u);

/* Both. `x`, unless NULL, receives the corrected mean. */
PSI_API psi_status psi_hermite_step(psi_hermite *filter, const double *y, const double *u,
                                    double *x);

/* Half steps with a sensor in place of h, and a Gaussian of covariance R or Q in place of the usual
 * noise; NULL keeps the usual one. A sensor that the filter has no room for gives PSI_BAD_ARGUMENT.
 * A prediction with its own Q, or with varying_Q, is truncated at once. */
PSI_API psi_status psi_hermite_correct_with(psi_hermite *filter, const psi_sensor *sensor,
                                            const double *y, const double *u, const double *R);
PSI_API psi_status psi_hermite_predict_with(psi_hermite *filter, const double *u, const double *Q);

/* `count` steps. `done` receives how many succeeded, and the filter stays after the last. */
PSI_API psi_status psi_hermite_run(psi_hermite *filter, size_t count, const double *y,
                                   const double *u, const psi_hermite_history *history,
                                   size_t *done);

/* The same, which also fills `flags` (count) and `rejected` (count, p). Either may be NULL. */
PSI_API psi_status psi_hermite_run_with(psi_hermite *filter, size_t count, const double *y,
                                        const double *u, const psi_hermite_history *history,
                                        unsigned char *flags, unsigned char *rejected,
                                        size_t *done);

/* The backward pass over the x, P and coefficients of a run's history, and the run's inputs. From
 * the last row but one down, each row of the three is replaced by that of the state given the whole
 * record. A long record may be passed in pieces that overlap by a row, the last piece first. `done`
 * receives how many rows were replaced. The filter does not move. */
PSI_API psi_status psi_hermite_smooth(psi_hermite *filter, size_t count, const double *u, double *x,
                                      double *P, double *coefficients, size_t *done);

/* The current mean (n) and covariance (n, n). Either may be NULL. */
PSI_API void psi_hermite_estimate(const psi_hermite *filter, double *x, double *P);

/* Moves the density to the mean x (n), or with P (n, n) replaces it by a Gaussian. What is NULL
 * stays, as do the counts and the log-likelihood. */
PSI_API psi_status psi_hermite_set_estimate(psi_hermite *filter, const double *x, const double *P);

/* Straight after a correction or a step: its innovation (p), with the covariance (p, p), and 1 for
 * each entry that the gate rejected (p). Any may be NULL. Returns p. */
PSI_API size_t psi_hermite_innovation(const psi_hermite *filter, double *innovation, double *cov,
                                      unsigned char *rejected);

/* And likewise its flags. */
PSI_API unsigned psi_hermite_flags(const psi_hermite *filter);

/* The highest order that the filter uses. */
PSI_API int psi_hermite_max_order(const psi_hermite *filter);

/* The coefficients of the current density, up to psi_hermite_max_order(). */
PSI_API psi_status psi_hermite_coefficients(psi_hermite *filter, double *coefficients);

/* The arrays of `state` point into the filter, and last until its next change. */
PSI_API void psi_hermite_get_state(const psi_hermite *filter, psi_hermite_state *state);

/* Resume, to the same bits, from the state of another filter with the same configuration. */
PSI_API psi_status psi_hermite_set_state(psi_hermite *filter, const psi_hermite_state *state);

#endif
