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
from .factors import EPS
from .linear import LinearModel, response_times
from .state_space import StateSpace
from .structure import ComplexArray

# By this relative amount, rounding may keep conjugates from matching.
CONJUGATE_TOLERANCE = 1e-9


class ModalModel(LinearModel):
    """A continuous model with one input, and outputs that share their poles.

    It is written in partial fractions::

        G(s) = exp(-s delay) sum over i, j of residues[i][j-1] / (s - poles[i])**j

    Parameters
    ----------
    poles : (n,)
        The distinct poles. A complex pole and its conjugate are both listed.
    residues : n sequences
        ``residues[i]`` has one entry for each power, so its length is the multiplicity of pole
        i. A single number stands for a simple pole. Conjugate poles have conjugate residues.
        With several outputs, each entry is a row: the shape is (multiplicity, n_outputs).
    delay : float
        Dead time.

    Attributes
    ----------
    poles : (n,) complex
    residues : tuple of n complex arrays
    multiplicities : (n,) int
    frequencies : (n,)
        Undamped natural frequencies, ``|pole| / (2 pi)``: in Hz if time is in seconds.
    damping : (n,)
        Damping ratios, ``-pole.real / |pole|``; 0 for a pole at zero.
    n_inputs, n_outputs : int
    u0, y0 : (1,), (n_outputs,)
        The operating point, which is zero. A level is the residue of a pole at zero.

    Examples
    --------
    The model 1 / (s + 1) + 2 / (s + 1)**2 + 3 / (s + 4):

    >>> model = ps.ModalModel([-1, -4], [[1, 2], [3]])
    >>> print(model.multiplicities, model.dc_gain().round(2))
    [2 1] [[3.75]]
    >>> print(model.impulse([0, 1, 2])[:, 0, 0].round(3))
    [4.    1.159 0.678]
    """

    residues: tuple[ComplexArray, ...]
    multiplicities: NDArray[np.int_]
    frequencies: Array
    damping: Array
    delay: float
    n_inputs = 1
    n_outputs: int
    u0: Array
    y0: Array
    _state_space: StateSpace

    def __init__(
        self, poles: ArrayLike, residues: Sequence[ArrayLike] | ArrayLike, *, delay: float = 0.0
    ) -> None:
        delay = _checks.number(delay, "delay", minimum=0)
        places = _complex_array(poles, "poles")
        terms = _residue_lists(residues, len(places))
        places = _check_conjugates(places, terms)
        size, jordan = abs(places), _real_jordan_form(places, terms, delay)
        self._set(
            dt=0.0,
            poles=places,
            residues=tuple(_checks.frozen(t if t.shape[1] > 1 else t[:, 0]) for t in terms),
            delay=delay,
            _delay=jordan._delay,
            multiplicities=np.array([len(term) for term in terms]),
            frequencies=size / (2 * np.pi),
            damping=0.0 - places.real / np.where(size > 0, size, 1.0),
            n_outputs=jordan.n_outputs,
            u0=jordan.u0,
            y0=jordan.y0,
            _state_space=jordan,
        )

    def replace(self, **changes: Any) -> ModalModel:
        """A copy with the named constructor arguments changed."""
        kept: dict[str, Any] = {"poles": self.poles, "residues": self.residues, "delay": self.delay}
        return ModalModel(**kept | changes)

    def to_state_space(self) -> StateSpace:
        """The real Jordan form, with a block for each real pole or conjugate pair, in order."""
        return self._state_space

    def is_stable(self) -> bool:
        """Whether every pole lies in the open left half plane."""
        return bool(np.all(self.poles.real < 0))

    def impulse(self, t: ArrayLike) -> Array:
        """The impulse response at the times `t` (T,), shape (T, n_outputs, 1)."""
        times = response_times(t)
        elapsed = np.maximum(times - self.delay, 0.0)[:, None]
        total = np.zeros((len(times), self.n_outputs))
        with np.errstate(over="ignore", invalid="ignore"):
            for pole, term in zip(self.poles, self.residues, strict=True):
                polynomial = np.zeros(total.shape, complex)
                for j in reversed(range(len(term))):
                    polynomial = polynomial * elapsed / (j + 1) + term[j]
                total += (polynomial * np.exp(pole * elapsed)).real
        if not np.isfinite(total).all():
            return super().impulse(times)  # which says where it overflows
        # The response may jump on arrival, so rounding must not put that instant before it.
        total[times < self.delay * (1 - 8 * EPS)] = 0.0
        return total[:, :, None]

    def __repr__(self) -> str:
        shown = f"poles={brief(self.poles)}, multiplicities={brief(self.multiplicities)}"
        return f"ModalModel({shown}{f', delay={self.delay:g}' if self.delay else ''})"

    def _to_fields(self) -> dict[str, Any]:
        return {
            "poles": _parts(self.poles),
            "residues": [_parts(term) for term in self.residues],
        } | ({"delay": self.delay} if self.delay else {})

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        if set(fields) - {"delay"} != {"poles", "residues"}:
            raise ValueError(f"a ModalModel has the fields poles and residues; got {list(fields)}")
        residues = [_from_parts(term, "residues") for term in fields["residues"]]
        return cls(_from_parts(fields["poles"], "poles"), residues, delay=fields.get("delay", 0.0))


