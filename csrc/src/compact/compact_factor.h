/* A covariance as L diag(d) L', with L unit lower triangular, and the two ways that it changes.
 *
 * No variance is ever subtracted from another: each d is a sum of products and quotients of
 * numbers that are not negative. So the covariance is valid whatever the rounding.
 *
 * A factor is packed by columns: d[0] and the entries of L below it, then d[1], and so on. */
#ifndef PSI_COMPACT_FACTOR_H
#define PSI_COMPACT_FACTOR_H

#include "compact_base.h"

#define COMPACT_TRIANGLE(n) ((n) * ((n) + 1) / 2)
#define COMPACT_SIDE (PSI_COMPACT_N > PSI_COMPACT_P ? PSI_COMPACT_N : PSI_COMPACT_P)

/* Column k, placed so that entry k is d[k] and entry i > k is L[i][k]. */
#define COMPACT_COLUMN(F, n, k) ((F) + (k) * (2 * (n) - (k) - 1) / 2)

/* Column k of L, whole. */
COMPACT_INLINE void compact_unpack(const psi_real *F, size_t n, size_t k, psi_real *v)
{
    const psi_real *column = COMPACT_COLUMN(F, n, k);
    COMPACT_FOR(i, 0, n) v[i] = i > k ? column[i] : (psi_real)(i == k);
}

/* Adds weight v v', by Givens rotations without square roots (Gentleman's form). Destroys v. */
COMPACT_INLINE void compact_widen(psi_real *restrict F, size_t n, psi_real *restrict v,
                                  psi_real weight)
{
    COMPACT_FOR(k, 0, n - 1) {
        psi_real *column = COMPACT_COLUMN(F, n, k);
        const psi_real lead = v[k], shared = weight * lead, added = shared * lead;
        if (PSI_RARELY(added < PSI_REAL_UNDERFLOW)) continue;
        const psi_real grown = column[k] + added, inverse = 1 / grown;
        const psi_real keep = column[k] * inverse, take = shared * inverse;
        column[k] = grown;
        weight *= keep;
        COMPACT_FOR(i, k + 1, n) {
            const psi_real entry = v[i];
            v[i] = entry - lead * column[i];
            column[i] = keep * column[i] + take * entry;
        }
    }
    F[COMPACT_TRIANGLE(n) - 1] += weight * v[n - 1] * v[n - 1];
}

/* Adds `count` columns of unit weight, and destroys them. */
static inline void compact_widen_by(psi_real *F, size_t n, psi_real *columns, size_t count)
{
    for (size_t k = 0; k < count; k++) compact_widen(F, n, columns + k * n, 1);
}

/* Leaves variable k out: the later ones keep their covariance, and owe none of it to that one. */
static inline void compact_leave_out(psi_real *F, size_t n, size_t k)
{
    psi_real *column = COMPACT_COLUMN(F, n, k);
    if (k + 1 < n) compact_widen(column + n, n - k - 1, column + k + 1, column[k]);
    compact_clear(column + k, n - k);
}

/* Takes from each entry of v (n) what the first `count` variables account for. */
COMPACT_INLINE void compact_eliminate(const psi_real *F, size_t n, size_t count, psi_real *v)
{
    COMPACT_FOR(k, 0, count) {
        const psi_real *column = COMPACT_COLUMN(F, n, k);
        COMPACT_FOR(i, k + 1, n) v[i] -= column[i] * v[k];
    }
}

/* The covariance (n, n) itself. */
COMPACT_INLINE void compact_expand(const psi_real *F, size_t n, psi_real *P)
{
    COMPACT_FOR(i, 0, n) {
        COMPACT_FOR(j, 0, i + 1) {
            const psi_real *own = COMPACT_COLUMN(F, n, j);
            psi_real sum = i > j ? own[j] * own[i] : own[j];
            COMPACT_FOR(k, 0, j) {
                const psi_real *column = COMPACT_COLUMN(F, n, k);
                sum += column[k] * column[i] * column[j];
            }
            P[i * n + j] = P[j * n + i] = sum;
        }
    }
}

/* Adds the matrix M (n, n), which may be singular, by elimination with pivots. Returns whether
 * that left more than rounding, in which case M is no covariance. Destroys M. */
