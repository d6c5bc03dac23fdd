# The matrices that a call may bring; part of kalman.pyx.

cdef bint is_matrix(value, Py_ssize_t rows, Py_ssize_t columns):
    """Whether C can read `value` as it is; rows = -1 is any number."""
    return (cnp.PyArray_CheckExact(value) and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE
            and cnp.PyArray_ISCARRAY_RO(value) and cnp.PyArray_NDIM(value) == 2
            and (rows < 0 or cnp.PyArray_DIM(value, 0) == rows)
            and cnp.PyArray_DIM(value, 1) == columns)


# These two return a private copy, whose shape no other thread can change, and leave the
# values to the C setters.
cdef cnp.ndarray as_matrix(value, str name, Py_ssize_t rows, Py_ssize_t columns):
    if value is None:
        return None
    if not is_matrix(value, rows, columns):
        value = _checks.matrix(value, name, None if rows < 0 else rows, columns)
    return cnp.PyArray_NewCopy(value, cnp.NPY_CORDER)


cdef cnp.ndarray as_covariance(value, str name, Py_ssize_t size):
    cdef cnp.ndarray array
    if size == 1 and isinstance(value, float):
        array = new_matrix(1, 1)
        doubles(array)[0] = value
        return array
    if value is not None and not is_matrix(value, size, size):
        value = _checks.covariance(value, name, size)
    return as_matrix(value, name, size, size)


cdef int refuse(dict matrices, str covariance) except -1:
    """Say which of a call's matrices a C setter turned down."""
    for name, value in matrices.items():
        if value is not None:
            _checks.real_array(value, name)
    _checks.require_semidefinite(matrices[covariance], covariance)
    raise ValueError(f"{covariance} must be symmetric positive semidefinite")
