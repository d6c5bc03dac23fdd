/* Private to the core: noise covariances that depend on x and u, for any kind of filter. */
#ifndef PSI_NOISE_H
#define PSI_NOISE_H

#include "../function/function_internal.h"

/* Whether `g` can give a covariance (size, size) from n states and m inputs: see sensor.h. */
static inline int psi_noise_valid(const psi_function *g, size_t size, size_t n, size_t m)
{
    return psi_function_valid(g) && g->n_states == n && g->n_inputs <= m &&
           (g->n_values == 1 || g->n_values == size || g->n_values == size * size);
}

/* The matrix that such a function gives, unchecked. */
static inline psi_status psi_noise_evaluate(const psi_function *g, size_t size, const double *x,
                                            const double *u, double *cov, double *work)
{
    const psi_status status = g->evaluate(g, x, u, NULL, cov, NULL, NULL, work);
    if (status || g->n_values == size * size) return status;
    for (size_t i = size; i-- > 0;) {
        const double variance = cov[g->n_values > 1 ? i : 0];
        for (size_t j = 0; j < size; j++) cov[i * size + j] = j == i ? variance : 0.0;
    }
    return PSI_OK;
}

/* A function `by_input` shows how an error in u moves a function's values: its states are x and
 * then u, and its first values are that function's. This is the scratch that one needs. */
static inline size_t psi_noise_input_work(const psi_function *by_input)
{
    return (by_input->n_values + 1) * (by_input->n_states + 1) + by_input->work;
}

/* cov (size, size) += G E G', where G is the slope by u at x (n), and E the covariance of the
 * error in u. `rest` are the inputs of `by_input`. */
static inline psi_status psi_noise_add_input_error(const psi_function *by_input, const double *E,
                                                   const double *x, size_t n, const double *u,
                                                   const double *rest, size_t size, double *cov,
                                                   double *work)
{
    const size_t width = by_input->n_states, m = width - n;
    double *point = work, *value = point + width, *slopes = value + by_input->n_values;
    psi_copy(point, x, n);
    psi_copy(point + n, u, m);
    const psi_status status = by_input->evaluate(by_input, point, rest, NULL, value, slopes, NULL,
                                                 slopes + by_input->n_values * width);
    for (size_t a = 0; a < m && !status; a++)
        for (size_t b = 0; b < m; b++) /* an exact input may have any slope, even infinity */
            for (size_t i = 0; E[a * m + b] != 0.0 && i < size; i++)
                for (size_t j = 0; j < size; j++)
                    cov[i * size + j] +=
                        slopes[i * width + n + a] * E[a * m + b] * slopes[j * width + n + b];
    return status;
}

#endif
