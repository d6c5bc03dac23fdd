/* The filter's loop. It is written once, for any n and p, and inlined with constant sizes.
 * All that is rare is in functions apart, so the loop itself stays small. */

/* Brings what is derived up to date, and readies the prior if a correction follows. */
PSI_OUTLINED void sweep_prepare(psi_kalman *f, int halves)
{
    if (f->stale & KALMAN_STALE_SENSOR) model_prepare_sensor(f), guard_measure_sensor(f);
    if (f->stale & KALMAN_STALE_DYNAMICS) model_prepare_motion(f);
    if (f->stale & (KALMAN_STALE_SENSOR | KALMAN_STALE_DYNAMICS)) model_prepare_coupling(f);
    if (f->stale) guard_set_band(f);
    f->stale = 0;
    if (f->corrected && (halves & KALMAN_CORRECT)) { /* a second measurement of one state */
        psi_kalman_copy_slot(f, f->prior, f, KALMAN_POSTERIOR);
        dense_copy(KALMAN_AT(f, x), KALMAN_AT(f, x_post), f->at.w);
        f->corrected = f->steady = f->whole_gain = 0;
    }
    if (f->corrected || f->form == PSI_FORM_COVARIANCE) return;
    if (f->form == PSI_FORM_SQRT || !guard_below(f, f->prior, KALMAN_AT(f, sharp)))
        factored_enter(f, f->prior);
}

/* Marks the entries that the gate rejects, and returns how many are left. */
PSI_OUTLINED size_t sweep_gate(psi_kalman *f)
{
    double *usage = KALMAN_AT(f, usage);
    size_t used = 0;
    for (size_t i = 0; i < f->p; i++) {
        if (usage[i] != KALMAN_USED) continue;
        const double limit = f->gate * sqrt(KALMAN_AT(f, F)[i * f->at.wp + i]);
        if (fabs(KALMAN_AT(f, innovation)[i]) > limit && limit > 0.0 &&
            psi_kalman_diffuse_reach(f, f->prior, KALMAN_AT(f, C) + i * f->at.w) == 0.0)
            usage[i] = KALMAN_REJECTED;
        else
            used++;
    }
    return used;
}

/* Whether the entries that were predicted exactly agree with their prediction. */
PSI_OUTLINED int sweep_consistent(psi_kalman *f)
{
    const size_t n = f->n, w = f->at.w, wp = f->at.wp;
    const double *x = KALMAN_AT(f, x), *A = KALMAN_AT(f, A), *C = KALMAN_AT(f, C);
    double *size = KALMAN_AT(f, row), *scale = KALMAN_AT(f, E);
    for (size_t j = 0; j < n; j++) { /* a state that is crossing zero has its neighbours' size */
        size[j] = fabs(x[j]);
        for (size_t k = 0; k < n; k++) size[j] += fabs(A[j * w + k] * x[k]);
    }
    for (size_t i = 0; i < f->p; i++) {
        scale[i] = fabs(KALMAN_AT(f, reading)[i]) + fabs(KALMAN_AT(f, offset)[i]);
        for (size_t j = 0; j < n; j++) scale[i] += fabs(C[i * w + j]) * size[j];
        for (size_t j = 0; j < i; j++) scale[i] += fabs(KALMAN_AT(f, L)[i * wp + j]) * scale[j];
        if (KALMAN_AT(f, usage)[i] == KALMAN_USED && KALMAN_AT(f, variance)[i] == 0.0 &&
            fabs(KALMAN_AT(f, sequential)[i]) > PSI_AGREEMENT * scale[i])
            return 0;
    }
    return 1;
}

/* The gain stage in covariance form, given G = C P and F. Eliminating F's used rows turns
 * them into the covariances of one innovation after another, which serves any R and any
 * pattern of gaps. Returns 0 if a pivot cannot be trusted. */
PSI_INLINE int sweep_gains(psi_kalman *f, const kalman_layout *at, size_t n, size_t p, size_t used)
{
    const size_t w = at->w, wp = at->wp;
    double *base = (double *)f, *G = base + at->G, *E = base + at->E, *K = base + at->K;
    const double *F = base + at->F, *P = base + at->P + (size_t)f->prior * at->slot;
    dense_copy(E, F, p * wp);
    for (size_t i = 0; i < p; i++) {
        double variance = 0.0, precision = 0.0;
        if (base[at->usage + i] == KALMAN_USED) {
            variance = E[i * wp + i];
            if (PSI_RARELY(!(variance > madd(PSI_CANCELLED, F[i * wp + i], PSI_UNDERFLOW))))
                return 0;
            precision = 1.0 / variance;
        }
        base[at->variance + i] = variance, base[at->precision + i] = precision;
        dense_scale(K + i * w, precision, G + i * w, w);
        for (size_t j = i + 1; j < p; j++) {
            const size_t first = j / PSI_LANES * PSI_LANES;
            const double shared = base[at->L + j * wp + i] = E[i * wp + j] * precision;
            dense_subtract(E + j * wp + first, shared, E + i * wp + first, wp - first);
            dense_subtract(G + j * w, shared, G + i * w, w);
        }
    }
    dense_product_here(f->dgemm, base + at->P + KALMAN_POSTERIOR * at->slot, P,
                       dense_transposed(G, w), K, n, p, w, DENSE_SUBTRACT);
    f->shape[KALMAN_POSTERIOR] = f->shape[f->prior];
    f->cost = (double)(int)used * PSI_LOG_2PI;
    f->exact = 0;
    return 1;
}

