"""Random changes to a state-space model, in the basis where they distort it least.

A change of basis leaves a model as it is, but only to first order is it a straight line in the
entries. So a draw that is partly such a change, as one with some entries held must be, strays from
the response that the covariance describes. That part is what the change in the states shares with
the states themselves, and regression takes it out.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...models.factors import covariance_factor, gram, spectral_radius, stationary_factor
from ...models.state_space import StateSpace
from ...records.record import Record

# The noise is scaled by this, so that it counts only for states that no input reaches.
FAINT = 1e-3


def straightener(
    model: StateSpace, records: Sequence[Record]
) -> Callable[[StateSpace], StateSpace]:
    """A function that alters a draw near the discrete `model` in second order alone."""
    A, B, C, n = model.A, model.B, model.C, model.n_states
    u = np.concatenate([record.u for record in records])
    inputs = covariance_factor(gram((u - u.mean(axis=0)).T) / len(u))
    noise = np.zeros((n, 0)) if model.Q is None else covariance_factor(model.Q)
    # Modes that outlast the data are made to fade within them, so that the states have a variance.
    fading = min(1.0, (1 - 1 / len(u)) / (spectral_radius(A) or 1.0))

    def straightened(draw: StateSpace) -> StateSpace:
        # The states and the change in them, as one system.
        both = stationary_factor(
            fading * np.block([[A, 0 * A], [draw.A - A, A]]),
            np.block([[B @ inputs, FAINT * noise], [(draw.B - B) @ inputs, 0 * noise]]),
        )
        if both is None:
            return draw
        units = np.hypot.reduce(both[:n], axis=1, initial=1e-300)
        X = np.linalg.lstsq(both[:n].T / units, both[n:].T, rcond=1e-8)[0].T / units
        return draw._copy_with(
            A=draw.A + A @ X - X @ A,
            B=draw.B - X @ B,
            C=draw.C + C @ X,
            Q=None if model.Q is None else gram(noise - X @ noise),
            S=None if model.S is None else model.S - X @ model.S,
        )

    return straightened
