/* A proposal that is guided by the measurement, for a sensor much sharper than the undrawn noise.
 *
 * A particle is its centre plus F z, for a standard Gaussian z. Gauss-Newton steps from two
 * opposite starts find where z is likeliest given y, and the curvature there. The proposal q is a
 * mixture of those two Gaussians and of z's own density, which keeps the weights bounded however
 * wrong they are. The weight has the exact factor N(z; 0, I) / q(z). If h is affine and the noises
 * Gaussian, one step gives the posterior of z itself, which is the best proposal there is.
 */
#ifndef PSI_PARTICLE_GUIDE_H
#define PSI_PARTICLE_GUIDE_H

#include "particle_cloud.h"

/* Lengths are in standard deviations of z. */
#define PARTICLE_START 2.5
#define PARTICLE_LONGEST_STEP 3.0
#define PARTICLE_PROBE 0x1p-12
#define PARTICLE_SETTLED 0.1 /* the square of a last step, in standard deviations of the mode */
#define PARTICLE_MOST_STEPS 10
#define PARTICLE_UNGUIDED_SHARE 0.2
#define PARTICLE_JUMPING_SHARE 0.3
#define PARTICLE_STUDENT_WIDENING 2.0 /* so that a Gaussian covers more of a heavy tail */

typedef struct {
    psi_particle *filter;
    const psi_reading *reading;
    const particle_cloud *from, *to;
    particle_block b;
    size_t first, count; /* the block's particles */
    int is_affine, n_modes;
    double unguided;
} particle_guide;

PSI_KERNEL void guide_load_factors(const particle_guide *g, const double *scales)
{
    const size_t n = g->filter->n, count = g->count;
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < n; j++) {
            const size_t e = i * n + j;
            double *row = g->b.factors + e * count;
            if (j <= i && g->from->head->undrawn == PARTICLE_OWN)
                psi_copy(row, g->from->factors + e * g->filter->width + g->first, count);
            else
                batch_fill(row, j <= i ? PSI_AT(g->filter, factor)[e] : 0.0, count);
            if (scales) batch_multiply(row, scales + g->first, count);
        }
}

/* State i of the block's particles, for the noise z. */
PSI_KERNEL void guide_place(const particle_guide *g, size_t i, const double *z, double *x)
{
    const size_t n = g->filter->n, count = g->count;
    psi_copy(x, g->from->x + i * g->filter->width + g->first, count);
    for (size_t j = 0; j <= i; j++)
        batch_madd(x, g->b.factors + (i * n + j) * count, z + j * count, count);
}

/* Leaves in `errors`, for each output, the n slopes of its error by z and then the error. */
PSI_KERNEL psi_status guide_linearize(const particle_guide *g, const double *z)
{
    psi_particle *filter = g->filter;
    const size_t n = filter->n, count = g->count, all = (n + 1) * count;
    for (size_t i = 0; i < g->reading->h->n_states; i++) {
        double *row = g->b.points + i * all, *base = row + n * count;
        if (i < n) guide_place(g, i, z, base);
        else psi_copy(base, g->to->x + i * filter->width + g->first, count);
        for (size_t j = 0; j < n; j++) {
            double *probe = row + j * count;
            psi_copy(probe, base, count);
            if (j <= i && i < n)
                batch_axpy(probe, PARTICLE_PROBE, g->b.factors + (i * n + j) * count, count);
        }
    }
    double *work = PSI_AT(filter, work);
    psi_status status = particle_settle(filter, g->b.points, all, g->b.spare);
    if (!status) status = psi_likelihood_outputs(g->reading, all, g->b.points, g->b.outputs, work);
    if (!status)
        status = psi_likelihood_given(g->reading, all, g->b.outputs, g->b.errors, NULL, work);

    const double trust = g->reading->noise.dof > 0.0 ? 1 / PARTICLE_STUDENT_WIDENING : 1.0;
    for (size_t i = 0; i < g->reading->h->n_values && !status; i++)
        for (size_t j = 0; j <= n; j++) {
            double *row = g->b.errors + i * all + j * count, *base = row + (n - j) * count;
            PSI_EACH(k, count) {
                vec v = vec_load(row + k);
                if (j < n) v = vec_mul(vec_sub(v, vec_load(base + k)), vec_all(1 / PARTICLE_PROBE));
                /* Where h is not finite, y gives no guidance. */
                vec_store(row + k, vec_if_less(vec_abs(v), vec_all(1 / PSI_FADED),
                                               vec_mul(v, vec_all(trust)), vec_all(0.0)));
            }
        }
    return status;
}

