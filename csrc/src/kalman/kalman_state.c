/* The Kalman filter's estimate: setting it, reading it, and moving it in and out. */
#include "kalman_internal.h"

static int kalman_is_diffuse(const double *P0, size_t n, size_t i)
{
    return !P0 || P0[i * n + i] > PSI_HIGHEST;
}

PSI_API psi_status psi_kalman_set_prior(psi_kalman *f, const double *x0, const double *P0)
{
    const size_t n = f->n, w = f->at.w;
    if (x0 && !psi_all_finite(x0, n)) return PSI_BAD_INPUT;
    double *finite = KALMAN_AT(f, work);
    for (size_t i = 0; i < n; i++) {
        for (size_t j = 0; j < n; j++) {
            const int diffuse = kalman_is_diffuse(P0, n, i) || kalman_is_diffuse(P0, n, j);
            if (P0 && i != j && !psi_all_finite(P0 + i * n + j, 1)) return PSI_BAD_INPUT;
            finite[i * n + j] = diffuse ? 0.0 : P0[i * n + j];
        }
    }
    const psi_status status = P0 ? psi_covariance_check(finite, n, KALMAN_AT(f, series)) : PSI_OK;
    if (status != PSI_OK) return status;

    kalman_shape shape = {.factored = !P0};
    f->prior = f->corrected = f->pending = 0;
    f->step = 0;
    f->deviance = 0.0, f->determinant = 1.0;
    psi_clear(KALMAN_AT(f, P), f->at.slot);
    psi_clear(KALMAN_AT(f, last_usage), f->p);
    psi_clear(KALMAN_AT(f, last_reading), f->p);
    for (size_t i = 0; i < n; i++) {
        const int diffuse = kalman_is_diffuse(P0, n, i);
        KALMAN_AT(f, x)[i] = x0 ? x0[i] : 0.0;
        KALMAN_AT(f, floor)[i] = diffuse ? PSI_HIGHEST : P0[i * n + i];
        KALMAN_AT(f, U)[i * w + i] = 1.0;
        if (diffuse) KALMAN_AT(f, N)[shape.diffuse++ * w + i] = 1.0;
    }
    f->shape[0] = shape;
    psi_copy_symmetric(KALMAN_AT(f, P), w, finite, n, n);
    if (shape.diffuse) PSI_PICK_WIDE(f->path, kalman_factor(f, 0));
    kalman_touch(f, KALMAN_STALE_ESTIMATE);
    return PSI_OK;
}

/* The rows of N that are in use. */
static size_t kalman_rows(const psi_kalman *f, int slot)
{
    return f->shape[slot].anchored ? f->n : f->shape[slot].diffuse;
}

static int kalman_current_slot(const psi_kalman *f)
{
    return f->corrected ? KALMAN_POSTERIOR : f->prior;
}

static const double *kalman_current_mean(const psi_kalman *f)
{
    return f->corrected ? KALMAN_AT(f, x_post) : KALMAN_AT(f, x);
}

PSI_API void psi_kalman_estimate(const psi_kalman *f, double *x, double *P)
{
    const size_t n = f->n;
    const int slot = kalman_current_slot(f);
    if (x) psi_copy(x, kalman_current_mean(f), n);
    if (!P) return;
    psi_copy_symmetric(P, n, KALMAN_SLOT(f, P, slot), f->at.w, n);
    psi_kalman_diffuse_mark(f, slot, NULL, n, P);
}

PSI_API double psi_kalman_loglik(const psi_kalman *f)
{
    return kalman_loglik(f->deviance, f->determinant);
}

PSI_API int psi_kalman_rejected(const psi_kalman *f, size_t i)
{
    return i < f->p && KALMAN_AT(f, last_usage)[i] == KALMAN_REJECTED;
}

PSI_PRIVATE void psi_kalman_copy_slot(psi_kalman *to, int slot, const psi_kalman *from, int source)
{
    const size_t w = from->at.w, factors = from->at.N - from->at.P + kalman_rows(from, source) * w;
    const size_t length = from->shape[source].factored ? factors : w * w;
    to->shape[slot] = from->shape[source];
    psi_copy(KALMAN_SLOT(to, P, slot), KALMAN_SLOT(from, P, source), length);
}

PSI_API psi_status psi_kalman_transfer(psi_kalman *to, const psi_kalman *from)
{
    if (to == from || to->n != from->n || to->simd != from->simd) return PSI_BAD_ARGUMENT;
    psi_kalman_copy_slot(to, to->prior, from, kalman_current_slot(from));
    psi_copy(KALMAN_AT(to, x), kalman_current_mean(from), to->n);
    psi_copy(KALMAN_AT(to, floor), KALMAN_AT(from, floor), to->n);
    to->shape[to->prior].idle = 0;
    to->corrected = 0;
    to->pending &= to->step == from->step;
    to->step = from->step;
    to->deviance = from->deviance, to->determinant = from->determinant;
    kalman_touch(to, KALMAN_STALE_ESTIMATE);
    return PSI_OK;
}

