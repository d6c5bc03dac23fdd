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


def with_state_output(plant: Roesser) -> Roesser:
    return Roesser(plant.A, plant.B, np.eye(len(plant.A)), n_h=plant.n_h)


def with_state_feedback(plant: Roesser, K: Array) -> Roesser:
    """From v to y under u = K x + v."""
    return Roesser(plant.A + plant.B @ K, plant.B, plant.C + plant.D @ K, plant.D, n_h=plant.n_h)


def feed_back(plant: Roesser, *law: Array, n_h: int) -> tuple[Roesser, Roesser, Array]:
    """Close next z = F z + H y + G u, u = N z + M y + v, for law = (F, H, G, N, M) with M D = 0.

    Returns the controller, the loop, and the total size of the terms in each entry of its A.
    """

    def matrices(*parts: Array) -> tuple[Array, Array, Array, Array]:
        A, B, C, D, F, H, G, N, M = parts
        G = G + H @ D
        loop = np.block([[A + B @ M @ C, B @ N], [(H + G @ M) @ C, F + G @ N]])
        return loop, np.vstack([B, G]), np.hstack([C + D @ M @ C, D @ N]), D

    F, H, G, N, M = law
    controller = Roesser(F + G @ N, H + G @ M, N, M, n_h=n_h)
    parts = plant.A, plant.B, plant.C, plant.D, *law
    terms = assemble(*matrices(*map(np.abs, parts)), plant, controller).A
    return controller, assemble(*matrices(*parts), plant, controller), terms


def side_by_side(G: Roesser, K: Roesser) -> Roesser:
    """[G K], with the states of both."""
    A, B = (scipy.linalg.block_diag(*pair) for pair in ((G.A, K.A), (G.B, K.B)))
    return assemble(A, B, np.hstack([G.C, K.C]), np.hstack([G.D, K.D]), G, K)


def close_loop(plant: Roesser, controller: Roesser) -> Roesser:
    """From v to y, under a controller from [v, y] to u. The loop must be well-posed."""
    sizes = np.cumsum([len(plant.A), len(controller.A)])
    commands = controller.n_inputs - plant.n_outputs
    (Bv, By), (Dv, Dy) = (np.hsplit(M, [commands]) for M in (controller.B, controller.D))
    # Each signal is a matrix that acts on the two states and v.
    x, z, v = np.split(np.eye(sizes[-1] + commands), sizes)
    open_u = controller.C @ z + Dv @ v
    y = np.linalg.solve(np.eye(plant.n_outputs) - plant.D @ Dy, plant.C @ x + plant.D @ open_u)
    u = open_u + Dy @ y
    step = np.vstack([plant.A @ x + plant.B @ u, controller.A @ z + Bv @ v + By @ y])
    (A, B), (C, D) = np.hsplit(step, sizes[-1:]), np.hsplit(np.asarray(y, float), sizes[-1:])
    return assemble(A, B, C, D, plant, controller)


def loop_terms(plant: Roesser, controller: Roesser) -> Array:
    """The total size of the terms in each entry of that loop's A, paths through D aside."""
    c = controller
    sizes = (
        Roesser(abs(plant.A), abs(plant.B), abs(plant.C), n_h=plant.n_h),
        Roesser(abs(c.A), abs(c.B), abs(c.C), abs(c.D), n_h=c.n_h),
    )
    return np.maximum(close_loop(*sizes).A, abs(close_loop(plant, controller).A))
