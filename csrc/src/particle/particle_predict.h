/* The prediction: resample if the weights are uneven, move through f, and set the noise to draw. */
#ifndef PSI_PARTICLE_PREDICT_H
#define PSI_PARTICLE_PREDICT_H

#include "../function/function_noisy.h"
#include "particle_smooth.h"

#define PARTICLE_RESAMPLE_BELOW 0.5 /* the effective share of the particles */

/* Moves particles one at a time, each with its own u if that has errors. With a spectral density,
 * `Q` or else `varying`, each one's factors receive the noise that builds up along its path. */
PSI_KERNEL psi_status particle_move_each(psi_particle *filter, size_t count, const double *points,
                                         const double *u, const double *Q,
                                         const psi_function *varying, const particle_cloud *to)
{
    const size_t n = filter->n, width = filter->width;
    const int builds_up = Q || varying;
    psi_function f = filter->f;
    double *work = PSI_AT(filter, work), *x = work + f.work, *value = x + n, *slopes = value + n;
    double *density = slopes + n * n, *inputs = density + n * n;
    psi_noisy_flow noisy;
    if (Q) psi_copy(density, Q, n * n);
    if (builds_up) psi_noisy_follow(&noisy, &f, varying, density, inputs + f.n_inputs);
    if (f.n_inputs) psi_copy(inputs, u, f.n_inputs);

    for (size_t k = 0; k < count; k++) {
        for (size_t i = 0; i < n; i++) x[i] = points[i * width + k];
        for (size_t i = 0; i < filter->noisy_inputs; i++) inputs[i] = points[(n + i) * width + k];
        const psi_status status =
            f.evaluate(&f, x, inputs, NULL, value, builds_up ? slopes : NULL, NULL, work);
        if (status && status != PSI_DIVERGED) return status;
        for (size_t i = 0; i < n; i++) to->x[i * width + k] = status ? NAN : value[i];
        for (size_t e = 0; builds_up && e < n * n; e++)
            to->factors[e * width + k] = status || !psi_all_finite(value, n) ? 0.0 : work[e];
    }
    return PSI_OK;
}

PSI_KERNEL psi_status particle_move(psi_particle *filter, const double *points, const double *u,
                                    const particle_cloud *to)
{
    const psi_function *f = filter->noisy_inputs ? &filter->f_by_input : &filter->f;
    if (!particle_present(f))
        return particle_move_each(filter, filter->width, points, u, NULL, NULL, to);
    const psi_status status =
        f->evaluate_many(f, filter->width, points, u, to->x, PSI_AT(filter, work));
    return status == PSI_DIVERGED ? particle_fail(filter, PARTICLE_F_VALUE) : status;
}

/* Over an interval, with the spectral density `Q` or else `varying`. */
PSI_KERNEL psi_status particle_follow(psi_particle *filter, const double *points, const double *u,
                                      const double *Q, const psi_function *varying,
                                      const particle_cloud *to)
{
    const size_t width = filter->width;
    const int is_shared = filter->f.affine && !varying && !filter->noisy_inputs;
    const psi_status status =
        particle_move_each(filter, is_shared ? 1 : width, points, u, Q, varying, to);
    if (status || !is_shared) return status;
    for (size_t e = 0; e < filter->n * filter->n; e++)
        batch_fill(to->factors + e * width, to->factors[e * width], width);
    return particle_move(filter, points, u, to);
}

/* Each particle's own Q, as a whole matrix in its factors. */
PSI_KERNEL psi_status particle_vary(psi_particle *filter, const psi_function *Q,
                                    const double *points, const double *u, double *factors)
{
    const size_t n = filter->n, width = filter->width;
    const psi_status status = Q->evaluate_many(Q, width, points, u, factors, PSI_AT(filter, work));
    for (size_t e = n * n; Q->n_values < n * n && --e > 0;) {
        if (e % (n + 1)) psi_clear(factors + e * width, width);
        else psi_copy(factors + e * width, factors + e / n % Q->n_values * width, width);
    }
    return status;
}

/* Turns the covariances in a cloud's factors into factors, and keeps their mean. */
PSI_KERNEL psi_status particle_factor_each(psi_particle *filter, const particle_cloud *cloud)
{
    const size_t n = filter->n, width = filter->width;
    double *L = cloud->factors, *spread = PSI_AT(filter, log_p);
    batch_cholesky(L, n, width);
    for (size_t i = 0; i < n; i++) psi_clear(L + (i * n + i + 1) * width, (n - 1 - i) * width);
    for (int attempt = 0;; attempt++) {
        for (size_t i = 0; i < n; i++)
            for (size_t j = 0; j <= i; j++) {
                psi_clear(spread, width);
                for (size_t k = 0; k <= j; k++)
                    batch_madd(spread, L + (i * n + k) * width, L + (j * n + k) * width, width);
                cloud->noise[i * n + j] = cloud->noise[j * n + i] =
                    particle_mean(cloud->weights, spread, width);
            }
        if (psi_all_finite(cloud->noise, n * n)) return PSI_OK;
        if (attempt || !particle_drop(cloud, L, n * n, width))
            return particle_fail(filter, PARTICLE_Q_VALUE);
    }
}

