/* Sizing a Hermite filter, and building its tables and quadrature rules. */
#include "../nonlinear/noise.h"
#include "hermite_filter.h"

#define SETUP_MAX_STATES 10 /* three nodes along each of more axes pass PSI_HERMITE_MAX_GRID */
#define SETUP_MAX_DOUBLES (PSI_HERMITE_MAX_BYTES / sizeof(double))

/* Estimated quadrature errors: under the first, nodes stay put; over the second, a step falls
 * back to a Gaussian. */
#define SETUP_GOOD_ERROR 1e-4
#define SETUP_USABLE_ERROR 0.02

/* Nodes that give a posterior's fourth moments by themselves stay put only under this. */
#define SETUP_CLOSE_ERROR 1e-8

/* A likelihood of any shape needs more nodes than a Gaussian one, and one state can afford them. */
#define SETUP_NODES_TO_INTEGRATE 32

/* Claims are whole vectors, and saturate so that no configuration overflows the total. */
static size_t setup_claim(size_t *used, double doubles)
{
    const size_t offset = psi_nodes_width(*used);
    *used = offset + doubles > SETUP_MAX_DOUBLES ? SETUP_MAX_DOUBLES + 1 : offset + (size_t)doubles;
    return offset;
}

static size_t setup_claim_terms(size_t *used, int dims, int degree)
{
    const size_t length = psi_terms_length(dims, degree);
    return setup_claim(used, length ? (double)length : HUGE_VAL);
}

static void setup_claim_density(size_t *used, hermite_density *density, int dims, int order)
{
    density->order = psi_greater(order, 2);
    density->mean = setup_claim(used, dims);
    density->factor = setup_claim(used, (double)dims * dims);
    density->c = setup_claim(used, psi_terms_count(dims, order));
}

static void setup_claim_rule(size_t *used, hermite_rule *rule, int n, int nodes, size_t lanes)
{
    if (!nodes) return;
    rule->nodes = nodes;
    rule->count = 1;
    for (int k = 0; k < n; k++) {
        rule->anchor += nodes / 2 * rule->count;
        rule->count *= nodes;
        if (rule->count > PSI_HERMITE_MAX_GRID) {
            setup_claim(used, HUGE_VAL);
            return;
        }
    }
    rule->width = PSI_ROUND_UP(rule->count, lanes);
    rule->margin = rule->count / nodes;
    rule->stencils = setup_claim(used, 2.0 * n * rule->width);
    rule->points = setup_claim(used, (double)n * rule->width);
    rule->weights = setup_claim(used, (double)rule->width);
}

static int setup_noise_degree(const psi_hermite_density *noise)
{
    return noise->order > 2 ? noise->order : 0;
}

static int setup_order_valid(int order, int highest)
{
    return order == 0 || (order >= 2 && order <= highest);
}

static int setup_own_is_integrated(const psi_hermite *filter)
{
    const hermite_sensor *own = &filter->own;
    return own->nonlinear || own->varying_R.n_values || own->dof > 0.0;
}

static int setup_may_integrate(const psi_hermite *filter, const psi_hermite_extras *extras)
{
    int any = setup_own_is_integrated(filter) || filter->w_dof > 0.0;
    for (size_t i = 0; i < extras->n_sensors; i++) {
        const psi_sensor *sensor = extras->sensors + i;
        any |= sensor->h && (!sensor->h->affine || sensor->varying_R);
    }
    return any;
}

/* Copy the extras, unless they are invalid. */
static int setup_extras(psi_hermite *filter, const psi_hermite_options *config,
                        const psi_hermite_extras *extras)
{
    const size_t n = filter->n, m = filter->m;
    const psi_hermite_density *w = &config->process_noise, *v = &config->measurement_noise;
    const double w_dof = extras->process_dof, v_dof = extras->measurement_dof;
    const psi_function *Q = extras->varying_Q, *R = extras->varying_R;

    if (!(v_dof >= 0.0 && v_dof <= PSI_DENSITY_MAX_DOF)) return 0;
    if (w_dof != 0.0 && !(w_dof > 2.0 && w_dof <= PSI_DENSITY_MAX_DOF)) return 0;
    if (w_dof > 0.0 && config->method != PSI_HERMITE_FUSED) return 0;
    /* A noise is of one kind. */
    if ((w->order > 2) + (w_dof > 0.0) + !!Q > 1 || (v->order > 2) + (v_dof > 0.0) + !!R > 1)
        return 0;
    if ((Q && !psi_noise_valid(Q, n, n, m)) || (R && !psi_noise_valid(R, filter->p, n, m)))
        return 0;
    if (extras->n_sensors && !extras->sensors) return 0;

    if (Q) filter->varying_Q = *Q;
    if (R) filter->own.varying_R = *R;
    filter->own.nonlinear = extras->nonlinear_h != 0;
    filter->own.dof = v_dof;
    filter->w_dof = w_dof;
    if (!filter->own.nonlinear && (!config->h->evaluate || config->h->order < 1)) return 0;
    return config->h->evaluate_many || !(setup_own_is_integrated(filter) || w_dof > 0.0);
}

