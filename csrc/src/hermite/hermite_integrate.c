/* A correction by any likelihood: quadrature over the prediction's z, on nodes that move onto the
 * posterior. The likelihood is only ever evaluated, so it may have heavy tails. */
#include "hermite_grid.h"

#define INTEGRATE_REACH 10.0 /* of the nodes, in standard deviations */

/* A posterior that has moved less than this, in standard deviations, has pulled nothing far. */
#define INTEGRATE_NEAR 3.0

/* A prediction whose series adds less divergence than this is near that series. */
#define INTEGRATE_PLAIN 0.1

/* The errors that peaks between the nodes may make, as shares of the posterior: over the first the
 * finer rule is used, and over the second the posterior has collapsed. */
#define INTEGRATE_GOOD_PEAKS 1e-3
#define INTEGRATE_USABLE_PEAKS 0.5

/* The smoothness of a posterior that lies evenly on five nodes. */
#define INTEGRATE_SMOOTH 0.8

/* The weights' magnitudes over their sum, at most, for a posterior that counts as positive. */
#define INTEGRATE_PROPER_NORM 1.001

typedef struct {
    hermite_grid grid; /* first, so that its functions can find the rest */
    psi_reading reading;
    hermite_prediction prediction;
    int has_outputs; /* those of the next nodes */
    int is_good;     /* the latest nodes are */
} integrate_job;

/* Mark the nodes that have no likelihood by NaN, which the gauge passes over. */
static psi_status integrate_mark_impossible(const hermite_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const double *weights = PSI_ARRAY(filter, grid->rule->weights);
    double *logs = PSI_AT(filter, likelihood), undefined = 0.0;
    int possible = 0;
    for (size_t j = 0; j < grid->rule->width; j++) {
        if (isnan(logs[j])) undefined += weights[j];
        if (isinf(logs[j])) logs[j] = NAN;
        possible |= !isnan(logs[j]);
    }
    if (!grid->moved && undefined > GRID_MAX_LOST) return PSI_DIVERGED;
    return possible ? PSI_OK : HERMITE_BREAKDOWN;
}

static psi_status integrate_evaluate(hermite_grid *grid)
{
    integrate_job *job = (integrate_job *)grid;
    psi_hermite *filter = grid->filter;
    const hermite_density *prior = job->prediction.series;
    const size_t width = grid->rule->width;
    double *x = PSI_AT(filter, x), *outputs = PSI_AT(filter, outputs);
    double *logs = PSI_AT(filter, likelihood), *work = PSI_AT(filter, likelihood_work);
    psi_status status = PSI_OK;

    if (!job->has_outputs) {
        PSI_NODES(filter->simd, affine)(filter->n, filter->n, PSI_ARRAY(filter, prior->mean),
                                        PSI_ARRAY(filter, prior->factor), grid_z(grid), width, x);
        status = psi_likelihood_outputs(&job->reading, width, x, outputs, work);
    }
    job->has_outputs = 0;
    if (status == PSI_OK)
        status =
            psi_likelihood_given(&job->reading, width, outputs, PSI_AT(filter, errors), logs, work);
    if (status == PSI_OK && !PSI_NODES(filter->simd, finite)(logs, width))
        status = integrate_mark_impossible(grid);
    if (status == PSI_OK) psi_hermite_prior_at(filter, &job->prediction, grid->rule, grid_z(grid));
    return status;
}

static void integrate_add_logs(const hermite_grid *grid, double power, double *logs)
{
    const psi_hermite *filter = grid->filter;
    const double *prior = PSI_AT(filter, prior_logs), *likelihood = PSI_AT(filter, likelihood);
    PSI_NODES(filter->simd, add_rows)(prior, power, likelihood, grid->rule->width, logs);
}

