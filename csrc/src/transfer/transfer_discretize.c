/* exp([A B; 0 0] dt) with its first and second derivatives by the parameters: Taylor's series,
 * scaled and squared, in the arithmetic of jets. Euler's rule is the series' first term.
 * kalman_discretize.h sums the same series for dense matrices, with no derivatives. */
#include "transfer_internal.h"

#define DISCRETIZE_MAX_SQUARINGS 60

/* A bound on |pole| dt. Unlike a matrix norm, it does not depend on the units. */
static double discretize_reach(const psi_transfer *f, const double *theta, double dt)
{
    double reach = 1.0 / 256;
    if (f->options.form != PSI_TRANSFER_DIRECT) {
        const double *poles = f->options.form == PSI_TRANSFER_CASCADE ? theta : theta + f->p - f->n;
        for (size_t i = 0; i < f->n; i++) {
            if (fabs(poles[i]) * dt > reach) reach = fabs(poles[i]) * dt;
        }
        return reach;
    }
    /* Cauchy: no root lies beyond an r at which the sum of |a_i| / r^i is at most 1. */
    for (double time = dt / reach; reach < 1e30; reach *= 1.5, time *= 1 / 1.5) {
        double sum = 0.0;
        for (size_t i = f->n; i-- > 0;) sum = (sum + fabs(theta[i])) * time;
        if (sum <= 1.0) break;
    }
    return reach;
}

/* to = I + time [A B] from */
PSI_FORCE_INLINE void discretize_horner(const psi_transfer *f, size_t n, size_t q, double time,
                                        const double *from, double *to)
{
    const size_t width = n + 1, length = TRANSFER_JET_LENGTH(q) * width;
    const transfer_term *term = TRANSFER_TERMS(f);
    for (size_t i = 0; i < n; i++) {
        for (size_t j = 0; j < length; j++) to[i * length + j] = 0.0;
        to[i * length + i] = 1.0;
    }
    for (size_t t = 0; t < f->n_state_terms; t++, term++) {
        const double value = time * term->value, *source = from + (size_t)term->column * length;
        double *row = to + (size_t)term->row * length;
        if (term->a == TRANSFER_NONE) {
            if ((size_t)term->column == n) row[n] += value;
            else psi_axpy(row, value, source, length);
            continue;
        }
        const size_t a = (size_t)f->rank[term->a];
        if (term->b != TRANSFER_NONE) {
            const size_t pair = transfer_pair(q, a, (size_t)f->rank[term->b]);
            psi_axpy(row + pair * width, value, source, width);
            continue;
        }
        psi_axpy(row + (1 + a) * width, value, source, width);
        for (size_t b = 0; b < q; b++) {
            psi_axpy(row + transfer_pair(q, a, b) * width, a == b ? 2 * value : value,
                     source + (1 + b) * width, width);
        }
    }
}

/* to = from from */
PSI_FORCE_INLINE void discretize_square(size_t n, size_t q, const double *from, double *to)
{
    const size_t width = n + 1, jet = TRANSFER_JET_LENGTH(q), length = jet * width;
    for (size_t i = 0; i < n; i++) {
        double *row = to + i * length;
        for (size_t j = 0; j < length; j++) row[j] = 0.0;
        for (size_t k = 0; k <= n; k++) {
            const double *entry = from + i * length + k, *source = from + k * length;
            psi_axpy(row, entry[0], source, length);
            for (size_t place = 1; place < jet; place++) {
                psi_axpy(row + place * width, entry[place * width], source, width);
            }
            for (size_t a = 0; a < q && k < n; a++) {
                const double slope = entry[(1 + a) * width];
                for (size_t b = 0; b < q; b++) {
                    psi_axpy(row + transfer_pair(q, a, b) * width, a == b ? 2 * slope : slope,
                             source + (1 + b) * width, width);
                }
            }
        }
    }
}

PSI_FORCE_INLINE const double *discretize_sized(psi_transfer *f, size_t n, size_t q, double time,
                                                size_t order, size_t squarings)
{
    const size_t length = TRANSFER_JET_LENGTH(q) * (n + 1), whole = (n + 1) * length;
    double *from = PSI_AT(f, jets), *to = from + whole, *swap;
    psi_clear(from, 2 * whole);
    for (size_t i = 0; i <= n; i++) from[i * length + i] = to[i * length + i] = 1.0;
    for (size_t k = order + squarings; k > 0; k--, swap = from, from = to, to = swap) {
        if (k > squarings) discretize_horner(f, n, q, time / (double)(k - squarings), from, to);
        else discretize_square(n, q, from, to);
    }
    return from;
}

PSI_PRIVATE const double *psi_transfer_discretize(psi_transfer *f, const double *theta, double dt)
{
    double time = dt;
    size_t order = 1, squarings = 0;
    psi_transfer_evaluate(f, theta, 0, f->n_state_terms);
    if (!f->options.euler) {
        double reach = discretize_reach(f, theta, dt);
        for (; reach > 0.2 && squarings < DISCRETIZE_MAX_SQUARINGS; squarings++) {
            reach /= 2;
            time /= 2;
        }
        /* The input needs n terms just to reach the farthest state. */
        order = f->n;
        for (double top = reach, bottom = (double)order + 1;
             top > PSI_CONVERGED * bottom && order < 40; order++) {
            top *= reach;
            bottom *= (double)order + 2;
        }
    }
    /* Constant sizes let the compiler unroll the commonest cases. */
    if (f->n == 1 && f->q == 1) return discretize_sized(f, 1, 1, time, order, squarings);
    if (f->n == 2 && f->q == 2) return discretize_sized(f, 2, 2, time, order, squarings);
    if (f->n == 2 && f->q == 3) return discretize_sized(f, 2, 3, time, order, squarings);
    if (f->n == 3 && f->q == 3) return discretize_sized(f, 3, 3, time, order, squarings);
    return discretize_sized(f, f->n, f->q, time, order, squarings);
}
