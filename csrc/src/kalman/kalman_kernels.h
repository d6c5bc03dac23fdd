/* The Kalman kernels for one instruction path, instantiated for small fixed sizes. */
#include "../common/discretize.h"
#include "kalman_internal.h"

#include "kalman_model.h"

#include "kalman_guard.h"

#include "kalman_anchor.h"
#include "kalman_factored.h"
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
#include "kalman_stamps.h"

/* X(n, p), where 0 is any size. The first match wins. The smallest sizes also get a kernel for
 * a single step, where entering a loop would be much of the cost. */
#if !PSI_FOR_SPEED
#define KALMAN_STEPS(X)
#define KALMAN_SWEEPS(X) X(0, 0)
#define KALMAN_ADJOINTS(X) X(0, 0)
#elif !defined(PSI_SCALAR)
#define KALMAN_STEPS(X) X(1, 1) X(2, 1) X(2, 2) X(3, 1) X(4, 2)
#define KALMAN_SWEEPS(X)                                                                    \
    X(1, 1) X(2, 1) X(2, 2) X(3, 1) X(3, 2) X(3, 3) X(4, 1) X(4, 2) X(5, 1) X(5, 2) X(6, 1) \
    X(6, 2) X(6, 3) X(12, 6) X(4, 0) X(5, 0) X(6, 0) X(7, 0) X(8, 0) X(9, 0) X(10, 0)        \
    X(11, 0) X(12, 0) X(16, 0) X(32, 0) X(0, 0)
#define KALMAN_ADJOINTS(X) X(1, 1) X(2, 1) X(3, 0) X(4, 2) X(6, 3) X(12, 0) X(32, 0) X(0, 0)
#else
#define KALMAN_STEPS(X)
#define KALMAN_SWEEPS(X) X(1, 1) X(2, 1) X(3, 1) X(4, 2) X(0, 0)
#define KALMAN_ADJOINTS(X) X(0, 0)
#endif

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

PSI_ENTRY psi_status PSI_PATH(kalman_sweep)(psi_kalman *f, psi_kalman_job *job, size_t end)
{
    if (end == 1 && !job->done && job->halves == KALMAN_STEP && !job->records) {
        KALMAN_STEPS(KALMAN_TRY_STEP)
    }
    return kalman_sized_sweep(f, job, end);
}

PSI_ENTRY psi_status PSI_PATH(kalman_back)(psi_kalman *f, psi_kalman_job *job, double *carry)
{
    return smoother_rows(f, job, carry);
}
#endif
