/* The loops of a team, for one instruction path. Records pass through the lanes in chunks. */
#include "../common/dense_product.h"
#include "../common/few.h"
#include "many.h"

#include "many_lanes.h"
#include "many_stages.h"

/* Moves rows of records `first` to `last`, from b->row on, into or out of a vector's chunk. */
PSI_OUTLINED void many_transfer(const psi_many *b, const many_layout *at, size_t place, size_t rows,
                                int first, int last)
{
    const psi_kalman *f = many_filter(b, 0);
    double *base = PSI_AT(b, vectors) + place * at->each;
    size_t starts[PSI_LANES];
    for (size_t k = 0; k < PSI_LANES; k++)
        starts[k] = many_series(b, place + k) * b->job.count + b->row;
    for (int record = first; record <= last; record++) {
        const size_t width = many_width(f->n, f->m, f->p, record);
        double *all = many_record(&b->job, record), *own[PSI_LANES];
        if (!all || !width) continue;
        for (size_t k = 0; k < PSI_LANES; k++) own[k] = all + starts[k] * width;
        if (record < MANY_X) many_turn(MANY_AT(base, at->chunk[record]), own, rows * width, 1);
        else
            many_turn(MANY_AT(base, at->chunk[record]), own, rows * width, 0);
    }
}

/* Fetches memory for the next chunk of one series. The processor cannot foresee so many streams. */
PSI_INLINE void many_prefetch(const psi_many *b, size_t place, size_t n, size_t p)
{
    if (b->row + 2 * MANY_CHUNK > b->job.count) return;
    const size_t k = many_series(b, place) * b->job.count + b->row + MANY_CHUNK;
    for (size_t j = 0; j < MANY_CHUNK * p; j += PSI_LINE) PSI_PREFETCH(b->job.y + k * p + j);
    if (!b->job.x) return;
    for (size_t j = 0; j < MANY_CHUNK * p; j += PSI_LINE)
        PSI_PREFETCH(b->job.innovation + k * p + j);
    for (size_t j = 0; j < MANY_CHUNK * n; j += PSI_LINE)
        PSI_PREFETCH(b->job.x + k * n + j), PSI_PREFETCH(b->job.x_pred + k * n + j);
}

PSI_INLINE many_step many_begin(const psi_many *b, int led, size_t n, size_t p)
{
    const psi_kalman *f = many_filter(b, led);
    many_step s = {f, PSI_AT(b, vectors), many_lay_out(n, f->m, p, PSI_LANES, led), f->at, n, f->m,
                   p, 0};
    if (PSI_IS_CONSTANT(n)) { /* constant offsets; a filter this small is never wide */
        s.model = kalman_lay_out(n, 0, p, PSI_BUILT_LANES);
        s.model.Dt = f->at.Dt;
    }
    return s;
}

/* Returns how many of a chunk's rows were routine. */
PSI_INLINE size_t many_carry_chunk(const psi_many *b, size_t rows, size_t n, size_t p)
{
    many_step step = many_begin(b, 0, n, p), *s = &step;
    for (; s->row < rows; s->row++) {
        if (s->row < PSI_LANES) many_prefetch(b, s->row, n, p);
        const vec cost = vec_mul(many_read(s), vec_all(PSI_LOG_2PI));
        if (PSI_RARELY(!many_gains(s) || !many_move(s) || !many_mean(s, cost, 0, 0))) break;
        if (b->job.P) {
            many_symmetric(many_row(s, MANY_P), MANY(s, posterior), n);
            dense_copy(many_row(s, MANY_P_PRED), MANY(s, P), n * n * PSI_LANES);
            many_symmetric(many_row(s, MANY_F), MANY(s, F), p);
        }
        double *P = MANY(s, P), *next = MANY(s, next);
        if (vec_any_less(many_differs(P, next, 0, vec_load(P), vec_all(0.0)), vec_all(1.0)))
            many_keep_stationary(P, next, MANY(s, work), n);
        many_symmetric(P, next, n);
    }
    return s->row;
}

