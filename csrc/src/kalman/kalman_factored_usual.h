/* The factored form in its usual case: nothing diffuse, no anchor, and noise in every sensor.
 * There a correction needs no test inside its loops, and works on whole vectors. These functions
 * are compiled again for a few small n. */

#define USUAL_CONDITIONED (1.0 / 32) /* as GUARD_CONDITIONED, for factors that are to stay */

PSI_INLINE int usual_applies(const psi_kalman *f, int slot)
{
#if defined(PSI_KALMAN_N) && !PSI_FOR_SPEED
    return (void)f, (void)slot, 0; /* an export that is compiled for size does without */
#else
    return !f->shape[slot].diffuse && !f->shape[slot].anchored && !f->exact_sensor;
#endif
}

/* seen = U c. */
PSI_INLINE void usual_project(double *seen, const double *U, const double *c, size_t n)
{
    const size_t w = PSI_PADDED(n);
    PSI_EACH(j, n) {
        vec sums[PSI_LANES];
        PSI_UNROLL(8) for (size_t k = 0; k < PSI_LANES; k++) sums[k] = vec_all(0.0);
        PSI_EACH(v, j + 1) {
            PSI_UNROLL(8) for (size_t k = 0; k < PSI_LANES; k++)
                if (j + k < n)
                    sums[k] = vec_madd(vec_load(U + (j + k) * w + v), vec_load(c + v), sums[k]);
        }
        vec_transpose(sums);
        PSI_UNROLL(3) for (size_t half = PSI_LANES / 2; half; half /= 2)
            PSI_UNROLL(4) for (size_t k = 0; k < half; k++)
                sums[k] = vec_add(sums[k], sums[k + half]);
        vec_store(seen + j, sums[0]);
    }
}

/* Bierman's correction for c x + noise of variance r > 0, in place. Returns that measurement's
 * variance. */
PSI_INLINE double usual_condition(psi_kalman *f, double *U, double *d, const double *c, double r,
                                  double *gain, size_t n)
{
    const size_t w = PSI_PADDED(n);
    double *step = KALMAN_AT(f, row), *share = KALMAN_AT(f, weights);
    double variance = r, precision = 1.0 / r;
    usual_project(step, U, c, n);
    PSI_UNROLLED(j, 0, n, {
        const double seen = step[j], before = variance;
        share[j] = d[j] * seen;
        step[j] = share[j] == 0.0 ? 0.0 : seen * precision;
        variance = madd(share[j], seen, variance), precision = 1.0 / variance;
        d[j] *= before * precision;
    });
    PSI_EACH(v, n) {
        vec sum = vec_all(0.0);
        PSI_UNROLLED(j, v, n, {
            const vec row = vec_load(U + j * w + v);
            vec_store(U + j * w + v, vec_msub(vec_all(step[j]), sum, row));
            sum = vec_madd(vec_all(share[j]), row, sum);
        });
        vec_store(gain + v, vec_mul(vec_all(precision), sum));
    }
    return variance;
}

/* Factors P by elimination. That loses the digits that Gram-Schmidt on P's own terms would keep,
 * so it gives up, and returns 0, if other states explain nearly all of some variance, or if a
 * pivot's terms may add up to far more than it. `terms` bounds their standard deviations. */
PSI_INLINE int usual_eliminate(psi_kalman *f, const double *P, double *U, double *d, size_t n)
{
    const size_t w = PSI_PADDED(n);
    double *weighted = KALMAN_AT(f, work2), *terms = KALMAN_AT(f, row);
    dense_clear(terms, w);
    PSI_UNROLLED(done, 0, n, {
        const size_t j = n - 1 - done, last = j / PSI_LANES * PSI_LANES;
        PSI_EACH(v, j + 1) {
            vec sum = vec_load(P + j * w + v);
            PSI_UNROLLED(k, 0, done, {
                const size_t row = (n - 1 - k) * w;
                sum = vec_msub(vec_all(weighted[row + j]), vec_load(U + row + v), sum);
            });
            vec_store(weighted + j * w + v, sum);
        }
        d[j] = weighted[j * w + j];
        if (!(d[j] > madd(USUAL_CONDITIONED, P[j * w + j], PSI_UNDERFLOW))) return 0;
        const double size = sqrt(P[j * w + j]) + terms[j], inverse = 1.0 / d[j];
        if (size * size > PSI_MOST_GROWTH * d[j]) return 0;
        dense_scale(U + j * w, inverse, weighted + j * w, last);
        vec_store(U + j * w + last,
                  vec_splice(vec_mul(vec_all(inverse), vec_load(weighted + j * w + last)),
                             vec_unit_from(vec_all(0.0), j - last), j - last));
        PSI_EACH(v, j)
            vec_store(terms + v, vec_madd(vec_all(size), vec_abs(vec_load(U + j * w + v)),
                                          vec_load(terms + v)));
    });
    return 1;
}

