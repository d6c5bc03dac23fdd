# sources: response*.c
"""The recursions of transfer functions and noise models, inside fits."""

import numpy as np


cdef extern from "response/response.h" nogil:
    ctypedef struct psi_bank:
        size_t n, degree
        const double *a
        double rate
        const double *knots
        const double *derivatives

    ctypedef struct psi_arma:
        size_t n
        const double *c
        const double *d
        double white

    void psi_response(size_t n, const double *E, size_t length, double *signals)
    size_t psi_bank_work(const psi_bank *bank)
    void psi_bank_response(
        const psi_bank *bank, const double *start, size_t count, const double *at,
        const ptrdiff_t *origins, double *signals, double *work,
    )
    size_t psi_arma_work(const psi_arma *arma, size_t count)
    double psi_arma_whiten(
        const psi_arma *arma, const ptrdiff_t *steps, size_t count, size_t length,
        const double *rows, double *innovations, double *work,
    )


def respond(const double[:, ::1] E, double[:, ::1] signals):
    cdef Py_ssize_t n = E.shape[0]
    if E.shape[1] != n + 1 or signals.shape[0] != n + 1:
        raise ValueError("E must be (n, n + 1) and signals (n + 1, T)")
    with nogil:
        psi_response(n, &E[0, 0], signals.shape[1], &signals[0, 0])


def respond_at(
    const double[::1] a, double rate, const double[::1] knots, const double[:, ::1] derivatives,
    const double[::1] start, const double[::1] at, const Py_ssize_t[::1] origins,
):
    cdef Py_ssize_t k, n = a.shape[0], count = at.shape[0], terms = derivatives.shape[1]
    if not (n and count and terms and rate > 0) or start.shape[0] != 2 * n:
        raise ValueError("a, at and derivatives must not be empty, and start must be (2 n,)")
    if derivatives.shape[0] != knots.shape[0] or origins.shape[0] != count:
        raise ValueError("derivatives needs a row for each knot, and origins one for each time")
    for k in range(count):
        if not 0 <= origins[k] < knots.shape[0]:
            raise ValueError("origins must be indices of knots")
    cdef psi_bank bank = psi_bank(n, terms - 1, &a[0], rate, &knots[0], &derivatives[0, 0])
    result = np.empty((2 * n + terms, count))
    cdef double[:, ::1] signals = result
    cdef double[::1] work = np.empty(psi_bank_work(&bank))
    with nogil:
        psi_bank_response(
            &bank, &start[0], count, &at[0], <const ptrdiff_t *>&origins[0], &signals[0, 0],
            &work[0],
        )
    return result


def whiten(
    const double[::1] c, const double[::1] d, double white, const Py_ssize_t[::1] steps,
    const double[:, ::1] rows,
):
    cdef Py_ssize_t n = d.shape[0], count = rows.shape[0], length = rows.shape[1]
    if not n or c.shape[0] != n or steps.shape[0] != length:
        raise ValueError("c and d must be of one length, and steps as long as a row")
    result = np.empty((count, length))
    if not (count and length):
        return result, 0.0
    cdef psi_arma arma = psi_arma(n, &c[0], &d[0], white)
    cdef double[:, ::1] innovations = result
    cdef double[::1] work = np.empty(psi_arma_work(&arma, count))
    cdef double log_determinant
    with nogil:
        log_determinant = psi_arma_whiten(
            &arma, <const ptrdiff_t *>&steps[0], count, length, &rows[0, 0], &innovations[0, 0],
            &work[0],
        )
    return result, log_determinant