/* Moves `points` to the particles of `to`, and sets its undrawn noise. */
PSI_KERNEL psi_status particle_propagate(psi_particle *filter, const particle_call *call,
                                         const double *points, const particle_cloud *to)
{
    const size_t n = filter->n, width = filter->width;
    const psi_density usual = particle_view(filter, &filter->process_noise);
    const psi_function *varying = call->Q ? NULL : particle_present(&filter->varying_Q);
    const double *Q = call->Q ? call->Q : varying ? NULL : usual.cov;
    const int builds_up = filter->Q_is_density && (varying || psi_any_nonzero(Q, n * n));
    psi_status status = builds_up ? particle_follow(filter, points, call->u, Q, varying, to)
                                  : particle_move(filter, points, call->u, to);
    if (!status && varying && !builds_up)
        status = particle_vary(filter, varying, points, call->u, to->factors);
    if (status) return status;

    for (size_t i = 0; !call->Q && i < n; i++)
        if (usual.mean[i] != 0.0)
            batch_shift(to->x + i * width, to->x + i * width, usual.mean[i], width);
    to->head->gaussian = call->Q != NULL;
    to->head->undrawn = varying || builds_up ? PARTICLE_OWN : PARTICLE_COMMON;
    if (to->head->undrawn == PARTICLE_OWN) return particle_factor_each(filter, to);
    psi_copy(to->noise, Q, n * n);
    return PSI_OK;
}

/* Resampling copies particles, and only noise parts the copies again. Where none reaches a state,
 * the weights look even while its values die out. So this counts the values, as an effective sample
 * size; copies stand side by side. A single value may be known exactly, and tells nothing new. */
PSI_KERNEL double particle_variety(const psi_particle *filter, const double *before,
                                   const particle_cloud *to)
{
    const size_t n = filter->n, width = filter->width, count = filter->count;
    const int is_silent = !psi_any_nonzero(to->noise, n * n) && !filter->noisy_inputs;
    double least = (double)count;
    for (size_t i = 0; i < n; i++) {
        const double *row = to->x + i * width;
        if (to->noise[i * n + i] != 0.0) continue;
        if (!is_silent && memcmp(row, before + i * width, count * sizeof *row)) continue;
        double run = to->weights[0], squares = 0.0;
        int differs = 0;
        for (size_t k = 1; k < count; k++) {
            if (row[k] != row[k - 1]) squares += run * run, run = 0.0, differs = 1;
            run += to->weights[k];
        }
        least = fmin(least, differs ? 1.0 / (squares + run * run) : to->head->variety);
    }
    return least;
}

PSI_ENTRY psi_status PSI_PATH(particle_predict)(psi_particle *filter, const particle_call *call,
                                                const particle_cloud *from,
                                                const particle_cloud *to, double *link)
{
    const size_t n = filter->n, width = filter->width, count = filter->count;
    double *points = from->x;
    *to->head = *from->head;
    if (particle_effective_size(from->weights, width) < PARTICLE_RESAMPLE_BELOW * (double)count) {
        const uint32_t *parents =
            particle_resample(filter, from->weights, particle_next_draw(filter, &to->head->draws));
        particle_pick(from->x, parents, n, width, points = PSI_AT(filter, points));
        batch_fill(to->weights, 1.0 / (double)count, width);
        batch_fill(to->log_weights, -log((double)count), width);
        for (size_t k = count; k < width; k++) to->weights[k] = 0.0, to->log_weights[k] = -HUGE_VAL;
        for (size_t k = 0; link && k < width; k++)
            link[particle_link_offsets(filter).parents + k] = parents[k];
    } else {
        psi_copy(to->weights, from->weights, width);
        psi_copy(to->log_weights, from->log_weights, width);
    }
    if (filter->noisy_inputs) particle_draw_inputs(filter, &to->head->draws, call->u, points);

    psi_status status = particle_propagate(filter, call, points, to);
    if (status) return status;
    to->head->variety = particle_variety(filter, points, to);
    if ((status = particle_summarize(filter, to, PARTICLE_F_VALUE))) return status;
    if (link) particle_regress(filter, points, to, link + particle_link_offsets(filter).gain);
    return PSI_OK;
}

#endif
