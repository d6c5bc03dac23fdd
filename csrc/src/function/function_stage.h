/* Private to the core: one stage of an implicit step, Y = Z + g F(Y), on rows.
 *
 * Newton's method finds the values. Their derivatives and the noise then obey linear equations in
 * the same matrix W = I - g J, so they are exactly those of the formula.
 */
#ifndef PSI_FUNCTION_STAGE_H
#define PSI_FUNCTION_STAGE_H

#include "function_rows.h"

enum { STAGE_ITERATIONS = 10, STAGE_DOUBLINGS = 64, STAGE_BLOCK = 8 };

typedef struct {
    size_t n;
    double *W, *swaps;         /* (n, n) and (n): the factors of W, and its row exchanges */
    double *residual;          /* (n) */
    double *rounding;          /* (n): how much of each value is rounding error */
    double *unsolved;          /* (n): the sum of the residuals that Newton's method has left */
    double *E, *M, *C, *T, *U; /* (n, n) each, for the noise */
} stage_solver;

static inline size_t stage_size(size_t n) { return 6 * n * n + 4 * n; }

static inline stage_solver stage_lay_out(size_t n, double *work)
{
    double *const vectors = work + 6 * n * n;
    const stage_solver solver = {
        .n = n, .W = work, .E = work + n * n, .M = work + 2 * n * n, .C = work + 3 * n * n,
        .T = work + 4 * n * n, .U = work + 5 * n * n, .swaps = vectors, .residual = vectors + n,
        .rounding = vectors + 2 * n, .unsolved = vectors + 3 * n,
    };
    return solver;
}

static inline void stage_swap(double *a, double *b, size_t count)
{
    for (size_t k = 0; k < count; k++) {
        const double kept = a[k];
        a[k] = b[k], b[k] = kept;
    }
}

/* Gaussian elimination of W, which keeps the pivots' inverses. It fails unless the determinant is
 * positive: a step that long would damp a growing mode, or has found the wrong root. */
static inline int stage_factor(const stage_solver *solver)
{
    const size_t n = solver->n;
    double *W = solver->W;
    int positive = 1;
    for (size_t j = 0; j < n; j++) {
        size_t pivot = j;
        for (size_t i = j + 1; i < n; i++)
            if (fabs(W[i * n + j]) > fabs(W[pivot * n + j])) pivot = i;
        solver->swaps[j] = (double)pivot;
        if (pivot != j) stage_swap(W + j * n, W + pivot * n, n), positive = !positive;
        if (W[j * n + j] == 0.0) return 0;
        if (W[j * n + j] < 0.0) positive = !positive;
        W[j * n + j] = 1.0 / W[j * n + j];
        for (size_t i = j + 1; i < n; i++)
            if ((W[i * n + j] *= W[j * n + j]) != 0.0)
                psi_axpy(W + i * n + j + 1, -W[i * n + j], W + j * n + j + 1, n - j - 1);
    }
    return positive;
}

/* B = W^-1 B, for n rows of `count` entries that are `stride` apart. */
PSI_FORCE_INLINE void stage_divide(const stage_solver *solver, double *B, size_t stride,
                                   size_t count)
{
    const size_t n = solver->n;
    const double *W = solver->W;
    for (size_t i = 0; i < n; i++) {
        const size_t pivot = (size_t)(int)solver->swaps[i];
        if (pivot != i) stage_swap(B + i * stride, B + pivot * stride, count);
        for (size_t j = 0; j < i; j++)
            if (W[i * n + j] != 0.0) psi_axpy(B + i * stride, -W[i * n + j], B + j * stride, count);
    }
    for (size_t i = n; i-- > 0;) {
        for (size_t j = i + 1; j < n; j++)
            if (W[i * n + j] != 0.0) psi_axpy(B + i * stride, -W[i * n + j], B + j * stride, count);
        for (size_t k = 0; k < count; k++) B[i * stride + k] *= W[i * n + i];
    }
}

/* Improves the values in the first column of Y until the residual is rounding error, and leaves W
 * factored there. It gives PSI_DIVERGED if the step is too long. */
static inline psi_status stage_find_values(const stage_solver *solver, const flow_run *run,
                                           double g, const double *Z, double *Y)
{
    const psi_function *rate = run->flow->rate;
    const size_t n = solver->n, width = run->width;
    double *x = run->point, *residual = solver->residual;
    int solved = 0;
    for (size_t i = 0; i < n; i++) x[i] = Y[i * width];

    for (int left = STAGE_ITERATIONS; left-- && !solved;) {
        const psi_status status =
            rate->evaluate(rate, x, run->u, run->scale, run->value, run->jacobian, NULL, run->work);
        if (status) return status;
        solved = 1;
        for (size_t i = 0; i < n; i++) {
            double *row = solver->W + i * n, terms = fabs(x[i]) + fabs(Z[i * width]);
            for (size_t j = 0; j < n; j++) {
                const double slope = run->jacobian[i * n + j]; /* infinite for sqrt at zero */
                row[j] = isfinite(slope) ? -g * slope : 0.0;
                terms += fabs(row[j] * x[j]);
            }
            row[i] += 1.0;
            residual[i] = Z[i * width] - x[i] + g * run->value[i];
            solved &= fabs(residual[i]) <= PSI_CANCELLED * terms + PSI_UNDERFLOW;
            solver->rounding[i] = PSI_CANCELLED * terms / (row[i] > 1.0 ? row[i] : 1.0);
        }
        if (!psi_all_finite(residual, n) || !stage_factor(solver)) return PSI_DIVERGED;
        for (size_t i = 0; i < n && !left && !solved; i++) solver->unsolved[i] += fabs(residual[i]);
        stage_divide(solver, residual, 1, 1);
        psi_axpy(x, 1.0, residual, n);
    }
    for (size_t i = 0; i < n; i++) Y[i * width] = x[i];
    return PSI_OK;
}

