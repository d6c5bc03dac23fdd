"""The result of a fit to a frequency response: its uncertainty, its report and its findings."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..._checks import Array
from ..._errors import warn
from ...models.modes import Modes
from ...records.frequency_response import FrequencyResponse
from ..estimation.descent import Quadratic
from ..estimation.fit import Fit
from ..estimation.propagation import linearised_std, slopes_along
from ..estimation.uncertainty import Uncertainty
from ..validation.findings import MATERIAL, VALUES_PER_PARAMETER
from .axis import roots
from .comparison import as_measured, compare_response
from .forms import Modal
from .problem import EXCESS, Problem, Solution
from .weights import has_std, is_beyond_noise, misfit

# A pole is out of sight from this factor beyond the measured band.
BEYOND = 10.0
SPARE = 20


class Unknowns:
    """The values that a solution's model is made from, and their uncertainty."""

    def __init__(self, solution: Solution, data: FrequencyResponse) -> None:
        shape = solution.form.for_sampling(solution.problem.axis, solution.shape)
        shape.dens[0][::-1][: solution.problem.integrators] = 0.0
        self.solution, self.data = replace(solution, shape=shape), data
        # Two integrators may come out as an undamped pair below the band.
        rates = np.array([roots(den)[0].imag for den in solution.shape.dens])
        unresolved = solution.undamped & (rates > solution.problem.axis.band[0])
        self.has_unresolved_mode = unresolved.any() and not solution.is_exact
        # What rests on a bound is not estimated.
        self._varies = ~self.solution.bounded
        self._places = np.flatnonzero(self.solution.free)[self._varies]
        self.values = np.append(shape.values[self._places], solution.linear)

    def model(self, values: Array) -> Any:
        solution, (own, linear) = self.solution, np.split(values, [len(self._places)])
        all_values = solution.shape.values
        all_values[self._places] = own
        shape, linear = (
            solution.shape.with_values(all_values),
            linear.reshape(self.data.n_outputs, -1),
        )
        return solution.form.model(solution.problem.axis, shape, linear, self.data.u0, self.data.y0)

    def parameters(self, values: Array) -> dict[str, float]:
        """Those that the user sees, by name."""
        solution, model = self.solution, self.model(values)
        named = solution.form.parameters(solution.shape, model)
        if not solution.problem.moves_delay:
            return named
        if isinstance(solution.form, Modal):
            return named | {f"delay[{j}]": delay for j, delay in enumerate(model.delay)}
        return named | {"delay": model.delay}

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """Scaled to the errors that are left, and widened if they run together in frequency."""
        solution, k = self.solution, self.solution.linear.shape[1]
        factors = np.array(list(solution.factors()))
        shared = np.concatenate(factors[..., k:-1])[:, self._varies]
        J = np.hstack([shared, scipy.linalg.block_diag(*factors[..., :k])])
        quadratic = Quadratic.of_jacobian(J, floor=1e-12)
        spare = max(solution.problem.evidence.values - solution.n_parameters, 1)
        return Uncertainty.of(quadratic, solution.cost / spare * solution.inflation)

    def covariance(self) -> Array:
        """Of the `parameters`."""
        std = np.hypot.reduce(self.uncertainty.factor, axis=1, initial=0.0)
        sizes = np.where(self.values != 0, np.minimum(abs(self.values), 1e6 * std), std) + 1e-150
        sizes = np.maximum(sizes, 1e-2 * abs(self.values))

        def shown(values: Array) -> Array:
            return np.array(list(self.parameters(values).values()))

        slopes = slopes_along(shown, self.values, np.diag(sizes)).T / sizes
        return self.uncertainty.mapped(slopes).covariance

    def std_of_poles(self, function: Any) -> Array:
        """As `Fit._std_of`, for a function in which the numerators have no part."""
        k = len(self._places)
        covariance = self.uncertainty.mapped(np.eye(k, len(self.values))).covariance

        def at(values: Array) -> Any:
            return function(self.model(np.append(values, self.values[k:])))

        return linearised_std(at, self.values[:k], covariance)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequencyFit(Fit):
    """A `Fit` to a `FrequencyResponse`, whose plots show the data too.

    Attributes
    ----------
    data : FrequencyResponse
        What was fitted.
    misfit : float or None
        The root mean square of the errors over their `std`, if the data have one. It is near 1
        for a model that leaves only noise.

    Examples
    --------
    >>> omega = np.geomspace(0.1, 100, 30)
    >>> fit = ps.fit_transfer_function(ps.FrequencyResponse(omega, 6 / (2 + 1j * omega)))
    >>> fit.model
    TransferFunction(6 / (s + 2), dt=0)
    """

    data: FrequencyResponse
    misfit: float | None
    _unknowns: Unknowns
    _is_chosen: bool
    _excess: float

    def plot(self, experiment: int = 0, *, unit: str = "rad/s") -> Any:
        """Draw one page to judge the model by; returns the matplotlib figure.

        It shows data, model and errors over "rad/s" or "Hz", the modes and the findings.
        """
        from ...plotting.frequency import plot_page

        if experiment != 0:
            raise ValueError(f"experiment must be below 1; got {experiment}")
        return plot_page(self, unit)

    def plot_bode(self, omega: ArrayLike | None = None, *, unit: str = "rad/s") -> Any:
        """As ``data.plot_bode(fit)``, with the model drawn over `omega` if that is given."""
        from ...plotting.frequency import plot_bode

        return plot_bode(self.data, self, unit, omega)

    def plot_nyquist(self, *, unit: str = "rad/s", impedance: bool = False) -> Any:
        """As ``data.plot_nyquist(fit)``."""
        return self.data.plot_nyquist(self, unit=unit, impedance=impedance)

    def _estimate(self) -> tuple[Array, Array]:
        return self._unknowns.values, self._unknowns.uncertainty.covariance

    def _model_at(self, parameters: Array) -> Any:
        return self._unknowns.model(parameters)

    def _std_of_poles(self, function: Any) -> Array:
        return self._unknowns.std_of_poles(function)

    def _parameter_lines(self) -> list[str]:
        is_modal = isinstance(self._unknowns.solution.form, Modal)
        return [] if is_modal else super()._parameter_lines()

    def _evidence(self) -> list[tuple[str, str]]:
        data, compared = self.data, compare_response(self.model, self.data)
        low, high = data.frequency[[0, -1]]
        fits = zip(data.output_names, compared.fit, compared.rmse, strict=True)
        rows = [("chosen by", "the Bayesian information criterion")] * self._is_chosen
        rows += [
            ("model", repr(self.model)),
            ("data", f"{len(data)} frequencies, {low:.4g} to {high:.4g} cycles per time unit"),
            ("fit", ", ".join(f"{name} {fit:.1f}% (RMS error {e:.3g})" for name, fit, e in fits)),
        ]
        if self.misfit is not None:
            rows.append(("misfit", f"the errors are {self.misfit:.3g} times the data's std"))
        return rows

    def _examine(self) -> list[str]:
        found = self._on_errors() + _on_modes(self.modes(), self.data)
        if self._unknowns.has_unresolved_mode:
            found.append(
                "a resonance is far narrower than the frequencies are apart, so its damping is not "
                "measured: it may fit a flaw in one row. Measure more finely there, or try a lower "
                "order"
            )
        return found

    def _on_errors(self) -> list[str]:
        solution = self._unknowns.solution
        share = math.sqrt(solution.cost / solution.problem.total)
        if self.misfit is None:
            is_flawed = solution.inflation > 2 * EXCESS**2 or self._excess > 2 * EXCESS
            size = "are systematic"
        else:
            is_flawed = is_beyond_noise(self.misfit, solution.problem)
            size = f"are {self.misfit:.3g} times the data's std"
        if not is_flawed or share < MATERIAL / 3:
            return []
        power = np.sum(abs(solution.problem.weights * solution.errors) ** 2, axis=(1, 2))
        worst = solution.problem.axis.omega[power.argmax()] / (2 * np.pi)
        return [
            f"the errors {size}, {share:.0%} of the response, and worst near {worst:.4g} cycles "
            "per time unit: try more poles or zeros, a delay, or a narrower band"
        ]


