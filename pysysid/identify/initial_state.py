"""The initial state from which a model follows a record most closely."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy

from .._checks import Array
from .._errors import NumericalError
from ..models.factors import balance_matrix, covariance_factor
from ..models.motion import Motion, about, outputs
from ..models.state_space import StateSpace
from ..models.timeline import Timeline
from .predictor import Predictor

# A mode that grows by more than this over a record is run backwards, where it decays.
MAX_GROWTH = 1e4
BLOCK = 4096
# Directions of the state that show less than this, relative to the clearest, are left at zero.
UNOBSERVABLE = 1e-11
# A start is forgotten when it moves the errors by less than this share of the noise.
FORGOTTEN = 0.01


def fit_linear_start(responses: Iterable[Array], errors: Array, weights: Array) -> Array:
    """Least squares for x0, given the errors (T, p) from x0 = 0, NaN where not measured.

    `responses` are consecutive blocks (samples, p, n) of d yhat / d x0. They may end early.
    """
    return solve_start(start_equations(responses, errors, weights))


def solve_start(equations: Array) -> Array:
    """The x0 that best meets what `start_equations` gives."""
    scale = np.abs(equations[:, :-1]).max(axis=0, initial=0.0)
    scale[scale == 0] = 1.0
    return np.linalg.lstsq(equations[:, :-1] / scale, equations[:, -1], UNOBSERVABLE)[0] / scale


def start_equations(responses: Iterable[Array], errors: Array, weights: Array) -> Array:
    """The problem of `fit_linear_start` as at most n + 1 rows [H, z], where H x0 should be z."""
    triangles: list[Any] = []
    done = 0
    for block in responses:
        target, n = errors[done : done + len(block)].T, block.shape[2]
        columns = np.empty((n + 1, *target.shape))  # time runs fastest, as LAPACK wants it
        columns[:n], columns[n] = block.T, target
        columns[:, np.isnan(target)] = 0.0
        columns *= weights[:, None]
        triangles.append(np.linalg.qr(columns.reshape(n + 1, -1).T, mode="r"))
        if len(triangles) > 1:
            triangles = [np.linalg.qr(np.vstack(triangles), mode="r")]
        done += len(block)
    (triangle,) = triangles
    if not np.isfinite(triangle).all():
        raise NumericalError("the model's response overflows, so no initial state can be fitted")
    return triangle


def simulate_from_best_start(
    model: StateSpace, u: Array, y: Array, weights: Array
) -> tuple[Array, Array]:
    """The simulated outputs (T, p) of a constant discrete model that are closest to `y`, and x0.

    Fast-growing modes are fitted by their final state and run backwards. That is the same
    least-squares problem, but rounding errors die out where they would have exploded.
    """
    steps, u, y = len(y), u - model.u0, y - model.y0
    A, basis, n_forward = _split_modes(model.A, np.abs, MAX_GROWTH ** (1 / steps))
    B, C = np.asarray(np.linalg.solve(basis, model.B), float), model.C @ basis
    ahead, back = slice(n_forward), slice(n_forward, None)
    forward = Predictor.of(A[ahead, ahead], B[ahead], C[:, ahead], model.D)
    if n_forward == model.n_states:
        y -= forward.run(u, y, np.zeros(n_forward))  # without a gain, a run takes only its shape
        x0 = fit_linear_start(_free_responses(forward, steps), y, weights)
        return model.y0 + forward.run(u, y, x0), x0

    inverse = np.asarray(np.linalg.inv(A[back, back]), float)
    driven = -inverse @ B[back]
    backward = Predictor.of(inverse, driven, C[:, back] @ inverse, C[:, back] @ driven)
    reversed_u, states = np.ascontiguousarray(u[::-1]), np.empty((steps, backward.n))

    def run(ends: Array) -> Array:
        return (
            forward.run(u, y, ends[ahead]) + backward.run(reversed_u, y, ends[back], states)[::-1]
        )

    forced = run(np.zeros(model.n_states))
    responses = np.zeros((*y.shape, model.n_states))
    for part, view in ((forward, responses[..., ahead]), (backward, responses[::-1, :, back])):
        lasting = np.concatenate(list(_free_responses(part, steps)))
        view[: len(lasting)] = lasting
    ends = fit_linear_start([responses], y - forced, weights)
    fitted = run(ends)
    first = inverse @ states[-1] + driven @ u[0]
    return model.y0 + fitted, basis @ np.concatenate([ends[ahead], first])


def simulate_stamps_from_best_start(
    model: StateSpace, timeline: Timeline, y: Array, weights: Array
) -> tuple[Array, Array]:
    """As `simulate_from_best_start`, for a constant continuous model on stamps."""
    duration, n = timeline.t[-1] - timeline.t[0] + timeline.usual_step, model.n_states
    A, basis, n_forward = _split_modes(model.A, np.real, np.log(MAX_GROWTH) / duration)
    B, inputs = np.asarray(np.linalg.solve(basis, model.B), float), about(model.u0, timeline)
    model = model._copy_with(C=model.C @ basis)
    ahead, back = slice(n_forward), slice(n_forward, None)
    forward = Motion(A[ahead, ahead], B[ahead], timeline)
    if n_forward < n:
        mirror = timeline.reversed()
        backward, mirrored = Motion(-A[back, back], -B[back], mirror), about(model.u0, mirror)

    def states(ends: Array, gain: float) -> Array:
        x = forward.states(ends[ahead], gain * inputs)
        if n_forward == n:
            return x
        return np.hstack([x, backward.states(ends[back], gain * mirrored)[::-1]])

    responses = np.empty((*y.shape, n))
    for i, unit in enumerate(np.eye(n)):
        responses[..., i] = states(unit, 0.0) @ model.C.T
    errors = y - model.y0 - outputs(model, states(np.zeros(n), 1.0), inputs)
    x = states(fit_linear_start([responses], errors, weights), 1.0)
    return model.y0 + outputs(model, x, inputs), basis @ x[0]


def _split_modes(A: Array, growth: Callable[[Any], Any], limit: float) -> tuple[Array, Array, int]:
    """A in a basis whose leading poles have a `growth` within `limit`, the basis, and how many."""
    rates = np.sort(growth(np.linalg.eigvals(A)))
    slow = int(np.count_nonzero(rates <= limit))
    if slow == len(A):
        return A, np.eye(slow), slow
    divide = (rates[slow] + (rates[slow - 1] if slow else 0.0)) / 2
    balanced, scaling = balance_matrix(A, permute=True)
    T, basis, slow = scipy.linalg.schur(balanced, sort=lambda re, im: growth(re + 1j * im) < divide)
    if slow:
        ahead, back = slice(slow), slice(slow, None)
        coupling = scipy.linalg.solve_sylvester(T[ahead, ahead], -T[back, back], -T[ahead, back])
        basis[:, back] += basis[:, ahead] @ coupling
    return T, scaling @ basis, slow


def _free_responses(model: Predictor, steps: int) -> Iterator[Array]:
    """C A^k in blocks (samples, p, n), until it has died away."""
    n = model.n
    transposed = Predictor.of(model.A.T, np.zeros((n, 0)), np.zeros((1, n)), np.zeros((1, 0)))
    rows, peak = model.C, np.zeros(model.C.shape)
    for start in range(0, steps, BLOCK):
        count = min(BLOCK, steps - start)
        block = np.empty((model.p, count, n))
        for row, states in zip(rows, block, strict=True):
            transposed.run(np.empty((count, 0)), np.zeros((count, 1)), row, states)
        columns = np.ascontiguousarray(block.transpose(2, 0, 1))
        yield columns.T
        rows, peak = block[:, -1] @ model.A, np.maximum(peak, np.abs(columns).max(axis=2).T)
        if count > n and (np.abs(rows) <= 1e-18 * peak).all():
            return


def fit_nonlinear_start(errors: Callable[[Array, int], Array], n: int, steps: int) -> Array:
    """The x0 (n,) that minimises ``errors(x0, count)`` over the first `steps` samples.

    The window doubles from a few samples, so that each search starts near its minimum.
    """

    def finite_errors(x0: Array, count: int) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                values = errors(x0, count)
        except NumericalError:
            return None
        return values if np.isfinite(values).all() else None

    def search(x0: Array, count: int) -> tuple[float, Array]:
        start = finite_errors(x0, count)
        if start is None or not start.size:
            return (np.inf if start is None else 0.0), x0

        def guarded(x: Array) -> Array:
            values = finite_errors(x, count) if np.isfinite(x).all() else None
            return 10 * np.abs(start) + 1 if values is None else values

        with np.errstate(all="ignore"):  # where the errors are flat, its step is 0 / 0
            found = scipy.optimize.least_squares(guarded, x0, x_scale="jac", gtol=None, max_nfev=50)
        return found.cost, found.x

    outcomes = []
    for guess in (np.zeros(n), np.ones(n)):
        cost, x0 = search(guess, count := min(2 * n, steps))
        while count < steps:
            cost, x0 = search(x0, count := min(2 * count, steps))
        outcomes.append((cost, x0))
    cost, x0 = min(outcomes, key=lambda outcome: outcome[0])
    if not np.isfinite(cost):
        raise NumericalError("the model diverges from every initial state tried; pass x0")
    return x0


def fit_start_near(
    prior: tuple[Array, Array], noise: float, errors: Callable[[Array, int], Array], steps: int
) -> Array:
    """As `fit_nonlinear_start`, with a Gaussian `prior` against errors of the size `noise`.

    Only the samples in which the start still shows are used.
    """
    mean, factor = prior[0], covariance_factor(prior[1])
    if not (size := factor.shape[1]):
        return mean

    def penalised(z: Array, count: int) -> Array:
        return np.append(errors(mean + factor @ z, count), noise * z)

    with suppress(NumericalError):
        effect = abs(errors(mean + factor.sum(axis=1), steps) - errors(mean, steps))
        lasting = np.flatnonzero(effect > FORGOTTEN * noise).max(initial=0) + 1
        # With gaps, errors are fewer than samples.
        steps = min(steps, lasting + max(steps - len(effect), 0) + 2 * size)
    return mean + factor @ fit_nonlinear_start(penalised, size, steps)
