"""The leading singular triplets of a block Hankel matrix, and the poles that they imply."""

import numpy as np
import scipy
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import warn

Complex = NDArray[np.complexfloating]

# A singular value below this share of the largest is rounding error.
ROUNDING = 2e-15
# One below this share may be rounding that built up in a recursion.
COMPUTED = 1e-12
# One above this share is no artefact of rounding or quantization.
LARGE = 1e-3
# White noise gives a plateau of singular values, and none this many times above it.
PLATEAU_MARGIN = 3.0
PLATEAU_LENGTH = 12
FEWEST_FOR_SPECTRUM = 24
FIRST_WIDTH = 32
MAX_WIDTH = 256
# Widening stops before one set of singular vectors holds more numbers than this.
MAX_ELEMENTS = 20_000_000
FFT_BATCH_ELEMENTS = 1 << 22
# From this many values on, the first try is half as wide.
VERY_LONG = 200_000


def max_order(shape: tuple[int, ...]) -> int:
    """The highest order that a sequence of shape (N, p, m) can determine."""
    count, p, m = shape
    rows = _block_rows(shape)
    return min((rows - 1) * p, (count - rows + 1) * m)


def _block_rows(shape: tuple[int, ...]) -> int:
    """As many as make the matrix square once the shift has used up a block row."""
    count, p, m = shape
    below = count * m // (p + m)
    return 1 + (below if below * p >= (count - below - 1) * m else below + 1)


