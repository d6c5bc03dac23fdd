/* The factored form, P = sum of d[j] U[j]' U[j]: Bierman's correction and Thornton's
 * prediction. No variance is ever subtracted from another, and no square root is taken. With an
 * exact sensor, a deviation that has cancelled is taken for zero. */

/* The factors of the sum of weights[s] * rows[s]' * rows[s], by weighted Gram-Schmidt.
 * Destroys `rows`. Unless NULL, `old_shift` (count) is a mean in terms of the rows, and is
 * destroyed too; `shift` becomes that mean in terms of U. */
PSI_OUTLINED void factored_triangulate(const psi_kalman *f, double *rows, const double *weights,
                                       size_t count, double *U, double *d, double *old_shift,
                                       double *shift)
{
    const size_t n = f->n, w = f->at.w;
    for (size_t j = 0; j < n; j++) { /* until its turn, d[j] is the least pivot that counts */
        double whole = 0.0;
        for (size_t s = 0; f->exact_sensor && s < count; s++)
            whole += weights[s] * rows[s * w + j] * rows[s * w + j];
        d[j] = PSI_CANCELLED * PSI_CANCELLED * whole + PSI_UNDERFLOW;
    }
    for (size_t j = n; j-- > 0;) {
        double *u = U + j * w;
        for (size_t v = 0; v <= j; v += PSI_LANES) {
            vec sum = vec_all(0.0);
            for (size_t s = 0; s < count; s++)
                sum = vec_madd(vec_all(weights[s] * rows[s * w + j]), vec_load(rows + s * w + v),
                               sum);
            vec_store(u + v, sum);
        }
        d[j] = u[j] < d[j] ? 0.0 : u[j];
        dense_scale(u, d[j] == 0.0 ? 0.0 : 1.0 / d[j], u, j);
        if (shift) { /* orthogonalised as one more column, or it would not be stable */
            shift[j] = 0.0;
            for (size_t s = 0; s < count; s++) shift[j] += rows[s * w + j] * old_shift[s];
            for (size_t s = 0; d[j] != 0.0 && s < count; s++)
                old_shift[s] -= weights[s] * rows[s * w + j] / d[j] * shift[j];
        }
        for (size_t s = 0; d[j] != 0.0 && s < count; s++)
            dense_subtract(rows + s * w, rows[s * w + j], u, j);
    }
    for (size_t j = 0; j < n; j++)
        for (size_t i = j; i < w; i++) U[j * w + i] = i == j;
}

/* The factors of a covariance M. */
PSI_OUTLINED void factored_from_matrix(psi_kalman *f, const double *M, double *U, double *d)
{
    const size_t n = f->n, w = f->at.w;
    double *copy = KALMAN_AT(f, work2), *scale = KALMAN_AT(f, row);
    double *rows = KALMAN_AT(f, work), *weights = KALMAN_AT(f, weights);
    dense_copy(copy, M, n * w);
    for (size_t j = 0; j < n; j++) scale[j] = M[j * w + j];
    factored_triangulate(f, rows, weights, psi_covariance_factor(copy, scale, n, w, rows, weights),
                         U, d, NULL, NULL);
}

PSI_KERNEL void factored_enter(psi_kalman *f, int slot)
{
    if (f->shape[slot].factored) return;
    factored_from_matrix(f, KALMAN_SLOT(f, P, slot), KALMAN_SLOT(f, U, slot),
                         KALMAN_SLOT(f, d, slot));
    f->shape[slot].factored = 1;
}

/* P = start + the sum of d[j] rows[j]' rows[j]. */
PSI_INLINE void factored_multiply(psi_kalman *f, double *P, const double *start, const double *rows,
                                  const double *d, size_t n)
{
    const size_t w = PSI_PADDED(n);
    double *weighted = KALMAN_AT(f, work2);
    for (size_t j = 0; j < n; j++) dense_scale(weighted + j * w, d[j], rows + j * w, w);
    dense_product_here(f->dgemm, P, start, dense_transposed(weighted, w), rows, n, n, w,
                       DENSE_LOWER);
    dense_mirror(P, n, w);
}

/* Multiplies a slot's factors out into its P. */
PSI_OUTLINED void factored_expand(psi_kalman *f, int slot)
{
    factored_multiply(f, KALMAN_SLOT(f, P, slot), NULL, KALMAN_SLOT(f, U, slot),
                      KALMAN_SLOT(f, d, slot), f->n);
}

/* Conditions the posterior on c x + noise of variance r. Returns the variance of that
 * measurement; if it is 0, so is the gain, and nothing changes. If the posterior is anchored,
 * *error is the measurement less the anchor's, and becomes the innovation. */
