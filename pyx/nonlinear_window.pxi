# FixedLagSmoother on a nonlinear filter; part of nonlinear.pyx.

cdef class NonlinearWindow:
    """The last lag + 1 samples with the smoother's links for them, and a filter at either end.

    `_filter` waits at the oldest sample, so it and the rows are all that need be saved. A row of
    `_u` is a step's inputs, which for a continuous model end with the interval.
    """

    cdef readonly NonlinearCore _filter
    cdef readonly cnp.ndarray _y, _u
    cdef readonly size_t _waiting
    cdef NonlinearCore ahead
    cdef Block trial
    cdef cnp.ndarray links, states, covariances, covariance
    cdef bint busy

    def __cinit__(self, NonlinearCore source not None, size_t lag, y, u, cnp.ndarray covariance):
        """Take over the private filter `source`, with checked rows `y` and `u` waiting."""
        self._filter, self.ahead, self.trial = source, source._fork(), source.block.copy()
        self._y, self._u = np.empty((lag + 1, y.shape[1])), np.empty((lag + 1, u.shape[1]))
        self._y[:len(y)], self._u[:len(u)], self._waiting = y, u, len(y)
        self.links = np.empty((lag + 1, source._link_size))
        self.states = np.empty((lag + 1, source.n))
        self.covariances, self.covariance = np.empty((lag + 1, source.n, source.n)), covariance
        self.ahead._run(y, u, {"links": self.links}, source.steps)

    @property
    def P(self):
        return None if self.covariance is None else self.covariance.copy()

    def step(self, y, u, dt):
        cdef double interval = self.ahead._interval(dt)
        if self.busy:
            raise RuntimeError("this FixedLagSmoother is in use by another thread, or by its own "
                               "model: give each a copy")
        self.busy = True
        try:
            return self.advance(y, u, interval)
        finally:
            self.busy = False

    cdef advance(self, y, u, double interval):
        """The newest sample is tried on a copy, so that a failure changes nothing."""
        cdef NonlinearCore ahead = self.ahead, source = self._filter
        cdef Block trial = self.trial
        cdef size_t n = ahead.n, p = trial.p, m = cnp.PyArray_DIM(self._u, 1), k = self._waiting
        cdef size_t link = c.PSI_NONLINEAR_LINK(n), lag = cnp.PyArray_DIM(self._y, 0) - 1
        cdef double *ys = doubles(self._y)
        cdef double *us = doubles(self._u)
        cdef double *links = doubles(self.links)
        cdef cnp.ndarray x = new_vector(n), P = new_matrix(n, n)
        cdef psi_nonlinear *f = <psi_nonlinear *>memcpy(trial.data, ahead.core, trial.size)
        cdef c.psi_nonlinear_history history
        memset(&history, 0, sizeof(history))
        history.links = links + k * link

        ahead.load(trial, y, u, STEP)
        memcpy(ys + k * p, trial.y, p * sizeof(double))
        memcpy(us + k * m, trial.u, trial.m * sizeof(double))
        if interval >= 0:
            us[k * m + m - 1] = interval
        status = c.psi_nonlinear_run(f, 1, ys + k * p, us + k * m, &history, NULL)
        if status == PSI_OK and k == lag:
            status = c.psi_nonlinear_smooth(f, lag + 1, links, doubles(self.states),
                                            doubles(self.covariances), NULL)
        if status == PSI_OK and k == lag:
            status = c.psi_nonlinear_run(<psi_nonlinear *>source.core, 1, ys, us, NULL, NULL)
        if status != PSI_OK:
            (<nonlinear_fields *>ahead.core).fault = (<nonlinear_fields *>f).fault
            ahead.check_sample(status, source.steps + k, trial, y, u, STEP)
        self.trial, ahead.block, ahead.core = ahead.block, trial, trial.data
        if k < lag:
            self._waiting += 1
            return None

        source.steps += 1
        memcpy(doubles(x), doubles(self.states), n * sizeof(double))
        memcpy(doubles(P), doubles(self.covariances), n * n * sizeof(double))
        self.covariance = P
        memmove(ys, ys + p, lag * p * sizeof(double))
        memmove(us, us + m, lag * m * sizeof(double))
        memmove(links, links + link, lag * link * sizeof(double))
        return x
