"""The operating point of a solution, and the states in which its experiments start."""

from dataclasses import replace

import numpy as np
import scipy

from ..._checks import Array
from .path import Path
from .problem import Solution


def operating_point(best: Solution) -> tuple[Array, list[Array]]:
    """[u0, y0], and each path's initial states in its filter bank, (n_experiments, n_poles).

    The data fix only a line or plane of equilibria. The point taken is the one at which the plant
    started at rest if there is one, and otherwise the one nearest to the means of the data.
    """
    paths, data = best.paths, best.problem.data
    if best.lead is not None:
        point = _equilibrium(best, best.lead)
    else:
        point = np.append(np.zeros(len(paths)), best.offset)
        if not any(u.level for path in paths for u in path.inputs):
            return point, [np.zeros((len(data.experiments), path.order)) for path in paths]

    pieces, states = best.problem.samples.by_experiment(_transient(best, point)), []
    for run, piece in zip(data.experiments, pieces, strict=True):
        silence = run.inputs[0].constant(0.0)
        free = [
            _output(best, path) @ path.bank.run(silence, start=start)
            for path in paths
            for start in np.eye(path.order, 2 * path.order)
        ]
        states.append(_combination(np.array(free).T, piece))
    return point, np.split(np.array(states), np.cumsum([path.order for path in paths])[:-1], axis=1)


def _equilibrium(best: Solution, lead: Path) -> Array:
    """A path that started at rest keeps the level that it had then."""
    moving = [path for path in best.paths if not path.shape.at_rest]
    axes = np.eye(len(best.paths) + 1)[[*(path.index for path in moving), -1]]

    def weight(path: Path) -> float:
        """The offset that acts as a unit of its input does, in the long run."""
        k = path.shape.integrators
        own, leads = (np.append(each.a, 1.0)[k] for each in (path, lead))
        return float(best.b(path)[0] * (leads / own if own else 1.0))

    normal = np.append([-weight(path) for path in moving], lead.a[0])
    size = np.hypot.reduce(normal) or 1.0
    means = [np.mean(np.concatenate([u.u for u in path.inputs])) for path in moving]
    point = np.append(means, 0.0)
    point = (point + (best.offset - normal @ point) / size * normal / size) @ axes

    along = scipy.linalg.null_space(normal[None] / size).T @ axes
    left = _transient(best, point)
    slopes = np.array([left - _transient(best, point + each) for each in along])
    move = np.linalg.lstsq(slopes.T, left, rcond=None)[0]
    noise = 4 * best.order * best.residual_variance
    at_rest = np.sum((left - move @ slopes) ** 2) <= noise and move @ move <= 4
    return point + at_rest * move @ along


def _output(best: Solution, path: Path) -> Array:
    """The weights that make a path's output from the signals of its bank."""
    return best.b(path) @ path.bank.powers[: path.shape.n_zeros + 1]


def _transient(best: Solution, point: Array) -> Array:
    """What the model leaves to its initial state, if it has that operating point."""
    samples = best.problem.samples
    left = samples.y - best.residual - point[-1]
    for path, level in zip(best.paths, point, strict=False):
        inputs = (replace(u.less(level), level=0.0) for u in path.inputs)
        signals = np.hstack([path.bank.run(u, path.delay) for u in inputs])
        left -= (_output(best, path) @ signals)[samples.used]
    return left


def _combination(columns: Array, target: Array) -> Array:
    """The weights that make `target`, which is NaN where unknown."""
    known = ~np.isnan(target)
    norms = np.linalg.norm(columns[known], axis=0)
    norms[norms == 0] = 1.0
    return np.linalg.lstsq(columns[known] / norms, target[known], rcond=1e-12)[0] / norms
