"""The loss that a fit minimises, and its Gauss-Newton approximation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from ..._checks import Array
from ...models.factors import poles_of
from ..estimation.descent import Quadratic
from ..estimation.disturbance import NO_COLOUR, Allowance, Disturbance, measured_parts
from ..estimation.evidence import Evidence
from ..estimation.signals import Signals
from ..pairs import is_paired, pairs_of
from ..predictor import Mask, Predictor

# Errors below these, relative to the outputs' spread, are rounding; and show no better structure.
LEAST_LOSS = 1e-12
NOISE_FREE = 1e-7
# Multiplications that one refinement may spend on its normal equations.
WORK = 3e10
# Time constants after which a mode has died out, to 5%.
SETTLED = 3.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model, its initial states (n_runs, n), each output's mean squared error, and the loss.

    The errors are whitened by the `disturbances`, one for each output, if there are any.
    """

    model: Predictor
    starts: Array
    variances: Array
    loss: float
    disturbances: tuple[Disturbance, ...] = ()

    @property
    def cost(self) -> float:
        """What the descent lowers."""
        return self.loss**2

    @property
    def order(self) -> int:
        return self.model.n

    @property
    def is_exact(self) -> bool:
        return bool(self.variances.max() < NOISE_FREE**2)


@dataclass(frozen=True, eq=False)
class Problem:
    """What to fit, and under which assumptions.

    The loss is the geometric mean of the outputs' errors, as in the likelihood. With an
    `allowance`, each output has a disturbance of its own, by which its errors are whitened. A
    simulation without one is plain least squares, and its loss is the arithmetic mean, which is
    what `compare` reports. An output with gaps counts for less.
    """

    signals: Signals
    predicts: bool
    stable: bool
    feedthrough: bool = True
    at_rest: bool = False
    settles: bool = False  # whether every mode near zero frequency dies out within the record
    in_loop: bool = False
    allowance: Allowance | None = None
    negligible_gain: float = 0.02  # in log-likelihood
    tick: Callable[[], object] = lambda: None

    @property
    def margin(self) -> float:
        """How far inside the unit circle poles stay: too little to tell from an integrator."""
        return max(1e-3 / max(self.signals.longest, 1000), 1e-7)

    @property
    def slowest(self) -> float:
        """How near to 1 a pole may come. What is slower than the drift allowed for is drift."""
        drift = self.allowance.drift if self.allowance else 0.0
        return max(np.pi * drift, SETTLED * self.settles) / self.signals.longest

    @property
    def is_likelihood(self) -> bool:
        return self.predicts or self.allowance is not None

    def criterion(self, estimate: Estimate) -> float:
        """The one score by which starts, orders and structures are ranked. Lower is better."""
        signals, n = self.signals, estimate.order
        count = self.n_parameters(n) + n * signals.p * self.predicts
        count -= self.settles
        count += sum(each.colour.order for each in estimate.disturbances)
        floored = np.maximum(spread_of(estimate.variances), NOISE_FREE)
        return Evidence(signals.measured).criterion(
            np.exp(2 * signals.shares @ np.log(floored)), count
        )

    def n_parameters(self, order: int) -> int:
        """The degrees of freedom of a model, with offsets and initial states, without K."""
        m, p = self.signals.m, self.signals.p
        starts = 0 if self.at_rest else order * len(self.signals.runs)
        return order * (m + p) + p * m * self.feedthrough + p + starts

    def step_work(self, order: int) -> float:
        """The multiplications in one step of refinement."""
        m, p = self.signals.m, self.signals.p
        width = (order + p) * (m + 1) + order * p * (1 + self.predicts)
        return self.signals.samples * width * (p * width + 2 * order**2)

    def affordable_steps(self, order: int) -> int:
        return max(int(WORK / self.step_work(order)), 5)

    def errors(self, model: Predictor, starts: Array) -> list[Array]:
        """y - yhat for each run, NaN where not measured."""
        runs = zip(self.signals.runs, starts, strict=True)
        return [run.y - model.run(run.u, run.y, x0) for run, x0 in runs]

    def evaluate(
        self, model: Predictor, starts: Array, disturbances: tuple[Disturbance, ...] = ()
    ) -> Estimate:
        """The loss is infinite if the recursion overflows."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._judge(model, starts, self.errors(model, starts), disturbances)

    def adapted(self, estimate: Estimate) -> Estimate:
        """The estimate under the disturbances that its own errors show."""
        if self.allowance is None or estimate.is_exact or estimate.loss == np.inf:
            return estimate
        errors = self.errors(estimate.model, estimate.starts)
        disturbances = tuple(
            Disturbance.of(own, self.allowance) if variance > NOISE_FREE**2 else NO_COLOUR
            for *own, variance in zip(*(run.T for run in errors), estimate.variances, strict=True)
        )
        return self._judge(estimate.model, estimate.starts, errors, disturbances)

    def _judge(
        self,
        model: Predictor,
        starts: Array,
        errors: list[Array],
        disturbances: tuple[Disturbance, ...],
    ) -> Estimate:
        squares = np.zeros(self.signals.p)
        for run, own in zip(self.signals.runs, errors, strict=True):
            known = np.where(np.isnan(run.y), 0.0, own) if self.signals.has_gaps else own
            squares += np.einsum("ki,ki->i", known, known)
        if not (squares < 1e200).all():
            return Estimate(model, starts, np.full(self.signals.p, np.inf), np.inf)
        for i, disturbance in enumerate(disturbances):
            if not disturbance.is_white:
                parts = map(disturbance.whitened, measured_parts([run[:, i] for run in errors]))
                squares[i] = sum(part @ part for part in parts)
        variances = squares / self.signals.counts
        spread, shares = spread_of(variances), self.signals.shares
        loss = np.exp(shares @ np.log(spread)) if self.is_likelihood else shares @ spread
        return Estimate(model, starts, variances, float(loss), disturbances)

    def weights(self, estimate: Estimate) -> Array:
        """Factors on the outputs that give the sum of squares the cost's value and gradient."""
        spread = spread_of(estimate.variances)
        weights = 1 / (spread if self.is_likelihood else np.sqrt(spread))
        size = estimate.loss if estimate.loss < np.inf else 1.0
        return weights * size / np.sqrt(self.signals.counts @ (weights * spread) ** 2)

    def linear_entries(self, model: Predictor) -> Mask:
        """The free entries of B and D, in which the outputs are linear."""
        mask = Predictor(np.zeros(model.theta.shape, bool), model.n)
        mask.B[:, :-1], mask.D[:, :-1], mask.D[:, -1] = True, self.feedthrough, True
        # A constant drive on the states is just another offset, unless a mode integrates it.
        if self.signals.is_driven and not self.at_rest:
            slowest = np.abs(poles_of(model.A) - 1).min()
            mask.B[:, -1] = slowest * self.signals.longest < 10
        return mask.theta.astype(bool)

    def free_entries(self, model: Predictor) -> Mask:
        """All free entries but n^2, chosen so that fixing them best pins the state's basis."""
        n, p, mask = model.n, model.p, self.linear_entries(model)
        mask[n:, :n], mask[:n, -p:] = True, self.predicts
        for part in pairs_of(n) if is_paired(model.A) else [slice(n)]:
            mask[part, part] = True
            rows, columns = (np.r_[part, n:size] for size in mask.shape)
            own = np.ix_(rows, columns)
            mask[own] = _unpinned(Predictor(model.theta[own], len(rows) - p), mask[own])
        return mask


