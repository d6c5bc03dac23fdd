/* Random numbers from a counter. Number i of draw d is a hash of the filter's key, d and i, so it
 * depends on neither the vector width nor what was drawn before. */
#ifndef PSI_PARTICLE_RANDOM_H
#define PSI_PARTICLE_RANDOM_H

#include "../likelihood/batch.h"
#include "particle_internal.h"

/* The counter that the next draw starts from. */
static inline uint64_t particle_next_draw(const psi_particle *filter, uint64_t *draws)
{
    return particle_mix(filter->key + ++*draws * PARTICLE_GOLDEN);
}

static inline uint64_t particle_bits(uint64_t *counter)
{
    return particle_mix(*counter += PARTICLE_GOLDEN);
}

/* Between 0 and 1, and neither. */
static inline double particle_uniform(uint64_t *counter)
{
    return ((double)(int64_t)(particle_bits(counter) >> 32) + 0.5) * 0x1p-32;
}

PSI_KERNEL void particle_uniforms(uint64_t counter, double *to, size_t count)
{
    for (size_t k = 0; k < count; k++) to[k] = particle_uniform(&counter);
}

/* By Box and Muller's method, two lines at a time: so `to` needs room for PSI_LINE more. */
PSI_KERNEL void particle_normals(uint64_t counter, double *to, size_t count)
{
    for (double *line = to; line < to + count; line += 2 * PSI_LINE) {
        PSI_UNROLL(8) for (size_t k = 0; k < PSI_LINE; k++) {
            const uint64_t bits = particle_bits(&counter);
            line[k] = (double)(int64_t)(bits >> 32), line[PSI_LINE + k] = (double)(uint32_t)bits;
        }
    }
    /* The logarithm has a pass of its own, as short chains overlap better than a long one. */
    for (double *line = to; line < to + count; line += 2 * PSI_LINE)
        PSI_EACH(k, PSI_LINE) {
            const vec even = vec_madd(vec_load(line + k), vec_all(0x1p-32), vec_all(0x1p-33));
            vec_store(line + k, vec_log(even));
        }
    for (double *line = to; line < to + count; line += 2 * PSI_LINE)
        PSI_EACH(k, PSI_LINE) {
            const vec radius = vec_sqrt(vec_mul(vec_all(-2.0), vec_load(line + k)));
            vec sine, cosine;
            vec_sincos_turns(vec_mul(vec_load(line + PSI_LINE + k), vec_all(0x1p-32)), &sine,
                             &cosine);
            vec_store(line + k, vec_mul(radius, cosine));
            vec_store(line + PSI_LINE + k, vec_mul(radius, sine));
        }
}

/* sqrt(dof / chi-square), which turns a Gaussian into Student's t. Marsaglia and Tsang's method
 * gives a gamma variable of shape dof / 2 + 1, and a power of a uniform lowers that by one. */
PSI_KERNEL void particle_student_scales(const psi_particle *filter, uint64_t *draws, double dof,
                                        double *scales)
{
    enum { TRIALS = 8 * PSI_LINE };
    const size_t width = filter->width;
    const double d = dof / 2 + 2.0 / 3, c = 1.0 / sqrt(9 * d);
    double z[TRIALS], u[TRIALS];
    for (size_t kept = 0; kept < width;) {
        particle_normals(particle_next_draw(filter, draws), z, TRIALS);
        particle_uniforms(particle_next_draw(filter, draws), u, TRIALS);
        PSI_EACH(k, TRIALS) {
            const vec x = vec_load(z + k), root = vec_madd(x, vec_all(c), vec_all(1.0));
            const vec v = vec_mul(vec_mul(root, root), root);
            const vec rest = vec_add(vec_sub(vec_all(1.0), v), vec_log(v));
            const vec limit = vec_madd(vec_all(d), rest, vec_mul(vec_mul(x, x), vec_all(0.5)));
            vec_store(z + k, vec_if_less(vec_log(vec_load(u + k)), limit, v, vec_all(0.0)));
        }
        for (size_t k = 0; k < TRIALS && kept < width; k++)
            scales[kept] = z[k], kept += z[k] > 0.0;
    }
    double *even = PSI_AT(filter, log_p);
    particle_uniforms(particle_next_draw(filter, draws), even, width);
    PSI_EACH(k, width) {
        const vec raised = vec_exp(vec_mul(vec_log(vec_load(even + k)), vec_all(-2.0 / dof)));
        vec_store(scales + k, vec_sqrt(vec_div(vec_mul(raised, vec_all(dof / 2 / d)),
                                               vec_load(scales + k))));
    }
}

#endif
