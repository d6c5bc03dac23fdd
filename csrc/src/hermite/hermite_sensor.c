/* The sensor of a correction: what it is expected to read, and what the gate lets through. */
#include "../common/gate.h"
#include "hermite_filter.h"

static void sensor_describe_own(psi_hermite *filter, psi_reading *reading)
{
    const hermite_sensor *own = &filter->own;
    reading->h = &own->h;
    reading->varying_R = own->varying_R.n_values ? &own->varying_R : NULL;
    reading->angles = (const unsigned char *)PSI_ARRAY(filter, own->angle);
    reading->noise = (psi_density){PSI_ARRAY(filter, own->v.mean), PSI_ARRAY(filter, own->cov),
                                   own->dof, own->v.order, PSI_ARRAY(filter, own->v.c)};
}

PSI_PRIVATE psi_status psi_hermite_take_sensor(psi_hermite *filter, const psi_sensor *sensor,
                                               const double *R, psi_reading *reading)
{
    if (sensor && !psi_hermite_takes(filter, sensor)) return PSI_BAD_ARGUMENT;
    reading->simd = filter->simd;
    sensor_describe_own(filter, reading);
    if (sensor) {
        reading->h = sensor->h;
        reading->varying_R = sensor->varying_R;
        reading->angles = sensor->angles;
        if (!R && !sensor->varying_R) R = sensor->R;
    }
    const size_t p = reading->h->n_values, m = reading->h->n_inputs;
    if (!reading->y || (m && !reading->u)) return PSI_BAD_ARGUMENT;
    if (!psi_all_finite(reading->u, m) || psi_any_infinite(reading->y, p)) return PSI_BAD_INPUT;

    filter->p = (int)p;
    filter->v = sensor || R ? filter->given_v : filter->own.v;
    if (sensor || R) {
        reading->noise = (psi_density){.cov = R};
        if (R) reading->varying_R = NULL;
        filter->sensor_known = 0;
    }
    filter->integrated = (sensor ? !sensor->h->affine : filter->own.nonlinear) ||
                         reading->varying_R || reading->noise.dof > 0.0 ||
                         (filter->w_dof > 0.0 && filter->estimates[filter->current].predicted);
    return R ? psi_hermite_take_cov(filter, R, (int)p, &filter->v) : PSI_OK;
}

/* Find H and the offset for this input. */
static psi_status sensor_linearise(psi_hermite *filter, const psi_reading *reading)
{
    const hermite_estimate *estimate = filter->estimates + filter->current;
    const psi_function *h = reading->h;
    const int n = filter->n, p = filter->p;
    const double *L = hermite_factor(filter, estimate);
    double *H = PSI_AT(filter, H), *offset = PSI_AT(filter, offset);
    double *x = hermite_vector(filter, 0), *scale = hermite_vector(filter, 1);

    if (filter->sensor_known) return PSI_OK;
    for (int i = 0; i < n; i++) {
        /* Where h comes with no promise, its Jacobian may be a difference: take it nearby. */
        x[i] = h->affine ? 0.0 : hermite_mean(filter, estimate)[i];
        scale[i] = sqrt(psi_dot(L + i * n, L + i * n, n));
    }
    const psi_status status =
        h->evaluate(h, x, reading->u, scale, offset, H, NULL, PSI_AT(filter, function_work));
    if (status != PSI_OK) return status;
    for (int i = 0; i < p; i++) {
        for (int k = 0; k < n; k++) offset[i] -= H[i * n + k] * x[k];
        offset[i] += PSI_AT(filter, v.mean)[i];
    }
    if (!psi_all_finite(offset, p)) return PSI_DIVERGED;
    filter->sensor_known = h == &filter->own.h && h->affine && filter->m == 0 &&
                           filter->v.mean == filter->own.v.mean;
    return PSI_OK;
}

/* Row i of `errors` becomes the deviation of output i from its mean, which goes to `y_pred`. */
static void sensor_center(psi_hermite *filter, const psi_reading *reading, const double *weights)
{
    const hermite_rule *rule = &filter->outer;
    for (int i = 0; i < filter->p; i++) {
        const double *values = PSI_AT(filter, outputs) + i * rule->width;
        const double origin = values[rule->anchor];
        double *row = PSI_AT(filter, errors) + i * rule->width, *mean = PSI_AT(filter, y_pred) + i;
        for (size_t j = 0; j < rule->width; j++) row[j] = weights[j] ? values[j] - origin : 0.0;
        if (reading->angles && reading->angles[i])
            for (size_t j = 0; j < rule->width; j++) row[j] -= PSI_TURN * round(row[j] / PSI_TURN);
        PSI_NODES(filter->simd, center)(1, row, weights, rule->width, rule->anchor, mean, row);
        *mean += origin + PSI_AT(filter, v.mean)[i];
    }
}

/* Entry (i, j) of the noise's covariance, averaged over the nodes. */
static double sensor_noise(const psi_hermite *filter, const psi_reading *reading,
                           const double *weights, int i, int j)
{
    const size_t p = filter->p, width = filter->outer.width;
    if (!reading->varying_R) {
        const double entry = reading->noise.cov[i * p + j];
        return entry ? entry * psi_density_inflation(&reading->noise) : 0.0;
    }
    const size_t given = reading->varying_R->n_values;
    if (given <= p && i != j) return 0.0;
    const double *row = PSI_AT(filter, outputs) + (p + (given > p ? i * p + j : i % given)) * width;
    double sum = 0.0;
    for (size_t k = 0; k < width; k++) sum += weights[k] ? weights[k] * row[k] : 0.0;
    return sum;
}