def _parts(values: ComplexArray) -> Array:
    """Each column as two: its real and its imaginary part."""
    return np.ascontiguousarray(values.reshape(len(values), -1)).view(float)


def _from_parts(parts: Any, name: str) -> ComplexArray:
    columns = _checks.matrix(parts, name, None, None)
    if columns.shape[1] % 2:
        raise ValueError(f"{name} must have columns in pairs; got shape {columns.shape}")
    values = np.ascontiguousarray(columns).view(complex)
    return values[:, 0] if values.shape[1] == 1 else values


def _complex_array(value: Any, name: str, *, rows: bool = False) -> ComplexArray:
    """A vector; with `rows`, a matrix will do too."""
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a flat sequence of numbers; got {value!r}") from error
    check = _checks.real_array if rows and array.ndim == 2 else _checks.vector
    if array.dtype.kind == "c":
        numbers = check(array.real, name).astype(complex)
        numbers.imag = check(array.imag, name)
    else:
        numbers = check(value, name).astype(complex)
    if not numbers.size:
        raise ValueError(f"{name} must hold at least one number; got none")
    return numbers


def _residue_lists(residues: Any, count: int) -> list[ComplexArray]:
    listed = list(residues) if np.iterable(residues) else [residues]
    if len(listed) != count:
        raise ValueError(
            f"residues must hold one sequence for each of the {count} poles; got {len(listed)}"
        )
    terms = [_complex_array(term, f"residues[{i}]", rows=True) for i, term in enumerate(listed)]
    terms = [term.reshape(len(term), -1) for term in terms]
    if len(widths := {term.shape[1] for term in terms}) > 1:
        raise ValueError(f"residues must all have one number of outputs; got {sorted(widths)}")
    return terms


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
            raise ValueError(f"residues[{i}] must {expected}; got {brief(residues[i].squeeze())}")
        if i == j:
            residues[i] = residues[i].real.astype(complex)
        elif pole.imag > 0:
            poles[j], residues[j] = pole.conjugate(), residues[i].conj()
    return poles


def _are_conjugate(a: ComplexArray, b: ComplexArray, rate: float) -> bool:
    """Each power has its own unit of time, which the pole's `rate` takes out."""
    if a.shape != b.shape:
        return False
    units = (rate or 1.0) ** -np.arange(len(a), dtype=float)[:, None]
    errors, sizes = (np.max(abs(each) * units, axis=0) for each in (a - b.conj(), a))
    return bool(np.all(errors <= CONJUGATE_TOLERANCE * sizes))


def _real_jordan_form(
    poles: ComplexArray, residues: list[ComplexArray], delay: float
) -> StateSpace:
    """The input enters the last state of each chain, and the residues make up the output."""
    blocks, B = [], []
    C: list[NDArray[Any]] = []
    for pole, term in zip(poles, residues, strict=True):
        if pole.imag < 0:
            continue
        if pole.imag:
            cell = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
            C.append(2 * _parts(term[::-1].T.conj()))
        else:
            cell = np.array([[pole.real]])
            C.append(term[::-1].T.real)
        size = len(term) * len(cell)
        blocks.append(np.kron(np.eye(len(term)), cell) + np.eye(size, k=len(cell)))
        B.append(np.eye(size)[-len(cell)])
    A = scipy.linalg.block_diag(*blocks)
    return StateSpace(A, np.hstack(B), np.hstack(C), dt=0, delay=delay)
