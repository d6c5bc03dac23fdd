/* sources: core.c stamps*.c */
#include <stdlib.h>

#include "../../csrc/src/stamps/stamps.h"
#include "check.h"

enum { COUNT = 3000 };

/* dx/dt = -x + u with u = t, from x = -1, stays at t - 1. The second state integrates it. */
static void follow_a_ramp(psi_simd simd, size_t tabulated)
{
    static double intervals[COUNT], u[COUNT][2], x[COUNT + 1][2];
    const double A[] = {-1.0, 0.0, 1.0, 0.0}, B[] = {1.0, 0.0};
    double t = 0.0;
    for (size_t k = 0; k < COUNT; t += intervals[k++]) {
        intervals[k] = 1e-8 * (double)(k * k);
        u[k][0] = t, u[k][1] = intervals[k];
    }
    psi_stamps *table = malloc(psi_stamps_size(2, 1, 1, 0, tabulated, simd));
    psi_stamps_init(table, 2, 1, 1, A, B, NULL, tabulated, intervals, simd);
    CHECK(table->used <= table->room && (tabulated < COUNT || table->count < COUNT / 4));
    x[0][0] = -1.0, x[0][1] = 0.0;
    double *states = (double *)x;
    CHECK(psi_stamps_move(table, COUNT, intervals, (double *)u, states, states + 2) == COUNT);
    CHECK(fabs(x[COUNT][0] - (t - 1.0)) < 1e-13 * t);
    CHECK(fabs(x[COUNT][1] - (t * t / 2 - t)) < 1e-13 * t * t);
    free(table);
}

int main(void)
{
    const size_t tabulated[] = {0, 1, 100, COUNT};
    for (size_t i = 0; i < 4; i++) {
        follow_a_ramp(PSI_SIMD_BASELINE, tabulated[i]);
        follow_a_ramp(PSI_SIMD_AUTO, tabulated[i]);
    }
    return 0;
}
