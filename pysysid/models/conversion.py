"""Takes a state-space model from continuous to discrete time, and back.

Each function gives the constructor arguments that change.
"""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from .._checks import Array
from .._errors import warn
from .dead_time import split_delay
from .discretization import sample_exactly
from .factors import EPS, balance_matrix, covariance_factor, gram

if TYPE_CHECKING:
    from .state_space import StateSpace

METHODS = ("zoh", "foh", "tustin")
# By how much of each variance a noise may miss having a continuous equivalent, through rounding.
NOISE_TOLERANCE = 1e-7


def to_discrete(model: StateSpace, dt: float, method: str) -> dict[str, Any]:
    """The sampled model, whose delay is whole samples."""
    changes = _sampled_matrices(model, dt, method)
    if model._delay is None:
        return changes
    lags, leads = np.array([split_delay(delay, dt) for delay in model._delay], float).T
    if leads.any():
        if method == "tustin":
            raise ValueError(
                "method='tustin' needs a delay of whole samples; got "
                f"{model._delay[leads > 0][0]:g} with dt={dt:g}. 'zoh' and 'foh' are exact for any "
                "delay"
            )
        if method == "zoh":
            changes |= _held_early(model, changes["B"], leads)
        else:
            changes |= _interpolated_late(model, changes, dt, leads)
            lags -= leads > 0
    return changes | {"_delay": lags * dt if lags.any() else None}


def _held_early(model: StateSpace, driven: Array, leads: Array) -> dict[str, Array]:
    """B and D for "zoh" when each input starts to act `leads` (m,) before its sample.

    The state is x less what that input has done by the time of the sample.
    """
    A, B, C, D = model._system("a delay with a fraction of a sample")
    transition, held, _ = sample_exactly(A, B.T[..., None], leads)
    return {"B": (transition @ driven.T[..., None])[..., 0].T, "D": D + C @ held[..., 0].T}


def _interpolated_late(
    model: StateSpace, plain: dict[str, Any], dt: float, leads: Array
) -> dict[str, Any]:
    """The same for "foh", where the sample before also acts, and so becomes a further state.

    An interval runs down the end of one ramp for dt - lead, and up the next for lead.
    """
    A, B, C, D = model._system("a delay with a fraction of a sample")
    late, n = np.flatnonzero(leads), len(A)
    columns, share = B.T[late, :, None], 1 - leads[late, None, None] / dt
    first = sample_exactly(A, columns, dt - leads[late], degree=1)[1]
    onward, second, _ = sample_exactly(A, columns, leads[late], degree=1)
    oldest = (share * onward @ (first[..., :1] - first[..., 1:]))[..., 0].T
    newest = ((1 - share) * second[..., 1:])[..., 0].T
    middle = sample_exactly(A, B[:, late], dt)[1] - oldest - newest

    F, driven, direct = plain["A"], plain["B"].copy(), plain["D"].copy()
    driven[:, late] = middle + F @ newest
    direct[:, late] = C @ newest + D[:, late] * (1 - share.ravel())
    Q, more = plain["Q"], len(late)
    return {
        "A": np.block([[F, oldest], [np.zeros((more, n + more))]]),
        "B": np.vstack([driven, np.eye(len(leads))[late]]),
        "C": np.hstack([C, D[:, late] * share.ravel()]),
        "D": direct,
        "Q": None if Q is None else np.pad(Q, [(0, 0)] * (Q.ndim - 2) + [(0, more)] * 2),
        "S": None,
    }


def _sampled_matrices(model: StateSpace, dt: float, method: str) -> dict[str, Any]:
    """For "foh" the state becomes x less the response to a ramp that ends at u."""
    if method == "zoh":
        return dict(zip("ABQ", sample_exactly(model.A, model.B, dt, model.Q), strict=True))
    A, B, C, D = model._system(f"discretize(method={method!r})")
    if method == "foh":
        F, driven, Q = sample_exactly(A, B, dt, model.Q, degree=1)
        held, ramp = np.hsplit(driven, 2)
        return {"A": F, "B": held - ramp + F @ ramp, "D": D + C @ ramp, "Q": Q}
    identity = np.eye(len(A))
    if _is_singular(identity - A * dt / 2):
        raise ValueError(f"Tustin's map takes the pole at 2 / dt = {2 / dt:g} to infinity")
    M = np.linalg.inv(identity - A * dt / 2)
    changes = {"A": M + M @ A * dt / 2, "B": M @ B * dt, "C": C @ M, "D": D + C @ M @ B * dt / 2}
    if model.Q is not None:  # w is mapped as an input is, and so reaches y directly too
        w = math.sqrt(dt) * M @ covariance_factor(model.Q)
        changes["Q"], v = gram(w), C @ w / 2
        if model.R is not None:
            changes |= {"R": model.R + gram(v), "S": w @ v.swapaxes(-1, -2)}
    return changes