/* A power at which the likelihood varies by a factor of e at most, over all the nodes. */
static double integrate_gentle_power(const hermite_grid *grid)
{
    const double *logs = PSI_AT(grid->filter, likelihood);
    double low = HUGE_VAL, high = -HUGE_VAL;
    for (size_t j = 0; j < grid->rule->width; j++) {
        if (logs[j] < low) low = logs[j];
        if (logs[j] > high) high = logs[j];
    }
    return fmax(1.0 / (1.0 + high - low), GRID_LEAST_POWER);
}

/* Whether the error of an angle passes half a turn between the nodes j and k. */
static int integrate_wraps(const integrate_job *job, size_t j, size_t k)
{
    const psi_reading *reading = &job->reading;
    const double *outputs = PSI_AT(job->grid.filter, outputs);
    for (int i = 0; i < job->grid.filter->p; i++, outputs += job->grid.rule->width) {
        if (!reading->angles || !reading->angles[i]) continue;
        const double from = (reading->y[i] - outputs[j]) / PSI_TURN;
        const double to = (reading->y[i] - outputs[k]) / PSI_TURN;
        if (fabs(from - round(from) - to + round(to)) > 0.5) return 1;
    }
    return 0;
}

/* The likelihood's peak may lie between the nodes j and k, and barely show at either beside the
 * tails of Student's t, or the plateau of a sensor that saturates. This is the error that it makes,
 * as a share of the posterior. The trapezoid rule errs by 2 exp(-2 pi^2 w^2) of the mass of a
 * Gaussian that is w steps wide, and by 2 exp(-2 pi w) if poles are w steps off the real line. */
static double integrate_hidden_peak(const integrate_job *job, size_t j, size_t k)
{
    const hermite_grid *grid = &job->grid;
    const psi_hermite *filter = grid->filter;
    const double *errors = PSI_AT(filter, errors), dof = job->reading.noise.dof;
    double own = 0.0, along = 0.0, step = 0.0;
    for (int i = 0; i < filter->p; i++, errors += grid->rule->width) {
        const double change = errors[k] - errors[j];
        own += errors[j] * errors[j], along -= errors[j] * change, step += change * change;
    }
    if (!(along > 0.0 && along <= step) || integrate_wraps(job, j, k)) return 0.0;

    const double least = fmax(own - along * along / step, 0.0);
    if (along > step / 2) own += step - 2 * along, j = k; /* go by the nearer node */
    double log_error = PSI_AT(filter, logs)[j] - grid->top;
    if (dof) {
        const double width = PSI_TURN * sqrt((dof + least) / step);
        int measured = 0;
        for (int i = 0; i < filter->p; i++) measured += !isnan(job->reading.y[i]);
        log_error += (dof + measured) / 2 * log((dof + own) / (dof + least)) + log(width) - width;
    } else {
        log_error += (own - least + log(4 * PSI_TURN / step) - PSI_TURN * PSI_TURN / step) / 2;
    }
    return log_error > PSI_LEAST_LOG ? fabs(grid->weights[j] / grid->total) * exp(log_error) : 0.0;
}

/* The error of all such peaks, whose signs are unrelated. The nodes are weighed for the whole
 * likelihood. */
static double integrate_hidden_peaks(const integrate_job *job)
{
    const hermite_rule *rule = job->grid.rule;
    double square = 0.0;
    for (size_t stride = 1; stride < rule->count; stride *= rule->nodes)
        for (size_t first = 0; first < rule->count; first += stride * rule->nodes)
            for (size_t j = first; j < first + stride * (rule->nodes - 1); j++) {
                const double error = integrate_hidden_peak(job, j, j + stride);
                square += error * error;
            }
    return sqrt(square);
}

/* Whether the nodes will do, at the error ratio `ratio`. */
static int integrate_judge(integrate_job *job, double ratio)
{
    job->is_good =
        ratio <= job->grid.rule->good && integrate_hidden_peaks(job) <= INTEGRATE_GOOD_PEAKS;
    return job->is_good;
}

