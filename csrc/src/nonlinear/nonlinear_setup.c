/* Making a nonlinear filter: checking its parts, and laying it out. */
#include "../function/function_timed.h"
#include "bounds.h"
#include "noise.h"
#include "nonlinear_internal.h"

static const psi_nonlinear_extras nonlinear_no_extras = {.gate = 0.0};

static size_t nonlinear_max(size_t a, size_t b) { return a > b ? a : b; }

/* Whether a method can run a function of n states. */
static int nonlinear_can_run(psi_nonlinear_method method, const psi_function *g, size_t n)
{
    if (!psi_function_valid(g) || g->n_states != n) return 0;
    if (method != PSI_SECOND_ORDER) return g->order >= 1 || (method == PSI_UNSCENTED && !g->affine);
    const double rows = fmin((double)g->n_values * (double)n, 2.0 * (double)g->n_hessian);
    return g->order == 2 && (double)n * rows < (double)(PSI_FUNCTION_MAX_WORK / 2);
}

static int nonlinear_setup_valid(const psi_nonlinear_options *s)
{
    if (!s || !s->Q || !s->R || !s->f || (unsigned)s->method > PSI_UNSCENTED) return 0;
    const size_t n = s->f->n_values;
    if (!nonlinear_can_run(s->method, s->f, n) || !nonlinear_can_run(s->method, s->h, n) ||
        s->h->n_inputs != s->f->n_inputs)
        return 0;
    if (s->method != PSI_UNSCENTED) return 1;
    const double squared_spread = s->alpha * s->alpha * ((double)n + s->kappa);
    const double centre = (double)n * s->beta + s->alpha * s->alpha * s->kappa;
    return s->alpha > 0 && squared_spread >= PSI_TINIEST && centre >= 0 &&
           isfinite(squared_spread + centre);
}

static int nonlinear_sensor_valid(psi_nonlinear_method method, const psi_sensor *sensor, size_t n)
{
    const psi_function *h = sensor->h;
    if (!nonlinear_can_run(method, h, n)) return 0;
    return sensor->varying_R ? psi_noise_valid(sensor->varying_R, h->n_values, n, h->n_inputs)
                             : sensor->R != NULL;
}

/* How many inputs `input_cov` is for; 0 if it has no effect. */
static size_t nonlinear_uncertain_inputs(const psi_nonlinear_extras *e, size_t n)
{
    const psi_function *by_input = e->f_by_input ? e->f_by_input : e->h_by_input;
    return by_input && by_input->n_states > n ? by_input->n_states - n : 0;
}

static int nonlinear_extras_valid(const psi_nonlinear_options *s, const psi_nonlinear_extras *e)
{
    const size_t n = s->f->n_states, m = s->f->n_inputs, p = s->h->n_values;
    const size_t uncertain = nonlinear_uncertain_inputs(e, n);
    const psi_function *by_input[] = {e->f_by_input, e->h_by_input}, *normalize = e->normalize;
    int valid = e->gate >= 0.0 && e->gate <= PSI_HIGHEST && (e->sensors || !e->n_sensors);
    valid &= !e->varying_Q || psi_noise_valid(e->varying_Q, n, n, m);
    valid &= !e->varying_R || psi_noise_valid(e->varying_R, p, n, m);
    valid &= !normalize || (nonlinear_can_run(PSI_EXTENDED, normalize, n) &&
                            normalize->n_values == n && !normalize->n_inputs);
    for (int i = 0; i < 2; i++) {
        const psi_function *g = by_input[i];
        valid &= !g || (e->input_cov && uncertain &&
                        nonlinear_can_run(PSI_EXTENDED, g, n + uncertain) &&
                        g->n_values >= (i ? p : n) && uncertain + g->n_inputs <= m);
    }
    for (size_t i = 0; e->bounds && i < n; i++) {
        const double low = e->bounds[2 * i], high = e->bounds[2 * i + 1];
        valid &= low <= high && low <= PSI_HIGHEST && high >= -PSI_HIGHEST;
    }
    for (size_t i = 0; valid && i < e->n_sensors; i++)
        valid = nonlinear_sensor_valid(s->method, e->sensors + i, n);
    return valid;
}

