/* The steps of the nonlinear filters. */
#include "nonlinear_moments.h"

/* The (states, outputs) that get a step compiled for their size, on the fastest path that is
 * built. Each is a fifth faster than the general step, and slow to compile. */
#if defined(PSI_SINGLE_FILE) || (defined(PSI_SCALAR) && PSI_BUILT_LANES > 1)
#define PSI_NONLINEAR_SIZES(X)
#else
#define PSI_NONLINEAR_SIZES(X) X(1, 1) X(2, 1) X(4, 2)
#endif

/* An exact sensor tells nothing new if its predicted spread is within rounding of the spreads
 * or of the values that make it up. It contradicts the model if it is off by far more. */
#define NONLINEAR_VALUE_ROUNDING (16 * PSI_EPSILON)
#define NONLINEAR_CONTRADICTION 1e6

PSI_INLINE int nonlinear_estimate_finite(const double *estimate, size_t n)
{
    const size_t height = PSI_PADDED(n);
    return nonlinear_finite(estimate, NONLINEAR_L(estimate, height), NONLINEAR_D(estimate, height),
                            n, height);
}

/* Puts the map's noise after the first `count` columns of its table, and returns the total. */
PSI_INLINE size_t nonlinear_add_noise(psi_nonlinear *filter, const nonlinear_map *map,
                                      size_t count, size_t height)
{
    double *weights = PSI_ARRAY(filter, map->weights) + count;
    dense_copy(PSI_ARRAY(filter, map->columns) + count * height, PSI_ARRAY(filter, map->noise),
               map->rank * height);
    for (size_t k = 0; k < map->rank; k++) weights[k] = PSI_ARRAY(filter, map->noise_weights)[k];
    return count + map->rank;
}

/* Factors the covariance that a timed f has left in its scratch. */
PSI_OUTLINED psi_status nonlinear_take_noise(psi_nonlinear *filter)
{
    nonlinear_map *f = &filter->f;
    const size_t n = filter->n;
    const double *noise = PSI_AT(filter, work);
    if (!psi_all_finite(noise, n * n)) return nonlinear_fail(filter, NONLINEAR_PREDICTED);
    psi_copy_rows(PSI_AT(filter, square), f->height, noise, n, n, n);
    f->rank = nonlinear_split(filter, n, f->height, PSI_ARRAY(filter, f->noise),
                              PSI_ARRAY(filter, f->noise_weights));
    return PSI_OK;
}

/* The estimate that the `count` columns of a map and its noise stand for. `to` may be `from`. */
PSI_INLINE psi_status nonlinear_spread(psi_nonlinear *filter, const nonlinear_map *f, size_t count,
                                       const double *from, double *to, double *link, size_t n)
{
    const size_t height = PSI_PADDED(n);
    const double *weights = PSI_ARRAY(filter, f->weights);
    double *extra = link ? PSI_AT(filter, extra) : NULL;
    double *regression = PSI_AT(filter, regression);

    count = nonlinear_add_noise(filter, f, count, height);
    if (link) nonlinear_identity(extra, count, n, height);
    nonlinear_triangularize(filter, PSI_ARRAY(filter, f->columns), weights, count, n, height,
                            NONLINEAR_L(to, height), NONLINEAR_D(to, height), extra, regression);
    dense_copy(to, PSI_ARRAY(filter, f->mean), height);
    NONLINEAR_LOGLIK(to, n, height) = NONLINEAR_LOGLIK(from, n, height);
    if (link) {
        const nonlinear_link at = nonlinear_link_offsets(n);
        psi_transpose(link + at.M, n, regression, height, n, n);
        psi_nonlinear_gram(extra, weights, count, n, height, link + at.C);
    }
    return nonlinear_estimate_finite(to, n) ? PSI_OK : nonlinear_fail(filter, NONLINEAR_PREDICTED);
}

PSI_INLINE psi_status nonlinear_predict(psi_nonlinear *filter, const double *from, const double *u,
                                        double *link, size_t n)
{
    size_t count;
    psi_status status = nonlinear_transform(filter, &filter->f, 0, from, u, n, n, &count);
    if (!status && PSI_RARELY(filter->noise_from_f)) status = nonlinear_take_noise(filter);
    if (status) return status;
    return nonlinear_spread(filter, &filter->f, count, from, PSI_AT(filter, predicted), link, n);
}

