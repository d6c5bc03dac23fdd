# Arrays in and out of per-sample methods. Acquiring a memoryview costs more than a small
# filter step, so these use NumPy's C API. A module that uses them calls cnp.import_array().

cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from cpython.list cimport PyList_CheckExact
from cpython.tuple cimport PyTuple_CheckExact
from libc.math cimport isinf, isnan
from libc.string cimport memcpy


cdef extern from *:
    """
    static inline PyObject *psi_new_array(int axes, npy_intp *shape)
    {
        static PyArray_Descr *float64; /* kept, which saves a look-up in every step */
        if (!float64) float64 = PyArray_DescrFromType(NPY_DOUBLE);
        Py_INCREF(float64);
        return PyArray_NewFromDescr(&PyArray_Type, float64, axes, shape, NULL, NULL, 0, NULL);
    }
    """
    cnp.ndarray psi_new_array(int axes, cnp.npy_intp *shape)


cdef inline bint copy_plain_floats(object value, double *out, Py_ssize_t size) except -1:
    """Copy a float64 vector, a float, or a list of floats; False for anything else."""
    cdef Py_ssize_t i, stride
    cdef cnp.ndarray array
    cdef char *data
    if cnp.PyArray_CheckExact(value):
        array = <cnp.ndarray>value
        if not (cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_NDIM(array) == 1
                and cnp.PyArray_DIM(array, 0) == size and cnp.PyArray_ISBEHAVED_RO(array)):
            return False
        data, stride = cnp.PyArray_BYTES(array), cnp.PyArray_STRIDE(array, 0)
        for i in range(size):
            out[i] = (<double *>(data + i * stride))[0]
        return True
    if PyFloat_Check(value):
        if size == 1:
            out[0] = PyFloat_AS_DOUBLE(value)
        return size == 1
    if (PyList_CheckExact(value) or PyTuple_CheckExact(value)) and len(value) == size:
        for i in range(size):
            item = value[i]
            if not PyFloat_Check(item):
                return False
            out[i] = PyFloat_AS_DOUBLE(item)
        return True
    return value is None and size == 0


cdef inline int read_vector(object value, double *out, Py_ssize_t size, str name,
                            bint nan_ok) except -1:
    """Copy one sample to `out`, or raise an error that names it.

    Unusual input goes through Python code, where another thread may run: claim the object
    that owns `out` first.
    """
    cdef Py_ssize_t i
    if copy_plain_floats(value, out, size):
        for i in range(size):
            if isinf(out[i]) or (isnan(out[i]) and not nan_ok):
                break
        else:
            return 0
    from pysysid._checks import vector
    cdef cnp.ndarray checked = vector(value, name, size, nan_ok=nan_ok)
    memcpy(out, cnp.PyArray_DATA(checked), size * sizeof(double))
    return 0


cdef inline cnp.ndarray new_vector(Py_ssize_t size):
    cdef cnp.npy_intp length = size
    return psi_new_array(1, &length)


cdef inline cnp.ndarray new_matrix(Py_ssize_t rows, Py_ssize_t columns):
    cdef cnp.npy_intp[2] shape = [rows, columns]
    return psi_new_array(2, shape)


cdef inline double *doubles(cnp.ndarray array) noexcept:
    """The data of a C-contiguous float64 array, or NULL for None."""
    return NULL if array is None else <double *>cnp.PyArray_DATA(array)
