"""The particles of every step of a run. They are too many to keep, but the run repeats exactly."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import Array

if TYPE_CHECKING:
    from ..base import HistoryArrays
    from .filter import ParticleFilter

PIECE_BYTES = 2**25

# Some steps, their particles (steps, n, N), and the weights of those (steps, N).
Clouds = tuple[slice, Array, Array]


@dataclass(frozen=True, eq=False)
class Replay:
    """A filter that nothing else touches, and the checked arrays that it runs on."""

    start: ParticleFilter
    y: Array
    u: Array
    stream: int = 0

    def series(self, i: int) -> Replay:
        """One series of `filter_many`."""
        return Replay(self.start, self.y[i], self.u[i], i)

    def filtered(self, ess: Array) -> Iterator[Clouds]:
        """From the first step on. `ess` (T,) is filled as far as that has come."""
        fork, n = self._fork(), self.start.model.n_states
        for rows in self._pieces():
            clouds = self._links(fork, rows, {"ess": ess})[:, : (n + 1) * fork._width]
            clouds = clouds.reshape(-1, n + 1, fork._width)[..., : fork.n_particles]
            yield rows, clouds[:, :n], clouds[:, n]

    def smoothed(self, ess: Array) -> Iterator[Clouds]:
        """Likewise, from the last step back."""
        count, n = self.start.n_particles, self.start.model.n_states
        moments = {"x": np.empty((len(self.y), n)), "P": np.empty((len(self.y), n, n))}
        for rows, points in self.smooth(self._fork(), moments | {"ess": ess}, keep_points=True):
            assert points is not None
            yield rows, points[..., :count], np.full((len(points), count), 1 / count)

    def smooth(
        self, fork: ParticleFilter, history: HistoryArrays, *, keep_points: bool = False
    ) -> Iterator[tuple[slice, Array | None]]:
        """Run `fork` to the end, then fill "x" and "P" of `history` backward, a piece at a time.

        Only the filter at the start of each piece is kept, and the piece is run again from there.
        So memory grows as the square root of the record's length.
        """
        pieces, starts, links = self._pieces(), [], None
        forward = {name: values for name, values in history.items() if name not in ("x", "P")}
        for rows in pieces:
            starts.append(fork._get_state())
            links = self._links(fork, rows, forward)
        back, paths = fork._fork(), np.zeros(fork._sizes[1])
        for rows, state in zip(reversed(pieces), reversed(starts), strict=True):
            if links is None:
                back._set_state(state)
                links = self._links(back, rows, {})
            x, P = history["x"][rows], history["P"][rows]
            points = np.empty((*x.shape, fork._width)) if keep_points else None
            for block in back._blocks(len(x)):
                part = slice(len(x) - block.stop, len(x) - block.start)
                kept = None if points is None else points[part]
                back._run_back(links[part], paths, x[part], P[part], kept, rows.start + part.start)
            links = None
            yield rows, points

    def _fork(self) -> ParticleFilter:
        return self.start._for_series(self.stream)._for_inputs(self.u.shape[1])

    def _pieces(self) -> list[slice]:
        steps = len(self.y)
        size = max(PIECE_BYTES // (8 * self.start._sizes[0]), math.isqrt(steps), 1)
        return [slice(first, min(first + size, steps)) for first in range(0, steps, size)]

    def _links(self, fork: ParticleFilter, rows: slice, history: HistoryArrays) -> Array:
        """Run over `rows`, filling those of `history` too."""
        y, u = self.y[rows], self.u[rows]
        arrays = {name: values[rows] for name, values in history.items()}
        arrays["links"] = np.empty((len(y), fork._sizes[0]))
        for block in fork._blocks(len(y)):
            part = {name: values[block] for name, values in arrays.items()}
            fork._run(y[block], u[block], part, rows.start + block.start)
        return arrays["links"]
