/* Classical Runge-Kutta steps, with their derivatives by the chain rule.
 *
 * Each state travels as a row: its value, then its gradient and its packed Hessian with respect
 * to the starting state, as far as they are wanted. The Runge-Kutta sums are linear, so they
 * act on whole rows. Many points travel in the same way, as rows of values.
 */
#include "function_internal.h"

#define FLOW_LANES 16

typedef struct {
    const psi_flow *flow;
    const double *u, *scale;
    int order;
    size_t width;                       /* of a row */
    double *state, *stage, *rate, *sum; /* (n, width) each */
    double *point, *value, *jacobian, *hessian, *work; /* for one call of the rate */
} flow_run;

static size_t flow_width(size_t n, int order)
{
    return 1 + (order >= 1 ? n : 0) + (order >= 2 ? psi_triangle(n) : 0);
}

/* Returns how many doubles the run needs. With a NULL `work` it only measures. */
static size_t flow_lay_out(flow_run *run, double *work)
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
static void flow_add_curvature(const flow_run *run, const double *rows)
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

/* The time derivative of `rows`, into run->rate. */
static psi_status flow_rate(const flow_run *run, const double *rows)
{
    const psi_function *rate = run->flow->rate;
    const size_t n = rate->n_states, width = run->width;
    if (run->order == 0 && width > 1)
        return rate->evaluate_many(rate, width, rows, run->u, run->rate, run->work);
    if (run->order == 0)
        return rate->evaluate(rate, rows, run->u, NULL, run->rate, NULL, NULL, run->work);

    for (size_t i = 0; i < n; i++) run->point[i] = rows[i * width];
    const psi_status status =
        rate->evaluate(rate, run->point, run->u, run->scale, run->value, run->jacobian,
                       run->order == 2 ? run->hessian : NULL, run->work);
    if (status) return status;

    psi_clear(run->rate, n * width);
    for (size_t i = 0; i < n; i++) {
        double *to = run->rate + i * width;
        to[0] = run->value[i];
        for (size_t j = 0; j < n; j++) {
            const double slope = run->jacobian[i * n + j];
            if (slope != 0.0) psi_axpy(to + 1, slope, rows + j * width + 1, width - 1);
        }
    }
    if (run->order == 2) flow_add_curvature(run, rows);
    return PSI_OK;
}

static psi_status flow_integrate(const flow_run *run)
{
    const size_t size = run->flow->rate->n_states * run->width;
    const double h = run->flow->dt / (double)run->flow->substeps;
    double *restrict state = run->state, *restrict sum = run->sum;
    double *stage = run->stage;
    const double *rate = run->rate;

    for (size_t step = 0; step < run->flow->substeps; step++) {
        for (int s = 0; s < 4; s++) {
            const psi_status status = flow_rate(run, s ? stage : state);
            const double reach = s == 2 ? h : h / 2;
            if (status) return status;
            if (s == 0)
                for (size_t i = 0; i < size; i++)
                    sum[i] = rate[i], stage[i] = state[i] + reach * rate[i];
            else if (s < 3)
                for (size_t i = 0; i < size; i++)
                    sum[i] += 2 * rate[i], stage[i] = state[i] + reach * rate[i];
            else
                for (size_t i = 0; i < size; i++) state[i] += h / 6 * (sum[i] + rate[i]);
        }
    }
    return PSI_OK;
}

static psi_status flow_evaluate(const psi_function *self, const double *x, const double *u,
                                const double *scale, double *value, double *jacobian,
                                double *hessian, double *work)
{
    const size_t n = self->n_states, packed = psi_triangle(n);
    const int order = hessian && self->n_hessian ? 2 : jacobian ? 1 : 0;
    flow_run run = {.flow = self->context, .u = u, .scale = scale, .order = order,
                    .width = flow_width(n, order)};
    if (order > self->order) return PSI_BAD_ARGUMENT;
    flow_lay_out(&run, work);

    psi_clear(run.state, n * run.width);
    for (size_t i = 0; i < n; i++) {
        run.state[i * run.width] = x[i];
        if (order) run.state[i * run.width + 1 + i] = 1.0;
    }
    const psi_status status = flow_integrate(&run);
    for (size_t i = 0; i < n && !status; i++) {
        const double *row = run.state + i * run.width;
        value[i] = row[0];
        if (order >= 1) psi_copy(jacobian + i * n, row + 1, n);
        if (order >= 2) psi_copy(hessian + i * packed, row + 1 + n, packed);
    }
    return status;
}

static psi_status flow_evaluate_many(const psi_function *self, size_t count, const double *x,
                                     const double *u, double *values, double *work)
{
    for (size_t first = 0; first < count; first += FLOW_LANES) {
        const size_t lanes = count - first < FLOW_LANES ? count - first : FLOW_LANES;
        flow_run run = {.flow = self->context, .u = u, .width = lanes};
        flow_lay_out(&run, work);
        for (size_t i = 0; i < self->n_states; i++)
            psi_copy(run.state + i * lanes, x + i * count + first, lanes);
        const psi_status status = flow_integrate(&run);
        if (status) return status;
        for (size_t i = 0; i < self->n_states; i++)
            psi_copy(values + i * count + first, run.state + i * lanes, lanes);
    }
    return PSI_OK;
}

PSI_API psi_status psi_function_from_flow(psi_function *function, const psi_flow *flow)
{
    if (!function || !flow || !psi_function_valid(flow->rate)) return PSI_BAD_ARGUMENT;
    const psi_function *rate = flow->rate;
    const size_t n = rate->n_states;
    if (rate->n_values != n || !isfinite(flow->dt) || !flow->substeps) return PSI_BAD_ARGUMENT;

    const int curved = rate->order == 2 && rate->n_hessian;
    const size_t width = flow_width(n, curved ? 2 : rate->order > 0);
    flow_run widest = {.flow = flow, .width = width > FLOW_LANES ? width : FLOW_LANES};
    if (n * widest.width > PSI_FUNCTION_MAX_WORK) return PSI_BAD_ARGUMENT;
    const psi_function made = {
        .n_states = n, .n_inputs = rate->n_inputs, .n_values = n,
        .order = rate->order, .affine = rate->affine,
        .n_hessian = curved ? n * psi_triangle(n) : 0,
        .work = flow_lay_out(&widest, NULL), .context = flow,
        .evaluate = flow_evaluate, .evaluate_many = flow_evaluate_many,
    };
    if (!psi_function_valid(&made)) return PSI_BAD_ARGUMENT;
    *function = made;
    return PSI_OK;
}
