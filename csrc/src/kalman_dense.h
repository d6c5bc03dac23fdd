/* Products of small matrices whose rows are padded to whole vectors. */
#include "kalman_internal.h"
#include "simd.h"

#if defined(__GNUC__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#define DENSE_FIXED(size) __builtin_constant_p(size)
#define DENSE_UNROLL _Pragma("GCC unroll 4")
#define DENSE_APART static __attribute__((noinline)) PSI_TARGET
#define DENSE_RARELY(condition) __builtin_expect(!!(condition), 0)
#else
#define DENSE_FIXED(size) 0
#define DENSE_UNROLL
#define DENSE_APART PSI_KERNEL
#define DENSE_RARELY(condition) (condition)
#endif

/* Adding to -0 costs nothing, unlike adding to 0. The library keeps 0, which prints better. */
#ifdef PSI_KALMAN_N
#define DENSE_EMPTY_SUM (-0.0)
#else
#define DENSE_EMPTY_SUM 0.0
#endif

/* Twelve accumulators, three operands and one factor fill the sixteen vector registers. */
enum { DENSE_ROWS = 4, DENSE_VECTORS = 3 };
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
    vec sum[DENSE_ROWS][DENSE_VECTORS];
    const size_t corner = row * width + column;
    DENSE_UNROLL for (size_t i = 0; i < rows; i++)
        DENSE_UNROLL for (size_t v = 0; v < vectors; v++)
            sum[i][v] = start ? vec_load(start + corner + i * width + v * PSI_LANES)
                              : vec_all(DENSE_EMPTY_SUM);
    const double *factors = left.data + row * left.down, *terms = right + column;
    for (size_t k = 0; k < depth; k++, factors += left.across, terms += width) {
        DENSE_UNROLL for (size_t i = 0; i < rows; i++) {
            const vec factor = vec_all(factors[i * left.down]);
            DENSE_UNROLL for (size_t v = 0; v < vectors; v++) {
                const vec term = vec_load(terms + v * PSI_LANES);
                sum[i][v] = mode & DENSE_SUBTRACT ? vec_msub(factor, term, sum[i][v])
                                                  : vec_madd(factor, term, sum[i][v]);
            }
        }
    }
    DENSE_UNROLL for (size_t i = 0; i < rows; i++)
        DENSE_UNROLL for (size_t v = 0; v < vectors; v++)
            vec_store(out + corner + i * width + v * PSI_LANES, sum[i][v]);
}

/* One strip of columns, `vectors` wide. */
PSI_INLINE void dense_strip(double *out, const double *start, dense_view left, const double *right,
                            size_t rows, size_t depth, size_t width, int mode, size_t column,
                            size_t vectors)
{
    size_t row = 0;
    if (mode & DENSE_LOWER) { /* start at the diagonal, where square tiles can be narrower */
        row = column / DENSE_ROWS * DENSE_ROWS;
        DENSE_UNROLL for (size_t v = 1; v < DENSE_VECTORS; v++) {
            if (PSI_LANES != DENSE_ROWS || v >= vectors) continue;
            dense_tile(out, start, left, right, depth, width, mode, row, column, DENSE_ROWS, v);
            row += DENSE_ROWS;
        }
    }
    for (; row + DENSE_ROWS <= rows; row += DENSE_ROWS)
        dense_tile(out, start, left, right, depth, width, mode, row, column, DENSE_ROWS, vectors);
    if (rows % DENSE_ROWS == 1)
        dense_tile(out, start, left, right, depth, width, mode, row, column, 1, vectors);
    else if (rows % DENSE_ROWS == 2)
        dense_tile(out, start, left, right, depth, width, mode, row, column, 2, vectors);
    else if (rows % DENSE_ROWS == 3)
        dense_tile(out, start, left, right, depth, width, mode, row, column, 3, vectors);
}

PSI_INLINE void dense_strips(double *out, const double *start, dense_view left, const double *right,
                             size_t rows, size_t depth, size_t width, int mode)
{
    const size_t vectors = width / PSI_LANES, whole = vectors / DENSE_VECTORS * DENSE_VECTORS;
    for (size_t v = 0; v < whole; v += DENSE_VECTORS)
        dense_strip(out, start, left, right, rows, depth, width, mode, v * PSI_LANES,
                    DENSE_VECTORS);
    if (vectors - whole == 1)
        dense_strip(out, start, left, right, rows, depth, width, mode, whole * PSI_LANES, 1);
    else if (vectors - whole == 2)
        dense_strip(out, start, left, right, rows, depth, width, mode, whole * PSI_LANES, 2);
}

