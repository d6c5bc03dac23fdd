/* sources: rls*.c transfer*.c */
#include <string.h>

#include "check.h"
#include "pysysid/least_squares.h"
#include "pysysid/transfer.h"

static double noise(void)
{
    static unsigned long state = 1;
    state = (state * 1103515245UL + 12345UL) & 0x7fffffffUL;
    return (double)(state >> 8) / (1UL << 22) - 1.0;
}

static void least_squares(void)
{
    const double drift[] = {1e-3, 0, 1e-3}, bad[] = {1, NAN, 1}, huge[] = {1e300, 1, 1};
    psi_rls_options options = {3, 0.99, -1.0, NULL, NULL, 0, drift, 1};
    const size_t size = psi_rls_size(&options);
    psi_rls *rls = malloc(size), *twin = malloc(size);
    double state[14], after[14], std[3], error;
    const long before = allocations;
    CHECK(psi_rls_init(rls, &options) == PSI_OK && psi_rls_state_length(rls) == 14);
    for (int k = 0; k < 50; k++) {
        const double x[] = {noise(), noise(), 1};
        CHECK(psi_rls_step(rls, k == 9 ? NAN : x[0] + 2 * x[1] + 3, x, &error) == PSI_OK);
    }
    psi_rls_std(rls, std);
    for (int i = 0; i < 3; i++) CHECK_CLOSE(psi_rls_theta(rls)[i], i + 1, 1e-12);
    CHECK(std[0] < 1e-12 && fabs(error) < 1e-12);

    psi_rls_get_state(rls, state);
    CHECK(psi_rls_step(rls, 1, bad, NULL) == PSI_BAD_INPUT);
    CHECK(psi_rls_step(rls, 1, huge, NULL) == PSI_DIVERGED);
    psi_rls_get_state(rls, after);
    CHECK(!memcmp(state, after, sizeof state));
    CHECK(psi_rls_init(twin, &options) == PSI_OK && psi_rls_set_state(twin, state) == PSI_OK);
    CHECK(!memcmp(psi_rls_theta(rls), psi_rls_theta(twin), sizeof std));
    options.n_parameters = (size_t)-1;
    CHECK(psi_rls_size(&options) == 0 && psi_rls_init(rls, &options) == PSI_BAD_ARGUMENT);
    CHECK(allocations == before);
    free(rls), free(twin);
}

static void arx(void)
{
    const size_t nb[] = {1, 1}, nk[] = {0, 2};
    const psi_arx_options options = {1, 1, 2, nb, nk, 1, 1.0};
    psi_arx *estimator = malloc(psi_arx_size(&options));
    CHECK(psi_arx_init(estimator, &options) == PSI_OK);
    double *state = malloc(psi_arx_state_length(estimator) * sizeof *state);
    double y = 0, past[2] = {0, 0};
    const long before = allocations;
    for (int k = 0; k < 2000; k++) {
        const double u[] = {noise(), noise()};
        y = 0.5 * y + u[0] - 2 * past[1] + 3 + 0.01 * noise();
        past[1] = past[0], past[0] = u[1];
        CHECK(psi_arx_step(estimator, k % 50 ? y : NAN, u, NULL) == PSI_OK);
    }
    psi_arx_get_state(estimator, state);
    CHECK(psi_arx_init(estimator, &options) == PSI_OK);
    CHECK(psi_arx_set_state(estimator, state) == PSI_OK);
    const double *theta = psi_rls_theta(psi_arx_regression(estimator));
    CHECK_CLOSE(theta[0], -0.5, 0.01);
    CHECK_CLOSE(theta[2], -2, 0.01);
    CHECK_CLOSE(theta[4], 3, 0.01);
    CHECK(allocations == before);
    free(estimator), free(state);
}

