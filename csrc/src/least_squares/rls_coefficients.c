/* The matrices of a state equation. Where nothing ties the rows, each has a regression of its own,
 * which is cheaper and can estimate its own noise level. Otherwise one holds them all. */
#include "rls_internal.h"

struct psi_coefficients {
    size_t n_states, n_inputs, n_rows, output_width, n_parameters, n_regressions;
    size_t last, now, errors, places; /* offsets; `places` holds that of each regression */
    size_t noise, factor, equations;  /* 0 unless the rows are tied */
};

static size_t coefficients_width(const psi_coefficients *e, size_t row)
{
    return row < e->n_states ? e->n_states + e->n_inputs : e->output_width;
}

/* How many parameters regression i has. */
static size_t coefficients_length(const psi_coefficients *e, size_t i)
{
    return e->noise ? e->n_parameters : coefficients_width(e, i);
}

static const psi_coefficients_extras coefficients_no_extras = {NULL, NULL};

static const double *coefficients_transition(const psi_coefficients_extras *extras, size_t i)
{
    return extras->transitions ? extras->transitions[i] : NULL;
}

static size_t coefficients_layout(psi_coefficients *e, const psi_coefficients_options *options,
                                  const psi_coefficients_extras *extras, int placing)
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
    e->output_width = options->feedthrough ? width : e->n_states;
    e->n_parameters = e->n_states * width + options->n_outputs * e->output_width;
    e->n_regressions = extras->noise ? 1 : e->n_rows;
    if (extras->noise && (e->n_parameters > most || options->rows->forgetting != 1.0)) return 0;
    e->last = psi_claim(&used, width);
    e->now = psi_claim(&used, width);
    e->errors = psi_claim(&used, e->n_rows);
    e->places = psi_claim(&used, e->n_regressions);
    e->noise = extras->noise ? psi_claim(&used, e->n_rows * e->n_rows) : 0;
    e->factor = extras->noise ? psi_claim(&used, e->n_rows * e->n_rows) : 0;
    e->equations = extras->noise ? psi_claim(&used, e->n_rows * (e->n_parameters + 1)) : 0;
    for (size_t i = 0; i < e->n_regressions; i++) {
        const size_t length = coefficients_length(e, i);
        const double *transition = coefficients_transition(extras, i);
        const size_t doubles = PSI_DOUBLES(psi_rls_size_moving(options->rows + i, transition));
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

/* `known` says whether the last x is, and the present one. */
static psi_status coefficients_apart(psi_coefficients *e, const double *measured, const int *known)
{
    for (size_t i = 0; i < e->n_rows; i++) {
        psi_rls *row = coefficients_row(e, i);
        const int is_output = i >= e->n_states;
        const double *regressor = is_output ? PSI_AT(e, now) : PSI_AT(e, last);
        const double target = known[is_output] ? measured[i] : NAN;
        const psi_status status = psi_rls_step(row, target, regressor, PSI_AT(e, errors) + i);
        if (status != PSI_OK) return coefficients_undo(e, i, status);
    }
    return PSI_OK;
}

/* The equations at hand are whitened by the Cholesky factor of their own part of the noise. */
static psi_status coefficients_together(psi_coefficients *e, const double *measured,
                                        const int *known)
{
    const size_t rows = e->n_rows, length = e->n_parameters + 1;
    const double *theta = psi_rls_theta(coefficients_row(e, 0));
    double *errors = PSI_AT(e, errors), *equations = PSI_AT(e, equations), *L = PSI_AT(e, factor);
    size_t count = 0;
    for (size_t i = 0, first = 0; i < rows; first += coefficients_width(e, i++)) {
        const int is_output = i >= e->n_states;
        const double *regressor = is_output ? PSI_AT(e, now) : PSI_AT(e, last);
        const double *noise = PSI_AT(e, noise) + i * rows;
        double *equation = equations + count * length, *row = L + count * rows;
        errors[i] = NAN;
        if (!known[is_output] || isnan(measured[i])) continue;
        errors[i] = measured[i] - psi_dot(regressor, theta + first, coefficients_width(e, i));
        if (!isfinite(errors[i])) return PSI_DIVERGED;
        psi_clear(equation, length);
        psi_copy(equation + first, regressor, coefficients_width(e, i));
        equation[length - 1] = measured[i];
        for (size_t j = 0, k = 0; j < i; j++) {
            if (isnan(errors[j])) continue;
            row[k] = (noise[j] - psi_dot(row, L + k * rows, k)) / L[k * rows + k];
            psi_axpy(equation, -row[k], equations + k * length, length);
            k++;
        }
        /* A noise that the others determine keeps a variance at the level of rounding. */
        row[count] = sqrt(fmax(noise[i] - psi_dot(row, row, count), PSI_ACCUMULATED * noise[i]));
        for (size_t j = 0; j < length; j++) equation[j] /= row[count];
        count++;
    }
    return psi_rls_step_together(coefficients_row(e, 0), equations, count);
}

PSI_API size_t psi_coefficients_size(const psi_coefficients_options *options)
{
    return psi_coefficients_size_with(options, NULL);
}

PSI_API psi_status psi_coefficients_init(psi_coefficients *e,
                                         const psi_coefficients_options *options)
{
    return psi_coefficients_init_with(e, options, NULL);
}

PSI_API size_t psi_coefficients_size_with(const psi_coefficients_options *options,
                                          const psi_coefficients_extras *extras)
{
    psi_coefficients shape;
    return coefficients_layout(&shape, options, extras ? extras : &coefficients_no_extras, 0);
}

PSI_API psi_status psi_coefficients_init_with(psi_coefficients *e,
                                              const psi_coefficients_options *options,
                                              const psi_coefficients_extras *extras)
{
    if (!extras) extras = &coefficients_no_extras;
    if (!e || !psi_coefficients_size_with(options, extras)) return PSI_BAD_ARGUMENT;
    const size_t rows = options->n_states + options->n_outputs;
    for (size_t i = 0; extras->noise && i < rows; i++) {
        if (!psi_all_finite(extras->noise + i * rows, rows)) return PSI_BAD_INPUT;
        if (extras->noise[i * rows + i] <= 0.0) return PSI_INDEFINITE;
    }
    coefficients_layout(e, options, extras, 1);
    if (extras->noise) psi_copy(PSI_AT(e, noise), extras->noise, rows * rows);
    for (size_t j = 0; j < e->n_states + e->n_inputs; j++) {
        PSI_AT(e, last)[j] = j < e->n_states ? NAN : 0.0;
    }
    psi_status status = PSI_OK;
    for (size_t i = 0; i < e->n_regressions && status == PSI_OK; i++) {
        const double *transition = coefficients_transition(extras, i);
        status = psi_rls_init_moving(psi_coefficients_row(e, i), options->rows + i, transition);
    }
    return status;
}

PSI_API psi_status psi_coefficients_step(psi_coefficients *e, const double *measured,
                                         const double *u, double *error)
{
    const size_t n = e->n_states, width = n + e->n_inputs;
    double *last = PSI_AT(e, last), *now = PSI_AT(e, now);
    if (!psi_all_finite(u, e->n_inputs) || psi_any_infinite(measured, e->n_rows))
        return PSI_BAD_INPUT;
    for (size_t j = 0; j < width; j++) {
        now[j] = j < n ? measured[j] : u[j - n];
        if (isinf(now[j] * now[j])) return PSI_DIVERGED; /* it would spoil the next sample */
    }
    const int known[2] = {psi_all_finite(last, n), psi_all_finite(now, n)};
    const psi_status status = e->noise ? coefficients_together(e, measured, known)
                                       : coefficients_apart(e, measured, known);
    if (status != PSI_OK) return status;
    psi_copy(last, now, width);
    if (error) psi_copy(error, PSI_AT(e, errors), e->n_rows);
    return PSI_OK;
}

PSI_API psi_rls *psi_coefficients_row(psi_coefficients *e, size_t i)
{
    return i < e->n_regressions ? coefficients_row(e, i) : NULL;
}

PSI_API void psi_coefficients_estimate(psi_coefficients *e, double *theta, double *std)
{
    for (size_t i = 0, first = 0; i < e->n_regressions; first += coefficients_length(e, i++)) {
        psi_rls *row = coefficients_row(e, i);
        if (theta) psi_copy(theta + first, psi_rls_theta(row), coefficients_length(e, i));
        if (std) psi_rls_std(row, std + first);
    }
}

PSI_API size_t psi_coefficients_state_length(const psi_coefficients *e)
{
    size_t length = e->n_states + e->n_inputs;
    for (size_t i = 0; i < e->n_regressions; i++) {
        length += psi_rls_state_length(coefficients_row(e, i));
    }
    return length;
}

PSI_API void psi_coefficients_get_state(const psi_coefficients *e, double *state)
{
    for (size_t i = 0; i < e->n_regressions; i++) {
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
    for (size_t i = 0; i < e->n_regressions; i++) {
        const psi_status status = psi_rls_set_state(psi_coefficients_row(e, i), state);
        if (status != PSI_OK) return coefficients_undo(e, i, status);
        state += psi_rls_state_length(coefficients_row(e, i));
    }
    psi_copy(PSI_AT(e, last), last, width);
    return PSI_OK;
}