DENSE_APART void dense_by_blas(psi_dgemm *dgemm, double *out, const double *start, dense_view left,
                               const double *right, size_t rows, size_t depth, size_t width,
                               int mode)
{
    char plain = 'N', turn = left.across == 1 ? 'N' : 'T';
    int ld = (int)width, k = (int)depth, stride = (int)(left.across == 1 ? left.down : left.across);
    double sign = mode & DENSE_SUBTRACT ? -1.0 : 1.0, keep = start ? 1.0 : 0.0;
    const size_t panel = mode & DENSE_LOWER ? DENSE_BLAS_PANEL * (1 + rows / 200) : rows;
    if (start && start != out) kalman_copy(out, start, rows * width);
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
    DENSE_APART void name(double *out, const double *start, const dense_view *left,              \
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

/* out = start +- left * right, for any sizes. `start` may be NULL or `out`. `out`, `start`
 * and `right` have rows of `width` doubles. */
DENSE_APART void dense_product(const psi_kalman *f, double *out, const double *start,
                               dense_view left, const double *right, size_t rows, size_t depth,
                               size_t width, int mode)
{
    if (f->dgemm && rows > 1 && rows * depth * width >= DENSE_BLAS_VOLUME) {
        dense_by_blas(f->dgemm, out, start, left, right, rows, depth, width, mode);
        return;
    }
    for (size_t column = 0, vectors; column < width; column += vectors * PSI_LANES) {
        vectors = (width - column) / PSI_LANES; /* 2 + 2 beats 3 + 1, whose 1 waits on itself */
        vectors = vectors == 4 ? 2 : vectors > DENSE_VECTORS ? DENSE_VECTORS : vectors;
        const int subtract = mode & DENSE_SUBTRACT;
        dense_strip_function *strip = vectors == 1   ? (subtract ? dense_subtract_1 : dense_add_1)
                                      : vectors == 2 ? (subtract ? dense_subtract_2 : dense_add_2)
                                                     : (subtract ? dense_subtract_3 : dense_add_3);
        strip(out, start, &left, right, rows, depth, width, mode, column);
    }
}

/* The same, laid out in place when the result's size is known at compile time. */
PSI_INLINE void dense_product_here(const psi_kalman *f, double *out, const double *start,
                                   dense_view left, const double *right, size_t rows, size_t depth,
                                   size_t width, int mode)
{
    if (DENSE_FIXED(rows) && (rows == 1 || DENSE_FIXED(width)))
        dense_strips(out, start, left, right, rows, depth, width, mode);
    else
        dense_product(f, out, start, left, right, rows, depth, width, mode);
}

/* Copies the lower triangle of M, which has room for as many rows as columns, to the upper. */
#ifdef PSI_KERNEL_AVX2
PSI_INLINE void dense_mirror(double *M, size_t n)
{
    const size_t w = PSI_PADDED(n);
    if (n == 2) vec_store(M, _mm256_unpacklo_pd(vec_load(M), vec_load(M + w)));
    for (size_t i = 0; n > 2 && i < n; i += 4) {
        for (size_t j = 0; j <= i; j += 4) {
            vec r[4], t[4];
            DENSE_UNROLL for (size_t k = 0; k < 4; k++)
                r[k] = i + k < n ? vec_load(M + (i + k) * w + j) : vec_all(0.0);
            const vec even01 = _mm256_unpacklo_pd(r[0], r[1]);
            const vec odd01 = _mm256_unpackhi_pd(r[0], r[1]);
            const vec even23 = _mm256_unpacklo_pd(r[2], r[3]);
            const vec odd23 = _mm256_unpackhi_pd(r[2], r[3]);
            t[0] = _mm256_permute2f128_pd(even01, even23, 0x20);
            t[1] = _mm256_permute2f128_pd(odd01, odd23, 0x20);
            t[2] = _mm256_permute2f128_pd(even01, even23, 0x31);
            t[3] = _mm256_permute2f128_pd(odd01, odd23, 0x31);
            if (i == j) {
                t[1] = _mm256_blend_pd(t[1], r[1], 0x1);
                t[2] = _mm256_blend_pd(t[2], r[2], 0x3);
                t[3] = r[3];
            }
            DENSE_UNROLL for (size_t k = 0; k < 4; k++) vec_store(M + (j + k) * w + i, t[k]);
        }
    }
}

/* Zero where the magnitude is below `least`; NaN passes. */
PSI_INLINE vec dense_flush(vec a, double least)
{
    return _mm256_andnot_pd(_mm256_cmp_pd(vec_abs(a), vec_all(least), _CMP_LT_OQ), a);
}

PSI_INLINE int dense_is_finite(vec a)
{
    return !_mm256_movemask_pd(_mm256_cmp_pd(vec_abs(a), vec_all(DBL_MAX), _CMP_NLE_UQ));
}
#elif defined(PSI_KERNEL_SSE2)
PSI_INLINE void dense_mirror(double *M, size_t n)
{
    const size_t w = PSI_PADDED(n);
    for (size_t i = 0; i < n; i += 2) {
        for (size_t j = 0; j <= i; j += 2) {
            const vec upper = vec_load(M + i * w + j);
            const vec lower = i + 1 < n ? vec_load(M + (i + 1) * w + j) : vec_all(0.0);
            vec_store(M + j * w + i, _mm_unpacklo_pd(upper, lower));
            if (j < i) vec_store(M + (j + 1) * w + i, _mm_unpackhi_pd(upper, lower));
        }
    }
}

PSI_INLINE vec dense_flush(vec a, double least)
{
    return _mm_andnot_pd(_mm_cmplt_pd(vec_abs(a), vec_all(least)), a);
}

PSI_INLINE int dense_is_finite(vec a)
{
    return !_mm_movemask_pd(_mm_cmpnle_pd(vec_abs(a), vec_all(DBL_MAX)));
}
#else
PSI_INLINE void dense_mirror(double *M, size_t n)
{
    for (size_t i = 1; i < n; i++)
        for (size_t j = 0; j < i; j++) M[j * n + i] = M[i * n + j];
}

PSI_INLINE vec dense_flush(vec a, double least) { return fabs(a) < least ? 0.0 : a; }
PSI_INLINE int dense_is_finite(vec a) { return fabs(a) <= DBL_MAX; }
#endif

/* Rows: these run over whole vectors up to `length`. */

PSI_INLINE void dense_copy(double *to, const double *from, size_t length)
{
    for (size_t j = 0; j < length; j += PSI_LANES) vec_store(to + j, vec_load(from + j));
}

PSI_INLINE void dense_scale(double *to, double factor, const double *from, size_t length)
{
    for (size_t j = 0; j < length; j += PSI_LANES)
        vec_store(to + j, vec_mul(vec_all(factor), vec_load(from + j)));
}

PSI_INLINE void dense_subtract(double *to, double factor, const double *from, size_t length)
{
    for (size_t j = 0; j < length; j += PSI_LANES)
        vec_store(to + j, vec_msub(vec_all(factor), vec_load(from + j), vec_load(to + j)));
}

PSI_INLINE double dense_dot(const double *a, const double *b, size_t length)
{
    vec sum = vec_all(0.0);
    for (size_t j = 0; j < length; j += PSI_LANES)
        sum = vec_madd(vec_load(a + j), vec_load(b + j), sum);
    return vec_sum(sum);
}

PSI_INLINE int dense_finite(const double *values, size_t length)
{
    int finite = 1;
    for (size_t j = 0; j < length; j += PSI_LANES) finite &= dense_is_finite(vec_load(values + j));
    return finite;
}

PSI_INLINE void dense_transpose(double *to, size_t to_stride, const double *from,
                                size_t from_stride, size_t rows, size_t columns)
{
    for (size_t i = 0; i < rows; i++)
        for (size_t j = 0; j < columns; j++) to[j * to_stride + i] = from[i * from_stride + j];
}

/* Writes a symmetric matrix, from its lower triangle, without padding. */
PSI_INLINE void dense_write_symmetric(double *to, const double *from, size_t size, size_t stride)
{
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j <= i; j++) to[i * size + j] = to[j * size + i] = from[i * stride + j];
}
