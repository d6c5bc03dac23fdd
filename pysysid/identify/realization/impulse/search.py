"""Chooses the order and the multiplicities.

Noise of size e splits an m-fold root by about e**(1/m), so no distance between roots can decide
what is repeated. Instead, rival structures are each fitted by least squares, and one with more
parameters must earn them: see `advantage`.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ...._checks import Array
from ...._progress import progress
from ..hankel_svd import Complex, HankelSVD
from . import modes as moves
from .criterion import CLOSE_RIVAL, advantage, rss_to_match
from .modes import Mode, Modes, multiplicities_of, simple_modes, total_order
from .projection import Candidate, Series, refine

# Of each kind of change, this many of the best starts are refined.
STARTS_REFINED = 3
# The leader's closest rivals are changed too, since the best structure may lie beyond one.
RIVALS_EXPLORED = 2
MAX_ROUNDS = 60
# A sequence this short shows no plateau of noise, so all of its orders are tried.
SHORT = 40
# Every order up to this one is a start; above it, only some.
EVERY_ORDER = 10

Filter = Callable[[Modes], bool]


class PoleSearch:
    """The best fit found so far for each structure, and the means to find more."""

    def __init__(self, series: Series, svd: HankelSVD, max_order: int) -> None:
        self.series, self.svd, self.max_order = series, svd, max_order
        self.pool: dict[tuple[tuple[int, int], ...], Candidate] = {}
        self._explored: list[Candidate] = []

    def best(self, allowed: Filter = lambda _: True) -> Candidate | None:
        """The winner when each candidate, from the simplest up, challenges the one before."""
        leader = None
        for candidate in sorted(self.pool.values(), key=lambda c: (c.n_parameters, c.rss)):
            if allowed(candidate.modes) and (leader is None or advantage(candidate, leader) > 0):
                leader = candidate
        return leader

    def free(self) -> Candidate | None:
        """The best structure of any order that leaves a value spare to test it."""

        def testable(modes: Modes) -> bool:
            return total_order(modes) + len(multiplicities_of(modes)) < self.series.count

        likely = self.svd.width if self.series.count <= SHORT else self.svd.signal_rank + 2
        top = min(likely, self.svd.rank, self.svd.width, self.max_order)
        for svd in self._views(self.series.values, self.svd):
            for order in _starting_orders(svd.values, min(top, svd.width)):
                self._try([simple_modes(svd.roots(order))], steps=3 if order <= EVERY_ORDER else 0)
        for order in {min(self.svd.rank, top), min(max(self.svd.signal_rank, 1), top)}:
            if order <= 2 * EVERY_ORDER:
                starts = moves.coarsenings(simple_modes(self.svd.roots(order)), self.series.count)
                self._try(starts, rival=self.best(testable))
        return self._climb(testable)

    def of_order(self, order: int, *, interpolate: bool = False) -> Candidate | None:
        """The best structure of this order. Call `free` first.

        With `interpolate`, distinct roots that match every value win, though nothing tests them.
        """
        distinct = self._try([simple_modes(self.svd.roots(order))])
        if interpolate and distinct and 2 * order == self.series.count:
            return distinct[0]
        below = self.best(lambda modes: total_order(modes) <= order)
        while below is not None and below.order < order:
            # A root too weak for the singular vectors still shows in the residual.
            modes = below.modes
            found = self._try((*modes, new) for new in self._missing_modes(below))
            found += self._try(moves.extensions(modes, self.series.count))
            below = min(found, key=lambda candidate: candidate.rss, default=None)
        return self._climb(lambda modes: total_order(modes) == order)

    def with_multiplicities(self, multiplicities: tuple[int, ...]) -> Candidate | None:
        """The best fit with these multiplicities, listed largest first. Call `free` first."""
        order, count = sum(multiplicities), self.series.count
        sources = [self.svd.roots(order)]
        if (rival := self.of_order(order)) is not None:
            sources.append(_all_roots(rival.modes, count))
        for roots in sources:
            self._try(moves.groupings(roots, multiplicities, count), moves.GROUPINGS_KEPT)
        return self.best(lambda modes: multiplicities_of(modes) == multiplicities)

    def stands_out(self, candidate: Candidate) -> bool:
        """Whether it fits far better than distinct roots do with as many parameters."""
        return any(
            max(multiplicities_of(other.modes)) == 1
            and candidate.n_parameters <= other.n_parameters < self.series.count
            and other.misfit > 100 * candidate.misfit
            for other in self.pool.values()
        )

    def _climb(self, allowed: Filter) -> Candidate | None:
        """Change the leader and its closest rivals until nothing better turns up."""
        with progress("trying pole structures") as advance:
            for _ in range(MAX_ROUNDS):
                if (candidate := self._unexplored(allowed)) is None:
                    break
                self._explore(candidate, allowed)
                advance()
        return self.best(allowed)

    def _unexplored(self, allowed: Filter) -> Candidate | None:
        leader = self.best(allowed)
        if leader is None:
            return None
        # A rival with more parameters leads back to the leader.
        others = (
            c
            for c in self.pool.values()
            if c is not leader and c.n_parameters <= leader.n_parameters and allowed(c.modes)
        )
        behind = {candidate: advantage(leader, candidate) for candidate in others}
        close = sorted((c for c in behind if behind[c] < CLOSE_RIVAL), key=behind.__getitem__)
        for candidate in (leader, *close[:RIVALS_EXPLORED]):
            if not any(_same_fit(candidate, seen) for seen in self._explored):
                return candidate
        return None

    def _explore(self, candidate: Candidate, allowed: Filter) -> None:
        candidate, _ = refine(candidate, 40, self._tolerance)
        self._keep(candidate)
        self._explored.append(candidate)
        modes, count = candidate.modes, self.series.count
        kinds: list[Iterable[Modes]] = [
            moves.coarsenings(modes, count),
            moves.merges(modes, count)[1:],
            moves.transfers(modes, count),
            moves.reductions(modes),
        ]
        if not candidate.is_exact:
            kinds += [
                moves.splits(modes, count),
                moves.extensions(modes, count),
                moves.trades(modes, count),
                self._additions(candidate),
            ]
        for starts in kinds:
            self._try(filter(allowed, starts), rival=self.best(allowed))

    @property
    def _tolerance(self) -> float:
        """A fall in the residual too small to matter to `advantage`."""
        return 0.05 / self.series.count

    def _try(
        self,
        starts: Iterable[Modes],
        limit: int = STARTS_REFINED,
        *,
        steps: int = 25,
        rival: Candidate | None = None,
    ) -> list[Candidate]:
        """Refine the `limit` best starts, for as long as they might beat `rival`."""
        fitting = (modes for modes in starts if total_order(modes) <= self.max_order)
        fits = [fit for modes in fitting if (fit := self.series.project(modes)) is not None]
        refined = []
        for fit in sorted(fits, key=lambda fit: fit.rss)[:limit]:
            target = math.inf if rival is None else rss_to_match(fit, rival)
            refined.append(refine(fit, steps, self._tolerance, target)[0])
            self._keep(refined[-1])
        return refined

    def _keep(self, candidate: Candidate) -> None:
        key = _structure(candidate.modes)
        if key not in self.pool or candidate.rss < self.pool[key].rss:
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
        for svd in self._views(residual, HankelSVD(residual[:, None, None], 4)):
            for order in range(1, min(svd.width, 3) + 1):
                yield from simple_modes(svd.roots(order))
        # The residual is orthogonal to the model's terms, which hides a neighbour of theirs.
        sizes = [abs(mode.root) for mode in candidate.modes]
        for root in (min(sizes) ** 3, max(sizes) ** (1 / 3)):
            yield Mode(complex(root), 1)

    @staticmethod
    def _views(values: Array, svd: HankelSVD) -> Iterator[HankelSVD]:
        """The decomposition, and that of the start alone if a long stretch of noise follows."""
        yield svd
        live = max(2 * _loud_length(values), 32)
        if 4 * live <= len(values):
            yield HankelSVD(values[:live, None, None], svd.width)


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
    energy = np.cumsum(values**2)
    early = energy[cuts - 1] / cuts + 1e-300
    late = (energy[-1] - energy[cuts - 1]) / (count - cuts) + 1e-15 * early
    best = np.argmin(cuts * np.log(early) + (count - cuts) * np.log(late))
    return int(cuts[best]) if early[best] > 1.5 * late[best] else count


def _structure(modes: Modes) -> tuple[tuple[int, int], ...]:
    return tuple(sorted((mode.multiplicity, mode.copies) for mode in modes))


def _same_fit(a: Candidate, b: Candidate) -> bool:
    """Whether `a` is `b` again, or too little better to lead anywhere new."""
    if _structure(a.modes) != _structure(b.modes):
        return False
    return b.is_exact or a.rss >= b.rss * (1 - 1 / max(b.freedom, 2))


def _all_roots(modes: Modes, count: int) -> Complex:
    """Every root, conjugates included; the copies of a repeated one lie slightly apart."""
    upper = [z + 0.05 * j * moves.reach(z, count) for z, m in modes for j in range(m)]
    return np.array(upper + [z.conjugate() for z in upper if z.imag])
