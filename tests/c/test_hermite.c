/* sources: core.c covariance.c hermite*.c likelihood*.c */
#include <string.h>

#include "../../csrc/src/hermite/hermite_terms.h"
#include "check.h"
#include "pysysid/hermite.h"

static double factorial(int k) { return k < 2 ? 1.0 : k * factorial(k - 1); }

static double he(int k, double z)
{
    double before = 0.0, value = 1.0;
    for (int j = 0; j < k; j++) {
        const double next = z * value - j * before;
        before = value;
        value = next;
    }
    return value;
}

/* E[He_a He_b He_c] in closed form. */
static double triple(int a, int b, int c)
{
    const int s = (a + b + c) / 2, vanishes = (a + b + c) % 2 || s < a || s < b || s < c;
    if (vanishes) return 0.0;
    return factorial(a) * factorial(b) * factorial(c) /
           (factorial(s - a) * factorial(s - b) * factorial(s - c));
}

/* The trapezoid rule is exact to rounding here. */
static void test_product_formula_by_quadrature(void)
{
    for (int a = 0; a <= 4; a++)
        for (int b = 0; b <= 3; b++)
            for (int c = 0; c <= 7; c++) {
                double sum = 0.0;
                for (double z = -14.0; z <= 14.0; z += 0.5)
                    sum += he(a, z) * he(b, z) * he(c, z) * exp(-z * z / 2);
                CHECK_CLOSE(0.5 * sum / sqrt(8 * atan(1.0)), triple(a, b, c), 1e-10);
            }
}

static void test_products(void)
{
    enum { W = 4, BY = 3, TERMS = 36 };
    psi_terms *t = malloc(psi_terms_length(2, W + BY) * sizeof(double));
    static double w[TERMS], rows[TERMS * TERMS];
    psi_terms_init(t, 2, W + BY);
    const unsigned char *p = psi_terms_powers(t);
    for (int degree = 0; degree <= W + BY; degree += degree ? 5 : 2) /* truncated and whole */
        for (int a = 0; a < psi_terms_upto(t, W); a++) {
            w[a] = 1.0;
            psi_series_products(t, w, W, BY, degree, rows, TERMS);
            w[a] = 0.0;
            for (int b = 0; b < psi_terms_upto(t, BY); b++)
                for (int c = 0; c < psi_terms_upto(t, degree); c++)
                    CHECK_CLOSE(rows[b * TERMS + c] * psi_terms_list(t)[c].factorial,
                                triple(p[2 * a], p[2 * b], p[2 * c]) *
                                    triple(p[2 * a + 1], p[2 * b + 1], p[2 * c + 1]),
                                1e-10);
        }
    free(t);
}

/* x_i+ = x_i / 2 + x_(i+1)^2 / 5 + u, and y_i = x_(i mod n). */
static psi_status dynamics(const psi_function *self, size_t count, const double *x, const double *u,
                           double *values, double *work)
{
    (void)work;
    for (size_t i = 0; i < self->n_states; i++)
        for (size_t j = 0; j < count; j++) {
            const double other = x[(i + 1) % self->n_states * count + j];
            values[i * count + j] = x[i * count + j] / 2 + other * other / 5 + u[0];
        }
    return u[0] == 13.0 ? PSI_CALLBACK : PSI_OK;
}

static psi_status sensor(const psi_function *self, const double *x, const double *u,
                         const double *scale, double *value, double *jacobian, double *hessian,
                         double *work)
{
    const size_t n = self->n_states;
    (void)u, (void)scale, (void)hessian, (void)work;
    for (size_t i = 0; i < self->n_values; i++) {
        value[i] = x[i % n];
        for (size_t k = 0; k < n; k++) jacobian[i * n + k] = k == i % n;
    }
    return PSI_OK;
}

enum { MOST = 4, STEPS = 8 };

static psi_hermite_density noise(double *cov, size_t dims, double variance, int order)
{
    static const double coefficients[126] = {[3] = 0.02, [4] = 0.01, [6] = 0.01, [10] = 0.01};
    for (size_t i = 0; i < dims * dims; i++) cov[i] = i % (dims + 1) ? 0.0 : variance;
    return (psi_hermite_density){NULL, cov, order, coefficients};
}

