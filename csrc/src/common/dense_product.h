/* Products of small matrices whose rows are padded to whole vectors. */
#ifndef PSI_DENSE_PRODUCT_H
#define PSI_DENSE_PRODUCT_H

#include "dense.h"

/* Adding to -0 costs nothing, unlike adding to 0. The library keeps 0, which prints better. */
#ifdef PSI_KALMAN_N
#define DENSE_EMPTY_SUM (-0.0)
#else
#define DENSE_EMPTY_SUM 0.0
#endif

/* Twelve accumulators, three operands and one factor fill sixteen vector registers. The wide path
 * has thirty-two, and makes up for a narrow strip with taller tiles. */
enum { DENSE_ROWS = 4, DENSE_VECTORS = PSI_LANES < 8 ? 3 : 4, DENSE_TALL = PSI_LANES < 8 ? 4 : 8 };
enum { DENSE_BLAS_VOLUME = 40 * 40 * 40, DENSE_BLAS_PANEL = 32 };

/* DENSE_LOWER, for a square result, may leave entries above the diagonal unwritten. */
enum { DENSE_ADD = 0, DENSE_SUBTRACT = 1, DENSE_LOWER = 2 };

/* The left factor of a product: entry (i, k) is data[i * down + k * across]. */
typedef struct {
    const double *data;
    size_t down, across;
} dense_view;

PSI_INLINE dense_view dense_plain(const double *data, size_t stride)
{
    const dense_view view = {data, stride, 1};
    return view;
}

PSI_INLINE dense_view dense_transposed(const double *data, size_t stride)
{
    const dense_view view = {data, 1, stride};
    return view;
}

PSI_INLINE void dense_tile(double *out, const double *start, dense_view left, const double *right,
                           size_t depth, size_t width, int mode, size_t row, size_t column,
                           size_t rows, size_t vectors)
{
    vec sum[DENSE_TALL][DENSE_VECTORS];
    const size_t corner = row * width + column;
    PSI_UNROLL(8) for (size_t i = 0; i < rows; i++)
        PSI_UNROLL(4) for (size_t v = 0; v < vectors; v++)
            sum[i][v] = start ? vec_load(start + corner + i * width + v * PSI_LANES)
                              : vec_all(DENSE_EMPTY_SUM);
    const double *factors = left.data + row * left.down, *terms = right + column;
    for (size_t k = 0; k < depth; k++, factors += left.across, terms += width) {
        PSI_UNROLL(8) for (size_t i = 0; i < rows; i++) {
            const vec factor = vec_all(factors[i * left.down]);
            PSI_UNROLL(4) for (size_t v = 0; v < vectors; v++) {
                const vec term = vec_load(terms + v * PSI_LANES);
                sum[i][v] = mode & DENSE_SUBTRACT ? vec_msub(factor, term, sum[i][v])
                                                  : vec_madd(factor, term, sum[i][v]);
            }
        }
    }
    PSI_UNROLL(8) for (size_t i = 0; i < rows; i++)
        PSI_UNROLL(4) for (size_t v = 0; v < vectors; v++)
            vec_store(out + corner + i * width + v * PSI_LANES, sum[i][v]);
}

/* Rows `row` to `end` of a strip of columns, `vectors` wide. */
PSI_INLINE void dense_tiles(double *out, const double *start, dense_view left, const double *right,
                            size_t depth, size_t width, int mode, size_t row, size_t end,
                            size_t column, size_t vectors)
{
#define DENSE_TILE(rows) \
    dense_tile(out, start, left, right, depth, width, mode, row, column, rows, vectors)
    if ((int)DENSE_TALL > DENSE_ROWS && vectors <= 2)
        for (; row + DENSE_TALL <= end; row += DENSE_TALL) DENSE_TILE(DENSE_TALL);
    for (; row + DENSE_ROWS <= end; row += DENSE_ROWS) DENSE_TILE(DENSE_ROWS);
    if (end % DENSE_ROWS == 1) DENSE_TILE(1);
    if (end % DENSE_ROWS == 2) DENSE_TILE(2);
    if (end % DENSE_ROWS == 3) DENSE_TILE(3);
#undef DENSE_TILE
}

PSI_INLINE void dense_strip(double *out, const double *start, dense_view left, const double *right,
                            size_t rows, size_t depth, size_t width, int mode, size_t column,
                            size_t vectors)
{
    size_t row = 0;
    if (mode & DENSE_LOWER) { /* start at the diagonal, where the strip can be narrower */
        row = column / DENSE_ROWS * DENSE_ROWS;
        PSI_UNROLL(4) for (size_t v = 1; v < DENSE_VECTORS; v++) {
            if (PSI_LANES % DENSE_ROWS || v >= vectors) continue;
            const size_t height = v <= 2 ? DENSE_TALL : DENSE_ROWS;
            for (size_t done = 0; done < PSI_LANES; done += height, row += height)
                dense_tile(out, start, left, right, depth, width, mode, row, column, height, v);
        }
    }
    dense_tiles(out, start, left, right, depth, width, mode, row, rows, column, vectors);
}

