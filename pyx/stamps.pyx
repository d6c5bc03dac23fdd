# sources: core.c stamps*.c
"""A continuous linear model's motions over the intervals of an uneven record."""

from pysysid.capi cimport psi_simd

import numpy as np


cdef extern from "stamps/stamps.h" nogil:
    ctypedef struct psi_stamps:
        pass

    size_t psi_stamps_size(size_t n, size_t m, size_t degree, bint noisy, size_t intervals,
                           psi_simd simd)
    void psi_stamps_init(psi_stamps *table, size_t n, size_t m, size_t degree, const double *A,
                         const double *B, const double *Q, size_t count, const double *intervals,
                         psi_simd simd)
    size_t psi_stamps_move(psi_stamps *table, size_t count, const double *intervals,
                           const double *u, const double *start, double *end)

cdef size_t CACHE_LINE = 64


def tabulate(const double[:, ::1] A, const double[:, ::1] B, const double[:, ::1] Q, size_t degree,
             const double[::1] intervals, int simd):
    """The table, as bytes, for increasing `intervals`. `Q` may be None. The caller checks all."""
    cdef size_t n = A.shape[0], m = B.shape[1], count = intervals.shape[0]
    cdef const double *density = NULL
    if Q is not None:
        density = &Q[0, 0]
    cdef size_t size = psi_stamps_size(n, m, degree, Q is not None, count, <psi_simd>simd)
    block = np.empty(size + CACHE_LINE, np.uint8)
    cdef unsigned char[::1] memory = block
    cdef size_t skip = -<size_t>&memory[0] % CACHE_LINE
    with nogil:
        psi_stamps_init(<psi_stamps *>&memory[skip], n, m, degree, &A[0, 0], &B[0, 0], density,
                        count, &intervals[0], <psi_simd>simd)
    return block[skip:]


def move(unsigned char[::1] table, const double[::1] intervals, const double[:, ::1] u,
         const double[:, ::1] start, double[:, ::1] end):
    """Move each row of `start` over its interval into `end`; returns how many stayed finite."""
    cdef size_t done
    with nogil:
        done = psi_stamps_move(<psi_stamps *>&table[0], intervals.shape[0], &intervals[0],
                               &u[0, 0], &start[0, 0], &end[0, 0])
    return done
