"""A regression on past inputs and outputs, and the observer that solves it."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from ...._checks import Array
from ...._errors import NumericalError
from ...estimation.evidence import Evidence

Indices = NDArray[np.int_]

# A direction with less than this share of the regressors' size holds rounding error.
NEGLIGIBLE = 1e-11
# The error of the response is judged from this many draws of the observer.
DRAWS = 15


@dataclass(frozen=True)
class Observer:
    """y[k] = sum of b[i] u[k-i] + sum of a[i] y[k-1-i].

    `draws` holds other (b, a), with a leading axis, that scatter as the estimate itself does.
    """

    b: Array
    a: Array
    draws: tuple[Array, Array]
    is_determined: bool

    def pulse_response(self, length: int) -> Array:
        h = _pulse_responses(self.b[None], self.a[None], length)[0]
        if not np.isfinite(h).all():
            step = int(np.argwhere(~np.isfinite(h))[0, 0])
            raise NumericalError(f"the estimated pulse response overflows at step {step}", step)
        return h

    def relative_error(self, h: Array) -> float:
        """How far a typical draw's response is from `h`, over the size of `h` or of the whole."""
        with np.errstate(over="ignore", invalid="ignore"):
            errors = np.sum((_pulse_responses(*self.draws, len(h)) - h) ** 2, axis=(1, 2, 3))
            # A response that is asked for only up to its delay is rightly near zero.
            size = max(np.sum(h**2), np.sum(self.pulse_response(len(self.b)) ** 2), 1e-300)
            return float(np.sqrt(np.median(np.nan_to_num(errors / size, nan=np.inf))))

    def errors(self, u: Array, y: Array) -> Array:
        """The errors of prediction, less their mean; zero where a sample is lacking."""
        known = np.nan_to_num(y)
        errors = known.copy()
        for i in range(y.shape[1]):
            errors[:, i] -= scipy.signal.oaconvolve(u, self.b[:, i], axes=0)[: len(y)].sum(axis=1)
            if len(self.a):
                past = scipy.signal.oaconvolve(known, self.a[:, i], axes=0)
                errors[1:, i] -= past[: len(y) - 1].sum(axis=1)
        kept, rows = np.zeros_like(errors), usable_rows(y, len(self.b) - 1, len(self.a))
        if len(rows):
            kept[rows] = errors[rows] - errors[rows].mean(axis=0)
        return kept


@dataclass(frozen=True)
class Regression:
    """The triangular factor of [u[k], u[k-1], y[k-1], u[k-2], y[k-2], ..., y[k]].

    In that order, the leading columns are the regression of any shorter observer.
    """

    R: Array
    rows: int
    lags: Indices  # of each column before y[k]
    is_input: NDArray[np.bool_]
    n_outputs: int

    def akaike_lags(self) -> int:
        """The number of lags with the least corrected AIC."""
        p, choices = self.n_outputs, np.arange(self.lags.max() + 1)
        widths = np.searchsorted(self.lags, choices, side="right")
        left = np.cumsum(self.R[::-1, -p:] ** 2, axis=0)[::-1]
        errors = np.maximum(left[widths], NEGLIGIBLE**2 * left[0] + 1e-300)
        scores = Evidence(self.rows).criterion(errors, widths[:, None], akaike=True)
        return int(np.argmin(scores.sum(axis=1)))

    def solve(self) -> Observer:
        """The least-squares observer; the smallest one, where exact data leave a choice."""
        p, m = self.n_outputs, np.count_nonzero(self.lags == 0)
        regressors, targets = self.R[:-p, :-p], self.R[:-p, -p:]
        # In these coordinates the noise in the targets is white, with the residual's covariance.
        noise = np.random.default_rng(0).standard_normal((DRAWS, *targets.shape)) @ self.R[-p:, -p:]
        noise /= np.sqrt(max(self.rows - len(targets), 1))
        sides = np.hstack([targets, *(targets + noise)])
        solution = scipy.linalg.lstsq(regressors, sides, NEGLIGIBLE, lapack_driver="gelsy")[0]
        b = solution[self.is_input].reshape(-1, m, 1 + DRAWS, p).transpose(2, 0, 3, 1)
        a = solution[~self.is_input].reshape(-1, p, 1 + DRAWS, p).transpose(2, 0, 3, 1)
        pivots = abs(scipy.linalg.qr(regressors[:, self.is_input], mode="r")[0].diagonal())
        is_determined = bool(pivots.min() > NEGLIGIBLE * np.sqrt(self.rows))
        return Observer(b[0], a[0], (b[1:], a[1:]), is_determined)


def _pulse_responses(b: Array, a: Array, length: int) -> Array:
    """Of several observers at once, shape (count, length, p, m); not finite after an overflow."""
    count, lags, (p, m) = len(a), a.shape[1], b.shape[2:]
    h = np.zeros((count, lags + length, p, m))
    h[:, lags : lags + b.shape[1]] = b[:, :length]
    oldest_first = a[:, ::-1].transpose(0, 2, 1, 3).reshape(count, p, lags * p)
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(length if lags else 0):
            h[:, lags + k] += oldest_first @ h[:, k : k + lags].reshape(count, -1, m)
    return h[:, lags:]


def usable_rows(y: Array, input_lags: int, output_lags: int) -> Indices:
    rows = np.arange(max(input_lags, output_lags), len(y))
    gaps = np.concatenate([[0], np.cumsum(np.isnan(y).any(axis=1))])
    return rows[gaps[rows + 1] == gaps[rows - output_lags]]
