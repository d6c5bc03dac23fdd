# sources: core.c
"""What the compiled filters and estimators share: memory, the lock, errors and forks."""

cimport numpy as cnp
from buffers cimport copy_plain_floats, doubles, new_matrix, new_vector
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.float cimport DBL_MAX
from libc.math cimport NAN
from libc.string cimport memcpy
from pysysid.capi cimport (
    PSI_BAD_ARGUMENT, PSI_BAD_INPUT, PSI_CALLBACK, PSI_INDEFINITE, PSI_OK, psi_status,
    psi_status_message,
)
from psi_function cimport raise_callback_error

from pysysid import _checks
from pysysid._errors import NumericalError

cnp.import_array()


cdef extern from *:
    """
    /* The commonest cases of copy_plain_floats(), without a call. */
    static inline int copy_usual(PyObject *value, double *out, Py_ssize_t size)
    {
        PyArrayObject *array = (PyArrayObject *)value;
        if (PyArray_CheckExact(value)) {
            if (PyArray_NDIM(array) != 1 || PyArray_DIM(array, 0) != size ||
                PyArray_TYPE(array) != NPY_DOUBLE || !PyArray_ISCARRAY_RO(array)) return 0;
            if (size == 1) *out = *(double *)PyArray_DATA(array);
            else memcpy(out, PyArray_DATA(array), size * sizeof *out);
            return 1;
        }
        if (size != 1 || !PyFloat_CheckExact(value)) return value == Py_None && !size;
        *out = PyFloat_AS_DOUBLE(value);
        return 1;
    }
    """
    bint copy_usual(object value, double *out, Py_ssize_t size) noexcept


cdef size_t CACHE_LINE = 64
cdef tuple FIELDS = ("x", "P", "x_pred", "P_pred", "y_pred", "innovation", "innovation_cov")


class NotInitialised(RuntimeError, TypeError):
    """A subclass did not call its base's `__init__`. Programs catch this as either kind."""


cdef int require(psi_status status, str what) except -1:
    """Raise for a status from setting an object up. `Core.check` does so for one from a step."""
    if status != PSI_OK:
        raise ValueError(f"{what} cannot be used: {psi_status_message(status).decode()}")
    return 0


cdef class Block:
    """`size` bytes at `data`, then room for one sample: `y` (p) and `u` (m).

    `data` is on a cache line, so that no vector load straddles two.
    """

    def __cinit__(self, size_t size, Py_ssize_t p=0, Py_ssize_t m=0):
        cdef size_t length = (size + sizeof(double) - 1) // sizeof(double)
        self.memory = PyMem_RawMalloc((length + p + m) * sizeof(double) + CACHE_LINE)
        if not self.memory:
            raise MemoryError()
        self.data = <char *>self.memory + -<size_t>self.memory % CACHE_LINE
        self.size, self.p, self.m = size, p, m
        self.y = <double *>self.data + length
        self.u = self.y + p

    def __dealloc__(self):
        PyMem_RawFree(self.memory)

    cdef Block copy(self):
        cdef Block block = Block.__new__(Block, self.size, self.p, self.m)
        memcpy(block.data, self.data, self.size)
        return block


cdef class Report:
    """What a correction with p outputs found. It starts as that of nothing measured."""

    def __cinit__(self, Py_ssize_t p):
        cdef Py_ssize_t i
        self.innovation = <double *>PyMem_RawMalloc(p * (p + 1) * sizeof(double) + p)
        if not self.innovation:
            raise MemoryError()
        self.p, self.cov = p, self.innovation + p
        self.rejected = <unsigned char *>(self.cov + p * p)
        for i in range(p * (p + 1)):
            self.innovation[i] = NAN
        for i in range(p):
            self.rejected[i] = False

    def __dealloc__(self):
        PyMem_RawFree(self.innovation)


