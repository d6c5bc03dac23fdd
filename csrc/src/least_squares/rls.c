/* Least squares by Givens rotations without square roots (Gentleman's form).
 *
 * The information matrix is U' diag(d) U. A weight d of zero is an exactly diffuse direction, and
 * forgetting scales d alone, so it can never disturb the estimate.
 */
#include "rls_internal.h"

/* Forgetting stops at this share of the weight that the data have sustained. */
#define RLS_WEIGHT_FLOOR 1e-6

/* That level starts from the least of the first few samples, and rises by at most this factor in
 * each, so that a short burst of wild readings hardly moves it. */
#define RLS_LEVEL_RISE 1.1
#define RLS_FIRST_FEW 4.0

/* A weight at the floor is held there. Its level is then implied, and the level's place holds
 * RLS_HELD plus a fading count of votes that its regressor still matters: see rls_held_level().
 * Noise gives the count a standard deviation of 22. */
#define RLS_HELD (-1000.0)
#define RLS_COUNT_FADING 0.999
#define RLS_COUNT_LIMIT 300.0
#define RLS_ROUNDING 1e-8 /* a difference this small beside its terms has no sign to count */

#define RLS_STATE_LENGTH(n) (2 * (n) + (n) * ((n) + 1) / 2 + 2)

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

/* Row i of [U, U theta], placed so that columns i + 1 to n keep their own indices. */
static inline double *rls_row(double *state, size_t n, size_t i)
{
    return state + 2 * n + i * (2 * n - i - 1) / 2 - 1;
}

PSI_FORCE_INLINE void rls_solve(psi_rls *rls, size_t n)
{
    double *theta = PSI_AT(rls, theta);
    PSI_UNROLL(4)
    for (size_t done = 0; done < n; done++) {
        const size_t i = n - 1 - done;
        const double *row = rls_row(PSI_AT(rls, state), n, i);
        double value = row[n];
        /* The newest unknown comes last, so that successive rows overlap in the processor. */
        for (size_t j = n - 1; j > i; j--) value -= row[j] * theta[j];
        theta[i] = value;
    }
}

/* Adds g g' to the covariance: a new unknown of unit variance is eliminated from the last row up,
 * which keeps U triangular. */
static void rls_widen(psi_rls *rls, const double *g)
{
    const size_t n = rls->n;
    double *d = PSI_AT(rls, state), *carry = PSI_AT(rls, work), weight = 1.0;
    psi_clear(carry, n + 1);
    for (size_t i = n; i-- > 0;) {
        double *row = rls_row(d, n, i);
        const double v = g[i] + psi_dot(row + i + 1, g + i + 1, n - i - 1);
        if (v == 0.0 || d[i] == 0.0) continue;
        const double total = weight + d[i] * v * v, keep = weight / total, take = -d[i] * v / total;
        for (size_t j = i + 1; j <= n; j++) {
            const double old = row[j];
            row[j] = old + v * carry[j];
            carry[j] = keep * carry[j] + take * old;
        }
        carry[i] = take;
        d[i] *= keep;
        weight = total;
    }
}

/* The sum of the norms of the terms in column i's regression on the columns before it. It uses
 * theta as scratch, which the step solves for afterwards. */
static double rls_cancelled(psi_rls *rls, size_t i)
{
    const size_t n = rls->n;
    double *d = PSI_AT(rls, state), *beta = PSI_AT(rls, theta), sum = 0.0;
    for (size_t k = i; k-- > 0;) {
        const double *row = rls_row(d, n, k);
        double squares = d[k];
        beta[k] = row[i] - psi_dot(row + k + 1, beta + k + 1, i - k - 1);
        for (size_t j = 0; j < k; j++) squares += d[j] * rls_row(d, n, j)[k] * rls_row(d, n, j)[k];
        sum += fabs(beta[k]) * sqrt(squares);
    }
    return sum;
}

/* Whether x[i] is no more than what rounding left when the columns before it were eliminated:
 * rounding in this sample, or in U, which is wrong by a share of each whole column. */
