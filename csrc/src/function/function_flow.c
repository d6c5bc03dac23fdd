/* Equal classical Runge-Kutta steps over a fixed time, with derivatives by the chain rule. */
#include "function_rows.h"
#include "function_timed.h"

#define FLOW_LANES 16
#define FLOW_STRETCH 16 /* steps between looks for an interruption */

static psi_status flow_advance(const flow_run *run, size_t steps)
{
    const size_t n = run->flow->rate->n_states, width = run->width, size = n * width;
    const double h = run->flow->dt / (double)run->flow->substeps;
    double *restrict state = run->state, *restrict sum = run->sum;
    double *stage = run->stage;
    const double *rate = run->rate;

    for (size_t step = 0; step < steps; step++) {
        for (int s = 0; s < 4; s++) {
            const psi_status status = flow_rate(run, s ? stage : state, n, width);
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

PSI_FORCE_INLINE psi_status flow_integrate(const flow_run *run, int is_long)
{
    size_t left = run->flow->substeps;
    for (; is_long && left > FLOW_STRETCH; left -= FLOW_STRETCH) {
        if (((const psi_long_flow *)run->flow)->interrupted()) return PSI_CALLBACK;
        const psi_status status = flow_advance(run, FLOW_STRETCH);
        if (status) return status;
    }
    return flow_advance(run, left);
}

PSI_FORCE_INLINE psi_status flow_one(const psi_function *self, const double *x, const double *u,
                                     const double *scale, double *value, double *jacobian,
                                     double *hessian, double *work, int is_long)
{
    const size_t n = self->n_states;
    const int order = hessian && self->n_hessian ? 2 : jacobian ? 1 : 0;
    flow_run run = {.flow = self->context, .u = u, .scale = scale, .order = order,
                    .width = flow_width(n, order)};
    if (order > self->order) return PSI_BAD_ARGUMENT;
    flow_lay_out(&run, work);

    flow_start(&run, x);
    const psi_status status = flow_integrate(&run, is_long);
    if (!status) flow_finish(&run, value, jacobian, hessian);
    return status;
}

PSI_FORCE_INLINE psi_status flow_many(const psi_function *self, size_t count, const double *x,
                                      const double *u, double *values, double *work, int is_long)
{
    for (size_t first = 0; first < count; first += FLOW_LANES) {
        const size_t lanes = count - first < FLOW_LANES ? count - first : FLOW_LANES;
        flow_run run = {.flow = self->context, .u = u, .width = lanes};
        flow_lay_out(&run, work);
        for (size_t i = 0; i < self->n_states; i++)
            psi_copy(run.state + i * lanes, x + i * count + first, lanes);
        const psi_status status = flow_integrate(&run, is_long);
        if (status) return status;
        for (size_t i = 0; i < self->n_states; i++)
            psi_copy(values + i * count + first, run.state + i * lanes, lanes);
    }
    return PSI_OK;
}

#define FLOW_CALLS(name, is_long)                                                             \
    static psi_status name(const psi_function *self, const double *x, const double *u,        \
                           const double *scale, double *value, double *jacobian,              \
                           double *hessian, double *work)                                     \
    {                                                                                         \
        return flow_one(self, x, u, scale, value, jacobian, hessian, work, is_long);          \
    }                                                                                         \
    static psi_status name##_many(const psi_function *self, size_t count, const double *x,    \
                                  const double *u, double *values, double *work)              \
    {                                                                                         \
        return flow_many(self, count, x, u, values, work, is_long);                           \
    }

FLOW_CALLS(flow_evaluate, 0)
FLOW_CALLS(flow_evaluate_long, 1)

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

PSI_PRIVATE psi_status psi_function_from_long_flow(psi_function *function,
                                                   const psi_long_flow *flow)
{
    const psi_status status = psi_function_from_flow(function, &flow->flow);
    if (!status && flow->flow.substeps > FLOW_STRETCH)
        function->evaluate = flow_evaluate_long, function->evaluate_many = flow_evaluate_long_many;
    return status;
}
