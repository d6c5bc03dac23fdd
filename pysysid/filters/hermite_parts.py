"""A Hermite filter's arguments, checked and turned into the parts that its core is made from."""

from typing import Any

import numpy as np

from .. import _checks, _config
from .._checks import Array
from .._errors import warn
from .._native import hermite as native
from ..hermite.density import HermiteDensity
from ..hermite.positive import excess_negative_mass
from ..models import parts
from ..models.nonlinear import NonlinearModel, as_nonlinear, needs_kalman
from ..models.state_space import StateSpace
from ..noises.description import Noise
from .base import proper_prior

# An h that was not traced passes for affine if its second differences are this small.
AFFINE_TOLERANCE = 1e-9


def checked_prior(x0: Any, P0: Any, n: int) -> HermiteDensity:
    """The arguments `x0` and `P0`: a mean and a covariance, or a density and None."""
    if not isinstance(x0, HermiteDensity):
        if P0 is None:
            raise TypeError("P0 is required, unless x0 is a HermiteDensity")
        return HermiteDensity(*proper_prior(x0, P0, n))
    if P0 is not None:
        raise ValueError("P0 must be None when x0 is a HermiteDensity, which has its own cov")
    if x0.n_dims != n:
        raise ValueError(f"x0 must have {n} dimensions; got a density with {x0.n_dims}")
    return x0


def checked_size(n: int, order: Any, nodes: Any) -> tuple[int | str, int | None]:
    if isinstance(order, str):
        _checks.choice(order, "order, if not an integer,", ["auto"])
        highest = native.automatic_order(n)
    else:
        highest = order = _checks.integer(order, "order", 2)
    if highest > native.MAX_ORDER:
        raise ValueError(f"order must be at most {native.MAX_ORDER}; got {order}")
    if (highest + 1) ** n > native.MAX_GRID:
        raise ValueError(
            f"order {highest} is past the limit for {n} states: (order + 1) ** n_states must be at "
            f"most {native.MAX_GRID:,}. Lower the order, or use UnscentedKalmanFilter"
        )
    if nodes is not None:
        nodes = _checks.integer(nodes, "nodes", highest + 1)
        if nodes > native.MAX_NODES or nodes**n > native.MAX_GRID:
            raise ValueError(
                f"nodes must be at most {native.MAX_NODES}, and nodes ** n_states at most "
                f"{native.MAX_GRID:,}; got {nodes} for {n} states"
            )
    return order, nodes


def parts_of(
    model: NonlinearModel | StateSpace, prior: HermiteDensity, settings: dict[str, Any]
) -> dict[str, Any]:
    """The members of psi_hermite_options and psi_hermite_extras, and the `model` as functions."""
    _require_additive_noise(model)
    plain, w, v = _split_noise(model, settings["process_noise"], settings["measurement_noise"])
    order, is_series = settings["order"], settings["method"] == "series"
    highest = native.automatic_order(plain.n_states) if order == "auto" else order
    if prior.order > highest:
        raise ValueError(
            f"order must be at least that of the prior, which is {prior.order}; got {order!r}"
        )
    if is_series and w.dof:
        raise ValueError("method='series' takes no StudentT process_noise. Use method='fused'")
    nonlinear_h = not _has_affine_output(plain, prior)
    if (nonlinear_h or v.dof or w.dof) and not callable(plain.R):
        require_density(
            v.cov, "R" if settings["measurement_noise"] is None else "measurement_noise"
        )
    f, h = plain._functions(1)
    found = {
        "model": plain,
        "f": f,
        "h": h,
        "angles": bytes([i in plain.angles for i in range(plain.n_outputs)]),
        "prior": Noise.of(prior, "x0", plain.n_states),
        "process_noise": w,
        "measurement_noise": v,
        "series": is_series,
        "order": 0 if order == "auto" else order,
        "degree": _polynomial_degree(plain) if is_series else 1,
        "nodes": settings["nodes"] or 0,
        "nonlinear_h": nonlinear_h,
        "varying_Q": parts.compiled(plain.Q, 0),
        "varying_R": parts.compiled(plain.R, 0),
        "gate": settings["gate"] or 0.0,
        "simd": _config.simd,
        "dt": plain.dt,
        "n_inputs": plain.n_inputs,
        "measures_input": parts.uses_input(plain._h, plain.R),
        "timed": False,
    }
    return found if plain.dt else found | timed_parts(plain, 0)


def timed_parts(model: NonlinearModel, degree: int) -> dict[str, Any]:
    """The parts that change when each step's inputs are polynomials, and then its interval."""
    builds_noise = not model.dt and bool(model.Q.any())
    f = model._timed(1, degree, model.Q if builds_noise else None)
    return {"f": f, "timed": True, "builds_noise": builds_noise}


def integrates(found: dict[str, Any]) -> bool:
    """Whether the model's own sensor has no closed form."""
    heavy_tails = found["process_noise"].dof or found["measurement_noise"].dof
    return bool(found["nonlinear_h"] or found["varying_R"] or heavy_tails)


def require_density(cov: Array, name: str) -> None:
    """Refuse an exact sensor where the likelihood has to be integrated."""
    if not HermiteDensity(np.zeros(len(cov)), cov)._factor.diagonal().all():
        raise ValueError(
            f"{name} must be positive definite: HermiteFilter integrates the likelihood when h is "
            "not affine or a noise is a StudentT, and an exact sensor has none. Give it some "
            "noise, or use UnscentedKalmanFilter"
        )