/* Copy the sizes and options, and settle the defaults. Returns the nodes along an axis, or 0. */
static int setup_options(psi_hermite *filter, const psi_hermite_options *config,
                         const psi_hermite_extras *extras)
{
    static const unsigned char usual_nodes[SETUP_MAX_STATES] = {16, 14, 9, 7, 5, 5, 4, 3, 3, 3};
    const psi_function *f = config ? config->f : NULL, *h = config ? config->h : NULL;

    if (!f || !h || f->n_states < 1 || f->n_states > SETUP_MAX_STATES) return 0;
    if (f->n_values != f->n_states || h->n_states != f->n_states) return 0;
    if (h->n_inputs != f->n_inputs || f->n_inputs > PSI_FUNCTION_MAX_SIZE) return 0;
    if (h->n_values < 1 || h->n_values > PSI_FUNCTION_MAX_SIZE) return 0;
    if (!f->evaluate_many) return 0;
    if (config->method != PSI_HERMITE_FUSED && config->method != PSI_HERMITE_SERIES) return 0;

    memset(filter, 0, sizeof *filter);
    filter->f = *f;
    filter->own.h = *h;
    filter->f.affine = f->affine && f->order >= 1 && f->evaluate;
    filter->n = (int)f->n_states;
    filter->m = (int)f->n_inputs;
    filter->p = (int)h->n_values;
    filter->method = config->method;
    filter->automatic = config->order == 0;
    filter->order = filter->automatic ? psi_hermite_automatic_order(f->n_states) : config->order;
    filter->degree = config->method == PSI_HERMITE_FUSED || filter->f.affine ? 1 : config->degree;

    if (!setup_order_valid(filter->order, PSI_HERMITE_MAX_ORDER) ||
        !setup_order_valid(config->prior.order, filter->order) ||
        !setup_order_valid(config->process_noise.order, PSI_HERMITE_MAX_ORDER) ||
        !setup_order_valid(config->measurement_noise.order, PSI_HERMITE_MAX_ORDER))
        return 0;
    if (filter->degree < 1 || filter->degree > PSI_TERMS_MAX_DEGREE) return 0;
    if (!setup_extras(filter, config, extras)) return 0;
    if (!config->nodes) return psi_greater(usual_nodes[filter->n - 1], filter->order + 1);
    if (config->nodes <= filter->order || config->nodes > PSI_HERMITE_MAX_NODES) return 0;
    return config->nodes;
}

/* The finer rule has about ten times the nodes; with many states that would be no finer. */
static int setup_fine_nodes(int n, int nodes)
{
    static const unsigned char tenths[] = {80, 34, 20, 15};
    const int fine = n <= 4 ? psi_lesser(nodes * tenths[n - 1] / 10, PSI_HERMITE_MAX_NODES) : 0;
    return fine > nodes && pow(fine, n) <= PSI_HERMITE_MAX_GRID ? fine : 0;
}

static size_t setup_greater(size_t a, size_t b) { return a > b ? a : b; }

static size_t setup_widest(const psi_hermite *filter)
{
    return setup_greater(setup_greater(filter->coarse.width, filter->fine.width),
                         setup_greater(filter->outer.width, filter->outer_fine.width));
}

/* Grow `room` to hold a reading. */
static void setup_make_room(const psi_hermite *filter, const psi_reading *reading, int integrated,
                            hermite_room *room)
{
    room->p = setup_greater(room->p, reading->h->n_values);
    room->work = setup_greater(room->work, reading->h->work);
    if (!integrated && !filter->w_dof) return;
    room->rows = setup_greater(room->rows, psi_likelihood_rows(reading));
    room->likelihood_work =
        setup_greater(room->likelihood_work, psi_likelihood_work(reading, setup_widest(filter)));
}

