# sources: core.c covariance.c hermite*.c likelihood*.c
"""The Hermite filter's per-sample methods and batch runs: see pysysid/hermite.h."""

import numpy as np

cimport numpy as cnp
cimport pysysid._native.base as base
cimport pysysid.capi as c
from buffers cimport doubles, new_vector
from libc.string cimport memcpy
from psi_function cimport function_of
from pysysid._native.base cimport (
    CORRECT, PREDICT, STEP, Block, FilterCore, Halves, fit_report, require,
)
from pysysid.capi cimport psi_hermite, psi_hermite_state, psi_hermite_terms, psi_status

cnp.import_array()

MAX_ORDER = c.PSI_HERMITE_MAX_ORDER
MAX_NODES = c.PSI_HERMITE_MAX_NODES
MAX_GRID = c.PSI_HERMITE_MAX_GRID
MAX_BYTES = c.PSI_HERMITE_MAX_BYTES
BAD_SHAPE = c.PSI_HERMITE_BAD_SHAPE
FAR_OUT = c.PSI_HERMITE_FAR_OUT
COLLAPSED = c.PSI_HERMITE_COLLAPSED
FELL_BACK = c.PSI_HERMITE_FELL_BACK


cdef extern from "hermite/hermite_filter.h" nogil:
    void psi_hermite_set_timed(psi_hermite *filter, bint builds_noise)
    bint psi_hermite_takes(const psi_hermite *filter, const c.psi_sensor *sensor)


include "hermite_setup.pxi"


def automatic_order(size_t n_states):
    return c.psi_hermite_automatic_order(n_states)


cdef psi_hermite_state state_of(const void *filter) noexcept nogil:
    cdef psi_hermite_state state
    c.psi_hermite_get_state(<const psi_hermite *>filter, &state)
    return state


