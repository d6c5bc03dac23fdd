"""The linear state-space model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Immutable, Stored
from .._checks import Array

MATRICES = ("A", "B", "C", "D", "Q", "R", "S", "input_cov")


class StateSpace(Immutable, Stored):
    """A linear model with n states, m inputs and p outputs::

        x[k+1] = A x + B (u - u0) + w        y = y0 + C x + D (u - u0) + v

    Parameters
    ----------
    A, B, C, D : (n, n), (n, m), (p, n), (p, m)
        Without `B` and `D` there are no inputs. `C` defaults to the identity and `D` to zero.
        A 1-D `B` is one input and a 1-D `C` is one output.
    dt : float
        Sample time. 0 is continuous time, where `Q` is a spectral density.
    Q, R : covariances of w (n) and v (p), optional
        A scalar, a diagonal or a matrix. A filter needs both.
    S : (n, p), optional
        cov(w, v).
    input_cov : covariance (m) of the error in u, optional
    u0, y0 : (m,), (p,), optional
        The operating point; zero by default.

    A leading time axis makes any matrix time-varying. ``A[k]`` takes step k to k + 1.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array | None
    R: Array | None
    S: Array | None
    input_cov: Array | None
    u0: Array
    y0: Array
    dt: float

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        dt: float,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        S: ArrayLike | None = None,
        input_cov: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        y0: ArrayLike | None = None,
    ) -> None:
        self._set(dt=_checks.number(dt, "dt", minimum=0), **_system_matrices(A, B, C, D))
        n, m, p = self.n_states, self.n_inputs, self.n_outputs
        for name, value, size in (("Q", Q, n), ("R", R, p), ("input_cov", input_cov, m)):
            if value is not None:
                value = _checks.covariance(value, name, size, varying=True)
            self._set(**{name: value})
        self._set(
            S=None if S is None else _checks.matrix(S, "S", n, p, varying=True),
            u0=np.zeros(m) if u0 is None else _checks.vector(u0, "u0", m),
            y0=np.zeros(p) if y0 is None else _checks.vector(y0, "y0", p),
        )
        lengths = self._time_axes()
        if len(set(lengths.values())) > 1:
            raise ValueError(f"time-varying matrices must cover the same steps; got {lengths}")
        self._check_joint_noise()

    @property
    def n_states(self) -> int:
        """The length of x."""
        return self.A.shape[-1]

    @property
    def n_inputs(self) -> int:
        """The length of u."""
        return self.B.shape[-1]

    @property
    def n_outputs(self) -> int:
        """The length of y."""
        return self.C.shape[-2]

    @property
    def n_steps(self) -> int | None:
        """How many steps a time-varying model covers; None for a constant one."""
        return next(iter(self._time_axes().values()), None)

    def replace(self, **changes: Any) -> "StateSpace":
        """A copy with the named constructor arguments changed."""
        return StateSpace(**self._to_fields() | changes)

    def __repr__(self) -> str:
        return (
            f"StateSpace(n_states={self.n_states}, n_inputs={self.n_inputs}, "
            f"n_outputs={self.n_outputs}, dt={self.dt:g})"
        )

    def _to_fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*MATRICES, "u0", "y0", "dt")}

    def _time_axes(self) -> dict[str, int]:
        matrices = ((name, getattr(self, name)) for name in MATRICES)
        return {name: len(M) for name, M in matrices if M is not None and M.ndim == 3}

    def _check_joint_noise(self) -> None:
        if self.S is None:
            return
        if self.Q is None or self.R is None:
            raise ValueError("S is the covariance between w and v, so it needs both Q and R")
        n, size = self.n_states, self.n_states + self.n_outputs
        steps = np.broadcast_shapes(self.Q.shape[:-2], self.R.shape[:-2], self.S.shape[:-2])
        joint = np.empty((*steps, size, size))
        joint[..., :n, :n], joint[..., :n, n:] = self.Q, self.S
        joint[..., n:, :n], joint[..., n:, n:] = self.S.swapaxes(-1, -2), self.R
        _checks.require_semidefinite(joint, "the joint covariance [[Q, S], [S', R]]")


def _system_matrices(A: Any, B: Any, C: Any, D: Any) -> dict[str, Array]:
    """Check A, B, C and D against each other and fill in the defaults."""
    A = _checks.real_array(A, "A")
    n = A.shape[-1] if A.ndim > 1 else 1
    if A.ndim > 1 and A.shape[-2] != n:
        raise ValueError(f"A must be square; got shape {A.shape}")
    A = _checks.matrix(A, "A", n, n, varying=True)
    C = np.eye(n) if C is None else _checks.matrix(C, "C", None, n, varying=True)
    p = C.shape[-2]
    if isinstance(D, (int, float)) and D == 0:
        D = None
    if B is None:
        m = 0 if D is None else _checks.matrix(D, "D", p, None, varying=True).shape[-1]
        B = np.zeros((n, m))
    B = _checks.matrix(B, "B", n, None, varying=True)
    m = B.shape[-1]
    D = np.zeros((p, m)) if D is None else _checks.matrix(D, "D", p, m, varying=True)
    return {"A": A, "B": B, "C": C, "D": D}
