"""From a fitted sequence to a `ModalModel`, and from that model's poles back."""

from collections.abc import Sequence

import numpy as np
import scipy

from ...._checks import Array
from ....models.modal import ModalModel
from ...estimation.uncertainty import Uncertainty
from ..hankel_svd import Complex
from .forms import Form
from .modes import Mode
from .projection import Candidate, Noises, Series
from .spread import deviations


def modal_model(best: Candidate, form: Form) -> ModalModel:
    """The model, slowest pole first."""
    poles: list[complex] = []
    residues: list[Complex] = []
    weights = best.weights()
    for i in _slowest_first(best, form):
        root = best.modes[i].root
        pole, columns = form.pole(root), (best.series.scales * weights[i]).T
        term = np.column_stack([form.residues(root, column) for column in columns])
        if not pole.imag:
            poles.append(pole)
            residues.append(term.real + 0j)
            continue
        if pole.imag < 0:
            pole, term = pole.conjugate(), term.conj()
        poles += [pole, pole.conjugate()]
        residues += [term / 2, term.conj() / 2]
    return ModalModel(poles, residues, delay=form.delay)


def pole_parameters(model: ModalModel) -> tuple[Array, tuple[str, ...]]:
    """The poles as real numbers, and their names. A pair is its real, then its imaginary part."""
    names = (
        f"poles[{i - 1}].imag" if pole.imag < 0 else f"poles[{i}]" + ".real" * bool(pole.imag)
        for i, pole in enumerate(model.poles)
    )
    return np.where(model.poles.imag < 0, -model.poles.imag, model.poles.real), tuple(names)


def pole_covariance(best: Candidate, form: Form, uncertainty: Uncertainty) -> Array:
    """Of `pole_parameters`, from the `uncertainty` of the roots' parts."""
    ends = np.cumsum([mode.positions for mode in best.modes])
    rows, slopes = np.split(np.eye(best.n_positions), ends[:-1]), []
    for i in _slowest_first(best, form):
        mode, pole = best.modes[i], form.pole(best.modes[i].root)
        slope = form.slope(mode.root) * (np.array([1, 1j])[: mode.positions] @ rows[i])
        slopes += [slope.real, np.sign(pole.imag) * slope.imag][: 1 + bool(pole.imag)]
    return uncertainty.mapped(np.array(slopes)).covariance


def pole_distances(best: Candidate, form: Form, radii: Sequence[float]) -> Array:
    """A distance from each mode's root, as one from each of the model's poles."""
    roots = [(i, best.modes[i].root) for i in _slowest_first(best, form)]
    distances = [radii[i] * abs(form.slope(root)) for i, root in roots]
    return np.repeat(distances, [1 + bool(form.pole(root).imag) for _, root in roots])


def _slowest_first(best: Candidate, form: Form) -> list[int]:
    return sorted(range(len(best.modes)), key=lambda i: abs(form.pole(best.modes[i].root)))


def with_poles(
    model: ModalModel,
    parameters: Array,
    series: Series,
    noises: Noises | None,
    form: Form,
    rng: np.random.Generator | None = None,
) -> ModalModel:
    """`model` with its poles moved to `parameters`, and the residues that then fit `series`.

    With `rng`, the residues are drawn from their own scatter, given the poles.
    """
    modes = []
    for i in np.flatnonzero(model.poles.imag >= 0):
        root = form.root(complex(parameters[i], parameters[i + 1] if model.poles[i].imag else 0))
        modes.append(Mode(complex(root.real, abs(root.imag)), int(model.multiplicities[i])))
    if (candidate := series.project(tuple(modes), noises)) is None:
        raise ValueError("the modes overflow or coincide")
    if rng is not None:
        for part, deviation in zip(candidate.parts, deviations(candidate), strict=True):
            errors = rng.normal(0, deviation, candidate.order)
            part.coefficients[:] += scipy.linalg.solve_triangular(part.triangle, errors)
    return modal_model(candidate, form)
