/* When the covariance form can be trusted.
 *
 * Stored as a matrix, P carries errors of about eps * sqrt(P[i][i] * P[j][j]). They matter in
 * two cases: a sensor is far sharper than the variances that it looks at, or a variance has
 * grown far above its lowest value (its floor) and above Q, swamping what was known. Both
 * are ceilings on the diagonal, so a step checks n numbers, whatever their units. A prediction
 * that breaks a ceiling is made again from factors.
 */

#define GUARD_CONDITIONED 1e-3 /* the share of each variance that other states must not explain */

/* The largest variance of each state that the sensor leaves safe. */
PSI_KERNEL void guard_measure_sensor(psi_kalman *f)
{
    const size_t n = f->n, w = f->at.w;
    double *usage = KALMAN_AT(f, usage), *sharp = KALMAN_AT(f, sharp);
    for (size_t i = 0; i < f->p; i++) usage[i] = KALMAN_USED;
    model_whiten(f, usage);
    psi_clear(sharp, w);
    f->exact_sensor = 0;
    for (size_t i = 0; i < f->p; i++) {
        const double *c = KALMAN_AT(f, white_C) + i * w, r = KALMAN_AT(f, white_R)[i];
        const double precision = r > 0.0 ? 1.0 / r : INFINITY;
        f->exact_sensor |= r == 0.0;
        for (size_t j = 0; j < n; j++)
            if (c[j] != 0.0) sharp[j] += c[j] * c[j] * precision;
    }
    for (size_t j = 0; j < n; j++)
        sharp[j] = sharp[j] > PSI_UNDERFLOW ? PSI_MOST_GROWTH / sharp[j] : PSI_HIGHEST;
}

/* A variance below this is zero. In innovation form P decays for ever, but the noise that
 * would hold it up is known only to rounding. */
PSI_INLINE double guard_negligible(const psi_kalman *f, size_t j)
{
    const double rounding = PSI_EPSILON * PSI_EPSILON * KALMAN_AT(f, Q)[j * f->at.w + j];
    return f->correlated && rounding > PSI_UNDERFLOW ? rounding : PSI_UNDERFLOW;
}

/* A predicted variance between `low` and `high` needs no attention. */
PSI_KERNEL void guard_set_band(psi_kalman *f)
{
    for (size_t j = 0; j < f->n; j++) {
        const double least = KALMAN_AT(f, floor)[j], noise = KALMAN_AT(f, Q)[j * f->at.w + j];
        double low = guard_negligible(f, j), high = PSI_HIGHEST;
        if (f->form == PSI_FORM_AUTO) {
            const double grown = PSI_MOST_GROWTH * (least > noise ? least : noise);
            high = grown < KALMAN_AT(f, sharp)[j] ? grown : KALMAN_AT(f, sharp)[j];
            if (least > noise && least / 8 > low) low = least / 8;
        }
        KALMAN_AT(f, low)[j] = low, KALMAN_AT(f, high)[j] = high;
    }
}

PSI_INLINE int guard_in_band(const double *P, const double *low, const double *high, size_t n)
{
    for (size_t j = 0; j < n; j++) {
        const double variance = P[j * PSI_PADDED(n) + j];
        if (PSI_RARELY(!(variance <= high[j]))) return 0;
        if (PSI_RARELY(!(variance >= low[j])) && variance != 0.0) return 0;
    }
    return 1;
}

PSI_KERNEL int guard_below(const psi_kalman *f, int slot, const double *ceiling)
{
    for (size_t j = 0; j < f->n; j++) {
        const double variance = KALMAN_SLOT(f, P, slot)[j * f->at.w + j];
        if (!(variance >= 0.0 && variance <= ceiling[j])) return 0;
    }
    return 1;
}

/* Follows falling variances with the floor, and zeroes those that are negligible. */
PSI_KERNEL void guard_follow(psi_kalman *f, int slot)
{
    const size_t n = f->n, w = f->at.w;
    double *P = KALMAN_SLOT(f, P, slot), *least = KALMAN_AT(f, floor);
    for (size_t j = 0; j < n; j++) {
        if (P[j * w + j] < least[j] / 8) least[j] = P[j * w + j];
        if (f->shape[slot].factored || P[j * w + j] >= guard_negligible(f, j)) continue;
        for (size_t i = 0; i < n; i++) P[i * w + j] = P[j * w + i] = 0.0;
    }
    guard_set_band(f);
}

/* Whether a factored prediction, made by A from slot `from`, can do without its factors. */
PSI_KERNEL int guard_allows_return(psi_kalman *f, int from, int slot, const double *A)
{
    if (f->form != PSI_FORM_AUTO) return f->form == PSI_FORM_COVARIANCE && !f->shape[from].anchored;
    if (!guard_below(f, slot, KALMAN_AT(f, sharp))) return 0;
    const size_t n = f->n, w = f->at.w;
    const double *P = KALMAN_SLOT(f, P, slot), *before = KALMAN_SLOT(f, P, from);

    int conditioned = 1;
    for (size_t j = 0; j < n; j++)
        conditioned &= KALMAN_SLOT(f, d, slot)[j] >= GUARD_CONDITIONED * P[j * w + j];
    if (conditioned) { /* nothing is swamped, so this is the new floor */
        for (size_t j = 0; j < n; j++) KALMAN_AT(f, floor)[j] = P[j * w + j];
        guard_set_band(f);
        return 1;
    }
    for (size_t j = 0; j < n; j++) { /* no variance may be a small difference of large ones */
        double terms = 0.0;
        for (size_t k = 0; k < n; k++) terms += A[j * w + k] * A[j * w + k] * before[k * w + k];
        if (terms > PSI_MOST_GROWTH * P[j * w + j]) return 0;
    }
    return guard_below(f, slot, KALMAN_AT(f, high));
}

/* The first entry's part of the test below, which is all that most steps need. */
PSI_INLINE int guard_may_repeat(const double *prior, const double *next)
{
    return fabs(next[0] - prior[0]) <= KALMAN_STATIONARY * prior[0];
}

/* Whether the covariance predicted into `slot` equals the prior's, to rounding. */
PSI_OUTLINED int guard_repeats(const psi_kalman *f, int slot)
{
    const size_t n = f->n, w = f->at.w;
    const kalman_shape *old = &f->shape[f->prior], *now = &f->shape[slot];
    const double *P = KALMAN_SLOT(f, P, f->prior), *next = KALMAN_SLOT(f, P, slot);
    if (old->factored != now->factored || old->diffuse || now->diffuse) return 0;
    for (size_t j = n; j-- > 0;) {
        const double variance = P[j * w + j], d = KALMAN_SLOT(f, d, slot)[j];
        if (fabs(next[j * w + j] - variance) > KALMAN_STATIONARY * variance) return 0;
        if (now->factored && fabs(KALMAN_SLOT(f, d, f->prior)[j] - d) > KALMAN_STATIONARY * d)
            return 0;
    }
    for (size_t i = 1; i < n; i++)
        for (size_t j = 0; j < i; j++) {
            const double scale = sqrt(P[i * w + i]) * sqrt(P[j * w + j]);
            if (fabs(next[i * w + j] - P[i * w + j]) > KALMAN_STATIONARY * scale) return 0;
        }
    return 1;
}

/* Whether the prior can stay in place of that prediction, as one that holds its mean cannot. */
PSI_INLINE int guard_stationary(const psi_kalman *f, int slot)
{
    return !f->shape[f->prior].anchored && guard_repeats(f, slot);
}
