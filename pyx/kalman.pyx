# sources: core.c covariance.c kalman*.c many*.c
"""The compiled half of KalmanFilter and FixedLagSmoother."""

cimport numpy as cnp
cimport pysysid._native.base as base
from buffers cimport doubles, new_matrix, new_vector
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.string cimport memcpy, memset
from pysysid._native.base cimport CORRECT, PREDICT, STEP, Block, FilterCore, Halves, fit_report
from pysysid.capi cimport (
    PSI_BAD_ARGUMENT, PSI_DIVERGED, PSI_OK, PSI_SINGULAR, psi_kalman, psi_kalman_correct,
    psi_kalman_estimate, psi_kalman_form, psi_kalman_get_state, psi_kalman_init, psi_kalman_loglik,
    psi_kalman_predict, psi_kalman_set_coupling, psi_kalman_set_dynamics, psi_kalman_set_gate,
    psi_kalman_set_interval, psi_kalman_set_operating_point, psi_kalman_set_prior,
    psi_kalman_set_sensor, psi_kalman_set_state, psi_kalman_size, psi_kalman_state_length,
    psi_kalman_step, psi_kalman_transfer, psi_simd, psi_status,
)

import numpy as np

from pysysid import _checks

cnp.import_array()

# From this many states on, SciPy's BLAS beats the core's own products.
cdef size_t BLAS_STATES = 48

include "kalman_internal.pxi"
include "kalman_arguments.pxi"


# A dead time is in samples, on a line in the block, or in time, where Python keeps the input.
cdef enum Delay:
    NO_DELAY, IN_SAMPLES, IN_TIME


cdef Block new_filter(size_t n, size_t m, size_t p, psi_kalman_form form, double gate,
                      psi_simd simd, size_t line=0):
    """With room for a delay line of so many doubles."""
    cdef Block block = Block.__new__(Block, psi_kalman_size(n, m, p) + line * sizeof(double), p, m)
    cdef psi_kalman *f = <psi_kalman *>block.data
    if psi_kalman_init(f, n, m, p, form, simd) != PSI_OK:
        raise ValueError(f"a filter cannot have {n} states, {m} inputs and {p} outputs")
    psi_kalman_set_gate(f, gate)
    if n >= BLAS_STATES:
        from scipy.linalg.cython_blas import __pyx_capi__ as blas
        psi_kalman_use_blas(f, <psi_dgemm *>PyCapsule_GetPointer(
            blas["dgemm"], PyCapsule_GetName(blas["dgemm"])))
    return block


cdef inline int take_report(FilterCore owner, psi_kalman *f) except -1:
    fit_report(owner, fields(f).p)
    psi_kalman_innovation(f, owner.report.innovation, owner.report.cov, owner.report.rejected)
    return 0