/* Fills `usage`, `reading` and `innovation`, and counts the measured entries into *used. */
PSI_INLINE psi_status sweep_read(psi_kalman *f, const kalman_layout *at, size_t n, size_t p,
                                 const double *y, size_t *used)
{
    double *base = (double *)f, *offset = base + at->offset, *expected = base + at->expected;
    dense_product_here(f->dgemm, offset, base + at->y0, dense_plain(base + at->du, 0),
                       base + at->Dt, 1, KALMAN_INPUTS(f), at->wp, DENSE_ADD);
    dense_product_here(f->dgemm, expected, NULL, dense_plain(base + at->x, 0), base + at->Ct, 1, n,
                       at->wp, DENSE_ADD);
    *used = 0;
    for (size_t i = 0; i < p; i++) {
        if (fabs(y[i]) <= PSI_HIGHEST) {
            base[at->usage + i] = KALMAN_USED;
            base[at->reading + i] = y[i] - offset[i];
            base[at->innovation + i] = y[i] - offset[i] - expected[i];
            ++*used;
        } else if (isnan(y[i])) {
            base[at->usage + i] = KALMAN_MISSING;
            base[at->reading + i] = 0.0;
            base[at->innovation + i] = NAN;
        } else {
            return PSI_BAD_INPUT;
        }
    }
    return PSI_OK;
}

/* Leaves the posterior covariance and the gains for the entries in use, and counts those.
 * With nothing measured, F is computed only if `spread`. */
PSI_INLINE size_t sweep_correct_covariance(psi_kalman *f, const kalman_layout *at, size_t n,
                                           size_t p, size_t used, int spread)
{
    double *base = (double *)f;
    const double *P = base + at->P + (size_t)f->prior * at->slot;
    if (f->steady) {
        if (PSI_RARELY(KALMAN_GATED(f))) used = sweep_gate(f);
        if (used == p) return used;
        f->steady = 0;
    }
    const int factored = f->shape[f->prior].factored;
    if (PSI_RARELY(factored)) {
        if (spread || KALMAN_GATED(f)) factored_spread(f);
    } else if (used || spread) {
        dense_product_here(f->dgemm, base + at->G, NULL, dense_plain(base + at->C, at->w), P, p, n,
                           at->w, DENSE_ADD);
        dense_product_here(f->dgemm, base + at->F, base + at->R, dense_plain(base + at->G, at->w),
                           base + at->Ct, p, n, at->wp, DENSE_ADD);
    }
    if (PSI_RARELY(KALMAN_GATED(f))) used = sweep_gate(f);
    f->whole_gain = used == p;
    if (PSI_RARELY(factored) || (used && !sweep_gains(f, at, n, p, used))) {
        factored_gains(f);
    } else if (!used) {
        dense_copy(base + at->P + KALMAN_POSTERIOR * at->slot, P, n * at->w);
        f->shape[KALMAN_POSTERIOR] = f->shape[f->prior];
    }
    return used;
}

/* The mean stage: x_post, and this measurement's part of the likelihood. */
PSI_INLINE psi_status sweep_correct_mean(psi_kalman *f, const kalman_layout *at, size_t p,
                                         double *deviance, double *determinant)
{
    double *base = (double *)f, *sequential = base + at->sequential;
    double sum = f->cost;
    for (size_t i = 0; i < p; i++) {
        if (base[at->usage + i] != KALMAN_USED) {
            sequential[i] = 0.0;
            continue;
        }
        double e = base[at->innovation + i];
        for (size_t j = 0; j < i; j++) e = madd(-base[at->L + i * at->wp + j], sequential[j], e);
        sequential[i] = e;
        sum = madd(e * base[at->precision + i], e, sum);

        /* A logarithm costs more than a small step, so variances are multiplied instead. */
        const double variance = base[at->variance + i], product = *determinant * variance;
        if (product < PSI_MOST_PRODUCT && product > 1.0 / PSI_MOST_PRODUCT) *determinant = product;
        else if (variance != 0.0)
            sum += log(*determinant) + log(variance), *determinant = 1.0;
    }
    dense_product_here(f->dgemm, base + at->x_post, base + at->x, dense_plain(sequential, 0),
                       base + at->K, 1, p, at->w, DENSE_ADD);
    *deviance += sum;
    if (PSI_RARELY(!(fabs(*deviance) <= PSI_HIGHEST) || !dense_finite(base + at->x_post, at->w)))
        return PSI_DIVERGED;
    return PSI_RARELY(f->exact) && !sweep_consistent(f) ? PSI_SINGULAR : PSI_OK;
}

