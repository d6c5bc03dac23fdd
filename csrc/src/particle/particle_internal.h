/* Private to the core: the particle filter's memory, and the calls between its files. */
#ifndef PSI_PARTICLE_INTERNAL_H
#define PSI_PARTICLE_INTERNAL_H

#include <stdint.h>

#include "../common/covariance.h"
#include "../likelihood/likelihood.h"
#include "../nonlinear/bounds.h"
#include "../nonlinear/noise.h"
#include "pysysid/particle.h"

typedef enum {
    PARTICLE_F_VALUE,
    PARTICLE_H_VALUE,
    PARTICLE_Q_VALUE,
    PARTICLE_R_VALUE,
    PARTICLE_R_SINGULAR,
    PARTICLE_NORMALIZED,
    PARTICLE_NO_WEIGHT
} particle_fault;

/* The noise that a cloud has yet to draw: none, one for all its particles, or one for each. */
typedef enum { PARTICLE_DRAWN, PARTICLE_COMMON, PARTICLE_OWN } particle_undrawn;

/* The members are those of psi_particle_state. */
typedef struct {
    double loglik, ess, variety;
    uint64_t draws;
    particle_undrawn undrawn;
    int gaussian;
} particle_head;

/* A view of weighted particles. With input errors, x goes on with a row for each input. */
typedef struct {
    particle_head *head;
    double *mean, *noise, *weights, *log_weights, *factors, *x;
} particle_cloud;

/* A psi_density whose arrays are in the filter. */
typedef struct {
    size_t mean, cov, coefficients;
    double dof;
    int order;
} particle_density;

/* A step goes from one cloud through a second to a third, and only success moves `now`. */
#define PARTICLE_CLOUDS 3

struct psi_particle {
    size_t n, m, count, width;
    size_t noisy_inputs; /* m with input errors, and otherwise 0 */
    psi_simd simd;
    uint64_t seed, stream, key;
    double gate;
    int Q_is_density, has_factors, bounded;
    psi_function f, h, varying_Q, varying_R, f_by_input, h_by_input, normalize;
    particle_density process_noise, measurement_noise;

    int now;
    particle_head heads[PARTICLE_CLOUDS];
    particle_fault fault;
    size_t reported; /* the outputs of the last correction */

    /* Offsets. The members of a cloud count from that cloud's. */
    size_t clouds[PARTICLE_CLOUDS], mean, noise, weights, log_weights, factors, x;
    size_t input_factor, bounds, angles, circular;
    size_t y, y_pred, innovation, innovation_cov, rejected;
    size_t factor, normals, scales, log_p, points, parents, outputs, errors, block, work;
    size_t most_outputs, most_rows, most_work; /* the room for a sensor */
};

/* What a call brings. The first two are NULL if it does not correct. */
typedef struct {
    const psi_sensor *sensor;
    const double *y, *u, *R, *Q;
} particle_call;

/* The parts of a row of `links`: the step's corrected particles, which of them each particle of
 * the next step comes from, the regression of this state on the next, and a factor of P_pred. */
typedef struct {
    size_t weights, parents, gain, spread;
} particle_link;

#define PARTICLE_SAME_TIME (-1.0) /* as the parents: the next step has this very state */

static inline particle_link particle_link_offsets(const psi_particle *filter)
{
    const size_t n = filter->n, width = filter->width, gain = (n + 2) * width;
    const particle_link at = {n * width, (n + 1) * width, gain, gain + n * n};
    return at;
}

/* Cloud number `ahead` after the current one. */
static inline particle_cloud particle_cloud_at(const psi_particle *filter, int ahead)
{
    const int i = (filter->now + ahead) % PARTICLE_CLOUDS;
    double *base = PSI_ARRAY(filter, filter->clouds[i]);
    const particle_cloud cloud = {
        (particle_head *)&filter->heads[i], base + filter->mean,        base + filter->noise,
        base + filter->weights,             base + filter->log_weights, base + filter->factors,
        base + filter->x};
    return cloud;
}

static inline psi_density particle_view(const psi_particle *filter, const particle_density *kept)
{
    const psi_density density = {PSI_ARRAY(filter, kept->mean), PSI_ARRAY(filter, kept->cov),
                                 kept->dof, kept->order, PSI_ARRAY(filter, kept->coefficients)};
    return density;
}

/* The shape of a cloud's undrawn noise. Its mean is in the particles already. */
static inline psi_density particle_shape(const psi_particle *filter, const particle_cloud *cloud)
{
    const psi_density gaussian = {0};
    if (cloud->head->gaussian || !cloud->head->undrawn) return gaussian;
    return particle_view(filter, &filter->process_noise);
}

