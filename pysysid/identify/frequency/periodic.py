"""A response from periodic inputs: noise differs between periods, and distortion does not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ..._errors import warn
from ..estimation.signals import Run
from .local import SPARE, Lines, Local, estimate_locally, narrowest
from .preparation import dead_times

# The share of an input's power that may differ between periods: if they are stated, or are found.
MAY_DIFFER, FOUND_DIFFER = 0.5, 1e-3
# A variance is averaged over neighbouring lines until it rests on this many values.
POOLED = 24
# How often noise alone passes for an excited line in a record, and for distortion at a line.
FALSE_LINE, FALSE_DISTORTION = 1e-3, 5e-3
# Lines are not excited if they lie this far under those above: the strongest, and most of them.
GAP, FAR_UNDER = 10.0, 1e3
# From this share of noise in the input's power at the excited lines, the bias matters.
NOISY_INPUT = 0.1


class Averaged(NamedTuple):
    """The `estimate` at the excited `harmonics`, and the part of its variance due to distortion."""

    harmonics: Any
    estimate: Local
    distortion: Array | None


def find_period(inputs: Sequence[Array]) -> int | None:
    """The fewest samples after which all the inputs repeat, if they are seen to do so."""
    half = min(map(len, inputs)) // 2
    differ = np.max([_differences(u)[: half + 1] for u in inputs], axis=0)
    # A smooth input also nearly repeats after one sample, but it has not moved away in between.
    repeats = (differ < FOUND_DIFFER) & (np.maximum.accumulate(differ) > 0.5)
    if not repeats.any():
        return None
    period = int(np.argmax(repeats))
    while period < half and differ[period + 1] < differ[period]:
        period += 1
    # A period that is no whole number of samples drifts out of step.
    return period if differ[period::period].max() < FOUND_DIFFER else None


def _differences(u: Array) -> Array:
    """By lag: the power of the change over it, relative to that of unrelated samples."""
    spectrum = scipy.fft.rfft(u, size := scipy.fft.next_fast_len(2 * len(u), True), axis=0)
    products = scipy.fft.irfft(abs(spectrum) ** 2, size, axis=0)[: len(u)].sum(axis=1)
    squares = np.sum(u**2, axis=1)
    both = (np.cumsum(squares) + np.cumsum(squares[::-1]))[::-1]
    return 1 - 2 * products / np.maximum(both, 1e-300)


def require_period(inputs: Sequence[Array], period: int) -> None:
    """Raise unless every experiment holds a period, and its inputs repeat after that."""
    if (shortest := min(map(len, inputs))) < period:
        raise ValueError(f"period is {period} samples, but an experiment has only {shortest}")
    if any(_differences(u)[period] > MAY_DIFFER for u in inputs if len(u) >= 2 * period):
        found = find_period(inputs)
        raise ValueError(
            f"the input does not repeat after period={period} samples"
            + (f", but after {found}" if found else "; leave period out if it is not periodic")
        )


def average(runs: Sequence[Run], period: int) -> Averaged:
    """From the last whole periods of each experiment."""
    m = runs[0].u.shape[1]
    spectra = [np.fft.rfft(_levelled(_steady(np.hstack(run), period, m)), axis=1) for run in runs]
    spectra = [each[:, 1 : (period + 1) // 2] for each in spectra]
    means = np.stack([each.mean(axis=0) for each in spectra], axis=1)
    repeats = sum(len(each) - 1 for each in spectra)
    # Rows whose squares add up to the variance of an experiment's mean.
    scatter = np.concatenate([each - each.mean(axis=0) for each in spectra]).swapaxes(0, 1)
    scatter *= np.sqrt(np.mean([1 / len(each) for each in spectra]) / max(repeats, 1))

    power = np.mean(abs(means[..., :m]) ** 2, axis=1)
    input_noise = np.sum(abs(scatter[..., :m]) ** 2, axis=1)
    excited = _excited(power, *_pooled(input_noise, repeats), len(runs))
    if not excited.any(axis=0).all():
        raise ValueError(f"an input has no harmonic of period={period} that stands above its noise")
    if input_noise[excited].sum() > NOISY_INPUT * power[excited].sum():
        warn(
            "the input differs much between periods, as under feedback or with a noisy sensor, "
            "which biases the response: excite more strongly, or record more periods"
        )
    lines: Any = np.flatnonzero(excited.any(axis=1))
    cross = np.pad(
        means[..., m:].mT @ means[..., :m].conj() * excited[:, None], [(1, 0), (0, 0), (0, 0)]
    )
    harmonics = 1 + np.arange(len(means))[:, None, None]
    turn = np.exp(-2j * np.pi * harmonics / period * dead_times(cross, period))
    means[..., :m] *= turn
    scatter[..., :m] *= turn
    U, Y = means[lines, :, :m], means[lines, :, m:]
    experiments = [Lines(1.0 + lines, U[:, e], Y[:, e], 0.0 * lines) for e in range(len(runs))]
    can_smooth = len(lines) >= narrowest(experiments)

    gains = np.linalg.svd(U, compute_uv=False)
    is_direct = (
        len(runs) >= m and excited[lines].all() and (gains[:, -1] > 1e-6 * gains[:, 0]).all()
    )
    if is_direct:
        inverse = np.linalg.pinv(U)
        H, spread = (inverse @ Y).mT, np.sum(abs(inverse) ** 2, axis=2)[:, None]
        independence = np.ones(H.shape[:2])
    elif can_smooth:
        local = estimate_locally(experiments)
        H, independence = local.H, local.independence
        spread = local.variance / np.maximum(local.noise, 1e-300)[..., None]
    else:
        raise ValueError(
            f"{len(runs)} experiment(s) with {len(lines)} excited lines cannot tell {m} inputs "
            "apart: make as many experiments as inputs, with other phases in each"
        )
    fitted = U @ H.mT
    errors = scatter[lines, :, m:] - scatter[lines, :, :m] @ H.mT
    noise, count = _pooled(np.sum(abs(errors) ** 2, axis=1), repeats)

    # What repeats from period to period, and is not linear, shows in one of three ways.
    if not is_direct:
        total, total_count = local.noise, SPARE
    elif spare := len(runs) - m:
        total, total_count = _pooled(np.sum(abs(Y - fitted) ** 2, axis=1) / spare, spare)
    elif len(idle := _idle(lines)) >= len(lines) / 5:
        # Feedback or a weak harmonic may leave some input there.
        left = means[idle, :, m:] - means[idle, :, :m] @ _interpolated(idle, lines, H).mT
        total, total_count = _pooled(np.mean(abs(left) ** 2, axis=1), len(runs))
        total = _interpolated(lines, idle, total)
    elif can_smooth:
        total, total_count = estimate_locally(experiments).noise, SPARE
    else:
        total, total_count = noise, 0

    distortion = None
    if repeats and total_count:
        chance = scipy.special.fdtri(2 * total_count, 2 * count, 1 - FALSE_DISTORTION)
        total = np.where(_is_distorted(total, noise, chance), np.maximum(total, noise), noise)
        distortion = spread * (total - noise)[..., None]
    signal = np.mean(abs(fitted) ** 2, axis=1)
    variance = spread * total[..., None] if repeats or total_count else np.full(H.shape, np.nan)
    return Averaged(
        1 + lines, Local(H * turn[lines], variance, total, signal, independence), distortion
    )


def _steady(signals: Array, period: int, m: int) -> Array:
    """The last whole periods (P, period, channels), without those that hold a transient."""
    periods = signals[len(signals) % period :].reshape(-1, period, signals.shape[1])
    steps = np.diff(periods[..., m:], axis=0)
    changes, first = np.var(steps, axis=1), 0
    while first < len(changes):
        if first + 1 < len(changes):
            usual = np.median(changes[first + 1 :], axis=0)
        else:  # the last change has only its own end to be compared with
            usual = 3 * np.var(steps[first, period // 2 :], axis=0)
        if (changes[first] <= (1.2 + 6 / np.sqrt(period)) * usual + 1e-26).all():
            break
        first += 1
    return periods[first:]


def _levelled(periods: Array) -> Array:
    """Without the drift that the periods' means show, whose sawtooth would repeat in each."""
    if len(periods) < 2:
        return periods
    slopes = np.gradient(periods.mean(axis=1, keepdims=True), axis=0)
    return periods - slopes * np.linspace(0, 1, periods.shape[1], endpoint=False)[:, None]


