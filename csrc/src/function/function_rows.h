/* Private to the core: what Runge-Kutta steps and their derivatives are made from.
 *
 * Each state travels as a row: its value, then its gradient and its packed Hessian with respect
 * to the starting state, as far as they are wanted. The Runge-Kutta sums are linear, so they
 * act on whole rows. Many points travel in the same way, as rows of values.
 */
#ifndef PSI_FUNCTION_ROWS_H
#define PSI_FUNCTION_ROWS_H

#include "function_internal.h"

typedef struct {
    const psi_flow *flow;
    const double *u, *scale;
    int order;
    size_t width;                       /* of a row */
    double *state, *stage, *rate, *sum; /* (n, width) each */
    double *point, *value, *jacobian, *hessian, *work; /* for one call of the rate */
} flow_run;

static inline size_t flow_width(size_t n, int order)
{
    return 1 + (order >= 1 ? n : 0) + (order >= 2 ? psi_triangle(n) : 0);
}

/* Returns how many doubles the run needs. With a NULL `work` it only measures. */
static inline size_t flow_lay_out(flow_run *run, double *work)
{
    const psi_function *rate = run->flow->rate;
    const size_t n = rate->n_states, rows = n * run->width;
    double **const arrays[] = {&run->state, &run->stage,    &run->rate,    &run->sum, &run->point,
                               &run->value, &run->jacobian, &run->hessian, &run->work};
    const size_t sizes[] = {rows, rows, rows, rows, n, n, n * n, rate->n_hessian, rate->work};
    size_t used = 0;
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        const size_t offset = psi_claim(&used, sizes[i]);
        if (work) *arrays[i] = work + offset;
    }
    return used;
}

/* Adds the rate's own curvature, seen through the gradients in `rows`. */
static inline void flow_add_curvature(const flow_run *run, const double *rows)
{
    const psi_function *rate = run->flow->rate;
    const size_t n = rate->n_states, width = run->width;
    psi_entry at = PSI_BEFORE_ENTRIES;
    for (size_t e = 0; e < rate->n_hessian; e++) {
        psi_next_entry(rate, e, &at);
        const double weight = at.j == at.k ? run->hessian[e] / 2 : run->hessian[e];
        const double *left = rows + at.j * width + 1, *right = rows + at.k * width + 1;
        double *to = run->rate + at.i * width + 1 + n;
        for (size_t a = 0; a < n && weight != 0.0; to += ++a) {
            const double l = weight * left[a], r = weight * right[a];
            if (l == 0.0 && r == 0.0) continue;
            for (size_t b = 0; b <= a; b++) to[b] += l * right[b] + r * left[b];
        }
    }
}

/* The time derivative of `rows`, into run->rate. `n` and `width` are those of the run. */
PSI_FORCE_INLINE psi_status flow_rate(const flow_run *run, const double *rows, size_t n,
                                      size_t width)
{
    const psi_function *rate = run->flow->rate;
    if (run->order == 0 && width > 1)
        return rate->evaluate_many(rate, width, rows, run->u, run->rate, run->work);
    if (run->order == 0)
        return rate->evaluate(rate, rows, run->u, NULL, run->rate, NULL, NULL, run->work);

    for (size_t i = 0; i < n; i++) run->point[i] = rows[i * width];
    const psi_status status =
        rate->evaluate(rate, run->point, run->u, run->scale, run->value, run->jacobian,
                       run->order == 2 ? run->hessian : NULL, run->work);
    if (status) return status;

    for (size_t i = 0; i < n; i++) { /* clearing the rows first would cost as much as the sums */
        const double *slopes = run->jacobian + i * n;
        double *restrict to = run->rate + i * width;
        size_t j = 0;
        while (j < n && slopes[j] == 0.0) j++;
        to[0] = run->value[i];
        if (j == n)
            psi_clear(to + 1, width - 1);
        else
            for (size_t k = 1; k < width; k++) to[k] = slopes[j] * rows[j * width + k];
        while (++j < n)
            if (slopes[j] != 0.0) psi_axpy(to + 1, slopes[j], rows + j * width + 1, width - 1);
    }
    if (run->order == 2) flow_add_curvature(run, rows);
    return PSI_OK;
}

/* Rows for the point x. */
static inline void flow_start(const flow_run *run, const double *x)
{
    const size_t n = run->flow->rate->n_states;
    psi_clear(run->state, n * run->width);
    for (size_t i = 0; i < n; i++) {
        run->state[i * run->width] = x[i];
        if (run->order) run->state[i * run->width + 1 + i] = 1.0;
    }
}

/* The value that the rows have reached, and its derivatives up to the run's order. */
static inline void flow_finish(const flow_run *run, double *value, double *jacobian,
                               double *hessian)
{
    const size_t n = run->flow->rate->n_states, packed = psi_triangle(n);
    for (size_t i = 0; i < n; i++) {
        const double *row = run->state + i * run->width;
        value[i] = row[0];
        if (run->order >= 1) psi_copy(jacobian + i * n, row + 1, n);
        if (run->order >= 2) psi_copy(hessian + i * packed, row + 1 + n, packed);
    }
}

#endif
