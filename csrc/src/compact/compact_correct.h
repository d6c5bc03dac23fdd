/* The correction of a compact filter: the outputs are made independent, then taken in turn. */
#ifndef PSI_COMPACT_CORRECT_H
#define PSI_COMPACT_CORRECT_H

#include "../nonlinear/bounds.h"
#include "compact_diffuse.h"
#include "compact_moments.h"

/* A sensor's p, in such a way that the compiler knows its range. */
#define COMPACT_OUTPUTS(sensor) ((sensor)->p - 1 < PSI_COMPACT_P ? (sensor)->p : 1)

/* An exact sensor tells nothing new if its predicted spread is within rounding of the spreads or of
 * the values that make it up. It contradicts the model if it is off by far more. */
#define COMPACT_VALUE_ROUNDING (8 * PSI_REAL_EPSILON)
#define COMPACT_CONTRADICTION 1000

/* The size of the terms in output i of a sensor with a tangent: states and their deviations. */
PSI_NO_INLINE psi_real compact_size_of_terms(const psi_compact_model *m,
                                             const psi_compact_sensor *sensor,
                                             const psi_real *belief, const psi_real *u, size_t i)
{
    COMPACT_KNOW(m);
    const size_t n = m->n, p = COMPACT_OUTPUTS(sensor);
    psi_real results[PSI_COMPACT_RESULTS], H[PSI_COMPACT_N * PSI_COMPACT_P], size = 0;
    if (!sensor->h.evaluate) return 0;
    COMPACT_CALL(sensor->h.evaluate, belief, u, results);
    compact_jacobian(&sensor->h, p, n, results, H);
    for (size_t j = 0; j < n; j++) {
        psi_real variance = 0;
        for (size_t k = 0; k <= j; k++) {
            const psi_real *column = COMPACT_COLUMN(belief + n, n, k);
            variance += k < j ? column[k] * column[j] * column[j] : column[k];
        }
        const psi_real slope = psi_real_abs(H[j * p + i]);
        if (isfinite(slope)) size += slope * (psi_real_abs(belief[j]) + psi_real_sqrt(variance));
    }
    return size;
}

/* The covariance (p, p) of the outputs, from their table G and the factor of their noise. */
COMPACT_INLINE void compact_output_spread(const psi_real *F, size_t n, const psi_real *G, size_t p,
                                          const psi_real *noise, psi_real *restrict S)
{
    compact_expand(noise, p, S);
    COMPACT_FOR(i, 0, p) {
        psi_real weighted[PSI_COMPACT_N];
        COMPACT_FOR(k, 0, n) weighted[k] = COMPACT_COLUMN(F, n, k)[k] * G[k * p + i];
        COMPACT_FOR(j, 0, i + 1) {
            psi_real sum = S[i * p + j];
            COMPACT_FOR(k, 0, n) sum += weighted[k] * G[k * p + j];
            S[i * p + j] = S[j * p + i] = sum;
        }
    }
}

/* Adds an output's term to the log-likelihood. */
static inline void compact_count(psi_real *loglik, psi_real error, psi_real variance)
{
    const psi_real log_turn = (psi_real)1.8378770664093454836;
    const psi_real deviance = log_turn + PSI_MATH(log)(variance) + error * error / variance;
    compact_accumulate(loglik, loglik + 1, -deviance / 2);
}

PSI_NO_INLINE void compact_bound(const psi_compact_model *m, psi_real *belief)
{
    COMPACT_KNOW(m);
    psi_real P[PSI_COMPACT_N * PSI_COMPACT_N], work[PSI_BOUNDS_WORK(PSI_COMPACT_N)];
    if (!m->bounds) return;
    compact_expand(belief + m->n, m->n, P);
    psi_bounds_project(m->bounds, belief, P, m->n, work);
}

