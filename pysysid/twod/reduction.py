"""Balanced truncation of separable models, and recursive filters for finite kernels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._base import Result
from .._checks import Array
from .base import Model, require_model
from .connect import subtract
from .gramians import impulse_norm
from .realization import Balanced, balance
from .roesser import Roesser
from .transfer_function import TransferFunction

# A drop by this factor from one singular value to the next marks the order of exact data.
_GAP = 1e3
# Shares of the largest singular value.
_TOLERANCE, _HIGHEST_PLATEAU = 1e-3, 1e-2
_SUMMITS, _ZOOMS = 8, 8


@dataclass(frozen=True, eq=False, repr=False)
class Reduction(Result):
    """A model of lower order, with its measured distance from the original.

    `reduce` and `realize_kernel` return it.

    Attributes
    ----------
    model : Roesser
        Stable and separable.
    error : float
        The peak over all frequencies of the gain of the difference, found by search. The root
        mean square error on any image is at most `error` times that of the image.
    relative_error : float
        The norm of the error in the whole impulse response, over the norm of that response.
    sigma_h, sigma_v : arrays
        The original's singular values in each direction, decreasing.

    Examples
    --------
    >>> i, j = np.indices((15, 15)) - 7
    >>> kernel = np.exp(-(i**2 + j**2) / 8)
    >>> result = ps.twod.realize_kernel(kernel / kernel.sum(), 4, 4)
    >>> print(result.sigma_h[:5].round(3))
    [0.313 0.184 0.081 0.028 0.008]
    >>> print(f"{result.error:.2f} {result.relative_error:.2f}")
    0.03 0.07
    """

    model: Roesser
    error: float
    relative_error: float
    sigma_h: Array
    sigma_v: Array

    def plot(self) -> Any:
        """Draw the singular values, kept and left out, and return the figure."""
        from ..plotting.twod import plot_reduction

        return plot_reduction(self)


def reduce(model: Model, n_h: int, n_v: int) -> Reduction:
    """Keep the `n_h` horizontal and `n_v` vertical states of largest singular value.

    `model` must be stable and separable; otherwise `DesignError` is raised. States whose singular
    value is at rounding level are never kept, so the order may come out lower. Twice the sum of
    the discarded values does not bound the error in two dimensions: read ``.error`` instead.

    Returns
    -------
    Reduction

    Examples
    --------
    >>> from scipy.signal import butter
    >>> b, a = butter(4, 0.2)
    >>> lowpass = ps.twod.TransferFunction(np.outer(b, b), np.outer(a, a))
    >>> smaller = ps.twod.reduce(lowpass, 3, 3)
    >>> print(smaller.model.n_h, smaller.model.n_v, f"{smaller.error:.2f}")
    3 3 0.03
    """
    n_h, n_v = _checks.integer(n_h, "n_h"), _checks.integer(n_v, "n_v")
    balanced = balance(require_model(model, "model"))
    for name, order, sigma in (("n_h", n_h, balanced.sigma_h), ("n_v", n_v, balanced.sigma_v)):
        if order > len(sigma):
            raise ValueError(f"{name} must be at most {len(sigma)}, the model's own; got {order}")
    return _truncate(model, balanced, n_h, n_v)


def realize_kernel(
    h: ArrayLike, n_h: int | None = None, n_v: int | None = None, *, tolerance: float | None = None
) -> Reduction:
    """A stable recursive filter whose impulse response is close to the finite kernel `h`.

    Parameters
    ----------
    h : (I, J) or (I, J, p, q)
        The response to a pulse at (0, 0), taken as zero beyond its edges. A centred kernel
        therefore shifts the image by half its size.
    n_h, n_v : int, optional
        The most states in each direction.
    tolerance : float, optional
        Where an order is not given, singular values below this share of the largest are left
        out. If a later one is a thousand times the next, the cut is made there instead. The
        default is 1e-3, or just above a low plateau, such as noise or cut-off tails leave.

    Returns
    -------
    Reduction

    Examples
    --------
    Nine hundred taps become a recursion with two states in each direction:

    >>> i, j = np.indices((30, 30))
    >>> kernel = 0.5**i * 0.6**j + (-0.4) ** i * 0.2**j
    >>> result = ps.twod.realize_kernel(kernel)
    >>> print(result.model.n_h, result.model.n_v, result.relative_error < 1e-4)
    2 2 True
    """
    kernel = _checks.real_array(h, "h")
    if kernel.ndim not in (2, 4) or kernel.size == 0:
        raise ValueError(f"h must have shape (I, J) or (I, J, p, q); got shape {kernel.shape}")
    n_h = None if n_h is None else _checks.integer(n_h, "n_h")
    n_v = None if n_v is None else _checks.integer(n_v, "n_v")
    tolerance = None if tolerance is None else _checks.number(tolerance, "tolerance", minimum=0)

    original = TransferFunction(kernel, 1.0)
    balanced = balance(original)
    n_h = _choose_order(balanced.sigma_h, tolerance) if n_h is None else n_h
    n_v = _choose_order(balanced.sigma_v, tolerance) if n_v is None else n_v
    return _truncate(original, balanced, n_h, n_v)


def _choose_order(sigma: Array, tolerance: float | None) -> int:
    largest = sigma.max(initial=0)
    floor = max(_TOLERANCE * largest, _plateau(sigma)) if tolerance is None else tolerance * largest
    order = int(np.sum(sigma > floor))
    gaps = (k for k in range(max(order, 1), len(sigma) // 2 + 1) if sigma[k - 1] > _GAP * sigma[k])
    return next(gaps, order)


def _plateau(sigma: Array) -> float:
    """A level above the later singular values if they are low and flat; otherwise zero."""
    if len(sigma) < 8:
        return 0.0
    middle, late = sigma[len(sigma) // 2], sigma[3 * len(sigma) // 4]
    return 2 * middle if middle < min(2 * late, _HIGHEST_PLATEAU * sigma[0]) else 0.0


def _truncate(original: Model, balanced: Balanced, n_h: int, n_v: int) -> Reduction:
    full = balanced.model
    n_h, n_v = min(n_h, full.n_h), min(n_v, full.n_v)
    model = full._select(np.r_[:n_h, full.n_h : full.n_h + n_v], n_h)
    model.gramians()  # raises if truncation lost stability

    difference = subtract(full, model)
    size = impulse_norm(full)
    relative = impulse_norm(difference) / size if size else 0.0
    peak = _peak_difference(original, model, *_frequencies(difference))
    return Reduction(model, peak, relative, balanced.sigma_h, balanced.sigma_v)


def _frequencies(model: Roesser) -> tuple[Array, Array]:
    """Grids for w1 and w2 that resolve the model's ripples and touch its resonances."""
    n, grids = model.n_h, []
    for block in (model.A[:n, :n], model.A[n:, n:]):
        poles = np.linalg.eigvals(block)
        flanks = np.angle(poles) + np.outer([-1, 0, 1], 1 - abs(poles))
        even = np.linspace(-np.pi, np.pi, 129 + 4 * len(block))
        grids.append(np.unique(np.append(even, flanks[:, abs(poles) > 0.9]).round(12)))
    return grids[0][grids[0] >= 0], grids[1]  # the gain is the same at (-w1, -w2)


