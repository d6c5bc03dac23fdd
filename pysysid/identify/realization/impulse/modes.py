"""Roots with multiplicities, and the ways to regroup them.

A sequence of `count` terms is a sum of polynomials in k times z**k. Each root z, with the number
of coefficients in its polynomial, is a `Mode`.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

from ..hankel_svd import Complex

# How far apart a new root starts from its parent, in units of `reach`.
OFFSET = 0.2
GROUPINGS_KEPT = 12


class Mode(NamedTuple):
    """A real root, or a conjugate pair named by its upper member."""

    root: complex
    multiplicity: int

    @property
    def copies(self) -> int:
        """2 for a conjugate pair, and otherwise 1."""
        return 2 if self.root.imag else 1

    @property
    def order(self) -> int:
        """The number of states that it takes."""
        return self.copies * self.multiplicity

    @property
    def positions(self) -> int:
        """The number of parameters in its root."""
        return 0 if self is CONSTANT else self.copies


Modes = tuple[Mode, ...]
# The root that is held at 1. Whatever regroups it makes a new `Mode`, which is free to move.
CONSTANT = Mode(1 + 0j, 1)


def has_constant(modes: Modes) -> bool:
    """Whether one of them is `CONSTANT`."""
    return any(mode is CONSTANT for mode in modes)


def total_order(modes: Modes) -> int:
    """The number of states."""
    return sum(mode.order for mode in modes)


def multiplicities_of(modes: Modes) -> tuple[int, ...]:
    """One for each distinct root, conjugates included, largest first."""
    listed = (mode.multiplicity for mode in modes for _ in range(mode.copies))
    return tuple(sorted(listed, reverse=True))


def simple_modes(roots: Iterable[complex]) -> Modes:
    """The roots of a real polynomial, each taken as distinct."""
    return tuple(Mode(complex(root), 1) for root in roots if root.imag >= 0)


def reach(root: complex, count: int) -> float:
    """How far a root must move to change its sequence thoroughly: its bandwidth."""
    return abs(1 - abs(root)) + max(1, abs(root)) / count


def _distance(a: complex, b: complex, count: int) -> float:
    return abs(a - b) / (reach(a, count) * reach(b, count)) ** 0.5


def _without(modes: Modes, *indices: int) -> Modes:
    return tuple(mode for i, mode in enumerate(modes) if i not in indices)


def _joined(*parts: Mode) -> Mode:
    """One mode at the centroid, which noise moves far less than it moves each root."""
    order = total_order(parts)
    centre = sum(part.root * part.order for part in parts) / order
    if len(parts) > 1 and all(part.copies == 2 for part in parts):
        return Mode(centre, order // 2)
    return Mode(complex(centre.real), order)


def merges(modes: Modes, count: int) -> list[Modes]:
    """Each way to join two modes, or a pair with its own conjugate; the closest first."""
    options: list[tuple[float, tuple[int, ...]]] = [
        (_distance(a.root, b.root, count), (i, j))
        for (i, a), (j, b) in combinations(enumerate(modes), 2)
    ]
    for i, (root, _) in enumerate(modes):
        if root.imag:
            options.append((_distance(root, root.conjugate(), count), (i,)))
    return [
        (*_without(modes, *group), _joined(*(modes[i] for i in group)))
        for _, group in sorted(options)[:GROUPINGS_KEPT]
    ]


def coarsenings(modes: Modes, count: int) -> Iterator[Modes]:
    """The levels of a clustering that keeps joining the closest modes."""
    while options := merges(modes, count):
        modes = options[0]
        yield modes


def splits(modes: Modes, count: int) -> Iterator[Modes]:
    """Each way to move one root, or a conjugate pair, out of a repeated one."""
    for i, (root, m) in enumerate(modes):
        if m == 1:
            continue
        rest, step = _without(modes, i), OFFSET * reach(root, count)
        directions = (1, -1, 1j, -1j) if root.imag else (1, -1)
        for direction in directions[:: 2 if m == 2 else 1]:
            shift = step * direction
            yield (*rest, Mode(root - shift / (m - 1), m - 1), Mode(root + shift, 1))
        if not root.imag:
            yield (*rest, Mode(root + 1j * step, 1), *([Mode(root, m - 2)] if m > 2 else []))


def reductions(modes: Modes, first: int = 0) -> Iterator[Modes]:
    """Each way to lower one multiplicity, or to put one real root in the place of a pair.

    The modes before number `first` are left alone.
    """
    for i, (root, m) in enumerate(modes[first:], first):
        rest = _without(modes, i)
        if m > 1:
            yield (*rest, Mode(root, m - 1))
        elif rest:
            yield rest
        if root.imag:
            yield (*rest, Mode(complex(root.real), m))


def extensions(modes: Modes, count: int) -> Iterator[Modes]:
    """Each way to raise one multiplicity.

    The new term is the derivative with respect to the root, useless where the root is already
    optimal, so the root starts to either side.
    """
    for i, (root, m) in enumerate(modes):
        for step in (OFFSET, -OFFSET):
            yield (*_without(modes, i), Mode(root + step * reach(root, count), m + 1))


def levellings(modes: Modes, count: int) -> Iterator[Modes]:
    """The constant set free; or one added, or put in the place of the slowest root."""
    if has_constant(modes):
        yield tuple(Mode(1 - OFFSET / count + 0j, 1) if m is CONSTANT else m for m in modes)
        return
    i = min(range(len(modes)), key=lambda i: abs(modes[i].root - 1))
    root, left = complex(modes[i].root.real), modes[i].order - 1
    if not left or root != 1:
        yield (*_without(modes, i), *([Mode(root, left)] if left else []), CONSTANT)
    yield (*modes, CONSTANT)


def exchanges(modes: Modes, new: Mode) -> Iterator[Modes]:
    """Each way to put `new` in the place of as many roots of one mode."""
    for i, (root, _) in enumerate(modes):
        left, odd = divmod(modes[i].order - new.order, modes[i].copies)
        if left >= 0 and not odd:
            yield (*_without(modes, i), *([Mode(root, left)] if left else []), new)


def trades(modes: Modes, count: int) -> Iterator[Modes]:
    """Close modes joined and raised by one: as many parameters, and one more root.

    At a distance, a root of multiplicity m + 1 looks like m roots with a wider spread.
    """
    for *rest, (root, m) in merges(modes, count)[:3]:
        for step in (0.0, -OFFSET):
            yield (*rest, Mode(root * (1 + step * reach(root, count)), m + 1))


def transfers(modes: Modes, count: int) -> Iterator[Modes]:
    """Each way to pass one root from a repeated mode to its nearest neighbour of the same kind."""
    for i, giver in enumerate(modes):
        alike = [j for j, mode in enumerate(modes) if j != i and mode.copies == giver.copies]
        if giver.multiplicity > 1 and alike:
            j = min(alike, key=lambda j: _distance(giver.root, modes[j].root, count))
            taker = _joined(modes[j], Mode(giver.root, 1))
            yield (*_without(modes, i, j), Mode(giver.root, giver.multiplicity - 1), taker)


def groupings(roots: Complex, multiplicities: tuple[int, ...], count: int) -> list[Modes]:
    """The tightest ways to gather `roots` into modes with the given multiplicities."""
    wanted = sorted(multiplicities, reverse=True)
    beam: list[tuple[float, Modes, list[complex], list[int]]] = [(0.0, (), list(roots), wanted)]
    for _ in wanted:
        grown = {}
        for spread, modes, left, sizes in beam:
            if not sizes or sizes[0] == 1:
                grown[frozenset(modes)] = spread, modes, left, sizes
                continue
            for mode, cost, rest in _clusters(left, sizes, count):
                found = (*modes, mode)
                grown[frozenset(found)] = spread + cost, found, rest, sizes[mode.copies :]
        beam = sorted(grown.values(), key=lambda entry: entry[0])[:GROUPINGS_KEPT]
    return [modes + _leftovers(left) for _, modes, left, _ in beam]


def _clusters(
    roots: list[complex], sizes: list[int], count: int
) -> Iterator[tuple[Mode, float, list[complex]]]:
    """Modes of multiplicity sizes[0] near each root, with their spread and the roots left."""
    size = sizes[0]
    anchors = [complex(root.real) for root in roots]
    if sizes[1:2] == [size]:
        anchors += [root for root in roots if root.imag > 0]
    for anchor in anchors:
        rest = sorted(roots, key=lambda root: abs(root - anchor))
        members, rest = rest[:size], rest[size:]
        centre = sum(members) / size
        if anchor.imag and centre.imag > 0:
            rest = sorted(rest, key=lambda root: abs(root - centre.conjugate()))[size:]
        else:
            centre = complex(centre.real)
        mode = Mode(complex(centre), size)
        yield mode, mode.copies * sum(_distance(z, centre, count) ** 2 for z in members), rest


def _leftovers(roots: list[complex]) -> Modes:
    """Simple modes; a root that lost its conjugate to a cluster becomes real."""
    paired = [root for root in roots if root.imag and root.conjugate() in roots]
    single = [root for root in roots if root not in paired]
    return simple_modes(paired + [z.real + OFFSET * z.imag for z in single])
