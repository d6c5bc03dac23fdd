"""Starting a filter on a record when the user has not said how."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array
from ..filters.kalman import KalmanFilter
from ..models.linear import LinearModel
from ..models.timeline import excerpt
from ..records.record import Record
from .estimation.signals import Units
from .initial_state import fit_nonlinear_start
from .matching import output_errors, sample_noise

# The samples over which a nonlinear model's states show their size.
SURVEY_SAMPLES = 2000


def default_filter(model: Any) -> Callable[..., Any]:
    """The class of filter that suits the model."""
    if isinstance(model, LinearModel):
        return KalmanFilter
    from ..filters.nonlinear import ExtendedKalmanFilter

    return ExtendedKalmanFilter


def default_prior(
    make_filter: Callable[..., Any], model: Any, record: Record, x0: Any = None, P0: Any = None
) -> tuple[Any, Any]:
    """`x0` and `P0`, with a vague prior in place of whichever is None.

    The Kalman filter has an exact one. A nonlinear filter needs a state to linearise about: it
    gets the one that best explains the first samples, and the spread that the states then show.
    """
    if make_filter is KalmanFilter:
        return x0, "diffuse" if P0 is None else P0
    survey = excerpt(record, slice(SURVEY_SAMPLES))
    if x0 is None:
        x0 = likely_start(model, survey)
    if P0 is None:
        run = make_filter(model, x0, np.diagonal(sample_noise(model, record, x0))).filter(survey)
        P0 = np.var(run.x - run.x[0], axis=0) + np.mean(run.std**2, axis=0)
        # A state that never moves, such as a bias, has only its size to go by.
        P0 = np.where(P0 > 0, P0, np.where(run.x[0] != 0, run.x[0] ** 2, 1.0))
    return x0, P0


def split_at(record: Record, lead: int) -> tuple[Record | None, Record | None]:
    """The first `lead` rows, and the rest; None for a part with no rows."""
    if not 0 < lead < len(record):
        return (record, None) if lead else (None, record)
    return excerpt(record, slice(lead)), excerpt(record, slice(lead, None))


def likely_start(model: Any, record: Record) -> Array:
    """The state (n,) from which a simulation best follows the first few samples."""
    measured, weights = ~np.isnan(record.y), 1 / Units.of([record.y]).scale

    def errors(x0: Array, count: int) -> Array:
        outputs = model.simulate(excerpt(record, slice(count)), x0)
        return (output_errors(model, record.y[:count], outputs) * weights)[measured[:count]]

    return fit_nonlinear_start(errors, model.n_states, min(len(record), 4 * model.n_states))
