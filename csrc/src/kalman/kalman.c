/* The Kalman filter's entry points: set-up, steps and records. */
#include "kalman_internal.h"

#define KALMAN_LARGEST (sizeof(size_t) > 4 ? 16384u : 1024u) /* keeps every offset in range */

PSI_API size_t psi_kalman_size(size_t n, size_t m, size_t p)
{
    if (!n || !p || n > KALMAN_LARGEST || m > KALMAN_LARGEST || p > KALMAN_LARGEST) return 0;
    const int wide = PSI_PATH_FOR_ROWS(PSI_SIMD_AVX512, n) == PSI_SIMD_AVX512;
    const size_t lanes = wide ? PSI_WIDE_BUILT_LANES : PSI_BUILT_LANES;
    return PSI_ROUND_UP(kalman_lay_out(n, m, p, lanes).total, PSI_LINE) * sizeof(double);
}

PSI_API psi_status psi_kalman_init(psi_kalman *f, size_t n, size_t m, size_t p,
                                   psi_kalman_form form, psi_simd simd)
{
    const size_t bytes = psi_kalman_size(n, m, p);
    if (!f || !bytes || (unsigned)form > PSI_FORM_SQRT) return PSI_BAD_ARGUMENT;
    memset(f, 0, bytes);
    f->n = n, f->m = m, f->p = p;
    f->form = form;
    f->simd = psi_simd_resolve(simd);
    f->path = PSI_PATH_FOR_ROWS(f->simd, n);
    f->at = kalman_lay_out(n, m, p, PSI_WIDE_LANES_OF(f->path));
    f->interval = -1.0;
    kalman_touch(f, KALMAN_STALE_SENSOR | KALMAN_STALE_DYNAMICS);
    return psi_kalman_set_prior(f, NULL, NULL);
}

PSI_PRIVATE void psi_kalman_use_blas(psi_kalman *f, psi_dgemm *dgemm) { f->dgemm = dgemm; }

static void kalman_model_changed(psi_kalman *f, unsigned what)
{
    kalman_touch(f, what);
    for (int slot = 0; slot <= KALMAN_POSTERIOR; slot++) f->shape[slot].idle = 0;
}

/* Takes a matrix that is known to be valid. */
PSI_PRIVATE void psi_kalman_give(psi_kalman *f, int which, const double *matrix)
{
    if (!matrix) return;
    psi_copy(KALMAN_AT(f, given[which]), matrix, kalman_given_size(f->n, f->m, f->p, which));
    if (which != KALMAN_C && which != KALMAN_R) kalman_model_changed(f, KALMAN_STALE_DYNAMICS);
    if (which != KALMAN_A && which != KALMAN_B && which != KALMAN_Q)
        kalman_model_changed(f, KALMAN_STALE_SENSOR);
}

static int kalman_finite(const double *values, size_t count)
{
    return !values || psi_all_finite(values, count);
}

static psi_status kalman_check_covariance(psi_kalman *f, const double *M, size_t size)
{
    return M ? psi_covariance_check(M, size, KALMAN_AT(f, series)) : PSI_OK;
}

PSI_API psi_status psi_kalman_set_dynamics(psi_kalman *f, const double *A, const double *B,
                                           const double *Q)
{
    if (!kalman_finite(A, f->n * f->n) || !kalman_finite(B, f->n * f->m)) return PSI_BAD_INPUT;
    const psi_status status = kalman_check_covariance(f, Q, f->n);
    if (status != PSI_OK) return status;
    psi_kalman_give(f, KALMAN_A, A);
    psi_kalman_give(f, KALMAN_B, B);
    psi_kalman_give(f, KALMAN_Q, Q);
    return PSI_OK;
}

PSI_API psi_status psi_kalman_set_sensor(psi_kalman *f, const double *C, const double *D,
                                         const double *R)
{
    if (!kalman_finite(C, f->p * f->n) || !kalman_finite(D, f->p * f->m)) return PSI_BAD_INPUT;
    const psi_status status = kalman_check_covariance(f, R, f->p);
    if (status != PSI_OK) return status;
    psi_kalman_give(f, KALMAN_C, C);
    psi_kalman_give(f, KALMAN_D, D);
    psi_kalman_give(f, KALMAN_R, R);
    f->pending = 0;
    return PSI_OK;
}

