/* sources: core.c roesser*.c */
#include <stdint.h>
#include <string.h>

#include "check.h"
#include "pysysid/roesser.h"

/* A block of exactly this size, so that the sanitizer sees any overrun; NULL if it is empty. */
static double *random_values(size_t count, double scale)
{
    double *values = count ? malloc(count * sizeof(double)) : NULL;
    for (size_t i = 0; i < count; i++) values[i] = scale * (rand() / (double)RAND_MAX - 0.5);
    return values;
}

static double *duplicate(const double *values, size_t count)
{
    return count ? memcpy(malloc(count * sizeof(double)), values, count * sizeof(double)) : NULL;
}

static void check_against_definition(size_t n_h, size_t n_v, size_t q, size_t p, size_t rows,
                                     size_t columns, psi_simd simd)
{
    const size_t n = n_h + n_v, pixels = rows * columns, bytes = psi_roesser_size(n_h, n_v, q, p);
    double *system = random_values((n + p) * (n + q), 2.0 / (double)(n + 1));
    double *u = random_values(pixels * q, 1.0), *y = random_values(pixels * p, 1.0);
    double *xh = random_values(columns * n_h, 1.0), *h = duplicate(xh, columns * n_h);
    double *xv = random_values(rows * n_v, 1.0), *v = duplicate(xv, rows * n_v);
    psi_roesser *first = malloc(bytes), *model = malloc(bytes);

    const long before = allocations;
    CHECK(psi_roesser_init(first, n_h, n_v, q, p, system, simd) == PSI_OK);
    memcpy(model, first, bytes); /* an object can be moved */
    free(first);
    CHECK(psi_roesser_run(model, rows, columns, u, y, xh, xv) == PSI_OK);
    CHECK(allocations == before);

    for (size_t pixel = 0; pixel < pixels; pixel++) {
        const size_t i = pixel / columns, j = pixel % columns;
        double in[32], out[32] = {0};
        for (size_t k = 0; k < n_h; k++) in[k] = h[j * n_h + k];
        for (size_t k = 0; k < n_v; k++) in[n_h + k] = v[i * n_v + k];
        for (size_t k = 0; k < q; k++) in[n + k] = u[pixel * q + k];
        for (size_t r = 0; r < n + p; r++)
            for (size_t k = 0; k < n + q; k++) out[r] += system[r * (n + q) + k] * in[k];
        for (size_t k = 0; k < n_h; k++) h[j * n_h + k] = out[k];
        for (size_t k = 0; k < n_v; k++) v[i * n_v + k] = out[n_h + k];
        for (size_t k = 0; k < p; k++) CHECK_CLOSE(y[pixel * p + k], out[n + k], 1e-13);
    }
    for (size_t k = 0; k < columns * n_h; k++) CHECK_CLOSE(xh[k], h[k], 1e-13);
    for (size_t k = 0; k < rows * n_v; k++) CHECK_CLOSE(xv[k], v[k], 1e-13);

    void *blocks[] = {system, u, y, xh, xv, h, v, model};
    for (size_t k = 0; k < sizeof blocks / sizeof *blocks; k++) free(blocks[k]);
}

static void check_failures(psi_simd simd)
{
    double system[] = {1e300, 1.0, 1.0, 0.0}, u[] = {1.0, 1.0, 1.0, 1.0}, y[4], xh = 0.0;
    psi_roesser *model = malloc(psi_roesser_size(1, 0, 1, 1));

    CHECK(psi_roesser_size(SIZE_MAX, 2, 1, 1) == 0);
    CHECK(psi_roesser_init(model, SIZE_MAX, 2, 1, 1, system, simd) == PSI_BAD_ARGUMENT);
    CHECK(psi_roesser_init(model, 1, 0, 1, 0, system, simd) == PSI_BAD_ARGUMENT);
    CHECK(psi_roesser_init(model, 1, 0, 1, 1, NULL, simd) == PSI_BAD_ARGUMENT);
    CHECK(psi_roesser_init(model, 1, 0, 1, 1, system, simd) == PSI_OK);
    system[0] = NAN;
    CHECK(psi_roesser_init(model, 1, 0, 1, 1, system, simd) == PSI_BAD_INPUT);

    CHECK(psi_roesser_run(model, 4, 1, u, y, NULL, NULL) == PSI_BAD_ARGUMENT);
    CHECK(psi_roesser_run(model, 4, 1, u, y, &xh, NULL) == PSI_DIVERGED);
    CHECK(psi_roesser_run(model, 1, 1, u, y, &xh, NULL) == PSI_BAD_INPUT);
    xh = 0.0, u[1] = INFINITY;
    CHECK(psi_roesser_run(model, 2, 1, u, y, &xh, NULL) == PSI_BAD_INPUT);
    xh = 0.0, u[1] = 1.0; /* the model has come through all that */
    CHECK(psi_roesser_run(model, 2, 1, u, y, &xh, NULL) == PSI_OK);
    CHECK(y[0] == 0.0 && y[1] == 1.0 && xh == 1e300);
    free(model);
}

int main(void)
{
    static const size_t orders[][4] = {{0, 0, 1, 1}, {0, 2, 1, 1}, {3, 0, 2, 1}, {1, 1, 0, 1},
                                       {1, 1, 1, 1}, {2, 2, 1, 1}, {3, 3, 1, 1}, {4, 4, 1, 1},
                                       {5, 6, 1, 1}, {6, 6, 3, 1}, {9, 13, 2, 4}};
    static const size_t shapes[][2] = {{1, 1}, {15, 17}, {16, 15}, {16, 16}, {17, 47}, {33, 48}};
    for (psi_simd simd = PSI_SIMD_BASELINE; simd <= PSI_SIMD_NEON; simd++) {
        for (size_t a = 0; a < sizeof orders / sizeof *orders; a++)
            for (size_t b = 0; b < sizeof shapes / sizeof *shapes; b++)
                check_against_definition(orders[a][0], orders[a][1], orders[a][2], orders[a][3],
                                         shapes[b][0], shapes[b][1], simd);
        check_failures(simd);
    }
    return 0;
}
