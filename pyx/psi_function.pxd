# Model functions, for the modules that run them. `model._functions(order)` gives the Python
# objects that own f and h; `function_of` gives the C view of one.

from cpython.pycapsule cimport PyCapsule_GetPointer
from pysysid.capi cimport psi_function


cdef extern from "Python.h":
    void *raise_if_pending "PyErr_Occurred"() except *


cdef inline const psi_function *function_of(object owner) except NULL:
    """Valid for as long as `owner` lives."""
    return <const psi_function *>PyCapsule_GetPointer(owner.capsule(), "psi_function")


cdef inline int raise_callback_error() except -1:
    """After PSI_CALLBACK: a Python function has left its exception pending on this thread."""
    raise_if_pending()
    raise RuntimeError("a compiled model function returned a nonzero status")
