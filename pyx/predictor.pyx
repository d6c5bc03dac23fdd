# distutils: sources = csrc/src/predictor.c csrc/src/predictor_baseline.c csrc/src/predictor_avx2.c
"""The recursion that identification minimises, and its derivatives: see predictor.h."""

from libc.stddef cimport ptrdiff_t

from psi_core cimport psi_simd

import numpy as np


cdef extern from "predictor.h" nogil:
    const int PSI_PREDICTOR_TILE

    ctypedef struct psi_predictor:
        size_t n, m, p
        const double *theta
        psi_simd simd

    ctypedef struct psi_sensitivity:
        size_t count
        const ptrdiff_t *row
        const ptrdiff_t *column
        size_t width
        const double *weight
        double *dx

    size_t psi_predictor_scratch(const psi_predictor *model, size_t width)
    void psi_predictor_run(const psi_predictor *model, size_t steps, const double *u,
                           const double *y, double *x, double *yhat, double *states,
                           double *scratch)
    void psi_predictor_jacobian(const psi_predictor *model, const psi_sensitivity *by,
                                size_t steps, const double *u, const double *y, double *x,
                                double *rows, double *scratch)

TILE = PSI_PREDICTOR_TILE


cdef psi_predictor describe(const double[:, ::1] theta, const double[:, ::1] u,
                            const double[:, ::1] y, double[::1] x, int simd) except *:
    cdef Py_ssize_t n = x.shape[0], m = u.shape[1], p = y.shape[1]
    if theta.shape[0] != n + p or theta.shape[1] != n + m + p or u.shape[0] != y.shape[0]:
        raise ValueError("theta, u, y and x disagree in shape")
    return psi_predictor(n, m, p, &theta[0, 0], <psi_simd>simd)


def run(const double[:, ::1] theta, const double[:, ::1] u, const double[:, ::1] y,
        double[::1] x, double[:, ::1] yhat, double[:, ::1] states, int simd):
    """Advance `x`, filling `yhat` and, unless it is None, `states`."""
    cdef psi_predictor model = describe(theta, u, y, x, simd)
    if yhat.shape[0] != y.shape[0] or yhat.shape[1] != y.shape[1]:
        raise ValueError("yhat must have the shape of y")
    if states is not None and (states.shape[0] != y.shape[0] or states.shape[1] != x.shape[0]):
        raise ValueError("states must have a row like x for each sample")
    cdef double[::1] scratch = np.empty(psi_predictor_scratch(&model, 0))
    cdef double *kept = NULL if states is None else &states[0, 0]
    with nogil:
        psi_predictor_run(&model, y.shape[0], &u[0, 0], &y[0, 0], &x[0], &yhat[0, 0], kept,
                          &scratch[0])


def jacobian(const double[:, ::1] theta, const double[:, ::1] u, const double[:, ::1] y,
             double[::1] x, const ptrdiff_t[:, ::1] entries, const double[::1] weight,
             double[:, ::1] dx, double[:, ::1] rows, int simd):
    """Advance `x` and `dx`, filling `rows`. `entries` is (2, count): rows in order, and columns."""
    cdef psi_predictor model = describe(theta, u, y, x, simd)
    cdef Py_ssize_t j, count = entries.shape[1], width = dx.shape[1]
    if (entries.shape[0] != 2 or width <= count or width % PSI_PREDICTOR_TILE
            or dx.shape[0] != x.shape[0] or weight.shape[0] != y.shape[1]
            or rows.shape[0] != y.shape[0] * y.shape[1] or rows.shape[1] != width):
        raise ValueError("entries, weight, dx and rows disagree in shape")
    for j in range(count):
        if not ((entries[0, j - 1] if j else 0) <= entries[0, j] < theta.shape[0]
                and 0 <= entries[1, j] < theta.shape[1]):
            raise ValueError("entries must lie in theta, in order of rows")
    cdef psi_sensitivity by = psi_sensitivity(
        count, &entries[0, 0], &entries[1, 0], width, &weight[0], &dx[0, 0]
    )
    cdef double[::1] scratch = np.empty(psi_predictor_scratch(&model, width))
    with nogil:
        psi_predictor_jacobian(&model, &by, y.shape[0], &u[0, 0], &y[0, 0], &x[0], &rows[0, 0],
                               &scratch[0])
