# sources: score.c
"""A linear model's log-likelihood, with its gradient and its Fisher information."""

from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport NAN, isfinite


cdef extern from "score/score.h" nogil:
    ctypedef struct psi_score_matrix:
        const double *values
        const double *slopes
        int varies

    ctypedef struct psi_score_problem:
        size_t n, m, p, k, length
        psi_score_matrix M, W, x0, P0
        const unsigned char *diffuse
        const double *y
        const double *u

    size_t psi_score_work(const psi_score_problem *problem)
    void psi_score_begin(const psi_score_problem *problem, double *work)
    int psi_score_rows(const psi_score_problem *problem, double *work, size_t count)
    double psi_score_cost(const double *work, double *squares)
    void psi_score_turn(const psi_score_problem *problem, double *work)
    void psi_score_add(
        const psi_score_problem *problem, double *work, double *gradient, double *information
    )


cdef size_t BLOCK_WORK = 1 << 26  # roughly the operations between two looks for Ctrl-C


cdef class Scorer:
    """For one record, whose first row is the model's step `first`.

    A model is one vector of entries: M and W, with so many steps each, then P0, and then an x0
    for each record. This record's is the one at `index`.
    """

    cdef readonly double squares
    cdef psi_score_problem problem
    cdef const double[:, ::1] y, u
    cdef const unsigned char[::1] diffuse
    cdef Py_ssize_t at_M, at_W, at_P0, at_x0, size_M

    def __init__(
        self, const double[:, ::1] y, const double[:, ::1] u, const unsigned char[::1] diffuse,
        Py_ssize_t steps_M, Py_ssize_t steps_W, Py_ssize_t first, Py_ssize_t index,
    ):
        cdef Py_ssize_t length = y.shape[0], n = diffuse.shape[0], m = u.shape[1], p = y.shape[1]
        cdef Py_ssize_t one_M = (n + p) * (n + m + 1), one_W = (n + p) * (n + p)
        cdef psi_score_problem *q = &self.problem
        if u.shape[0] != length or min(first, index, steps_M - 1, steps_W - 1) < 0:
            raise ValueError("y and u must be equally long, and the counts must not be negative")
        if 1 < steps_M < first + length or 1 < steps_W < first + length:
            raise ValueError("a time-varying matrix must cover the record")
        self.y, self.u, self.diffuse = y, u, diffuse
        q.n, q.m, q.p, q.length = n, m, p, length
        q.y, q.u, q.diffuse = &y[0, 0], &u[0, 0], &diffuse[0]
        q.M.varies, q.W.varies = steps_M > 1, steps_W > 1
        self.size_M = steps_M * one_M
        self.at_M = q.M.varies * first * one_M
        self.at_W = self.size_M + q.W.varies * first * one_W
        self.at_P0 = self.size_M + steps_W * one_W
        self.at_x0 = self.at_P0 + n * (n + index)

    def cost(self, const double[::1] entries):
        """Minus the log-likelihood. It is not finite if this recursion cannot give it.

        `squares` is then the sum of the squared, standardised innovations.
        """
        return self.run(entries, 0, NULL, NULL, NULL)

    def add_slopes(
        self, const double[::1] entries, const double[:, ::1] slopes, double[::1] gradient,
        double[:, ::1] information,
    ):
        """As `cost`. `slopes` has a row for each entry: a zero, and then its k derivatives."""
        cdef Py_ssize_t k = gradient.shape[0]
        if not k or slopes.shape[0] != entries.shape[0] or slopes.shape[1] != 1 + k:
            raise ValueError("slopes must be (entries, 1 + k)")
        if information.shape[0] != k or information.shape[1] != k:
            raise ValueError("information must be (k, k)")
        return self.run(entries, k, &slopes[0, 0], &gradient[0], &information[0, 0])

    cdef double run(
        self, const double[::1] entries, size_t k, const double *slopes, double *gradient,
        double *information,
    ) except? -1:
        cdef psi_score_problem q = self.problem
        cdef double cost = NAN
        if entries.shape[0] < self.at_x0 + <Py_ssize_t>q.n:
            raise ValueError("entries must hold M, W, P0 and x0")
        q.k, self.squares = k, 0.0
        place(&q.M, self.at_M, &entries[0], slopes, k)
        place(&q.W, self.at_W, &entries[0], slopes, k)
        place(&q.P0, self.at_P0, &entries[0], slopes, k)
        place(&q.x0, self.at_x0, &entries[0], slopes, k)
        if k and is_zero(slopes, self.size_M * (1 + k)):
            q.M.slopes = NULL
        cdef double *work = <double *>PyMem_Malloc(psi_score_work(&q) * sizeof(double))
        if not work:
            raise MemoryError
        try:
            psi_score_begin(&q, work)
            if sweep(&q, work):
                cost = psi_score_cost(work, &self.squares)
            if k and isfinite(cost):
                psi_score_turn(&q, work)
                if not sweep(&q, work):
                    return NAN
                psi_score_add(&q, work, gradient, information)
            return cost
        finally:
            PyMem_Free(work)


cdef void place(
    psi_score_matrix *matrix, size_t at, const double *entries, const double *slopes, size_t k
) noexcept:
    matrix.values, matrix.slopes = entries + at, slopes + at * (1 + k) if k else NULL


cdef bint is_zero(const double *values, size_t count) noexcept:
    cdef size_t i
    for i in range(count):
        if values[i]:
            return False
    return True


cdef int sweep(const psi_score_problem *q, double *work) except -1:
    cdef size_t size = q.n + q.p + q.m, left = q.length, count
    cdef size_t block = 1 + BLOCK_WORK // (size * size * size * (1 + q.k))
    cdef int is_sound = 1
    while left and is_sound:
        count = min(left, block)
        with nogil:
            is_sound = psi_score_rows(q, work, count)
        left -= count
        PyErr_CheckSignals()
    return is_sound
