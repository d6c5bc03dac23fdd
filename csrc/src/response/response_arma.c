/* Exact whitening by a Kalman filter, whose state is the last n values of e / D(q).
 *
 * The covariance is updated only until it settles. From then on the filter is a fixed recursion,
 * which runs along several rows at once, up to the next gap.
 */
#include "response.h"

enum { ARMA_LANES = 4 };
#define ARMA_SETTLED 1e-13

typedef struct {
    size_t n, seen;      /* the process shows the first `seen` states */
    double *c, *d;       /* C from its leading 1, and D after it */
    double *covariances; /* of e / D, at the lags below n */
    double *P, *last;    /* the predicted covariance, and the one before it */
    double *gain, *spare;
} arma_filter;

PSI_PRIVATE size_t psi_arma_work(const psi_arma *arma, size_t count)
{
    return arma->n * (2 * arma->n + 5 + count + ARMA_LANES) + 1;
}

/* Levinson's recursion: the m coefficients after a polynomial's leading 1 become m + 1. */
static void arma_step_up(size_t m, double reflection, double *a)
{
    for (size_t i = 0; 2 * i < m; i++) {
        const double low = a[i], high = a[m - 1 - i];
        a[i] = low + reflection * high, a[m - 1 - i] = high + reflection * low;
    }
    a[m] = reflection;
}

static void arma_expand(const psi_arma *arma, arma_filter *f)
{
    double left = 1.0;
    for (size_t m = 0; m < f->n; m++) left /= (1.0 - arma->d[m]) * (1.0 + arma->d[m]);
    f->covariances[0] = left, f->c[0] = 1.0, f->seen = 1;
    for (size_t m = 0; m < f->n; m++) {
        if (m + 1 < f->n) {
            double sum = arma->d[m] * left;
            for (size_t i = 0; i < m; i++) sum += f->d[i] * f->covariances[m - i];
            f->covariances[m + 1] = -sum;
            if (arma->c[m] != 0.0) f->seen = m + 2;
        }
        left *= (1.0 - arma->d[m]) * (1.0 + arma->d[m]);
        arma_step_up(m, arma->d[m], f->d);
        arma_step_up(m, arma->c[m], f->c + 1);
    }
}

static void arma_predict_covariance(arma_filter *f)
{
    const size_t n = f->n;
    double corner = 1.0, *P = f->P;
    for (size_t i = 0; i < n; i++) {
        double sum = 0.0;
        for (size_t j = 0; j < n; j++) sum -= P[i * n + j] * f->d[j];
        f->spare[i] = sum, corner -= sum * f->d[i];
    }
    for (size_t i = n - 1; i > 0; i--) {
        for (size_t j = 1; j < n; j++) P[i * n + j] = P[(i - 1) * n + j - 1];
        P[i * n] = f->spare[i - 1];
    }
    for (size_t j = 1; j < n; j++) P[j] = f->spare[j - 1];
    P[0] = corner;
}

/* Sets the gain, and returns the innovation's variance. */
static double arma_correct_covariance(arma_filter *f, double white)
{
    const size_t n = f->n;
    double variance = 0.0, *P = f->P;
    for (size_t i = 0; i < n; i++) {
        double sum = 0.0;
        for (size_t j = 0; j < f->seen; j++) sum += P[i * n + j] * f->c[j];
        f->spare[i] = sum, variance += sum * f->c[i];
    }
    variance = (variance > 1.0 ? variance : 1.0) + white; /* e alone gives 1 */
    for (size_t i = 0; i < n; i++) {
        f->gain[i] = f->spare[i] / variance;
        for (size_t j = 0; j <= i; j++) P[j * n + i] = P[i * n + j] -= f->gain[i] * f->spare[j];
    }
    return variance;
}

/* Whether the predicted covariance is what it was at the last value. */
static int arma_has_settled(arma_filter *f, double variance)
{
    int settled = 1;
    for (size_t i = 0; i < f->n * f->n; i++) {
        settled &= fabs(f->P[i] - f->last[i]) <= ARMA_SETTLED * variance;
        f->last[i] = f->P[i];
    }
    return settled;
}

