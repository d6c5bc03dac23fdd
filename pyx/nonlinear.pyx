# sources: core.c covariance.c nonlinear*.c
"""The compiled half of the extended, second-order and unscented filters."""

cimport numpy as cnp
cimport pysysid._native.base as base
cimport pysysid.capi as c
from buffers cimport copy_plain_floats, doubles, new_matrix, new_vector
from libc.math cimport isfinite
from libc.string cimport memcpy, memmove, memset
from psi_function cimport function_of
from pysysid._native.base cimport (
    CORRECT, PREDICT, STEP, Block, FilterCore, Halves, fit_report, require,
)
from pysysid.capi cimport PSI_OK, psi_function, psi_nonlinear, psi_nonlinear_method, psi_status

import numpy as np

from pysysid import _checks

cnp.import_array()


cdef extern from "nonlinear/nonlinear_internal.h" nogil:
    ctypedef struct nonlinear_fields "psi_nonlinear":
        int fault
        size_t reported

    size_t psi_nonlinear_bytes(const c.psi_nonlinear_options *, const c.psi_nonlinear_extras *,
                               size_t lanes)
    bint psi_nonlinear_takes(const psi_nonlinear *filter, const c.psi_sensor *sensor)
    void psi_nonlinear_set_timed(psi_nonlinear *filter, size_t n_inputs, bint Q_is_density)
    void psi_nonlinear_set_exact(psi_nonlinear *filter)
    void psi_nonlinear_report(const psi_nonlinear *filter, double *innovation, double *cov,
                              unsigned char *rejected)
    psi_status psi_nonlinear_run_gated(psi_nonlinear *filter, size_t steps, const double *y,
                                       const double *u, const c.psi_nonlinear_history *history,
                                       unsigned char *rejected, size_t *done)


include "nonlinear_setup.pxi"


cdef inline int take_report(FilterCore owner) except -1:
    fit_report(owner, (<nonlinear_fields *>owner.core).reported)
    psi_nonlinear_report(<psi_nonlinear *>owner.core, owner.report.innovation, owner.report.cov,
                         owner.report.rejected)
    return 0


