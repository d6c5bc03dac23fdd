# sources: core.c covariance.c
"""The core's instruction paths and checks of arrays."""

cimport numpy as cnp
from buffers cimport doubles, new_vector
from libc.float cimport DBL_MAX
from libc.math cimport fabs
from pysysid.capi cimport PSI_OK, psi_simd, psi_simd_resolve, psi_status

cdef extern from "common/covariance.h" nogil:
    psi_status psi_covariance_check(const double *M, size_t size, double *work)

cnp.import_array()


def resolve_simd(int wanted):
    return <int>psi_simd_resolve(<psi_simd>wanted)


cdef bint readable(cnp.ndarray array):
    return cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(array)


def surely_finite(cnp.ndarray array not None, bint nan_ok):
    """True if no entry is infinite, nor NaN unless `nan_ok`. False may also mean "not checked"."""
    if not readable(array):
        return False
    cdef const double *values = doubles(array)
    cdef Py_ssize_t i
    if nan_ok:
        for i in range(cnp.PyArray_SIZE(array)):
            if fabs(values[i]) > DBL_MAX:
                return False
    else:
        for i in range(cnp.PyArray_SIZE(array)):
            if not fabs(values[i]) <= DBL_MAX:
                return False
    return True


def surely_semidefinite(cnp.ndarray array not None):
    """True if a square matrix, or each of a stack, is a covariance. False is as above."""
    cdef int axes = cnp.PyArray_NDIM(array)
    cdef Py_ssize_t k, size = cnp.PyArray_DIM(array, axes - 1) if axes > 1 else 0
    if not (size and readable(array) and cnp.PyArray_DIM(array, axes - 2) == size):
        return False
    cdef cnp.ndarray work = new_vector(size * (size + 1))
    for k in range(cnp.PyArray_SIZE(array) // (size * size)):
        if psi_covariance_check(doubles(array) + k * size * size, size, doubles(work)) != PSI_OK:
            return False
    return True