/* For a singular R: below which standard deviation each output is known already. */
PSI_OUTLINED psi_status nonlinear_find_resolution(psi_nonlinear *filter, const nonlinear_map *h,
                                                  const double *estimate, const double *u)
{
    const size_t n = filter->n;
    const double *slope = PSI_AT(filter, jacobian);
    const double *std = PSI_AT(filter, std);
    double *resolution = PSI_AT(filter, resolution);
    const psi_status status =
        nonlinear_differentiate(filter, &h->g, 1, estimate, u, resolution, NULL, n);

    for (size_t i = 0; i < h->g.n_values && !status; i++) {
        resolution[i] = NONLINEAR_VALUE_ROUNDING * fabs(resolution[i]);
        for (size_t j = 0; j < n; j++, slope++)
            if (isfinite(*slope))
                resolution[i] += fabs(*slope) * (PSI_CANCELLED * std[j] +
                                                 NONLINEAR_VALUE_ROUNDING * fabs(estimate[j]));
    }
    return status;
}

/* Recombines the measured outputs so that their noises, residual included, are independent. */
PSI_OUTLINED void nonlinear_decorrelate(psi_nonlinear *filter, const nonlinear_map *h,
                                        const double *y, size_t count)
{
    const size_t n = filter->n, p = h->g.n_values, height = h->height;
    const size_t noises = nonlinear_add_noise(filter, h, count, height) - n;
    double *G = PSI_ARRAY(filter, h->columns), *noise = G + n * height;
    double *mixing = PSI_AT(filter, mixing);
    double *error = PSI_AT(filter, error);
    double *resolution = PSI_AT(filter, resolution);

    for (size_t i = 0; i < p; i++)
        for (size_t k = 0; k < noises && isnan(y[i]); k++) noise[k * height + i] = 0.0;
    nonlinear_triangularize(filter, noise, PSI_ARRAY(filter, h->weights) + n, noises, p, height,
                            mixing, PSI_AT(filter, variances), NULL, NULL);
    for (size_t j = 0; j < p; j++)
        for (size_t i = j + 1; i < p; i++) {
            const double share = mixing[j * height + i];
            if (share == 0.0) continue;
            for (size_t k = 0; k < n; k++) G[k * height + i] -= share * G[k * height + j];
            error[i] -= share * error[j];
            if (h->rank < p) resolution[i] += fabs(share) * resolution[j];
        }
}

/* Bierman's update of `estimate` by output i. `error` holds predictions less measurements.
 * factored_condition() gives a gain, from an upper factor; this also updates later outputs. */
PSI_INLINE psi_status nonlinear_measure(psi_nonlinear *filter, const nonlinear_map *h,
                                        double *estimate, size_t i, double *extra,
                                        double *determinant, size_t n, size_t p)
{
    const size_t height = PSI_PADDED(n), tall = PSI_PADDED(p);
    double *G = PSI_AT(filter, h.columns), *d = NONLINEAR_D(estimate, height);
    double *error = PSI_AT(filter, error);
    double *slopes = PSI_AT(filter, pivots);
    double *covariances = PSI_AT(filter, scaled);
    double variance = PSI_AT(filter, variances)[i];
    const double innovation = -error[i];

    if (h->rank < p) {
        const double resolution = PSI_AT(filter, resolution)[i];
        double total = variance;
        for (size_t k = 0; k < n; k++) total += d[k] * G[k * tall + i] * G[k * tall + i];
        if (total < PSI_TINIEST || sqrt(total) <= resolution) {
            const double allowed = NONLINEAR_CONTRADICTION * resolution + sqrt(PSI_TINIEST);
            if (fabs(innovation) <= allowed) return PSI_OK;
            return nonlinear_fail(filter, NONLINEAR_CONTRADICTED);
        }
    }

    double inverse = variance < PSI_TINIEST ? 0.0 : 1.0 / variance;
    for (size_t k = n; k-- > 0;) {
        const double slope = G[k * tall + i], before = variance;
        slopes[k] = slope * inverse;
        covariances[k] = d[k] * slope;
        variance += covariances[k] * slope;
        if (variance < PSI_TINIEST) continue;
        inverse = 1.0 / variance;
        if (variance != before) d[k] *= before * inverse;
    }

    const double weighted = innovation * inverse;
    nonlinear_sweep(NONLINEAR_L(estimate, height), estimate, slopes, covariances, weighted, n,
                    height);
    if (i + 1 < p) nonlinear_sweep(G, error, slopes, covariances, weighted, n, tall);
    if (extra) nonlinear_sweep(extra, extra + n * height, slopes, covariances, weighted, n, height);

    /* A logarithm is costly, so the outputs share one while their product stays in range. */
    double deviance = PSI_LOG_2PI + innovation * weighted;
    const double product = *determinant * variance;
    if (p == 1 || (product < PSI_MOST_PRODUCT && product > 1.0 / PSI_MOST_PRODUCT))
        *determinant = product;
    else
        deviance += log(variance);
    NONLINEAR_LOGLIK(estimate, n, height) -= deviance / 2;
    return PSI_OK;
}