PSI_KERNEL double factored_condition(psi_kalman *f, const double *c, double r, double *gain,
                                     double *error)
{
    const size_t n = f->n, w = f->at.w;
    double *U = KALMAN_SLOT(f, U, KALMAN_POSTERIOR), *d = KALMAN_SLOT(f, d, KALMAN_POSTERIOR);
    double *shift = anchor_shift(f, KALMAN_POSTERIOR);
    double variance = r, precision = r > 0.0 ? 1.0 / r : 0.0;
    const vec cancelled = vec_all(r > 0.0 ? 0.0 : PSI_CANCELLED); /* or its twin would see the rest */
    psi_clear(gain, w);
    for (size_t j = 0; j < n; j++) {
        double *u = U + j * w;
        const double seen = dense_dot(u, c, j + 1), weighted = d[j] * seen;
        const double grown = madd(weighted, seen, variance), unexplained = *error;
        if (shift) *error -= seen * shift[j];
        if (weighted == 0.0 || grown < PSI_UNDERFLOW) continue;
        if (r == 0.0) {
            double terms = 0.0;
            for (size_t i = 0; i <= j; i++) terms += fabs(u[i] * c[i]);
            if (fabs(seen) <= PSI_CANCELLED * terms) continue;
        }
        const vec step = vec_all(seen * precision), share = vec_all(weighted);
        for (size_t v = 0; v <= j; v += PSI_LANES) {
            const vec row = vec_load(u + v), so_far = vec_load(gain + v);
            const vec left = vec_msub(step, so_far, row), least = vec_mul(cancelled, vec_abs(row));
            vec_store(u + v, vec_if_less(vec_abs(left), least, vec_all(0.0), left));
            vec_store(gain + v, vec_madd(share, row, so_far));
        }
        precision = 1.0 / grown;
        if (shift) shift[j] = variance * precision * shift[j] + weighted * precision * unexplained;
        d[j] *= variance * precision;
        variance = grown;
    }
    dense_scale(gain, precision, gain, w);
    return variance;
}

/* Adds `row` times a variable of variance `weight` to the posterior; if that is anchored, with
 * the variable's `mean`. Destroys `row`. */
PSI_KERNEL void factored_widen(psi_kalman *f, double *row, double weight, double mean)
{
    double *U = KALMAN_SLOT(f, U, KALMAN_POSTERIOR), *d = KALMAN_SLOT(f, d, KALMAN_POSTERIOR);
    double *shift = anchor_shift(f, KALMAN_POSTERIOR);
    for (size_t j = f->n; (weight > 0.0 || shift) && j-- > 0;) {
        double *u = U + j * f->at.w, kept = 1.0, taken = 0.0;
        const double lead = row[j], grown = d[j] + weight * lead * lead;
        if (grown >= PSI_UNDERFLOW) {
            kept = d[j] / grown, taken = weight * lead / grown;
            d[j] = grown;
        } else if (!shift) {
            continue;
        }
        for (size_t i = 0; i < j; i++) {
            const double entry = row[i];
            row[i] = entry - lead * u[i];
            u[i] = kept * u[i] + taken * entry;
        }
        if (shift) {
            const double own = shift[j];
            shift[j] = own + lead * mean;
            mean = kept * mean - taken * own;
        }
        weight *= kept;
    }
}

/* The same as factored_condition(), diffuse directions included. If c reaches one, the result
 * is minus the diffuse variance. */
PSI_OUTLINED double factored_measure(psi_kalman *f, const double *c, double r, double *gain,
                                     double *error)
{
    const double reach =
        f->shape[KALMAN_POSTERIOR].diffuse ? psi_kalman_diffuse_absorb(f, c, gain) : 0.0;
    if (reach == 0.0) return factored_condition(f, c, r, gain, error);

    /* The diffuse gain is not the best one for the finite part, which pays for the difference. */
    double *best = KALMAN_AT(f, row);
    const double variance = factored_condition(f, c, r, best, error);
    dense_subtract(best, 1.0, gain, f->at.w);
    factored_widen(f, best, variance, -*error);
    return -reach;
}

/* The whitened innovations unwind through C K', and the raw ones through white_L. */
PSI_INLINE void factored_unwind(psi_kalman *f, size_t w)
{
    const size_t p = f->p, wp = f->at.wp;
    const double *C = KALMAN_AT(f, white_C), *white_L = KALMAN_AT(f, white_L), *K = KALMAN_AT(f, K);
    double *L = KALMAN_AT(f, L);
    for (size_t j = p; j-- > 1;)
        for (size_t i = 0; i < j; i++) L[j * wp + i] = dense_dot(C + j * w, K + i * w, w);
    for (size_t j = p; j-- > 1;) {
        for (size_t k = 0; k < j; k++) {
            const double mix = white_L[j * wp + k];
            for (size_t i = 0; mix != 0.0 && i < k; i++) L[j * wp + i] += mix * L[k * wp + i];
            L[j * wp + k] += mix;
        }
    }
}