/* The state is: step, interval, deviance, determinant, corrected, pending; floor (n),
 * last_usage (p), last_reading (p); then the prior and the posterior, each as factored (2 if
 * anchored too), diffuse, idle, x (n), P (n x n), U (n x n), d (n), N (n x n). What is not in use
 * is zero. */
enum { KALMAN_SCALARS = 6, KALMAN_SHAPE = 3 };

static size_t kalman_belief_length(size_t n) { return KALMAN_SHAPE + 2 * n + 3 * n * n; }

PSI_API size_t psi_kalman_state_length(const psi_kalman *f)
{
    return KALMAN_SCALARS + f->n + 2 * f->p + 2 * kalman_belief_length(f->n);
}

static void kalman_write_shape(const kalman_shape *shape, double *to)
{
    to[0] = shape->factored + shape->anchored;
    to[1] = (double)shape->diffuse, to[2] = (double)shape->idle;
}

static kalman_shape kalman_read_shape(const double *from)
{
    const kalman_shape shape = {from[0] >= 1.0, from[0] == 2.0, (size_t)from[1], (size_t)from[2]};
    return shape;
}

static void kalman_write_belief(const psi_kalman *f, int slot, const double *x, double *to)
{
    const size_t n = f->n, w = f->at.w;
    double *P = to + KALMAN_SHAPE + n, *U = P + n * n, *d = U + n * n;
    kalman_write_shape(&f->shape[slot], to);
    psi_copy(to + KALMAN_SHAPE, x, n);
    psi_copy_rows(P, n, KALMAN_SLOT(f, P, slot), w, n, n);
    if (!f->shape[slot].factored) return;
    psi_copy_rows(U, n, KALMAN_SLOT(f, U, slot), w, n, n);
    psi_copy(d, KALMAN_SLOT(f, d, slot), n);
    psi_copy_rows(d + n, n, KALMAN_SLOT(f, N, slot), w, kalman_rows(f, slot), n);
}

static void kalman_read_belief(psi_kalman *f, int slot, double *x, const double *from)
{
    const size_t n = f->n, w = f->at.w;
    const double *P = from + KALMAN_SHAPE + n, *U = P + n * n, *d = U + n * n;
    f->shape[slot] = kalman_read_shape(from);
    psi_copy(x, from + KALMAN_SHAPE, n);
    psi_clear(KALMAN_SLOT(f, P, slot), f->at.slot);
    psi_copy_rows(KALMAN_SLOT(f, P, slot), w, P, n, n, n);
    psi_copy_rows(KALMAN_SLOT(f, U, slot), w, U, n, n, n);
    psi_copy(KALMAN_SLOT(f, d, slot), d, n);
    psi_copy_rows(KALMAN_SLOT(f, N, slot), w, d + n, n, n, n);
}

PSI_API void psi_kalman_get_state(const psi_kalman *f, double *state)
{
    const size_t n = f->n, p = f->p;
    double *floors = state + KALMAN_SCALARS, *belief = floors + n + 2 * p;
    psi_clear(state, psi_kalman_state_length(f));
    state[0] = (double)f->step, state[1] = f->interval;
    state[2] = f->deviance, state[3] = f->determinant;
    state[4] = f->corrected, state[5] = f->pending;
    psi_copy(floors, KALMAN_AT(f, floor), n);
    psi_copy(floors + n, KALMAN_AT(f, last_usage), p);
    if (f->pending) psi_copy(floors + n + p, KALMAN_AT(f, last_reading), p);
    kalman_write_belief(f, f->prior, KALMAN_AT(f, x), belief);
    if (f->corrected)
        kalman_write_belief(f, KALMAN_POSTERIOR, KALMAN_AT(f, x_post),
                            belief + kalman_belief_length(n));
}

static int kalman_is_count(double value, double most)
{
    return value >= 0.0 && value <= most && value == floor(value);
}

/* P is not tested for definiteness, which rounding can cost a running filter. Nor can the
 * covariance form vouch for the sign of a corrected variance. */