/* Rotates the errors into `root` (n + 1, n): a Cholesky factor L of the curvature, and then
 * L^-1 times the gradient. Rotations keep the prior's digits beside any sharpness of the sensor.
 * `cost` receives the sum of the squares of z and of the errors. */
PSI_KERNEL void guide_triangulate(const particle_guide *g, const double *z, double *root,
                                  double *cost)
{
    const size_t n = g->filter->n, count = g->count;
    for (size_t e = 0; e < n * n; e++) batch_fill(root + e * count, e % (n + 1) == 0, count);
    psi_copy(root + n * n * count, z, n * count);
    psi_clear(cost, count);
    for (size_t j = 0; j < n; j++) batch_madd(cost, z + j * count, z + j * count, count);

    for (size_t output = 0; output < g->reading->h->n_values; output++) {
        double *v = g->b.errors + output * (n + 1) * count;
        if (isnan(g->reading->y[output])) continue;
        batch_madd(cost, v + n * count, v + n * count, count);
        for (size_t j = 0; j < n; j++)
            PSI_EACH(k, count) {
                const vec a = vec_load(root + (j * n + j) * count + k);
                const vec b = vec_load(v + j * count + k);
                const vec inverse = vec_div(vec_all(1.0), vec_sqrt(vec_madd(a, a, vec_mul(b, b))));
                const vec c = vec_mul(a, inverse), s = vec_mul(b, inverse);
                for (size_t i = j; i <= n; i++) {
                    double *upper = root + (i * n + j) * count + k, *lower = v + i * count + k;
                    const vec above = vec_load(upper), below = vec_load(lower);
                    vec_store(upper, vec_madd(c, above, vec_mul(s, below)));
                    vec_store(lower, vec_msub(s, above, vec_mul(c, below)));
                }
            }
    }
}

/* Puts the squared length of each z (n) in the block's `sum`. */
PSI_KERNEL void guide_square(const particle_guide *g, const double *z)
{
    psi_clear(g->b.sum, g->count);
    for (size_t j = 0; j < g->filter->n; j++)
        batch_madd(g->b.sum, z + j * g->count, z + j * g->count, g->count);
}

/* Scales each z (n) to `length`, or with `at_most` only the longer ones. */
PSI_KERNEL void guide_resize(const particle_guide *g, double *z, double length, int at_most)
{
    const vec least = vec_all(at_most ? length * length : PSI_FADED);
    guide_square(g, z);
    PSI_EACH(k, g->count) {
        const vec square = vec_max(vec_load(g->b.sum + k), least);
        vec_store(g->b.sum + k, vec_div(vec_all(length), vec_sqrt(square)));
    }
    for (size_t j = 0; j < g->filter->n; j++) batch_multiply(z + j * g->count, g->b.sum, g->count);
}

/* Descends from the mode's z. Its `log_share` becomes Laplace's estimate of its log mass. */
PSI_KERNEL psi_status guide_find_mode(const particle_guide *g, int which)
{
    const size_t n = g->filter->n, count = g->count;
    double *z = g->b.modes[which].z, *root = g->b.modes[which].root, *step = root + n * n * count;
    double *log_share = g->b.modes[which].log_share, *log_root = g->b.modes[which].log_root;
    for (int steps = 0, moving = 1; moving && steps < PARTICLE_MOST_STEPS; steps++) {
        const psi_status status = guide_linearize(g, z);
        if (status) return status;
        guide_triangulate(g, z, root, log_share);
        guide_square(g, step);
        moving = 0;
        for (size_t k = 0; k < count && !g->is_affine; k++)
            moving |= g->b.sum[k] > PARTICLE_SETTLED;
        batch_solve_transposed(root, step, n, count);
        if (!g->is_affine) guide_resize(g, step, PARTICLE_LONGEST_STEP, 1);
        batch_axpy(z, -1.0, step, n * count);
    }
    psi_clear(log_root, count);
    for (size_t j = 0; j < n; j++) batch_add_log(log_root, 1.0, root + (j * n + j) * count, count);
    batch_scale(log_share, -0.5, count);
    batch_axpy(log_share, -1.0, log_root, count);
    return PSI_OK;
}