/* The least correlation, along any axis, between the posterior's weights at neighbouring nodes. */
static double integrate_smoothness(const hermite_grid *grid)
{
    const hermite_rule *rule = grid->rule;
    const double *weights = PSI_AT(grid->filter, posterior);
    double least = HUGE_VAL;
    for (size_t stride = 1; stride < rule->count; stride *= rule->nodes) {
        double sum = 0.0;
        for (size_t first = 0; first < rule->count; first += stride * rule->nodes)
            sum += psi_dot(weights + first, weights + first + stride, stride * (rule->nodes - 1));
        least = fmin(least, sum);
    }
    return least / psi_dot(weights, weights, rule->count);
}

/* An edge, as a quantiser leaves, has a high error ratio too. But it errs by one node's weight at
 * most, which is little if the posterior spreads over many. */
static int integrate_has_collapsed(const integrate_job *job, double ratio)
{
    const hermite_grid *grid = &job->grid;
    if (ratio > grid->rule->usable && !(integrate_smoothness(grid) >= INTEGRATE_SMOOTH)) return 1;
    return !job->is_good && integrate_hidden_peaks(job) > INTEGRATE_USABLE_PEAKS;
}

/* Move the outer rule onto the posterior, and then the fine one if that was not enough. */
static psi_status integrate_find(integrate_job *job, double *ratio)
{
    hermite_grid *grid = &job->grid;
    const hermite_rule *fine = &grid->filter->outer_fine;
    for (;;) {
        psi_status status = psi_grid_look(grid, ratio);
        if (status == PSI_OK && *ratio > grid->rule->close)
            status = psi_grid_temper(grid, INTEGRATE_REACH, integrate_gentle_power(grid),
                                     grid->rule->close, ratio);
        if (status != PSI_OK) return status;
        if (integrate_judge(job, *ratio) || grid->rule->nodes >= fine->nodes) return PSI_OK;
        psi_grid_refine(grid, fine, INTEGRATE_REACH);
    }
}

/* A mixture is costly. Where its series is a fair guide, that places the nodes. */
static psi_status integrate_search(integrate_job *job, double *ratio)
{
    hermite_grid *grid = &job->grid;
    hermite_prediction *prediction = &job->prediction;
    psi_hermite *filter = grid->filter;
    const int order = hermite_degree(prediction->series, grid->cap);
    const double *c = PSI_ARRAY(filter, prediction->series->c);

    psi_grid_reset_frame(grid);
    if (prediction->form == HERMITE_AS_MIXTURE && !filter->w_dof && order >= HERMITE_SHAPE_ORDER &&
        hermite_divergence(filter, c, 3, order) < INTEGRATE_PLAIN) {
        prediction->form = HERMITE_AS_SERIES;
        const psi_status status = integrate_find(job, ratio);
        prediction->form = HERMITE_AS_MIXTURE;
        if (status != PSI_OK) return status;
        const double aim = fmax(grid->rule->close, fmin(2 * *ratio, grid->rule->good));
        psi_hermite_prior_at(filter, prediction, grid->rule, grid_z(grid));
        *ratio = psi_grid_weigh(grid, 1.0);
        if (*ratio <= aim && integrate_judge(job, *ratio)) return PSI_OK;
    }
    return integrate_find(job, ratio);
}

/* A mixture relies on the last posterior's series, and not on that of the prediction. */
static double integrate_pull(const integrate_job *job, const hermite_density *out)
{
    psi_hermite *filter = job->grid.filter;
    const hermite_prediction *prediction = &job->prediction;
    const hermite_density *prior = prediction->series;
    const double pull = psi_hermite_distance(filter, prior, PSI_ARRAY(filter, out->mean));

    if (prediction->form == HERMITE_AS_SCALES) return 0.0; /* the noise takes up any jump */
    if (prediction->form == HERMITE_AS_SERIES || pull < INTEGRATE_NEAR * INTEGRATE_NEAR)
        return pull;
    const hermite_rule *rule = prediction->rule;
    const double *back =
        psi_hermite_pull_back(filter, prediction, PSI_ARRAY(filter, prior->factor),
                              grid_z(&job->grid), job->grid.rule->width);
    double *mean = hermite_vector(filter, 0);
    PSI_NODES(filter->simd, center)(filter->n, PSI_ARRAY(filter, rule->points), back, rule->width,
                                    rule->anchor, mean, PSI_AT(filter, spread));
    return psi_dot(mean, mean, filter->n);
}

