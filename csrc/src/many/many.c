/* Forming teams, and moving series between their filters and the lanes. */
#include "many.h"

enum { MANY_ALONE = 4 }; /* rows that filters take before the lanes are tried again */

PSI_PRIVATE void psi_many_keys(const double *y, size_t count, size_t length, uint64_t *keys)
{
    for (size_t i = 0; i < count; i++, y += length) {
        uint64_t key = 0;
        for (size_t j = 0; j < length; j += 32) {
            uint64_t gaps = 0;
            for (size_t k = j; k < j + 32 && k < length; k++) gaps = 2 * gaps + (y[k] != y[k]);
            key = (key ^ key >> 29 ^ gaps) * UINT64_C(0x9E3779B97F4A7C15);
        }
        keys[i] = key;
    }
}

static psi_many many_plan(const psi_kalman *f, size_t *total)
{
    psi_many b = {.lanes = PSI_WIDE_LANES_OF(f->simd), .bytes = psi_kalman_size(f->n, f->m, f->p)};
    b.carries = 2 * f->n <= 3 * b.lanes && 2 * f->p <= 3 * b.lanes && f->form != PSI_FORM_SQRT;
    const size_t led = many_lay_out(f->n, f->m, f->p, b.lanes, 1).total;
    const size_t own = b.carries ? many_lay_out(f->n, f->m, f->p, b.lanes, 0).total : 0;
    *total = PSI_ROUND_UP(PSI_DOUBLES(sizeof b), PSI_LINE);
    b.filters = psi_claim(total, (b.carries ? 2 + b.lanes : 3) * PSI_DOUBLES(b.bytes));
    b.vectors = psi_claim(total, (led > own ? led : own) * b.lanes);
    return b;
}

PSI_PRIVATE size_t psi_many_size(const psi_kalman *source)
{
    size_t total;
    return many_plan(source, &total), total * sizeof(double);
}

PSI_PRIVATE void psi_many_init(psi_many *b, const psi_kalman *source, const psi_kalman_job *job,
                               size_t count, const size_t *order, const uint64_t *keys,
                               double *loglik)
{
    size_t total;
    *b = many_plan(source, &total);
    b->job = *job, b->count = count, b->order = order, b->keys = keys, b->loglik = loglik;
    psi_kalman *f = (psi_kalman *)memcpy(many_filter(b, 0), source, b->bytes);
    psi_kalman_job nothing = {.halves = KALMAN_STEP};
    if (!job->n_varying) (void)psi_kalman_work(f, &nothing); /* derives the model, once for all */
    b->carries &= !KALMAN_GATED(f) && !f->correlated && !job->n_varying;
    if (KALMAN_GATED(f)) b->led_from = count;
}

PSI_PRIVATE psi_status psi_many_alone(const psi_many *b, psi_kalman *f, size_t place, size_t row,
                                      size_t end)
{
    const size_t n = f->n, p = f->p, k = many_series(b, place) * b->job.count + row;
    psi_kalman_job job = b->job;
    job.count = end - row, job.y += k * p;
    if (job.u) job.u += k * f->m;
    if (job.x) job.x += k * n, job.x_pred += k * n, job.innovation += k * p;
    if (job.P) job.P += k * n * n, job.P_pred += k * n * n, job.innovation_cov += k * p * p;
    if (job.rejected) job.rejected += k * p;
    return psi_kalman_work(f, &job);
}

static psi_kalman *many_start(const psi_many *b, size_t i)
{
    return (psi_kalman *)memcpy(many_filter(b, i), many_filter(b, 0), b->bytes);
}

/* Copies between a row of doubles and one lane of as many vectors. */
static void many_swap(int to_lanes, double *lane, size_t lanes, double *row, size_t count)
{
    for (size_t j = 0; j < count; j++) {
        if (to_lanes) lane[j * lanes] = row[j];
        else
            row[j] = lane[j * lanes];
    }
}

static double *many_lane(const psi_many *b, const many_layout *at, size_t place)
{
    return PSI_AT(b, vectors) + place / b->lanes * at->each * b->lanes + place % b->lanes;
}

/* Copies between a filter and the lane of a place in the team. */
static void many_exchange(psi_many *b, const many_layout *at, size_t place, psi_kalman *f,
                          int to_lanes)
{
    const size_t n = f->n, lanes = b->lanes;
    double *lane = many_lane(b, at, place);
    many_swap(to_lanes, lane + at->x * lanes, lanes, KALMAN_AT(f, x), n);
    many_swap(to_lanes, lane + at->deviance * lanes, lanes, &f->deviance, 1);
    many_swap(to_lanes, lane + at->determinant * lanes, lanes, &f->determinant, 1);
    if (b->led) return;
    many_swap(to_lanes, lane + at->low * lanes, lanes, KALMAN_AT(f, low), n);
    many_swap(to_lanes, lane + at->high * lanes, lanes, KALMAN_AT(f, high), n);
    for (size_t i = 0; i < n; i++)
        many_swap(to_lanes, lane + (at->P + i * n) * lanes, lanes,
                  KALMAN_SLOT(f, P, f->prior) + i * f->at.w, n);
    if (!to_lanes) f->steady = f->whole_gain = 0;
}

static void many_form_team(psi_many *b)
{
    const size_t *order = b->order + b->first, left = b->count - b->first;
    size_t alike = 1;
    while (alike < MANY_TEAM && alike < left && b->keys[order[alike]] == b->keys[order[0]]) alike++;
    b->led = b->first >= b->led_from && alike > (b->carries ? 2 * b->lanes : 1);
    b->size = b->led ? alike : !b->carries ? 1 : left < b->lanes ? left : b->lanes;
    b->row = b->joined = b->alone = 0, b->in_lanes = 0;
}

