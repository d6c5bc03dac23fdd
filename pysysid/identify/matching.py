"""Setting any model beside a record: on the same clock and channels, and their difference."""

from typing import Any

import numpy as np

from .._checks import Array
from ..models.linear import LinearModel
from ..models.nonlinear import NonlinearModel
from ..models.timeline import Timeline, is_plain, require_clock
from ..records.even import on_even_clock
from ..records.record import Record, same_clock


def records_for(model: Any, records: list[Record]) -> list[Record]:
    """The records, resampled with a warning if they are uneven and the model is discrete."""
    if isinstance(model, (LinearModel, NonlinearModel)) and model.dt:
        return on_even_clock(records, "a discrete model", model.dt)
    return records


def on_clock(model: Any, record: Record, name: str = "model") -> Any:
    """The model in the form that runs over the record, once it is known to match.

    A linear model becomes a discrete StateSpace if the record is even and its input held. Otherwise
    a continuous one stays so, as a StateSpace. Either keeps any dead time as its `delay`. A
    NonlinearModel stays as it is. `name` is what an error message calls the model.
    """
    if isinstance(model, (LinearModel, NonlinearModel)):
        require_clock(model.dt, record)
    if isinstance(model, LinearModel):
        if model.dt or is_plain(record):
            model = model._sampled(record.dt)
        else:
            model = model._realization()
            model._refuse_cross_term()
    elif not isinstance(model, NonlinearModel):
        hint = "pass its .model" if hasattr(model, "model") else "see as_model"
        raise TypeError(
            f"{name} must be a linear model or a NonlinearModel; "
            f"got {type(model).__name__} ({hint})"
        )
    if model.dt and not same_clock(model.dt, record.dt):
        raise ValueError(f"{name} must have the record's dt, {record.dt:g}; got {model.dt:g}")
    if (model.n_outputs, model.n_inputs) != (record.n_outputs, record.n_inputs):
        raise ValueError(
            f"{name} must have the record's {record.n_outputs} output(s) and {record.n_inputs} "
            f"input(s); got {model.n_outputs} and {model.n_inputs}"
        )
    if (getattr(model, "n_steps", None) or np.inf) < len(record):
        raise ValueError(
            f"record must fit in the time-varying model's {model.n_steps} steps; "
            f"got {len(record)} samples"
        )
    return model


def sample_noise(model: NonlinearModel, record: Record, x: Array) -> Array:
    """Roughly the covariance (n, n) of the process noise over one sample, from the state x."""
    Q = model.Q(x, record.u[0]) if callable(model.Q) else model.Q
    return Q if model.dt else Q * Timeline.of(record).usual_step


def output_errors(model: Any, y: Array, outputs: Array) -> Array:
    """y less the model's outputs, (T, p), with angles brought into one turn."""
    errors, angles = y - outputs, list(getattr(model, "angles", ()))
    errors[:, angles] = (errors[:, angles] + np.pi) % (2 * np.pi) - np.pi
    return errors