def report(
    solution: Solution, data: FrequencyResponse, noise: Problem, is_chosen: bool
) -> FrequencyFit:
    """The fit, after warning of what seriously speaks against it.

    `noise` holds all the data, weighted by their noise alone.
    """
    unknowns, problem = Unknowns(solution, data), solution.problem
    model, named = unknowns.model(unknowns.values), unknowns.parameters(unknowns.values)
    _warn(solution, model, data)
    excess = misfit(noise, replace(solution, problem=noise).errors, solution.n_parameters)
    # The noise that data without a std show is known only if they have rows to spare.
    shows_noise = noise.evidence.values >= VALUES_PER_PARAMETER * solution.n_parameters + SPARE
    loglik = None
    if data.independence is None:
        loglik = problem.evidence.loglik(solution.cost / problem.evidence.values)
        loglik += 2 * float(np.log(problem.weights[problem.weights > 0]).sum())
    kind = "state space" if isinstance(solution.form, Modal) else "transfer function"
    return FrequencyFit(
        model=model,
        order=solution.order,
        method=f"{'Discrete' if model.dt else 'Continuous'} {kind}, from a frequency response",
        parameters=np.array(list(named.values())),
        parameter_names=tuple(named),
        covariance=unknowns.covariance,
        converged=solution.converged,
        loglik=loglik,
        data=data,
        misfit=excess if has_std(data) else None,
        _unknowns=unknowns,
        _is_chosen=is_chosen,
        _excess=excess * shows_noise,
    )


