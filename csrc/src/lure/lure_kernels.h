/* The kernels of lure.h, included once for each instruction path. */
#include "../common/dense.h"
#include "../common/elementary.h"
#include "lure.h"

/* The rows of a tile of derivatives, and the columns that stay in the cache for all the rows. */
enum { LURE_ROWS = 4, LURE_PANEL = 64 };

/* The state recursion. It keeps M and W by columns, so that each product is a sum of vectors. */
typedef struct {
    const psi_lure *model;
    size_t height, units;
    const double *columns, *weights, *coefficients;
    double *x, *next; /* each is [x, the last yhat], padded */
    double *z, *w, *slope;
} lure_walk;

PSI_INLINE void lure_transpose(double *to, size_t height, const double *from, size_t rows,
                               size_t columns)
{
    for (size_t j = 0; j < columns; j++)
        for (size_t i = 0; i < height; i++)
            to[j * height + i] = i < rows ? from[i * columns + j] : 0.0;
}

PSI_INLINE lure_walk lure_start(const psi_lure *model, psi_lure_layout at, const double *x,
                                double *scratch)
{
    const size_t q = model->n + model->m, h = model->h, rows = model->n + model->p;
    const double *W = model->theta + rows * (q + h);
    const lure_walk walk = {
        model, at.height, at.units, scratch + at.columns, scratch + at.weights, W + h * q,
        scratch + at.image, scratch + at.image + at.height,
        scratch + at.z, scratch + at.w, scratch + at.slope};
    lure_transpose(scratch + at.columns, at.height, model->theta, rows, q + h);
    lure_transpose(scratch + at.weights, at.units, W, h, q);
    psi_clear(walk.x, 2 * at.height);
    psi_copy(walk.x, x, model->n);
    return walk;
}

/* `sum` plus one vector of `count` columns, times `factors`. */
PSI_INLINE vec lure_gather(vec sum, const double *columns, size_t height, const double *factors,
                           size_t count)
{
    for (size_t j = 0; j < count; j++, columns += height)
        sum = vec_madd(vec_all(factors[j]), vec_load(columns), sum);
    return sum;
}

/* NaN gives -limit, which keeps a spline's index in range. */
PSI_INLINE double lure_clip(double z, double limit)
{
    return z > -limit ? (z < limit ? z : limit) : -limit;
}

/* The terms `first` to `last` - 1 of a Legendre series, added to `value` and `slope`. `basis`,
 * unless NULL, receives the derivatives by their coefficients. */
PSI_INLINE void lure_legendre(const double *c, size_t first, size_t last, double z, double *value,
                              double *slope, double *basis)
{
    double before = 0.0, now = 1.0, rate = 0.0;
    PSI_UNROLL(4) for (size_t k = 0; k < last; k++) {
        if (k >= first) {
            *value = madd(c[k], now, *value);
            *slope = madd(c[k], rate, *slope);
            if (basis) basis[k] = now;
        }
        const double share = (double)k / (double)(k + 1);
        const double next = madd((1.0 + share) * z, now, -share * before);
        rate = madd(z, rate, (double)(k + 1) * now);
        before = now;
        now = next;
    }
}

/* A polynomial's value and slope. `basis`, unless NULL, receives the derivatives by c. */
PSI_INLINE double lure_polynomial(const double *c, size_t terms, double z, double *slope,
                                  double *basis)
{
    const double inside = lure_clip(z, 1.0);
    double value = 0.0, inner_slope = 0.0;
    *slope = 0.0;
    lure_legendre(c, 0, 4, z, &value, slope, basis);
    if (terms > 4) lure_legendre(c, 4, terms, inside, &value, &inner_slope, basis);
    if (inside == z) *slope += inner_slope;
    return value;
}

