"""The noise model that turns a fitted model into a filter."""

from dataclasses import replace
from itertools import islice

import numpy as np
import scipy

from ..._checks import Array
from ..predictor import Predictor, spectral_radius
from .problem import Estimate, Mask, Problem
from .refine import descend
from .signals import Run

# No output is known better than this, relative to its spread: exact data still give a filter.
NOISE_FLOOR = 1e-7


def kalman_gain(A: Array, C: Array, noise: Array) -> Array:
    """The predictor gain (n, p) for a joint covariance of (w, v); zero if there is none."""
    n = len(A)
    noise = noise / (noise.diagonal().max() or 1.0) + 1e-9 * np.eye(len(noise))
    Q, S, R = noise[:n, :n], noise[:n, n:], noise[n:, n:]
    try:
        P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R, s=S)
        return np.linalg.solve(C @ P @ C.T + R, (A @ P @ C.T + S).T).T
    except ValueError:  # includes LinAlgError
        return np.zeros(C.T.shape)


def fit_gain(
    problem: Problem, estimate: Estimate, samples: int, iterations: int
) -> tuple[Problem, Estimate]:
    """The gain K that best predicts the errors of a simulation, and the problem that it solves."""
    A, C, n, p = estimate.model.A, estimate.model.C, estimate.model.n, estimate.model.p
    errors = problem.errors(estimate.model, estimate.starts)
    signals = replace(problem.signals, runs=[Run(np.empty((len(e), 0)), e) for e in errors])
    whole = Problem(signals, predicts=True, stable=False, at_rest=True, tick=problem.tick)
    problem = replace(whole, signals=signals.excerpt(samples))

    def start(K: Array) -> Estimate:
        model = Predictor.of(A, np.empty((n, 0)), C, np.empty((p, 0)), K)
        return problem.evaluate(model, np.zeros((len(problem.signals.runs), n)))

    def gain_entries(model: Predictor) -> Mask:
        mask = np.zeros(model.theta.shape, bool)
        mask[:n, -p:] = True
        return mask

    stable = spectral_radius(A) < 1 - problem.margin / 2
    gains = [np.zeros((n, p))] if stable else []
    variances = estimate.variances + NOISE_FLOOR**2
    for ratio in (1e-2, 1.0):
        process = np.full(n, ratio * variances.mean() / ((C**2).sum() or 1.0))
        gains.append(kalman_gain(A, C, np.diag(np.append(process, variances))))
    best = min(map(start, gains), key=lambda trial: trial.loss)
    if best.loss > NOISE_FLOOR:
        best = [best, *islice(descend(problem, best, gain_entries), iterations)][-1]
    return whole, whole.evaluate(best.model, np.zeros_like(estimate.starts))


def noise_covariance(problem: Problem, estimate: Estimate) -> Array:
    """A joint covariance of (w, v) whose steady Kalman predictor is that of `estimate`."""
    model, n = estimate.model, estimate.model.n
    errors = np.nan_to_num(np.concatenate(problem.errors(model, estimate.starts)))
    errors /= np.sqrt(problem.signals.counts)
    innovation = errors.T @ errors
    innovation += np.diag(1e-8 * innovation.diagonal() + NOISE_FLOOR**2)
    # In units of the innovations, whose covariance is then the identity.
    root = np.linalg.cholesky(innovation)
    F, K, C = model.closed_loop, model.K @ root, np.linalg.solve(root, model.C)

    M, P = _state_uncertainty(F, K, C)
    # The covariance of (w - K v, v), for which the error of the predicted state is P.
    joint = np.block([[M, -F @ P @ C.T], [-C @ P @ F.T, np.eye(model.p) - C @ P @ C.T]])
    # The parameters are uncertain too, so the filter must never stop listening.
    seen = np.linalg.norm(C @ _stationary(F, np.eye(n)) @ C.T, 2)
    joint[:n, :n] += np.eye(n) / (problem.signals.samples * (seen or 1.0))

    values, vectors = np.linalg.eigh(joint)
    factor = np.block([[np.eye(n), K], [np.zeros_like(C), root]]) @ vectors
    return factor * np.maximum(values, 0.0) @ factor.T


def _state_uncertainty(F: Array, K: Array, C: Array) -> tuple[Array, Array]:
    """M and P = F P F' + M: how much of the innovations is put down to the state.

    The data do not say: every admissible P gives the same predictions. P = 0 is the innovation
    form, whose filter has no error band and ignores the latest measurement. Of a few shapes,
    this takes the P that leaves process and measurement noise least correlated.
    """
    A, direct = F + K @ C, K @ K.T
    spread = _stationary(F, direct)
    best = np.linalg.norm(C @ K), np.zeros_like(F), np.zeros_like(F)
    if not (C @ spread @ C.T).any():
        return best[1:]
    wider = _stationary(F, spread)
    balance = np.trace(C @ spread @ C.T) / np.trace(C @ wider @ C.T)
    for share in balance * np.array([0.03, 0.3, 3.0, 30.0]):
        M, P = direct + share * spread, spread + share * wider
        cross = F @ P @ C.T
        # Beyond this scale the joint covariance is indefinite.
        largest = 1 / np.linalg.norm(C @ P @ C.T + cross.T @ np.linalg.lstsq(M, cross)[0], 2)
        slope = C @ A @ P @ C.T
        scale = np.clip(np.vdot(slope, C @ K) / (np.vdot(slope, slope) or 1.0), 0, 0.95 * largest)
        if (correlation := np.linalg.norm(C @ K - scale * slope)) < best[0]:
            best = correlation, scale * M, scale * P
    return best[1:]


def _stationary(F: Array, M: Array) -> Array:
    """The sum of F^k M F'^k, by doubling, over a million steps at most or until it explodes."""
    for _ in range(20):
        M, F = M + F @ M @ F.T, F @ F
        if not 1e-9 < np.abs(F).max() < 1e9:
            break
    return M
