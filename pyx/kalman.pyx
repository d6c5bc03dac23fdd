# sources: core.c covariance.c kalman*.c
"""The compiled half of KalmanFilter and FixedLagSmoother.

A per-sample method converts all its arguments before it touches the filter, and keeps the GIL
from then on, so calls from several threads take turns. Only private forks run without it.
"""

cimport numpy as cnp
from buffers cimport copy_plain_floats, doubles, new_matrix, new_vector
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.float cimport DBL_MAX
from libc.string cimport memcpy, memset
from pysysid.capi cimport (
    PSI_BAD_INPUT, PSI_DIVERGED, PSI_OK, PSI_SINGULAR, psi_simd, psi_status, psi_status_message,
)
from psi_kalman cimport (KALMAN_A, KALMAN_B, KALMAN_C, KALMAN_D, KALMAN_INPUT_COV,
                         KALMAN_MATRICES, KALMAN_Q, KALMAN_R, KALMAN_S, KALMAN_STEP, kalman_lay_out,
                         psi_dgemm, psi_kalman, psi_kalman_carry_length, psi_kalman_correct,
                         psi_kalman_estimate, psi_kalman_form, psi_kalman_get_state,
                         psi_kalman_give, psi_kalman_init, psi_kalman_job, psi_kalman_loglik,
                         psi_kalman_predict, psi_kalman_rejected, psi_kalman_schedule,
                         psi_kalman_set_coupling, psi_kalman_set_dynamics, psi_kalman_set_gate,
                         psi_kalman_set_interval, psi_kalman_set_operating_point,
                         psi_kalman_set_prior, psi_kalman_set_sensor, psi_kalman_set_state,
                         psi_kalman_size, psi_kalman_state_length, psi_kalman_step,
                         psi_kalman_tape_length, psi_kalman_transfer, psi_kalman_use_blas,
                         psi_kalman_work, psi_kalman_work_back)

import numpy as np

from pysysid import _checks
from pysysid._errors import NumericalError

cnp.import_array()

# From this many states on, SciPy's BLAS beats the core's own products.
cdef size_t BLAS_STATES = 48

include "kalman_arguments.pxi"