/* The same for a spline. */
PSI_INLINE double lure_spline(const double *c, size_t terms, double z, double *slope, double *basis)
{
    const int cells = (int)terms - 3;
    const double density = 0.5 * cells, inside = lure_clip(z, 1.0);
    const double place = (inside + 1.0) * density, beyond = (z - inside) * density;
    const int cell = (int)place < cells ? (int)place : cells - 1;
    const double t = place - cell, s = 1.0 - t, tt = t * t, ss = s * s;
    const double values[4] = {ss * s * (1.0 / 6), madd(tt, 0.5 * t - 1.0, 2.0 / 3),
                              madd(ss, 0.5 * s - 1.0, 2.0 / 3), tt * t * (1.0 / 6)};
    const double rates[4] = {-0.5 * ss, 1.5 * tt - 2.0 * t, 2.0 * s - 1.5 * ss, 0.5 * tt};
    c += cell;
    const double rate =
        madd(c[0], rates[0], c[1] * rates[1]) + madd(c[2], rates[2], c[3] * rates[3]);
    const double value =
        madd(c[0], values[0], c[1] * values[1]) + madd(c[2], values[2], c[3] * values[3]);
    if (basis) {
        psi_clear(basis, terms);
        for (int k = 0; k < 4; k++) basis[cell + k] = madd(beyond, rates[k], values[k]);
    }
    *slope = rate * density;
    return madd(beyond, rate, value);
}

/* From z to w. With `basis` (h x terms), also to the slopes. */
PSI_INLINE void lure_units(const lure_walk *walk, double *basis)
{
    const psi_lure *model = walk->model;
    const size_t terms = model->terms;
    if (model->shape == PSI_LURE_TANH) {
        PSI_EACH(j, model->h) {
            const vec w = vec_tanh(vec_load(walk->z + j));
            vec_store(walk->w + j, w);
            if (basis) vec_store(walk->slope + j, vec_msub(w, w, vec_all(1.0)));
        }
        return;
    }
    for (size_t j = 0; j < model->h; j++) {
        const double *c = walk->coefficients + j * terms, z = lure_clip(walk->z[j], model->reach);
        double slope, *own = basis ? basis + j * terms : NULL;
        walk->w[j] = model->shape == PSI_LURE_SPLINE ? lure_spline(c, terms, z, &slope, own)
                                                     : lure_polynomial(c, terms, z, &slope, own);
        if (basis) walk->slope[j] = z == walk->z[j] ? slope : 0.0;
    }
}

/* One sample. Afterwards walk->x holds the next state, then yhat. */
PSI_INLINE void lure_step(lure_walk *walk, const double *u, double *basis)
{
    const size_t n = walk->model->n, m = walk->model->m, h = walk->model->h;
    const size_t height = walk->height, units = walk->units;
    double *x = walk->x, *next = walk->next;
    /* The inputs come first: they do not wait for the previous sample. */
    PSI_EACH(j, h) {
        const vec driven = lure_gather(vec_all(0.0), walk->weights + n * units + j, units, u, m);
        vec_store(walk->z + j, lure_gather(driven, walk->weights + j, units, x, n));
    }
    lure_units(walk, basis);
    PSI_EACH(i, n + walk->model->p) {
        const double *columns = walk->columns + i;
        vec sum = lure_gather(vec_all(0.0), columns + n * height, height, u, m);
        sum = lure_gather(sum, columns, height, x, n);
        sum = lure_gather(sum, columns + (n + m) * height, height, walk->w, h);
        vec_store(next + i, sum);
    }
    walk->next = x;
    walk->x = next;
}

PSI_ENTRY void PSI_PATH(lure_run)(const psi_lure *model, size_t steps, const double *u, double *x,
                                  double *yhat, double *states, double *scratch)
{
    const size_t n = model->n, m = model->m, p = model->p;
    lure_walk walk = lure_start(model, psi_lure_scratch(model, 0), x, scratch);
    for (size_t k = 0; k < steps; k++) {
        if (states) psi_copy(states + k * n, walk.x, n);
        lure_step(&walk, u + k * m, NULL);
        for (size_t i = 0; i < p; i++) yhat[k * p + i] = walk.x[n + i];
        if ((k + 1) % PSI_LURE_BATCH == 0) dense_flush(walk.x, PSI_FADED, walk.x, n);
    }
    psi_copy(x, walk.x, n);
}

/* An entry of theta changes (x+, yhat) by a constant column, `driven`, times one signal. The
 * signals are v = (r, w, each unit's slope times r, each unit's basis, 0), and `source` picks. */
