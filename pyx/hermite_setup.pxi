# What a Hermite filter is made from; part of hermite.pyx.

cdef const c.psi_function *optional_function(owner) except? NULL:
    if owner is None:
        return NULL
    return function_of(owner)


cdef c.psi_hermite_density density_of(noise) except *:
    """A view of a `Noise`, which must outlive it. Its `dof` goes in the extras."""
    return c.psi_hermite_density(
        doubles(noise.mean), doubles(noise.cov), noise.order, doubles(noise.coefficients)
    )


cdef c.psi_sensor sensor_of(compiled) except *:
    """The same for a `CompiledSensor`."""
    cdef bytes angles = compiled.angles
    return c.psi_sensor(
        function_of(compiled.h), doubles(compiled.R), optional_function(compiled.varying_R), angles
    )


cdef class Setup:
    """The C options and extras of a filter, with all that they point to. It never changes.

    `parts` has the members by name; `sensors` are those that it makes room for.
    """

    cdef c.psi_hermite_options options
    cdef c.psi_hermite_extras extras
    cdef c.psi_function h
    cdef dict parts
    cdef tuple sensors
    cdef Block views

    def __cinit__(self, dict parts not None, tuple sensors not None):
        cdef bytes angles = parts["angles"]
        w, v = parts["process_noise"], parts["measurement_noise"]
        self.parts, self.sensors = parts, sensors
        self.options = c.psi_hermite_options(
            function_of(parts["f"]), &self.h, angles, density_of(parts["prior"]), density_of(w),
            density_of(v), c.PSI_HERMITE_SERIES if parts["series"] else c.PSI_HERMITE_FUSED,
            parts["order"], parts["degree"], parts["nodes"],
        )
        self.h = function_of(parts["h"])[0]
        self.h.n_inputs = self.options.f.n_inputs  # it reads the first of them
        self.views = Block(len(sensors) * sizeof(c.psi_sensor))
        for i, sensor in enumerate(sensors):
            (<c.psi_sensor *>self.views.data)[i] = sensor_of(sensor)
        self.extras = c.psi_hermite_extras(
            parts["nonlinear_h"], optional_function(parts["varying_R"]), v.dof, w.dof,
            optional_function(parts["varying_Q"]), <c.psi_sensor *>self.views.data, len(sensors),
        )

    cdef Block new_filter(self):
        """None if it is too large. A continuous model's has room for u and an interval after it."""
        cdef size_t size = c.psi_hermite_size_with(&self.options, &self.extras)
        if not size:
            return None
        cdef size_t m = self.parts["n_inputs"], is_continuous = self.parts["dt"] == 0
        cdef size_t room = is_continuous * (m + 1) * sizeof(double)
        cdef Block block = Block(size + room, self.h.n_values, m)
        cdef psi_hermite *f = <psi_hermite *>block.data
        require(c.psi_hermite_init_with(f, size, &self.options, &self.extras,
                                        <c.psi_simd>self.parts["simd"]),
                "the model and the prior")
        c.psi_hermite_set_gate(f, self.parts["gate"])
        if self.parts["timed"]:
            psi_hermite_set_timed(f, self.parts["builds_noise"])
        return block
