/* Sizing a Hermite filter, and building its tables and quadrature rules. */
#include "hermite_filter.h"

#define SETUP_MAX_STATES 10 /* three nodes along each of more axes pass PSI_HERMITE_MAX_GRID */
#define SETUP_MAX_DOUBLES (PSI_HERMITE_MAX_BYTES / sizeof(double))

/* Estimated quadrature errors: under the first, nodes stay put; over the second, a step falls
 * back to a Gaussian. */
#define SETUP_GOOD_ERROR 1e-4
#define SETUP_USABLE_ERROR 0.02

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

static void setup_claim_rule(size_t *used, hermite_rule *rule, int n, int nodes)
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
    rule->width = psi_nodes_width(rule->count);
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

/* Copy the sizes and options, and settle the defaults. Returns the nodes along an axis, or 0. */
static int setup_options(psi_hermite *filter, const psi_hermite_options *config)
{
    static const unsigned char usual_nodes[SETUP_MAX_STATES] = {16, 14, 9, 7, 5, 5, 4, 3, 3, 3};
    const psi_function *f = config ? config->f : NULL, *h = config ? config->h : NULL;

    if (!f || !h || f->n_states < 1 || f->n_states > SETUP_MAX_STATES) return 0;
    if (f->n_values != f->n_states || h->n_states != f->n_states) return 0;
    if (h->n_inputs != f->n_inputs || f->n_inputs > PSI_FUNCTION_MAX_SIZE) return 0;
    if (h->n_values < 1 || h->n_values > PSI_FUNCTION_MAX_SIZE) return 0;
    if (!f->evaluate_many || !h->evaluate || h->order < 1) return 0;
    if (config->method != PSI_HERMITE_FUSED && config->method != PSI_HERMITE_SERIES) return 0;

    memset(filter, 0, sizeof *filter);
    filter->f = *f;
    filter->h = *h;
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

/* `top` is the highest degree of any series over z. */
typedef struct {
    int top, v_degree, e_dims, joint_degree;
} setup_tables;

static setup_tables setup_table_sizes(const psi_hermite *filter, const psi_hermite_options *config)
{
    const int order = filter->order, w_degree = setup_noise_degree(&config->process_noise);
    setup_tables sizes;
    sizes.top = psi_greater((order + filter->degree * (order + 1)) / 2, w_degree);
    sizes.v_degree = setup_noise_degree(&config->measurement_noise);
    sizes.e_dims = sizes.v_degree ? filter->p : psi_lesser(filter->n, filter->p);
    sizes.joint_degree = psi_greater(order > 2 ? order : 0, w_degree) + sizes.v_degree;
    return sizes;
}

static void setup_claim_scratch(size_t *used, psi_hermite *filter, setup_tables sizes)
{
    const int n = filter->n, p = filter->p, order = filter->order, dims = n + sizes.e_dims;
    const double size = n + p, terms = psi_terms_count(n, order);
    const double f_terms = psi_terms_count(n, filter->degree), top = psi_terms_count(n, sizes.top);
    const double e_terms = psi_terms_count(sizes.e_dims, sizes.joint_degree);
    const double width = fmax(fmax((double)filter->coarse.width, (double)filter->fine.width),
                              fmax((double)filter->exact.width, f_terms + PSI_MOST_LANES - 1));

    filter->H = setup_claim(used, (double)p * n);
    filter->offset = setup_claim(used, p);
    filter->residual = setup_claim(used, p);
    filter->innovation = setup_claim(used, p);
    filter->rejected = setup_claim(used, PSI_DOUBLES((size_t)p));
    filter->array = setup_claim(used, 2 * size * size);
    filter->e_offset = setup_claim(used, p);
    filter->e_slope = setup_claim(used, (double)p * n);
    filter->frame_mean = setup_claim(used, n);
    filter->frame_factor = setup_claim(used, n * n);
    filter->vectors = setup_claim(used, HERMITE_VECTORS * size);
    filter->matrices = setup_claim(used, HERMITE_MATRICES * n * n);
    filter->jump = setup_claim(used, size * (size + p));
    filter->forms = setup_claim(used, size * dims + (double)sizes.e_dims * p);
    filter->series = setup_claim(used, terms);
    filter->sums = setup_claim(used, terms * terms);
    filter->line = setup_claim(used, 3 * PSI_HERMITE_MAX_NODES);
    filter->joint = setup_claim(used, 2 * psi_terms_count(dims, sizes.joint_degree));
    filter->places = setup_claim(used, e_terms);
    filter->powers = setup_claim(used, order * n * top);
    filter->products = setup_claim(used, f_terms * top);
    filter->horner = setup_claim(used, fmax(psi_terms_count(n + 1, order - 1),
                                            psi_terms_count(dims + 1, sizes.joint_degree - 1)));
    filter->table = setup_claim(used, PSI_NODES_BLOCK * (fmax(terms, f_terms) + e_terms + 1));
    filter->function_work = setup_claim(used, fmax((double)filter->f.work, (double)filter->h.work));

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

/* Returns the filter's length in bytes, or 0. */
static size_t setup_layout(psi_hermite *filter, const psi_hermite_options *config)
{
    const int nodes = setup_options(filter, config);
    if (!nodes) return 0;
    const int n = filter->n, fused = filter->method == PSI_HERMITE_FUSED;
    const setup_tables sizes = setup_table_sizes(filter, config);
    size_t used = PSI_DOUBLES(sizeof *filter);

    filter->angle = setup_claim(&used, PSI_DOUBLES((size_t)filter->p));
    setup_claim_density(&used, &filter->w, n, setup_noise_degree(&config->process_noise));
    setup_claim_density(&used, &filter->v, filter->p, sizes.v_degree);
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
    setup_claim_rule(&used, &filter->coarse, n, nodes);
    setup_claim_rule(&used, &filter->fine, n, fused ? setup_fine_nodes(n, nodes) : 0);
    setup_claim_rule(&used, &filter->exact, n, fused || filter->f.affine ? 0 : filter->degree + 1);
    setup_claim_scratch(&used, filter, sizes);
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
    rule->good = pow(SETUP_GOOD_ERROR, 1.0 / nodes);
    rule->usable = pow(SETUP_USABLE_ERROR, 1.0 / nodes);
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
    const psi_status status = psi_covariance_within(given->cov, dims, PSI_FACTORED_TOLERANCE(dims),
                                                    PSI_AT(filter, array));
    if (status != PSI_OK) return status;
    return psi_hermite_cholesky(dims, given->cov, PSI_ARRAY(filter, density->factor))
               ? PSI_OK
               : PSI_INDEFINITE;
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

PSI_API size_t psi_hermite_size(const psi_hermite_options *config)
{
    psi_hermite filter;
    return setup_layout(&filter, config);
}

PSI_API psi_status psi_hermite_init(psi_hermite *filter, size_t size,
                                    const psi_hermite_options *config, psi_simd simd)
{
    const size_t needed = psi_hermite_size(config);
    if (!filter || !needed || size < needed) return PSI_BAD_ARGUMENT;
    memset(filter, 0, needed);
    setup_layout(filter, config);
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
    if (config->angles) memcpy(PSI_AT(filter, angle), config->angles, p);

    psi_status status = setup_density(filter, &config->process_noise, n, &filter->w);
    if (status == PSI_OK) status = setup_density(filter, &config->measurement_noise, p, &filter->v);
    if (status == PSI_OK)
        status = setup_density(filter, &config->prior, n, &filter->estimates[0].density);
    return status;
}
