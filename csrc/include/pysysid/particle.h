/* The particle filter and its smoother, for
 *
 *     x[k+1] = f(x, u) + w        y = h(x, u) + v
 *
 * with n states, m inputs, p outputs and any densities. f and h need give only values. The prior
 * describes the state at the first measurement. NaN in y means "not measured".
 *
 * A prediction moves the particles through f, but leaves w undrawn, so that the next correction
 * can draw it towards y. Random numbers follow from the seed and a count, so a run repeats to the
 * bit. An array over particles has rows of PSI_PARTICLE_WIDTH(particles) entries, of which those
 * past the last particle have no weight.
 */
#ifndef PYSYSID_PARTICLE_H
#define PYSYSID_PARTICLE_H

#include "density.h"
#include "sensor.h"

#define PSI_PARTICLE_MAX_COUNT 10000000
#define PSI_PARTICLE_WIDTH(particles) (((particles) + 7) / 8 * 8)

/* It holds no pointer into itself, so memcpy() copies it. */
typedef struct psi_particle psi_particle;

/* Everything here is copied, except what the functions point to. Start from zeros. */
typedef struct {
    const psi_function *f, *h;
    psi_density prior, process_noise, measurement_noise;
    size_t particles; /* at least 2 */
    unsigned long long seed;

    const unsigned char *angles; /* (p), nonzero for an output in radians */
    /* Rejects an entry of y that is more than this many standard deviations from its prediction. */
    double gate;
    /* In place of the `cov` of a Gaussian noise, as in sensor.h. Each particle has its own. */
    const psi_function *varying_Q, *varying_R;
    /* The covariance (m, m) of an error in u, which each particle draws, and f and h as functions
     * whose n + m states are x and u. The first n values of f_by_input count; without it, f takes
     * one particle at a time. Without h_by_input, the error does not reach y. */
    const double *input_cov;
    const psi_function *f_by_input, *h_by_input;
    /* (n, 2): the lowest and highest value of each state. A particle past one moves to it. */
    const double *bounds;
    /* A function of x alone, for each particle and for their mean. `circular` (n) is nonzero for
     * each state that it wraps at 2 pi, whose particles stay within half a turn of their mean. */
    const psi_function *normalize;
    const unsigned char *circular;
    /* Makes room for these sensors, and for any that need no more. They are not copied. */
    const psi_sensor *sensors;
    size_t n_sensors;
} psi_particle_options;

/* Bytes for a filter, or 0 if the options are invalid. No array of numbers is read. */
PSI_API size_t psi_particle_size(const psi_particle_options *options);
PSI_API psi_status psi_particle_init(psi_particle *filter, size_t bytes,
                                     const psi_particle_options *options, psi_simd simd);

/* Takes its random numbers from another of the seed's streams. A new filter is on stream 0. */
PSI_API void psi_particle_set_stream(psi_particle *filter, unsigned long long stream);

PSI_API psi_status psi_particle_correct(psi_particle *filter, const double *y, const double *u);
PSI_API psi_status psi_particle_predict(psi_particle *filter, const double *u);

/* Corrects, then predicts. `estimate` (n), unless NULL, receives the corrected mean. */
PSI_API psi_status psi_particle_step(psi_particle *filter, const double *y, const double *u,
                                     double *estimate);

/* Half steps with a sensor in place of h, and a Gaussian noise R or Q in place of the usual one;
 * NULL keeps the usual. A sensor that the filter has no room for gives PSI_BAD_ARGUMENT. */
PSI_API psi_status psi_particle_correct_with(psi_particle *filter, const psi_sensor *sensor,
                                             const double *y, const double *u, const double *R);
PSI_API psi_status psi_particle_predict_with(psi_particle *filter, const double *u,
                                             const double *Q);

/* Straight after a correction or a step with p outputs: its innovation (p), with the covariance
 * (p, p), and 1 for each entry that the gate rejected (p). Any may be NULL. Returns p. */
