"""What differs from one kind of export to the next, as pieces of C."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..tracing.source import c_number

WIDTH = 100


@dataclass(frozen=True)
class Vector:
    """An argument of NAME_step()."""

    length: int
    meaning: str


@dataclass(frozen=True)
class Call:
    """The function ``int NAME_verb(NAME_t *f, parameters)``, whose body sees the object `core`."""

    verb: str
    parameters: str
    comment: str
    body: str
    changes: bool = True


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """One filter or estimator. In comments, NAME stands for the export's name."""

    title: str
    y: Vector
    u: Vector
    estimate: Vector
    dt: float | None
    calls: list[Call]
    lengths: dict[str, Vector] = field(default_factory=dict)  # of the other calls' arrays

    core_type: str
    sources: list[str]  # as for `core_text`
    switches: Mapping[str, int | str] = field(default_factory=dict)  # macros that the core reads
    size: Callable[[int], int]  # as in the blueprint
    real: str | None = None  # on the compact unit, the C type of its numbers, which `size` counts

    definitions: list[str]
    start: str  # statements that make `core`, in a block of `bytes` bytes, and return a status


def array(name: str, values: ArrayLike, c_type: str = "double") -> str:
    """Defines the constant array ``psi_export_name``, with each row of a matrix on a new line."""
    rows = np.atleast_2d(values if np.size(values) else 0)  # C has no empty arrays
    is_real = c_type in ("double", "float")
    spell = (lambda value: c_number(float(value), c_type)) if is_real else "{:d}".format
    lines = [
        textwrap.indent(textwrap.fill(", ".join(map(spell, row)) + ",", WIDTH - 4), "    ")
        for row in rows.tolist()
    ]
    return "\n".join([f"static const {c_type} psi_export_{name}[] = {{", *lines, "};\n"])


def initialised(declaration: str, members: dict[str, Any]) -> list[str]:
    """The lines that declare a constant struct."""
    lines = (f"    .{name} = {value}," for name, value in members.items())
    return [f"const {declaration} = {{", *lines, "};"]