static void coefficients(void)
{
    const psi_rls_options rows[] = {{2, 1, 1, NULL, NULL, 0, NULL, 0},
                                    {1, 1, 1, NULL, NULL, 0, NULL, 0}};
    const psi_coefficients_options options = {1, 1, 1, 0, rows};
    psi_coefficients *estimator = malloc(psi_coefficients_size(&options));
    double x = 1, error[2], state[16];
    const long before = allocations;
    CHECK(psi_coefficients_init(estimator, &options) == PSI_OK);
    for (int k = 0; k < 10; k++) {
        const double u = noise(), measured[] = {k == 4 ? NAN : x, 3 * x};
        CHECK(psi_coefficients_step(estimator, measured, &u, error) == PSI_OK);
        x = 0.9 * x + 2 * u;
    }
    CHECK(psi_coefficients_state_length(estimator) == 16);
    psi_coefficients_get_state(estimator, state);
    CHECK(psi_coefficients_set_state(estimator, state) == PSI_OK);
    CHECK_CLOSE(psi_rls_theta(psi_coefficients_row(estimator, 0))[1], 2, 1e-12);
    CHECK_CLOSE(psi_rls_theta(psi_coefficients_row(estimator, 1))[0], 3, 1e-12);
    CHECK(!psi_coefficients_row(estimator, 2) && allocations == before);
    free(estimator);
}

/* a and b of x[k+1] = a x + b u change places at each sample, and c of y = c x fades. */
static void tied_coefficients(void)
{
    const double transition[] = {0, 1, 0, 1, 0, 0, 0, 0, 0.9}, singular[9] = {1};
    const double covariance[] = {1, 0.5, 0.5, 1};
    const double *chosen = singular;
    const psi_rls_options all = {3, 1, 1, NULL, NULL, 0, NULL, 0};
    const psi_coefficients_options options = {1, 1, 1, 0, &all};
    const psi_coefficients_extras extras = {covariance, &chosen};
    psi_coefficients *estimator = malloc(psi_coefficients_size_with(&options, &extras));
    double x = 1, c = 3, theta[3], std[3];
    const long before = allocations;
    CHECK(psi_coefficients_init_with(estimator, &options, &extras) == PSI_SINGULAR);
    chosen = transition;
    CHECK(psi_coefficients_init_with(estimator, &options, &extras) == PSI_OK);
    for (int k = 0; k < 10; k++, c *= 0.9) {
        const double u = noise(), measured[] = {k == 4 ? NAN : x, c * x};
        CHECK(psi_coefficients_step(estimator, measured, &u, NULL) == PSI_OK);
        x = k % 2 ? 0.5 * x + 0.8 * u : 0.8 * x + 0.5 * u;
    }
    psi_coefficients_estimate(estimator, theta, std);
    CHECK_CLOSE(theta[0], 0.5, 1e-12);
    CHECK_CLOSE(theta[1], 0.8, 1e-12);
    CHECK_CLOSE(theta[2], c, 1e-12);
    CHECK(isfinite(std[0]) && !psi_coefficients_row(estimator, 1) && allocations == before);
    free(estimator);
}

/* b / (s + 1) behind a dead time, where b goes from 2 to 3. */
static void watched_transfer(double delay)
{
    const double Q = 1e-8, decay = exp(-0.05); /* over a quarter of a sample */
    const psi_transfer_options options = {PSI_TRANSFER_DIRECT, 1, 0, 0.2, 0, 1, 0};
    const psi_transfer_extras extras = {1, delay, &Q};
    psi_transfer *f = malloc(psi_transfer_size_with(&options, &extras));
    CHECK(psi_transfer_init_with(f, &options, &extras) == PSI_OK);
    double *state = calloc(psi_transfer_state_length(f), sizeof *state), u[1500], x = 0;
    state[2] = 1.1, state[3] = 1.8;    /* theta */
    state[14] = 0.1, state[19] = 0.4;  /* its variances */
    state[25] = state[26] = 4;         /* those of x and the offset, per squared error */
    state[37] = 0.25, state[38] = 1;   /* its ceilings */
    const long before = allocations;
    CHECK(psi_transfer_set_state(f, state) == PSI_OK);
    for (int k = 0; k < 1500; k++) {
        u[k] = k % 4 ? u[k - 1] : noise();
        CHECK(psi_transfer_step(f, (k < 800 ? 2 : 3) * x + 0.02 * noise(), u[k], NULL) == PSI_OK);
        for (int at = 4 * k - (int)(4 * delay), end = at + 4; at < end; at++) {
            x = decay * x + (1 - decay) * (at < 0 ? 0 : u[at / 4]);
        }
        if (k == 799) CHECK(!psi_transfer_doubts(f));
        if (k != 900) continue;
        CHECK(psi_transfer_doubts(f));
        psi_transfer_restart(f);
    }
    CHECK(!psi_transfer_doubts(f) && allocations == before);
    CHECK_CLOSE(psi_transfer_theta(f)[0], 1, 0.02);
    CHECK_CLOSE(psi_transfer_theta(f)[1], 3, 0.05);
    free(f), free(state);
}