/* The gain stage in any case. For an anchored mean it does the correction and its errors too. */
PSI_OUTLINED void factored_any_gains(psi_kalman *f)
{
    const size_t p = f->p, w = f->at.w;
    const double *usage = KALMAN_AT(f, usage), *C = KALMAN_AT(f, white_C);
    double *K = KALMAN_AT(f, K);
    psi_kalman_copy_slot(f, KALMAN_POSTERIOR, f, f->prior);
    anchor_begin(f);
    const int anchored = f->shape[KALMAN_POSTERIOR].anchored;
    double *white = KALMAN_AT(f, sequential), squares = 0.0;
    int terms = 0;
    f->exact = 0;
    for (size_t i = 0; i < p; i++) {
        double variance = 0.0, error = 0.0;
        if (usage[i] == KALMAN_USED) {
            if (anchored) error = anchor_residual(f, i, white);
            white[i] = error;
            variance = factored_measure(f, C + i * w, KALMAN_AT(f, white_R)[i], K + i * w, &error);
            f->exact |= variance == 0.0;
        } else {
            white[i] = 0.0;
            psi_clear(K + i * w, w);
        }
        const double precision = variance > 0.0 ? 1.0 / variance : 0.0;
        terms += variance != 0.0;
        squares += error * precision * error;
        KALMAN_AT(f, variance)[i] = variance == 0.0 ? 0.0 : fabs(variance);
        KALMAN_AT(f, precision)[i] = anchored ? 0.0 : precision;
    }
    f->cost = (double)terms * PSI_LOG_2PI + (anchored ? squares : 0.0);
    factored_unwind(f, w);
    factored_expand(f, KALMAN_POSTERIOR);
}

/* Tidies a prediction with nothing diffuse, and drops its factors if it can do without. */
PSI_KERNEL void factored_review(psi_kalman *f, int from, int to, const double *A)
{
    const size_t n = f->n, w = f->at.w;
    int negligible = 1;
    for (size_t j = 0; j < n; j++)
        negligible &= KALMAN_SLOT(f, P, to)[j * w + j] < guard_negligible(f, j);
    if (negligible) {
        psi_clear(KALMAN_SLOT(f, d, to), n);
        psi_clear(KALMAN_SLOT(f, P, to), n * w);
    }
    guard_follow(f, to);
    f->shape[to].idle = 0;
    f->shape[to].factored = !guard_allows_return(f, from, to, A);
}

/* Predicts slot `from` into the free one. `whole`: every entry was measured at this step. */
PSI_OUTLINED psi_status factored_any_predict(psi_kalman *f, int from, int motion, int whole)
{
    const size_t n = f->n, w = f->at.w, rank = model_noise_rank(f, motion);
    const int to = !f->prior;
    const double *A = KALMAN_MOTION(f, A, motion);
    double *rows = KALMAN_AT(f, work), *weights = KALMAN_AT(f, weights);
    if (!dense_finite(KALMAN_MOTION(f, Q, motion), n * w)) return PSI_DIVERGED;
    factored_enter(f, from);
    dense_product(f->dgemm, rows, NULL, dense_plain(KALMAN_SLOT(f, U, from), w),
                  KALMAN_MOTION(f, At, motion), n, n, w, DENSE_ADD);
    dense_copy(rows + n * w, KALMAN_MOTION(f, noise, motion), rank * w);
    psi_copy(weights, KALMAN_SLOT(f, d, from), n);
    psi_copy(weights + n, KALMAN_MOTION(f, noise_weights, motion), rank);
    const int anchored = f->shape[from].anchored;
    double *old_shift = KALMAN_AT(f, work2);
    if (anchored) {
        const size_t diffuse = f->shape[from].diffuse;
        psi_clear(KALMAN_SLOT(f, N, to) + diffuse * w, (n - diffuse) * w);
        psi_copy(old_shift, KALMAN_SHIFT(f, from), n);
        psi_clear(old_shift + n, rank);
    }
    factored_triangulate(f, rows, weights, n + rank, KALMAN_SLOT(f, U, to), KALMAN_SLOT(f, d, to),
                         old_shift, anchored ? KALMAN_SHIFT(f, to) : NULL);
    factored_expand(f, to);
    if (!dense_finite(KALMAN_SLOT(f, P, to), n * w)) return PSI_DIVERGED;

    kalman_shape *shape = &f->shape[to];
    *shape = f->shape[from];
    if (shape->diffuse) {
        if (shape->idle < n) shape->idle = whole ? shape->idle + 1 : 0;
        if (psi_kalman_diffuse_move(f, from, to, A) != PSI_OK) return PSI_DIVERGED;
    }
    if (!shape->diffuse) factored_review(f, from, to, A);
    return anchored ? anchor_predict(f, from, to, motion) : PSI_OK;
}