/* Blocks of the exact size let the sanitizer see any stray access. */
static void test_filter(size_t n, size_t p, int order, int noise_order, double variance,
                        psi_hermite_method method, psi_simd simd)
{
    const psi_function f = {.n_states = n, .n_inputs = 1, .n_values = n, .evaluate_many = dynamics};
    const psi_function h = {.n_states = n, .n_inputs = 1, .n_values = p, .order = 1, .affine = 1,
                            .evaluate = sensor};
    double P0[MOST * MOST], Q[MOST * MOST], R[MOST * MOST], y[STEPS * MOST], u[STEPS] = {0.1};
    const psi_hermite_options config = {&f, &h, NULL, noise(P0, n, 1.0, 0),
                                       noise(Q, n, variance, noise_order),
                                       noise(R, p, variance, noise_order), method, order, 2, 0};
    const size_t size = psi_hermite_size(&config);
    psi_hermite *filter = malloc(size), *moved = malloc(size), *resumed = malloc(size);
    static double x[STEPS * MOST], P[STEPS * MOST * MOST], S[STEPS * MOST * MOST], c[STEPS * 210];
    const psi_hermite_history history = {.x = x, .P = P, .innovation_cov = S, .coefficients = c};
    double first[MOST], second[MOST], third[MOST];
    const double refused = 13.0, infinite[MOST] = {INFINITY};
    psi_hermite_state state;
    size_t done;

    for (size_t i = 0; i < STEPS * p; i++)
        y[i] = i % 5 == 3 ? NAN : i / p == 5 ? 5.0 : sin(1.0 * i);
    const long before = allocations;
    CHECK(psi_hermite_init(filter, size - 1, &config, simd) == PSI_BAD_ARGUMENT);
    CHECK(psi_hermite_init(filter, size, &config, simd) == PSI_OK);
    CHECK(psi_hermite_run(filter, STEPS, y, u, &history, &done) == PSI_OK && done == STEPS);
    for (size_t i = 0; i < STEPS * n; i++) CHECK(isfinite(x[i]) && P[i * n + i % n] > 0.0);

    memcpy(moved, filter, size);
    psi_hermite_get_state(filter, &state);
    CHECK(psi_hermite_init(resumed, size, &config, simd) == PSI_OK);
    CHECK(psi_hermite_set_state(resumed, &state) == PSI_OK);
    CHECK(psi_hermite_step(filter, y, &refused, first) == PSI_CALLBACK);
    CHECK(psi_hermite_correct(filter, infinite, u) == PSI_BAD_INPUT);
    CHECK(psi_hermite_predict(filter, NULL) == PSI_BAD_ARGUMENT);
    CHECK(psi_hermite_coefficients(filter, c) == PSI_OK && c[0] == 1.0);
    CHECK(psi_hermite_step(filter, y, u, first) == PSI_OK);
    CHECK(psi_hermite_step(moved, y, u, second) == PSI_OK);
    CHECK(psi_hermite_step(resumed, y, u, third) == PSI_OK);
    CHECK(!memcmp(first, second, n * sizeof *first) && !memcmp(first, third, n * sizeof *first));
    CHECK(allocations == before);
    free(filter), free(moved), free(resumed);
}

/* y_i = the distance from (3, i), and R = (1 + x_0^2) / 10. */
static psi_status ranges(const psi_function *self, size_t count, const double *x, const double *u,
                         double *values, double *work)
{
    (void)u, (void)work;
    for (size_t i = 0; i < self->n_values; i++)
        for (size_t j = 0; j < count; j++)
            values[i * count + j] = hypot(x[j] - 3.0, x[(self->n_states - 1) * count + j] - i);
    return PSI_OK;
}

static psi_status spread(const psi_function *self, size_t count, const double *x, const double *u,
                         double *values, double *work)
{
    (void)self, (void)u, (void)work;
    for (size_t j = 0; j < count; j++) values[j] = (1.0 + x[j] * x[j]) / 10;
    return PSI_OK;
}

static psi_status at_one_point(const psi_function *self, const double *x, const double *u,
                               const double *scale, double *value, double *jacobian,
                               double *hessian, double *work)
{
    (void)scale, (void)jacobian, (void)hessian;
    return self->evaluate_many(self, 1, x, u, value, work);
}

enum { SERIES_NOISES, VARYING, HEAVY_TAILS, KINDS };

