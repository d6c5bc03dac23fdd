# sources: core.c covariance.c hermite*.c
"""The Hermite filter's per-sample methods and batch runs: see pysysid/hermite.h."""

import numpy as np

cimport numpy as cnp
cimport pysysid._native.base as base
cimport pysysid.capi as c
from buffers cimport doubles, new_vector
from psi_function cimport function_of
from pysysid._native.base cimport PREDICT, STEP, Block, FilterCore, Halves, fit_report
from pysysid.capi cimport psi_hermite, psi_hermite_state, psi_hermite_terms, psi_status

cnp.import_array()

MAX_ORDER = c.PSI_HERMITE_MAX_ORDER
MAX_NODES = c.PSI_HERMITE_MAX_NODES
MAX_GRID = c.PSI_HERMITE_MAX_GRID
MAX_BYTES = c.PSI_HERMITE_MAX_BYTES


cdef extern from "hermite/hermite_filter.h" nogil:
    psi_status psi_hermite_run_gated(psi_hermite *filter, size_t count, const double *y,
                                     const double *u, const c.psi_hermite_history *history,
                                     unsigned char *rejected, size_t *done)


def automatic_order(size_t n_states):
    return c.psi_hermite_automatic_order(n_states)


cdef c.psi_hermite_density describe(density):
    """A view of a HermiteDensity, which must outlive it."""
    return c.psi_hermite_density(
        doubles(density.mean), doubles(density.cov), density.order, doubles(density._series)
    )


cdef psi_hermite_state state_of(const void *filter) noexcept nogil:
    cdef psi_hermite_state state
    c.psi_hermite_get_state(<const psi_hermite *>filter, &state)
    return state


cdef class HermiteCore(FilterCore):
    """Runs a psi_hermite."""

    def _setup(self, model, prior, process_noise, measurement_noise, bint series, int order,
               int degree, int nodes, double gate, int simd):
        """Returns False, with nothing allocated, if the filter would be too large."""
        functions = model._functions(1)
        cdef bytes angles = bytes([i in model.angles for i in range(model.n_outputs)])
        cdef c.psi_hermite_options config = c.psi_hermite_options(
            function_of(functions[0]), function_of(functions[1]), angles, describe(prior),
            describe(process_noise), describe(measurement_noise),
            c.PSI_HERMITE_SERIES if series else c.PSI_HERMITE_FUSED, order, degree, nodes,
        )
        cdef Block block = Block(c.psi_hermite_size(&config), model.n_outputs, model.n_inputs)
        if not block.size:
            return False
        self.check(c.psi_hermite_init(<psi_hermite *>block.data, block.size, &config,
                                      <c.psi_simd>simd), 0)
        c.psi_hermite_set_gate(<psi_hermite *>block.data, gate)
        self.install(block)
        self.n, self.functions, self.dt = config.f.n_states, functions, model.dt
        self.idle_input = None if model._h.uses_input else [0.0] * block.m
        self.own_fields = ("_coefficients", "order", "fell_back", "rejected")
        self.prior = self._get_state()
        return True

    cdef int advance(self, Halves halves, double interval, double *x) except -1:
        cdef psi_hermite *f = <psi_hermite *>self.core
        cdef psi_status status
        if halves == PREDICT:
            return c.psi_hermite_predict(f, self.block.u)
        if halves == STEP:
            status = c.psi_hermite_step(f, self.block.y, self.block.u, x)
        else:
            status = c.psi_hermite_correct(f, self.block.y, self.block.u)
        if status == c.PSI_OK:
            HermiteCore.take_report(self)
        return status

    cdef psi_status run(self, size_t count, double **rows, size_t *done) noexcept nogil:
        cdef c.psi_hermite_history history = c.psi_hermite_history(
            x=rows[base.X], P=rows[base.P], x_pred=rows[base.X_PRED], P_pred=rows[base.P_PRED],
            y_pred=rows[base.Y_PRED], innovation=rows[base.INNOVATION],
            innovation_cov=rows[base.INNOVATION_COV], coefficients=rows[base.OWN],
            order=<int *>rows[base.OWN + 1], fell_back=<unsigned char *>rows[base.OWN + 2],
        )
        return psi_hermite_run_gated(<psi_hermite *>self.core, count, rows[base.Y], rows[base.U],
                                     &history, <unsigned char *>rows[base.OWN + 3], done)

    cdef void estimate(self, double *x, double *P) noexcept:
        c.psi_hermite_estimate(<psi_hermite *>self.core, x, P)

    cdef psi_status set_estimate(self, const double *x, const double *P) noexcept:
        return c.psi_hermite_set_estimate(<psi_hermite *>self.core, x, P)

    cdef int take_report(self) except -1:
        fit_report(self, self.block.p)
        c.psi_hermite_innovation(<psi_hermite *>self.core, self.report.innovation, self.report.cov,
                                 self.report.rejected)
        return 0

    cdef double get_loglik(self) noexcept nogil:
        return state_of(self.core).loglik

    cdef int clear_loglik(self) except -1:
        cdef psi_hermite_state state = state_of(self.core)
        state.loglik = 0.0
        return self.resume(state)

    cdef int share(self, FilterCore fork) except -1:
        return self.require_idle()  # a copy made in mid-step could hold half a step

    cdef psi_status rewind(self, const void *start) noexcept nogil:
        """Without copying the tables, which can be large."""
        cdef psi_hermite_state state = state_of(start)
        return c.psi_hermite_set_state(<psi_hermite *>self.core, &state)

    cdef str fault(self, psi_status status):
        if status == c.PSI_SINGULAR:
            return "y contradicts what is known exactly: the innovation covariance is singular"
        if status == c.PSI_DIVERGED:
            return ("x, P or the log-likelihood is no longer finite, or f or h is not finite "
                    "where the state may be")
        return FilterCore.fault(self, status)

    @property
    def fallbacks(self):
        """How many half steps so far broke down and fell back to a lower order."""
        return state_of(self.core).fallbacks if self._implementation is self else 0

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

    cdef int resume(self, psi_hermite_state state) except -1:
        self.claim()
        status = c.psi_hermite_set_state(<psi_hermite *>self.core, &state)
        self.busy = False
        self.check(status, self.steps)
        self.steps = state.steps
        return 0
