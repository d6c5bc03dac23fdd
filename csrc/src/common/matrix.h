/* Small row-major matrices of any length, in plain C. dense.h has those padded to whole vectors. */
#ifndef PSI_MATRIX_H
#define PSI_MATRIX_H

#include <math.h>
#include <string.h>

#include "compiler.h"

/* The BLAS matrix product, as Fortran takes it. */
typedef void psi_dgemm(char *, char *, int *, int *, int *, double *, double *, int *, double *,
                       int *, double *, double *, int *);

static inline void psi_copy(double *to, const double *from, size_t count)
{
    memcpy(to, from, count * sizeof *to);
}

static inline void psi_clear(double *to, size_t count) { memset(to, 0, count * sizeof *to); }

static inline int psi_all_finite(const double *values, size_t count)
{
    double probe = 0.0; /* 0 * v is NaN for NaN and infinity alike */
    for (size_t i = 0; i < count; i++) probe += 0.0 * values[i];
    return probe == 0.0;
}

static inline int psi_any_infinite(const double *values, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (isinf(values[i])) return 1;
    return 0;
}

PSI_FORCE_INLINE int psi_any_nonzero(const double *values, size_t count)
{
    int any = 0;
    for (size_t i = 0; i < count; i++) any |= values[i] != 0.0;
    return any;
}

PSI_FORCE_INLINE double psi_dot(const double *a, const double *b, size_t count)
{
    double sum = 0.0;
    for (size_t i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* to += factor * from. */
PSI_FORCE_INLINE void psi_axpy(double *restrict to, double factor, const double *restrict from,
                               size_t count)
{
    for (size_t i = 0; i < count; i++) to[i] += factor * from[i];
}

/* `rows` and `columns` are those of `from`. */
PSI_FORCE_INLINE void psi_transpose(double *to, size_t to_stride, const double *from,
                                    size_t from_stride, size_t rows, size_t columns)
{
    for (size_t i = 0; i < rows; i++)
        for (size_t j = 0; j < columns; j++) to[j * to_stride + i] = from[i * from_stride + j];
}

/* Copies rows to another stride, with zeros after their ends. */
PSI_FORCE_INLINE void psi_copy_rows(double *to, size_t to_stride, const double *from,
                                    size_t from_stride, size_t rows, size_t columns)
{
    for (size_t i = 0; i < rows; i++)
        for (size_t j = 0; j < to_stride; j++)
            to[i * to_stride + j] = j < columns ? from[i * from_stride + j] : 0.0;
}

/* Writes a symmetric matrix from its lower triangle. */
PSI_FORCE_INLINE void psi_copy_symmetric(double *to, size_t to_stride, const double *from,
                                         size_t from_stride, size_t size)
{
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j <= i; j++)
            to[i * to_stride + j] = to[j * to_stride + i] = from[i * from_stride + j];
}

/* C = A B, for A (rows, inner) and B (inner, columns). */
static inline void psi_multiply(size_t rows, size_t inner, size_t columns, const double *A,
                                const double *B, double *C)
{
    for (size_t i = 0; i < rows; i++)
        for (size_t j = 0; j < columns; j++) {
            double sum = 0.0;
            for (size_t k = 0; k < inner; k++) sum += A[i * inner + k] * B[k * columns + j];
            C[i * columns + j] = sum;
        }
}

/* C = A A', for A (rows, columns). */
static inline void psi_gram(size_t rows, size_t columns, const double *A, double *C)
{
    for (size_t i = 0; i < rows; i++)
        for (size_t j = 0; j <= i; j++)
            C[i * rows + j] = C[j * rows + i] = psi_dot(A + i * columns, A + j * columns, columns);
}

/* Whether a matrix is lower triangular, with no negative entry on its diagonal. */
static inline int psi_is_factor(const double *L, size_t n)
{
    for (size_t i = 0; i < n; i++)
        for (size_t j = i; j < n; j++)
            if (j == i ? L[i * n + j] < 0.0 : L[i * n + j] != 0.0) return 0;
    return 1;
}

#endif
