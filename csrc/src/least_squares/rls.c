/* Recursive least squares: the object, around the arithmetic of rls_triangle.h. */
#include "rls_internal.h"
#include "rls_triangle.h"

struct psi_rls {
    size_t n, drift_rank, state_length;
    double forgetting, noise_variance;
    int diffuse;
    size_t state, theta, backup, work, drift; /* offsets */
    size_t inverse, moved; /* of the transition, and the rows after it; 0 if there is none */
};

static size_t rls_layout(psi_rls *rls, const psi_rls_options *options, const double *transition)
{
    size_t used = PSI_DOUBLES(sizeof *rls), n;
    if (!options) return 0;
    n = options->n_parameters;
    if (n < 1 || n > PSI_RLS_MAX_PARAMETERS || options->drift_rank > n) return 0;
    rls->n = n;
    rls->drift_rank = options->drift_rank;
    rls->state_length = RLS_STATE_LENGTH(n);
    rls->state = psi_claim(&used, rls->state_length);
    rls->theta = psi_claim(&used, n);
    rls->backup = psi_claim(&used, rls->state_length);
    rls->work = psi_claim(&used, n + 1);
    rls->drift = psi_claim(&used, options->drift_rank * n);
    rls->inverse = transition ? psi_claim(&used, n * n) : 0;
    rls->moved = transition ? psi_claim(&used, n * (n + 2)) : 0;
    return used * sizeof(double);
}

PSI_FORCE_INLINE void rls_find_theta(psi_rls *rls, size_t n)
{
    rls_solve(PSI_AT(rls, state), n, PSI_AT(rls, theta));
}

/* Adds the products of `rank` rows with themselves to the covariance. */
PSI_FORCE_INLINE void rls_add_rows(psi_rls *rls, size_t n, const double *rows, size_t rank)
{
    for (size_t i = 0; i < rank; i++)
        rls_widen(PSI_AT(rls, state), n, rows + i * n, PSI_AT(rls, work));
}

PSI_FORCE_INLINE void rls_measure(psi_rls *rls, size_t n, double y, const double *regressor,
                                  double error)
{
    rls_rotate_in(PSI_AT(rls, state), n, rls->forgetting, regressor, y, y, error,
                  PSI_AT(rls, theta), PSI_AT(rls, work));
}

/* Gauss-Jordan elimination with row pivoting. M is destroyed. Returns 0 if it is singular. */
static int rls_invert(double *M, double *inverse, size_t n)
{
    for (size_t i = 0; i < n * n; i++) inverse[i] = i % (n + 1) == 0;
    for (size_t i = 0; i < n; i++) {
        size_t best = i;
        for (size_t k = i + 1; k < n; k++) {
            if (fabs(M[k * n + i]) > fabs(M[best * n + i])) best = k;
        }
        const double pivot = M[best * n + i];
        if (pivot == 0.0) return 0;
        for (size_t j = 0; j < n; j++) {
            const double left = M[best * n + j], right = inverse[best * n + j];
            M[best * n + j] = M[i * n + j];
            inverse[best * n + j] = inverse[i * n + j];
            M[i * n + j] = left / pivot;
            inverse[i * n + j] = right / pivot;
        }
        for (size_t k = 0; k < n; k++) {
            if (k == i) continue;
            psi_axpy(inverse + k * n, -M[k * n + i], inverse + i * n, n);
            psi_axpy(M + k * n, -M[k * n + i], M + i * n, n);
        }
    }
    return psi_all_finite(inverse, n * n);
}

/* Multiplies theta by the transition T. What was known of U theta is then known of U T^-1 theta,
 * and those rows are rotated into a new triangle. */
