/* Runge-Kutta steps with error control, under an input that is a polynomial in time.
 *
 * Steps come in pairs, which are halved where a second result disagrees with them. For classical
 * steps that is Simpson's rule on the rates at a pair's ends and middle, which has the same order
 * and costs nothing. Implicit steps have a formula of the third order among their stages. A noise
 * covariance follows dC/dt = J C + C J' + Q in the last n entries of each row.
 */
#include "function_timed.h"

#include "function_implicit.h"

/* The error allowed over an interval, as a share of how far a state moves in it. */
#define TIMED_TOLERANCE 1e-4
/* A state counts as moving by this share of its size, and a pair as this share of the interval. */
#define TIMED_LEAST_MOVE 1e-2
#define TIMED_LEAST_SHARE 1e-3
/* An implicit pair is more accurate than its estimate by an order, so its share need not shrink.
 * A Jacobian gets the whole: each interval starts its fast modes afresh, and their errors fade. */
#define TIMED_IMPLICIT_SHARE 0.1
/* A state that leaves zero counts from the start as moving by a share of what it will. The first
 * is the aim, and the second the most that may turn out to have been assumed. */
#define TIMED_ASSUMED 1e-9
#define TIMED_MOST_ASSUMED 1e-6

enum { TIMED_HALVINGS = 30, TIMED_IMPLICIT_HALVINGS = 44 };
enum { TIMED_MOST_PAIRS = 1 << 16, TIMED_BISECTIONS = 12 };

/* What a state meets: a smooth rate, a jump that it crosses, or one that it is caught at. */
typedef enum { TIMED_SMOOTH, TIMED_CROSSING, TIMED_CAUGHT } timed_jump;

/* Returns how many doubles the run needs. With a NULL `work` it only measures. */
static size_t timed_lay_out(timed_run *run, double *work)
{
    const psi_function *rate = run->rows.flow->rate;
    const size_t n = rate->n_states, rows = n * run->rows.width;
    double **const arrays[] = {&run->noise, &run->input,  &run->origin,   &run->moved, &run->start,
                               &run->first, &run->middle, &run->rounding, &run->probe};
    const size_t sizes[] = {n * n, rate->n_inputs, rows, rows, rows, rows, rows, n, 5 * n};
    size_t used = 0;
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        const size_t offset = psi_claim(&used, sizes[i]);
        if (work) *arrays[i] = work + offset;
    }
    if (timed_settings(run)->implicit) {
        const size_t offset = psi_claim(&used, (2 + TIMED_STAGES) * rows + stage_size(n));
        if (work) run->assumed = work + offset, run->implicit = run->assumed + rows;
    }
    return used + flow_lay_out(&run->rows, work ? work + used : NULL);
}

static void timed_prepare(timed_run *run, const psi_function *self, const double *u, int order,
                          size_t width, double *work)
{
    const psi_timed *timed = self->context;
    const size_t m = timed->flow.rate->n_inputs;
    run->Q = order ? timed->Q : NULL;
    run->rows.flow = &timed->flow, run->rows.order = order, run->rows.scale = NULL;
    run->rows.width = width + (run->Q ? self->n_states : 0);
    run->coefficients = u;
    run->dt = timed->flow.dt ? timed->flow.dt : u[self->n_inputs - 1];
    run->degree = self->n_inputs > m + 1 ? (self->n_inputs - 1) / m - 1 : 0;
    timed_lay_out(run, work);
    run->rows.u = run->degree ? run->input : u;
}

/* Two steps, each the share `step` of the interval, from the share `at`. The rate of the state is
 * known on entry, and again on return. */
PSI_FORCE_INLINE psi_status timed_pair(const timed_run *run, double at, double step, size_t n,
                                       size_t width)
{
    const size_t size = n * width;
    const double h = step * run->dt;
    double *restrict state = run->rows.state, *restrict sum = run->rows.sum;
    double *stage = run->rows.stage;
    const double *rate = run->rows.rate;

    psi_copy(run->start, state, size);
    for (int k = 0; k < 8; k++) {
        const int s = k % 4;
        const double reach = s == 2 ? h : h / 2;
        if (s % 2 == 0) timed_set_input(run, at + step * (k + 2) / 4);
        if (s == 0) {
            psi_copy(k ? run->middle : run->first, rate, size);
            for (size_t i = 0; i < size; i++)
                sum[i] = rate[i], stage[i] = state[i] + reach * rate[i];
        } else if (s < 3) {
            for (size_t i = 0; i < size; i++)
                sum[i] += 2 * rate[i], stage[i] = state[i] + reach * rate[i];
        } else {
            for (size_t i = 0; i < size; i++) state[i] += h / 6 * (sum[i] + rate[i]);
        }
        const psi_status status = timed_rate(run, s < 3 ? stage : state, n, width);
        if (status) return status;
    }
    return PSI_OK;
}

