/* The description of a compact Kalman, extended or unscented filter, and its state's layout. */
#ifndef PSI_COMPACT_MODEL_H
#define PSI_COMPACT_MODEL_H

#include "compact_factor.h"

/* A function g(x, u), of some size. */
typedef struct {
    /* Gives g; then for each of `n_errors` independent errors in u, how far one standard deviation
     * of it moves g; then those entries of the Jacobian that are not constant: the slopes. */
    psi_compact_function evaluate;
    size_t n_errors;
    psi_compact_function tangent; /* of a vector and the slopes: the Jacobian times that vector */
    psi_compact_function sample;  /* g alone. Unless it is NULL, sigma points go through it */
} psi_compact_map;

/* A covariance: a constant one as a factor, or a function of x and u that gives the matrix. */
typedef struct {
    const psi_real *factor;
    psi_compact_function varying;
} psi_compact_noise;

typedef struct {
    size_t p, n_inputs;
    psi_compact_map h;
    psi_compact_noise R;
    int independent;             /* its outputs' noises, whatever adds to R included */
    const unsigned char *angles; /* (p), or NULL */
} psi_compact_sensor;

typedef struct {
    size_t n, n_sensors, most_outputs;
    const psi_compact_sensor *sensors; /* the first is the model's own, with the model's inputs */
    psi_compact_map f;
    psi_compact_noise Q;
    const psi_real *joint;  /* if a linear model's noises are correlated, the factor of (v, w) */
    const size_t *lags;     /* the dead time of each input, or NULL */
    const psi_real *bounds; /* as in bounds.h, or NULL */
    psi_compact_map normalize;
    psi_real gate;
    psi_real spread, recentred; /* of the sigma points: see compact_unscented() */
    int diffuse, keeps_loglik;

    /* If f is dx/dt, the fewest Runge-Kutta steps. They span `interval`. If that is 0, each
     * prediction has its own, and Q is a spectral density. */
    size_t substeps;
    psi_real interval;
    const psi_real *density; /* a constant one as a matrix; NULL if it is zero */
    psi_real speed;          /* of a linear model's fastest mode */
} psi_compact_model;

#ifdef PSI_COMPACT_KNOWN
static const psi_compact_model PSI_COMPACT_KNOWN;
#endif

/* The state begins with a belief: x and its factor, then these. A call works on a copy. */
#define COMPACT_ESTIMATE(m) ((m)->n + COMPACT_TRIANGLE((m)->n))
/* The log-likelihood, and what rounding has taken from it. */
#define COMPACT_LOGLIK(m) COMPACT_ESTIMATE(m)
/* With correlated noises: C x + v, as measured since the last prediction; else NaN. */
#define COMPACT_READING(m) (COMPACT_LOGLIK(m) + 2)
/* With a diffuse start: see compact_diffuse.h. */
#define COMPACT_DIFFUSE(m) (COMPACT_READING(m) + ((m)->joint ? (m)->sensors->p : 0))
enum { DIFFUSE_RANK, DIFFUSE_IDLE, DIFFUSE_WHOLE, DIFFUSE_ROWS };

/* After the belief, the last correction's report: its p if there are several sensors, its
 * innovation, the covariance of that, and the gate's flags. Last comes the line of the dead time. */
#define COMPACT_REPORT(m) (COMPACT_DIFFUSE(m) + ((m)->diffuse ? DIFFUSE_ROWS + (m)->n * (m)->n : 0))
#define COMPACT_LINE(m) (COMPACT_REPORT(m) + 1 + (m)->most_outputs * ((m)->most_outputs + 2))

#ifndef PSI_COMPACT_BELIEF /* a capacity */
#define PSI_COMPACT_BELIEF (2 * PSI_COMPACT_MOST * PSI_COMPACT_MOST)
#endif

#define COMPACT_IS_DIFFUSE(m, belief) ((m)->diffuse && (belief)[COMPACT_DIFFUSE(m)] > 0)

/* Copies all of a belief but its estimate. */
COMPACT_INLINE void compact_carry(const psi_compact_model *m, psi_real *to, const psi_real *from)
{
    COMPACT_KNOW(m);
    const size_t reading = COMPACT_READING(m), diffuse = COMPACT_DIFFUSE(m);
    if (m->keeps_loglik) compact_copy(to + COMPACT_LOGLIK(m), from + COMPACT_LOGLIK(m), 2);
    compact_copy(to + reading, from + reading, diffuse - reading + (m->diffuse != 0));
    if (COMPACT_IS_DIFFUSE(m, from))
        for (size_t i = diffuse; i < COMPACT_REPORT(m); i++) to[i] = from[i];
}

#endif
