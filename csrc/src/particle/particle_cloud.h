/* What is done to any cloud of particles: moments, weights, resampling and drawing its noise. */
#ifndef PSI_PARTICLE_CLOUD_H
#define PSI_PARTICLE_CLOUD_H

#include "particle_random.h"

/* Particles at which a function is not finite are dropped, up to this share of the weight. */
#define PARTICLE_MOST_DROPPED 0.01

/* The sum of w (a - a0) (b - b0), or of w (a - a0) if b is NULL. Two chains run side by side. */
PSI_INLINE double particle_sum(const double *w, const double *a, double a0, const double *b,
                               double b0, size_t width)
{
    vec sums[2] = {vec_all(0.0), vec_all(0.0)};
    for (size_t k = 0; k < width; k += 2 * PSI_LANES) {
        PSI_UNROLL(2) for (size_t j = 0; j < 2; j++) {
            const size_t at = k + j * PSI_LANES;
            if (2 * PSI_LANES > PSI_LINE && at == width) break;
            const vec weight = vec_load(w + at), away = vec_sub(vec_load(a + at), vec_all(a0));
            sums[j] = b ? vec_madd(vec_mul(weight, away), vec_sub(vec_load(b + at), vec_all(b0)),
                                   sums[j])
                        : vec_madd(weight, away, sums[j]);
        }
    }
    return vec_sum(vec_add(sums[0], sums[1]));
}

PSI_KERNEL double particle_mean(const double *weights, const double *row, size_t width)
{
    return particle_sum(weights, row, 0.0, NULL, 0.0, width);
}

/* The covariance (size, size) of `rows` about `mean`. */
PSI_KERNEL void particle_scatter(const double *weights, const double *rows, const double *mean,
                                 size_t size, size_t width, double *cov)
{
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j <= i; j++)
            cov[i * size + j] = cov[j * size + i] =
                particle_sum(weights, rows + i * width, mean[i], rows + j * width, mean[j], width);
}

/* cov += inflation noise, where an infinite inflation leaves zeros alone. */
static inline void particle_add_noise(double *cov, double inflation, const double *noise,
                                      size_t size)
{
    for (size_t i = 0; i < size * size; i++)
        if (noise[i] != 0.0) cov[i] += inflation * noise[i];
}

PSI_ENTRY void PSI_PATH(particle_covariance)(const psi_particle *filter,
                                             const particle_cloud *cloud, double *P)
{
    const psi_density shape = particle_shape(filter, cloud);
    particle_scatter(cloud->weights, cloud->x, cloud->mean, filter->n, filter->width, P);
    if (cloud->head->undrawn)
        particle_add_noise(P, psi_density_inflation(&shape), cloud->noise, filter->n);
}

/* A Cholesky factor of a cloud's covariance, or of one like it where that is infinite. */
PSI_ENTRY void PSI_PATH(particle_spread)(psi_particle *filter, const particle_cloud *cloud,
                                         double *L)
{
    const size_t n = filter->n;
    const psi_density shape = particle_shape(filter, cloud);
    const double inflation = psi_density_inflation(&shape);
    double *P = PSI_AT(filter, work);
    particle_scatter(cloud->weights, cloud->x, cloud->mean, n, filter->width, P);
    if (cloud->head->undrawn)
        particle_add_noise(P, isinf(inflation) ? 1.0 : inflation, cloud->noise, n);
    if (!psi_hermite_cholesky((int)n, P, L)) psi_clear(L, n * n);
}

PSI_KERNEL double particle_effective_size(const double *weights, size_t width)
{
    return 1.0 / particle_mean(weights, weights, width);
}

