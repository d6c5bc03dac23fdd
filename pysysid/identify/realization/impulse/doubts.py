"""What the user should know about a model of samples: warnings, and lesser findings."""

from collections.abc import Iterable

import numpy as np
import scipy

from ...._errors import warn
from ...estimation.evidence import Evidence
from .criterion import DOUBT, STATE_PRICE, channel_score, variance
from .forms import Samples
from .modes import Mode, Modes, has_constant, multiplicities_of
from .noise import WHITE
from .projection import SPARE_FOR_NOISE, Candidate
from .spread import UNEVEN

# A repeated root is in doubt if distinct ones could stand for it with residues that cancel by no
# more than this factor.
CANCELLING = 1.5
# Bursts are sought over so many samples, and noise passes for one with this chance.
BURST_LENGTHS, BURST_CHANCE = (1, 4, 16), 1e-4
# A burst is grave if the errors in it reach this share of the response's range.
GRAVE = 0.25
# A model with less misfit than this plainly describes something.
PLAIN_MISFIT = 0.01


def is_only_noise(best: Candidate, noise: bool) -> bool:
    """Whether the data score better with no modes at all. With `noise`, it need not be white."""
    if best.misfit < PLAIN_MISFIT:
        return False
    score = 0.0
    for channel in best.series.channels:
        can_tell = noise and channel.count >= SPARE_FOR_NOISE
        errors = channel.noise_of(channel.values) if can_tell else WHITE
        whitened = channel.innovations(channel.values, errors)
        score += channel_score(channel, float(whitened @ whitened), 0, errors)
    return score < best.plain_score


def rivalry(best: Candidate, rivals: Iterable[Candidate]) -> list[str]:
    """A finding if another structure does almost as well; a warning if it is no more complex.

    One with no more parameters counts by its fit alone, as the price of states only breaks a tie.
    One with more always fits a little better. It counts if it all but wins, or if its further
    states would be bought by Schwarz's more lenient criterion. One that this criterion rules out
    never counts.
    """

    def states(rival: Candidate) -> float:
        return STATE_PRICE * max(rival.order - best.order, 0)

    def is_close(rival: Candidate) -> bool:
        if rival.n_parameters <= best.n_parameters:
            behind = rival.score - states(rival) - best.score
            return behind < DOUBT and _schwarz(rival) < _schwarz(best) + 2 * DOUBT
        is_bought = rival.order > best.order and _schwarz(rival) < _schwarz(best)
        return not best.is_exact and (is_bought or rival.score < best.score + STATE_PRICE)

    def is_grave(rival: Candidate) -> bool:
        behind = rival.score + states(rival) - best.score
        return rival.n_parameters <= best.n_parameters and behind < DOUBT

    others = (rival for rival in rivals if _words(rival.modes) != _words(best.modes))
    if not (close := sorted(filter(is_close, others), key=lambda rival: rival.score)):
        return []
    rival = next(filter(is_grave, close), close[0])
    finding = (
        f"the data hardly tell the chosen structure, {_words(best.modes)}, from "
        f"{_words(rival.modes)}, and std holds only if the choice is right. See candidates, and "
        "give multiplicities if you know them"
    )
    if is_grave(rival):
        warn(finding)
    return [finding]


def _schwarz(candidate: Candidate) -> float:
    return candidate.series.redundancy * candidate.schwarz_price + sum(
        Evidence(channel.count).criterion(
            variance(channel, part.rss, candidate.parameters_each), noise.n_parameters
        )
        for channel, part, noise in candidate.each()
    )


def _words(modes: Modes) -> str:
    pairs = sum(mode.copies == 2 for mode in modes)
    kinds = [f"{pairs} conjugate pair(s)"] * bool(pairs) + ["a constant"] * has_constant(modes)
    return (
        f"multiplicities {multiplicities_of(modes)}" + " with " * bool(kinds) + " and ".join(kinds)
    )


def warn_of_close_poles(best: Candidate, radii: list[float], form: Samples) -> None:
    """Of a repeated pole that two ordinary poles close together would mimic."""
    for (mode, weights), radius in zip(best.weighted_modes(), radii, strict=True):
        sizes = np.linalg.norm(weights, axis=1)
        if mode.multiplicity > 1 and sizes[-1] < CANCELLING * radius / UNEVEN * sizes[-2]:
            is_trend = not mode.root.imag and _rises_to_the_end(mode, best.series.length)
            advice = (
                "It has not peaked when w ends, so it may only trace a level or drift: give order, "
                "and constant=True if w settles"
                if is_trend
                else "A longer or quieter record would tell"
            )
            warn(
                f"the repeated pole {_pole(form, mode.root)} may well be distinct poles up to "
                f"{radius * abs(form.slope(mode.root)):.2g} from it, which its std does not "
                f"cover. {advice}"
            )


def _rises_to_the_end(mode: Mode, length: int) -> bool:
    """Whether its highest term still grows at the last sample."""
    return abs(mode.root) * length > length - mode.multiplicity + 1


def growth(best: Candidate, form: Samples) -> list[str]:
    """A finding if a mode grows in a response that dies down; a warning if markedly."""
    root = max((mode.root for mode in best.modes), key=abs)
    if form.pole(root).real <= 0 or best.is_exact or not best.series.dies_down:
        return []
    finding = (
        f"the pole {_pole(form, root)} is unstable, though w dies down: it may follow drift or "
        "hum. Cut the record where the response ends, or give order"
    )
    if best.n_growing:
        warn(finding)
    return [finding]


def _pole(form: Samples, root: complex) -> str:
    pole = form.pole(root)
    return f"{pole.real:.4g}" + f" +- {abs(pole.imag):.4g}i" * bool(pole.imag)


def bursts(best: Candidate, form: Samples) -> list[str]:
    """A finding if the errors gather in time as their noise model cannot; a warning if grave."""
    least, worst = BURST_CHANCE, None
    for c, column in enumerate(best.innovations().T):
        times = np.flatnonzero(~np.isnan(column))
        sums = np.cumsum(np.append(0.0, column[times] ** 2))
        for length in (n for n in BURST_LENGTHS if n <= len(times)):
            k = int(np.argmax(sums[length:] - sums[:-length]))
            chance = best.series.count * scipy.special.chdtrc(length, sums[k + length] - sums[k])
            if chance < least:
                least, worst = chance, (c, times[k])
    if worst is None:
        return []
    c, first = worst
    time = form.t0 + form.dt * (best.series.start + first)
    finding = (
        f"the errors near time {time:.6g} are too large for noise, so std may be too small. If the "
        "system is still driven or is disturbed there, cut those samples or set them to NaN"
    )
    size = np.nanmax(abs(best.residual()[:, c]))
    if size > GRAVE * np.ptp(best.series.channels[c].values):
        warn(finding)
    return [finding]
