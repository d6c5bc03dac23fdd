# sources: predictor*.c
"""The recursion that identification minimises, and its derivatives: see predictor.h."""

from libc.stddef cimport ptrdiff_t

from pysysid._native.base cimport Block
from pysysid.capi cimport psi_simd


cdef extern from "predictor/predictor.h" nogil:
    const int PSI_PREDICTOR_TILE

    ctypedef struct psi_predictor:
        size_t n, m, p
        const double *theta
        psi_simd simd

    ctypedef struct psi_sensitivity:
        size_t width
        const ptrdiff_t *source
        const double *driven
        const double *weight
        double *dx
        bint paired

    ctypedef struct psi_predictor_layout:
        size_t length

    psi_predictor_layout psi_predictor_scratch(const psi_predictor *model, size_t width)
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
    cdef Block scratch = Block(psi_predictor_scratch(&model, 0).length * sizeof(double))
    cdef double *kept = NULL if states is None else &states[0, 0]
    with nogil:
        psi_predictor_run(&model, y.shape[0], &u[0, 0], &y[0, 0], &x[0], &yhat[0, 0], kept,
                          <double *>scratch.data)


def jacobian(const double[:, ::1] theta, const double[:, ::1] u, const double[:, ::1] y,
             double[::1] x, const ptrdiff_t[::1] source, const double[:, ::1] driven,
             const double[::1] weight, double[:, ::1] dx, double[:, ::1] rows, bint paired,
             int simd):
    """Advance `x` and `dx`, filling `rows`."""
    cdef psi_predictor model = describe(theta, u, y, x, simd)
    cdef Py_ssize_t j, width = source.shape[0]
    if (width == 0 or width % PSI_PREDICTOR_TILE or weight.shape[0] != y.shape[1]
            or driven.shape[0] != theta.shape[0] or driven.shape[1] != width
            or dx.shape[0] != x.shape[0] or dx.shape[1] != width
            or rows.shape[0] != y.shape[0] * y.shape[1] or rows.shape[1] != width):
        raise ValueError("source, driven, weight, dx and rows disagree in shape")
    for j in range(width):
        if not 0 <= source[j] < theta.shape[1]:
            raise ValueError("source must hold columns of theta")
    cdef psi_sensitivity by = psi_sensitivity(
        width, &source[0], &driven[0, 0], &weight[0], &dx[0, 0], paired
    )
    cdef Block scratch = Block(psi_predictor_scratch(&model, width).length * sizeof(double))
    with nogil:
        psi_predictor_jacobian(&model, &by, y.shape[0], &u[0, 0], &y[0, 0], &x[0], &rows[0, 0],
                               <double *>scratch.data)
