# sources: core.c covariance.c hermite_terms.c likelihood*.c particle*.c
"""The particle filter's per-sample methods and batch runs: see pysysid/particle.h."""

cimport numpy as cnp
cimport pysysid._native.base as base
cimport pysysid.capi as c
from buffers cimport doubles, new_matrix, new_vector
from libc.string cimport memcpy
from psi_density cimport density_of
from psi_function cimport function_of
from pysysid._native.base cimport (
    CORRECT, PREDICT, STEP, Block, FilterCore, Halves, fit_report, require,
)
from pysysid.capi cimport PSI_OK, psi_function, psi_particle, psi_particle_state, psi_status

cnp.import_array()

MAX_PARTICLES = c.PSI_PARTICLE_MAX_COUNT


cdef extern from "particle/particle_internal.h" nogil:
    ctypedef struct particle_fields "psi_particle":
        size_t width, count, reported
        unsigned long long stream
        int now

    size_t psi_particle_bytes(const c.psi_particle_options *options, bint Q_is_density)
    psi_status psi_particle_make(psi_particle *filter, size_t size,
                                 const c.psi_particle_options *options, bint Q_is_density,
                                 c.psi_simd simd)
    bint psi_particle_takes(const psi_particle *filter, const c.psi_sensor *sensor)


cdef const psi_function *optional(owner) except? NULL:
    if owner is None:
        return NULL
    return function_of(owner)


cdef c.psi_sensor sensor_of(compiled) except *:
    """A view of a `CompiledSensor`, which must outlive it."""
    return c.psi_sensor(function_of(compiled.h), doubles(compiled.R), optional(compiled.varying_R),
                        <bytes>compiled.angles)


cdef copy_of(const double *values, Py_ssize_t size, shape=-1):
    if not values:
        return None
    array = new_vector(size)
    memcpy(doubles(array), values, size * sizeof(double))
    return array.reshape(shape)