cdef class Core:
    """Owns the C object `core`, which has made `steps` steps.

    `busy` is the lock. Whoever lets other Python code run while `core` or the sample is in flux, by
    calling back or releasing the GIL, calls `claim` first and clears `busy` afterwards.
    """

    cdef int install(self, Block block) except -1:
        """Start again, on a block that holds an initialised C object."""
        if self.busy:
            self.require_idle()
        self.block, self.core, self.steps = block, block.data, 0
        return 0

    cdef int require_ready(self) except -1:
        if not self.core:
            raise NotInitialised(f"this {type(self).__name__} is not initialised: call __init__")
        return 0

    cdef int require_idle(self) except -1:
        if self.busy:
            raise RuntimeError(f"this {type(self).__name__} is in use by another thread, or by "
                               "its own model: give each a copy")
        return 0 if self.core else self.require_ready()

    cdef int claim(self) except -1:
        Core.require_idle(self)
        self.busy = True
        return 0

    cdef int check(self, psi_status status, long long step) except -1:
        if status == PSI_CALLBACK:
            raise_callback_error()
        if status != PSI_OK:
            raise NumericalError(f"step {step}: {self._with_advice(self.fault(status))}", step)
        return 0

    def _with_advice(self, str fault):
        return fault

    cdef str fault(self, psi_status status):
        """What went wrong. Override it to say more than the status does."""
        return psi_status_message(status).decode()

    def _bytes(self, size_t lanes):
        """The size of the C object in a build whose widest vector holds `lanes` doubles."""
        self.require_ready()
        return self.block.size


