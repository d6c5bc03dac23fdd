"""The whole search: each input's path in turn, then all together with the disturbance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..estimation.arma import WHITE, Arma
from ..estimation.excitation import CLEAR_GAIN
from . import starts
from .data import Data
from .exchange import alike_pairs, exchanged
from .misfit import LASTING, can_be_right, starts_falsely
from .orders import PathSearch, Wanted
from .path import Path, Point, roots
from .problem import BY_CRITERION, FLOOR, Noise, Problem, Solution
from .refine import best_of, improve, likeliest, refine, slide_delays, with_restricted_noise
from .uncertainty import inflation

# How often each of several paths may be searched for beside the others' latest.
SWEEPS = 3
RIVAL_ITERATIONS = 2


@dataclass(frozen=True)
class Search:
    """What is `wanted` of each input's path, and of the `noise`."""

    data: Data
    wanted: Sequence[Wanted]
    noise: Noise
    surely_at_rest: bool
    # The starts at each order, if they were found for least squares.
    _plain_starts: dict[int, list[Point]] = field(default_factory=dict)

    def run(self) -> Solution | None:
        """The model that the data support best; None if they are too few for any.

        The likelihood chooses the structure. Without a noise model, least squares fits one that may
        be an approximation: the likelihood would then trade the response that matters for detail
        at frequencies where the errors are small.
        """
        if (best := self._structure()) is None:
            return None
        if starts_falsely(best):
            best = self._least_squares(best.problem.reshaped(at_rest=True).at(*best.points))
        if self._coloured_noise:
            best = _with_noise_model(best)
        elif best.problem.colour.order and (self.noise or not can_be_right(best := refine(best))):
            best = self._least_squares(best)
        for j, wanted in enumerate(self.wanted):
            best = _preferably_stable(
                _integrating(best, j) if wanted.integrators is None else best, j
            )
        return with_restricted_noise(best) if self._coloured_noise else best

    @property
    def _coloured_noise(self) -> Noise:
        """White noise is asked of the estimate alone, or a disturbance would be taken for poles."""
        return None if self.noise == (0, 0) else self.noise

    def _structure(self) -> Solution | None:
        """The likeliest orders, delays and kind of start."""
        count, delays = len(self.wanted), [each.delay or 0.0 for each in self.wanted]
        colour = WHITE
        if count > 1 or self._coloured_noise:
            # Feedback, a drift or another input can lead least squares far astray.
            colour = starts.colour(self.data, delays, 0.0 if self._coloured_noise else FLOOR)
        if count == 1:
            return self._path(0, self.data, self.wanted[0], colour)

        paths = []
        for j, data in enumerate(starts.each_alone(self.data, delays, colour)):
            wanted = self.wanted[j]
            rough = wanted._replace(n_poles=wanted.fewest_poles, n_zeros=wanted.n_zeros or 0)
            if (found := self._path(j, data, rough, colour)) is None:
                return None
            paths.append(found.path)
        if (best := self._together(paths, colour)) is None:
            return None

        stale = set(range(count))
        for j in (j for _ in range(SWEEPS) for j in range(count) if j in stale):
            stale.remove(j)
            if found := self._path(j, _alone(best, j), self.wanted[j], best.problem.colour):
                paths = [found.path if path.index == j else path for path in best.paths]
                rival = self._together(paths, found.problem.colour) or best
                if rival.criterion < best.criterion - CLEAR_GAIN:
                    stale = set(range(count)) - {j}
                best = min(best, rival, key=BY_CRITERION)
        for i, j in alike_pairs(best):
            if self.wanted[i] == self.wanted[j]:
                best = min(best, exchanged(best, i, j), key=BY_CRITERION)
        return best

    def _path(self, j: int, data: Data, wanted: Wanted, colour: Arma) -> Solution | None:
        search = PathSearch(data, wanted, self.surely_at_rest, colour, self._coloured_noise)
        found = search.run()
        if data is self.data and not colour.order:
            self._plain_starts.update(search.points)
        return found

    def _together(self, paths: Sequence[Path], colour: Arma) -> Solution | None:
        """The likeliest paths near these, which all start at rest or all do not."""
        shapes = tuple(
            p.shape._replace(skip=math.ceil(p.delay) + 1) if p.shape.fits_delay else p.shape
            for p in paths
        )
        whole, trials = Problem(self.data, shapes, colour, self._coloured_noise), []
        for at_rest in [True] if self.surely_at_rest else [True, False]:
            problem = whole.reshaped(at_rest=at_rest)
            if problem.can_determine(*(path.order for path in paths)):
                trials.append(likeliest(refine(problem.at(*(path.point for path in paths)))))
        return refine(min(trials, key=BY_CRITERION)) if trials else None

    def _least_squares(self, like: Solution) -> Solution:
        best = like.under(colour=WHITE, fits_noise=False)
        for j, path in enumerate(like.paths):
            points = self._plain_starts.get(path.order) or starts.points(
                Problem(_alone(best, j), (path.shape,)), path.order, self.wanted[j].delay
            )
            best = best_of([best, *(best.moved(j, point) for point in points)], 2)
        return slide_delays(best)