/* Tries one step over the whole interval, which is `*taken` if even the midpoint rule would meet
 * the tolerance. The two parts of their difference are kept apart, or a mode with h J = -4 would
 * pass. It watches the same entries as a pair does, and otherwise leaves the rate as on entry. */
PSI_FORCE_INLINE psi_status timed_single(const timed_run *run, size_t n, size_t width, int *taken)
{
    const size_t size = n * width;
    const int order = run->rows.order;
    const double h = run->dt;
    double *restrict state = run->rows.state, *stage = run->rows.stage, *k4 = run->rows.rate;
    double *const k[] = {run->first, run->middle, run->rows.sum};

    for (int s = 0; s < 3; s++) {
        const double share = s < 2 ? 0.5 : 1.0;
        double *restrict kept = k[s];
        for (size_t e = 0; e < size; e++) kept[e] = k4[e], stage[e] = state[e] + share * h * k4[e];
        timed_set_input(run, share);
        const psi_status status = timed_rate(run, stage, n, width);
        if (status) return status;
    }
    for (size_t e = 0; e < size; e++)
        stage[e] = h / 6 * (k[0][e] + 2 * k[1][e] + 2 * k[2][e] + k4[e]);

    int good = 1;
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < (!order ? width : run->Q ? 3 : 2); j++) {
            const size_t e = i * width + (!order || !j ? j : j == 1 ? 1 + i : width - n + i);
            const double least = order && j == 1 ? 1.0 : TIMED_LEAST_MOVE * fabs(state[e]);
            const double defect = fabs(k[0][e] - 2 * k[1][e] + k4[e]) + 2 * fabs(k[2][e] - k[1][e]);
            good &= h / 6 * defect - TIMED_TOLERANCE * (fabs(stage[e]) + least) <= 0.0;
        }
    if ((*taken = good))
        psi_axpy(state, 1.0, stage, size);
    else
        psi_copy(k4, k[0], size);
    return PSI_OK;
}

/* How far the second result is from the last pair, of steps h, in entry e of the rows. */
PSI_FORCE_INLINE double timed_defect(const timed_run *run, size_t e, double h, int implicit)
{
    const double simpson =
        implicit ? 0.0 : h / 3 * (run->first[e] + 4 * run->middle[e] + run->rows.rate[e]);
    const double defect =
        fabs(implicit ? run->implicit[e] : run->rows.state[e] - run->start[e] - simpson);
    return defect < HUGE_VAL ? defect : HUGE_VAL;
}

/* The share of the interval's error that a pair of such steps is allowed. */
PSI_FORCE_INLINE double timed_share(double step)
{
    return 2 * step > TIMED_LEAST_SHARE ? 2 * step : TIMED_LEAST_SHARE;
}

/* The last pair's largest error over what is allowed, and the point that has it. Of a Jacobian it
 * watches the diagonal, which has no units and shows every mode, even at an equilibrium. Once that
 * has died away, the noise still limits the step. */
PSI_FORCE_INLINE double timed_error(const timed_run *run, double at, double step, size_t n,
                                    size_t width, int implicit, size_t *lane)
{
    const int order = run->rows.order;
    const double h = step * run->dt, share = implicit ? TIMED_IMPLICIT_SHARE : timed_share(step);
    double worst = 0.0;
    for (size_t i = 0; i < n; i++) {
        for (size_t k = 0; k < (order ? 2 : width); k++) {
            const size_t e = i * width + (order ? k * (1 + i) : k);
            const double end = run->rows.state[e], away = fabs(end - run->origin[e]);
            const double error = timed_defect(run, e, h, implicit);
            const double least = order && k ? 1.0 : TIMED_LEAST_MOVE * fabs(end);
            const double move = (away > run->moved[e] ? away : run->moved[e]) + least +
                                (implicit ? run->assumed[e] : 0.0);
            const double part = implicit && order && k ? 1.0 : share;
            const double allowed = TIMED_TOLERANCE * part * move + PSI_UNDERFLOW +
                                   (order && k ? 0.0 : h * run->rounding[i]);
            if (error == HUGE_VAL) return error;
            if (error > worst * allowed) worst = error / allowed, *lane = order ? 0 : k;
        }
        if (run->Q && at > 8 * step) { /* a variance starts from zero, so it has no scale before */
            const size_t e = i * width + width - n + i;
            /* Early noise has no more than its share of the time in the last variance. */
            const double allowed = TIMED_TOLERANCE * fabs(run->start[e]) / (implicit ? at : 1.0);
            if (allowed > 0.0)
                worst = fmax(worst, fmin(timed_defect(run, e, h, implicit) / allowed, 2.0));
        }
    }
    return worst;
}

