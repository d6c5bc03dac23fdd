/* What the kernels derive from the model as given: padded and transposed matrices, noises
 * that include the input's error, and noises made independent of one another. */

#define MODEL_UNFACTORED ((size_t)-1)

/* out += left' * input_cov * right, where `left` and `right` have a row for each input. */
PSI_KERNEL void model_add_input_error(const psi_kalman *f, double *out, const double *left,
                                      size_t rows, const double *right, size_t width)
{
    const double *input_cov = KALMAN_AT(f, given[KALMAN_INPUT_COV]);
    for (size_t a = 0; a < f->m; a++) {
        for (size_t b = 0; input_cov[a * f->m + a] != 0.0 && b < f->m; b++) {
            const double entry = input_cov[a * f->m + b];
            for (size_t i = 0; entry != 0.0 && i < rows; i++)
                dense_subtract(out + i * width, -entry * left[a * PSI_PADDED(rows) + i],
                               right + b * width, width);
        }
    }
}

/* Factors the used part of R as L diag(white_R) L', and sets white_C = L^-1 C, so that the
 * entries can be taken one at a time. */
PSI_OUTLINED void model_whiten(psi_kalman *f, const double *usage)
{
    const size_t p = f->p, w = f->at.w, wp = f->at.wp;
    double *known = KALMAN_AT(f, white_usage), *L = KALMAN_AT(f, white_L);
    double *r = KALMAN_AT(f, white_R), *C = KALMAN_AT(f, white_C);
    const double *R = KALMAN_AT(f, R), rounding = PSI_ROUNDING(p);
    for (size_t i = 0; i < p; i++) f->whitened &= known[i] == usage[i];
    if (f->whitened) return;

    f->white_count = 0;
    psi_clear(L, p * wp);
    for (size_t i = 0; i < p; i++) {
        known[i] = usage[i];
        r[i] = 0.0;
        dense_scale(C + i * w, usage[i] == KALMAN_USED, KALMAN_AT(f, C) + i * w, w);
        if (usage[i] != KALMAN_USED) continue;
        f->white_count++;
        double left = R[i * wp + i];
        int mixed = 0;
        for (size_t j = 0; j < i; j++) {
            double shared = R[i * wp + j];
            if (r[j] == 0.0 || (shared == 0.0 && !mixed)) continue;
            for (size_t k = 0; k < j; k++) shared -= L[i * wp + k] * r[k] * L[j * wp + k];
            shared = psi_covariance_clip(shared, r[j], left + rounding * R[i * wp + i]);
            L[i * wp + j] = shared / r[j];
            left -= L[i * wp + j] * shared;
            dense_subtract(C + i * w, L[i * wp + j], C + j * w, w);
            mixed = 1;
        }
        r[i] = left > rounding * R[i * wp + i] ? left : 0.0;
    }
    f->whitened = 1;
    f->decorrelated = 0;
}

/* Factors a motion's Q into `noise`, judging rounding by the model's own variances. */
PSI_OUTLINED size_t model_noise_rank(psi_kalman *f, int motion)
{
    const size_t n = f->n, w = f->at.w;
    if (f->noise_rank[motion] == MODEL_UNFACTORED) {
        double *scale = KALMAN_AT(f, row), *Q = KALMAN_AT(f, work2);
        for (size_t j = 0; j < n; j++) scale[j] = KALMAN_AT(f, Q)[j * w + j];
        dense_copy(Q, KALMAN_MOTION(f, Q, motion), n * w);
        f->noise_rank[motion] =
            psi_covariance_factor(Q, scale, n, w, KALMAN_MOTION(f, noise, motion),
                                  KALMAN_MOTION(f, noise_weights, motion));
    }
    return f->noise_rank[motion];
}

/* Splits w into J v, for the entries of v that were measured, and an independent rest. Since
 * v = reading - C x, motion 1 is A - J C with the rest as its noise, driven by J reading. */
PSI_OUTLINED void model_decorrelate(psi_kalman *f, const double *usage)
{
    model_whiten(f, usage);
    if (f->decorrelated) return;
    const size_t n = f->n, p = f->p, w = f->at.w, wp = f->at.wp;
    const double *L = KALMAN_AT(f, white_L), *r = KALMAN_AT(f, white_R);
    double *A = KALMAN_MOTION(f, A, 1), *Q = KALMAN_MOTION(f, Q, 1), *Jt = KALMAN_AT(f, Jt);
    double *St = KALMAN_AT(f, G), *weighted = KALMAN_AT(f, work);

    for (size_t i = 0; i < p; i++) {
        dense_copy(St + i * w, KALMAN_AT(f, St) + i * w, w);
        for (size_t j = 0; j < i; j++) dense_subtract(St + i * w, L[i * wp + j], St + j * w, w);
        dense_scale(Jt + i * w, r[i] > 0.0 ? 1.0 / r[i] : 0.0, St + i * w, w);
    }
    const dense_view J = dense_transposed(Jt, w);
    dense_product(f->dgemm, A, KALMAN_AT(f, A), J, KALMAN_AT(f, white_C), n, p, w, DENSE_SUBTRACT);
    dense_product(f->dgemm, Q, KALMAN_AT(f, Q), J, St, n, p, w, DENSE_SUBTRACT);
    psi_transpose(KALMAN_MOTION(f, At, 1), w, A, w, n, n);
    for (size_t i = p; i-- > 0;)
        for (size_t j = 0; j < i; j++) dense_subtract(Jt + j * w, L[i * wp + j], Jt + i * w, w);

    /* In innovation form the rest is zero but for rounding of either sign. Rebuilding Q from
     * its factors leaves it a covariance. */
    f->noise_rank[1] = MODEL_UNFACTORED;
    const size_t rank = model_noise_rank(f, 1);
    const double *noise = KALMAN_MOTION(f, noise, 1);
    for (size_t s = 0; s < rank; s++)
        dense_scale(weighted + s * w, KALMAN_MOTION(f, noise_weights, 1)[s], noise + s * w, w);
    dense_product(f->dgemm, Q, NULL, dense_transposed(weighted, w), noise, n, rank, w, DENSE_ADD);
    f->decorrelated = 1;
}

