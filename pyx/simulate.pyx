# sources: simulate.c
"""The response of a discrete linear model."""

from pysysid.capi cimport psi_simulate


def run(const double[:, :, ::1] A, const double[:, :, ::1] B, const double[:, :, ::1] C,
        const double[:, :, ::1] D, const double[::1] u0, const double[::1] y0,
        const double[:, ::1] u, double[::1] x, double[:, ::1] y, double[::1] work):
    """Fill `y` and advance `x`; returns how many steps stayed finite.

    Each matrix has a leading axis of one, or of the steps. The caller checks the shapes.
    """
    cdef size_t done
    cdef unsigned varying = (
        (A.shape[0] > 1) | (B.shape[0] > 1) << 1 | (C.shape[0] > 1) << 2 | (D.shape[0] > 1) << 3
    )
    with nogil:
        psi_simulate(x.shape[0], u.shape[1], y.shape[1], &A[0, 0, 0], &B[0, 0, 0], &C[0, 0, 0],
                     &D[0, 0, 0], varying, &u0[0], &y0[0], u.shape[0], &u[0, 0], &x[0], &y[0, 0],
                     &work[0], &done)
    return done