static inline int compact_add_matrix(psi_real *F, size_t n, psi_real *M)
{
    const psi_real rounding = (psi_real)(2 * n) * PSI_REAL_EPSILON;
    psi_real whole[COMPACT_SIDE], v[COMPACT_SIDE];
    for (size_t i = 0; i < n; i++) whole[i] = M[i * n + i];
    for (size_t done = 0; done < n; done++) {
        size_t k = n;
        psi_real most = rounding;
        for (size_t i = 0; i < n; i++)
            if (whole[i] >= PSI_REAL_UNDERFLOW && M[i * n + i] > most * whole[i])
                k = i, most = M[i * n + i] / whole[i];
        if (k == n) break;
        const psi_real weight = M[k * n + k];
        for (size_t i = 0; i < n; i++) v[i] = M[k * n + i] / weight;
        for (size_t i = 0; i < n; i++) {
            const psi_real shared = M[i * n + k];
            for (size_t j = 0; shared != 0 && j < n; j++) M[i * n + j] -= shared * v[j];
        }
        compact_widen(F, n, v, weight);
    }
    for (size_t i = 0; i < n; i++) v[i] = psi_real_sqrt(psi_real_abs(whole[i]));
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < n; j++)
            if (psi_real_abs(M[i * n + j]) > 8 * rounding * v[i] * v[j] + PSI_REAL_UNDERFLOW)
                return 1;
    return 0;
}

/* The factor of a matrix that a call has `given`, or else that `varying` gives at x and u. */
PSI_NO_INLINE psi_status compact_factor(psi_real *F, size_t n, const psi_real *given,
                                        psi_compact_function varying, const psi_real *x,
                                        const psi_real *u)
{
    psi_real M[COMPACT_SIDE * COMPACT_SIDE];
    if (given) compact_copy(M, given, n * n);
    else if (varying) COMPACT_CALL(varying, x, u, M);
    else return PSI_BAD_ARGUMENT;
    if (!compact_is_finite(M, n * n)) return given ? PSI_BAD_INPUT : PSI_DIVERGED;
    for (size_t i = 0; i < n; i++) {
        for (size_t j = 0; j < i; j++) {
            const psi_real scale = psi_real_sqrt(M[i * n + i]) * psi_real_sqrt(M[j * n + j]);
            if (psi_real_abs(M[i * n + j] - M[j * n + i]) > PSI_REAL_ACCUMULATED * scale)
                return PSI_INDEFINITE;
            M[j * n + i] = M[i * n + j];
        }
    }
    compact_clear(F, COMPACT_TRIANGLE(n));
    return compact_add_matrix(F, n, M) ? PSI_INDEFINITE : PSI_OK;
}

/* Bierman's update of x (n) and its factor by output i of p, whose noise has that `variance` and is
 * independent. G (n, p) holds the outputs' slopes along each column of L, and `error` (p) their
 * innovations; the later entries of both follow. Returns the innovation's variance. */
COMPACT_INLINE psi_real compact_condition(psi_real *restrict x, psi_real *restrict F, size_t n,
                                          psi_real *restrict G, psi_real *restrict error, size_t p,
                                          size_t i, psi_real variance)
{
    psi_real gain[PSI_COMPACT_N], later[PSI_COMPACT_P] = {0};
    const int is_exact = variance < PSI_REAL_UNDERFLOW;
    psi_real inverse = is_exact ? 0 : 1 / variance;
    COMPACT_FOR(done, 0, n) {
        const size_t k = n - 1 - done;
        psi_real *column = COMPACT_COLUMN(F, n, k), *slopes = G + k * p;
        gain[k] = 0;
        if (slopes[i] == 0) continue;
        const psi_real shared = gain[k] = column[k] * slopes[i], step = slopes[i] * inverse;
        COMPACT_FOR(j, k + 1, n) {
            const psi_real entry = column[j];
            column[j] = entry - step * gain[j];
            gain[j] += shared * entry;
        }
        COMPACT_FOR(j, i + 1, p) {
            const psi_real entry = slopes[j];
            slopes[j] = entry - step * later[j];
            later[j] += shared * entry;
        }
        const psi_real grown = variance + shared * slopes[i];
        if (is_exact && grown < PSI_REAL_UNDERFLOW) continue;
        inverse = 1 / grown;
        column[k] *= variance / grown; /* which is exactly 1 if the output says nothing of it */
        variance = grown;
    }
    const psi_real weighted = error[i] * inverse;
    COMPACT_FOR(j, 0, n) x[j] += gain[j] * weighted;
    COMPACT_FOR(j, i + 1, p) error[j] -= later[j] * weighted;
    return variance;
}

#endif