cdef class NonlinearCore(FilterCore):
    """Runs a psi_nonlinear. If its f is a `TimedFunction`, a step's inputs end with the interval.

    `functions` is its `Setup`.
    """

    def _setup(self, dict parts, x0, P0):
        cdef Setup setup = Setup(parts, ())
        self.install(setup.new_filter(doubles(x0), doubles(P0)))
        self.n, self.functions, self.dt = setup.options.f.n_states, setup, parts["dt"]
        self.idle_input = None if parts["measures_input"] else [0.0] * self.block.m
        self.own_fields, self.prior = ("links", "rejected"), self._get_state()

    def _take_inputs(self, size_t count):
        """Run on rows of `count` inputs from now on."""
        self.require_idle()
        psi_nonlinear_set_timed(<psi_nonlinear *>self.core, count, self.dt == 0)

    def _make_room(self, sensor):
        """Move to a block in which a `CompiledSensor` can run too."""
        cdef Setup old = self.functions, setup = Setup(old.parts, (*old.sensors, sensor))
        cdef cnp.ndarray x = new_vector(self.n), factor = new_matrix(self.n, self.n)
        cdef Block block = setup.new_filter(doubles(self.prior["x"]), setup.options.Q)
        self.require_idle()
        self.estimate(doubles(x), NULL)
        c.psi_nonlinear_factor(<psi_nonlinear *>self.core, doubles(factor))
        c.psi_nonlinear_restore(<psi_nonlinear *>block.data, doubles(x), doubles(factor),
                                self.get_loglik())
        self.block, self.core, self.functions = block, block.data, setup

    cdef inline double *inputs(self, double interval) noexcept:
        """The block's u, as a step takes it."""
        if self.dt:
            return self.block.u
        cdef double *u = self.block.y - self.block.m - 1
        memcpy(u, self.block.u, self.block.m * sizeof(double))
        u[self.block.m] = interval
        return u

    cdef int advance(self, Halves halves, double interval, double *x) except -1:
        cdef psi_nonlinear *f = <psi_nonlinear *>self.core
        cdef psi_status status
        if halves == PREDICT:
            return c.psi_nonlinear_predict(f, self.inputs(interval))
        if halves == STEP:
            status = c.psi_nonlinear_step(f, self.block.y, self.inputs(interval), x)
        else:
            status = c.psi_nonlinear_correct(f, self.block.y, self.inputs(interval))
        if status == PSI_OK:
            take_report(self)
        return status

    cdef object take_over(self, Halves halves, y, u, dt):
        cdef double interval = self._interval(dt)
        if interval:
            return self.take(halves, y, u, interval)
        if halves == PREDICT:
            self.stand_still(u)
            return None
        FilterCore.correct(self, y, u)
        return self.x

    cdef int stand_still(self, u) except -1:
        """A prediction over no time needs no `u`, but refuses a bad one."""
        cdef Py_ssize_t i
        if u is not None:
            self.load(self.block, None, u, PREDICT)
            for i in range(self.block.m):
                if not isfinite(self.block.u[i]):
                    self.check_sample(c.PSI_BAD_INPUT, self.steps, self.block, None, u, PREDICT)
        return 0

    def _correct_by(self, y, u, compiled, R):
        """`correct`, with a `CompiledSensor` for this filter, or R, or both."""
        cdef c.psi_sensor sensor
        cdef Block sample = self.block
        cdef psi_status status
        if compiled is not None:
            describe(&sensor, compiled)
            sample = Block.__new__(Block, 0, sensor.h.n_values, sensor.h.n_inputs)
        cdef cnp.ndarray noise = None if R is None else as_covariance(R, "R", sample.p)
        if compiled is None:
            u = self.idle_input if u is None else u
        else:
            u = compiled.idle_input if u is None else u
            if not psi_nonlinear_takes(<psi_nonlinear *>self.core, &sensor):
                self._make_room(compiled)
        self.load(sample, y, u, CORRECT)
        self.claim()
        status = c.psi_nonlinear_correct_with(
            <psi_nonlinear *>self.core, NULL if compiled is None else &sensor, sample.y,
            self.inputs(0) if compiled is None else sample.u, doubles(noise))
        self.busy = False
        refuse(status, noise, "R")
        self.check_sample(status, self.steps, sample, y, u, CORRECT)
        self.take_report()

    def _correct_other(self, FilterCore other not None, y, u, compiled, R):
        """Correct the estimate of another filter, which has no use for a sensor, by this one."""
        cdef cnp.ndarray x = new_vector(self.n), P = new_matrix(self.n, self.n)
        other.claim()
        try:
            other.estimate(doubles(x), doubles(P))
            self.restart()
            self.steps = other.steps
            self.check(self.set_estimate(doubles(x), doubles(P)), self.steps)
            self._correct_by(y, u, compiled, R)
            self.estimate(doubles(x), doubles(P))
            other.check(other.set_estimate(doubles(x), doubles(P)), self.steps)
        finally:
            other.busy = False
        other._add_loglik(self.get_loglik())
        other.report, self.report = self.report, None

    def _predict_with(self, u, dt, Q):
        cdef cnp.ndarray noise = as_covariance(Q, "Q", self.n)
        cdef double interval = self._interval(dt)
        if interval == 0:
            _checks.covariance(noise, "Q", self.n)
            self.stand_still(u)
            return
        self.load(self.block, None, u, PREDICT)
        self.claim()
        status = c.psi_nonlinear_predict_with(<psi_nonlinear *>self.core, self.inputs(interval),
                                              doubles(noise))
        self.busy = False
        refuse(status, noise, "Q")
        self.check_sample(status, self.steps, self.block, None, u, PREDICT)
        self.steps += 1

    cdef psi_status run(self, size_t count, double **rows, size_t *done) noexcept nogil:
        cdef c.psi_nonlinear_history history = c.psi_nonlinear_history(
            x=rows[base.X], P=rows[base.P], x_pred=rows[base.X_PRED], P_pred=rows[base.P_PRED],
            y_pred=rows[base.Y_PRED], innovation=rows[base.INNOVATION],
            innovation_cov=rows[base.INNOVATION_COV], links=rows[base.OWN],
        )
        return psi_nonlinear_run_gated(<psi_nonlinear *>self.core, count, rows[base.Y],
                                       rows[base.U], &history, <unsigned char *>rows[base.OWN + 1],
                                       done)

    cdef void estimate(self, double *x, double *P) noexcept:
        c.psi_nonlinear_estimate(<psi_nonlinear *>self.core, x, P, NULL)

    cdef psi_status set_estimate(self, const double *x, const double *P) noexcept:
        return c.psi_nonlinear_set_estimate(<psi_nonlinear *>self.core, x, P)

    cdef int take_report(self) except -1:
        return take_report(self)

    cdef double get_loglik(self) noexcept nogil:
        cdef double loglik
        c.psi_nonlinear_estimate(<psi_nonlinear *>self.core, NULL, NULL, &loglik)
        return loglik

    cdef str fault(self, psi_status status):
        if status in (c.PSI_DIVERGED, c.PSI_SINGULAR, c.PSI_INDEFINITE):
            return c.psi_nonlinear_fault(<psi_nonlinear *>self.core).decode()
        return FilterCore.fault(self, status)

    def _get_state(self):
        self.require_ready()
        x, factor = new_vector(self.n), new_matrix(self.n, self.n)
        self.estimate(doubles(x), NULL)
        c.psi_nonlinear_factor(<psi_nonlinear *>self.core, doubles(factor))
        return {"x": x, "factor": factor, "loglik": self.get_loglik(), "steps": self.steps}

    def _set_state(self, dict state):
        """The arrays of `state` must be as `_get_state` gives them."""
        cdef long long steps = state["steps"]
        self.require_idle()
        require(c.psi_nonlinear_restore(<psi_nonlinear *>self.core, doubles(state["x"]),
                                        doubles(state["factor"]), state["loglik"]), "the state")
        self.steps = steps

    def _bytes(self, size_t lanes):
        self.require_ready()
        cdef Setup setup = self.functions
        return psi_nonlinear_bytes(&setup.options, &setup.extras, lanes)

    @property
    def _link_size(self):
        return c.PSI_NONLINEAR_LINK(self.n)

    def _run_back(self, const double[:, ::1] links, double[:, ::1] x, double[:, :, ::1] P,
                  size_t first):
        """The backward pass over one block of the last run, which starts at step `first`."""
        cdef size_t done, count = links.shape[0]
        self.claim()
        with nogil:
            status = c.psi_nonlinear_smooth(<psi_nonlinear *>self.core, count, &links[0, 0],
                                            &x[0, 0], &P[0, 0, 0], &done)
        self.busy = False
        self.check(status, first + count - 1 - done)


include "nonlinear_window.pxi"