/* Corrects the states x (n, ARMA_LANES) by the innovations e, then takes them a sample ahead. */
PSI_FORCE_INLINE void arma_advance(const arma_filter *f, const double *restrict e,
                                   double *restrict x)
{
    double next[ARMA_LANES] = {0.0}, carried[ARMA_LANES] = {0.0};
    for (size_t i = 0; i < f->n; i++) {
        const double gain = f->gain[i], d = f->d[i];
        for (size_t r = 0; r < ARMA_LANES; r++) {
            const double corrected = x[i * ARMA_LANES + r] + gain * e[r];
            x[i * ARMA_LANES + r] = carried[r];
            next[r] -= d * corrected, carried[r] = corrected;
        }
    }
    for (size_t r = 0; r < ARMA_LANES; r++) x[r] = next[r];
}

/* The values from `first` to before `end` of up to ARMA_LANES rows, under one gain. */
static void arma_run(const arma_filter *f, double weight, size_t lanes, size_t length,
                     size_t first, size_t end, const double *rows, double *innovations,
                     double *restrict x)
{
    size_t at[ARMA_LANES]; /* spare lanes repeat the first row */
    for (size_t r = 0; r < ARMA_LANES; r++) at[r] = r < lanes ? r * length : 0;
    for (size_t t = first; t < end; t++) {
        double e[ARMA_LANES];
        for (size_t r = 0; r < ARMA_LANES; r++) e[r] = rows[at[r] + t];
        for (size_t i = 0; i < f->seen; i++)
            for (size_t r = 0; r < ARMA_LANES; r++) e[r] -= f->c[i] * x[i * ARMA_LANES + r];
        for (size_t r = 0; r < ARMA_LANES; r++) innovations[at[r] + t] = weight * e[r];
        arma_advance(f, e, x);
        if (t % 16 == 0)
            for (size_t i = 0; i < f->n * ARMA_LANES; i++)
                x[i] = fabs(x[i]) < PSI_FADED ? 0.0 : x[i];
    }
}

/* What a settled filter comes to for 1 / D alone: D itself, in which no value waits for another. */
static void arma_convolve(const arma_filter *f, size_t first, size_t end,
                          const double *restrict row, double *restrict innovations)
{
    for (size_t t = first; t < end; t++) innovations[t] = row[t];
    for (size_t i = 0; i < f->n; i++) {
        const double d = f->d[i];
        for (size_t t = first; t < end; t++) innovations[t] += d * row[t - 1 - i];
    }
}

PSI_PRIVATE double psi_arma_whiten(const psi_arma *arma, const ptrdiff_t *steps, size_t count,
                                   size_t length, const double *rows, double *innovations,
                                   double *work)
{
    const size_t n = arma->n, groups = (count + ARMA_LANES - 1) / ARMA_LANES;
    const double none[ARMA_LANES] = {0.0};
    arma_filter f = {.n = n, .d = work, .covariances = work + n, .gain = work + 2 * n,
                     .spare = work + 3 * n, .c = work + 4 * n, .P = work + 5 * n + 1};
    f.last = f.P + n * n;
    double *x = f.last + n * n, variance = 1.0, total = 0.0;
    arma_expand(arma, &f);
    for (size_t t = 0, end; t < length; t = end) {
        const ptrdiff_t step = t ? steps[t] : 0;
        if (step <= 0) {
            for (size_t i = 0; i < n * groups * ARMA_LANES; i++) x[i] = 0.0;
            for (size_t i = 0; i < n; i++)
                for (size_t j = 0; j < n; j++)
                    f.last[i * n + j] = f.P[i * n + j] = f.covariances[i > j ? i - j : j - i];
        }
        for (ptrdiff_t k = 0; k < step; k++) {
            arma_predict_covariance(&f);
            for (size_t g = 0; k && g < groups; g++) arma_advance(&f, none, x + g * n * ARMA_LANES);
        }
        end = t + 1;
        if (arma_has_settled(&f, variance) && step == 1)
            while (end < length && steps[end] == 1) end++;
        variance = arma_correct_covariance(&f, arma->white);
        total += (double)(end - t) * log(variance);
        /* The state of 1 / D alone is its last n values, whatever came before them. */
        const int is_plain = f.seen == 1 && arma->white == 0.0 && t >= n && end > t + n;
        for (size_t r = 0; r < count; r += ARMA_LANES)
            arma_run(&f, 1.0 / sqrt(variance), count - r, length, is_plain ? end - n : t, end,
                     rows + r * length, innovations + r * length, x + r * n);
        for (size_t r = 0; is_plain && r < count; r++)
            arma_convolve(&f, t, end, rows + r * length, innovations + r * length);
    }
    return total;
}
