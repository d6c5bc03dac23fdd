"""The log-likelihood of some records, as a function of a model's parameters."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ... import _checks
from ..._checks import Array
from ..._errors import NumericalError, heard_warnings
from ..._progress import progress
from ...filters.kalman import KalmanFilter
from ...filters.nonlinear import ExtendedKalmanFilter, UnscentedKalmanFilter
from ...models.dead_time import rows_in_dead_time
from ...models.nonlinear import NonlinearModel, untraced_silently
from ...models.symbolic import try_tracing
from ...models.timeline import excerpt, is_plain
from ...records.record import Record
from ..matching import on_clock, records_for
from ..starts import default_filter, default_prior, split_at
from .gradient import LinearLikelihood, Local
from .innovations import InnovationSlopes

# Enough of a record to tell its initial state and the size of its innovations.
LEADING_SAMPLES = 5000


class Objective:
    """Calling it gives minus the log-likelihood, or infinity where the model is invalid.

    `x0` and `P0` may be functions of theta. Any fault at `theta0` is raised here, as it is.
    While `conditional` is set, the likelihood is that of each record given its first samples.
    With `trace`, a nonlinear model is built once, on symbols, if that can be done.

    A diffuse start knows nothing of the inputs that a dead time holds either, so it is made after
    the rows that they reach. Their number is fixed in a search, or the likelihood would jump.
    """

    conditional = False

    def __init__(
        self,
        build: Callable[[Array], Any],
        theta0: Array,
        records: Sequence[Record],
        x0: Any,
        P0: Any,
        make_filter: Callable[..., Any] | None,
        *,
        trace: bool = False,
    ) -> None:
        self.build, self._theta0 = build, theta0
        require_measurements(records)
        self.trials, self.rejected, self.last_error = 0, 0, ""
        self._tick: Callable[[], object] = lambda: None
        self._x0, self._P0 = x0, P0
        model = build(theta0.copy())
        self._last = theta0.tobytes(), model
        self.records = records = records_for(model, list(records))
        self._clock = _clock_of(records)
        self.is_continuous = getattr(model, "continuous", not getattr(model, "dt", True))
        self.is_linear = not isinstance(model, NonlinearModel)
        self._samples_first = _needs_sampling(make_filter, model, self._clock)
        is_ours = make_filter in (None, ExtendedKalmanFilter, UnscentedKalmanFilter)
        self._traced = try_tracing(build, theta0, model) if is_ours and trace else None
        self._is_smooth = (
            is_ours and not self.is_linear and not (self._traced and self._traced.has_jumps)
        )
        model = self._matched(model)
        if not model._can_filter:
            raise ValueError(
                "build(theta) must give a model with Q and R, or it has no likelihood: add them, "
                'or pass focus="simulation"'
            )
        self._make_filter = make_filter or default_filter(model)
        with heard_warnings(muted=True):  # the integration is checked at the estimates, not here
            self._defaults = [
                default_prior(self._make_filter, model, record, *given)
                for record, given in zip(records, self._given_priors(theta0, model), strict=True)
            ]
        self._skips_dead_time = self._make_filter is KalmanFilter and self.is_diffuse
        self._has_gradient = self._make_filter is KalmanFilter and LinearLikelihood.suits(
            model, records, len(theta0)
        )
        self._delays: set[bytes] = set()  # the first two that the search has tried
        leads = [self._skips_dead_time * rows_in_dead_time(model, record) for record in records]
        if not self._start_after(leads):
            raise ValueError(
                "data must hold outputs that come later than the dead time; or give P0, to start "
                "with the inputs at rest"
            )
        if not math.isfinite(loglik := self.loglik(theta0)):
            raise NumericalError(f"the log-likelihood at the starting values is {loglik}")

    def __call__(self, theta: Array) -> float:
        self._tick()
        self.trials += 1
        try:
            loglik = self.loglik(theta)
            if not math.isfinite(loglik):
                raise NumericalError(f"the log-likelihood is {loglik}")
        except MemoryError:
            raise
        except Exception as error:  # theta0 worked, so the fault lies with this theta
            self.rejected += 1
            self.last_error = f"{type(error).__name__}: {error}"
            return math.inf
        return -loglik

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Shows progress, and keeps NumPy quiet about what wild trial values do."""
        with progress("likelihood evaluations") as self._tick, np.errstate(all="ignore"):
            yield
        self._tick = lambda: None

    def loglik(self, theta: Array) -> float:
        """The sum over the records."""
        linear = None if self.conditional else self.linear
        if linear is not None and math.isfinite(cost := linear.cost(theta)):
            return -cost
        total = 0.0
        for each, record in self._runs(theta):
            if self.conditional:
                total -= _first_loglik(each, record)
            if self._make_filter is KalmanFilter and each.model.dt:  # a new one needs no fork
                each._run_in_blocks(record.y, record.u, {})
                total += each.loglik
            else:
                total += each.filter(record, keep="loglik").loglik
        return total

    @property
    def slopes(self) -> Callable[[Array, Array, Array], Local | None] | None:
        """What gives the gradient at a theta within some bounds, if the likelihood has one."""
        source: LinearLikelihood | InnovationSlopes | None = self.linear
        if self._is_smooth:
            source = InnovationSlopes(self._filtered, self._theta0)
        if self.conditional or source is None:
            return None

        def slopes(theta: Array, low: Array, high: Array) -> Local | None:
            self._tick()
            self.trials += 1
            return source.local(theta, low, high)

        return slopes

    def _filtered(self, theta: Array) -> list[Any]:
        return [each.filter(record) for each, record in self._runs(theta)]

    def with_build(self, build: Callable[[Array], Any], theta0: Array) -> "Objective":
        """The same likelihood, with other parameters for the same kind of model."""
        other = copy.copy(self)
        other.build, other._theta0, other._last = build, theta0, (b"", None)
        other._renew_linear()
        return other

    def _renew_linear(self) -> None:
        arguments = self._setting, self.records, self._leads, self._theta0
        self.linear = LinearLikelihood(*arguments) if self._has_gradient else None

    def loglik_of_first_samples(self, theta: Array) -> float:
        """The part that `conditional` leaves out."""
        return sum(_first_loglik(each, record) for each, record in self._runs(theta))

    def _runs(self, theta: Array) -> Iterator[tuple[Any, Record]]:
        """Each filter with the rows that count, and ready for the first of them."""
        for each, (lead, record) in zip(self._filters(theta), self._parts, strict=True):
            if record is not None:
                if lead is not None:
                    each._pass_over(lead)
                yield each, record

    @property
    def moves_delay(self) -> bool:
        """Whether the search has tried more than one dead time."""
        return len(self._delays) > 1

    def innovations(self, theta: Array) -> Array:
        """Those of the first record's leading rows, (T, p), each over its standard deviation."""
        with heard_warnings(muted=True):
            run = self._filters(theta)[0].filter(_leading(self.records[0]))
        scores = run.innovation / np.sqrt(run.innovation_cov.diagonal(0, 1, 2))
        return np.where(np.isfinite(scores), scores, np.nan)

    def make_room_for_delay(self, theta: Array) -> bool:
        """Start later if a delay that the search moves has no room to grow. Says whether it did."""
        if not (self._skips_dead_time and self.moves_delay):
            return False
        model = self._matched(self.model(theta))
        needed = [rows_in_dead_time(model, record) for record in self.records]
        leads = [
            lead if lead > rows else rows + rows // 4 + 2
            for rows, lead in zip(needed, self._leads, strict=True)
        ]
        return leads != self._leads and self._start_after(leads)

    def _start_after(self, leads: list[int]) -> bool:
        """Leave out so many rows of each record, unless no measurement would be left."""
        parts = list(map(split_at, self.records, leads))
        if any_left := any(rest is not None and not np.isnan(rest.y).all() for _, rest in parts):
            self._leads, self._parts = leads, parts
            self._renew_linear()
        return any_left

    @property
    def is_diffuse(self) -> bool:
        """Whether nothing is assumed about the first state."""
        P0 = self._defaults[0][1]
        return isinstance(P0, str) and P0 == "diffuse"

    def initial_states(self, theta: Array) -> Callable[[], Array | None]:
        """What gives the smoothed first state of each record, (n_records, n), if there is one."""
        return partial(_smoothed_starts, self._make_filter, *self._setting(theta), self.records)

    def exact_outputs(self, theta: Array) -> list[str]:
        """The names of the outputs that the model claims to predict to within rounding."""
        first = self.records[0]
        rounding = (1e-13 * np.fmax.reduce(abs(first.y)) + 1e-100) ** 2
        if self.is_linear and (self.model(theta).R.diagonal(0, -2, -1) > rounding).all():
            return []
        variances = self._filters(theta)[0].filter(_leading(first)).innovation_cov.diagonal(0, 1, 2)
        return list(compress(first.output_names, np.median(variances, axis=0) <= rounding))

    def model(self, theta: Array) -> Any:
        """What `build` gives. If it cannot be traced, the user was warned at `theta0`."""
        if self._last[0] != theta.tobytes():
            with untraced_silently():
                self._last = theta.tobytes(), self.build(theta.copy())
        return self._last[1]

    def on(self, records: list[Record]) -> "Objective":
        """The same likelihood and priors, for the same samples under another hold."""
        other = copy.copy(self)
        other.records, other._clock = records, _clock_of(records)
        other._parts, other.linear = list(map(split_at, records, self._leads)), None
        return other

    def _matched(self, model: Any) -> Any:
        model = on_clock(model, self._clock, "build(theta)")
        return model.discretize(self._clock.dt) if self._samples_first else model

    def _filters(self, theta: Array) -> list[Any]:
        model, priors = self._setting(theta)
        return [self._make_filter(model, x0, P0) for x0, P0 in priors]

    def _setting(self, theta: Array) -> tuple[Any, list[tuple[Any, Any]]]:
        """The model on the records' clock, and each record's (x0, P0)."""
        traced = self._traced
        model: Any = traced.at(theta) if traced and traced.noises else self.model(theta)
        if len(self._delays) < 2:
            self._delays.add(
                b"" if getattr(model, "_delay", None) is None else model._delay.tobytes()
            )
        model = self._matched(model)
        return model, [
            (x0 if x is None else x, P0 if P is None else P)
            for (x, P), (x0, P0) in zip(
                self._given_priors(theta, model), self._defaults, strict=True
            )
        ]

    def _given_priors(self, theta: Array, model: Any) -> list[tuple[Any, Any]]:
        """The user's (x0, P0) for each record; either may be None."""
        x0, P0 = (part(theta.copy()) if callable(part) else part for part in (self._x0, self._P0))
        count, n = len(self.records), model.n_states
        if x0 is None:
            return [(None, P0)] * count
        return [(state, P0) for state in first_states(x0, count, n)]