def _alone(best: Solution, j: int) -> Data:
    """The data for path j. The others are linearised, so they give way where inputs correlate."""
    data = best.problem.data
    if not (others := [path for path in best.paths if path.index != j]):
        return data
    made = sum(best.b(path) @ path.forced + best.initial(path) @ path.free for path in others)
    rows = [each for path in others for each in (path.forced, path.free, best.sensitivities(path))]
    if best.lead and best.lead.index != j:
        made, rows = made + best.offset * best.lead.step[0], [*rows, best.lead.step]
    skip = best.problem.reshaped(j, at_rest=True).skip
    return data.alone(j, np.asarray(made), np.vstack(rows), skip)


def _with_noise_model(best: Solution) -> Solution:
    """The maximum of the likelihood over the paths and a noise model, from `best`."""
    best = slide_delays(likeliest(best))
    if best.problem.noise != "auto" and not best.colour_of(best.innovations).order:
        return best
    # The noise model began on an earlier residual, which under feedback may be far from this one.
    afresh = best.under(colour=best.colour)
    return refine(afresh) if afresh.criterion < best.criterion - 1 else best


def _reshaped(best: Solution, j: int, **changes: float) -> Solution:
    return refine(best.problem.reshaped(j, **changes).at(*best.points))


def _is_as_good(rival: Solution, best: Solution) -> bool:
    """Whether the data mind less than one parameter is worth."""
    price = best.problem.data.evidence.price
    return rival.cost < best.cost + price * best.variance * inflation(best)


def _integrating(best: Solution, j: int) -> Solution:
    """A pole is an integrator if the data allow that, and deny that it decays within the record."""
    path, length = best.paths[j], best.problem.data.length
    count = path.shape.integrators
    if abs(roots(path.a[count:])).min(initial=math.inf) * length >= LASTING:
        return best
    rival = _reshaped(best, j, integrators=count + 1)
    if not _is_as_good(rival, best) or _is_as_good(_reshaped(best, j, growth=-LASTING), best):
        return best
    return _integrating(rival, j)


def _preferably_stable(best: Solution, j: int) -> Solution:
    """A surplus pole may fall anywhere. If the data do not mind, let it decay."""
    if best.paths[j].growth <= 0:
        return best
    rival = _reshaped(best, j, growth=-1.0)
    return rival if _is_as_good(rival, best) else best


def gain_from(data: Data, best: Solution, *, chosen: Sequence[bool]) -> float:
    """How much the criterion gains from another account of the same experiments.

    A zero can stand in for what the input does between samples. One that the other account does
    without would be a coincidence, so saving it counts twice, where the zeros were `chosen`.
    """
    best = likeliest(best)

    def tried(problem: Problem) -> Solution:
        return improve(problem.at(*best.points), RIVAL_ITERATIONS)[0]

    rival = tried(replace(best.problem, data=data))
    for j in np.flatnonzero(chosen).tolist():
        counts = reversed(range(best.paths[j].shape.n_zeros))
        fewer = [tried(rival.problem.reshaped(j, n_zeros=count)) for count in counts]
        rival = min([rival, *fewer], key=BY_CRITERION)
    rival = likeliest(rival) if rival.criterion < best.criterion else rival
    saved = (best.n_parameters - rival.n_parameters) * data.evidence.price
    gain = best.criterion - rival.criterion + saved
    # A mode that the model lacks can look the same, so try one more.
    for j, path in enumerate(best.paths if gain > CLEAR_GAIN else ()):
        wider = best.problem.reshaped(j, n_zeros=path.shape.n_zeros + 1)
        if wider.can_determine(*(p.order + (p is path) for p in best.paths)):
            like = Solution(wider, best.paths)
            trials = (like.moved(j, each) for each in starts.with_more_poles(path, path.order + 1))
            if likeliest(best_of(trials, 2)).criterion < rival.criterion:
                return 0.0
    return gain
