"""`TransferFunctionEstimator`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks, _limits
from ..._base import Layout
from ..._checks import Array
from ..._errors import warn
from ..._native.online import MAX_POLES, MISLED, NEVER, TransferCore
from ...identify.transfer import checked_orders, surplus_pairs
from ...models.responses import whole_samples
from ...models.transfer_function import TransferFunction
from ...records.record import Record
from ..base import Estimator, History, kept_covariance
from . import audit, review, start_up
from .audit import Estimate
from .forms import THETA_FORMS, ThetaForm
from .prior import Prior, from_guess
from .setting import Setting
from .start_up import StartUp


class TransferFunctionEstimator(TransferCore, Estimator):
    """Tracks a continuous transfer function from its held input and noisy output.

    A second-order filter runs on the plant's state, an offset and the coefficients together.
    Without `initial` it starts itself: it holds the first samples and fits them now and then until
    the fit is precise, and `ready` becomes true. A `step` that fits takes tens of milliseconds or
    more; the others take microseconds. While the estimate is uncertain, it fits again each time
    that the filter has halved a variance.

    The filter tests its own errors, and `status` says if they put the estimate in doubt. An
    estimator that started itself then fits again, to find a start that passes the test.

    Parameters
    ----------
    n_poles, n_zeros : int
        At most 10 poles. `n_zeros` defaults to ``n_poles - 1``.
    dt : float
        The sample time.
    form : {"direct", "cascade", "factored"}
        What `theta` holds. "direct": ``[den[1:], num]``. "cascade": [a, b, c] of the sections
        ``(b_i s + c_i) / (s + a_i)``, the last being ``1 / (s + a_n)``. "factored": [gain, zeros,
        poles]. The last two have real poles and zeros only.
    discretization : {"exact", "euler"}
        Euler's rule is biased unless `dt` is far below every time constant.
    initial : (n_parameters,) or TransferFunction, optional
        A guess, good to about 30%, from which the filter runs at once. A model also gives the
        operating point.
    P0 : covariance (n_parameters), optional
        Of `initial`; by default, a standard deviation of about 30%. Beyond 200% the guess says
        too little, and unless the rule is Euler's the estimator starts itself.
    R : float, optional
        The variance of the measurement noise. By default it is estimated, and errors then count
        for at most five standard deviations, so that a spike does no harm.
    drift : covariance (n_parameters)
        Of the change in `theta` from one sample to the next.
    delay : float
        A known dead time, in time units. It may hold a fraction of a sample.
    Q : covariance (n_poles), optional
        Of the noise that is added to the plant's state in each sample. In the direct form the state
        is ``[s^(n-1), ..., s, 1] u / den``. In the others it has an entry for each pole, and the
        input drives the last.

    References
    ----------
    Kawazoe, Y. (1971). Estimation of transfer function using state estimation theory (in Japanese).

    Examples
    --------
    The plant 3 / (s + 2), from a rough guess:

    >>> rng = np.random.default_rng(0)
    >>> u = np.repeat(rng.choice([-1.0, 1.0], 60), 10)
    >>> y = ps.TransferFunction(3, [1, 2], dt=0).simulate(u, dt=0.1)[:, 0]
    >>> estimator = ps.TransferFunctionEstimator(1, dt=0.1, initial=[2.4, 2.6])
    >>> history = estimator.run(y + rng.normal(0, 0.02, 600), u)
    >>> print(estimator.status, estimator.model.num.round(1), estimator.model.den.round(1))
    ready [3.] [1. 2.]
    """

    def __init__(
        self,
        n_poles: int,
        n_zeros: int | None = None,
        *,
        dt: float,
        form: str = "direct",
        discretization: str = "exact",
        initial: ArrayLike | TransferFunction | None = None,
        P0: ArrayLike | None = None,
        R: float | None = None,
        drift: ArrayLike = 0.0,
        delay: float = 0.0,
        Q: ArrayLike | None = None,
    ) -> None:
        n, m = checked_orders(_checks.integer(n_poles, "n_poles", 1, MAX_POLES), n_zeros)
        self._form = ThetaForm(_checks.choice(form, "form", THETA_FORMS), n, m)
        if form == "cascade" and (n < 2 or m == n):
            raise ValueError(
                'form="cascade" needs at least 2 poles and fewer zeros than poles; '
                f'got {n} and {m}. Use "direct" or "factored"'
            )
        size = len(self._form.names())
        dt, delay = _checks.number(dt, "dt", above=0), _checks.number(delay, "delay", minimum=0)
        drift, drift_matrix = kept_covariance(drift, "drift", size)
        Q, noise = (None, np.zeros(0)) if Q is None else kept_covariance(Q, "Q", n)
        if initial is None and P0 is not None:
            raise ValueError("P0 is the covariance of `initial`, so it needs one; got initial=None")
        self._P0: Array | None = None
        if P0 is not None:
            P0, self._P0 = kept_covariance(P0, "P0", size)
        if initial is not None and not isinstance(initial, TransferFunction):
            initial = _checks.frozen(_checks.vector(initial, "initial", size))
        self._options = {
            "n_poles": n,
            "n_zeros": m,
            "dt": dt,
            "form": form,
            "discretization": _checks.choice(discretization, "discretization", ("exact", "euler")),
            "initial": initial,
            "P0": P0,
            "R": None if R is None else _checks.number(R, "R", above=0),
            "drift": drift,
            "delay": delay,
            "Q": Q,
        }
        self._setting = Setting(
            self._form,
            dt,
            euler=discretization == "euler",
            R=self._options["R"],
            drift=drift_matrix,
            delay=_delay_in_samples(delay, dt),
            Q=np.ascontiguousarray(noise) if noise.any() else None,
        )
        self.reset()

    @property
    def ready(self) -> bool:
        """Whether start-up is over. Until then `theta` is the latest fit, or zeros before any."""
        return self._start_up is None

    @property
    def status(self) -> str:
        """One of "ready", what start-up is waiting for, or "in doubt: " and the reasons."""
        if self._start_up is not None:
            return str(self._start_up.obstacle)
        return review.described(doubts) if (doubts := self._doubts()) else "ready"

    @property
    def std(self) -> Array:
        """Standard deviations of `theta`, (n_parameters,); infinite before the first fit."""
        return self._std() if self._has_estimate() else np.full(self._n_parameters, np.inf)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each entry of `theta`."""
        return self._form.names()

    @property
    def noise_variance(self) -> float:
        """The variance of the measurement noise, given or estimated; infinite until known."""
        estimate = float(self._parts()["noise_variance"])
        return self._options["R"] or estimate or np.inf

    @property
    def model(self) -> TransferFunction:
        """The current estimate as a continuous `TransferFunction`, with its operating point.

        This warns unless `status` is "ready", and raises ValueError if there is no fit yet.
        """
        self._require_estimate()
        if not self.ready:
            warn(f"start-up is not over, so the model is provisional: {self.status}")
        elif self._doubts():
            warn(f"the estimate is {self.status}")
        state = self._parts()
        point = state["origin"]
        point[0 if self._offset_at_input else 1] += state["mean"][self._form.n]
        (num, den), delay = self._form.polynomials(self.theta), self._options["delay"]
        return TransferFunction(num, den, dt=0, delay=delay, u0=point[0], y0=point[1])

    @property
    def surplus(self) -> Array:
        """The [pole, zero] pairs that cancel within the uncertainty: complex, shape (k, 2).

        Each is a sign that one pole and one zero fewer would do.
        """
        self._require_estimate()
        theta, size = self.theta, self._n_parameters
        slopes = self._form.jacobian(theta)
        covariance = slopes @ self._parts()["covariance"][-size:, -size:] @ slopes.T
        return surplus_pairs(*self._form.polynomials(theta), covariance, dt=0.0)

    def run(
        self, y: ArrayLike | Record, u: ArrayLike | None = None, *, std: bool = True
    ) -> History:
        """`step` through `y` (T,) and `u` (T,), or a `Record`.

        Returns the history: `theta` and `std` (T, n_parameters), and `error` (T, 1), which during
        start-up is the change since the last measurement. Warns if a long run ends in start-up,
        or if any run ends in doubt. A first run that moves far from `initial` is checked by an
        offline fit.
        """
        y, u = self._record_arrays(y, u)
        history = self._history(y, u, _checks.flag(std, "std"))
        if not self.ready and len(y) >= start_up.SURPLUS_SAMPLES + self._setting.lag:
            warn(f"start-up is not over after {self._samples} samples: {self.status}")
        if self.ready and self._doubts():
            warn(f"after {self._samples} samples the estimate is {self.status}")
        return history

    def restart(self) -> None:
        """Start again with the present estimate as a guess, good to about 30%, and end any doubt.

        Call it when the plant has changed. The filter runs on, where `reset` would go back to
        start-up or to `initial`. During start-up the two are the same.
        """
        if not self.ready:
            self._begin()
            return
        self._restart()
        if self._reviews:
            self._keep(np.empty((0, 3)), 0)

    def _has_estimate(self) -> bool:
        return self._start_up is None or self._start_up.has_estimate

    def _require_estimate(self) -> None:
        if not self._has_estimate():
            raise ValueError(f"there is no estimate after {self._samples} samples: {self.status}")

    def _rebuild(self, offset_at_input: bool) -> None:
        self._setting.build(self, offset_at_input)
        self._offset_at_input = offset_at_input

    def _adopt(self, prior: Prior) -> None:
        self._rebuild(prior.offset_at_input)
        self._set_state(self._setting.packed(prior.state))

    def _begin(self) -> None:
        self._rebuild(offset_at_input=False)
        self._keep(None, NEVER)
        self._audited_std = np.zeros(self._n_parameters)
        initial = self._options["initial"]
        prior = None if initial is None else self._guessed(initial)
        self._reviews = prior is None
        if prior is None:
            self._start_up = StartUp(start_up.first_due(self._setting))
        else:
            self._adopt(prior)
            self._start_up = None

    def _keep(self, rows: Array | None, due: int, audit_due: int = NEVER) -> None:
        """Hold these rows [y, u, error] and those that follow, or none; see `_hold`.

        Rows once written never change, so a snapshot need not copy them.
        """
        room = start_up.longest(self._setting)
        if rows is None or len(rows) >= room or due == NEVER:  # the next sample would have no place
            rows, room = np.empty((0, 3)), 0
        self._rows = np.empty((room, 3))
        self._rows[: len(rows)] = rows
        self._hold(self._rows, len(rows), due, audit_due if room else NEVER)

    def _keep_fitted(self, rows: Array, due: int) -> None:
        """`_keep`, and plan an audit. No fit can check a filter whose coefficients drift."""
        is_audited = len(rows) and not self._setting.drift.any()
        self._keep(rows, due, audit.next_due(rows) if is_audited else NEVER)
        self._audited_std = self._std()

    def _review(self) -> None:
        """Called with a doubt and enough samples to fit, for an audit, or when no more fit in."""
        held = self._rows[: self._n_held]
        is_full = len(held) == len(self._rows)
        if self._doubts() and (is_full or len(held) >= self._due):
            self._look_for_start(held)
        elif is_full:
            self._keep(None, 0)
        else:
            self._audit(held)

    def _audit(self, held: Array) -> None:
        """If it is time to fit the held samples, take the fit, unless the filter agrees."""
        if self._doubts() or np.all(audit.GAIN * self._std() ** 2 >= self._audited_std**2):
            self._hold(self._rows, len(held), self._due, audit.next_due(held))
            return
        if prior := audit.refit(self._setting, held, state := self._parts()):
            if not audit.agrees(self._setting, Estimate.of(state), fit := Estimate.of(prior.state)):
                self._adopt(prior)
            elif audit.is_settled(self._setting, fit):
                self._keep(held, self._due)
                return
        self._keep_fitted(held, self._due)

    def _audit_guess(self, guess: Estimate, rows: Array) -> None:
        state = self._parts()
        if not self._doubts() and audit.is_misled(self._setting, rows, guess, state):
            state["monitor"][0] = MISLED
            self._set_state(self._setting.packed(state))

    def _look_for_start(self, held: Array) -> None:
        behind = float(self._parts()["noise_samples"])
        prior, keep, due = review.review(self._setting, held, self._due, behind)
        if prior is not None:
            self._adopt(prior)
        self._keep_fitted(held if keep else held[:0], due)
        is_unannounced = prior is not None and not self._setting.drift.any()
        if is_unannounced and behind > len(held) + start_up.first_due(self._setting):
            warn(
                f"after {self._samples} samples, one plant no longer explains them all: the "
                f"estimator has started again from the last {len(held)}"
            )

    def _guessed(self, initial: Any) -> Prior | None:
        theta, origin = initial, np.zeros(2)
        if isinstance(initial, TransferFunction):
            theta, origin = self._theta_of(initial), np.array([initial.u0, initial.y0])
        if not self._form.polynomials(theta)[0].any() and self._P0 is None:
            raise ValueError("initial has a numerator of zero, which gives no scale: pass P0 too")
        with np.errstate(all="ignore"):
            return from_guess(self._setting, theta, self._P0, origin)

    def _theta_of(self, model: TransferFunction) -> Array:
        form = self._form
        if model.dt or len(model.den) != form.n + 1 or len(model.num) > form.m + 1:
            raise ValueError(
                f"initial must be continuous, with {form.n} pole(s) and at most {form.m} zero(s); "
                f"got {model}"
            )
        if model.delay and not math.isclose(model.delay, self._options["delay"]):
            raise ValueError(
                f"initial has a delay of {model.delay!r}, so pass that as delay too; "
                f"got delay={self._options['delay']!r}"
            )
        if not form.is_real(model.num, model.den):
            raise ValueError(f'initial must have real poles and zeros for form="{form.name}"')
        return form.nearest(model.num, model.den)

    def _collect(self, y: float, u: float) -> Array:
        """A step during start-up. Nothing changes until any fit is done, so Ctrl-C is safe."""
        held, setting = self._start_up, self._setting
        if len(held.y) + 1 < held.due:
            held.add(y, u, setting.lag)
            self._samples += 1
            return self.theta
        outputs, inputs = np.append(held.y, y), np.append(held.u, u)
        prior, obstacle = start_up.attempt(setting, outputs, inputs)
        is_last = held.due >= start_up.longest(setting)
        if prior is not None:
            self._adopt(prior)
            held.has_estimate = True
        self._samples += 1
        if obstacle is None or (is_last and prior is not None and obstacle == start_up.VAGUE):
            self._start_up = None
            rows = np.column_stack([outputs, inputs, np.full(len(inputs), np.nan)])
            if self._doubts():
                self._keep(rows[:0], start_up.first_due(setting))
            else:
                self._keep_fitted(rows, 0)
        else:
            held.add(y, u, setting.lag)
            held.obstacle = obstacle
            held.wait_longer(setting)
        if is_last and obstacle is not None:
            outcome = "starts all the same" if self.ready else "goes on waiting"
            warn(f"after {self._samples} samples, {obstacle}; the estimator {outcome}")
        return self.theta

    def _fill(self, y: Array, u: Array, theta: Array, error: Array, std: Array | None) -> None:
        k, held = 0, self._start_up
        last = (
            next((value for value in held.y[::-1] if not np.isnan(value)), None) if held else None
        )
        while k < len(y) and not self.ready:
            value = y.item(k)
            theta[k], error[k] = (
                self._collect(value, u.item(k)),
                value - (value if last is None else last),
            )
            if std is not None:
                std[k] = self.std
            k, last = k + 1, last if np.isnan(value) else value
        before = self._parts()
        super()._fill(y[k:], u[k:], theta[k:], error[k:], None if std is None else std[k:])
        if not self._reviews and not before["noise_samples"]:
            self._audit_guess(Estimate.of(before), np.hstack([y, u, error]))

    def _work(self) -> int:
        return 20 * (self._form.n + 1) ** 3 * (self._n_parameters + 1) ** 2

    def _layout(self) -> Layout:
        return self._setting.layout

    def _snapshot(self) -> dict[str, Any]:
        return super()._snapshot() | {
            "offset_at_input": self._offset_at_input,
            "start_up": None if self._start_up is None else self._start_up.fields(),
            "held": self._rows[: self._n_held] if len(self._rows) else None,
            "review_due": self._due,
            "audit_due": self._audit_due,
            "audited_std": self._audited_std,
        }

    def _restore(self, snapshot: dict[str, Any]) -> None:
        # A file of version 1 has neither a test nor samples for a review.
        reviews = self._reviews and snapshot["start_up"] is None
        if "monitor" not in snapshot:
            unwatched: dict[str, Any] = {"held": None, "review_due": 0 if reviews else NEVER}
            unwatched |= {"audit_due": NEVER, "audited_std": np.zeros(self._n_parameters)}
            snapshot = unwatched | self._setting.blank() | snapshot
        held = None if snapshot["start_up"] is None else StartUp.from_fields(snapshot["start_up"])
        rows = snapshot["held"]
        rows = None if rows is None else _checks.series(rows, "held", 3, nan_ok=True)
        dues = [
            _checks.integer(snapshot[key], key, 0, NEVER) for key in ("review_due", "audit_due")
        ]
        self._rebuild(_checks.flag(snapshot["offset_at_input"], "offset_at_input"))
        super()._restore(snapshot)
        self._keep(rows, *dues)
        self._audited_std = _checks.vector(snapshot["audited_std"], "audited_std", len(self.theta))
        self._start_up = held

    def _export_options(self) -> dict[str, Any]:
        if not self.ready:
            raise ValueError(
                "a TransferFunctionEstimator can be exported only once it has started, since "
                f"start-up runs in Python; after {self._samples} samples, {self.status}. Run it on "
                "more data until `ready` is true, or give it a guess as initial="
            )
        setting = {"delay": self._setting.delay, "Q": self._setting.Q}
        return self._options | setting | {"offset_at_input": self._offset_at_input}


def _delay_in_samples(delay: float, dt: float) -> float:
    if delay / dt > _limits.DELAY_STATES:
        raise ValueError(
            f"delay, in samples, must be at most {_limits.DELAY_STATES}; got {delay / dt:g}"
        )
    return float(sum(whole_samples(np.array(delay), dt)))
