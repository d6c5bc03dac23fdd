/* The backward pass. It repeats each correction from the taped prior, then brings in the later
 * rows by the adjoint recursion of Bryson and Frazier, which inverts nothing. That recursion
 * subtracts covariances, so where digits would go, or the filter ran factored, the smoother of
 * kalman_two_filter.h takes over. */

enum { SMOOTHER_AT_END = 0, SMOOTHER_ADJOINT = 1, SMOOTHER_TWO_FILTER = 2 };
enum { SMOOTHER_RETRY = 16 }; /* steps between attempts to get back to the adjoint recursion */

/* Whether the smoothed covariance V = P - P N P keeps its digits. Rounding in N reaches V
 * magnified by about (P N) (P / V). */
PSI_INLINE int smoother_accurate(const psi_kalman *f, const double *P, const double *N,
                                 const double *V, size_t n)
{
    double magnified = 1.0;
    int accurate = 1;
    for (size_t j = 0; j < n * PSI_PADDED(n); j += PSI_PADDED(n) + 1) {
        accurate &= N[j] < PSI_UNBOUNDED;
        magnified = P[j] * N[j] > magnified ? P[j] * N[j] : magnified;
    }
    for (size_t j = 0; f->form == PSI_FORM_AUTO && j < n * PSI_PADDED(n); j += PSI_PADDED(n) + 1)
        accurate &= magnified * P[j] <= PSI_MOST_GROWTH * V[j];
    return accurate;
}

/* Takes r and N back through the prediction, into a and M, and writes the smoothed change of
 * the mean to dx and the smoothed covariance to V. */
PSI_INLINE void smoother_through_prediction(const psi_kalman *f, double *carry,
                                            const kalman_carry_layout *at, size_t n, int motion)
{
    const size_t w = PSI_PADDED(n);
    const double *A = KALMAN_MOTION(f, A, motion), *P = KALMAN_SLOT(f, P, KALMAN_POSTERIOR);
    double *a = carry + at->a, *M = carry + at->M, *Z = carry + at->Z, *V = carry + at->V;
    dense_product_here(f->dgemm, a, NULL, dense_plain(carry + at->r, 0), A, 1, n, w, DENSE_ADD);
    dense_product_here(f->dgemm, Z, NULL, dense_plain(carry + at->N, w), A, n, n, w, DENSE_ADD);
    dense_product_here(f->dgemm, M, NULL, dense_transposed(A, w), Z, n, n, w, DENSE_LOWER);
    dense_mirror(M, n, w);
    dense_product_here(f->dgemm, carry + at->dx, NULL, dense_plain(a, 0), P, 1, n, w, DENSE_ADD);
    dense_product_here(f->dgemm, Z, NULL, dense_plain(M, w), P, n, n, w, DENSE_ADD);
    dense_product_here(f->dgemm, V, P, dense_plain(P, w), Z, n, n, w, DENSE_SUBTRACT | DENSE_LOWER);
}

/* Takes a and M back through this step's correction, in place. */
PSI_INLINE void smoother_through_correction(const psi_kalman *f, double *carry,
                                            const kalman_carry_layout *at, size_t n, size_t p)
{
    const size_t w = PSI_PADDED(n);
    const double *K = KALMAN_AT(f, K), *precision = KALMAN_AT(f, precision);
    double *C = carry + at->Cs, *Y = carry + at->Y, *Z = carry + at->Z;
    double *r = carry + at->a, *a = carry + at->gain;
    dense_copy(a, r, w);
    for (size_t i = 0; i < p; i++) { /* C becomes the sensor of the sequential innovations */
        dense_copy(C + i * w, KALMAN_AT(f, C) + i * w, w);
        for (size_t j = 0; j < i; j++)
            dense_subtract(C + i * w, KALMAN_AT(f, L)[i * PSI_PADDED(p) + j], C + j * w, w);
        dense_subtract(r, dense_dot(K + i * w, a, w) - precision[i] * KALMAN_AT(f, sequential)[i],
                       C + i * w, w);
    }
    dense_product_here(f->dgemm, Y, NULL, dense_plain(K, w), carry + at->M, p, n, w, DENSE_ADD);
    dense_product_here(f->dgemm, Z, carry + at->M, dense_transposed(Y, w), C, n, p, w,
                       DENSE_SUBTRACT);
    dense_product_here(f->dgemm, Y, NULL, dense_plain(K, w), Z, p, n, w, DENSE_ADD);
    for (size_t i = 0; i < p; i++) dense_subtract(Y + i * w, precision[i], C + i * w, w);
    dense_product_here(f->dgemm, carry + at->M, Z, dense_transposed(C, w), Y, n, p, w,
                       DENSE_SUBTRACT);
}

/* One step of the adjoint recursion. Returns 0, with r and N untouched, if it would lose digits
 * now or in handing over to the two-filter smoother later. */
