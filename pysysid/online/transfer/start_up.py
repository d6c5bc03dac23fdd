"""Decides when the samples so far pin the plant down well enough for the filter to take over."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from ... import _checks
from ..._checks import Array
from ...identify.transfer import TransferFit, fit_quietly
from ...identify.validation.findings import on_loop
from ...records.record import Record
from .prior import BatchFit, Prior
from .setting import Setting

# The first fit waits for this many samples a coefficient, and each later one for a longer record.
SAMPLES_PER_COEFFICIENT = 25
GROWTH = 1.6
LONGEST_RECORD = 20_000
# From this many samples on, a model that stays vague may be put down to surplus poles.
SURPLUS_SAMPLES = 1000
# The filter expands 1 / den about its estimate, so den(i omega) must be known to about this share.
PRECISION = 0.2
# A rise in the sum of squares, in noise variances, that chance does not explain.
SIGNIFICANT = 15.0
# The order of the filter that stands for a loop from the noise to the input.
LOOP_ORDER = 6

IDLE = "poor excitation: the input has not changed yet"
VAGUE = "the coefficients are still too uncertain: the excitation is weak for the noise"


@dataclass
class StartUp:
    """The samples held, how many the next fit waits for, and why the filter has not begun."""

    due: int
    y: list[float] = field(default_factory=list)
    u: list[float] = field(default_factory=list)
    obstacle: str = IDLE
    has_estimate: bool = False

    def fields(self) -> dict[str, Any]:
        """For storage."""
        return vars(self) | {"y": np.array(self.y), "u": np.array(self.u)}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "StartUp":
        """The inverse of `fields`, with checks."""
        y = _checks.vector(fields["y"], "y", nan_ok=True)
        u = _checks.vector(fields["u"], "u", len(y))
        due = _checks.integer(fields["due"], "due", len(y) + 1)
        return cls(
            due, y.tolist(), u.tolist(), str(fields["obstacle"]), bool(fields["has_estimate"])
        )

    def add(self, y: float, u: float, lag: int) -> None:
        """Hold a sample. Of a constant input only the end is kept, so idling delays nothing."""
        if self.obstacle == IDLE:
            if self.u and u != self.u[-1]:
                self.obstacle = "too few samples"
            elif len(self.u) >= (self.due - lag) // 3 + lag:
                del self.y[0], self.u[0]
        self.y.append(y)
        self.u.append(u)

    def wait_longer(self, setting: Setting) -> None:
        """Set the next fit, forgetting the older half of a record that has reached its limit."""
        if len(self.y) >= longest(setting):
            del self.y[: LONGEST_RECORD // 2], self.u[: LONGEST_RECORD // 2]
        self.due = grown(setting, self.due)


def first_due(setting: Setting) -> int:
    """How many samples the first fit waits for."""
    return SAMPLES_PER_COEFFICIENT * (setting.form.n + setting.form.m + 1) + setting.lag


def longest(setting: Setting) -> int:
    """The most samples that are held."""
    return LONGEST_RECORD + setting.lag


def grown(setting: Setting, count: int) -> int:
    """How many samples the next fit waits for, after one to `count`."""
    return min(math.ceil(GROWTH * (count - setting.lag)) + setting.lag, longest(setting))


def attempt(setting: Setting, y: Array, u: Array) -> tuple[Prior | None, str | None]:
    """The best estimate from these samples, if any, and what keeps the filter from taking it."""
    form, whole = setting.form, int(setting.delay)
    shifted = np.append([np.nan] * (setting.lag - whole), y[setting.lag :])
    record = Record(shifted, u[: len(u) - whole], dt=setting.dt)
    count, delay = np.count_nonzero(~np.isnan(shifted)), (setting.delay - whole) * setting.dt
    if count < 5 * (form.n + form.m + 1):
        return None, "too few samples: most outputs are missing"
    try:
        fit, warnings = fit_quietly([record], form.n, form.m, delay, plain=True)
    except ValueError as error:
        return None, str(error)
    num, den, obstacle = fit.model.num, fit.model.den, warnings.get("input")
    if obstacle is None and not _is_precise(fit, record):
        simpler = _simpler_fit(fit, record, form.m) if len(record) >= SURPLUS_SAMPLES else None
        if simpler is None:
            obstacle = VAGUE
        else:
            num, den = _with_surplus(simpler, form.n, form.m, setting.dt)
    if setting.euler:
        num, den = _for_euler(num, den, setting.dt)
    try:
        with np.errstate(all="ignore"):
            batch = BatchFit(setting, y, u, form.nearest(num, den), fit.noise_variance)
            prior, loss = batch.prior(), count * (batch.variance / fit.noise_variance - 1)
            if obstacle is None and (on_feedback := on_loop(fit)):
                is_made = _is_made_by(u[setting.lag :], batch.errors)
                obstacle = on_feedback[0] if is_made else None
    except ValueError:  # which covers the LinAlgError that an overflow leads to
        return None, obstacle or VAGUE
    if not prior.is_finite:
        return None, obstacle or VAGUE
    if obstacle is None and loss > SIGNIFICANT and not form.is_real(num, den):
        obstacle = 'the plant has complex poles or zeros, which only form="direct" can hold'
    return prior, obstacle


def _is_made_by(u: Array, errors: Array) -> bool:
    """Whether some filter makes most of the input from the errors, so that nothing else moves it.

    A set point that is a sweep or a few sines can be predicted, and so passes for no signal at all.
    But it cannot be simulated.
    """
    u, count = (u - u.mean()) / u.std(), min(LOOP_ORDER, len(u) // 10)
    past, noise = (sliding_window_view(each, count + 1)[:, ::-1] for each in (u, errors))
    regressors = np.column_stack([past[:, 1:], noise / errors.std(), np.ones(len(past))])
    weights = np.linalg.lstsq(regressors, past[:, 0], rcond=1e-8)[0]
    made = scipy.signal.lfilter(weights[count:-1], np.append(1, -weights[:count]), errors)
    return bool(np.var(u - made / errors.std()) < 0.5)


def _is_precise(fit: TransferFit, record: Record) -> bool:
    n, den = fit.order, fit.model.den
    if np.isinf(covariance := np.asarray(fit.covariance)[:n, :n]).any():
        return False
    lowest, highest = 1 / (len(record) * record.dt), np.pi / record.dt
    resonances = np.abs(fit.model.poles).clip(lowest, highest)
    s = 1j * np.append(np.geomspace(lowest, highest, 40), resonances)
    slopes = s[:, None] ** np.arange(n - 1, -1, -1) / np.polyval(den, s)[:, None]
    variances = np.einsum("fi,ij,fj->f", slopes, covariance, slopes.conj()).real
    return bool(variances.max() <= PRECISION**2)


def _simpler_fit(fit: TransferFit, record: Record, n_zeros: int) -> TransferFit | None:
    """A precise model with fewer poles that fits as well, if there is one."""
    for dropped in range(1, fit.order):
        orders = fit.order - dropped, max(n_zeros - dropped, 0)
        simpler, _ = fit_quietly([record], *orders, fit.model.delay, plain=True)
        if len(record) * (simpler.noise_variance / fit.noise_variance - 1) > SIGNIFICANT:
            break
        if _is_precise(simpler, record):
            return simpler
    return None


def _with_surplus(fit: TransferFit, n: int, m: int, dt: float) -> tuple[Array, Array]:
    """The same response with n poles and m zeros: cancelling pairs, then poles too fast to see."""
    num, den = fit.model.num, fit.model.den
    speed = min(max(np.abs(fit.model.poles).max(), 0.01 / dt), 0.5 / dt)
    while len(den) <= n:
        speed *= 1.7
        if len(num) <= m:
            num, den = np.convolve(num, [1, speed]), np.convolve(den, [1, speed])
        else:
            num, den = num * 10 / dt, np.convolve(den, [1, 10 / dt])
    return num, den


def _for_euler(num: Array, den: Array, dt: float) -> tuple[Array, Array]:
    """The model with the same gain whose poles Euler's rule takes to the sampled plant's."""
    poles = np.roots(den) * dt
    ratios = np.divide(np.expm1(poles), poles, out=np.ones_like(poles), where=poles != 0)
    return num * ratios.prod().real, np.poly(poles * ratios / dt).real.astype(float)