def first_states(x0: Any, count: int, n: int) -> Array:
    """The argument `x0`, as a row (count, n) for each record."""
    states = _checks.real_array(x0, "x0")
    if states.shape != (count, n) and (states.ndim > 1 or states.size != n):
        raise ValueError(
            f"x0 must have shape ({n},), or ({count}, {n}) with a row for each record; "
            f"got shape {states.shape}"
        )
    return np.broadcast_to(states, (count, n))


def require_measurements(records: Sequence[Record]) -> None:
    """Refuse records that are all gaps."""
    if all(np.isnan(record.y).all() for record in records):
        raise ValueError("data must hold a measured output; got only NaN")


def _clock_of(records: list[Record]) -> Record:
    """A model that stays continuous for one record runs over all the others too."""
    return next((record for record in records if not is_plain(record)), records[0])


def _needs_sampling(make_filter: Callable[..., Any] | None, model: Any, record: Record) -> bool:
    """Whether a user's filter takes this continuous model only once sampled."""
    if make_filter is None or not isinstance(model, NonlinearModel) or model.dt:
        return False
    try:
        make_filter(model, np.zeros(model.n_states), np.eye(model.n_states))
    except ValueError:
        return is_plain(record)
    return False


def _smoothed_starts(
    make_filter: Callable[..., Any], model: Any, priors: list[Any], records: list[Record]
) -> Array | None:
    filters = [make_filter(model, *prior) for prior in priors]
    if not hasattr(filters[0], "smooth"):
        return None
    runs = zip(filters, map(_leading, records), strict=True)
    try:
        return np.array([each.smooth(record).x[0] for each, record in runs])
    except NumericalError:  # the estimates stand without it
        return None


def _first_loglik(each: Any, record: Record) -> float:
    """Of as many measured rows as the filter has states."""
    measured = np.cumsum(~np.isnan(record.y).all(axis=1))
    head = slice(int(np.searchsorted(measured, each.model.n_states)) + 1)
    return each.filter(excerpt(record, head), keep="loglik").loglik


def _leading(record: Record) -> Record:
    """The rows up to the last of the first LEADING_SAMPLES that hold a measurement."""
    measured = np.cumsum(~np.isnan(record.y).all(axis=1))
    return excerpt(record, slice(int(np.searchsorted(measured, LEADING_SAMPLES)) + 1))
