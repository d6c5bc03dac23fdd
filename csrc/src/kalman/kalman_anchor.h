/* The mean during a diffuse start, held as anchor + sum of shift[j] U[j].
 *
 * A few samples barely tell the states of, say, a seasonal model apart, so the exact estimate
 * swings out by 1e14 standard deviations and back. A vector that large is rounded in the
 * directions that are well known too, and the error stays. In the factors' own coordinates only
 * the uncertain entries grow, and each update scales them back with no cancellation. The anchor
 * follows the model and takes no correction. This is the extended square-root covariance filter.
 *
 * The filter's x is then only a copy for reading. */

/* The shift of an anchored slot, or NULL. */
PSI_INLINE double *anchor_shift(const psi_kalman *f, int slot)
{
    return f->shape[slot].anchored ? KALMAN_SHIFT(f, slot) : NULL;
}

/* Readies the posterior, a copy of the prior, for a correction. An exact sensor would leave a shift
 * where there is no variance, and so in coordinates that mean nothing. */
PSI_KERNEL void anchor_begin(psi_kalman *f)
{
    kalman_shape *shape = &f->shape[KALMAN_POSTERIOR];
    if (f->exact_sensor) {
        shape->anchored = f->shape[f->prior].anchored = 0;
    } else if (!shape->anchored && shape->diffuse && shape->diffuse + KALMAN_ANCHOR_ROWS <= f->n) {
        shape->anchored = 1;
        psi_clear(KALMAN_SLOT(f, N, KALMAN_POSTERIOR) + shape->diffuse * f->at.w,
                  (f->n - shape->diffuse) * f->at.w);
        psi_copy(KALMAN_ANCHOR(f, KALMAN_POSTERIOR), KALMAN_AT(f, x), f->n);
    }
}

/* Entry i of the measurement less the anchor's, whitened as the earlier entries in `white` were. */
PSI_KERNEL double anchor_residual(const psi_kalman *f, size_t i, const double *white)
{
    const size_t w = f->at.w;
    double residual = KALMAN_AT(f, reading)[i] -
                      dense_dot(KALMAN_AT(f, C) + i * w, KALMAN_ANCHOR(f, KALMAN_POSTERIOR), w);
    for (size_t j = 0; j < i; j++) residual -= KALMAN_AT(f, white_L)[i * f->at.wp + j] * white[j];
    return residual;
}

/* Adds a slot's mean less its anchor to x. */
PSI_KERNEL void anchor_add_shift(const psi_kalman *f, int slot, double *x)
{
    for (size_t j = 0; j < f->n; j++)
        dense_subtract(x, -KALMAN_SHIFT(f, slot)[j], KALMAN_SLOT(f, U, slot) + j * f->at.w, j + 1);
}

/* The size of the terms that the sensor would add up for a state x. */
PSI_KERNEL double anchor_size(const psi_kalman *f, const double *x)
{
    double size = 0.0;
    for (size_t j = 0; j < f->n; j++) size += fabs(x[j]) / sqrt(KALMAN_AT(f, sharp)[j]);
    return size;
}

/* Completes the prediction into slot `to`, whose shift is there already, and writes x_next. The
 * anchor is let go once x is no worse: the variances are moderate or have settled, or the anchor
 * has run off with an unstable model. */
PSI_KERNEL psi_status anchor_predict(psi_kalman *f, int from, int to, int motion)
{
    const size_t n = f->n, w = f->at.w;
    double *anchor = KALMAN_ANCHOR(f, to), *x = KALMAN_AT(f, x_next);
    const double *before = KALMAN_ANCHOR(f, from);
    psi_clear(anchor, w);
    for (size_t j = 0; j < f->m; j++)
        dense_subtract(anchor, -KALMAN_AT(f, du)[j], KALMAN_AT(f, Bt) + j * w, w);
    for (size_t i = 0; motion && i < f->p; i++)
        dense_subtract(anchor, -KALMAN_AT(f, reading)[i], KALMAN_AT(f, Jt) + i * w, w);
    for (size_t j = 0; j < n; j++)
        dense_subtract(anchor, -before[j], KALMAN_MOTION(f, At, motion) + j * w, w);
    dense_copy(x, anchor, w);
    anchor_add_shift(f, to, x);
    if (!dense_finite(x, w)) return PSI_DIVERGED;

    kalman_shape *shape = &f->shape[to];
    shape->anchored = shape->factored && !guard_below(f, to, KALMAN_AT(f, sharp)) &&
                      anchor_size(f, x) >= anchor_size(f, anchor) && !guard_repeats(f, to);
    return PSI_OK;
}
