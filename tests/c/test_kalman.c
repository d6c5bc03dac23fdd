/* sources: core.c covariance.c kalman*.c */
#include <string.h>

#include "check.h"
#include "pysysid/kalman.h"

enum { MOST = 17, STEPS = 30 };

static double uniform(void)
{
    static unsigned long long state = 1;
    state = state * 6364136223846793005ull + 1442695040888963407ull;
    return (double)(state >> 11) / 4503599627370496.0 - 1.0;
}

static void fill(double *values, size_t count, double scale)
{
    for (size_t i = 0; i < count; i++) values[i] = scale * uniform();
}

static void identity(double *M, size_t size)
{
    for (size_t i = 0; i < size * size; i++) M[i] = i % (size + 1) == 0;
}

/* Blocks of exactly the stated size, so that the sanitizer sees any overrun. */
static psi_kalman *create(size_t n, size_t m, size_t p, psi_kalman_form form, psi_simd simd)
{
    psi_kalman *f = malloc(psi_kalman_size(n, m, p));
    CHECK(psi_kalman_init(f, n, m, p, form, simd) == PSI_OK);
    return f;
}

/* Every form and path gives the same smoothed states, and nothing allocates once set up. */
static void sweep_size(size_t n, size_t m, size_t p, int continuous)
{
    static double A[MOST * MOST], B[MOST * MOST], C[MOST * MOST], D[MOST * MOST], Q[MOST * MOST];
    static double R[MOST * MOST], S[MOST * MOST], E[MOST * MOST], y[STEPS * MOST], u[STEPS * MOST];
    static double x[STEPS * MOST], first[STEPS * MOST], P[STEPS * MOST * MOST], last[MOST];
    fill(A, n * n, 1.5 / sqrt((double)n)), fill(B, n * m, 1), fill(C, p * n, 1), fill(D, p * m, 1);
    fill(S, n * p, continuous ? 0.0 : 0.05), fill(y, STEPS * p, 1), fill(u, STEPS * m, 1);
    identity(Q, n), identity(R, p), identity(E, m);
    for (size_t i = 3; i < STEPS * p; i += 7) y[i] = NAN;

    for (int variant = 0; variant < 6; variant++) {
        psi_kalman *f = create(n, m, p, (psi_kalman_form)(variant % 3),
                               variant < 3 ? PSI_SIMD_BASELINE : PSI_SIMD_AUTO);
        void *work = malloc(psi_kalman_smooth_size(f, STEPS));
        const long before = allocations;
        CHECK(psi_kalman_set_dynamics(f, A, B, Q) == PSI_OK);
        CHECK(psi_kalman_set_sensor(f, C, D, R) == PSI_OK);
        CHECK(psi_kalman_set_coupling(f, S, E) == PSI_OK);
        CHECK(psi_kalman_set_gate(f, 50.0) == PSI_OK);
        if (continuous) CHECK(psi_kalman_set_interval(f, 0.7) == PSI_OK);
        if (n > 6) CHECK(psi_kalman_set_prior(f, NULL, Q) == PSI_OK);

        CHECK(psi_kalman_smooth(f, STEPS, y, u, x, P, work) == PSI_OK);
        if (!variant) memcpy(first, x, sizeof x);
        for (size_t i = 0; variant % 3 != PSI_FORM_COVARIANCE && i < STEPS * n; i++)
            CHECK_CLOSE(x[i], first[i], 1e-6 * (1 + fabs(first[i])));

        size_t done;
        CHECK(psi_kalman_run(f, STEPS - 2, y, u, NULL, P, &done) == PSI_OK && done == STEPS - 2);
        CHECK(psi_kalman_correct(f, y + done * p, u + done * m) == PSI_OK);
        CHECK(psi_kalman_predict(f, u + done * m) == PSI_OK);
        CHECK(psi_kalman_step(f, y + (done + 1) * p, u + (done + 1) * m, last) == PSI_OK);
        for (size_t i = 0; i < n; i++)
            CHECK_CLOSE(last[i], x[(STEPS - 1) * n + i], 1e-9 * (1 + fabs(last[i])));
        CHECK(allocations == before);
        free(work), free(f);
    }
}

