/* The Kalman kernels for one instruction path, instantiated for small fixed sizes.
 *
 * A build for one known model defines PSI_KALMAN_N and PSI_KALMAN_P, and gets that size alone.
 */
#include "kalman_dense.h"

#include "kalman_discretize.h"
#include "kalman_model.h"

#include "kalman_guard.h"

#include "kalman_factored.h"
#include "kalman_sweep.h"

#include "kalman_evidence.h"
#include "kalman_smoother.h"

/* X(n, p), where p = 0 is any number of outputs. The first match wins. */
#if defined(PSI_KALMAN_N)
#define KALMAN_SIZES(X) X(PSI_KALMAN_N, PSI_KALMAN_P)
#elif defined(__OPTIMIZE_SIZE__) || !defined(__OPTIMIZE__)
#define KALMAN_SIZES(X)
#elif defined(PSI_KERNEL_AVX2)
#define KALMAN_SIZES(X)                                                                  \
    X(1, 1) X(2, 1) X(2, 2) X(3, 1) X(3, 2) X(3, 3) X(4, 1) X(4, 2) X(4, 3) X(5, 1)      \
    X(5, 2) X(6, 1) X(6, 2) X(6, 3) X(4, 0) X(5, 0) X(6, 0) X(7, 0) X(8, 0) X(9, 0)      \
    X(12, 0)
#else
#define KALMAN_SIZES(X) X(1, 1) X(2, 1) X(3, 1) X(4, 1) X(4, 2) X(6, 3)
#endif

#define KALMAN_NAME(stem, n, p) stem##_##n##_##p
#define KALMAN_DEFINE_SWEEP(N, P)                                                            \
    DENSE_APART psi_status KALMAN_NAME(sweep, N, P)(psi_kalman *f, psi_kalman_job *job, size_t end) \
    {                                                                                        \
        return sweep_rows(f, job, end, N ? N : f->n, P ? P : f->p);                          \
    }
#define KALMAN_TRY_SWEEP(N, P) \
    if (f->n == N && (!P || f->p == P)) return KALMAN_NAME(sweep, N, P)(f, job, end);

KALMAN_SIZES(KALMAN_DEFINE_SWEEP)
#ifndef PSI_KALMAN_N
KALMAN_DEFINE_SWEEP(0, 0)
#endif

PSI_KERNEL psi_status kalman_sized_sweep(psi_kalman *f, psi_kalman_job *job, size_t end)
{
    KALMAN_SIZES(KALMAN_TRY_SWEEP)
#ifdef PSI_KALMAN_N
    return PSI_BAD_ARGUMENT;
#else
    return sweep_0_0(f, job, end);
#endif
}

PSI_KERNEL int kalman_sized_adjoint(const psi_kalman *f, double *carry, int motion, size_t used)
{
    return smoother_adjoint(f, carry, f->n, f->p, motion, used);
}

PSI_PRIVATE PSI_TARGET psi_status KALMAN_SWEEP(psi_kalman *f, psi_kalman_job *job, size_t end)
{
    return kalman_sized_sweep(f, job, end);
}

PSI_PRIVATE PSI_TARGET psi_status KALMAN_BACK(psi_kalman *f, psi_kalman_job *job, double *carry)
{
    return smoother_rows(f, job, carry);
}
