"""The linear state-space model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import brief
from .._checks import Array
from .._errors import warn
from .conversion import METHODS, to_continuous, to_discrete
from .dead_time import require_whole_samples, split_delay
from .factors import covariance_factor, gram
from .linear import LinearModel
from .reduction import Balancing, balance, balance_decaying, keep_states
from .steady_state import SteadyState, solve_steady_state
from .structure import System

NOISES = ("Q", "R", "S", "input_cov")
MATRICES = ("A", "B", "C", "D", *NOISES)
FIELDS = (*MATRICES, "u0", "y0", "dt")


class StateSpace(LinearModel):
    """A linear state-space model, with its noises, operating point and dead time.

    With n states, m inputs and p outputs::

        x[k+1] = A x + B (u - u0) + w        y = y0 + C x + D (u - u0) + v

    Parameters
    ----------
    A, B, C, D : (n, n), (n, m), (p, n), (p, m)
        Without `B` and `D` there are no inputs. `C` defaults to the identity and `D` to zero.
        A 1-D `B` is one input and a 1-D `C` is one output.
    dt : float
        Sample time. 0 is continuous time, where `Q` is a spectral density, `R` is the covariance
        of each sample and `input_cov` that of the error in each held input.
    Q, R : covariances of w (n) and v (p), optional
        A scalar, a diagonal or a matrix. A filter needs both.
    S : (n, p), optional
        cov(w, v), in discrete time.
    input_cov : covariance (m) of the error in u, optional
    u0, y0 : (m,), (p,), optional
        The operating point; zero by default.
    delay : float or (m,)
        The dead time of the inputs, in time units; in discrete time, a multiple of `dt`. The
        equations then take u from that long before. It adds no states, poles or zeros.

    Notes
    -----
    A leading time axis makes any matrix time-varying. ``A[k]`` takes step k to k + 1. Each argument
    is kept as a read-only attribute of the same name; `replace` makes a changed copy.

    Examples
    --------
    A mass on a spring, in continuous time and then sampled:

    >>> spring = ps.StateSpace([[0, 1], [-4, -0.4]], B=[0, 1], C=[1, 0], dt=0)
    >>> print(spring.poles.round(2), spring.dc_gain().round(2))
    [-0.2-1.99j -0.2+1.99j] [[0.25]]
    >>> sampled = spring.discretize(0.5)
    >>> print(sampled.simulate(np.ones(5))[:, 0].round(2))
    [0.   0.11 0.31 0.43 0.37]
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
        delay: ArrayLike = 0.0,
    ) -> None:
        self._set(dt=_checks.number(dt, "dt", minimum=0), **_system_matrices(A, B, C, D))
        m, p = self.n_inputs, self.n_outputs
        self._set(
            u0=np.zeros(m) if u0 is None else _checks.vector(u0, "u0", m),
            y0=np.zeros(p) if y0 is None else _checks.vector(y0, "y0", p),
        )
        if not isinstance(delay, float) or delay:
            self._set(_delay=_checked_delay(delay, m, self.dt))
        self._set_noise(Q=Q, R=R, S=S, input_cov=input_cov)

    @property
    def delay(self) -> Array:
        """The dead time of each input in time units, shape (n_inputs,)."""
        return _checks.frozen(np.zeros(self.n_inputs)) if self._delay is None else self._delay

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

    def replace(self, **changes: Any) -> StateSpace:
        """A copy with the named constructor arguments changed.

        A `D`, `u0`, `y0` or `delay` of zeros follows a change in the number of inputs or outputs.
        """
        if changes.keys() <= set(NOISES):  # a likelihood fit makes hundreds of these
            model = self._copy_with()
            model._set_noise(**changes)
            return model
        fields = self._to_fields()
        for name in ("D", "u0", "y0"):
            if fields[name].ndim < 3 and not fields[name].any():
                fields[name] = None
        return StateSpace(**fields | changes)

    def to_state_space(self) -> StateSpace:
        """This model."""
        return self

    def discretize(self, dt: float, method: str = "zoh") -> StateSpace:
        """The discrete model for samples `dt` apart.

        "zoh" is exact for inputs that are held, and keeps the states. "foh" is exact for inputs
        that run straight from sample to sample. "tustin" is the bilinear map. The density `Q`
        becomes the noise of one sample; `input_cov` and the operating point carry over. Only
        "zoh" takes time-varying A, B, C or D, which it holds over each step.

        "zoh" and "foh" are exact for any delay, which becomes whole samples. "zoh" rounds it up,
        and the state then leaves out what the latest input has done in the time added. "foh" rounds
        it down, and adds a state for each input concerned. "tustin" needs whole samples.
        """
        dt, method = _checks.number(dt, "dt", above=0), _checks.choice(method, "method", METHODS)
        if self._is_sampled_at(dt):
            return self
        self._refuse_cross_term()
        return self._copy_with(dt=dt, **to_discrete(self, dt, method))

    def to_continuous(self, method: str = "zoh") -> StateSpace:
        """The continuous model that `discretize` with this `method` takes to this one.

        Its poles lie below the Nyquist frequency. Raises `ValueError` for a pole at zero or on the
        negative real axis, which only "tustin" takes. Noise that has no continuous equivalent,
        such as that of an innovation form, is left behind with a warning.
        """
        method = _checks.choice(method, "method", METHODS)
        return self.replace(dt=0, **to_continuous(self, method)) if self.dt else self

    def hankel_singular_values(self) -> Array:
        """How much each balanced state carries from the inputs to the outputs, shape (n,).

        They descend from infinity for any mode that does not decay. Without inputs, w drives them.
        """
        return self._balancing("hankel_singular_values()").values

    def reduce(self, order: int, *, match_dc: bool = False) -> StateSpace:
        """The balanced truncation to `order` states. Modes that do not decay are kept whole.

        At no frequency is the error above twice the sum of the `hankel_singular_values` left
        out. With `match_dc`, those states are taken as settled instead of dropped, which keeps
        the DC gain exact and changes `D`. The operating point and the delay carry over, and the
        noise model is projected on the new states. States beyond a minimal realization come out
        unconnected.

        References
        ----------
        Moore, B. C. (1981). Principal component analysis in linear systems: controllability,
        observability, and model reduction. *IEEE Transactions on Automatic Control* 26(1), 17-32.

        Examples
        --------
        >>> model = ps.StateSpace(np.diag([-1, -50]), B=[1, 1], C=[1, 1], dt=0)
        >>> print(model.hankel_singular_values().round(3))
        [0.501 0.009]
        >>> print(model.reduce(1, match_dc=True).dc_gain().round(3))
        [[1.02]]
        """
        order, discrete = _checks.integer(order, "order"), bool(self.dt)
        if order > self.n_states:
            raise ValueError(f"order must be at most the {self.n_states} states; got {order}")
        values, left, right = self._balancing("reduce()")
        if order < (lasting := np.count_nonzero(np.isinf(values))):
            raise ValueError(f"order must cover the {lasting} modes that do not decay; got {order}")
        if len(left) < order == self.n_states:
            return self
        kept = min(order, len(left))
        balanced = System(left @ self.A @ right, left @ self.B, self.C @ right, self.D)
        A, B, C, D = keep_states(balanced, kept, discrete, match_dc)
        embed = np.eye(order, kept)
        idle = 0.0 if discrete else self.poles.real.min(initial=0.0)
        A = embed @ A @ embed.T + idle * (np.eye(order) - embed @ embed.T)
        noise = self._projected_noise(embed @ left[:kept])
        reduced = self.replace(A=A, B=embed @ B, C=C @ embed.T, D=D, **noise)
        if not lasting and not reduced.is_stable():
            warn(
                f"the model of order {order} is not stable, since the cut falls between equal "
                "Hankel singular values: choose another order"
            )
        return reduced

    def steady_state(self) -> SteadyState:
        """The limit of the Kalman filter on this constant, discrete model.

        Gives `gain` (n, p), the gain of the correction, `P_pred` and `P` (n, n), the covariances
        before and after it, `innovation_cov` (p, p) and `predictor_gain` (n, p). Any covariance
        may be singular. Raises `NumericalError` if the outputs miss a mode that does not decay.
        """
        if varying := self._time_axes():
            raise ValueError(
                f"steady_state() needs a constant model; got time-varying {', '.join(varying)}"
            )
        if not self._can_filter:
            raise ValueError("steady_state() needs Q and R: add them with replace(Q=..., R=...)")
        if not self.dt:
            raise ValueError(
                "steady_state() needs a discrete model, since the gain depends on how often the "
                "outputs are sampled: call discretize(dt) first"
            )
        Q = np.zeros(self.A.shape) if self.Q is None else self.Q
        noise = covariance_factor(_joint_covariance(Q, np.asarray(self.R), self.S))
        if self.input_cov is not None:
            through_inputs = np.vstack([self.B, self.D]) @ covariance_factor(self.input_cov)
            noise = np.hstack([noise, through_inputs])
        return solve_steady_state(self.A, self.C, noise)

    def __repr__(self) -> str:
        noise = [name for name in NOISES if getattr(self, name) is not None]
        parts = [
            f"n_states={self.n_states}, n_inputs={self.n_inputs}, n_outputs={self.n_outputs}",
            f"dt={self.dt:g}",
            *([] if self._delay is None else [f"delay={brief(self._delay)}"]),
            *([f"n_steps={self.n_steps}"] if self.n_steps else []),
            *([f"noise=[{', '.join(noise)}]"] if noise else []),
            *(f"{name}={brief(at)}" for name, at in (("u0", self.u0), ("y0", self.y0)) if at.any()),
        ]
        return f"StateSpace({', '.join(parts)})"

    def __str__(self) -> str:
        lines = [repr(self)]
        for name in MATRICES:
            M, label = getattr(self, name), f"  {name} = "
            if M is not None and M.size:
                shown = M.ndim == 2 and max(M.shape) <= 8
                text = np.array2string(M, 100, 5, prefix=label) if shown else f"<array {M.shape}>"
                lines.append(label + text)
        return "\n".join(lines)

    def _to_fields(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in FIELDS}
        return fields if self._delay is None else fields | {"delay": self._delay}

    @cached_property
    def _lags(self) -> tuple[int, ...]:
        """A discrete model's dead time in samples."""
        return tuple(split_delay(delay, self.dt)[0] if delay else 0 for delay in self.delay)

    @property
    def _undelayed(self) -> StateSpace:
        return self._copy_with(_delay=None)

    @property
    def _can_filter(self) -> bool:
        """Whether it has the noises that a filter needs. Errors in u can take the place of Q."""
        return self.R is not None and (self.Q is not None or self.input_cov is not None)

    def _with_delay_states(self) -> StateSpace:
        """A constant discrete model with states for its dead time, and without its noise."""
        A, B, C, D = self._finite_system("to_state_space()")
        return StateSpace(A, B, C, D, dt=self.dt, u0=self.u0, y0=self.y0)

    def _refuse_cross_term(self) -> None:
        if self.S is not None and self.S.any():
            raise ValueError(
                "S must be None in a continuous model: w is a density and v belongs to a sample, "
                "so they have no covariance. Discretize without S, then add it with replace(S=...)"
            )

    def _refuse_delayed_input_errors(self) -> None:
        errors = self.input_cov
        if not self.dt and self._delay is not None and errors is not None and errors.any():
            raise ValueError(
                "a continuous model with a delay cannot be filtered with input_cov, since each "
                "error would last across a measurement: use model.discretize(dt), or move it to Q"
            )

    def _time_axes(self) -> dict[str, int]:
        matrices = ((name, getattr(self, name)) for name in MATRICES)
        return {name: len(M) for name, M in matrices if M is not None and M.ndim == 3}

    def _copy_with(self, **valid: Any) -> StateSpace:
        """A copy that shares its arrays, with changes that need no checking."""
        model = StateSpace.__new__(StateSpace)
        model.__dict__.update({name: getattr(self, name) for name in FIELDS}, _delay=self._delay)
        model._set(**valid)
        return model

    def _sampled(self, dt: float) -> StateSpace:
        return self if dt == self.dt != 0 else super()._sampled(dt)

    def _set_noise(self, **given: Any) -> None:
        """Check and set the given ones of `NOISES`, then check the model as a whole."""
        sizes = {"Q": self.n_states, "R": self.n_outputs, "input_cov": self.n_inputs}
        for name, value in given.items():
            if value is not None and name == "S":
                value = _checks.matrix(value, name, self.n_states, self.n_outputs, varying=True)
            elif value is not None:
                value = _checks.covariance(value, name, sizes[name], varying=True)
            self._set(**{name: value})
        lengths = self._time_axes()
        if len(set(lengths.values())) > 1:
            raise ValueError(f"time-varying matrices must cover the same steps; got {lengths}")
        delay, errors = self._delay, self.input_cov
        if delay is not None and errors is not None and errors[..., delay != delay[:, None]].any():
            raise ValueError(
                "input_cov must not correlate inputs with different delays, since their errors "
                "reach the model at different times"
            )
        if self.S is None:
            return
        if self.Q is None or self.R is None:
            raise ValueError("S is the covariance between w and v, so it needs both Q and R")
        joint = _joint_covariance(self.Q, self.R, self.S)
        _checks.require_semidefinite(joint, "the joint covariance [[Q, S], [S', R]]")

    def _balancing(self, purpose: str) -> Balancing:
        system = self._system(purpose)
        if not self.n_inputs and self.Q is not None and self.Q.ndim == 2:
            system = system._replace(B=covariance_factor(self.Q))
        return (balance if self.is_stable() else balance_decaying)(system, bool(self.dt))

    def _projected_noise(self, projection: Array) -> dict[str, Array]:
        """Q and S for the states ``projection @ x``, through factors so that they stay valid."""
        if self.Q is None:
            return {}
        if self.S is None or self.R is None:
            return {"Q": gram(projection @ covariance_factor(self.Q))}
        factor = covariance_factor(_joint_covariance(self.Q, self.R, self.S))
        w, v = projection @ factor[..., : self.n_states, :], factor[..., self.n_states :, :]
        return {"Q": gram(w), "S": w @ v.swapaxes(-1, -2)}


def _checked_delay(value: ArrayLike, m: int, dt: float) -> Array | None:
    """The dead time of each of `m` inputs, or None if there is none."""
    given = _checks.real_array(value, "delay")
    if given.shape not in ((), (m,)):
        raise ValueError(f"delay must be a number or have shape ({m},); got shape {given.shape}")
    if not given.any():
        return None
    if not m:
        raise ValueError(f"delay needs a model with inputs; got {given:g}, and no B or D")
    for delay in given.flat:
        require_whole_samples(_checks.number(delay, "delay", minimum=0), dt)
    return np.full(m, given)


def _joint_covariance(Q: Array, R: Array, S: Array | None) -> Array:
    """[[Q, S], [S', R]], with a time axis if any of them has one."""
    n, p = Q.shape[-1], R.shape[-1]
    S = np.zeros((n, p)) if S is None else S
    joint = np.empty((*np.broadcast_shapes(Q.shape[:-2], R.shape[:-2], S.shape[:-2]), n + p, n + p))
    joint[..., :n, :n], joint[..., :n, n:] = Q, S
    joint[..., n:, :n], joint[..., n:, n:] = S.swapaxes(-1, -2), R
    return joint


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
