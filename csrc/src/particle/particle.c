/* The particle filter's calls: they check what comes in, and pass the clouds to the kernels. */
#include "particle_internal.h"

static psi_status particle_check(psi_particle *filter, const particle_call *call, int predicts)
{
    const psi_function *h = call->sensor ? call->sensor->h : &filter->h;
    const size_t m = predicts ? filter->f.n_inputs : h->n_inputs;
    if (m && !call->u) return PSI_BAD_ARGUMENT;
    if (!psi_all_finite(call->u, m) || (call->y && psi_any_infinite(call->y, h->n_values)))
        return PSI_BAD_INPUT;
    if (call->Q) return psi_covariance_check(call->Q, filter->n, PSI_AT(filter, work));
    const double *R = call->R || !call->sensor || call->sensor->varying_R ? call->R
                                                                          : call->sensor->R;
    return R ? psi_covariance_check(R, h->n_values, PSI_AT(filter, work)) : PSI_OK;
}

static void particle_move_on(psi_particle *filter, int clouds)
{
    filter->now = (filter->now + clouds) % PARTICLE_CLOUDS;
}

static void particle_moments(const psi_particle *filter, const particle_cloud *cloud, double *x,
                             double *P, size_t row)
{
    const size_t n = filter->n;
    if (x) psi_copy(x + row * n, cloud->mean, n);
    /* Particles meet the bounds only once their noise is drawn. */
    for (size_t i = 0; x && filter->bounded && i < n; i++)
        x[row * n + i] = psi_bounds_clip(PSI_AT(filter, bounds), i, cloud->mean[i]);
    if (P) PSI_PICK(filter->simd, particle_covariance(filter, cloud, P + row * n * n));
}

PSI_API psi_status psi_particle_correct_with(psi_particle *filter, const psi_sensor *sensor,
                                             const double *y, const double *u, const double *R)
{
    if (!filter || !y || (sensor && !psi_particle_takes(filter, sensor))) return PSI_BAD_ARGUMENT;
    const particle_call call = {sensor, y, u, R, NULL};
    const particle_cloud from = particle_cloud_at(filter, 0), to = particle_cloud_at(filter, 1);
    psi_status status = particle_check(filter, &call, 0);
    if (!status) status = PSI_PICK(filter->simd, particle_correct(filter, &call, &from, &to));
    if (!status) particle_move_on(filter, 1);
    return status;
}

/* Whether a prediction is over no time at all. */
static int particle_stands_still(const psi_particle *filter, const double *u)
{
    return filter->Q_is_density && u[filter->f.n_inputs - 1] == 0.0;
}

/* The cloud that stands for the current one with no noise left to draw. */
static psi_status particle_drawn(psi_particle *filter, particle_cloud *drawn)
{
    const particle_cloud now = particle_cloud_at(filter, 0);
    const psi_density shape = particle_shape(filter, &now);
    *drawn = particle_cloud_at(filter, now.head->undrawn != PARTICLE_DRAWN);
    if (!now.head->undrawn) return PSI_OK;
    return PSI_PICK(filter->simd, particle_realize(filter, &now, &shape, drawn));
}

PSI_API psi_status psi_particle_predict_with(psi_particle *filter, const double *u,
                                             const double *Q)
{
    if (!filter) return PSI_BAD_ARGUMENT;
    const particle_call call = {NULL, NULL, u, NULL, Q};
    const particle_cloud to = particle_cloud_at(filter, 2);
    particle_cloud from;
    psi_status status = particle_check(filter, &call, 1);
    if (status || particle_stands_still(filter, u)) return status;
    if (!(status = particle_drawn(filter, &from)))
        status = PSI_PICK(filter->simd, particle_predict(filter, &call, &from, &to, NULL));
    if (!status) particle_move_on(filter, 2);
    return status;
}

PSI_API psi_status psi_particle_correct(psi_particle *filter, const double *y, const double *u)
{
    return psi_particle_correct_with(filter, NULL, y, u, NULL);
}

PSI_API psi_status psi_particle_predict(psi_particle *filter, const double *u)
{
    return psi_particle_predict_with(filter, u, NULL);
}

/* A prediction then writes the gain, and the parents if it resamples. */
static void particle_begin_link(psi_particle *filter, const particle_cloud *predicted,
                                const particle_cloud *corrected, int moves, double *link)
{
    const size_t n = filter->n, width = filter->width;
    const particle_link at = particle_link_offsets(filter);
    psi_copy(link, corrected->x, n * width);
    psi_copy(link + at.weights, corrected->weights, width);
    for (size_t k = 0; k < width; k++)
        link[at.parents + k] = moves ? (double)k : PARTICLE_SAME_TIME;
    psi_clear(link + at.gain, n * n);
    PSI_PICK(filter->simd, particle_spread(filter, predicted, link + at.spread));
}

