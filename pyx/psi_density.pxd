# Noises, for the modules that take them.

from buffers cimport doubles
from pysysid.capi cimport psi_density


cdef inline psi_density density_of(object noise) except *:
    """A view of a `Noise`, which must outlive it."""
    return psi_density(doubles(noise.mean), doubles(noise.cov), noise.dof, noise.order,
                       doubles(noise.coefficients))
