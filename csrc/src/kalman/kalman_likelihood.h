/* The loop for a small filter that records nothing, as in a fit of its likelihood.
 *
 * Keeping the filter's arrays and flags up to date is much of such a step. This loop runs the
 * same stages on scratch, which the compiler keeps in registers, and rounds alike. It takes only
 * rows that are whole or empty and raise no doubt, and stops before any other. */

enum { LIKELIHOOD_STATES = 12, LIKELIHOOD_OUTPUTS = 8 }; /* at most */
enum { LIKELIHOOD_WORTH = 4, LIKELIHOOD_PAUSE = 64 };    /* rows: to repay a start; at most idle */

static inline int likelihood_applies(const psi_kalman *f)
{
    return !f->shape[f->prior].factored && !f->steady && !f->correlated && !KALMAN_GATED(f);
}

/* Moves the arrays that change in a step to the start of the scratch. */
PSI_INLINE kalman_layout likelihood_lay_out(size_t n, size_t p)
{
    kalman_layout at = kalman_lay_out(n, 0, p, PSI_LANES);
    const size_t w = at.w, wp = at.wp;
    size_t used = 0;
    at.x = psi_claim(&used, w), at.x_post = psi_claim(&used, w), at.x_next = psi_claim(&used, w);
    at.P = psi_claim(&used, n * w), at.work = psi_claim(&used, n * w);
    at.G = psi_claim(&used, p * w), at.K = psi_claim(&used, p * w);
    at.F = psi_claim(&used, p * wp), at.E = psi_claim(&used, p * wp);
    at.L = psi_claim(&used, p * wp), at.variance = psi_claim(&used, wp);
    at.precision = psi_claim(&used, wp), at.usage = psi_claim(&used, wp);
    at.offset = psi_claim(&used, wp), at.expected = psi_claim(&used, wp);
    at.innovation = psi_claim(&used, wp), at.sequential = psi_claim(&used, wp);
    return at;
}

enum {
    LIKELIHOOD_SCRATCH =
        (3 + 2 * LIKELIHOOD_STATES + 2 * LIKELIHOOD_OUTPUTS) * PSI_PADDED(LIKELIHOOD_STATES) +
        (3 * LIKELIHOOD_OUTPUTS + 7) * LIKELIHOOD_OUTPUTS
};

/* Runs on from row job->done, at most to the row before `end`. The prior must be plain. */
PSI_INLINE void likelihood_rows(psi_kalman *f, psi_kalman_job *job, size_t end, size_t n, size_t p)
{
    const kalman_layout at = likelihood_lay_out(n, p), home = kalman_lay_out(n, 0, p, PSI_LANES);
    const size_t m = f->m, w = at.w, wp = at.wp;
    double base[LIKELIHOOD_SCRATCH], *model = (double *)f, *posterior = base + at.P;
    double *P = model + home.P + (size_t)f->prior * at.slot;
    double *next = model + home.P + (size_t)!f->prior * at.slot;
    double deviance = f->deviance, determinant = f->determinant;
    const double *y = job->y + job->done * p;
    size_t k = job->done;
    dense_copy(base + at.x, model + home.x, w);
    for (; k < end; k++, y += p) {
        dense_copy(base + at.offset, model + at.y0, wp);
        dense_clear(base + at.x_next, w);
        for (size_t j = 0; j < m; j++) { /* an input that is not finite spoils x_next */
            const double du = job->u[k * m + j] - KALMAN_AT(f, u0)[j];
            dense_subtract(base + at.offset, -du, KALMAN_AT(f, Dt) + j * wp, wp);
            dense_subtract(base + at.x_next, -du, model + at.Bt + j * w, w);
        }
        double new_deviance = deviance, new_determinant = determinant;
        if (!isnan(y[0])) { /* and an entry that is not finite spoils the deviance */
            dense_product_here(NULL, base + at.expected, NULL, dense_plain(base + at.x, 0),
                               model + at.Ct, 1, n, wp, DENSE_ADD);
            for (size_t i = 0; i < p; i++) {
                if (PSI_RARELY(isnan(y[i]))) goto stop;
                base[at.usage + i] = KALMAN_USED;
                base[at.innovation + i] = y[i] - base[at.offset + i] - base[at.expected + i];
            }
            stage_spread(f, base, &at, P, n, p);
            if (PSI_RARELY(!stage_gains(f, base, &at, P, posterior, n, p) ||
                           !stage_mean(f, base, &at, p, (double)p * PSI_LOG_2PI, &new_deviance,
                                       &new_determinant)))
                break;
        } else {
            for (size_t i = 1; i < p; i++)
                if (PSI_RARELY(!isnan(y[i]))) goto stop;
            dense_copy(posterior, P, n * w);
            dense_copy(base + at.x_post, base + at.x, w);
        }
        dense_product_here(NULL, base + at.x_next, base + at.x_next,
                           dense_plain(base + at.x_post, 0), model + at.At, 1, n, w, DENSE_ADD);
        stage_move(f, base, &at, 0, posterior, next, n);
        if (PSI_RARELY(!dense_finite(base + at.x_next, w) ||
                       !guard_in_band(next, model + at.low, model + at.high, n) ||
                       guard_may_repeat(P, next)))
            break;
        dense_flush(base + at.x, PSI_UNDERFLOW, base + at.x_next, w);
        deviance = new_deviance, determinant = new_determinant;
        double *old = P;
        P = next, next = old;
    }
stop:
    dense_copy(model + home.x, base + at.x, w);
    f->deviance = deviance, f->determinant = determinant;
    f->prior ^= (int)((k - job->done) & 1);
    f->shape[f->prior] = kalman_plain_shape();
    f->step += k - job->done;
    f->pending &= k == job->done;
    job->done = k;
}