static int rls_is_rounding(psi_rls *rls, const double *x, size_t i, double weight, double samples)
{
    const size_t n = rls->n;
    double size = 0.0;
    for (size_t k = 0; k < i; k++) size += fabs(x[k] * rls_row(PSI_AT(rls, state), n, k)[i]);
    if (fabs(x[i]) <= 4 * PSI_EPSILON * sqrt((double)n + samples) * size) return 1;
    /* The margin starts small, since the first rows of a sound problem can be nearly dependent. */
    const double margin = fmin(1.0 + samples / 8, 32.0);
    return sqrt(weight) * fabs(x[i]) <= margin * PSI_EPSILON * rls_cancelled(rls, i);
}

PSI_FORCE_INLINE void rls_forget(psi_rls *rls, size_t n, const double *regressor)
{
    double *d = PSI_AT(rls, state);
    double *level = d + n;
    for (size_t i = 0; i < n; i++) {
        const double lowest = RLS_WEIGHT_FLOOR * level[i], faded = rls->forgetting * d[i];
        /* A prior waits for the first data that bear on it. */
        if (level[i] == 0.0 && !(fabs(regressor[i]) > 0.0)) continue;
        if (level[i] < 0.0 || d[i] >= PSI_STILL_UNBOUNDED) continue;
        if (faded > lowest) {
            d[i] = faded;
        } else if (lowest > 0.0) {
            if (d[i] > lowest) d[i] = lowest;
            level[i] = RLS_HELD;
        }
    }
}

/* The next level of a held weight d. Faint regressors mean either that the plant idles, or that the
 * level came from wild readings. Only in the second case do they go on explaining y: their term
 * outweighs the error, or the error follows their sign or its opposite. */
PSI_NO_INLINE double rls_held_level(double level, double d, double pivot, double regressor,
                                    double theta, double error, double y)
{
    if (fabs(pivot) <= RLS_ROUNDING * fabs(regressor)) return level;
    double count = RLS_COUNT_FADING * (level - RLS_HELD);
    if (fabs(error) > RLS_ROUNDING * fabs(y)) {
        const int outweighs = fabs(theta * pivot) > 2 * fabs(error);
        count += (outweighs ? count > 0.0 : (pivot > 0.0) == (error > 0.0)) ? 1.0 : -1.0;
    }
    return fabs(count) < RLS_COUNT_LIMIT ? RLS_HELD + count : d;
}

/* Eliminates x[i] by row i, which takes its share of x. */
PSI_FORCE_INLINE void rls_rotate(double *restrict row, double *restrict x, size_t i, size_t n,
                                 double keep, double take)
{
    const double pivot = x[i];
    for (size_t j = i + 1; j <= n; j++) {
        const double old = x[j];
        x[j] = old - pivot * row[j];
        row[j] = keep * row[j] + take * old;
    }
}