static psi_status kalman_check_joint(psi_kalman *f, const double *S)
{
    const size_t n = f->n, p = f->p, size = n + p;
    if (f->interval >= 0.0 && psi_any_nonzero(S, n * p)) return PSI_BAD_ARGUMENT;
    double *joint = KALMAN_AT(f, series);
    for (size_t i = 0; i < n; i++) {
        psi_copy(joint + i * size, KALMAN_AT(f, given[KALMAN_Q]) + i * n, n);
        for (size_t j = 0; j < p; j++)
            joint[i * size + n + j] = joint[(n + j) * size + i] = S[i * p + j];
    }
    for (size_t j = 0; j < p; j++)
        psi_copy(joint + (n + j) * size + n, KALMAN_AT(f, given[KALMAN_R]) + j * p, p);
    return psi_covariance_check(joint, size, joint);
}

PSI_API psi_status psi_kalman_set_coupling(psi_kalman *f, const double *S, const double *input_cov)
{
    psi_status status = kalman_check_covariance(f, input_cov, f->m);
    if (status == PSI_OK && S) status = kalman_check_joint(f, S);
    if (status != PSI_OK) return status;
    psi_kalman_give(f, KALMAN_S, S);
    psi_kalman_give(f, KALMAN_INPUT_COV, input_cov);
    return PSI_OK;
}

PSI_API psi_status psi_kalman_set_operating_point(psi_kalman *f, const double *u0, const double *y0)
{
    if (!kalman_finite(u0, f->m) || !kalman_finite(y0, f->p)) return PSI_BAD_INPUT;
    if (u0) psi_copy(KALMAN_AT(f, u0), u0, f->m);
    if (y0) psi_copy(KALMAN_AT(f, y0), y0, f->p);
    return PSI_OK;
}

PSI_API psi_status psi_kalman_set_interval(psi_kalman *f, double dt)
{
    if (!(dt >= 0.0 && dt <= PSI_HIGHEST)) return PSI_BAD_ARGUMENT;
    if (dt == f->interval) return PSI_OK;
    if (psi_any_nonzero(KALMAN_AT(f, given[KALMAN_S]), f->n * f->p)) return PSI_BAD_ARGUMENT;
    f->interval = dt;
    kalman_model_changed(f, KALMAN_STALE_DYNAMICS);
    return PSI_OK;
}

PSI_API psi_status psi_kalman_set_gate(psi_kalman *f, double sigmas)
{
    if (!(sigmas >= 0.0 && sigmas <= PSI_HIGHEST)) return PSI_BAD_ARGUMENT;
    f->gate = sigmas;
    return PSI_OK;
}

/* Loads the model for the filter's step. A record may end one step past the last A, B and Q,
 * since its final prediction is of no use. */
PSI_PRIVATE void psi_kalman_schedule(psi_kalman *f, const psi_kalman_job *job, size_t row)
{
    if (job->intervals && job->intervals[row] != f->interval) {
        f->interval = job->intervals[row];
        kalman_model_changed(f, KALMAN_STALE_DYNAMICS);
    }
    if (job->n_varying) {
        const size_t step = f->step < job->n_varying ? f->step : job->n_varying - 1;
        for (int i = 0; i < KALMAN_MATRICES; i++) {
            const size_t size = job->varying[i] ? kalman_given_size(f->n, f->m, f->p, i) : 0;
            if (size) psi_kalman_give(f, i, job->varying[i] + step * size);
        }
    }
#ifndef PSI_KALMAN_N
    if (job->table && (f->stale & KALMAN_STALE_DYNAMICS))
        PSI_PICK_WIDE(f->path, kalman_look_up(f, job->table));
#endif
}

PSI_FORCE_INLINE psi_status kalman_sweep_to(psi_kalman *f, psi_kalman_job *job, size_t end)
{
    return PSI_PICK_WIDE(f->path, kalman_sweep(f, job, end));
}

