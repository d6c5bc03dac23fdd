/* The prediction of a compact filter. It starts from the factor of the process noise, and rotates
 * each column of the old covariance into that. `to` is never `from`. */
#ifndef PSI_COMPACT_PREDICT_H
#define PSI_COMPACT_PREDICT_H

#include "compact_diffuse.h"
#include "compact_moments.h"

/* For correlated noises: moves the part of w that the last reading has revealed into the mean and
 * the table G (n, n), and leaves in F the factor of the rest. */
static inline void compact_use_reading(const psi_compact_model *m, const psi_real *belief,
                                       psi_real *mean, psi_real *G, psi_real *F)
{
    COMPACT_KNOW(m);
    const size_t n = m->n, p = m->sensors->p;
    const psi_real *reading = belief + COMPACT_READING(m), *joint = m->joint;
    psi_real fewer[COMPACT_TRIANGLE(PSI_COMPACT_P + PSI_COMPACT_N)];
    if (!joint) return;
    for (size_t i = 0; i < p; i++) {
        if (!isnan(reading[i])) continue;
        if (joint != fewer) joint = memcpy(fewer, joint, COMPACT_TRIANGLE(p + n) * sizeof *fewer);
        compact_leave_out(fewer, p + n, i);
    }
    for (size_t k = 0; k <= n; k++) { /* minus v, and then the next state: by column, then mean */
        psi_real v[PSI_COMPACT_N], both[PSI_COMPACT_P + PSI_COMPACT_N];
        psi_real *row = k < n ? G + k * n : mean;
        if (k < n) compact_unpack(belief + n, n, k, v);
        COMPACT_CALL(m->sensors->h.tangent, k < n ? v : belief, NULL, both);
        for (size_t i = 0; k == n && i < p; i++) both[i] -= isnan(reading[i]) ? 0 : reading[i];
        compact_copy(both + p, row, n);
        compact_eliminate(joint, p + n, p, both);
        compact_copy(row, both + p, n);
    }
    compact_copy(F, COMPACT_COLUMN(joint, p + n, p) + p, COMPACT_TRIANGLE(n));
}

/* For a discrete model. */
COMPACT_INLINE psi_status compact_jump(const psi_compact_model *m, const psi_real *from,
                                       psi_real *to, const psi_real *u, const psi_real *Q)
{
    COMPACT_KNOW(m);
    const size_t n = m->n;
    psi_real results[PSI_COMPACT_RESULTS], G[PSI_COMPACT_N * PSI_COMPACT_N];
    const psi_status status = m->joint ? PSI_OK : compact_fetch_noise(&m->Q, n, Q, from, u, to + n);
    if (status) return status;
    compact_transform(m, &m->f, n, NULL, from, u, results, G, to + n);
    if (m->joint) compact_use_reading(m, from, results, G, to + n);
    compact_copy(to, results, n);
    compact_spread(to + n, n, G, from);
    if (!COMPACT_IS_DIFFUSE(m, from)) return PSI_OK;
    compact_jacobian(&m->f, n, n, results, G);
    return compact_move_diffuse(to + COMPACT_DIFFUSE(m), n, G);
}

/* For a model whose f is dx/dt. */
static inline psi_status compact_glide(const psi_compact_model *m, const psi_real *from,
                                       psi_real *to, const psi_real *u, psi_real dt,
                                       const psi_real *Q)
{
    COMPACT_KNOW(m);
    const size_t n = m->n, units = 1 + n + m->f.n_errors;
    const int is_timed = !(m->interval > 0), diffuse = COMPACT_IS_DIFFUSE(m, from);
    psi_real table[COMPACT_TABLE], *G = table + n, *F = to + n;
    compact_path path = {u, is_timed ? dt : m->interval, m->substeps, units + (diffuse ? n : 0),
                         0, Q ? Q : m->density};
    const int builds_up = is_timed && (path.Q || m->Q.varying);
    path.rows = path.vectors + (builds_up ? n : 0);

    psi_status status = compact_fetch_noise(&m->Q, n, Q, from, u, F); /* a density's only check */
    if (!status && m->f.evaluate) status = compact_follow(m, &path, from, table);
    if (status) return status;
    if (is_timed) compact_clear(F, COMPACT_TRIANGLE(n));
    if (builds_up) {
        psi_real *C = table + path.vectors * n;
        if (!compact_is_finite(C, n * n)) return PSI_DIVERGED;
        compact_add_matrix(F, n, C); /* what it leaves is within the integrator's error */
    }
    compact_widen_by(F, n, G + n * n, m->f.n_errors);
    if (m->f.sample) compact_unscented(m, &m->f, n, NULL, &path, from, u, table, G, F);
    compact_copy(to, table, n);
    compact_spread(F, n, G, from);
    return diffuse ? compact_move_diffuse(to + COMPACT_DIFFUSE(m), n, table + units * n) : PSI_OK;
}

/* Q, unless NULL, replaces the model's. Only a model with no interval of its own reads dt. */
COMPACT_INLINE psi_status compact_predict(const psi_compact_model *m, const psi_real *from,
                                          psi_real *to, const psi_real *u, psi_real dt,
                                          const psi_real *Q)
{
    COMPACT_KNOW(m);
    if (m->substeps && (!(dt >= 0) || isinf(dt))) return PSI_BAD_INPUT;
    compact_carry(m, to, from);
    for (size_t i = COMPACT_READING(m); i < COMPACT_DIFFUSE(m); i++) to[i] = NAN;
    const psi_status status =
        m->substeps ? compact_glide(m, from, to, u, dt, Q) : compact_jump(m, from, to, u, Q);
    if (!status && m->normalize.evaluate) compact_normalize(m, to);
    return status;
}

#endif