static psi_status kalman_check_belief(const psi_kalman *f, const double *belief)
{
    const size_t n = f->n;
    const double *P = belief + KALMAN_SHAPE + n, *U = P + n * n, *d = U + n * n;
    const double rows = belief[0] == 2.0 ? (double)n - KALMAN_ANCHOR_ROWS : belief[0] * (double)n;
    if (!kalman_is_count(belief[0], 2.0) || !kalman_is_count(belief[1], rows) ||
        !kalman_is_count(belief[2], (double)n) || (belief[0] && !psi_is_factor(U, n)))
        return PSI_BAD_INPUT;
    double largest = 0.0;
    for (size_t j = 0; j < n * n; j++) largest = fabs(P[j]) > largest ? fabs(P[j]) : largest;
    for (size_t j = 0; j < n; j++) {
        const int negative = P[j * n + j] < -PSI_AGREEMENT * largest;
        if (belief[0] && U[j * n + j] != 1.0) return PSI_BAD_INPUT;
        if (d[j] < 0.0 || (negative && f->form != PSI_FORM_COVARIANCE)) return PSI_INDEFINITE;
    }
    return PSI_OK;
}

PSI_API psi_status psi_kalman_set_state(psi_kalman *f, const double *state)
{
    if (!f || !state) return PSI_BAD_ARGUMENT;
    const size_t n = f->n, p = f->p;
    const double *floors = state + KALMAN_SCALARS, *prior = floors + n + 2 * p;
    const double *posterior = prior + kalman_belief_length(n);
    int valid = psi_all_finite(state, psi_kalman_state_length(f)) && state[3] > 0.0 &&
                kalman_is_count(state[0], (double)((size_t)-1 / 2)) &&
                kalman_is_count(state[4], 1.0) && kalman_is_count(state[5], 1.0);
    for (size_t i = 0; i < p; i++) valid &= kalman_is_count(floors[n + i], KALMAN_REJECTED);
    psi_status status = valid ? kalman_check_belief(f, prior) : PSI_BAD_INPUT;
    if (status == PSI_OK) status = kalman_check_belief(f, posterior);
    if (status != PSI_OK) return status;
    if (state[1] >= 0.0 && psi_any_nonzero(KALMAN_AT(f, given[KALMAN_S]), n * p))
        return PSI_BAD_ARGUMENT;

    kalman_touch(f, KALMAN_STALE_ESTIMATE | (state[1] != f->interval ? KALMAN_STALE_DYNAMICS : 0));
    f->step = (size_t)state[0], f->interval = state[1];
    f->deviance = state[2], f->determinant = state[3];
    f->corrected = state[4] != 0.0, f->pending = state[5] != 0.0;
    psi_copy(KALMAN_AT(f, floor), floors, n);
    psi_copy(KALMAN_AT(f, last_usage), floors + n, p);
    psi_copy(KALMAN_AT(f, last_reading), floors + n + p, p);
    kalman_read_belief(f, f->prior, KALMAN_AT(f, x), prior);
    kalman_read_belief(f, KALMAN_POSTERIOR, KALMAN_AT(f, x_post), posterior);
    return PSI_OK;
}

/* A row of the smoother's tape is one prior: its shape, the step, x, and P or else U, d, N. */
PSI_PRIVATE size_t psi_kalman_tape_length(const psi_kalman *f)
{
    return KALMAN_SHAPE + 1 + 2 * (f->n + 1) * f->at.w;
}

static double *kalman_taped_part(const psi_kalman *f, size_t *length)
{
    const kalman_shape *shape = &f->shape[f->prior];
    *length = (f->n + (shape->factored ? 1 + kalman_rows(f, f->prior) : 0)) * f->at.w;
    return shape->factored ? KALMAN_SLOT(f, U, f->prior) : KALMAN_SLOT(f, P, f->prior);
}

PSI_PRIVATE void psi_kalman_write_tape(const psi_kalman *f, double *tape)
{
    size_t length;
    const double *part = kalman_taped_part(f, &length);
    kalman_write_shape(&f->shape[f->prior], tape);
    tape[KALMAN_SHAPE] = (double)f->step;
    psi_copy(tape + KALMAN_SHAPE + 1, KALMAN_AT(f, x), f->at.w);
    psi_copy(tape + KALMAN_SHAPE + 1 + f->at.w, part, length);
}

/* The prior read before this one stays in the other slot. */
PSI_PRIVATE void psi_kalman_read_tape(psi_kalman *f, const double *tape)
{
    size_t length;
    f->prior = !f->prior;
    f->corrected = f->steady = 0;
    f->shape[f->prior] = kalman_read_shape(tape);
    f->step = (size_t)tape[KALMAN_SHAPE];
    psi_copy(KALMAN_AT(f, x), tape + KALMAN_SHAPE + 1, f->at.w);
    double *part = kalman_taped_part(f, &length);
    psi_copy(part, tape + KALMAN_SHAPE + 1 + f->at.w, length);
}
