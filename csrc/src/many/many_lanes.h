/* Matrices whose entries are vectors, with one series in each lane. */

#define MANY_AT(base, offset) ((base) + (offset) * PSI_LANES)

/* Entry (i, j) is at i * down + j * across. A `shared` one is a double, for all lanes. */
typedef struct {
    const double *data;
    size_t down, across;
    int shared;
} many_view;

PSI_INLINE many_view many_own(const double *data, size_t stride)
{
    const many_view view = {data, stride, 1, 0};
    return view;
}

PSI_INLINE many_view many_shared(const double *data, size_t stride)
{
    const many_view view = {data, stride, 1, 1};
    return view;
}

PSI_INLINE many_view many_turned(many_view view)
{
    const many_view turned = {view.data, view.across, view.down, view.shared};
    return turned;
}

PSI_INLINE vec many_get(many_view view, size_t i, size_t j)
{
    const size_t at = i * view.down + j * view.across;
    return view.shared ? vec_all(view.data[at]) : vec_load(MANY_AT(view.data, at));
}

PSI_INLINE void many_set(double *data, size_t at, vec value)
{
    vec_store(MANY_AT(data, at), value);
}

PSI_INLINE void many_tile(double *out, const many_view *start, many_view left, many_view right,
                          size_t depth, int mode, size_t i, size_t j, size_t columns)
{
    vec sum[4];
    PSI_UNROLL(4) for (size_t t = 0; t < columns; t++)
        sum[t] = start ? many_get(*start, i, j + t) : vec_all(0.0);
    PSI_UNROLLED(k, 0, depth, {
        const vec factor = many_get(left, i, k);
        PSI_UNROLL(4) for (size_t t = 0; t < columns; t++)
            sum[t] = mode & DENSE_SUBTRACT ? vec_msub(factor, many_get(right, k, j + t), sum[t])
                                           : vec_madd(factor, many_get(right, k, j + t), sum[t]);
    });
    PSI_UNROLL(4) for (size_t t = 0; t < columns; t++) many_set(out, j + t, sum[t]);
}

/* out = start +- left * right, rounded as dense_product() does. `start` may be NULL. */
PSI_INLINE void many_product(double *out, const many_view *start, many_view left, many_view right,
                             size_t rows, size_t depth, size_t columns, int mode)
{
    PSI_UNROLLED(i, 0, rows, {
        const size_t end = mode & DENSE_LOWER ? i + 1 : columns;
        double *row = MANY_AT(out, i * columns);
        size_t j = 0;
        for (; j + 4 <= end; j += 4) many_tile(row, start, left, right, depth, mode, i, j, 4);
        if (end & 2) many_tile(row, start, left, right, depth, mode, i, j, 2), j += 2;
        if (end & 1) many_tile(row, start, left, right, depth, mode, i, j, 1);
    });
}

PSI_INLINE void many_subtract(double *to, vec factor, const double *from, size_t count)
{
    PSI_EACH(j, count * PSI_LANES)
        vec_store(to + j, vec_msub(factor, vec_load(from + j), vec_load(to + j)));
}

/* Copies a symmetric matrix from its lower triangle. */
PSI_INLINE void many_symmetric(double *to, const double *from, size_t n)
{
    PSI_UNROLLED(i, 0, n, {
        PSI_UNROLLED(j, 0, i + 1, {
            const vec entry = vec_load(MANY_AT(from, i * n + j));
            many_set(to, i * n + j, entry), many_set(to, j * n + i, entry);
        });
    });
}

/* Copies between `count` vectors and as many doubles of each lane's own array. */
PSI_INLINE void many_turn(double *vectors, double *const own[PSI_LANES], size_t count, int to_lanes)
{
    size_t j = 0;
    for (; j + PSI_LANES <= count; j += PSI_LANES) {
        vec square[PSI_LANES];
        PSI_UNROLL(8) for (size_t k = 0; k < PSI_LANES; k++)
            square[k] = vec_load(to_lanes ? own[k] + j : MANY_AT(vectors, j + k));
        vec_transpose(square);
        PSI_UNROLL(8) for (size_t k = 0; k < PSI_LANES; k++)
            vec_store(to_lanes ? MANY_AT(vectors, j + k) : own[k] + j, square[k]);
    }
    for (; j < count; j++) {
        for (size_t k = 0; k < PSI_LANES; k++) {
            if (to_lanes) MANY_AT(vectors, j)[k] = own[k][j];
            else
                own[k][j] = MANY_AT(vectors, j)[k];
        }
    }
}