cdef class KalmanCore:
    cdef Block block
    cdef Block last  # whichever block took the last measurement
    cdef dict sensors  # blocks for per-call sensors, by number of outputs
    cdef tuple matrices  # the model's, in the order of KALMAN_A and the rest; None for zero
    cdef cnp.ndarray u0, y0, x0, P0
    cdef object idle_input  # stands in for u in a correction that does not need it
    cdef psi_kalman_job schedule
    cdef double dt
    cdef size_t last_measurable  # the last step for which the model has a sensor
    cdef bint coupled_sensor  # errors in u reach y

    def _setup(self, tuple matrices, u0, y0, double dt, x0, P0, int form, double gate, int simd):
        """Start from a checked model and prior."""
        cdef cnp.ndarray matrix
        cdef Block block = Block(len(x0), len(u0), len(y0))
        psi_kalman_init(block.f, len(x0), len(u0), len(y0), <psi_kalman_form>form, <psi_simd>simd)
        psi_kalman_set_operating_point(block.f, doubles(u0), doubles(y0))
        psi_kalman_set_gate(block.f, gate)
        if block.f.n >= BLAS_STATES:
            from scipy.linalg.cython_blas import __pyx_capi__ as blas
            psi_kalman_use_blas(block.f, <psi_dgemm *>PyCapsule_GetPointer(
                blas["dgemm"], PyCapsule_GetName(blas["dgemm"])))
        if dt == 0:
            psi_kalman_set_interval(block.f, 0.0)
        feedthrough = matrices[KALMAN_D].any()
        self.idle_input = None if feedthrough else u0
        self.coupled_sensor = feedthrough and matrices[KALMAN_INPUT_COV] is not None

        self.block, self.last, self.sensors, self.matrices = block, block, {}, matrices
        self.u0, self.y0, self.x0, self.P0, self.dt = u0, y0, x0, P0, dt
        memset(&self.schedule, 0, sizeof(psi_kalman_job))
        self.schedule.halves = KALMAN_STEP
        sensor_varies = False
        for i in range(KALMAN_MATRICES):
            matrix = matrices[i]
            psi_kalman_give(block.f, i, doubles(matrix))
            if matrix is not None and cnp.PyArray_NDIM(matrix) == 3:
                self.schedule.varying[i] = doubles(matrix)
                self.schedule.n_varying = cnp.PyArray_DIM(matrix, 0)
                sensor_varies |= i in (KALMAN_C, KALMAN_D, KALMAN_R, KALMAN_INPUT_COV)
        self.last_measurable = self.schedule.n_varying - sensor_varies
        KalmanCore.reset(self)

    cdef inline psi_kalman *core(self) except NULL:
        if self.block is None:
            raise TypeError("the filter's __init__ has not run")
        return self.block.f

    cdef const double *matrix_now(self, int which):
        cdef cnp.ndarray matrix = self.matrices[which]
        if self.schedule.varying[which] == NULL:
            return doubles(matrix)
        cdef size_t step = min(self.block.f.step, self.schedule.n_varying - 1)
        return doubles(matrix) + step * cnp.PyArray_DIM(matrix, 1) * cnp.PyArray_DIM(matrix, 2)

    cpdef _require_steps(self, size_t count, bint predicting):
        """Refuse to run past the end of a time-varying model."""
        cdef size_t end = self.core().step + count, covered = self.schedule.n_varying
        if covered and end > (covered if predicting else self.last_measurable + 1):
            raise ValueError(f"the time-varying model covers {covered} steps, but this needs {end}")

    cdef inline int begin(self, bint predicting) except -1:
        if self.schedule.n_varying:
            self._require_steps(1, predicting)
            psi_kalman_schedule(self.block.f, &self.schedule, 0)
        return 0

    cpdef double _interval(self, dt) except -2:
        """Check a call's `dt`. The result is -1 for a discrete model."""
        if dt is None:
            if self.dt == 0:
                raise ValueError("dt is required, because the model is in continuous time")
            return -1
        if not (isinstance(dt, float) and 0 <= <double>dt <= DBL_MAX):
            dt = _checks.number(dt, "dt", minimum=0)
        if self.dt == 0:
            return dt
        if abs(dt - self.dt) > 1e-9 * self.dt:
            raise ValueError(f"dt must be the discrete model's {self.dt:g}; got {dt:g}. "
                             "Only a continuous model (dt=0) takes other intervals")
        return -1

    cdef int fail(self, psi_status status, Block block, y, u, bint measured) except -1:
        if status == PSI_BAD_INPUT:
            block.check(y, u, measured)
        raise failure(status, self.block.f.step)

    def step(self, y, u=None, *, dt=None):
        """step(y, u=None, *, dt=None)

        Correct with `y` (n_outputs,) and `u` (n_inputs,), then predict with `u`.

        Returns the corrected state, shape (n_states,). A continuous model needs `dt`, the
        time to the next measurement.
        """
        cdef cnp.ndarray x = new_vector(self.core().n)
        cdef Block block = self.block
        cdef double interval = -1 if dt is None and self.dt > 0 else self._interval(dt)
        block.load(y, u, True)
        self.begin(True)
        if interval >= 0:
            psi_kalman_set_interval(block.f, interval)
        cdef psi_status status = psi_kalman_step(block.f, block.y, block.u, doubles(x))
        if status != PSI_OK:
            self.fail(status, block, y, u, True)
        self.last = block
        return x

    def correct(self, y, u=None, *, C=None, D=None, R=None, y0=None):
        """correct(y, u=None, *, C=None, D=None, R=None, y0=None)

        Take in a measurement `y` (n_outputs,), NaN where not measured.

        `u` (n_inputs,) is needed only if the model has feedthrough. `C`, `D`, `R` and `y0`
        replace the model's for this call. They may describe a sensor with another number of
        outputs, and its noise counts as independent of the process noise.
        """
        cdef psi_status status
        self.core()
        if C is not None or D is not None or R is not None or y0 is not None:
            return self.correct_with(y, u, C, D, R, y0)
        if u is None:
            u = self.idle_input
        self.block.load(y, u, True)
        self.begin(False)
        status = psi_kalman_correct(self.block.f, self.block.y, self.block.u)
        if status != PSI_OK:
            self.fail(status, self.block, y, u, True)
        self.last = self.block

    cdef correct_with(self, y, u, C, D, R, y0):
        cdef psi_kalman *f = self.block.f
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

        cdef Block sensor = self.sensor_block(p)
        sensor.load(y, u, True)
        self._require_steps(1, False)
        if psi_kalman_set_sensor(
            sensor.f,
            self.matrix_now(KALMAN_C) if C is None else doubles(C),
            self.matrix_now(KALMAN_D) if D is None else doubles(D),
            self.matrix_now(KALMAN_R) if R is None else doubles(R),
        ) != PSI_OK:
            refuse({"C": C, "D": D, "R": R}, "R")
        psi_kalman_set_operating_point(sensor.f, doubles(self.u0), doubles(y0))
        psi_kalman_transfer(sensor.f, f)
        cdef psi_status status = psi_kalman_correct(sensor.f, sensor.y, sensor.u)
        if status != PSI_OK:
            self.fail(status, sensor, y, u, True)
        psi_kalman_transfer(f, sensor.f)
        self.last = sensor

    cdef Block sensor_block(self, size_t p):
        cdef psi_kalman *f = self.block.f
        cdef Block sensor = self.sensors.get(p)
        if sensor is None:
            sensor = Block(f.n, f.m, p)
            psi_kalman_init(sensor.f, f.n, f.m, p, f.form, f.simd)
            psi_kalman_set_gate(sensor.f, f.gate)
            psi_kalman_use_blas(sensor.f, f.dgemm)
            self.sensors[p] = sensor
        return sensor

    def predict(self, u=None, *, A=None, B=None, Q=None, dt=None):
        """predict(u=None, *, A=None, B=None, Q=None, dt=None)

        Move the estimate one step on, with input `u` (n_inputs,).

        `A`, `B` and `Q` replace the model's for this call. A continuous model needs `dt`, the
        time to move on by, and its replacements are in continuous time too.
        """
        cdef size_t n = self.core().n
        cdef Block block = self.block
        cdef double interval = -1 if dt is None and self.dt > 0 else self._interval(dt)
        cdef bint replaced = A is not None or B is not None or Q is not None
        cdef psi_status status = PSI_OK
        if replaced:
            A, B = as_matrix(A, "A", n, n), as_matrix(B, "B", n, block.f.m)
            Q = as_covariance(Q, "Q", n)
        block.load(None, u, False)
        self.begin(True)
        if interval >= 0:
            psi_kalman_set_interval(block.f, interval)
        if replaced and psi_kalman_set_dynamics(
                block.f, doubles(A), doubles(B), doubles(Q)) != PSI_OK:
            refuse({"A": A, "B": B, "Q": Q}, "Q")
        cdef bint fits = Q is None or psi_kalman_set_coupling(
            block.f, self.matrix_now(KALMAN_S), NULL) == PSI_OK
        if fits:
            status = psi_kalman_predict(block.f, block.u)
        if replaced:
            for which in (KALMAN_A, KALMAN_B, KALMAN_Q):
                psi_kalman_give(block.f, which, self.matrix_now(which))
        if not fits:
            raise ValueError("Q must keep the joint covariance [[Q, S], [S', R]] positive "
                             "semidefinite; this one is too small for the model's S")
        if status != PSI_OK:
            self.fail(status, block, None, u, False)

    def reset(self):
        """Go back to the prior, at step 0."""
        if psi_kalman_set_prior(self.core(), doubles(self.x0), doubles(self.P0)) != PSI_OK:
            raise ValueError("P0 must be symmetric positive semidefinite")
        self.last = self.block

    @property
    def x(self):
        """The current estimate, shape (n_states,)."""
        cdef cnp.ndarray x = new_vector(self.core().n)
        psi_kalman_estimate(self.block.f, doubles(x), NULL)
        return x

    @property
    def P(self):
        """Its covariance, shape (n_states, n_states); infinite where the state is diffuse."""
        cdef cnp.ndarray P = new_matrix(self.core().n, self.block.f.n)
        psi_kalman_estimate(self.block.f, NULL, doubles(P))
        return P

    @property
    def loglik(self):
        """The log-likelihood of the measurements since the prior."""
        return psi_kalman_loglik(self.core())

    @property
    def rejected(self):
        """Which entries of the last measurement the gate refused: bool, shape (n_outputs,)."""
        self.core()
        return np.array([psi_kalman_rejected(self.last.f, i) for i in range(self.last.f.p)])

    def _copy_from(self, KalmanCore other not None):
        """Become a fork of `other`."""
        other.core()
        self.block = self.last = other.block.copy()
        self.block.f.deviance, self.block.f.determinant = 0.0, 1.0
        self.sensors, self.matrices, self.schedule = {}, other.matrices, other.schedule
        self.u0, self.y0, self.x0, self.P0 = other.u0, other.y0, other.x0, other.P0
        self.idle_input, self.coupled_sensor = other.idle_input, other.coupled_sensor
        self.dt, self.last_measurable = other.dt, other.last_measurable

    def _adopt(self, KalmanCore fork not None):
        cdef double earlier = -2 * psi_kalman_loglik(self.core())
        memcpy(self.block.f, fork.core(), self.block.size)
        self.block.f.deviance += earlier
        self.last = self.block

    def _get_state(self):
        cdef cnp.ndarray state = new_vector(psi_kalman_state_length(self.core()))
        psi_kalman_get_state(self.block.f, doubles(state))
        return state

    def _set_state(self, cnp.ndarray state not None):
        if (<size_t>state.size != psi_kalman_state_length(self.core())
                or psi_kalman_set_state(self.block.f, doubles(state)) != PSI_OK):
            raise ValueError("state is not one that this filter can be in")

    def _bytes(self, size_t lanes):
        """The size of the C filter in a build whose widest vector holds `lanes` doubles."""
        cdef psi_kalman *f = self.core()
        return (kalman_lay_out(f.n, f.m, f.p, lanes).total + 7) // 8 * 8 * sizeof(double)

    def _smoother_lengths(self):
        """The doubles in one row of tape, and in the backward pass's carry."""
        return psi_kalman_tape_length(self.core()), psi_kalman_carry_length(self.block.f)

    cdef psi_kalman_job new_job(self, cnp.ndarray y, cnp.ndarray u, dict history):
        cdef psi_kalman_job job = self.schedule
        job.y, job.u = doubles(y), doubles(u)
        job.count = cnp.PyArray_DIM(y, cnp.PyArray_NDIM(y) - 2)
        job.records = len(history) > 0
        job.x, job.P = doubles(history.get("x")), doubles(history.get("P"))
        job.x_pred, job.P_pred = doubles(history.get("x_pred")), doubles(history.get("P_pred"))
        job.y_pred, job.tape = doubles(history.get("y_pred")), doubles(history.get("tape"))
        job.innovation = doubles(history.get("innovation"))
        job.innovation_cov = doubles(history.get("innovation_cov"))
        job.rejected = <unsigned char *>doubles(history.get("rejected"))
        return job

    def _run_rows(self, y, u, cnp.ndarray intervals, dict history, size_t first,
                  cnp.ndarray carry=None):
        """Filter checked rows into `history`; or, with `carry`, smooth them from its tape."""
        cdef psi_kalman *f = self.core()
        cdef psi_kalman_job job = self.new_job(y, u, history)
        cdef double *carried = doubles(carry)
        cdef psi_status status
        job.intervals = doubles(intervals)
        with nogil:
            status = psi_kalman_work_back(f, &job, carried) if carried else psi_kalman_work(f, &job)
        if status != PSI_OK:
            raise failure(status, first + job.done)

    def _run_series(self, Y, U, dict history, double[::1] loglik):
        self._require_steps(Y.shape[1], False)
        cdef psi_kalman *start = self.block.f
        cdef Block block = self.block.copy()
        cdef psi_kalman_job job = self.new_job(Y, U, history)
        cdef psi_status status = PSI_OK
        cdef Py_ssize_t i
        with nogil:
            for i in range(loglik.shape[0]):
                memcpy(block.f, start, block.size)
                status = psi_kalman_work(block.f, &job)
                if status != PSI_OK:
                    break
                loglik[i] = psi_kalman_loglik(block.f)
                skip_series(&job, start.n, start.m, start.p)
        if status != PSI_OK:
            raise failure(status, job.done)


cdef inline double *skip(double *rows, size_t count) noexcept nogil:
    return rows + count if rows else NULL


cdef void skip_series(psi_kalman_job *job, size_t n, size_t m, size_t p) noexcept nogil:
    cdef size_t T = job.count
    job.y, job.u = job.y + T * p, job.u + T * m
    job.x, job.x_pred = skip(job.x, T * n), skip(job.x_pred, T * n)
    job.P, job.P_pred = skip(job.P, T * n * n), skip(job.P_pred, T * n * n)
    job.innovation = skip(job.innovation, T * p)
    job.innovation_cov = skip(job.innovation_cov, T * p * p)
    if job.rejected:
        job.rejected += T * p


include "kalman_fixed_lag.pxi"
