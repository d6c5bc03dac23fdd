# sources: core.c hermite*.c
"""The Hermite filter's per-sample methods and batch runs: see pysysid/hermite.h."""

import numpy as np

from pysysid._errors import NumericalError

cimport numpy as cnp
from buffers cimport doubles, new_matrix, new_vector, read_vector
from libc.string cimport memcpy
from pysysid.capi cimport (
    PSI_CALLBACK, PSI_DIVERGED, PSI_HERMITE_FUSED, PSI_HERMITE_MAX_BYTES, PSI_HERMITE_MAX_GRID,
    PSI_HERMITE_MAX_NODES, PSI_HERMITE_MAX_ORDER, PSI_HERMITE_SERIES, PSI_OK, PSI_SINGULAR,
    psi_hermite, psi_hermite_automatic_order, psi_hermite_coefficients, psi_hermite_correct,
    psi_hermite_density, psi_hermite_estimate, psi_hermite_get_state, psi_hermite_history,
    psi_hermite_init, psi_hermite_max_order, psi_hermite_options, psi_hermite_predict,
    psi_hermite_run, psi_hermite_set_state, psi_hermite_size, psi_hermite_state, psi_hermite_step,
    psi_hermite_terms, psi_simd, psi_status, psi_status_message,
)
from psi_function cimport function_of, raise_callback_error

cnp.import_array()


MAX_ORDER = PSI_HERMITE_MAX_ORDER
MAX_NODES = PSI_HERMITE_MAX_NODES
MAX_GRID = PSI_HERMITE_MAX_GRID
MAX_BYTES = PSI_HERMITE_MAX_BYTES


def automatic_order(size_t n_states):
    return psi_hermite_automatic_order(n_states)


cdef int fail(psi_status status, size_t step) except -1:
    if status == PSI_CALLBACK:
        raise_callback_error()
    problem = psi_status_message(status).decode()
    if status == PSI_SINGULAR:
        problem = "y contradicts what is known exactly: the innovation covariance is singular"
    elif status == PSI_DIVERGED:
        problem = ("x, P or the log-likelihood is no longer finite, or f or h is not finite "
                   "where the state may be")
    raise NumericalError(f"step {step}: {problem}", step)


cdef cnp.ndarray aligned_vector(Py_ssize_t size):
    """On a cache line, so that no vector load straddles two."""
    cdef cnp.ndarray block = new_vector(size + 8)
    cdef Py_ssize_t skip = (64 - <size_t>doubles(block) % 64) // sizeof(double)
    return block[skip:skip + size]


cdef psi_hermite_density describe(density):
    """A view of a HermiteDensity, which must outlive it."""
    return psi_hermite_density(
        doubles(density.mean), doubles(density.cov), density.order, doubles(density._series)
    )


cdef class Rows:
    """The arrays of a history, for one series or for several of the same length."""

    cdef char *start[10]
    cdef Py_ssize_t stride[10]

    def __cinit__(self, dict history):
        cdef cnp.ndarray array
        names = ("x_pred", "P_pred", "y_pred", "innovation", "innovation_cov", "x", "P",
                 "_coefficients", "order", "fell_back")
        for i, name in enumerate(names):
            if name in history:
                array = history[name]
                self.start[i] = cnp.PyArray_BYTES(array)
                self.stride[i] = cnp.PyArray_STRIDE(array, 0)

    cdef inline void *at(self, int field, Py_ssize_t series) noexcept nogil:
        return self.start[field] + series * self.stride[field] if self.start[field] else NULL

    cdef psi_hermite_history of(self, Py_ssize_t i) noexcept nogil:
        return psi_hermite_history(
            <double *>self.at(0, i), <double *>self.at(1, i), <double *>self.at(2, i),
            <double *>self.at(3, i), <double *>self.at(4, i), <double *>self.at(5, i),
            <double *>self.at(6, i), <double *>self.at(7, i), <int *>self.at(8, i),
            <unsigned char *>self.at(9, i),
        )


