# What a nonlinear filter is made from, and what a call may bring; part of nonlinear.pyx.

cdef const psi_function *optional_function(owner) except? NULL:
    if owner is None:
        return NULL
    return function_of(owner)


cdef int describe(c.psi_sensor *sensor, compiled) except -1:
    """A view of a `CompiledSensor`, which must outlive it."""
    h, R, varying_R, angles, _ = <tuple>compiled
    sensor.h, sensor.R, sensor.angles = function_of(h), doubles(R), <bytes>angles
    sensor.varying_R = optional_function(varying_R)
    return 0


cdef class Setup:
    """The C options and extras of a filter, with all that they point to. It never changes.

    `parts` has the members by name; `sensors` are those that it makes room for.
    """

    cdef c.psi_nonlinear_options options
    cdef c.psi_nonlinear_extras extras
    cdef psi_function h
    cdef bytes angles
    cdef dict parts
    cdef tuple sensors
    cdef Block views

    def __cinit__(self, dict parts not None, tuple sensors not None):
        cdef c.psi_nonlinear_options *options = &self.options
        cdef c.psi_nonlinear_extras *extras = &self.extras
        self.parts, self.sensors = parts, sensors
        options.method = <psi_nonlinear_method>parts["method"]
        options.f, options.h = function_of(parts["f"]), &self.h
        self.h = function_of(parts["h"])[0]
        self.h.n_inputs = options.f.n_inputs  # it reads the first of them
        options.Q, options.R = doubles(parts["Q"]), doubles(parts["R"])
        self.angles = bytes([i in parts["angles"] for i in range(self.h.n_values)])
        options.angles = self.angles
        options.alpha, options.beta, options.kappa = parts["sigma_points"]

        extras.gate, extras.iterations = parts["gate"], parts["iterations"]
        extras.varying_Q = optional_function(parts.get("varying_Q"))
        extras.varying_R = optional_function(parts.get("varying_R"))
        extras.f_by_input = optional_function(parts.get("f_by_input"))
        extras.h_by_input = optional_function(parts.get("h_by_input"))
        extras.normalize = optional_function(parts.get("normalize"))
        extras.input_cov = doubles(parts.get("input_cov"))
        extras.bounds = doubles(parts.get("bounds"))
        if sensors:
            self.views = Block(len(sensors) * sizeof(c.psi_sensor))
            extras.sensors, extras.n_sensors = <c.psi_sensor *>self.views.data, len(sensors)
        for i, sensor in enumerate(sensors):
            describe(<c.psi_sensor *>self.views.data + <size_t>i, sensor)

    cdef Block new_filter(self, const double *x0, const double *P0):
        """For a continuous model, the block ends with room for a step's inputs and interval."""
        cdef size_t inputs = self.options.f.n_inputs, dt_is_given = self.parts["dt"] == 0
        cdef size_t size = c.psi_nonlinear_size_with(&self.options, &self.extras)
        cdef Block block = Block(size + dt_is_given * inputs * sizeof(double), self.h.n_values,
                                 self.parts["n_inputs"])
        cdef psi_nonlinear *f = <psi_nonlinear *>block.data
        require(c.psi_nonlinear_init_with(f, size, &self.options, &self.extras, x0, P0,
                                          <c.psi_simd>self.parts["simd"]),
                "the model and the prior")
        if dt_is_given:
            psi_nonlinear_set_timed(f, inputs, True)
        if self.parts["traced"]:
            psi_nonlinear_set_exact(f)
        return block


cdef cnp.ndarray as_covariance(value, str name, Py_ssize_t size):
    """A private matrix. Plain floats are left for C to check; see `refuse`."""
    cdef cnp.ndarray matrix = new_matrix(size, size)
    cdef double *entries = doubles(matrix)
    cdef Py_ssize_t i, j
    cdef bint is_scalar = isinstance(value, float)
    if copy_plain_floats(value, entries, 1 if is_scalar else size):
        for i in reversed(range(size)):
            variance = entries[0 if is_scalar else i]
            for j in range(size):
                entries[i * size + j] = variance if i == j else 0.0
        return matrix
    if not (cnp.PyArray_CheckExact(value) and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE
            and cnp.PyArray_ISCARRAY_RO(value) and cnp.PyArray_SAMESHAPE(value, matrix)):
        value = _checks.covariance(value, name, size)
    memcpy(entries, doubles(value), size * size * sizeof(double))
    return matrix


cdef int refuse(psi_status status, cnp.ndarray covariance, str name) except -1:
    """Raise if a call's own covariance is what C turned down."""
    if covariance is not None and status in (c.PSI_BAD_INPUT, c.PSI_INDEFINITE):
        _checks.covariance(covariance, name, len(covariance))
    return 0
