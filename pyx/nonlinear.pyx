# sources: core.c nonlinear*.c
"""The compiled half of the extended, second-order and unscented filters."""

cimport numpy as cnp
from buffers cimport doubles, new_matrix, new_vector, read_vector
from libc.string cimport memcpy
from pysysid.capi cimport (
    PSI_CALLBACK, PSI_DIVERGED, PSI_NONLINEAR_LINK, PSI_OK, PSI_SINGULAR, psi_function,
    psi_nonlinear, psi_nonlinear_correct, psi_nonlinear_estimate, psi_nonlinear_factor,
    psi_nonlinear_fault, psi_nonlinear_history, psi_nonlinear_init, psi_nonlinear_method,
    psi_nonlinear_options, psi_nonlinear_predict, psi_nonlinear_restore, psi_nonlinear_run,
    psi_nonlinear_size, psi_nonlinear_smooth, psi_nonlinear_step, psi_simd, psi_status,
    psi_status_message,
)
from psi_function cimport function_of, raise_callback_error

cnp.import_array()


cdef extern from "nonlinear_internal.h":
    size_t psi_nonlinear_bytes(psi_nonlinear_method, const psi_function *f, const psi_function *h,
                               size_t lanes)


cdef enum:
    ALIGNMENT = 64


cdef double *data_of(cnp.ndarray array, Py_ssize_t size) except? NULL:
    """The data of an array that the core will read or fill; NULL for None."""
    if array is not None and not (
        cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_SIZE(array) == size
    ):
        raise ValueError(f"expected a C-contiguous float64 array of {size} entries")
    return doubles(array)


cdef inline double *skip(double *rows, size_t count) noexcept nogil:
    return rows + count if rows else NULL