/* The rate at x + time * direction, where x is one point before the last pair. */
static psi_status timed_probe(const timed_run *run, size_t lane, const double *direction,
                              double time, double *value)
{
    const psi_function *rate = run->rows.flow->rate;
    double *x = run->rows.point;
    for (size_t i = 0; i < rate->n_states; i++)
        x[i] = run->start[i * run->rows.width + lane] + time * direction[i];
    return rate->evaluate(rate, x, run->rows.u, NULL, value, NULL, NULL, run->rows.work);
}

/* Close to an equilibrium the rates are rounding errors, which no step makes smooth. */
static psi_status timed_find_rounding(const timed_run *run, size_t lane)
{
    const size_t n = run->rows.flow->rate->n_states;
    double *direction = run->probe, *centre = direction + n, *beside = centre + n;
    psi_clear(direction, n);
    psi_status status = timed_probe(run, lane, direction, 0.0, centre);
    for (size_t j = 0; j < n && !status; direction[j++] = 0.0) {
        direction[j] = run->start[j * run->rows.width + lane];
        status = timed_probe(run, lane, direction, PSI_ACCUMULATED, beside);
        for (size_t i = 0; i < n && !status; i++)
            if (isfinite(beside[i] - centre[i])) run->rounding[i] += fabs(beside[i] - centre[i]);
    }
    return status;
}

/* Whether the state meets a jump in the rate within `time`. It is caught there, as by dry friction,
 * if the rate beyond sends it back. No step is short enough to resolve that. */
static psi_status timed_find_jump(const timed_run *run, size_t lane, double time, timed_jump *jump)
{
    const size_t n = run->rows.flow->rate->n_states;
    double *here = run->probe, *ahead = here + n, *value = ahead + n, *beyond = value + n;
    double *back = beyond + n;
    *jump = TIMED_SMOOTH;
    psi_clear(back, n);
    psi_status status = timed_probe(run, lane, back, 0.0, here);
    if (!status) status = timed_probe(run, lane, here, time, ahead);
    for (size_t i = 0; i < n && !status && *jump != TIMED_CAUGHT; i++) {
        const double change = fabs(ahead[i] - here[i]);
        double low = 0.0, high = time, before = here[i];
        int halvings = 0;
        psi_copy(beyond, ahead, n);
        for (; halvings < TIMED_BISECTIONS && fabs(beyond[i] - before) > change / 2; halvings++) {
            if ((status = timed_probe(run, lane, here, (low + high) / 2, value))) return status;
            if (fabs(value[i] - before) > fabs(beyond[i] - value[i]))
                high = (low + high) / 2, psi_copy(beyond, value, n);
            else
                low = (low + high) / 2, before = value[i];
        }
        if (halvings < TIMED_BISECTIONS) continue;
        for (size_t j = 0; j < n; j++) back[j] = high * here[j] + time / 8 * beyond[j];
        status = timed_probe(run, lane, back, 1.0, value);
        const int sent_back = fabs(value[i] - before) < fabs(value[i] - beyond[i]);
        *jump = sent_back ? TIMED_CAUGHT : TIMED_CROSSING;
    }
    return status;
}

