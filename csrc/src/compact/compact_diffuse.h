/* The exact diffuse start of a linear model, by the method of kalman_diffuse.c.
 *
 * The covariance is P + kappa N'N in the limit of large kappa. A belief holds N's rank; how many
 * whole measurements in a row saw none of it; whether this step's was whole; and its rows. Each
 * output that sees a row uses one up, so once the state is known, none of this runs.
 *
 * A matrix here is held by columns, as compact_jacobian() leaves it. */
#ifndef PSI_COMPACT_DIFFUSE_H
#define PSI_COMPACT_DIFFUSE_H

#include "compact_model.h"

static inline psi_real compact_settled(psi_real sum, psi_real magnitude)
{
    return psi_real_abs(sum) <= PSI_REAL_ACCUMULATED * magnitude && !isinf(magnitude) ? 0 : sum;
}

/* Entry i of H v, where H has `size` rows; zero if its terms cancel. */
static inline psi_real compact_seen(const psi_real *H, size_t size, size_t i, const psi_real *v,
                                    size_t n)
{
    psi_real sum = 0, magnitude = 0;
    for (size_t j = 0; j < n; j++)
        sum += H[j * size + i] * v[j], magnitude += psi_real_abs(H[j * size + i] * v[j]);
    return compact_settled(sum, magnitude);
}

/* What n whole measurements in a row did not see, a constant model never will. */
static inline size_t compact_visible_rows(const psi_real *diffuse, size_t n)
{
    return diffuse[DIFFUSE_IDLE] < (psi_real)n ? (size_t)diffuse[DIFFUSE_RANK] : 0;
}

static inline void compact_drop_empty_rows(psi_real *diffuse, size_t n)
{
    psi_real *N = diffuse + DIFFUSE_ROWS;
    size_t kept = 0;
    for (size_t s = 0; s < (size_t)diffuse[DIFFUSE_RANK]; s++)
        if (!(psi_real_dot(N + s * n, N + s * n, n) < PSI_REAL_UNDERFLOW))
            compact_copy(N + kept++ * n, N + s * n, n);
    diffuse[DIFFUSE_RANK] = (psi_real)kept;
}

/* Puts infinities into the covariance (size, size) of H x, or of x itself if H is NULL. */
static inline void compact_mark_diffuse(const psi_real *diffuse, size_t n, const psi_real *H,
                                        size_t size, psi_real *cov)
{
    const size_t rank = H ? compact_visible_rows(diffuse, n) : (size_t)diffuse[DIFFUSE_RANK];
    for (size_t i = 0; i < size; i++) {
        for (size_t j = 0; j < size; j++) {
            psi_real sum = 0, magnitude = 0;
            for (size_t s = 0; s < rank; s++) {
                const psi_real *row = diffuse + DIFFUSE_ROWS + s * n;
                const psi_real term =
                    H ? compact_seen(H, size, i, row, n) * compact_seen(H, size, j, row, n)
                      : row[i] * row[j];
                sum += term, magnitude += psi_real_abs(term);
            }
            if (compact_settled(sum, magnitude) != 0)
                cov[i * size + j] = sum > 0 ? INFINITY : -INFINITY;
        }
    }
}

/* Rotates N until output i sees one row alone, which becomes the gain and leaves N. Returns the
 * output's variance over kappa, which is 0 if it sees nothing. */
static inline psi_real compact_absorb(psi_real *diffuse, size_t n, const psi_real *H, size_t p,
                                      size_t i, psi_real *gain)
{
    psi_real *pivot = NULL, length = 0;
    for (size_t s = 0; s < compact_visible_rows(diffuse, n); s++) {
        psi_real *row = diffuse + DIFFUSE_ROWS + s * n;
        const psi_real seen = compact_seen(H, p, i, row, n);
        if (seen * seen < PSI_REAL_UNDERFLOW) continue;
        if (!pivot) {
            pivot = row, length = seen;
            continue;
        }
        const psi_real both = psi_real_sqrt(length * length + seen * seen);
        const psi_real cosine = length / both, sine = seen / both;
        for (size_t j = 0; j < n; j++) {
            const psi_real kept = cosine * row[j], taken = sine * pivot[j];
            pivot[j] = cosine * pivot[j] + sine * row[j];
            row[j] = compact_settled(kept - taken, psi_real_abs(kept) + psi_real_abs(taken));
        }
        length = both;
    }
    if (!pivot) return 0;
    for (size_t j = 0; j < n; j++) gain[j] = pivot[j] / length, pivot[j] = 0;
    compact_drop_empty_rows(diffuse, n);
    diffuse[DIFFUSE_IDLE] = 0;
    return length * length;
}

/* As compact_condition(), if output i sees a diffuse direction. Returns as compact_absorb(). */
PSI_NO_INLINE psi_real compact_measure_diffuse(const psi_compact_model *m, psi_real *belief,
                                               const psi_real *H, psi_real *G, psi_real *error,
                                               size_t i, psi_real noise)
{
    COMPACT_KNOW(m);
    const size_t n = m->n, p = m->sensors->p;
    psi_real gain[PSI_COMPACT_N], best[PSI_COMPACT_N] = {0}, unit[PSI_COMPACT_P] = {0};
    const psi_real reach = compact_absorb(belief + COMPACT_DIFFUSE(m), n, H, p, i, gain);
    if (reach == 0) return 0;

    /* The diffuse gain is not the best one for the finite part, which pays for the difference. */
    unit[i] = 1;
    const psi_real variance = compact_condition(best, belief + n, n, G, unit, p, i, noise);
    for (size_t j = 0; j < n; j++) best[j] -= gain[j], belief[j] += gain[j] * error[i];
    compact_widen(belief + n, n, best, variance);

    for (size_t later = i + 1; later < p; later++) {
        for (size_t k = 0; k < n; k++) {
            error[later] -= H[k * p + later] * gain[k] * error[i];
            G[k * p + later] = H[k * p + later];
            for (size_t j = k + 1; j < n; j++)
                G[k * p + later] += H[j * p + later] * COMPACT_COLUMN(belief + n, n, k)[j];
        }
    }
    return reach;
}

/* Carries N through the transition A. */
static inline psi_status compact_move_diffuse(psi_real *diffuse, size_t n, const psi_real *A)
{
    for (size_t s = 0; s < (size_t)diffuse[DIFFUSE_RANK]; s++) {
        psi_real *row = diffuse + DIFFUSE_ROWS + s * n, before[PSI_COMPACT_N];
        compact_copy(before, row, n);
        for (size_t i = 0; i < n; i++) row[i] = compact_seen(A, n, i, before, n);
        if (!compact_is_finite(row, n)) return PSI_DIVERGED;
    }
    compact_drop_empty_rows(diffuse, n);
    if (diffuse[DIFFUSE_IDLE] < (psi_real)n)
        diffuse[DIFFUSE_IDLE] = diffuse[DIFFUSE_WHOLE] != 0 ? diffuse[DIFFUSE_IDLE] + 1 : 0;
    diffuse[DIFFUSE_WHOLE] = 0;
    return PSI_OK;
}

#endif