PSI_NO_INLINE void rls_transit(psi_rls *rls)
{
    const size_t n = rls->n;
    double *d = PSI_AT(rls, state), *moved = PSI_AT(rls, moved);
    const double *inverse = PSI_AT(rls, inverse), samples = d[rls->state_length - 1];
    size_t rank = 0;
    for (size_t i = 0; i < n; i++) {
        double *row = rls_row(d, n, i), *x = moved + rank * (n + 2);
        psi_copy(x, inverse + i * n, n);
        for (size_t j = i + 1; j < n; j++) psi_axpy(x, row[j], inverse + j * n, n);
        x[n] = row[n];
        x[n + 1] = d[i];
        rank += d[i] > 0.0;
        d[i] = 0.0;
        psi_clear(row + i + 1, n - i);
    }
    for (double *x = moved; x < moved + rank * (n + 2); x += n + 2) {
        double weight = x[n + 1];
        for (size_t i = 0; i < n && weight > 0.0; i++) {
            const double pivot = x[i], total = d[i] + weight * pivot * pivot;
            if (pivot == 0.0 || total == 0.0) continue;
            if (d[i] == 0.0 && rank < n &&
                rls_is_rounding(d, n, x, i, weight, samples, PSI_AT(rls, theta)))
                continue;
            const double keep = d[i] / total;
            rls_rotate(rls_row(d, n, i), x, i, n, keep, weight * pivot / total);
            d[i] = total;
            weight *= keep;
        }
    }
    /* A coefficient that decays and does not drift ends up known exactly. */
    for (size_t i = 0; i < n; i++) {
        if (d[i] > PSI_UNBOUNDED && !isinf(d[i])) d[i] = PSI_UNBOUNDED;
        if (fabs(rls_row(d, n, i)[n]) < PSI_UNDERFLOW) rls_row(d, n, i)[n] = 0.0;
    }
}

PSI_FORCE_INLINE int rls_is_finite(const psi_rls *rls, size_t n)
{
    /* Whatever is amiss in U reaches theta. */
    const double *d = PSI_AT(rls, state), *theta = PSI_AT(rls, theta);
    double probe = 0.0 * d[rls->state_length - 2];
    for (size_t i = 0; i < n; i++) probe += 0.0 * d[i] + 0.0 * theta[i];
    return probe == 0.0;
}

PSI_FORCE_INLINE void rls_back_up(psi_rls *rls, size_t n)
{
    psi_copy(PSI_AT(rls, backup), PSI_AT(rls, state), RLS_STATE_LENGTH(n));
}

PSI_PRIVATE void psi_rls_undo(psi_rls *rls)
{
    psi_copy(PSI_AT(rls, state), PSI_AT(rls, backup), rls->state_length);
    rls_find_theta(rls, rls->n);
}

PSI_API size_t psi_rls_size(const psi_rls_options *options)
{
    return psi_rls_size_moving(options, NULL);
}

PSI_API psi_status psi_rls_init(psi_rls *rls, const psi_rls_options *options)
{
    return psi_rls_init_moving(rls, options, NULL);
}

PSI_PRIVATE size_t psi_rls_size_moving(const psi_rls_options *options, const double *transition)
{
    psi_rls shape;
    return rls_layout(&shape, options, transition);
}

PSI_PRIVATE psi_status psi_rls_init_moving(psi_rls *rls, const psi_rls_options *options,
                                           const double *transition)
{
    const size_t size = psi_rls_size_moving(options, transition);
    if (!rls || !size || !(options->forgetting > 0.0 && options->forgetting <= 1.0)) {
        return PSI_BAD_ARGUMENT;
    }
    const size_t n = options->n_parameters, rank = options->prior ? options->prior_rank : 0;
    if (rank > n || (options->drift_rank && !options->drift)) return PSI_BAD_ARGUMENT;
    if (!isfinite(options->noise_variance) || !psi_all_finite(options->prior, rank * n) ||
        !psi_all_finite(options->drift, options->drift_rank * n) ||
        !psi_all_finite(transition, transition ? n * n : 0) ||
        !psi_all_finite(options->theta0, options->theta0 ? n : 0)) {
        return PSI_BAD_INPUT;
    }
    memset(rls, 0, size);
    rls_layout(rls, options, transition);
    if (transition) {
        psi_copy(PSI_AT(rls, moved), transition, n * n);
        if (!rls_invert(PSI_AT(rls, moved), PSI_AT(rls, inverse), n)) return PSI_SINGULAR;
    }
    rls->diffuse = !options->prior;
    rls->forgetting = options->forgetting;
    rls->noise_variance = options->noise_variance;
    for (size_t i = 0; i < rls->drift_rank * n; i++) PSI_AT(rls, drift)[i] = options->drift[i];
    for (size_t i = 0; i < n; i++) {
        /* A prior starts from no variance, and fixes exactly whatever it leaves so. */
        PSI_AT(rls, state)[i] = options->prior ? PSI_UNBOUNDED : 0.0;
        rls_row(PSI_AT(rls, state), n, i)[n] = options->theta0 ? options->theta0[i] : 0.0;
    }
    rls_add_rows(rls, n, options->prior, rank);
    rls_find_theta(rls, n);
    return rls_is_finite(rls, n) ? PSI_OK : PSI_DIVERGED;
}

