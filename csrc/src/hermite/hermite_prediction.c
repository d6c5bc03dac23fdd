/* The density of a prediction at given points, in the best form that it has.
 *
 * The fused method's mixture is exact but for quadrature. As a density it is a comb, however,
 * unless the process noise blends neighbouring centres, and its cost is the square of the nodes.
 * The prediction's series serves otherwise. That is exact for an affine f and Gaussian noise, and
 * close wherever the noise is small, because f then bends little in a step. No series has the tails
 * of Student's t, but that noise is a mixture of Gaussians of many scales, and each has a series.
 */
#include "hermite_filter.h"

/* The mean square distance between neighbouring centres, in units of the noise. The mixture then
 * ripples by 2 exp(-2 pi^2 / 3), which is 0.3%. */
#define PREDICTION_MOST_GAP 3.0
#define PREDICTION_MOST_STATES 3

/* The scales start where their log density has fallen by this much, and step by this share of the
 * spread that one draw of the noise leaves them. */
#define PREDICTION_SCALE_DEPTH 10.0
#define PREDICTION_SCALE_STEP 0.9

/* The last few steps lengthen, by a factor of e in this many, so as to reach any jump. */
#define PREDICTION_SCALE_TAIL 7
#define PREDICTION_SCALE_GROWTH 2.5

/* `to` becomes the rows `factor` z, in units of the process noise. NULL is the identity. */
static void prediction_in_noise_units(psi_hermite *filter, const double *factor, const double *z,
                                      size_t count, double *to)
{
    const int n = filter->n;
    double *zeros = hermite_vector(filter, 2), *B = hermite_matrix(filter, 3);
    psi_clear(zeros, n);
    for (int i = 0; i < n * n; i++) B[i] = factor ? factor[i] : i % (n + 1) == 0;
    psi_hermite_solve(n, PSI_AT(filter, w.factor), B, n);
    PSI_NODES(filter->simd, affine)(n, n, zeros, B, z, count, to);
}

/* The worst, over the rule's axes, of the mean square distance between neighbours. */
static double prediction_gap(const psi_hermite *filter, const hermite_rule *rule, const double *e)
{
    const double *weights = PSI_ARRAY(filter, rule->weights);
    double worst = 0.0;
    for (size_t stride = 1; stride < rule->count; stride *= rule->nodes) {
        const size_t line = stride * rule->nodes;
        double sum = 0.0;
        for (const double *row = e; row < e + filter->n * rule->width; row += rule->width)
            for (size_t first = 0; first < rule->count; first += line)
                for (size_t j = first; j < first + line - stride; j++) {
                    const double gap = row[j + stride] - row[j];
                    sum += (weights[j] + weights[j + stride]) / 2 * gap * gap;
                }
        if (!(sum <= worst)) worst = sum;
    }
    return filter->w_dof ? worst * filter->w_dof / (filter->w_dof - 2) : worst;
}

PSI_PRIVATE psi_status psi_hermite_blend(psi_hermite *filter, const hermite_estimate *from,
                                         hermite_prediction *prediction)
{
    const int n = filter->n;
    const hermite_rule *rules[] = {&filter->coarse, &filter->outer, &filter->fine};
    const double *origin = PSI_ARRAY(filter, prediction->series->mean);
    double *centres = PSI_AT(filter, centres), *e = PSI_AT(filter, x);
    double *spread = PSI_AT(filter, spread);
    hermite_mixture mixture;

    prediction->form = HERMITE_AS_SERIES;
    for (int i = 0; i < n; i++)
        if (n > PREDICTION_MOST_STATES || !PSI_AT(filter, w.factor)[i * n + i]) return PSI_OK;
    for (int r = 0; r < (n == 1 ? 3 : 1); r++) {
        if (r && rules[r]->nodes <= filter->coarse.nodes) continue;
        const size_t width = rules[r]->width;
        const psi_status status =
            psi_hermite_fused_mixture(filter, from, rules[r], prediction->cap, &mixture);
        if (status != PSI_OK) return status == PSI_CALLBACK ? status : PSI_OK;
        for (int i = 0; i < n; i++)
            for (size_t j = i * width; j < (i + 1) * width; j++) spread[j] = centres[j] - origin[i];
        prediction_in_noise_units(filter, NULL, spread, width, e);
        if (!(prediction_gap(filter, rules[r], e) <= PREDICTION_MOST_GAP)) continue;
        filter->placed = -1;
        psi_copy(centres, e, n * width);
        prediction->form = HERMITE_AS_MIXTURE;
        prediction->rule = rules[r];
        break;
    }
    return PSI_OK;
}

