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
from .base import ComplexArray, Model, require_model
from .polynomials import trimmed
from .scaling import power_of_two
from .simulation import as_image

# The iterations number about 3 / sqrt(weight).
_LEAST_WEIGHT, _MAX_ITERATIONS = 1e-8, 40_000
_WEIGHTS = np.geomspace(1e-5, 1e4, 46)
# Of the residual, beside weight * u. The relative error of u is of the same order.
_ACCURACY = 1e-4
# Above this weight, rounding in the roughness is larger than that residual.
_MOST_WEIGHT = 1e8
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Deconvolution(Result):
    """The input that best explains an image under a penalty on roughness, from `deconvolve`.

    Attributes
    ----------
    u : (I, J, q), or (I, J) if y is
        ``u[i, j]`` is the input at (i, j). Where a delay keeps it from showing in y, near the far
        edges, it continues its neighbours.
    weight : float
        The weight of roughness, as given or chosen.
    rmse : float
        The root mean square of y - H u. It should be somewhat below that of the noise.
    converged : bool
        Whether the iteration reached its tolerance.

    Examples
    --------
    >>> blur = ps.twod.TransferFunction(np.ones((3, 3)) / 9, 1)
    >>> image = 1.0 * (np.hypot(*np.indices((32, 32)) - 14) < 9)
    >>> y = blur.simulate(image) + np.random.default_rng(0).normal(0, 0.02, (32, 32))
    >>> result = ps.twod.deconvolve(blur, y, weight=0.01)
    >>> print(result.u.shape, f"{result.rmse:.2f}", result.converged)
    (32, 32) 0.02 True
    """

    u: Array
    weight: float
    rmse: float
    converged: bool


def deconvolve(model: Model, y: ArrayLike, *, weight: float | None = None) -> Deconvolution:
    """Recover the input of a stable system at rest from a noisy output, wherever its zeros lie.

    Minimises ``|y - H u|**2 + weight * |g D u|**2``, where H is the system on this image, g the
    largest gain from each input, and D takes the differences between neighbours in both directions.

    Parameters
    ----------
    model : a two-dimensional model with q inputs and p >= q outputs
        All outputs count alike, so give them units in which their noise is alike.
    y : (I, J) or (I, J, p)
    weight : float, optional
        From 1e-8 to 1e8. More gives a smoother image, in fewer iterations. By default it is the
        most likely one from 1e-5 up, if the noise and the differences are white.

    Returns
    -------
    Deconvolution

    Examples
    --------
    The restored image is closer to the original than the blurred, noisy one is:

    >>> blur = ps.twod.TransferFunction(np.ones((3, 3)) / 9, 1)
    >>> image = 1.0 * (np.hypot(*np.indices((32, 32)) - 14) < 9)
    >>> y = blur.simulate(image) + np.random.default_rng(0).normal(0, 0.01, (32, 32))
    >>> restored = ps.twod.deconvolve(blur, y).u
    >>> print(f"{np.std(y - image):.2f} {np.std(restored - image):.2f}")
    0.18 0.07
    """
    require_model(model, "model")
    image, flat = as_image(_checks.real_array(y, "y"), model.n_outputs, "y")
    if not image.size:
        raise ValueError(f"y must not be empty; got shape {np.shape(y)}")
    if weight is not None:
        weight = _checks.number(weight, "weight", minimum=_LEAST_WEIGHT)
        if weight > _MOST_WEIGHT:
            raise ValueError(f"weight must be at most {_MOST_WEIGHT:g}; got {weight:g}")
    if not model.is_stable():
        raise DesignError("deconvolve needs a stable model; see its stability()", "unstable")
    channels = model.n_outputs, model.n_inputs
    kernel = trimmed(model.impulse(image.shape[:2]).reshape(*image.shape[:2], *channels))
    if not kernel.any(axis=(0, 1, 2)).all():
        raise DesignError("the response to an input is zero all over the image", "zero")
    if (rank := _rank(model)) < model.n_inputs:
        raise DesignError(
            f"the outputs cannot tell the {model.n_inputs} inputs apart: the model has rank {rank}",
            "rank",
        )

    size = float(abs(image).max()) or 1.0
    blur, seen = _Blur(kernel, image.shape[:2]), image / size
    weight = blur.likeliest_weight(seen) if weight is None else weight
    u, converged = blur.undo(seen, weight)
    if not converged:
        warn(f"deconvolve did not converge with the weight {weight:.3g}: give one nearer to 1")
    rmse = size * float(np.sqrt(np.mean((seen - blur.apply(u)) ** 2)))
    u = u * (size / blur.gains)
    return Deconvolution(u[:, :, 0] if flat else u, weight, rmse, converged)


