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

int main(void)
{
    known_answers_and_refusals();
    for (size_t n = 1; n <= MOST; n++)
        for (size_t p = 1; p <= 9; p += p < 3 ? 1 : 6)
            sweep_size(n, (n + p) % 3 * (n == 2 ? 8 : 1), p, (n + p) % 4 == 0);
    return 0;
}