PSI_FORCE_INLINE void rls_rotate_in(psi_rls *rls, size_t n, double y, const double *regressor,
                                    double error)
{
    const double share = 1.0 - rls->forgetting;
    double *d = PSI_AT(rls, state), *level = d + n, *sums = d + RLS_STATE_LENGTH(n) - 2;
    double *restrict x = PSI_AT(rls, work), weight = 1.0;
    const int starting = sums[1] < RLS_FIRST_FEW && share * sums[1] < 0.5;
    int empty = y == 0.0;
    for (size_t i = 0; i < n; i++) x[i] = regressor[i];
    x[n] = y;
    PSI_UNROLL(4)
    for (size_t i = 0; i < n; i++) {
        const double pivot = x[i], gained = weight * pivot * pivot, total = d[i] + gained;
        if (gained == 0.0) continue;
        if (d[i] == 0.0 && rls_is_rounding(rls, x, i, weight, sums[1])) continue;
        const double keep = d[i] / total;
        rls_rotate(rls_row(d, n, i), x, i, n, keep, weight * pivot / total);
        if (level[i] >= 0.0) {
            if (level[i] == 0.0 || (starting && gained < level[i])) level[i] = gained;
            else if (total > level[i] && gained >= share * level[i])
                level[i] = total < RLS_LEVEL_RISE * level[i] ? total : RLS_LEVEL_RISE * level[i];
            d[i] = total;
        } else if (gained >= 4 * share * d[i]) { /* the data sustain more than the floor again */
            level[i] = d[i] / RLS_WEIGHT_FLOOR;
            d[i] = total;
        } else {
            level[i] = rls_held_level(level[i], d[i], pivot, regressor[i], PSI_AT(rls, theta)[i],
                                      error, y);
        }
        weight *= keep;
        empty = 0;
    }
    /* A sample that fills a diffuse direction leaves no residual, and a run of zeros must not
     * pass for a quiet sensor. */
    if (weight == 0.0 || (empty && share > 0.0)) return;
    if (sums[0] > PSI_UNDERFLOW) sums[0] *= rls->forgetting;
    sums[0] += weight * x[n] * x[n];
    sums[1] = rls->forgetting * sums[1] + 1.0;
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
            if (d[i] == 0.0 && rank < n && rls_is_rounding(rls, x, i, weight, samples)) continue;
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
    rls_solve(rls, rls->n);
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
    for (size_t i = 0; i < rank; i++) rls_widen(rls, options->prior + i * n);
    rls_solve(rls, n);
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
    for (size_t i = 0; i < rls->drift_rank; i++) rls_widen(rls, PSI_AT(rls, drift) + i * n);
    rls_solve(rls, n);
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
    if (rls->forgetting < 1.0) rls_forget(rls, n, regressor);
    if (!isnan(y)) rls_rotate_in(rls, n, y, regressor, y - predicted);
    const psi_status status = rls_predict(rls, n);
    if (status == PSI_OK && error) *error = y - predicted;
    return status;
}

PSI_PRIVATE psi_status psi_rls_step_together(psi_rls *rls, const double *equations, size_t count)
{
    const size_t n = rls->n;
    rls_back_up(rls, n);
    for (; count > 0; count--, equations += n + 1) {
        rls_rotate_in(rls, n, equations[n], equations, 0.0);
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
    const double *sums = PSI_AT(rls, state) + rls->state_length - 2;
    if (rls->noise_variance >= 0.0) return rls->noise_variance;
    return sums[1] > 0.0 ? sums[0] / sums[1] : HUGE_VAL;
}

PSI_API void psi_rls_std(psi_rls *rls, double *std)
{
    const size_t n = rls->n;
    const double noise = psi_rls_noise_variance(rls);
    double *d = PSI_AT(rls, state), *inverse = PSI_AT(rls, work);
    /* Until row i is done, std[i] holds the least weight that counts. */
    for (size_t i = 0; i < n; i++) std[i] = 0.0;
    for (size_t k = 0; k < n && rls->diffuse; k++) {
        const double *row = rls_row(d, n, k);
        for (size_t j = k + 1; j < n; j++) std[j] += PSI_DEPENDENT * d[k] * row[j] * row[j];
    }
    for (size_t i = 0; i < n; i++) {
        double variance = 0.0;
        for (size_t j = i; j < n; j++) inverse[j] = j == i; /* becomes row i of U^-1 */
        for (size_t k = i; k < n; k++) {
            const double *row = rls_row(d, n, k), entry = inverse[k];
            if (entry == 0.0) continue;
            if (d[k] <= std[k]) {
                /* Column k depends on earlier ones, but perhaps on column i only by rounding. */
                if (k > i && entry * entry * d[i] < std[k]) continue;
                variance = HUGE_VAL;
            } else if (d[k] < PSI_STILL_UNBOUNDED) {
                variance += entry * entry / d[k];
            }
            for (size_t j = k + 1; j < n; j++) inverse[j] -= entry * row[j];
        }
        std[i] = variance == 0.0 || isinf(variance) ? variance : sqrt(noise) * sqrt(variance);
    }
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
    rls_solve(rls, rls->n);
    if (rls_is_finite(rls, rls->n)) return PSI_OK;
    psi_rls_undo(rls);
    return PSI_DIVERGED;
}
