"""The one-dimensional designs to which each direction reduces. Feedback is positive.

Polynomials descend in z.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import scipy

from ..._checks import Array
from ..._errors import DesignError
from ...models.structure import characteristic_1d
from ..canonical import companion
from ..realization import new_directions

# After equilibration, what is this small beside its terms has no rank.
RANK_TOLERANCE = 1e-10
_DRAWS = 40
# Sizes of the preliminary feedback B M0 C, beside A. Too little leaves modes hard to tell apart.
_STIRS = (0.0, 0.5, 2.0, 8.0)
# Among candidates this accurate the smallest gains win, and a few of them end the search.
_ACCURATE, _ENOUGH = 1e-12, 6

Gains = TypeVar("Gains", bound=tuple[Array, ...])


class Block(NamedTuple):
    """The system (A, B, C) of one direction."""

    A: Array
    B: Array
    C: Array

    def dual(self) -> "Block":
        return Block(self.A.T, self.C.T, self.B.T)

    def shifted(self, centre: float) -> "Block":
        """The same system in the variable z - centre."""
        return self._replace(A=self.A - centre * np.eye(len(self.A)))

    def unmeasured(self) -> Array:
        """Orthonormal columns for the kernel of C."""
        seen = new_directions(self.A[:, :0], self.C.T, RANK_TOLERANCE)
        return new_directions(seen, np.eye(len(self.A)), 0.5)

    def reach(self) -> tuple[int, int]:
        """The rank of [B, A B, ...], and how many of its terms that rank takes."""
        basis, steps = np.zeros((len(self.A), 0)), 0
        fresh = new_directions(basis, self.B, RANK_TOLERANCE)
        while fresh.size:
            basis, steps = np.hstack([basis, fresh]), steps + 1
            fresh = new_directions(basis, self.A @ fresh, RANK_TOLERANCE * abs(self.A).max())
        return basis.shape[1], steps


def mismatch(found: Array, wanted: Array) -> float:
    """The largest error in a coefficient, relative to the largest coefficient."""
    return float(abs(found - wanted).max() / abs(wanted).max())


def state_feedback(A: Array, B: Array, phi: Array, seed: int) -> Array:
    """A gain K that gives A + B K the characteristic polynomial phi."""
    if not len(A):
        return B.T

    def attempt(A0: Array, M0: Array, g: Array) -> tuple[float, tuple[Array]]:
        K = M0 + g @ _single_input_gain(A0, B @ g, phi)
        return mismatch(characteristic_1d(A + B @ K), phi), (K,)

    return _best(Block(A, B, np.eye(len(A))), attempt, seed)[0]


def reduced_observer(block: Block, phi: Array, seed: int) -> Array:
    """T such that an observer with characteristic polynomial phi tracks T x."""
    A, C, V = block.A, block.C, block.unmeasured()
    L = state_feedback((V.T @ A @ V).T, (C @ A @ V).T, phi, seed).T
    return V.T + L @ C


def observer_of_row(A: Array, C: Array, k: Array, f: Array) -> tuple[Array, Array, Array]:
    """(T, F, N): an observer z = T x with polynomial f, such that k x is N z plus outputs.

    Its order must be at least one less than the observability index.
    """
    order, rising = len(f) - 1, f[::-1]
    powers = [np.linalg.matrix_power(A, r) for r in range(order + 1)]
    e = solve(np.vstack([C @ P for P in powers]).T, k @ np.tensordot(rising, powers, 1))
    e = e.reshape(order + 1, -1) @ C
    rows = [k - e[order]]
    for r in range(order - 1, 0, -1):
        rows.insert(0, rows[0] @ A + rising[r] * k - e[r])
    return np.array(rows)[:order], companion(f).T, np.eye(1, order, k=order - 1)


def functional_observer(
    block: Block, phi: Array, f: Array, seed: int
) -> tuple[Array, Array, Array, Array]:
    """(K, T, F, N): a gain that places phi, and an observer z = T x of it with polynomial f.

    K x is N z plus output feedback. Because K acts through one input, the order of the observer
    is one less than the observability index, whatever the number of inputs.
    """
    (A, B, C), F = block, companion(f).T
    if not len(A):
        return B.T, A, F, B.T

    def attempt(A0: Array, M0: Array, g: Array) -> tuple[float, tuple[Array, Array, Array]]:
        k = _single_input_gain(A0, B @ g, phi)[0]
        T, _, last = observer_of_row(A0, C, k, f)
        K, N = M0 @ C + g * k, g * last

        # Judge the loop as it will be built, with its output gains fitted afterwards.
        H, M = (solve(C.T, rest.T).T for rest in (T @ A - F @ T, K - N @ T))
        loop = np.block([[A + B @ M @ C, B @ N], [(T @ B @ M + H) @ C, F + T @ B @ N]])
        return mismatch(characteristic_1d(loop), np.convolve(phi, f)), (K, T, N)

    K, T, N = _best(block, attempt, seed)
    return K, T, F, N


def compensator(block: Block, phi: Array, seed: int) -> tuple[Array, Array, Array, Array]:
    """(F, H, N, M) of order deg phi - n, which gives the loop the characteristic polynomial phi."""
    (A, B, C), n = block, len(block.A)
    order = len(phi) - 1 - n
    if not n:
        return companion(phi).T, np.zeros((order, len(C))), B.T @ np.zeros((0, order)), B.T @ C.T
    if block.reach()[1] < block.dual().reach()[1]:
        F, H, N, M = compensator(block.dual(), phi, seed)
        return F.T, N.T, H.T, M.T

    def attempt(A0: Array, M0: Array, g: Array) -> tuple[float, tuple[Array, Array, Array, Array]]:
        a = characteristic_1d(A0)
        horner = [np.zeros(n)]  # the coefficients of adj(z I - A0) B g
        for coefficient in a[:-1]:
            horner.append(A0 @ horner[-1] + coefficient * (B @ g)[:, 0])
        num = C @ np.transpose(horner)

        # d a - e num = phi, for monic d and a row e.
        by_a, *by_num = (scipy.linalg.convolution_matrix(c, order + 1) for c in (a, *num))
        unknowns = solve(np.hstack([by_a[:, 1:], -np.hstack(by_num)])[1:], (phi - by_a[:, 0])[1:])
        d, e = np.append(1.0, unknowns[:order]), unknowns[order:].reshape(len(C), -1).T
        F, H = companion(d).T, (e - np.outer(d, e[0]))[:0:-1]
        N, M = g * np.eye(1, order, k=order - 1), M0 + g * e[0]
        loop = np.block([[A + B @ M @ C, B @ N], [H @ C, F]])
        return mismatch(characteristic_1d(loop), phi), (F, H, N, M)

    return _best(block, attempt, seed)


def _best(
    block: Block, attempt: Callable[[Array, Array, Array], tuple[float, Gains]], seed: int
) -> Gains:
    """The most accurate of the designs that `attempt(A0, M0, g)` makes through one input."""
    scored = []
    for A0, M0, g in _single_inputs(block, seed):
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                error, design = attempt(A0, M0, g)
        except (np.linalg.LinAlgError, FloatingPointError):
            continue
        size = max(abs(part).max(initial=0) for part in design)
        scored.append((max(error, _ACCURATE), size, design))
        if sum(entry[0] == _ACCURATE for entry in scored) == _ENOUGH:
            break
    if not scored:
        raise DesignError(
            f"none of {_DRAWS} combinations of the inputs controls a block of {len(block.A)} "
            "states: the plant is too close to uncontrollable",
            "ill_conditioned",
        )
    return min(scored, key=lambda entry: entry[:2])[2]


def _single_inputs(block: Block, seed: int) -> Iterator[tuple[Array, Array, Array]]:
    """(A0, M0, g) for which A0 = A + B M0 C is controllable from the one column B g.

    Almost every choice is. M0 = 0 cannot be if an eigenvalue of A has two eigenvectors.
    """
    A, B, C = block
    rng = np.random.default_rng(seed)
    size = max(abs(A).max(), 1.0) / (np.linalg.norm(B) * np.linalg.norm(C))
    for draw in range(_DRAWS if B.shape[1] > 1 else 1):
        M0 = size * _STIRS[draw % len(_STIRS)] * rng.standard_normal((B.shape[1], len(C)))
        g = rng.standard_normal((B.shape[1], 1))
        A0, g = A + B @ M0 @ C, g / np.linalg.norm(g)
        if Block(A0, B @ g, C).reach()[0] == len(A):
            yield A0, M0, g


def _single_input_gain(A: Array, b: Array, phi: Array) -> Array:
    """Ackermann's formula in Hessenberg coordinates, where it needs no matrix inverse."""
    reduced, Q = scipy.linalg.hessenberg(np.block([[0, 0 * b.T], [b, A]]), calc_q=True)
    row = last = np.eye(len(A))[-1:]
    for coefficient in phi[1:]:
        row = row @ reduced[1:, 1:] + coefficient * last
    return -row @ Q[1:, 1:].T / np.diag(reduced, -1).prod()


def solve(M: Array, b: Array) -> Array:
    """A least-squares solution; the smallest, if there are many."""
    return np.asarray(np.linalg.lstsq(M, b, rcond=None)[0], dtype=float)
