# sources: hermite_vector.c hermite_baseline.c hermite_terms.c
"""Multi-index tables and the algebra of Hermite series: see hermite_terms.h.

Callers pass arrays of the right shapes.
"""

import numpy as np

from pysysid.capi cimport psi_simd


cdef extern from "hermite/hermite_nodes.h" nogil:
    """
    #define psi_nodes_weigh(simd, ...) PSI_NODES(simd, weigh)(__VA_ARGS__)
    #define psi_nodes_project(simd, ...) PSI_NODES(simd, project)(__VA_ARGS__)
    """
    enum: PSI_NODES_BLOCK, PSI_TERMS_MAX_DEGREE, PSI_TERMS_MAX_ENTRIES

    ctypedef struct psi_terms:
        pass

    ctypedef struct psi_term:
        double factorial

    ctypedef struct psi_substitution:
        const psi_terms *source "from"
        const psi_terms *to
        int from_degree, to_degree
        const double *F
        const double *c
        const double *base

    double psi_terms_count(int dims, int degree)
    size_t psi_terms_length(int dims, int degree)
    void psi_terms_init(psi_terms *t, int dims, int degree)
    const psi_term *psi_terms_list(const psi_terms *t)
    const unsigned char *psi_terms_powers(const psi_terms *t)
    void psi_series_gaussian(const psi_terms *t, int degree, const double *a, const double *C,
                             double *out)
    void psi_series_substitute(const psi_substitution *s, double *out, double *work)
    void psi_series_rearrange(const psi_terms *source, const psi_terms *to, int degree,
                              const double *c, const double *a, const double *B, double *out,
                              double *work)
    int psi_hermite_cholesky(int n, const double *P, double *L)
    size_t psi_nodes_width(size_t count)
    void psi_nodes_weigh(psi_simd simd, const psi_terms *t, int degree, const double *c,
                         const double *z, size_t width, double *weights, double *work)
    void psi_nodes_project(psi_simd simd, const psi_terms *t, int degree, const double *z,
                           const double *weights, size_t width, double *c, double *work)


MAX_DEGREE = PSI_TERMS_MAX_DEGREE
MAX_ENTRIES = PSI_TERMS_MAX_ENTRIES


def cholesky(const double[:, ::1] P):
    """The lower factor, with a zero column for each dependent axis; None if P is indefinite."""
    factor = np.empty((P.shape[0], P.shape[0]))
    cdef double[:, ::1] L = factor
    return factor if psi_hermite_cholesky(P.shape[0], &P[0, 0], &L[0, 0]) else None


cdef double[:, ::1] padded_rows(points):
    """Points (N, dims) as the kernels take them."""
    rows = np.zeros((points.shape[1], psi_nodes_width(max(len(points), 1))))
    rows[:, :len(points)] = points.T
    return rows


cdef class Terms:
    """Every multi-index of `dims` entries up to a total degree, in the core's order."""

    cdef double[::1] memory
    cdef psi_terms *table
    cdef readonly int dims, degree, count
    cdef readonly object powers, factorials

    def __cinit__(self, int dims, int degree):
        cdef size_t length = psi_terms_length(dims, degree)
        cdef int i
        if not length:
            raise ValueError(f"no table has {dims} dimensions and degree {degree}")
        self.memory = np.empty(length)
        self.table = <psi_terms *>&self.memory[0]
        psi_terms_init(self.table, dims, degree)
        self.dims, self.degree, self.count = dims, degree, <int>psi_terms_count(dims, degree)
        powers = (<const char *>psi_terms_powers(self.table))[:self.count * dims]
        self.powers = np.frombuffer(powers, np.uint8).reshape(self.count, dims)
        self.factorials = np.array(
            [psi_terms_list(self.table)[i].factorial for i in range(self.count)]
        )

    def evaluate(self, const double[::1] c, z, int simd):
        """sum c_a He_a(z) at the rows of z."""
        cdef double[:, ::1] rows = padded_rows(z)
        cdef double[::1] work = np.empty(self.count * PSI_NODES_BLOCK)
        values = np.ones(rows.shape[1])
        cdef double[::1] out = values
        with nogil:
            psi_nodes_weigh(<psi_simd>simd, self.table, self.degree, &c[0], &rows[0, 0],
                            rows.shape[1], &out[0], &work[0])
        return values[:len(z)]

    def project(self, z, weights, int simd):
        """sum weights He_a(z) / a! over the rows of z."""
        cdef double[:, ::1] rows = padded_rows(z), w = padded_rows(weights[:, None])
        cdef double[::1] work = np.empty(self.count * PSI_NODES_BLOCK)
        c = np.empty(self.count)
        cdef double[::1] out = c
        with nogil:
            psi_nodes_project(<psi_simd>simd, self.table, self.degree, &rows[0, 0], &w[0, 0],
                              rows.shape[1], &out[0], &work[0])
        return c

    def substitute(self, const double[::1] c, const double[:, ::1] F, Terms to,
                   const double[::1] a, const double[:, ::1] C):
        """The power series of c(F t) exp(a't + t'Ct/2), over the terms of `to`."""
        cdef double[::1] gaussian = np.empty(to.count)
        cdef double[::1] work = np.empty(<size_t>psi_terms_count(to.dims + 1, to.degree - 1) + 1)
        cdef psi_substitution job = psi_substitution(
            self.table, to.table, self.degree, to.degree, &F[0, 0], &c[0], &gaussian[0]
        )
        series = np.empty(to.count)
        cdef double[::1] out = series
        with nogil:
            psi_series_gaussian(to.table, to.degree, &a[0], &C[0, 0], &gaussian[0])
            psi_series_substitute(&job, &out[0], &work[0])
        return series

    def rearrange(self, const double[::1] c, const double[::1] a, const double[:, ::1] B,
                  Terms to):
        """The Hermite series in z of sum c_j He_j(a + B z); `to` has the same degree."""
        cdef double[::1] work = np.empty((self.degree + 1) * to.count)
        series = np.empty(to.count)
        cdef double[::1] out = series
        with nogil:
            psi_series_rearrange(self.table, to.table, self.degree, &c[0], &a[0], &B[0, 0],
                                 &out[0], &work[0])
        return series
