"""A continuous model as a sum of partial fractions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._base import brief
from .._checks import Array
from .linear import LinearModel, response_times
from .state_space import StateSpace
from .structure import ComplexArray

# By this relative amount, rounding may keep conjugates from matching.
CONJUGATE_TOLERANCE = 1e-9


class ModalModel(LinearModel):
    """A continuous model with one input and one output::

        G(s) = sum over i, j of residues[i][j-1] / (s - poles[i])**j

    Parameters
    ----------
    poles : (n,)
        The distinct poles. A complex pole and its conjugate are both listed.
    residues : n sequences
        ``residues[i]`` has one entry for each power, so its length is the multiplicity of pole
        i. A single number stands for a simple pole. Conjugate poles have conjugate residues.

    Attributes
    ----------
    poles : (n,) complex
    residues : tuple of n complex arrays
    multiplicities : (n,) int
    frequencies : (n,)
        Undamped natural frequencies, ``|pole| / (2 pi)``: in Hz if time is in seconds.
    damping : (n,)
        Damping ratios, ``-pole.real / |pole|``; 0 for a pole at zero.
    """

    residues: tuple[ComplexArray, ...]
    multiplicities: NDArray[np.int_]
    frequencies: Array
    damping: Array
    _state_space: StateSpace

    def __init__(self, poles: ArrayLike, residues: Sequence[ArrayLike] | ArrayLike) -> None:
        places = _complex_vector(poles, "poles")
        terms = _residue_lists(residues, len(places))
        places = _check_conjugates(places, terms)
        size = abs(places)
        self._set(
            dt=0.0,
            poles=places,
            residues=tuple(_checks.frozen(term) for term in terms),
            multiplicities=np.array([len(term) for term in terms]),
            frequencies=size / (2 * np.pi),
            damping=0.0 - places.real / np.where(size > 0, size, 1.0),
            _state_space=_real_jordan_form(places, terms),
        )

    def to_state_space(self) -> StateSpace:
        """The real Jordan form, with a block for each real pole or conjugate pair, in order."""
        return self._state_space

    def is_stable(self) -> bool:
        """Whether every pole lies in the open left half plane."""
        return bool(np.all(self.poles.real < 0))

    def impulse(self, t: ArrayLike) -> Array:
        """The impulse response at the times `t` (T,), shape (T, 1, 1); zero before time 0."""
        times = response_times(t)
        elapsed, total = np.maximum(times, 0.0), np.zeros(len(times))
        with np.errstate(over="ignore", invalid="ignore"):
            for pole, term in zip(self.poles, self.residues, strict=True):
                polynomial = term / scipy.special.factorial(np.arange(len(term)))
                total += (np.polyval(polynomial[::-1], elapsed) * np.exp(pole * elapsed)).real
        if not np.isfinite(total).all():
            return super().impulse(times)  # which says where it overflows
        return np.where(times < 0, 0.0, total)[:, None, None]

    def __repr__(self) -> str:
        return f"ModalModel(poles={brief(self.poles)}, multiplicities={brief(self.multiplicities)})"

    def _to_fields(self) -> dict[str, Any]:
        return {
            "poles": _parts(self.poles),
            "residues": [_parts(term) for term in self.residues],
        }

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        if set(fields) != {"poles", "residues"}:
            raise ValueError(f"a ModalModel has the fields poles and residues; got {list(fields)}")
        residues = [_from_parts(term, "residues") for term in fields["residues"]]
        return cls(_from_parts(fields["poles"], "poles"), residues)


def _parts(values: ComplexArray) -> Array:
    """Real and imaginary parts as two columns."""
    return np.column_stack([values.real, values.imag])


def _from_parts(parts: Any, name: str) -> ComplexArray:
    return _checks.matrix(parts, name, None, 2).view(complex)[:, 0]


def _complex_vector(value: Any, name: str) -> ComplexArray:
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a flat sequence of numbers; got {value!r}") from error
    if array.dtype.kind == "c":
        vector = _checks.vector(array.real, name).astype(complex)
        vector.imag = _checks.vector(array.imag, name)
    else:
        vector = _checks.vector(value, name).astype(complex)
    if not vector.size:
        raise ValueError(f"{name} must hold at least one number; got none")
    return vector


def _residue_lists(residues: Any, count: int) -> list[ComplexArray]:
    listed = list(residues) if np.iterable(residues) else [residues]
    if len(listed) != count:
        raise ValueError(
            f"residues must hold one sequence for each of the {count} poles; got {len(listed)}"
        )
    return [_complex_vector(term, f"residues[{i}]") for i, term in enumerate(listed)]


def _check_conjugates(poles: ComplexArray, residues: list[ComplexArray]) -> ComplexArray:
    """Check that the model is real. Clears `residues` of rounding, and returns the poles so."""
    poles = poles.copy()
    poles.imag[abs(poles.imag) <= 1e-14 * abs(poles)] = 0.0
    for i, pole in enumerate(poles):
        if np.count_nonzero(poles == pole) > 1:
            raise ValueError(
                f"poles must be distinct; {pole:g} is listed more than once. Give a repeated pole "
                "once, with a residue for each power"
            )
        j = int(np.argmin(abs(poles - pole.conjugate())))
        is_mirrored = abs(poles[j] - pole.conjugate()) <= CONJUGATE_TOLERANCE * abs(pole)
        if not is_mirrored or np.sign(poles[j].imag) != -np.sign(pole.imag):
            raise ValueError(f"poles must list both conjugates; {pole:g} has none")
        if not _are_conjugate(residues[i], residues[j], abs(pole)):
            expected = "be real, as its pole is" if i == j else f"be the conjugate of residues[{j}]"
            raise ValueError(f"residues[{i}] must {expected}; got {brief(residues[i])}")
        if i == j:
            residues[i] = residues[i].real.astype(complex)
        elif pole.imag > 0:
            poles[j], residues[j] = pole.conjugate(), residues[i].conj()
    return poles


def _are_conjugate(a: ComplexArray, b: ComplexArray, rate: float) -> bool:
    """Each power has its own unit of time, which the pole's `rate` takes out."""
    if len(a) != len(b):
        return False
    units = (rate or 1.0) ** -np.arange(len(a), dtype=float)
    return bool(np.max(abs(a - b.conj()) * units) <= CONJUGATE_TOLERANCE * np.max(abs(a) * units))


def _real_jordan_form(poles: ComplexArray, residues: list[ComplexArray]) -> StateSpace:
    """The input enters the last state of each chain, and the residues make up the output."""
    blocks, B = [], []
    C: list[NDArray[Any]] = []
    for pole, term in zip(poles, residues, strict=True):
        if pole.imag < 0:
            continue
        if pole.imag:
            cell = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
            C.append(2 * _parts(term[::-1].conj()).ravel())
        else:
            cell = np.array([[pole.real]])
            C.append(term[::-1].real)
        size = len(term) * len(cell)
        blocks.append(np.kron(np.eye(len(term)), cell) + np.eye(size, k=len(cell)))
        B.append(np.eye(size)[-len(cell)])
    return StateSpace(scipy.linalg.block_diag(*blocks), np.hstack(B), np.hstack(C), dt=0)
