# sources: core.c rls*.c transfer*.c
"""The compiled halves of the online estimators."""

cimport numpy as cnp
from buffers cimport doubles, new_matrix, new_vector, read_vector
from libc.math cimport NAN, isnan
from libc.string cimport memcpy
from pysysid._native.base cimport Block, Core, require
from pysysid.capi cimport PSI_OK, psi_status
cimport pysysid.capi as c

import numpy as np

cnp.import_array()

MAX_PARAMETERS = c.PSI_RLS_MAX_PARAMETERS
MAX_DELAY = c.PSI_ARX_MAX_DELAY
MAX_POLES = c.PSI_TRANSFER_MAX_POLES
MOVED = c.PSI_TRANSFER_MOVED
FOLLOWS_INPUT = c.PSI_TRANSFER_FOLLOWS_INPUT
CORRELATED = c.PSI_TRANSFER_CORRELATED
LARGE = c.PSI_TRANSFER_LARGE
MISLED = c.PSI_TRANSFER_MISLED
NEVER = 2**31 - 1  # more samples than are ever held


cdef class EstimatorCore(Core):
    """A C estimator that takes `_n_measured` measurements and `_n_given` other values a step.

    A step that sets `paused` has succeeded, and leaves the rest of its work to `_review`.
    """

    cdef readonly Py_ssize_t _n_measured, _n_given, _n_parameters
    cdef Py_ssize_t state_length
    cdef bint paused

    @property
    def _samples(self):
        return self.steps

    @_samples.setter
    def _samples(self, long long count):
        self.steps = count

    cdef psi_status advance(self, const double *y, const double *u, double *error) noexcept nogil:
        return PSI_OK

    cdef void copy_theta(self, double *out) noexcept nogil:
        pass

    cdef void copy_std(self, double *out) noexcept nogil:
        pass

    cdef void copy_state(self, double *out) noexcept:
        pass

    cdef psi_status take_state(self, const double *state) noexcept:
        return PSI_OK

    cdef int start(self, Block block, Py_ssize_t n_parameters, Py_ssize_t state_length) except -1:
        """Change to a new C estimator, and keep counting the samples."""
        cdef long long steps = self.steps
        self.install(block)
        self.steps, self._n_measured, self._n_given = steps, block.p, block.m
        self._n_parameters, self.state_length = n_parameters, state_length
        return 0

    cdef cnp.ndarray step_on_sample(self):
        cdef cnp.ndarray theta = new_vector(self._n_parameters)
        cdef psi_status status = self.advance(self.block.y, self.block.u, NULL)
        if status != PSI_OK:
            self.check(status, self.steps)
        self.steps += 1
        if self.paused:
            self.resume()
        self.copy_theta(doubles(theta))
        return theta

    cdef int resume(self) except -1:
        self.paused = False
        self._review()
        return self.require_idle()

    cdef int read_sample(self, y, given, str name, bint go_missing_together=False) except -1:
        self.claim()
        try:
            read_vector(y, self.block.y, 1, "y", True)
            read_vector(given, self.block.u, self._n_given, name,
                        go_missing_together and isnan(self.block.y[0]))
        finally:
            self.busy = False
        return 0

    def _theta(self):
        cdef cnp.ndarray theta = new_vector(self._n_parameters)
        self.require_idle()
        self.copy_theta(doubles(theta))
        return theta

    def _std(self):
        cdef cnp.ndarray std = new_vector(self._n_parameters)
        self.require_idle()
        self.copy_std(doubles(std))
        return std

    def _state(self):
        cdef cnp.ndarray state = new_vector(self.state_length)
        self.require_idle()
        self.copy_state(doubles(state))
        return state

    def _set_state(self, const double[::1] state not None):
        self.require_idle()
        if state.shape[0] != self.state_length:
            raise ValueError(f"state must hold {self.state_length} values; got {state.shape[0]}")
        require(self.take_state(&state[0]), "state")

    def _run(self, const double[:, ::1] y not None, const double[:, ::1] u not None,
             double[:, ::1] theta not None, double[:, ::1] error not None, double[:, ::1] std):
        cdef Py_ssize_t k = 0, length = y.shape[0], p = self._n_parameters
        cdef psi_status status = PSI_OK
        cdef bint wants_std = std is not None
        if not (y.shape[1] == error.shape[1] == self._n_measured and u.shape[1] == self._n_given
                and u.shape[0] == theta.shape[0] == error.shape[0] == length and theta.shape[1] == p
                and (not wants_std or (std.shape[0] == length and std.shape[1] == p))):
            raise ValueError("the arrays do not fit the estimator")
        while k < length:
            self.claim()
            with nogil:
                while k < length and not self.paused:
                    status = self.advance(&y[k, 0], &u[k, 0], &error[k, 0])
                    if status != PSI_OK:
                        break
                    self.steps += 1
                    self.copy_theta(&theta[k, 0])
                    if wants_std:
                        self.copy_std(&std[k, 0])
                    k += 1
            self.busy = False
            self.check(status, self.steps)
            if self.paused:
                self.resume()
                self.copy_theta(&theta[k - 1, 0])
                if wants_std:
                    self.copy_std(&std[k - 1, 0])