/* The same for a sensor, with its own noise or a call's. Returns 0 if it is invalid. */
static int setup_room_for(const psi_hermite *filter, const psi_sensor *sensor, hermite_room *room)
{
    const psi_function *h = sensor->h, *R = sensor->varying_R;
    if (!psi_function_valid(h) || h->n_states != (size_t)filter->n) return 0;
    if (R ? !psi_noise_valid(R, h->n_values, h->n_states, h->n_inputs) : !sensor->R) return 0;
    if (h->affine && h->order < 1) return 0;
    setup_make_room(filter, &(psi_reading){.h = h}, !h->affine || R, room);
    if (R) setup_make_room(filter, &(psi_reading){.h = h, .varying_R = R}, 1, room);
    return 1;
}

PSI_PRIVATE int psi_hermite_takes(const psi_hermite *filter, const psi_sensor *sensor)
{
    hermite_room room = filter->room;
    return setup_room_for(filter, sensor, &room) && !memcmp(&room, &filter->room, sizeof room);
}

static int setup_room(psi_hermite *filter, const psi_hermite_options *config,
                      const psi_hermite_extras *extras)
{
    const int integrated = setup_own_is_integrated(filter);
    const psi_reading gaussian = {.h = config->h};
    const psi_reading own = {.h = config->h, .varying_R = extras->varying_R,
                             .noise.order = config->measurement_noise.order};
    filter->room.work = setup_greater(filter->f.work, filter->varying_Q.work);
    setup_make_room(filter, &gaussian, integrated, &filter->room);
    setup_make_room(filter, &own, integrated, &filter->room);
    for (size_t i = 0; i < extras->n_sensors; i++)
        if (!setup_room_for(filter, extras->sensors + i, &filter->room)) return 0;
    return 1;
}

/* The highest order that a posterior is projected to. */
static int setup_projected_order(const psi_hermite *filter)
{
    return filter->room.rows ? psi_greater(filter->order, HERMITE_SHAPE_ORDER) : filter->order;
}

/* `top` is the highest degree of any series over z. */
typedef struct {
    int top, v_degree, e_dims, joint_degree;
} setup_tables;

static setup_tables setup_table_sizes(const psi_hermite *filter, const psi_hermite_options *config)
{
    const int order = filter->order, w_degree = setup_noise_degree(&config->process_noise);
    setup_tables sizes;
    sizes.top = psi_greater((order + filter->degree * (order + 1)) / 2, w_degree);
    sizes.top = psi_greater(sizes.top, setup_projected_order(filter));
    sizes.v_degree = filter->own.nonlinear ? 0 : setup_noise_degree(&config->measurement_noise);
    sizes.e_dims =
        psi_greater(sizes.v_degree ? filter->p : 0, psi_lesser(filter->n, (int)filter->room.p));
    sizes.joint_degree = psi_greater(order > 2 ? order : 0, w_degree) + sizes.v_degree;
    return sizes;
}

static void setup_claim_scratch(size_t *used, psi_hermite *filter, setup_tables sizes)
{
    const int n = filter->n, p = (int)filter->room.p, order = filter->order;
    const int dims = n + sizes.e_dims;
    const double size = n + p, terms = psi_terms_count(n, order);
    const double projected = psi_terms_count(n, setup_projected_order(filter));
    const double f_terms = psi_terms_count(n, filter->degree), top = psi_terms_count(n, sizes.top);
    const double tabulated = fmax(fmax(projected, f_terms), psi_terms_count(n, filter->w.order));
    const double e_terms = psi_terms_count(sizes.e_dims, sizes.joint_degree);
    const double width = fmax((double)setup_widest(filter),
                              fmax((double)filter->exact.width, f_terms + PSI_MOST_LANES - 1));

    filter->H = setup_claim(used, (double)p * n);
    filter->offset = setup_claim(used, p);
    filter->residual = setup_claim(used, p);
    filter->y_pred = setup_claim(used, p);
    filter->innovation = setup_claim(used, p);
    filter->rejected = setup_claim(used, PSI_DOUBLES((size_t)p));
    filter->array = setup_claim(used, 2 * size * size);
    filter->e_offset = setup_claim(used, p);
    filter->e_slope = setup_claim(used, (double)p * n);
    filter->frame_mean = setup_claim(used, n);
    filter->frame_factor = setup_claim(used, n * n);
    filter->vectors = setup_claim(used, HERMITE_VECTORS * size);
    filter->matrices = setup_claim(used, HERMITE_MATRICES * n * n);
    filter->jump = setup_claim(used, fmax(size * (size + p), 4.0 * n * n));
    filter->forms = setup_claim(used, size * dims + (double)sizes.e_dims * p);
    filter->series = setup_claim(used, projected);
    filter->sums = setup_claim(used, terms * terms);
    filter->line = setup_claim(used, 3 * PSI_HERMITE_MAX_NODES);
    filter->joint = setup_claim(used, 2 * psi_terms_count(dims, sizes.joint_degree));
    filter->places = setup_claim(used, e_terms);
    filter->powers = setup_claim(used, order * n * top);
    filter->products = setup_claim(used, f_terms * top);
    filter->horner = setup_claim(used, fmax(psi_terms_count(n + 1, order - 1),
                                            psi_terms_count(dims + 1, sizes.joint_degree - 1)));
    filter->table = setup_claim(used, PSI_NODES_BLOCK * (tabulated + e_terms + 1));
    filter->function_work = setup_claim(used, (double)filter->room.work);

    filter->z = setup_claim(used, n * width);
    filter->x = setup_claim(used, n * width);
    filter->centres = setup_claim(used, n * width);
    filter->spread = setup_claim(used, n * width);
    filter->e = setup_claim(used, p * width);
    filter->e_rotated = setup_claim(used, sizes.e_dims * width);
    filter->weights = setup_claim(used, width);
    setup_claim(used, width / 3); /* zeros, for the neighbours that the ends of `logs` lack */
    filter->logs = setup_claim(used, width + width / 3);
    filter->posterior = setup_claim(used, width);
}

