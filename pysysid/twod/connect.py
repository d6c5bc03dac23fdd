"""Interconnections of Roesser models. Each direction lists its states part by part."""

import numpy as np
import scipy

from .._checks import Array
from .roesser import Roesser


def assemble(A: Array, B: Array, C: Array, D: Array, *parts: Roesser) -> Roesser:
    """The model whose matrices list all the states of one part after those of another."""
    vertical = np.concatenate([np.arange(len(part.A)) >= part.n_h for part in parts])
    order = np.argsort(vertical, kind="stable")
    n_h = sum(part.n_h for part in parts)
    return Roesser(A[np.ix_(order, order)], B[order], C[:, order], D, n_h=n_h)


def subtract(first: Roesser, second: Roesser) -> Roesser:
    A = scipy.linalg.block_diag(first.A, second.A)
    B, C = np.vstack([first.B, second.B]), np.hstack([first.C, -second.C])
    return assemble(A, B, C, first.D - second.D, first, second)


def close_loop(plant: Roesser, G: Roesser, K: Roesser) -> Roesser:
    """From v to y under u = G v + K y. I - D K(infinity) must be invertible."""
    sizes = np.cumsum([len(part.A) for part in (plant, G, K)])
    # Each signal is a matrix that acts on the three states and v.
    x, g, k, v = np.split(np.eye(sizes[-1] + G.n_inputs), sizes)
    open_u = G.C @ g + G.D @ v + K.C @ k
    y = np.linalg.solve(np.eye(plant.n_outputs) - plant.D @ K.D, plant.C @ x + plant.D @ open_u)
    u = open_u + K.D @ y
    step = np.vstack([plant.A @ x + plant.B @ u, G.A @ g + G.B @ v, K.A @ k + K.B @ y])
    (A, B), (C, D) = np.hsplit(step, sizes[-1:]), np.hsplit(np.asarray(y, float), sizes[-1:])
    return assemble(A, B, C, D, plant, G, K)