cdef Block allocate(size_t size, Py_ssize_t n_measured, Py_ssize_t n_given):
    if size == 0:
        raise ValueError("the sizes are out of range")
    return Block(size, n_measured, n_given)


cdef const double *square(const double[:, ::1] matrix, Py_ssize_t size) except? NULL:
    """The entries of a matrix that the caller keeps alive, or NULL for None."""
    if matrix is None:
        return NULL
    if not matrix.shape[0] == matrix.shape[1] == size > 0:
        raise ValueError("the arrays do not fit the estimator")
    return &matrix[0, 0]


cdef c.psi_rls_options regression_options(double forgetting, double noise_variance,
                                          const double[:, ::1] drift) noexcept:
    return c.psi_rls_options(
        drift.shape[1], forgetting, noise_variance, NULL, NULL, 0, &drift[0, 0], drift.shape[0]
    )


cdef class RegressionCore(EstimatorCore):
    cdef c.psi_rls *rls

    cdef void copy_theta(self, double *out) noexcept nogil:
        memcpy(out, c.psi_rls_theta(self.rls), self._n_parameters * sizeof(double))

    cdef void copy_std(self, double *out) noexcept nogil:
        c.psi_rls_std(self.rls, out)

    @property
    def noise_variance(self):
        """The variance of the noise, given or estimated; infinite until there is a residual."""
        self.require_idle()
        return c.psi_rls_noise_variance(self.rls)


cdef class LeastSquaresCore(RegressionCore):
    def _build(self, double forgetting, double noise_variance, const double[::1] theta0 not None,
               const double[:, ::1] prior, const double[:, ::1] drift not None):
        cdef c.psi_rls_options options = regression_options(forgetting, noise_variance, drift)
        cdef Py_ssize_t n = drift.shape[1]
        cdef Block block = allocate(c.psi_rls_size(&options), 1, n)
        cdef c.psi_rls *rls = <c.psi_rls *>block.data
        if theta0.shape[0] != n or (prior is not None and prior.shape[1] != n):
            raise ValueError("the arrays do not fit the estimator")
        options.theta0 = &theta0[0]
        if prior is not None:
            options.prior, options.prior_rank = &prior[0, 0], prior.shape[0]
        require(c.psi_rls_init(rls, &options), "P0")
        self.start(block, n, c.psi_rls_state_length(rls))
        self.rls = rls

    def step(self, y, regressor):
        """Update with `y` (NaN if not measured) and `regressor` (n_parameters,); returns theta.

        Where `y` is NaN, the regressor may be too.
        """
        self.read_sample(y, regressor, "regressor", True)
        return self.step_on_sample()

    cdef psi_status advance(self, const double *y, const double *u, double *error) noexcept nogil:
        return c.psi_rls_step(self.rls, y[0], u, error)

    cdef void copy_state(self, double *out) noexcept:
        c.psi_rls_get_state(self.rls, out)

    cdef psi_status take_state(self, const double *state) noexcept:
        return c.psi_rls_set_state(self.rls, state)