static int nonlinear_any_extras(const psi_nonlinear_extras *e)
{
    return e->gate > 0.0 || e->iterations > 1 || e->varying_Q || e->varying_R || e->f_by_input ||
           e->h_by_input || e->bounds || e->normalize;
}

/* Widens `room` for a function, which may be NULL. */
static void nonlinear_make_room(nonlinear_room *room, const psi_function *g)
{
    if (!g) return;
    const size_t dense = g->n_values * g->n_states;
    room->work = nonlinear_max(room->work, g->work);
    room->n_hessian = nonlinear_max(room->n_hessian, g->n_hessian);
    /* The most nonzero rows that its Hessians can have between them. */
    room->hessian_rows =
        nonlinear_max(room->hessian_rows, 2 * g->n_hessian < dense ? 2 * g->n_hessian : dense);
}

static void nonlinear_make_sensor_room(nonlinear_room *room, const psi_sensor *sensor)
{
    room->p = nonlinear_max(room->p, sensor->h->n_values);
    nonlinear_make_room(room, sensor->h);
    nonlinear_make_room(room, sensor->varying_R);
}

PSI_PRIVATE int psi_nonlinear_takes(const psi_nonlinear *filter, const psi_sensor *sensor)
{
    nonlinear_room needed = filter->room;
    if (!nonlinear_sensor_valid(filter->method, sensor, filter->n)) return 0;
    nonlinear_make_sensor_room(&needed, sensor);
    return !memcmp(&needed, &filter->room, sizeof needed);
}

static nonlinear_room nonlinear_room_for(const psi_nonlinear_options *setup,
                                         const psi_nonlinear_extras *extras)
{
    const psi_sensor own = {setup->h, setup->R, extras->varying_R, setup->angles};
    nonlinear_room room = {0, 0, 0, 0};
    nonlinear_make_sensor_room(&room, &own);
    for (size_t i = 0; i < extras->n_sensors; i++)
        nonlinear_make_sensor_room(&room, extras->sensors + i);
    nonlinear_make_room(&room, setup->f);
    nonlinear_make_room(&room, extras->varying_Q);
    nonlinear_make_room(&room, extras->normalize);
    return room;
}

static size_t nonlinear_aside_size(const psi_nonlinear_extras *e, size_t n)
{
    size_t size = e->bounds ? PSI_BOUNDS_WORK(n) : 0;
    if (e->varying_Q) size = nonlinear_max(size, e->varying_Q->work);
    if (e->f_by_input) size = nonlinear_max(size, psi_noise_input_work(e->f_by_input));
    if (e->h_by_input) size = nonlinear_max(size, psi_noise_input_work(e->h_by_input));
    return size;
}

