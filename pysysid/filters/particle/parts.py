"""A model and its noises, as the compiled particle filter takes them."""

from typing import Any, NamedTuple

import numpy as np

from ... import _config
from ..._checks import Array
from ..._native.function import Function
from ...models import parts
from ...models.nonlinear import NonlinearModel, as_nonlinear
from ...models.state_space import StateSpace
from ...noises.description import Noise


def least_ess(particles: int) -> float:
    """A step with a smaller effective sample size is degenerate.

    benchmarks/study_particle.py measures how often that is said of a sound run, and not said of a
    wrong one.
    """
    return min(max(particles / 12, 2.0), 7.0)


class Parts(NamedTuple):
    """The members of psi_particle_options, and what else the compiled filter needs to know."""

    model: NonlinearModel
    f: Function
    h: Function
    prior: Noise
    process_noise: Noise
    measurement_noise: Noise
    particles: int
    seed: int
    angles: bytes
    gate: float
    varying_Q: Function | None
    varying_R: Function | None
    input_cov: Array | None
    f_by_input: Function | None
    h_by_input: Function | None
    bounds: Array | None
    normalize: Function | None
    circular: bytes
    dt: float
    measures_input: bool
    simd: int
    least_ess: float

    def timed(self, degree: int) -> "Parts":
        """With an f whose inputs are rows of `timed_inputs`, for polynomials of that degree."""
        return self._replace(f=_timed(self.model, degree), f_by_input=None)


def parts_of(
    given: NonlinearModel | StateSpace,
    prior: Noise,
    w: Noise | None,
    v: Noise | None,
    particles: int,
    seed: int,
    gate: float | None,
) -> Parts:
    """The densities w and v, unless they are None, replace the model's Q and R."""
    model = _as_functions(given, w, v)
    n, p = model.n_states, model.n_outputs
    f, h = model._functions(0)
    f_by_input, h_by_input = None, None
    if model.input_cov is not None:
        f_by_input, h_by_input = model._by_input._functions(0)
    return Parts(
        model=model,
        f=f if model.dt else _timed(model, 0),
        h=h,
        prior=prior,
        process_noise=w or Noise.gaussian(np.zeros((n, n)) if callable(model.Q) else model.Q),
        measurement_noise=v or Noise.gaussian(np.zeros((p, p)) if callable(model.R) else model.R),
        particles=particles,
        seed=seed,
        angles=bytes([i in model.angles for i in range(p)]),
        gate=gate or 0.0,
        varying_Q=None if w else parts.compiled(model.Q, 0),
        varying_R=None if v else parts.compiled(model.R, 0),
        input_cov=model.input_cov,
        f_by_input=f_by_input if model.dt else None,
        h_by_input=h_by_input if model._h.uses_input else None,
        bounds=model.bounds,
        normalize=parts.compiled(model.normalize, 0),
        circular=bytes([_is_circular(model, i) for i in range(n)]),
        dt=model.dt,
        measures_input=parts.uses_input(model._h, None if v else model.R),
        simd=_config.simd,
        least_ess=least_ess(particles),
    )


def _timed(model: NonlinearModel, degree: int) -> Function:
    """The noise that a spectral density builds up needs the Jacobian."""
    return model._timed(0 if model.dt else 1, degree)


def _as_functions(model: Any, w: Noise | None, v: Noise | None) -> NonlinearModel:
    if isinstance(model, NonlinearModel):
        return model
    if model.dt and not (w or v):
        return as_nonlinear(model)
    noises = {name: noise.cov for name, noise in (("Q", w), ("R", v)) if noise}
    errors, model = model.input_cov, model.replace(**noises)
    if errors is None:
        return as_nonlinear(model)
    plain = model.replace(input_cov=None, Q=0 if model.Q is None else model.Q)
    return as_nonlinear(plain).replace(input_cov=errors)


def _is_circular(model: NonlinearModel, i: int) -> bool:
    """Whether `normalize` wraps state i at 2 pi, and does nothing else to it."""
    if model.normalize is None:
        return False
    x = np.linspace(0.4, 0.7, model.n_states)
    turn = 2 * np.pi * (np.arange(model.n_states) == i)
    try:
        with np.errstate(all="ignore"):
            here, *others = (model.normalize(x + turns * turn) for turns in (0, 1, -2))
    except (ArithmeticError, ValueError):  # a wrap is defined everywhere
        return False
    return bool(np.allclose(others, here, atol=1e-9) and np.cos(here[i] - x[i]) > 1 - 1e-12)
