/* The kernels of predictor.h, included once for each instruction path. */
#include "simd.h"

/* A decaying mode would sink into denormals, which are many times slower. */
#define PREDICTOR_FLUSH_EVERY 16
#define PREDICTOR_NEGLIGIBLE 1e-120

PSI_INLINE void predictor_flush(double *values, size_t count)
{
    for (size_t i = 0; i < count; i++)
        values[i] = fabs(values[i]) < PREDICTOR_NEGLIGIBLE ? 0.0 : values[i];
}

/* How many entries of [x, u, e] drive the state: e is left out when K is zero. */
PSI_INLINE size_t predictor_drivers(const psi_predictor *model)
{
    const size_t known = model->n + model->m, stride = known + model->p;
    for (size_t i = 0; i < model->n; i++)
        for (size_t j = known; j < stride; j++)
            if (model->theta[i * stride + j] != 0.0) return stride;
    return known;
}

/* out = M v, two rows at a time; a last odd row is computed twice. */
PSI_INLINE void predictor_apply(const double *M, size_t stride, size_t rows, size_t columns,
                                const double *v, double *out)
{
    for (size_t i = 0; i < rows; i += 2) {
        const size_t other = i + 1 < rows ? i + 1 : i;
        const double *upper = M + i * stride, *lower = M + other * stride;
        double a = 0.0, b = 0.0;
        for (size_t j = 0; j < columns; j++) {
            a = madd(upper[j], v[j], a);
            b = madd(lower[j], v[j], b);
        }
        out[i] = a;
        out[other] = b;
    }
}

/* out = M Z, or out - M Z if `subtract`, for rows of `width`; in tiles of 2 rows by 2 vectors. */
PSI_INLINE void predictor_product(const double *M, size_t stride, size_t rows, size_t inner,
                                  const double *Z, size_t width, int subtract, double *out)
{
    for (size_t i = 0; i < rows; i += 2) {
        const size_t other = i + 1 < rows ? i + 1 : i;
        const double *upper = M + i * stride, *lower = M + other * stride;
        for (size_t j = 0; j < width; j += 2 * PSI_LANES) {
            double *top = out + i * width + j, *bottom = out + other * width + j;
            vec a = vec_all(0.0), b = a, c = a, d = a;
            for (size_t k = 0; k < inner; k++) {
                const vec left = vec_load(Z + k * width + j);
                const vec right = vec_load(Z + k * width + j + PSI_LANES);
                const vec s = vec_all(upper[k]), t = vec_all(lower[k]);
                a = vec_madd(s, left, a);
                b = vec_madd(s, right, b);
                c = vec_madd(t, left, c);
                d = vec_madd(t, right, d);
            }
            if (subtract) {
                a = vec_sub(vec_load(top), a);
                b = vec_sub(vec_load(top + PSI_LANES), b);
                c = vec_sub(vec_load(bottom), c);
                d = vec_sub(vec_load(bottom + PSI_LANES), d);
            }
            vec_store(top, a);
            vec_store(top + PSI_LANES, b);
            vec_store(bottom, c);
            vec_store(bottom + PSI_LANES, d);
        }
    }
}

/* One sample: fill v = [x, u, e] and yhat, then advance x. */
PSI_INLINE void predictor_step(const psi_predictor *model, size_t drivers, const double *u,
                               const double *y, double *x, double *v, double *yhat)
{
    const size_t n = model->n, m = model->m, p = model->p, stride = n + m + p;
    for (size_t i = 0; i < n; i++) v[i] = x[i];
    for (size_t i = 0; i < m; i++) v[n + i] = u[i];
    predictor_apply(model->theta + n * stride, stride, p, n + m, v, yhat);
    for (size_t i = 0; i < p; i++) v[n + m + i] = isnan(y[i]) ? 0.0 : y[i] - yhat[i];
    predictor_apply(model->theta, stride, n, drivers, v, x);
}

PSI_PRIVATE PSI_TARGET void PREDICTOR(run)(const psi_predictor *model, size_t steps,
                                           const double *u, const double *y, double *x,
                                           double *yhat, double *states, double *scratch)
{
    const size_t n = model->n, m = model->m, p = model->p, drivers = predictor_drivers(model);
    for (size_t k = 0; k < steps; k++) {
        if (states) memcpy(states + k * n, x, n * sizeof(double));
        predictor_step(model, drivers, u + k * m, y + k * p, x, scratch, yhat + k * p);
        if ((k + 1) % PREDICTOR_FLUSH_EVERY == 0) predictor_flush(x, n);
    }
}

PSI_PRIVATE PSI_TARGET void PREDICTOR(jacobian)(const psi_predictor *model,
                                                const psi_sensitivity *by, size_t steps,
                                                const double *u, const double *y, double *x,
                                                double *rows, double *scratch)
{
    const size_t n = model->n, m = model->m, p = model->p, stride = n + m + p;
    const size_t width = by->width, count = by->count, drivers = predictor_drivers(model);
    const double *A = model->theta, *K = A + n + m, *C = A + n * stride;
    const ptrdiff_t *row = by->row, *column = by->column;
    double *v = scratch, *yhat = v + stride, *dx = by->dx, *dx_next = yhat + p;

    size_t in_state = 0;
    while (in_state < count && (size_t)row[in_state] < n) in_state++;

    for (size_t k = 0; k < steps; k++, u += m, y += p, rows += p * width) {
        predictor_step(model, drivers, u, y, x, v, yhat);

        predictor_product(C, stride, p, n, dx, width, 0, rows);
        for (size_t j = in_state; j < count; j++)
            rows[((size_t)row[j] - n) * width + j] += v[column[j]];
        for (size_t i = 0; i < p; i++)
            if (isnan(y[i])) memset(rows + i * width, 0, width * sizeof(double));

        predictor_product(A, stride, n, n, dx, width, 0, dx_next);
        if (drivers == stride) predictor_product(K, stride, n, p, rows, width, 1, dx_next);
        for (size_t j = 0; j < in_state; j++) dx_next[(size_t)row[j] * width + j] += v[column[j]];
        double *const spare = dx;
        dx = dx_next;
        dx_next = spare;

        for (size_t i = 0; i < p; i++) {
            double *out = rows + i * width;
            const vec weight = vec_all(by->weight[i]);
            for (size_t j = 0; j < width; j += PSI_LANES)
                vec_store(out + j, vec_mul(weight, vec_load(out + j)));
            out[width - 1] = by->weight[i] * v[n + m + i];
        }
        if ((k + 1) % PREDICTOR_FLUSH_EVERY == 0) {
            predictor_flush(x, n);
            predictor_flush(dx, n * width);
        }
    }
    if (dx != by->dx) memcpy(by->dx, dx, n * width * sizeof(double));
}