cdef class HermiteCore(FilterCore):
    """Runs a psi_hermite, whose `Setup` is `functions`. `_warn` is for Python to give."""

    cdef unsigned flags  # of the last correction
    cdef bint has_warned

    def _setup(self, dict parts):
        """Returns False, with nothing allocated, if the filter would be too large."""
        cdef Setup setup = Setup(parts, ())
        cdef Block block = setup.new_filter()
        if block is None:
            return False
        self.install(block)
        self.n, self.functions, self.dt = setup.options.f.n_states, setup, parts["dt"]
        self.idle_input = None if parts["measures_input"] else [0.0] * block.m
        self.own_fields = ("_coefficients", "order", "_flags", "rejected")
        self.flags, self.has_warned = 0, False
        self.prior = self._get_state()
        return True

    def _rebuild(self, dict changes, *sensors):
        """Go on with other parts, and with room for more `CompiledSensor`s; False as above."""
        cdef Setup old = self.functions, setup = Setup(old.parts | changes, old.sensors + sensors)
        cdef Block block = setup.new_filter()
        if block is None:
            return False
        cdef psi_hermite_state state = state_of(self.core)
        self.claim()
        status = c.psi_hermite_set_state(<psi_hermite *>block.data, &state)
        self.busy = False
        self.check(status, self.steps)
        self.block, self.core, self.functions = block, block.data, setup
        return True

    @property
    def _parts(self):
        self.require_ready()
        return (<Setup>self.functions).parts

    cdef inline double *inputs(self, double interval) noexcept:
        """The block's u, as a step takes it."""
        if self.dt:
            return self.block.u
        cdef double *u = self.block.y - self.block.m - 1
        memcpy(u, self.block.u, self.block.m * sizeof(double))
        u[self.block.m] = max(interval, 0.0)
        return u

    cdef int advance(self, Halves halves, double interval, double *x) except -1:
        cdef psi_hermite *f = <psi_hermite *>self.core
        cdef psi_status status
        if halves == PREDICT:
            return c.psi_hermite_predict(f, self.inputs(interval))
        if halves == STEP:
            status = c.psi_hermite_step(f, self.block.y, self.inputs(interval), x)
        else:
            status = c.psi_hermite_correct(f, self.block.y, self.inputs(interval))
        if status == c.PSI_OK:
            HermiteCore.take_report(self)
            self.warn_once(halves == STEP)
        return status

    cdef object take_over(self, Halves halves, y, u, dt):
        """A prediction over no time needs no `u`."""
        cdef double interval = self._interval(dt)
        if interval == 0 and halves == PREDICT and u is None:
            return None
        return self.take(halves, y, u, interval)

    cdef int warn_once(self, bint has_predicted) except -1:
        """The call has taken effect, so its step counts even if the warning is raised."""
        if self.has_warned or not self.flags & ~c.PSI_HERMITE_FELL_BACK:
            return 0
        self.has_warned = True
        try:
            self._warn(self.flags, f"step {self.steps}")
        except Warning:
            self.steps += has_predicted
            raise
        return 0

    def _has_room_for(self, compiled):
        cdef c.psi_sensor sensor = sensor_of(compiled)
        self.require_ready()
        return psi_hermite_takes(<psi_hermite *>self.core, &sensor)

    def _correct_by(self, y, u, compiled, R):
        """`correct`, with a `CompiledSensor` that there is room for, or a checked R, or both."""
        cdef c.psi_sensor sensor
        cdef Block sample = self.block
        if compiled is not None:
            sensor = sensor_of(compiled)
            sample = Block.__new__(Block, 0, sensor.h.n_values, sensor.h.n_inputs)
        if u is None:
            u = self.idle_input if compiled is None else compiled.idle_input
        self.load(sample, y, u, CORRECT)
        self.claim()
        status = c.psi_hermite_correct_with(
            <psi_hermite *>self.core, NULL if compiled is None else &sensor, sample.y,
            self.inputs(0) if compiled is None else sample.u, doubles(R))
        self.busy = False
        self.check_sample(status, self.steps, sample, y, u, CORRECT)
        self.take_report()
        self.warn_once(False)

    def _predict_by(self, u, Q):
        """`predict` for a discrete model, with a checked Q."""
        self.load(self.block, None, u, PREDICT)
        self.claim()
        status = c.psi_hermite_predict_with(<psi_hermite *>self.core, self.block.u, doubles(Q))
        self.busy = False
        self.check_sample(status, self.steps, self.block, None, u, PREDICT)
        self.steps += 1

    cdef psi_status run(self, size_t count, double **rows, size_t *done) noexcept nogil:
        cdef c.psi_hermite_history history = c.psi_hermite_history(
            x=rows[base.X], P=rows[base.P], x_pred=rows[base.X_PRED], P_pred=rows[base.P_PRED],
            y_pred=rows[base.Y_PRED], innovation=rows[base.INNOVATION],
            innovation_cov=rows[base.INNOVATION_COV], coefficients=rows[base.OWN],
            order=<int *>rows[base.OWN + 1], fell_back=NULL,
        )
        return c.psi_hermite_run_with(
            <psi_hermite *>self.core, count, rows[base.Y], rows[base.U], &history,
            <unsigned char *>rows[base.OWN + 2], <unsigned char *>rows[base.OWN + 3], done)

    def _run_back(self, cnp.ndarray u not None, double[:, ::1] x, double[:, :, ::1] P,
                  double[:, ::1] coefficients, size_t first):
        """The backward pass over rows of a history, which start at step `first`."""
        cdef size_t done, count = x.shape[0]
        cdef const double *inputs = doubles(u)
        self.claim()
        with nogil:
            status = c.psi_hermite_smooth(<psi_hermite *>self.core, count, inputs, &x[0, 0],
                                          &P[0, 0, 0], &coefficients[0, 0], &done)
        self.busy = False
        self.check(status, first + count - 2 - done)

    cdef void estimate(self, double *x, double *P) noexcept:
        c.psi_hermite_estimate(<psi_hermite *>self.core, x, P)

    cdef psi_status set_estimate(self, const double *x, const double *P) noexcept:
        return c.psi_hermite_set_estimate(<psi_hermite *>self.core, x, P)

    cdef int take_report(self) except -1:
        self.flags = c.psi_hermite_flags(<psi_hermite *>self.core)
        fit_report(self, c.psi_hermite_innovation(<psi_hermite *>self.core, NULL, NULL, NULL))
        c.psi_hermite_innovation(<psi_hermite *>self.core, self.report.innovation, self.report.cov,
                                 self.report.rejected)
        return 0

    cdef double get_loglik(self) noexcept nogil:
        return state_of(self.core).loglik

    cdef int clear_loglik(self) except -1:
        cdef psi_hermite_state state = state_of(self.core)
        state.loglik = 0.0
        return self.resume(state)

    cdef int restart(self) except -1:
        FilterCore.restart(self)
        self.has_warned = False
        return 0

    cdef int share(self, FilterCore fork) except -1:
        (<HermiteCore>fork).flags = self.flags
        return self.require_idle()  # a copy made in mid-step could hold half a step

    cdef psi_status rewind(self, const void *start) noexcept nogil:
        """Without copying the tables, which can be large."""
        cdef psi_hermite_state state = state_of(start)
        return c.psi_hermite_set_state(<psi_hermite *>self.core, &state)

    cdef str fault(self, psi_status status):
        if status == c.PSI_SINGULAR:
            return ("y contradicts what is known exactly: the innovation covariance is singular; "
                    "or R is singular, for a likelihood that has to be integrated")
        if status == c.PSI_INDEFINITE:
            return "Q(x, u) is not a covariance"
        if status == c.PSI_DIVERGED:
            return ("x, P or the log-likelihood is no longer finite, or f or h is not finite "
                    "(or R not positive) where the state may be")
        return FilterCore.fault(self, status)

    @property
    def fallbacks(self):
        """How many half steps so far broke down and fell back to a lower order."""
        return state_of(self.core).fallbacks if self._implementation is self else 0

    @property
    def flagged(self):
        """Whether the last correction had a posterior that a short series cannot hold."""
        return self._implementation is self and bool(self.flags & ~c.PSI_HERMITE_FELL_BACK)

    def _report_from(self, FilterCore fork not None):
        FilterCore._report_from(self, fork)
        self.flags = (<HermiteCore>fork).flags

    @property
    def _max_order(self):
        self.require_ready()
        return c.psi_hermite_max_order(<psi_hermite *>self.core)

    def _coefficients(self):
        if self._implementation is not self:
            return np.ones(1)
        series = new_vector(psi_hermite_terms(self.n, self._max_order))
        self.claim()
        status = c.psi_hermite_coefficients(<psi_hermite *>self.core, doubles(series))
        self.busy = False
        self.check(status, self.steps)
        return series

    def _get_state(self):
        self.require_idle()
        cdef psi_hermite_state now = state_of(self.core)
        cdef Py_ssize_t i, m = self.block.m, first = psi_hermite_terms(self.n, 2)
        cdef Py_ssize_t count = psi_hermite_terms(self.n, now.order)
        return {
            "mean": np.array([now.mean[i] for i in range(self.n)]),
            "factor": np.array([now.factor[i] for i in range(self.n * self.n)]).reshape(self.n, -1),
            "order": now.order,
            "coefficients": np.array([now.coefficients[i] for i in range(first, count)]),
            "input": np.array([now.input[i] for i in range(m)]) if now.predicted else None,
            "fell_back": bool(now.fell_back),
            "flags": self.flags,
            "steps": now.steps,
            "fallbacks": now.fallbacks,
            "loglik": now.loglik,
        }

    def _set_state(self, dict state):
        """The arrays of `state` must be as `_get_state` gives them."""
        series = np.concatenate([np.zeros(psi_hermite_terms(self.n, 2)), state["coefficients"]])
        self.resume(psi_hermite_state(
            doubles(state["mean"]), doubles(state["factor"]), doubles(series),
            doubles(state["input"]), state["order"], state["input"] is not None,
            state["fell_back"], state["steps"], state["fallbacks"], state["loglik"],
        ))
        self.flags = state["flags"]

    cdef int resume(self, psi_hermite_state state) except -1:
        self.claim()
        status = c.psi_hermite_set_state(<psi_hermite *>self.core, &state)
        self.busy = False
        self.check(status, self.steps)
        self.steps = state.steps
        return 0
