"""From a standardised estimate back to a model of the raw signals."""

import numpy as np
import scipy

from ..._checks import Array
from ...models.state_space import StateSpace
from ..estimation.signals import Signals
from ..predictor import Predictor
from .problem import Estimate


def in_raw_units(
    signals: Signals, estimate: Estimate, noise: Array, dt: float
) -> tuple[StateSpace, Array]:
    """The model, with its operating point and noise, and the initial states (n_runs, n)."""
    model, n = estimate.model, estimate.model.n
    (u_centre, u_scale, _), (y_centre, y_scale, _) = signals.input_units, signals.output_units
    x, u, y = _equilibrium(model)
    scale = np.append(np.ones(n), y_scale)
    noise = (noise + noise.T) / 2 * scale * scale[:, None]
    raw = StateSpace(
        model.A,
        model.B[:, :-1] / u_scale,
        model.C * y_scale[:, None],
        model.D[:, :-1] * y_scale[:, None] / u_scale,
        dt=dt,
        Q=noise[:n, :n],
        R=noise[n:, n:],
        S=noise[:n, n:],
        u0=u_centre + u_scale * u,
        y0=y_centre + y_scale * y,
    )
    return raw, estimate.starts - x


def _equilibrium(model: Predictor) -> tuple[Array, Array, Array]:
    """A state, input and output at which the model, with its constant drive, stays put.

    Without a drive that is the centre of the inputs. With one, as an integrator has, it is the
    equilibrium nearest the centre of all the signals.
    """
    n, drive, offset = model.n, model.B[:, -1], model.D[:, -1]
    m = model.B.shape[1] - 1
    if not drive.any():
        return np.zeros(n), np.zeros(m), offset
    drift = np.hstack([model.A - np.eye(n), model.B[:, :-1]])
    shown = np.block([[np.zeros((m, n)), np.eye(m)], [model.C, model.D[:, :-1]]])
    point, others = scipy.linalg.lstsq(drift, -drive)[0], scipy.linalg.null_space(drift)
    distance = shown @ point + np.append(np.zeros(m), offset)
    point -= others @ np.linalg.lstsq(shown @ others, distance, rcond=1e-8)[0]
    return point[:n], point[n:], shown[m:] @ point + offset
