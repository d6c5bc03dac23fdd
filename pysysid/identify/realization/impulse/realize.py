"""One realization algorithm, and its three front ends."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .... import _checks
from ...._checks import Array
from ....records.record import Record
from ...estimation.evidence import Evidence
from ...estimation.fit import with_findings
from . import doubts
from .choice import Asked, Choice, by_prony, by_search
from .data import one_channel, samples
from .forms import Derivatives, Form, Moments, Samples, levelled
from .model import modal_model, pole_covariance, pole_distances, pole_parameters
from .modes import multiplicities_of
from .projection import Candidate
from .result import ModalFit, Structure
from .spread import resolutions, root_uncertainty

METHODS = {"pencil": "Hankel pencil and least squares", "prony": "Prony's method"}


@with_findings
def realize_impulse(
    w: ArrayLike | Record,
    *,
    dt: float | None = None,
    t0: float = 0.0,
    order: int | None = None,
    multiplicities: Sequence[int] | None = None,
    constant: bool | None = None,
    method: str = "pencil",
) -> ModalFit:
    """Find a `ModalModel` from samples of a continuous impulse response, or of any free decay.

    The noise may be coloured, or grow with the response. If the response starts after the first
    sample, the model has that time as its `delay`.

    Parameters
    ----------
    w : (T,), (T, n_outputs) or a Record
        ``w[k] = w(t0 + k dt)``, with NaN where not measured. Channels share their poles. Order n
        needs at least 2n samples of one channel.
    dt, t0 : float
        The sample time, and the time of the first sample after the impulse. A record has its own
        times, to which `t0` is added.
    order : int, optional
        The number of poles, counted with multiplicity. Found from the data by default.
    multiplicities : sequence of int, optional
        One for each distinct pole, in any order; a repeated conjugate pair counts twice, as in
        (2, 2). Found from the data by default.
    constant : bool, optional
        Whether the response settles at a level other than zero. That is a pole held at exactly
        zero, which counts in `order` and `multiplicities`. Found from the data by default.
    method : "pencil" or "prony"
        "pencil" starts from the Hankel matrix's singular vectors and fits candidate structures by
        least squares. "prony" takes the roots of a linear prediction and merges close ones, with
        no iteration: it is for data that are almost free of noise, and start at once.

    Returns
    -------
    ModalFit
        With the poles' standard errors in `std`, the structures tried in `candidates`, and
        `plot`, `plot_singular_values` and `plot_stabilization`.

    References
    ----------
    Murata, S. On determining the parameters of a linear time-invariant system from its impulse
    response (in Japanese; title translated).

    Hua, Y. and Sarkar, T. K. (1990). Matrix pencil method for estimating parameters of
    exponentially damped/undamped sinusoids in noise. *IEEE Transactions on Acoustics, Speech, and
    Signal Processing* 38(5), 814-824.

    Golub, G. H. and Pereyra, V. (1973). The differentiation of pseudo-inverses and nonlinear least
    squares problems whose variables separate. *SIAM Journal on Numerical Analysis* 10(2), 413-432.

    Examples
    --------
    A vibration at 4 Hz that decays at the rate 0.8, in noise:

    >>> t = 0.01 * np.arange(300)
    >>> w = np.exp(-0.8 * t) * np.sin(2 * np.pi * 4 * t)
    >>> fit = ps.realize_impulse(w + np.random.default_rng(0).normal(0, 0.01, 300), dt=0.01)
    >>> modes = fit.modes()
    >>> print(fit.order, modes.frequency.round(2), modes.damping.round(3))
    2 [4.] [0.032]
    """
    asked = Asked.of(order, multiplicities, constant)
    values, form, names = samples(w, dt, t0)
    return _realize(values, form, asked, method, names)


@with_findings
def realize_derivatives(
    c: ArrayLike,
    *,
    t0: float = 0.0,
    order: int | None = None,
    multiplicities: Sequence[int] | None = None,
    method: str = "pencil",
) -> ModalFit:
    """Find a `ModalModel` from the derivatives of an impulse response at one time.

    Parameters
    ----------
    c : (K,)
        ``c[k]`` is the k-th derivative. Order n needs 2n values, and more to show that n is right.
    t0 : float
        The time at which the derivatives are taken.
    order, multiplicities, method
        As for `realize_impulse`.

    Returns
    -------
    ModalFit

    References
    ----------
    Murata, S. On determining the parameters of a linear time-invariant system from its impulse
    response (in Japanese; title translated).

    Examples
    --------
    The derivatives of t exp(-t) at zero show a double pole at -1:

    >>> model = ps.realize_derivatives([0, 1, -2, 3, -4, 5]).model
    >>> print(model.poles.real.round(3), model.multiplicities)
    [-1.] [2]
    """
    values, growth = levelled(one_channel(c, "c"))
    form = Derivatives(growth, _checks.number(t0, "t0"))
    return _realize(values[:, None], form, Asked.of(order, multiplicities), method)


@with_findings
def realize_moments(
    c: ArrayLike,
    *,
    order: int | None = None,
    multiplicities: Sequence[int] | None = None,
    method: str = "pencil",
) -> ModalFit:
    """Find a `ModalModel` from the moments of a stable system's impulse response w.

    Parameters
    ----------
    c : (K,)
        ``c[k] = (-1)**k / k! * integral of w(t) t**k``. These are the Taylor coefficients of G(s)
        at zero; `impulse_moments` computes them from samples. Order n needs 2n values, and more
        to show that n is right.
    order, multiplicities, method
        As for `realize_impulse`.

    Returns
    -------
    ModalFit

    References
    ----------
    Murata, S. On determining the parameters of a linear time-invariant system from its impulse
    response (in Japanese; title translated).

    Examples
    --------
    The Taylor coefficients of 1 / (s + 1) + 1 / (s + 2):

    >>> c = [(-1) ** k * (1 + 0.5 ** (k + 1)) for k in range(6)]
    >>> print(ps.realize_moments(c).model.poles.real.round(3))
    [-1. -2.]
    """
    values, growth = levelled(one_channel(c, "c"))
    return _realize(values[:, None], Moments(growth), Asked.of(order, multiplicities), method)


def _realize(
    values: Array, form: Form, asked: Asked, method: str, names: tuple[str, ...] = ()
) -> ModalFit:
    _checks.choice(method, "method", METHODS)
    _check_enough(values, form, asked.order)
    choice = (by_prony if method == "prony" else by_search)(values, form, asked)
    best, series = choice.best, choice.best.series
    for mode in best.modes:
        form.check(*mode)
    own = best.with_own_noise() if choice.is_partial and isinstance(form, Samples) else best
    radii = resolutions(own)
    if isinstance(form, Samples):
        form = replace(form, start=series.start)
        if method == "pencil":
            _examine(choice, radii, form, asked)
    model = modal_model(best, form)
    parameters, parameter_names = pole_parameters(model)
    is_tested, unit = best.spare > 0, np.exp(np.log(series.scales).mean())
    unused = np.full((series.start, values.shape[1]), np.nan)
    return ModalFit(
        model=model,
        order=int(model.multiplicities.sum()),
        method=f"Realization from {form.noun}: {METHODS[method]}",
        parameters=parameters,
        parameter_names=parameter_names,
        covariance=pole_covariance(best, form, root_uncertainty(best, own)) if is_tested else None,
        resolution=pole_distances(best, form, radii) if is_tested else None,
        converged=choice.converged,
        loglik=_loglik(best) if isinstance(form, Samples) else None,
        singular_values=unit * choice.svd.values,
        misfit=best.misfit,
        candidates=_ranking(best, choice.rivals),
        _form=form,
        _values=values.copy(),
        _residual=np.vstack([unused, series.scales * best.residual()]),
        _svd=choice.svd,
        _noises=best.noises,
        _channel_names=names,
        _doubts=tuple(choice.findings),
    )


def _check_enough(values: Array, form: Form, order: int | None) -> None:
    if not (abs(values) > 0).any():
        raise ValueError(f"{form.argument} is all zeros, so it has no poles to find")
    if isinstance(form, Samples) and not (abs(values[:-1]) > 0).any():
        raise ValueError("w is zero up to its last sample, so it has no poles to find")
    if order is None:
        return
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    if counts.min() < (needed := order + -(-order // len(counts))):
        raise ValueError(
            f"{form.argument} has too few {form.noun}: order {order} needs at least {needed}; "
            f"got {counts.min()}"
        )


def _examine(choice: Choice, radii: list[float], form: Samples, asked: Asked) -> None:
    """Warn of what is in doubt, and add to the choice's lesser findings."""
    best = choice.best
    choice.findings += doubts.growth(best, form)
    if choice.is_partial:
        return
    choice.findings += doubts.bursts(best, form)
    if asked.multiplicities is None:
        doubts.warn_of_close_poles(best, radii, form)
        rivals = (rival for rival in choice.rivals if asked.order in (None, rival.order))
        choice.findings += doubts.rivalry(best, rivals)


def _ranking(best: Candidate, rivals: list[Candidate]) -> tuple[Structure, ...]:
    """The winner, then the best candidate for each other set of multiplicities."""
    rows: dict[tuple[int, ...], Structure] = {}
    for candidate in [best, *sorted(rivals, key=lambda rival: rival.score)]:
        if (key := multiplicities_of(candidate.modes)) not in rows:
            rows[key] = Structure(key, candidate.misfit, candidate.score - best.score)
    return tuple(rows.values())


def _loglik(best: Candidate) -> float:
    return sum(
        Evidence(channel.count).loglik(part.rss / channel.count) - channel.count * math.log(scale)
        for (channel, part, _), scale in zip(best.each(), best.series.scales, strict=True)
    )
