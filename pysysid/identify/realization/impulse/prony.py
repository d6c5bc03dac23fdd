"""Murata's own route: the characteristic polynomial by linear least squares, close roots merged."""

import numpy as np
import scipy

from .modes import coarsenings, groupings, simple_modes
from .projection import Candidate, Series

# Roots are merged while the relative misfit stays below this, or within twice its own.
PRONY_MISFIT = 1e-7


def prony(
    series: Series, order: int, multiplicities: tuple[int, ...] | None
) -> tuple[Candidate | None, list[Candidate]]:
    """The chosen model, and all that were tried."""
    windows = np.lib.stride_tricks.sliding_window_view(series.values, order + 1, axis=0)
    windows = windows.reshape(-1, order + 1)
    if series.has_gaps and len(windows := windows[~np.isnan(windows).any(axis=1)]) < order:
        raise ValueError(
            f'method="prony" needs {order} runs of {order + 1} samples without a gap; got '
            f'{len(windows)}. Use method="pencil"'
        )
    lower = scipy.linalg.lstsq(windows[:, :-1], -windows[:, -1])[0]
    roots = np.roots([1.0, *lower[::-1]]).astype(complex)
    if multiplicities is None:
        distinct = simple_modes(roots)
        starts = [distinct, *coarsenings(distinct, series.length)]
    else:
        starts = groupings(roots, multiplicities, series.length)
    fits = [fit for modes in starts if (fit := series.project(modes)) is not None]
    best = min(fits, key=lambda fit: fit.cost, default=None)
    if best is not None and multiplicities is None:
        best = [fit for fit in fits if fit.misfit <= max(2 * best.misfit, PRONY_MISFIT)][-1]
    return best, fits
