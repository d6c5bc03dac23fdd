/* The Kalman filter's step across lanes. Each stage mirrors one of kalman_stages.h. */
#include "../common/dense_product.h"
#include "../common/few.h"
#include "many.h"

#include "many_lanes.h"

/* One vector of a team at one row of its chunk, with the model that `f` holds. */
typedef struct {
    const psi_kalman *f;
    double *base;
    many_layout at;
    kalman_layout model;
    size_t n, m, p, row;
} many_step;

#define MANY(s, name) MANY_AT((s)->base, (s)->at.name)
#define MANY_MODEL(s, name, stride) many_shared(PSI_ARRAY((s)->f, (s)->model.name), (s)->model.stride)

PSI_INLINE double *many_row(const many_step *s, int record)
{
    return MANY_AT(MANY(s, chunk[record]), s->row * many_width(s->n, s->m, s->p, record));
}

/* `yes` where entry i is measured. */
PSI_INLINE vec many_if_measured(const many_step *s, size_t i, vec yes, double no)
{
    const vec y = vec_load(MANY_AT(many_row(s, MANY_Y), i));
    return vec_if_less(vec_abs(y), vec_all(INFINITY), yes, vec_all(no));
}

/* Fills `du`, `reading` and the innovations, and returns how many entries are measured. */
PSI_INLINE vec many_read(const many_step *s)
{
    const many_view y0 = MANY_MODEL(s, y0, wp);
    double *offset = MANY(s, reading), *expected = MANY(s, sequential);
    for (size_t j = 0; j < s->m; j++)
        many_set(MANY(s, du), j, vec_sub(vec_load(MANY_AT(many_row(s, MANY_U), j)),
                                         vec_all(KALMAN_AT(s->f, u0)[j])));
    many_product(offset, &y0, many_own(MANY(s, du), 0), MANY_MODEL(s, Dt, wp), 1, s->m, s->p, DENSE_ADD);
    many_product(expected, NULL, many_own(MANY(s, x), 0), MANY_MODEL(s, Ct, wp), 1, s->n, s->p, DENSE_ADD);
    vec used = vec_all(0.0);
    PSI_UNROLLED(i, 0, s->p, {
        const vec y = vec_load(MANY_AT(many_row(s, MANY_Y), i));
        const vec reading = vec_sub(y, vec_load(MANY_AT(offset, i)));
        many_set(many_row(s, MANY_INNOVATION), i, vec_sub(reading, vec_load(MANY_AT(expected, i))));
        many_set(MANY(s, reading), i, many_if_measured(s, i, reading, 0.0));
        used = vec_add(used, many_if_measured(s, i, vec_all(1.0), 0.0));
    });
    return used;
}

/* Each lane's own gains and posterior. Returns 0 if a pivot cannot be trusted. */
PSI_INLINE int many_gains(const many_step *s)
{
    const size_t n = s->n, p = s->p;
    double *G = MANY(s, G), *E = MANY(s, E), *K = MANY(s, K);
    const many_view P = many_own(MANY(s, P), n), R = MANY_MODEL(s, R, wp);
    many_product(G, NULL, MANY_MODEL(s, C, w), P, p, n, n, DENSE_ADD);
    many_product(MANY(s, F), &R, many_own(G, n), MANY_MODEL(s, Ct, wp), p, n, p, DENSE_ADD);
    dense_copy(E, MANY(s, F), p * p * PSI_LANES);
    vec doubt = vec_all(0.0);
    PSI_UNROLLED(i, 0, p, {
        const vec variance = vec_load(MANY_AT(E, i * p + i));
        const vec least = vec_madd(vec_all(PSI_CANCELLED), vec_load(MANY_AT(MANY(s, F), i * p + i)),
                                   vec_all(PSI_UNDERFLOW));
        doubt = vec_if_less(least, variance, doubt, vec_all(1.0));
        const vec precision = many_if_measured(s, i, vec_div(vec_all(1.0), variance), 0.0);
        many_set(MANY(s, variance), i, variance), many_set(MANY(s, precision), i, precision);
        PSI_UNROLLED(k, 0, n, many_set(K, i * n + k, vec_mul(precision, vec_load(MANY_AT(G, i * n + k)))););
        PSI_UNROLLED(j, i + 1, p, {
            const vec shared = vec_mul(vec_load(MANY_AT(E, i * p + j)), precision);
            many_set(MANY(s, L), j * p + i, shared);
            many_subtract(MANY_AT(E, j * p + j), shared, MANY_AT(E, i * p + j), p - j);
            many_subtract(MANY_AT(G, j * n), shared, MANY_AT(G, i * n), n);
        });
    });
    many_product(MANY(s, posterior), &P, many_turned(many_own(G, n)), many_own(K, n), n, p, n, DENSE_SUBTRACT);
    return !vec_any_less(vec_all(0.0), doubt);
}