cdef class ARXCore(RegressionCore):
    def _build(self, size_t na, nb, nk, size_t nc, bint offset, double forgetting):
        cdef const size_t[:, ::1] orders = np.array([nb, nk], dtype=np.uintp)
        cdef c.psi_arx_options options = c.psi_arx_options(
            na, nc, orders.shape[1], &orders[0, 0], &orders[1, 0], offset, forgetting
        )
        cdef Block block = allocate(c.psi_arx_size(&options), 1, options.n_inputs)
        cdef c.psi_arx *arx = <c.psi_arx *>block.data
        cdef size_t i, n = na + nc + offset
        for i in range(options.n_inputs):
            n += orders[0, i]
        require(c.psi_arx_init(arx, &options), "the options")
        self.start(block, n, c.psi_arx_state_length(arx))
        self.rls = c.psi_arx_regression(arx)

    def step(self, y, u=None):
        """Update with `y` (NaN if not measured) and the inputs `u` (n_inputs,); returns theta."""
        self.read_sample(y, u, "u")
        return self.step_on_sample()

    cdef psi_status advance(self, const double *y, const double *u, double *error) noexcept nogil:
        return c.psi_arx_step(<c.psi_arx *>self.core, y[0], u, error)

    cdef void copy_state(self, double *out) noexcept:
        c.psi_arx_get_state(<c.psi_arx *>self.core, out)

    cdef psi_status take_state(self, const double *state) noexcept:
        return c.psi_arx_set_state(<c.psi_arx *>self.core, state)


cdef class CoefficientCore(EstimatorCore):
    cdef Py_ssize_t n_states

    def _build(self, size_t n_states, size_t n_inputs, size_t n_outputs, bint feedthrough,
               list regressions, noise):
        """Each regression is a noise variance, a drift factor, and a transition or None.

        There is one for each row or, given the covariance `noise` of all the rows, one in all.
        """
        cdef Py_ssize_t i, n = 0, count = n_states + n_outputs
        if len(regressions) != (count if noise is None else 1):
            raise ValueError("the arrays do not fit the estimator")
        cdef Block table = Block(len(regressions) * sizeof(c.psi_rls_options))
        cdef c.psi_rls_options *rows = <c.psi_rls_options *>table.data
        cdef Block pointers = Block(len(regressions) * sizeof(double *))
        cdef const double **transitions = <const double **>pointers.data
        for i, (variance, drift, transition) in enumerate(regressions):
            rows[i] = regression_options(1.0, variance, drift)
            transitions[i] = square(transition, rows[i].n_parameters)
            n += rows[i].n_parameters
        cdef c.psi_coefficients_options options = c.psi_coefficients_options(
            n_states, n_inputs, n_outputs, feedthrough, rows
        )
        cdef c.psi_coefficients_extras extras
        extras.noise, extras.transitions = square(noise, count), transitions
        cdef size_t size = c.psi_coefficients_size_with(&options, &extras)
        cdef Block block = allocate(size, count, n_inputs)
        cdef c.psi_coefficients *estimator = <c.psi_coefficients *>block.data
        require(c.psi_coefficients_init_with(estimator, &options, &extras), "drift or transition")
        self.start(block, n, c.psi_coefficients_state_length(estimator))
        self.n_states = n_states

    def step(self, x, u=None, y=None):
        """Update with the state `x` (n_states,), input `u` (n_inputs,) and output `y` (n_outputs,).

        All three belong to the same instant. NaN in `x` or `y` means not measured. Returns theta.
        """
        self.claim()
        cdef double *sample = self.block.y
        try:
            read_vector(x, sample, self.n_states, "x", True)
            read_vector(u, self.block.u, self._n_given, "u", False)
            read_vector(y, sample + self.n_states, self._n_measured - self.n_states, "y", True)
        finally:
            self.busy = False
        return self.step_on_sample()

    def _noise_variance(self, size_t regression):
        self.require_idle()
        cdef c.psi_rls *row = c.psi_coefficients_row(<c.psi_coefficients *>self.core, regression)
        return c.psi_rls_noise_variance(row) if row else NAN

    cdef psi_status advance(self, const double *y, const double *u, double *error) noexcept nogil:
        return c.psi_coefficients_step(<c.psi_coefficients *>self.core, y, u, error)

    cdef void copy_theta(self, double *out) noexcept nogil:
        c.psi_coefficients_estimate(<c.psi_coefficients *>self.core, out, NULL)

    cdef void copy_std(self, double *out) noexcept nogil:
        c.psi_coefficients_estimate(<c.psi_coefficients *>self.core, NULL, out)

    cdef void copy_state(self, double *out) noexcept:
        c.psi_coefficients_get_state(<c.psi_coefficients *>self.core, out)

    cdef psi_status take_state(self, const double *state) noexcept:
        return c.psi_coefficients_set_state(<c.psi_coefficients *>self.core, state)