static void known_answers_and_refusals(void)
{
    const double one = 1, minus = -1, five = 5, seven = 7, huge = 1e200, infinite = INFINITY;
    double x, P;
    psi_kalman *f = create(1, 0, 1, PSI_FORM_AUTO, PSI_SIMD_AUTO);
    CHECK(psi_kalman_set_dynamics(f, &one, NULL, NULL) == PSI_OK);
    CHECK(psi_kalman_set_sensor(f, &one, NULL, &one) == PSI_OK);
    psi_kalman_estimate(f, NULL, &P);
    CHECK(isinf(P));
    CHECK(psi_kalman_step(f, &five, NULL, &x) == PSI_OK && x == 5);

    CHECK(psi_kalman_step(f, &infinite, NULL, &x) == PSI_BAD_INPUT);
    CHECK(psi_kalman_step(f, &huge, NULL, &x) == PSI_DIVERGED);
    CHECK(psi_kalman_step(f, NULL, NULL, &x) == PSI_BAD_ARGUMENT);
    CHECK(psi_kalman_set_sensor(f, &seven, NULL, &minus) == PSI_INDEFINITE);
    CHECK(psi_kalman_set_coupling(f, &one, NULL) == PSI_INDEFINITE);
    CHECK(psi_kalman_set_prior(f, &infinite, NULL) == PSI_BAD_INPUT);
    CHECK(psi_kalman_set_interval(f, -1) == PSI_BAD_ARGUMENT);
    CHECK(psi_kalman_size(0, 0, 1) == 0 && psi_kalman_size((size_t)-1, 0, 1) == 0);
    CHECK(psi_kalman_smooth_size(f, (size_t)-1) == 0);

    psi_kalman *moved = malloc(psi_kalman_size(1, 0, 1));
    memcpy(moved, f, psi_kalman_size(1, 0, 1));
    free(f);
    CHECK(psi_kalman_correct(moved, &seven, NULL) == PSI_OK);
    psi_kalman_estimate(moved, &x, &P);
    CHECK(x == 6 && P == 0.5);
    CHECK_CLOSE(psi_kalman_loglik(moved), -log(2 * acos(-1.0)) - log(2.0) / 2 - 1, 1e-14);

    const double C[2] = {1, 1}, R[4] = {1, 0, 0, 1}, y[2] = {2, 2};
    psi_kalman *pair = create(1, 0, 2, PSI_FORM_AUTO, PSI_SIMD_AUTO);
    CHECK(psi_kalman_set_sensor(pair, C, NULL, R) == PSI_OK);
    CHECK(psi_kalman_transfer(pair, moved) == PSI_OK);
    CHECK(psi_kalman_correct(pair, y, NULL) == PSI_OK);
    CHECK(psi_kalman_transfer(moved, pair) == PSI_OK);
    psi_kalman_estimate(moved, &x, &P);
    CHECK_CLOSE(x, 4, 1e-14);
    CHECK_CLOSE(P, 0.25, 1e-15);
    free(pair), free(moved);
}