class HankelSVD:
    """``H = left.T @ diag(values) @ right`` to `width` terms, where block (i, j) is h[i + j].

    `h` has shape (N, p, m). A large H is never formed: its products are correlations, taken by
    FFT, and a randomized subspace iteration with a fixed seed finds the triplets.
    """

    def __init__(self, h: Array, width: int) -> None:
        count, p, m = h.shape
        rows = _block_rows(h.shape)
        columns = count - rows + 1
        size = min(rows * p, columns * m)
        if size <= 4 * width and rows * p * columns * m <= MAX_ELEMENTS:
            windows = np.lib.stride_tricks.sliding_window_view(h, columns, axis=0)
            H = windows.transpose(0, 1, 3, 2).reshape(rows * p, columns * m)
            U, values, right = scipy.linalg.svd(H, full_matrices=False, check_finite=False)
            left = U.T
        else:
            left, values, right = _partial_svd(h, columns, min(width, size))
        self.width = min(width, max_order(h.shape))
        self.values: Array = values
        self.noise_bound = _noise_bound(h)
        self.first_row = left[: self.width, :p].T.copy()
        self.first_column = right[: self.width, :m].copy()
        upper, lower = left[: self.width, :-p], left[: self.width, p:]
        self._gram, self._cross = upper @ upper.T, upper @ lower.T

    @property
    def rank(self) -> int:
        """How many singular values exceed rounding error."""
        return int(np.count_nonzero(self.values > ROUNDING * self.values[0]))

    @property
    def signal_rank(self) -> int:
        """How many stand clear of the plateau on which the later ones lie."""
        plateau = self.values[min(3 * self.width // 4, len(self.values) - 1)]
        return min(self.rank, int(np.count_nonzero(self.values > PLATEAU_MARGIN * plateau)))

    def evident_order(self) -> int | None:
        """The order at which the singular values reach noise or rounding; None if they never do."""
        values = np.maximum(self.values, ROUNDING * self.values[0])
        gaps = np.append(values[:-1] / values[1:], 1.0)
        run = max(3, min(PLATEAU_LENGTH, len(values) // 3))
        for n, value in enumerate(values):
            if value < COMPUTED * values[0]:
                return n
            if n + run > len(values):
                continue
            slope = value / values[n + run - 1]
            # Modes of like strength make a plateau too, but a gap follows theirs.
            is_white = (
                value < self.noise_bound and gaps[n : 3 * len(values) // 4 + 1].max(initial=1) < 5
            )
            # Errors that fade with the response slope down, but gently beside the gap before them.
            is_low = n > 0 and value < 0.05 * values[0] and gaps[n : n + run - 1].max() < 30
            if (is_white and slope < PLATEAU_MARGIN) or (
                is_low and max(slope, PLATEAU_MARGIN) < gaps[n - 1]
            ):
                return n
        return None

    @property
    def least_order(self) -> int:
        """The order at the last gap among the large values. Noise of any colour has no gaps."""
        values = self.values[: 3 * len(self.values) // 4 + 1]
        is_gap = (values[:-1] > PLATEAU_MARGIN * values[1:]) & (values[:-1] > LARGE * values[0])
        return int(np.flatnonzero(is_gap).max(initial=-1)) + 1

    def ladder(self, order: int) -> list[Complex]:
        """The roots at each order, from 1 to well past `order`."""
        top = min(self.width, max(2 * order + 4, 20))
        return [self.roots(n) for n in range(1, top + 1)]

    def shift(self, order: int) -> Array:
        """The matrix that moves the first `order` left vectors down a block, by least squares."""
        gram, cross = self._gram[:order, :order], self._cross[:order, :order]
        return np.linalg.lstsq(gram, cross)[0]

    def roots(self, order: int) -> Complex:
        """The eigenvalues of `shift`: the discrete poles of a model of that order."""
        return np.linalg.eigvals(self.shift(order)).astype(complex)


def decompose(h: Array, order: int | None = None) -> HankelSVD:
    """A decomposition wide enough for `order`, or else for all that stands above the noise."""
    first = FIRST_WIDTH if h.size < VERY_LONG else FIRST_WIDTH // 2
    if order is not None:
        return HankelSVD(h, max(first, order + order // 2 + 8))
    limit = min(MAX_WIDTH, 2 * MAX_ELEMENTS // (len(h) * max(h.shape[1:])))
    svd = HankelSVD(h, first)
    while 2 * svd.width <= limit and svd.width < max_order(h.shape) and _is_cut_short(svd):
        svd = HankelSVD(h, 2 * svd.width)
    return svd


def check_order(svd: HankelSVD, order: int | None, name: str) -> None:
    """Refuse an order whose last states would describe rounding error."""
    if order is not None and order > svd.rank:
        raise ValueError(
            f"order must be at most {svd.rank}, the rank of the Hankel matrix of {name}; "
            f"got {order}"
        )


def read_order(svd: HankelSVD, name: str) -> int:
    """The order that the singular values show, or a guess and a warning if they show none."""
    order = svd.evident_order()
    if order == 0:
        warn(f"no mode in {name} stands out from the noise; the poles may mean nothing")
    elif order is None or order > svd.width:
        order = svd.width
        warn(
            f"the Hankel singular values of {name} do not show the order, so the model has the "
            f"most that was tried, {order}. Give more values, or choose the order from "
            "plot_singular_values()"
        )
    return max(order, 1)


def _is_cut_short(svd: HankelSVD) -> bool:
    """Whether the later singular values, which should show the noise, may still be signal."""
    late = 3 * svd.width // 4
    if svd.rank <= late:
        return False
    return svd.signal_rank > svd.width // 2 or svd.values[late] > svd.noise_bound


def _noise_bound(h: Array) -> float:
    """A bound on the singular values of white noise at the sequence's level.

    Modes fill few frequencies, so the median of the spectrum measures the noise between them.
    """
    count, p, m = h.shape
    if count < FEWEST_FOR_SPECTRUM:
        return 0.0
    window = np.blackman(count + 2)[1:-1]
    power = abs(scipy.fft.rfft(h * window[:, None, None], axis=0)) ** 2
    variance = np.median(power, axis=0).max() / (np.log(2) * (window @ window))
    return float(np.sqrt(variance * count * (np.log(count) + max(p, m))))


def _partial_svd(h: Array, columns: int, width: int) -> tuple[Array, Array, Array]:
    count, _, m = h.shape
    length = scipy.fft.next_fast_len(count, real=True)
    spectrum = scipy.fft.rfft(h.transpose(1, 2, 0), length)

    def correlate(blocks: Complex, vectors: Array) -> Array:
        """Each row of `vectors` times the Hankel matrix whose blocks have this spectrum."""
        outputs, inputs, _ = blocks.shape
        signals = vectors.reshape(width, -1, inputs).transpose(0, 2, 1)
        products = np.empty((width, count - signals.shape[2] + 1, outputs))
        batch = max(1, FFT_BATCH_ELEMENTS // (length * max(inputs, outputs)))
        for i in range(0, width, batch):
            mirrored = scipy.fft.rfft(signals[i : i + batch], length)
            np.conjugate(mirrored, out=mirrored)
            lags = scipy.fft.irfft(np.einsum("oif,vif->vof", blocks, mirrored), length)
            products[i : i + batch] = lags[..., : products.shape[1]].transpose(0, 2, 1)
        return products.reshape(width, -1)

    def orthonormal(vectors: Array) -> tuple[Array, Array]:
        Q, R = scipy.linalg.qr(vectors.T, mode="economic", overwrite_a=True, check_finite=False)
        return Q.T, R

    right = np.random.default_rng(0).standard_normal((width, columns * m))
    for _ in range(2):
        left, _ = orthonormal(correlate(spectrum, right))
        right, R = orthonormal(correlate(spectrum.swapaxes(0, 1), left))
    U, values, Vt = np.linalg.svd(R.T)
    left = U.T @ left
    return left, values, Vt @ right