/* `count` entries of the row a times B (n, n), summed in registers. */
PSI_FORCE_INLINE void stage_row_times(size_t n, const double *a, const double *B, double *to,
                                      size_t count)
{
    double sums[STAGE_BLOCK] = {0.0};
    for (size_t k = 0; k < n; k++)
        if (fabs(a[k]) > PSI_FADED) psi_axpy(sums, a[k], B + k * n, count);
    for (size_t j = 0; j < count; j++) to[j] = sums[j];
}

/* to = A B, all (n, n). Of a `symmetric` product, only the lower triangle is sure to be written. */
static inline void stage_multiply(size_t n, const double *A, const double *B, double *to,
                                  int symmetric)
{
    for (size_t i = 0; i < n; i++, A += n, to += n) {
        const size_t end = symmetric ? i + 1 : n;
        size_t j = 0;
        for (; j < end && j + STAGE_BLOCK <= n; j += STAGE_BLOCK)
            stage_row_times(n, A, B + j, to + j, STAGE_BLOCK);
        for (; j < end && j + 2 <= n; j += 2) stage_row_times(n, A, B + j, to + j, 2);
        if (j < end) stage_row_times(n, A, B + j, to + j, 1);
    }
}

/* to = A C A', for the solver's symmetric C. */
static inline void stage_sandwich(const stage_solver *solver, const double *A, double *to)
{
    const size_t n = solver->n;
    stage_multiply(n, A, solver->C, solver->U, 0);
    psi_transpose(solver->T, n, solver->U, n, n, n);
    stage_multiply(n, A, solver->T, to, 1);
    psi_copy_symmetric(to, n, to, n, n);
}

/* Replaces the symmetric R, whose rows are `stride` apart, by the C of C - g (J C + C J') = R.
 *
 * With E = W^-1 and M = I - E, that is the sum over k of M^k E R E' M'^k (Smith, 1968), and each
 * pass doubles its terms. It fails if a mode grows too fast for the step. */
static inline int stage_divide_noise(const stage_solver *solver, double *R, size_t stride)
{
    const size_t n = solver->n;
    double *E = solver->E, *M = solver->M, *C = solver->C, *U = solver->U;
    int converged = 0;
    psi_clear(E, n * n);
    for (size_t e = 0; e < n * n; e += n + 1) E[e] = 1.0;
    stage_divide(solver, E, n, n);
    psi_copy_rows(C, n, R, stride, n, n);
    stage_sandwich(solver, E, C);

    for (int pass = 0; pass < STAGE_DOUBLINGS; pass++) {
        for (size_t e = 0; e < n * n; e++) M[e] = -E[e];
        for (size_t e = 0; e < n * n; e += n + 1) M[e] += 1.0;
        stage_sandwich(solver, M, U);
        converged = 1;
        for (size_t e = 0; e < n * n; e += n + 1)
            converged &= fabs(U[e]) <= PSI_EPSILON * fabs(C[e]);
        psi_axpy(C, 1.0, U, n * n);
        if (converged) break;
        stage_multiply(n, M, E, U, 0); /* E keeps the digits that squaring M would lose */
        psi_axpy(E, 1.0, U, n * n);
    }
    psi_copy_symmetric(R, stride, C, n, n);
    return converged && psi_all_finite(C, n * n);
}

/* E = exp(time J), by scaling and squaring. Its series is cut where it damps no mode too much. */
static inline int stage_exponential(const stage_solver *solver, const double *J, double time)
{
    const size_t n = solver->n;
    double *E = solver->E, *U = solver->U, norm = 0.0;
    int squarings = 0;
    for (size_t e = 0; e < n * n; e++) norm += J[e] * J[e];
    for (norm = time * sqrt(norm); !(norm <= 0.25); norm /= 2, time /= 2)
        if (++squarings > STAGE_DOUBLINGS) return 0;
    for (size_t e = 0; e < n * n; e++) E[e] = time * J[e];
    stage_multiply(n, E, E, U, 0);
    psi_axpy(E, 0.5, U, n * n);
    while (squarings--) { /* without the identity, beside which slow modes would round away */
        stage_multiply(n, E, E, U, 0);
        for (size_t e = 0; e < n * n; e++) E[e] = 2 * E[e] + U[e];
    }
    for (size_t e = 0; e < n * n; e += n + 1) E[e] += 1.0;
    return psi_all_finite(E, n * n);
}

#endif