cdef class FilterCore(Core):
    """The per-sample verbs, forks and runs of every filter.

    A subclass sets `n` and `dt` from the model, installs a block, and overrides the methods down
    to `get_loglik`. It gives `_get_state` and `_set_state`, on a dict that has a "loglik", and
    `_correct_with` and `_predict_with` for calls that bring a sensor or a noise. It may also set:

    functions   whatever the C object points to, which forks keep alive too
    idle_input  what stands for u in a correction that does not need it
    prior       the result of `_get_state`, for `reset` to give to `_set_state`
    own_fields  the names of the history's arrays from rows[OWN] on

    Arguments are converted before the filter is claimed, so calls from several threads take turns
    unless the model calls back into Python. Only private forks run without the GIL.
    """

    cdef int install(self, Block block) except -1:
        Core.install(self, block)
        self.report = None
        return 0

    cdef int advance(self, Halves halves, double interval, double *x) except -1:
        """Take the block's sample, and return a status. A whole step writes the corrected `x`.

        `interval` is the time to the next sample, or negative for a discrete model.
        """
        raise NotImplementedError

    cdef psi_status run(self, size_t count, double **rows, size_t *done) noexcept nogil:
        """Make `count` steps, of which `done` succeed. An array that is not wanted is NULL."""
        return PSI_OK

    cdef void estimate(self, double *x, double *P) noexcept:
        """Either may be NULL."""

    cdef psi_status set_estimate(self, const double *x, const double *P) noexcept:
        """What is NULL stays."""
        return PSI_BAD_ARGUMENT

    cdef int take_report(self) except -1:
        """Straight after a correction or a step, `fit_report` and fill it. `advance` calls this."""
        return 0

    cdef double get_loglik(self) noexcept nogil:
        return 0.0

    cdef int clear_loglik(self) except -1:
        self._set_state(self._get_state() | {"loglik": 0.0})
        return 0

    cdef int restart(self) except -1:
        self._set_state(self.prior)
        return 0

    cdef int share(self, FilterCore fork) except -1:
        """Give a new fork the subclass's own attributes."""
        return 0

    cdef psi_status rewind(self, const void *start) noexcept nogil:
        """Go back to the C object that this one is a copy of."""
        memcpy(self.core, start, self.block.size)
        return PSI_OK

    cdef object take_over(self, Halves halves, y, u, dt):
        """`take`, when the call has a `dt` or the model needs one."""
        return self.take(halves, y, u, self._interval(dt))

    cpdef _require_steps(self, size_t count, bint predicting):
        """Refuse to run past the end of a time-varying model."""

    def step(self, y, u=None, *, dt=None):
        """step(y, u=None, *, dt=None)

        Correct with `y` (n_outputs,) and `u` (n_inputs,), then predict with `u`.

        Returns the corrected state, shape (n_states,). A continuous model needs `dt`, the
        time to the next measurement.
        """
        if dt is None and self.dt > 0:
            return take(self, STEP, y, u, -1)
        return take_timed(implementation(self), STEP, y, u, dt)

    def correct(self, y, u=None, *, sensor=None, R=None):
        """correct(y, u=None, *, sensor=None, R=None)

        Take in a measurement `y` (n_outputs,), NaN where not measured.

        `u` (n_inputs,) may be left out if h is traced and does not use it. With a `Sensor`, `y`
        and `u` are that sensor's. `R` replaces the covariance of the noise for this call.
        """
        cdef FilterCore f = implementation(self)
        if sensor is None and R is None:
            take(f, CORRECT, y, f.idle_input if u is None else u, -1)
        elif sensor is None and f is not self:
            f.correct(y, u, R=R)
        else:
            self._correct_with(y, u, sensor, R)

    def predict(self, u=None, *, dt=None, Q=None):
        """predict(u=None, *, dt=None, Q=None)

        Move the estimate one step on, with input `u` (n_inputs,).

        A continuous model needs `dt`, the time to move on by. `Q` replaces the model's for this
        call, so for a continuous model it is a spectral density.
        """
        if Q is not None:
            if implementation(self) is self:
                self._predict_with(u, dt, Q)
            else:
                self.delegate.predict(u, dt=dt, Q=Q)
        elif dt is None and self.dt > 0:
            take(self, PREDICT, None, u, -1)
        else:
            take_timed(implementation(self), PREDICT, None, u, dt)

    def reset(self, x0=None, P0=None):
        """reset(x0=None, P0=None)

        Start again, at step 0 and with a log-likelihood of zero.

        `x0` and `P0` are as for the constructor, whose own are the defaults.
        """
        cdef FilterCore f = implementation(self)
        if x0 is None and P0 is None:
            f.restart()
        else:
            f._restart_from(x0, P0)
        f.report = None

    @property
    def x(self):
        """A copy of the current estimate, shape (n_states,). Assign to it to move the estimate."""
        cdef FilterCore f = implementation(self)
        cdef cnp.ndarray x = new_vector(f.n)
        f.estimate(doubles(x), NULL)
        return x

    @x.setter
    def x(self, value):
        cdef FilterCore f = implementation(self)
        assign(f, _checks.vector(value, "x", f.n), None)

    @property
    def P(self):
        """A copy of its covariance, shape (n_states, n_states); infinite where it is diffuse.

        Assign a scalar, a diagonal or a matrix to it to replace the covariance.
        """
        cdef FilterCore f = implementation(self)
        cdef cnp.ndarray P = new_matrix(f.n, f.n)
        f.estimate(NULL, doubles(P))
        return P

    @P.setter
    def P(self, value):
        cdef FilterCore f = implementation(self)
        assign(f, None, _checks.covariance(value, "P", f.n))

    @property
    def loglik(self):
        """The log-likelihood of the measurements used since the prior."""
        return implementation(self).get_loglik()

    @property
    def innovation(self):
        """The last measurement less its prediction, shape (n_outputs,); NaN where not measured."""
        cdef Report report = last_report(self)
        cdef cnp.ndarray innovation = new_vector(report.p)
        memcpy(doubles(innovation), report.innovation, report.p * sizeof(double))
        return innovation

    @property
    def innovation_cov(self):
        """Its covariance, shape (n_outputs, n_outputs); NaN before the first correction."""
        cdef Report report = last_report(self)
        cdef cnp.ndarray cov = new_matrix(report.p, report.p)
        memcpy(doubles(cov), report.cov, report.p * report.p * sizeof(double))
        return cov

    @property
    def rejected(self):
        """Which entries of the last measurement the gate refused: bool, shape (n_outputs,)."""
        cdef Report report = last_report(self)
        cdef cnp.npy_intp p = report.p
        cdef cnp.ndarray rejected = cnp.PyArray_EMPTY(1, &p, cnp.NPY_BOOL, 0)
        memcpy(cnp.PyArray_DATA(rejected), report.rejected, p)
        return rejected

    def _set_report(self, const double[::1] innovation, const double[:, ::1] cov, rejected):
        """Take checked values for the three properties above."""
        cdef Py_ssize_t i, p = len(innovation)
        cdef Report report = Report.__new__(Report, p)
        memcpy(report.innovation, &innovation[0], p * sizeof(double))
        memcpy(report.cov, &cov[0, 0], p * p * sizeof(double))
        for i in range(p):
            report.rejected[i] = bool(rejected[i])
        implementation(self).report = report

    def _report_from(self, FilterCore fork not None):
        """Report the last row that a fork has just run."""
        fork.take_report()
        self.report, fork.report = fork.report, None

    def _delegate_to(self, FilterCore kalman not None):
        """Leave all the work to a Kalman filter, on a model for which its answer is exact."""
        if self.busy:
            self.require_idle()
        self.core, self.dt, self.delegate = NULL, 0, kalman

    @property
    def _implementation(self):
        """This filter or its delegate: the one to call the private methods on."""
        return implementation(self)

    cdef int load(self, Block block, y, u, Halves halves) except -1:
        """Copy in one sample, leaving its values for C to check."""
        if self.busy or not copy_sample(block, y, u, halves):
            y, u = checked_sample(block, y, u, halves)
            self.require_idle()
            copy_sample(block, y, u, halves)
        return 0

    cdef int check_sample(self, psi_status status, long long step, Block block, y, u,
                          Halves halves) except -1:
        """`check`, which names the argument if it was at fault."""
        if status == PSI_BAD_INPUT:
            checked_sample(block, y, u, halves)
        return self.check(status, step)

    cdef object take(self, Halves halves, y, u, double interval):
        """A step, which returns the corrected state, or half of one."""
        return take(self, halves, y, u, interval)

    cpdef double _interval(self, dt) except -2:
        """Check a call's `dt`. The result is -1 for a discrete model."""
        if dt is None:
            if self.dt == 0:
                raise ValueError("dt is required, because the model is in continuous time. "
                                 "Or make the filter from model.discretize(dt)")
            return -1
        if not (isinstance(dt, float) and 0 <= <double>dt <= DBL_MAX):
            dt = _checks.number(dt, "dt", minimum=0)
        if self.dt == 0:
            return dt
        if abs(dt - self.dt) > 1e-9 * self.dt:
            raise ValueError(f"dt must be the discrete model's {self.dt:g}; got {dt:g}. "
                             "Only a continuous model (dt=0) takes other intervals")
        return -1

    def _fork(self, cnp.ndarray intervals=None):
        """A private copy whose log-likelihood starts again from zero.

        `intervals` (T,), for a continuous model, is the time after each row that it will run.
        """
        self.require_ready()
        cdef FilterCore fork = type(self).__new__(type(self))
        fork.__dict__.update(self.__dict__)
        fork.n, fork.dt, fork.own_fields = self.n, self.dt, self.own_fields
        fork.functions, fork.idle_input, fork.prior = self.functions, self.idle_input, self.prior
        fork.intervals = self.intervals if intervals is None else intervals
        fork.install(self.block.copy())
        fork.steps = self.steps
        self.share(fork)
        if fork.get_loglik():
            fork.clear_loglik()
        return fork

    def _adopt(self, FilterCore fork not None):
        """Take over a fork's estimate, and add its log-likelihood to this filter's."""
        self._set_state(fork._get_state() | {"loglik": self.get_loglik() + fork.get_loglik()})

    cdef size_t find_rows(self, y, u, dict history, size_t first, double **rows,
                          Py_ssize_t *strides) except? 0:
        """Point `rows` at checked arrays, with their leading `strides`; returns the steps."""
        cdef cnp.ndarray array
        cdef int i
        cdef tuple names = FIELDS + (self.own_fields or ())
        for i in range(N_ARRAYS):
            array = (y if i == Y else u if i == U else self.intervals if i == INTERVALS
                     else history.get(names[i - X]) if i - X < len(names) else None)
            if array is not None and not cnp.PyArray_ISCARRAY_RO(array):
                raise ValueError("the arrays of a run must be C-contiguous")
            rows[i] = doubles(array)
            if strides:
                strides[i] = 0 if array is None else cnp.PyArray_STRIDE(array, 0)
        if rows[INTERVALS]:
            rows[INTERVALS] += first
        return cnp.PyArray_DIM(y, cnp.PyArray_NDIM(y) - 2)

    def _run(self, cnp.ndarray y not None, u, dict history, size_t first):
        """Step through rows of a record from its row `first` on, filling those of `history`."""
        cdef double *rows[N_ARRAYS]
        cdef size_t done = 0, count = self.find_rows(y, u, history, first, rows, NULL)
        self._require_steps(count, False)
        self.claim()
        with nogil:
            status = self.run(count, rows, &done)
        self.busy = False
        self.steps += done
        self.check(status, first + done)

    def _run_series(self, cnp.ndarray y not None, u, dict history, double[::1] loglik):
        """Run each of several series from this fork's estimate. Threads may share the fork."""
        cdef FilterCore fork = self._fork()
        cdef double *rows[N_ARRAYS]
        cdef Py_ssize_t[N_ARRAYS] strides
        cdef size_t done = 0, count = self.find_rows(y, u, history, 0, rows, strides)
        cdef psi_status status = PSI_OK
        cdef Py_ssize_t i, k
        self._require_steps(count, False)
        with nogil:
            for i in range(loglik.shape[0]):
                if i:
                    status, done = fork.rewind(self.core), 0
                if status == PSI_OK:
                    status = fork.run(count, rows, &done)
                if status != PSI_OK:
                    break
                loglik[i] = fork.get_loglik()
                for k in range(N_ARRAYS):
                    rows[k] = <double *>(<size_t>rows[k] + strides[k])
        fork.check(status, done)


