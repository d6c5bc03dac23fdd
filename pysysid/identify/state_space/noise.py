"""The noise model that turns a fitted model into a filter."""

from dataclasses import replace

import numpy as np

from ..._checks import Array
from ...models.factors import gram, spectral_radius, stationary_factor
from ..estimation.correlation import autocorrelations
from ..estimation.signals import EXCERPT, Run
from ..predictor import Mask, Predictor
from .problem import Estimate, Problem
from .refine import improve

# No output is known better than this, relative to its spread: exact data still give a filter.
NOISE_FLOOR = 1e-7
DOUBLINGS = 30
# A mode that keeps less than this share of its power over a step looks like measurement noise.
VANISHING = 0.3
# A state that shows less than this in the outputs' power is as good as unobservable.
FAINT = 1e-6
MOST_EXCESS = 0.2


def kalman_gain(A: Array, C: Array, noise: Array | None = None) -> Array:
    """The predictor gain (n, p) for a covariance of (w, v), by default I; zero if there is none.

    A rough gain will do for a start, and doubling finds it far sooner than an eigenvalue method.
    """
    n = len(A)
    noise = np.eye(n + len(C)) if noise is None else noise
    noise = noise / (noise.diagonal().max() or 1.0) + 1e-8 * np.eye(len(noise))
    Q, S, R = noise[:n, :n], noise[:n, n:], noise[n:, n:]
    try:
        with np.errstate(over="raise", invalid="raise"):
            weighted = np.linalg.solve(R, np.hstack([C, S.T]))
            F, G, P = (A - S @ weighted[:, :n]).T, C.T @ weighted[:, :n], Q - S @ weighted[:, n:]
            for _ in range(DOUBLINGS):
                W = np.linalg.inv(np.eye(n) + G @ P)
                F, G, P = F @ W @ F, G + F @ W @ G @ F.T, P + F.T @ P @ W @ F
                if np.abs(F).max() < 1e-3:
                    break
            return (A @ P @ C.T + S) @ np.linalg.inv(C @ P @ C.T + R)
    except (np.linalg.LinAlgError, FloatingPointError):
        return np.zeros(C.T.shape)


def noise_of(
    problem: Problem, estimate: Estimate, added: list[Array], hint: Array | None, refine: bool
) -> tuple[Array, Array]:
    """The joint covariance of (w, v) under which a filter best predicts the model's errors.

    These are its errors on the record, and those that will be `added` on the next.
    `hint` is a subspace method's covariance of (w, v). The filter's mean squared errors on the
    record come second.
    """
    model = estimate.model
    counts = problem.signals.counts
    # Akaike's final prediction error: the errors on a new record exceed those on this one by twice
    # the parameters' share of the measured values.
    excess = 2 * min(problem.n_parameters(model.n) / problem.signals.measured, MOST_EXCESS)
    if problem.predicts and not added:
        return _noise_covariance(problem, estimate, counts, excess), estimate.variances
    errors = problem.errors(model.without_gain(), estimate.starts) + added
    signals = replace(problem.signals, runs=[Run(np.empty((len(e), 0)), e) for e in errors])
    on_errors = Problem(
        signals, predicts=True, stable=False, negligible_gain=0.25, tick=problem.tick
    )
    predictor = _fit_gain(on_errors, EXCERPT * (1 + 2 * len(added)), estimate, hint, refine)
    variances = predictor.variances * signals.counts / counts
    return _noise_covariance(on_errors, predictor, counts, excess), variances