/* A state taken between any two calls carries the run on: to the bit on the same path. */
static void resume(psi_kalman_form form, psi_simd from, psi_simd to)
{
    enum { N = 5, P = 2 };
    double A[N * N], C[P * N], Q[N * N], R[P * P], S[N * P], y[P], x[2][N], cov[2][N * N];
    fill(A, N * N, 0.6), fill(C, P * N, 1), fill(S, N * P, 0.1), identity(Q, N), identity(R, P);
    psi_kalman *f[2] = {create(N, 0, P, form, from), create(N, 0, P, form, to)};
    double *state = malloc(psi_kalman_state_length(f[0]) * sizeof *state);
    const double tolerance = from == to ? 0.0 : 1e-10;
    const long before = allocations;
    for (int i = 0; i < 2; i++) {
        CHECK(psi_kalman_set_dynamics(f[i], A, NULL, Q) == PSI_OK);
        CHECK(psi_kalman_set_sensor(f[i], C, NULL, R) == PSI_OK);
        CHECK(psi_kalman_set_coupling(f[i], S, NULL) == PSI_OK);
    }
    for (int call = 0; call < STEPS; call++) { /* from a diffuse start */
        CHECK(psi_kalman_set_prior(f[1], NULL, Q) == PSI_OK);
        psi_kalman_get_state(f[0], state);
        CHECK(psi_kalman_set_state(f[1], state) == PSI_OK);
        fill(y, P, 1);
        if (call % 8 == 2) y[0] = NAN;
        for (int i = 0; i < 2; i++) {
            CHECK(!(call % 2 ? psi_kalman_predict(f[i], NULL) : psi_kalman_correct(f[i], y, NULL)));
            psi_kalman_estimate(f[i], x[i], cov[i]);
        }
        for (size_t j = 0; j < N; j++) CHECK_CLOSE(x[1][j], x[0][j], tolerance);
        for (size_t j = 0; j < N * N; j++)
            CHECK(cov[1][j] == cov[0][j] || fabs(cov[1][j] / cov[0][j] - 1) <= tolerance);
        CHECK_CLOSE(psi_kalman_loglik(f[1]), psi_kalman_loglik(f[0]), tolerance);
    }
    CHECK(allocations == before);
    free(state), free(f[0]), free(f[1]);
}

static void refused_states(void)
{
    enum { STEP, INTERVAL, DETERMINANT = 3, CORRECTED, USAGE = 8, FACTORED = 10, DIFFUSE };
    enum { P = FACTORED + 5, U = P + 4, D = U + 4, LENGTH = 48 };
    const struct {
        size_t entry;
        double value;
        psi_status status;
    } faults[] = {
        {STEP, 0.5, PSI_BAD_INPUT},       {INTERVAL, 0.1, PSI_BAD_ARGUMENT},
        {DETERMINANT, 0, PSI_BAD_INPUT},  {CORRECTED, 2, PSI_BAD_INPUT},
        {USAGE, 3, PSI_BAD_INPUT},        {FACTORED, -1, PSI_BAD_INPUT},
        {DIFFUSE, 3, PSI_BAD_INPUT},      {P, -1, PSI_INDEFINITE},
        {U, 2, PSI_BAD_INPUT},            {U + 1, 1, PSI_BAD_INPUT},
        {D, -1, PSI_INDEFINITE},          {LENGTH - 1, NAN, PSI_BAD_INPUT},
    };
    const double I[4] = {1, 0, 0, 1}, S[2] = {0.1, 0};
    const size_t bytes = psi_kalman_size(2, 0, 1);
    psi_kalman *f = create(2, 0, 1, PSI_FORM_SQRT, PSI_SIMD_AUTO), *copy = malloc(bytes);
    double state[LENGTH];
    CHECK(psi_kalman_state_length(f) == LENGTH);
    CHECK(!psi_kalman_set_dynamics(f, I, NULL, I) && !psi_kalman_set_sensor(f, I, NULL, I));
    CHECK(!psi_kalman_set_coupling(f, S, NULL) && !psi_kalman_step(f, I, NULL, NULL));
    memcpy(copy, f, bytes);
    for (size_t i = 0; i < sizeof faults / sizeof *faults; i++) {
        psi_kalman_get_state(f, state);
        state[faults[i].entry] = faults[i].value;
        CHECK(psi_kalman_set_state(f, state) == faults[i].status);
    }
    CHECK(psi_kalman_set_state(f, NULL) == PSI_BAD_ARGUMENT);
    CHECK(memcmp(copy, f, bytes) == 0);
    free(f), free(copy);
}

int main(void)
{
    known_answers_and_refusals();
    for (size_t n = 1; n <= MOST; n++)
        for (size_t p = 1; p <= 9; p += p < 3 ? 1 : 6)
            sweep_size(n, (n + p) % 3 * (n == 2 ? 8 : 1), p, (n + p) % 4 == 0);
    refused_states();
    for (int form = PSI_FORM_AUTO; form <= PSI_FORM_SQRT; form++) {
        resume((psi_kalman_form)form, PSI_SIMD_AUTO, PSI_SIMD_AUTO);
        resume((psi_kalman_form)form, PSI_SIMD_AUTO, PSI_SIMD_BASELINE);
    }
    return 0;
}
