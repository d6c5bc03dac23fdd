"""Which columns of a file or a frame were asked for."""

import difflib
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .. import _checks

Column = str | int
Columns = Column | Sequence[Column]

_TRAILING_UNIT = re.compile(r" ?(\([^()]*\)|\[[^\[\]]*\])$")


def fold(name: str) -> str:
    """A name without the differences that people overlook: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def matches(name: str, header: Sequence[str]) -> list[int]:
    """Where `name` stands in `header`: exactly, or else folded, or else without a unit."""
    exact = [i for i, cell in enumerate(header) if cell == name]
    wanted, folded = fold(name), [fold(cell) for cell in header]
    return (
        exact
        or [i for i, cell in enumerate(folded) if cell == wanted]
        or [i for i, cell in enumerate(folded) if _TRAILING_UNIT.sub("", cell) == wanted]
    )


@dataclass(frozen=True)
class Selection:
    """The checked `outputs`, `inputs`, `time` and `dt` arguments of a reader."""

    outputs: tuple[Column, ...]
    inputs: tuple[Column, ...]
    time: Column | None
    dt: float | None

    @classmethod
    def of(cls, outputs: Any, inputs: Any, time: Any, dt: Any) -> "Selection":
        if time is not None and dt is not None:
            raise ValueError("give either time (a column) or dt (the sample time), not both")
        selection = cls(
            _columns(outputs, "outputs"),
            _columns(() if inputs is None else inputs, "inputs"),
            None if time is None else _column(time, "time"),
            None if dt is None else _checks.number(dt, "dt", above=0),
        )
        if not selection.outputs:
            raise ValueError("outputs must name at least one column; got none")
        return selection

    @property
    def columns(self) -> tuple[Column, ...]:
        """Outputs, then inputs, then time if there is one."""
        return (*self.outputs, *self.inputs, *(() if self.time is None else (self.time,)))

    @property
    def names(self) -> list[str]:
        """The columns that were asked for by name."""
        return [column for column in self.columns if isinstance(column, str)]

    def positions(self, header: Sequence[str], width: int) -> list[int]:
        """The index of each of `columns`, in a table whose `header` may be empty."""
        found = [_position(column, header, width) for column in self.columns]
        for i, position in enumerate(found):
            if position in found[:i]:
                raise ValueError(
                    f"column {self.columns[i]!r} is asked for twice among outputs, inputs and time"
                )
        return found

    def labels(self, header: Sequence[str], positions: Sequence[int]) -> list[str]:
        """A name for each of `columns`: as it was asked for, from the header, or a default."""
        defaults = [f"y{i + 1}" for i in range(len(self.outputs))]
        defaults += [f"u{i + 1}" for i in range(len(self.inputs))] + ["time"]
        named = dict(enumerate(header))
        return [
            column.strip() if isinstance(column, str) else named.get(position) or default
            for column, position, default in zip(self.columns, positions, defaults, strict=False)
        ]


def _columns(value: Any, name: str) -> tuple[Column, ...]:
    if isinstance(value, (set, frozenset)):
        raise TypeError(f"{name} must list its columns in order; got a set")
    several = isinstance(value, Iterable) and not isinstance(value, (str, bytes))
    return tuple(_column(item, name) for item in (value if several else [value]))


def _column(value: Any, name: str) -> Column:
    if isinstance(value, str):
        if not value.strip():
            raise ValueError(f"{name} must give a column by name or index; got an empty name")
        return str(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must give a column by name or 0-based index; got {value!r}")
    return _checks.integer(value, f"a column index in {name}")


def _position(column: Column, header: Sequence[str], width: int) -> int:
    if isinstance(column, int):
        if column >= width:
            raise ValueError(
                f"there is no column {column}: the table has {width}, numbered 0 to {width - 1}"
            )
        return column
    found = matches(column, header)
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"columns {found} are all named {column!r}; give the index of one")
    if not header:
        raise ValueError(
            f"there is no column {column!r}: the table has no header, "
            f"so give its columns by index, from 0 to {width - 1}"
        )
    close = difflib.get_close_matches(column, header, n=1, cutoff=0.7)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    listed = ", ".join(map(repr, header[:40])) + (", ..." if len(header) > 40 else "")
    raise ValueError(f"there is no column {column!r}{hint}; the columns are {listed}")