static void setup_claim_for_integrals(size_t *used, psi_hermite *filter)
{
    const hermite_room *room = &filter->room;
    const double width = (double)setup_widest(filter), p = (double)room->p;
    filter->y_cov = setup_claim(used, p * p);
    filter->prior_weights = setup_claim(used, width);
    filter->prior_logs = setup_claim(used, width);
    filter->likelihood = setup_claim(used, width);
    filter->outputs = setup_claim(used, (double)room->rows * width);
    filter->errors = setup_claim(used, p * width);
    filter->likelihood_work = setup_claim(used, (double)room->likelihood_work);
    if (!filter->w_dof) return;
    setup_claim_density(used, &filter->scales, filter->n, filter->order);
    filter->scale_stride = psi_nodes_width(*used) - filter->scales.mean;
    setup_claim(used, (HERMITE_SCALES - 1.0) * (double)filter->scale_stride);
}

/* Returns the filter's length in bytes, or 0. */
static size_t setup_layout(psi_hermite *filter, const psi_hermite_options *config,
                           const psi_hermite_extras *extras)
{
    const psi_hermite_extras none = {0};
    if (!extras) extras = &none;
    const int nodes = setup_options(filter, config, extras);
    if (!nodes) return 0;
    const int n = filter->n, fused = filter->method == PSI_HERMITE_FUSED;
    const int integrates = setup_may_integrate(filter, extras);
    const int outer = n == 1 ? psi_greater(nodes, SETUP_NODES_TO_INTEGRATE) : nodes;
    const int fine = setup_fine_nodes(n, nodes);
    size_t used = PSI_DOUBLES(sizeof *filter);

    setup_claim_rule(&used, &filter->coarse, n, nodes, PSI_MOST_LANES);
    setup_claim_rule(&used, &filter->fine, n, fused ? fine : 0, PSI_MOST_LANES);
    setup_claim_rule(&used, &filter->exact, n, fused || filter->f.affine ? 0 : filter->degree + 1,
                     PSI_MOST_LANES);
    setup_claim_rule(&used, &filter->outer, n, integrates ? outer : 0, PSI_LINE);
    setup_claim_rule(&used, &filter->outer_fine, n, integrates && fine > outer ? fine : 0,
                     PSI_LINE);
    if (!setup_room(filter, config, extras)) return 0;
    const setup_tables sizes = setup_table_sizes(filter, config);

    filter->own.angle = setup_claim(&used, PSI_DOUBLES((size_t)filter->p));
    filter->own.cov = setup_claim(&used, (double)filter->p * filter->p);
    setup_claim_density(&used, &filter->w, n, setup_noise_degree(&config->process_noise));
    setup_claim_density(&used, &filter->own.v, filter->p,
                        setup_noise_degree(&config->measurement_noise));
    setup_claim_density(&used, &filter->given_w, n, 0);
    setup_claim_density(&used, &filter->given_v, (int)filter->room.p, 0);
    for (int i = 0; i < HERMITE_ESTIMATES; i++) {
        hermite_estimate *estimate = filter->estimates + i;
        setup_claim_density(&used, &estimate->density, n, filter->order);
        estimate->input = setup_claim(&used, filter->m);
        estimate->next_mean = setup_claim(&used, n);
        estimate->next_factor = setup_claim(&used, n * n);
    }
    filter->terms = setup_claim_terms(&used, n, sizes.top);
    filter->v_terms = setup_claim_terms(&used, filter->p, sizes.v_degree);
    filter->e_terms = setup_claim_terms(&used, sizes.e_dims, sizes.joint_degree);
    filter->joint_terms = setup_claim_terms(&used, n + sizes.e_dims, sizes.joint_degree);
    setup_claim_scratch(&used, filter, sizes);
    if (filter->room.rows) setup_claim_for_integrals(&used, filter);
    return used > SETUP_MAX_DOUBLES ? 0 : used * sizeof(double);
}

