"""One realization algorithm, and its three front ends."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .... import _checks
from ...._checks import Array
from ...._errors import NumericalError, warn
from ...estimation.evidence import Evidence
from ...estimation.fit import with_findings
from ..hankel_svd import Complex, HankelSVD, check_order, decompose, read_order
from .criterion import adds_nothing, advantage, is_only_noise
from .forms import Derivatives, Form, Moments, Samples, levelled, one_channel
from .model import modal_model
from .modes import coarsenings, groupings, multiplicities_of, simple_modes
from .projection import Candidate, Series, refine
from .result import ModalFit, Structure
from .search import PoleSearch

METHODS = {"pencil": "Hankel pencil and least squares", "prony": "Prony's method"}
# Prony's method merges roots while the relative misfit stays below this, or within twice its own.
PRONY_MISFIT = 1e-7
# With no more values than this, a poor fit more likely lacks poles than shows noise.
FEW_VALUES = 16


@with_findings
def realize_impulse(
    w: ArrayLike,
    *,
    dt: float,
    t0: float = 0.0,
    order: int | None = None,
    multiplicities: Sequence[int] | None = None,
    method: str = "pencil",
) -> ModalFit:
    """A `ModalModel` from samples of a continuous impulse response, or of any free decay.

    Parameters
    ----------
    w : (T,)
        ``w[k] = w(t0 + k dt)``. Order n needs at least 2n samples.
    dt, t0 : float
        The sample time, and the time of the first sample after the impulse.
    order : int, optional
        The number of poles, counted with multiplicity. Found from the data by default.
    multiplicities : sequence of int, optional
        One for each distinct pole, in any order; a repeated conjugate pair counts twice, as in
        (2, 2). Found from the data by default.
    method : "pencil" or "prony"
        "pencil" starts from the Hankel matrix's singular vectors and fits rival structures by
        least squares. "prony" takes the roots of a linear prediction and merges close ones, with
        no iteration: it is for data that are almost free of noise.

    Returns
    -------
    Fit
        With the poles' standard errors in `std`, the structures tried in `candidates`, and
        `plot`, `plot_singular_values` and `plot_stabilization`.
    """
    form = Samples(_checks.number(dt, "dt", above=0), _checks.number(t0, "t0"))
    return _realize(one_channel(w, "w"), form, order, multiplicities, method)


@with_findings
def realize_derivatives(
    c: ArrayLike,
    *,
    t0: float = 0.0,
    order: int | None = None,
    multiplicities: Sequence[int] | None = None,
    method: str = "pencil",
) -> ModalFit:
    """A `ModalModel` from `c` (K,), where c[k] is the impulse response's k-th derivative at `t0`.

    Order n needs 2n values, and more to show that n is right. The other arguments and the result
    are those of `realize_impulse`.
    """
    values, growth = levelled(one_channel(c, "c"))
    form = Derivatives(growth, _checks.number(t0, "t0"))
    return _realize(values, form, order, multiplicities, method)


@with_findings
def realize_moments(
    c: ArrayLike,
    *,
    order: int | None = None,
    multiplicities: Sequence[int] | None = None,
    method: str = "pencil",
) -> ModalFit:
    """A `ModalModel` from `c` (K,), where ``c[k] = (-1)**k / k! * integral of w(t) t**k``.

    These moments of a stable system are the Taylor coefficients of G(s) at zero; `impulse_moments`
    computes them from samples. Order n needs 2n values, and more to show that n is right. The
    other arguments and the result are those of `realize_impulse`.
    """
    values, growth = levelled(one_channel(c, "c"))
    return _realize(values, Moments(growth), order, multiplicities, method)


def _realize(
    values: Array, form: Form, order: int | None, multiplicities: Sequence[int] | None, method: str
) -> ModalFit:
    _checks.choice(method, "method", METHODS)
    order, wanted = _structure_asked(order, multiplicities)
    if not values.any():
        raise ValueError(f"{form.argument} is all zeros, so it has no poles to find")
    if order is not None and len(values) < 2 * order:
        raise ValueError(
            f"{form.argument} has too few {form.noun}: order {order} needs at least {2 * order}; "
            f"got {len(values)}"
        )
    scale = abs(values).max()
    svd = decompose(values[:, None, None] / scale, order)
    series = Series(values, svd.least_order)
    check_order(svd, order, form.argument)
    if method == "prony":
        best, rivals = _by_prony(series, order or read_order(svd, form.argument), wanted)
        converged = None
    else:
        best, rivals, converged = _by_search(series, svd, form, order, wanted)
    if is_only_noise(best):
        warn(f"no mode in {form.argument} stands out from the noise; the poles may mean nothing")
    model, parameters, covariance = modal_model(best, form)
    return ModalFit(
        model=model,
        order=int(model.multiplicities.sum()),
        method=f"Realization from {form.noun}: {METHODS[method]}",
        parameters=parameters,
        covariance=covariance,
        converged=converged,
        loglik=_loglik(best) if isinstance(form, Samples) else None,
        parameter_names=tuple(_parameter_name(model.poles, i) for i in range(len(parameters))),
        singular_values=scale * svd.values,
        misfit=best.misfit,
        candidates=_ranking(best, rivals),
        _form=form,
        _values=values.copy(),
        _residual=series.scale * best.residual(),
        _svd=svd,
    )


def _structure_asked(
    order: int | None, multiplicities: Sequence[int] | None
) -> tuple[int | None, tuple[int, ...] | None]:
    order = None if order is None else _checks.integer(order, "order", 1)
    if multiplicities is None:
        return order, None
    if not np.iterable(multiplicities):
        raise TypeError(f"multiplicities must be a sequence of integers; got {multiplicities!r}")
    wanted = [_checks.integer(m, f"multiplicities[{i}]", 1) for i, m in enumerate(multiplicities)]
    if not wanted:
        raise ValueError("multiplicities must hold at least one integer; got none")
    if order not in (None, sum(wanted)):
        raise ValueError(f"multiplicities must add up to order={order}; got {tuple(wanted)}")
    return sum(wanted), tuple(sorted(wanted, reverse=True))


def _by_search(
    series: Series, svd: HankelSVD, form: Form, order: int | None, wanted: tuple[int, ...] | None
) -> tuple[Candidate, list[Candidate], bool]:
    limit = series.count // 2
    search = PoleSearch(series, svd, order or limit)
    best = unaided = search.free()
    is_open = unaided is None or (_is_open(unaided, form) and not search.stands_out(unaided))
    if wanted is not None:
        best = search.with_multiplicities(wanted)
    elif order is not None:
        best = search.of_order(order, interpolate=is_open)
        if best and unaided and not is_open and adds_nothing(best, unaided):
            warn(
                f"order {order} is beyond the rank that {form.argument} shows above its noise: "
                f"order {unaided.order} fits as well, so some poles may mean nothing"
            )
    elif is_open:
        full = search.of_order(min(limit, svd.rank), interpolate=True)
        if best is None or not (full and full.has_faint_mode):
            best = full
            warn(
                f"{series.count} {form.noun} are too few to confirm the order: the model has the "
                f"most poles that they determine. Give more {form.noun}, or the order"
            )
    best, converged = refine(_found(best), 200, 1e-13)
    if not (converged := converged or refine(best, 2, 0.1 / series.count)[1]):
        warn("the search for the poles did not converge; try another order")
    return best, list(search.pool.values()), converged


def _is_open(best: Candidate, form: Form) -> bool:
    """Whether the values ran out before any model was borne out by them."""
    count, (small, large) = best.series.count, form.misfit_bounds
    return best.misfit > (small if count - 2 * best.order <= 2 else large) and count <= FEW_VALUES


def _by_prony(
    series: Series, order: int, wanted: tuple[int, ...] | None
) -> tuple[Candidate, list[Candidate]]:
    """The characteristic polynomial by linear least squares, and close roots merged."""
    windows = np.lib.stride_tricks.sliding_window_view(series.values, order + 1)
    lower = scipy.linalg.lstsq(windows[:, :-1], -windows[:, -1])[0]
    roots = np.roots([1.0, *lower[::-1]]).astype(complex)
    if wanted is None:
        distinct = simple_modes(roots)
        starts = [distinct, *coarsenings(distinct, series.count)]
    else:
        starts = groupings(roots, wanted, series.count)
    fits = [fit for modes in starts if (fit := series.project(modes)) is not None]
    best = _found(min(fits, key=lambda fit: fit.rss, default=None))
    if wanted is None:
        best = [fit for fit in fits if fit.misfit <= max(2 * best.misfit, PRONY_MISFIT)][-1]
    return best, fits


def _found(best: Candidate | None) -> Candidate:
    if best is None:
        raise NumericalError("no model of that structure fits: its modes overflow or coincide")
    return best


def _ranking(best: Candidate, rivals: list[Candidate]) -> tuple[Structure, ...]:
    """The winner, then the best candidate for each other set of multiplicities."""
    scored = sorted(((advantage(best, rival), rival) for rival in rivals), key=lambda x: x[0])
    rows: dict[tuple[int, ...], Structure] = {}
    for score, candidate in [(0.0, best), *scored]:
        key = multiplicities_of(candidate.modes)
        rows.setdefault(key, Structure(key, candidate.misfit, score))
    return tuple(rows.values())


def _loglik(best: Candidate) -> float:
    count = best.series.count
    return Evidence(count).loglik(best.rss / count) - count * float(np.log(best.series.scale))


def _parameter_name(poles: Complex, i: int) -> str:
    if poles[i].imag < 0:
        return f"poles[{i - 1}].imag"
    return f"poles[{i}].real" if poles[i].imag else f"poles[{i}]"
