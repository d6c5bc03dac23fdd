# What the other compiled modules take from pyx/base.pyx, which documents it.

from pysysid.capi cimport psi_status


cdef enum Halves:
    CORRECT = 1
    PREDICT = 2
    STEP = 3

# The arrays of a run: its arguments, the fields of every history, then a filter's own fields.
cdef enum:
    Y, U, INTERVALS, X, P, X_PRED, P_PRED, Y_PRED, INNOVATION, INNOVATION_COV, OWN
    N_ARRAYS = OWN + 4


cdef int require(psi_status status, str what) except -1


cdef class Block:
    cdef void *memory
    cdef void *data
    cdef size_t size
    cdef Py_ssize_t p, m
    cdef double *y
    cdef double *u
    cdef Block copy(self)


cdef class Report:
    cdef Py_ssize_t p
    cdef double *innovation
    cdef double *cov
    cdef unsigned char *rejected


cdef class Core:
    cdef Block block
    cdef void *core
    cdef long long steps
    cdef bint busy
    cdef int install(self, Block block) except -1
    cdef int require_ready(self) except -1
    cdef int require_idle(self) except -1
    cdef int claim(self) except -1
    cdef int check(self, psi_status status, long long step) except -1
    cdef str fault(self, psi_status status)


cdef class FilterCore(Core):
    cdef FilterCore delegate
    cdef Py_ssize_t n
    cdef double dt
    cdef object functions, idle_input, prior
    cdef tuple own_fields
    cdef object intervals
    cdef Report report

    cdef int install(self, Block block) except -1
    cdef int advance(self, Halves halves, double interval, double *x) except -1
    cdef psi_status run(self, size_t count, double **rows, size_t *done) noexcept nogil
    cdef void estimate(self, double *x, double *P) noexcept
    cdef psi_status set_estimate(self, const double *x, const double *P) noexcept
    cdef int take_report(self) except -1
    cdef double get_loglik(self) noexcept nogil
    cdef int clear_loglik(self) except -1
    cdef int restart(self) except -1
    cdef int share(self, FilterCore fork) except -1
    cdef psi_status rewind(self, const void *start) noexcept nogil
    cdef object take_over(self, Halves halves, y, u, dt)
    cpdef _require_steps(self, size_t count, bint predicting)

    cdef int load(self, Block block, y, u, Halves halves) except -1
    cdef int check_sample(self, psi_status status, long long step, Block block, y, u,
                          Halves halves) except -1
    cdef object take(self, Halves halves, y, u, double interval)
    cdef size_t find_rows(self, y, u, dict history, size_t first, double **rows,
                          Py_ssize_t *strides) except? 0
    cpdef double _interval(self, dt) except -2


cdef inline int fit_report(FilterCore f, Py_ssize_t p) except -1:
    """Make `f.report` one for p outputs."""
    if f.report is None or f.report.p != p:
        f.report = Report.__new__(Report, p)
    return 0