/* Follows the row that the leader has just taken. Returns 0 if some lane cannot. */
PSI_INLINE int many_follow_row(const psi_many *b, size_t row, size_t n, size_t p)
{
    many_step step = many_begin(b, 1, n, p), *s = &step;
    const double *usage = PSI_ARRAY(s->f, s->model.usage);
    const int used = psi_any_nonzero(usage, p), motion = used && s->f->correlated;
    const vec cost = vec_all(used ? s->f->cost : 0.0);
    s->row = row;
    PSI_EACH(place, b->size) {
        s->base = PSI_AT(b, vectors) + place * s->at.each;
        if (row < PSI_LANES) many_prefetch(b, place + row, n, p);
        vec other_gaps = vec_all(0.0);
        PSI_UNROLLED(i, 0, p, {
            const vec measured = many_if_measured(s, i, vec_all(KALMAN_USED), KALMAN_MISSING);
            other_gaps = vec_max(other_gaps, vec_abs(vec_sub(measured, vec_all(usage[i]))));
        });
        many_read(s);
        if (PSI_RARELY(vec_any_less(vec_all(0.0), other_gaps) || !many_mean(s, cost, 1, motion)))
            return 0;
    }
    return 1;
}

#if PSI_FOR_SPEED && !defined(PSI_SCALAR)
#define MANY_SIZES(X, call) X(1, 1, call) X(2, 1, call) X(3, 1, call) X(4, 2, call)
#else
#define MANY_SIZES(X, call)
#endif
#define MANY_TRY(N, P, call) f->n == N && f->p == P ? call(b, count, N, P):
#define MANY_SIZED(call) (MANY_SIZES(MANY_TRY, call) call(b, count, f->n, f->p))

PSI_ENTRY void PSI_PATH(many_carry)(psi_many *b, size_t end)
{
    const psi_kalman *f = many_filter(b, 0);
    const many_layout at = many_lay_out(f->n, f->m, f->p, PSI_LANES, 0);
    while (b->row < end) {
        const size_t count = end - b->row < MANY_CHUNK ? end - b->row : MANY_CHUNK;
        many_transfer(b, &at, 0, count, MANY_Y, MANY_U);
        const size_t done = MANY_SIZED(many_carry_chunk);
        many_transfer(b, &at, 0, done, MANY_X, MANY_F);
        b->row += done;
        if (done < count) return;
    }
}

/* Copies the leader's covariances of a chunk to the other series. */
PSI_KERNEL void many_share_covariances(const psi_many *b, size_t rows)
{
    const psi_kalman *f = many_filter(b, 0);
    for (int record = MANY_P; b->job.P && record <= MANY_F; record++) {
        const size_t width = many_width(f->n, f->m, f->p, record), series = b->job.count * width;
        double *all = many_record(&b->job, record) + b->row * width;
        for (size_t place = 1; place < b->size; place++)
            psi_copy(all + many_series(b, place) * series, all + many_series(b, 0) * series,
                     rows * width);
    }
}

PSI_ENTRY void PSI_PATH(many_follow)(psi_many *b, size_t end)
{
    psi_kalman *f = many_filter(b, 1);
    const many_layout at = many_lay_out(f->n, f->m, f->p, PSI_LANES, 1);
    while (b->row < end) {
        const size_t rows = end - b->row < MANY_CHUNK ? end - b->row : MANY_CHUNK;
        PSI_EACH(place, b->size) many_transfer(b, &at, place, rows, MANY_Y, MANY_U);
        for (size_t count = 0; count < rows; count++)
            if (psi_many_alone(b, f, 0, b->row + count, b->row + count + 1) != PSI_OK || f->exact ||
                !MANY_SIZED(many_follow_row))
                return;
        PSI_EACH(place, b->size) many_transfer(b, &at, place, rows, MANY_X, MANY_INNOVATION);
        many_share_covariances(b, rows);
        b->row += rows;
    }
}