/* A narrow process noise takes the prediction's series, and a wide one its mixture. */
static void test_any_likelihood(size_t n, int order, int kind, double variance, psi_simd simd)
{
    const psi_function f = {.n_states = n, .n_inputs = 1, .n_values = n, .evaluate_many = dynamics};
    const psi_function h = {.n_states = n, .n_inputs = 1, .n_values = 2, .evaluate_many = ranges};
    const psi_function varying = {.n_states = n, .n_values = 1, .evaluate = at_one_point,
                                  .evaluate_many = spread};
    const psi_function more = {.n_states = n, .n_values = MOST, .evaluate = at_one_point,
                               .evaluate_many = ranges};
    psi_function linear = more;
    linear.affine = linear.order = 1, linear.evaluate = sensor, linear.n_values = 3;
    double P0[MOST * MOST], Q[MOST * MOST], R[4], R3[9], y[STEPS * 2], u[STEPS] = {0.1};
    const psi_sensor sensors[] = {{&more, NULL, &varying, NULL}, {&linear, R3, NULL, NULL}};
    const int noise_order = kind == SERIES_NOISES ? 4 : 0;
    const double dof = kind == HEAVY_TAILS ? 4.0 : 0.0, readings[MOST] = {2.9, NAN, 3.4, 4.0};
    const psi_hermite_options config = {&f, &h, NULL, noise(P0, n, 0.5, order),
                                       noise(Q, n, variance, noise_order),
                                       noise(R, 2, 0.1, noise_order), PSI_HERMITE_FUSED,
                                       order, 0, 0};
    psi_hermite_extras extras = {1, kind == VARYING ? &varying : NULL, dof, dof, NULL, sensors, 2};
    const size_t size = psi_hermite_size_with(&config, &extras);
    psi_hermite *filter = malloc(size), *moved = malloc(size);
    static double x[STEPS * MOST], P[STEPS * MOST * MOST], c[STEPS * 210];
    const psi_hermite_history history = {.x = x, .P = P, .coefficients = c};
    double first[MOST], second[MOST], cov[MOST * MOST];
    unsigned char flags[STEPS];
    size_t done;

    noise(R3, 3, 1.0, 0);
    for (size_t i = 0; i < STEPS * 2; i++) y[i] = i % 5 == 3 ? NAN : 3.0 + 0.2 * sin(1.0 * i);
    const long before = allocations;
    CHECK(psi_hermite_init_with(filter, size - 1, &config, &extras, simd) == PSI_BAD_ARGUMENT);
    CHECK(psi_hermite_init_with(filter, size, &config, &extras, simd) == PSI_OK);
    CHECK(psi_hermite_run_with(filter, STEPS, y, u, &history, flags, NULL, &done) == PSI_OK);
    CHECK(flags[STEPS - 1] == psi_hermite_flags(filter));
    memcpy(moved, filter, size);
    CHECK(psi_hermite_smooth(filter, STEPS, u, x, P, c, &done) == PSI_OK && done == STEPS - 1);
    for (size_t i = 0; i < STEPS * n; i++) CHECK(isfinite(x[i]) && P[i * n + i % n] > 0.0);
    CHECK(psi_hermite_step(filter, y, u, first) == PSI_OK);
    CHECK(psi_hermite_step(moved, y, u, second) == PSI_OK);
    CHECK(!memcmp(first, second, n * sizeof *first));

    CHECK(psi_hermite_correct_with(filter, sensors, readings, NULL, NULL) == PSI_OK);
    CHECK(psi_hermite_innovation(filter, first, cov, NULL) == MOST && isnan(first[1]));
    CHECK(psi_hermite_predict_with(filter, u, P0) == PSI_OK);
    CHECK(psi_hermite_correct_with(filter, sensors + 1, u, NULL, NULL) == PSI_OK);
    CHECK(psi_hermite_correct_with(filter, NULL, y, u, R) == PSI_OK);
    extras.n_sensors = 0;
    CHECK(psi_hermite_init_with(filter, size, &config, &extras, simd) == PSI_OK);
    CHECK(psi_hermite_correct_with(filter, sensors, readings, NULL, NULL) == PSI_BAD_ARGUMENT);
    extras.process_dof = 2.0;
    CHECK(psi_hermite_size_with(&config, &extras) == 0);
    CHECK(allocations == before);
    free(filter), free(moved);
}

static void test_limits(void)
{
    psi_function f = {.n_states = 6, .n_values = 6, .evaluate_many = dynamics};
    psi_function h = {.n_states = 6, .n_values = 1, .order = 1, .evaluate = sensor};
    psi_hermite_options config = {.f = &f, .h = &h, .order = 6};
    CHECK(psi_hermite_size(&config) > 0);
    config.order = 7;
    CHECK(psi_hermite_size(&config) == 0);
    config.order = 4, config.nodes = 128;
    CHECK(psi_hermite_size(&config) == 0);
    config.nodes = 0, config.method = PSI_HERMITE_SERIES, config.degree = 60;
    CHECK(psi_hermite_size(&config) == 0);
    config.degree = 2, config.measurement_noise.order = 10, h.n_values = 1000;
    CHECK(psi_hermite_size(&config) == 0);
    CHECK(psi_hermite_size(NULL) == 0);
    CHECK(psi_hermite_terms(6, 4) == 210 && psi_hermite_terms(1000, 10) == 0);
}

int main(void)
{
    test_product_formula_by_quadrature();
    test_products();
    test_limits();
    for (int path = PSI_SIMD_BASELINE; path <= PSI_SIMD_AVX2; path++)
        for (int method = PSI_HERMITE_FUSED; method <= PSI_HERMITE_SERIES; method++) {
            test_filter(1, 1, 10, 0, 0.3, method, path);
            test_filter(1, 4, 0, 5, 0.3, method, path);
            test_filter(1, 1, 2, 4, 1e-4, method, path);
            test_filter(2, 3, 4, 0, 1e-3, method, path);
            test_filter(2, 2, 3, 4, 0.3, method, path);
            test_filter(3, 1, 3, 3, 0.3, method, path);
        }
    for (int path = PSI_SIMD_BASELINE; path <= PSI_SIMD_AVX2; path++)
        for (int kind = 0; kind < KINDS; kind++) {
            test_any_likelihood(1, 2, kind, 0.3, path);
            test_any_likelihood(1, 6, kind, 1e-5, path);
            test_any_likelihood(2, 4, kind, path == PSI_SIMD_AVX2 ? 0.3 : 1e-3, path);
        }
    return 0;
}
