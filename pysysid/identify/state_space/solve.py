"""The course of a fit: its order, the search, simpler structures, and rivals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._checks import Array
from ..._errors import NumericalError
from ...models.factors import spectral_radius
from ..estimation.disturbance import Allowance
from ..estimation.evidence import WHITE_ENOUGH, Colour
from ..validation.dependence import TESTED, Dependence, dependence
from .next_record import AMPLE, likely_errors
from .order import choose_order, is_possible
from .problem import Estimate, Problem
from .refine import fit_linear
from .rivals import OUTCLASSED, consensus
from .sampling import empty_band, root
from .search import (
    MAX_LOG_GROWTH,
    Refinement,
    admitted,
    log_growth,
    quick_search,
    rank,
    refined,
    search,
    search_through_gaps,
    unanimous_start,
)
from .stability import reflect_poles
from .subspace import Subspace
from .uncertainty import Entries

# The most steps of refinement, and those after which it is clear whether a model can be right.
STEPS, SOON = 100, 15
# A record without inputs may be a free decay if a simulation leaves less than this share of it.
DECAY = 0.7
# Multiplications in a step, from which a fit is costly.
COSTLY = 5e7


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit and the problem that it solves. `departure` is that of a typical rival."""

    problem: Problem
    refinement: Refinement
    departure: Array | None = None
    feedback: bool = False
    only_controller: bool = False
    looks_unstable: bool = False

    @property
    def estimate(self) -> Estimate:
        return self.refinement.best

    @cached_property
    def unweighted(self) -> Estimate:
        """The estimate, with the errors as they are."""
        if not self.estimate.disturbances:
            return self.estimate
        return replace(self.problem, allowance=None).evaluate(
            self.estimate.model, self.estimate.starts
        )

    @property
    def criterion(self) -> float:
        return self.problem.criterion(self.estimate)

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.estimate.model.A)

    @property
    def is_at_edge(self) -> bool:
        """Whether the demand for stability holds a pole back."""
        return self.problem.stable and self.radius > 1 - 2 * self.problem.margin

    @cached_property
    def entries(self) -> Entries:
        return Entries(self.problem, self.estimate)

    @cached_property
    def likely_errors(self) -> list[Array]:
        """What uncertain parameters and weightings will add to the errors on the next record."""
        errors = likely_errors(self.entries, self.unweighted.variances)
        if self.departure is None or self.problem.signals.samples > AMPLE:
            return errors
        return [
            *errors,
            self.departure * np.sqrt(self.problem.signals.counts / len(self.departure)),
        ]

    @property
    def is_trustworthy(self) -> bool:
        """Whether the model can be right, and the data pin it to within the size of its errors."""
        if self.dependence.is_found:
            return False
        added = (
            sum((error**2).sum(axis=0) for error in self.likely_errors)
            / self.problem.signals.counts
        )
        return not (added > 2 * self.unweighted.variances).any()

    @cached_property
    def dependence(self) -> Dependence:
        """Of the errors on the inputs."""
        runs, model = self.problem.signals.runs, self.estimate.model
        pairs = zip(runs, self.estimate.starts, strict=True)
        outputs = [model.run(run.u[:TESTED], run.y[:TESTED], x0) for run, x0 in pairs]
        errors = [run.y[:TESTED] - y for run, y in zip(runs, outputs, strict=True)]
        return dependence([run.u[:TESTED, :-1] for run in runs], outputs, errors)


def solve(problem: Problem, subspace: Subspace, order: int | None, steps: int) -> Solution:
    """Starts, orders and rivals are compared on an excerpt, and the winner then sees all."""
    if coarse := _from_block_means(problem, order, steps):
        return coarse
    brief = replace(problem, signals=problem.signals.excerpt())
    order = order or choose_order(
        brief if brief.is_likelihood else replace(brief, allowance=Allowance()), subspace
    )
    steps = min(steps, brief.affordable_steps(order))
    starts: list[Refinement] = []
    if problem.signals.has_gaps:
        # Without refinement, only refilling the gaps can take out their bias.
        best = search_through_gaps(brief, subspace, order, steps, rounds=3 if steps else 9)
    elif not steps and (quick := quick_search(brief, subspace, order)):
        best = quick
    elif steps and (start := unanimous_start(brief, subspace, order)):
        best = search(brief, [start], min(steps, SOON), thorough=False)
    else:
        best = search(brief, starts := rank(brief, subspace.estimates(order)), min(steps, SOON))
    found = Solution(brief, best)
    if brief.signals is problem.signals:
        found = _prefer_settling(_prefer_rest(found, steps), min(steps, SOON))
    if brief.allowance is not None and not found.is_trustworthy:
        starts = starts or rank(brief, subspace.estimates(order))
        if found.problem.at_rest:
            starts = [_restart(found.problem, start, 0) for start in starts[:4]]
        found = Solution(*consensus(found.problem, found.refinement, starts))
        steps = min(steps, SOON)
    elif steps > SOON and not found.refinement.converged and brief.signals is problem.signals:
        found = replace(found, refinement=refined(found.problem, found.refinement, steps - SOON))
    if brief.signals is problem.signals:
        return found
    whole = replace(found.problem, signals=problem.signals)
    found = Solution(whole, _restart(whole, found.refinement, steps), found.departure)
    return _prefer_rest(found, steps)


