/* sources: core.c predictor*.c */
#include "../../csrc/src/predictor/predictor.h"
#include "check.h"

enum { STEPS = 37, WIDTH = PSI_PREDICTOR_TILE };

/* n equal states with pole 0.5 and no input, each output reading their mean. Buffers have their
 * exact sizes, so that the sanitizer sees any overrun. */
static void check_free_response(size_t n, size_t p, psi_simd simd)
{
    const size_t stride = n + p;
    double *theta = calloc((n + p) * stride, sizeof(double));
    double *driven = calloc((n + p) * WIDTH, sizeof(double));
    double *dx = calloc(n * WIDTH, sizeof(double));
    double *y = calloc(STEPS * p, sizeof(double)), *yhat = calloc(STEPS * p, sizeof(double));
    double *rows = calloc(STEPS * p * WIDTH, sizeof(double)), *weight = calloc(p, sizeof(double));
    double *x = calloc(n, sizeof(double));
    const ptrdiff_t source[WIDTH] = {0}; /* column 0 is by A[0][0] */
    const psi_predictor model = {n, 0, p, theta, psi_simd_resolve(simd)};
    const psi_sensitivity by = {WIDTH, source, driven, weight, dx, 0};
    double *small = malloc(psi_predictor_scratch(&model, 0).length * sizeof(double));
    double *large = malloc(psi_predictor_scratch(&model, WIDTH).length * sizeof(double));
    for (size_t i = 0; i < n; i++) theta[i * stride + i] = 0.5;
    for (size_t i = 0; i < p * n; i++) theta[(n + i / n) * stride + i % n] = 1.0 / n;
    for (size_t i = 0; i < p; i++) weight[i] = 2.0;
    driven[0] = 1.0;
    y[5 * p] = NAN;

    const long before = allocations;
    for (size_t i = 0; i < n; i++) x[i] = 1.0;
    psi_predictor_run(&model, STEPS, y, y, x, yhat, NULL, small);
    for (size_t i = 0; i < n; i++) x[i] = 1.0;
    psi_predictor_jacobian(&model, &by, STEPS, y, y, x, rows, large);
    CHECK(allocations == before);

    for (size_t i = 0; i < STEPS * p; i++) {
        const double k = (double)(i / p), factor = isnan(y[i]) ? 0.0 : 2.0;
        CHECK_CLOSE(yhat[i], pow(0.5, k), 1e-14);
        CHECK_CLOSE(rows[i * WIDTH], factor * k * pow(0.5, k - 1) / n, 1e-14);
        CHECK_CLOSE(rows[i * WIDTH + WIDTH - 1], -factor * pow(0.5, k), 1e-14);
    }
    double *blocks[] = {theta, driven, dx, y, yhat, rows, weight, x, small, large};
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++) free(blocks[i]);
}

int main(void)
{
    for (size_t n = 1; n <= 17; n++)
        for (size_t p = 1; p <= 3; p++) {
            check_free_response(n, p, PSI_SIMD_BASELINE);
            check_free_response(n, p, PSI_SIMD_AUTO);
        }
    return 0;
}
