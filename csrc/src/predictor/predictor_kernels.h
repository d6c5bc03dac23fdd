/* The kernels of predictor.h, included once for each instruction path. */
#include "../common/dense.h"
#include "predictor.h"

/* The state recursion. It keeps theta by columns, so that [A x + B u, yhat] is a sum of vectors. */
typedef struct {
    size_t n, m, p, height;
    int corrects;          /* whether K has an entry other than zero */
    const double *columns; /* of theta, each padded to `height` */
    double *x, *next;      /* each is [x, the last yhat], padded */
    double *e;
} predictor_walk;

PSI_INLINE predictor_walk predictor_start(const psi_predictor *model, psi_predictor_layout at,
                                          const double *x, double *scratch)
{
    const size_t n = model->n, m = model->m, p = model->p, stride = n + m + p;
    double *columns = scratch + at.transposed, *image = scratch + at.image;
    predictor_walk walk = {n, m, p, at.height, 0, columns, image, image + at.height, NULL};
    walk.e = scratch + at.v + n + m;
    for (size_t j = 0; j < stride; j++)
        for (size_t i = 0; i < at.height; i++) {
            const int is_gain = j >= n + m;
            const double entry = i < (is_gain ? n : n + p) ? model->theta[i * stride + j] : 0.0;
            columns[j * at.height + i] = entry;
            walk.corrects |= is_gain && entry != 0.0;
        }
    for (size_t i = 0; i < n; i++) walk.x[i] = x[i];
    return walk;
}

/* Add `count` columns, times `factors`, to two vectors of sums. */
PSI_INLINE void predictor_gather(const double *columns, size_t height, const double *factors,
                                 size_t count, vec *a, vec *b)
{
    for (size_t j = 0; j < count; j++, columns += height) {
        const vec factor = vec_all(factors[j]);
        *a = vec_madd(factor, vec_load(columns), *a);
        *b = vec_madd(factor, vec_load(columns + PSI_LANES), *b);
    }
}

/* One sample. Afterwards walk->x holds the next state, then yhat; and walk->e the errors. */
PSI_INLINE void predictor_step(predictor_walk *walk, const double *u, const double *y)
{
    const size_t n = walk->n, m = walk->m, p = walk->p, height = walk->height;
    double *next = walk->next;
    for (size_t i = 0; i < n + p; i += 2 * PSI_LANES) {
        vec a = vec_all(0.0), b = a;
        /* The inputs come first: they do not wait for the previous sample. */
        predictor_gather(walk->columns + n * height + i, height, u, m, &a, &b);
        predictor_gather(walk->columns + i, height, walk->x, n, &a, &b);
        vec_store(next + i, a);
        vec_store(next + i + PSI_LANES, b);
    }
    for (size_t i = 0; i < p; i++) walk->e[i] = isnan(y[i]) ? 0.0 : y[i] - next[n + i];
    for (size_t i = 0; walk->corrects && i < n; i += 2 * PSI_LANES) {
        vec a = vec_load(next + i), b = vec_load(next + i + PSI_LANES);
        predictor_gather(walk->columns + (n + m) * height + i, height, walk->e, p, &a, &b);
        vec_store(next + i, a);
        vec_store(next + i + PSI_LANES, b);
    }
    walk->next = walk->x;
    walk->x = next;
}

PSI_ENTRY void PSI_PATH(predictor_run)(const psi_predictor *model, size_t steps, const double *u,
                                       const double *y, double *x, double *yhat, double *states,
                                       double *scratch)
{
    const size_t n = model->n, m = model->m, p = model->p;
    predictor_walk walk = predictor_start(model, psi_predictor_scratch(model, 0), x, scratch);
    for (size_t k = 0; k < steps; k++) {
        if (states) psi_copy(states + k * n, walk.x, n);
        predictor_step(&walk, u + k * m, y + k * p);
        for (size_t i = 0; i < p; i++) yhat[k * p + i] = walk.x[n + i];
        if ((k + 1) % PSI_PREDICTOR_BATCH == 0) dense_flush(walk.x, PSI_FADED, walk.x, n);
    }
    for (size_t i = 0; i < n; i++) x[i] = walk.x[i];
}

/* Add two vectors at z, times `upper` to a and b and times `lower` to c and d. */
PSI_INLINE void predictor_add(double upper, double lower, const double *z, vec *a, vec *b, vec *c,
                              vec *d)
{
    const vec left = vec_load(z), right = vec_load(z + PSI_LANES);
    const vec s = vec_all(upper), t = vec_all(lower);
    *a = vec_madd(s, left, *a);
    *b = vec_madd(s, right, *b);
    *c = vec_madd(t, left, *c);
    *d = vec_madd(t, right, *d);
}

/* out = M Z + driven * forcing, entry by entry, in tiles of two rows by two vectors. A last odd
 * row is computed twice. Unlike dense_product(), it forms the forcing term in registers. The first
 * `paired` columns of M, if any, hold only 2 x 2 blocks on the diagonal. */
