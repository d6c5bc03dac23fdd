"""What every identification method returns."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from ..._base import Result, brief
from ..._checks import Array, frozen
from ..._errors import heard_warnings
from ...records.record import Record
from .parameters import checked_names
from .propagation import linearised_std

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

    Attributes
    ----------
    model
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
    """

    model: Any
    order: int
    method: str
    x0: Array | None = None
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
        """A report in plain text: method, order, poles, evidence, parameters and findings."""
        rows = [("order", str(self.order)), *self._pole_rows(), *self._evidence()]
        width = max(len(label) for label, _ in rows)
        lines = [self.method, *(f"  {label:{width}}  {text}" for label, text in rows)]
        return "\n".join(lines + self._parameter_lines() + finding_lines(self.findings))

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

    def _model_at(self, parameters: Array) -> Any:
        """The model with other `parameters`. A ValueError says that they make no valid model."""
        raise NotImplementedError

    def _std_of(self, function: Callable[[Any], Any]) -> Array:
        """The linearised standard error of each entry of ``function(model)``, an array.

        It is infinite where that depends on an undetermined parameter.
        """
        if self.parameters is None or self.covariance is None:
            raise ValueError(f"this fit ({self.method}) has no covariance")
        return linearised_std(
            lambda values: function(self._model_at(values)), self.parameters, self.covariance
        )

    def _evidence(self) -> list[tuple[str, str]]:
        """A method's own (label, text) rows for the summary."""
        return []

    def _pole_rows(self) -> list[tuple[str, str]]:
        if getattr(self.model, "n_steps", None) or not hasattr(self.model, "poles"):
            return []
        return [("poles", format_roots(self.model.poles))]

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


def finding_lines(findings: tuple[str, ...]) -> list[str]:
    """The findings as a list under a heading, or nothing."""
    items = [
        textwrap.fill(f, 100, initial_indent="  - ", subsequent_indent="    ") for f in findings
    ]
    return ["", "Findings", *items] if items else []


def format_roots(roots: Any) -> str:
    """Roots of a real polynomial on one line, each conjugate pair once."""
    upper = sorted((z for z in np.asarray(roots, complex) if z.imag >= 0), key=abs, reverse=True)
    texts = [f"{z.real:.5g} +- {z.imag:.5g}i" if z.imag else f"{z.real:.5g}" for z in upper]
    return ", ".join(texts) or "none"
