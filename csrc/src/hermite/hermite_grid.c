#include "hermite_grid.h"

#define GRID_E 2.718281828459045
#define GRID_MAX_STRIDES 24

/* The worst error ratio along any axis. */
static double grid_error_ratio(const hermite_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const hermite_rule *rule = grid->rule;
    const double scale = fabs(grid->total) / grid->norm;
    double worst = 0.0, sums[2];

    for (size_t axis = 0, stride = 1; stride < rule->count; axis++, stride *= rule->nodes) {
        PSI_NODES(filter->simd, gauge)(PSI_AT(filter, posterior),
                                       PSI_ARRAY(filter, rule->points) + axis * rule->width,
                                       PSI_AT(filter, logs),
                                       PSI_ARRAY(filter, rule->stencils) + 2 * axis * rule->width,
                                       stride, rule->width, sums);
        const double lambda = sums[1] * scale, narrow = lambda / (2.0 + lambda);
        const double off = GRID_E / 4 * (sums[0] * scale - 1.0) / rule->nodes;
        const double ratio = sqrt(narrow * narrow + (off > 0.0 ? off * off : 0.0));
        if (isnan(ratio)) return HUGE_VAL;
        if (ratio > worst) worst = ratio;
    }
    return worst;
}

PSI_PRIVATE double psi_grid_weigh(hermite_grid *grid, double power)
{
    psi_hermite *filter = grid->filter;
    const size_t width = grid->rule->width;
    double *logs = PSI_AT(filter, logs);
    double *weights = PSI_AT(filter, posterior);

    psi_clear(logs, width + grid->rule->margin);
    if (grid->moved) {
        PSI_NODES(filter->simd, add_squares)(filter->n, PSI_ARRAY(filter, grid->rule->points),
                                             width, 0.5, logs);
        PSI_NODES(filter->simd, add_squares)(filter->n, grid_z(grid), width, -0.5, logs);
    }
    grid->add_logs(grid, power, logs);
    grid->top = PSI_NODES(filter->simd, exp)(grid->weights, logs, width, weights);
    grid->total = PSI_NODES(filter->simd, normalize)(weights, width, &grid->norm);
    return grid_error_ratio(grid);
}

PSI_PRIVATE psi_status psi_grid_look(hermite_grid *grid, double *ratio)
{
    psi_hermite *filter = grid->filter;
    if (grid->moved)
        PSI_NODES(filter->simd, affine)(filter->n, filter->n, PSI_AT(filter, frame_mean),
                                        PSI_AT(filter, frame_factor),
                                        PSI_ARRAY(filter, grid->rule->points), grid->rule->width,
                                        PSI_AT(filter, z));
    const psi_status status = grid->evaluate(grid);
    *ratio = status == PSI_OK ? psi_grid_weigh(grid, 1.0) : HUGE_VAL;
    return status;
}

PSI_PRIVATE void psi_grid_reset_frame(hermite_grid *grid)
{
    psi_hermite *filter = grid->filter;
    const int n = filter->n;
    grid->moved = 0;
    for (int i = 0; i < n; i++) {
        PSI_AT(filter, frame_mean)[i] = 0.0;
        for (int j = 0; j < n; j++) PSI_AT(filter, frame_factor)[i * n + j] = i == j;
    }
}

PSI_PRIVATE int psi_grid_move(hermite_grid *grid, const double *mean, const double *factor,
                              double least)
{
    psi_hermite *filter = grid->filter;
    const int n = filter->n;
    double *old_mean = PSI_AT(filter, frame_mean);
    double *old_factor = PSI_AT(filter, frame_factor);
    double *inverse = hermite_matrix(filter, 1), *ratio = hermite_matrix(filter, 2), change = 0.0;

    psi_hermite_invert(n, old_factor, inverse);
    psi_multiply(n, n, n, inverse, factor, ratio);
    for (int i = 0; i < n; i++) {
        double shift = 0.0;
        if (!(factor[i * n + i] > 0.0)) return 0;
        for (int k = 0; k < n; k++) {
            shift += inverse[i * n + k] * (mean[k] - old_mean[k]);
            change += (ratio[i * n + k] - (i == k)) * (ratio[i * n + k] - (i == k));
        }
        change += shift * shift;
    }
    if (!(change >= least * least)) return 0;
    psi_copy(old_mean, mean, n);
    psi_copy(old_factor, factor, n * n);
    return grid->moved = 1;
}

PSI_PRIVATE double psi_grid_raise_power(hermite_grid *grid, double power)
{
    for (double factor = 256.0; factor > 1.05 && power < 1.0;) {
        const double higher = fmin(power * factor, 1.0);
        if (psi_grid_weigh(grid, higher) <= grid->rule->usable) power = higher;
        else factor = sqrt(higher / power);
    }
    psi_grid_weigh(grid, power);
    return power;
}

static double grid_squeeze(const psi_hermite *filter, const hermite_rule *rule, double reach)
{
    return fmin(reach / fabs(*PSI_ARRAY(filter, rule->points)), 1.0);
}

PSI_PRIVATE void psi_grid_refine(hermite_grid *grid, const hermite_rule *rule, double reach)
{
    psi_hermite *filter = grid->filter;
    const double change =
        grid_squeeze(filter, rule, reach) / grid_squeeze(filter, grid->rule, reach);
    for (int i = 0; i < filter->n * filter->n; i++) PSI_AT(filter, frame_factor)[i] *= change;
    grid->rule = rule;
    grid->moved = 1;
}

PSI_PRIVATE psi_status psi_grid_temper(hermite_grid *grid, double reach, double power, double aim,
                                       double *ratio)
{
    psi_hermite *filter = grid->filter;
    const hermite_rule *rule = grid->rule;
    const int n = filter->n;
    const size_t width = rule->width;
    const double squeeze = grid_squeeze(filter, rule, reach);
    double *mean = hermite_vector(filter, 0), *factor = hermite_matrix(filter, 0);
    double *weights = PSI_AT(filter, posterior), *spread = PSI_AT(filter, spread), norm;

    for (int stride = 0; *ratio > aim; stride++) {
        if (stride == GRID_MAX_STRIDES) return PSI_OK;
        power = *ratio <= rule->usable ? 1.0 : psi_grid_raise_power(grid, fmin(power, 0.5));

        for (size_t j = 0; j < width; j++) weights[j] = fabs(weights[j]);
        PSI_NODES(filter->simd, normalize)(weights, width, &norm);
        PSI_NODES(filter->simd, center)(n, grid_z(grid), weights, width, rule->anchor, mean,
                                        spread);
        const int whole =
            PSI_NODES(filter->simd, whiten)(n, spread, weights, width, spread, 0, factor);
        for (int i = 0; i < n * n; i++) factor[i] *= squeeze;
        if (!whole || !psi_grid_move(grid, mean, factor, GRID_SETTLED / squeeze)) {
            psi_grid_weigh(grid, 1.0);
            return PSI_OK;
        }
        const psi_status status = psi_grid_look(grid, ratio);
        if (status != PSI_OK) return status;
    }
    return PSI_OK;
}

PSI_PRIVATE double psi_grid_log_volume(const hermite_grid *grid)
{
    const int n = grid->filter->n;
    double sum = 0.0;
    for (int i = 0; grid->moved && i < n; i++)
        sum += log(PSI_AT(grid->filter, frame_factor)[i * n + i]);
    return sum;
}
