/* sources: core.c covariance.c tape.c function_*.c nonlinear*.c */
#include <string.h>

#include "../../csrc/src/function/tape.h"
#include "check.h"
#include "pysysid/nonlinear.h"

enum { MOST = 5, STEPS = 6 };

/* Every state decays and is pushed by the square of the next. An input above 9 is an error. */
static int rate(const double *x, const double *u, double *value, void *data)
{
    const size_t n = *(size_t *)data;
    for (size_t i = 0; i < n; i++) value[i] = u[0] - x[i] + 0.1 * pow(x[(i + 1) % n], 2);
    return u[0] > 9;
}

static int sensor(const double *x, const double *u, double *value, void *data)
{
    const size_t *sizes = data;
    for (size_t i = 0; i < sizes[1]; i++) value[i] = sin(x[i % sizes[0]] + (double)i) + log(u[0]);
    return 0;
}

static void covariance(double *out, size_t size, double variance, double correlation)
{
    for (size_t i = 0; i < size * size; i++)
        out[i] = variance * (i % (size + 1) ? correlation : 1.0);
}

/* Blocks have exactly the stated size, so the sanitizer sees any step outside them. */
static void check_a_filter(psi_nonlinear_method method, psi_simd simd, size_t n, size_t p)
{
    size_t sizes[2] = {n, p}, done;
    const psi_callback dynamics = {n, 1, n, rate, sizes, NULL};
    const psi_callback outputs = {n, 1, p, sensor, sizes, NULL};
    psi_function derivative, f, h;
    const psi_flow flow = {&derivative, 0.1, 2};
    CHECK(psi_function_from_callback(&derivative, &dynamics, 2) == PSI_OK);
    CHECK(psi_function_from_flow(&f, &flow) == PSI_OK);
    CHECK(psi_function_from_callback(&h, &outputs, 2) == PSI_OK);

    double Q[MOST * MOST], R[MOST * MOST], x0[MOST] = {0.1}, y[STEPS * MOST], u[STEPS];
    covariance(Q, n, 0.1, 0.2);
    covariance(R, p, 0.5, 0.3);
    for (size_t i = 0; i < STEPS * p; i++) y[i] = i % 4 == 1 ? NAN : cos((double)i);
    for (size_t k = 0; k < STEPS; k++) u[k] = 1.0;
    const psi_nonlinear_options setup = {method, &f, &h, Q, R, NULL, 1.0, 2.0, 0.0};
    const size_t bytes = psi_nonlinear_size(&setup);
    psi_nonlinear *filter = malloc(bytes), *twin = malloc(bytes);
    double *links = malloc(STEPS * PSI_NONLINEAR_LINK(n) * sizeof(double));
    const long before = allocations;

    CHECK(psi_nonlinear_init(filter, bytes - 1, &setup, x0, Q, simd) == PSI_BAD_ARGUMENT);
    CHECK(psi_nonlinear_init(filter, bytes, &setup, x0, Q, simd) == PSI_OK);
    memcpy(twin, filter, bytes);

    double x[STEPS * MOST], smoothed[STEPS * MOST], P[STEPS * MOST * MOST], estimate[MOST];
    const psi_nonlinear_history history = {.x = x, .links = links};
    CHECK(psi_nonlinear_run(filter, STEPS, y, u, &history, &done) == PSI_OK && done == STEPS);
    CHECK(psi_nonlinear_smooth(filter, STEPS, links, smoothed, P, NULL) == PSI_OK);
    for (size_t i = (STEPS - 1) * n; i < STEPS * n; i++) CHECK_CLOSE(smoothed[i], x[i], 1e-14);

    /* Failures of every kind between the steps leave no trace. */
    const double refused = 10.0, outside = -1.0, missing = NAN;
    for (size_t k = 0; k < STEPS; k++) {
        CHECK(psi_nonlinear_step(twin, y, &refused, NULL) == PSI_CALLBACK);
        CHECK(psi_nonlinear_step(twin, y, &outside, NULL) == PSI_DIVERGED);
        CHECK(strstr(psi_nonlinear_fault(twin), "h(x, u)"));
        CHECK(psi_nonlinear_predict(twin, &missing) == PSI_BAD_INPUT);
        CHECK(psi_nonlinear_correct(twin, NULL, u) == PSI_BAD_ARGUMENT);
        CHECK(psi_nonlinear_step(twin, y + k * p, u + k, estimate) == PSI_OK);
        CHECK(memcmp(estimate, x + k * n, n * sizeof(double)) == 0);
    }

    double factor[MOST * MOST], loglik, twin_loglik;
    psi_nonlinear_estimate(filter, estimate, NULL, &loglik);
    psi_nonlinear_factor(filter, factor);
    CHECK(psi_nonlinear_init(twin, bytes, &setup, x0, Q, simd) == PSI_OK);
    CHECK(psi_nonlinear_restore(twin, estimate, factor, loglik) == PSI_OK);
    CHECK(psi_nonlinear_run(filter, STEPS, y, u, NULL, NULL) == PSI_OK);
    CHECK(psi_nonlinear_run(twin, STEPS, y, u, NULL, NULL) == PSI_OK);
    psi_nonlinear_estimate(filter, NULL, NULL, &loglik);
    psi_nonlinear_estimate(twin, NULL, NULL, &twin_loglik);
    CHECK(loglik == twin_loglik && loglik < 0);
    CHECK(allocations == before);

    covariance(P, n, n > 1 ? 1.0 : -1.0, 2.0);
    CHECK(psi_nonlinear_init(twin, bytes, &setup, x0, P, simd) == PSI_INDEFINITE);
    h.n_states++;
    CHECK(psi_nonlinear_size(&setup) == 0);
    free(filter), free(twin), free(links);
}

