"""How closely a model follows a frequency response."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import NumericalError, import_extra, warn
from ...models.linear import LinearModel
from ...models.structure import ComplexArray
from ...records.frequency_response import FrequencyResponse
from ...records.record import same_clock
from ..validation.compare import Comparison


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResponseComparison(Comparison):
    """A `Comparison` whose `record` is a `FrequencyResponse`, and `y` the model's response."""

    def plot(self, *, split: int | None = None, title: str | None = None) -> Any:
        """Draw the measured and the modelled gain and phase; returns the figure."""
        if split is not None:
            raise ValueError("split applies to a record, not to a frequency response")
        figure = self.record.plot_bode(self.model)
        if title is not None:
            figure.suptitle(title, fontweight="bold")
        return figure

    def to_frame(self) -> Any:
        """A pandas frame over `omega`: each measured OUTPUT/INPUT, then OUTPUT/INPUT_model."""
        pandas, data = import_extra("pandas", "pandas"), self.record
        names = [f"{y}/{u}" for y in data.output_names for u in data.input_names]
        return pandas.DataFrame(
            np.hstack([data.H.reshape(len(data), -1), self.y.reshape(len(data), -1)]),
            columns=[*names, *(f"{name}_model" for name in names)],
            index=pandas.Index(data.omega, name="omega"),
        )


def compare_response(model: Any, data: FrequencyResponse) -> ResponseComparison:
    """Each output's figures are over all the inputs, unweighted."""
    modelled, measured = as_measured(model, data).frequency_response(data.omega), ~np.isnan(data.H)
    if (faults := measured & ~np.isfinite(modelled)).any():
        raise NumericalError(
            f"the model has a pole at omega={data.omega[np.argwhere(faults)[0, 0]]:g}, where its "
            "response is infinite: leave that row out"
        )

    def rms(values: ComplexArray) -> Any:
        counts = measured.sum(axis=(0, 2))
        sizes = np.hypot.reduce(np.where(measured, abs(values), 0.0).swapaxes(1, 2), axis=(0, 1))
        return sizes / np.sqrt(np.where(counts, counts, np.nan))

    means = np.nansum(data.H, axis=0) / np.maximum(measured.sum(axis=0), 1)
    rmse, spread = rms(data.H - modelled), rms(data.H - means)
    fit = 100 * (1 - rmse / np.where(spread > 1e-14 * rms(data.H), spread, np.nan))
    for name in np.compress(np.isnan(fit), data.output_names):
        warn(f"output {str(name)!r} is constant or was not measured, so its fit is NaN")
    return ResponseComparison(
        fit=fit, rmse=rmse, y=modelled, x0=np.empty(0), horizon=None, model=model, record=data
    )


def as_measured(model: Any, data: FrequencyResponse) -> Any:
    """The model whose response the data show: a continuous one is sampled as they were."""
    if not isinstance(model, LinearModel):
        hint = ". Pass the fit's .model" if hasattr(model, "model") else ""
        raise TypeError(
            f"model must be linear to have a frequency response; got {type(model).__name__}{hint}"
        )
    if (shape := model._system("a frequency response").D.shape) != data.H.shape[1:]:
        raise ValueError(
            f"model must have the response's {data.n_outputs} output(s) and {data.n_inputs} "
            f"input(s); got {shape[0]} and {shape[1]}"
        )
    if model.dt and data.dt and not same_clock(model.dt, data.dt):
        raise ValueError(f"the data have dt={data.dt:g} but the model has dt={model.dt:g}")
    if model.dt or not data.dt or data.hold == "smooth":
        return model
    return model._realization().discretize(data.dt, "zoh" if data.hold == "zero" else "foh")