/* Brings a row of angles within half a turn of their circular mean. */
PSI_KERNEL void particle_gather_angles(const double *weights, double *row, size_t width)
{
    vec sines = vec_all(0.0), cosines = sines;
    PSI_EACH(k, width) {
        vec sine, cosine;
        vec_sincos_turns(vec_mul(vec_load(row + k), vec_all(1 / PSI_TURN)), &sine, &cosine);
        sines = vec_madd(vec_load(weights + k), sine, sines);
        cosines = vec_madd(vec_load(weights + k), cosine, cosines);
    }
    const double centre = atan2(vec_sum(sines), vec_sum(cosines));
    if (!isnan(centre)) batch_wrap(row, centre, width);
}

/* Adds log_p, unless it is NULL, to the log weights, and makes the weights add up to one. NaN
 * counts as no weight. Returns the logarithm of their sum before: finite, if all is well. */
PSI_KERNEL double particle_reweigh(const particle_cloud *cloud, const double *log_p, size_t width)
{
    double *logs = cloud->log_weights, *weights = cloud->weights, lanes[PSI_LANES];
    const vec none = vec_all(-HUGE_VAL);
    vec highest = none, sum = vec_all(0.0);
    PSI_EACH(k, width) {
        const vec value = vec_add(vec_load(logs + k), log_p ? vec_load(log_p + k) : vec_all(0.0));
        vec_store(logs + k, vec_max(value, none));
        highest = vec_max(value, highest);
    }
    vec_store(lanes, highest);
    double top = lanes[0];
    for (size_t k = 1; k < PSI_LANES; k++) top = lanes[k] > top ? lanes[k] : top;
    if (!isfinite(top)) return top;

    PSI_EACH(k, width) {
        const vec below = vec_sub(vec_load(logs + k), vec_all(top)), least = vec_all(PSI_LEAST_LOG);
        const vec weight = vec_if_less(below, least, vec_all(0.0), vec_exp(below));
        vec_store(logs + k, below);
        vec_store(weights + k, weight);
        sum = vec_add(sum, weight);
    }
    const double total = vec_sum(sum), log_total = log(total);
    const vec inverse = vec_all(1.0 / total), shift = vec_all(log_total);
    PSI_EACH(k, width) {
        vec_store(weights + k, vec_mul(vec_load(weights + k), inverse));
        vec_store(logs + k, vec_sub(vec_load(logs + k), shift));
    }
    return top + log_total;
}

/* Takes the weight from each particle whose entry in one of `count` rows is not finite, and gives
 * it the entries of another. Returns 0 if those had too much weight. */
PSI_KERNEL int particle_drop(const particle_cloud *cloud, double *rows, size_t count, size_t width)
{
    double lost = 0.0;
    size_t sound = width;
    for (size_t pass = 0; pass < 2; pass++) {
        for (size_t k = 0; k < width; k++) {
            int finite = 1;
            for (size_t i = 0; i < count; i++) finite &= isfinite(rows[i * width + k]) != 0;
            if (finite) sound = k;
            else if (!pass) lost += cloud->weights[k], cloud->log_weights[k] = -HUGE_VAL;
            else for (size_t i = 0; i < count; i++) rows[i * width + k] = rows[i * width + sound];
        }
        if (lost > PARTICLE_MOST_DROPPED) return 0;
    }
    return isfinite(particle_reweigh(cloud, NULL, width));
}

/* The means of `count` rows, of which `angles` (count) marks any that wrap. Returns 0 if they are
 * not finite even without the particles that may be dropped. */
PSI_KERNEL int particle_means(const particle_cloud *cloud, double *rows,
                              const unsigned char *angles, size_t count, size_t width,
                              double *means)
{
    for (int attempt = 0;; attempt++) {
        for (size_t i = 0; i < count; i++) {
            double *row = rows + i * width;
            if (angles && angles[i]) particle_gather_angles(cloud->weights, row, width);
            means[i] = particle_mean(cloud->weights, row, width);
        }
        if (psi_all_finite(means, count)) return 1;
        if (attempt || !particle_drop(cloud, rows, count, width)) return 0;
    }
}

