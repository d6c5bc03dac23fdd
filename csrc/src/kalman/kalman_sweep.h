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
        stage_spread(f, base, at, P, n, p);
    }
    if (PSI_RARELY(KALMAN_GATED(f))) used = sweep_gate(f);
    f->whole_gain = used == p;
    double *posterior = base + at->P + KALMAN_POSTERIOR * at->slot;
    if (PSI_RARELY(factored || (used && !stage_gains(f, base, at, P, posterior, n, p)))) {
        factored_gains(f);
        return used;
    }
    if (!used) dense_copy(posterior, P, n * at->w);
    f->shape[KALMAN_POSTERIOR] = kalman_plain_shape();
    f->cost = (double)(int)used * PSI_LOG_2PI;
    f->exact = 0;
    return used;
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
    const double *At = base + (size_t)motion * at->motion + at->At;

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
            stage_move(f, base, at, (size_t)motion * at->motion, P, next, n);
            f->shape[to] = kalman_plain_shape();
            if (PSI_RARELY(!guard_in_band(next, base + at->low, base + at->high, n)))
                status = sweep_review(f, from, motion, used == p);
        }
        if (PSI_RARELY(status != PSI_OK)) return status;

        /* A stationary prior is kept as it is, so later steps would repeat this one exactly. */
        if (PSI_RARELY(guard_may_repeat(prior, next)) && guard_stationary(f, to)) {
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

PSI_OUTLINED void sweep_record_factored(psi_kalman *f, const psi_kalman_job *job, size_t k)
{
    const size_t n = f->n, p = f->p;
    f->factored_rows++;
    if (!f->shape[f->prior].diffuse) return;
    if (job->P) psi_kalman_diffuse_mark(f, KALMAN_POSTERIOR, NULL, n, job->P + k * n * n);
    if (job->P_pred) psi_kalman_diffuse_mark(f, f->prior, NULL, n, job->P_pred + k * n * n);
    if (job->innovation_cov)
        psi_kalman_diffuse_mark(f, f->prior, KALMAN_AT(f, C), p, job->innovation_cov + k * p * p);
}

/* Writes row k of the outputs, between its correction and its prediction. */
PSI_INLINE void sweep_record(psi_kalman *f, const kalman_layout *at, size_t n, size_t p,
                             const psi_kalman_job *job, size_t k)
{
    const double *base = (const double *)f, *P = base + at->P;
    if (job->x_pred) dense_unpad(job->x_pred + k * n, base + at->x, n);
    for (size_t i = 0; job->innovation && i < p; i++)
        job->innovation[k * p + i] = base[at->innovation + i];
    for (size_t i = 0; job->y_pred && i < p; i++)
        job->y_pred[k * p + i] = base[at->offset + i] + base[at->expected + i];
    for (size_t i = 0; job->rejected && i < p; i++)
        job->rejected[k * p + i] = base[at->usage + i] == KALMAN_REJECTED;
    if (job->P)
        dense_symmetric(job->P + k * n * n, 0, P + KALMAN_POSTERIOR * at->slot, n, at->w);
    for (size_t i = 0; job->P_pred && i < n; i++)
        dense_unpad(job->P_pred + (k * n + i) * n, P + (size_t)f->prior * at->slot + i * at->w, n);
    if (job->innovation_cov)
        dense_symmetric(job->innovation_cov + k * p * p, 0, base + at->F, p, at->wp);
    if (job->tape) psi_kalman_write_tape(f, job->tape + k * psi_kalman_tape_length(f));
    if (PSI_RARELY(f->shape[f->prior].factored)) sweep_record_factored(f, job, k);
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
        if (halves & KALMAN_CORRECT) {
            if (sweep_read(f, &at, n, p, job->y + k * p, &used) != PSI_OK) return PSI_BAD_INPUT;
            used = sweep_correct_covariance(f, &at, n, p, used,
                                            job->records && job->innovation_cov);
            if (!used)
                dense_copy(base + at.x_post, base + at.x, at.w);
            else if (PSI_RARELY(!stage_mean(f, base, &at, p, f->cost, &deviance, &determinant)))
                return PSI_DIVERGED;
            else if (PSI_RARELY(f->exact) && !sweep_consistent(f))
                return PSI_SINGULAR;
            if (job->records) sweep_record(f, &at, n, p, job, k);
        } else {
            used = sweep_recall(f);
        }

        if (halves & KALMAN_PREDICT) {
            const int corrected = (halves & KALMAN_CORRECT) || f->corrected;
            const psi_status status = sweep_predict(f, &at, n, p, corrected, used);
            if (PSI_RARELY(status != PSI_OK)) return status;
        } else {
            psi_copy(base + at.last_reading, base + at.reading, p);
            f->corrected = f->pending = 1;
        }
        for (size_t i = 0; (halves & KALMAN_CORRECT) && i < p; i++)
            base[at.last_usage + i] = base[at.usage + i];
        if (job->x) dense_unpad(job->x + k * n, base + at.x_post, n);
        f->deviance = deviance, f->determinant = determinant;
    }
    return PSI_OK;
}
