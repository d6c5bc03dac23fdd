"""`TransferFunctionEstimator`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks
from ..._base import pack
from ..._checks import Array
from ..._errors import warn
from ..._native.online import MAX_POLES, TransferCore
from ...identify.transfer import checked_orders, surplus_pairs
from ...models.transfer_function import TransferFunction
from ...records.record import Record
from ..base import Estimator, History, at_most, kept_covariance
from . import start_up
from .forms import THETA_FORMS, ThetaForm
from .prior import Prior, Setting, from_guess
from .start_up import StartUp


class TransferFunctionEstimator(TransferCore, Estimator):
    """Tracks a continuous transfer function from its held input and noisy output.

    A second-order filter runs on the plant's state, an offset and the coefficients together
    (Kawazoe, 1971). Without `initial` it starts itself: it holds the first samples and fits them
    now and then until the fit is precise, and `ready` becomes true. A `step` that fits takes
    tens of milliseconds or more; the others take microseconds.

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
    ) -> None:
        n, m = checked_orders(n_poles, n_zeros)
        at_most(n, "n_poles", MAX_POLES)
        self._form = ThetaForm(_checks.choice(form, "form", THETA_FORMS), n, m)
        if form == "cascade" and (n < 2 or m == n):
            raise ValueError(
                'form="cascade" needs at least 2 poles and fewer zeros than poles; '
                f'got {n} and {m}. Use "direct" or "factored"'
            )
        size = len(self._form.names())
        drift, self._drift = kept_covariance(drift, "drift", size)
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
            "dt": _checks.number(dt, "dt", above=0),
            "form": form,
            "discretization": _checks.choice(discretization, "discretization", ("exact", "euler")),
            "initial": initial,
            "P0": P0,
            "R": None if R is None else _checks.number(R, "R", above=0),
            "drift": drift,
        }
        self.reset()

    @property
    def ready(self) -> bool:
        """Whether start-up is over. Until then `theta` is the latest fit, or zeros before any."""
        return self._start_up is None

    @property
    def status(self) -> str:
        """Either "ready", or what start-up is waiting for."""
        return "ready" if self._start_up is None else self._start_up.obstacle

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

        During start-up this warns, or raises ValueError if there is no fit yet.
        """
        self._require_estimate()
        if not self.ready:
            warn(f"start-up is not over, so the model is provisional: {self.status}")
        state = self._parts()
        point = state["origin"]
        point[0 if self._offset_at_input else 1] += state["mean"][self._form.n]
        return TransferFunction(*self._form.polynomials(self.theta), dt=0, u0=point[0], y0=point[1])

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
        or if a first run from `initial` settles on values that its samples refute.
        """
        y, u = self._record_arrays(y, u)
        guess = self.theta if self.ready and not self._samples else None
        history = self._history(y, u, _checks.flag(std, "std"))
        if not self.ready and len(y) >= start_up.SURPLUS_SAMPLES:
            warn(f"start-up is not over after {self._samples} samples: {self.status}")
        if guess is not None and start_up.is_misled(self._setting(), y, u, guess, self.theta):
            warn(
                "the filter has settled on wrong values: others fit these samples far better, so "
                "initial was too far off. Leave it out, and the estimator starts itself"
            )
        return history

    def _has_estimate(self) -> bool:
        return self._start_up is None or self._start_up.has_estimate

    def _require_estimate(self) -> None:
        if not self._has_estimate():
            raise ValueError(f"there is no estimate after {self._samples} samples: {self.status}")

    def _setting(self) -> Setting:
        euler = self._options["discretization"] == "euler"
        dt, R = self._options["dt"], self._options["R"]
        return Setting(self._form, dt, euler, R, self._drift, self._system)

    def _rebuild(self, offset_at_input: bool) -> None:
        form, setting = self._form, self._setting()
        kind, adapts = THETA_FORMS.index(form.name), setting.R is None
        self._build(kind, form.n, form.m, setting.dt, setting.euler, adapts, offset_at_input)
        self._offset_at_input = offset_at_input

    def _adopt(self, prior: Prior) -> None:
        self._rebuild(prior.offset_at_input)
        self._set_state(pack(prior.state, self._layout(), nan_ok=True))

    def _begin(self) -> None:
        self._rebuild(offset_at_input=False)
        initial = self._options["initial"]
        if initial is not None and (prior := self._guessed(initial)) is not None:
            self._adopt(prior)
            self._start_up = None
        else:
            count = self._form.n + self._form.m + 1
            self._start_up = StartUp(start_up.SAMPLES_PER_COEFFICIENT * count)

    def _guessed(self, initial: Any) -> Prior | None:
        theta, origin = initial, np.zeros(2)
        if isinstance(initial, TransferFunction):
            theta, origin = self._theta_of(initial), np.array([initial.u0, initial.y0])
        if not self._form.polynomials(theta)[0].any() and self._P0 is None:
            raise ValueError("initial has a numerator of zero, which gives no scale: pass P0 too")
        with np.errstate(all="ignore"):
            return from_guess(self._setting(), theta, self._P0, origin)

    def _theta_of(self, model: TransferFunction) -> Array:
        form = self._form
        if model.dt or model.delay or len(model.den) != form.n + 1 or len(model.num) > form.m + 1:
            raise ValueError(
                f"initial must be continuous, without delay, with {form.n} pole(s) and at most "
                f"{form.m} zero(s); got {model}"
            )
        if not form.is_real(model.num, model.den):
            raise ValueError(f'initial must have real poles and zeros for form="{form.name}"')
        return form.nearest(model.num, model.den)

    def _collect(self, y: float, u: float) -> Array:
        """A step during start-up. Nothing changes until any fit is done, so Ctrl-C is safe."""
        held = self._start_up
        if len(held.y) + 1 < held.due:
            held.add(y, u)
            self._samples += 1
            return self.theta
        prior, obstacle = start_up.attempt(
            self._setting(), np.append(held.y, y), np.append(held.u, u)
        )
        is_last = held.due >= start_up.LONGEST_RECORD
        if prior is not None:
            self._adopt(prior)
            held.has_estimate = True
        self._samples += 1
        if obstacle is None or (is_last and prior is not None and obstacle == start_up.VAGUE):
            self._start_up = None
        else:
            held.add(y, u)
            held.obstacle = obstacle
            held.wait_longer()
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
        super()._fill(y[k:], u[k:], theta[k:], error[k:], None if std is None else std[k:])

    def _work(self) -> int:
        return 20 * (self._form.n + 1) ** 3 * (self._n_parameters + 1) ** 2

    def _layout(self) -> dict[str, tuple[int, ...]]:
        n, p = self._form.n, self._n_parameters
        return {
            "mean": (n + 1 + p,),
            "covariance": (n + 1 + p, n + 1 + p),
            "noise_variance": (),
            "least_noise_variance": (),
            "noise_samples": (),
            "origin": (2,),
            "vague_variances": (n + 1,),
            "drift": (p + 1, p + 1),
            "drift_ceiling": (p + 1,),
        }

    def _snapshot(self) -> dict[str, Any]:
        held = None if self._start_up is None else self._start_up.fields()
        return super()._snapshot() | {"offset_at_input": self._offset_at_input, "start_up": held}

    def _restore(self, snapshot: dict[str, Any]) -> None:
        held = None if snapshot["start_up"] is None else StartUp.from_fields(snapshot["start_up"])
        self._rebuild(_checks.flag(snapshot["offset_at_input"], "offset_at_input"))
        super()._restore(snapshot)
        self._start_up = held

    def _export_options(self) -> dict[str, Any]:
        if not self.ready:
            raise ValueError(
                "a TransferFunctionEstimator can be exported only once it has started, since "
                f"start-up runs in Python; after {self._samples} samples, {self.status}. Run it on "
                "more data until `ready` is true, or give it a guess as initial="
            )
        return self._options | {"offset_at_input": self._offset_at_input}