/* Sets a cloud's mean, in normal form. The particles of a circular state follow it round. */
PSI_KERNEL psi_status particle_summarize(psi_particle *filter, const particle_cloud *cloud,
                                         particle_fault fault)
{
    const size_t n = filter->n, width = filter->width;
    const unsigned char *circular = particle_flags(filter, filter->circular);
    const psi_function *g = particle_present(&filter->normalize);
    double *mean = cloud->mean, *normal = PSI_AT(filter, factor);
    if (!particle_means(cloud, cloud->x, circular, n, width, mean))
        return particle_fail(filter, fault);
    for (size_t i = 0; filter->bounded && !cloud->head->undrawn && i < n; i++)
        mean[i] = psi_bounds_clip(PSI_AT(filter, bounds), i, mean[i]); /* against rounding */
    if (!g) return PSI_OK;

    const psi_status status = g->evaluate(g, mean, NULL, NULL, normal, NULL, NULL,
                                          PSI_AT(filter, work));
    if (status) return status;
    if (!psi_all_finite(normal, n)) return particle_fail(filter, PARTICLE_NORMALIZED);
    for (size_t i = 0; i < n; i++) {
        double *row = cloud->x + i * width;
        if (circular[i]) batch_shift(row, row, normal[i] - mean[i], width);
        mean[i] = normal[i];
    }
    return PSI_OK;
}

/* Brings points x (n, count) within the bounds, and to their normal form. `spare` is as large. */
PSI_KERNEL psi_status particle_settle(psi_particle *filter, double *x, size_t count, double *spare)
{
    const psi_function *g = particle_present(&filter->normalize);
    for (size_t i = 0; filter->bounded && i < filter->n; i++) {
        const double *bounds = PSI_AT(filter, bounds) + 2 * i;
        const vec low = vec_all(bounds[0]), high = vec_all(bounds[1]);
        double *row = x + i * count;
        PSI_EACH(k, count) vec_store(row + k, vec_min(high, vec_max(low, vec_load(row + k))));
    }
    if (!g) return PSI_OK;
    const psi_status status = g->evaluate_many(g, count, x, NULL, spare, PSI_AT(filter, work));
    for (size_t i = 0; i < filter->n; i++)
        if (!particle_flags(filter, filter->circular)[i])
            psi_copy(x + i * count, spare + i * count, count);
    return status;
}

/* Systematic resampling: the parent of each particle, in ascending order. A first pass marks
 * where each one's offspring begin, and a second fills in the rest, so neither branches. */
PSI_KERNEL uint32_t *particle_resample(psi_particle *filter, const double *weights,
                                       uint64_t counter)
{
    uint32_t *parents = (uint32_t *)PSI_AT(filter, parents), latest = 0;
    const size_t count = filter->count, width = filter->width;
    const double scale = (double)count;
    double reached = particle_uniform(&counter);
    memset(parents, 0, width * sizeof *parents);
    for (uint32_t k = 0; k < count; k += 2) { /* in pairs, which halves the chain of sums */
        const double one = scale * weights[k], other = scale * weights[k + 1];
        parents[(int32_t)reached] = k;
        parents[(int32_t)(reached + one)] = k + 1;
        reached += one + other;
    }
    for (size_t k = 0; k < count; k++)
        parents[k] = latest = parents[k] > latest ? parents[k] : latest;
    for (size_t k = count; k < width; k++) parents[k] = latest;
    return parents;
}

PSI_KERNEL void particle_pick(const double *from, const uint32_t *parents, size_t rows,
                              size_t width, double *to)
{
    for (size_t i = 0; i < rows; i++, from += width, to += width)
        PSI_UNROLL(4) for (size_t k = 0; k < width; k++) to[k] = from[parents[k]];
}

/* Adds to rows (size, width) a Gaussian noise with the factor L, times `scales` unless that is
 * NULL. The standard variables stay in the filter's `normals`, and with `all` even unused ones. */
