"""Canonical, balanced and minimum-noise realizations."""

from typing import NamedTuple

import numpy as np
import scipy

from .. import _checks
from .._checks import Array
from .._errors import warn
from . import gramians, polynomials
from .base import Model, require_model
from .roesser import Roesser
from .scaling import equilibrate
from .transfer_function import TransferFunction

# A singular value below this share of the largest is rounding: its state does nothing.
_NEGLIGIBLE = 1e-13
# Likewise for the part of a vector that lies outside a subspace.
_OUTSIDE = 1e-10


class Balanced(NamedTuple):
    """A balanced model without its idle states, and the singular values of all states."""

    model: Roesser
    sigma_h: Array
    sigma_v: Array


def realize(tf: Model, *, form: str = "canonical") -> Roesser:
    """A Roesser model with the transfer function `tf`.

    Parameters
    ----------
    tf : TransferFunction, or any two-dimensional model
        Of degrees (n, m), with q inputs and p outputs.
    form : {"canonical", "balanced", "min_noise"}
        "canonical" has companion blocks. A separable denominator gives the order (n q, m p) and
        A12 = 0; any other at most (n q, m q + m p), which need not be minimal.

        In the "balanced" form, both Gramians of each direction are the same diagonal matrix.
        "min_noise" has the least round-off noise among models whose states have unit variance.
        These two are minimal among separable models, and warn if that makes them smaller than `tf`
        suggests.

    Returns
    -------
    Roesser

    Raises
    ------
    DesignError
        For "balanced" and "min_noise", unless the system is stable and separable.

    References
    ----------
    Shimonishi, J. (1989). *A study of the realization of two-dimensional state-space models and the
    improvement of their characteristics* (in Japanese; title translated). Doctoral thesis, Kobe
    University, chapter 2. https://hdl.handle.net/20.500.14094/D2001333

    Mullis, C. T. and Roberts, R. A. (1976). Synthesis of minimum roundoff noise fixed point digital
    filters. *IEEE Transactions on Circuits and Systems* 23(9), 551-562.

    Examples
    --------
    A low-pass filter, and its round-off noise in two forms:

    >>> from scipy.signal import butter
    >>> b, a = butter(2, 0.1)
    >>> lowpass = ps.twod.TransferFunction(np.outer(b, b), np.outer(a, a))
    >>> for form in ("canonical", "min_noise"):
    ...     model = ps.twod.realize(lowpass, form=form)
    ...     print(form, model.n_h, model.n_v, f"{model.gramians().noise_gain:.2f}")
    canonical 2 2 0.60
    min_noise 2 2 0.08
    """
    require_model(tf, "tf")
    if _checks.choice(form, "form", ("canonical", "balanced", "min_noise")) == "canonical":
        return tf.to_transfer_function().to_roesser()
    model = balance(tf).model
    n, m = _apparent_order(tf)
    if model.n_h < n or model.n_v < m:
        warn(
            f"tf is not minimal: dropping the states that do nothing takes its order from "
            f"{(n, m)} to {(model.n_h, model.n_v)}"
        )
    return model if form == "balanced" else _least_noise(model)


def _apparent_order(tf: Model) -> tuple[int, int]:
    if isinstance(tf, TransferFunction):
        shapes = (polynomials.trimmed(c).shape[:2] for c in (tf.num, tf.den))
        rows, columns = map(max, *shapes)
        return rows - 1, columns - 1
    model = tf.to_roesser()
    return model.n_h, model.n_v


def balance(system: Model) -> Balanced:
    model = system.to_roesser()
    if model.is_separable() and not isinstance(system, TransferFunction):
        return _balance_twice(model)
    tf = system.to_transfer_function()
    if not tf.is_separable():
        return _balance_twice(model)
    found = [_balance_twice(tf.to_roesser())]
    if tf.num.ndim == 4:
        # With several channels, the least order depends on which of A12 and A21 is zero.
        other = _balance_twice(tf.swap().to_roesser())
        found.append(Balanced(other.model.swap(), other.sigma_v, other.sigma_h))
    return min(found, key=lambda each: len(each.model.A))


def _balance_twice(model: Roesser) -> Balanced:
    first = _balance_once(model)
    # Starting from an ill-conditioned form, the result is only roughly balanced.
    second = _balance_once(first.model)
    sigma_h = np.append(second.sigma_h, first.sigma_h[first.model.n_h :])
    sigma_v = np.append(second.sigma_v, first.sigma_v[first.model.n_v :])
    return Balanced(second.model, sigma_h, sigma_v)


