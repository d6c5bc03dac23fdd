"""The same system in a standard form, in which a prior and a random direction mean something."""

from typing import Any

import numpy as np

from ..._checks import Array
from ...models.factors import spectral_radius
from ..pairs import pairing_basis, pairs_of
from .system import IN_SERIES, Path, System, line, refitted

# A unit in feedback is constant beyond this many times the range that it saw.
REACH = 2.0
# Directions of the state with less than this share of the greatest variance count as having that.
FAINT = 1e-10
SLOWEST = 1e-4
# A polynomial's argument may miss the ends of [-1, 1] by this much.
SLACK = 0.1


def standardised(
    system: System, starts: Array, path: Path, radius: float
) -> tuple[System, Array, Array]:
    """The system, its initial states, and each state's speed: the spread of its steps, up to 1.

    States have mean 0 and variance 1 along `path`. They and their steps are uncorrelated, except
    that a large system has its poles in pairs. No pole leaves the `radius`.
    """
    n = system.n
    x, steps = path.r[:, :n], path.following - path.r[:, :n]
    mean, spread, moves = x.mean(axis=0), _covariance(x), _covariance(steps)
    T: Any = whitening(spread)
    if (pairing := pairing_basis(T @ system.A @ np.linalg.inv(T))) is None:
        T = np.linalg.eigh(T @ moves @ T.T)[1].T @ T
    else:
        T = np.linalg.solve(pairing, T)
        for pair in pairs_of(n):
            T[pair] = whitening(T[pair] @ spread @ T[pair].T) @ T[pair]
    speeds = np.clip(np.sqrt(abs(np.diagonal(T @ moves @ T.T))), SLOWEST, 1.0)
    if system.terms:
        system = _with_standard_curves(system, path, radius * (pairing is None))
    system = transformed(system, T, np.linalg.inv(T), mean)
    if system.terms and system.kind != "wiener":
        M, _, curves = system.parts
        lengths = np.linalg.norm(M[:, system.q :] / row_scales(system, speeds), axis=0)
        lengths[lengths == 0] = 1.0
        M[:, system.q :] /= lengths
        curves *= lengths[:, None]
    return system, (starts - mean) @ T.T, speeds


def row_scales(system: System, speeds: Array) -> Array:
    """The natural size of the entries in each row of M, as a column."""
    return np.append(speeds, np.ones(system.p))[:, None]


def transformed(system: System, T: Array, back: Array, origin: Array) -> System:
    """With the states ``T (x - origin)``, which `back` takes back. T may have fewer rows."""
    n, (M, W, curves) = system.n, system.copy().parts
    for rows in (M, W):
        rows[:, system.q - 1] += rows[:, :n] @ origin
    M[:n, system.q - 1] -= origin
    M, W = (np.hstack([rows[:, :n] @ back, rows[:, n:]]) for rows in (M, W))
    return System.of(system.kind, len(T), np.vstack([T @ M[:n], M[n:]]), W, curves, system.reach)


def whitening(covariance: Array) -> Array:
    """T for which ``T @ covariance @ T.T`` is the identity."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors / np.sqrt(np.maximum(values, FAINT * (values[-1] or 1 / FAINT)))).T


def _covariance(rows: Array) -> Array:
    centred = rows - rows.mean(axis=0)
    return centred.T @ centred / len(rows)


def _with_standard_curves(system: System, path: Path, radius: float) -> System:
    """Curves in feedback leave their straight part to M, if its poles then stay within `radius`.

    A polynomial's argument also comes to span [-1, 1].
    """
    if system.kind in IN_SERIES:
        return system
    z, system = path.z.copy(), system.copy()
    _, W, curves = system.parts
    for j in range(system.h if system.kind == "polynomial" else 0):
        centre, half = (z[:, j].max() + z[:, j].min()) / 2, np.ptp(z[:, j]) / 2 or 1.0
        if abs(centre) + abs(half - 1) > SLACK:
            grid = np.linspace(-1, 1, 8 * system.terms)
            values = system.unit(j, centre + half * grid)
            curves[j] = refitted(system.kind, system.terms, grid, values)
            W[j, -1] -= centre
            W[j], z[:, j] = W[j] / half, (z[:, j] - centre) / half
    system = system.copy(reach=REACH * max(float(abs(z).max()), 1.0))
    folded = system.copy()
    M, W, curves = folded.parts
    for j in range(system.h):
        regressors = np.column_stack([np.ones(len(z)), z[:, j]])
        trend = np.linalg.lstsq(regressors.T @ regressors, path.w[:, j] @ regressors)[0]
        curves[j] -= trend @ line(system.kind, system.terms)
        M[:, : system.q] += np.outer(M[:, system.q + j], trend[1] * W[j])
        M[:, system.q - 1] += trend[0] * M[:, system.q + j]
    return folded if spectral_radius(folded.A) <= radius else system
