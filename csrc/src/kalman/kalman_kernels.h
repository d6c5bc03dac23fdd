/* The Kalman kernels for one instruction path, instantiated for small fixed sizes. */
#include "../common/discretize.h"
#include "../common/few.h"
#include "kalman_internal.h"
#include "kalman_sizes.h"

#include "kalman_model.h"

#include "kalman_guard.h"

#include "kalman_anchor.h"
#include "kalman_factored.h"
#include "kalman_factored_usual.h"
#include "kalman_stages.h"
#include "kalman_sweep.h"

PSI_ENTRY void PSI_PATH(kalman_factor)(psi_kalman *f, int slot) { factored_enter(f, slot); }

/* A job of one row with no records, restated in constants so that the loop folds away. */
PSI_INLINE psi_status sweep_one_row(psi_kalman *f, const psi_kalman_job *job, int halves, size_t n,
                                    size_t p)
{
    psi_kalman_job row;
    row.halves = halves, row.y = job->y, row.u = job->u, row.x = job->x;
    row.records = 0, row.done = 0;
    return sweep_rows(f, &row, 1, n, p);
}

#ifdef PSI_KALMAN_N
PSI_OUTLINED psi_status sweep_half_row(psi_kalman *f, const psi_kalman_job *job)
{
    return sweep_one_row(f, job, job->halves, PSI_KALMAN_N, PSI_KALMAN_P);
}

PSI_ENTRY psi_status PSI_PATH(kalman_sweep)(psi_kalman *f, psi_kalman_job *job, size_t end)
{
    if (end != 1 || job->done || job->records) return PSI_BAD_ARGUMENT;
    if (job->halves != KALMAN_STEP) return sweep_half_row(f, job);
    return sweep_one_row(f, job, KALMAN_STEP, PSI_KALMAN_N, PSI_KALMAN_P);
}
#else

#include "kalman_two_filter.h"

#include "kalman_smoother.h"
#include "kalman_likelihood.h"
#include "kalman_stamps.h"

#define KALMAN_NAME(stem, N, P) stem##_##N##_##P
#define KALMAN_FITS(N, P) ((!N || f->n == N) && (!P || f->p == P))

#define KALMAN_DEFINE_SWEEP(N, P)                                                         \
    PSI_OUTLINED psi_status KALMAN_NAME(sweep, N, P)(psi_kalman *f, psi_kalman_job *job,   \
                                                    size_t end)                           \
    {                                                                                     \
        return sweep_rows(f, job, end, N ? N : f->n, P ? P : f->p);                       \
    }
#define KALMAN_TRY_SWEEP(N, P) \
    if (KALMAN_FITS(N, P)) return KALMAN_NAME(sweep, N, P)(f, job, end);
#define KALMAN_TRY_ADJOINT(N, P) \
    if (KALMAN_FITS(N, P))       \
        return smoother_adjoint(f, carry, N ? N : f->n, P ? P : f->p, motion, used);
#define KALMAN_DEFINE_STEP(N, P)                                                          \
    PSI_OUTLINED psi_status KALMAN_NAME(step, N, P)(psi_kalman *f, psi_kalman_job *job)    \
    {                                                                                     \
        const psi_status status = sweep_one_row(f, job, KALMAN_STEP, N, P);               \
        job->done = status == PSI_OK;                                                     \
        return status;                                                                    \
    }
#define KALMAN_TRY_STEP(N, P) \
    if (KALMAN_FITS(N, P)) return KALMAN_NAME(step, N, P)(f, job);

#define KALMAN_DEFINE_LIKELIHOOD(N, P)                                                      \
    PSI_OUTLINED void KALMAN_NAME(likelihood, N, P)(psi_kalman *f, psi_kalman_job *job,      \
                                                    size_t end)                             \
    {                                                                                       \
        likelihood_rows(f, job, end, N, P);                                                 \
    }
#define KALMAN_TRY_LIKELIHOOD(N, P) \
    if (KALMAN_FITS(N, P)) return kalman_in_turns(f, job, end, KALMAN_NAME(likelihood, N, P));

KALMAN_LIKELIHOODS(KALMAN_DEFINE_LIKELIHOOD)
KALMAN_SWEEPS(KALMAN_DEFINE_SWEEP)
KALMAN_STEPS(KALMAN_DEFINE_STEP)

PSI_KERNEL psi_status kalman_sized_sweep(psi_kalman *f, psi_kalman_job *job, size_t end)
{
    KALMAN_SWEEPS(KALMAN_TRY_SWEEP)
    return PSI_BAD_ARGUMENT;
}

PSI_KERNEL int kalman_sized_adjoint(const psi_kalman *f, double *carry, int motion, size_t used)
{
    KALMAN_ADJOINTS(KALMAN_TRY_ADJOINT)
    return 0;
}

/* Gives the sweep the first row, the last, and those at which `loop` stops. The sooner it stops,
 * the longer the sweep keeps the work. */
PSI_INLINE psi_status kalman_in_turns(psi_kalman *f, psi_kalman_job *job, size_t end,
                                      void (*loop)(psi_kalman *, psi_kalman_job *, size_t))
{
    for (size_t turn = 1;;) {
        const size_t stop = end - job->done > turn ? job->done + turn : end;
        const psi_status status = kalman_sized_sweep(f, job, stop);
        if (status != PSI_OK || stop == end) return status;
        if (likelihood_applies(f)) loop(f, job, end - 1);
        turn = job->done - stop >= LIKELIHOOD_WORTH ? 1 : turn < LIKELIHOOD_PAUSE ? 2 * turn : turn;
    }
}

PSI_ENTRY psi_status PSI_PATH(kalman_sweep)(psi_kalman *f, psi_kalman_job *job, size_t end)
{
    if (end == 1 && !job->done && job->halves == KALMAN_STEP && !job->records) {
        KALMAN_STEPS(KALMAN_TRY_STEP)
    }
    if (end - job->done > LIKELIHOOD_WORTH && !job->records && !job->x) {
        KALMAN_LIKELIHOODS(KALMAN_TRY_LIKELIHOOD)
    }
    return kalman_sized_sweep(f, job, end);
}

PSI_ENTRY psi_status PSI_PATH(kalman_back)(psi_kalman *f, psi_kalman_job *job, double *carry)
{
    return smoother_rows(f, job, carry);
}
#endif
