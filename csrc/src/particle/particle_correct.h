/* The correction: draw the noise, weigh by the likelihood, and draw again, guided, if that leaves
 * too few particles with weight. The first draw also predicts the measurement. */
#ifndef PSI_PARTICLE_CORRECT_H
#define PSI_PARTICLE_CORRECT_H

#include "../common/gate.h"
#include "particle_guide.h"

/* Guidance costs many plain draws, so it waits until one keeps less than this share of the
 * effective sample size. */
#define PARTICLE_GUIDED_BELOW 0.1
#define PARTICLE_FARTHEST 0x1p52 /* a log density that is rounded to a whole number */

static inline psi_reading particle_reading(const psi_particle *filter, const particle_call *call)
{
    const psi_sensor *sensor = call->sensor;
    psi_reading reading = {.y = PSI_AT(filter, y), .u = call->u, .simd = filter->simd};
    if (sensor) {
        reading.h = sensor->h, reading.varying_R = sensor->varying_R;
        reading.angles = sensor->angles, reading.noise.cov = sensor->R;
    } else {
        reading.h = particle_present(&filter->h_by_input) ? &filter->h_by_input : &filter->h;
        reading.varying_R = particle_present(&filter->varying_R);
        reading.angles = particle_flags(filter, filter->angles);
        reading.noise = particle_view(filter, &filter->measurement_noise);
    }
    if (call->R) reading.varying_R = NULL, reading.noise = (psi_density){.cov = call->R};
    return reading;
}

/* The mean and covariance of y, from the filter's `outputs`. */
PSI_KERNEL psi_status particle_expect(psi_particle *filter, const psi_reading *reading,
                                      const particle_cloud *cloud)
{
    const size_t p = reading->h->n_values, width = filter->width;
    const size_t varying = psi_likelihood_rows(reading) - p;
    double *outputs = PSI_AT(filter, outputs), *R = outputs + p * width;
    double *mean = PSI_AT(filter, y_pred), *cov = PSI_AT(filter, innovation_cov);
    double *mean_R = PSI_AT(filter, work);
    if (!particle_means(cloud, outputs, reading->angles, p, width, mean))
        return particle_fail(filter, psi_all_finite(cloud->x, filter->n * width)
                                         ? PARTICLE_H_VALUE
                                         : PARTICLE_NORMALIZED);
    if (!particle_means(cloud, R, NULL, varying, width, mean_R))
        return particle_fail(filter, PARTICLE_R_VALUE);

    particle_scatter(cloud->weights, outputs, mean, p, width, cov);
    if (varying > p) psi_axpy(cov, 1.0, mean_R, p * p);
    else if (varying) for (size_t i = 0; i < p; i++) cov[i * p + i] += mean_R[i % varying];
    else particle_add_noise(cov, psi_density_inflation(&reading->noise), reading->noise.cov, p);
    if (reading->noise.mean) psi_axpy(mean, 1.0, reading->noise.mean, p);
    return PSI_OK;
}

/* Writes the innovation, and the filter's `y` without what the gate rejects. Returns how many
 * entries are left. */
static inline size_t particle_screen(psi_particle *filter, const psi_reading *reading,
                                     const double *y)
{
    const size_t p = filter->reported = reading->h->n_values;
    unsigned char *rejected = (unsigned char *)PSI_AT(filter, rejected);
    size_t measured = 0;
    for (size_t i = 0; i < p; i++) {
        double innovation = y[i] - PSI_AT(filter, y_pred)[i];
        if (reading->angles && reading->angles[i]) innovation = remainder(innovation, PSI_TURN);
        const double variance = PSI_AT(filter, innovation_cov)[i * p + i];
        rejected[i] = (unsigned char)psi_is_outlier(innovation, filter->gate, variance);
        PSI_AT(filter, innovation)[i] = innovation;
        PSI_AT(filter, y)[i] = rejected[i] ? NAN : y[i];
        measured += !rejected[i] && !isnan(y[i]);
    }
    return measured;
}

/* The filter's `log_p`, from its `outputs`. */
static inline psi_status particle_likelihood(psi_particle *filter, const psi_reading *reading)
{
    const psi_status status =
        psi_likelihood_given(reading, filter->width, PSI_AT(filter, outputs),
                             PSI_AT(filter, errors), PSI_AT(filter, log_p), PSI_AT(filter, work));
    return status == PSI_SINGULAR ? particle_fail(filter, PARTICLE_R_SINGULAR) : status;
}

static inline psi_status particle_observe(psi_particle *filter, const psi_reading *reading,
                                          const particle_cloud *cloud)
{
    return psi_likelihood_outputs(reading, filter->width, cloud->x, PSI_AT(filter, outputs),
                                  PSI_AT(filter, work));
}

