/* Private to the core: a dead time of whole samples on each input of a Kalman filter.
 *
 * The delay line lies straight after the filter, in the same block, so a copy of the block carries
 * it. In doubles, it is each input's lag (m), the place of its oldest sample (m), the input that
 * has arrived (m), and then a ring of `lag` samples for each input. */
#ifndef PSI_KALMAN_DELAY_H
#define PSI_KALMAN_DELAY_H

#include "kalman_internal.h"

static inline double *psi_delayed_line(const psi_kalman *f) { return KALMAN_AT(f, total); }

/* Writes the inputs that arrive during the next `count` rows of u, and leaves the line as it is. */
static inline void psi_delayed_read(const psi_kalman *f, size_t count, const double *u,
                                    double *late)
{
    const size_t m = KALMAN_INPUTS(f);
    const double *line = psi_delayed_line(f), *ring = line + 3 * m;
    for (size_t j = 0; j < m; j++) {
        const size_t lag = (size_t)line[j];
        size_t k = 0, at = (size_t)line[m + j];
        for (; k < count && k < lag; k++, at = at + 1 < lag ? at + 1 : 0)
            late[k * m + j] = ring[at];
        for (; k < count; k++) late[k * m + j] = u[(k - lag) * m + j];
        ring += lag;
    }
}

/* Moves the line on by `count` rows of u. */
static inline void psi_delayed_push(psi_kalman *f, size_t count, const double *u)
{
    const size_t m = KALMAN_INPUTS(f);
    double *line = psi_delayed_line(f), *ring = line + 3 * m;
    for (size_t j = 0; j < m; j++) {
        const size_t lag = (size_t)line[j];
        size_t at = (size_t)line[m + j];
        for (size_t k = count > lag ? count - lag : 0; k < count; k++)
            ring[at] = u[k * m + j], at = at + 1 < lag ? at + 1 : 0;
        line[m + j] = (double)at;
        ring += lag;
    }
}

/* The input that arrives in this step. A u that the filter will refuse is passed on as it is. */
static inline const double *psi_delayed_input(psi_kalman *f, const double *u)
{
    double *late = psi_delayed_line(f) + 2 * KALMAN_INPUTS(f);
    if (!u || !psi_all_finite(u, KALMAN_INPUTS(f))) return u;
    psi_delayed_read(f, 1, u, late);
    return late;
}

/* The filter's own calls, behind the line. */

static inline psi_status psi_delayed_correct(psi_kalman *f, const double *y, const double *u)
{
    return psi_kalman_correct(f, y, psi_delayed_input(f, u));
}

static inline psi_status psi_delayed_predict(psi_kalman *f, const double *u)
{
    const psi_status status = psi_kalman_predict(f, psi_delayed_input(f, u));
    if (status == PSI_OK) psi_delayed_push(f, 1, u);
    return status;
}

static inline psi_status psi_delayed_step(psi_kalman *f, const double *y, const double *u,
                                          double *x)
{
    const psi_status status = psi_kalman_step(f, y, psi_delayed_input(f, u), x);
    if (status == PSI_OK) psi_delayed_push(f, 1, u);
    return status;
}

#endif