cdef class KalmanCore(FilterCore):
    cdef psi_kalman *f
    cdef dict sensors  # blocks for per-call sensors, by number of outputs
    cdef tuple matrices  # the model's, in the order of KALMAN_A and the rest; None for zero
    cdef cnp.ndarray u0, y0
    cdef psi_kalman_job schedule
    cdef size_t last_measurable  # the last step for which the model has a sensor
    cdef bint coupled_sensor  # errors in u reach y
    cdef tuple source_matrices  # in a fork that takes polynomial inputs, those of its source
    cdef cnp.ndarray table  # in a fork for uneven intervals, the motions over them
    cdef Delay delay
    cdef tuple lags
    cdef public object _past  # the input of a delay in time; None at rest
    cdef bint report_kept  # in a fork that ran on after the row to report

    def _setup(self, tuple matrices, u0, y0, double dt, x0, P0, int form, double gate, int simd,
               tuple lags=None):
        """Start from a checked model and prior. A dead time has `lags`, empty if it is in time."""
        cdef cnp.ndarray matrix
        self.install(new_filter(len(x0), len(u0), len(y0), <psi_kalman_form>form, gate,
                                <psi_simd>simd, line_length(lags)))
        self.f = <psi_kalman *>self.core
        self.delay, self.lags = NO_DELAY if lags is None else IN_SAMPLES if lags else IN_TIME, lags
        self.n, self.dt, self.prior, self.own_fields = len(x0), dt, (x0, P0), ("tape", "rejected")
        self.sensors, self.matrices, self.u0, self.y0 = {}, matrices, u0, y0
        psi_kalman_set_operating_point(self.f, doubles(u0), doubles(y0))
        if dt == 0:
            psi_kalman_set_interval(self.f, 0.0)
        feedthrough = matrices[KALMAN_D].any()
        self.idle_input = None if feedthrough else u0
        self.coupled_sensor = feedthrough and matrices[KALMAN_INPUT_COV] is not None

        memset(&self.schedule, 0, sizeof(psi_kalman_job))
        self.schedule.halves = KALMAN_STEP
        sensor_varies = False
        for i in range(KALMAN_MATRICES):
            matrix = matrices[i]
            psi_kalman_give(self.f, i, doubles(matrix))
            if matrix is not None and cnp.PyArray_NDIM(matrix) == 3:
                self.schedule.varying[i] = doubles(matrix)
                self.schedule.n_varying = cnp.PyArray_DIM(matrix, 0)
                sensor_varies |= i in (KALMAN_C, KALMAN_D, KALMAN_R, KALMAN_INPUT_COV)
        self.last_measurable = self.schedule.n_varying - sensor_varies
        self.restart()

    cdef int share(self, FilterCore fork) except -1:
        cdef KalmanCore twin = fork
        twin.f = <psi_kalman *>twin.core
        twin.sensors, twin.matrices, twin.u0, twin.y0 = {}, self.matrices, self.u0, self.y0
        twin.schedule, twin.last_measurable = self.schedule, self.last_measurable
        twin.coupled_sensor, twin.table = self.coupled_sensor, self.table
        twin.delay, twin.lags, twin._past = self.delay, self.lags, self._past
        return 0

    def _take_polynomials(self, tuple matrices, u0, size_t degree):
        """Make a fork's inputs the coefficients of polynomials, for which these matrices are."""
        state, source = self._get_state(), self.matrices
        cdef kalman_fields *f = fields(self.f)
        self._setup(matrices, u0, self.y0, 0, self.prior[0], self.prior[1], f.form, f.gate, f.simd)
        self._set_state(state)
        fields(self.f).degree, self.source_matrices = degree, source

    def _take_table(self, cnp.ndarray table not None):
        """Give a fork the table of its model's motions, made for the path `_simd`."""
        self.table, self.schedule.table = table, cnp.PyArray_DATA(table)

    @property
    def _simd(self):
        self.require_ready()
        return fields(self.f).simd

    cdef const double *matrix_now(self, int which):
        cdef cnp.ndarray matrix = self.matrices[which]
        if self.schedule.varying[which] == NULL:
            return doubles(matrix)
        cdef size_t step = min(fields(self.f).step, self.schedule.n_varying - 1)
        return doubles(matrix) + step * cnp.PyArray_DIM(matrix, 1) * cnp.PyArray_DIM(matrix, 2)

    cpdef _require_steps(self, size_t count, bint predicting):
        cdef size_t end = fields(self.f).step + count, covered = self.schedule.n_varying
        if covered and end > (covered if predicting else self.last_measurable + 1):
            raise ValueError(f"the time-varying model covers {covered} steps, but this needs {end}")

    cdef inline int begin(self, bint predicting, double interval) except -1:
        if self.schedule.n_varying:
            self._require_steps(1, predicting)
            psi_kalman_schedule(self.f, &self.schedule, 0)
        if interval >= 0:
            psi_kalman_set_interval(self.f, interval)
        return 0

    cdef int advance(self, Halves halves, double interval, double *x) except -1:
        cdef psi_status status
        self.begin(halves != CORRECT, interval)
        if halves == PREDICT:
            return self.predict_sample()
        if halves == CORRECT:
            status = psi_kalman_correct(self.f, self.block.y, self.arrived(self.block))
        elif self.delay:
            status = psi_delayed_step(self.f, self.block.y, self.block.u, x)
        else:
            status = psi_kalman_step(self.f, self.block.y, self.block.u, x)
        if status == PSI_OK:
            take_report(self, self.f)
        return status

    cdef inline psi_status predict_sample(self) noexcept:
        if self.delay:
            return psi_delayed_predict(self.f, self.block.u)
        return psi_kalman_predict(self.f, self.block.u)

    cdef inline const double *arrived(self, Block block) except NULL:
        """What acts now, given the input in a block. The filter must be claimed."""
        if self.delay == IN_SAMPLES:
            return psi_delayed_input(self.f, block.u)
        if self.delay == IN_TIME:
            self._arrive(np.asarray(<double[:block.m]>block.u))
        return block.u

    cdef object take_over(self, Halves halves, y, u, dt):
        if self.delay == IN_TIME:
            return self.take_in_time(halves, y, u, self._interval(dt), {})
        return self.take(halves, y, u, self._interval(dt))

    cdef take_in_time(self, Halves halves, y, u, double interval, dict dynamics):
        y = None if halves == PREDICT else _checks.vector(y, "y", self.block.p, nan_ok=True)
        u = _checks.vector(u, "u", self.block.m)
        self._require_steps(1, True)
        self.claim()
        try:
            fork, x = self._fork_stepped(y, u, interval, dynamics, self.steps)
        finally:
            self.busy = False
        self._adopt(fork)
        if halves == STEP:
            self._report_from(fork)
            return x

    cdef void estimate(self, double *x, double *P) noexcept:
        psi_kalman_estimate(self.f, x, P)

    cdef psi_status set_estimate(self, const double *x, const double *P) noexcept:
        return psi_kalman_set_estimate(self.f, x, P)

    cdef int take_report(self) except -1:
        return 0 if self.report_kept else take_report(self, self.f)

    def _keep_report(self):
        """Have a fork report the row that it has just run, whatever rows follow."""
        take_report(self, self.f)
        self.report_kept = True

    def _uncount(self, size_t rows):
        """Leave so many of the rows that a fork has run out of its steps."""
        fields(self.f).step -= rows
        self.steps -= rows

    cdef double get_loglik(self) noexcept nogil:
        return psi_kalman_loglik(self.f)

    cdef int clear_loglik(self) except -1:
        fields(self.f).deviance, fields(self.f).determinant = 0.0, 1.0
        return 0

    def _add_loglik(self, double term):
        """Count a measurement that another filter has taken in for this one."""
        self.require_idle()
        fields(self.f).deviance -= 2 * term

    cdef str fault(self, psi_status status):
        if status == PSI_SINGULAR:
            return "the innovation covariance is singular, and y contradicts its exact prediction"
        if status == PSI_DIVERGED:
            return "the state, its covariance or the log-likelihood overflowed"
        if status == PSI_BAD_ARGUMENT and self.delay == IN_SAMPLES:
            return "there is no memory for the delayed inputs"
        return FilterCore.fault(self, status)

    def correct(self, y, u=None, *, sensor=None, C=None, D=None, R=None, y0=None):
        """correct(y, u=None, *, sensor=None, C=None, D=None, R=None, y0=None)

        Take in a measurement `y` (n_outputs,), NaN where not measured.

        `u` (n_inputs,) is needed only if the model has feedthrough. `C`, `D`, `R` and `y0`
        replace the model's for this call. They may describe a sensor with another number of
        outputs, and its noise counts as independent of the process noise. So may a `Sensor`
        that is linear in x, in place of `C`, `D` and `y0`.
        """
        if not self.core:
            self.require_ready()
        if sensor is not None:
            if not (C is None and D is None and y0 is None):
                raise ValueError("C, D and y0 must be None when a sensor is given")
            self._correct_with(y, u, sensor, R)
        elif C is None and D is None and R is None and y0 is None:
            self.take(CORRECT, y, self.idle_input if u is None else u, -1)
        else:
            self.correct_with(y, u, C, D, R, y0)

    cdef correct_with(self, y, u, C, D, R, y0):
        cdef kalman_fields *f = fields(self.f)
        if self.coupled_sensor:
            raise ValueError("C, D, R and y0 cannot be replaced for a call when the model has both "
                             "input_cov and feedthrough; make the model time-varying instead")
        C = as_matrix(C, "C", -1, f.n)
        cdef size_t p = f.p if C is None else len(C)
        D, R = as_matrix(D, "D", p, f.m), as_covariance(R, "R", p)
        if y0 is not None:
            y0 = _checks.vector(y0, "y0", p).copy()
        if p != f.p:
            needed = ("R" if R is None else "D" if D is None and self.idle_input is None
                      else "y0" if y0 is None and self.y0.any() else None)
            if needed:
                raise ValueError(f"{needed} is required: C has {p} rows, but the model's "
                                 f"{needed} is for {f.p} outputs")
        elif y0 is None:
            y0 = self.y0
        if D is None and self.idle_input is not None:
            D = cnp.PyArray_ZEROS(2, [p, f.m], cnp.NPY_DOUBLE, 0)
            u = self.idle_input if u is None else u
        elif self.matrices[KALMAN_INPUT_COV] is not None and D.any():
            raise ValueError("D cannot be replaced for a call when the model has input_cov")
        if y0 is None:
            y0 = cnp.PyArray_ZEROS(1, [p], cnp.NPY_DOUBLE, 0)

        cdef Block block = self.sensors.get(p)
        if block is None:
            block = self.sensors.setdefault(p, new_filter(f.n, f.m, p, f.form, f.gate, f.simd))
        cdef psi_kalman *sensor = <psi_kalman *>block.data
        self.load(block, y, u, CORRECT)
        self._require_steps(1, False)
        if psi_kalman_set_sensor(
            sensor,
            self.matrix_now(KALMAN_C) if C is None else doubles(C),
            self.matrix_now(KALMAN_D) if D is None else doubles(D),
            self.matrix_now(KALMAN_R) if R is None else doubles(R),
        ) != PSI_OK:
            refuse({"C": C, "D": D, "R": R}, "R")
        psi_kalman_set_operating_point(sensor, doubles(self.u0), doubles(y0))
        cdef const double *late
        self.claim()
        try:
            late = self.arrived(block)
        finally:
            self.busy = False
        psi_kalman_transfer(sensor, self.f)
        self.check_sample(psi_kalman_correct(sensor, block.y, late), self.steps, block, y, u,
                          CORRECT)
        psi_kalman_transfer(self.f, sensor)
        take_report(self, sensor)

    def predict(self, u=None, *, A=None, B=None, Q=None, dt=None):
        """predict(u=None, *, A=None, B=None, Q=None, dt=None)

        Move the estimate one step on, with input `u` (n_inputs,).

        `A`, `B` and `Q` replace the model's for this call. A continuous model needs `dt`, the
        time to move on by, and its replacements are in continuous time too.
        """
        if not self.core:
            self.require_ready()
        cdef double interval = -1 if dt is None and self.dt > 0 else self._interval(dt)
        if self.delay == IN_TIME:
            self.take_in_time(PREDICT, None, u, interval, {"A": A, "B": B, "Q": Q})
        elif A is None and B is None and Q is None:
            self.take(PREDICT, None, u, interval)
        else:
            self.predict_with(u, A, B, Q, interval)

    cdef predict_with(self, u, A, B, Q, double interval):
        A, B = as_matrix(A, "A", self.n, self.n), as_matrix(B, "B", self.n, self.block.m)
        Q = as_covariance(Q, "Q", self.n)
        self.load(self.block, None, u, PREDICT)
        self.begin(True, interval)
        if psi_kalman_set_dynamics(self.f, doubles(A), doubles(B), doubles(Q)) != PSI_OK:
            refuse({"A": A, "B": B, "Q": Q}, "Q")
        cdef bint fits = Q is None or psi_kalman_set_coupling(
            self.f, self.matrix_now(KALMAN_S), NULL) == PSI_OK
        cdef psi_status status = self.predict_sample() if fits else PSI_OK
        for which in (KALMAN_A, KALMAN_B, KALMAN_Q):
            psi_kalman_give(self.f, which, self.matrix_now(which))
        if not fits:
            raise ValueError("Q must keep the joint covariance [[Q, S], [S', R]] positive "
                             "semidefinite; this one is too small for the model's S")
        self.check_sample(status, self.steps, self.block, None, u, PREDICT)
        self.steps += 1

    cdef int restart(self) except -1:
        self.require_idle()
        if psi_kalman_set_prior(self.f, doubles(self.prior[0]), doubles(self.prior[1])) != PSI_OK:
            raise ValueError("P0 must be symmetric positive semidefinite")
        self.steps = 0
        self._come_to_rest()
        return 0

    cpdef _come_to_rest(self):
        """Fill a dead time with the operating point."""
        self._past = None
        if self.delay == IN_SAMPLES:
            self._waiting_inputs = np.repeat(self.u0, self.lags)

    @property
    def _waiting_inputs(self):
        """The samples on the delay line: input by input, oldest first."""
        line, m = line_of(self), len(self.lags)
        rings = np.split(line[3 * m:], np.cumsum(self.lags[:m - 1], dtype=int))
        return np.concatenate([np.roll(ring, -int(at)) for ring, at in zip(rings, line[m:])])

    @_waiting_inputs.setter
    def _waiting_inputs(self, values):
        line, m = line_of(self), len(self.lags)
        line[:m], line[m:3 * m], line[3 * m:] = self.lags, 0.0, values

    def _push(self, const double[:, ::1] u):
        """Move the delay line on by checked inputs, and leave the estimate."""
        self.require_idle()
        psi_delayed_push(self.f, len(u), &u[0, 0])

    def _take_line_away(self, cnp.ndarray u not None):
        """The inputs that arrive in a fork, given `u`. From here on it takes those instead."""
        cdef cnp.ndarray late = np.empty_like(u)
        psi_delayed_read(self.f, len(u), doubles(u), doubles(late))
        self.delay = NO_DELAY
        return late

    def _adopt(self, KalmanCore fork not None):
        self.require_idle()
        if (fork.source_matrices or fork.matrices) is not self.matrices:
            raise RuntimeError("the filter was initialised again while it ran")
        cdef double earlier = -2 * self.get_loglik()
        if fork.source_matrices is None and fork.table is None:
            memcpy(self.f, fork.f, self.block.size)
        else:
            self._set_state(fork._get_state())
        fields(self.f).deviance += earlier
        self.steps, self._past = fork.steps, fork._past

    def _get_state(self):
        self.require_ready()
        cdef cnp.ndarray state = new_vector(psi_kalman_state_length(self.f))
        psi_kalman_get_state(self.f, doubles(state))
        return state

    def _set_state(self, cnp.ndarray state not None):
        self.require_idle()
        if (<size_t>state.size != psi_kalman_state_length(self.f)
                or psi_kalman_set_state(self.f, doubles(state)) != PSI_OK):
            raise ValueError("state is not one that this filter can be in")
        self.steps = fields(self.f).step

    def _bytes(self, size_t lanes):
        self.require_ready()
        cdef kalman_fields *f = fields(self.f)
        cdef size_t own = (kalman_lay_out(f.n, f.m, f.p, lanes).total + 7) // 8 * 8
        return (own + line_length(self.lags)) * sizeof(double)

    @property
    def _counts(self):
        """The filter's step, and how many rows it has recorded with a factored prior."""
        self.require_ready()
        return fields(self.f).step, fields(self.f).factored_rows

    def _smoother_lengths(self):
        """The doubles in one row of tape, and in the backward pass's carry."""
        self.require_ready()
        return psi_kalman_tape_length(self.f), psi_kalman_carry_length(self.f)

    cdef psi_kalman_job new_job(self, size_t count, double **rows) noexcept nogil:
        cdef psi_kalman_job job = self.schedule
        job.count, job.y, job.u = count, rows[base.Y], rows[base.U]
        job.x, job.P, job.intervals = rows[base.X], rows[base.P], rows[base.INTERVALS]
        job.x_pred, job.P_pred, job.y_pred = rows[base.X_PRED], rows[base.P_PRED], rows[base.Y_PRED]
        job.innovation, job.innovation_cov = rows[base.INNOVATION], rows[base.INNOVATION_COV]
        job.tape, job.rejected = rows[base.OWN], <unsigned char *>rows[base.OWN + 1]
        job.records = not (job.x == job.x_pred == job.tape == NULL and job.rejected == NULL)
        return job

    cdef psi_status run(self, size_t count, double **rows, size_t *done) noexcept nogil:
        cdef psi_kalman_job job = self.new_job(count, rows)
        cdef double *late = NULL
        if self.delay == IN_SAMPLES:
            job.u = late = <double *>PyMem_RawMalloc(count * fields(self.f).m * sizeof(double))
            if not late:
                return PSI_BAD_ARGUMENT
            psi_delayed_read(self.f, count, rows[base.U], late)
        cdef psi_status status = psi_kalman_work(self.f, &job)
        if late:
            psi_delayed_push(self.f, job.done, rows[base.U])
            PyMem_RawFree(late)
        done[0] = job.done
        return status

    def _run_back(self, cnp.ndarray y not None, u, dict history, size_t first, double[::1] carry,
                  size_t step):
        """Smooth rows from `step` on, whose priors are on the history's tape or in its x and P."""
        cdef double *rows[base.N_ARRAYS]
        cdef psi_kalman_job job = self.new_job(self.find_rows(y, u, history, first, rows, NULL),
                                               rows)
        job.step = step
        self.claim()
        with nogil:
            status = psi_kalman_work_back(self.f, &job, &carry[0])
        self.busy = False
        self.check(status, first + job.done)


cdef size_t line_length(tuple lags) except? 0:
    return 3 * len(lags) + sum(lags) if lags else 0


cdef line_of(KalmanCore core):
    """A view of a filter's delay line, as kalman_delay.h lays it out."""
    core.require_idle()
    return np.asarray(<double[:line_length(core.lags)]>psi_delayed_line(core.f))


include "kalman_fixed_lag.pxi"
include "kalman_many.pxi"