PSI_KERNEL void model_prepare_sensor(psi_kalman *f)
{
    const size_t n = f->n, p = f->p, w = f->at.w, wp = f->at.wp;
    double *Dt = KALMAN_AT(f, Dt), *R = KALMAN_AT(f, R);
    psi_copy_rows(KALMAN_AT(f, C), w, KALMAN_AT(f, given[KALMAN_C]), n, p, n);
    psi_transpose(KALMAN_AT(f, Ct), wp, KALMAN_AT(f, given[KALMAN_C]), n, p, n);
    psi_transpose(Dt, wp, KALMAN_AT(f, given[KALMAN_D]), f->m, p, f->m);
    psi_copy_rows(R, wp, KALMAN_AT(f, given[KALMAN_R]), p, p, p);
    model_add_input_error(f, R, Dt, p, Dt, wp);
    f->whitened = 0;
}

/* Derives the rest of the plain motion from its At, Q and Bt. */
PSI_INLINE void model_complete_motion(psi_kalman *f, size_t n, size_t w)
{
    psi_transpose(KALMAN_AT(f, A), w, KALMAN_AT(f, At), w, n, n);
    f->noise_rank[0] = MODEL_UNFACTORED;
}

/* Takes At, Q and Bt from a motion in the form of motion.h. */
PSI_INLINE void model_take_motion(psi_kalman *f, const double *motion, size_t n, size_t w)
{
    double *At = KALMAN_AT(f, At), *Q = KALMAN_AT(f, Q);
    dense_copy(At, motion, n * w);
    dense_copy(Q, motion + n * w, n * w);
    dense_copy(KALMAN_AT(f, Bt), motion + 2 * n * w, f->m * w);
    for (size_t i = 0; i < n; i++) At[i * w + i] += 1.0;
    dense_mirror(Q, n, w);
}

#if !defined(PSI_KALMAN_N) || PSI_KALMAN_TIMED
/* Replaces the continuous At, Q and Bt of the plain motion by those over f->interval. */
PSI_OUTLINED void model_discretize(psi_kalman *f)
{
    const motion_shape shape = {f->n, f->at.w, f->m / (f->degree + 1), f->degree, 1};
    discretize(f->dgemm, &shape, KALMAN_AT(f, At), KALMAN_AT(f, Q), KALMAN_AT(f, Bt), f->interval,
               KALMAN_AT(f, series), NULL);
    model_take_motion(f, KALMAN_AT(f, series), f->n, f->at.w);
}
#endif

PSI_KERNEL void model_prepare_motion(psi_kalman *f)
{
    const size_t n = f->n, w = f->at.w;
    double *At = KALMAN_AT(f, At), *Bt = KALMAN_AT(f, Bt), *Q = KALMAN_AT(f, Q);
    if (f->interval >= 0.0) { /* an overflow may have spoilt the padding */
        psi_clear(At, n * w);
        psi_clear(Bt, f->m * w);
    }
    psi_transpose(At, w, KALMAN_AT(f, given[KALMAN_A]), n, n, n);
    psi_transpose(Bt, w, KALMAN_AT(f, given[KALMAN_B]), f->m, n, f->m);
    psi_copy_rows(Q, w, KALMAN_AT(f, given[KALMAN_Q]), n, n, n);
#if !defined(PSI_KALMAN_N) || PSI_KALMAN_TIMED
    if (f->interval >= 0.0) model_discretize(f);
#endif
    model_complete_motion(f, n, w);
    model_add_input_error(f, Q, Bt, n, Bt, w);
}

PSI_INLINE void model_prepare_coupling(psi_kalman *f)
{
    const size_t n = f->n, p = f->p, w = f->at.w;
    double *St = KALMAN_AT(f, St);
    psi_clear(St, p * w);
    psi_transpose(St, w, KALMAN_AT(f, given[KALMAN_S]), p, n, p);
    model_add_input_error(f, St, KALMAN_AT(f, Dt), p, KALMAN_AT(f, Bt), w);
    f->correlated = psi_any_nonzero(St, p * w);
    f->decorrelated = 0;
}
