"""Responses of a linear model in time and in frequency."""

import numpy as np

from .._checks import Array
from .._errors import NumericalError
from .._native import simulate as native
from .discretization import sample_exactly
from .factors import EPS
from .structure import ComplexArray, System, connected_states, dc_gain

# Multiplications in one call of the core: a few hundredths of a second, so that Ctrl-C acts.
BLOCK_WORK = 2**25
# Matrix entries to hold at once when solving or sampling at many points.
BATCH_ENTRIES = 2**17
# Beyond this sample, powers of A reach a few far times sooner than the recursion does.
LONGEST_RECURSION = 10**6


def simulate(
    system: System, u: Array, x0: Array, u0: Array | None = None, y0: Array | None = None
) -> Array:
    """Outputs (T, p) for checked inputs (T, m). A matrix may have a time axis that covers T."""
    n, (p, m) = len(x0), system.D.shape[-2:]
    matrices = [np.ascontiguousarray(M) for M in system]
    u0, y0 = np.zeros(m) if u0 is None else u0, np.zeros(p) if y0 is None else y0
    x, y, work = np.array(x0), np.empty((len(u), p)), np.empty(2 * n + m)
    length = max(1, BLOCK_WORK // ((n + p + 4) * (n + m + 4)))
    for start in range(0, len(u), length):
        rows = slice(start, start + length)
        A, B, C, D = (M[rows] if M.ndim == 3 else M[None] for M in matrices)
        step = start + native.run(A, B, C, D, u0, y0, u[rows], x, y[rows], work)
        if step < min(rows.stop, len(u)):
            raise overflow(step)
    return y


def overflow(step: int) -> NumericalError:
    """The error for a simulation that leaves the range of a float."""
    return NumericalError(
        f"the simulated state or output overflows at step {step}: is the model unstable?", step
    )


def whole_samples(times: Array, dt: float) -> tuple[Array, Array]:
    """The nearest sample counts, and the fractions of a sample left over beyond rounding."""
    samples = times / dt
    counts = np.rint(samples)
    rest = samples - counts
    return counts, np.where(abs(rest) <= 1e-9 + 8 * EPS * abs(counts), 0.0, rest)


def time_response(system: System, dt: float, t: Array, *, step: bool) -> Array:
    """The response (T, p, m) to a unit step or impulse on each input, at time zero."""
    A, B, C, D = system.subsystem(connected_states(system))
    n, m = B.shape
    if dt:
        counts, rest = whole_samples(t, dt)
        # Wide enough for times kept in single precision, or summed from many steps.
        off_grid = abs(rest) > np.minimum(1e-6 * np.maximum(abs(counts), 1), 0.1)
        if off_grid.any():
            raise ValueError(
                f"t must hold multiples of the sample time {dt:g}; got {t[off_grid][0]:g}"
            )
        t = counts
    response = np.zeros((len(t), *D.shape))
    if step:  # the held input becomes m more states
        A = np.block([[A, B], [np.zeros((m, n)), bool(dt) * np.eye(m)]])
        B, C = np.eye(n + m)[:, n:], np.hstack([C, D])
    elif dt:
        response[t == 0] = D
        t = t - 1
    started = t >= 0
    if started.any() and B.size:
        free_response = _discrete_free_response if dt else _continuous_free_response
        response[started] = free_response(A, B, C, t[started])
    return response


def _recursion(A: Array, starts: Array, C: Array, length: int) -> Array:
    """C A^k starts for k below `length`."""
    system = System(A, np.empty((len(A), 0)), C, np.empty((len(C), 0)))
    return np.stack([simulate(system, np.empty((length, 0)), x0) for x0 in starts.T], axis=-1)


def _discrete_free_response(A: Array, starts: Array, C: Array, counts: Array) -> Array:
    last = int(counts.max())
    if last < max(LONGEST_RECURSION, 10 * len(counts)):
        return _recursion(A, starts, C, last + 1)[counts.astype(int)]
    with np.errstate(over="ignore", invalid="ignore"):
        response = np.array([C @ np.linalg.matrix_power(A, int(k)) @ starts for k in counts])
    if not np.isfinite(response).all():
        raise NumericalError(f"the response overflows by step {last}: the model is unstable")
    return response


def _continuous_free_response(A: Array, starts: Array, C: Array, t: Array) -> Array:
    def transition(times: Array) -> Array:
        return sample_exactly(A, starts[:, :0], times)[0]

    grid, spacing = np.linspace(t[0], t[-1], len(t), retstep=True)
    if len(t) > 2 and spacing > 0 and abs(t - grid).max() <= 4 * EPS * t[-1]:
        return _recursion(transition(np.array(spacing)), transition(t[0]) @ starts, C, len(t))
    return np.concatenate([C @ transition(part) @ starts for part in _batches(t, A.size)])


def _batches(points: np.ndarray, entries_each: int) -> list[np.ndarray]:
    return np.array_split(points, min(1 + len(points) * entries_each // BATCH_ENTRIES, len(points)))


def frequency_points(omega: Array, dt: float) -> ComplexArray:
    """The values of s, or of z, at angular frequencies."""
    return np.exp(1j * omega * dt) if dt else 1j * omega


def frequency_response(system: System, dt: float, omega: Array) -> ComplexArray:
    """Shape (len(omega), p, m); infinite at a pole."""
    system = system.subsystem(connected_states(system)).balanced()
    response = np.empty((len(omega), *system.D.shape), complex)
    moving = omega != 0
    if not moving.all():
        response[~moving] = dc_gain(system, bool(dt))
    if moving.any():
        batches = _batches(frequency_points(omega[moving], dt), system.A.size)
        response[moving] = np.concatenate([_evaluate(system, points) for points in batches])
    return response


def _evaluate(system: System, points: ComplexArray) -> ComplexArray:
    A, B, C, D = system
    try:
        states = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])
        return np.asarray(C @ states + D, complex)
    except np.linalg.LinAlgError:  # a point is exactly a pole: find it, and the channels it is in
        if len(points) > 1:
            return np.concatenate([_evaluate(system, half) for half in np.array_split(points, 2)])
        if D.size == 1:
            return np.full((1, 1, 1), np.inf, complex)
        channels = (system.channel(i, j) for i, j in np.ndindex(D.shape))
        values = [_evaluate(one.subsystem(connected_states(one)), points) for one in channels]
        return np.reshape(values, (1, *D.shape))