/* The mean and covariance of y under a capped series. Returns 0 at a negative variance. */
static int sensor_moments(psi_hermite *filter, const psi_reading *reading,
                          const hermite_density *prior, int cap)
{
    const int p = filter->p;
    const size_t width = filter->outer.width, length = psi_likelihood_rows(reading) * width;
    const double *outputs = PSI_AT(filter, outputs), *errors = PSI_AT(filter, errors);
    double *weights = PSI_AT(filter, posterior), *row = PSI_AT(filter, prior_logs), norm;
    int positive = 1;

    hermite_weigh(filter, prior, cap, &filter->outer, PSI_AT(filter, outer.points), weights);
    if (!PSI_NODES(filter->simd, finite)(outputs, length)) {
        for (size_t k = 0; k < length; k++)
            if (!isfinite(outputs[k])) weights[k % width] = 0.0;
        PSI_NODES(filter->simd, normalize)(weights, width, &norm);
    }
    sensor_center(filter, reading, weights);
    for (int i = 0; i < p; i++) {
        for (size_t k = 0; k < width; k++) row[k] = weights[k] * errors[i * width + k];
        for (int j = 0; j <= i; j++) {
            const double spread = psi_dot(row, errors + j * width, width);
            const double noise = sensor_noise(filter, reading, weights, i, j);
            PSI_AT(filter, y_cov)[i * p + j] = spread + noise;
            if (i == j) positive &= spread >= 0.0 && noise >= 0.0;
        }
    }
    return positive;
}

static psi_status sensor_expect(psi_hermite *filter, const psi_reading *reading,
                                const hermite_density *prior)
{
    const hermite_rule *rule = &filter->outer;
    double *x = PSI_AT(filter, x);
    PSI_NODES(filter->simd, affine)(filter->n, filter->n, PSI_ARRAY(filter, prior->mean),
                                    PSI_ARRAY(filter, prior->factor),
                                    PSI_ARRAY(filter, rule->points), rule->width, x);
    const psi_status status = psi_likelihood_outputs(
        reading, rule->width, x, PSI_AT(filter, outputs), PSI_AT(filter, likelihood_work));
    if (status != PSI_OK) return status;
    const int found = sensor_moments(filter, reading, prior, HERMITE_UNCAPPED) ||
                      sensor_moments(filter, reading, prior, 2);
    return found && psi_all_finite(PSI_AT(filter, y_pred), filter->p) ? PSI_OK : PSI_DIVERGED;
}

/* Entry (i, j) of the innovation's covariance. */
static double sensor_covariance(const psi_hermite *filter, int i, int j)
{
    const int n = filter->n, p = filter->p;
    if (hermite_integrated(filter)) return PSI_AT(filter, y_cov)[i * p + j];

    const double *H = PSI_AT(filter, H), *noise = PSI_AT(filter, v.factor);
    const double *L = hermite_factor(filter, filter->estimates + filter->compared);
    double sum = psi_dot(noise + i * p, noise + j * p, p);
    for (int k = 0; k < n; k++) {
        double left = 0.0, right = 0.0;
        for (int a = k; a < n; a++)
            left += H[i * n + a] * L[a * n + k], right += H[j * n + a] * L[a * n + k];
        sum += left * right;
    }
    return sum;
}

PSI_PRIVATE psi_status psi_hermite_compare(psi_hermite *filter, const psi_reading *reading,
                                           const hermite_density *prior, int *measured)
{
    const int n = filter->n, integrated = hermite_integrated(filter);
    const double *mean = hermite_mean(filter, filter->estimates + filter->current);
    double *residual = PSI_AT(filter, residual), *innovation = PSI_AT(filter, innovation);
    double *y_pred = PSI_AT(filter, y_pred);
    unsigned char *rejected = (unsigned char *)PSI_AT(filter, rejected);

    const psi_status status =
        integrated ? sensor_expect(filter, reading, prior) : sensor_linearise(filter, reading);
    if (status != PSI_OK) return status;
    filter->compared = filter->current;
    *measured = 0;
    for (int i = 0; i < filter->p; i++) {
        const double offset = integrated ? 0.0 : PSI_AT(filter, offset)[i];
        const double expected =
            integrated ? y_pred[i] : psi_dot(PSI_AT(filter, H) + i * n, mean, n);
        y_pred[i] = expected + offset;
        residual[i] = reading->y[i] - offset;
        if (reading->angles && reading->angles[i]) /* the turn nearest to its prediction */
            residual[i] -= PSI_TURN * round((residual[i] - expected) / PSI_TURN);
        innovation[i] = residual[i] - expected;
        rejected[i] = filter->gate > 0.0 &&
                      psi_is_outlier(innovation[i], filter->gate, sensor_covariance(filter, i, i));
        if (rejected[i]) residual[i] = NAN;
        *measured |= !isnan(reading->y[i]) && !rejected[i];
    }
    return PSI_OK;
}

PSI_API size_t psi_hermite_innovation(const psi_hermite *filter, double *innovation, double *cov,
                                      unsigned char *rejected)
{
    const int p = filter->p;
    for (int i = 0; i < p; i++) {
        if (innovation) innovation[i] = PSI_AT(filter, innovation)[i];
        if (rejected) rejected[i] = ((const unsigned char *)PSI_AT(filter, rejected))[i];
        for (int j = 0; cov && j <= i; j++)
            cov[i * p + j] = cov[j * p + i] = sensor_covariance(filter, i, j);
    }
    return (size_t)p;
}
