"""From a fitted sequence to a `ModalModel`, and from that model's poles back."""

import numpy as np

from ...._checks import Array
from ...._errors import heard_warnings
from ....models.modal import ModalModel
from ..hankel_svd import Complex
from .forms import Form
from .modes import Mode
from .projection import Candidate, Series


def modal_model(best: Candidate, form: Form) -> tuple[ModalModel, Array, Array | None]:
    """The model, slowest pole first, with its poles as real parameters and their covariance."""
    for mode in best.modes:
        form.check(*mode)
    rows = np.split(np.eye(len(best.gap)), np.cumsum([mode.copies for mode in best.modes])[:-1])
    entries = zip(best.modes, best.weights(), rows, strict=True)
    poles: list[complex] = []
    residues: list[Complex] = []
    parameters, slopes = [], []
    for mode, weights, row in sorted(entries, key=lambda entry: abs(form.pole(entry[0].root))):
        pole, term = form.pole(mode.root), form.residues(mode.root, best.series.scale * weights)
        slope = form.slope(mode.root) * (np.array([1, 1j])[: mode.copies] @ row)
        parameters.append(pole.real)
        slopes.append(slope.real)
        if not pole.imag:
            poles.append(pole)
            residues.append(term.real + 0j)
            continue
        if pole.imag < 0:
            pole, term, slope = pole.conjugate(), term.conj(), slope.conj()
        poles += [pole, pole.conjugate()]
        residues += [term / 2, term.conj() / 2]
        parameters.append(pole.imag)
        slopes.append(slope.imag)
    has_spare = best.series.count > best.n_parameters
    covariance = best.uncertainty().mapped(np.array(slopes)).covariance if has_spare else None
    return ModalModel(poles, residues), np.array(parameters), covariance


def with_poles(model: ModalModel, parameters: Array, values: Array, form: Form) -> ModalModel:
    """`model` with its poles moved to `parameters`, and the residues that then fit `values`."""
    modes = []
    for i in np.flatnonzero(model.poles.imag >= 0):
        root = form.root(complex(parameters[i], parameters[i + 1] if model.poles[i].imag else 0))
        modes.append(Mode(complex(root.real, abs(root.imag)), int(model.multiplicities[i])))
    if (candidate := Series(values).project(tuple(modes))) is None:
        raise ValueError("the modes overflow or coincide")
    with heard_warnings(muted=True):
        return modal_model(candidate, form)[0]
