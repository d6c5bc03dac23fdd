# sources: response.c
"""The state recursion inside transfer-function fits."""

cdef extern from "response/response.h" nogil:
    void psi_response(size_t n, const double *E, size_t length, double *signals)


def respond(const double[:, ::1] E, double[:, ::1] signals):
    cdef Py_ssize_t n = E.shape[0]
    if E.shape[1] != n + 1 or signals.shape[0] != n + 1:
        raise ValueError("E must be (n, n + 1) and signals (n + 1, T)")
    with nogil:
        psi_response(n, &E[0, 0], signals.shape[1], &signals[0, 0])