/* Fills in the sizes and offsets. Arrays start on vector boundaries if the block does. */
static void nonlinear_lay_out(psi_nonlinear *filter, const psi_nonlinear_options *setup,
                              const psi_nonlinear_extras *extras, size_t lanes)
{
    const nonlinear_room room = filter->room = nonlinear_room_for(setup, extras);
    const size_t n = setup->f->n_states, p = room.p, size = nonlinear_max(n, p);
    const size_t own = setup->h->n_values, m = nonlinear_uncertain_inputs(extras, n);
    const size_t has_extras = (size_t)nonlinear_any_extras(extras);
    const size_t height = PSI_ROUND_UP(n, lanes), tall = PSI_ROUND_UP(p, lanes);
    const size_t second = setup->method == PSI_SECOND_ORDER;
    const size_t points = setup->method == PSI_UNSCENTED ? 2 * n + 1 : 0;
    const size_t f_count = (setup->method == PSI_EXTENDED ? 2 : 3) * n;
    const size_t h_count = n + p + (second ? p : points ? n : 0);
    const size_t count = nonlinear_max(f_count, h_count);
    const size_t rows = second * room.hessian_rows;
    const size_t estimate = NONLINEAR_ESTIMATE_SIZE(n, height);
    const struct {
        size_t *offset, doubles;
    } arrays[] = {
        {&filter->now, estimate},
        {&filter->f.noise, n * height},
        {&filter->f.noise_weights, n},
        {&filter->h.noise, own * PSI_ROUND_UP(own, lanes)},
        {&filter->h.noise_weights, own},
        {&filter->h.cov, own * own},
        {&filter->h.angles, own},
        {&filter->extras, has_extras * PSI_DOUBLES(sizeof(nonlinear_extras))},
        {&filter->input_cov, m * m},
        {&filter->bounds, extras->bounds ? 2 * n : 0},
        {&filter->smoothed, n + n * n},
        {&filter->scratch, 0},
        {&filter->corrected, estimate},
        {&filter->predicted, estimate},
        {&filter->f.mean, height},
        {&filter->f.columns, f_count * height},
        {&filter->f.weights, f_count},
        {&filter->error, tall}, /* these three are cleared together */
        {&filter->h.mean, tall},
        {&filter->h.columns, h_count * tall},
        {&filter->h.weights, h_count},
        {&filter->std, height},
        {&filter->jacobian, size * n},
        {&filter->transposed, n * nonlinear_max(height, tall)},
        {&filter->hessian, second * room.n_hessian},
        {&filter->work, room.work},
        {&filter->square, nonlinear_max(size * (nonlinear_max(height, tall) + 1), m * (m + 1))},
        {&filter->covariance, second * n * height},
        {&filter->products, rows * height},
        {&filter->indices, second * PSI_DOUBLES((n + size + 1 + rows) * sizeof(int))},
        {&filter->points, n * points},
        {&filter->values, size * points},
        {&filter->variances, p},
        {&filter->resolution, p},
        {&filter->mixing, p * tall},
        {&filter->pivots, count},
        {&filter->scaled, count},
        {&filter->extra, f_count * height},
        {&filter->regression, n * height},
        {&filter->expected, p},
        {&filter->innovation, p},
        {&filter->innovation_cov, p * p},
        {&filter->rejected, PSI_DOUBLES(p)},
        {&filter->lent.cov, size * size},
        {&filter->lent.angles, p},
        {&filter->lent.noise, size * nonlinear_max(height, tall)},
        {&filter->lent.noise_weights, size},
        {&filter->accepted, p},
        {&filter->before, has_extras * n},
        {&filter->stage, extras->normalize ? PSI_NONLINEAR_LINK(n) : 0},
        {&filter->aside, nonlinear_aside_size(extras, n)},
        {&filter->end, 0},
    };
    size_t used = PSI_ROUND_UP(PSI_DOUBLES(sizeof *filter), lanes);
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        *arrays[i].offset = psi_claim(&used, PSI_ROUND_UP(arrays[i].doubles, lanes));
    filter->n = n;
    filter->height = filter->f.height = height;
    filter->h.height = PSI_ROUND_UP(own, lanes);
    filter->has_extras = (short)has_extras;
}

PSI_PRIVATE size_t psi_nonlinear_bytes(const psi_nonlinear_options *setup,
                                       const psi_nonlinear_extras *extras, size_t lanes)
{
    psi_nonlinear measured;
    nonlinear_lay_out(&measured, setup, extras, lanes);
    return measured.end * sizeof(double);
}

PSI_API size_t psi_nonlinear_size_with(const psi_nonlinear_options *setup,
                                       const psi_nonlinear_extras *extras)
{
    if (!nonlinear_setup_valid(setup) || (extras && !nonlinear_extras_valid(setup, extras)))
        return 0;
    return psi_nonlinear_bytes(setup, extras ? extras : &nonlinear_no_extras, PSI_BUILT_LANES);
}

PSI_API size_t psi_nonlinear_size(const psi_nonlinear_options *setup)
{
    return psi_nonlinear_size_with(setup, NULL);
}

static psi_status nonlinear_check_covariance(psi_nonlinear *filter, const double *M, size_t size)
{
    return psi_covariance_within(M, size, PSI_FACTORED_TOLERANCE(size), PSI_AT(filter, square));
}