def _unpinned(model: Predictor, mask: Mask) -> Mask:
    """`mask` without the n^2 entries that a change of basis moves the most."""
    n, movable = model.n, mask.copy()
    movable[n:, n:] = movable[:, -model.p - 1] = False
    # How each entry moves as the basis changes by I + X: [X A - A X, X B, X K; -C X].
    rows, columns = np.nonzero(movable)
    tangents, count = np.zeros((len(rows), n, n)), np.arange(len(rows))
    top, left = rows < n, columns < n
    tangents[count[top], rows[top]] = model.theta[:n, columns[top]].T
    tangents[count[left], :, columns[left]] -= model.theta[rows[left], :n]
    fixed = scipy.linalg.qr(tangents.reshape(len(rows), -1).T, mode="r", pivoting=True)[1]
    mask[rows[fixed[: n * n]], columns[fixed[: n * n]]] = False
    return mask


def spread_of(variances: Array) -> Array:
    """Standard deviations, floored so that one exact output does not drown the others."""
    return np.sqrt(variances + 1e-10 * variances.max() + LEAST_LOSS**2 * 1e-4)


class Linearised:
    """The sum of squares near an estimate, in the entries of `mask`.

    The initial states are eliminated run by run, so many experiments cost no more than one.
    """

    def __init__(self, problem: Problem, estimate: Estimate, mask: Mask, weights: Array) -> None:
        self.estimate, self.mask = estimate, mask
        model, count = estimate.model, np.count_nonzero(mask)
        kept, start = np.append(np.arange(count), -1), slice(count, -1)
        reduced, own = np.zeros((count + 1, count + 1)), np.zeros(count)
        self._start_maps = np.zeros((*estimate.starts.shape, count + 1))
        runs = zip(problem.signals.runs, estimate.starts, self._start_maps, strict=True)
        with np.errstate(over="ignore", invalid="ignore"):
            for run, x0, start_map in runs:
                gram = model.gram(run.u, run.y, x0, mask, weights, estimate.disturbances)
                if not (np.abs(gram) < 1e200).all():
                    raise OverflowError
                own += gram.diagonal()[:count]
                reduced += gram[kept[:, None], kept]
                if not problem.at_rest:
                    root = Quadratic.of_gram(gram[start, start]).inverse_root()
                    coupling = root.T @ gram[start, kept]
                    reduced -= coupling.T @ coupling
                    start_map[:] = root @ coupling
        self.quadratic = Quadratic.of_gram(reduced[:-1, :-1], reduced[:-1, -1], own)
        problem.tick()

    def start_slopes(self, run: int) -> Array:
        """How the best initial state of a run moves with the entries, (n, n_entries)."""
        return -self._start_maps[run, :, :-1]

    def moved(self, step: Array) -> tuple[Predictor, Array]:
        """The model after a step, and the initial states that then suit it."""
        model = self.estimate.model.copy()
        model.theta[self.mask] += step
        return model, self.estimate.starts + self._start_maps @ np.append(-step, 1.0)
