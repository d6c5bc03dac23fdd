"""What a stable model may do where nothing was measured.

The data hardly show the damping of a mode between their rows or beyond their band, and none is the
worst guess: such a model would ring for ever.
"""

from dataclasses import replace
from itertools import compress

import numpy as np

from .axis import Axis
from .problem import UNDAMPED_HANDICAP, Solution

LITTLE_COST = 1.02
# Above the band, this multiple of the greatest measured gain is wild, and this one is plausible.
WILD, PLAUSIBLE = 100.0, 3.0
FENCE_ROWS = 32


def restrained(best: Solution, tolerance: float, steps: int) -> Solution:
    """As tame as it can be at little cost. Any further descent has that `tolerance` and `steps`."""
    if best.is_exact or not best.problem.stable:
        return best
    return replace(_damped(_fenced(best, tolerance, steps)), converged=best.converged)


def _fenced(best: Solution, tolerance: float, steps: int) -> Solution:
    """A model in z without a wild gain between the band and the Nyquist frequency.

    Its poles are moved by made-up rows there, which say only that the gain is plausible.
    """
    problem, axis = best.problem, best.problem.axis
    if not axis.dt:
        return best
    above = np.linspace(axis.omega[-1], np.pi / axis.dt, FENCE_ROWS + 1)[1:]
    columns = best.form.columns(Axis(above, axis.dt, axis.band), best.shape)
    peaks = abs(problem.H).max(axis=(0, 2), keepdims=True) + 1e-300
    if not (abs(np.tensordot(best.linear, columns, 1).swapaxes(0, 1)) > WILD * peaks).any():
        return best
    ones = np.ones((FENCE_ROWS, *problem.H.shape[1:]))
    weights = ones * np.sqrt(2 * best.cost / problem.evidence.values) / (PLAUSIBLE * peaks)
    fenced = replace(
        problem,
        axis=Axis(np.append(axis.omega, above), axis.dt, axis.band),
        H=np.vstack([problem.H, 0 * ones]),
        weights=np.vstack([problem.weights, weights]),
        independence=np.vstack([problem.independence, ones]),
    )
    # From the edge of stability a descent could not move them, so they start well inside.
    poles = best.shape.poles()
    top = axis.band[1]
    beyond = abs(poles.values) > top
    inside = np.where(poles.values.imag == 0, -top, top * (1j - 0.5))
    poles = poles._replace(values=np.where(beyond, inside, poles.values))
    trial = fenced.solve(best.form, poles, best.shape.delay)
    trial = trial and trial.refined(tolerance, steps).on(problem)
    return trial if trial and trial.cost < UNDAMPED_HANDICAP * best.cost else best


def _damped(best: Solution) -> Solution:
    """With each undamped resonance as well damped as it can be at little cost."""
    problem = best.problem
    for section in compress(best.shape.sections, best.undamped):
        poles, rates = best.shape.poles(), problem.axis.rates
        k = np.argmin(abs(poles.values - section.poles().values[0]))
        for decay in np.sort(abs(rates - poles.values[k].imag))[1] * np.geomspace(1, 0.03, 6):
            poles.values.real[k] = -decay
            trial = problem.solve(best.form, poles, best.shape.delay)
            if trial and trial.cost < LITTLE_COST * best.cost:
                best = trial
                break
    return best
