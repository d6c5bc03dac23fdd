"""Chooses the order and the multiplicities.

Noise of size e splits an m-fold root by about e**(1/m), so no distance between roots can decide
what is repeated. Instead, rival structures are each fitted by least squares, and one with more
parameters must earn them: see `criterion`. Each has a noise model of its own, so that a structure
is never judged under the noise that another one left.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from copy import copy

import numpy as np

from ...._checks import Array
from ...._progress import progress
from ...estimation.evidence import Evidence
from ..hankel_svd import Complex, HankelSVD, decompose
from . import modes as moves
from .criterion import CLOSE_RIVAL, DOUBT, redundancy
from .modes import Mode, Modes, has_constant, multiplicities_of, simple_modes, total_order
from .projection import SPARE_FOR_NOISE, Candidate, Noises, Series, refine

# Of each kind of change, this many of the best starts are refined, in so many steps.
STARTS_REFINED, STEPS = 3, 25
# The leader's closest rivals are changed too, since the best structure may lie beyond one.
RIVALS_EXPLORED = 2
# A climb ends after this much `Series.work`, as on data that no modes describe it never would.
MOST_WORK, GLANCE = 10_000, 400
NOISE_ROUNDS = 4
# Errors this many times the leader's, under the leader's noise, are not worth a noise of their own.
MOST_ABSORBED = 20.0
# A model that is this many times the data's peak within a gap is of no use to fill it.
WILD = 10.0
# A sequence this short shows no plateau of noise, so all of its orders are tried.
SHORT = 40
# Every order up to this one is a start; above it, only some.
EVERY_ORDER = 10

Filter = Callable[[Modes], bool]


class PoleSearch:
    """The best fit found so far for each structure, and the means to find more.

    A model must hold the `constant` if that is True, and may if it is None.
    """

    def __init__(
        self, series: Series, order: int | None, constant: bool | None, is_partial: bool = False
    ) -> None:
        self.series, self.constant = series, constant
        self.max_order = min(order or series.length, series.most_order)
        self.svd = decompose(series.filled()[:, :, None], order)
        # Modes that the order leaves out are no noise, and least squares keeps the strongest.
        self.is_partial = is_partial or (order is not None and order < self.svd.least_order)
        self.noise = series.is_sampled and not self.is_partial
        self.pool: dict[tuple[tuple[int, int], ...], Candidate] = {}
        self.is_cut_short = False
        self._order, self._is_filled = order, not series.has_gaps
        self._closest: Candidate | None = None
        self._explored: list[Candidate] = []

    def best(self, allowed: Filter = lambda _: True) -> Candidate | None:
        """The one with the lowest score."""
        ranked = sorted(self.pool.values(), key=lambda candidate: candidate.score)
        return next((candidate for candidate in ranked if allowed(candidate.modes)), None)

    def start(self, known: Iterable[Candidate] = (), *, hankel: bool = True) -> None:
        """Try the roots of the Hankel matrix, and fits that are `known` from other samples."""
        for candidate in known:
            self._try([candidate.modes], candidate.noises if self.noise else None)
        if hankel or not self.pool:
            self._try_hankel_roots()

    def free(self, work: float | None = None) -> Candidate | None:
        """The best structure of any order that leaves a value spare to test it. Call `start` first.

        It stops after about that much `work`, and goes on from there if called again.
        """
        best = self._climb(self._is_testable, work)
        if best is None or self._is_filled:
            return best
        self._is_filled, model = True, self.series.evaluate(best.modes, best.coefficients)
        filled = np.where(np.isnan(self.series.values), model, self.series.values)
        if abs(filled).max() < WILD:
            self.svd = decompose(filled[:, :, None], self._order)
            self._try_hankel_roots()
        return self._climb(self._is_testable, work)

    def is_short_of_modes(self, best: Candidate) -> bool:
        """Whether a higher order than is allowed explains what `best` takes for noise."""
        if best.noises == self.series.white:
            return False
        wider = copy(self)
        wider.max_order = min(self.max_order + 2, self.series.most_order)
        wider.pool, wider._explored = {_structure(best.modes): best}, []
        wider.start()
        return (wider.free(GLANCE) or best).order > self.max_order

    def held_to_constant(self, best: Candidate) -> Candidate | None:
        """As `free`, from `best` on, and only among models that have the constant."""
        if not self._try([(*best.modes, moves.CONSTANT)], best.noises):
            return best
        self.constant = True
        self.pool = {key: fit for key, fit in self.pool.items() if has_constant(fit.modes)}
        return self.free()

    def of_order(self, order: int, *, interpolate: bool = False) -> Candidate | None:
        """The best structure of this order. Call `free` first.

        With `interpolate`, distinct roots that match every value win, though nothing tests them.
        """
        distinct = self._try([simple_modes(self.svd.roots(order))])
        if interpolate and distinct and distinct[0].order == order and not distinct[0].spare:
            return distinct[0]
        below = self.best(lambda modes: total_order(modes) <= order)
        while below is not None and below.order < order:
            # A root too weak for the singular vectors still shows in the residual.
            modes, noises = below.modes, below.noises
            found = self._try([(*modes, new) for new in self._missing_modes(below)], noises)
            found += self._try(moves.extensions(modes, self.series.length), noises)
            grown = (candidate for candidate in found if candidate.order > total_order(modes))
            below = min(grown, key=lambda candidate: candidate.score, default=None)
        return self._climb(lambda modes: total_order(modes) == order)

    def with_multiplicities(self, multiplicities: tuple[int, ...]) -> Candidate | None:
        """The best fit with these multiplicities, listed largest first. Call `free` first."""
        order, count = sum(multiplicities), self.series.length
        sources, noises = [self.svd.roots(order)], None
        if (rival := self.of_order(order)) is not None:
            sources, noises = [*sources, _all_roots(rival.modes, count)], rival.noises
        for roots in sources:
            self._try(moves.groupings(roots, multiplicities, count), noises, moves.GROUPINGS_KEPT)
        return self.best(lambda modes: multiplicities_of(modes) == multiplicities)

    def polished(self, candidate: Candidate) -> tuple[Candidate, bool]:
        """With its roots and its noise settled in full; and whether they converged."""
        best, converged = refine(self._settled(candidate), 200, 1e-13)
        return best, converged or refine(best, 2, 0.1 / self.series.count)[1]

    def stands_out(self, candidate: Candidate) -> bool:
        """Whether it fits far better than distinct roots do with as many parameters."""
        return any(
            max(multiplicities_of(other.modes)) == 1
            and candidate.n_parameters <= other.n_parameters < self.series.count
            and other.misfit > 100 * candidate.misfit
            for other in self.pool.values()
        )

    def _is_testable(self, modes: Modes) -> bool:
        coefficients = total_order(modes) * len(self.series.channels)
        return coefficients + sum(mode.positions for mode in modes) < self.series.count

    def _try_hankel_roots(self) -> None:
        """Try the roots that the Hankel matrix gives at many orders."""
        svd, length = self.svd, self.series.length
        likely = svd.width if length <= SHORT else svd.signal_rank + 2
        top = min(likely, svd.rank, svd.width, self.max_order)
        fits = [
            fit
            for view in self._views(self.series.filled(), svd)
            for order in _starting_orders(view.values, min(top, view.width))
            for fit in self._projected([simple_modes(view.roots(order))], None)
        ]
        for fit in sorted(fits, key=lambda fit: fit.score):
            steps, rival = 3 * (fit.order <= EVERY_ORDER), self.best(self._is_testable)
            fit = refine(fit, steps, self._tolerance, _cost_to_match(fit, rival))[0]
            self._admit(fit, steps, rival)
        for order in {min(svd.rank, top), min(max(svd.signal_rank, 1), top)}:
            if order <= 2 * EVERY_ORDER:
                starts = moves.coarsenings(simple_modes(svd.roots(order)), length)
                self._try(starts, rival=self.best(self._is_testable))

    def _climb(self, allowed: Filter, work: float | None = None) -> Candidate | None:
        """Change the leader and its closest rivals until nothing better turns up."""
        limit = self.series.work + (work or MOST_WORK)
        with progress("trying pole structures") as advance:
            while (candidate := self._unexplored(allowed)) and self.series.work < limit:
                self._explore(candidate, allowed)
                advance()
        best = self.best(allowed)
        self.is_cut_short = candidate is not None and (work is not None or candidate is best)
        return best

    def _unexplored(self, allowed: Filter) -> Candidate | None:
        self._weigh_errors()
        leader = self.best(allowed)
        if leader is None:
            return None
        # A rival with more parameters leads back to the leader.
        close = [
            c
            for c in self.pool.values()
            if c.n_parameters <= leader.n_parameters
            and c.score < leader.score + CLOSE_RIVAL
            and allowed(c.modes)
        ]
        close.sort(key=lambda candidate: candidate.score)
        return next((c for c in close[: 1 + RIVALS_EXPLORED] if not self._is_explored(c)), None)

    def _weigh_errors(self) -> None:
        """Take the redundancy from the fit that leaves the least unexplained."""
        closest = min(self.pool.values(), key=lambda c: c.plain_score, default=None)
        if self.noise and closest is not None and closest is not self._closest:
            is_noise = not closest.is_exact and closest.spare >= SPARE_FOR_NOISE
            self.series.redundancy = (
                redundancy(closest.innovations(), closest.noises) if is_noise else 1.0
            )
            self._closest = closest

    def _is_explored(self, candidate: Candidate) -> bool:
        """Whether it was, or is too little better than one that was to lead anywhere new."""
        key, score = _structure(candidate.modes), candidate.score
        return any(score > c.score - 1 and _structure(c.modes) == key for c in self._explored)

    def _explore(self, candidate: Candidate, allowed: Filter) -> None:
        candidate = self._settled(candidate)
        self._keep(candidate)
        self._explored.append(candidate)
        modes, count = candidate.modes, self.series.length
        kinds: list[Iterable[Modes]] = [
            moves.coarsenings(modes, count),
            moves.merges(modes, count)[1:],
            moves.transfers(modes, count),
            moves.reductions(modes),
        ]
        if self.constant is None:
            kinds.append(moves.levellings(modes, count))
        if not candidate.is_exact:
            kinds += [
                self._additions(candidate),
                moves.splits(modes, count),
                moves.extensions(modes, count),
                moves.trades(modes, count),
            ]
        rival = self.best(allowed)
        for starts in kinds:
            self._try(filter(allowed, starts), candidate.noises, rival=rival)
            if (rival := self.best(allowed)) and rival.score < candidate.score - CLOSE_RIVAL:
                self._explored.pop()  # left unfinished, for one that is far better
                return

    def _settled(self, candidate: Candidate) -> Candidate:
        """After fitting its roots and its noise in turn."""
        candidate = refine(candidate, 40, self._tolerance)[0]
        for _ in range(NOISE_ROUNDS * self.noise):
            if (other := candidate.with_own_noise()).score > candidate.score - 0.1:
                return other
            candidate = refine(other, 40, self._tolerance)[0]
        return candidate

    @property
    def _tolerance(self) -> float:
        """A fall in the cost too small to matter to the score."""
        return 0.25 / self.series.count

    def _try(
        self,
        starts: Iterable[Modes],
        noises: Noises | None = None,
        limit: int = STARTS_REFINED,
        *,
        rival: Candidate | None = None,
    ) -> list[Candidate]:
        """Refine the `limit` best starts, for as long as they might come close to `rival`."""
        refined: dict[tuple[tuple[int, int], ...], Candidate] = {}
        for fit in sorted(self._projected(starts, noises), key=lambda fit: fit.cost)[:limit]:
            fit = refine(fit, STEPS, self._tolerance, _cost_to_match(fit, rival))[0]
            key = _structure(fit.modes)
            refined[key] = min(refined.get(key, fit), fit, key=lambda fit: fit.cost)
        return [self._admit(fit, STEPS, rival) for fit in refined.values()]

    def _projected(self, starts: Iterable[Modes], noises: Noises | None) -> list[Candidate]:
        if self.constant:
            starts = (levelled for modes in starts for levelled in self._with_constant(modes))
        fitting = (modes for modes in starts if total_order(modes) <= self.max_order)
        return [fit for modes in fitting if (fit := self.series.project(modes, noises))]

    def _admit(self, fit: Candidate, steps: int, rival: Candidate | None) -> Candidate:
        """Keep a fit, under its own noise if that could matter."""
        if self._may_gain_by_noise(fit, rival) and (other := fit.with_own_noise()) is not fit:
            fit = refine(other, steps, self._tolerance, _cost_to_match(other, rival))[0]
        self._keep(fit)
        return fit

    def _may_gain_by_noise(self, fit: Candidate, rival: Candidate | None) -> bool:
        """Whether a noise of its own could bring `fit` close to `rival`."""
        if not self.noise or rival is None or fit.noises != rival.noises:
            return self.noise
        if fit.n_parameters < rival.n_parameters:
            return fit.cost < MOST_ABSORBED * rival.cost
        # A richer model leaves much the same noise, but may do with a simpler model of it.
        price = Evidence(self.series.count).price
        saving = sum(noise.n_parameters for noise in fit.noises) * price
        return fit.score - saving < rival.score + DOUBT

    def _with_constant(self, modes: Modes) -> Iterable[Modes]:
        return [modes] if has_constant(modes) else moves.levellings(modes, self.series.length)

    def _keep(self, candidate: Candidate) -> None:
        known = self.pool.get(key := _structure(candidate.modes))
        if known is None or (candidate.score, candidate.cost) < (known.score, known.cost):
            self.pool[key] = candidate

    def _additions(self, candidate: Candidate) -> Iterator[Modes]:
        """The candidate with one more mode or, at the highest order, with one exchanged."""
        modes = candidate.modes
        for new in self._missing_modes(candidate):
            yield (*modes, new)
            if candidate.order + new.order > self.max_order:
                yield from moves.exchanges(modes, new)

    def _missing_modes(self, candidate: Candidate) -> Iterator[Mode]:
        residual = candidate.residual()
        if candidate.noises != self.series.white:
            residual = candidate.innovations()
        residual[np.isnan(residual)] = 0.0
        for svd in self._views(residual, HankelSVD(residual[:, :, None], 4)):
            for order in range(1, min(svd.width, 3) + 1):
                yield from simple_modes(svd.roots(order))
        # The residual is orthogonal to the model's terms, which hides a neighbour of theirs.
        sizes = [abs(mode.root) for mode in candidate.modes if mode.positions] or [0.5]
        for root in (min(sizes) ** 3, max(sizes) ** (1 / 3)):
            yield Mode(complex(root), 1)

    @staticmethod
    def _views(values: Array, svd: HankelSVD) -> Iterator[HankelSVD]:
        """The decomposition, and that of the start alone if a long stretch of noise follows."""
        yield svd
        live = max(2 * _loud_length(values), 32)
        if 4 * live <= len(values):
            yield HankelSVD(values[:live, :, None], svd.width)


def _starting_orders(values: Array, top: int) -> list[int]:
    """Orders to start from: the low ones, the highest, a thinning series and the widest gaps."""
    kept = values[: top + 1]
    at_gaps = 1 + np.argsort(kept[1:] / kept[:-1])[:6]
    series = np.geomspace(1, top, 16).round()
    orders = np.concatenate([np.arange(1, EVERY_ORDER + 1), at_gaps, series, [top - 2, top - 1]])
    return sorted({int(order) for order in orders if 1 <= order <= top})


def _loud_length(values: Array) -> int:
    """The power of two at which the level most probably drops; the whole length if it does not."""
    count = len(values)
    cuts = 2 ** np.arange((count - 1).bit_length())
    energy = np.cumsum(np.einsum("kc,kc->k", values, values))
    early = energy[cuts - 1] / cuts + 1e-300
    late = (energy[-1] - energy[cuts - 1]) / (count - cuts) + 1e-15 * early
    best = np.argmin(cuts * np.log(early) + (count - cuts) * np.log(late))
    return int(cuts[best]) if early[best] > 1.5 * late[best] else count


def _structure(modes: Modes) -> tuple[tuple[int, int], ...]:
    return tuple(sorted((mode.multiplicity, mode.positions) for mode in modes))


def _cost_to_match(candidate: Candidate, rival: Candidate | None) -> float:
    """A generous bound on the cost at which `candidate` would cast doubt on `rival`."""
    if rival is None:
        return math.inf
    behind = candidate.score - rival.score - DOUBT
    if candidate.n_parameters > rival.n_parameters:
        behind = min(behind, 2 * DOUBT)
    return candidate.cost * math.exp(-min(max(behind / max(candidate.spare, 1), 0), 200))


def _all_roots(modes: Modes, count: int) -> Complex:
    """Every root, conjugates included; the copies of a repeated one lie slightly apart."""
    upper = [z + 0.05 * j * moves.reach(z, count) for z, m in modes for j in range(m)]
    return np.array(upper + [z.conjugate() for z in upper if z.imag])
