/* The exact diffuse start. The state's covariance is P + kappa N'N in the limit of large
 * kappa, and each measurement that sees a row of N uses one row up.
 *
 * Whether it sees one is judged by cancellation within each sum, never by a sum's size, so
 * the answer does not depend on units.
 */
#include "kalman_internal.h"

static double diffuse_settle(double sum, double magnitude)
{
    return fabs(sum) <= PSI_ACCUMULATED * magnitude && magnitude <= PSI_HIGHEST ? 0.0 : sum;
}

static double diffuse_dot(const double *a, const double *b, size_t n)
{
    double sum = 0.0, magnitude = 0.0;
    for (size_t j = 0; j < n; j++) sum += a[j] * b[j], magnitude += fabs(a[j] * b[j]);
    return diffuse_settle(sum, magnitude);
}

/* What n whole measurements in a row did not reach, a constant model never will; from then
 * on, rounding must not suggest otherwise. */
static size_t diffuse_reachable(const psi_kalman *f, int slot)
{
    return f->shape[slot].idle < f->n ? f->shape[slot].diffuse : 0;
}

static void diffuse_drop_empty_rows(psi_kalman *f, int slot)
{
    double *N = KALMAN_SLOT(f, N, slot);
    const size_t w = f->at.w;
    size_t kept = 0;
    for (size_t s = 0; s < f->shape[slot].diffuse; s++) {
        int alive = 0;
        for (size_t j = 0; j < f->n; j++) alive |= fabs(N[s * w + j]) > PSI_FADED;
        if (alive) memmove(N + kept++ * w, N + s * w, w * sizeof(double));
    }
    f->shape[slot].diffuse = kept;
}

/* The diffuse variance of c x, over kappa. */
PSI_PRIVATE double psi_kalman_diffuse_reach(const psi_kalman *f, int slot, const double *c)
{
    double variance = 0.0;
    for (size_t s = 0; s < diffuse_reachable(f, slot); s++) {
        const double seen = diffuse_dot(KALMAN_SLOT(f, N, slot) + s * f->at.w, c, f->n);
        variance += seen * seen;
    }
    return variance;
}

/* Rotates the posterior's N until c sees one row alone, which becomes the gain and leaves N.
 * Returns the diffuse variance of c x, or 0 if c sees nothing. */
PSI_PRIVATE double psi_kalman_diffuse_absorb(psi_kalman *f, const double *c, double *gain)
{
    const size_t n = f->n, rows = diffuse_reachable(f, KALMAN_POSTERIOR);
    double *pivot = NULL, length = 0.0;
    for (size_t s = 0; s < rows; s++) {
        double *row = KALMAN_SLOT(f, N, KALMAN_POSTERIOR) + s * f->at.w;
        const double seen = diffuse_dot(row, c, n);
        if (seen * seen < PSI_TINIEST) continue;
        if (!pivot) {
            pivot = row, length = seen;
            continue;
        }
        const double both = hypot(length, seen), cosine = length / both, sine = seen / both;
        for (size_t j = 0; j < n; j++) {
            const double kept = cosine * row[j], taken = sine * pivot[j];
            pivot[j] = cosine * pivot[j] + sine * row[j];
            row[j] = diffuse_settle(kept - taken, fabs(kept) + fabs(taken));
        }
        length = both;
    }
    if (!pivot) return 0.0;
    for (size_t j = 0; j < f->at.w; j++) gain[j] = pivot[j] / length, pivot[j] = 0.0;
    diffuse_drop_empty_rows(f, KALMAN_POSTERIOR);
    f->shape[KALMAN_POSTERIOR].idle = 0;
    return length * length;
}

/* Carries N through the transition A. */
PSI_PRIVATE psi_status psi_kalman_diffuse_move(psi_kalman *f, int from, int to, const double *A)
{
    const size_t n = f->n, w = f->at.w, rows = f->shape[to].diffuse = f->shape[from].diffuse;
    double *N = KALMAN_SLOT(f, N, to);
    psi_clear(N, rows * w);
    for (size_t s = 0; s < rows; s++)
        for (size_t i = 0; i < n; i++)
            N[s * w + i] = diffuse_dot(A + i * w, KALMAN_SLOT(f, N, from) + s * w, n);
    if (!psi_all_finite(N, rows * w)) return PSI_DIVERGED;
    diffuse_drop_empty_rows(f, to);
    return PSI_OK;
}

/* Puts infinities into the covariance (size x size) of C x, or of x itself if C is NULL. */
PSI_PRIVATE void psi_kalman_diffuse_mark(const psi_kalman *f, int slot, const double *C,
                                         size_t size, double *covariance)
{
    const size_t w = f->at.w, rows = C ? diffuse_reachable(f, slot) : f->shape[slot].diffuse;
    const double *N = KALMAN_SLOT(f, N, slot);
    for (size_t i = 0; rows && i < size; i++) {
        for (size_t j = 0; j <= i; j++) {
            double sum = 0.0, magnitude = 0.0;
            for (size_t s = 0; s < rows; s++) {
                const double *row = N + s * w;
                const double term = C ? diffuse_dot(row, C + i * w, f->n) *
                                            diffuse_dot(row, C + j * w, f->n)
                                      : row[i] * row[j];
                sum += term, magnitude += fabs(term);
            }
            if (diffuse_settle(sum, magnitude) != 0.0)
                covariance[i * size + j] = covariance[j * size + i] = copysign(INFINITY, sum);
        }
    }
}