PSI_INLINE int smoother_adjoint(const psi_kalman *f, double *carry, size_t n, size_t p, int motion,
                                size_t used)
{
    const size_t w = PSI_PADDED(n);
    const kalman_carry_layout at = kalman_lay_out_carry(w, p);
    const double *a = carry + at.a, *M = carry + at.M, *V = carry + at.V;
    smoother_through_prediction(f, carry, &at, n, motion);
    if (!smoother_accurate(f, KALMAN_SLOT(f, P, KALMAN_POSTERIOR), M, V, n)) return 0;
    if (used) smoother_through_correction(f, carry, &at, n, p);
    if (!smoother_accurate(f, KALMAN_SLOT(f, P, f->prior), M, V, n)) return 0;
    dense_flush(carry + at.r, PSI_UNDERFLOW, a, w);
    dense_flush(carry + at.N, PSI_UNDERFLOW, M, n * w);
    return 1;
}

PSI_KERNEL psi_status kalman_sized_sweep(psi_kalman *f, psi_kalman_job *job, size_t end);
PSI_KERNEL int kalman_sized_adjoint(const psi_kalman *f, double *carry, int motion, size_t used);

/* Takes a plain prior from the rows that are to be smoothed, as psi_kalman_read_tape() would. */
PSI_INLINE void smoother_read_prior(psi_kalman *f, const psi_kalman_job *job, size_t k)
{
    const size_t n = f->n, w = f->at.w;
    f->prior = !f->prior;
    f->corrected = f->steady = 0;
    f->shape[f->prior] = kalman_plain_shape();
    f->step = job->step + k;
    dense_pad(KALMAN_AT(f, x), job->x + k * n, n);
    for (size_t i = 0; i < n; i++)
        dense_pad(KALMAN_SLOT(f, P, f->prior) + i * w, job->P + (k * n + i) * n, n);
}

/* Repeats row k's correction, and returns the number of entries that it used. */
PSI_KERNEL size_t smoother_replay(psi_kalman *f, const psi_kalman_job *job, size_t k)
{
    psi_kalman_job row;
    if (job->tape) psi_kalman_read_tape(f, job->tape + k * psi_kalman_tape_length(f));
    else
        smoother_read_prior(f, job, k);
    psi_kalman_schedule(f, job, k);
    row.halves = KALMAN_CORRECT, row.y = job->y, row.u = job->u;
    row.x = NULL, row.records = 0, row.done = k;
    f->deviance = 0.0;
    (void)kalman_sized_sweep(f, &row, k + 1); /* it succeeded on the way forward */
    size_t used = 0;
    for (size_t i = 0; i < f->p; i++) used += KALMAN_AT(f, usage)[i] == KALMAN_USED;
    return used;
}

PSI_KERNEL psi_status smoother_rows(psi_kalman *f, psi_kalman_job *job, double *carry)
{
    const size_t n = f->n, w = f->at.w;
    const kalman_carry_layout at = kalman_lay_out_carry(w, f->p);
    for (size_t k = job->count; k-- > 0;) {
        const size_t used = smoother_replay(f, job, k);
        const int motion = sweep_motion(f, KALMAN_AT(f, usage), used);
        const double *P = carry + at.V;
        if (carry[0] != SMOOTHER_TWO_FILTER && !f->shape[KALMAN_POSTERIOR].factored &&
            kalman_sized_adjoint(f, carry, motion, used)) {
            carry[0] = SMOOTHER_ADJOINT;
        } else {
            if (carry[0] == SMOOTHER_ADJOINT) backward_from_adjoint(f, carry, &at);
            if (carry[0] != SMOOTHER_AT_END) backward_step_back(f, carry, &at, motion);
            carry[0] = SMOOTHER_TWO_FILTER;
            backward_apply(f, carry, &at);
            backward_gather(f, carry, &at);
            P = KALMAN_SLOT(f, P, KALMAN_POSTERIOR);
            if (f->step % SMOOTHER_RETRY == 0 && k && !f->shape[f->prior].factored &&
                backward_to_adjoint(f, carry, &at) &&
                smoother_accurate(f, KALMAN_SLOT(f, P, f->prior), carry + at.N, P, n))
                carry[0] = SMOOTHER_ADJOINT;
        }
        job->done = k;
        for (size_t j = 0; j < n; j++) {
            const double x = job->x[k * n + j] = KALMAN_AT(f, x_post)[j] + carry[at.dx + j];
            if (!(fabs(x) <= PSI_HIGHEST && fabs(P[j * w + j]) <= PSI_HIGHEST)) return PSI_DIVERGED;
        }
        if (!job->P) continue;
        dense_symmetric(job->P + k * n * n, 0, P, n, w);
        if (f->shape[KALMAN_POSTERIOR].diffuse)
            psi_kalman_diffuse_mark(f, KALMAN_POSTERIOR, NULL, n, job->P + k * n * n);
    }
    return PSI_OK;
}
