# Model functions, for the modules that run them. `model._functions(order)` gives the Python
# objects that own f and h; `function_of` gives the C view of one.

from cpython.pycapsule cimport PyCapsule_GetPointer
from pysysid.capi cimport psi_status


cdef extern from "pysysid/function.h" nogil:
    enum: PSI_FUNCTION_MAX_SIZE

    ctypedef struct psi_function:
        size_t n_states, n_inputs, n_values
        int order, affine
        size_t n_hessian
        const int *hessian_index
        size_t work
        psi_status (*evaluate)(const psi_function *self, const double *x, const double *u,
                               const double *scale, double *value, double *jacobian,
                               double *hessian, double *work) noexcept nogil
        psi_status (*evaluate_many)(const psi_function *self, size_t count, const double *x,
                                    const double *u, double *values, double *work) noexcept nogil


cdef extern from "Python.h":
    void *raise_if_pending "PyErr_Occurred"() except *


cdef inline const psi_function *function_of(object owner) except NULL:
    """Valid for as long as `owner` lives."""
    return <const psi_function *>PyCapsule_GetPointer(owner.capsule(), "psi_function")


cdef inline int raise_callback_error() except -1:
    """After PSI_CALLBACK: a Python function has left its exception pending on this thread."""
    raise_if_pending()
    raise RuntimeError("a compiled model function returned a nonzero status")