/* Each lane's own prediction. Returns 0 if a variance leaves its band. */
PSI_INLINE int many_move(const many_step *s)
{
    const size_t n = s->n;
    const many_view At = MANY_MODEL(s, At, w), Q = MANY_MODEL(s, Q, w);
    many_product(MANY(s, work), NULL, many_turned(At), many_own(MANY(s, posterior), n), n, n, n, DENSE_ADD);
    many_product(MANY(s, next), &Q, many_own(MANY(s, work), n), At, n, n, n, DENSE_LOWER);
    vec doubt = vec_all(0.0);
    PSI_UNROLLED(j, 0, n, {
        const vec variance = vec_load(MANY_AT(MANY(s, next), j * n + j));
        doubt = vec_if_less(variance, vec_load(MANY_AT(MANY(s, high), j)), doubt, vec_all(1.0));
        doubt = vec_if_less(variance, vec_load(MANY_AT(MANY(s, low), j)), vec_all(1.0), doubt);
    });
    return !vec_any_less(vec_all(0.0), doubt);
}

/* 1 in the lanes where entry (i, j) of the prediction is not the prior's to rounding; else `others`. */
PSI_INLINE vec many_differs(const double *P, const double *next, size_t at, vec scale, vec others)
{
    const vec change = vec_abs(vec_sub(vec_load(MANY_AT(next, at)), vec_load(MANY_AT(P, at))));
    return vec_if_less(vec_mul(vec_all(KALMAN_STATIONARY), scale), change, vec_all(1.0), others);
}

/* Keeps the prior in place of a prediction that repeats it, as guard_repeats() does. */
PSI_OUTLINED void many_keep_stationary(const double *P, double *next, double *roots, size_t n)
{
    vec differs = vec_all(0.0);
    for (size_t i = 0; i < n; i++) {
        const vec variance = vec_load(MANY_AT(P, i * n + i)), root = vec_sqrt(variance);
        many_set(roots, i, root);
        differs = many_differs(P, next, i * n + i, variance, differs);
        for (size_t j = 0; j < i; j++)
            differs = many_differs(P, next, i * n + j, vec_mul(root, vec_load(MANY_AT(roots, j))), differs);
    }
    PSI_EACH(j, n * n * PSI_LANES)
        vec_store(next + j, vec_if_less(vec_all(0.0), differs, vec_load(next + j), vec_load(P + j)));
}

PSI_OUTLINED void many_fold_each(double *sum, double *determinant, const double *variance)
{
    for (size_t k = 0; k < PSI_LANES; k++) sum[k] = kalman_fold(sum[k], determinant + k, variance[k]);
}

PSI_INLINE void many_fold(vec *sum, vec *determinant, vec variance)
{
    const vec product = vec_mul(*determinant, variance);
    if (PSI_RARELY(vec_any_less(vec_all(PSI_MOST_PRODUCT / 2), product) |
                   vec_any_less(product, vec_all(2 / PSI_MOST_PRODUCT)))) {
        double lanes[3][PSI_LANES];
        vec_store(lanes[0], *sum), vec_store(lanes[1], *determinant), vec_store(lanes[2], variance);
        many_fold_each(lanes[0], lanes[1], lanes[2]);
        *sum = vec_load(lanes[0]), *determinant = vec_load(lanes[1]);
    } else {
        *determinant = product;
    }
}

/* The means' whole step, with the lanes' own gains or the leader's. Returns 0, and leaves the
 * state as it was, if a result is not finite. */
