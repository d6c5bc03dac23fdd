"""Random free decays with their truth, each kind with its own flaws, for study_realization.py."""

from typing import NamedTuple

import numpy as np
import scipy.signal
from numpy.typing import NDArray

Array = NDArray[np.floating]
FLAWS = ("coloured", "relative", "offset", "late", "gaps", "close", "repeated", "channels")


class Decay(NamedTuple):
    """Samples (T, p) at dt = 1, with and without their errors; poles with their multiplicity."""

    measured: Array
    exact: Array
    poles: NDArray[np.complexfloating]
    start: int


def decay(rng: np.random.Generator, flaws: set[str]) -> Decay:
    """One to three modes in 200 to 600 samples, with noise of 0.03% to 2% of the peak."""
    length, count = int(rng.integers(200, 600)), rng.integers(2, 5) if "channels" in flaws else 1
    onset = rng.uniform(1, 0.3 * length) if "late" in flaws else 0.0
    t = np.arange(length) - onset
    exact, poles = np.zeros((length, count)), []
    for pole, multiplicity in _modes(rng, length, flaws):
        poles += [pole, pole.conjugate()][: 1 + bool(pole.imag)] * multiplicity
        for power in range(multiplicity):
            turns = rng.random(count) if pole.imag else rng.integers(2, size=count) / 2
            residues = rng.uniform(0.5, 2, count) * np.exp(2j * np.pi * turns)
            term = (-pole.real * t) ** power * np.exp(pole * np.maximum(t, 0)) * (t >= 0)
            exact += np.outer(term, residues).real
    peaks = abs(exact).max(axis=0)
    errors = _errors(rng, exact / peaks, flaws) * peaks * 10 ** rng.uniform(-3.5, -1.7)
    if "offset" in flaws:
        exact += peaks * rng.choice([-1, 1], count) * 10 ** rng.uniform(-1, 1, count)
        poles.append(0j)
    measured = exact + errors
    if "gaps" in flaws:
        for channel in measured.T:
            channel[rng.random(length) < rng.uniform(0, 0.25)] = np.nan
            channel[rng.integers(length // 10, length) :][: rng.integers(length // 8)] = np.nan
    units = 10 ** rng.uniform(-3, 3, count)
    return Decay(units * measured, units * exact, np.array(poles), int(np.ceil(onset)))


def _modes(rng: np.random.Generator, length: int, flaws: set[str]) -> list[tuple[complex, int]]:
    """Real poles a factor of about four apart, and pairs with a damping ratio of 0.2% to 20%."""
    rates = np.array([7.0, 28.0]) / length * rng.uniform(0.8, 1.25, 2)
    tones = np.array([0.25, 0.7, 1.9]) * rng.uniform(0.8, 1.25, 3)
    choices = np.concatenate([-rates, 1j * tones - rng.uniform(2, 10, 3) / length])
    first, *others = rng.permutation(choices)[: rng.integers(1, 4)].tolist()
    modes = [(first, int(rng.integers(2, 4)) if "repeated" in flaws else 1)]
    if "close" in flaws:
        step = first.real * 10 ** rng.uniform(-1, 0)
        modes.append((first + step * (1j if first.imag else 1), 1))
    return modes + [(pole, 1) for pole in others]


def _errors(rng: np.random.Generator, shape: Array, flaws: set[str]) -> Array:
    """Of about unit size. Channels share up to half of their variance."""
    length, count = shape.shape
    shared = rng.uniform(0, 0.5)
    errors = rng.standard_normal((length + 500, count)) * (1 - shared) ** 0.5
    errors += rng.standard_normal((length + 500, 1)) * shared**0.5
    if "coloured" in flaws:
        kind, radius = rng.integers(3), rng.uniform(0.5, 0.97)
        roots = radius * np.exp(1j * rng.uniform(0.1, 2) * np.array([1, -1])) if kind else [radius]
        errors = scipy.signal.lfilter([1], np.poly(roots if kind < 2 else [radius]), errors, axis=0)
        errors /= errors.std(axis=0)
        if kind == 2:  # under white noise, so that no autoregression is exact
            errors += 0.5 * rng.standard_normal(errors.shape)
    return errors[500:] * (np.hypot(0.1, 2 * shape) if "relative" in flaws else 1.0)
