/* sources: core.c covariance.c function_callback.c hermite_terms.c likelihood*.c particle*.c */
#include <string.h>

#include "check.h"
#include "pysysid/particle.h"

enum { STEPS = 6, MOST = 3 };

typedef struct {
    size_t n, count; /* states that are read, and values */
    double gain, offset;
} linear;

/* Value i is gain times state i, round and round, plus the offset. */
static int apply(const double *x, const double *u, double *value, void *data)
{
    const linear *g = data;
    (void)u;
    for (size_t i = 0; i < g->count; i++) value[i] = g->gain * x[i % g->n] + g->offset;
    return 0;
}

static psi_function function(psi_callback *callback, linear *g, size_t inputs)
{
    psi_function made;
    *callback = (psi_callback){g->n, inputs, g->count, apply, g, NULL};
    CHECK(psi_function_from_callback(&made, callback, 0) == PSI_OK);
    return made;
}

static psi_particle *make(const psi_particle_options *options, psi_simd simd)
{
    const size_t bytes = psi_particle_size(options);
    psi_particle *filter = malloc(bytes);
    CHECK(psi_particle_init(filter, bytes - 1, options, simd) == PSI_BAD_ARGUMENT);
    CHECK(psi_particle_init(filter, bytes, options, simd) == PSI_OK);
    return filter;
}

/* x+ = 0.8 x + w and y = x + v, against the Kalman filter's formulas. */
static void test_against_kalman(double R, psi_simd simd)
{
    psi_callback callbacks[2];
    linear decay = {1, 1, 0.8, 0.0}, same = {1, 1, 1.0, 0.0};
    const psi_function f = function(callbacks, &decay, 0), h = function(callbacks + 1, &same, 0);
    const double one = 1.0;
    const psi_particle_options options = {
        .f = &f, .h = &h, .prior = {.cov = &one}, .process_noise = {.cov = &one},
        .measurement_noise = {.cov = &R}, .particles = 5000};
    psi_particle *filter = make(&options, simd);
    double mean = 0.0, variance = 1.0, loglik = 0.0, x, P, found;
    for (int k = 0; k < STEPS; k++) {
        const double y = sin(k), S = variance + R, error = y - mean;
        CHECK(psi_particle_correct(filter, &y, NULL) == PSI_OK);
        loglik -= (log(6.283185307179586 * S) + error * error / S) / 2;
        mean += variance / S * error, variance *= R / S;
        psi_particle_estimate(filter, &x, &P, &found);
        CHECK_CLOSE(x, mean, 0.07 * sqrt(variance));
        CHECK_CLOSE(P, variance, 0.1 * variance);
        CHECK_CLOSE(found, loglik, 0.1);
        CHECK(psi_particle_ess(filter) > 1500);
        CHECK(psi_particle_predict(filter, NULL) == PSI_OK);
        mean *= 0.8, variance = 0.64 * variance + 1.0;
    }
    free(filter);
}