/* Corrects a belief, and fills the report. R, unless NULL, replaces the sensor's. */
COMPACT_INLINE psi_status compact_correct(const psi_compact_model *m, size_t which,
                                          psi_real *belief,
                                          const psi_real *y, const psi_real *u, const psi_real *R,
                                          psi_real *restrict report)
{
    COMPACT_KNOW(m);
    const psi_compact_sensor *sensor = m->sensors + (m->n_sensors > 1 ? which : 0);
    const size_t n = m->n, p = COMPACT_OUTPUTS(sensor);
    const int diffuse = COMPACT_IS_DIFFUSE(m, belief), is_mixed = R || !sensor->independent;
    psi_real results[PSI_COMPACT_RESULTS], noise[COMPACT_TRIANGLE(PSI_COMPACT_P)];
    psi_real G[PSI_COMPACT_N * PSI_COMPACT_P], H[PSI_COMPACT_N * PSI_COMPACT_P];
    psi_real error[PSI_COMPACT_P] = {0}, *innovation = report + 1, *S = innovation + p;
    psi_real probe = 0; /* NaN once anything is not finite, which a bound might hide */
    int used[PSI_COMPACT_P], whole = 1;

    const psi_status status = compact_fetch_noise(&sensor->R, p, R, belief, u, noise);
    if (status) return status;
    compact_transform(m, &sensor->h, p, sensor->angles, belief, u, results, G, noise);
    if (m->n_sensors > 1) report[0] = (psi_real)p;
    compact_output_spread(belief + n, n, G, p, noise, S);
    if (diffuse) {
        compact_jacobian(&sensor->h, p, n, results, H);
        compact_mark_diffuse(belief + COMPACT_DIFFUSE(m), n, H, p, S);
    }

    COMPACT_FOR(i, 0, p) {
        psi_real difference = y[i] - results[i];
        if (sensor->angles && sensor->angles[i]) difference = compact_wrapped(difference);
        innovation[i] = difference;
        used[i] = compact_is_finite(y + i, 1);
        if (PSI_RARELY(!used[i]) && !isnan(y[i])) return PSI_BAD_INPUT;
        if (m->gate > 0) { /* as psi_is_outlier(); a prediction that is not finite must fail */
            const psi_real limit = m->gate * psi_real_sqrt(S[i * p + i]);
            const int rejected =
                psi_real_abs(difference) > limit && limit > 0 && !isinf(results[i]);
            S[p * p + i] = (psi_real)rejected;
            used[i] &= !rejected;
        }
        error[i] = used[i] ? difference : 0;
        whole &= used[i];
    }
    if (m->joint) {
        psi_real *reading = belief + COMPACT_READING(m);
        COMPACT_CALL(sensor->h.tangent, belief, results, reading);
        COMPACT_FOR(i, 0, p) reading[i] = used[i] ? reading[i] + error[i] : NAN;
    }
    if (diffuse) belief[COMPACT_DIFFUSE(m) + DIFFUSE_WHOLE] = (psi_real)whole;

    if (p > 1 && is_mixed) {
        for (size_t i = 0; !whole && i < p; i++) {
            if (used[i]) continue;
            compact_leave_out(noise, p, i);
            for (size_t k = 0; k < n; k++) G[k * p + i] = 0;
        }
        compact_eliminate(noise, p, p, error);
        COMPACT_FOR(k, 0, n) compact_eliminate(noise, p, p, G + k * p);
        for (size_t k = 0; diffuse && k < n; k++) compact_eliminate(noise, p, p, H + k * p);
    }

    COMPACT_FOR(i, 0, p) {
        psi_real variance = COMPACT_COLUMN(noise, p, i)[i];
        if (!used[i]) continue;
        if (diffuse) {
            const psi_real reach = compact_measure_diffuse(m, belief, H, G, error, i, variance);
            if (reach != 0 && m->keeps_loglik) compact_count(belief + COMPACT_LOGLIK(m), 0, reach);
            if (reach != 0) continue;
        }
        if (PSI_RARELY(variance < PSI_REAL_UNDERFLOW)) {
            psi_real left = 0, size = psi_real_abs(y[i]);
            for (size_t k = 0; k < n; k++)
                left += COMPACT_COLUMN(belief + n, n, k)[k] * G[k * p + i] * G[k * p + i];
            if (!isinf(S[i * p + i])) size += psi_real_sqrt(S[i * p + i]);
            size += compact_size_of_terms(m, sensor, belief, u, i);
            const psi_real least =
                COMPACT_VALUE_ROUNDING * size + psi_real_sqrt(PSI_REAL_UNDERFLOW);
            if (psi_real_sqrt(left) <= least) {
                if (psi_real_abs(error[i]) <= COMPACT_CONTRADICTION * least) continue;
                return PSI_SINGULAR;
            }
        }
        variance = compact_condition(belief, belief + n, n, G, error, p, i, variance);
        probe *= variance;
        if (m->keeps_loglik) compact_count(belief + COMPACT_LOGLIK(m), error[i], variance);
    }

    COMPACT_FOR(i, 0, n) probe *= belief[i];
    if (m->keeps_loglik) probe *= belief[COMPACT_LOGLIK(m)];
    if (isnan(probe)) return PSI_DIVERGED;
    if (m->bounds && !psi_bounds_hold(m->bounds, belief, n)) compact_bound(m, belief);
    if (m->normalize.evaluate) compact_normalize(m, belief);
    return PSI_OK;
}

#endif