/* A regressor may be missing if its y is. */
PSI_NO_INLINE int rls_takes(double y, const double *regressor, size_t n)
{
    return isnan(y) ? !psi_any_infinite(regressor, n) : psi_all_finite(regressor, n);
}

/* Ends a step: theta moves on to the next sample. */
PSI_FORCE_INLINE psi_status rls_predict(psi_rls *rls, size_t n)
{
    if (PSI_RARELY(rls->inverse)) rls_transit(rls);
    rls_add_rows(rls, n, PSI_AT(rls, drift), rls->drift_rank);
    rls_find_theta(rls, n);
    if (rls_is_finite(rls, n)) return PSI_OK;
    psi_rls_undo(rls);
    return PSI_DIVERGED;
}

PSI_FORCE_INLINE psi_status rls_advance(psi_rls *rls, size_t n, double y, const double *regressor,
                                        double *error)
{
    const double predicted = psi_dot(regressor, PSI_AT(rls, theta), n);
    if (isinf(y) || (!isfinite(predicted) && !rls_takes(y, regressor, n))) return PSI_BAD_INPUT;
    rls_back_up(rls, n);
    if (rls->forgetting < 1.0) rls_forget(PSI_AT(rls, state), n, rls->forgetting, regressor);
    if (!isnan(y)) rls_measure(rls, n, y, regressor, y - predicted);
    const psi_status status = rls_predict(rls, n);
    if (status == PSI_OK && error) *error = y - predicted;
    return status;
}

PSI_PRIVATE psi_status psi_rls_step_together(psi_rls *rls, const double *equations, size_t count)
{
    const size_t n = rls->n;
    rls_back_up(rls, n);
    for (; count > 0; count--, equations += n + 1) {
        rls_measure(rls, n, equations[n], equations, 0.0);
    }
    return rls_predict(rls, n);
}

PSI_API psi_status psi_rls_step(psi_rls *rls, double y, const double *regressor, double *error)
{
    /* With so few parameters, loops of unknown length cost more than the arithmetic. */
    switch (rls->n) {
    case 2: return rls_advance(rls, 2, y, regressor, error);
    case 3: return rls_advance(rls, 3, y, regressor, error);
    case 4: return rls_advance(rls, 4, y, regressor, error);
    default: return rls_advance(rls, rls->n, y, regressor, error);
    }
}

PSI_API const double *psi_rls_theta(const psi_rls *rls) { return PSI_AT(rls, theta); }

PSI_API double psi_rls_noise_variance(const psi_rls *rls)
{
    return rls_noise_variance(PSI_AT(rls, state), rls->n, rls->noise_variance);
}

PSI_API void psi_rls_std(psi_rls *rls, double *std)
{
    rls_std(PSI_AT(rls, state), rls->n, rls->diffuse, psi_rls_noise_variance(rls), std,
            PSI_AT(rls, work));
}

PSI_API size_t psi_rls_state_length(const psi_rls *rls) { return rls->state_length; }

PSI_API void psi_rls_get_state(const psi_rls *rls, double *state)
{
    psi_copy(state, PSI_AT(rls, state), rls->state_length);
}

PSI_API psi_status psi_rls_set_state(psi_rls *rls, const double *state)
{
    const size_t length = rls->state_length;
    if (!psi_all_finite(state, length)) return PSI_BAD_INPUT;
    if (state[length - 2] < 0.0 || state[length - 1] < 0.0) return PSI_INDEFINITE;
    for (size_t i = 0; i < 2 * rls->n; i++) {
        const int held = i >= rls->n && fabs(state[i] - RLS_HELD) <= RLS_COUNT_LIMIT;
        if (state[i] < 0.0 && !held) return PSI_INDEFINITE;
    }
    rls_back_up(rls, rls->n);
    psi_copy(PSI_AT(rls, state), state, length);
    rls_find_theta(rls, rls->n);
    if (rls_is_finite(rls, rls->n)) return PSI_OK;
    psi_rls_undo(rls);
    return PSI_DIVERGED;
}