/* Turns the block's standard `draw` into one from the mixture, with the uniform `share`. */
PSI_KERNEL void guide_choose(const particle_guide *g)
{
    const size_t n = g->filter->n, count = g->count;
    double *first = g->b.modes[0].log_share, *second = g->b.modes[1].log_share;
    double *edge = g->b.share + count, *z = g->b.start, *other = g->b.spare;
    const vec guided = vec_all(1.0 - g->unguided);
    PSI_EACH(k, count) {
        vec odds = vec_all(0.0);
        if (g->n_modes > 1) odds = vec_exp(vec_sub(vec_load(second + k), vec_load(first + k)));
        const vec share = vec_div(guided, vec_add(vec_all(1.0), odds));
        vec_store(edge + k, share);
        vec_store(first + k, vec_log(share));
        vec_store(second + k, vec_log(vec_sub(guided, share)));
    }
    psi_copy(z, g->b.draw, n * count);
    for (int which = g->n_modes; which-- > 0;) {
        psi_copy(other, g->b.draw, n * count);
        batch_solve_transposed(g->b.modes[which].root, other, n, count);
        batch_axpy(other, 1.0, g->b.modes[which].z, n * count);
        for (size_t j = 0; j < n * count; j += count)
            PSI_EACH(k, count) {
                const vec below = which ? guided : vec_load(edge + k);
                vec_store(z + j + k, vec_if_less(vec_load(g->b.share + k), below,
                                                 vec_load(other + j + k), vec_load(z + j + k)));
            }
    }
    psi_copy(g->b.draw, z, n * count);
}

/* Divides the weights by q(z) / N(z; 0, I), at the block's `draw`. */
PSI_KERNEL void guide_weigh(const particle_guide *g)
{
    const size_t n = g->filter->n, count = g->count;
    const double *z = g->b.draw;
    const vec unguided = vec_all(g->unguided > 0.0 ? log(g->unguided) : -HUGE_VAL);
    double *log_weights = g->to->log_weights + g->first;
    guide_square(g, z);
    PSI_EACH(k, count) {
        vec terms[PARTICLE_MODES], top = unguided;
        for (int which = 0; which < g->n_modes; which++) {
            const double *root = g->b.modes[which].root, *mode = g->b.modes[which].z;
            vec gain = vec_load(g->b.sum + k);
            for (size_t j = 0; j < n; j++) {
                vec away = vec_all(0.0);
                for (size_t i = j, at = j * count + k; i < n; i++, at += count)
                    away = vec_madd(vec_load(root + (i * n + j) * count + k),
                                    vec_sub(vec_load(z + at), vec_load(mode + at)), away);
                gain = vec_msub(away, away, gain);
            }
            const vec height = vec_add(vec_load(g->b.modes[which].log_share + k),
                                       vec_load(g->b.modes[which].log_root + k));
            terms[which] = vec_madd(gain, vec_all(0.5), height);
            top = vec_max(terms[which], top);
        }
        vec sum = vec_exp(vec_sub(unguided, top));
        for (int which = 0; which < g->n_modes; which++)
            sum = vec_add(sum, vec_exp(vec_sub(terms[which], top)));
        vec_store(log_weights + k, vec_sub(vec_load(log_weights + k), vec_add(top, vec_log(sum))));
    }
}

