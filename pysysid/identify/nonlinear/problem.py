"""What a fit minimises, and how much the data speak for the result.

The cost is the deviance of the whitened simulation errors, plus a Gaussian prior. The prior holds
the units' weights near zero or their curves near straight lines, and all else near where the
descent began. Laplace's approximation of the evidence sets its strength and ranks the structures,
as in MacKay's Bayesian interpolation.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ...models.factors import spectral_radius
from ..estimation.descent import Quadratic, Trial, minimise
from ..estimation.signals import Signals
from ..estimation.uncertainty import Uncertainty
from ..pairs import is_paired
from ..predictor import Indices, Mask
from ..state_space.stability import reflect_poles
from .basis import row_scales, standardised
from .system import Path, System, line
from .weighting import Weighting, Whitener

# Errors below this share of an output's spread are no reason for a larger model.
EXACT = 1e-5
# The prior's standard deviation for an initial state, and for a tanh unit's input weight.
START_SPREAD, INPUT_SPREAD = 3.0, 2.0
# The factors by which one assessment may change the prior's strength, and the range of that.
CHANGES, DECAYS = np.geomspace(1 / 30, 30, 15), (1e-6, 1e6)
# The record is cut into this many blocks, whose scatter shows how much each value is worth.
BLOCKS = 16
# A step is not worth taking for less than this gain in deviance, or this share of the variance.
SLIGHT, SLIGHT_SHARE = 0.5, 1e-4
# Information beyond this comes from derivatives that grow without bound.
CHAOTIC = 1e24


@dataclass(frozen=True, eq=False)
class Estimate:
    """A system with its initial states, and what `Problem.assessed` found.

    `decay` is the prior's strength. Errors that are correlated, or larger where the model is more
    sensitive, make the parameters scatter `inflation` times as much as white ones would.
    `information` holds the eigenvalues of J' J over the prior's precision, and `penalty` is the
    prior's. `variances` are those of the errors, without whitening.
    """

    system: System
    starts: Array
    speeds: Array
    weighting: Weighting
    decay: float = 1.0
    inflation: float = 1.0
    deviance: float = math.inf
    penalty: float = 0.0
    information: Array = field(default_factory=lambda: np.empty(0))
    variances: Array = field(default_factory=lambda: np.full(1, math.inf))
    converged: bool = False

    @property
    def freedom(self) -> float:
        """How many parameters the data determine."""
        return float(np.sum(self.information / (self.information + self.inflation)))

    def score(self, inflation: float) -> float:
        """Minus twice the logarithm of the evidence. Lower is better."""
        return (
            self.deviance / inflation + self.penalty + np.log1p(self.information / inflation).sum()
        )


class Prior(NamedTuple):
    """Of the values that are fitted: ``theta[entries]``, then the initial states.

    Its penalty is ``|rough @ values|**2`` times the decay, plus the quadratic form `fixed` of the
    values' distance from `centre`.
    """

    entries: Indices
    centre: Array
    fixed: Array
    rough: Array

    def at(self, decay: float) -> Array:
        """The precision."""
        return self.fixed + decay * self.rough.T @ self.rough


class Point(NamedTuple):
    """A trial in a descent."""

    cost: float
    values: Array
    system: System
    starts: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Signals to fit. Without `colours`, errors are taken for white. `stopped` ends descents."""

    signals: Signals
    feedthrough: bool = True
    colours: bool = True
    tick: Callable[[], object] = lambda: None
    stopped: threading.Event = field(default_factory=threading.Event)

    @cached_property
    def radius(self) -> float:
        """The bound on the poles of A. As units in feedback are bounded, so is a simulation."""
        return 1 - 1e-3 / self.signals.longest

    def path(self, estimate: Estimate) -> Path:
        return estimate.system.path([run.u for run in self.signals.runs], estimate.starts)

    def errors(self, system: System, starts: Array) -> list[Array]:
        pairs = zip(self.signals.runs, starts, strict=True)
        return [run.y - system.run(run.u, x0) for run, x0 in pairs]

    def free(self, system: System) -> Mask:
        """Which entries of theta are fitted."""
        n, q, free = system.n, system.q, np.ones(len(system.theta), bool)
        M, W, curves = system.split(free)
        if is_paired(system.A):
            M[:n, :n] = np.arange(n) // 2 == np.arange(n)[:, None] // 2
        M[:, n : q - 1] = W[:, n : q - 1] = self.signals.input_units.varies
        if system.kind == "polynomial":
            W[:, -1] = curves[:, :2] = False
        elif system.kind == "hammerstein":
            M[:, n : q - 1] = W[:] = False
        elif system.kind == "wiener":
            M[n:] = M[:, q:] = False
            W[:, n : q - 1] &= self.feedthrough
        if not self.feedthrough:
            M[n:, n : q - 1] = M[n:, q:] = False
        return free

    def prior(self, estimate: Estimate) -> Prior:
        system, starts = estimate.system, estimate.starts.ravel()
        free, spread = self.free(system), np.ones(len(system.theta))
        centre, decays = system.theta.copy(), np.zeros(len(spread), bool)
        system.split(spread)[0][:] = row_scales(system, estimate.speeds)
        if system.kind == "network":
            system.split(decays)[0][:, system.q :] = True
            system.split(centre)[1][:], system.split(spread)[1][:] = 0.0, INPUT_SPREAD
        system.split(decays)[2][:] = True
        spread = np.append(spread[free], np.full(len(starts), START_SPREAD))
        decays = np.append(decays[free], np.zeros(len(starts), bool))
        fixed, rough = np.diag(~decays / spread**2), np.diag(1 / spread)[decays]
        if system.terms and system.kind != "polynomial":
            # A spline is rough by the integral of its squared curvature.
            bends = np.diff(np.eye(system.terms), 2, axis=0) * ((system.terms - 3) / 2) ** 1.5
            straight = line(system.kind, system.terms) / system.terms
            fixed += rough.T @ np.kron(np.eye(system.h), straight.T @ straight) @ rough
            rough = np.kron(np.eye(system.h), bends) @ rough
        return Prior(np.flatnonzero(free), np.append(centre[free], starts), fixed, rough)

    def normal_equations(
        self,
        system: System,
        starts: Array,
        entries: Indices,
        whitener: Whitener,
        blocks: Array | None = None,
    ) -> tuple[Array, Array]:
        """J' J and J' errors, by ``theta[entries]`` and the initial states.

        `blocks` (BLOCKS, size + 1, size), if given, receives each block's part of the two, stacked.
        """
        k, n, width = len(entries), system.n, system.width(len(entries))
        size, span = k + starts.size, -(-self.signals.samples // BLOCKS)
        sums, done = np.zeros((1, size + 1, size)) if blocks is None else blocks, 0

        def add(total: Array, product: Array, own: slice) -> None:
            for to, rows in ((slice(k), slice(k)), (own, slice(k, k + n)), (size, -1)):
                total[to, :k] += product[rows, :k]
                total[to, own] += product[rows, k : k + n]

        for i, (run, x0) in enumerate(zip(self.signals.runs, starts, strict=True)):
            own, product = slice(k + i * n, k + i * n + n), np.zeros((width, width))
            whitener.start(width)
            longest = len(run.y) if blocks is None else span
            for part, J in system.jacobian(run.u, run.y, x0, entries, longest):
                whitener.whiten(J, run.y[part])
                product += J.T @ J
                block, done = done // span, done + len(J) // system.p
                if blocks is not None and done // span > block:
                    add(sums[block], product, own)
                    product[:] = 0.0
            add(sums[0 if blocks is None else block], product, own)
        total = sums.sum(axis=0)
        return total[:-1], total[-1]

    def whitened_variances(self, errors: list[Array], weighting: Weighting) -> tuple[Array, float]:
        """Of each output's innovations, and the logarithm of the whitening's determinant."""
        whitener = Whitener(weighting)
        for each in errors:
            whitener.add(each)
        return whitener.squares / self.signals.counts + EXACT**2, whitener.log_det.sum()

    def whitener(self, estimate: Estimate) -> Whitener:
        """One that makes J' J the information in the data."""
        errors = self.errors(estimate.system, estimate.starts)
        variances = self.whitened_variances(errors, estimate.weighting)[0]
        return Whitener(estimate.weighting, (variances * estimate.inflation) ** -0.5)

    def covariance(self, estimate: Estimate) -> Array:
        """The scatter of the fitted entries of theta over records. The prior fixes the basis."""
        prior, whitener = self.prior(estimate), self.whitener(estimate)
        gram, _ = self.normal_equations(estimate.system, estimate.starts, prior.entries, whitener)
        uncertainty = Uncertainty.of(Quadratic.of_gram(gram + prior.at(estimate.decay)), 1.0, gram)
        return uncertainty.mapped(np.eye(len(prior.entries), len(gram))).covariance

    def step_work(self, system: System) -> float:
        """Roughly the multiplications that a step of a descent is worth."""
        n, p = system.n, system.p
        width = np.count_nonzero(self.free(system)) + n
        each = 3000 + width * (20 + (n + p) * (n + 2) + p * width / 5)
        solving = 3.0 * (width + n * len(self.signals.runs)) ** 3
        return float(4e6 + self.signals.samples * each + solving)

    def refined(self, start: Estimate, steps: int, *, starts_only: bool = False) -> Estimate:
        """After up to that many steps of descent, and assessed."""
        prior, signals = self.prior(start), self.signals
        k = 0 if starts_only else len(prior.entries)
        entries, kept = prior.entries[:k], slice(len(prior.entries) - k, None)
        centre, fixed, rough = prior.centre[kept], prior.fixed[kept, kept], prior.rough[:, kept]
        decaying, worth = start.decay * rough.T @ rough, signals.measured / start.inflation

        def point(values: Array) -> Point | None:
            system, starts = start.system.copy(), values[k:].reshape(start.starts.shape)
            system.theta[entries] = values[:k]
            if not np.isfinite(values).all():
                return None
            if spectral_radius(system.A) > self.radius:
                system.A[:] = reflect_poles(system.A, self.radius)
                values = np.append(system.theta[entries], values[k:])
            variances = self.whitened_variances(self.errors(system, starts), start.weighting)[0]
            offset = values - centre
            penalty = offset @ fixed @ offset + values @ decaying @ values
            # The exponential keeps the cost positive, and in proportion to the variances.
            cost = float(np.exp(signals.shares @ np.log(variances) + penalty / worth))
            return Point(cost, values, system, starts, variances) if cost < math.inf else None

        def linearise(here: Point) -> tuple[Quadratic, Trial[Point]] | None:
            if self.stopped.is_set():
                return None
            self.tick()
            whitener = Whitener(start.weighting, (here.variances * start.inflation) ** -0.5)
            gram, gradient = self.normal_equations(here.system, here.starts, entries, whitener)
            gradient -= fixed @ (here.values - centre) + decaying @ here.values
            scale = here.cost / worth
            if not gram.max() < CHAOTIC:
                return None
            quadratic = Quadratic.of_gram(scale * (gram + fixed + decaying), scale * gradient)
            return quadratic, lambda damping: point(here.values + quadratic.step(damping))

        with np.errstate(all="ignore"):
            first = point(np.append(start.system.theta[entries], start.starts))
            if first is None:
                return replace(start, deviance=math.inf)
            best, converged = minimise(first, linearise, max(SLIGHT / worth, SLIGHT_SHARE), steps)
        return self.assessed(
            replace(start, system=best.system, starts=best.starts, converged=converged)
        )

    def assessed(self, estimate: Estimate) -> Estimate:
        """In the standard form, with the weighting, the decay and the evidence that go with it.

        The deviance is infinite if a simulation or its derivatives are out of all bounds.
        """
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._assessed(estimate)
        except (FloatingPointError, np.linalg.LinAlgError):
            return replace(estimate, deviance=math.inf)

    def _assessed(self, estimate: Estimate) -> Estimate:
        system, starts, speeds = standardised(
            estimate.system, estimate.starts, self.path(estimate), self.radius
        )
        errors, counts = self.errors(system, starts), self.signals.counts
        weighting = Weighting.of(errors) if self.colours else Weighting.white(system.p)
        variances, log_det = self.whitened_variances(errors, weighting)
        estimate = replace(estimate, system=system, starts=starts, speeds=speeds)
        prior, whitener = self.prior(estimate), Whitener(weighting, variances**-0.5)
        blocks = np.zeros((BLOCKS, len(prior.centre) + 1, len(prior.centre)))
        gram, _ = self.normal_equations(system, starts, prior.entries, whitener, blocks)
        if not gram.max() < CHAOTIC:
            raise FloatingPointError
        values, precision = np.append(system.theta[prior.entries], starts), prior.at(estimate.decay)
        pull = precision @ values - prior.fixed @ prior.centre
        inflation = _inflation(blocks, estimate.inflation * precision, estimate.inflation * pull)

        root, roughness = inverse_root(gram / inflation + precision), prior.rough @ values
        decay, change = _best_decay(estimate.decay, root @ prior.rough.T, roughness)
        root, offset = inverse_root(prior.at(decay)), values - prior.centre
        penalty = offset @ prior.fixed @ offset + estimate.decay * roughness @ roughness + change
        return replace(
            estimate,
            weighting=weighting,
            decay=decay,
            inflation=inflation,
            deviance=float(counts @ np.log(variances) + log_det),
            # Each unit is the best of many that were tried, and pays for that.
            penalty=float(penalty) + system.h * math.log(self.signals.measured),
            information=np.maximum(np.linalg.eigvalsh(root @ gram @ root.T), 0.0),
            variances=sum(np.nansum(each**2, axis=0) for each in errors) / counts + EXACT**2,
        )


def inverse_root(curvature: Array) -> Array:
    """L for which ``L.T @ L`` is the inverse of `curvature`."""
    return scipy.linalg.lapack.dtrtri(_factor(curvature), lower=True)[0]


def _factor(curvature: Array) -> Array:
    factor, failed = scipy.linalg.lapack.dpotrf(
        curvature + np.diag(1e-12 * curvature.diagonal()), lower=True
    )
    if failed or not np.isfinite(factor.diagonal()).all():
        raise np.linalg.LinAlgError("the curvature is not positive definite")
    return factor


def _inflation(blocks: Array, precision: Array, pull: Array) -> float:
    """The scatter of the blocks' gradients at the minimum, over that of white errors; at least 1.

    A fit shrinks the gradient of a block that it leans on. Measuring each by the curvature of the
    other blocks undoes that. The prior has that `precision`, and the gradient `pull`.
    """
    gram, gradient = blocks[:, :-1].sum(axis=0), blocks[:, -1].sum(axis=0)
    curvature, scatter = gram + precision, 0.0
    root = inverse_root(curvature)
    step = root.T @ (root @ (gradient - pull))
    for block in blocks:
        own, others = block[-1] - block[:-1] @ step, _factor(curvature - block[:-1])
        scatter += own @ scipy.linalg.lapack.dpotrs(others, own, lower=True)[0]
    return max(1.0, scatter / (np.vdot(root @ gram, root) or 1.0))


def _best_decay(decay: float, spread: Array, roughness: Array) -> tuple[float, float]:
    """The decay of greatest evidence, and how much it changes the cost at the minimum.

    The `roughness` has the posterior covariance ``spread.T @ spread`` under the present `decay`.
    """
    if not len(roughness):
        return decay, 0.0
    variances, directions = np.linalg.eigh(spread.T @ spread)
    trials = np.clip(decay * CHANGES, *DECAYS)[:, None]
    more = trials - decay
    factors = np.maximum(1 + more * variances, np.minimum(trials / decay, 1.0))
    # What the fit would gain from a weaker prior is left for the next descent to show.
    pulls = more * (roughness @ directions) ** 2 / np.maximum(factors, 1.0)
    best = (np.log(factors / trials) + pulls).sum(axis=1).argmin()
    return trials[best].item(), pulls[best].sum()