static inline const psi_function *particle_present(const psi_function *g)
{
    return g->evaluate ? g : NULL;
}

static inline const unsigned char *particle_flags(const psi_particle *filter, size_t offset)
{
    return (const unsigned char *)PSI_ARRAY(filter, offset);
}

static inline psi_status particle_fail(psi_particle *filter, particle_fault fault)
{
    filter->fault = fault;
    if (fault == PARTICLE_Q_VALUE || fault == PARTICLE_R_VALUE) return PSI_INDEFINITE;
    return fault == PARTICLE_R_SINGULAR ? PSI_SINGULAR : PSI_DIVERGED;
}

/* The finaliser of SplitMix64 (Steele, Lea and Flood, 2014), and the step of its counter. */
#define PARTICLE_GOLDEN UINT64_C(0x9E3779B97F4A7C15)

static inline uint64_t particle_mix(uint64_t bits)
{
    bits = (bits ^ bits >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    bits = (bits ^ bits >> 27) * UINT64_C(0x94D049BB133111EB);
    return bits ^ bits >> 31;
}

/* How many particles the guided proposal takes at a time, and its arrays for them. */
static inline size_t particle_block_width(const psi_particle *filter)
{
    const size_t most = filter->n <= 8 ? 8 * PSI_LINE : PSI_LINE;
    return filter->width < most ? filter->width : most;
}

#define PARTICLE_MODES 2

typedef struct {
    double *factors, *points, *spare, *outputs, *errors, *start, *draw, *share, *sum;
    struct {
        double *z, *root, *log_share, *log_root;
    } modes[PARTICLE_MODES];
} particle_block;

/* Returns how many doubles they take. With a NULL `work` it only measures. */
static inline size_t particle_block_lay_out(const psi_particle *filter, particle_block *b,
                                            double *work)
{
    const size_t n = filter->n, rows = n + filter->noisy_inputs, probes = n + 1;
    double **const arrays[] = {
        &b->factors,    &b->points,        &b->spare,              &b->outputs,
        &b->errors,     &b->start,         &b->draw,               &b->share,
        &b->sum,        &b->modes[0].z,    &b->modes[0].root,      &b->modes[0].log_share,
        &b->modes[0].log_root,             &b->modes[1].z,         &b->modes[1].root,
        &b->modes[1].log_share,            &b->modes[1].log_root};
    const size_t sizes[] = {n * n, rows * probes, n * probes, filter->most_rows * probes,
                            filter->most_outputs * probes, n + 1, n + 1, 2, 1,
                            n, n * probes, 1, 1, n, n * probes, 1, 1};
    size_t used = 0;
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        const size_t offset = psi_claim(&used, sizes[i] * particle_block_width(filter));
        if (work) *arrays[i] = work + offset;
    }
    return used;
}

/* Among how many particles the smoother seeks a path's neighbour. */
static inline size_t particle_candidates(size_t count)
{
    const size_t wanted = (size_t)(2 * sqrt((double)count));
    return wanted < 256 ? wanted : 256;
}

/* As the public calls. If `Q_is_density`, f comes from psi_function_from_timed() with order 1, its
 * inputs end with the interval, and the process noise is a spectral density. */
PSI_PRIVATE size_t psi_particle_bytes(const psi_particle_options *options, int Q_is_density);
PSI_PRIVATE psi_status psi_particle_make(psi_particle *filter, size_t bytes,
                                         const psi_particle_options *options, int Q_is_density,
                                         psi_simd simd);
PSI_PRIVATE int psi_particle_takes(const psi_particle *filter, const psi_sensor *sensor);

/* Puts every particle of a cloud at `mean`, with a Gaussian noise `cov` to draw. */
PSI_PRIVATE void psi_particle_place(const psi_particle *filter, const particle_cloud *cloud,
                                    const double *mean, const double *cov);

PSI_DECLARE(psi_status, particle_realize(psi_particle *filter, const particle_cloud *from,
                                         const psi_density *shape, const particle_cloud *to))
PSI_DECLARE(psi_status, particle_correct(psi_particle *filter, const particle_call *call,
                                         const particle_cloud *from, const particle_cloud *to))
PSI_DECLARE(psi_status, particle_predict(psi_particle *filter, const particle_call *call,
                                         const particle_cloud *from, const particle_cloud *to,
                                         double *link))
PSI_DECLARE(void, particle_covariance(const psi_particle *filter, const particle_cloud *cloud,
                                      double *P))
PSI_DECLARE(void, particle_spread(psi_particle *filter, const particle_cloud *cloud, double *L))
PSI_DECLARE(psi_status, particle_back(psi_particle *filter, const double *link, double *paths,
                                      const particle_cloud *to))

#endif