PSI_INLINE void predictor_tiles(const double *M, size_t stride, size_t rows, size_t paired,
                                size_t inner, const double *Z, const double *driven,
                                const double *forcing, size_t width, double *out)
{
    for (size_t i = 0; i < rows; i += 2) {
        const size_t other = i + 1 < rows ? i + 1 : i, top = i * width, bottom = other * width;
        const double *upper = M + i * stride, *lower = M + other * stride;
        for (size_t j = 0; j < width; j += 2 * PSI_LANES) {
            const vec f = vec_load(forcing + j), g = vec_load(forcing + j + PSI_LANES);
            vec a = vec_mul(f, vec_load(driven + top + j));
            vec b = vec_mul(g, vec_load(driven + top + j + PSI_LANES));
            vec c = vec_mul(f, vec_load(driven + bottom + j));
            vec d = vec_mul(g, vec_load(driven + bottom + j + PSI_LANES));
            if (paired) predictor_add(upper[i], lower[i], Z + top + j, &a, &b, &c, &d);
            if (paired && other > i)
                predictor_add(upper[other], lower[other], Z + bottom + j, &a, &b, &c, &d);
            const double *z = Z + paired * width + j;
            PSI_UNROLL(8)
            for (size_t k = paired; k < inner; k++, z += width)
                predictor_add(upper[k], lower[k], z, &a, &b, &c, &d);
            vec_store(out + top + j, a);
            vec_store(out + top + j + PSI_LANES, b);
            vec_store(out + bottom + j, c);
            vec_store(out + bottom + j + PSI_LANES, d);
        }
    }
}

/* The same, with the short inner loops unrolled. */
PSI_KERNEL void predictor_product(const double *M, size_t stride, size_t rows, size_t inner,
                                  const double *Z, const double *driven, const double *forcing,
                                  size_t width, double *out)
{
#define PREDICTOR_TILES(size) \
    predictor_tiles(M, stride, rows, 0, size, Z, driven, forcing, width, out)
    switch (inner) {
    case 1: PREDICTOR_TILES(1); break;
    case 2: PREDICTOR_TILES(2); break;
    case 3: PREDICTOR_TILES(3); break;
    case 4: PREDICTOR_TILES(4); break;
    case 5: PREDICTOR_TILES(5); break;
    case 6: PREDICTOR_TILES(6); break;
    case 7: PREDICTOR_TILES(7); break;
    case 8: PREDICTOR_TILES(8); break;
    default: PREDICTOR_TILES(inner);
    }
#undef PREDICTOR_TILES
}

/* Run the state over a batch, keeping each sample's errors and what drives each derivative.
 * Written so far ahead, single values can be read back as vectors without a stall. */
PSI_INLINE void predictor_look_ahead(predictor_walk *walk, const psi_sensitivity *by, size_t steps,
                                     const double *u, const double *y, double *forcing,
                                     double *errors)
{
    const size_t n = walk->n, m = walk->m, p = walk->p, width = by->width;
    double *v = walk->e - n - m;
    for (size_t k = 0; k < steps; k++) {
        for (size_t i = 0; i < n; i++) v[i] = walk->x[i];
        for (size_t i = 0; i < m; i++) v[n + i] = u[k * m + i];
        predictor_step(walk, u + k * m, y + k * p);
        for (size_t i = 0; i < p; i++) errors[k * p + i] = walk->e[i];
        for (size_t j = 0; j < width; j++) forcing[k * width + j] = v[by->source[j]];
    }
    dense_flush(walk->x, PSI_FADED, walk->x, n);
}

PSI_ENTRY void PSI_PATH(predictor_jacobian)(const psi_predictor *model, const psi_sensitivity *by,
                                            size_t steps, const double *u, const double *y,
                                            double *x, double *rows, double *scratch)
{
    const size_t n = model->n, m = model->m, p = model->p, stride = n + m + p, width = by->width;
    const psi_predictor_layout at = psi_predictor_scratch(model, width);
    predictor_walk walk = predictor_start(model, at, x, scratch);
    double *forcing = scratch + at.forcing, *errors = scratch + at.errors;

    /* Z stacks the derivatives of x on those of yhat, and [A, -K] takes it to the next of x. */
    double *Z = scratch + at.dx, *Z_next = Z + (n + p) * width, *AK = scratch + at.correction;
    const double *theta = model->theta, *C = theta + n * stride;
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < n + p; j++)
            AK[i * (n + p) + j] = j < n ? theta[i * stride + j] : -theta[i * stride + m + j];
    const size_t inner = walk.corrects ? n + p : n;
    psi_copy(Z, by->dx, n * width);

    for (size_t k = 0; k < steps; k++) {
        const size_t slot = k % PSI_PREDICTOR_BATCH, left = steps - k;
        if (slot == 0) {
            predictor_look_ahead(&walk, by, left < PSI_PREDICTOR_BATCH ? left : PSI_PREDICTOR_BATCH,
                                 u + k * m, y + k * p, forcing, errors);
            dense_flush(Z, PSI_FADED, Z, n * width);
        }
        const double *now = forcing + slot * width;
        double *dy = Z + n * width;
        predictor_product(C, stride, p, n, Z, by->driven + n * width, now, width, dy);
        for (size_t i = 0; i < p; i++, dy += width, rows += width) {
            if (isnan(y[k * p + i])) psi_clear(dy, width);
            dense_scale(rows, by->weight[i], dy, width);
            rows[width - 1] = by->weight[i] * errors[slot * p + i];
        }
        if (by->paired) predictor_tiles(AK, n + p, n, n, inner, Z, by->driven, now, width, Z_next);
        else predictor_product(AK, n + p, n, inner, Z, by->driven, now, width, Z_next);
        double *const spare = Z;
        Z = Z_next;
        Z_next = spare;
    }
    psi_copy(by->dx, Z, n * width);
    for (size_t i = 0; i < n; i++) x[i] = walk.x[i];
}