PSI_INLINE int many_mean(const many_step *s, vec cost, int led, int motion)
{
    const size_t n = s->n, p = s->p;
    const many_view K = led ? MANY_MODEL(s, K, w) : many_own(MANY(s, K), n);
    const many_view L = led ? MANY_MODEL(s, L, wp) : many_own(MANY(s, L), p);
    const many_view variance = led ? MANY_MODEL(s, variance, wp) : many_own(MANY(s, variance), 0);
    const many_view precision = led ? MANY_MODEL(s, precision, wp) : many_own(MANY(s, precision), 0);
    const many_view x = many_own(MANY(s, x), 0), x_next = many_own(MANY(s, x_next), 0);
    double *sequential = MANY(s, sequential), *x_post = many_row(s, MANY_X);
    vec determinant = vec_load(MANY(s, determinant));
    PSI_UNROLLED(i, 0, p, {
        vec e = vec_load(MANY_AT(many_row(s, MANY_INNOVATION), i));
        PSI_UNROLLED(j, 0, i, e = vec_msub(many_get(L, i, j), vec_load(MANY_AT(sequential, j)), e););
        many_set(sequential, i, e = many_if_measured(s, i, e, 0.0));
        cost = vec_madd(vec_mul(e, many_get(precision, 0, i)), e, cost);
        many_fold(&cost, &determinant, many_if_measured(s, i, many_get(variance, 0, i), 1.0));
    });
    many_product(x_post, &x, many_own(sequential, 0), K, 1, p, n, DENSE_ADD);

    many_product(MANY(s, x_next), NULL, many_own(MANY(s, du), 0), MANY_MODEL(s, Bt, w), 1, s->m, n, DENSE_ADD);
    if (motion)
        many_product(MANY(s, x_next), &x_next, many_own(MANY(s, reading), 0), MANY_MODEL(s, Jt, w), 1, p, n, DENSE_ADD);
    many_product(MANY(s, x_next), &x_next, many_own(x_post, 0),
                 many_shared(PSI_ARRAY(s->f, s->model.At + (size_t)motion * s->model.motion), s->model.w), 1, n, n, DENSE_ADD);

    const vec deviance = vec_add(vec_load(MANY(s, deviance)), cost);
    vec probe = deviance; /* whatever is not finite in x_post reaches all of x_next */
    PSI_UNROLLED(j, 0, n, probe = vec_madd(vec_all(0.0), many_get(x_next, 0, j), probe););
    if (PSI_RARELY(!vec_is_finite(probe))) return 0;
    vec_store(MANY(s, deviance), deviance), vec_store(MANY(s, determinant), determinant);
    dense_copy(many_row(s, MANY_X_PRED), MANY(s, x), n * PSI_LANES);
    dense_flush(MANY(s, x), PSI_UNDERFLOW, MANY(s, x_next), n * PSI_LANES);
    return 1;
}

/* Moves `rows` rows of records `first` to `last`, from b->row on, into or out of a vector's chunk. */
PSI_OUTLINED void many_transfer(const psi_many *b, const many_layout *at, size_t place, size_t rows,
                                int first, int last)
{
    const psi_kalman *f = many_filter(b, 0);
    double *base = PSI_AT(b, vectors) + place * at->each;
    size_t starts[PSI_LANES];
    for (size_t k = 0; k < PSI_LANES; k++) starts[k] = many_series(b, place + k) * b->job.count + b->row;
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
    for (size_t j = 0; j < MANY_CHUNK * p; j += PSI_LINE) PSI_PREFETCH(b->job.innovation + k * p + j);
    for (size_t j = 0; j < MANY_CHUNK * n; j += PSI_LINE)
        PSI_PREFETCH(b->job.x + k * n + j), PSI_PREFETCH(b->job.x_pred + k * n + j);
}

PSI_INLINE many_step many_begin(const psi_many *b, int led, size_t n, size_t p)
{
    const psi_kalman *f = many_filter(b, led);
    many_step s = {f, PSI_AT(b, vectors), many_lay_out(n, f->m, p, PSI_LANES, led), f->at, n, f->m, p, 0};
    if (PSI_IS_CONSTANT(n)) { /* so that the offsets are; a filter this small is on the usual path */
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
        const vec differs = many_differs(MANY(s, P), MANY(s, next), 0, vec_load(MANY(s, P)), vec_all(0.0));
        if (vec_any_less(differs, vec_all(1.0)))
            many_keep_stationary(MANY(s, P), MANY(s, next), MANY(s, work), n);
        many_symmetric(MANY(s, P), MANY(s, next), n);
    }
    return s->row;
}

/* Follows the row that the leader has just taken. Returns 0 if some lane cannot. */
PSI_INLINE int many_follow_row(const psi_many *b, size_t row, size_t n, size_t p)
{
    many_step step = many_begin(b, 1, n, p), *s = &step;
    const double *usage = PSI_ARRAY(s->f, s->model.usage);
    const int used = psi_any_nonzero(usage, p);
    s->row = row;
    for (size_t place = 0; place < b->size; place += PSI_LANES, s->base = MANY_AT(s->base, s->at.each)) {
        if (row < PSI_LANES) many_prefetch(b, place + row, n, p);
        vec other_gaps = vec_all(0.0);
        PSI_UNROLLED(i, 0, p, {
            const vec measured = many_if_measured(s, i, vec_all(KALMAN_USED), KALMAN_MISSING);
            other_gaps = vec_max(other_gaps, vec_abs(vec_sub(measured, vec_all(usage[i]))));
        });
        many_read(s);
        if (PSI_RARELY(vec_any_less(vec_all(0.0), other_gaps) ||
                       !many_mean(s, vec_all(used ? s->f->cost : 0.0), 1, used && s->f->correlated)))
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
            psi_copy(all + many_series(b, place) * series, all + many_series(b, 0) * series, rows * width);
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
