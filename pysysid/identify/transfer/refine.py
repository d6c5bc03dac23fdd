"""From a start to the best solution nearby, within one structure."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..estimation.arma import ArmaFit, restricted
from ..estimation.descent import Quadratic, Trial, minimise
from .data import in_turn
from .path import Point
from .problem import BY_CRITERION, Problem, Solution

# The least gain in cost worth a step, in noise variances: 1 is a step of one standard error.
TOLERANCE = 1e-3
MAX_ITERATIONS = 60
# Fits of the disturbance, and the steps between two of them.
ROUNDS, ROUND = 4, 5


def refine(best: Solution) -> Solution:
    """Levenberg-Marquardt over the denominators, the delays and any noise model."""
    best, best.converged = improve(best, MAX_ITERATIONS)
    if not best.converged:  # a slow crawl that is well within the noise has arrived too
        best.converged = best.cost - minimise(best, _linearise, 0, 1)[0].cost < 0.1 * best.variance
    return best


def improve(start: Solution, steps: int) -> tuple[Solution, bool]:
    """At most that many steps of the descent, and whether it has ended."""
    return minimise(start, _linearise, TOLERANCE * start.variance / start.cost, steps)


def likeliest(start: Solution) -> Solution:
    """The maximum of the likelihood near `start`.

    A noise model moves with the paths. An autoregression is fitted in turn with them.
    """
    if start.problem.fits_noise:
        return refine(start)
    if start.problem.noise:
        return refine(start.under(colour=start.colour, fits_noise=True))
    best = start
    for _ in range(ROUNDS):
        if not (best.colour.order or best.problem.colour.order):
            break
        fitted, ended = improve(best.under(colour=best.colour), ROUND)
        fitted.converged = ended
        gain, best = best.criterion - fitted.criterion, min(best, fitted, key=BY_CRITERION)
        if gain < 1:
            break
    return best


def with_restricted_noise(best: Solution) -> Solution:
    """Under the noise model that allows for what the paths take up, if that is another one."""
    for _ in range(ROUNDS * (not best.is_exact)):
        problem = best.problem
        moves = problem.samples.of(np.concatenate([best.sensitivities(p) for p in best.paths]))
        left = restricted(
            best.residual, np.vstack([best.basis, moves]), problem.steps, problem.colour
        )
        noise = (held := ArmaFit(problem.colour, left)).refined()
        if noise.criterion > held.criterion - 1:
            break
        paths = refine(best.under(colour=noise.process, fits_noise=False))
        best = paths.under(fits_noise=True)
        best.converged = paths.converged
    return best


def best_of(trials: Iterable[Solution], width: int) -> Solution:
    """The best that comes of refining the `width` most promising trials."""
    chosen: list[Solution] = []
    for trial in trials:
        if all(abs(trial.cost - other.cost) > 0.01 * trial.variance for other in chosen):
            chosen = sorted([*chosen, trial], key=BY_CRITERION)[:width]
    return min(map(refine, chosen), key=BY_CRITERION)


def best_from(problem: Problem, points: Iterable[Point], width: int) -> Solution:
    """`best_of` some points of a problem's only path."""
    return best_of(map(problem.at, points), width)


def slide_delays(best: Solution) -> Solution:
    """Try delays nearby. Zeros and fast poles mimic a delay, which makes local minima."""
    for j in (path.index for path in best.paths if path.shape.fits_delay):
        tried = {round(best.paths[j].delay)}
        while not best.is_exact:
            a, centre = best.paths[j].a, round(best.paths[j].delay)
            strides = {1, max(2, centre // 4)}
            delays = {centre + sign * stride for stride in strides for sign in (-1, 1)} - tried
            tried |= delays
            inside = (delay for delay in sorted(delays) if 0 <= delay < best.problem.data.length)
            trials = [refine(best.moved(j, Point(a, float(delay)))) for delay in inside]
            rival = min(trials, key=BY_CRITERION, default=best)
            if rival.criterion > best.criterion - 0.1:
                break
            best = rival
    return best


def _linearise(about: Solution) -> tuple[Quadratic, Trial[Solution]] | None:
    if about.is_exact:
        return None
    jacobian = about.project_out(about.jacobian())
    gradient, places = jacobian @ about.innovations, in_turn(p.n_moves for p in about.paths)
    for path, place in zip(about.paths, places, strict=True):
        if path.moves_delay and path.delay == 0 and gradient[last := place.stop - 1] <= 0:
            jacobian[last] = gradient[last] = 0.0
    quadratic = Quadratic.of_gram(jacobian @ jacobian.T, gradient)

    def trial(damping: float) -> Solution:
        problem, step = about.problem, quadratic.step(damping)
        if len(noise := step[places[-1].stop :]):
            problem = replace(problem, colour=problem.colour.moved(noise))
        return problem.at(*(p.moved(step[own]) for p, own in zip(about.paths, places, strict=True)))

    return quadratic, trial
