/* sources: core.c covariance.c kalman*.c many*.c */
#include "../../csrc/src/many/many.h"
#include "check.h"

enum { SERIES = 43, STEPS = 21 };

static double *filled(size_t count, double scale)
{
    static unsigned state = 1;
    double *values = malloc(count * sizeof *values);
    for (size_t i = 0; i < count; i++) {
        state = state * 1664525u + 1013904223u;
        values[i] = scale * ((double)(state >> 8) / 0x800000 - 1);
    }
    return values;
}

static double *identity(size_t n)
{
    double *M = filled(n * n, 0);
    for (size_t i = 0; i < n; i++) M[i * n + i] = 1;
    return M;
}

/* With `collide`, all series get one key, though only the first half have the same gaps. */
static void check_size(size_t n, size_t p, psi_simd simd, int diffuse, int collide)
{
    const size_t rows = SERIES * STEPS, bytes = psi_kalman_size(n, 1, p);
    double *A = filled(n * n, 1 / sqrt((double)n)), *B = filled(n, 1), *C = filled(p * n, 1);
    double *Q = identity(n), *R = identity(p), *y = filled(rows * p, 1), *u = filled(rows, 1);
    for (size_t i = 0; i < rows * p; i++)
        if (i < rows * p / 2 ? i % (STEPS * p) % 5 == 3 : y[i] > 0.7) y[i] = NAN;
    psi_kalman *f = malloc(bytes), *g = malloc(bytes);
    CHECK(!psi_kalman_init(f, n, 1, p, PSI_FORM_AUTO, simd) && !psi_kalman_set_dynamics(f, A, B,
                                                                                        Q));
    CHECK(!psi_kalman_set_sensor(f, C, NULL, R) && !psi_kalman_set_prior(f, NULL,
                                                                         diffuse ? NULL : Q));

    const psi_kalman_job job = {
        .count = STEPS, .halves = KALMAN_STEP, .y = y, .u = u, .records = 1,
        .x = filled(rows * n, 0), .x_pred = filled(rows * n, 0), .innovation = filled(rows * p, 0),
        .P = filled(rows * n * n, 0), .P_pred = filled(rows * n * n, 0),
        .innovation_cov = filled(rows * p * p, 0),
    };
    size_t order[SERIES];
    uint64_t keys[SERIES] = {0};
    double loglik[SERIES], *x = filled(STEPS * n, 0), *P = filled(STEPS * n * n, 0);
    psi_many *batch = malloc(psi_many_size(f));
    const long before = allocations;
    for (size_t i = 0; i < SERIES; i++) order[i] = i;
    if (!collide) psi_many_keys(y, SERIES, STEPS * p, keys);
    psi_many_init(batch, f, &job, SERIES, order, keys, loglik);
    while (batch->first < SERIES) CHECK(psi_many_run(batch, 50) == PSI_OK);
    CHECK(allocations == before);

    for (size_t i = 0, k = 0; i < SERIES; i++, k += STEPS) {
        CHECK(psi_kalman_run(memcpy(g, f, bytes), STEPS, y + k * p, u + k, x, P, NULL) == PSI_OK);
        CHECK(loglik[i] == psi_kalman_loglik(g));
        for (size_t j = 0; j < STEPS * n; j++) CHECK(job.x[k * n + j] == x[j]);
        for (size_t j = 0; j < STEPS * n * n; j++) CHECK(job.P[k * n * n + j] == P[j]);
    }
    void *const blocks[] = {A, B, C, Q, R, y, u, f, g, x, P, batch, job.x, job.x_pred,
                            job.innovation, job.P, job.P_pred, job.innovation_cov};
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++) free(blocks[i]);
}

int main(void)
{
    const size_t sizes[][2] = {{1, 1}, {2, 1}, {3, 4}, {4, 2}, {13, 3}};
    for (psi_simd simd = PSI_SIMD_BASELINE; simd <= PSI_SIMD_NEON; simd++)
        for (int i = 0; i < 5 * 3 && psi_simd_resolve(simd) == simd; i++)
            check_size(sizes[i / 3][0], sizes[i / 3][1], simd, i % 3 == 1, i % 3 == 2);
    return 0;
}
