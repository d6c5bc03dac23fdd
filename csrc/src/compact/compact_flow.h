/* Following dx/dt = f(x, u) over an interval, by classical Runge-Kutta steps.
 *
 * The integrator carries a table with rows of n: x; the columns of L; how far each error in u has
 * moved x; during a diffuse start, the unit vectors; and the covariance C that a noise density
 * builds up, by dC/dt = J C + C J' + Q. A sigma point is the first row alone. */
#ifndef PSI_COMPACT_FLOW_H
#define PSI_COMPACT_FLOW_H

#include "compact_model.h"

/* Where the interval is given with the call, steps are halved until the error of each is within
 * this share of a standard deviation. That error is of an embedded third-order formula. */
#define COMPACT_TOLERANCE ((psi_real)1e-4)
#define COMPACT_MOST_STEPS 4096

#define COMPACT_TABLE (PSI_COMPACT_ROWS * PSI_COMPACT_N)

typedef struct {
    const psi_real *u;
    psi_real dt;
    size_t steps;
    size_t vectors;    /* how many rows come before C */
    size_t rows;       /* and in all */
    const psi_real *Q; /* the density; NULL if it is the model's varying one, or there is no C */
} compact_path;

static inline void compact_rates(const psi_compact_model *m, const compact_path *path,
                                 const psi_real *table, psi_real *rates)
{
    COMPACT_KNOW(m);
    const size_t n = m->n, n_errors = m->f.n_errors;
    psi_real results[PSI_COMPACT_RESULTS], varying[PSI_COMPACT_N * PSI_COMPACT_N];
    if (m->f.sample && path->rows == 1) {
        COMPACT_CALL(m->f.sample, table, path->u, rates);
        return;
    }
    if (!m->f.evaluate) return;
    COMPACT_CALL(m->f.evaluate, table, path->u, results);
    compact_copy(rates, results, n);
    for (size_t r = 1; r < path->rows; r++)
        COMPACT_CALL(m->f.tangent, table + r * n, results + n * (1 + n_errors), rates + r * n);
    for (size_t i = 0; i < n_errors * n; i++) rates[n * (1 + n) + i] += results[n + i];
    if (m->interval > 0 || path->rows == path->vectors) return;

    const psi_real *Q = path->Q;
    psi_real *C = rates + path->vectors * n;
    if (m->Q.varying && !Q) COMPACT_CALL(m->Q.varying, table, path->u, varying), Q = varying;
    COMPACT_FOR(i, 0, n) {
        COMPACT_FOR(j, 0, i + 1)
            C[i * n + j] = C[j * n + i] = C[i * n + j] + C[j * n + i] + Q[i * n + j];
    }
}

/* One step. `sum` holds the table's rates on entry, and `last` the fourth stage's on return. */
static inline void compact_runge_kutta(const psi_compact_model *m, const compact_path *path,
                                       psi_real *table, psi_real *sum, psi_real *last,
                                       psi_real *point)
{
    COMPACT_KNOW(m);
    const size_t count = path->rows * m->n;
    const psi_real h = path->dt / (psi_real)path->steps;
    for (size_t i = 0; i < count; i++) point[i] = table[i] + h / 2 * sum[i];
    for (int stage = 0; stage < 2; stage++) {
        const psi_real reach = stage ? h : h / 2;
        compact_rates(m, path, point, last);
        for (size_t i = 0; i < count; i++)
            point[i] = table[i] + reach * last[i], sum[i] += 2 * last[i];
    }
    compact_rates(m, path, point, last);
    for (size_t i = 0; i < count; i++) table[i] += h / 6 * (sum[i] + last[i]);
}

static inline void compact_follow_point(const psi_compact_model *m, const compact_path *whole,
                                        const psi_real *from, psi_real *x)
{
    COMPACT_KNOW(m);
    psi_real sum[PSI_COMPACT_N], last[PSI_COMPACT_N], point[PSI_COMPACT_N];
    compact_path path = *whole;
    path.vectors = path.rows = 1;
    compact_copy(x, from, m->n);
    for (size_t step = 0; step < path.steps; step++) {
        compact_rates(m, &path, x, sum);
        compact_runge_kutta(m, &path, x, sum, last, point);
    }
}