cdef inline FilterCore implementation(FilterCore f):
    if f.core:
        return f
    if f.delegate is None:
        f.require_ready()
    return f.delegate


cdef Report last_report(FilterCore f):
    f = implementation(f)
    return Report.__new__(Report, f.block.p) if f.report is None else f.report


cdef int assign(FilterCore f, cnp.ndarray x, cnp.ndarray P) except -1:
    f.claim()
    status = f.set_estimate(doubles(x), doubles(P))
    f.busy = False
    if status == PSI_INDEFINITE:
        raise ValueError("P must be symmetric positive semidefinite")
    return f.check(status, f.steps)


cdef inline object take(FilterCore f, Halves halves, y, u, double interval):
    cdef int status
    if f.busy or not copy_sample(f.block, y, u, halves):
        f.load(f.block, y, u, halves)
    cdef cnp.ndarray x = new_vector(f.n) if halves == STEP else None
    f.busy = True
    try:
        status = f.advance(halves, interval, doubles(x))
    finally:
        f.busy = False
    if status != PSI_OK:
        f.check_sample(<psi_status>status, f.steps, f.block, y, u, halves)
    f.steps += halves != CORRECT
    return x


cdef inline object take_timed(FilterCore f, Halves halves, y, u, dt):
    if dt is None and f.dt > 0:
        return take(f, halves, y, u, -1)
    return f.take_over(halves, y, u, dt)


cdef inline bint copy_sample(Block block, y, u, Halves halves) except -1:
    return ((halves == PREDICT or copy_usual(y, block.y, block.p)
             or copy_plain_floats(y, block.y, block.p))
            and (copy_usual(u, block.u, block.m) or copy_plain_floats(u, block.u, block.m)))


cdef tuple checked_sample(Block block, y, u, Halves halves):
    if halves != PREDICT:
        y = _checks.vector(y, "y", block.p, nan_ok=True)
    return y, _checks.vector(u, "u", block.m)