PSI_INLINE void lure_connect(const psi_lure *model, const psi_lure_sensitivity *by, size_t sources,
                             size_t *source, double *driven)
{
    const size_t q = model->n + model->m, h = model->h, rows = model->n + model->p;
    const size_t stride = q + h, width = by->width;
    psi_clear(driven, rows * width);
    for (size_t j = 0; j < width; j++) {
        const size_t entry = (size_t)by->entry[j];
        if (by->entry[j] < 0) {
            source[j] = sources - 1;
        } else if (entry < rows * stride) {
            source[j] = entry % stride;
            driven[entry / stride * width + j] = 1.0;
        } else {
            const size_t k = entry - rows * stride;
            const size_t unit = k < h * q ? k / q : (k - h * q) / model->terms;
            source[j] = stride + k;
            for (size_t i = 0; i < rows; i++)
                driven[i * width + j] = model->theta[i * stride + q + unit];
        }
    }
}

/* One sample, keeping its signals in v. `local` receives the n columns of d(x+, yhat) / dx, and
 * then (x+, yhat) itself. */
PSI_INLINE void lure_linearise(lure_walk *walk, const double *u, double *v, double *local)
{
    const size_t n = walk->model->n, m = walk->model->m, h = walk->model->h, q = n + m;
    const size_t height = walk->height, rows = n + walk->model->p;
    double *scaled = v + q + h, *gains = walk->z; /* z has been used by the time that gains are */
    for (size_t i = 0; i < n; i++) v[i] = walk->x[i];
    for (size_t i = 0; i < m; i++) v[n + i] = u[i];
    lure_step(walk, u, scaled + h * q);
    for (size_t j = 0; j < h; j++) {
        v[q + j] = walk->w[j];
        for (size_t i = 0; i < q; i++) scaled[j * q + i] = walk->slope[j] * v[i];
    }
    for (size_t k = 0; k < n; k++, local += height) {
        const double *weights = walk->weights + k * walk->units;
        for (size_t j = 0; j < h; j++) gains[j] = walk->slope[j] * weights[j];
        PSI_EACH(i, rows) {
            const double *columns = walk->columns + i;
            const vec direct = vec_load(columns + k * height);
            vec_store(local + i, lure_gather(direct, columns + q * height, height, gains, h));
        }
    }
    dense_copy(local, walk->x, rows);
}

/* Some rows and a panel of columns of out = L Z + driven * forcing. L has n columns of `height`. */
PSI_INLINE void lure_tiles(const double *L, size_t height, size_t n, const double *Z,
                           const double *driven, const double *forcing, size_t width, double *out,
                           size_t first, size_t rows)
{
    const size_t last = first + LURE_PANEL < width ? first + LURE_PANEL : width;
    for (size_t j = first; j < last; j += 2 * PSI_LANES) {
        const vec f = vec_load(forcing + j), g = vec_load(forcing + j + PSI_LANES);
        vec a[LURE_ROWS], b[LURE_ROWS];
        PSI_UNROLL(4) for (size_t i = 0; i < rows; i++) {
            a[i] = vec_mul(f, vec_load(driven + i * width + j));
            b[i] = vec_mul(g, vec_load(driven + i * width + j + PSI_LANES));
        }
        for (size_t k = 0; k < n; k++) {
            const vec left = vec_load(Z + k * width + j);
            const vec right = vec_load(Z + k * width + j + PSI_LANES);
            PSI_UNROLL(4) for (size_t i = 0; i < rows; i++) {
                const vec factor = vec_all(L[k * height + i]);
                a[i] = vec_madd(factor, left, a[i]);
                b[i] = vec_madd(factor, right, b[i]);
            }
        }
        PSI_UNROLL(4) for (size_t i = 0; i < rows; i++) {
            vec_store(out + i * width + j, a[i]);
            vec_store(out + i * width + j + PSI_LANES, b[i]);
        }
    }
}

/* All of it. */
PSI_KERNEL void lure_product(const double *L, size_t height, size_t n, const double *Z,
                             const double *driven, const double *forcing, size_t width, double *out,
                             size_t rows)
{
#define LURE_TILES(count) \
    lure_tiles(L + i, height, n, Z, driven + i * width, forcing, width, out + i * width, j, count)
    for (size_t j = 0; j < width; j += LURE_PANEL)
        for (size_t i = 0; i < rows; i += LURE_ROWS) {
            switch (rows - i) {
            case 1: LURE_TILES(1); break;
            case 2: LURE_TILES(2); break;
            case 3: LURE_TILES(3); break;
            default: LURE_TILES(LURE_ROWS);
            }
        }
#undef LURE_TILES
}