static psi_status particle_step(psi_particle *filter, const double *y, const double *u,
                                const psi_particle_history *h, size_t row)
{
    const size_t p = filter->h.n_values;
    const particle_call call = {NULL, y, u, NULL, NULL};
    const particle_cloud from = particle_cloud_at(filter, 0), to = particle_cloud_at(filter, 2);
    const particle_cloud corrected = particle_cloud_at(filter, 1);
    double *link = h->links ? h->links + row * PSI_PARTICLE_LINK(filter->n, filter->count) : NULL;
    psi_status status = particle_check(filter, &call, 1);
    if (!status)
        status = PSI_PICK(filter->simd, particle_correct(filter, &call, &from, &corrected));
    if (status) return status;
    const int moves = !particle_stands_still(filter, u);
    if (link) particle_begin_link(filter, &from, &corrected, moves, link);
    if (moves)
        status = PSI_PICK(filter->simd, particle_predict(filter, &call, &corrected, &to, link));
    if (status) return status;

    particle_moments(filter, &from, h->x_pred, h->P_pred, row);
    particle_moments(filter, &corrected, h->x, h->P, row);
    if (h->y_pred) psi_copy(h->y_pred + row * p, PSI_AT(filter, y_pred), p);
    if (h->ess) h->ess[row] = corrected.head->ess;
    psi_particle_innovation(filter, h->innovation ? h->innovation + row * p : NULL,
                            h->innovation_cov ? h->innovation_cov + row * p * p : NULL,
                            h->rejected ? h->rejected + row * p : NULL);
    particle_move_on(filter, 1 + moves);
    return PSI_OK;
}

PSI_API psi_status psi_particle_step(psi_particle *filter, const double *y, const double *u,
                                     double *estimate)
{
    const psi_particle_history history = {.x = estimate};
    return filter && y ? particle_step(filter, y, u, &history, 0) : PSI_BAD_ARGUMENT;
}

PSI_API psi_status psi_particle_run(psi_particle *filter, size_t steps, const double *y,
                                    const double *u, const psi_particle_history *history,
                                    size_t *done)
{
    static const psi_particle_history nothing = {0};
    psi_status status = filter && (y || !steps) ? PSI_OK : PSI_BAD_ARGUMENT;
    size_t k = 0;
    for (; k < steps && !status; k += !status) {
        const double *inputs = u ? u + k * filter->f.n_inputs : NULL;
        status = particle_step(filter, y + k * filter->h.n_values, inputs,
                               history ? history : &nothing, k);
    }
    if (done) *done = k;
    return status;
}

PSI_API psi_status psi_particle_smooth(psi_particle *filter, size_t steps, const double *links,
                                       double *paths, double *x, double *P, double *points)
{
    if (!filter || !paths || (steps && !links)) return PSI_BAD_ARGUMENT;
    const size_t size = filter->n * filter->width;
    const particle_cloud smoothed = particle_cloud_at(filter, 1);
    psi_particle_place(filter, &smoothed, NULL, PSI_AT(filter, process_noise.cov));
    smoothed.head->undrawn = PARTICLE_DRAWN;
    for (size_t k = steps; k-- > 0;) {
        const double *link = links + k * PSI_PARTICLE_LINK(filter->n, filter->count);
        const psi_status status =
            PSI_PICK(filter->simd, particle_back(filter, link, paths, &smoothed));
        if (status) return status;
        particle_moments(filter, &smoothed, x, P, k);
        if (points) psi_copy(points + k * size, smoothed.x, size);
    }
    return PSI_OK;
}

PSI_API size_t psi_particle_innovation(const psi_particle *filter, double *innovation, double *cov,
                                       unsigned char *rejected)
{
    const size_t p = filter->reported;
    if (innovation) psi_copy(innovation, PSI_AT(filter, innovation), p);
    if (cov) psi_copy(cov, PSI_AT(filter, innovation_cov), p * p);
    if (rejected) memcpy(rejected, PSI_AT(filter, rejected), p);
    return p;
}

PSI_API const char *psi_particle_fault(const psi_particle *filter)
{
    switch (filter->fault) {
    case PARTICLE_F_VALUE: return "f(x, u) is not finite at over 1% of the particles";
    case PARTICLE_H_VALUE: return "h(x, u) is not finite at over 1% of the particles";
    case PARTICLE_Q_VALUE: return "Q(x, u) is no covariance at over 1% of the particles";
    case PARTICLE_R_VALUE: return "R(x, u) is not positive definite at over 1% of the particles";
    case PARTICLE_R_SINGULAR: return "R is singular, and particles cannot match an exact reading";
    case PARTICLE_NORMALIZED: return "the state, or normalize(x), is not finite";
    case PARTICLE_NO_WEIGHT: break;
    }
    return "y has a density of zero at every particle";
}