def _excited(power: Array, noise: Array, count: int, experiments: int) -> Any:
    """Which lines (L, m) stand above the noise, and above what a distorting actuator adds."""
    chance = scipy.special.fdtri(2 * experiments, 2 * count or 2, 1 - FALSE_LINE / power.size)
    excited = power > np.maximum(chance * noise, 1e-20 * power.max(axis=0))
    for j in range(power.shape[1]):
        levels = np.sort(power[excited[:, j], j])[::-1]
        for k in np.flatnonzero(levels[:-1] > GAP * levels[1:]):
            if levels[k] > FAR_UNDER * np.median(levels[k + 1 :]):
                excited[:, j] &= power[:, j] >= levels[k]
                break
    return excited


def _idle(lines: Any) -> Any:
    """The lines between the excited ones at which the same kind of distortion falls.

    They are those of the same even grid: between odd harmonics, say, only the other odd ones.
    """
    step = np.gcd.reduce(np.diff(lines)) or 1
    return np.setdiff1d(np.arange(lines[0], lines[-1], step), lines)


def _interpolated(wanted: Any, lines: Any, values: Any) -> Any:
    return np.apply_along_axis(lambda column: np.interp(wanted, lines, column), 0, values)


def _pooled(variances: Array, count: int) -> tuple[Array, int]:
    """Estimates (L, ...) from `count` values each, pooled with their neighbours; the new count."""
    reach = min(POOLED // max(count, 1) // 2, len(variances) // 2)
    window = np.ones(2 * reach + 1) / (2 * reach + 1)
    return scipy.ndimage.convolve1d(variances, window, axis=0), count * len(window)


def _is_distorted(total: Array, noise: Array, chance: float) -> Any:
    """Where `total` (L, p) exceeds the noise beyond `chance`, there or on the whole nearby."""
    ratios = np.log((total + 1e-300) / (noise + 1e-300))
    nearby = scipy.ndimage.uniform_filter1d(ratios, min(4 * POOLED, len(ratios)), axis=0)
    shrink = np.sqrt(max(min(4 * POOLED, len(ratios)) / POOLED, 1))
    return (ratios > np.log(chance)) | (nearby > np.log(chance) / shrink)