def warn_of_negative_mass(densities: dict[str, Any]) -> None:
    """Of the arguments, by name, that are series too negative to stand for a density."""
    for name, density in densities.items():
        if isinstance(density, HermiteDensity) and (mass := excess_negative_mass(density)):
            warn(
                f"{name} has a negative mass of {mass:.3g}, so it is no probability density, and "
                "the filter may do worse than with a Gaussian. Use smaller coefficients, "
                "HermiteDensity.from_samples, or for a noise with heavy tails a StudentT"
            )


def _require_additive_noise(model: NonlinearModel | StateSpace) -> None:
    """A prediction is a sum of copies of one smooth noise, which these options would not leave."""
    if not isinstance(model, NonlinearModel):
        return
    only_of_u = callable(model.Q) and model.dt and model.Q._function.degree == 0
    taken = ("R(x, u)", "Q(x, u)") if only_of_u else ("R(x, u)",)
    if refused := [name for name in model._extras() if name not in taken]:
        remark = " (a discrete model's Q may be a traced function of u alone)"
        raise ValueError(
            f"HermiteFilter does not take a model with {' or '.join(refused)}"
            f"{remark * ('Q(x, u)' in refused)}: use ParticleFilter, or the extended, second-order "
            "or unscented filter"
        )


def _split_noise(model: Any, w: Any, v: Any) -> tuple[NonlinearModel, Noise, Noise]:
    """The model as two functions, and its two noises."""
    given = {}
    if w is not None:
        given["Q"] = noise = Noise.of(w, "process_noise", model.n_states)
        if 0 < noise.dof <= 2:
            raise ValueError(
                f"process_noise must have more than 2 degrees of freedom, or a prediction has no "
                f"covariance; got {noise.dof:g}. ParticleFilter takes any"
            )
        if not model.dt:
            raise ValueError(
                "process_noise is the noise of one step, so the model must be discrete; got dt=0. "
                "Pass model.discretize(dt)"
            )
    if v is not None:
        given["R"] = Noise.of(v, "measurement_noise", model.n_outputs)
    if is_kalman_only(model):
        raise ValueError(
            "a prior or a noise that is a density needs a constant model with independent noises; "
            "this one is time-varying, or has a delay, S, or an input_cov that enters through both "
            "B and D or in continuous time. Leave out the densities, or change the model with "
            "replace()"
        )
    changes = {name: noise.cov for name, noise in given.items()}
    plain = as_nonlinear(model.replace(**changes) if changes else model)
    return plain, _widened(w, "Q", given, plain), _widened(v, "R", given, plain)


def is_kalman_only(model: NonlinearModel | StateSpace) -> bool:
    """Whether a linear model is beyond `as_nonlinear`."""
    is_continuous = isinstance(model, StateSpace) and not model.dt
    return needs_kalman(model) or (is_continuous and model.input_cov is not None)


def _widened(density: Any, name: str, given: dict[str, Noise], plain: NonlinearModel) -> Noise:
    """The noise Q or R, with the Gaussian error that a linear model's `input_cov` adds to it."""
    cov, size = getattr(plain, name), plain.n_states if name == "Q" else plain.n_outputs
    if density is None:
        return Noise.gaussian(np.zeros((size, size)) if callable(cov) else cov)
    if np.array_equal(given[name].cov, cov):
        return given[name]
    if given[name].dof:
        raise ValueError(
            f"a StudentT cannot take the place of {name} when input_cov adds a Gaussian error to "
            "it. Pass model.replace(input_cov=None), and widen the scale"
        )
    return Noise.of(density._image(list(range(size)), cov), name, size)


def _polynomial_degree(model: NonlinearModel) -> int:
    degree = model._degrees()[0]
    if not model.dt and degree not in (0, 1):
        raise ValueError("method='series' needs a discrete model, unless f is linear; got dt=0")
    if degree is None:
        cause = "is not one" if model.traced else "is not one, or was not traced"
        raise ValueError(
            f"method='series' needs f to be a polynomial in x; this f {cause}. Use method='fused'"
        )
    return min(max(degree, 1), 2**30)


def _has_affine_output(model: NonlinearModel, prior: HermiteDensity) -> bool:
    degree = model._degrees()[1]
    return degree in (0, 1) or (not parts.all_traced(model._h) and _looks_affine(model, prior))


def _looks_affine(model: NonlinearModel, prior: HermiteDensity) -> bool:
    """Try h on lines through the prior's mean, near and far: all that a callback allows."""
    rng = np.random.default_rng(0)
    scale = np.sqrt(prior.cov.diagonal()) + abs(prior.mean)
    reach = np.repeat([0.1, 1.0, 10.0, 1000.0], 3)[:, None] * np.where(scale > 0, scale, 1.0)
    steps = reach * rng.standard_normal(reach.shape)
    u = rng.uniform(0.5, 1.0, (len(steps), model.n_inputs))
    try:
        with np.errstate(all="ignore"):
            back, middle, ahead = (model.h(prior.mean + t * steps, u) for t in (-1, 0, 2))
            bend, size = 2 * back - 3 * middle + ahead, abs(back) + abs(middle) + abs(ahead)
    except Exception:  # an affine function is defined everywhere
        return False
    return bool(np.isfinite(size).all() and (abs(bend) <= AFFINE_TOLERANCE * size).all())