def _rank(model: Model) -> int:
    """That of the transfer matrix, which shows at all frequencies but a few."""
    H = model.frequency_response([0.37, 1.49], [-0.71, 2.41])
    H = H.reshape(-1, model.n_outputs, model.n_inputs)
    for axes in ((0, 1), (0, 2)):
        H = H / power_of_two(abs(H).max(axis=axes, keepdims=True))
    return int(np.linalg.matrix_rank(H, rtol=_RANK_TOLERANCE).max())


class _Blur:
    """A kernel with each input's largest gain scaled to 1, on a grid where nothing wraps around."""

    def __init__(self, kernel: Array, shape: tuple[int, ...]) -> None:
        self._shape, sizes = shape, np.add(shape, kernel.shape[:2])
        self._grid = [scipy.fft.next_fast_len(int(n), True) for n in sizes]
        spectrum = self._transform(kernel)
        self.gains = np.hypot.reduce(abs(spectrum), axis=2).max(axis=(0, 1))
        self._spectrum = spectrum / self.gains
        self._adjoint = self._spectrum.conj().swapaxes(2, 3)
        # The power of D. At frequency zero it has that of the longest wave that fits.
        f1, f2 = scipy.fft.fftfreq(self._grid[0])[:, None], scipy.fft.rfftfreq(self._grid[1])
        self._roughness = 4 * (np.sin(np.pi * f1) ** 2 + np.sin(np.pi * f2) ** 2)
        self._roughness[0, 0] = (np.pi / max(self._grid)) ** 2

    def apply(self, u: Array) -> Array:
        return self._filter(u, self._spectrum)

    def likeliest_weight(self, y: Array) -> float:
        """By Whittle's likelihood. A taper keeps the image's edges out of its spectrum."""
        taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in self._shape))
        seen = self._transform(taper[:, :, None] * (y - np.average(y, (0, 1), taper)))
        # Along these combinations of the outputs, signal and noise are both uncorrelated.
        signal, combinations = np.linalg.eigh(self._spectrum @ self._adjoint)
        power = abs(np.einsum("ijpk,ijp->ijk", combinations.conj(), seen)) ** 2
        signal = np.maximum(signal, 0) / self._roughness[:, :, None]

        def cost(weight: float) -> float:
            expected = 1 + signal / weight
            return np.mean(power / expected) * np.exp(np.log(expected).mean())

        return float(min(_WEIGHTS, key=cost))

    def undo(self, y: Array, weight: float) -> tuple[Array, bool]:
        """Conjugate gradients on the normal equations, helped by their periodic counterpart."""
        # The counterpart is wrong along the edges, and a larger weight limits by how much.
        damping = max(weight, 0.1 * weight**0.5) * self._roughness[:, :, None, None]
        periodic = np.linalg.inv(self._adjoint @ self._spectrum + damping * np.eye(len(self.gains)))

        def normal(u: Array) -> Array:
            rough = sum(
                scipy.ndimage.correlate1d(u, [-1, 2, -1], k, mode="nearest") for k in (0, 1)
            )
            return self._filter(self.apply(u), self._adjoint) + weight * rough

        def small(residual: Array) -> bool:
            return bool(np.linalg.norm(residual) <= floor * np.linalg.norm(u))

        floor = _ACCURACY * min(weight, 1e-2)
        target = self._filter(y, self._adjoint)
        u, step, residual, before = np.zeros_like(target), np.zeros_like(target), target, 1.0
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

    def _transform(self, image: Array) -> ComplexArray:
        return scipy.fft.rfft2(image, self._grid, (0, 1))

    def _filter(self, image: Array, spectrum: ArrayLike) -> Array:
        product = np.einsum("ijpq,ijq->ijp", np.asarray(spectrum), self._transform(image))
        wide = scipy.fft.irfft2(product, self._grid, (0, 1))
        return wide[: self._shape[0], : self._shape[1]]