/* Each stretch of rows with one model and one interval is a single sweep. */
PSI_PRIVATE psi_status psi_kalman_work(psi_kalman *f, psi_kalman_job *job)
{
    job->done = 0;
    if (!job->intervals && !job->n_varying) return kalman_sweep_to(f, job, job->count);
    psi_status status = PSI_OK;
    while (status == PSI_OK && job->done < job->count) {
        size_t end = job->done + 1;
        psi_kalman_schedule(f, job, job->done);
        while (!job->n_varying && end < job->count && job->intervals[end] == f->interval) end++;
        status = kalman_sweep_to(f, job, end);
    }
    return status;
}

/* One row. With `records` off, the sweep reads no other field, so none is set. */
static psi_status kalman_single(psi_kalman *f, int halves, const double *y, const double *u,
                                double *x)
{
    if ((!y && halves != KALMAN_PREDICT) || (!u && f->m)) return PSI_BAD_ARGUMENT;
    psi_kalman_job job;
    job.halves = halves, job.y = y, job.u = u, job.x = x, job.records = 0, job.done = 0;
    return kalman_sweep_to(f, &job, 1);
}

PSI_API psi_status psi_kalman_correct(psi_kalman *f, const double *y, const double *u)
{
    return kalman_single(f, KALMAN_CORRECT, y, u, NULL);
}

PSI_API psi_status psi_kalman_predict(psi_kalman *f, const double *u)
{
    return kalman_single(f, KALMAN_PREDICT, NULL, u, NULL);
}

PSI_API psi_status psi_kalman_step(psi_kalman *f, const double *y, const double *u, double *x)
{
    return kalman_single(f, KALMAN_STEP, y, u, x);
}

#ifndef PSI_KALMAN_N
PSI_API psi_status psi_kalman_run(psi_kalman *f, size_t count, const double *y, const double *u,
                                  double *x, double *P, size_t *done)
{
    psi_kalman_job job = {
        .count = count, .halves = KALMAN_STEP, .y = y, .u = u, .x = x, .records = P != NULL, .P = P,
    };
    const psi_status status = !y || (!u && f->m) ? PSI_BAD_ARGUMENT : psi_kalman_work(f, &job);
    if (done) *done = job.done;
    return status;
}

PSI_PRIVATE size_t psi_kalman_carry_length(const psi_kalman *f)
{
    return kalman_lay_out_carry(f->at.w, f->p).total;
}

PSI_PRIVATE psi_status psi_kalman_work_back(psi_kalman *f, psi_kalman_job *job, double *carry)
{
    return PSI_PICK_WIDE(f->path, kalman_back(f, job, carry));
}

PSI_API size_t psi_kalman_smooth_size(const psi_kalman *f, size_t count)
{
    const size_t fixed = psi_kalman_size(f->n, f->m, f->p) / sizeof(double) +
                         psi_kalman_carry_length(f);
    if (count > ((size_t)-1 / sizeof(double) - fixed) / psi_kalman_tape_length(f)) return 0;
    return (fixed + count * psi_kalman_tape_length(f)) * sizeof(double);
}

PSI_API psi_status psi_kalman_smooth(const psi_kalman *f, size_t count, const double *y,
                                     const double *u, double *x, double *P, void *work)
{
    if (!y || (!u && f->m) || !x || !work) return PSI_BAD_ARGUMENT;
    const size_t bytes = psi_kalman_size(f->n, f->m, f->p);
    psi_kalman *copy = (psi_kalman *)memcpy(work, f, bytes);
    double *carry = (double *)work + bytes / sizeof(double);
    psi_clear(carry, psi_kalman_carry_length(f));
    psi_kalman_job job = {
        .count = count, .halves = KALMAN_STEP, .y = y, .u = u,
        .records = 1, .tape = carry + psi_kalman_carry_length(f),
    };
    const psi_status status = psi_kalman_work(copy, &job);
    job.x = x, job.P = P;
    return status == PSI_OK ? psi_kalman_work_back(copy, &job, carry) : status;
}
#endif