def _fit_gain(
    whole: Problem, samples: int, plant: Estimate, hint: Array | None, refine: bool
) -> Estimate:
    """The predictor, with the A and C of `plant`, that best foresees the signals of `whole`.

    It is fitted to about that many `samples`. Without `refine`, the first guess is improved only
    if it leaves the innovations correlated.
    """
    A, C, n, p = plant.model.A, plant.model.C, plant.model.n, plant.model.p
    brief = replace(whole, signals=whole.signals.excerpt(samples))

    def with_gain(problem: Problem, K: Array) -> Estimate:
        model = Predictor.of(A, np.empty((n, 0)), C, np.empty((p, 0)), K)
        return problem.evaluate(model, np.zeros((len(problem.signals.runs), n)))

    def gain_entries(model: Predictor) -> Mask:
        mask = np.zeros(model.theta.shape, bool)
        mask[:n, -p:] = True
        return mask

    def first_guess(noises: list[Array]) -> Estimate:
        gains = [plant.model.K, *(kalman_gain(A, C, noise) for noise in noises)]
        settling = [K for K in gains if spectral_radius(A - K @ C) < 1] or gains
        return min((with_gain(brief, K) for K in settling), key=lambda trial: trial.loss)

    hints = [] if hint is None else [hint]
    best = first_guess(hints)
    if best.loss <= NOISE_FLOOR:
        return with_gain(whole, kalman_gain(A, C))
    if refine or not _looks_white(brief, best):
        process = np.full(n, plant.variances.mean() / ((C**2).sum() or 1.0))
        guesses = [np.diag(np.append(ratio * process, plant.variances)) for ratio in (0.01, 1)]
        best = first_guess(hints + guesses)
        best = improve(
            brief, best, min(30, brief.affordable_steps(n) // 8 + 3) if refine else 3, gain_entries
        )[0]
    return best if brief.signals is whole.signals else with_gain(whole, best.model.K)


def _looks_white(problem: Problem, estimate: Estimate) -> bool:
    """Whether each error's correlation with the previous one is negligible."""
    errors = problem.errors(estimate.model, estimate.starts)
    return bool((abs(autocorrelations(errors, 1)) <= 0.05 + 2 / problem.signals.samples**0.5).all())


def _joined_errors(problem: Problem, estimate: Estimate) -> Array:
    """The errors of all runs, with zeros in the gaps."""
    errors = np.concatenate(problem.errors(estimate.model, estimate.starts))
    return np.nan_to_num(errors, copy=False) if problem.signals.has_gaps else errors


def _noise_covariance(problem: Problem, estimate: Estimate, counts: Array, excess: float) -> Array:
    """A joint covariance of (w, v) whose steady Kalman predictor is that of `estimate`.

    The squared errors are averaged over `counts`. Further process noise then raises them by the
    share `excess`.
    """
    model, n = estimate.model, estimate.model.n
    errors = _joined_errors(problem, estimate)
    innovation = errors.T @ errors / np.sqrt(np.outer(counts, counts))
    innovation += np.diag(1e-8 * innovation.diagonal() + NOISE_FLOOR**2)
    # In units of the innovations, whose covariance is then the identity.
    root = np.linalg.cholesky(innovation)
    F, K, C = model.closed_loop, model.K @ root, np.linalg.solve(root, model.C)

    M, P = _state_uncertainty(F, K, C)
    # The covariance of (w - K v, v), for which the error of the predicted state is P.
    joint = np.block([[M, -F @ P @ C.T], [-C @ P @ F.T, np.eye(model.p) - C @ P @ C.T]])
    # Every state gets an equal part of the excess, as the outputs see it, so none is ever certain.
    sight = gram(_stationary(F.T, C.T))
    sight += FAINT * (np.trace(sight) or 1.0) * np.eye(n)
    joint[:n, :n] += np.linalg.inv(sight) * excess * model.p / n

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
    spread = gram(root := _stationary(F, K))
    # S = K - A P C', seen through C A^-1: where that vanishes, C P C' is what S = 0 would give.
    probe = C @ np.linalg.solve(A.T @ A + VANISHING * np.eye(len(A)), A.T)
    best = np.linalg.norm(probe @ K), np.zeros_like(F), np.zeros_like(F)
    if not (C @ spread @ C.T).any():
        return best[1:]
    wider = gram(_stationary(F, root))
    balance = np.trace(C @ spread @ C.T) / np.trace(C @ wider @ C.T)
    for share in balance * np.array([0.05, 1.0, 20.0]):
        M, P = direct + share * spread, spread + share * wider
        cross = F @ P @ C.T
        # Beyond this scale the joint covariance is indefinite.
        largest = 1 / np.linalg.eigvalsh(C @ P @ C.T + cross.T @ np.linalg.lstsq(M, cross)[0])[-1]
        slope = probe @ A @ P @ C.T
        scale = np.clip(
            np.vdot(slope, probe @ K) / (np.vdot(slope, slope) or 1.0), 0, 0.95 * largest
        )
        if (correlation := np.linalg.norm(probe @ K - scale * slope)) < best[0]:
            best = correlation, scale * M, scale * P
    return best[1:]


def _stationary(F: Array, L: Array) -> Array:
    """A factor of P = F P F' + L L'. F is scaled down if it takes over a million steps to decay."""
    factor = stationary_factor(F * (1 - 1e-6) / max(1 - 1e-6, spectral_radius(F)), L)
    return L if factor is None else factor
