/* The likelihood at each point of a batch, for one instruction path. */
#include "batch.h"
#include "likelihood.h"

/* The density is zero this many standard deviations out. Going no farther keeps a series finite. */
#define LIKELIHOOD_FARTHEST 1e3

PSI_ENTRY void PSI_PATH(add_log_series)(const psi_terms *terms, const double *c, size_t count,
                                        const double *z, double *log_p, double *work)
{
    const size_t dims = (size_t)terms->dims, width = (size_t)terms->degree + 1;
    const size_t length = (size_t)psi_terms_upto(terms, terms->degree);
    const unsigned char *powers = psi_terms_powers(terms);
    const vec farthest = vec_all(LIKELIHOOD_FARTHEST), zero = vec_all(0.0);
    PSI_EACH(k, count) {
        for (size_t i = 0; i < dims; i++) {
            const vec at =
                vec_min(farthest, vec_max(vec_sub(zero, farthest), vec_load(z + i * count + k)));
            vec before = zero, He = vec_all(1.0);
            for (size_t d = 0; d < width; d++) {
                const vec next = vec_msub(vec_all((double)d), before, vec_mul(at, He));
                vec_store(work + (i * width + d) * PSI_LANES, He);
                before = He, He = next;
            }
        }
        vec sum = zero;
        for (size_t a = 0; a < length; a++) {
            if (c[a] == 0.0) continue;
            vec term = vec_all(c[a]);
            for (size_t i = 0; i < dims; i++) {
                const size_t place = i * width + powers[a * dims + i];
                term = vec_mul(term, vec_load(work + place * PSI_LANES));
            }
            sum = vec_add(sum, term);
        }
        vec_store(log_p + k, vec_add(vec_load(log_p + k), vec_log(vec_max(zero, sum))));
    }
}

PSI_KERNEL void likelihood_whiten(const double *L, size_t p, size_t count, double *errors)
{
    for (size_t i = 0; i < p; i++) {
        for (size_t j = 0; j < i; j++)
            if (L[i * p + j] != 0.0)
                batch_axpy(errors + i * count, -L[i * p + j], errors + j * count, count);
        batch_scale(errors + i * count, 1.0 / L[i * p + i], count);
    }
}

/* By each point's own R, whose determinant goes into log_p. */
PSI_KERNEL void likelihood_whiten_each(const psi_reading *reading, size_t count, const double *R,
                                       double *errors, double *log_p, double *L)
{
    const size_t p = reading->h->n_values, given = reading->varying_R->n_values;
    const double *y = reading->y;
    if (given > p) {
        for (size_t i = 0; i < p; i++)
            for (size_t j = 0; j <= i; j++) {
                const size_t entry = (i * p + j) * count;
                if (isnan(y[i]) || isnan(y[j])) batch_fill(L + entry, i == j, count);
                else psi_copy(L + entry, R + entry, count);
            }
        batch_cholesky(L, p, count);
        batch_solve(L, errors, p, count);
    }
    for (size_t i = 0; i < p; i++) {
        if (isnan(y[i])) continue;
        if (given <= p) {
            PSI_EACH(k, count) vec_store(L + k, vec_sqrt(vec_load(R + i % given * count + k)));
            batch_divide(errors + i * count, L, count);
        }
        if (log_p) batch_add_log(log_p, -1.0, given > p ? L + (i * p + i) * count : L, count);
    }
}

PSI_ENTRY void PSI_PATH(likelihood)(const psi_reading *reading, const psi_likelihood_plan *plan,
                                    size_t count, const double *outputs, double *errors,
                                    double *log_p)
{
    const size_t p = reading->h->n_values;
    const psi_density *noise = &reading->noise;
    for (size_t i = 0; i < p; i++) {
        const vec y = vec_all(reading->y[i] - (noise->mean ? noise->mean[i] : 0.0));
        double *row = errors + i * count;
        if (isnan(reading->y[i])) batch_fill(row, 0.0, count);
        else PSI_EACH(k, count) vec_store(row + k, vec_sub(y, vec_load(outputs + i * count + k)));
        if (reading->angles && reading->angles[i]) batch_wrap(row, 0.0, count);
    }
    if (log_p) batch_fill(log_p, plan->constant, count);
    if (reading->varying_R)
        likelihood_whiten_each(reading, count, outputs + p * count, errors, log_p, plan->work);
    else
        likelihood_whiten(plan->factor, p, count, errors);
    if (!log_p) return;

    if (noise->dof > 0.0) {
        const vec power = vec_all((noise->dof + (double)plan->measured) / 2);
        PSI_EACH(k, count) {
            vec sum = vec_all(0.0);
            for (size_t i = 0; i < p; i++) {
                const vec error = vec_load(errors + i * count + k);
                sum = vec_madd(error, error, sum);
            }
            const vec base = vec_madd(sum, vec_all(1.0 / noise->dof), vec_all(1.0));
            vec_store(log_p + k, vec_msub(power, vec_log(base), vec_load(log_p + k)));
        }
        return;
    }
    for (size_t i = 0; i < p; i++)
        PSI_EACH(k, count) {
            const vec error = vec_load(errors + i * count + k), half = vec_mul(error, vec_all(0.5));
            vec_store(log_p + k, vec_msub(half, error, vec_load(log_p + k)));
        }
    if (plan->terms)
        PSI_PATH(add_log_series)(plan->terms, plan->series, count, errors, log_p, plan->work);
}