/* He_nodes(z) / sqrt(nodes!), and in `before` the same for nodes - 1. `roots` has sqrt(k + 1). */
static double setup_hermite(int nodes, const double *roots, double z, double *before)
{
    double value = z;
    *before = 1.0;
    for (int k = 1; k < nodes; k++) {
        const double next = (z * value - roots[k - 1] * *before) / roots[k];
        *before = value;
        value = next;
    }
    return value;
}

/* The rule along one axis. Newton's method, with the roots already found divided out, falls
 * steadily to the next root from any point above it. The gaps narrow towards the middle. */
static void setup_line(int nodes, double *roots, double *line, double *weights)
{
    double z = sqrt(4.0 * nodes), before;
    for (int k = 0; k < nodes; k++) roots[k] = sqrt(k + 1.0);
    for (int i = nodes - 1; i >= nodes / 2; i--) {
        double step = 1.0;
        for (int pass = 0; pass < 100 && fabs(step) > PSI_CONVERGED; pass++) {
            const double value = setup_hermite(nodes, roots, z, &before);
            double found = 0.0;
            for (int j = i + 1; j < nodes; j++) found += 1.0 / (z - line[j]);
            z -= step = value / (roots[nodes - 1] * before - value * found);
        }
        if (2 * i + 1 == nodes) z = 0.0;
        setup_hermite(nodes, roots, z, &before);
        line[nodes - 1 - i] = -z;
        line[i] = z;
        weights[i] = weights[nodes - 1 - i] = 1.0 / (nodes * before * before);
        z -= 2.0 / roots[nodes - 1]; /* no gap is under pi / sqrt(nodes + 1/2) */
    }
}

static void setup_rule(psi_hermite *filter, hermite_rule *rule)
{
    const int nodes = rule->nodes;
    if (!nodes) return;
    const size_t width = rule->width;
    double *line = PSI_AT(filter, line), *line_weights = line + nodes;
    double *points = PSI_ARRAY(filter, rule->points), *weights = PSI_ARRAY(filter, rule->weights);

    setup_line(nodes, line + 2 * nodes, line, line_weights);
    for (size_t j = 0; j < width; j++) {
        size_t rest = j < rule->count ? j : rule->anchor;
        weights[j] = j < rule->count;
        for (int k = 0; k < filter->n; k++, rest /= nodes) {
            const int i = (int)(rest % nodes);
            double *stencil = PSI_ARRAY(filter, rule->stencils) + 2 * k * width + j;
            points[k * width + j] = line[i];
            weights[j] *= line_weights[i];
            if (i == 0 || i == nodes - 1) continue;
            stencil[0] = 2.0 / ((line[i + 1] - line[i - 1]) * (line[i] - line[i - 1]));
            stencil[width] = 2.0 / ((line[i + 1] - line[i - 1]) * (line[i + 1] - line[i]));
        }
    }
    rule->close = pow(SETUP_CLOSE_ERROR, 1.0 / nodes);
    rule->good = pow(SETUP_GOOD_ERROR, 1.0 / nodes);
    rule->usable = pow(SETUP_USABLE_ERROR, 1.0 / nodes);
}

PSI_PRIVATE psi_status psi_hermite_take_cov(psi_hermite *filter, const double *cov, int dims,
                                            hermite_density *density)
{
    const psi_status status =
        psi_covariance_within(cov, dims, PSI_FACTORED_TOLERANCE(dims), PSI_AT(filter, array));
    if (status != PSI_OK) return status;
    return psi_hermite_cholesky(dims, cov, PSI_ARRAY(filter, density->factor)) ? PSI_OK
                                                                               : PSI_INDEFINITE;
}

