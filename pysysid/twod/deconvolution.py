"""The regularised inverse on a finite image, for systems whose recursive inverse is unstable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Result
from .._checks import Array
from .._errors import DesignError, warn
from .base import Model, require_model
from .inverse import require_scalar
from .polynomials import trimmed
from .simulation import as_image

# The iterations number about 3 / sqrt(weight).
_LEAST_WEIGHT, _MAX_ITERATIONS = 1e-8, 40_000
_WEIGHTS = np.geomspace(1e-5, 1e4, 46)
# Of the residual, beside weight * u. The relative error of u is of the same order.
_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Deconvolution(Result):
    """The input that best explains an image, for its roughness.

    Attributes
    ----------
    u : (I, J) or (I, J, 1)
        ``u[i, j]`` is the input at (i, j). Where a delay keeps it from showing in y, near the far
        edges, it continues its neighbours.
    weight : float
        The weight of roughness, as given or chosen.
    rmse : float
        The root mean square of y - H u. It should be somewhat below that of the noise.
    converged : bool
    """

    u: Array
    weight: float
    rmse: float
    converged: bool


def deconvolve(model: Model, y: ArrayLike, *, weight: float | None = None) -> Deconvolution:
    """Recover the input of a stable system at rest from a noisy output, wherever its zeros lie.

    Minimises ``|y - H u|**2 + weight * g**2 * |D u|**2``, where H is the system on this image, g
    its largest gain, and D takes the differences between neighbours in both directions.

    Parameters
    ----------
    model : a two-dimensional model with one input and one output
    y : (I, J) or (I, J, 1)
    weight : float, optional
        At least 1e-8. More gives a smoother image, in fewer iterations. By default it is the most
        likely one from 1e-5 up, if the noise and the differences are white.
    """
    require_scalar(require_model(model, "model"), "deconvolve")
    image, flat = as_image(_checks.real_array(y, "y"), 1, "y")
    if not image.size:
        raise ValueError(f"y must not be empty; got shape {np.shape(y)}")
    if weight is not None:
        weight = _checks.number(weight, "weight", minimum=_LEAST_WEIGHT)
    if not model.is_stable():
        raise DesignError("deconvolve needs a stable model; see its stability()", "unstable")
    kernel = trimmed(model.impulse(image.shape[:2]))
    if not kernel.any():
        raise DesignError("the model's impulse response is zero all over the image", "zero")

    size = float(abs(image).max()) or 1.0
    blur, seen = _Blur(kernel, image.shape[:2]), image[:, :, 0] / size
    weight = blur.likeliest_weight(seen) if weight is None else weight
    u, converged = blur.undo(seen, weight)
    if not converged:
        warn(f"deconvolve did not converge with the weight {weight:.3g}: give one nearer to 1")
    rmse = size * float(np.sqrt(np.mean((seen - blur.apply(u)) ** 2)))
    u = u * (size / blur.gain)
    return Deconvolution(u if flat else u[:, :, None], weight, rmse, converged)


class _Blur:
    """A kernel, scaled to a largest gain of 1, on a grid so wide that nothing wraps around."""

    def __init__(self, kernel: Array, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._grid = [scipy.fft.next_fast_len(int(n), True) for n in np.add(shape, kernel.shape)]
        spectrum = scipy.fft.rfft2(kernel, self._grid)
        self.gain = float(abs(spectrum).max())
        self._spectrum = spectrum / self.gain
        # The power of D. At frequency zero it has that of the longest wave that fits.
        f1, f2 = scipy.fft.fftfreq(self._grid[0])[:, None], scipy.fft.rfftfreq(self._grid[1])
        self._roughness = 4 * (np.sin(np.pi * f1) ** 2 + np.sin(np.pi * f2) ** 2)
        self._roughness[0, 0] = (np.pi / max(self._grid)) ** 2

    def apply(self, u: Array) -> Array:
        return self._filter(u, self._spectrum)

    def likeliest_weight(self, y: Array) -> float:
        """By Whittle's likelihood. A taper keeps the image's edges out of its spectrum."""
        taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in y.shape))
        power = abs(scipy.fft.rfft2(taper * (y - np.average(y, weights=taper)), self._grid)) ** 2
        signal = abs(self._spectrum) ** 2 / self._roughness

        def cost(weight: float) -> float:
            expected = 1 + signal / weight
            return np.mean(power / expected) * np.exp(np.log(expected).mean())

        return float(min(_WEIGHTS, key=cost))

    def undo(self, y: Array, weight: float) -> tuple[Array, bool]:
        """Conjugate gradients on the normal equations, helped by their periodic counterpart."""
        back = self._spectrum.conj()
        # The counterpart is wrong along the edges, and a larger weight limits by how much.
        periodic = 1 / (abs(back) ** 2 + max(weight, 0.1 * weight**0.5) * self._roughness)

        def normal(u: Array) -> Array:
            rough = -scipy.ndimage.laplace(u, mode="nearest")
            return self._filter(self.apply(u), back) + weight * rough

        def small(residual: Array) -> bool:
            return bool(np.linalg.norm(residual) <= floor * np.linalg.norm(u))

        floor = _ACCURACY * min(weight, 1e-2)
        target = self._filter(y, back)
        u, step, residual, before = np.zeros_like(y), np.zeros_like(y), target, 1.0
        for _ in range(_MAX_ITERATIONS):
            if small(residual):
                break
            helped = self._filter(residual, periodic)
            progress = float(np.vdot(residual, helped))
            step, before = helped + progress / before * step, progress
            change = normal(step)
            length = progress / np.vdot(step, change)
            u, residual = u + length * step, residual - length * change
        return u, small((target - normal(u)) / 10)  # the updated residual drifts from the true one

    def _filter(self, image: Array, spectrum: ArrayLike) -> Array:
        wide = scipy.fft.irfft2(scipy.fft.rfft2(image, self._grid) * spectrum, self._grid)
        return wide[: self._shape[0], : self._shape[1]]
