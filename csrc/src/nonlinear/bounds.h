/* Private to the core: bounds on the states, for any kind of filter. */
#ifndef PSI_BOUNDS_H
#define PSI_BOUNDS_H

#include "../common/common.h"

#define PSI_BOUNDS_WORK(n) (2 * (n))
#define BOUNDS_MOST_PIVOTS(n) (16 * (n) + 16) /* only rounding can make the search cycle */

/* Bounds are (n, 2): the lowest and the highest value of each state, which may be infinite. */
static inline double psi_bounds_clip(const double *bounds, size_t i, double value)
{
    const double low = bounds[2 * i], high = bounds[2 * i + 1];
    return value < low ? low : value > high ? high : value;
}

static inline int psi_bounds_hold(const double *bounds, const double *x, size_t n)
{
    for (size_t i = 0; i < n; i++)
        if (x[i] < bounds[2 * i] || x[i] > bounds[2 * i + 1]) return 0;
    return 1;
}

/* In the relation dependent = T independent, swaps the roles of the two entries i. */
static inline void bounds_exchange(double *T, size_t n, size_t i)
{
    const double inverse = 1.0 / T[i * n + i];
    for (size_t k = 0; k < n; k++) T[i * n + k] = k == i ? inverse : -T[i * n + k] * inverse;
    for (size_t j = 0; j < n; j++) {
        if (j == i) continue;
        const double share = T[j * n + i];
        T[j * n + i] = 0.0;
        psi_axpy(T + j * n, share, T + i * n, n);
    }
}

/* Moves the mean x of a Gaussian to its likeliest point within the bounds. P (n, n) is destroyed.
 *
 * That point is x + P pull, where only a state that is held at a bound has a pull, and only
 * inwards. Murty's method finds it: hold or release the first state that breaks those rules, and
 * repeat. A state that has no variance is clipped. */
static inline void psi_bounds_project(const double *bounds, double *x, double *P, size_t n,
                                      double *work)
{
    double *pull = work, *inwards = work + n; /* the sign of the pull; 0 for a free state */
    psi_clear(work, PSI_BOUNDS_WORK(n));
    for (size_t i = 0; i < n; i++) P[i * n + i] *= 1.0 + PSI_ACCUMULATED; /* it may be singular */

    for (size_t i = 0, pivots = 0; i < n && pivots < BOUNDS_MOST_PIVOTS(n);) {
        const double target = psi_bounds_clip(bounds, i, x[i]);
        const int held = inwards[i] != 0.0;
        if (!(held ? inwards[i] * pull[i] < 0.0 : target != x[i]) || P[i * n + i] < PSI_UNDERFLOW) {
            i++;
            continue;
        }
        const double change = (held ? -pull[i] : target - x[i]) / P[i * n + i];
        for (size_t j = 0; j < n; j++)
            if (j != i) (inwards[j] != 0.0 ? pull : x)[j] += P[j * n + i] * change;
        x[i] = held ? x[i] + change : target;
        pull[i] = held ? 0.0 : change;
        inwards[i] = held ? 0.0 : copysign(1.0, change);
        bounds_exchange(P, n, i);
        i = 0, pivots++;
    }
    for (size_t i = 0; i < n; i++) x[i] = psi_bounds_clip(bounds, i, x[i]);
}

#endif