PSI_KERNEL psi_status guide_block(const particle_guide *g, const double *scales)
{
    psi_particle *filter = g->filter;
    const size_t n = filter->n, count = g->count, width = filter->width;
    uint64_t *draws = &g->to->head->draws;
    guide_load_factors(g, scales);
    if (!g->is_affine) {
        particle_normals(particle_next_draw(filter, draws), g->b.start, n * count);
        guide_resize(g, g->b.start, PARTICLE_START, 0);
    }
    for (int which = 0; which < g->n_modes; which++) {
        double *z = g->b.modes[which].z;
        psi_clear(z, n * count);
        if (!g->is_affine) batch_axpy(z, which ? -1.0 : 1.0, g->b.start, n * count);
        const psi_status status = guide_find_mode(g, which);
        if (status) return status;
    }
    particle_normals(particle_next_draw(filter, draws), g->b.draw, n * count);
    particle_uniforms(particle_next_draw(filter, draws), g->b.share, count);
    guide_choose(g);
    guide_weigh(g);
    for (size_t i = 0; i < n; i++) {
        guide_place(g, i, g->b.draw, g->to->x + i * width + g->first);
        psi_copy(PSI_AT(filter, normals) + i * width + g->first, g->b.draw + i * count, count);
    }
    return PSI_OK;
}

/* Student's t makes a jump by a large scale, which its own density seldom draws. So some scales are
 * drawn again from the density s^-1.5 / 2 above 1, and the weights allow for the mixture. */
PSI_KERNEL void guide_widen_scales(psi_particle *filter, double dof, const particle_cloud *to)
{
    const double a = dof / 2, share = PARTICLE_JUMPING_SHARE;
    const double constant = psi_log_gamma(a) - a * log(a) + log(share / 4);
    double *scales = PSI_AT(filter, scales), *even = PSI_AT(filter, log_p);
    particle_uniforms(particle_next_draw(filter, &to->head->draws), even, filter->width);
    PSI_EACH(k, filter->width) {
        const vec one = vec_all(1.0), root = vec_div(vec_all(share), vec_load(even + k));
        const vec s = vec_if_less(one, root, vec_mul(root, root), vec_load(scales + k));
        const vec rest = vec_add(vec_all(constant), vec_div(vec_all(a), vec_mul(s, s)));
        const vec odds = vec_exp(vec_madd(vec_all(dof - 0.5), vec_log(s), rest));
        const vec ratio = vec_add(vec_all(1.0 - share), vec_if_less(one, s, odds, vec_all(0.0)));
        vec_store(scales + k, s);
        vec_store(to->log_weights + k, vec_sub(vec_load(to->log_weights + k), vec_log(ratio)));
    }
}

/* Straight after particle_draw(): draws the noise of `from` again, into the particles and the log
 * weights of `to`. Those still lack the likelihood. */
PSI_KERNEL psi_status particle_draw_guided(psi_particle *filter, const psi_reading *reading,
                                           const particle_cloud *from, const psi_density *shape,
                                           const particle_cloud *to)
{
    const size_t width = filter->width, most = particle_block_width(filter);
    particle_guide g = {.filter = filter, .reading = reading, .from = from, .to = to};
    particle_block_lay_out(filter, &g.b, PSI_AT(filter, block));
    g.is_affine = reading->h->affine && !reading->varying_R && !filter->bounded &&
                  !particle_present(&filter->normalize);
    g.n_modes = g.is_affine ? 1 : PARTICLE_MODES;
    const int is_exact = g.is_affine && reading->noise.dof == 0.0 && reading->noise.order <= 2;
    g.unguided = is_exact ? 0.0 : PARTICLE_UNGUIDED_SHARE;

    psi_copy(to->log_weights, from->log_weights, width);
    if (shape->dof > 0.0) guide_widen_scales(filter, shape->dof, to);
    for (; g.first < width; g.first += most) {
        g.count = width - g.first < most ? width - g.first : most;
        const psi_status status = guide_block(&g, shape->dof > 0.0 ? PSI_AT(filter, scales) : NULL);
        if (status) return status;
    }
    if (shape->order > 2) particle_weigh_series(filter, shape, to->log_weights);
    return particle_settle(filter, to->x, width, PSI_AT(filter, points));
}

#endif
