#include "pysysid/simulate.h"

#include "../common/common.h"

/* out = F x + G v, for the matrices that start at F[f] and G[g]. Indices stand in for moving
 * pointers because an empty matrix may be NULL. The caller's matrices are not padded, and may
 * change at each step, so dense.h does not serve. */
static inline void simulate_map(size_t rows, size_t n, size_t m, const double *F, size_t f,
                                const double *G, size_t g, const double *x, const double *v,
                                double *out)
{
    size_t i = 0;
    /* Four rows at a time: their sums do not wait for each other. */
    for (; i + 4 <= rows; i += 4, f += 4 * n, g += 4 * m) {
        double a = 0.0, b = 0.0, c = 0.0, d = 0.0;
        for (size_t j = 0; j < m; j++) {
            a += G[g + j] * v[j];
            b += G[g + m + j] * v[j];
            c += G[g + 2 * m + j] * v[j];
            d += G[g + 3 * m + j] * v[j];
        }
        for (size_t j = 0; j < n; j++) {
            a += F[f + j] * x[j];
            b += F[f + n + j] * x[j];
            c += F[f + 2 * n + j] * x[j];
            d += F[f + 3 * n + j] * x[j];
        }
        out[i] = a, out[i + 1] = b, out[i + 2] = c, out[i + 3] = d;
    }
    for (; i < rows; i++, f += n, g += m) {
        double sum = 0.0;
        for (size_t j = 0; j < m; j++) sum += G[g + j] * v[j];
        for (size_t j = 0; j < n; j++) sum += F[f + j] * x[j];
        out[i] = sum;
    }
}

PSI_API psi_status psi_simulate(size_t n, size_t m, size_t p, const double *A, const double *B,
                                const double *C, const double *D, unsigned varying,
                                const double *u0, const double *y0, size_t steps, const double *u,
                                double *x, double *y, double *work, size_t *done)
{
    if (done) *done = 0;
    if (varying > 15 || (n && !(A && x)) || (n && m && !B) || (n && p && !C) || (m && p && !D) ||
        ((n || m) && !work) || (steps && ((m && !u) || (p && !y))))
        return PSI_BAD_ARGUMENT;

    const size_t a_stride = varying & PSI_SIMULATE_VARYING_A ? n * n : 0;
    const size_t b_stride = varying & PSI_SIMULATE_VARYING_B ? n * m : 0;
    const size_t c_stride = varying & PSI_SIMULATE_VARYING_C ? p * n : 0;
    const size_t d_stride = varying & PSI_SIMULATE_VARYING_D ? p * m : 0;
    double *state = work, *next = n ? work + n : work, *v = n ? work + 2 * n : work;
    for (size_t i = 0; i < n; i++) state[i] = x[i];

    for (size_t k = 0; k < steps; k++) {
        double *out = p ? y + k * p : y;
        int finite = 1;
        for (size_t j = 0; j < m; j++) {
            if (!isfinite(u[k * m + j])) return PSI_BAD_INPUT;
            v[j] = u[k * m + j] - (u0 ? u0[j] : 0.0);
        }
        simulate_map(n, n, m, A, k * a_stride, B, k * b_stride, state, v, next);
        simulate_map(p, n, m, C, k * c_stride, D, k * d_stride, state, v, out);
        for (size_t i = 0; i < p; i++) {
            if (y0) out[i] += y0[i];
            finite &= fabs(out[i]) <= PSI_HIGHEST;
        }
        for (size_t i = 0; i < n; i++) {
            finite &= fabs(next[i]) <= PSI_HIGHEST;
            /* A decaying state would otherwise stay denormal, and slow, for ever. */
            if (fabs(next[i]) < PSI_TINIEST) next[i] = 0.0;
        }
        if (!finite) return PSI_DIVERGED;
        double *const previous = state;
        state = next, next = previous;
        if (done) *done = k + 1;
    }
    for (size_t i = 0; i < n; i++) x[i] = state[i];
    return PSI_OK;
}