/* Whether a filter is between steps, and its next gains are sure not to depend on its data, as they
 * may until it lets go of its anchor. */
static int many_can_lead(const psi_kalman *f, size_t row)
{
    const kalman_shape *shape = &f->shape[f->prior];
    return !f->corrected && !shape->diffuse && !shape->anchored &&
           (!row || !shape->factored || f->form == PSI_FORM_SQRT);
}

static int many_same_covariance(const psi_kalman *f, const psi_kalman *g)
{
    const size_t w = f->at.w, length = f->shape[f->prior].factored ? f->at.N - f->at.P : f->n * w;
    return f->shape[f->prior].factored == g->shape[g->prior].factored && many_can_lead(g, 0) &&
           !memcmp(KALMAN_SLOT(f, P, f->prior), KALMAN_SLOT(g, P, g->prior),
                   length * sizeof(double));
}

/* Brings one more series towards the row from which the leader serves, by at most `most` rows.
 * The leader comes first, and finds that row. Returns 0 if the series cannot join. */
static int many_join(psi_many *b, const many_layout *at, size_t most)
{
    const size_t place = b->joined, from = b->alone, own = place && b->row ? 2 : 1;
    psi_kalman *leader = many_filter(b, 1), *f = many_filter(b, own);
    if (!from && (!place || f != leader)) many_start(b, own);
    if (place ? from < b->row : !many_can_lead(f, from)) {
        if (from == b->job.count || from > 4 * f->n + 16) return 0;
        b->alone = !place ? from + 1 : b->row - from > most ? from + most : b->row;
        return psi_many_alone(b, f, place, from, b->alone) == PSI_OK;
    }
    if (f != leader && !many_same_covariance(leader, f)) return 0;
    b->row = from, b->alone = 0, b->joined++;
    many_exchange(b, at, place, f, 1);
    b->in_lanes = b->joined == b->size;
    for (size_t spare = b->size; b->in_lanes && spare % b->lanes; spare++)
        many_exchange(b, at, spare, f, 1);
    return 1;
}

/* Moves a team with no leader on, in the lanes while they can and otherwise in its filters. */
static psi_status many_advance(psi_many *b, const many_layout *at, size_t end)
{
    if (!b->in_lanes) {
        int plain = b->carries;
        for (size_t i = 0; plain && i < b->lanes; i++) {
            psi_kalman *f = many_filter(b, !b->joined ? 0 : i < b->size ? 1 + i : b->size);
            if ((plain = !f->shape[f->prior].factored)) many_exchange(b, at, i, f, 1);
        }
        b->in_lanes = plain;
    }
    if (b->in_lanes) PSI_PICK_WIDE(many_filter(b, 0)->simd, many_carry(b, end));
    if (b->row == end) return PSI_OK;

    const size_t turn = MANY_ALONE + b->row / 8;
    if (b->carries && end - b->row > turn) end = b->row + turn;
    for (size_t i = 0; i < b->size; i++) {
        psi_kalman *f = b->joined ? many_filter(b, 1 + i) : many_start(b, 1 + i);
        if (b->in_lanes) many_exchange(b, at, i, f, 0);
        const psi_status status = psi_many_alone(b, f, i, b->row, end);
        if (status != PSI_OK) return status;
    }
    b->row = end, b->joined = b->size, b->in_lanes = 0;
    return PSI_OK;
}

static void many_finish_team(psi_many *b, const many_layout *at)
{
    for (size_t i = 0; i < b->size; i++) {
        const double *lane = many_lane(b, at, i), *deviance = lane + at->deviance * b->lanes;
        double *loglik = b->loglik + many_series(b, i);
        if (b->in_lanes)
            *loglik = kalman_loglik(*deviance, lane[at->determinant * b->lanes]);
        else
            *loglik = psi_kalman_loglik(many_filter(b, b->joined ? 1 + i : 0));
    }
    b->first += b->size, b->size = 0;
}

PSI_PRIVATE psi_status psi_many_run(psi_many *b, size_t budget)
{
    const psi_kalman *f = many_filter(b, 0);
    for (size_t spent = 0; b->first < b->count && spent < budget;) {
        if (!b->size) many_form_team(b);
        const many_layout at = many_lay_out(f->n, f->m, f->p, b->lanes, b->led);
        const size_t row = b->row, rows = PSI_ROUND_UP(1 + budget / b->size, MANY_CHUNK);
        const size_t end = b->job.count - row > rows ? row + rows : b->job.count;
        int together = 1;
        if (!b->led) {
            const psi_status status = many_advance(b, &at, end);
            if (status != PSI_OK) return status;
        } else if (!b->in_lanes) {
            const size_t alone = b->alone;
            together = many_join(b, &at, 1 + budget / MANY_CHUNK);
            if (b->alone > alone) spent += (b->alone - alone) * MANY_CHUNK; /* such rows are slow */
        } else {
            PSI_PICK_WIDE(f->simd, many_follow(b, end));
            together = b->row == end;
        }
        spent += (b->row - row) * b->size;
        if (!together) b->led_from = b->first + b->size, b->size = 0; /* they start again apart */
        else if (b->row == b->job.count && (b->in_lanes || !b->led))
            many_finish_team(b, &at);
    }
    return PSI_OK;
}
