/* Least squares by Givens rotations without square roots (Gentleman's form).
 *
 * The information matrix is U' diag(d) U. A weight d of zero is an exactly diffuse direction, and
 * forgetting scales d alone, so it can never disturb the estimate.
 *
 * Everywhere here, `d` is the start of a state as least_squares.h describes it, for n unknowns.
 */
#ifndef PSI_RLS_TRIANGLE_H
#define PSI_RLS_TRIANGLE_H

#include "../common/compiler.h"
#include "../common/real.h"

/* Forgetting stops at this share of the weight that the data have sustained. */
#define RLS_WEIGHT_FLOOR ((psi_real)1e-6)

/* That level starts from the least of the first few samples, and rises by at most this factor in
 * each, so that a short burst of wild readings hardly moves it. */
#define RLS_LEVEL_RISE ((psi_real)1.1)
#define RLS_FIRST_FEW 4

/* A weight at the floor is held there. Its level is then implied, and the level's place holds
 * RLS_HELD plus a fading count of votes that its regressor still matters: see rls_held_level().
 * Noise gives the count a standard deviation of 22. */
#define RLS_HELD (-1000)
#define RLS_COUNT_FADING ((psi_real)0.999)
#define RLS_COUNT_LIMIT 300
#define RLS_ROUNDING PSI_REAL_AGREEMENT /* so small a difference has no sign to count */

#define RLS_STATE_LENGTH(n) (2 * (n) + (n) * ((n) + 1) / 2 + 2)

/* Row i of [U, U theta], placed so that columns i + 1 to n keep their own indices. */
static inline psi_real *rls_row(psi_real *state, size_t n, size_t i)
{
    return state + 2 * n + i * (2 * n - i - 1) / 2 - 1;
}

PSI_FORCE_INLINE void rls_solve(psi_real *d, size_t n, psi_real *theta)
{
    PSI_UNROLL(4)
    for (size_t done = 0; done < n; done++) {
        const size_t i = n - 1 - done;
        const psi_real *row = rls_row(d, n, i);
        psi_real value = row[n];
        /* The newest unknown comes last, so that successive rows overlap in the processor. */
        for (size_t j = n - 1; j > i; j--) value -= row[j] * theta[j];
        theta[i] = value;
    }
}

/* Adds g g' to the covariance: a new unknown of unit variance is eliminated from the last row up,
 * which keeps U triangular. `carry` (n + 1) is scratch. */
static inline void rls_widen(psi_real *d, size_t n, const psi_real *g, psi_real *carry)
{
    psi_real weight = 1;
    for (size_t i = 0; i <= n; i++) carry[i] = 0;
    for (size_t i = n; i-- > 0;) {
        psi_real *row = rls_row(d, n, i);
        const psi_real v = g[i] + psi_real_dot(row + i + 1, g + i + 1, n - i - 1);
        if (v == 0 || d[i] == 0) continue;
        const psi_real total = weight + d[i] * v * v;
        const psi_real keep = weight / total, take = -d[i] * v / total;
        for (size_t j = i + 1; j <= n; j++) {
            const psi_real old = row[j];
            row[j] = old + v * carry[j];
            carry[j] = keep * carry[j] + take * old;
        }
        carry[i] = take;
        d[i] *= keep;
        weight = total;
    }
}

/* The sum of the norms of the terms in column i's regression on the columns before it. That
 * regression is left in `beta`. */
static inline psi_real rls_cancelled(psi_real *d, size_t n, size_t i, psi_real *beta)
{
    psi_real sum = 0;
    for (size_t k = i; k-- > 0;) {
        const psi_real *row = rls_row(d, n, k);
        psi_real squares = d[k];
        beta[k] = row[i] - psi_real_dot(row + k + 1, beta + k + 1, i - k - 1);
        for (size_t j = 0; j < k; j++) squares += d[j] * rls_row(d, n, j)[k] * rls_row(d, n, j)[k];
        sum += psi_real_abs(beta[k]) * psi_real_sqrt(squares);
    }
    return sum;
}