def _balance_once(model: Roesser) -> Balanced:
    pairs = gramians.factors(model)
    svds = [np.linalg.svd(pair.sight.T @ pair.reach) for pair in pairs]
    floor = _NEGLIGIBLE * max(abs(model.D).max(), *(svd.S.max(initial=0) for svd in svds))
    lefts, rights = [], []
    for pair, (U, sigma, Vt) in zip(pairs, svds, strict=True):
        keep = sigma > floor
        right = pair.reach @ Vt[keep].T / np.sqrt(sigma[keep])
        left = (pair.sight @ U[:, keep]).T
        lefts.append(np.linalg.solve(left @ right, left))  # an inverse of `right` to rounding
        rights.append(right)
    left, right = scipy.linalg.block_diag(*lefts), scipy.linalg.block_diag(*rights)
    signs = np.where(left @ model.B[:, 0] < 0, -1.0, 1.0)
    balanced = _project(model, signs[:, None] * left, right * signs, len(lefts[0]))
    return Balanced(balanced, svds[0].S, svds[1].S)


def _project(model: Roesser, left: Array, right: Array, n_h: int) -> Roesser:
    return Roesser(left @ model.A @ right, left @ model.B, model.C @ right, model.D, n_h=n_h)


def _least_noise(balanced: Roesser) -> Roesser:
    found = balanced.gramians()
    blocks = [_spread_evenly(np.diag(W)) for W in (found.W_h, found.W_v)]
    T = scipy.linalg.block_diag(*blocks)
    return _project(balanced, np.linalg.inv(T), T, balanced.n_h)


def _spread_evenly(sigma: Array) -> Array:
    """A multiple T of a rotation, for which T^-1 diag(sigma) T^-T has a unit diagonal."""
    U, mean = np.eye(len(sigma)), sigma.sum() / max(len(sigma), 1)
    for _ in range(len(sigma) - 1):  # each rotation brings one diagonal entry to 1
        X = U.T * (sigma / mean) @ U
        excess = np.diag(X) - 1
        i, j = excess.argmax(), excess.argmin()
        if excess[i] <= 0 or excess[j] >= 0:
            break
        root = np.sqrt(X[i, j] ** 2 - excess[i] * excess[j])
        t = -excess[i] / (X[i, j] + np.copysign(root, X[i, j]))
        U[:, [i, j]] = U[:, [i, j]] @ np.array([[1, -t], [t, 1]]) / np.hypot(1, t)
    return np.sqrt(mean) * U


def without_idle_states(model: Roesser, tolerance: float = _OUTSIDE) -> Roesser:
    """Drop the states of each direction that no input reaches or no output sees.

    The model need be neither stable nor separable. A separable one comes out minimal.
    """
    A, B, C, _, inputs, outputs = equilibrate(model.A, model.B, model.C)
    n = model.n_h
    for _ in range(2):  # the second pass works on the dual, and restores the orientation
        basis, n = _reachable(A, B, n, tolerance)
        A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T
    return Roesser(A, B / inputs, C * outputs[:, None], model.D, n_h=n)


def _reachable(A: Array, B: Array, n: int, tolerance: float) -> tuple[Array, int]:
    """A block-diagonal basis of the least such subspace that holds B and that A keeps."""
    bases = [np.zeros((n, 0)), np.zeros((len(A) - n, 0))]
    fresh, floor = B, tolerance * max(abs(A).max(initial=0), 1.0)
    while fresh.size:
        parts = np.split(fresh, [n])
        added = [new_directions(*pair, floor) for pair in zip(bases, parts, strict=True)]
        bases = [np.hstack(pair) for pair in zip(bases, added, strict=True)]
        fresh = A @ scipy.linalg.block_diag(*added)
    return scipy.linalg.block_diag(*bases), bases[0].shape[1]


def new_directions(basis: Array, vectors: Array, floor: float) -> Array:
    """Orthonormal columns for what `vectors` add to the orthonormal `basis`, beyond `floor`."""
    rest = np.linalg.qr(basis, mode="complete").Q[:, basis.shape[1] :]
    U, sigma, _ = np.linalg.svd(rest.T @ vectors, full_matrices=False)
    return rest @ U[:, sigma > floor]