PSI_API void psi_particle_estimate(const psi_particle *filter, double *x, double *P,
                                   double *loglik)
{
    const particle_cloud now = particle_cloud_at(filter, 0);
    particle_moments(filter, &now, x, P, 0);
    if (loglik) *loglik = now.head->loglik;
}

PSI_API psi_status psi_particle_set_estimate(psi_particle *filter, const double *x,
                                             const double *P)
{
    if (!filter) return PSI_BAD_ARGUMENT;
    const size_t n = filter->n, width = filter->width;
    const particle_cloud now = particle_cloud_at(filter, 0);
    if (x && !psi_all_finite(x, n)) return PSI_BAD_INPUT;
    const psi_status status = P ? psi_covariance_check(P, n, PSI_AT(filter, work)) : PSI_OK;
    if (P && !status) psi_particle_place(filter, &now, x ? x : now.mean, P);
    for (size_t i = 0; x && !P && i < n; i++) {
        const double shift = x[i] - now.mean[i];
        for (size_t k = 0; k < width; k++) now.x[i * width + k] += shift;
        now.mean[i] = x[i];
    }
    return status;
}

PSI_API double psi_particle_ess(const psi_particle *filter)
{
    return filter->heads[filter->now].ess;
}

PSI_API psi_status psi_particle_sample(psi_particle *filter, double *x, double *weights)
{
    particle_cloud drawn;
    const psi_status status =
        filter && x && weights ? particle_drawn(filter, &drawn) : PSI_BAD_ARGUMENT;
    if (status) return status;
    psi_copy(x, drawn.x, filter->n * filter->width);
    psi_copy(weights, drawn.weights, filter->width);
    return PSI_OK;
}

PSI_API void psi_particle_get_state(const psi_particle *filter, psi_particle_state *state)
{
    const particle_cloud now = particle_cloud_at(filter, 0);
    const particle_head *head = now.head;
    *state = (psi_particle_state){
        .x = now.x, .weights = now.weights, .log_weights = now.log_weights, .mean = now.mean,
        .noise = head->undrawn ? now.noise : NULL,
        .factors = head->undrawn == PARTICLE_OWN ? now.factors : NULL,
        .gaussian = head->gaussian, .ess = head->ess, .variety = head->variety,
        .loglik = head->loglik, .draws = head->draws};
}

static int particle_state_valid(const psi_particle *filter, const psi_particle_state *s)
{
    const size_t n = filter->n, width = filter->width;
    double total = 0.0;
    for (size_t k = 0; k < width; k++) {
        if (!(s->weights[k] >= 0.0 && s->log_weights[k] < HUGE_VAL)) return 0;
        if (k >= filter->count && (s->weights[k] > 0.0 || s->log_weights[k] > -HUGE_VAL)) return 0;
        total += s->weights[k];
    }
    return fabs(total - 1.0) < PSI_AGREEMENT && psi_all_finite(s->x, n * width) &&
           psi_all_finite(s->mean, n) && psi_all_finite(s->noise, s->noise ? n * n : 0) &&
           psi_all_finite(s->factors, s->factors ? n * n * width : 0) && isfinite(s->loglik) &&
           s->ess > 0.0 && s->variety > 0.0;
}

PSI_API psi_status psi_particle_set_state(psi_particle *filter, const psi_particle_state *state)
{
    if (!filter || !state || !state->x || !state->weights || !state->log_weights || !state->mean ||
        (state->factors && !(filter->has_factors && state->noise)))
        return PSI_BAD_ARGUMENT;
    if (!particle_state_valid(filter, state)) return PSI_BAD_INPUT;

    const size_t n = filter->n, width = filter->width;
    const particle_cloud to = particle_cloud_at(filter, 1); /* `state` may be this filter's own */
    psi_copy(to.x, state->x, n * width);
    psi_copy(to.weights, state->weights, width);
    psi_copy(to.log_weights, state->log_weights, width);
    psi_copy(to.mean, state->mean, n);
    if (state->noise) psi_copy(to.noise, state->noise, n * n);
    if (state->factors) psi_copy(to.factors, state->factors, n * n * width);
    *to.head = (particle_head){
        state->loglik, state->ess, state->variety, state->draws,
        state->factors ? PARTICLE_OWN : state->noise ? PARTICLE_COMMON : PARTICLE_DRAWN,
        state->gaussian != 0};
    particle_move_on(filter, 1);
    return PSI_OK;
}
