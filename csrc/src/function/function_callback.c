/* Functions that give values only, differentiated by central differences. */
#include "function_internal.h"

#define CALLBACK_SHRINK 0x1p-4
#define CALLBACK_TRIALS 10
#define CALLBACK_AGREEMENT 1e-6 /* between slopes over a step and half of it */
#define CALLBACK_ROUNDING (8 * PSI_EPSILON)
#define CALLBACK_NEAR_TURN 0.5 /* a jump this close to a whole turn is an angle wrapping */

typedef struct {
    const psi_callback *callback;
    const double *x, *u, *value;
    double *point;   /* x, except during a call */
    double *samples; /* (4, n_values) */
} callback_probe;

/* Sample number `row` is the value with x[j] moved by dj and x[k] by dk. */
static int callback_sample(const callback_probe *p, size_t row, size_t j, double dj, size_t k,
                           double dk)
{
    const psi_callback *c = p->callback;
    double *sample = p->samples + row * c->n_values;
    p->point[j] += dj, p->point[k] += dk;
    if (c->call(p->point, p->u, sample, c->data)) return 1;
    p->point[j] = p->x[j], p->point[k] = p->x[k];

    for (size_t i = 0; c->angles && i < c->n_values; i++) {
        const double jump = sample[i] - p->value[i];
        if (c->angles[i] && fabs(fabs(jump) - PSI_TURN) < CALLBACK_NEAR_TURN)
            sample[i] -= copysign(PSI_TURN, jump);
    }
    return 0;
}

/* Column j of the Jacobian. No one step suits every choice of units and origin, so it shrinks
 * until the slopes over it and over half of it agree; the best pair is extrapolated. */
static psi_status callback_slopes(const callback_probe *p, size_t j, double size, double *jacobian,
                                  double *best_step)
{
    static const double offsets[4] = {1.0, -1.0, 0.5, -0.5};
    const size_t n = p->callback->n_states, count = p->callback->n_values;
    double best = HUGE_VAL;
    int exponent;
    frexp(size, &exponent);
    double step = ldexp(PSI_FIRST_STEP, exponent); /* a power of two adds to x exactly */

    for (int trial = 0; trial < CALLBACK_TRIALS; trial++, step *= CALLBACK_SHRINK) {
        if (trial && step < 1e4 * PSI_EPSILON * fabs(p->x[j])) break;
        for (size_t row = 0; row < 4; row++)
            if (callback_sample(p, row, j, offsets[row] * step, j, 0.0)) return PSI_CALLBACK;

        double worst = psi_all_finite(p->samples, 4 * count) ? 0.0 : HUGE_VAL;
        for (size_t i = 0; i < count; i++) {
            const double *s = p->samples + i;
            const double wide = s[0] - s[count], narrow = 2 * (s[2 * count] - s[3 * count]);
            const double gap = fabs(wide - narrow);
            const double change = fabs(narrow) + fabs(s[0] - s[2 * count]);
            if (gap > CALLBACK_ROUNDING * (fabs(s[0]) + fabs(s[count])))
                worst = fmax(worst, gap / (gap + change));
            p->samples[i] = (narrow + (narrow - wide) / 3) / (2 * step);
        }
        if (trial == 0 || worst < best) {
            best = worst, *best_step = step;
            for (size_t i = 0; i < count; i++) jacobian[i * n + j] = p->samples[i];
        } else if (best < 1e-3) {
            break; /* noise in the function has taken over */
        }
        if (best <= CALLBACK_AGREEMENT) break;
    }
    return PSI_OK;
}

/* The entries (i, j, k) for every i. With j == k the four corners make a second difference.
 * `terms` is the size of what each value is made of: a value near zero still rounds with that. */
static psi_status callback_curvatures(const callback_probe *p, size_t j, size_t k,
                                      const double *steps, const double *terms, double *hessian)
{
    const size_t count = p->callback->n_values, stride = psi_triangle(p->callback->n_states);
    const double dj = steps[j] / 2, dk = steps[k] / 2;
    for (size_t row = 0; row < 4; row++)
        if (callback_sample(p, row, j, row & 1 ? -dj : dj, k, row & 2 ? -dk : dk))
            return PSI_CALLBACK;

    for (size_t i = 0; i < count; i++) {
        const double *s = p->samples + i;
        const double bend = (s[0] - s[count]) - (s[2 * count] - s[3 * count]);
        const double size = fabs(s[0]) + fabs(s[count]) + fabs(s[2 * count]) + fabs(s[3 * count]);
        const int is_rounding = fabs(bend) <= CALLBACK_ROUNDING * (size + terms[i]);
        hessian[i * stride + psi_triangle(j) + k] = is_rounding ? 0.0 : bend / steps[j] / steps[k];
    }
    return PSI_OK;
}

static psi_status callback_evaluate(const psi_function *self, const double *x, const double *u,
                                    const double *scale, double *value, double *jacobian,
                                    double *hessian, double *work)
{
    const psi_callback *callback = self->context;
    const size_t n = self->n_states, count = self->n_values;
    const callback_probe probe = {callback, x, u, value, work, work + 2 * n + count};
    double *steps = work + n, *terms = steps + n;
    if (hessian && self->order < 2) return PSI_BAD_ARGUMENT;
    if (callback->call(x, u, value, callback->data)) return PSI_CALLBACK;
    if (!jacobian) return PSI_OK;

    psi_copy(probe.point, x, n);
    for (size_t j = 0; j < n; j++) {
        const double size = fmax(fabs(x[j]), scale ? scale[j] : 1.0);
        if (callback_slopes(&probe, j, size > PSI_LEAST_SIZE ? size : 1.0, jacobian, steps + j))
            return PSI_CALLBACK;
    }
    if (!hessian) return PSI_OK;

    for (size_t i = 0; i < count; i++) {
        terms[i] = 0.0;
        for (size_t j = 0; j < n; j++) terms[i] += fabs(jacobian[i * n + j] * x[j]);
    }
    for (size_t j = 0; j < n; j++)
        for (size_t k = 0; k <= j; k++)
            if (callback_curvatures(&probe, j, k, steps, terms, hessian)) return PSI_CALLBACK;
    return PSI_OK;
}

static psi_status callback_evaluate_many(const psi_function *self, size_t count, const double *x,
                                         const double *u, double *values, double *work)
{
    const psi_callback *callback = self->context;
    double *point = work, *value = work + self->n_states;
    for (size_t k = 0; k < count; k++) {
        for (size_t j = 0; j < self->n_states; j++) point[j] = x[j * count + k];
        if (callback->call(point, u, value, callback->data)) return PSI_CALLBACK;
        for (size_t i = 0; i < self->n_values; i++) values[i * count + k] = value[i];
    }
    return PSI_OK;
}

PSI_API psi_status psi_function_from_callback(psi_function *function, const psi_callback *callback,
                                              int order)
{
    if (!function || !callback || !callback->call) return PSI_BAD_ARGUMENT;
    const size_t n = callback->n_states, count = callback->n_values;
    const psi_function made = {
        .n_states = n, .n_inputs = callback->n_inputs, .n_values = count, .order = order,
        .n_hessian = order == 2 ? count * psi_triangle(n) : 0,
        .work = 2 * n + 5 * count, .context = callback,
        .evaluate = callback_evaluate, .evaluate_many = callback_evaluate_many,
    };
    if (!psi_function_valid(&made)) return PSI_BAD_ARGUMENT;
    *function = made;
    return PSI_OK;
}