/* Whether x[i] is no more than what rounding left when the columns before it were eliminated:
 * rounding in this sample, or in U, which is wrong by a share of each whole column. */
static inline int rls_is_rounding(psi_real *d, size_t n, const psi_real *x, size_t i,
                                  psi_real weight, psi_real samples, psi_real *scratch)
{
    psi_real size = 0;
    for (size_t k = 0; k < i; k++) size += psi_real_abs(x[k] * rls_row(d, n, k)[i]);
    const psi_real left = psi_real_abs(x[i]);
    if (left <= 4 * PSI_REAL_EPSILON * psi_real_sqrt((psi_real)n + samples) * size) return 1;
    /* The margin starts small, since the first rows of a sound problem can be nearly dependent. */
    const psi_real margin = PSI_MATH(fmin)(1 + samples / 8, 32);
    return psi_real_sqrt(weight) * left <=
           margin * PSI_REAL_EPSILON * rls_cancelled(d, n, i, scratch);
}

PSI_FORCE_INLINE void rls_forget(psi_real *d, size_t n, psi_real forgetting,
                                 const psi_real *regressor)
{
    psi_real *level = d + n;
    for (size_t i = 0; i < n; i++) {
        const psi_real lowest = RLS_WEIGHT_FLOOR * level[i], faded = forgetting * d[i];
        /* A prior waits for the first data that bear on it. */
        if (level[i] == 0 && !(psi_real_abs(regressor[i]) > 0)) continue;
        if (level[i] < 0 || d[i] >= PSI_REAL_STILL_UNBOUNDED) continue;
        if (faded > lowest) {
            d[i] = faded;
        } else if (lowest > 0) {
            if (d[i] > lowest) d[i] = lowest;
            level[i] = RLS_HELD;
        }
    }
}

/* The next level of a held weight d. Faint regressors mean either that the plant idles, or that the
 * level came from wild readings. Only in the second case do they go on explaining y: their term
 * outweighs the error, or the error follows their sign or its opposite. */
PSI_NO_INLINE psi_real rls_held_level(psi_real level, psi_real d, psi_real pivot,
                                      psi_real regressor, psi_real theta, psi_real error,
                                      psi_real y)
{
    if (psi_real_abs(pivot) <= RLS_ROUNDING * psi_real_abs(regressor)) return level;
    psi_real count = RLS_COUNT_FADING * (level - RLS_HELD);
    if (psi_real_abs(error) > RLS_ROUNDING * psi_real_abs(y)) {
        const int outweighs = psi_real_abs(theta * pivot) > 2 * psi_real_abs(error);
        count += (outweighs ? count > 0 : (pivot > 0) == (error > 0)) ? 1 : -1;
    }
    return psi_real_abs(count) < RLS_COUNT_LIMIT ? RLS_HELD + count : d;
}

/* Eliminates x[i] by row i, which takes its share of x. */
PSI_FORCE_INLINE void rls_rotate(psi_real *restrict row, psi_real *restrict x, size_t i, size_t n,
                                 psi_real keep, psi_real take)
{
    const psi_real pivot = x[i];
    for (size_t j = i + 1; j <= n; j++) {
        const psi_real old = x[j];
        x[j] = old - pivot * row[j];
        row[j] = keep * row[j] + take * old;
    }
}

/* Takes in the equation regressor . unknowns = target. Its measurement y was off by `error` from
 * the prediction by `theta`. That array is spoilt, and x (n + 1) is scratch. */
