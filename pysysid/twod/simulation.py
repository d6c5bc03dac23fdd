"""Images through a Roesser model, whole or row by row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _config, _limits
from .._base import Stored
from .._checks import Array
from .._errors import NumericalError
from .._native import roesser as native
from .base import Model, require_model

if TYPE_CHECKING:
    from .roesser import Roesser

_STRIP = 16  # rows that the C core advances together
_BLOCK_WORK = 2**28  # multiplications between returns to Python, where Ctrl-C is seen


def as_image(u: Any, channels: int, name: str = "u") -> tuple[Array, bool]:
    """Shape (I, J, channels), and whether the channel axis was left out.

    The values are not checked yet: the C core sees each of them anyway.
    """
    image = np.require(_checks._as_floats(u, name), requirements="A")
    if image.ndim == 2 and channels == 1:
        return image[:, :, None], True
    if image.ndim != 3 or image.shape[2] != channels:
        expected = "(I, J) or (I, J, 1)" if channels == 1 else f"(I, J, {channels})"
        raise ValueError(f"{name} must have shape {expected}; got shape {image.shape}")
    return image, False


def edge_states(value: Any, name: str, length: int, size: int) -> Array:
    """A new (length, size) array of states along an edge; zero for None."""
    if value is None:
        return np.zeros((length, size))
    return _checks.matrix(value, name, length, size).copy()


def advance(model: Roesser, u: Array, xh: Array, xv: Array, flat: bool, first: int = 0) -> Array:
    """The response to u (I, J, q), whose top row is number `first`. Updates xh and xv."""
    rows, columns = u.shape[:2]
    y = np.empty((rows, columns, model.n_outputs))
    height = _STRIP * (1 + _BLOCK_WORK // (1 + _STRIP * columns * model._system.size))
    for top in range(0, rows if columns else 0, height):
        block = slice(top, top + height)
        if not native.run(model._system, u[block], y[block], xh, xv[block], _config.simd):
            _checks.real_array(u[:, :, 0] if flat else u, "u")
            finite = np.isfinite(y[block]).all(axis=(1, 2)) & np.isfinite(xv[block]).all(axis=1)
            last = len(y[block]) - 1  # if only the xh that leaves the block has overflowed
            row = first + top + int(np.flatnonzero(~finite).min(initial=last))
            raise NumericalError(
                f"the response overflows by row i = {row}; see the model's stability()", row
            )
    return y[:, :, 0] if flat and model.n_outputs == 1 else y


class RowSimulator(Stored):
    """Runs a model over an image that arrives in rows ``u[i]``, holding one row of states.

    The outputs have the same bits as those of `Roesser.simulate`, however the rows are grouped.
    A call that fails leaves the simulator as it was.

    Parameters
    ----------
    model : a two-dimensional model
        It runs as ``model.to_roesser()``.
    width : int
        J, the length of a row.
    xh0 : (J, n_h), optional
        The horizontal states that enter the first row; zero by default.

    Examples
    --------
    >>> model = ps.twod.Roesser([[0.5, 0.4], [0.3, 0.4]], B=[1, 0], C=[1, 1], n_h=1)
    >>> image = np.random.default_rng(0).standard_normal((20, 50))
    >>> rows = ps.twod.RowSimulator(model, width=50)
    >>> y = [rows.step(row) for row in image]
    >>> print(rows.row, np.array_equal(y, model.simulate(image)))
    20 True
    """

    def __init__(self, model: Model, width: int, xh0: ArrayLike | None = None) -> None:
        self._model = require_model(model, "model").to_roesser()
        self._xh0 = edge_states(
            xh0, "xh0", _checks.integer(width, "width", 1, _limits.SAMPLES), self._model.n_h
        )
        self.reset()

    @property
    def model(self) -> Roesser:
        """The model that runs."""
        return self._model

    @property
    def width(self) -> int:
        """J, the length of a row."""
        return len(self._xh0)

    @property
    def row(self) -> int:
        """The index i of the next row."""
        return self._row

    @property
    def xh(self) -> Array:
        """The horizontal states that enter the next row, (J, n_h)."""
        return self._xh.copy()

    def reset(self) -> None:
        """Go back to the first row."""
        self._xh, self._row = self._xh0, 0

    def step(self, u: ArrayLike, xv0: ArrayLike | None = None) -> Array:
        """Advance by one row `u`, (J,) or (J, q), whose vertical state starts at `xv0` (n_v,).

        Returns (J, p), or (J,) if `u` is one-dimensional and there is one output.
        """
        row, q = _checks._as_floats(u, "u"), self._model.n_inputs
        if row.shape != (self.width, q) and (q != 1 or row.shape != (self.width,)):
            raise ValueError(f"u must be one row, of shape ({self.width}, {q}); got {row.shape}")
        start = None if xv0 is None else _checks.vector(xv0, "xv0", self._model.n_v)[None]
        return self.run(row[None], start)[0]

    def run(self, u: ArrayLike, xv0: ArrayLike | None = None) -> Array:
        """Advance by a strip of rows `u`, (I, J) or (I, J, q), with `xv0` (I, n_v).

        Returns what `Roesser.simulate` does. Multiples of 16 rows run fastest.
        """
        image, flat = as_image(u, self._model.n_inputs)
        if image.shape[1] != self.width:
            raise ValueError(f"u must have rows of length {self.width}; got shape {np.shape(u)}")
        xh, xv = self._xh.copy(), edge_states(xv0, "xv0", len(image), self._model.n_v)
        y = advance(self._model, image, xh, xv, flat, self._row)
        self._xh, self._row = xh, self._row + len(image)
        return y

    def __repr__(self) -> str:
        return f"RowSimulator({self._model!r}, width={self.width}, row={self._row})"

    def _to_fields(self) -> dict[str, Any]:
        setup = {"model": self._model, "width": self.width, "xh0": self._xh0}
        return setup | {"xh": self._xh, "row": self._row}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        self = cls(fields["model"], fields["width"], fields["xh0"])
        self._xh = edge_states(fields["xh"], "xh", *self._xh0.shape)
        self._row = _checks.integer(fields["row"], "row")
        return self
