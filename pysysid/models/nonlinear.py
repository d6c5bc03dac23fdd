"""A model given by two functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _limits
from .._base import Immutable, Stored
from .._checks import Array
from .._errors import NumericalError, warn
from .._native import function as native
from ..records.record import Record, same_clock
from ..records.stamps import seconds
from ..tracing.adopt import ModelFunction, adopt, restore, stored
from ..tracing.expression import Expression
from ..tracing.source import c_model
from . import accuracy, parts
from .state_space import StateSpace
from .timeline import Timeline, is_plain, require_clock

DEFAULT_SUBSTEPS = 4
METHODS = ("rk4", "implicit")
LEARNT = ("prior", "input_range", "output_range")  # what a fit knows of a model's data

_WARN_UNTRACED = ContextVar("warn_untraced", default=True)


class NonlinearModel(Immutable, Stored):
    """A nonlinear state-space model, written as two Python functions.

    With n states, m inputs and p outputs::

        x[k+1] = f(x, u) + w        y = h(x, u) + v

    `f` and `h` are traced: called once on symbolic values, so that filters run them and their exact
    derivatives without Python. Outside variables keep the values that they had at that call. A
    function that cannot be traced is called in Python at every step instead, with a warning.

    Parameters
    ----------
    f, h : functions of x (n,) and u (m,), which return (n,) and (p,)
        Python written with NumPy's functions, or a `scipy.LowLevelCallable` of the signature
        ``int (double *x, double *u, double *result, void *data)`` that returns 0.
    n_states, n_inputs : int
        n and m.
    dt : float
        Sample time. With 0, `f` is dx/dt and `Q` a spectral density. Both are integrated over
        whatever intervals the data have, in `substeps` Runge-Kutta steps or as many as it takes.
    Q, R : covariances of w (n) and v (p)
        A scalar, a diagonal or a matrix; or a function of x and u that gives one.
    input_cov : covariance (m), optional
        Of an error in u that lasts for one step, such as the noise of odometry or a gyro.
    bounds : sequence of n pairs (low, high), optional
        None, for a pair or in one, is no bound. Filters keep their corrected states within them.
    normalize : function of x (n,), which returns (n,), optional
        Filters apply it after each correction and prediction, as to normalise a quaternion.
    angles : sequence of int
        The outputs that are angles in radians, for which a whole turn makes no difference.
    continuous : bool
        `f` is dx/dt even though `dt` is not 0. It is integrated over each sample in `substeps`
        Runge-Kutta steps (4 by default), and `Q` is the covariance for one sample.
    method : {"rk4", "implicit"}
        How dx/dt is integrated. "implicit" is for a stiff model: its steps are L-stable, and are
        shortened wherever accuracy needs it, whatever `dt` is.
    prior : pair of x0 (n,) and P0, optional
        Where the state may be before any measurement. `compare` and the command line start from
        it, as ``ExtendedKalmanFilter(model, *model.prior)`` does.
    input_range, output_range : (m, 2) and (p, 2), optional
        Each channel's least and greatest value in the data that the model was learnt from.
        `compare` reports data outside them.
    n_outputs : int, optional
        p. Needed only if `R` is a scalar and `h` cannot be tried out, as when it is compiled.
    trace : bool
        False calls Python at every step, without the warning.

    Examples
    --------
    A tank that drains through a hole, in continuous time. Its level settles at 4:

    >>> def rate(x, u):
    ...     return u - 0.5 * np.sqrt(x)
    >>> tank = ps.NonlinearModel(rate, lambda x, u: x, n_states=1, n_inputs=1, dt=0, Q=0, R=0.01)
    >>> print(tank.simulate(np.ones(4), x0=[1], t=[0, 5, 20, 100])[:, 0].round(2))
    [1.   2.57 3.8  4.  ]
    >>> F, H = tank.jacobians([4], [1])
    >>> print(F.round(3), tank.traced)
    [[-0.125]] True
    """

    n_states: int
    n_inputs: int
    n_outputs: int
    dt: float
    Q: Any  # a matrix or a `VaryingCovariance`, as is R
    R: Any
    input_cov: Array | None
    bounds: Array | None
    normalize: parts.Normalizer | None
    angles: tuple[int, ...]
    continuous: bool
    substeps: int
    method: str
    prior: Any  # a pair of arrays, or None
    input_range: Array | None
    output_range: Array | None
    _f: ModelFunction
    _h: ModelFunction
    _compiled: dict[int, tuple[native.Function, native.Function]]
    _derived: dict[str, NonlinearModel]
    _traced: bool
    _can_filter = True  # it always has Q and R

    def __init__(
        self,
        f: Any,
        h: Any,
        *,
        n_states: int,
        n_inputs: int = 0,
        dt: float,
        Q: ArrayLike | Callable[[Any, Any], Any],
        R: ArrayLike | Callable[[Any, Any], Any],
        input_cov: ArrayLike | None = None,
        bounds: Sequence[Any] | Array | None = None,
        normalize: Callable[[Any], Any] | None = None,
        angles: Sequence[int] = (),
        continuous: bool = False,
        substeps: int | None = None,
        method: str = "rk4",
        prior: tuple[ArrayLike, ArrayLike] | None = None,
        input_range: ArrayLike | None = None,
        output_range: ArrayLike | None = None,
        n_outputs: int | None = None,
        trace: bool = True,
    ) -> None:
        n, m = _size(n_states, "n_states", 1), _size(n_inputs, "n_inputs", 0)
        p = None if n_outputs is None else _size(n_outputs, "n_outputs", 1)
        dt = _checks.number(dt, "dt", minimum=0)
        continuous = _checks.flag(continuous, "continuous") or dt == 0
        trace = _checks.flag(trace, "trace")
        if substeps is None:
            substeps = DEFAULT_SUBSTEPS if continuous else 0
        elif continuous:
            substeps = _size(substeps, "substeps", 1, _limits.SUBSTEPS)
        else:
            raise ValueError(
                "substeps applies only when f is dx/dt: pass continuous=True or dt=0 with it"
            )
        self._set(method=_checks.choice(method, "method", METHODS))
        if method != "rk4" and not continuous:
            raise ValueError(
                "method applies only when f is dx/dt: pass continuous=True or dt=0 with it"
            )
        Q = parts.checked_noise(Q, "Q", n, n, m, trace)
        if input_cov is not None:
            if not m:
                raise ValueError("input_cov needs a model with inputs; got n_inputs=0")
            input_cov = _checks.covariance(input_cov, "input_cov", m)

        f, f_reason = adopt(f, "f", n, m, n, trace=trace)
        h, h_reason = adopt(h, "h", n, m, p, trace=trace, presumed=parts.size_shown_by(R, "R"))
        p = _size(h.n_values, "the number of outputs", 1)
        self._set(n_states=n, n_inputs=m, n_outputs=p, dt=dt, angles=_angles(angles, p))
        R = parts.checked_noise(R, "R", p, n, m, trace)
        self._set(Q=Q, R=R, continuous=continuous, substeps=substeps)
        self._set(_f=f, _h=h, _compiled={})
        self._set(bounds=parts.checked_bounds(bounds, n), input_cov=input_cov)
        self._set(normalize=parts.checked_normalizer(normalize, n, trace))
        self._set(
            prior=parts.checked_prior(prior, n),
            input_range=parts.checked_range(input_range, "input_range", m),
            output_range=parts.checked_range(output_range, "output_range", p),
        )
        self._set(_traced=parts.all_traced(f, h, Q, R, self.normalize), _derived={})
        others = parts.reasons_untraced(self.Q, self.R, self.normalize)
        warn_if_untraced("model", [f_reason, h_reason, *others])

    @property
    def traced(self) -> bool:
        """Whether all its functions were traced, so that the model can be saved and exported."""
        return self._traced

    def f(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The next state, or dx/dt if `dt` is 0. `x` is (n,) and `u` (m,), or both have T rows."""
        return self._evaluate(self._functions(0)[0], x, u)

    def h(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The outputs: (p,) for `x` (n,) and `u` (m,), or (T, p) if both have T rows."""
        return self._evaluate(self._functions(0)[1], x, u)

    def jacobians(self, x: ArrayLike, u: ArrayLike | None = None) -> tuple[Array, Array]:
        """The derivatives by x of the methods `f` (n, n) and `h` (p, n), at `x` (n,), `u` (m,)."""
        point = _checks.vector(x, "x", self.n_states), _checks.vector(u, "u", self.n_inputs)
        f, h = self._functions(1)
        return f.derivatives(*point)[0], h.derivatives(*point)[0]

    def simulate(
        self,
        u: ArrayLike | Record | None = None,
        x0: ArrayLike | None = None,
        *,
        dt: float | None = None,
        t: ArrayLike | None = None,
        hold: str | None = None,
        steps: int | None = None,
    ) -> Array:
        """The outputs without noise, shape (T, p).

        Parameters
        ----------
        u : (T, m), or a Record
            The inputs. A record also gives its times and its `hold`.
        x0 : (n,), optional
            The first state; zero by default.
        dt, t : float, or (T,)
            The spacing of the samples or their times. A model with dt=0 needs one of the two.
        hold : {"zero", "linear", "smooth"}
            What the inputs of a continuous model do between samples; by default they stay.
        steps : int
            In place of `u`: run this many samples with the inputs at zero.

        Raises
        ------
        NumericalError
            With the step, if a state or an output is not finite.

        Warns
        -----
        IdentificationWarning
            If the Runge-Kutta steps of a sampled model are too long for it.
        """
        return self._outputs(self._checked_drive(u, dt, t, hold, steps), x0, check=True)

    def simulate_states(
        self,
        u: ArrayLike | Record | None = None,
        x0: ArrayLike | None = None,
        *,
        dt: float | None = None,
        t: ArrayLike | None = None,
        hold: str | None = None,
        steps: int | None = None,
    ) -> Array:
        """The states behind `simulate`, shape (T, n). Row 0 is `x0`."""
        return self._states(self._checked_drive(u, dt, t, hold, steps), x0, check=True)

    def discretize(
        self, dt: float, *, substeps: int | None = None, at: ArrayLike | None = None
    ) -> NonlinearModel:
        """This continuous model sampled every `dt`, by `substeps` Runge-Kutta steps a sample.

        The new `Q` is the noise that builds up over one sample. That is exact if f is linear
        in x. Otherwise it is ``Q * dt``, or, given a typical state `at` (n,), that of the model
        linearised there with zero input. A `Q` that is a function is multiplied by `dt`.
        """
        if self.dt:
            raise ValueError(f"discretize needs a model with dt=0; this one has dt={self.dt:g}")
        dt = _checks.number(dt, "dt", above=0)
        if callable(self.Q):
            if at is not None:
                raise ValueError("at needs a constant Q; this one is a function of x and u")
        elif at is None and isinstance(self._f, Expression) and self._f.has_constant_slope():
            at = np.zeros(self.n_states)
        Q: Any = self.Q * dt
        if at is not None and self.Q.any():
            point = _checks.vector(at, "at", self.n_states), np.zeros(self.n_inputs)
            slope = _checks.real_array(self._f.function(1).derivatives(*point)[0], "df/dx at `at`")
            Q = StateSpace(slope, dt=0, Q=self.Q).discretize(dt).Q
        return self.replace(dt=dt, Q=Q, substeps=self.substeps if substeps is None else substeps)

    def replace(self, **changes: Any) -> NonlinearModel:
        """A copy with the named constructor arguments changed. Only new functions are traced."""
        kept: dict[str, Any] = {"f": self._f, "h": self._h, "n_outputs": None}
        return NonlinearModel(**self._settings() | kept | changes)

    def __repr__(self) -> str:
        integrated = f", continuous=True, substeps={self.substeps}" if self._is_flow() else ""
        integrated += ", method='implicit'" * self._is_implicit()
        return (
            f"NonlinearModel(n_states={self.n_states}, n_inputs={self.n_inputs}, "
            f"n_outputs={self.n_outputs}, dt={self.dt:g}{integrated}, traced={self.traced})"
        )

    def __copy__(self) -> NonlinearModel:
        return self

    def __deepcopy__(self, memo: Any) -> NonlinearModel:
        return self

    def _copy_with(self, *, Q: Array, R: Array) -> NonlinearModel:
        """A copy that shares the compiled functions, with covariances that need no checking."""
        model = NonlinearModel.__new__(NonlinearModel)
        model._set(**vars(self) | {"Q": Q, "R": R})
        return model

    def _functions(self, order: int) -> tuple[native.Function, native.Function]:
        """The compiled `f` and `h`, with derivatives up to `order`, made on first use."""
        if order not in self._compiled:
            f = self._rate(order) if self._is_flow() else self._f.function(order)
            if self._is_flow() and self._is_implicit():
                f = native.TimedFunction(f, self.substeps, 0, implicit=True, dt=self.dt)
            elif self._is_flow():
                f = native.FlowFunction(f, self.dt, self.substeps)
            self._compiled[order] = f, self._h.function(order, self.angles)
        return self._compiled[order]

    def _degrees(self) -> tuple[int | None, int | None]:
        """The polynomial degrees in x of `f` and `h`; None for anything else, or if not traced."""
        degree = self._f.degree
        if self._is_flow() and degree in (0, 1):
            degree = 1
        elif self._is_flow() and degree is not None:
            degree = None if self._is_implicit() else degree ** (4 * self.substeps)
        return degree, self._h.degree

    def _is_flow(self) -> bool:
        return self.continuous and self.dt > 0

    def _is_implicit(self) -> bool:
        return self.method == "implicit"

    def _rate(self, order: int) -> native.Function:
        """dx/dt for the integrator. An implicit one needs the Jacobian even for values."""
        return self._f.function(max(order, self._is_implicit()))

    def _evaluate(self, function: native.Function, x: Any, u: Any) -> Array:
        return parts.evaluate(function, x, u, self.n_states, self.n_inputs)

    @property
    def _by_input(self) -> NonlinearModel:
        """This model with its inputs as further states, which stay as they are over a step."""
        if "by_input" not in self._derived:
            self._derived["by_input"] = self.replace(
                f=parts.with_inputs_as_states(self._f, 0.0 if self.continuous else 1.0),
                h=parts.with_inputs_as_states(self._h),
                **dict.fromkeys(("input_cov", "bounds", "normalize", *LEARNT)),
                **{"n_states": self.n_states + self.n_inputs, "n_inputs": 0, "Q": 0, "R": 0},
            )
        return self._derived["by_input"]

    def _extras(self) -> list[str]:
        """The names of what it has beside f, h and constant noises."""
        varying = [name for name in "QR" if callable(getattr(self, name))]
        given = ("input_cov", "bounds", "normalize")
        return [f"{name}(x, u)" for name in varying] + [
            name for name in given if getattr(self, name) is not None
        ]

    def _timed(self, order: int, degree: int, Q: Array | None = None) -> native.Function:
        """The step of a continuous model, whose inputs are rows of `timed_inputs`."""
        method = {"implicit": True} if self._is_implicit() else {}
        return native.TimedFunction(self._rate(order), self.substeps, degree, Q, **method)

    def _drive(self, record: Record) -> Array | Timeline:
        """A record's inputs as `_outputs` takes them. Either kind can be sliced."""
        if not self.dt or (self.continuous and not is_plain(record)):
            return Timeline.of(record)
        return record.u

    def _checked_drive(self, u: Any, dt: Any, t: Any, hold: Any, steps: Any) -> Array | Timeline:
        record = u if isinstance(u, Record) else None
        if record is not None:
            for name, value in {"dt": dt, "t": t, "hold": hold}.items():
                if value is not None:
                    raise ValueError(f"{name} must be None when u is a Record, which has its own")
            require_clock(self.dt, record)
            u, dt = record.u, record.dt
        elif t is not None and (self.dt or dt is not None):
            raise ValueError("t gives the time of each sample, so it needs dt=0 and takes no dt")
        elif dt is None and t is None and not self.dt:
            raise ValueError("simulating a model with dt=0 needs the sample times: pass dt= or t=")
        dt = None if dt is None else _checks.number(dt, "dt", above=0)
        if dt and self.dt and not same_clock(dt, self.dt):
            raise ValueError(f"the inputs have dt={dt:g} but the model has dt={self.dt:g}")
        steps = None if steps is None else _checks.integer(steps, "steps", 0, _limits.SAMPLES)
        if u is None:
            if steps is None and t is None:
                raise ValueError("simulate needs the inputs u, or steps= for a free response")
            u = np.zeros((len(seconds(t)) if steps is None else steps, self.n_inputs))
        inputs = _checks.series(u, "u", self.n_inputs, steps)
        if record is not None:
            return self._drive(record)
        if self.dt and hold in (None, "zero"):
            return inputs
        if not self.continuous:
            raise ValueError(f"hold needs a continuous model; this one has dt={self.dt:g}")
        return Timeline.at(inputs, self.dt or dt, t, "zero" if hold is None else hold)

    def _states(self, drive: Array | Timeline, x0: Any, *, check: bool = False) -> Array:
        start = np.zeros(self.n_states) if x0 is None else _checks.vector(x0, "x0", self.n_states)
        if isinstance(drive, Timeline):
            states = self._timed(0, drive.degree).orbit(start, timed_inputs(drive))
            return _finite_rows(states, "state", accuracy.advice(self))
        states = self._functions(0)[0].orbit(start, drive)
        _finite_rows(states, "state", accuracy.advice(self))
        if check and accuracy.takes_equal_steps(self):
            accuracy.check_simulation(self, states, drive)
        return states

    def _outputs(self, drive: Array | Timeline, x0: Any, *, check: bool = False) -> Array:
        u = np.ascontiguousarray(drive.u) if isinstance(drive, Timeline) else drive
        states = self._states(drive, x0, check=check)
        return _finite_rows(self._functions(0)[1].values(states, u), "output")

    def _settings(self) -> dict[str, Any]:
        names = ("n_states", "n_inputs", "n_outputs", "dt", "Q", "R", "continuous")
        settings = {name: getattr(self, name) for name in names}
        settings |= {"method": self.method} if self._is_implicit() else {}
        settings |= {name: getattr(self, name) for name in ("input_cov", "bounds", "normalize")}
        settings |= {name: value for name in LEARNT if (value := getattr(self, name)) is not None}
        return settings | {"angles": list(self.angles), "substeps": self.substeps or None}

    def _to_fields(self) -> dict[str, Any]:
        return {"f": stored(self._f), "h": stored(self._h), **parts.stored_parts(self._settings())}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> NonlinearModel:
        n, m = _size(fields["n_states"], "n_states", 1), _size(fields["n_inputs"], "n_inputs", 0)
        p = _size(fields["n_outputs"], "n_outputs", 1)
        fields = parts.restored_parts(fields, n, m, p)
        f, h = restore(fields.pop("f"), "f", n, m, n), restore(fields.pop("h"), "h", n, m, p)
        return cls(f, h, **fields)


@contextmanager
def untraced_silently() -> Iterator[None]:
    """Within this, and on this thread alone, a model that cannot be traced gives no warning."""
    token = _WARN_UNTRACED.set(False)
    try:
        yield
    finally:
        _WARN_UNTRACED.reset(token)


def warn_if_untraced(owner: str, reasons: list[str | None]) -> None:
    """Say why some functions of a model or a sensor will be called back."""
    if any(reasons) and _WARN_UNTRACED.get():
        warn(
            f"{'; '.join(filter(None, reasons))}. The {owner} will call Python at every step and "
            "use finite differences, which is far slower. To make it fast, use NumPy's functions "
            "(np.sin, not math.sin) and np.where, np.minimum or np.clip in place of "
            "branches. To accept it without this warning, pass trace=False",
            UserWarning,
        )


def is_moving_input(model: Any, data: Any) -> bool:
    """Whether `data` is a record with an input that a sampled rate would wrongly hold."""
    is_flow = isinstance(model, NonlinearModel) and model._is_flow()
    return is_flow and isinstance(data, Record) and data.is_even and not is_plain(data)


def timed_inputs(timeline: Timeline) -> Array:
    """A row for each step of a continuous model: the inputs' polynomials, then the interval."""
    return np.ascontiguousarray(np.column_stack([timeline.coefficients, timeline.intervals]))


def c_source(model: NonlinearModel, prefix: str, order: int, density: str = "NULL") -> str:
    """A model's compiled functions as C text: see `tracing.source.c_model`."""
    if not (isinstance(model._f, Expression) and isinstance(model._h, Expression)):
        raise ValueError("only a traced model can become C; this one calls back into f or h")
    flow = (model.dt, model.substeps, model._is_implicit()) if model.continuous else None
    return c_model(model._f, model._h, prefix, order, flow, density)


def checked_model(model: Any) -> NonlinearModel | StateSpace:
    """The `model` argument of a nonlinear filter."""
    if not isinstance(model, (NonlinearModel, StateSpace)):
        raise TypeError(
            f"model must be a NonlinearModel or a StateSpace; got {type(model).__name__}"
        )
    return model


def needs_kalman(model: NonlinearModel | StateSpace) -> bool:
    """Whether a model varies in time, or has correlated noises or a delay, unlike any nonlinear."""
    if isinstance(model, NonlinearModel):
        return False
    if model.n_steps or model._delay is not None or (model.S is not None and model.S.any()):
        return True
    return model.input_cov is not None and bool(np.any(model.B @ model.input_cov @ model.D.T))


def as_nonlinear(model: NonlinearModel | StateSpace) -> NonlinearModel:
    """The same model as two functions. Not if it `needs_kalman`, or has dt=0 and input_cov."""
    if isinstance(model, NonlinearModel):
        return model
    if not model._can_filter:
        raise ValueError("a filter needs the model's Q and R: pass model.replace(Q=..., R=...)")
    A, B, C, D, u0, y0 = model.A, model.B, model.C, model.D, model.u0, model.y0
    error = np.zeros((model.n_inputs,) * 2) if model.input_cov is None else model.input_cov
    return NonlinearModel(
        lambda x, u: A @ x + B @ (u - u0),
        lambda x, u: y0 + C @ x + D @ (u - u0),
        n_states=model.n_states,
        n_inputs=model.n_inputs,
        dt=model.dt,
        Q=(0 if model.Q is None else model.Q) + B @ error @ B.T,
        R=np.asarray(model.R) + D @ error @ D.T,
    )


def _size(value: Any, name: str, minimum: int, maximum: int = native.MAX_SIZE) -> int:
    return _checks.integer(value, name, minimum, maximum)


def _angles(angles: Any, n_outputs: int) -> tuple[int, ...]:
    given = angles if np.ndim(angles) else [angles]
    indices = sorted({_checks.integer(index, "each of angles") for index in given})
    if indices and indices[-1] >= n_outputs:
        raise ValueError(f"angles must be indices of outputs, 0 to {n_outputs - 1}; got {angles!r}")
    return tuple(indices)


def _finite_rows(rows: Array, what: str, advice: str = "") -> Array:
    finite = np.isfinite(rows).all(axis=1)
    if not finite.all():
        step = int(finite.argmin())
        raise NumericalError(f"the simulated {what} is not finite at step {step}{advice}", step)
    return rows
