"""Inputs that nearly move together, each of which can take the path of the other."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..._checks import Array
from ..estimation.excitation import CLEAR_GAIN
from .problem import Solution
from .refine import refine
from .uncertainty import inflation, uncertainty_of

# Inputs are alike if the changes of one explain this share of the other's.
ALIKE = 0.5


def alike_pairs(best: Solution) -> Iterator[tuple[int, int]]:
    """The inputs that mostly move together."""
    changes = np.array(
        [np.hstack([np.diff(u.u, prepend=u.level) for u in path.inputs]) for path in best.paths]
    )
    gram = changes @ changes.T
    for i, j in combinations(range(len(gram)), 2):
        if gram[i, j] ** 2 > ALIKE * gram[i, i] * gram[j, j]:
            yield i, j


def exchanged(best: Solution, i: int, j: int) -> Solution:
    """The best fit near the one in which two inputs have each other's poles and delay."""
    paths = list(best.paths)
    paths[i], paths[j] = paths[j], paths[i]
    problem = replace(best.problem, shapes=tuple(path.shape for path in paths))
    return refine(problem.at(*(path.point for path in paths)))


def are_confused(best: Solution, i: int, j: int) -> bool:
    """Whether the exchange fits about as well, though the standard errors rule it out."""
    rival = exchanged(best, i, j)
    if rival.cost > best.cost + CLEAR_GAIN * best.variance * inflation(best):
        return False
    if rival.paths[i].n_moves != best.paths[i].n_moves:
        return True
    moves = _moves(rival) - _moves(best)
    variances = uncertainty_of(best).covariance.diagonal()[: len(moves)]
    return bool((moves**2 > CLEAR_GAIN * variances).any())


def _moves(solution: Solution) -> Array:
    """The parameters that move the paths, in the order of the Jacobian."""
    return np.hstack(
        [np.append(p.a[p.shape.integrators :], p.delay)[: p.n_moves] for p in solution.paths]
    )