def _peak_difference(first: Model, second: Model, w1: Array, w2: Array) -> float:
    """The largest gain of first - second: the grid's highest summits, each zoomed in on."""

    def gain(a: Array, b: Array) -> NDArray[Any]:
        z1, z2 = np.exp(1j * a)[..., :, None], np.exp(1j * b)[..., None, :]
        H = first._evaluate(z1, z2) - second._evaluate(z1, z2)
        if min(H.shape[-2:]) == 1:
            return np.hypot.reduce(abs(H).reshape(*H.shape[:-2], -1), axis=-1)
        return np.linalg.svd(H, compute_uv=False)[..., 0]

    values = gain(w1, w2)
    summits = np.argwhere(values == scipy.ndimage.maximum_filter(values, size=3))
    summits = summits[np.argsort(-values[tuple(summits.T)])[:_SUMMITS]]
    centres = [w[index] for w, index in zip((w1, w2), summits.T, strict=True)]
    reaches = [np.gradient(w)[index] for w, index in zip((w1, w2), summits.T, strict=True)]
    offsets = np.linspace(-1, 1, 7)
    for _ in range(_ZOOMS):
        axes = [c[:, None] + r[:, None] * offsets for c, r in zip(centres, reaches, strict=True)]
        values = gain(*axes)
        best = np.divmod(values.reshape(len(values), -1).argmax(axis=1), len(offsets))
        centres = [axis[np.arange(len(axis)), k] for axis, k in zip(axes, best, strict=True)]
        reaches = [reach / 2 for reach in reaches]
    return float(values.max())
