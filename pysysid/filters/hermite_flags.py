"""The flags of the steps whose posterior a short series cannot hold, and the warning of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._errors import warn
from .._native import hermite as native

Flags = NDArray[np.uint8]

# By the field of a result: the core's bit, and what it means.
REASONS = {
    "bad_shape": (native.BAD_SHAPE, "it has separate modes or very long tails"),
    "far_out": (native.FAR_OUT, "a measurement lies far out in the prediction's tail"),
    "collapsed": (native.COLLAPSED, "its variance collapses onto a set too thin for the nodes"),
}
DOUBTS = native.BAD_SHAPE | native.FAR_OUT | native.COLLAPSED


def fields(flags: Flags) -> dict[str, NDArray[np.bool_]]:
    """The fields of a result that the bits stand for."""
    bits = {name: bit for name, (bit, _) in REASONS.items()}
    bits |= {"flagged": DOUBTS, "fell_back": native.FELL_BACK}
    return {name: flags & bit != 0 for name, bit in bits.items()}


def warn_of(flags: int, where: str) -> None:
    reasons = "; ".join(reason for bit, reason in REASONS.values() if flags & bit)
    advice = ", or for outliers a gate or a StudentT noise" * bool(flags & native.FAR_OUT)
    warn(
        f"a Hermite series cannot hold the posterior at {where}: {reasons}. The estimates there "
        f"and soon after may be wrong; see `flagged`. Use ParticleFilter{advice}"
    )


def warn_of_series(flags: Flags) -> None:
    """Of the flags (N, T) of many series, if there are any."""
    tally = Tally()
    tally.add(flags.ravel(), 0)
    if tally.count:
        series, step = divmod(tally.first, flags.shape[1])
        warn_of(tally.reasons, f"step {step} of series {series}{tally.others}")


@dataclass
class Tally:
    """The flagged steps of a record, which comes in blocks."""

    count: int = 0
    first: int = 0
    reasons: int = 0

    def add(self, flags: Flags, start: int) -> None:
        if flags.any() and len(steps := np.flatnonzero(flags & DOUBTS)):
            self.first = self.first if self.count else start + int(steps[0])
            self.count += len(steps)
            self.reasons |= int(np.bitwise_or.reduce(flags))

    @property
    def others(self) -> str:
        return f" and {self.count - 1:,} more" * (self.count > 1)

    def warn(self) -> None:
        if self.count:
            warn_of(self.reasons, f"step {self.first}{self.others}")