PSI_API size_t psi_particle_innovation(const psi_particle *filter, double *innovation, double *cov,
                                       unsigned char *rejected);

/* After PSI_DIVERGED, PSI_SINGULAR, or PSI_INDEFINITE from a varying noise: why, in English. */
PSI_API const char *psi_particle_fault(const psi_particle *filter);

/* The current estimate. Each pointer may be NULL: x (n), P (n, n), and the log-likelihood. */
PSI_API void psi_particle_estimate(const psi_particle *filter, double *x, double *P,
                                   double *loglik);

/* Shifts the particles to the mean x (n), or with P (n, n) replaces them by a Gaussian. What is
 * NULL stays, as does the log-likelihood. */
PSI_API psi_status psi_particle_set_estimate(psi_particle *filter, const double *x,
                                             const double *P);

/* The effective sample size of the last correction. Below about 7, do not trust the estimate. */
PSI_API double psi_particle_ess(const psi_particle *filter);

/* Points x (n, width) and weights (width) that stand for the current density. */
PSI_API psi_status psi_particle_sample(psi_particle *filter, double *x, double *weights);

/* All that a filter knows. */
typedef struct {
    const double *x, *weights, *log_weights; /* (n, width), (width), (width) */
    const double *mean;                      /* (n) */
    const double *noise;   /* (n, n): the mean `cov` of the undrawn noise; NULL if there is none */
    const double *factors; /* (n, n, width): each particle's Cholesky factor of it; or NULL */
    int gaussian;          /* that noise is Gaussian, whatever the process noise is */
    double ess;
    double variety; /* how many values are left, in effect, of a state that has no noise */
    double loglik;
    unsigned long long draws;
} psi_particle_state;

/* The arrays of `state` point into the filter, and last until its next change. */
PSI_API void psi_particle_get_state(const psi_particle *filter, psi_particle_state *state);

/* Resumes, to the same bits, from the state of a filter with the same options. */
PSI_API psi_status psi_particle_set_state(psi_particle *filter, const psi_particle_state *state);

/* Arrays for a run to fill, a row for each step. Any may be NULL. */
typedef struct {
    double *x, *P;                                /* (steps, n), (steps, n, n): after y[k] */
    double *x_pred, *P_pred;                      /* before y[k] */
    double *y_pred, *innovation, *innovation_cov; /* (steps, p), (steps, p), (steps, p, p) */
    double *ess;                                  /* (steps) */
    unsigned char *rejected;                      /* (steps, p) */
    /* (steps, PSI_PARTICLE_LINK(n, particles)): the particles (n, width) after y[k], their weights
     * (width), and what else psi_particle_smooth() needs. */
    double *links;
} psi_particle_history;

#define PSI_PARTICLE_LINK(n, particles) (((n) + 2) * PSI_PARTICLE_WIDTH(particles) + 2 * (n) * (n))
#define PSI_PARTICLE_PATHS(n, particles) ((2 * (n) + 1) * PSI_PARTICLE_WIDTH(particles) + 1)

/* Steps through y (steps, p) and u (steps, m). `history` and `done` may be NULL. After a failure
 * the filter stands before the step that failed, whose index is in *done. */
PSI_API psi_status psi_particle_run(psi_particle *filter, size_t steps, const double *y,
                                    const double *u, const psi_particle_history *history,
                                    size_t *done);

/* The backward pass over the `links` of a run: fills x (steps, n), P (steps, n, n) and, unless it
 * is NULL, `points` (steps, n, width), which have equal weights. `paths` holds
 * PSI_PARTICLE_PATHS(n, particles) doubles, all zero at first. It carries the pass from one piece
 * of a long record to the piece before. The filter's estimate does not change. */
PSI_API psi_status psi_particle_smooth(psi_particle *filter, size_t steps, const double *links,
                                       double *paths, double *x, double *P, double *points);

#endif
