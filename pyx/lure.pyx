# sources: lure*.c
"""The recursion that `fit_nonlinear` minimises, and its derivatives: see lure.h."""

from libc.stddef cimport ptrdiff_t

from pysysid._native.base cimport Block
from pysysid.capi cimport psi_simd


cdef extern from "lure/lure.h" nogil:
    const int PSI_LURE_TILE

    ctypedef enum psi_lure_shape:
        PSI_LURE_TANH, PSI_LURE_POLYNOMIAL, PSI_LURE_SPLINE

    ctypedef struct psi_lure:
        size_t n, m, p, h, terms
        psi_lure_shape shape
        double reach
        const double *theta
        psi_simd simd

    ctypedef struct psi_lure_sensitivity:
        size_t width
        const ptrdiff_t *entry
        double *dx

    ctypedef struct psi_lure_layout:
        size_t length

    ctypedef struct psi_lure_noise:
        pass

    psi_lure_layout psi_lure_scratch(const psi_lure *model, size_t width)
    void psi_lure_run(const psi_lure *model, size_t steps, const double *u, double *x,
                      double *yhat, double *states, double *scratch)
    void psi_lure_jacobian(const psi_lure *model, const psi_lure_sensitivity *by, size_t steps,
                           const double *u, const double *y, double *x, double *rows,
                           double *scratch)
    void psi_lure_whiten(psi_simd simd, psi_lure_noise *noise, size_t steps, size_t p,
                         size_t width, const double *y, double *predicted, double *rows)

TILE = PSI_LURE_TILE
TANH, POLYNOMIAL, SPLINE = PSI_LURE_TANH, PSI_LURE_POLYNOMIAL, PSI_LURE_SPLINE


cdef psi_lure describe(const double[::1] theta, tuple units, const double[:, ::1] u,
                       const double[:, ::1] y, double[::1] x, int simd) except *:
    cdef Py_ssize_t n = x.shape[0], m = u.shape[1], p = y.shape[1], h, terms
    cdef int shape
    cdef double reach
    h, terms, shape, reach = units
    if h < 0 or terms < 4 * (shape != PSI_LURE_TANH) or not 0 <= shape <= PSI_LURE_SPLINE:
        raise ValueError("units must be (count, terms, shape, reach)")
    if theta.shape[0] != (n + p) * (n + m + h) + h * (n + m + terms) or u.shape[0] != y.shape[0]:
        raise ValueError("theta, u, y and x disagree in shape")
    return psi_lure(n, m, p, h, terms, <psi_lure_shape>shape, reach, &theta[0], <psi_simd>simd)


def run(const double[::1] theta, tuple units, const double[:, ::1] u, double[::1] x,
        double[:, ::1] yhat, double[:, ::1] states, int simd):
    """Advance `x`, filling `yhat` and, unless it is None, `states`."""
    cdef psi_lure model = describe(theta, units, u, yhat, x, simd)
    if states is not None and (states.shape[0] != u.shape[0] or states.shape[1] != x.shape[0]):
        raise ValueError("states must have a row like x for each sample")
    cdef Block scratch = Block(psi_lure_scratch(&model, 0).length * sizeof(double))
    cdef double *kept = NULL if states is None else &states[0, 0]
    with nogil:
        psi_lure_run(&model, u.shape[0], &u[0, 0], &x[0], &yhat[0, 0], kept,
                     <double *>scratch.data)


def jacobian(const double[::1] theta, tuple units, const double[:, ::1] u,
             const double[:, ::1] y, double[::1] x, const ptrdiff_t[::1] entry,
             double[:, ::1] dx, double[:, ::1] rows, int simd):
    """Advance `x` and `dx`, filling `rows`."""
    cdef psi_lure model = describe(theta, units, u, y, x, simd)
    cdef Py_ssize_t j, width = entry.shape[0]
    if (width == 0 or width % PSI_LURE_TILE or dx.shape[0] != x.shape[0] or dx.shape[1] != width
            or rows.shape[0] != y.shape[0] * y.shape[1] or rows.shape[1] != width):
        raise ValueError("entry, dx and rows disagree in shape")
    for j in range(width):
        if entry[j] >= theta.shape[0]:
            raise ValueError("entry must hold indices of theta")
    cdef psi_lure_sensitivity by = psi_lure_sensitivity(width, &entry[0], &dx[0, 0])
    cdef Block scratch = Block(psi_lure_scratch(&model, width).length * sizeof(double))
    with nogil:
        psi_lure_jacobian(&model, &by, y.shape[0], &u[0, 0], &y[0, 0], &x[0], &rows[0, 0],
                          <double *>scratch.data)


def whiten(double[:, ::1] noise, const double[:, ::1] y, double[:, ::1] predicted,
           double[:, ::1] rows, int simd):
    """Whiten `rows` in place. Each row of `noise` holds the fields of a psi_lure_noise."""
    cdef Py_ssize_t p = y.shape[1], width = rows.shape[1]
    if (noise.shape[0] != p or noise.shape[1] * sizeof(double) != sizeof(psi_lure_noise)
            or predicted.shape[0] != p or predicted.shape[1] != width or width == 0
            or rows.shape[0] != y.shape[0] * p):
        raise ValueError("noise, y, predicted and rows disagree in shape")
    with nogil:
        psi_lure_whiten(<psi_simd>simd, <psi_lure_noise *>&noise[0, 0], y.shape[0], p, width,
                        &y[0, 0], &predicted[0, 0], &rows[0, 0])
