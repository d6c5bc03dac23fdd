# cython: boundscheck=False, wraparound=False
"""An unscented filter whose model is compiled too, so that a whole run needs no GIL."""

import numpy as np

from libc.math cimport sin

from pysysid cimport capi

cdef double DT = 0.05, G_OVER_L = 9.81
cdef double[4] Q = [0.0, 0.0, 0.0, 1e-4]
cdef double[1] R = [1e-3]
cdef double[2] X0 = [0.5, 0.0]
cdef double[4] P0 = [0.1, 0.0, 0.0, 0.1]


cdef int swing(const double *x, const double *u, double *value, void *data) noexcept nogil:
    value[1] = x[1] - DT * G_OVER_L * sin(x[0])
    value[0] = x[0] + DT * value[1]
    return 0


cdef int sideways(const double *x, const double *u, double *value, void *data) noexcept nogil:
    value[0] = sin(x[0])
    return 0


cdef int check(capi.psi_status status) except -1 nogil:
    if status != capi.PSI_OK:
        with gil:
            raise ValueError(capi.psi_status_message(status).decode())
    return 0


def track(const double[::1] y not None):
    """The angle and its rate, shape (T, 2), from readings (T,) of the bob's sideways position."""
    cdef capi.psi_callback dynamics = capi.psi_callback(2, 0, 2, swing, NULL, NULL)
    cdef capi.psi_callback sensor = capi.psi_callback(2, 0, 1, sideways, NULL, NULL)
    cdef capi.psi_function f, h
    check(capi.psi_function_from_callback(&f, &dynamics, 0))
    check(capi.psi_function_from_callback(&h, &sensor, 0))

    cdef capi.psi_nonlinear_options setup
    setup.method, setup.alpha, setup.beta, setup.kappa = capi.PSI_UNSCENTED, 1, 2, 0
    setup.f, setup.h, setup.Q, setup.R, setup.angles = &f, &h, &Q[0], &R[0], NULL
    cdef size_t size = capi.psi_nonlinear_size(&setup)
    cdef double[::1] block = np.empty(size // sizeof(double) + 1)
    cdef capi.psi_nonlinear *unscented = <capi.psi_nonlinear *>&block[0]
    check(capi.psi_nonlinear_init(unscented, size, &setup, X0, P0, capi.PSI_SIMD_AUTO))

    states = np.empty((len(y), 2))
    cdef double[:, ::1] x = states
    cdef Py_ssize_t k
    with nogil:
        for k in range(y.shape[0]):
            check(capi.psi_nonlinear_step(unscented, &y[k], NULL, &x[k, 0]))
    return states
