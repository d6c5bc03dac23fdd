"""Balanced reduction by the square-root method, which never forms a Gramian."""

from typing import NamedTuple

import numpy as np
import scipy

from .._checks import Array
from .._errors import NumericalError
from .factors import EPS, compress
from .structure import System, connected_states, state_units


class Balancing(NamedTuple):
    """Hankel singular values (n,), and maps to and from the r balanced states above rounding."""

    values: Array
    to_balanced: Array
    from_balanced: Array


def balance(system: System, discrete: bool) -> Balancing:
    """Balance a stable model."""
    n = len(system.A)
    connected = connected_states(system)
    if not connected.any():
        return Balancing(np.zeros(n), np.zeros((0, n)), np.zeros((n, 0)))
    system = system.subsystem(connected)
    units = state_units(system)
    A, B, C, _ = system.scaled(units)
    reach, sight = _gramian_factor(A, B, discrete), _gramian_factor(A.T, C.T, discrete)
    left, values, right = np.linalg.svd(sight.T @ reach)
    rank = np.count_nonzero(values > len(A) * EPS * np.linalg.norm(abs(sight.T) @ abs(reach), 2))
    roots = np.sqrt(values[:rank])
    to_balanced, from_balanced = np.zeros((rank, n)), np.zeros((n, rank))
    to_balanced[:, connected] = (sight @ left[:, :rank] / roots).T / units
    from_balanced[connected] = reach @ right[:rank].T / roots * units[:, None]
    return Balancing(np.pad(values, (0, n - len(values))), to_balanced, from_balanced)


def balance_decaying(system: System, discrete: bool) -> Balancing:
    """For any model: the modes that do not decay come first and whole, with infinite values."""
    units = state_units(system)
    A, B, C, D = system.scaled(units)
    margin = np.sqrt(EPS) * (1.0 if discrete else abs(np.linalg.eigvals(A)).max())
    T, right, k = scipy.linalg.schur(
        A, sort=lambda re, im: (np.hypot(re, im) - 1 if discrete else re) >= -margin
    )
    left = right.T.copy()
    if 0 < k < len(A):
        coupling = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
        left[:k] -= coupling @ left[k:]
        right[:, k:] += right[:, :k] @ coupling
    rest = balance(System(T[k:, k:], left[k:] @ B, C @ right[:, k:], D), discrete)
    return Balancing(
        np.concatenate([np.full(k, np.inf), rest.values]),
        np.vstack([left[:k], rest.to_balanced @ left[k:]]) / units,
        np.hstack([right[:, :k], right[:, k:] @ rest.from_balanced]) * units[:, None],
    )


def _gramian_factor(A: Array, B: Array, discrete: bool) -> Array:
    """A real factor of the reachability Gramian, by Hammarling's method."""
    T, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    if np.any(abs(np.diagonal(T)) >= 1 if discrete else np.diagonal(T).real >= 0):
        raise NumericalError("the Gramians are infinite: a pole is within rounding of instability")
    size = abs(B).max()
    drive = basis.conj().T @ (B / size)
    U = np.zeros_like(T)
    for k in reversed(range(len(A))):
        pole, last, drive = T[k, k], drive[k], drive[:k]
        norm = np.linalg.norm(last)
        if norm < 1e-150:  # its square underflows, so the direction below would be inexact
            continue
        decay = np.sqrt((1 - abs(pole)) * (1 + abs(pole)) if discrete else -2 * pole.real)
        U[k, k], direction = norm / decay, last / norm
        if not k:
            break
        block, coupling, shared = T[:k, :k], T[:k, k] * U[k, k], drive @ direction.conj()
        if discrete:
            M, known = np.eye(k) - pole.conj() * block, pole.conj() * coupling + decay * shared
            U[:k, k] = scipy.linalg.solve_triangular(M, known)
            change = decay * (block @ U[:k, k] + coupling) - (1 + pole) * shared
        else:
            M, known = block + pole.conj() * np.eye(k), -coupling - decay * shared
            U[:k, k] = scipy.linalg.solve_triangular(M, known)
            change = -decay * U[:k, k]
        drive = drive + np.outer(change, direction)
    factor = basis @ U
    return size * compress(np.hstack([factor.real, factor.imag]))


def keep_states(system: System, order: int, discrete: bool, match_dc: bool) -> System:
    """The first `order` states. The rest are dropped, or with `match_dc` taken as settled."""
    A, B, C, D = system
    kept, rest = slice(order), slice(order, None)
    whole = np.block([[A[kept, kept], B[kept]], [C[:, kept], D]])
    if match_dc:
        settling = discrete * np.eye(len(A) - order) - A[rest, rest]
        settled = np.linalg.solve(settling, np.hstack([A[rest, kept], B[rest]]))
        whole += np.vstack([A[kept, rest], C[:, rest]]) @ settled
    return System(whole[kept, kept], whole[kept, rest], whole[rest, kept], whole[rest, rest])
