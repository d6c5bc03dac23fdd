/* The motion of a continuous linear model over one interval, as rows padded to w doubles.
 *
 * They are (exp(A h) - I)'; then, if `noisy`, the covariance that the density Q builds up; then
 * for each power j up to `degree`, the state that each of the m inputs leads to from rest when it
 * is s^j, where s runs from 0 to 1 over the interval.
 */
#ifndef PSI_MOTION_H
#define PSI_MOTION_H

#include <stddef.h>

typedef struct {
    size_t n, w, m, degree;
    int noisy;
} motion_shape;

static inline size_t motion_inputs(const motion_shape *s) { return s->m * (s->degree + 1); }

static inline size_t motion_rows(const motion_shape *s)
{
    return (s->noisy ? 2 : 1) * s->n + motion_inputs(s);
}

/* Where the inputs' rows start. */
static inline size_t motion_drive(const motion_shape *s)
{
    return (s->noisy ? 2 : 1) * s->n * s->w;
}

#endif