/* Which motion follows a measurement with `used` entries; readies it if need be. */
PSI_INLINE int sweep_motion(psi_kalman *f, const double *usage, size_t used)
{
    if (PSI_KALMAN_PLAIN || !f->correlated || !used) return 0;
    if (!f->decorrelated || used < f->p || f->white_count < f->p) model_decorrelate(f, usage);
    return 1;
}

/* Deals with a prediction whose variances have left their band. */
PSI_OUTLINED psi_status sweep_review(psi_kalman *f, int from, int motion, int whole)
{
    if (!guard_below(f, !f->prior, KALMAN_AT(f, high)))
        return factored_predict(f, from, motion, whole);
    guard_follow(f, !f->prior);
    return PSI_OK;
}

/* Predicts from the posterior, or from the prior if there was no correction, and commits. */
PSI_INLINE psi_status sweep_predict(psi_kalman *f, const kalman_layout *at, size_t n, size_t p,
                                    int corrected, size_t used)
{
    const size_t w = at->w;
    double *base = (double *)f, *x_next = base + at->x_next;
    const int motion = sweep_motion(f, base + at->usage, used), to = !f->prior;
    const double *moved = base + (size_t)motion * at->motion, *At = moved + at->At;

    dense_product_here(f->dgemm, x_next, NULL, dense_plain(base + at->du, 0), base + at->Bt, 1,
                       KALMAN_INPUTS(f), w, DENSE_ADD);
    if (motion)
        dense_product_here(f->dgemm, x_next, x_next, dense_plain(base + at->reading, 0),
                           base + at->Jt, 1, p, w, DENSE_ADD);
    dense_product_here(f->dgemm, x_next, x_next,
                       dense_plain(base + (corrected ? at->x_post : at->x), 0), At, 1, n, w,
                       DENSE_ADD);
    if (PSI_RARELY(!dense_finite(x_next, w))) return PSI_DIVERGED;

    if (!f->steady || !corrected) {
        const int from = corrected ? KALMAN_POSTERIOR : f->prior;
        const double *prior = base + at->P + (size_t)f->prior * at->slot;
        double *next = base + at->P + (size_t)to * at->slot;
        psi_status status = PSI_OK;
        if (PSI_RARELY(f->shape[from].factored)) {
            status = factored_predict(f, from, motion, used == p);
        } else {
            const double *P = corrected ? base + at->P + KALMAN_POSTERIOR * at->slot : prior;
            dense_product_here(f->dgemm, base + at->work, NULL, dense_transposed(At, w), P, n, n, w,
                               DENSE_ADD);
            dense_product_here(f->dgemm, next, moved + at->Q, dense_plain(base + at->work, w), At,
                               n, n, w, DENSE_LOWER);
            vec_mirror(next, n, w);
            f->shape[to] = f->shape[from];
            if (PSI_RARELY(!guard_in_band(next, base + at->low, base + at->high, n)))
                status = sweep_review(f, from, motion, used == p);
        }
        if (PSI_RARELY(status != PSI_OK)) return status;

        /* A stationary prior is kept as it is, so later steps would repeat this one exactly. */
        if (PSI_RARELY(fabs(next[0] - prior[0]) <= GUARD_STATIONARY * prior[0]) &&
            guard_stationary(f, to)) {
            f->steady = corrected && f->whole_gain;
            if (f->steady && f->shape[f->prior].factored) factored_spread(f);
        } else {
            f->prior = to;
            f->steady = 0;
        }
    }
    dense_flush(base + at->x, PSI_UNDERFLOW, x_next, w);
    f->corrected = f->pending = 0;
    f->step++;
    return PSI_OK;
}

PSI_OUTLINED void sweep_mark_diffuse(const psi_kalman *f, const psi_kalman_job *job, size_t k)
{
    const size_t n = f->n, p = f->p;
    if (job->P) psi_kalman_diffuse_mark(f, KALMAN_POSTERIOR, NULL, n, job->P + k * n * n);
    if (job->P_pred) psi_kalman_diffuse_mark(f, f->prior, NULL, n, job->P_pred + k * n * n);
    if (job->innovation_cov)
        psi_kalman_diffuse_mark(f, f->prior, KALMAN_AT(f, C), p, job->innovation_cov + k * p * p);
}

