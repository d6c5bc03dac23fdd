/* sources: simulate.c */
#include "check.h"
#include "pysysid/simulate.h"

static double *block(size_t count) { return count ? calloc(count, sizeof(double)) : NULL; }

/* Blocks of exactly the documented sizes, so that the sanitizer sees any overrun. */
static void check_size(size_t n, size_t m, size_t p)
{
    double *A = block(2 * n * n), *B = block(2 * n * m), *C = block(2 * p * n);
    double *D = block(2 * p * m), *u = block(2 * m), *x = block(n), *y = block(2 * p);
    double *work = block(2 * n + m);
    for (size_t i = 0; i < n; i++) x[i] = (double)i, A[i * n + i] = 2, A[(n + i) * n + i] = 3;
    for (size_t i = 0; i < 2 * p * n; i++) C[i] = 1;
    for (size_t i = 0; i < n * m; i++) B[i] = 1;
    for (size_t i = 0; i < 2 * m; i++) u[i] = 1;

    const long before = allocations;
    CHECK(psi_simulate(n, m, p, A, B, C, D, 15, NULL, NULL, 2, u, x, y, work, NULL) == PSI_OK);
    CHECK(allocations == before);
    for (size_t i = 0; i < n; i++) CHECK(x[i] == (double)(3 * (2 * i + m)));
    for (size_t i = 0; i < p; i++) CHECK(y[p + i] == (double)(n * n - n + n * m));
    free(A), free(B), free(C), free(D), free(u), free(x), free(y), free(work);
}

int main(void)
{
    for (size_t n = 0; n < 10; n++)
        for (size_t m = 0; m < 3; m++)
            for (size_t p = 0; p < 6; p++) check_size(n, m, p);

    const double half = 0.5, one = 1, zero = 0, huge = 1e200, u0 = 1, y0 = 10;
    double u[3] = {2, 1, 1}, x = 8, y[3], work[3];
    size_t done;
    CHECK(psi_simulate(1, 1, 1, &half, &one, &one, &zero, 0, &u0, &y0, 3, u, &x, y, work, &done) ==
          PSI_OK);
    CHECK(done == 3 && y[0] == 18 && y[1] == 15 && y[2] == 12.5 && x == 1.25);

    CHECK(psi_simulate(1, 1, 1, &huge, &one, &one, &zero, 0, NULL, NULL, 3, u, &x, y, work,
                       &done) == PSI_DIVERGED);
    CHECK(done == 1 && x == 1.25);
    u[2] = NAN;
    CHECK(psi_simulate(1, 1, 1, &half, &one, &one, &zero, 0, NULL, NULL, 3, u, &x, y, work,
                       &done) == PSI_BAD_INPUT);
    CHECK(done == 2 && x == 1.25);
    CHECK(psi_simulate(1, 1, 1, &half, NULL, &one, &zero, 0, NULL, NULL, 3, u, &x, y, work,
                       &done) == PSI_BAD_ARGUMENT);
    return 0;
}
