/* The Kalman filter's step across lanes. Each stage mirrors one of kalman_stages.h. */

/* One vector of a team at one row of its chunk, with the model that `f` holds. */
typedef struct {
    const psi_kalman *f;
    double *base;
    many_layout at;
    kalman_layout model;
    size_t n, m, p, row;
} many_step;

#define MANY(s, name) MANY_AT((s)->base, (s)->at.name)
#define MANY_MODEL(s, name, stride) \
    many_shared(PSI_ARRAY((s)->f, (s)->model.name), (s)->model.stride)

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
    many_product(offset, &y0, many_own(MANY(s, du), 0), MANY_MODEL(s, Dt, wp), 1, s->m, s->p,
                 DENSE_ADD);
    many_product(expected, NULL, many_own(MANY(s, x), 0), MANY_MODEL(s, Ct, wp), 1, s->n, s->p,
                 DENSE_ADD);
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
        PSI_UNROLLED(k, 0, n, {
            many_set(K, i * n + k, vec_mul(precision, vec_load(MANY_AT(G, i * n + k))));
        });
        PSI_UNROLLED(j, i + 1, p, {
            const vec shared = vec_mul(vec_load(MANY_AT(E, i * p + j)), precision);
            many_set(MANY(s, L), j * p + i, shared);
            many_subtract(MANY_AT(E, j * p + j), shared, MANY_AT(E, i * p + j), p - j);
            many_subtract(MANY_AT(G, j * n), shared, MANY_AT(G, i * n), n);
        });
    });
    many_product(MANY(s, posterior), &P, many_turned(many_own(G, n)), many_own(K, n), n, p, n,
                 DENSE_SUBTRACT);
    return !vec_any_less(vec_all(0.0), doubt);
}

/* Each lane's own prediction. Returns 0 if a variance leaves its band. */
PSI_INLINE int many_move(const many_step *s)
{
    const size_t n = s->n;
    const many_view At = MANY_MODEL(s, At, w), Q = MANY_MODEL(s, Q, w);
    many_product(MANY(s, work), NULL, many_turned(At), many_own(MANY(s, posterior), n), n, n, n,
                 DENSE_ADD);
    many_product(MANY(s, next), &Q, many_own(MANY(s, work), n), At, n, n, n, DENSE_LOWER);
    vec doubt = vec_all(0.0);
    PSI_UNROLLED(j, 0, n, {
        const vec variance = vec_load(MANY_AT(MANY(s, next), j * n + j));
        doubt = vec_if_less(variance, vec_load(MANY_AT(MANY(s, high), j)), doubt, vec_all(1.0));
        doubt = vec_if_less(variance, vec_load(MANY_AT(MANY(s, low), j)), vec_all(1.0), doubt);
    });
    return !vec_any_less(vec_all(0.0), doubt);
}

/* 1 in the lanes where an entry of the prediction is not the prior's to rounding; else `others`. */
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
        for (size_t j = 0; j < i; j++) {
            const vec scale = vec_mul(root, vec_load(MANY_AT(roots, j)));
            differs = many_differs(P, next, i * n + j, scale, differs);
        }
    }
    PSI_EACH(j, n * n * PSI_LANES)
        vec_store(next + j,
                  vec_if_less(vec_all(0.0), differs, vec_load(next + j), vec_load(P + j)));
}

PSI_OUTLINED void many_fold_each(double *sum, double *determinant, const double *variance)
{
    for (size_t k = 0; k < PSI_LANES; k++)
        sum[k] = kalman_fold(sum[k], determinant + k, variance[k]);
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
    const many_view precision =
        led ? MANY_MODEL(s, precision, wp) : many_own(MANY(s, precision), 0);
    const many_view x = many_own(MANY(s, x), 0), x_next = many_own(MANY(s, x_next), 0);
    double *sequential = MANY(s, sequential), *x_post = many_row(s, MANY_X);
    vec determinant = vec_load(MANY(s, determinant));
    PSI_UNROLLED(i, 0, p, {
        vec e = vec_load(MANY_AT(many_row(s, MANY_INNOVATION), i));
        PSI_UNROLLED(j, 0, i, {
            e = vec_msub(many_get(L, i, j), vec_load(MANY_AT(sequential, j)), e);
        });
        many_set(sequential, i, e = many_if_measured(s, i, e, 0.0));
        cost = vec_madd(vec_mul(e, many_get(precision, 0, i)), e, cost);
        many_fold(&cost, &determinant, many_if_measured(s, i, many_get(variance, 0, i), 1.0));
    });
    many_product(x_post, &x, many_own(sequential, 0), K, 1, p, n, DENSE_ADD);

    many_product(MANY(s, x_next), NULL, many_own(MANY(s, du), 0), MANY_MODEL(s, Bt, w), 1, s->m, n,
                 DENSE_ADD);
    if (motion)
        many_product(MANY(s, x_next), &x_next, many_own(MANY(s, reading), 0), MANY_MODEL(s, Jt, w),
                     1, p, n, DENSE_ADD);
    many_view At = MANY_MODEL(s, At, w);
    At.data += (size_t)motion * s->model.motion;
    many_product(MANY(s, x_next), &x_next, many_own(x_post, 0), At, 1, n, n, DENSE_ADD);

    const vec deviance = vec_add(vec_load(MANY(s, deviance)), cost);
    vec probe = deviance; /* whatever is not finite in x_post reaches all of x_next */
    PSI_UNROLLED(j, 0, n, probe = vec_madd(vec_all(0.0), many_get(x_next, 0, j), probe););
    if (PSI_RARELY(!vec_is_finite(probe))) return 0;
    vec_store(MANY(s, deviance), deviance), vec_store(MANY(s, determinant), determinant);
    dense_copy(many_row(s, MANY_X_PRED), MANY(s, x), n * PSI_LANES);
    dense_flush(MANY(s, x), PSI_UNDERFLOW, MANY(s, x_next), n * PSI_LANES);
    return 1;
}