/* Forms the errors and the innovation, and if it `reports`, the innovation's covariance. */
PSI_INLINE void nonlinear_compare(psi_nonlinear *filter, const nonlinear_map *h, const double *y,
                                  size_t count, int reports, size_t p)
{
    const size_t tall = PSI_PADDED(p);
    for (size_t i = 0; i < p; i++) {
        const double innovation = nonlinear_difference(filter, h, y, i);
        PSI_AT(filter, error)[i] = isnan(y[i]) ? 0.0 : -innovation;
        PSI_AT(filter, innovation)[i] = innovation;
        PSI_AT(filter, expected)[i] = PSI_ARRAY(filter, h->mean)[i];
    }
    if (!reports) return;

    const double *columns = PSI_ARRAY(filter, h->columns), *weights = PSI_ARRAY(filter, h->weights);
    double *S = PSI_AT(filter, innovation_cov), *row = PSI_AT(filter, square);
    for (size_t i = 0; i < p; i++) {
        for (size_t b = 0; b <= i; b += PSI_LANES) {
            vec sum = vec_all(0.0);
            for (size_t k = 0; k < count; k++)
                sum = vec_madd(vec_all(weights[k] * columns[k * tall + i]),
                               vec_load(columns + k * tall + b), sum);
            vec_store(row + b, sum);
        }
        for (size_t j = 0; j <= i; j++)
            S[i * p + j] = S[j * p + i] = row[j] + PSI_ARRAY(filter, h->cov)[i * p + j];
    }
    filter->reported = p;
}

/* Gives each output a noise variance of its own. */
PSI_INLINE void nonlinear_separate(psi_nonlinear *filter, const nonlinear_map *h, const double *y,
                                   size_t count, size_t n, size_t p)
{
    const double *columns = PSI_AT(filter, h.columns);
    const double *weights = PSI_AT(filter, h.weights);
    double *variances = PSI_AT(filter, variances);
    if (p > 1 && (count > n || !h->diagonal)) {
        nonlinear_decorrelate(filter, h, y, count);
        return;
    }
    for (size_t i = 0; i < p; i++) variances[i] = PSI_ARRAY(filter, h->cov)[i * p + i];
    for (size_t k = n; k < count; k++) /* only with one output */
        variances[0] += weights[k] * columns[k * PSI_LANES] * columns[k * PSI_LANES];
}

/* Corrects the current estimate by y, whose errors are formed, into `corrected`. */
PSI_INLINE psi_status nonlinear_update(psi_nonlinear *filter, const nonlinear_map *h,
                                       const double *y, size_t count, double *link, size_t n,
                                       size_t p)
{
    const size_t height = PSI_PADDED(n);
    const double *from = PSI_AT(filter, now);
    double *to = PSI_AT(filter, corrected);
    double *extra = link ? PSI_AT(filter, extra) : NULL;
    double determinant = 1.0;
    psi_status status;

    nonlinear_separate(filter, h, y, count, n, p);
    dense_copy(to, from, NONLINEAR_ESTIMATE_SIZE(n, height));
    if (link) nonlinear_identity(extra, n + 1, n, height);
    for (size_t i = 0; i < p; i++)
        if (!isnan(y[i]) &&
            (status = nonlinear_measure(filter, h, to, i, extra, &determinant, n, p)))
            return status;
    if (determinant != 1.0) NONLINEAR_LOGLIK(to, n, height) -= log(determinant) / 2;
    if (link) {
        const nonlinear_link at = nonlinear_link_offsets(n);
        for (size_t i = 0; i < n; i++)
            link[at.x + i] = to[i], link[at.shift + i] = extra[n * height + i];
        psi_transpose(link + at.L, n, NONLINEAR_L(to, height), height, n, n);
        psi_transpose(link + at.T, n, extra, height, n, n);
    }
    if (!nonlinear_estimate_finite(to, n)) return nonlinear_fail(filter, NONLINEAR_CORRECTED);
    if (isfinite(NONLINEAR_LOGLIK(to, n, height))) return PSI_OK;
    return nonlinear_fail(filter, NONLINEAR_LIKELIHOOD);
}

/* Fills a map about an estimate. Exact sensors need their resolution first. */
PSI_INLINE psi_status nonlinear_linearize(psi_nonlinear *filter, const nonlinear_map *map, int is_h,
                                          const double *estimate, const double *u, size_t n,
                                          size_t size, size_t *count)
{
    const psi_status status =
        is_h && map->rank < size ? nonlinear_find_resolution(filter, map, estimate, u) : PSI_OK;
    return status ? status : nonlinear_transform(filter, map, is_h, estimate, u, n, size, count);
}