def _from_block_means(problem: Problem, order: int | None, steps: int) -> Solution | None:
    """For a costly fit of signals that leave most of the band empty: search at a lower rate.

    A likelihood would otherwise be ruled by the empty part, where there is only noise.
    """
    signals = problem.signals
    if problem.allowance is None or signals.has_gaps or problem.step_work(order or 10) < COSTLY:
        return None
    if (factor := empty_band(signals)) == 1:
        return None
    coarse = replace(problem, signals=signals.decimated(factor))
    if not is_possible(coarse, subspace := Subspace(coarse.signals), order or 10):
        return None
    found = solve(coarse, subspace, order, steps)
    model = found.estimate.model.copy()
    model.A[:] = root(model.A, factor)
    whole = replace(found.problem, signals=signals, at_rest=False)
    start = replace(found.refinement, best=replace(found.estimate, model=model))
    lifted = _restart(whole, start, min(steps, whole.affordable_steps(model.n)))
    return Solution(whole, lifted, found.departure)


def _restart(problem: Problem, start: Refinement, steps: int) -> Refinement:
    """From the dynamics of `start`, on other signals or assumptions."""
    model, reflected = start.best.model.copy(), start.reflected
    if problem.at_rest:
        model.B[:], model.D[:] = 0.0, 0.0
    too_fast = not problem.predicts and log_growth(problem, model.A) > MAX_LOG_GROWTH
    if too_fast or (problem.stable and spectral_radius(model.A) >= 1):
        model.A[:], reflected = reflect_poles(model.A, 1 - problem.margin), True
    best = fit_linear(replace(problem, allowance=None), model, start.best.variances)
    if not np.isfinite(best.loss):
        raise NumericalError(f"the best model of order {model.n} diverges on the whole record")
    start = Refinement(best, start.dynamics, reflected)
    return refined(problem, start, steps) if steps else start


def _prefer_settling(free: Solution, steps: int) -> Solution:
    """Make the slowest mode die out within the record, unless the data show that it does not.

    One that outlasts the record trades against the offsets and its own initial state. Noise then
    decides its pole, and with that where a simulation of new data drifts to.
    """
    problem = replace(free.problem, settles=True)
    # The likelihood of an approximation is no judge of slow modes.
    if problem.allowance is None or not problem.stable or free.dependence.is_found:
        return free
    if (start := admitted(problem, free.estimate)).model is free.estimate.model:
        return free
    settled = Solution(problem, refined(problem, replace(free.refinement, best=start), steps))
    return min(settled, free, key=lambda solution: solution.criterion)


def without_inputs(predictor: Solution, subspace: Subspace) -> Solution:
    """The model of a record that no input drives, whose poles are what the user is after.

    A predictor that falls short of white errors spends its poles on them, and light damping goes
    first. A subspace method's poles answer to the record's correlations, so those are kept then.
    """
    problem, estimate = predictor.problem, predictor.estimate
    if estimate.is_exact:
        return predictor
    if decay := _as_decay(predictor):
        return decay
    errors = problem.errors(estimate.model, estimate.starts)
    shares = [Colour.of([run[:, i] for run in errors]).share for i in range(estimate.model.p)]
    if predictor.refinement.converged and min(shares) > WHITE_ENOUGH:
        return predictor
    brief = replace(problem, signals=problem.signals.excerpt())
    start = rank(brief, subspace.estimates(estimate.order))[0]
    start = start if brief.signals is problem.signals else _restart(problem, start, 0)
    return Solution(problem, start) if start.best.loss < OUTCLASSED * estimate.loss else predictor


def _as_decay(predictor: Solution) -> Solution | None:
    """A free decay under a disturbance, if that is likelier."""
    problem = replace(predictor.problem, predicts=False, allowance=Allowance())
    best = replace(predictor.estimate, model=predictor.estimate.model.without_gain())
    start = _restart(problem, replace(predictor.refinement, best=best), 0)
    if start.best.loss > DECAY:
        return None
    decay = Solution(problem, refined(problem, start, SOON))
    if decay.criterion > predictor.criterion:
        return None
    # Coloured errors are further modes, or a damping that changes with the amplitude.
    is_white = all(each.is_white for each in decay.estimate.disturbances)
    return decay if is_white else Solution(*consensus(problem, decay.refinement, [start]))


def _prefer_rest(free: Solution, steps: int) -> Solution:
    """Start a step test from rest, unless the data show that it did not.

    A free initial state can mimic the response to an early step, and leave the gain open.
    """
    if (signals := free.problem.signals.from_rest()) is None:
        return free
    problem = replace(free.problem, signals=signals, at_rest=True)
    rested = Solution(problem, _restart(problem, free.refinement, steps), free.departure)
    return min(rested, free, key=lambda solution: solution.criterion)