def to_continuous(model: StateSpace, method: str) -> dict[str, Any]:
    """The inverse of `to_discrete`."""
    if varying := model._time_axes():
        raise ValueError(
            f"to_continuous() needs a constant model; got time-varying {', '.join(varying)}"
        )
    F, B, C, D, dt = model.A, model.B, model.C, model.D, model.dt
    identity = np.eye(len(F))
    Q = np.zeros(F.shape) if model.Q is None else model.Q
    variances = np.diagonal(Q) / dt
    if method == "tustin":
        if _is_singular(F + identity):
            raise ValueError("Tustin's map takes the pole at z = -1 to infinity; reduce the model")
        inverse = 2 * np.linalg.inv(F + identity)
        A, C = inverse @ (F - identity) / dt, C @ inverse
        B, D, density = inverse @ B / dt, D - C @ B / 2, inverse @ Q @ inverse.T / dt
        cross, direct = Q @ C.T / 2, C @ Q @ C.T / 4
    else:
        A = _logarithm(F) / dt
        held, ramp = np.hsplit(sample_exactly(A, identity, dt, degree=1)[1], 2)
        B = np.asarray(np.linalg.solve(held, B), float)
        if method == "foh":
            B = dt * np.linalg.solve(held, B)
            D = D - C @ ramp @ B
        density, cross, direct = _density(A * dt, Q) / dt, np.zeros(C.T.shape), np.zeros(())
    changes = {"A": A, "B": B, "C": C, "D": D, "S": None}
    if model.Q is None:
        return changes
    noise = {"Q": _semidefinite(density, np.maximum(variances, np.diagonal(density)))}
    if model.R is not None:
        scale = np.sqrt(np.outer(np.diagonal(Q), np.diagonal(model.R)))
        unexplained = abs(cross - (0.0 if model.S is None else model.S)) > NOISE_TOLERANCE * scale
        R = None if unexplained.any() else _semidefinite(model.R - direct, np.diagonal(model.R))
        noise["R"] = R
    if any(M is None for M in noise.values()):
        warn(
            "no continuous noise gives this model's Q, R and S, so the result has none: "
            "estimate it with fit_noise"
        )
        noise = {"Q": None, "R": None}
    return changes | noise


def _is_singular(M: Array) -> bool:
    """To within rounding, beside the identity, in whatever units the states are."""
    if not M.size:
        return False
    values = np.linalg.svd(balance_matrix(M, permute=True)[0], compute_uv=False)
    return bool(values[-1] <= len(M) * EPS * max(values[0], 1.0))


def _logarithm(F: Array) -> Array:
    """The real logarithm whose poles lie below the Nyquist frequency."""
    if not F.size:
        return F
    poles = np.linalg.eigvals(F)
    # Rounding splits a repeated pole into a pair, by the square root of its size.
    negative = poles[(poles.real < 0) & (abs(poles.imag) <= 8 * math.sqrt(EPS) * abs(poles))]
    if (singular := _is_singular(F)) or negative.size:
        place = "0, as a delay has" if singular else f"{negative[0].real:.6g}"
        raise ValueError(
            f"the model has a pole at z = {place}, which has no real logarithm, so no continuous "
            "pole gives it. Use method='tustin', or a model of lower order"
        )
    balanced, scaling = balance_matrix(F)
    scale = scaling.diagonal()
    with warnings.catch_warnings():  # SciPy doubts any residual above 1000 roundings
        warnings.simplefilter("ignore", RuntimeWarning)
        return scale[:, None] * scipy.linalg.logm(balanced).real / scale


def _density(A: Array, Q: Array) -> Array:
    """The density that builds up to the covariance `Q` in unit time.

    The time is halved, which undoes Q <- Q + F Q F', until a short series inverts what is left.
    """
    if not Q.any():
        return Q
    balanced, scaling = balance_matrix(A)
    scale = scaling.diagonal()
    T, basis = scipy.linalg.schur(balanced, "complex")
    X = basis.conj().T @ (Q / np.outer(scale, scale)) @ basis
    while np.linalg.norm(T) > 0.25:
        T = T / 2
        F = scipy.linalg.expm(T)
        for j in reversed(range(len(A))):
            known = F @ (X[:, j + 1 :] @ F[j, j + 1 :].conj())
            pencil = np.eye(len(A)) + F[j, j].conj() * F
            X[:, j] = scipy.linalg.solve_triangular(pencil, X[:, j] - known)
        X = 2 * X
    total = np.zeros_like(X)
    for k, bernoulli in enumerate(scipy.special.bernoulli(16)):
        total, X = total + bernoulli * X, (T @ X + X @ T.conj().T) / (k + 1)
    return (basis @ total @ basis.conj().T).real * np.outer(scale, scale)


def _semidefinite(M: Array, variances: Array) -> Array | None:
    """The covariance that `M` is but for rounding, on the scale of `variances`; or else None."""
    std = np.sqrt(variances)
    unit = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh((M + M.T) / (2 * np.outer(unit, unit)))
    if values.min(initial=0.0) < -NOISE_TOLERANCE:
        return None
    factor = vectors * np.sqrt(np.maximum(values, 0.0))
    # A state with no noise of its own must come back with none, since `fit_noise` goes by that.
    factor[np.diagonal(M) <= 1000 * EPS * variances] = 0.0
    return gram(std[:, None] * factor)