cdef class ParticleCore(FilterCore):
    """Runs a psi_particle. `functions` is its `Parts`, and the sensors that it has room for.

    A correction whose effective sample size is below `least_ess` calls `_degenerated`, once.
    """

    cdef double least_ess
    cdef bint has_warned

    def _setup(self, parts, tuple sensors=()):
        """Start from the prior. For a continuous model, the block ends with room for u and dt."""
        cdef Block views = Block(len(sensors) * sizeof(c.psi_sensor))
        for i, sensor in enumerate(sensors):
            (<c.psi_sensor *>views.data)[<size_t>i] = sensor_of(sensor)
        cdef c.psi_particle_options options = c.psi_particle_options(
            function_of(parts.f), function_of(parts.h), density_of(parts.prior),
            density_of(parts.process_noise), density_of(parts.measurement_noise), parts.particles,
            parts.seed, <bytes>parts.angles, parts.gate, optional(parts.varying_Q),
            optional(parts.varying_R), doubles(parts.input_cov), optional(parts.f_by_input),
            optional(parts.h_by_input), doubles(parts.bounds), optional(parts.normalize),
            <bytes>parts.circular, <c.psi_sensor *>views.data, len(sensors),
        )
        cdef bint timed = parts.dt == 0
        cdef size_t m = options.h.n_inputs, size = psi_particle_bytes(&options, timed)
        cdef Block block = Block(size + timed * (m + 1) * sizeof(double), options.h.n_values, m)
        status = psi_particle_make(<psi_particle *>block.data, size, &options, timed,
                                   <c.psi_simd>parts.simd)
        if status == c.PSI_CALLBACK:
            self.check(status, 0)
        require(status, "the model and the prior")
        self.install(block)
        self.n, self.functions, self.dt = options.f.n_states, (parts, sensors), parts.dt
        self.idle_input = None if parts.measures_input else [0.0] * block.m
        self.own_fields, self.prior = ("ess", "rejected", "links"), self._get_state()
        self.least_ess, self.has_warned = parts.least_ess, False

    def _rebuild(self, parts=None, tuple sensors=()):
        """Go on from the same state with other `Parts`, or with room for more sensors."""
        state, report, has_warned = self._get_state(), self.report, self.has_warned
        self._setup(parts or self.functions[0], self.functions[1] + sensors)
        self._set_state(state)
        self.report, self.has_warned = report, has_warned

    @property
    def _parts(self):
        self.require_ready()
        return self.functions[0]

    cdef inline psi_particle *own(self) noexcept nogil:
        return <psi_particle *>self.core

    cdef inline particle_fields *fields(self) noexcept nogil:
        return <particle_fields *>self.core

    cdef double *inputs(self, double interval) noexcept:
        """The block's u, as a prediction takes it."""
        if self.dt:
            return self.block.u
        cdef double *u = self.block.y - self.block.m - 1
        memcpy(u, self.block.u, self.block.m * sizeof(double))
        u[self.block.m] = interval
        return u

    cdef int review(self, int before) except -1:
        """After a correction. A warning that is raised as an error takes it back."""
        if c.psi_particle_ess(self.own()) < self.least_ess and not self.has_warned:
            try:
                self._degenerated(self.steps, c.psi_particle_ess(self.own()))
            except BaseException:
                self.fields().now = before
                raise
            self.has_warned = True
        return self.take_report()

    cdef int advance(self, Halves halves, double interval, double *x) except -1:
        cdef int before = self.fields().now
        cdef psi_status status
        if halves == PREDICT:
            return c.psi_particle_predict(self.own(), self.inputs(interval))
        if halves == STEP:
            status = c.psi_particle_step(self.own(), self.block.y, self.inputs(interval), x)
        else:
            status = c.psi_particle_correct(self.own(), self.block.y, self.block.u)
        if status == PSI_OK:
            self.review(before)
        return status

    cdef object take_over(self, Halves halves, y, u, dt):
        """A prediction over no time needs no `u`, and is no step."""
        cdef double interval = self._interval(dt)
        if interval:
            return self.take(halves, y, u, interval)
        if halves == STEP:
            FilterCore.correct(self, y, u)
            return self.x
        if u is not None:
            self.take(PREDICT, None, u, 0)
            self.steps -= 1

    def _correct_by(self, y, u, compiled, cnp.ndarray R):
        """`correct`, with a `CompiledSensor` for this filter, or a checked R, or both."""
        cdef c.psi_sensor sensor
        cdef Block sample = self.block
        if compiled is not None:
            sensor = sensor_of(compiled)
            sample = Block(0, sensor.h.n_values, sensor.h.n_inputs)
            if not psi_particle_takes(self.own(), &sensor):
                self._rebuild(None, (compiled,))
        if u is None:
            u = self.idle_input if compiled is None else compiled.idle_input
        self.load(sample, y, u, CORRECT)
        self.claim()
        cdef int before = self.fields().now
        try:
            status = c.psi_particle_correct_with(self.own(), NULL if compiled is None else &sensor,
                                                 sample.y, sample.u, doubles(R))
            if status == PSI_OK:
                self.review(before)
        finally:
            self.busy = False
        self.check_sample(status, self.steps, sample, y, u, CORRECT)

    def _predict_by(self, u, dt, cnp.ndarray Q not None):
        """`predict`, with a checked Q."""
        cdef double interval = self._interval(dt)
        if interval == 0:
            return self.take_over(PREDICT, None, u, dt)
        self.load(self.block, None, u, PREDICT)
        self.claim()
        status = c.psi_particle_predict_with(self.own(), self.inputs(interval), doubles(Q))
        self.busy = False
        self.check_sample(status, self.steps, self.block, None, u, PREDICT)
        self.steps += 1

    cdef psi_status run(self, size_t count, double **rows, size_t *done) noexcept nogil:
        cdef c.psi_particle_history history = c.psi_particle_history(
            x=rows[base.X], P=rows[base.P], x_pred=rows[base.X_PRED], P_pred=rows[base.P_PRED],
            y_pred=rows[base.Y_PRED], innovation=rows[base.INNOVATION],
            innovation_cov=rows[base.INNOVATION_COV], ess=rows[base.OWN],
            rejected=<unsigned char *>rows[base.OWN + 1], links=rows[base.OWN + 2],
        )
        return c.psi_particle_run(self.own(), count, rows[base.Y], rows[base.U], &history, done)

    cdef void estimate(self, double *x, double *P) noexcept:
        c.psi_particle_estimate(self.own(), x, P, NULL)

    cdef psi_status set_estimate(self, const double *x, const double *P) noexcept:
        return c.psi_particle_set_estimate(self.own(), x, P)

    cdef int take_report(self) except -1:
        fit_report(self, self.fields().reported)
        c.psi_particle_innovation(self.own(), self.report.innovation, self.report.cov,
                                  self.report.rejected)
        return 0

    cdef double get_loglik(self) noexcept nogil:
        cdef double loglik
        c.psi_particle_estimate(self.own(), NULL, NULL, &loglik)
        return loglik

    cdef int restart(self) except -1:
        self._set_state(self.prior)
        self.has_warned = False
        return 0

    cdef psi_status rewind(self, const void *start) noexcept nogil:
        """On the next stream."""
        cdef unsigned long long stream = self.fields().stream
        memcpy(self.core, start, self.block.size)
        c.psi_particle_set_stream(self.own(), stream + 1)
        return PSI_OK

    def _set_stream(self, unsigned long long stream):
        self.require_idle()
        c.psi_particle_set_stream(self.own(), stream)

    cdef str fault(self, psi_status status):
        if status in (c.PSI_DIVERGED, c.PSI_SINGULAR, c.PSI_INDEFINITE):
            return c.psi_particle_fault(self.own()).decode()
        return FilterCore.fault(self, status)

    @property
    def _width(self):
        self.require_ready()
        return self.fields().width

    @property
    def _ess(self):
        self.require_ready()
        return c.psi_particle_ess(self.own())

    def _sample(self):
        """Points (n, width) and their weights."""
        x, weights = new_matrix(self.n, self._width), new_vector(self._width)
        self.claim()
        status = c.psi_particle_sample(self.own(), doubles(x), doubles(weights))
        self.busy = False
        self.check(status, self.steps)
        return x, weights

    def _get_state(self):
        cdef Py_ssize_t n = self.n, width = self._width
        cdef psi_particle_state now
        c.psi_particle_get_state(self.own(), &now)
        return {
            "x": copy_of(now.x, n * width, (n, width)),
            "weights": copy_of(now.weights, width),
            "log_weights": copy_of(now.log_weights, width),
            "mean": copy_of(now.mean, n),
            "noise": copy_of(now.noise, n * n, (n, n)),
            "factors": copy_of(now.factors, n * n * width, (n, n, width)),
            "gaussian": bool(now.gaussian),
            "ess": now.ess,
            "variety": now.variety,
            "loglik": now.loglik,
            "draws": now.draws,
            "steps": self.steps,
        }

    def _set_state(self, dict state):
        """The arrays of `state` must be as `_get_state` gives them."""
        cdef long long steps = state["steps"]
        cdef psi_particle_state new = psi_particle_state(
            doubles(state["x"]), doubles(state["weights"]), doubles(state["log_weights"]),
            doubles(state["mean"]), doubles(state["noise"]), doubles(state["factors"]),
            state["gaussian"], state["ess"], state["variety"], state["loglik"], state["draws"],
        )
        self.require_idle()
        require(c.psi_particle_set_state(self.own(), &new), "the state")
        self.steps = steps

    @property
    def _sizes(self):
        """The lengths of a row of links, and of the backward pass's paths."""
        self.require_ready()
        cdef size_t n = self.n, count = self.fields().count
        return c.PSI_PARTICLE_LINK(n, count), c.PSI_PARTICLE_PATHS(n, count)

    def _run_back(self, cnp.ndarray links, cnp.ndarray paths, cnp.ndarray x, cnp.ndarray P,
                  cnp.ndarray points, size_t first):
        """The backward pass over contiguous rows, from step `first`. `points` may be None."""
        cdef size_t count = len(links)
        cdef double *arrays[5]
        for i, array in enumerate((links, paths, x, P, points)):
            arrays[<int>i] = doubles(array)
        self.claim()
        with nogil:
            status = c.psi_particle_smooth(self.own(), count, arrays[0], arrays[1], arrays[2],
                                           arrays[3], arrays[4])
        self.busy = False
        self.check(status, first)
