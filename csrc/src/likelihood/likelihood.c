/* What a likelihood needs once for all its points: the noise of the entries that are measured. */
#include "likelihood.h"

#define LIKELIHOOD_STIRLING_FROM 32.0

PSI_PRIVATE int psi_density_valid(const psi_density *density, size_t size)
{
    if (!(density->dof >= 0.0 && density->dof <= PSI_DENSITY_MAX_DOF)) return 0;
    if (density->order <= 2) return density->order >= 0;
    return density->order <= PSI_DENSITY_MAX_ORDER && density->coefficients &&
           density->dof == 0.0 && psi_terms_length((int)size, density->order);
}

/* By Stirling's series, since the C library's lgamma() writes to a global. */
PSI_PRIVATE double psi_log_gamma(double x)
{
    double product = 1.0;
    for (; x < LIKELIHOOD_STIRLING_FROM; x++) product *= x;
    const double rest = (1.0 / 12 - (1.0 / 360 - 1.0 / (1260 * x * x)) / (x * x)) / x;
    return (x - 0.5) * log(x) - x + PSI_LOG_2PI / 2 + rest - log(product);
}

/* Returns how many doubles the plan takes. With a NULL `work` it only measures. */
static size_t likelihood_arrange(const psi_reading *reading, size_t count,
                                 psi_likelihood_plan *plan, double *work)
{
    const size_t p = reading->h->n_values;
    const int order = reading->noise.order;
    const size_t varying = reading->varying_R ? reading->varying_R->n_values : 0;
    size_t used = 0, scratch = varying > p ? varying * count : varying ? count : p * p;
    size_t terms = 0, series = 0;
    const size_t factor = psi_claim(&used, p * p);
    if (order > 2) {
        const size_t length = (size_t)psi_terms_count((int)p, order);
        terms = psi_claim(&used, psi_terms_length((int)p, order));
        series = psi_claim(&used, length);
        scratch += length + (size_t)psi_terms_count((int)p + 1, order - 1) + p * p +
                   psi_series_batch_work(p, order);
    }
    if (work) {
        plan->factor = work + factor, plan->work = work + used;
        plan->terms = order > 2 ? (psi_terms *)(work + terms) : NULL;
        plan->series = order > 2 ? work + series : NULL;
    }
    return used + scratch;
}

PSI_PRIVATE size_t psi_likelihood_work(const psi_reading *reading, size_t count)
{
    size_t most = likelihood_arrange(reading, count, NULL, NULL);
    if (reading->h->work > most) most = reading->h->work;
    if (reading->varying_R && reading->varying_R->work > most) most = reading->varying_R->work;
    return most + (psi_likelihood_rows(reading) + reading->h->n_values) * count;
}

static psi_status likelihood_factor(const psi_reading *reading, psi_likelihood_plan *plan)
{
    const size_t p = reading->h->n_values;
    const double *y = reading->y;
    for (size_t i = 0; i < p; i++)
        for (size_t j = 0; j < p; j++)
            plan->work[i * p + j] =
                isnan(y[i]) || isnan(y[j]) ? i == j : reading->noise.cov[i * p + j];
    if (!psi_hermite_cholesky((int)p, plan->work, plan->factor)) return PSI_SINGULAR;
    for (size_t i = 0; i < p; i++) {
        if (!(plan->factor[i * p + i] > 0.0)) return PSI_SINGULAR;
        plan->constant -= log(plan->factor[i * p + i]);
    }
    return PSI_OK;
}

/* The measured entries have the standard variables A z, where A = factor^-1 (their rows of L). The
 * rows of A are orthonormal, so their series is a substitution in that of z. */
static void likelihood_marginal(const psi_reading *reading, const psi_likelihood_plan *plan)
{
    const size_t p = reading->h->n_values;
    const int order = reading->noise.order;
    psi_terms_init(plan->terms, (int)p, order);
    const size_t length = (size_t)psi_terms_upto(plan->terms, order);
    if (plan->measured == p) {
        psi_copy(plan->series, reading->noise.coefficients, length);
        return;
    }
    double *L = plan->work, *slopes = L + p * p, *one = slopes + p * p;
    psi_hermite_cholesky((int)p, reading->noise.cov, L);
    for (size_t j = 0; j < p; j++)
        for (size_t i = 0; i < p; i++) {
            const double *row = plan->factor + i * p;
            const double entry = isnan(reading->y[i]) || j > i ? 0.0 : L[i * p + j];
            slopes[j * p + i] = (entry - psi_dot(row, slopes + j * p, i)) / row[i];
        }
    psi_clear(one, length);
    one[0] = 1.0;
    const psi_substitution job = {plan->terms, plan->terms, order, order, slopes,
                                  reading->noise.coefficients, one};
    psi_series_substitute(&job, plan->series, one + length);
}

PSI_PRIVATE psi_status psi_likelihood_given(const psi_reading *reading, size_t count,
                                            const double *outputs, double *errors, double *log_p,
                                            double *work)
{
    psi_likelihood_plan plan = {0};
    likelihood_arrange(reading, count, &plan, work);
    for (size_t i = 0; i < reading->h->n_values; i++) plan.measured += !isnan(reading->y[i]);

    const double dof = reading->noise.dof, half = (double)plan.measured / 2;
    plan.constant = -half * PSI_LOG_2PI;
    if (dof > 0.0 && log_p)
        plan.constant += psi_log_gamma(dof / 2 + half) - psi_log_gamma(dof / 2) -
                         half * log(dof / 2);
    const psi_status status = reading->varying_R ? PSI_OK : likelihood_factor(reading, &plan);
    if (status) return status;
    if (plan.terms && log_p) likelihood_marginal(reading, &plan);
    PSI_PICK(reading->simd, likelihood(reading, &plan, count, outputs, errors, log_p));
    return PSI_OK;
}

PSI_PRIVATE psi_status psi_likelihood_outputs(const psi_reading *reading, size_t count,
                                              const double *x, double *outputs, double *work)
{
    const psi_function *h = reading->h, *R = reading->varying_R;
    const psi_status status = h->evaluate_many(h, count, x, reading->u, outputs, work);
    if (status || !R) return status;
    return R->evaluate_many(R, count, x, reading->u, outputs + h->n_values * count, work);
}

PSI_PRIVATE psi_status psi_likelihood(const psi_reading *reading, size_t count, const double *x,
                                      double *log_p, double *work)
{
    double *outputs = work, *errors = outputs + psi_likelihood_rows(reading) * count;
    work = errors + reading->h->n_values * count;
    const psi_status status = psi_likelihood_outputs(reading, count, x, outputs, work);
    return status ? status : psi_likelihood_given(reading, count, outputs, errors, log_p, work);
}
