/* Private to the core: a timed function whose noise density is given for one call, or varies. */
#ifndef PSI_FUNCTION_NOISY_H
#define PSI_FUNCTION_NOISY_H

#include "../nonlinear/noise.h"
#include "function_timed.h"

/* Its rate leaves the density in Q at each point where it is linearized, which is how a timed
 * function comes to integrate a density that varies along the path. */
typedef struct psi_noisy_flow {
    struct psi_noisy_flow *self; /* to write through, from a function's constant context */
    psi_timed timed;
    psi_function noisy_rate;
    const psi_function *rate, *density;
    double *Q, *work;
    int went_negative;
} psi_noisy_flow;

static inline int psi_has_negative_variance(const double *cov, size_t n)
{
    for (size_t i = 0; i < n; i++)
        if (cov[i * n + i] < 0.0) return 1;
    return 0;
}

static inline psi_status noisy_rate(const psi_function *self, const double *x, const double *u,
                                    const double *scale, double *value, double *jacobian,
                                    double *hessian, double *work)
{
    psi_noisy_flow *c = ((const psi_noisy_flow *)self->context)->self;
    const psi_status status =
        jacobian ? psi_noise_evaluate(c->density, self->n_states, x, u, c->Q, c->work) : PSI_OK;
    c->went_negative |= psi_has_negative_variance(c->Q, self->n_states);
    return status ? status
                  : c->rate->evaluate(c->rate, x, u, scale, value, jacobian, hessian, work);
}

static inline psi_status noisy_rates(const psi_function *self, size_t count, const double *x,
                                     const double *u, double *values, double *work)
{
    const psi_function *rate = ((const psi_noisy_flow *)self->context)->rate;
    return rate->evaluate_many(rate, count, x, u, values, work);
}

/* Has `f`, a copy of a timed function, integrate the density Q (n, n), for as long as `flow` lives.
 * Unless `varying` is NULL, that keeps Q up, with `work` as its scratch. */
static inline void psi_noisy_follow(psi_noisy_flow *flow, psi_function *f,
                                    const psi_function *varying, double *Q, double *work)
{
    const psi_timed *timed = f->context;
    const psi_function *rate = timed->flow.rate;
    *flow = (psi_noisy_flow){flow, *timed, *rate, rate, varying, Q, work, 0};
    flow->noisy_rate.context = flow;
    flow->noisy_rate.evaluate = noisy_rate, flow->noisy_rate.evaluate_many = noisy_rates;
    if (varying) flow->timed.flow.rate = &flow->noisy_rate;
    flow->timed.Q = Q, f->context = &flow->timed;
}

#endif