/* Every call, in blocks of exactly the size asked for. The bits of `variant` choose the options. */
static void test_every_call(size_t n, size_t particles, unsigned variant, psi_simd simd)
{
    static const double bounds[2 * MOST] = {-1, 9, -9, 9, -9, 9};
    static const unsigned char flags[MOST + 1] = {1};
    double cov[MOST * MOST] = {0}, sharp[MOST * MOST] = {0}, skew[20] = {1}, wide_R[16] = {0};
    for (size_t i = 0; i < n; i++) cov[i * n + i] = 0.5, sharp[i * n + i] = 1e-4;
    for (size_t i = 0; i < 4; i++) wide_R[5 * i] = 1e-3;
    skew[(n + 1) * (n + 2) / 2] = 0.05;

    psi_callback c[8];
    linear decay = {n, n, 0.8, 0}, same = {n, n, 1, 0}, level = {n, n, 0, 0.3};
    linear wide = {n + 1, n, 0.9, 0}, four = {n, 4, 1, 0};
    const psi_function f = function(c, &decay, 1), h = function(c + 1, &same, 1);
    const psi_function noise = function(c + 2, &level, 1), normalize = function(c + 3, &same, 0);
    const psi_function by_input = function(c + 4, &wide, 0), other = function(c + 5, &four, 0);
    const psi_sensor sensor = {&other, wide_R, NULL, flags};
    psi_particle_options o = {
        .f = &f, .h = &h, .prior = {.cov = cov}, .process_noise = {.cov = cov},
        .measurement_noise = {.cov = sharp}, .particles = particles, .seed = variant};
    if (variant % 4 == 1) o.prior.dof = o.process_noise.dof = o.measurement_noise.dof = 3;
    if (variant % 4 == 2) o.prior = o.process_noise = (psi_density){NULL, cov, 0, 3, skew};
    if (variant % 4 == 2) o.measurement_noise = (psi_density){NULL, sharp, 0, 3, skew};
    if (variant % 4 == 3) o.varying_Q = o.varying_R = &noise;
    if (variant & 4) o.bounds = bounds, o.normalize = &normalize, o.circular = o.angles = flags;
    if (variant & 4) o.input_cov = cov, o.gate = 6;
    if (variant & 8) o.sensors = &sensor, o.n_sensors = 1;
    if ((variant & 12) == 12) o.f_by_input = o.h_by_input = &by_input;

    const size_t width = PSI_PARTICLE_WIDTH(particles), bytes = psi_particle_size(&o);
    psi_particle *filter = make(&o, simd), *moved = malloc(bytes), *resumed = make(&o, simd);
    double *links = malloc(STEPS * PSI_PARTICLE_LINK(n, particles) * sizeof *links);
    double *paths = calloc(PSI_PARTICLE_PATHS(n, particles), sizeof *paths);
    double *points = malloc(STEPS * n * width * sizeof *points);
    double y[STEPS * MOST], u[STEPS] = {0}, x[STEPS * MOST], P[STEPS * MOST * MOST], one[MOST];
    const double infinite[MOST] = {HUGE_VAL}, far[MOST] = {1e200};
    for (size_t k = 0; k < STEPS * n; k++) y[k] = k == 3 ? NAN : 0.3 * sin((double)k);
    const long before = allocations;

    memcpy(moved, filter, bytes);
    size_t done;
    const psi_particle_history history = {.x = x, .P_pred = P, .links = links};
    CHECK(psi_particle_run(filter, STEPS, y, u, &history, &done) == PSI_OK && done == STEPS);
    for (size_t k = 0; k < STEPS; k++) {
        psi_particle_state state;
        CHECK(psi_particle_step(moved, infinite, u, one) == PSI_BAD_INPUT);
        CHECK(o.gate || psi_particle_step(moved, far, u, one) == PSI_DIVERGED);
        psi_particle_get_state(moved, &state);
        CHECK(psi_particle_set_state(resumed, &state) == PSI_OK);
        CHECK(psi_particle_step(moved, y + k * n, u, NULL) == PSI_OK);
        CHECK(psi_particle_step(resumed, y + k * n, u, one) == PSI_OK);
        CHECK(!memcmp(one, x + k * n, n * sizeof *x));
    }
    CHECK(psi_particle_smooth(filter, STEPS, links, paths, x, P, points) == PSI_OK);
    for (size_t k = 0; k < STEPS * n; k++) CHECK(fabs(x[k]) < 9);

    const double reading[4] = {0.1, NAN, 0.1, 0.1};
    CHECK(psi_particle_correct_with(filter, &sensor, reading, NULL, NULL) ==
          (o.n_sensors ? PSI_OK : PSI_BAD_ARGUMENT));
    CHECK(psi_particle_predict_with(filter, u, cov) == PSI_OK);
    CHECK(psi_particle_predict(filter, u) == PSI_OK);
    CHECK(psi_particle_sample(filter, points, links) == PSI_OK);
    CHECK(psi_particle_correct_with(filter, NULL, y, u, cov) == PSI_OK);
    CHECK(psi_particle_set_estimate(filter, u, cov) == PSI_OK);
    psi_particle_estimate(filter, x, P, NULL);
    CHECK(x[0] == 0.0 && !memcmp(P, cov, n * n * sizeof *P));
    CHECK(allocations == before);

    o.particles = 1;
    CHECK(psi_particle_size(&o) == 0);
    free(filter), free(moved), free(resumed), free(links), free(paths), free(points);
}

int main(void)
{
    static const size_t counts[] = {7, 16, 73};
    for (psi_simd simd = PSI_SIMD_AUTO; simd <= PSI_SIMD_BASELINE; simd++) {
        test_against_kalman(1.0, simd);
        test_against_kalman(1e-8, simd);
        for (unsigned variant = 0; variant < 16; variant++)
            for (size_t n = 1; n <= MOST; n++)
                test_every_call(n, counts[(variant + n) % 3], variant, simd);
    }
    return 0;
}