cdef class HermiteCore:
    """Runs a psi_hermite. `_stand_in`, if it is set, is a filter that does the work instead."""

    cdef psi_hermite *core
    cdef cnp.ndarray memory, y, u
    cdef object functions
    cdef dict prior
    cdef Py_ssize_t n, m, p
    cdef bint busy
    cdef public object _stand_in, _idle_input

    def _create(self, functions, const unsigned char[::1] angle, prior, process_noise,
                measurement_noise, bint series, int order, int degree, int nodes, int simd):
        """Returns False, with nothing allocated, if the filter would be too large."""
        cdef psi_hermite_options config = psi_hermite_options(
            function_of(functions[0]), function_of(functions[1]), &angle[0], describe(prior),
            describe(process_noise), describe(measurement_noise),
            PSI_HERMITE_SERIES if series else PSI_HERMITE_FUSED, order, degree, nodes,
        )
        cdef size_t size = psi_hermite_size(&config)
        if not size:
            return False
        cdef cnp.ndarray memory = aligned_vector(size // sizeof(double))
        cdef psi_status status = psi_hermite_init(
            <psi_hermite *>doubles(memory), size, &config, <psi_simd>simd
        )
        if status != PSI_OK:
            fail(status, 0)
        self.attach(memory, functions, config.f.n_states, config.f.n_inputs, config.h.n_values)
        self.prior = self._get_state()
        return True

    def _duplicate(self, HermiteCore other):
        """Become a copy of `other`, with a log-likelihood of zero."""
        other.require_core()
        cdef cnp.ndarray memory = aligned_vector(len(other.memory))
        other.require_idle()  # and it stays so: nothing here lets another thread run
        memcpy(doubles(memory), other.core, cnp.PyArray_NBYTES(memory))
        self.attach(memory, other.functions, other.n, other.m, other.p)
        self.prior, self._idle_input = other.prior, other._idle_input
        cdef psi_hermite_state now = self.state()
        if now.loglik:
            now.loglik = 0.0
            self.resume(now)

    cdef int attach(self, cnp.ndarray memory, functions, Py_ssize_t n, Py_ssize_t m,
                    Py_ssize_t p) except -1:
        if self.core:
            raise RuntimeError("a filter cannot be initialised twice")
        self.memory, self.functions, self.n, self.m, self.p = memory, functions, n, m, p
        self.y, self.u = new_vector(p), new_vector(m)
        self.core = <psi_hermite *>doubles(memory)
        return 0

    cdef inline int require_core(self) except -1:
        if not self.core:
            raise RuntimeError("this filter has not been initialised")
        return 0

    cdef inline int require_idle(self) except -1:
        self.require_core()
        if self.busy:
            raise RuntimeError("this filter is in use: give each thread its own copy")
        return 0

    cdef inline int claim(self) except -1:
        self.require_idle()
        self.busy = True
        return 0

    cdef psi_hermite_state state(self) except *:
        cdef psi_hermite_state now
        self.require_core()
        psi_hermite_get_state(self.core, &now)
        return now

    cdef inline int check(self, psi_status status) except -1:
        cdef psi_hermite_state now
        if status != PSI_OK:
            psi_hermite_get_state(self.core, &now)
            fail(status, now.steps)
        return 0

    def correct(self, y, u=None):
        """Take in the measurement `y` (n_outputs,), NaN where missing.

        `u` (n_inputs,) may be left out if h is traced and does not use it.
        """
        if self._stand_in is not None:
            return self._stand_in.correct(y, u)
        self.claim()
        try:
            read_vector(y, doubles(self.y), self.p, "y", True)
            read_vector(self._idle_input if u is None else u, doubles(self.u), self.m, "u", False)
            self.check(psi_hermite_correct(self.core, doubles(self.y), doubles(self.u)))
        finally:
            self.busy = False

    def predict(self, u=None):
        """Move one sample ahead under the input `u` (n_inputs,)."""
        if self._stand_in is not None:
            return self._stand_in.predict(u)
        self.claim()
        try:
            read_vector(u, doubles(self.u), self.m, "u", False)
            self.check(psi_hermite_predict(self.core, doubles(self.u)))
        finally:
            self.busy = False

    def step(self, y, u=None):
        """`correct`, then `predict`. Returns the corrected mean, shape (n_states,)."""
        if self._stand_in is not None:
            return self._stand_in.step(y, u)
        cdef cnp.ndarray x = new_vector(self.n)
        self.claim()
        try:
            read_vector(y, doubles(self.y), self.p, "y", True)
            read_vector(u, doubles(self.u), self.m, "u", False)
            self.check(psi_hermite_step(self.core, doubles(self.y), doubles(self.u), doubles(x)))
        finally:
            self.busy = False
        return x

    def reset(self):
        """Go back to the prior, with a log-likelihood of zero."""
        if self._stand_in is not None:
            return self._stand_in.reset()
        self._set_state(self.prior)

    @property
    def x(self):
        """The current mean, shape (n_states,)."""
        if self._stand_in is not None:
            return self._stand_in.x
        cdef cnp.ndarray x = new_vector(self.n)
        self.require_idle()
        psi_hermite_estimate(self.core, doubles(x), NULL)
        return x

    @property
    def P(self):
        """The current covariance, shape (n_states, n_states)."""
        if self._stand_in is not None:
            return self._stand_in.P
        cdef cnp.ndarray P = new_matrix(self.n, self.n)
        self.require_idle()
        psi_hermite_estimate(self.core, NULL, doubles(P))
        return P

    @property
    def loglik(self):
        """The log-likelihood of the measurements so far."""
        if self._stand_in is not None:
            return self._stand_in.loglik
        return self.state().loglik

    @property
    def fallbacks(self):
        """How many half steps so far broke down and fell back to a lower order."""
        return self.state().fallbacks if self._stand_in is None else 0

    @property
    def _max_order(self):
        self.require_core()
        return psi_hermite_max_order(self.core)

    def _bytes(self):
        """The size of the C filter."""
        self.require_core()
        return cnp.PyArray_NBYTES(self.memory)

    def _coefficients(self):
        cdef cnp.ndarray c = new_vector(psi_hermite_terms(self.n, self._max_order))
        self.claim()
        try:
            self.check(psi_hermite_coefficients(self.core, doubles(c)))
        finally:
            self.busy = False
        return c

    def _get_state(self):
        self.require_idle()
        cdef psi_hermite_state now = self.state()
        cdef Py_ssize_t i, first = psi_hermite_terms(self.n, 2)
        cdef Py_ssize_t count = psi_hermite_terms(self.n, now.order)
        return {
            "mean": np.array([now.mean[i] for i in range(self.n)]),
            "factor": np.array([now.factor[i] for i in range(self.n * self.n)]).reshape(self.n, -1),
            "order": now.order,
            "coefficients": np.array([now.coefficients[i] for i in range(first, count)]),
            "input": np.array([now.input[i] for i in range(self.m)]) if now.predicted else None,
            "fell_back": bool(now.fell_back),
            "steps": now.steps,
            "fallbacks": now.fallbacks,
            "loglik": now.loglik,
        }

    def _set_state(self, dict state):
        """The arrays of `state` must be as `_get_state` gives them."""
        self.claim()
        try:
            c = np.concatenate([np.zeros(psi_hermite_terms(self.n, 2)), state["coefficients"]])
            self.resume(psi_hermite_state(
                doubles(state["mean"]), doubles(state["factor"]), doubles(c),
                doubles(state["input"]), state["order"], state["input"] is not None,
                state["fell_back"], state["steps"], state["fallbacks"], state["loglik"],
            ))
        finally:
            self.busy = False

    cdef int resume(self, psi_hermite_state state) except -1:
        return self.check(psi_hermite_set_state(self.core, &state))

    def _run(self, const double[:, ::1] y, const double[:, ::1] u, dict history, size_t first):
        cdef psi_hermite_history rows = Rows(history).of(0)
        cdef psi_status status
        cdef size_t done
        self.claim()
        with nogil:
            status = psi_hermite_run(self.core, y.shape[0], &y[0, 0], &u[0, 0], &rows, &done)
        self.busy = False
        if status != PSI_OK:
            fail(status, first + done)

    def _run_each(self, HermiteCore start, const double[:, :, ::1] Y, const double[:, :, ::1] U,
                  dict history, double[::1] loglik):
        """Run each series from the estimate of `start`, a filter just like this one."""
        cdef Rows arrays = Rows(history)
        cdef psi_hermite_history rows
        cdef psi_hermite_state first = start.state(), last
        cdef psi_status status = PSI_OK
        cdef size_t done = 0
        cdef Py_ssize_t i
        self.claim()
        with nogil:
            for i in range(Y.shape[0]):
                rows = arrays.of(i)
                status = psi_hermite_set_state(self.core, &first)
                if status == PSI_OK:
                    status = psi_hermite_run(self.core, Y.shape[1], &Y[i, 0, 0], &U[i, 0, 0],
                                             &rows, &done)
                if status != PSI_OK:
                    break
                psi_hermite_get_state(self.core, &last)
                loglik[i] = last.loglik
        self.busy = False
        if status != PSI_OK:
            fail(status, done)
