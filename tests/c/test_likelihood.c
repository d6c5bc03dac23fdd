/* sources: core.c function_callback.c hermite_terms.c likelihood*.c */
#include "../../csrc/src/likelihood/likelihood.h"
#include "check.h"

enum { COUNT = 2 * PSI_LINE };

static const double COV[4] = {2.0, -0.6, -0.6, 0.5}, MEAN[2] = {0.3, -0.2};
/* 1 + 0.08 He_3(z1) + 0.05 He_2(z1) He_1(z2) - 0.04 He_3(z2) */
static const double SERIES[10] = {1, 0, 0, 0, 0, 0, 0.08, 0.05, 0, -0.04};
static double X[COUNT];

static int sense(const double *x, const double *u, double *value, void *data)
{
    (void)data;
    value[0] = x[0] + u[0], value[1] = sin(x[0]);
    return 0;
}

static int spread(const double *x, const double *u, double *value, void *data)
{
    const size_t count = *(size_t *)data;
    (void)u;
    for (size_t i = 0; i < count; i++) value[i] = COV[count == 2 ? 3 * i : i] * exp(x[0]);
    return 0;
}

/* The density of v, from its formula. */
static double density(const psi_density *noise, const double *cov, double v1, double v2)
{
    const double a = sqrt(cov[0]), b = cov[1] / a, c = sqrt(cov[3] - b * b);
    const double z1 = v1 / a, z2 = (v2 - b * z1) / c, r = z1 * z1 + z2 * z2, dof = noise->dof;
    const double series = 1 + 0.08 * z1 * (z1 * z1 - 3) + 0.05 * (z1 * z1 - 1) * z2 -
                          0.04 * z2 * (z2 * z2 - 3);
    const double shape = dof > 0 ? pow(1 + r / dof, -dof / 2 - 1) : exp(-r / 2);
    return shape * (noise->order > 2 ? series : 1.0) / (PSI_TURN * a * c);
}

/* An entry that is not measured is integrated out, as the tangent of an even variable. */
static double expected(const psi_reading *reading, double x)
{
    const size_t given = reading->varying_R ? reading->varying_R->n_values : 0;
    double v[2], cov[4], sum = 0.0;
    sense(&x, reading->u, v, NULL);
    for (int i = 0; i < 2; i++) v[i] = reading->y[i] - v[i] - (reading->noise.mean ? MEAN[i] : 0);
    if (reading->angles) v[1] = remainder(v[1], PSI_TURN);
    for (int i = 0; i < 4; i++) {
        cov[i] = given == 0 || given == 4 ? COV[i] : i % 3 ? 0.0 : COV[given == 2 ? i : 0];
        if (given) cov[i] *= exp(x);
    }
    if (!isnan(v[0] + v[1])) return fmax(density(&reading->noise, cov, v[0], v[1]), 0.0);
    if (isnan(v[0]) && isnan(v[1])) return 1.0;
    for (int k = -499; k < 500; k++) {
        const double t = tan(k * PSI_TURN / 2000), step = (1 + t * t) * PSI_TURN / 2000;
        sum += step * density(&reading->noise, cov, isnan(v[0]) ? t : v[0], isnan(v[1]) ? t : v[1]);
    }
    return fmax(sum, 0.0);
}

static void compare(psi_reading reading)
{
    static const double ys[4][2] = {{0.7, 6.0}, {NAN, 0.4}, {-3.0, NAN}, {NAN, NAN}}, u = 0.5;
    double log_p[COUNT], *work = malloc(psi_likelihood_work(&reading, COUNT) * sizeof *work);
    const long before = allocations;
    for (int i = 0; i < 8; i++) {
        reading.y = ys[i / 2], reading.u = &u;
        reading.simd = psi_simd_resolve(i % 2 ? PSI_SIMD_AUTO : PSI_SIMD_BASELINE);
        CHECK(psi_likelihood(&reading, COUNT, X, log_p, work) == PSI_OK);
        for (int k = 0; k < COUNT; k++) {
            const double truth = expected(&reading, X[k]);
            CHECK_CLOSE(exp(log_p[k]), truth, 1e-7 * truth);
        }
    }
    CHECK(allocations == before);
    free(work);
}

int main(void)
{
    static const unsigned char angles[2] = {0, 1};
    const psi_callback sensor = {1, 1, 2, sense, NULL, NULL};
    psi_function h, R;
    CHECK(psi_function_from_callback(&h, &sensor, 0) == PSI_OK);
    for (int k = 0; k < COUNT; k++) X[k] = 0.2 * k - 1.5;

    compare((psi_reading){.h = &h, .noise = {.cov = COV}});
    compare((psi_reading){.h = &h, .angles = angles, .noise = {.cov = COV, .dof = 4}});
    compare((psi_reading){.h = &h, .noise = {.cov = COV, .dof = 300}});
    compare((psi_reading){.h = &h, .angles = angles, .noise = {MEAN, COV, 0, 3, SERIES}});
    for (size_t count = 1; count <= 4; count *= 2) {
        const psi_callback noise = {1, 1, count, spread, &count, NULL};
        CHECK(psi_function_from_callback(&R, &noise, 0) == PSI_OK);
        compare((psi_reading){.h = &h, .varying_R = &R, .angles = angles});
    }

    /* A singular noise has a density only if the entries that depend on others are missing. */
    static const double singular[4] = {1, 1, 1, 1};
    double y[2] = {0, 0}, log_p[COUNT], work[1000];
    const psi_reading reading = {&h, NULL, NULL, {.cov = singular}, y, y, PSI_SIMD_BASELINE};
    CHECK(psi_likelihood(&reading, COUNT, X, log_p, work) == PSI_SINGULAR);
    y[1] = NAN;
    CHECK(psi_likelihood(&reading, COUNT, X, log_p, work) == PSI_OK);
    return 0;
}
