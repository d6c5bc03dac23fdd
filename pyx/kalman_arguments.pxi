# Memory for a C filter, and what carries arguments in and errors out; part of kalman.pyx.

cdef class Block:
    """Aligned memory for one C filter, followed by room for one y and one u."""

    cdef void *memory
    cdef psi_kalman *f
    cdef size_t size
    cdef double *y
    cdef double *u

    def __cinit__(self, size_t n, size_t m, size_t p):
        self.size = psi_kalman_size(n, m, p)
        if not self.size:
            raise ValueError(f"a filter cannot have {n} states, {m} inputs and {p} outputs")
        self.memory = PyMem_RawMalloc(self.size + (m + p) * sizeof(double) + 64)
        if not self.memory:
            raise MemoryError()
        self.f = <psi_kalman *>((<size_t>self.memory + 63) & ~<size_t>63)
        self.y = <double *>(<char *>self.f + self.size)
        self.u = self.y + p

    def __dealloc__(self):
        PyMem_RawFree(self.memory)

    cdef Block copy(self):
        cdef Block block = Block(self.f.n, self.f.m, self.f.p)
        memcpy(block.f, self.f, self.size)
        return block

    cdef int load(self, y, u, bint measured) except -1:
        """Copy in one sample. Python code runs only before the copy that counts."""
        if (not measured or copy_plain_floats(y, self.y, self.f.p)) and \
                copy_plain_floats(u, self.u, self.f.m):
            return 0
        y, u = self.check(y, u, measured)
        if measured:
            copy_plain_floats(y, self.y, self.f.p)
        copy_plain_floats(u, self.u, self.f.m)
        return 0

    cdef tuple check(self, y, u, bint measured):
        if measured:
            y = _checks.vector(y, "y", self.f.p, nan_ok=True)
        return y, _checks.vector(u, "u", self.f.m)


cdef object failure(psi_status status, size_t step):
    if status == PSI_SINGULAR:
        cause = "the innovation covariance is singular, and y contradicts its exact prediction"
    elif status == PSI_DIVERGED:
        cause = "the state, its covariance or the log-likelihood overflowed"
    else:
        cause = psi_status_message(status).decode()
    return NumericalError(f"step {step}: {cause}", step)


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
