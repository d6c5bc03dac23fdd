/* Private to the core: bounds on the states, for any kind of filter. */
#ifndef PSI_BOUNDS_H
#define PSI_BOUNDS_H

#include "../common/real.h"

#define PSI_BOUNDS_WORK(n) (2 * (n))
#define BOUNDS_MOST_PIVOTS(n) (16 * (n) + 16) /* only rounding can make the search cycle */

/* Bounds are (n, 2): the lowest and the highest value of each state, which may be infinite. */
static inline psi_real psi_bounds_clip(const psi_real *bounds, size_t i, psi_real value)
{
    const psi_real low = bounds[2 * i], high = bounds[2 * i + 1];
    return value < low ? low : value > high ? high : value;
}

static inline int psi_bounds_hold(const psi_real *bounds, const psi_real *x, size_t n)
{
    for (size_t i = 0; i < n; i++)
        if (x[i] < bounds[2 * i] || x[i] > bounds[2 * i + 1]) return 0;
    return 1;
}

/* In the relation dependent = T independent, swaps the roles of the two entries i. */
static inline void bounds_exchange(psi_real *T, size_t n, size_t i)
{
    const psi_real inverse = 1 / T[i * n + i];
    for (size_t k = 0; k < n; k++) T[i * n + k] = k == i ? inverse : -T[i * n + k] * inverse;
    for (size_t j = 0; j < n; j++) {
        if (j == i) continue;
        const psi_real share = T[j * n + i];
        T[j * n + i] = 0;
        for (size_t k = 0; k < n; k++) T[j * n + k] += share * T[i * n + k];
    }
}

/* Moves the mean x of a Gaussian to its likeliest point within the bounds. P (n, n) is destroyed.
 *
 * That point is x + P pull, where only a state that is held at a bound has a pull, and only
 * inwards. Murty's method finds it: hold or release the first state that breaks those rules, and
 * repeat. A state that has no variance is clipped. */
static inline void psi_bounds_project(const psi_real *bounds, psi_real *x, psi_real *P, size_t n,
                                      psi_real *work)
{
    psi_real *pull = work, *inwards = work + n; /* the sign of the pull; 0 for a free state */
    for (size_t i = 0; i < PSI_BOUNDS_WORK(n); i++) work[i] = 0;
    for (size_t i = 0; i < n; i++) P[i * n + i] *= 1 + PSI_REAL_ACCUMULATED; /* if singular */

    for (size_t i = 0, pivots = 0; i < n && pivots < BOUNDS_MOST_PIVOTS(n);) {
        const psi_real target = psi_bounds_clip(bounds, i, x[i]);
        const int held = inwards[i] != 0;
        const int breaks = held ? inwards[i] * pull[i] < 0 : target != x[i];
        if (!breaks || P[i * n + i] < PSI_REAL_UNDERFLOW) {
            i++;
            continue;
        }
        const psi_real change = (held ? -pull[i] : target - x[i]) / P[i * n + i];
        for (size_t j = 0; j < n; j++)
            if (j != i) (inwards[j] != 0 ? pull : x)[j] += P[j * n + i] * change;
        x[i] = held ? x[i] + change : target;
        pull[i] = held ? 0 : change;
        inwards[i] = held ? 0 : PSI_MATH(copysign)(1, change);
        bounds_exchange(P, n, i);
        i = 0, pivots++;
    }
    for (size_t i = 0; i < n; i++) x[i] = psi_bounds_clip(bounds, i, x[i]);
}

#endif
