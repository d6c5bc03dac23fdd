/* The matrices of a state equation, row by row. Each row has a regression of its own, so that it
 * keeps its own noise level and drift and goes on when another row's measurement is missing. */
#include "rls_internal.h"

struct psi_coefficients {
    size_t n_states, n_inputs, n_rows;
    size_t last, now, errors, places; /* offsets; `places` holds the offset of each row */
};

static size_t coefficients_layout(psi_coefficients *e, const psi_coefficients_options *options,
                                  int placing)
{
    const size_t most = PSI_RLS_MAX_PARAMETERS, most_doubles = (size_t)-1 / sizeof(double);
    size_t used = PSI_DOUBLES(sizeof *e);
    if (!options || !options->rows || options->n_states < 1 || options->n_states > most ||
        options->n_inputs > most || options->n_outputs > most) {
        return 0;
    }
    const size_t width = options->n_states + options->n_inputs;
    e->n_states = options->n_states;
    e->n_inputs = options->n_inputs;
    e->n_rows = options->n_states + options->n_outputs;
    e->last = psi_claim(&used, width);
    e->now = psi_claim(&used, width);
    e->errors = psi_claim(&used, e->n_rows);
    e->places = psi_claim(&used, e->n_rows);
    for (size_t i = 0; i < e->n_rows; i++) {
        const size_t length = i < e->n_states || options->feedthrough ? width : e->n_states;
        const size_t doubles = PSI_DOUBLES(psi_rls_size(options->rows + i));
        if (!doubles || options->rows[i].n_parameters != length || doubles > most_doubles - used) {
            return 0;
        }
        if (placing) PSI_AT(e, places)[i] = (double)used;
        used += doubles;
    }
    return used * sizeof(double);
}

static psi_rls *coefficients_row(const psi_coefficients *e, size_t i)
{
    return (psi_rls *)PSI_ARRAY(e, (size_t)PSI_AT(e, places)[i]);
}

static psi_status coefficients_undo(psi_coefficients *e, size_t rows, psi_status status)
{
    for (size_t i = 0; i < rows; i++) psi_rls_undo(psi_coefficients_row(e, i));
    return status;
}

PSI_API size_t psi_coefficients_size(const psi_coefficients_options *options)
{
    psi_coefficients shape;
    return coefficients_layout(&shape, options, 0);
}

PSI_API psi_status psi_coefficients_init(psi_coefficients *e,
                                         const psi_coefficients_options *options)
{
    if (!e || !psi_coefficients_size(options)) return PSI_BAD_ARGUMENT;
    coefficients_layout(e, options, 1);
    for (size_t j = 0; j < e->n_states + e->n_inputs; j++) {
        PSI_AT(e, last)[j] = j < e->n_states ? NAN : 0.0;
    }
    psi_status status = PSI_OK;
    for (size_t i = 0; i < e->n_rows && status == PSI_OK; i++) {
        status = psi_rls_init(psi_coefficients_row(e, i), options->rows + i);
    }
    return status;
}

PSI_API psi_status psi_coefficients_step(psi_coefficients *e, const double *measured,
                                         const double *u, double *error)
{
    const size_t n = e->n_states, width = n + e->n_inputs;
    double *last = PSI_AT(e, last), *now = PSI_AT(e, now);
    double *errors = PSI_AT(e, errors);
    if (!psi_all_finite(u, e->n_inputs) || psi_any_infinite(measured, e->n_rows))
        return PSI_BAD_INPUT;
    for (size_t j = 0; j < width; j++) {
        now[j] = j < n ? measured[j] : u[j - n];
        if (isinf(now[j] * now[j])) return PSI_DIVERGED; /* it would spoil the next sample */
    }
    const int had_x = psi_all_finite(last, n), has_x = psi_all_finite(now, n);
    for (size_t i = 0; i < e->n_rows; i++) {
        psi_rls *row = psi_coefficients_row(e, i);
        /* Without a regressor only time passes, and any finite one will do for that. */
        const int known = i < n ? had_x : has_x;
        const double *regressor = !known ? psi_rls_theta(row) : i < n ? last : now;
        const double target = known ? measured[i] : NAN;
        const psi_status status = psi_rls_step(row, target, regressor, errors + i);
        if (status != PSI_OK) return coefficients_undo(e, i, status);
    }
    psi_copy(last, now, width);
    if (error) psi_copy(error, errors, e->n_rows);
    return PSI_OK;
}

PSI_API psi_rls *psi_coefficients_row(psi_coefficients *e, size_t i)
{
    return i < e->n_rows ? coefficients_row(e, i) : NULL;
}

PSI_API size_t psi_coefficients_state_length(const psi_coefficients *e)
{
    size_t length = e->n_states + e->n_inputs;
    for (size_t i = 0; i < e->n_rows; i++) length += psi_rls_state_length(coefficients_row(e, i));
    return length;
}

PSI_API void psi_coefficients_get_state(const psi_coefficients *e, double *state)
{
    for (size_t i = 0; i < e->n_rows; i++) {
        psi_rls_get_state(coefficients_row(e, i), state);
        state += psi_rls_state_length(coefficients_row(e, i));
    }
    psi_copy(state, PSI_AT(e, last), e->n_states + e->n_inputs);
}

PSI_API psi_status psi_coefficients_set_state(psi_coefficients *e, const double *state)
{
    const size_t width = e->n_states + e->n_inputs;
    const double *last = state + psi_coefficients_state_length(e) - width;
    for (size_t j = 0; j < width; j++) {
        if (isinf(last[j]) || (j >= e->n_states && isnan(last[j]))) return PSI_BAD_INPUT;
    }
    for (size_t i = 0; i < e->n_rows; i++) {
        const psi_status status = psi_rls_set_state(psi_coefficients_row(e, i), state);
        if (status != PSI_OK) return coefficients_undo(e, i, status);
        state += psi_rls_state_length(coefficients_row(e, i));
    }
    psi_copy(PSI_AT(e, last), last, width);
    return PSI_OK;
}
