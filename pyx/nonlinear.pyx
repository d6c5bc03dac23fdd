# sources: core.c covariance.c nonlinear*.c
"""The compiled half of the extended, second-order and unscented filters."""

cimport numpy as cnp
cimport pysysid._native.base as base
cimport pysysid.capi as c
from buffers cimport doubles, new_matrix, new_vector
from libc.string cimport memcpy
from psi_function cimport function_of
from pysysid._native.base cimport CORRECT, STEP, Block, FilterCore, Halves, require
from pysysid.capi cimport psi_function, psi_nonlinear, psi_nonlinear_method, psi_status

cnp.import_array()


cdef extern from "nonlinear/nonlinear_internal.h":
    size_t psi_nonlinear_bytes(psi_nonlinear_method, const psi_function *f, const psi_function *h,
                               size_t lanes)
    void psi_nonlinear_set_timed(psi_nonlinear *filter, size_t n_inputs, int noise_from_f)


cdef class NonlinearCore(FilterCore):
    """Runs a psi_nonlinear. If its f is a `TimedFunction`, a step's inputs end with the interval.

    The block then ends with room for those inputs.
    """

    def _setup(self, model, int method, functions, x0, P0, sigma_points, int simd):
        cdef c.psi_nonlinear_options setup
        setup.method = <psi_nonlinear_method>method
        cdef psi_function h = function_of(functions[1])[0]
        setup.f, setup.h = function_of(functions[0]), &h
        h.n_inputs = setup.f.n_inputs  # it reads the first of them
        angles = bytes([i in model.angles for i in range(model.n_outputs)])
        setup.Q, setup.R, setup.angles = doubles(model.Q), doubles(model.R), angles
        setup.alpha, setup.beta, setup.kappa = sigma_points
        cdef size_t room = 0 if model.dt else h.n_inputs * sizeof(double)
        cdef Block block = Block(c.psi_nonlinear_size(&setup) + room, model.n_outputs,
                                 model.n_inputs)
        require(c.psi_nonlinear_init(<psi_nonlinear *>block.data, block.size, &setup, doubles(x0),
                                     doubles(P0), <c.psi_simd>simd), "the model and the prior")
        self.install(block)
        self.n, self.functions, self.dt = setup.f.n_states, functions, model.dt
        self.idle_input = None if model._h.uses_input else [0.0] * block.m
        self.own_fields, self.prior = ("links",), self._get_state()

    def _take_inputs(self, size_t count, bint noise_from_f):
        """Run on rows of `count` inputs from now on."""
        self.require_idle()
        psi_nonlinear_set_timed(<psi_nonlinear *>self.core, count, noise_from_f)

    cdef int advance(self, Halves halves, double interval, double *x) except -1:
        cdef psi_nonlinear *f = <psi_nonlinear *>self.core
        cdef double *u = self.block.u
        if self.dt == 0:
            u = self.block.y - self.block.m - 1
            memcpy(u, self.block.u, self.block.m * sizeof(double))
            u[self.block.m] = interval
        if halves == STEP:
            return c.psi_nonlinear_step(f, self.block.y, u, x)
        if halves == CORRECT:
            return c.psi_nonlinear_correct(f, self.block.y, u)
        return c.psi_nonlinear_predict(f, u)

    cdef object take_over(self, Halves halves, y, u, dt):
        if self.dt:
            raise ValueError(f"dt is for a model with dt=0; this one has dt={self.dt:g}")
        cdef double interval = self._interval(dt)
        if interval:
            return self.take(halves, y, u, interval)
        if halves == STEP:
            FilterCore.correct(self, y, u)
        return self.x

    cdef psi_status run(self, size_t count, double **rows, size_t *done) noexcept nogil:
        cdef c.psi_nonlinear_history history = c.psi_nonlinear_history(
            x=rows[base.X], P=rows[base.P], x_pred=rows[base.X_PRED], P_pred=rows[base.P_PRED],
            y_pred=rows[base.Y_PRED], innovation=rows[base.INNOVATION],
            innovation_cov=rows[base.INNOVATION_COV], links=rows[base.OWN],
        )
        return c.psi_nonlinear_run(<psi_nonlinear *>self.core, count, rows[base.Y], rows[base.U],
                                   &history, done)

    cdef void estimate(self, double *x, double *P) noexcept:
        c.psi_nonlinear_estimate(<psi_nonlinear *>self.core, x, P, NULL)

    cdef double get_loglik(self) noexcept nogil:
        cdef double loglik
        c.psi_nonlinear_estimate(<psi_nonlinear *>self.core, NULL, NULL, &loglik)
        return loglik

    cdef str fault(self, psi_status status):
        if status == c.PSI_DIVERGED or status == c.PSI_SINGULAR:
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
        f, h = self.functions
        return psi_nonlinear_bytes(self._method, function_of(f), function_of(h), lanes)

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
