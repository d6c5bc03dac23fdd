/* Private to the core: the Kalman filter's last innovation, and setting its estimate. */
#ifndef PSI_KALMAN_ACCESS_H
#define PSI_KALMAN_ACCESS_H

#include "../common/few.h"
#include "kalman_internal.h"

/* C P C' + R (p, p), for the P in a slot. */
static inline void kalman_output_spread(const psi_kalman *f, int slot, double *cov)
{
    const size_t n = f->n, p = f->p, w = f->at.w;
    const double *P = KALMAN_SLOT(f, P, slot), *C = KALMAN_AT(f, C);
    for (size_t i = 0; i < p; i++) {
        double *row = cov + i * p;
        psi_copy(row, KALMAN_AT(f, R) + i * f->at.wp, i + 1);
        for (size_t k = 0; k < n; k++) {
            const double shared = psi_dot(P + k * w, C + i * w, n);
            for (size_t j = 0; j <= i; j++) row[j] += shared * C[j * w + k];
        }
        for (size_t j = 0; j < i; j++) cov[j * p + i] = row[j];
    }
    psi_kalman_diffuse_mark(f, slot, C, p, cov);
}

PSI_FORCE_INLINE void kalman_report(const psi_kalman *f, double *innovation, double *cov,
                                    unsigned char *rejected, size_t p)
{
    const int slot = f->corrected ? f->prior : !f->prior; /* a step leaves its prior in the other */
    int measured = 0;
    for (size_t i = 0; i < p; i++) {
        const int usage = (int)KALMAN_AT(f, last_usage)[i];
        innovation[i] = KALMAN_AT(f, innovation)[i];
        rejected[i] = usage == KALMAN_REJECTED;
        measured |= usage != KALMAN_MISSING;
    }
    if (measured && (f->steady || !f->shape[slot].factored))
        psi_copy_symmetric(cov, p, KALMAN_AT(f, F), f->at.wp, p);
    else
        kalman_output_spread(f, slot, cov);
}

/* Straight after a correction or a step: its innovation (p), with the covariance (p, p), and 1 for
 * each entry that the gate rejected (p). */
PSI_FORCE_INLINE void psi_kalman_innovation(const psi_kalman *f, double *innovation, double *cov,
                                            unsigned char *rejected)
{
#ifdef PSI_KALMAN_P
    kalman_report(f, innovation, cov, rejected, PSI_KALMAN_P);
#else
    PSI_WITH_FEW(f->p, kalman_report, f, innovation, cov, rejected);
#endif
}

/* Replaces x (n), P (n, n) or both. What is NULL stays, as do the step and the log-likelihood. */
static inline psi_status psi_kalman_set_estimate(psi_kalman *f, const double *x, const double *P)
{
    const size_t n = f->n;
    if (x && !psi_all_finite(x, n)) return PSI_BAD_INPUT;
    const psi_status status = P ? psi_covariance_check(P, n, KALMAN_AT(f, series)) : PSI_OK;
    if (status != PSI_OK) return status;

    if (x) psi_copy(f->corrected ? KALMAN_AT(f, x_post) : KALMAN_AT(f, x), x, n);
    if (x) f->shape[f->corrected ? KALMAN_POSTERIOR : f->prior].anchored = 0;
    if (!P) return PSI_OK;
    if (f->corrected) psi_copy(KALMAN_AT(f, x), KALMAN_AT(f, x_post), n);
    f->shape[f->prior] = kalman_plain_shape();
    f->corrected = 0;
    psi_clear(KALMAN_SLOT(f, P, f->prior), f->at.slot);
    psi_copy_symmetric(KALMAN_SLOT(f, P, f->prior), f->at.w, P, n, n);
    for (size_t i = 0; i < n; i++) {
        KALMAN_AT(f, floor)[i] = P[i * n + i];
        KALMAN_SLOT(f, U, f->prior)[i * f->at.w + i] = 1.0;
    }
    kalman_touch(f, KALMAN_STALE_ESTIMATE);
    return PSI_OK;
}

#endif