PSI_FORCE_INLINE psi_status timed_follow(const timed_run *run, size_t n, size_t width, int implicit)
{
    const size_t size = n * width, pairs = (run->rows.flow->substeps + 1) / 2;
    const long long longest = 1LL << (implicit ? TIMED_IMPLICIT_HALVINGS : TIMED_HALVINGS);
    const long long total = (long long)pairs * longest;
    psi_interrupted *const interrupted = timed_settings(run)->interrupted;
    const double tick = 1.0 / (double)total;
    double *state = run->rows.state, *rate = run->rows.rate;
    int knows_rounding = 0, taken = 0;

    timed_set_input(run, 0.0);
    psi_status status = implicit ? PSI_OK : timed_rate(run, state, n, width);
    if (!status && !implicit && run->rows.flow->substeps == 1)
        status = timed_single(run, n, width, &taken);
    if (status || taken) return status;
    psi_copy(run->origin, state, size);
    psi_clear(run->moved, size);
    psi_clear(run->rounding, n);

    size_t tries = 0;
    for (long long done = 0, length = longest; done < total; tries++) {
        const double at = (double)done * tick, step = (double)length * tick / 2;
        size_t lane = 0;
        timed_jump jump = TIMED_SMOOTH;
        if (tries / TIMED_MOST_PAIRS >= pairs) return PSI_DIVERGED;
        if (!implicit && tries % 4 == 3 && interrupted && interrupted()) return PSI_CALLBACK;
        status =
            implicit ? timed_implicit_pair(run, at, step) : timed_pair(run, at, step, n, width);
        if (status) return status;
        double error = timed_error(run, at, step, n, width, implicit, &lane);
        if (implicit && run->rows.order == 1 && error > 1.0 && error < HUGE_VAL) {
            const double left = (double)(total - done - length) * tick;
            timed_let_defect_fade(run, fmin(left, 8 * step) * run->dt);
            error = timed_error(run, at, step, n, width, 1, &lane);
        }
        if (PSI_RARELY(error > 1.0) && !implicit) {
            if (!tries && !psi_all_finite(run->first, size)) return PSI_OK; /* the caller sees it */
            timed_set_input(run, at);
            if (!knows_rounding++) {
                if ((status = timed_find_rounding(run, lane))) return status;
                error = timed_error(run, at, step, n, width, 0, &lane);
            } else if (length <= longest / 4 && error < HUGE_VAL) {
                status = timed_find_jump(run, lane, 2 * step * run->dt, &jump);
                if (status) return status;
            }
        }
        if (PSI_RARELY(error > 1.0)) {
            if ((length == 1 && error == HUGE_VAL) || timed_settings(run)->equal)
                return PSI_DIVERGED;
            /* A jump is crossed only once, so that pair may err as much as the whole interval. */
            const double most = jump == TIMED_CROSSING ? 1.0 / timed_share(step) : 1.0;
            if (length > 1 && error > most && jump != TIMED_CAUGHT) {
                psi_copy(state, run->start, size);
                if (!implicit) psi_copy(rate, run->first, size);
                do length /= 2;
                while (implicit && length > 1 && error < HUGE_VAL && (error /= 32) > 1.0);
                continue;
            }
        }
        if ((done += length) == total) break;
        for (size_t e = 0; e < size; e++) {
            const double away = fabs(state[e] - run->origin[e]);
            run->moved[e] = away > run->moved[e] ? away : run->moved[e];
        }
        /* Twice the step has 32 times the error, or 16 times by the implicit estimate. */
        const int has_room = error < (implicit ? 1.0 / 20 : 1.0 / 40);
        if (length < longest && (jump || has_room) && done % (2 * length) == 0) length *= 2;
    }
    return PSI_OK;
}

/* Far along a chain, a state leaves zero as a high power of time. No first step is accurate beside
 * so small a move, so one rough pair foretells the whole move. */
static psi_status timed_assume_moves(const timed_run *run, size_t size, size_t apart)
{
    double *state = run->rows.state;
    int wanted = 0;
    psi_clear(run->assumed, size);
    for (size_t e = 0; e < size; e += apart) wanted |= state[e] == 0.0;
    for (double step = 0.5; wanted && step > TIMED_ASSUMED; step /= 16) {
        const psi_status status = timed_implicit_pair(run, 0.0, step);
        if (status) return status;
        wanted = !psi_all_finite(run->implicit, size) || !psi_all_finite(state, size);
        for (size_t e = 0; e < size && !wanted; e += apart)
            if (run->start[e] == 0.0) run->assumed[e] = TIMED_ASSUMED * fabs(state[e]);
        psi_copy(state, run->start, size);
    }
    return PSI_OK;
}

/* The interval is crossed again for as long as too great a move turns out to have been assumed. */
static psi_status timed_follow_implicit(const timed_run *run, size_t n, size_t width)
{
    const size_t size = n * width, apart = run->rows.order ? width : 1;
    psi_status status = timed_assume_moves(run, size, apart);
    while (!status && !(status = timed_follow(run, n, width, 1))) {
        int again = 0;
        for (size_t e = 0; e < size; e += apart) {
            const double move = fmax(run->moved[e], fabs(run->rows.state[e]));
            if (run->assumed[e] > TIMED_MOST_ASSUMED * move)
                run->assumed[e] = TIMED_ASSUMED * move, again = 1;
        }
        if (!again) break;
        psi_copy(run->rows.state, run->origin, size);
    }
    return status;
}

