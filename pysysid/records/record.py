"""A measured record: outputs and inputs, on an even clock or at their own time stamps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Immutable, Stored
from .._checks import Array
from .._errors import import_extra
from .columns import Column, Columns, Selection
from .stamps import Duration, date_time, duration, even_step, ordered_stamps

HOLDS = ("zero", "linear", "smooth")


class Record(Immutable, Stored):
    """Outputs and inputs sampled every `dt`, or at the times `t`.

    ``record[a:b]`` is the record of those samples, and ``len(record)`` is T. The arguments are kept
    as read-only attributes, in which `y` and `u` always have two axes.

    Parameters
    ----------
    y : (T, n_outputs) or (T,)
        Outputs. NaN marks an entry that was not measured.
    u : (T, n_inputs) or (T,), optional
        Inputs. Without them, `u` has shape (T, 0).
    dt : float or duration
        Sample time, greater than zero.
    t : (T,)
        Time stamps, in place of `dt`: seconds, durations or date-times. They may repeat, but not
        decrease. Unless they are even but for rounding, the record's `dt` is None.
    hold : {"zero", "linear", "smooth"}
        What the input does between samples: it stays, runs straight to the next, or is
        band-limited.
    output_names, input_names : sequence of str, optional
        Labels for reports and plots; y1, y2, ... and u1, u2, ... by default.
    t0 : float
        Time of the first sample, with `dt`.
    origin : date-time, optional
        The date-time at which time is zero. Date-times in `t` count from it, by default from
        the first of them.

    Examples
    --------
    >>> record = ps.Record([20.1, 20.4, np.nan, 21.5], [0, 50, 50, 50], dt=2, output_names=["temp"])
    >>> print(record.y.shape, record[2:].t)
    (4, 1) [4. 6.]
    >>> uneven = ps.Record([3.9, 3.7, 3.8], t=[0, 0.5, 30])
    >>> print(uneven.is_even, uneven.dt)
    False None
    """

    y: Array
    u: Array
    dt: float | Any  # None if uneven; typed so that code for even records needs no guard
    t0: float
    hold: str
    origin: np.datetime64 | None
    _stamps: Array | None
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def __init__(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        dt: Duration | None = None,
        t: Any = None,
        hold: str = "zero",
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        t0: float = 0.0,
        origin: Any = None,
    ) -> None:
        outputs = _checks.series(y, "y", nan_ok=True)
        if outputs.size == 0:
            raise ValueError(f"y must hold at least one sample and channel; got {outputs.shape}")
        inputs = _checks.series(u, "u", length=len(outputs))
        t0 = _checks.number(t0, "t0")
        origin = None if origin is None else date_time(origin, "origin")
        if t is None:
            if dt is None:
                raise TypeError("give dt, the sample time, or t, the time of each sample")
            dt = duration(dt, "dt")
        elif dt is not None or t0:
            raise ValueError("t gives the time of each sample, so give neither dt nor t0 with it")
        else:
            stamps = ordered_stamps(t, "t", len(outputs))
            t, dt = stamps.t, even_step(stamps.t, stamps.tick)
            if origin is None:
                origin = stamps.origin
            elif stamps.origin is not None:
                t = t + (stamps.origin - origin) / np.timedelta64(1, "s")
            t0 = float(t[0])
        self._set(
            y=outputs,
            u=inputs,
            dt=dt,
            t0=t0,
            _stamps=t if dt is None else None,
            hold=_checks.choice(hold, "hold", HOLDS),
            origin=origin,
            output_names=_names(output_names, "output_names", "y", outputs.shape[1]),
            input_names=_names(input_names, "input_names", "u", inputs.shape[1]),
        )

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        outputs: Columns,
        inputs: Columns = (),
        time: Column | None = None,
        dt: float | None = None,
        clock: str = "auto",
        hold: str = "zero",
        input_applies: str = "after",
        missing_inputs: str = "refuse",
        time_zone: str | None = None,
    ) -> Record:
        """The record in a pandas, polars or Arrow table, with the arguments of `read_csv`.

        With neither `time` nor `dt`, a pandas frame's index is the time. Date-times and durations
        become seconds, and the stamps are treated as those of a file are.

        Examples
        --------
        >>> import pandas as pd
        >>> index = pd.date_range("2024-03-01", periods=3, freq="250ms")
        >>> frame = pd.DataFrame({"valve": [0, 1, 1], "flow": [0.0, 0.2, 0.9]}, index=index)
        >>> ps.Record.from_frame(frame, inputs="valve", outputs="flow").dt
        0.25
        """
        from .assemble import Timing
        from .frames import record_from_frame

        timing = Timing.of(clock, hold, input_applies, missing_inputs, time_zone)
        return record_from_frame(frame, Selection.of(outputs, inputs, time, dt), timing)

    @classmethod
    def merge(
        cls,
        records: Sequence[Record],
        *,
        inputs: str | Sequence[str] = (),
        hold: str | None = None,
    ) -> Record:
        """Logs on their own clocks as one record, with all their channels and all their stamps.

        An output is NaN at the stamps of the other logs, and an input follows its hold there.

        Parameters
        ----------
        records : list of Record
            Their times must count from the same instant, unless each has an `origin`.
        inputs : name or list of names
            Outputs that become inputs, such as those of a log of commands.
        hold : {"zero", "linear", "smooth"}, optional
            Needed only if the records that have inputs differ in it.

        Examples
        --------
        >>> wheel = ps.Record([1.0, 1.1, 1.2], dt=1, output_names="speed")
        >>> gps = ps.Record([0.5, 1.6], t=[0.5, 1.5], output_names="position")
        >>> both = ps.Record.merge([wheel, gps], inputs="speed")
        >>> print(both.y[:, 0], both.u[:, 0])
        [nan 0.5 nan 1.6 nan] [1.  1.  1.1 1.1 1.2]
        """
        from .merging import merge

        return merge(records, inputs, hold)

    def resample(self, dt: Duration, *, max_gap: Duration | None = None) -> Record:
        """The record on an even clock of step `dt`, from the same first time.

        Where samples come faster than `dt`, they are low-pass filtered against aliasing. A held
        input becomes its mean over each step, which keeps its integral. Outputs are NaN where
        nothing was measured. Inputs cannot be, so a step longer than `max_gap` gives an
        `IdentificationWarning`: by default, one of five times `dt` and the steps around it.

        Examples
        --------
        >>> t = np.array([0, 0.9, 2.2, 3.1, 4])
        >>> print(ps.Record(1 + 2 * t, t=t).resample(1).y[:, 0].round(1))
        [1. 3. 5. 7. 9.]
        """
        from .resampling import resample

        dt = duration(dt, "dt")
        max_gap = None if max_gap is None else duration(max_gap, "max_gap")
        return self if dt == self.dt else resample(self, dt, max_gap)

    def to_frame(self) -> Any:
        """A pandas frame of T rows: the outputs, then the inputs, on an index named "time"."""
        pandas = import_extra("pandas", "pandas")
        return pandas.DataFrame(
            np.hstack([self.y, self.u]),
            index=pandas.Index(self.t, name="time"),
            columns=[*self.output_names, *self.input_names],
        )

    @property
    def n_outputs(self) -> int:
        """The number of columns of `y`."""
        return self.y.shape[1]

    @property
    def n_inputs(self) -> int:
        """The number of columns of `u`."""
        return self.u.shape[1]

    @property
    def is_even(self) -> bool:
        """Whether the samples are `dt` apart. If not, `dt` is None."""
        return self.dt is not None

    @property
    def t(self) -> Array:
        """Sample times, shape (T,)."""
        if self.dt is None:
            assert self._stamps is not None
            return self._stamps
        return self.t0 + self.dt * np.arange(len(self), dtype=float)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, samples: slice) -> Record:
        if not isinstance(samples, slice):
            raise TypeError(f"a Record takes a slice, as in record[10:20]; got {samples!r}")
        rows = range(len(self))[samples]
        if not rows or rows.step < 0:
            raise ValueError(
                f"the slice must run forward over at least one of the {len(self)} samples; "
                f"got {samples}"
            )
        y, u = self.y[samples], self.u[samples]
        if self.dt is None:
            return self._replace(y=y, u=u, t=self.t[samples])
        return self._replace(y=y, u=u, dt=self.dt * rows.step, t0=self.t0 + self.dt * rows.start)

    def __repr__(self) -> str:
        clock = f"dt={self.dt:g}" if self.dt else f"uneven over {self.t[-1] - self.t0:g}"
        hold = "" if self.hold == "zero" else f", hold={self.hold!r}"
        return (
            f"Record({len(self)} samples, {clock}{hold}, outputs={list(self.output_names)}, "
            f"inputs={list(self.input_names)})"
        )

    def _to_fields(self) -> dict[str, Any]:
        names = ("y", "u", "dt", "hold", "output_names", "input_names")
        return {name: getattr(self, name) for name in names} | {
            "t": self._stamps,
            "t0": self.t0 if self.is_even else 0.0,
            "origin": None if self.origin is None else str(self.origin),
        }

    def _replace(self, **changes: Any) -> Record:
        """A record with these arguments changed. A new `t` or `dt` replaces either clock."""
        fields = self._to_fields()
        if changes.get("t") is not None:
            fields.update(dt=None, t0=0.0)
        elif "dt" in changes:
            fields.update(t=None, t0=self.t0)
        return Record(**fields | changes)


def _names(given: Sequence[str] | None, name: str, letter: str, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(names) != count or not all(isinstance(item, str) for item in names):
        raise ValueError(f"{name} must be {count} string(s), one for each channel; got {given!r}")
    return names


def experiments(data: Record | Sequence[Record]) -> list[Record]:
    """The `data` argument of a fit, as records with the same channels and, if all are even, dt."""
    records = list(data) if isinstance(data, (list, tuple)) else [data]
    if not records:
        raise ValueError("data must hold at least one Record; got an empty list")
    checked: list[Record] = []
    for record in records:
        if not isinstance(record, Record):
            raise TypeError(
                f"data must be a Record or a list of them; got {type(record).__name__}. "
                "Wrap arrays as Record(y, u, dt=...)"
            )
        checked.append(record)
    first, even = checked[0], all(record.is_even for record in checked)
    for i, record in enumerate(checked):
        channels_match = (record.n_outputs, record.n_inputs) == (first.n_outputs, first.n_inputs)
        if not channels_match or (even and not same_clock(record.dt, first.dt)):
            raise ValueError(
                f"data[{i}] must have the channels and dt of data[0], {first}; got {record}"
            )
    return checked


def same_clock(dt: float | None, other: float | None) -> bool:
    """Whether there are two sample times that agree to 1%, as those of one jittered clock do."""
    return dt is not None and other is not None and abs(dt - other) <= 0.01 * max(dt, other)