PSI_INLINE psi_status nonlinear_advance(psi_nonlinear *filter, nonlinear_halves halves,
                                        const double *y, const double *u,
                                        const psi_nonlinear_history *history, size_t row,
                                        double *link, size_t n, size_t p)
{
    double *now = PSI_AT(filter, now);
    const double *latest = now;
    psi_status status;

    if (halves & NONLINEAR_CORRECT) {
        const nonlinear_map *h = &filter->h;
        size_t count;
        if ((status = nonlinear_linearize(filter, h, 1, now, u, n, p, &count))) return status;
        nonlinear_compare(filter, h, y, count, halves & NONLINEAR_REPORT, p);
        if ((status = nonlinear_update(filter, h, y, count, link, n, p))) return status;
        latest = PSI_AT(filter, corrected);
        if (history) nonlinear_record(filter, history, row, n, p, PSI_PADDED(n));
    }
    if (halves & NONLINEAR_PREDICT) {
        if ((status = nonlinear_predict(filter, latest, u, link, n))) return status;
        latest = PSI_AT(filter, predicted);
    }
    dense_copy(now, latest, NONLINEAR_ESTIMATE_SIZE(n, PSI_PADDED(n)));
    return PSI_OK;
}

/* A function for each size, so that none pays for the registers and the stack of another. */
#define NONLINEAR_DEFINE(name, link, n, p)                                                   \
    PSI_OUTLINED psi_status name(psi_nonlinear *filter, nonlinear_halves halves,             \
                                 const double *y, const double *u,                           \
                                 const psi_nonlinear_history *history, size_t row)           \
    {                                                                                        \
        return nonlinear_advance(filter, halves, y, u, history, row, link, n, p);            \
    }
#define NONLINEAR_NAME(N, P) nonlinear_advance_##N##_##P
#define NONLINEAR_DEFINE_FIXED(N, P) NONLINEAR_DEFINE(NONLINEAR_NAME(N, P), NULL, N, P)
#define NONLINEAR_TRY_FIXED(N, P)                   \
    if (filter->n == N && filter->h.g.n_values == P) \
        return NONLINEAR_NAME(N, P)(filter, halves, y, u, history, row);

NONLINEAR_DEFINE(nonlinear_advance_any, nonlinear_link_of(history, row, filter->n),
                 NONLINEAR_STATES(filter), NONLINEAR_OUTPUTS(filter))
PSI_NONLINEAR_SIZES(NONLINEAR_DEFINE_FIXED)

PSI_ENTRY psi_status PSI_PATH(nonlinear_advance)(psi_nonlinear *filter, nonlinear_halves halves,
                                                 const double *y, const double *u,
                                                 const psi_nonlinear_history *history, size_t row)
{
    if (!history || !history->links) {
        PSI_NONLINEAR_SIZES(NONLINEAR_TRY_FIXED)
    }
    return nonlinear_advance_any(filter, halves, y, u, history, row);
}

PSI_ENTRY psi_status PSI_PATH(nonlinear_linearize)(psi_nonlinear *filter, const nonlinear_map *map,
                                                   int is_h, const double *estimate,
                                                   const double *u, size_t *count)
{
    return nonlinear_linearize(filter, map, is_h, estimate, u, NONLINEAR_STATES(filter),
                               map->g.n_values, count);
}

PSI_ENTRY void PSI_PATH(nonlinear_compare)(psi_nonlinear *filter, const nonlinear_map *h,
                                           const double *y, size_t count)
{
    nonlinear_compare(filter, h, y, count, 1, h->g.n_values);
}

PSI_ENTRY psi_status PSI_PATH(nonlinear_update)(psi_nonlinear *filter, const nonlinear_map *h,
                                                const double *y, size_t count, double *link)
{
    return nonlinear_update(filter, h, y, count, link, NONLINEAR_STATES(filter), h->g.n_values);
}

PSI_ENTRY psi_status PSI_PATH(nonlinear_spread)(psi_nonlinear *filter, const nonlinear_map *f,
                                                size_t count, const double *from, double *to,
                                                double *link)
{
    return nonlinear_spread(filter, f, count, from, to, link, NONLINEAR_STATES(filter));
}

PSI_ENTRY psi_status PSI_PATH(nonlinear_predict)(psi_nonlinear *filter, const double *from,
                                                 const double *u)
{
    return PSI_WITH_FEW(NONLINEAR_STATES(filter), nonlinear_predict, filter, from, u, NULL);
}

/* Sets the current covariance from the first `count` columns of f's table. */
PSI_ENTRY void PSI_PATH(nonlinear_set_factor)(psi_nonlinear *filter, size_t count)
{
    const size_t height = filter->height;
    double *now = PSI_AT(filter, now);
    nonlinear_triangularize(filter, PSI_AT(filter, f.columns), PSI_AT(filter, f.weights), count,
                            filter->n, height, NONLINEAR_L(now, height), NONLINEAR_D(now, height),
                            NULL, NULL);
}