PSI_INLINE void usual_gains(psi_kalman *f, size_t n)
{
    const size_t w = PSI_PADDED(n);
    double *U = KALMAN_SLOT(f, U, KALMAN_POSTERIOR), *d = KALMAN_SLOT(f, d, KALMAN_POSTERIOR);
    dense_copy(U, KALMAN_SLOT(f, U, f->prior), (n + 1) * w); /* d follows U */
    for (size_t i = 0; i < f->p; i++) {
        double *gain = KALMAN_AT(f, K) + i * w, variance = 0.0;
        if (KALMAN_AT(f, usage)[i] == KALMAN_USED)
            variance = usual_condition(f, U, d, KALMAN_AT(f, white_C) + i * w,
                                       KALMAN_AT(f, white_R)[i], gain, n);
        else
            dense_clear(gain, w);
        KALMAN_AT(f, variance)[i] = variance;
        KALMAN_AT(f, precision)[i] = variance > 0.0 ? 1.0 / variance : 0.0;
    }
    f->shape[KALMAN_POSTERIOR] = f->shape[f->prior];
    f->cost = (double)(int)f->white_count * PSI_LOG_2PI;
    f->exact = 0;
    factored_unwind(f, w);
    factored_multiply(f, KALMAN_SLOT(f, P, KALMAN_POSTERIOR), NULL, U, d, n);
}

/* Returns 0 if the prediction is left to Gram-Schmidt. */
PSI_INLINE int usual_predict(psi_kalman *f, int from, int motion, size_t n)
{
    const size_t w = PSI_PADDED(n);
    const int to = !f->prior;
    const double *prior = KALMAN_SLOT(f, P, f->prior);
    double *rows = KALMAN_AT(f, work), *P = KALMAN_SLOT(f, P, to);
    for (size_t j = 0; j < n; j++) /* the next prior will be much like this one */
        if (!(KALMAN_SLOT(f, d, f->prior)[j] > USUAL_CONDITIONED * prior[j * w + j])) return 0;
    dense_product_here(f->dgemm, rows, NULL, dense_plain(KALMAN_SLOT(f, U, from), w),
                       KALMAN_MOTION(f, At, motion), n, n, w, DENSE_ADD);
    factored_multiply(f, P, KALMAN_MOTION(f, Q, motion), rows, KALMAN_SLOT(f, d, from), n);
    f->shape[to] = f->shape[from];
    return guard_in_band(P, KALMAN_AT(f, low), KALMAN_AT(f, sharp), n) &&
           usual_eliminate(f, P, KALMAN_SLOT(f, U, to), KALMAN_SLOT(f, d, to), n);
}

/* F = C P C' + R from the prior's factors, usual or not. */
PSI_INLINE void usual_spread(psi_kalman *f, size_t wp, size_t n)
{
    double *seen = KALMAN_AT(f, series), *weighted = seen + n * wp;
    dense_product_here(f->dgemm, seen, NULL,
                       dense_plain(KALMAN_SLOT(f, U, f->prior), PSI_PADDED(n)), KALMAN_AT(f, Ct), n,
                       n, wp, DENSE_ADD);
    for (size_t j = 0; j < n; j++)
        dense_scale(weighted + j * wp, KALMAN_SLOT(f, d, f->prior)[j], seen + j * wp, wp);
    if (PSI_IS_CONSTANT(wp))
        for (size_t i = 0; i < f->p; i++)
            dense_tile(KALMAN_AT(f, F), KALMAN_AT(f, R), dense_transposed(weighted, wp), seen, n,
                       wp,
                       DENSE_ADD, i, 0, 1, 1);
    else
        dense_product(f->dgemm, KALMAN_AT(f, F), KALMAN_AT(f, R), dense_transposed(weighted, wp),
                      seen, f->p, n, wp, DENSE_ADD);
}

/* What the sweep calls. */

#define USUAL_TRY(N, function, ...) f->n == N ? function(__VA_ARGS__, N):
#define USUAL_SIZED(function, ...) \
    (KALMAN_FACTORS(USUAL_TRY, function, __VA_ARGS__) function(__VA_ARGS__, f->n))

PSI_OUTLINED void factored_spread(psi_kalman *f)
{
    if (PSI_FOR_SPEED && f->p <= PSI_LANES) USUAL_SIZED(usual_spread, f, PSI_LANES);
    else
        usual_spread(f, f->at.wp, f->n);
}

PSI_OUTLINED void factored_gains(psi_kalman *f)
{
    factored_enter(f, f->prior);
    model_whiten(f, KALMAN_AT(f, usage));
    if (usual_applies(f, f->prior)) USUAL_SIZED(usual_gains, f);
    else
        factored_any_gains(f);
}

PSI_OUTLINED psi_status factored_predict(psi_kalman *f, int from, int motion, int whole)
{
    if (f->form == PSI_FORM_SQRT && f->shape[from].factored && usual_applies(f, from) &&
        USUAL_SIZED(usual_predict, f, from, motion))
        return PSI_OK;
    return factored_any_predict(f, from, motion, whole);
}