PSI_INLINE void dense_strips(double *out, const double *start, dense_view left, const double *right,
                             size_t rows, size_t depth, size_t width, int mode)
{
    const size_t vectors = width / PSI_LANES, whole = vectors / DENSE_VECTORS * DENSE_VECTORS;
    for (size_t v = 0; v < whole; v += DENSE_VECTORS)
        dense_strip(out, start, left, right, rows, depth, width, mode, v * PSI_LANES,
                    DENSE_VECTORS);
    PSI_UNROLL(4) for (size_t rest = 1; rest < DENSE_VECTORS; rest++)
        if (vectors - whole == rest)
            dense_strip(out, start, left, right, rows, depth, width, mode, whole * PSI_LANES, rest);
}

PSI_OUTLINED void dense_by_blas(psi_dgemm *dgemm, double *out, const double *start, dense_view left,
                                const double *right, size_t rows, size_t depth, size_t width,
                                int mode)
{
    char plain = 'N', turn = left.across == 1 ? 'N' : 'T';
    int ld = (int)width, k = (int)depth, stride = (int)(left.across == 1 ? left.down : left.across);
    double sign = mode & DENSE_SUBTRACT ? -1.0 : 1.0, keep = start ? 1.0 : 0.0;
    const size_t panel = mode & DENSE_LOWER ? DENSE_BLAS_PANEL * (1 + rows / 200) : rows;
    if (start && start != out) psi_copy(out, start, rows * width);
    for (size_t row = 0; row < rows; row += panel) {
        const int last = row + panel >= rows;
        int m = (int)(last ? width : row + panel), n = (int)(last ? rows - row : panel);
        dgemm(&plain, &turn, &m, &n, &k, &sign, (double *)right, &ld,
              (double *)left.data + row * left.down, &stride, &keep, out + row * width, &ld);
    }
}

/* Each width of strip has a function of its own, which keeps the cost of entering it low. */
typedef void dense_strip_function(double *, const double *, const dense_view *, const double *,
                                  size_t, size_t, size_t, int, size_t);
#define DENSE_DEFINE_STRIP(name, sign, vectors)                                                  \
    PSI_OUTLINED void name(double *out, const double *start, const dense_view *left,              \
                          const double *right, size_t rows, size_t depth, size_t width, int mode, \
                          size_t column)                                                         \
    {                                                                                            \
        dense_strip(out, start, *left, right, rows, depth, width, sign | (mode & DENSE_LOWER),   \
                    column, vectors);                                                            \
    }
DENSE_DEFINE_STRIP(dense_add_1, DENSE_ADD, 1)
DENSE_DEFINE_STRIP(dense_add_2, DENSE_ADD, 2)
DENSE_DEFINE_STRIP(dense_add_3, DENSE_ADD, 3)
DENSE_DEFINE_STRIP(dense_subtract_1, DENSE_SUBTRACT, 1)
DENSE_DEFINE_STRIP(dense_subtract_2, DENSE_SUBTRACT, 2)
DENSE_DEFINE_STRIP(dense_subtract_3, DENSE_SUBTRACT, 3)
#ifdef PSI_KERNEL_WIDE
DENSE_DEFINE_STRIP(dense_add_4, DENSE_ADD, 4)
DENSE_DEFINE_STRIP(dense_subtract_4, DENSE_SUBTRACT, 4)
#define DENSE_STRIPS(name) {name##_1, name##_2, name##_3, name##_4}
#else
#define DENSE_STRIPS(name) {name##_1, name##_2, name##_3}
#endif

/* out = start +- left * right, for any sizes. `start` may be NULL or `out`. `out`, `start`
 * and `right` have rows of `width` doubles. Large products go to `dgemm`, unless it is NULL. */
PSI_OUTLINED void dense_product(psi_dgemm *dgemm, double *out, const double *start, dense_view left,
                                const double *right, size_t rows, size_t depth, size_t width,
                                int mode)
{
    if (dgemm && rows > 1 && rows * depth * width >= DENSE_BLAS_VOLUME) {
        dense_by_blas(dgemm, out, start, left, right, rows, depth, width, mode);
        return;
    }
    static dense_strip_function *const strips[2][DENSE_VECTORS] = {DENSE_STRIPS(dense_add),
                                                                   DENSE_STRIPS(dense_subtract)};
    for (size_t column = 0, vectors; column < width; column += vectors * PSI_LANES) {
        vectors = (width - column) / PSI_LANES; /* a last strip of one would wait on itself */
        if (vectors > DENSE_VECTORS) vectors = DENSE_VECTORS - (vectors == DENSE_VECTORS + 1);
        dense_strip_function *strip = strips[mode & DENSE_SUBTRACT][vectors - 1];
        strip(out, start, &left, right, rows, depth, width, mode, column);
    }
}

/* The same, laid out in place when the result's size is known at compile time. */
PSI_INLINE void dense_product_here(psi_dgemm *dgemm, double *out, const double *start,
                                   dense_view left, const double *right, size_t rows, size_t depth,
                                   size_t width, int mode)
{
    if (PSI_IS_CONSTANT(rows) && (rows == 1 || PSI_IS_CONSTANT(width)))
        dense_strips(out, start, left, right, rows, depth, width, mode);
    else
        dense_product(dgemm, out, start, left, right, rows, depth, width, mode);
}

#endif
