# The compiled half of FixedLagSmoother; part of kalman.pyx.

from libc.string cimport memmove
from pysysid.capi cimport PSI_BAD_INPUT


cdef class FixedLagCore(base.Core):
    """A filter that waits at the oldest sample of a window, and smooths the window anew.

    That is done on a copy of the filter, which is this object's own block.
    """

    cdef public object _window  # does all the work instead, for a nonlinear filter
    cdef readonly KalmanCore _filter
    cdef readonly cnp.ndarray _y, _u
    cdef readonly size_t _waiting
    cdef cnp.ndarray tape, carry, states, covariances, covariance
    cdef cnp.ndarray late  # the inputs that arrive during the window, behind a dead time

    def _setup(self, KalmanCore source not None, size_t lag, y, u, cnp.ndarray covariance):
        """Take over the private filter `source`, with checked rows `y` and `u` waiting."""
        source.require_ready()
        cdef kalman_fields *f = fields(source.f)
        rows_y, rows_u = np.empty((lag + 1, f.p)), np.empty((lag + 1, f.m))
        rows_y[:len(y)], rows_u[:len(u)] = y, u
        arrays = (np.empty((lag + 1, psi_kalman_tape_length(source.f))),
                  np.empty(psi_kalman_carry_length(source.f)),
                  np.empty((lag + 1, f.n)), np.empty((lag + 1, f.n, f.n)))
        self.late = np.empty_like(rows_u) if source.delay else None
        self.tape, self.carry, self.states, self.covariances = arrays
        self._filter, self._y, self._u, self._waiting = source, rows_y, rows_u, len(y)
        self.covariance = covariance
        self.install(source.block.copy())

    @property
    def P(self):
        """The covariance (n_states, n_states) of the last state returned; None before that."""
        if self._window is not None:
            return self._window.P
        return None if self.covariance is None else self.covariance.copy()

    def step(self, y, u=None, *, dt=None):
        """step(y, u=None, *, dt=None)

        Take in y[k] (n_outputs,) and u[k] (n_inputs,), and return the state at k - lag.

        The state has shape (n_states,). The first `lag` calls return None. A continuous model
        needs `dt`, the time to the next measurement.
        """
        if self._window is not None:
            return self._window.step(y, u, dt)
        self.require_ready()
        if dt is not None:
            self._filter._interval(dt)
        cdef KalmanCore source = self._filter
        cdef Block block = source.block
        cdef size_t n = source.n, m = block.m, p = block.p
        cdef cnp.ndarray x = new_vector(n), P = new_matrix(n, n)
        cdef psi_kalman_job job = source.schedule
        source.load(block, y, u, STEP)
        job.count = self._waiting + 1
        source._require_steps(job.count, True)
        job.y, job.u = doubles(self._y), doubles(self._u)
        memcpy(doubles(self._y) + self._waiting * p, block.y, p * sizeof(double))
        memcpy(doubles(self._u) + self._waiting * m, block.u, m * sizeof(double))
        if source.delay:
            if psi_delayed_input(source.f, block.u) == block.u:
                source.check_sample(PSI_BAD_INPUT, source.steps + self._waiting, block, y, u, STEP)
            psi_delayed_read(source.f, job.count, job.u, doubles(self.late))
            job.u = doubles(self.late)

        job.records, job.tape = True, doubles(self.tape)
        cdef psi_kalman *scratch = <psi_kalman *>memcpy(self.core, source.core, block.size)
        cdef psi_status status = psi_kalman_work(scratch, &job)
        cdef bint full = job.count == <size_t>cnp.PyArray_DIM(self._y, 0)
        if status == PSI_OK and full:
            job.x, job.P = doubles(self.states), doubles(self.covariances)
            memset(doubles(self.carry), 0, cnp.PyArray_NBYTES(self.carry))
            status = psi_kalman_work_back(scratch, &job, doubles(self.carry))
        source.check_sample(status, fields(source.f).step + job.done, block, y, u, STEP)
        if not full:
            self._waiting += 1
            return None

        memcpy(doubles(x), job.x, n * sizeof(double))
        memcpy(doubles(P), job.P, n * n * sizeof(double))
        self.covariance = P
        job.count, job.records, job.x = 1, False, NULL
        psi_kalman_work(source.f, &job)
        if source.delay:
            psi_delayed_push(source.f, 1, doubles(self._u))
        source.steps += 1
        memmove(doubles(self._y), job.y + p, self._waiting * p * sizeof(double))
        memmove(doubles(self._u), doubles(self._u) + m, self._waiting * m * sizeof(double))
        return x