PSI_KERNEL void particle_scatter_by(psi_particle *filter, uint64_t *draws, const double *L,
                                    const double *scales, int all, size_t size, double *rows)
{
    const size_t width = filter->width;
    for (size_t j = 0; j < size; j++) {
        double *z = PSI_AT(filter, normals) + (all ? j * width : 0);
        if (!all && L[j * size + j] == 0.0) continue;
        particle_normals(particle_next_draw(filter, draws), z, width);
        if (scales) batch_multiply(z, scales, width);
        for (size_t i = j; i < size; i++)
            if (L[i * size + j] != 0.0) batch_axpy(rows + i * width, L[i * size + j], z, width);
    }
}

/* Fills the rows after the states x with each particle's own u. */
PSI_KERNEL void particle_draw_inputs(psi_particle *filter, uint64_t *draws, const double *u,
                                     double *x)
{
    const size_t width = filter->width;
    double *rows = x + filter->n * width;
    for (size_t i = 0; i < filter->m; i++) batch_fill(rows + i * width, u[i], width);
    particle_scatter_by(filter, draws, PSI_AT(filter, input_factor), NULL, 0, filter->m, rows);
}

/* A noise with a series is drawn as a Gaussian, and the series at the filter's `normals` goes into
 * the weights. */
PSI_KERNEL void particle_weigh_series(psi_particle *filter, const psi_density *shape,
                                      double *log_weights)
{
    psi_terms *terms = (psi_terms *)PSI_AT(filter, work);
    psi_terms_init(terms, (int)filter->n, shape->order);
    PSI_PATH(add_log_series)(terms, shape->coefficients, filter->width, PSI_AT(filter, normals),
                             log_weights,
                             PSI_AT(filter, work) + psi_terms_length((int)filter->n, shape->order));
}

/* Makes `to` a copy of `from` with its noise drawn, and no mean yet. It leaves a common noise's
 * `factor` and Student's `scales` in the filter, and in *log_mass the log of a series' sum. */
PSI_KERNEL psi_status particle_draw(psi_particle *filter, const particle_cloud *from,
                                    const psi_density *shape, const particle_cloud *to,
                                    double *log_mass)
{
    const size_t n = filter->n, width = filter->width;
    double *L = PSI_AT(filter, factor), *z = PSI_AT(filter, normals);
    double *scales = shape->dof > 0.0 ? PSI_AT(filter, scales) : NULL;
    uint64_t *draws = &to->head->draws;
    *to->head = *from->head;
    to->head->undrawn = PARTICLE_DRAWN;
    *log_mass = 0.0;
    psi_copy(to->x, from->x, n * width);
    psi_copy(to->weights, from->weights, width);
    psi_copy(to->log_weights, from->log_weights, width);

    if (from->head->undrawn == PARTICLE_OWN) {
        for (size_t j = 0; j < n; j++) {
            particle_normals(particle_next_draw(filter, draws), z, width);
            for (size_t i = j; i < n; i++)
                batch_madd(to->x + i * width, from->factors + (i * n + j) * width, z, width);
        }
    } else if (from->head->undrawn) {
        if (!psi_hermite_cholesky((int)n, from->noise, L))
            return particle_fail(filter, PARTICLE_Q_VALUE);
        if (scales) particle_student_scales(filter, draws, shape->dof, scales);
        particle_scatter_by(filter, draws, L, scales, shape->order > 2, n, to->x);
        if (shape->order > 2) {
            particle_weigh_series(filter, shape, to->log_weights);
            if (!isfinite(*log_mass = particle_reweigh(to, NULL, width)))
                return particle_fail(filter, PARTICLE_NO_WEIGHT);
        }
    }
    return particle_settle(filter, to->x, width, PSI_AT(filter, points));
}

PSI_ENTRY psi_status PSI_PATH(particle_realize)(psi_particle *filter, const particle_cloud *from,
                                                const psi_density *shape, const particle_cloud *to)
{
    double log_mass;
    const psi_status status = particle_draw(filter, from, shape, to, &log_mass);
    return status ? status : particle_summarize(filter, to, PARTICLE_NORMALIZED);
}

#endif