/* Small extended filters get loops of known length. */
static psi_status timed_integrate(const timed_run *run)
{
    const size_t n = run->rows.flow->rate->n_states, width = run->rows.width;
    if (run->dt == 0.0) return PSI_OK;
    if (timed_settings(run)->implicit) return timed_follow_implicit(run, n, width);
    if (n == 1 && width == 3) return timed_follow(run, 1, 3, 0);
    if (n == 2 && width == 5) return timed_follow(run, 2, 5, 0);
    if (n == 3 && width == 7) return timed_follow(run, 3, 7, 0);
    if (n == 4 && width == 9) return timed_follow(run, 4, 9, 0);
    return timed_follow(run, n, width, 0);
}

/* Follows one point, and leaves its noise at the start of the work. */
static psi_status timed_follow_point(timed_run *run, const double *x)
{
    const size_t n = run->rows.flow->rate->n_states, width = run->rows.width;
    flow_start(&run->rows, x);
    const psi_status status = timed_integrate(run);
    if (run->Q) psi_copy_rows(run->noise, n, run->rows.state + width - n, width, n, n);
    return status;
}

static psi_status timed_evaluate(const psi_function *self, const double *x, const double *u,
                                 const double *scale, double *value, double *jacobian,
                                 double *hessian, double *work)
{
    const int order = hessian && self->n_hessian ? 2 : jacobian ? 1 : 0;
    timed_run run;
    if (order > self->order) return PSI_BAD_ARGUMENT;
    timed_prepare(&run, self, u, order, flow_width(self->n_states, order), work);
    run.rows.scale = scale;
    const psi_status status = timed_follow_point(&run, x);
    if (!status) flow_finish(&run.rows, value, jacobian, hessian);
    return status;
}

/* Each point by itself, with the steps that it needs. */
static psi_status timed_evaluate_each(const psi_function *self, size_t count, const double *x,
                                      const double *u, double *values, double *work)
{
    timed_run run;
    psi_status status = PSI_OK;
    timed_prepare(&run, self, u, 0, 1, work);
    for (size_t k = 0; k < count && !status; k++) {
        psi_copy_rows(run.rows.state, 1, x + k, count, self->n_states, 1);
        status = timed_integrate(&run);
        for (size_t i = 0; i < self->n_states; i++) values[i * count + k] = run.rows.state[i];
    }
    return status;
}

/* Sigma points travel together, so that they all take the same steps. */
static psi_status timed_evaluate_many(const psi_function *self, size_t count, const double *x,
                                      const double *u, double *values, double *work)
{
    const size_t n = self->n_states;
    timed_run run;
    if (count != 2 * n + 1) return timed_evaluate_each(self, count, x, u, values, work);
    timed_prepare(&run, self, u, 0, count, work);
    psi_copy(run.rows.state, x, n * count);
    const psi_status status = timed_integrate(&run);
    psi_copy(values, run.rows.state, n * count);
    if (status || !((const psi_timed *)self->context)->Q) return status;

    timed_prepare(&run, self, u, 1, flow_width(n, 1), work);
    for (size_t i = 0; i < n; i++) run.probe[i] = x[i * count + count - 1];
    return timed_follow_point(&run, run.probe);
}

PSI_PRIVATE psi_status psi_function_from_timed(psi_function *function, const psi_timed *timed,
                                               size_t degree)
{
    const psi_status status = psi_function_from_flow(function, &timed->flow);
    if (status) return status;
    if ((timed->Q || timed->implicit) && function->order < 1) return PSI_BAD_ARGUMENT;
    const size_t n = function->n_states;
    timed_run widest = {.rows = {.flow = &timed->flow}};
    widest.rows.width = flow_width(n, function->n_hessian ? 2 : 1) + n;
    if (!timed->flow.dt) function->n_inputs = (degree + 1) * function->n_inputs + 1;
    function->work = timed_lay_out(&widest, NULL);
    function->context = timed;
    function->evaluate = timed_evaluate;
    function->evaluate_many = timed_evaluate_many;
    return function->work <= PSI_FUNCTION_MAX_WORK ? PSI_OK : PSI_BAD_ARGUMENT;
}
