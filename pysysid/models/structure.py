"""What the matrices of a constant model imply: scaling, zeros, polynomials and the DC gain."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from .._checks import Array
from .factors import EPS

ComplexArray = NDArray[np.complexfloating[Any, Any]]

# A result this small beside the terms that formed it is zero but for rounding.
CANCELLATION = 100 * EPS


class System(NamedTuple):
    """The matrices of a constant model."""

    A: Array
    B: Array
    C: Array
    D: Array

    def scaled(self, units: Array) -> "System":
        """The same response from the states x / units."""
        A, B, C, D = self
        return System(A * units / units[:, None], B / units[:, None], C * units, D)

    def balanced(self) -> "System":
        """The same response from states of comparable size."""
        return self.scaled(state_units(self))

    def subsystem(self, states: NDArray[np.bool_]) -> "System":
        """The model with only the marked states."""
        return System(self.A[states][:, states], self.B[states], self.C[:, states], self.D)

    def channel(self, output: int, input: int) -> "System":
        """The model from one input to one output."""
        return System(self.A, self.B[:, [input]], self.C[[output]], self.D[[output]][:, [input]])


def state_units(system: System) -> Array:
    """Powers of two that even out the couplings into and out of each state.

    LAPACK's balancing only compares neighbours, so along a chain of states it can stop far from
    even. It starts here from a global fit, which does not depend on the units given.
    """
    n = len(system.A)
    if not n:
        return np.ones(0)
    rates = abs(np.linalg.eigvals(system.A - _natural_shift(system.A) * np.eye(n)))
    rates = rates[rates > 1e-12 * rates.max()]
    typical = np.exp(np.log(rates).mean()) if rates.size else 1.0
    system = system._replace(A=(system.A - np.diag(np.diagonal(system.A))) / typical)
    units = _fitted_units(system)
    for _ in range(3):
        A, B, C, _ = (abs(M) for M in system.scaled(units))
        # One more node stands for the inputs and outputs, whose own units must not count.
        graph = np.pad(A, (0, 1))
        graph[:n, n] = (B / _nonzero(B.max(axis=0))).sum(axis=1)
        graph[n, :n] = (C.T / _nonzero(C.max(axis=1))).sum(axis=1)
        factors = scipy.linalg.lapack.dgebal(graph, scale=1, permute=0)[3]
        units = units * factors[:n] / factors[n]
    return units


def _fitted_units(system: System) -> Array:
    """The units that bring the logarithms of the nonzero entries closest to zero."""
    A, B, C, _ = system
    n, m, p = len(A), B.shape[1], len(C)
    graph = np.zeros((n + m + p, n + m + p))
    graph[:n, :n], graph[:n, n : n + m], graph[n + m :, :n] = abs(A), abs(B), abs(C)
    links, logs = (graph > 0).astype(float), np.log2(_nonzero(graph))
    links = links + links.T
    laplacian = np.diag(links.sum(axis=1) + 1e-9) - links
    exponents = np.linalg.solve(laplacian, logs.sum(axis=1) - logs.sum(axis=0))[:n]
    return np.exp2(np.rint(np.clip(exponents - exponents.mean(), -250, 250)))


def _natural_shift(A: Array) -> float:
    """1 if A is near the identity, which hides the dynamics of a finely sampled model; else 0."""
    return float(abs(np.diagonal(A) - 1).max(initial=0.0) < 0.5)


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def connected_states(system: System) -> NDArray[np.bool_]:
    """Which states lie on a chain of nonzero entries from an input to an output."""

    def spread(links: NDArray[np.bool_], reached: NDArray[np.bool_]) -> NDArray[np.bool_]:
        front = reached
        while front.any():
            front = links[:, front].any(axis=1) & ~reached
            reached = reached | front
        return reached

    links = system.A != 0
    return spread(links, (system.B != 0).any(axis=1)) & spread(links.T, (system.C != 0).any(axis=0))


def has_integrator(A: Array, discrete: bool) -> bool:
    """Whether rounding in the entries of A could put a pole at s = 0, or at z = 1."""
    if not len(A):
        return False
    try:
        inverse = np.linalg.inv(A - discrete * np.eye(len(A)))
        # Bauer's condition number, which neither units nor stiffness can inflate.
        with np.errstate(over="ignore", invalid="ignore"):
            condition = abs(np.linalg.eigvals(abs(inverse) @ abs(A))).max()
    except np.linalg.LinAlgError:
        return True
    return bool(condition * EPS > 0.25)


def dc_gain(system: System, discrete: bool) -> Array:
    """The response at zero frequency; infinite for a channel that integrates."""
    system = system.subsystem(connected_states(system)).balanced()
    A, B, C, D = system
    if not has_integrator(A, discrete):
        return D - C @ np.linalg.solve(A - discrete * np.eye(len(A)), B)
    if D.size == 1:
        return np.array([[_limit_at_zero(system, discrete)]])
    gains = [dc_gain(system.channel(i, j), discrete) for i, j in np.ndindex(D.shape)]
    return np.reshape(gains, D.shape)


def _limit_at_zero(system: System, discrete: bool) -> float:
    """The DC gain of one channel with integrators, which zeros may cancel."""
    A, B, C, D = system
    n, size = len(A), np.linalg.norm(A, 2)
    M, basis, k = A - discrete * np.eye(n), np.eye(n), 0
    while k < n:  # move the integrators to the first k states, one at a time
        rest = basis[:, k:]
        _, values, rows = np.linalg.svd(rest.T @ M @ rest)
        if k and values[-1] > CANCELLATION * size:
            break
        basis[:, k:] = rest @ rows[::-1].T
        k += 1
    M, B, C = basis.T @ M @ basis, basis.T @ B, C @ basis
    chain, rest = np.triu(M[:k, :k], 1), M[k:, k:]
    X = scipy.linalg.solve_sylvester(chain, -rest, -M[:k, k:]) if k < n else np.zeros((k, 0))
    drive = B[:k] - X @ B[k:]
    noise = CANCELLATION * np.linalg.norm(B) * np.linalg.norm(C) * (1 + np.linalg.norm(X))
    for power in reversed(range(k)):
        coefficient = (C[:, :k] @ np.linalg.matrix_power(chain, power) @ drive).item()
        reach = size * np.linalg.norm(chain) ** (power - 1) if power else 1.0
        if abs(coefficient) > noise * reach:
            return float(np.copysign(np.inf, coefficient))
    return (D - (C[:, :k] @ X + C[:, k:]) @ np.linalg.solve(rest, B[k:])).item()


def polynomials(system: System) -> tuple[Array, Array]:
    """Numerator and denominator of a model with one input and one output.

    In the Hessenberg form that the input drives through its first state, each output weight
    multiplies the characteristic polynomial of a trailing block. Unlike a difference of two
    determinants, this keeps its digits when the gain is small.
    """
    A, B, C, D = system.balanced()
    n, den = len(A), characteristic_1d(A)
    shift = _natural_shift(A) * np.eye(n)
    A = A - shift
    bordered = np.block([[np.zeros((1, n + 1))], [B, A]])
    H, basis = scipy.linalg.hessenberg(bordered, calc_q=True)
    H[1:, 1:] += shift
    weights = (C @ basis[1:, 1:])[0] * np.cumprod(np.diagonal(H, -1))
    num = D.item() * den
    for k in range(_vanishing_markov(A, B, C), n):
        num[k + 1 :] += weights[k] * characteristic_1d(H[k + 2 :, k + 2 :])
    return num, den


def characteristic_1d(A: Array) -> Array:
    """det(z I - A), descending."""
    return np.atleast_1d(np.poly(np.linalg.eigvals(A))).real


def _vanishing_markov(A: Array, B: Array, C: Array) -> int:
    """How many of C B, C A B, ... are zero but for rounding."""
    A = A / (abs(A).max(initial=0.0) or 1.0)
    rights, lefts = [B], [C]
    for k in range(len(A)):
        # To first order, what relative errors in the entries of A, B and C can do to C A^k B.
        inner = zip(lefts[:-1], reversed(rights[:-1]), strict=True)
        bound = abs(C) @ abs(rights[-1]) + abs(lefts[-1]) @ abs(B)
        bound = bound + sum(abs(left) @ abs(A) @ abs(right) for left, right in inner)
        if abs(C @ rights[-1]).item() > CANCELLATION * bound.item():
            return k
        rights.append(A @ rights[-1])
        lefts.append(lefts[-1] @ A)
    return len(A)


def invariant_zeros(system: System) -> ComplexArray:
    """Where [[A - s I, B], [C, D]] loses rank, by Emami-Naeini and Van Dooren's reduction."""
    A, B, C, D = system.balanced()
    if not len(A):
        return np.empty(0, complex)
    shift = _natural_shift(A)
    A = A - shift * np.eye(len(A))
    # Rounding can bring a zero in from infinity. One channel's relative degree tells the count.
    most = len(A) - 1 - _vanishing_markov(A, B, C) if D.size == 1 and not D.any() else len(A)
    size = np.linalg.norm(A, 2) or 1.0
    inputs = _nonzero(np.linalg.norm(B, axis=0) if B.any() else np.linalg.norm(D, axis=0))
    B, D = B / inputs, D / inputs * size
    outputs = _nonzero(np.linalg.norm(np.hstack([C, D]), axis=1))[:, None]
    system = System(A / size, B, C / outputs, D / outputs)
    for _ in range(2):
        A, B, C, D = _deflate(system, CANCELLATION * len(system.A))
        system = System(A.T, C.T, B.T, D.T)
    A, B, C, D = system
    if not len(A):
        return np.empty(0, complex)
    kernel = np.linalg.qr(np.hstack([C, D]).T, mode="complete")[0][:, len(D) :]
    zeros = scipy.linalg.eigvals(np.hstack([A, B]) @ kernel, kernel[: len(A)])
    zeros = zeros[np.isfinite(zeros)]
    return shift + size * zeros[np.argsort(abs(zeros))[: max(most, 0)]]


def _deflate(system: System, tolerance: float) -> System:
    """A smaller model with the same finite zeros, whose D has full row rank."""
    A, B, C, D = system
    while True:
        left, values, _ = np.linalg.svd(D)
        rank = np.count_nonzero(values > tolerance)
        C, D = left.T @ C, (left.T @ D)[:rank]
        # Outputs with no feedthrough pin some states to zero, and their updates become outputs.
        _, values, rows = np.linalg.svd(C[rank:])
        count = np.count_nonzero(values > tolerance)
        if not count:
            return System(A, B, C[:rank], D)
        pinned, free = rows[:count], rows[count:]
        C, D = np.vstack([pinned @ A, C[:rank]]) @ free.T, np.vstack([pinned @ B, D])
        A, B = free @ A @ free.T, free @ B
