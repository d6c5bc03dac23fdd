"""The eigensystem realization algorithm."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .... import _checks
from ...._checks import Array
from ...._errors import warn
from ....models.state_space import StateSpace
from ...estimation.fit import Fit, with_findings
from ..hankel_svd import Complex, HankelSVD, check_order, decompose, max_order, read_order

BALANCING_SWEEPS = 50


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkovFit(Fit):
    """The `Fit` from `realize_markov`, whose model is a discrete `StateSpace`.

    Examples
    --------
    Two modes, of which only the stronger is kept:

    >>> k = np.arange(60)
    >>> fit = ps.realize_markov(np.append(0, 0.8**k + 0.1 * (-0.5) ** k), dt=1, order=1)
    >>> print(fit.singular_values[:2].round(2), f"{fit.misfit:.2f}")
    [2.8  0.11] 0.06
    """

    _markov: Array
    _svd: HankelSVD

    @cached_property
    def misfit(self) -> float:
        """The norm of the error in h[1:] over the norm of h[1:]."""
        unit = abs(self._markov[1:]).max()
        error = (self._response() - self._markov)[1:] / unit
        return float(np.linalg.norm(error) / np.linalg.norm(self._markov[1:] / unit))

    def plot(self) -> Any:  # type: ignore[override]
        """Draw each channel's pulse response and the model's; returns the matplotlib figure."""
        from ....plotting.realization import plot_markov_fit

        return plot_markov_fit(self._times(), self._markov, self._response(), self.order)

    def plot_stabilization(self) -> Any:
        """Draw the poles found at each order: those of the system stay put, and noise wanders.

        Returns the matplotlib figure.
        """
        from ....plotting.realization import plot_stabilization

        ladder = [self._continuous(roots) for roots in self._svd.ladder(self.order)]
        return plot_stabilization(ladder, self._continuous(self.model.poles))

    def _continuous(self, roots: Complex) -> Complex:
        return np.log(roots[roots != 0]) / self.model.dt

    def _times(self) -> Array:
        return self.model.dt * np.arange(len(self._markov))

    def _response(self) -> Array:
        return self.model.impulse(self._times())

    def _evidence(self) -> list[tuple[str, str]]:
        return [("misfit", f"{self.misfit:.3g} of the data's norm")]


@with_findings
def realize_markov(h: ArrayLike, *, dt: float, order: int | None = None) -> MarkovFit:
    """Find a discrete `StateSpace` from its Markov parameters: the response to a unit pulse.

    Parameters
    ----------
    h : (T,), (T, n_outputs) or (T, n_outputs, n_inputs)
        ``h[0] = D`` and ``h[k] = C A**(k-1) B``, not scaled by `dt`.
    dt : float
        The sample time.
    order : int, optional
        The number of states. By default, the number of Hankel singular values above the noise.

    Returns
    -------
    MarkovFit
        With `singular_values`, `misfit`, `plot`, `plot_singular_values` and `plot_stabilization`.
        Several channels are first scaled to like sizes, so that their units do not matter, and
        the singular values are those of the scaled channels.

    References
    ----------
    Juang, J.-N. and Pappa, R. S. (1985). An eigensystem realization algorithm for modal parameter
    identification and model reduction. *Journal of Guidance, Control, and Dynamics* 8(5), 620-627.

    Examples
    --------
    >>> k = np.arange(40)
    >>> h = np.append(0, 0.9**k - 0.5**k)
    >>> fit = ps.realize_markov(h, dt=0.1)
    >>> print(fit.order, np.sort(fit.model.poles.real).round(3))
    2 [0.5 0.9]
    """
    markov = _markov_array(h)
    dt = _checks.number(dt, "dt", above=0)
    order = None if order is None else _checks.integer(order, "order", 1)
    dynamics = markov[1:]
    if len(dynamics) < 2 or (order or 1) > max_order(dynamics.shape):
        _, p, m = markov.shape
        needed = 1 + sum(-(-(order or 1) // channels) for channels in (p, m))
        raise ValueError(
            f"h has too few samples: order {order or 1} needs at least {needed}; got {len(markov)}"
        )
    if not dynamics.any():
        raise ValueError("h is all zeros after h[0], so it has no poles to find")
    output_units, input_units = _channel_units(dynamics)
    scaled = dynamics / output_units[:, None] / input_units
    svd = decompose(scaled, order)
    check_order(svd, order, "h")
    if order is None:
        order = read_order(svd, "h")
    elif svd.values[order - 1] < svd.noise_bound and order > (svd.evident_order() or order):
        warn(
            f"order {order} is beyond the rank that h shows above its noise, "
            f"{svd.evident_order()}, so some poles may mean nothing"
        )
    root = np.sqrt(svd.values[:order])
    model = StateSpace(
        svd.shift(order) * root / root[:, None],
        root[:, None] * svd.first_column[:order] * input_units,
        output_units[:, None] * svd.first_row[:, :order] * root,
        markov[0],
        dt=dt,
    )
    _check_stability(model, scaled)
    typical_unit = np.exp(np.log(output_units).mean() + np.log(input_units).mean())
    return MarkovFit(
        model=model,
        order=order,
        method="Realization from Markov parameters: eigensystem realization algorithm",
        singular_values=typical_unit * svd.values,
        _markov=markov.copy(),
        _svd=svd,
    )


def _markov_array(h: ArrayLike) -> Array:
    array = _checks.real_array(h, "h")
    if not 1 <= array.ndim <= 3 or 0 in array.shape[1:]:
        raise ValueError(
            "h must have shape (T,), (T, outputs) or (T, outputs, inputs), time first; "
            f"got shape {array.shape}"
        )
    return array.reshape(array.shape + (1,) * (3 - array.ndim))


def _channel_units(h: Array) -> tuple[Array, Array]:
    """A unit for each output and each input, in which all have peak responses of like size."""
    peaks = abs(h).max(axis=0)
    outputs, inputs = np.ones(len(peaks)), np.ones(peaks.shape[1])
    for _ in range(BALANCING_SWEEPS):
        for units, axis in ((outputs, 1), (inputs, 0)):
            sizes = (peaks / outputs[:, None] / inputs).mean(axis=axis)
            units *= np.where(sizes > 0, sizes, 1.0)
    # Sharing the overall size gives B and C like magnitudes.
    share = np.exp((np.log(outputs).mean() - np.log(inputs).mean()) / 2)
    return outputs / share, inputs * share


def _check_stability(model: StateSpace, h: Array) -> None:
    """Warn of a growing mode in the model of a response that decays."""
    radius, quarter = abs(model.poles).max(), max(1, len(h) // 4)
    if radius > 1 + 1e-9 and abs(h[-quarter:]).max() < 0.1 * abs(h).max():
        warn(
            f"the model is unstable, with a pole of magnitude {radius:.6g}, though h decays; "
            "try another order"
        )