/* When both noises have heavy tails, a reading beyond the nodes may be a jump as well as an
 * outlier. The posterior then has a second mode out there, which the nodes cannot see. */
static int integrate_may_have_jumped(const integrate_job *job)
{
    const psi_hermite *filter = job->grid.filter;
    const hermite_rule *rule = job->grid.rule;
    if (job->prediction.form == HERMITE_AS_SERIES || !filter->w_dof || !job->reading.noise.dof)
        return 0;
    for (int i = 0; i < filter->p; i++) {
        const double *errors = PSI_AT(filter, errors) + i * rule->width;
        int above = 0, below = 0;
        for (size_t j = 0; j < rule->count; j++)
            above |= errors[j] > -INTEGRATE_NEAR, below |= errors[j] < INTEGRATE_NEAR;
        if (!above || !below) return 1;
    }
    return 0;
}

PSI_PRIVATE psi_status psi_hermite_integrate(psi_hermite *filter, const psi_reading *reading,
                                             const hermite_density *prior, int cap,
                                             hermite_density *out, hermite_outcome *outcome)
{
    const int n = filter->n, order = psi_greater(filter->order, HERMITE_SHAPE_ORDER);
    integrate_job job;
    hermite_grid *grid = &job.grid;
    double ratio;

    *grid = (hermite_grid){filter, filter->estimates + filter->current, &filter->outer, cap, 0,
                           integrate_evaluate, integrate_add_logs, PSI_AT(filter, prior_weights),
                           0.0, 0.0, 0.0};
    job.reading = *reading;
    job.reading.y = PSI_AT(filter, residual);
    job.reading.noise.order = psi_lesser(reading->noise.order, cap);
    job.prediction.series = prior, job.prediction.cap = cap;
    job.has_outputs = cap == HERMITE_UNCAPPED;

    psi_status status = psi_hermite_prepare(filter, grid->from, &job.prediction);
    if (status == PSI_OK) status = integrate_search(&job, &ratio);
    if (status != PSI_OK) return status;
    if (!(grid->norm <= GRID_MAX_NORM * grid->total)) return HERMITE_BREAKDOWN;
    outcome->loglik = grid->top + log(grid->total) + psi_grid_log_volume(grid);

    /* What no nodes resolve is taken for a blunter sensor, so that the estimate errs wide. */
    const int collapsed = integrate_has_collapsed(&job, ratio);
    if (collapsed) psi_grid_raise_power(grid, integrate_gentle_power(grid));

    double *zeros = hermite_vector(filter, 0);
    psi_clear(zeros, n);
    PSI_NODES(filter->simd, affine)(n, n, zeros, PSI_ARRAY(filter, prior->factor), grid_z(grid),
                                    grid->rule->width, PSI_AT(filter, spread));
    status = psi_hermite_fit(filter, PSI_AT(filter, posterior), grid->rule,
                             PSI_ARRAY(filter, prior->mean), order, out);
    if (status != PSI_OK) return status;
    const int proper = grid->norm <= INTEGRATE_PROPER_NORM * grid->total;
    outcome->flags = psi_hermite_judge_shape(filter, out, PSI_AT(filter, series), order, proper) |
                     (collapsed ? PSI_HERMITE_COLLAPSED : 0) |
                     (integrate_may_have_jumped(&job) ? PSI_HERMITE_FAR_OUT : 0);
    outcome->pull = integrate_pull(&job, out);
    return PSI_OK;
}
