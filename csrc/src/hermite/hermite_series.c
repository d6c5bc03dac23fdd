/* The half steps from one Hermite density to another, in closed form. */
#include "hermite_filter.h"

/* Row i of `rho` becomes the Hermite series in z of f_i(m + L z) - mean_i. */
static psi_status series_expand(psi_hermite *filter, const hermite_density *from, const double *u,
                                size_t width, double *rho, double *mean)
{
    const psi_function *f = &filter->f;
    const int n = filter->n;
    const double *m = PSI_ARRAY(filter, from->mean), *L = PSI_ARRAY(filter, from->factor);
    double *work = PSI_AT(filter, function_work);

    psi_clear(rho, n * width);
    if (f->affine) {
        double *A = hermite_matrix(filter, 0);
        const psi_status status = f->evaluate(f, m, u, NULL, mean, A, NULL, work);
        for (int i = 0; i < n; i++) psi_multiply(1, n, n, A + i * n, L, rho + i * width + 1);
        return status;
    }

    /* A polynomial is fixed by its values at degree + 1 nodes along each axis. */
    const hermite_rule *rule = &filter->exact;
    const double *z = PSI_ARRAY(filter, rule->points);
    const double *weights = PSI_ARRAY(filter, rule->weights);
    double *x = PSI_AT(filter, x), *values = PSI_AT(filter, centres);
    PSI_NODES(filter->simd, affine)(n, n, m, L, z, rule->width, x);
    const psi_status status = f->evaluate_many(f, rule->width, x, u, values, work);
    if (status != PSI_OK) return status;
    PSI_NODES(filter->simd, center)(n, values, weights, rule->width, rule->anchor, mean, values);
    for (int i = 0; i < n; i++, values += rule->width) {
        for (size_t j = 0; j < rule->width; j++) values[j] *= weights[j];
        PSI_NODES(filter->simd, project)(HERMITE_TERMS(filter, terms), filter->degree, z, values,
                                         rule->width, rho + i * width, PSI_AT(filter, table));
        rho[i * width] = 0.0;
    }
    return PSI_OK;
}

typedef struct {
    const psi_terms *terms;
    const double *rho;
    size_t width, stride;
    int order, degree;
    double *products, *moments;
} series_moment_job;

/* moments[a] = E[F^a] / a! for `term` and those below it, where `w` is the Hermite series of
 * F^term times the density's polynomial. Only its constant is wanted in the end, so each series
 * stops at the degree that the remaining factors can bring down to zero. */
static void series_moments(const series_moment_job *job, int term, int depth, const double *w,
                           int w_degree, double *children)
{
    const psi_terms *t = job->terms;
    const int n = t->dims, first = psi_terms_list(t)[term].axis;
    job->moments[term] = w[0] / psi_terms_list(t)[term].factorial;
    if (depth == job->order) return;

    const int degree = psi_lesser(w_degree + job->degree, job->degree * (job->order - depth - 1));
    const int length = psi_terms_upto(t, degree);
    psi_series_products(t, w, w_degree, job->degree, degree, job->products, job->stride);
    psi_clear(children, n * length);
    for (int i = first; i < n; i++)
        for (int b = 1; b < psi_terms_upto(t, job->degree); b++) {
            const double rho = job->rho[i * job->width + b];
            const double *row = job->products + b * job->stride;
            for (int a = 0; a < length; a++) children[i * length + a] += rho * row[a];
        }
    for (int i = first; i < n; i++)
        series_moments(job, psi_terms_up(t)[term * n + i], depth + 1, children + i * length, degree,
                       children + n * length);
}

PSI_PRIVATE psi_status psi_hermite_series_predict(psi_hermite *filter, const hermite_density *from,
                                                  const double *u, int cap, hermite_density *out)
{
    const psi_terms *terms = HERMITE_TERMS(filter, terms);
    const int n = filter->n, order = psi_lesser(filter->order, cap);
    const int count = psi_terms_upto(terms, filter->degree);
    const int from_degree = hermite_degree(from, cap), w_degree = hermite_degree(&filter->w, cap);
    const size_t width = psi_nodes_width(count);
    const double one = 1.0;
    double *rho = PSI_AT(filter, spread);
    double *norms = PSI_AT(filter, posterior);
    double *mean = PSI_ARRAY(filter, out->mean), *L = PSI_ARRAY(filter, out->factor);
    double *B = hermite_matrix(filter, 1);

    const psi_status status = series_expand(filter, from, u, width, rho, mean);
    if (status != PSI_OK) return status;
    for (int i = 0; i < n; i++) mean[i] += PSI_AT(filter, w.mean)[i];

    /* A provisional L, right for a Gaussian state: then x = mean + L (F(z) + B xi). */
    for (int b = 0; b < (int)width; b++)
        norms[b] = b < count ? psi_terms_list(terms)[b].factorial : 0;
    psi_copy(B, PSI_AT(filter, w.factor), n * n);
    if (!PSI_NODES(filter->simd, whiten)(n, rho, norms, width, B, n, L)) return PSI_DIVERGED;
    out->order = 2;
    if (!from_degree && (order == 2 || (!w_degree && filter->degree == 1))) return PSI_OK;

    double *S = PSI_AT(filter, series), *C = hermite_matrix(filter, 2);
    double *F = hermite_matrix(filter, 4);
    const series_moment_job job = {terms, rho, width, psi_terms_upto(terms, terms->degree), order,
                                   filter->degree, PSI_AT(filter, products),
                                   PSI_AT(filter, sums)};
    series_moments(&job, 0, 0, from_degree ? PSI_ARRAY(filter, from->c) : &one, from_degree,
                   PSI_AT(filter, powers));

    const psi_substitution add_noise = {terms, terms, w_degree, order, F,
                                        w_degree ? PSI_AT(filter, w.c) : &one,
                                        job.moments};
    psi_transpose(F, n, B, n, n, n);
    psi_series_substitute(&add_noise, S, PSI_AT(filter, horner));
    psi_gram(n, n, B, C);
    for (int i = 0; i < n; i++) C[i * n + i] -= 1.0;
    return psi_hermite_recentre(filter, S, C, order, out);
}

PSI_PRIVATE psi_status psi_hermite_series_correct(psi_hermite *filter, const hermite_density *from,
                                                  int cap, hermite_density *out,
                                                  hermite_outcome *outcome)
{
    enum { WIDTH = PSI_MOST_LANES };
    const int n = filter->n;
    const double weights[WIDTH] = {1.0};
    double *centre = PSI_AT(filter, centres), *e = PSI_AT(filter, e);
    const hermite_mixture mixture = {centre, weights, e, WIDTH, 0};
    double evidence, distance = 0.0;

    psi_hermite_gain(filter, from, PSI_AT(filter, residual), cap);
    if (filter->contradicted) return PSI_SINGULAR;
    filter->placed = -1;
    for (int i = 0; i < n * WIDTH; i++) centre[i] = PSI_ARRAY(filter, from->mean)[i / WIDTH];
    PSI_NODES(filter->simd, affine)(filter->rank, n, PSI_AT(filter, e_offset),
                                    PSI_AT(filter, e_slope), centre, WIDTH, e);
    const psi_status status = psi_hermite_condition(filter, &mixture, from, cap, out, &evidence);
    if (status != PSI_OK) return status;
    for (int j = 0; j < filter->rank; j++) distance += e[j * WIDTH] * e[j * WIDTH];
    outcome->loglik = filter->log_scale - distance / 2 + log(evidence);
    outcome->pull = psi_hermite_distance(filter, from, PSI_ARRAY(filter, out->mean));
    return PSI_OK;
}