/* The variance of state i that the vectors of a table stand for, by the weights of `belief`. */
static inline psi_real compact_table_variance(const psi_compact_model *m, const psi_real *belief,
                                              const psi_real *table, size_t i)
{
    COMPACT_KNOW(m);
    const size_t n = m->n;
    psi_real sum = 0;
    for (size_t k = 0; k < n + m->f.n_errors; k++) {
        const psi_real entry = table[(1 + k) * n + i];
        sum += (k < n ? COMPACT_COLUMN(belief + n, n, k)[k] : 1) * entry * entry;
    }
    return sum;
}

/* Carries a belief along a path into `table`. Returns whether the steps were short enough. */
static inline int compact_try_path(const psi_compact_model *m, const compact_path *path,
                                   const psi_real *belief, psi_real *table)
{
    COMPACT_KNOW(m);
    const size_t n = m->n, units = 1 + n + m->f.n_errors, C = path->vectors * n;
    const int is_checked = !(m->interval > 0), has_noise = path->rows > path->vectors;
    const psi_real sixth = path->dt / (psi_real)(6 * path->steps), share = COMPACT_TOLERANCE;
    psi_real sum[COMPACT_TABLE], last[COMPACT_TABLE], point[COMPACT_TABLE];
    psi_real before[PSI_COMPACT_N], worst[PSI_COMPACT_N] = {0};

    memset(table, 0, path->rows * n * sizeof *table);
    compact_copy(table, belief, n);
    for (size_t k = 0; k < n; k++) compact_unpack(belief + n, n, k, table + (1 + k) * n);
    for (size_t k = 0; units + k < path->vectors; k++) table[(units + k) * n + k] = 1;
    for (size_t i = 0; is_checked && i < n; i++)
        before[i] = compact_table_variance(m, belief, table, i);

    compact_rates(m, path, table, sum);
    for (size_t step = 1; step <= path->steps; step++) {
        compact_runge_kutta(m, path, table, sum, last, point);
        if (is_checked || step < path->steps) compact_rates(m, path, table, sum);
        if (!is_checked) continue;
        for (size_t i = 0; i < path->rows * n; i++) last[i] = sixth * (last[i] - sum[i]);
        for (size_t i = 0; i < n; i++) { /* each error as a variance */
            psi_real error = last[i] * last[i] + compact_table_variance(m, belief, last, i);
            if (has_noise) error += share * psi_real_abs(last[C + i * n + i]);
            if (error > worst[i]) worst[i] = error;
        }
    }
    for (size_t i = 0; is_checked && i < n; i++) {
        const psi_real lost = PSI_REAL_EPSILON * (psi_real_abs(belief[i]) + psi_real_abs(table[i]));
        psi_real variance = before[i] + compact_table_variance(m, belief, table, i);
        if (has_noise) variance += psi_real_abs(table[C + i * n + i]);
        const psi_real allowed = share * share * variance + lost * lost + PSI_REAL_UNDERFLOW;
        if (!(worst[i] <= allowed) || isinf(allowed)) return 0;
    }
    return 1;
}

/* The same, with as many steps as it takes. */
static inline psi_status compact_follow(const psi_compact_model *m, compact_path *path,
                                        const psi_real *belief, psi_real *table)
{
    COMPACT_KNOW(m);
    /* Diffuse directions have no standard deviation to judge by, so they get short steps. */
    while (COMPACT_IS_DIFFUSE(m, belief) && (psi_real)path->steps < 16 * m->speed * path->dt &&
           path->steps < COMPACT_MOST_STEPS)
        path->steps *= 2;
    for (; !compact_try_path(m, path, belief, table); path->steps *= 2)
        if (path->steps >= COMPACT_MOST_STEPS) return PSI_DIVERGED;
    return PSI_OK;
}

#endif
