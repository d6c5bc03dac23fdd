/* The factored form in its usual case: nothing diffuse, no anchor, and noise in every sensor.
 * There a correction needs no test inside its loops, and works on whole vectors. These functions
 * are compiled again for a few small n. */

#define USUAL_CONDITIONED (1.0 / 32) /* as GUARD_CONDITIONED, for factors that are to stay */

PSI_INLINE int usual_applies(const psi_kalman *f, int slot)
{
    return !f->shape[slot].diffuse && !f->shape[slot].anchored && !f->exact_sensor;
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
            PSI_UNROLL(4) for (size_t k = 0; k < half; k++) sums[k] = vec_add(sums[k], sums[k + half]);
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
 * so it gives up, and returns 0, if other states explain nearly all of some variance. */
PSI_INLINE int usual_eliminate(psi_kalman *f, const double *P, double *U, double *d, size_t n)
{
    const size_t w = PSI_PADDED(n);
    double *weighted = KALMAN_AT(f, work2);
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
        const double inverse = 1.0 / d[j];
        dense_scale(U + j * w, inverse, weighted + j * w, last);
        vec_store(U + j * w + last,
                  vec_splice(vec_mul(vec_all(inverse), vec_load(weighted + j * w + last)),
                             vec_unit_from(vec_all(0.0), j - last), j - last));
    });
    return 1;
}