/* Values that are all positive, so they serve as a diagonal or as any other function. */
static int swell(const double *x, const double *u, double *value, void *data)
{
    (void)u;
    for (size_t i = 0; i < *(size_t *)data; i++) value[i] = 0.5 + 0.4 * tanh(x[0] + (double)i);
    return 0;
}

/* Every extra at once, and a sensor with p outputs beside the model's one. */
static void check_the_extras(psi_nonlinear_method method, psi_simd simd, size_t n, size_t p)
{
    size_t one = 1, many = MOST + 1;
    const psi_callback callbacks[] = {
        {n, 1, n, swell, &n, NULL}, {n, 1, 1, swell, &one, NULL},
        {n, 1, p, swell, &p, NULL}, {n + 1, 0, n, swell, &n, NULL},
        {n, 0, n, swell, &n, NULL}, {n, 1, many, swell, &many, NULL},
    };
    psi_function g[6];
    for (int i = 0; i < 6; i++)
        CHECK(psi_function_from_callback(g + i, callbacks + i, 2) == PSI_OK);

    double Q[MOST * MOST], R[MOST * MOST], bounds[2 * MOST], x0[MOST] = {0.1};
    const double y[MOST + 1] = {90.0, 0.7, NAN, 0.8, 0.9, 0.9}, u[] = {1.0, 1.0};
    covariance(Q, n, 0.1, 0.2);
    covariance(R, p, 0.5, 0.3);
    for (size_t i = 0; i < n; i++) bounds[2 * i] = 0.3, bounds[2 * i + 1] = 0.6;
    const psi_sensor other = {g + 2, NULL, g + 2, NULL}, too_wide = {g + 5, NULL, g + 5, NULL};
    const psi_nonlinear_options setup = {method, g, g + 1, Q, R, NULL, 1.0, 2.0, 0.0};
    const psi_nonlinear_extras extras = {
        .gate = 4.0, .iterations = 3, .varying_Q = g, .varying_R = g + 1, .input_cov = u,
        .f_by_input = g + 3, .h_by_input = g + 3, .bounds = bounds, .normalize = g + 4,
        .sensors = &other, .n_sensors = 1,
    };
    const size_t bytes = psi_nonlinear_size_with(&setup, &extras);
    psi_nonlinear *filter = malloc(bytes);
    double *links = malloc(2 * PSI_NONLINEAR_LINK(n) * sizeof(double));
    const long before = allocations;
    CHECK(psi_nonlinear_init_with(filter, bytes, &setup, &extras, x0, Q, simd) == PSI_OK);

    double innovation[MOST], x[2 * MOST], P[2 * MOST * MOST];
    unsigned char rejected[MOST];
    CHECK(psi_nonlinear_correct_with(filter, &too_wide, y, u, NULL) == PSI_BAD_ARGUMENT);
    CHECK(psi_nonlinear_correct_with(filter, &other, y, u, NULL) == PSI_OK);
    CHECK(psi_nonlinear_innovation(filter, innovation, P, rejected) == p);
    for (size_t i = 0; i < p; i++) CHECK(rejected[i] == (i == 0));
    CHECK(psi_nonlinear_predict_with(filter, u, Q) == PSI_OK);
    CHECK(psi_nonlinear_correct_with(filter, &other, y + 1, u, R) == PSI_OK);
    CHECK(psi_nonlinear_set_estimate(filter, x0, Q) == PSI_OK);

    const psi_nonlinear_history history = {.x = x, .links = links};
    CHECK(psi_nonlinear_run(filter, 2, y, u, &history, NULL) == PSI_OK);
    CHECK(psi_nonlinear_smooth(filter, 2, links, x, P, NULL) == PSI_OK);
    CHECK(allocations == before);
    free(filter), free(links);
}

static int code_of(const char *name)
{
    size_t code = 0;
    while (strcmp(psi_tape_operation(code)->name, name) != 0) code++;
    return (int)code;
}

/* atan2(x, u) * 3 at many points, some of them repeated, for every way to fill the lanes. */
static void check_a_tape(void)
{
    const double three = 3.0, u = -1.0;
    const int instructions[] = {code_of("arctan2"), 0, 1, 0, code_of("multiply"), 3, 2, 0};
    const int result = 4;
    const psi_tape tape = {
        .n_states = 1, .n_inputs = 1, .n_values = 1, .n_constants = 1, .length = {2},
        .constants = &three, .instructions = instructions, .results = &result,
    };
    psi_function g;
    CHECK(psi_function_from_tape(&g, &tape) == PSI_OK);
    for (size_t count = 1; count < 40; count++) {
        double *x = malloc(count * sizeof *x), *values = malloc(count * sizeof *x);
        double *work = malloc(g.work * sizeof *x);
        for (size_t k = 0; k < count; k++) x[k] = (double)(k / 3) * (k == 1 ? -1.0 : 1.0);
        CHECK(g.evaluate_many(&g, count, x, &u, values, work) == PSI_OK);
        for (size_t k = 0; k < count; k++) CHECK(values[k] == atan2(x[k], u) * 3);
        free(x), free(values), free(work);
    }
}

int main(void)
{
    check_a_tape();
    for (int method = PSI_EXTENDED; method <= PSI_UNSCENTED; method++)
        for (size_t n = 1; n <= MOST; n++)
            for (size_t p = 1; p <= MOST; p++) {
                check_a_filter((psi_nonlinear_method)method, PSI_SIMD_BASELINE, n, p);
                check_a_filter((psi_nonlinear_method)method, PSI_SIMD_AUTO, n, p);
                check_the_extras((psi_nonlinear_method)method, PSI_SIMD_BASELINE, n, p);
                check_the_extras((psi_nonlinear_method)method, PSI_SIMD_AUTO, n, p);
            }
    return 0;
}