cdef class TransferCore(EstimatorCore):
    """While `_start_up` is not None, samples go to the subclass's `_collect`.

    After that they may be held for its `_review`: see `_hold`.
    """

    cdef public object _start_up
    cdef Py_ssize_t n_poles
    cdef double[:, ::1] held
    cdef Py_ssize_t room
    cdef readonly Py_ssize_t _n_held, _due, _audit_due

    def _build(self, int form, size_t n_poles, size_t n_zeros, double dt, bint euler,
               bint adapts_noise, bint offset_at_input, double delay, Q):
        cdef c.psi_transfer_options options = c.psi_transfer_options(
            <c.psi_transfer_form>form, n_poles, n_zeros, dt, euler, adapts_noise, offset_at_input
        )
        cdef c.psi_transfer_extras extras = c.psi_transfer_extras(True, delay, square(Q, n_poles))
        cdef Block block = allocate(c.psi_transfer_size_with(&options, &extras), 1, 1)
        cdef c.psi_transfer *f = <c.psi_transfer *>block.data
        require(c.psi_transfer_init_with(f, &options, &extras), "the options")
        self.start(block, c.psi_transfer_n_parameters(f), c.psi_transfer_state_length(f))
        self.n_poles = n_poles

    def __cinit__(self):
        self._due = self._audit_due = NEVER

    def _hold(self, double[:, ::1] rows not None, Py_ssize_t count, Py_ssize_t due,
              Py_ssize_t audit_due):
        """Write [y, u, error] of each sample to `rows`, of which `count` are filled already.

        `_review` is called when they run out, when `audit_due` of them are filled, and on a doubt
        once `due` of them are.
        """
        self.require_idle()
        if rows.shape[1] != 3 or not 0 <= count <= rows.shape[0]:
            raise ValueError("the arrays do not fit the estimator")
        self.held, self.room, self._n_held, self._due = rows, rows.shape[0], count, due
        self._audit_due = audit_due

    def _doubts(self):
        self.require_idle()
        return c.psi_transfer_doubts(<c.psi_transfer *>self.core)

    def _restart(self):
        self.require_idle()
        c.psi_transfer_restart(<c.psi_transfer *>self.core)

    def step(self, y, u):
        """Update with the output `y` (NaN if not measured) and the input `u`; returns theta.

        `u` is the input applied from this sample to the next.
        """
        self.read_sample(y, u, "u")
        if self._start_up is None:
            return self.step_on_sample()
        return self._collect(self.block.y[0], self.block.u[0])

    def _system(self, const double[::1] theta not None):
        """The discrete [A B; C D] for `theta`; NaN if it overflows."""
        cdef cnp.ndarray system = new_matrix(self.n_poles + 1, self.n_poles + 1)
        self.require_idle()
        if theta.shape[0] != self._n_parameters:
            raise ValueError("the arrays do not fit the estimator")
        if c.psi_transfer_system(<c.psi_transfer *>self.core, &theta[0], doubles(system)):
            system.fill(NAN)
        return system

    cdef psi_status advance(self, const double *y, const double *u, double *error) noexcept nogil:
        cdef c.psi_transfer *f = <c.psi_transfer *>self.core
        cdef double innovation
        cdef double *row
        cdef psi_status status = c.psi_transfer_step(f, y[0], u[0], &innovation)
        if status != PSI_OK:
            return status
        if error:
            error[0] = innovation
        if self._n_held < self.room:
            row = &self.held[self._n_held, 0]
            row[0], row[1], row[2] = y[0], u[0], innovation
            self._n_held += 1
        self.paused = 0 < self.room == self._n_held or self._n_held >= self._audit_due or (
            self._n_held >= self._due and c.psi_transfer_doubts(f)
        )
        return PSI_OK

    cdef void copy_theta(self, double *out) noexcept nogil:
        cdef const double *theta = c.psi_transfer_theta(<c.psi_transfer *>self.core)
        memcpy(out, theta, self._n_parameters * sizeof(double))

    cdef void copy_std(self, double *out) noexcept nogil:
        c.psi_transfer_std(<c.psi_transfer *>self.core, out)

    cdef void copy_state(self, double *out) noexcept:
        c.psi_transfer_get_state(<c.psi_transfer *>self.core, out)

    cdef psi_status take_state(self, const double *state) noexcept:
        return c.psi_transfer_set_state(<c.psi_transfer *>self.core, state)
