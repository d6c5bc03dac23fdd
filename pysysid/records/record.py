"""A measured record: outputs and inputs on a uniform clock."""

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


class Record(Immutable, Stored):
    """Outputs and inputs sampled every `dt`.

    Parameters
    ----------
    y : (T, n_outputs) or (T,)
        Outputs. NaN marks an entry that was not measured.
    u : (T, n_inputs) or (T,), optional
        Inputs. Without them, `u` has shape (T, 0).
    dt : float
        Sample time, greater than zero.
    output_names, input_names : sequence of str, optional
        Labels for reports and plots; y1, y2, ... and u1, u2, ... by default.
    t0 : float
        Time of the first sample.

    ``record[a:b]`` is the record of those samples, and ``len(record)`` is T.
    """

    y: Array
    u: Array
    dt: float
    t0: float
    output_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def __init__(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        *,
        dt: float,
        output_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        t0: float = 0.0,
    ) -> None:
        outputs = _checks.series(y, "y", nan_ok=True)
        if outputs.size == 0:
            raise ValueError(f"y must hold at least one sample and channel; got {outputs.shape}")
        inputs = _checks.series(u, "u", length=len(outputs))
        self._set(
            y=outputs,
            u=inputs,
            dt=_checks.number(dt, "dt", above=0),
            t0=_checks.number(t0, "t0"),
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
        missing_inputs: str = "refuse",
    ) -> Record:
        """The record in a pandas frame of T rows, with the arguments of `read_csv`.

        With neither `time` nor `dt`, the index is the time. Date-times and durations become
        seconds. Repeated stamps and dropped samples are mended with a warning, as in a file.
        """
        from .frames import record_from_frame

        return record_from_frame(frame, Selection.of(outputs, inputs, time, dt), missing_inputs)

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
    def t(self) -> Array:
        """Sample times, shape (T,)."""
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
        fields = self._to_fields()
        fields.update(y=self.y[samples], u=self.u[samples])
        fields.update(dt=self.dt * rows.step, t0=self.t0 + self.dt * rows.start)
        return Record(**fields)

    def __repr__(self) -> str:
        return (
            f"Record({len(self)} samples, dt={self.dt:g}, outputs={list(self.output_names)}, "
            f"inputs={list(self.input_names)})"
        )

    def _to_fields(self) -> dict[str, Any]:
        names = ("y", "u", "dt", "t0", "output_names", "input_names")
        return {name: getattr(self, name) for name in names}


def _names(given: Sequence[str] | None, name: str, letter: str, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    names = (given,) if isinstance(given, str) else tuple(given)
    if len(names) != count or not all(isinstance(item, str) for item in names):
        raise ValueError(f"{name} must be {count} string(s), one for each channel; got {given!r}")
    return names


def experiments(data: Record | Sequence[Record]) -> list[Record]:
    """The `data` argument of a fit, as records that agree in channels and sample time."""
    records = list(data) if isinstance(data, (list, tuple)) else [data]
    if not records:
        raise ValueError("data must hold at least one Record; got an empty list")
    checked: list[Record] = []
    for i, record in enumerate(records):
        if not isinstance(record, Record):
            raise TypeError(
                f"data must be a Record or a list of them; got {type(record).__name__}. "
                "Wrap arrays as Record(y, u, dt=...)"
            )
        first = checked[0] if checked else record
        channels_match = (record.n_outputs, record.n_inputs) == (first.n_outputs, first.n_inputs)
        if not channels_match or not same_clock(record.dt, first.dt):
            raise ValueError(
                f"data[{i}] must have the channels and dt of data[0], {first}; got {record}"
            )
        checked.append(record)
    return checked


def same_clock(dt: float, other: float) -> bool:
    """Whether two sample times agree to 1%, as two logs from one jittered clock do."""
    return abs(dt - other) <= 0.01 * max(dt, other)
