"""What every identification method returns."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from itertools import compress
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._base import Result, brief
from ..._checks import Array, frozen
from ..._errors import heard_warnings
from ...models.linear import LinearModel
from ...models.modes import Modes, figure_changes
from ...records.record import Record
from .parameters import checked_names
from .propagation import draw_models, linearised_std, principal_moves, tracked_poles

T = TypeVar("T")
F = TypeVar("F", bound="Fit")
P = ParamSpec("P")


class Deferred(Generic[T]):
    """A field that may be given as a function, which runs when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, fit: Any, owner: type | None = None) -> T:
        value: Any = None if fit is None else vars(fit).get(self.name)
        if callable(value):
            value = value()
            vars(fit)[self.name] = value = frozen(value) if isinstance(value, np.ndarray) else value
        return value

    def __set__(self, fit: Any, value: T | Callable[[], T]) -> None:
        vars(fit)[self.name] = value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """An identified model, with the evidence for it. Fields that do not apply are None.

    Every ``fit_`` and ``realize_`` function returns one. ``print(fit.summary())`` gives a report.

    Attributes
    ----------
    model : StateSpace, TransferFunction, ModalModel or NonlinearModel
        The model, with its operating point, ready for raw data.
    order : int
        Its number of states or poles.
    method : str
        How it was found, in words.
    x0 : (n_states,), or (n_experiments, n_states) for a list of records
        The estimated initial state.
    parameters, std : (n_parameters,)
        The estimates and their standard errors, labelled by `parameter_names`. A parameter that
        the data do not determine has an infinite `std`.
    covariance : (n_parameters, n_parameters)
        Of the estimates. An undetermined parameter has an infinite variance and no correlations.
    converged : bool
        Whether the search ended at a minimum.
    loglik : float
        The Gaussian log-likelihood of the data under the model, summed over the records.
    singular_values : (k,)
        The Hankel singular values from which the order was read.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> u, e = rng.standard_normal((2, 500))
    >>> y = ps.TransferFunction(0.5, [1, -0.8], dt=1).simulate(u + 0.1 * e)
    >>> fit = ps.fit_arx(ps.Record(y, u, dt=1), na=1, nb=1)
    >>> print(fit.order, fit.parameters.round(2), fit.std.round(3))
    1 [-0.8  0.5] [0.003 0.002]

    Models drawn from the fit carry its uncertainty to any other quantity, here the gain of 2.5:

    >>> gains = [model.dc_gain().item() for model in fit.sample(100, seed=0)]
    >>> print(f"{np.mean(gains):.1f} +- {np.std(gains):.2f}")
    2.5 +- 0.04
    """

    model: Any
    order: int
    method: str
    x0: Deferred[Array | None] = Deferred()
    parameters: Deferred[Array | None] = Deferred()
    std: Deferred[Array | None] = Deferred()
    covariance: Deferred[Array | None] = Deferred()
    parameter_names: Deferred[tuple[str, ...] | None] = Deferred()
    converged: bool | None = None
    loglik: Deferred[float | None] = Deferred()
    singular_values: Array | None = None
    _records: tuple[Record, ...] = ()
    _warnings: tuple[str, ...] | None = None  # set by `with_findings`

    def __post_init__(self) -> None:
        super().__post_init__()
        if vars(self)["std"] is None and (covariance := vars(self)["covariance"]) is not None:
            vars(self)["std"] = lambda: np.sqrt(
                np.diagonal(covariance() if callable(covariance) else covariance)
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in list(vars(self))}

    @cached_property
    def findings(self) -> tuple[str, ...]:
        """What to doubt, and what to do, in short sentences; empty for a sound fit.

        The warnings that the fit raised come first, then lesser doubts.
        """
        if self._warnings is None:
            return ()
        with heard_warnings(muted=True):
            return tuple(dict.fromkeys([*self._warnings, *self._examine()]))

    def summary(self) -> str:
        """A report in plain text: method, order, evidence, modes, parameters and findings."""
        rows = [("order", str(self.order)), *self._evidence()]
        width = max(len(label) for label, _ in rows)
        lines = [self.method, *(f"  {label:{width}}  {text}" for label, text in rows)]
        lines += self._mode_lines() + self._parameter_lines() + finding_lines(self.findings)
        return "\n".join(lines)

    def modes(self) -> Modes:
        """The model's modes, with `frequency_std`, `damping_std` and `time_constant_std`.

        Those are linearised: infinite where the data leave a pole open, and None if the fit has
        no covariance.
        """
        return self._plant._modes

    def sample(self, n: int, *, seed: Any = None, undetermined: str = "raise") -> list[Any]:
        """A list of `n` models, drawn from the Gaussian uncertainty of the parameters.

        A draw that makes no valid model is repeated. An unstable one is kept.

        Parameters
        ----------
        n : int
            How many models.
        seed : optional
            Anything that `numpy.random.default_rng` takes, a generator included.
        undetermined : "raise" or "hold"
            A parameter with an infinite `std` has no distribution to draw from. "hold" keeps it
            at its estimate, so that what depends on it scatters too little.
        """
        n = _checks.integer(n, "n")
        hold = _checks.choice(undetermined, "undetermined", ("raise", "hold")) == "hold"
        rng, (centre, covariance) = np.random.default_rng(seed), self._estimate()
        if self._open_names and not hold:
            raise ValueError(
                f"the data do not determine {self._open_names}, so there is no distribution to "
                'draw from: pass undetermined="hold" to keep those at their estimates'
            )
        return draw_models(self._sampler(centre, rng), principal_moves(covariance), n, rng)

    def plot(self, experiment: int = 0) -> Any:
        """Draw one page to judge the model by; returns the matplotlib figure.

        It shows the model against the record numbered `experiment`, tests of its errors there,
        the poles and the frequency response with their 95% regions, and the findings.
        """
        from ...plotting.fit_page import plot_page

        count = len(self._records)
        if _checks.integer(experiment, "experiment") >= max(count, 1):
            raise ValueError(f"experiment must be below {max(count, 1)}; got {experiment}")
        return plot_page(self, experiment if count else None)

    def plot_bode(self, omega: ArrayLike | None = None) -> Any:
        """As ``model.plot_bode``, in a band that holds 95% of sampled models at each frequency."""
        from ...plotting.linear import plot_bode
        from ...plotting.spread import Spread

        return plot_bode(self._plant._linear_model("plot_bode()"), omega, Spread(self._plant))

    def plot_step(self, t: ArrayLike | None = None) -> Any:
        """As ``model.plot_step``, in a band that holds 95% of sampled models at each time."""
        from ...plotting.linear import plot_step
        from ...plotting.spread import Spread

        return plot_step(self._plant._linear_model("plot_step()"), t, Spread(self._plant))

    def plot_poles(self) -> Any:
        """As ``model.plot_poles``, with a 95% region around each pole."""
        from ...plotting.linear import plot_poles
        from ...plotting.spread import Spread

        return plot_poles(self._plant._linear_model("plot_poles()"), Spread(self._plant))

    def plot_singular_values(self) -> Any:
        """Draw the singular values and the chosen order; returns the matplotlib figure."""
        if self.singular_values is None:
            raise ValueError(f"this fit ({self.method}) has no singular values")
        from ...plotting.singular_values import plot_singular_values

        return plot_singular_values(self.singular_values, self.order)

    def __repr__(self) -> str:
        return f"Fit({self.method!r}, order={self.order}, model={self.model!r})"

    @property
    def _names(self) -> list[str]:
        count = 0 if self.parameters is None else len(self.parameters)
        return checked_names(self.parameter_names or None, count)

    def _examine(self) -> list[str]:
        """The findings that are too slight to warn of. It runs when `findings` is first read."""
        return []

    @property
    def _open_names(self) -> str:
        """The first few undetermined parameters, in words; empty if there is none."""
        names = [] if self.std is None else list(compress(self._names, np.isinf(self.std)))
        return ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)

    @property
    def _is_linear(self) -> bool:
        """Whether the model is linear and constant, so that it has poles."""
        return isinstance(self.model, LinearModel) and not getattr(self.model, "n_steps", None)

    def _linear_model(self, purpose: str) -> LinearModel:
        if not isinstance(self.model, LinearModel):
            raise ValueError(f"{purpose} needs a linear model; got a {type(self.model).__name__}")
        return self.model

    @property
    def _plant(self) -> Fit:
        """The fit without a noise model that has poles of its own, for modes and their plots."""
        return self

    @cached_property
    def _modes(self) -> Modes:
        self._linear_model("modes()")
        return self._modes_of(lambda model: model)

    def _modes_of(self, part: Callable[[Any], LinearModel]) -> Modes:
        """Of ``part(model)``, with standard errors if there is a covariance."""
        modes, dt = part(self.model).modes(), self.model.dt
        here = tracked_poles(part(self.model), modes.pole)

        def changes(model: LinearModel) -> Array:
            return figure_changes(modes.pole, tracked_poles(part(model), modes.pole) - here, dt)

        try:
            std = self._std_of_poles(changes)
        except ValueError:
            return modes
        return replace(modes, frequency_std=std[0], damping_std=std[1], time_constant_std=std[2])

    def _horizon(self, record: Record) -> int | None:
        """How far ahead `plot` predicts; None to simulate."""
        is_driven = np.ptp(record.u, axis=0).any()
        can_run = is_driven and not (self._is_linear and any(self.model.modes().damping < 0))
        return 1 if getattr(self.model, "_can_filter", False) and not can_run else None

    def _estimate(self) -> tuple[Array, Array]:
        """What `_model_at` takes, and its covariance. A ValueError says why there is none."""
        if self.parameters is None or self.covariance is None:
            raise ValueError(f"this fit ({self.method}) has no covariance")
        self._model_at(self.parameters)
        return self.parameters, self.covariance

    def _model_at(self, parameters: Array) -> Any:
        """The model with other `parameters`. A ValueError says that they make no valid model."""
        raise ValueError(
            "this fit does not know how its parameters make a model, as one pickled by an earlier "
            "release may not: fit again"
        )

    def _sampler(self, centre: Array, rng: np.random.Generator) -> Callable[[Array], Any]:
        """What makes a model from a random offset to the estimate `centre`."""
        return lambda offset: self._model_at(centre + offset)

    def _std_of(self, function: Callable[[Any], Any]) -> Array:
        """The linearised standard error of each entry of ``function(model)``, an array.

        It is infinite where that depends on an undetermined parameter.
        """
        return linearised_std(lambda values: function(self._model_at(values)), *self._estimate())

    def _std_of_poles(self, function: Callable[[Any], Any]) -> Array:
        """The same for a function of the poles alone, which a fit may know a shorter way to."""
        return self._std_of(function)

    def _evidence(self) -> list[tuple[str, str]]:
        """A method's own (label, text) rows for the summary."""
        return []

    def _mode_lines(self) -> list[str]:
        if not self._is_linear or not len(modes := self.modes()):
            return []
        return ["", textwrap.indent(str(modes), "  ")]

    def _parameter_lines(self) -> list[str]:
        if self.parameters is None:
            return []
        names = self._names
        width = max(map(len, ["parameter", *names]))
        lines = ["", f"  {'parameter':{width}}  {'estimate':>13}  {'std':>10}"]
        for i, name in enumerate(names):
            std = "" if self.std is None else f"{self.std[i]:.3g}"
            lines.append(f"  {name:{width}}  {brief(self.parameters[i].item()):>13}  {std:>10}")
        return lines


def with_findings(method: Callable[P, F]) -> Callable[P, F]:
    """For a public function that returns a `Fit`: what it warns of begins the fit's `findings`."""

    @wraps(method)
    def recorded(*args: P.args, **kwargs: P.kwargs) -> F:
        with heard_warnings() as messages:
            fit = method(*args, **kwargs)
        vars(fit).pop("findings", None)
        vars(fit)["_warnings"] = tuple(messages)
        return fit

    return recorded


def finding_lines(findings: tuple[str, ...], heading: str = "Findings") -> list[str]:
    """The findings as a list under a heading, or nothing."""
    items = [
        textwrap.fill(
            f, 100, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False
        )
        for f in findings
    ]
    return ["", heading, *items] if items else []