def _warn(solution: Solution, model: Any, data: FrequencyResponse) -> None:
    problem, needed = solution.problem, solution.n_parameters
    values, poles = 2 * np.count_nonzero(~np.isnan(data.H)), solution.shape.poles().values
    if values <= needed or (values < VALUES_PER_PARAMETER * needed and not solution.is_exact):
        warn(
            f"few frequencies: {values} real values for {needed} parameters, so the "
            "model may be fitting noise; measure more, or use a lower order"
        )
    if solution.converged is False:
        warn("the search did not converge; the data may show fewer poles")
    if (poles.real > 1e-6 * np.maximum(abs(poles), problem.axis.band[0])).any():
        warn("the fitted model is unstable")
    if not isinstance(solution.form, Modal):
        shown = as_measured(model, data).frequency_response(problem.axis.omega)
        lost = np.sum(abs(problem.weights * (problem.H - shown)) ** 2)
        if not lost < 2 * solution.cost + 1e-8 * problem.total:
            warn(
                f"polynomials of degree {solution.order} cannot hold these poles: rounding spoils "
                "the model's response. Use fit_state_space"
            )


def _on_modes(modes: Modes, data: FrequencyResponse) -> list[str]:
    low, high = data.frequency[data.omega > 0][[0, -1]]
    std = np.zeros(len(modes)) if modes.frequency_std is None else modes.frequency_std
    is_open = (std > modes.frequency / 2) | (std == 0) | (abs(modes.damping) < 1e-6)
    slow = (modes.frequency < low / BEYOND**4) | ((modes.frequency < low) & is_open)
    slow &= modes.frequency > 0  # or it was stated
    fast = (modes.frequency > high * BEYOND**4) | ((modes.frequency > high) & is_open)
    loose = (std > modes.frequency) & ~slow & ~fast
    if modes.damping_std is not None:
        loose |= (
            (modes.damping_std > abs(modes.damping)) & (abs(modes.damping) > 0.01) & ~slow & ~fast
        )
    found = []
    if slow.any():
        found.append(
            "the plant integrates, or has a pole too slow for these frequencies to tell from an "
            "integrator: its steady gain is not known. If it should settle, measure lower down"
        )
    if fast.any() and not data.dt:
        found.append(
            "a pole lies above the measured band, where the data leave it open. It stands for a "
            "rising tail, such as an inductance, or is one too many: do not rely on the model "
            f"beyond {high:.4g} cycles per time unit"
        )
    if loose.any():
        found.append(
            f"the data leave {np.count_nonzero(loose)} mode(s) open, the slowest near "
            f"{modes.frequency[loose].min():.3g} cycles per time unit: try a lower order"
        )
    return found
