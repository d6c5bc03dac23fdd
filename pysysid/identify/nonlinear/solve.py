"""The course of a fit: from the linear start, through a search on an excerpt, to all the data."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._checks import Array
from ...models.factors import spectral_radius
from ..estimation.evidence import Evidence
from ..estimation.signals import Run
from ..predictor import Mask
from . import moves
from .probes import Probes
from .problem import EXACT, Estimate, Problem
from .search import CHEAP, LONG, SHORT, WORTHWHILE, Line, Runner, Search, lead, ranked
from .system import IN_SERIES, System
from .weighting import Weighting

# Structures are compared on about this many samples, in pieces of at least this length.
SEARCHED, PIECE = 8000, 2000
# Multiplications that the search may take, unless they buy fewer than this many linear steps.
WORK, FEWEST_STEPS = 3e11, 300
# And the same for the last descent, on all the data.
LAST_WORK, FEWEST_LAST_STEPS, MOST_LAST_STEPS = 1e11, 6, 100
# The linear fit's weakest states may only follow distortion. The search also starts without those
# that take less than this share off the variance.
WEAK = 0.2
FINALISTS = 3
# Two systems are much the same if their outputs differ by less than this share of their spread.
SAME_SYSTEM = 0.05
# Errors are as good as others if within this ratio of them, and this share of the output's spread.
EQUAL_RATIO, EQUAL_SHARE = 1.15, 0.002
# The best of many fits has errors that understate their own inflation. So the last choice raises it
# to a higher power, unless most of the data are still to come.
WARY = 0.5
# A process is a drift if it lasts this many times as long as the plant's slowest mode.
DRIFT = 5.0


@dataclass(frozen=True, eq=False)
class Solution:
    """`best` is None if no nonlinear model will do. `rivals` has each kind's best."""

    problem: Problem
    linear: Estimate
    best: Estimate | None = None
    is_supported: bool = False
    ran_away: bool = False
    rivals: tuple[Estimate, ...] = ()


def solve(
    problem: Problem,
    system: System,
    starts: Array,
    kinds: list[str],
    resizes: bool,
    rng: np.random.Generator,
    run: Runner,
) -> Solution:
    """From the linear `system` with its initial states. A single kind is kept even if it loses."""
    blank = Estimate(system, starts, np.ones(system.n), Weighting.white(system.p))
    linear = problem.assessed(blank)
    if not linear.deviance < math.inf:
        return Solution(problem, blank)
    if len(kinds) > 1 and (linear.variances < 2 * EXACT**2).all():
        return Solution(problem, linear)
    brief, start = _excerpt(problem, linear)
    baseline = brief.refined(start, LONG)
    if not baseline.deviance < math.inf:
        return Solution(problem, linear)
    if not problem.feedthrough and (direct := _with_feedthrough(brief, baseline)):
        problem, brief = (replace(each, feedthrough=True) for each in (problem, brief))
        baseline = direct
    origins = [baseline, *(_core(brief, baseline) if resizes else [])]
    if brief.step_work(system) < CHEAP and len(origins) * len(kinds) < 3:
        origins *= 1 if kinds[0] in IN_SERIES and not resizes else 2  # for more random starts
    probes = Probes(problem, linear, rng)
    lines = [Line(kind, each, rng.spawn(1)[0]) for each in origins for kind in kinds]
    # More states must not pass for a nonlinearity, so the linear model may have them too.
    lines += [Line("linear", baseline, rng.spawn(1)[0])] * resizes
    work = max(WORK, FEWEST_STEPS * brief.step_work(system))
    (search := Search(brief, probes, run, resizes, work)).grow(lines)

    baseline = ranked([*origins, *(line.tip for line in lines if line.kind == "linear")])[0]
    sound = [each for line in lines for each in line.sound if each.system.kind in kinds]
    sound = ranked(sound, caution := 1 + WARY * brief.signals.samples / problem.signals.samples)
    if sound and "polynomial" in kinds:
        sound = ranked(sound + search.simplified(sound[0]), caution)
    sound = _cubics_first(sound)
    rivals = {each.system.kind: each for each in reversed(sound)}
    found = Solution(problem, linear, rivals=tuple(rivals[k] for k in kinds if k in rivals))
    ran_away = any(lead(line.tip, baseline) > WORTHWHILE for line in lines)
    supported = [each for each in sound if lead(each, baseline) > WORTHWHILE]
    for finalist in (supported or sound * (len(kinds) == 1))[:FINALISTS]:
        for whole in _completed(problem, brief, finalist):
            is_closer = _log_variance(whole) < _log_variance(linear) or drifts(whole).any()
            if (is_closer or len(kinds) == 1) and (best := probes.admitted(whole)):
                return replace(found, best=best, is_supported=bool(supported and is_closer))
    return replace(found, ran_away=ran_away)