PSI_FORCE_INLINE void rls_rotate_in(psi_real *d, size_t n, psi_real forgetting,
                                    const psi_real *regressor, psi_real target, psi_real y,
                                    psi_real error, psi_real *theta, psi_real *restrict x)
{
    const psi_real share = 1 - forgetting;
    psi_real *level = d + n, *sums = d + RLS_STATE_LENGTH(n) - 2, weight = 1;
    const int starting = sums[1] < RLS_FIRST_FEW && 2 * share * sums[1] < 1;
    int empty = y == 0;
    for (size_t i = 0; i < n; i++) x[i] = regressor[i];
    x[n] = target;
    PSI_UNROLL(4)
    for (size_t i = 0; i < n; i++) {
        const psi_real pivot = x[i], gained = weight * pivot * pivot, total = d[i] + gained;
        if (gained == 0) continue;
        if (d[i] == 0 && rls_is_rounding(d, n, x, i, weight, sums[1], theta)) continue;
        const psi_real keep = d[i] / total;
        rls_rotate(rls_row(d, n, i), x, i, n, keep, weight * pivot / total);
        if (level[i] >= 0) {
            if (level[i] == 0 || (starting && gained < level[i])) level[i] = gained;
            else if (total > level[i] && gained >= share * level[i])
                level[i] = total < RLS_LEVEL_RISE * level[i] ? total : RLS_LEVEL_RISE * level[i];
            d[i] = total;
        } else if (gained >= 4 * share * d[i]) { /* the data sustain more than the floor again */
            level[i] = d[i] / RLS_WEIGHT_FLOOR;
            d[i] = total;
        } else {
            level[i] = rls_held_level(level[i], d[i], pivot, regressor[i], theta[i], error, y);
        }
        weight *= keep;
        empty = 0;
    }
    /* A sample that fills a diffuse direction leaves no residual, and a run of zeros must not
     * pass for a quiet sensor. */
    if (weight == 0 || (empty && share > 0)) return;
    if (sums[0] > PSI_REAL_UNDERFLOW) sums[0] *= forgetting;
    sums[0] += weight * x[n] * x[n];
    sums[1] = forgetting * sums[1] + 1;
}

/* The variance of the noise: the `given` one, or if that is negative, the residuals'. */
static inline psi_real rls_noise_variance(const psi_real *d, size_t n, psi_real given)
{
    const psi_real *sums = d + RLS_STATE_LENGTH(n) - 2;
    if (given >= 0) return given;
    return sums[1] > 0 ? sums[0] / sums[1] : INFINITY;
}

/* The standard deviations, for a noise of that variance. `inverse` (n) is scratch. */
static inline void rls_std(psi_real *d, size_t n, int diffuse, psi_real noise, psi_real *std,
                           psi_real *inverse)
{
    /* Until row i is done, std[i] holds the least weight that counts. */
    for (size_t i = 0; i < n; i++) std[i] = 0;
    for (size_t k = 0; k < n && diffuse; k++) {
        const psi_real *row = rls_row(d, n, k);
        for (size_t j = k + 1; j < n; j++) std[j] += PSI_REAL_DEPENDENT * d[k] * row[j] * row[j];
    }
    for (size_t i = 0; i < n; i++) {
        psi_real variance = 0;
        for (size_t j = i; j < n; j++) inverse[j] = j == i; /* becomes row i of U^-1 */
        for (size_t k = i; k < n; k++) {
            const psi_real *row = rls_row(d, n, k), entry = inverse[k];
            if (entry == 0) continue;
            if (d[k] <= std[k]) {
                /* Column k depends on earlier ones, but perhaps on column i only by rounding. */
                if (k > i && entry * entry * d[i] < std[k]) continue;
                variance = INFINITY;
            } else if (d[k] < PSI_REAL_STILL_UNBOUNDED) {
                variance += entry * entry / d[k];
            }
            for (size_t j = k + 1; j < n; j++) inverse[j] -= entry * row[j];
        }
        const int is_extreme = variance == 0 || isinf(variance);
        std[i] = is_extreme ? variance : psi_real_sqrt(noise) * psi_real_sqrt(variance);
    }
}

#endif
