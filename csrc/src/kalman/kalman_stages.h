/* The arithmetic of a step in covariance form. Each stage works on the arrays that `at` places in
 * `base`, which may be the filter or a caller's scratch, and reads the model from the filter. */

/* G = C P and F = C P C' + R. */
PSI_INLINE void stage_spread(const psi_kalman *f, double *base, const kalman_layout *at,
                             const double *P, size_t n, size_t p)
{
    const double *model = (const double *)f;
    dense_product_here(f->dgemm, base + at->G, NULL, dense_plain(model + at->C, at->w), P, p, n,
                       at->w, DENSE_ADD);
    dense_product_here(f->dgemm, base + at->F, model + at->R, dense_plain(base + at->G, at->w),
                       model + at->Ct, p, n, at->wp, DENSE_ADD);
}

/* The gains and the posterior, given G and F. Eliminating F's used rows turns them into the
 * covariances of one innovation after another, which serves any R and any pattern of gaps.
 * Returns 0 if a pivot cannot be trusted. */
PSI_INLINE int stage_gains(const psi_kalman *f, double *base, const kalman_layout *at,
                           const double *P, double *posterior, size_t n, size_t p)
{
    const size_t w = at->w, wp = at->wp;
    double *G = base + at->G, *E = base + at->E, *K = base + at->K;
    const double *F = base + at->F;
    dense_copy(E, F, p * wp);
    PSI_UNROLLED(i, 0, p, {
        double variance = 0.0, precision = 0.0;
        if (base[at->usage + i] == KALMAN_USED) {
            variance = E[i * wp + i];
            if (PSI_RARELY(!(variance > madd(PSI_CANCELLED, F[i * wp + i], PSI_UNDERFLOW))))
                return 0;
            precision = 1.0 / variance;
        }
        base[at->variance + i] = variance, base[at->precision + i] = precision;
        dense_scale(K + i * w, precision, G + i * w, w);
        PSI_UNROLLED(j, i + 1, p, {
            const size_t first = j / PSI_LANES * PSI_LANES;
            const double shared = base[at->L + j * wp + i] = E[i * wp + j] * precision;
            dense_subtract(E + j * wp + first, shared, E + i * wp + first, wp - first);
            dense_subtract(G + j * w, shared, G + i * w, w);
        });
    });
    dense_product_here(f->dgemm, posterior, P, dense_transposed(G, w), K, n, p, w, DENSE_SUBTRACT);
    return 1;
}

/* x_post, and this measurement's part of the likelihood, which starts from `cost`. Returns
 * whether both are finite. */
PSI_INLINE int stage_mean(const psi_kalman *f, double *base, const kalman_layout *at, size_t p,
                          double cost, double *deviance, double *determinant)
{
    double *sequential = base + at->sequential;
    PSI_UNROLLED(i, 0, p, {
        if (base[at->usage + i] != KALMAN_USED) {
            sequential[i] = 0.0;
            continue;
        }
        double e = base[at->innovation + i];
        for (size_t j = 0; j < i; j++) e = madd(-base[at->L + i * at->wp + j], sequential[j], e);
        sequential[i] = e;
        cost = madd(e * base[at->precision + i], e, cost);
        cost = kalman_fold(cost, determinant, base[at->variance + i]);
    });
    dense_product_here(f->dgemm, base + at->x_post, base + at->x, dense_plain(sequential, 0),
                       base + at->K, 1, p, at->w, DENSE_ADD);
    *deviance += cost;
    return fabs(*deviance) <= PSI_HIGHEST && dense_finite(base + at->x_post, at->w);
}

/* next = A P A' + Q, for the motion that lies `motion` doubles after the plain one. */
PSI_INLINE void stage_move(const psi_kalman *f, double *base, const kalman_layout *at,
                           size_t motion, const double *P, double *next, size_t n)
{
    const double *moved = (const double *)f + motion, *At = moved + at->At;
    dense_product_here(f->dgemm, base + at->work, NULL, dense_transposed(At, at->w), P, n, n, at->w,
                       DENSE_ADD);
    dense_product_here(f->dgemm, next, moved + at->Q, dense_plain(base + at->work, at->w), At, n, n,
                       at->w, DENSE_LOWER);
    dense_mirror(next, n, at->w);
}
