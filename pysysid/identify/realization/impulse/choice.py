"""From a sequence, and what the user knows of its structure, to the chosen model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .... import _checks
from ...._checks import Array
from ...._errors import NumericalError, warn
from ..hankel_svd import HankelSVD, check_order, decompose, read_order
from .doubts import is_only_noise
from .forms import Form, Samples
from .modes import has_constant
from .onset import opening, search_from_onset
from .projection import Candidate, Series
from .prony import prony
from .search import PoleSearch

# With no more values than this, a poor fit more likely lacks poles than shows noise.
FEW_VALUES = 16


class Asked(NamedTuple):
    """The structure that the user gives. None leaves a part to the data."""

    order: int | None
    multiplicities: tuple[int, ...] | None
    constant: bool | None

    @classmethod
    def of(
        cls, order: int | None, multiplicities: Sequence[int] | None, constant: bool | None = False
    ) -> "Asked":
        """From the arguments, checked."""
        order = None if order is None else _checks.integer(order, "order", 1)
        constant = None if constant is None else _checks.flag(constant, "constant")
        if multiplicities is None:
            return cls(order, None, constant)
        if not np.iterable(multiplicities):
            raise TypeError(
                f"multiplicities must be a sequence of integers; got {multiplicities!r}"
            )
        each = [_checks.integer(m, f"multiplicities[{i}]", 1) for i, m in enumerate(multiplicities)]
        if not each:
            raise ValueError("multiplicities must hold at least one integer; got none")
        if order not in (None, sum(each)):
            raise ValueError(f"multiplicities must add up to order={order}; got {tuple(each)}")
        if constant and 1 not in each:
            raise ValueError(f"multiplicities must hold a 1 for the constant; got {tuple(each)}")
        return cls(sum(each), tuple(sorted(each, reverse=True)), constant)


@dataclass
class Choice:
    """The winner, its rivals and the Hankel matrix. `findings` are too slight to warn of."""

    best: Candidate
    rivals: list[Candidate]
    svd: HankelSVD
    converged: bool | None = None
    is_partial: bool = False  # whether the order that was given leaves out modes
    findings: list[str] = field(default_factory=list)


def by_prony(values: Array, form: Form, asked: Asked) -> Choice:
    """By linear prediction, from the first value on and with white errors."""
    if asked.constant:
        raise ValueError('constant=True needs method="pencil"; "prony" holds no pole in place')
    series = Series(values, is_sampled=isinstance(form, Samples))
    svd = decompose(series.filled()[:, :, None], asked.order)
    check_order(svd, asked.order, form.argument)
    if series.has_gaps and asked.order is None:
        raise ValueError('method="prony" cannot read the order across gaps: give order')
    order = asked.order or read_order(svd, form.argument)
    best, rivals = prony(series, order, asked.multiplicities)
    _check_for_modes(_found(best), form, noise=False)
    return Choice(_found(best), rivals, svd)


def by_search(values: Array, form: Form, asked: Asked) -> Choice:
    """By fitting rival structures. Samples may start late, and have a noise model."""
    order, is_sampled = asked.order, isinstance(form, Samples)

    def new_search(series: Series) -> PoleSearch:
        search = PoleSearch(series, order, asked.constant)
        check_order(search.svd, order, form.argument)
        return search

    if is_sampled:
        search, unaided = search_from_onset(values, order, new_search)
    else:
        search = new_search(Series(values, is_sampled=False))
        search.start()
        unaided = search.free()
    if unaided and order is None and asked.constant is None and _is_offset(unaided):
        unaided = search.held_to_constant(unaided)
    if unaided and order is not None and search.is_short_of_modes(unaided):
        search = PoleSearch(search.series, order, asked.constant, is_partial=True)
        search.series.redundancy = 1.0
        search.start([unaided])
        unaided = search.free()
    best = unaided
    is_open = unaided is None or (_is_open(unaided, form) and not search.stands_out(unaided))
    if asked.multiplicities is not None:
        best = search.with_multiplicities(asked.multiplicities)
    elif order is not None:
        best = search.of_order(order, interpolate=is_open)
        if (
            best
            and unaided
            and not is_open
            and unaided.order < order
            and unaided.score < best.score
        ):
            warn(
                f"order {order} is beyond the rank that {form.argument} shows above its noise: "
                f"order {unaided.order} fits as well, so some poles may mean nothing"
            )
    elif is_open:
        full = search.of_order(min(search.max_order, search.svd.rank), interpolate=True)
        if best is None or not (full and full.has_faint_mode):
            best = full
            warn(
                f"{search.series.count} {form.noun} are too few to confirm the order: the model "
                f"has the most poles that they determine. Give more {form.noun}, or the order"
            )
    best, converged = search.polished(_found(best))
    if search.is_cut_short:
        warn(
            f"the search for the structure was cut short, as {form.argument} does not look like a "
            "sum of a few modes. Keep only the free response, or give order"
        )
    elif not converged:
        warn("the search for the poles did not converge; try another order")
    _check_for_modes(min(best, unaided or best, key=lambda c: c.score), form, search.noise)
    converged &= not search.is_cut_short
    choice = Choice(best, list(search.pool.values()), search.svd, converged, search.is_partial)
    if search.is_partial:
        choice.findings.append(
            f"order {order} leaves out modes that {form.argument} shows. The model is the nearest "
            "by least squares"
        )
    if driven := opening(best).driven:
        choice.findings.append(
            f"{driven} sample(s) before the delay ends are neither at rest nor follow the modes, "
            "as under a blow of some length or a feedthrough. The model leaves them out"
        )
    return choice


def _is_offset(best: Candidate) -> bool:
    """Whether its errors are mostly their mean, as when noise that drifts has hidden a level."""
    if has_constant(best.modes) or best.noises == best.series.white:
        return False
    errors = best.residual()
    return bool((abs(np.nanmean(errors, axis=0)) > np.nanstd(errors, axis=0)).any())


def _is_open(best: Candidate, form: Form) -> bool:
    """Whether the values ran out before any model was borne out by them."""
    series, (small, large) = best.series, form.misfit_bounds
    spare = series.count - (len(series.channels) + 1) * best.order
    return series.count <= FEW_VALUES and best.misfit > (small if spare <= 2 else large)


def _check_for_modes(best: Candidate, form: Form, noise: bool) -> None:
    if is_only_noise(best, noise):
        warn(
            f"no mode in {form.argument} stands out from the noise; the poles may mean nothing"
            + ". If the system is excited more than once, keep one free response" * noise
        )


def _found(best: Candidate | None) -> Candidate:
    if best is None:
        raise NumericalError("no model of that structure fits: its modes overflow or coincide")
    return best