static psi_status setup_density(psi_hermite *filter, const psi_hermite_density *given, int dims,
                                hermite_density *density)
{
    const size_t count = (size_t)psi_terms_count(dims, setup_noise_degree(given));
    double *mean = PSI_ARRAY(filter, density->mean), *c = PSI_ARRAY(filter, density->c);
    if (!given->cov || (count > 1 && !given->coefficients)) return PSI_BAD_ARGUMENT;

    density->order = psi_greater(given->order, 2);
    c[0] = 1.0;
    for (size_t a = (size_t)psi_terms_count(dims, 2); a < count; a++) c[a] = given->coefficients[a];
    if (given->mean) psi_copy(mean, given->mean, dims);
    if (!psi_all_finite(mean, dims) || !psi_all_finite(c, count)) return PSI_BAD_INPUT;
    return psi_hermite_take_cov(filter, given->cov, dims, density);
}

static psi_status setup_noises(psi_hermite *filter, const psi_hermite_options *config)
{
    const int n = filter->n, p = filter->p;
    const psi_density shape = {.dof = filter->w_dof};
    psi_status status = setup_density(filter, &config->process_noise, n, &filter->w);
    if (status == PSI_OK)
        status = setup_density(filter, &config->measurement_noise, p, &filter->own.v);
    if (status != PSI_OK) return status;
    for (int i = 0; i < n * n; i++)
        PSI_AT(filter, w.factor)[i] *= sqrt(psi_density_inflation(&shape));
    psi_copy(PSI_AT(filter, own.cov), config->measurement_noise.cov, p * p);
    filter->v = filter->own.v;
    return PSI_OK;
}

PSI_API size_t psi_hermite_terms(size_t dimension, int order)
{
    if (dimension > PSI_FUNCTION_MAX_SIZE || order > PSI_HERMITE_MAX_ORDER) return 0;
    const double count = psi_terms_count((int)dimension, order);
    return count > SETUP_MAX_DOUBLES ? 0 : (size_t)count;
}

PSI_API int psi_hermite_automatic_order(size_t n_states)
{
    return n_states <= 4 ? 6 : n_states <= 7 ? 4 : n_states == 8 ? 3 : 2;
}

PSI_API size_t psi_hermite_size_with(const psi_hermite_options *config,
                                     const psi_hermite_extras *extras)
{
    psi_hermite filter;
    return setup_layout(&filter, config, extras);
}

PSI_API psi_status psi_hermite_init_with(psi_hermite *filter, size_t size,
                                         const psi_hermite_options *config,
                                         const psi_hermite_extras *extras, psi_simd simd)
{
    const size_t needed = psi_hermite_size_with(config, extras);
    if (!filter || !needed || size < needed) return PSI_BAD_ARGUMENT;
    memset(filter, 0, needed);
    setup_layout(filter, config, extras);
    filter->simd = psi_simd_resolve(simd);
    filter->placed = -1;

    const int n = filter->n, p = filter->p;
    const setup_tables sizes = setup_table_sizes(filter, config);
    psi_terms_init(HERMITE_TERMS(filter, terms), n, sizes.top);
    psi_terms_init(HERMITE_TERMS(filter, v_terms), p, sizes.v_degree);
    psi_terms_init(HERMITE_TERMS(filter, e_terms), sizes.e_dims, sizes.joint_degree);
    psi_terms_init(HERMITE_TERMS(filter, joint_terms), n + sizes.e_dims, sizes.joint_degree);
    setup_rule(filter, &filter->coarse);
    setup_rule(filter, &filter->fine);
    setup_rule(filter, &filter->exact);
    setup_rule(filter, &filter->outer);
    setup_rule(filter, &filter->outer_fine);
    if (config->angles) memcpy(PSI_AT(filter, own.angle), config->angles, p);

    const psi_status status = setup_noises(filter, config);
    if (status != PSI_OK) return status;
    return setup_density(filter, &config->prior, n, &filter->estimates[0].density);
}

PSI_API size_t psi_hermite_size(const psi_hermite_options *config)
{
    return psi_hermite_size_with(config, NULL);
}

PSI_API psi_status psi_hermite_init(psi_hermite *filter, size_t size,
                                    const psi_hermite_options *config, psi_simd simd)
{
    return psi_hermite_init_with(filter, size, config, NULL, simd);
}
