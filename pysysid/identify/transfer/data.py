"""A fit's experiments, in its own units, and which of their samples count.

Time is in typical sample intervals, and the signals are scaled to about one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..estimation.arma import Steps, unbroken
from ..estimation.disturbance import stretches
from ..estimation.evidence import Evidence
from .bank import Input


def in_turn(lengths: Iterable[int]) -> list[slice]:
    """The places of parts with these lengths, laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


@dataclass(frozen=True, eq=False)
class Experiment:
    """One record. Its inputs share a clock."""

    y: Array
    inputs: tuple[Input, ...]

    @property
    def t(self) -> Array:
        return self.inputs[0].t

    @cached_property
    def step(self) -> Input:
        return self.inputs[0].constant(1.0)


@dataclass(frozen=True, eq=False)
class Data:
    """`finest` is the length of the short intervals.

    While one input's path is searched for, the others stand `beside` it, as rows over the joined
    experiments whose weights are free. Those say nothing before the time `skip`.
    """

    experiments: list[Experiment]
    continuous: bool
    finest: float = 1.0
    beside: Array | None = None
    skip: float = 0.0
    _samples: dict[float, "Samples"] = field(default_factory=dict, init=False)

    @property
    def n_inputs(self) -> int:
        return len(self.experiments[0].inputs)

    @cached_property
    def evidence(self) -> Evidence:
        """With any skipped samples, so that rival structures are judged on one count."""
        return Evidence.of(run.y for run in self.experiments)

    @cached_property
    def length(self) -> float:
        """The duration of the longest experiment, with one interval for its last sample."""
        return max(float(run.t[-1]) for run in self.experiments) + 1

    def samples(self, skip: float = 0.0) -> "Samples":
        """Those that were measured from the time `skip` on."""
        if (skip := max(skip, self.skip)) not in self._samples:
            self._samples[skip] = Samples(self, skip)
        return self._samples[skip]

    @cached_property
    def rows(self) -> list[slice]:
        """Of each experiment among the joined ones."""
        return in_turn(len(run.y) for run in self.experiments)

    def alone(self, j: int, others: Array, beside: Array, skip: float) -> "Data":
        """Input j, and the output less what the `others` are thought to make of it."""
        pairs = zip(self.experiments, self.rows, strict=True)
        runs = [Experiment(run.y - others[rows], (run.inputs[j],)) for run, rows in pairs]
        return Data(runs, self.continuous, self.finest, beside, skip)


class Samples:
    """The outputs `y` that count, which the mask `used` picks from the joined experiments."""

    def __init__(self, data: Data, skip: float) -> None:
        runs = data.experiments
        self._masks = [~np.isnan(run.y) & (run.t >= skip - 1e-9) for run in runs]
        self._runs, self._rows, self._continuous = runs, data.rows, data.continuous
        self.used: NDArray[np.bool_] = np.concatenate(self._masks)
        self.y = np.concatenate([run.y for run in runs])[self.used]
        self.beside = np.empty((0, len(self.y))) if data.beside is None else self.of(data.beside)

    def of(self, rows: Array) -> Array:
        """The columns of `rows` that count."""
        return rows if len(self.y) == rows.shape[1] else rows.compress(self.used, axis=1)

    def by_experiment(self, values: Array) -> list[Array]:
        """One value for each sample that counts, as a run for each experiment with NaN between."""
        joined = np.full(len(self.used), np.nan)
        joined[self.used] = values
        return [joined[rows] for rows in self._rows]

    @cached_property
    def breaks(self) -> list[int]:
        """Where a new experiment starts, or a long gap ends."""
        parts = (run[part] for run in self.by_experiment(self.y) for part in stretches(run))
        return np.cumsum([len(part) for part in parts])[:-1].tolist()

    @cached_property
    def closed_up(self) -> Steps:
        """The steps of a process that takes one from each measurement to the next."""
        return unbroken(len(self.y), self.breaks)

    @cached_property
    def tick(self) -> float:
        """The sample time of a noise model: the clock's, or that of the usual measurement."""
        intervals = self._intervals[self._intervals > 0]
        if not (self._continuous and len(intervals)):
            return 1.0
        return float(np.quantile(intervals, 0.5, method="lower"))

    @cached_property
    def in_ticks(self) -> Steps:
        """The steps of a noise model. It forgets all in a gap of more ticks than there are rows."""
        ticks = np.rint(self._intervals / self.tick).clip(1)
        return np.where(ticks <= len(self.used), ticks, 0).astype(np.intp)

    @cached_property
    def _intervals(self) -> Array:
        """From the measurement before; NaN for an experiment's first."""
        pairs = zip(self._runs, self._masks, strict=True)
        return np.concatenate([np.diff(run.t[mask], prepend=np.nan) for run, mask in pairs])