PSI_ENTRY void PSI_PATH(lure_jacobian)(const psi_lure *model, const psi_lure_sensitivity *by,
                                       size_t steps, const double *u, const double *y, double *x,
                                       double *rows, double *scratch)
{
    const size_t n = model->n, m = model->m, p = model->p, width = by->width;
    const psi_lure_layout at = psi_lure_scratch(model, width);
    const size_t height = at.height, local_size = (n + 1) * height;
    lure_walk walk = lure_start(model, at, x, scratch);
    size_t *source = (size_t *)(void *)(scratch + at.source);
    double *driven = scratch + at.driven, *forcing = scratch + at.forcing, *v = scratch + at.v;
    double *Z = scratch + at.dx, *Z_next = Z + (n + p) * width;
    lure_connect(model, by, at.sources, source, driven);
    v[at.sources - 1] = 0.0;
    psi_copy(Z, by->dx, n * width);

    for (size_t first = 0; first < steps; first += PSI_LURE_BATCH) {
        const size_t count = steps - first < PSI_LURE_BATCH ? steps - first : PSI_LURE_BATCH;
        /* Written so far ahead, single values can be read back as vectors without a stall. */
        for (size_t k = 0; k < count; k++) {
            lure_linearise(&walk, u + (first + k) * m, v, scratch + at.local + k * local_size);
            PSI_UNROLL(4) for (size_t j = 0; j < width; j++) forcing[k * width + j] = v[source[j]];
        }
        for (size_t k = 0; k < count; k++) {
            const double *local = scratch + at.local + k * local_size;
            lure_product(local, height, n, Z, driven, forcing + k * width, width, Z_next, n + p);
            for (size_t i = n; i < n + p; i++, rows += width) {
                dense_copy(rows, Z_next + i * width, width);
                rows[width - 1] = *y++ - local[n * height + i];
            }
            double *const spare = Z;
            Z = Z_next;
            Z_next = spare;
        }
        if (first % (4 * PSI_LURE_BATCH) == 0) {
            dense_flush(walk.x, PSI_FADED, walk.x, n);
            dense_flush(Z, PSI_FADED, Z, n * width);
        }
    }
    psi_copy(by->dx, Z, n * width);
    psi_copy(x, walk.x, n);
}

/* One row: its innovation times `scale` replaces it, and moves the prediction by `gain`. */
PSI_INLINE void lure_innovate(double *row, double *predicted, size_t width, double pole,
                              double gain, double scale)
{
    size_t j = 0;
    for (; j + PSI_LANES <= width; j += PSI_LANES) {
        const vec before = vec_load(predicted + j), news = vec_sub(vec_load(row + j), before);
        const vec after = vec_madd(vec_all(gain), news, vec_mul(vec_all(pole), before));
        vec_store(predicted + j, vec_flush(after, PSI_FADED));
        vec_store(row + j, vec_mul(vec_all(scale), news));
    }
    for (; j < width; j++) {
        const double news = row[j] - predicted[j];
        predicted[j] = madd(gain, news, pole * predicted[j]);
        row[j] = scale * news;
    }
}

PSI_ENTRY void PSI_PATH(lure_whiten)(psi_lure_noise *noise, size_t steps, size_t p, size_t width,
                                     const double *y, double *predicted, double *rows)
{
    for (size_t i = 0; i < p; i++, predicted += width) {
        psi_lure_noise own = noise[i];
        double settled = -1.0, gain = 0.0, scale = 0.0, log_total = 0.0;
        for (size_t k = 0; k < steps; k++) {
            double *row = rows + (k * p + i) * width;
            if (isnan(y[k * p + i])) {
                psi_clear(row, width);
                lure_innovate(row, predicted, width, own.pole, 0.0, 0.0);
                own.variance = madd(own.pole * own.pole, own.variance, own.drive);
                continue;
            }
            if (fabs(own.variance - settled) > 1e-9 * settled) {
                settled = own.variance;
                gain = own.pole * settled / (settled + 1.0);
                scale = own.weight / sqrt(settled + 1.0);
                log_total = log(settled + 1.0);
            }
            lure_innovate(row, predicted, width, own.pole, gain, scale);
            own.variance = madd(own.pole, gain, own.drive);
            own.squares = madd(row[width - 1], row[width - 1], own.squares);
            own.log_det += log_total;
        }
        noise[i] = own;
    }
}
