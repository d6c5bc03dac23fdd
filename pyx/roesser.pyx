# sources: core.c roesser*.c
"""Simulation of a Roesser model over a block of an image."""

from pysysid._native.base cimport Block
from pysysid.capi cimport (
    PSI_OK, psi_roesser, psi_roesser_init, psi_roesser_run, psi_roesser_size, psi_simd, psi_status,
)


def run(const double[:, ::1] system, const double[:, :, ::1] u, double[:, :, ::1] y,
        double[:, ::1] xh, double[:, ::1] xv, int simd):
    """Fill y, advance xh and xv in place, and return whether everything was finite."""
    cdef Py_ssize_t rows = u.shape[0], columns = u.shape[1], q = u.shape[2], p = y.shape[2]
    cdef Py_ssize_t n_h = xh.shape[1], n_v = xv.shape[1]
    if not (y.shape[0] == xv.shape[0] == rows and y.shape[1] == xh.shape[0] == columns
            and system.shape[0] == n_h + n_v + p and system.shape[1] == n_h + n_v + q):
        raise ValueError("the system, the images and the edge states do not fit together")

    cdef psi_status status
    cdef Block block = Block(psi_roesser_size(n_h, n_v, q, p))
    cdef psi_roesser *model = <psi_roesser *>block.data
    with nogil:
        status = psi_roesser_init(model, n_h, n_v, q, p, &system[0, 0], <psi_simd>simd)
        if status == PSI_OK:
            status = psi_roesser_run(model, rows, columns, &u[0, 0, 0], &y[0, 0, 0],
                                     &xh[0, 0], &xv[0, 0])
    return status == PSI_OK