static psi_status nonlinear_take_extras(psi_nonlinear *filter, const psi_nonlinear_extras *given)
{
    const size_t n = filter->n, m = nonlinear_uncertain_inputs(given, n);
    nonlinear_extras *kept = (nonlinear_extras *)PSI_AT(filter, extras);
    kept->gate = given->gate, kept->iterations = given->iterations;
    if (given->varying_Q) kept->Q = *given->varying_Q;
    if (given->varying_R) kept->R = *given->varying_R;
    if (given->f_by_input) kept->f_by_input = *given->f_by_input;
    if (given->h_by_input) kept->h_by_input = *given->h_by_input;
    if (given->normalize) kept->normalize = *given->normalize;
    if (given->bounds) kept->bounded = 1, psi_copy(PSI_AT(filter, bounds), given->bounds, 2 * n);
    if (!m) return PSI_OK;
    psi_copy(PSI_AT(filter, input_cov), given->input_cov, m * m);
    return nonlinear_check_covariance(filter, given->input_cov, m);
}

PSI_API psi_status psi_nonlinear_init_with(psi_nonlinear *filter, size_t bytes,
                                           const psi_nonlinear_options *setup,
                                           const psi_nonlinear_extras *extras, const double *x0,
                                           const double *P0, psi_simd simd)
{
    const size_t needed = psi_nonlinear_size_with(setup, extras);
    if (!filter || !x0 || !P0 || !needed || bytes < needed) return PSI_BAD_ARGUMENT;
    const size_t n = setup->f->n_states, p = setup->h->n_values;
    if (!psi_all_finite(x0, n)) return PSI_BAD_INPUT;

    memset(filter, 0, needed);
    filter->method = setup->method;
    filter->simd = psi_simd_resolve(simd);
    nonlinear_lay_out(filter, setup, extras ? extras : &nonlinear_no_extras,
                      PSI_LANES_OF(filter->simd));
    nonlinear_map *f = &filter->f, *h = &filter->h;
    f->g = *setup->f, h->g = *setup->h;
    f->scaled = h->scaled = 1;
    if (setup->method == PSI_UNSCENTED) {
        const double states = (double)n, squared = setup->alpha * setup->alpha;
        filter->spread = sqrt(squared * (states + setup->kappa));
        filter->recentred =
            (1 - sqrt(states * setup->beta + squared * setup->kappa) / filter->spread) / states;
    }

    psi_status status;
    if ((status = nonlinear_check_covariance(filter, setup->Q, n)) ||
        (status = nonlinear_check_covariance(filter, setup->R, p)) ||
        (NONLINEAR_HAS_EXTRAS(filter) && (status = nonlinear_take_extras(filter, extras))))
        return status;
    psi_copy(PSI_ARRAY(filter, h->cov), setup->R, p * p);
    for (size_t i = 0; i < p; i++)
        PSI_ARRAY(filter, h->angles)[i] = setup->angles && setup->angles[i];
    nonlinear_factor_noise(filter, f, setup->Q);
    nonlinear_factor_noise(filter, h, setup->R);
    if (h->rank < p && h->g.order < 1 && !(extras && extras->varying_R)) return PSI_BAD_ARGUMENT;
    return psi_nonlinear_set_estimate(filter, x0, P0);
}

PSI_API psi_status psi_nonlinear_init(psi_nonlinear *filter, size_t bytes,
                                      const psi_nonlinear_options *setup, const double *x0,
                                      const double *P0, psi_simd simd)
{
    return psi_nonlinear_init_with(filter, bytes, setup, NULL, x0, P0, simd);
}

PSI_PRIVATE void psi_nonlinear_set_timed(psi_nonlinear *filter, size_t n_inputs, int Q_is_density)
{
    filter->f.g.n_inputs = n_inputs;
    filter->Q_is_density = Q_is_density != 0;
    filter->noise_from_f = Q_is_density && ((const psi_timed *)filter->f.g.context)->Q;
}

PSI_PRIVATE void psi_nonlinear_set_exact(psi_nonlinear *filter)
{
    filter->f.scaled = filter->h.scaled = 0;
}