def drifts(estimate: Estimate) -> Mask:
    """Which outputs' errors are mostly a process far slower than the plant."""
    slowest = -1 / math.log(min(max(spectral_radius(estimate.system.A), 0.5), 1 - 1e-12))
    memory, ratio = estimate.weighting
    return (memory > DRIFT * max(slowest, 1 / estimate.speeds.min())) & (ratio > 1)


def _cubics_first(estimates: list[Estimate]) -> list[Estimate]:
    """Ranked estimates, led by any cubic ones whose errors are as good as those of the first.

    A cubic has the whole range of the data to say how it goes on. Finer curves have only the ends.
    More cubics than the first has units are an approximation of its curves, and say nothing.
    """

    def is_equal_cubic(estimate: Estimate) -> bool:
        system, best = estimate.system, estimates[0].variances
        allowed = np.minimum(best * EQUAL_RATIO**2, best + EQUAL_SHARE**2)
        is_cubic = system.kind == "polynomial" and system.terms == 4
        is_as_few = system.h <= estimates[0].system.h
        return is_cubic and is_as_few and bool((estimate.variances <= allowed).all())

    return sorted(estimates, key=is_equal_cubic, reverse=True)


def _log_variance(estimate: Estimate) -> float:
    return float(np.log(estimate.variances).mean())


def _completed(problem: Problem, brief: Problem, estimate: Estimate) -> list[Estimate]:
    """The estimate fitted to all the data, under each weighting that suits them, best first.

    Whitening lessens the scatter, but leaves more of the slow errors that are the model's own.
    Plain least squares is preferred if it gains more than scatter explains.
    """
    work = problem.step_work(estimate.system)
    steps = int(np.clip(LAST_WORK / work, FEWEST_LAST_STEPS, MOST_LAST_STEPS))
    if brief.signals is not problem.signals:
        blank = np.zeros((len(problem.signals.runs), estimate.system.n))
        estimate = problem.refined(replace(estimate, starts=blank), 3, starts_only=True)
    whitened = problem.refined(estimate, steps)
    if not whitened.deviance < math.inf:
        return []
    if not whitened.weighting.ratio.any() or drifts(whitened).any():
        return [whitened]
    white = replace(problem, colours=False)
    start = replace(whitened, weighting=Weighting.white(estimate.system.p))
    plain = white.refined(white.assessed(start), steps // 2)
    gain = problem.signals.measured * (_log_variance(whitened) - _log_variance(plain))
    price = Evidence(problem.signals.measured).price * plain.inflation * plain.freedom
    if plain.deviance < math.inf and gain > price:
        return [plain, whitened]
    return [whitened]


def _with_feedthrough(problem: Problem, baseline: Estimate) -> Estimate | None:
    """The linear estimate with a D, if the evidence is for one and it changes the outputs little.

    The linear fit holds D at zero where it suspects a loop. There D would pick up the inverse of
    the controller, and make another system of it.
    """
    direct = replace(problem, feedthrough=True).refined(baseline, LONG)
    if not (direct.deviance < math.inf and lead(direct, baseline) > WORTHWHILE):
        return None
    change = problem.path(direct).y - problem.path(baseline).y
    return direct if change.std(axis=0).max() < SAME_SYSTEM else None


def _core(problem: Problem, baseline: Estimate) -> list[Estimate]:
    """The linear estimate without its weak states, if it has any."""
    low, high, found = 0, baseline.system.n, []
    while high - low > 1:
        order = (low + high) // 2
        smaller = problem.refined(moves.fewer_states(problem, baseline, order), SHORT)
        if smaller.deviance < math.inf and _log_variance(smaller) < _log_variance(baseline) + WEAK:
            high, found = order, [smaller]
        else:
            low = order
    return found


def _excerpt(problem: Problem, linear: Estimate) -> tuple[Problem, Estimate]:
    """Pieces of a long record, from its liveliest to its quieter ones, and the estimate on them."""
    signals, system = problem.signals, linear.system
    length = int(np.clip(20 / linear.speeds.min(), PIECE, 4 * SEARCHED))
    wanted = max(SEARCHED * signals.samples * signals.p / signals.measured, length)
    if signals.samples <= 1.5 * wanted:
        return problem, linear
    pieces = []
    for run, x0 in zip(signals.runs, linear.starts, strict=True):
        system.run(run.u, x0, states := np.empty((len(run.u), system.n)))
        cuts = np.linspace(0, len(run.u), max(len(run.u) // length, 1) + 1).astype(int)
        pieces += [
            (Run(run.u[a:b], run.y[a:b]), states[a].copy(), float(np.nansum(run.y[a:b] ** 2)))
            for a, b in pairwise(cuts)
        ]
    pieces.sort(key=lambda piece: -piece[2])
    count = min(round(wanted * len(pieces) / signals.samples + 0.25), len(pieces))
    chosen = [pieces[int(i * len(pieces) / count)] for i in range(count)]
    excerpt = replace(signals, runs=[run for run, _, _ in chosen])
    if not excerpt.counts.all():
        return problem, linear
    brief = replace(problem, signals=excerpt)
    return brief, replace(linear, starts=np.array([x0 for _, x0, _ in chosen]))