/* Writes row k of the outputs, between its correction and its prediction. */
PSI_INLINE void sweep_record(const psi_kalman *f, const kalman_layout *at, size_t n, size_t p,
                             const psi_kalman_job *job, size_t k)
{
    const double *base = (const double *)f, *P = base + at->P;
    if (job->x_pred) psi_copy(job->x_pred + k * n, base + at->x, n);
    for (size_t i = 0; job->innovation && i < p; i++)
        job->innovation[k * p + i] = base[at->innovation + i];
    for (size_t i = 0; job->y_pred && i < p; i++)
        job->y_pred[k * p + i] = base[at->offset + i] + base[at->expected + i];
    for (size_t i = 0; job->rejected && i < p; i++)
        job->rejected[k * p + i] = base[at->usage + i] == KALMAN_REJECTED;
    if (job->P)
        psi_copy_symmetric(job->P + k * n * n, n, P + KALMAN_POSTERIOR * at->slot, at->w, n);
    for (size_t i = 0; job->P_pred && i < n; i++)
        psi_copy(job->P_pred + (k * n + i) * n, P + (size_t)f->prior * at->slot + i * at->w, n);
    if (job->innovation_cov)
        psi_copy_symmetric(job->innovation_cov + k * p * p, p, base + at->F, at->wp, p);
    if (job->tape) psi_kalman_write_tape(f, job->tape + k * psi_kalman_tape_length(f));
    if (PSI_RARELY(f->shape[f->prior].diffuse)) sweep_mark_diffuse(f, job, k);
}

/* Takes up the measurement that an earlier call corrected with; returns its used entries. */
PSI_OUTLINED size_t sweep_recall(psi_kalman *f)
{
    size_t used = 0;
    for (size_t i = 0; f->pending && i < f->p; i++) {
        KALMAN_AT(f, usage)[i] = KALMAN_AT(f, last_usage)[i];
        KALMAN_AT(f, reading)[i] = KALMAN_AT(f, last_reading)[i];
        used += KALMAN_AT(f, usage)[i] == KALMAN_USED;
    }
    return used;
}

/* Runs rows job->done to end - 1. Only a row that succeeds changes the lasting state. */
PSI_INLINE psi_status sweep_rows(psi_kalman *f, psi_kalman_job *job, size_t end, size_t n, size_t p)
{
    const size_t m = KALMAN_INPUTS(f);
    const int halves = job->halves;
    kalman_layout at = kalman_lay_out(n, 0, p, PSI_LANES);
    at.Dt = f->at.Dt, at.u0 = f->at.u0, at.du = f->at.du;
    double *base = (double *)f;
    if (PSI_RARELY(f->stale || (f->corrected && (halves & KALMAN_CORRECT))))
        sweep_prepare(f, halves);

    for (size_t k = job->done; k < end; job->done = ++k) {
        for (size_t j = 0; j < m; j++) {
            if (PSI_RARELY(!(fabs(job->u[k * m + j]) <= PSI_HIGHEST))) return PSI_BAD_INPUT;
            base[at.du + j] = job->u[k * m + j] - base[at.u0 + j];
        }
        double deviance = f->deviance, determinant = f->determinant;
        size_t used;
        psi_status status = PSI_OK;
        if (halves & KALMAN_CORRECT) {
            if (sweep_read(f, &at, n, p, job->y + k * p, &used) != PSI_OK) return PSI_BAD_INPUT;
            used = sweep_correct_covariance(f, &at, n, p, used,
                                            job->records && job->innovation_cov);
            if (used)
                status = sweep_correct_mean(f, &at, p, &deviance, &determinant);
            else
                dense_copy(base + at.x_post, base + at.x, at.w);
            if (PSI_RARELY(status != PSI_OK)) return status;
            if (job->records) sweep_record(f, &at, n, p, job, k);
        } else {
            used = sweep_recall(f);
        }

        if (halves & KALMAN_PREDICT) {
            status = sweep_predict(f, &at, n, p, (halves & KALMAN_CORRECT) || f->corrected, used);
            if (PSI_RARELY(status != PSI_OK)) return status;
        } else {
            psi_copy(base + at.last_reading, base + at.reading, p);
            f->corrected = f->pending = 1;
        }
        for (size_t i = 0; (halves & KALMAN_CORRECT) && i < p; i++)
            base[at.last_usage + i] = base[at.usage + i];
        if (job->x) psi_copy(job->x + k * n, base + at.x_post, n);
        f->deviance = deviance, f->determinant = determinant;
    }
    return PSI_OK;
}
