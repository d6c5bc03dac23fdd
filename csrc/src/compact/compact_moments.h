/* Passing a belief through a function: by its tangent, or by sigma points. Either way gives a mean
 * and a table G, whose row k is the function's slope along column k of L. */
#ifndef PSI_COMPACT_MOMENTS_H
#define PSI_COMPACT_MOMENTS_H

#include "compact_flow.h"

COMPACT_INLINE psi_real compact_wrapped(psi_real angle)
{
    const psi_real turn = (psi_real)6.283185307179586477;
    return psi_real_abs(angle) > turn / 2 ? PSI_MATH(remainder)(angle, turn) : angle;
}

/* Fills `results` with all that g evaluates, and G (n, size). */
COMPACT_INLINE void compact_linearize(const psi_compact_map *g, size_t size, const psi_real *belief,
                                      size_t n, const psi_real *u, psi_real *results, psi_real *G)
{
    COMPACT_CALL(g->evaluate, belief, u, results);
    COMPACT_FOR(k, 0, n) {
        psi_real v[PSI_COMPACT_N];
        compact_unpack(belief + n, n, k, v);
        COMPACT_CALL(g->tangent, v, results + size * (1 + g->n_errors), G + k * size);
    }
}

/* Fills G (n, size) with the Jacobian's columns. */
static inline void compact_jacobian(const psi_compact_map *g, size_t size, size_t n,
                                    const psi_real *results, psi_real *G)
{
    psi_real v[PSI_COMPACT_N] = {0};
    for (size_t k = 0; k < n; v[k++] = 0) {
        v[k] = 1;
        COMPACT_CALL(g->tangent, v, results + size * (1 + g->n_errors), G + k * size);
    }
}

/* The value at a sigma point. With a `path`, g is a rate to follow along it. */
COMPACT_INLINE void compact_sample(const psi_compact_model *m, const psi_compact_map *g,
                                   const compact_path *path, const psi_real *x, const psi_real *u,
                                   psi_real *value)
{
    if (path) compact_follow_point(m, path, x, value);
    else COMPACT_CALL(g->sample, x, u, value);
}

/* The scaled unscented transform, arranged as in nonlinear_moments.h so that no weight is negative.
 * The points lie `spread` standard deviations out. The first difference across each pair is a row
 * of G. The second, less `recentred` times the sum of them all, widens the factor `noise`. */
COMPACT_INLINE void compact_unscented(const psi_compact_model *m, const psi_compact_map *g,
                                      size_t size, const unsigned char *angles,
                                      const compact_path *path, const psi_real *belief,
                                      const psi_real *u, psi_real *mean, psi_real *G,
                                      psi_real *noise)
{
    COMPACT_KNOW(m);
    const size_t n = m->n;
    const psi_real weight = 1 / (m->spread * m->spread);
    psi_real bends[PSI_COMPACT_N * COMPACT_SIDE], total[COMPACT_SIDE];
    compact_sample(m, g, path, belief, u, mean);
    compact_clear(total, size);
    for (size_t k = 0; k < n; k++) {
        const psi_real reach = m->spread * psi_real_sqrt(COMPACT_COLUMN(belief + n, n, k)[k]);
        const psi_real inverse = reach > 0 ? 1 / (2 * reach) : 0;
        psi_real v[PSI_COMPACT_N], point[PSI_COMPACT_N], above[COMPACT_SIDE], below[COMPACT_SIDE];
        compact_unpack(belief + n, n, k, v);
        COMPACT_FOR(j, 0, n) point[j] = belief[j] + reach * v[j];
        compact_sample(m, g, path, point, u, above);
        COMPACT_FOR(j, 0, n) point[j] = belief[j] - reach * v[j];
        compact_sample(m, g, path, point, u, below);
        COMPACT_FOR(i, 0, size) {
            psi_real up = above[i] - mean[i], down = below[i] - mean[i];
            if (angles && angles[i]) up = compact_wrapped(up), down = compact_wrapped(down);
            /* Under a vague prior, rounding alone would bend a straight function visibly. */
            const psi_real level = psi_real_abs(above[i]) + psi_real_abs(below[i]);
            const int is_straight = psi_real_abs(up + down) < 2 * PSI_REAL_EPSILON * level;
            G[k * size + i] = (up - down) * inverse;
            total[i] += bends[k * size + i] = is_straight ? 0 : (up + down) / 2;
        }
    }
    COMPACT_FOR(i, 0, size) mean[i] += weight * total[i];
    for (size_t k = 0; k < n; k++) {
        COMPACT_FOR(i, 0, size) bends[k * size + i] -= m->recentred * total[i];
        compact_widen(noise, size, bends + k * size, weight);
    }
}

/* Fills G, and `results`, which begin with the mean. Adds to the factor `noise` whatever spread G
 * does not account for. */
COMPACT_INLINE void compact_transform(const psi_compact_model *m, const psi_compact_map *g,
                                      size_t size, const unsigned char *angles,
                                      const psi_real *belief, const psi_real *u, psi_real *results,
                                      psi_real *G, psi_real *noise)
{
    COMPACT_KNOW(m);
    const int is_sampled = m->spread > 0 && g->sample;
    if (!is_sampled) compact_linearize(g, size, belief, m->n, u, results, G);
    else if (g->n_errors) COMPACT_CALL(g->evaluate, belief, u, results);
    if (g->n_errors) compact_widen_by(noise, size, results + size, g->n_errors);
    if (is_sampled) compact_unscented(m, g, size, angles, NULL, belief, u, results, G, noise);
}

/* Adds the spread of G (n, n), whose rows have the weights d of `belief`, to a factor. */
COMPACT_INLINE void compact_spread(psi_real *F, size_t n, psi_real *G, const psi_real *belief)
{
    COMPACT_FOR(k, 0, n) compact_widen(F, n, G + k * n, COMPACT_COLUMN(belief + n, n, k)[k]);
}

/* The factor of a noise: the one `given` for this call, or else the usual one. */
COMPACT_INLINE psi_status compact_fetch_noise(const psi_compact_noise *noise, size_t size,
                                              const psi_real *given, const psi_real *x,
                                              const psi_real *u, psi_real *F)
{
    if (given || noise->varying) return compact_factor(F, size, given, noise->varying, x, u);
    compact_copy(F, noise->factor, COMPACT_TRIANGLE(size));
    return PSI_OK;
}

/* Takes a belief through `normalize`. */
static inline void compact_normalize(const psi_compact_model *m, psi_real *belief)
{
    COMPACT_KNOW(m);
    const size_t n = m->n;
    psi_real results[PSI_COMPACT_RESULTS], G[PSI_COMPACT_N * PSI_COMPACT_N];
    psi_real F[COMPACT_TRIANGLE(PSI_COMPACT_N)] = {0};
    if (!m->normalize.evaluate) return;
    compact_linearize(&m->normalize, n, belief, n, NULL, results, G);
    compact_spread(F, n, G, belief);
    compact_copy(belief, results, n);
    compact_copy(belief + n, F, COMPACT_TRIANGLE(n));
}

#endif
