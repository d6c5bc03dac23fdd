/* The backward pass. It follows as many paths as there are particles, from the last step back.
 *
 * Following each particle's own ancestors would soon leave a single path. So at each step a path
 * changes to the nearest of some random particles, and goes on to that one's parent. Given a state,
 * the one before is independent of later measurements, so a particle at the same place would have a
 * parent with the right density. The gap that remains is carried back by the regression of a state
 * on the next, which makes the pass exact for a linear Gaussian model. No density is evaluated, so
 * the noise may be singular, or of any kind.
 *
 * `paths` holds each one's gap (n, width), particle (width) and state (n, width), then how many
 * steps have been made.
 */
#ifndef PSI_PARTICLE_SMOOTH_H
#define PSI_PARTICLE_SMOOTH_H

#include "particle_cloud.h"

#define PARTICLE_BACKWARD_DRAWS (UINT64_C(1) << 63) /* apart from those of the filter */

static inline double particle_over_pivot(double value, double pivot)
{
    return pivot > 0.0 ? value / pivot : 0.0;
}

/* gain = cov(before, after) / cov(after), over the directions in which `after` varies. */
PSI_KERNEL void particle_regress(psi_particle *filter, const double *before,
                                 const particle_cloud *after, double *gain)
{
    const size_t n = filter->n, width = filter->width;
    double *L = PSI_AT(filter, factor);
    PSI_PATH(particle_spread)(filter, after, L);
    for (size_t i = 0; i < n; i++, gain += n, before += width) {
        const double mean = particle_mean(after->weights, before, width);
        for (size_t j = 0; j < n; j++) {
            const double cross = particle_sum(after->weights, before, mean, after->x + j * width,
                                              after->mean[j], width);
            gain[j] = particle_over_pivot(cross - psi_dot(L + j * n, gain, j), L[j * n + j]);
        }
        for (size_t j = n; j-- > 0;) {
            for (size_t k = j + 1; k < n; k++) gain[j] -= L[k * n + j] * gain[k];
            gain[j] = particle_over_pivot(gain[j], L[j * n + j]);
        }
    }
}

/* rows (n, stride) become L^-1 rows. */
PSI_KERNEL void particle_whiten(const double *L, size_t n, double *rows, size_t stride)
{
    for (size_t i = 0; i < n; i++) {
        for (size_t j = 0; j < i; j++)
            batch_axpy(rows + i * stride, -L[i * n + j], rows + j * stride, stride);
        batch_scale(rows + i * stride, particle_over_pivot(1.0, L[i * n + i]), stride);
    }
}

/* Particles with equal weights, in random order. */
PSI_KERNEL const uint32_t *particle_shuffled(psi_particle *filter, const double *weights,
                                             uint64_t draws)
{
    uint32_t *picks = particle_resample(filter, weights, particle_next_draw(filter, &draws));
    uint64_t counter = particle_next_draw(filter, &draws);
    for (size_t k = filter->count; k > 1; k--) {
        const size_t other = (size_t)((particle_bits(&counter) >> 32) * k >> 32);
        const uint32_t last = picks[k - 1];
        picks[k - 1] = picks[other], picks[other] = last;
    }
    return picks;
}

/* For each of the `points`, the nearest of its own window of `picks`, and the gap to that. */
PSI_KERNEL void particle_pair_up(psi_particle *filter, const double *link, const uint32_t *picks,
                                 const double *points, double *paths)
{
    const size_t n = filter->n, width = filter->width, count = filter->count;
    const size_t window = particle_candidates(count);
    const size_t stride = width + PSI_ROUND_UP(window, PSI_LINE);
    const particle_link at = particle_link_offsets(filter);
    double *own = PSI_AT(filter, points), *others = PSI_AT(filter, normals);
    double *chosen = paths + n * width;
    psi_copy(own, points, n * width);
    for (size_t i = 0; i < n; i++) {
        const double *x = link + i * width;
        double *row = others + i * stride;
        for (size_t k = 0; k < stride; k++) row[k] = k < count ? x[picks[k]] : row[k - count];
        if (particle_flags(filter, filter->circular)[i])
            batch_wrap(own + i * width, particle_mean(link + at.weights, x, width), width);
    }
    psi_copy(paths, own, n * width);
    particle_whiten(link + at.spread, n, own, width);
    particle_whiten(link + at.spread, n, others, stride);

    PSI_EACH(k, width) {
        vec least = vec_all(HUGE_VAL), best = vec_all(0.0), place = best;
        for (size_t offset = 0; offset < window; offset++, place = vec_add(place, vec_all(1.0))) {
            vec square = vec_all(0.0);
            for (size_t i = 0; i < n; i++) {
                const vec gap = vec_sub(vec_load(own + i * width + k),
                                        vec_load(others + i * stride + k + offset));
                square = vec_madd(gap, gap, square);
            }
            best = vec_if_less(square, least, place, best);
            least = vec_min(square, least);
        }
        vec_store(chosen + k, best);
    }
    for (size_t k = 0; k < width; k++) {
        const uint32_t pick = picks[(k + (size_t)chosen[k]) % count];
        for (size_t i = 0; i < n; i++) paths[i * width + k] -= link[i * width + pick];
        chosen[k] = pick;
    }
}

/* One step back, to the step of `link`. `to` has equal weights, and receives the paths' states. */
PSI_ENTRY psi_status PSI_PATH(particle_back)(psi_particle *filter, const double *link,
                                             double *paths, const particle_cloud *to)
{
    const size_t n = filter->n, width = filter->width;
    const particle_link at = particle_link_offsets(filter);
    double *chosen = paths + n * width, *states = chosen + width, *steps = states + n * width;
    const uint64_t draws = PARTICLE_BACKWARD_DRAWS + 2 * (uint64_t)*steps;
    const uint32_t *picks = particle_shuffled(filter, link + at.weights, draws);
    if (*steps == 0) {
        particle_pick(link, picks, n, width, to->x);
    } else if (link[at.parents] == PARTICLE_SAME_TIME) {
        psi_copy(to->x, states, n * width);
    } else {
        for (size_t k = 0; k < width; k++) {
            const size_t parent = (size_t)link[at.parents + (size_t)chosen[k]];
            for (size_t i = 0; i < n; i++) to->x[i * width + k] = link[i * width + parent];
        }
        for (size_t e = 0; e < n * n; e++)
            batch_axpy(to->x + e / n * width, link[at.gain + e], paths + e % n * width, width);
    }

    psi_status status = particle_settle(filter, to->x, width, PSI_AT(filter, points));
    if (!status) status = particle_summarize(filter, to, PARTICLE_NORMALIZED);
    if (status) return status;
    particle_pair_up(filter, link, picks, to->x, paths);
    psi_copy(states, to->x, n * width);
    ++*steps;
    return PSI_OK;
}

#endif