/* Feeds the filter the output of its own realization, from a guess that is 2% off. */
static void transfer(psi_transfer_form form, size_t n, size_t m, int steps)
{
    /* Set field by field over rubbish, so that a field which a program cannot know would show. */
    psi_transfer_options options;
    memset(&options, 0x5a, sizeof options);
    options.form = form, options.n_poles = n, options.n_zeros = m, options.dt = 0.3;
    options.euler = options.adapts_noise = options.offset_at_input = 0;
    psi_transfer *f = malloc(psi_transfer_size(&options));
    CHECK(psi_transfer_init(f, &options) == PSI_OK);
    const size_t p = psi_transfer_n_parameters(f), N = n + 1 + p;
    double *state = calloc(psi_transfer_state_length(f), sizeof *state);
    double theta[28], std[28], system[121], x[11] = {0}, next[11], error;
    for (size_t i = 0; i < p; i++) {
        const size_t place = n + 1 + i;
        theta[i] = (form == PSI_TRANSFER_FACTORED ? -1.0 : 1.0) * (1.0 + 0.7 * (double)i);
        state[place] = 1.02 * theta[i];
        state[N + place * (N + 1)] = 1e-3 * theta[i] * theta[i];
    }
    state[N + N * N] = 1e-8;
    const long before = allocations;
    CHECK(psi_transfer_set_state(f, state) == PSI_OK);
    CHECK(psi_transfer_system(f, theta, system) == PSI_OK);
    for (int k = 0; k < steps; k++) {
        x[n] = noise();
        for (size_t i = 0; i <= n; i++) {
            next[i] = 0;
            for (size_t j = 0; j <= n; j++) next[i] += system[i * (n + 1) + j] * x[j];
        }
        CHECK(psi_transfer_step(f, next[n], x[n], &error) == PSI_OK);
        memcpy(x, next, n * sizeof *x);
    }
    CHECK(psi_transfer_step(f, INFINITY, 0, NULL) == PSI_BAD_INPUT);
    psi_transfer_std(f, std);
    for (size_t i = 0; i < p && steps > 100; i++) {
        CHECK_CLOSE(psi_transfer_theta(f)[i], theta[i], 2e-3 * fabs(theta[i]));
        CHECK(std[i] > 0 && std[i] < 0.01 * fabs(theta[i]));
    }
    CHECK(allocations == before);
    free(f), free(state);
}

int main(void)
{
    const psi_transfer_options too_many = {.n_poles = 11, .dt = 1.0};
    const psi_transfer_options one_pole = {.n_poles = 1, .dt = 1.0};
    const psi_transfer_extras too_late = {.delay = 1e30};
    least_squares();
    arx();
    coefficients();
    tied_coefficients();
    watched_transfer(0.0);
    watched_transfer(2.25);
    CHECK(psi_transfer_size(&too_many) == 0 && psi_transfer_size_with(&one_pole, &too_late) == 0);
    for (psi_transfer_form form = PSI_TRANSFER_DIRECT; form <= PSI_TRANSFER_FACTORED; form++) {
        const size_t most = PSI_TRANSFER_MAX_POLES;
        transfer(form, 2, 1, 400);
        transfer(form, most, most - (form == PSI_TRANSFER_CASCADE), 2);
    }
    return 0;
}