/* The logarithm of det(L) / det(other), over the axes that have a spread. */
static double prediction_log_ratio(int n, const double *L, const double *other)
{
    double sum = 0.0;
    for (int i = 0; i < n * n; i += n + 1)
        if (L[i] > 0.0 && other[i] > 0.0) sum += log(L[i] / other[i]);
    return sum;
}

static hermite_density prediction_scale(const psi_hermite *filter, int j)
{
    const size_t offset = j * filter->scale_stride;
    const hermite_density *first = &filter->scales;
    return (hermite_density){first->mean + offset, first->factor + offset, first->c + offset,
                             filter->order};
}

/* The noise is Gaussian given its precision exp(t), which has a gamma density of shape dof / 2. The
 * trapezoid rule in t converges geometrically, wherever the noise falls. */
static psi_status prediction_split(psi_hermite *filter, const hermite_estimate *from,
                                   hermite_prediction *prediction)
{
    const int n = filter->n;
    const hermite_density usual = filter->w;
    const double dof = filter->w_dof, shape = dof / 2, depth = PREDICTION_SCALE_DEPTH / shape;
    const double step = PREDICTION_SCALE_STEP / sqrt(shape + n / 2.0);
    const double first = log(1 + depth + sqrt(2 * depth));
    double total = 0.0;
    psi_status status = PSI_OK;

    filter->w.factor = filter->given_w.factor;
    for (int j = 0; j < HERMITE_SCALES && status == PSI_OK; j++) {
        const double more =
            exp((j + PREDICTION_SCALE_TAIL - HERMITE_SCALES) / PREDICTION_SCALE_GROWTH);
        const double t = first - step * (j + PREDICTION_SCALE_GROWTH * more);
        const double scale = sqrt((dof - 2) / dof * exp(-t));
        const double log_share = shape * (1 + t - exp(t)) + log(1 + more);
        hermite_density part = prediction_scale(filter, j);
        for (int i = 0; i < n * n; i++)
            PSI_AT(filter, w.factor)[i] = scale * PSI_ARRAY(filter, usual.factor)[i];
        status = psi_hermite_fused_project(filter, from, &part);
        prediction->log_scale[j] =
            log_share + prediction_log_ratio(n, PSI_ARRAY(filter, prediction->series->factor),
                                             PSI_ARRAY(filter, part.factor));
        total += exp(log_share);
    }
    filter->w = usual;
    if (status != PSI_OK) return status == HERMITE_BREAKDOWN ? PSI_OK : status;
    for (int j = 0; j < HERMITE_SCALES; j++) prediction->log_scale[j] -= log(total);
    prediction->form = HERMITE_AS_SCALES;
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_hermite_prepare(psi_hermite *filter, const hermite_estimate *from,
                                           hermite_prediction *prediction)
{
    const double dof = filter->w_dof, half = filter->n / 2.0;
    prediction->form = HERMITE_AS_SERIES;
    if (!from->predicted || (filter->f.affine && filter->w.order == 2 && !dof)) return PSI_OK;

    const psi_status status = psi_hermite_blend(filter, from, prediction);
    if (status != PSI_OK) return status;
    if (prediction->form == HERMITE_AS_SERIES)
        return dof ? prediction_split(filter, from, prediction) : PSI_OK;
    *prediction->log_scale = prediction_log_ratio(
        filter->n, PSI_ARRAY(filter, prediction->series->factor), PSI_AT(filter, w.factor));
    if (dof)
        *prediction->log_scale +=
            psi_log_gamma(dof / 2 + half) - psi_log_gamma(dof / 2) - half * log(dof / 2 - 1);
    return PSI_OK;
}

/* The sum over the mixture, at the points `factor` z. */
static psi_kernel_sum prediction_job(psi_hermite *filter, const hermite_prediction *prediction,
                                     const double *factor, const double *z, size_t count)
{
    prediction_in_noise_units(filter, factor, z, count, PSI_AT(filter, x));
    return (psi_kernel_sum){
        .terms = HERMITE_TERMS(filter, terms), .c = PSI_AT(filter, w.c), .dof = filter->w_dof,
        .degree = hermite_degree(&filter->w, prediction->cap),
        .centres = PSI_AT(filter, centres), .shares = PSI_AT(filter, weights),
        .width = prediction->rule->width, .points = PSI_AT(filter, x), .count = count,
        .e = PSI_AT(filter, spread), .row = PSI_AT(filter, logs), .table = PSI_AT(filter, table)};
}

/* `logs` follows the largest term so far, so that none overflows. */
static void prediction_sum_scales(psi_hermite *filter, const hermite_prediction *prediction,
                                  const double *z, size_t width, double *sums, double *logs)
{
    const int n = filter->n;
    double *T = hermite_matrix(filter, 3), *zeros = hermite_vector(filter, 2);
    double *own_z = PSI_AT(filter, spread), *row = PSI_AT(filter, logs);

    psi_clear(zeros, n);
    psi_clear(sums, width);
    for (size_t k = 0; k < width; k++) logs[k] = -PSI_HIGHEST;
    for (int j = 0; j < HERMITE_SCALES; j++) {
        const hermite_density part = prediction_scale(filter, j);
        const double *L = PSI_ARRAY(filter, part.factor);
        const int degree = hermite_degree(&part, prediction->cap);
        psi_copy(T, PSI_ARRAY(filter, prediction->series->factor), n * n);
        psi_hermite_solve(n, L, T, n);
        for (int i = 0; i < n * n; i += n + 1)
            if (!T[i]) T[i] = 1.0; /* an axis with no spread is standard normal in each */
        PSI_NODES(filter->simd, affine)(n, n, zeros, T, z, width, own_z);
        for (size_t k = 0; k < width; k++) row[k] = prediction->log_scale[j];
        PSI_NODES(filter->simd, add_squares)(n, own_z, width, -0.5, row);
        for (size_t k = 0; k < width; k++) {
            const double rise = row[k] - logs[k];
            const double share = fabs(rise) < -PSI_LEAST_LOG ? exp(-fabs(rise)) : 0.0;
            if (rise > 0.0) sums[k] *= share, logs[k] = row[k];
            row[k] = rise > 0.0 ? 1.0 : share;
        }
        if (degree)
            PSI_NODES(filter->simd, weigh)(HERMITE_TERMS(filter, terms), degree,
                                           PSI_ARRAY(filter, part.c), own_z, width, row,
                                           PSI_AT(filter, table));
        psi_axpy(sums, 1.0, row, width);
    }
}

PSI_PRIVATE void psi_hermite_prior_at(psi_hermite *filter, const hermite_prediction *prediction,
                                      const hermite_rule *rule, const double *z)
{
    const hermite_density *series = prediction->series;
    const size_t width = rule->width;
    double *weights = PSI_AT(filter, prior_weights), *logs = PSI_AT(filter, prior_logs);

    if (prediction->form == HERMITE_AS_SERIES) {
        psi_clear(logs, width);
        hermite_weigh(filter, series, prediction->cap, rule, z, weights);
        return;
    }
    if (prediction->form == HERMITE_AS_MIXTURE) {
        psi_kernel_sum job =
            prediction_job(filter, prediction, PSI_ARRAY(filter, series->factor), z, width);
        job.sums = weights, job.logs = logs;
        PSI_NODES(filter->simd, kernel_sum)(&job);
        for (size_t k = 0; k < width; k++) logs[k] += *prediction->log_scale;
    } else {
        prediction_sum_scales(filter, prediction, z, width, weights, logs);
    }
    PSI_NODES(filter->simd, fold)(PSI_ARRAY(filter, rule->weights), width, weights, logs);
    PSI_NODES(filter->simd, add_squares)(filter->n, z, width, 0.5, logs);
}

PSI_PRIVATE const double *psi_hermite_pull_back(psi_hermite *filter,
                                                const hermite_prediction *prediction,
                                                const double *factor, const double *z,
                                                size_t count)
{
    psi_kernel_sum job = prediction_job(filter, prediction, factor, z, count);
    double norm;
    job.posterior = PSI_AT(filter, posterior), job.back = PSI_AT(filter, e);
    PSI_NODES(filter->simd, kernel_sum)(&job);
    PSI_NODES(filter->simd, normalize)(job.back, job.width, &norm);
    return job.back;
}
