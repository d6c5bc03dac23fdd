/* sources: core.c lure*.c */
#include "../../csrc/src/lure/lure.h"
#include "check.h"

enum { STEPS = 21, M = 2 };

/* Every derivative against a central difference, with arguments on both sides of the reach.
 * Buffers have their exact sizes, so that the sanitizer sees any overrun. */
static void check_derivatives(size_t n, size_t p, size_t h, psi_lure_shape shape, psi_simd simd)
{
    const size_t terms = shape == PSI_LURE_TANH ? 0 : 6;
    const size_t count = (n + p) * (n + M + h) + h * (n + M + terms);
    const size_t width = PSI_ROUND_UP(count + 1, PSI_LURE_TILE);
    double *theta = calloc(count, sizeof(double)), *u = calloc(STEPS * M, sizeof(double));
    double *x = calloc(n, sizeof(double)), *dx = calloc(n * width, sizeof(double));
    double *y = calloc(STEPS * p, sizeof(double)), *lower = calloc(STEPS * p, sizeof(double));
    double *rows = calloc(STEPS * p * width, sizeof(double));
    ptrdiff_t *entry = calloc(width, sizeof *entry);
    const psi_lure model = {n, M, p, h, terms, shape, 1.5, theta, psi_simd_resolve(simd)};
    const psi_lure_sensitivity by = {width, entry, dx};
    double *small = malloc(psi_lure_scratch(&model, 0).length * sizeof(double));
    double *large = malloc(psi_lure_scratch(&model, width).length * sizeof(double));
    for (size_t j = 0; j < count; j++) theta[j] = 0.2 * sin(1.0 + (double)(j * j));
    for (size_t j = 0; j < width; j++) entry[j] = j < count ? (ptrdiff_t)j : -1;
    for (size_t k = 0; k < STEPS * M; k++) u[k] = 8.0 * sin((double)(k * k));

    const long before = allocations;
    psi_lure_jacobian(&model, &by, STEPS, u, y, x, rows, large);
    for (size_t j = 0; j < count; j++) {
        const double kept = theta[j], step = 1e-6;
        for (int side = 0; side < 2; side++) {
            theta[j] = side ? kept + step : kept - step;
            psi_clear(x, n);
            psi_lure_run(&model, STEPS, u, x, side ? y : lower, NULL, small);
        }
        theta[j] = kept;
        for (size_t i = 0; i < STEPS * p; i++) {
            const double slope = (y[i] - lower[i]) / (2 * step);
            CHECK(fabs(rows[i * width + j] - slope) < 1e-5 * (1 + fabs(slope)));
        }
    }
    CHECK(allocations == before);
    void *blocks[] = {theta, u, x, dx, y, lower, rows, entry, small, large};
    for (size_t i = 0; i < sizeof blocks / sizeof *blocks; i++) free(blocks[i]);
}

int main(void)
{
    const size_t sizes[][3] = {{1, 1, 0}, {1, 1, 1}, {2, 1, 5}, {4, 2, 2}, {6, 3, 3}};
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++)
        for (psi_lure_shape shape = PSI_LURE_TANH; shape <= PSI_LURE_SPLINE; shape++) {
            check_derivatives(sizes[i][0], sizes[i][1], sizes[i][2], shape, PSI_SIMD_BASELINE);
            check_derivatives(sizes[i][0], sizes[i][1], sizes[i][2], shape, PSI_SIMD_AUTO);
        }
    return 0;
}