cdef class NonlinearCore:
    """Runs a psi_nonlinear. `_stand_in`, if it is set, is a filter that does the work instead."""

    cdef psi_nonlinear *core
    cdef size_t size
    cdef Py_ssize_t n, m, p
    cdef double *y
    cdef double *u
    cdef object memory, functions, prior, idle_input
    cdef bint busy, continuous
    cdef public object _stand_in
    cdef readonly Py_ssize_t _steps

    def correct(self, y, u=None):
        """correct(y, u=None)

        Take in a measurement `y` (n_outputs,), NaN where not measured.

        `u` (n_inputs,) may be left out if h is traced and does not use it.
        """
        if self._stand_in is not None:
            return self._stand_in.correct(y, u)
        self.claim()
        try:
            read_vector(y, self.y, self.p, "y", True)
            read_vector(self.idle_input if u is None else u, self.u, self.m, "u", False)
            self.check(psi_nonlinear_correct(self.core, self.y, self.u), self._steps)
        finally:
            self.busy = False

    def predict(self, u=None, *, dt=None):
        """predict(u=None, *, dt=None)

        Move the estimate one step on, with input `u` (n_inputs,).

        A continuous model needs `dt`, the time to move on by.
        """
        if self._stand_in is not None:
            return self._stand_in.predict(u, dt=dt)
        if self.continuous or dt is not None:
            return self._predict_over(dt, u)
        self.claim()
        try:
            read_vector(u, self.u, self.m, "u", False)
            self.check(psi_nonlinear_predict(self.core, self.u), self._steps)
            self._steps += 1
        finally:
            self.busy = False

    def step(self, y, u=None, *, dt=None):
        """step(y, u=None, *, dt=None)

        Correct with `y` (n_outputs,) and `u` (n_inputs,), then predict with `u`.

        Returns the corrected state, shape (n_states,). A continuous model needs `dt`, the
        time to the next measurement.
        """
        if self._stand_in is not None:
            return self._stand_in.step(y, u, dt=dt)
        if self.continuous or dt is not None:
            return self._step_over(dt, y, u)
        self.claim()
        try:
            x = new_vector(self.n)
            read_vector(y, self.y, self.p, "y", True)
            read_vector(u, self.u, self.m, "u", False)
            self.check(psi_nonlinear_step(self.core, self.y, self.u, doubles(x)), self._steps)
            self._steps += 1
        finally:
            self.busy = False
        return x

    def reset(self):
        """Go back to the prior."""
        if self._stand_in is not None:
            return self._stand_in.reset()
        self.require_ready()
        self._restore(*self.prior)

    @property
    def x(self):
        """The current estimate of the state, shape (n_states,)."""
        if self._stand_in is not None:
            return self._stand_in.x
        self.require_ready()
        x = new_vector(self.n)
        psi_nonlinear_estimate(self.core, doubles(x), NULL, NULL)
        return x

    @property
    def P(self):
        """The covariance of `x`, shape (n_states, n_states)."""
        if self._stand_in is not None:
            return self._stand_in.P
        self.require_ready()
        P = new_matrix(self.n, self.n)
        psi_nonlinear_estimate(self.core, NULL, doubles(P), NULL)
        return P

    @property
    def loglik(self):
        """The log-likelihood of the measurements used since the prior."""
        cdef double loglik
        if self._stand_in is not None:
            return self._stand_in.loglik
        self.require_ready()
        psi_nonlinear_estimate(self.core, NULL, NULL, &loglik)
        return loglik

    def _set_up(self, model, int method, functions, x0, P0, sigma_points, int simd):
        cdef psi_nonlinear_options setup
        if self.core:
            raise RuntimeError("the filter is already initialised")
        setup.method = <psi_nonlinear_method>method
        setup.f, setup.h = function_of(functions[0]), function_of(functions[1])
        n, p = setup.f.n_states, setup.h.n_values
        angles = bytes([i in model.angles for i in range(p)])
        setup.Q, setup.R, setup.angles = data_of(model.Q, n * n), data_of(model.R, p * p), angles
        setup.alpha, setup.beta, setup.kappa = sigma_points
        self.n, self.m, self.p, self.size = n, setup.f.n_inputs, p, psi_nonlinear_size(&setup)
        self.functions, self.continuous = functions, not model.dt
        self.idle_input = None if model._h.uses_input else [0.0] * self.m
        cdef psi_nonlinear *core = self.allocate()
        self.check(psi_nonlinear_init(core, self.size, &setup, data_of(x0, n), data_of(P0, n * n),
                                      <psi_simd>simd), 0)
        self.core = core
        self.prior = self._state()

    def _clone(self):
        """A filter of the same class and state, without the attributes that Python adds."""
        self.require_ready()
        cdef NonlinearCore other = NonlinearCore.__new__(type(self))
        other.n, other.m, other.p, other.size = self.n, self.m, self.p, self.size
        other.functions, other.prior, other.idle_input = self.functions, self.prior, self.idle_input
        other.continuous, other._steps = self.continuous, self._steps
        other.core = <psi_nonlinear *>memcpy(other.allocate(), self.core, self.size)
        return other

    def _state(self):
        """The arguments of `_restore`."""
        self.require_ready()
        factor = new_matrix(self.n, self.n)
        psi_nonlinear_factor(self.core, doubles(factor))
        return self.x, factor, self.loglik, self._steps

    def _restore(self, x, factor, double loglik, Py_ssize_t steps):
        self.claim()
        try:
            self.check(psi_nonlinear_restore(self.core, data_of(x, self.n),
                                             data_of(factor, self.n * self.n), loglik), 0)
            self._steps = steps
        finally:
            self.busy = False

    def _bytes(self, size_t lanes):
        """The size of the C filter in a build whose widest vector holds `lanes` doubles."""
        self.require_ready()
        f, h = self.functions
        return psi_nonlinear_bytes(self._method, function_of(f), function_of(h), lanes)

    @property
    def _link_size(self):
        return PSI_NONLINEAR_LINK(self.n)

    def _run(self, y, u, dict history, Py_ssize_t first):
        cdef size_t done, steps = len(y)
        cdef psi_nonlinear_history rows = self.history_of(history, steps)
        cdef const double *ys = data_of(y, steps * self.p)
        cdef const double *us = data_of(u, steps * self.m)
        self.claim()
        with nogil:
            status = psi_nonlinear_run(self.core, steps, ys, us, &rows, &done)
        self.busy = False
        self._steps += done
        self.check(status, first + done)

    def _run_series(self, Y, U, dict history, loglik):
        cdef NonlinearCore fork = self._clone()
        cdef size_t i, done = 0, count = Y.shape[0], steps = Y.shape[1], n = self.n, p = self.p
        cdef psi_nonlinear_history rows = self.history_of(history, count * steps)
        cdef double *ys = data_of(Y, count * steps * p)
        cdef double *us = data_of(U, count * steps * self.m)
        cdef double *logliks = data_of(loglik, count)
        cdef psi_status status = PSI_OK
        x, factor = self._state()[:2]
        cdef const double *start = doubles(x)
        cdef const double *start_factor = doubles(factor)
        with nogil:
            for i in range(count):
                psi_nonlinear_restore(fork.core, start, start_factor, 0.0)
                status = psi_nonlinear_run(fork.core, steps, ys + i * steps * p,
                                           us + i * steps * fork.m, &rows, &done)
                if status:
                    break
                psi_nonlinear_estimate(fork.core, NULL, NULL, logliks + i)
                rows.x, rows.x_pred = skip(rows.x, steps * n), skip(rows.x_pred, steps * n)
                rows.P = skip(rows.P, steps * n * n)
                rows.P_pred = skip(rows.P_pred, steps * n * n)
                rows.innovation = skip(rows.innovation, steps * p)
                rows.innovation_cov = skip(rows.innovation_cov, steps * p * p)
        fork.check(status, done)

    def _smooth_back(self, links, x, P, Py_ssize_t first):
        """The backward pass over one block of the last run, which starts at step `first`."""
        cdef size_t done, steps = len(links)
        cdef const double *rows = data_of(links, steps * PSI_NONLINEAR_LINK(self.n))
        cdef double *xs = data_of(x, steps * self.n)
        cdef double *Ps = data_of(P, steps * self.n * self.n)
        self.claim()
        with nogil:
            status = psi_nonlinear_smooth(self.core, steps, rows, xs, Ps, &done)
        self.busy = False
        self.check(status, first + steps - 1 - done)

    cdef psi_nonlinear *allocate(self) except NULL:
        """One block holds a sample of y and of u, and then the filter."""
        self.memory = new_vector(self.p + self.m + (ALIGNMENT + self.size) // sizeof(double))
        self.y = doubles(self.memory)
        self.u = self.y + self.p
        return <psi_nonlinear *>(<size_t>(self.u + self.m) // ALIGNMENT * ALIGNMENT + ALIGNMENT)

    cdef psi_nonlinear_history history_of(self, dict history, size_t rows) except *:
        cdef size_t n = self.n, p = self.p
        if self.continuous:
            self._sampled(None)  # raises the error that asks for a sample time
        return psi_nonlinear_history(
            x=data_of(history.get("x"), rows * n),
            P=data_of(history.get("P"), rows * n * n),
            x_pred=data_of(history.get("x_pred"), rows * n),
            P_pred=data_of(history.get("P_pred"), rows * n * n),
            y_pred=data_of(history.get("y_pred"), rows * p),
            innovation=data_of(history.get("innovation"), rows * p),
            innovation_cov=data_of(history.get("innovation_cov"), rows * p * p),
            links=data_of(history.get("links"), rows * PSI_NONLINEAR_LINK(n)),
        )

    cdef inline int require_ready(self) except -1:
        if not self.core:
            raise RuntimeError("the filter is not initialised")
        return 0

    cdef inline int claim(self) except -1:
        self.require_ready()
        if self.busy:
            raise RuntimeError("the filter is in use, by another thread or by its own model")
        self.busy = True
        return 0

    cdef inline int check(self, psi_status status, Py_ssize_t step) except -1:
        if status == PSI_OK:
            return 0
        if status == PSI_CALLBACK:
            raise_callback_error()
        if status == PSI_DIVERGED or status == PSI_SINGULAR:
            from pysysid._errors import NumericalError
            raise NumericalError(f"step {step}: {psi_nonlinear_fault(self.core).decode()}", step)
        raise ValueError(psi_status_message(status).decode())