/* Whether a plain draw from a cloud, which left this effective sample size, wasted too much.
 * Without a noise to draw, guidance is not exact, so it waits until very few are left. */
PSI_KERNEL int particle_needs_guidance(const psi_particle *filter, const particle_cloud *from,
                                       double ess)
{
    const double most = (ess - 1.0) / PARTICLE_GUIDED_BELOW; /* one is left in any case */
    const double count = (double)filter->count;
    const int helps = from->head->undrawn ? psi_any_nonzero(from->noise, filter->n * filter->n)
                                          : ess * ess < count;
    return helps && most < count && most < particle_effective_size(from->weights, filter->width);
}

/* Lends a noise, as the filter's `factor`, to a cloud that has drawn its own: each particle becomes
 * a Gaussian kernel, whose width falls at the usual rate for a density of one variable. The centres
 * shrink so that the covariance stays (Liu and West, 2001). They borrow the third cloud's x. */
PSI_KERNEL particle_cloud particle_kernels_of(psi_particle *filter, const particle_cloud *cloud)
{
    const size_t n = filter->n, width = filter->width;
    const double bandwidth = pow((double)filter->count, -0.2);
    particle_cloud kernels = *cloud;
    kernels.x = particle_cloud_at(filter, 2).x;
    for (size_t i = 0; i < n; i++) {
        double *row = kernels.x + i * width;
        batch_shift(row, cloud->x + i * width, -cloud->mean[i], width);
        batch_scale(row, sqrt(1.0 - bandwidth * bandwidth), width);
        batch_shift(row, row, cloud->mean[i], width);
    }
    double *L = PSI_AT(filter, factor);
    PSI_PATH(particle_spread)(filter, cloud, L);
    for (size_t e = 0; e < n * n; e++) L[e] *= bandwidth;
    return kernels;
}

/* Weighs `to`, which was drawn from `from`, and adds the evidence to its log-likelihood. */
PSI_KERNEL psi_status particle_weigh(psi_particle *filter, const psi_reading *reading,
                                     const particle_cloud *from, const psi_density *shape,
                                     double log_mass, const particle_cloud *to)
{
    const size_t width = filter->width;
    const double *log_p = PSI_AT(filter, log_p);
    psi_status status = particle_likelihood(filter, reading);
    if (status) return status;
    double undefined = 0.0;
    for (size_t k = 0; reading->varying_R && k < width; k++)
        if (isnan(log_p[k])) undefined += to->weights[k];
    if (undefined > PARTICLE_MOST_DROPPED) return particle_fail(filter, PARTICLE_R_VALUE);

    double evidence = particle_reweigh(to, log_p, width);
    to->head->ess = isfinite(evidence) ? particle_effective_size(to->weights, width) : 0.0;
    if (particle_needs_guidance(filter, from, to->head->ess)) {
        const particle_cloud noisy =
            from->head->undrawn ? *from : particle_kernels_of(filter, from);
        if ((status = particle_draw_guided(filter, reading, &noisy, shape, to))) return status;
        if ((status = particle_observe(filter, reading, to))) return status;
        if ((status = particle_likelihood(filter, reading))) return status;
        evidence = particle_reweigh(to, log_p, width) - log_mass;
        to->head->ess = particle_effective_size(to->weights, width);
    }
    /* So far from y that rounding hides which particle is nearest, the weights only look even. */
    if (evidence < -PARTICLE_FARTHEST) to->head->ess = 1.0;
    to->head->loglik += evidence;
    return isfinite(to->head->loglik) ? PSI_OK : particle_fail(filter, PARTICLE_NO_WEIGHT);
}

PSI_ENTRY psi_status PSI_PATH(particle_correct)(psi_particle *filter, const particle_call *call,
                                                const particle_cloud *from,
                                                const particle_cloud *to)
{
    const psi_reading reading = particle_reading(filter, call);
    const psi_density shape = particle_shape(filter, from);
    double log_mass;
    psi_status status = particle_draw(filter, from, &shape, to, &log_mass);
    if (status) return status;
    if (reading.h == &filter->h_by_input)
        particle_draw_inputs(filter, &to->head->draws, call->u, to->x);
    if ((status = particle_observe(filter, &reading, to))) return status;
    if ((status = particle_expect(filter, &reading, to))) return status;
    if (particle_screen(filter, &reading, call->y))
        status = particle_weigh(filter, &reading, from, &shape, log_mass, to);
    else
        to->head->ess = particle_effective_size(to->weights, filter->width);
    to->head->ess = fmin(to->head->ess, to->head->variety);
    return status ? status : particle_summarize(filter, to, PARTICLE_NORMALIZED);
}

#endif
