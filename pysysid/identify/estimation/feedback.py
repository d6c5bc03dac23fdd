"""What a long autoregression shows of data that may have been taken in closed loop."""

from functools import cached_property

import numpy as np
import scipy

from ..._checks import Array
from .evidence import LONGEST_AUTOREGRESSION, Colour, Evidence
from .signals import Signals, hold_gaps
from .windows import Windows, regress

LONGEST_PAST = 15
WINDOWS_PER_REGRESSOR = 4
# An input whose own past leaves less than this share of its variance is a programmed signal.
PREDICTABLE = 1e-9
# An input follows the outputs if they leave less than this share of what its own past leaves.
DICTATED = 0.01
# How often noise alone passes for an output's noise coming back in the inputs.
FALSE_FEEDBACK = 0.01

ONLY_CONTROLLER = (
    "the input follows from the outputs, as under feedback with nothing else to move it: the data "
    "then show the controller, not the plant. Add a signal to the set point or to the input"
)


class Loop:
    """Tests of whether the outputs drive the inputs. `windows` are the signals', if at hand."""

    def __init__(self, signals: Signals, windows: Windows | None = None) -> None:
        if signals.has_gaps:  # interpolation would pass for feedback
            windows = Windows(signals.with_outputs([hold_gaps(run.y) for run in signals.runs]))
        self._signals, self._windows = signals, windows or Windows(signals)
        self._past = _affordable_past(self._windows) * (signals.m > 0)
        # The inputs get the longer past, since an output also remembers old inputs.
        self._recent = max(self._past // 4, 1)

    @cached_property
    def has_feedback(self) -> bool:
        """Whether earlier outputs help to predict the inputs, beyond the inputs' own past."""
        if self._past < 2:
            return False
        windows, alone = self._windows, self._alone
        evidence = Evidence(windows.count(self._past + 1) - self._past * windows.m)
        ratios = (self._left(self._past - self._recent, self._past) / alone)[alone > PREDICTABLE]
        helps = (evidence.criterion(ratios, self._recent * windows.p + 2) < 0).any()
        return bool(helps) and self._passes_on_noise()

    def _passes_on_noise(self) -> bool:
        """Whether later inputs tell of what a long ARX model leaves of an output.

        A held input is no autoregression, so outputs help to predict it in an open loop too.
        """
        windows, now = self._windows, self._past - self._recent
        covariance, past = windows.covariance(self._past + 1), windows.outputs(0, now)
        present = windows.outputs(now, now + 1)
        without, given = (
            _unexplained(covariance, np.append(windows.inputs(0, end), past), present)
            for end in (now + 1, self._past + 1)
        )
        chance = scipy.special.chdtri(self._recent * windows.m, FALSE_FEEDBACK)
        return bool((windows.count(self._past + 1) * np.log(without / given) > chance).any())

    def shows_only_controller(self) -> bool:
        """Whether the outputs dictate an input.

        Through a feedthrough they also seem to in an open loop without noise. But a cause is a
        simpler process than its effect, and a controller's output is not white or held.
        """
        if self._past < 2:
            return False
        left = self._left(self._past - self._recent, self._past + 1)
        dictated = np.flatnonzero((self._alone > PREDICTABLE) & (left < DICTATED * self._alone))
        if not dictated.size or self.has_feedback:
            return bool(dictated.size)
        runs = self._signals.excerpt().runs
        cause = max(Colour.of([run.y[:, i] for run in runs]).order for i in range(self._signals.p))
        evidence = Evidence.of(run.u[:, 0] for run in runs)
        for j in dictated if cause < LONGEST_AUTOREGRESSION else ():
            colour, moves = Colour.of([run.u[:, j] for run in runs]), np.diff(runs[0].u[:, j]) != 0
            is_coloured = evidence.criterion(colour.share, colour.order + 3) < 0
            is_no_simpler = colour.order >= min(cause, max(cause / 2, 3))
            if is_coloured and is_no_simpler and moves.mean() > 0.6:
                return True
        return False

    def feedthrough_effect(self) -> float:
        """By what share of the outputs a long ARX model's response changes if it may have a D.

        A plant's own D changes it little, since earlier inputs can stand in for the present one.
        The inverse of a controller is another system altogether.
        """
        windows, past = self._windows, self._past
        u = max((run.u for run in self._signals.excerpt().runs), key=len)[:4096, :-1]
        spectrum = np.fft.rfft(u, axis=0)[1:, :, None]
        delays = np.exp(
            -2j * np.pi / len(u) * np.outer(1 + np.arange(len(spectrum)), np.arange(past, -1, -1))
        )
        covariance, now, responses = (
            windows.covariance(past + 1),
            windows.outputs(past, past + 1),
            [],
        )
        for count in (past * windows.channels, past * windows.channels + windows.m):
            both, taps = np.append(np.arange(count), now), np.zeros((windows.p, len(covariance)))
            taps[:, :count] = regress(covariance[both][:, both], count)[0]
            B, A = np.split(
                np.tensordot(delays, taps.reshape(windows.p, past + 1, -1), (1, 1)), [windows.m], 2
            )
            responses.append(np.linalg.solve(np.eye(windows.p) - A, B @ spectrum))
        return float(np.linalg.norm(responses[0] - responses[1]) / np.linalg.norm(responses[1]))

    @cached_property
    def _alone(self) -> Array:
        return self._left(0, 0)

    def _left(self, first: int, last: int) -> Array:
        """Each input's variance, given the inputs' past and the outputs `first` to `last` - 1."""
        windows, past = self._windows, self._past
        sources = np.append(windows.inputs(0, past), windows.outputs(first, last))
        return _unexplained(windows.covariance(past + 1), sources, windows.inputs(past, past + 1))


def predicts_like_long_arx(windows: Windows, variances: Array) -> bool:
    """Whether errors of these `variances` are, by Akaike's criterion, those of a long ARX model."""
    if (past := _affordable_past(windows)) < 2:
        return False
    regressors, now = np.arange(past * windows.channels), windows.outputs(past, past + 1)
    ratios = _unexplained(windows.covariance(past + 1), regressors, now) / variances
    evidence = Evidence(windows.count(past + 1))
    return bool(evidence.criterion(ratios, len(regressors), akaike=True).mean() > 0)


def _affordable_past(windows: Windows) -> int:
    past = LONGEST_PAST
    while past and windows.count(past + 1) < WINDOWS_PER_REGRESSOR * past * windows.channels:
        past -= 1
    return past


def _unexplained(covariance: Array, sources: np.ndarray, targets: np.ndarray) -> Array:
    """The variance that the `sources` leave in each of the `targets`."""
    both = np.append(sources, targets)
    return regress(covariance[both][:, both], len(sources))[1].diagonal()
