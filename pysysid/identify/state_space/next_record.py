"""How wrong a fitted model may be on the next record, given the noise in this one.

A record that holds few time constants is fitted equally well by models that part ways soon after
it ends. The errors on the record say nothing of that, so such models are compared on a
continuation: the record, carried on by its own inputs in reverse.
"""

import numpy as np
import scipy

from ..._checks import Array
from ...models.factors import spectral_radius
from ..predictor import Predictor
from .problem import NOISE_FREE, spread_of
from .uncertainty import Entries

# After this many of its slowest time constants, a record has shown all that a continuation would.
SETTLED = 100
# More samples than this pin the parameters too well to be worth a continuation's time and memory.
AMPLE = 50_000
DIRECTIONS = 4
# A direction that adds less than this share to an output's squared error is left out.
NEGLIGIBLE = 1e-3
# Samples over which the inputs turn back.
TURN = 64


def likely_errors(entries: Entries, variances: Array) -> list[Array]:
    """What one standard deviation of the parameters does to the continuation, at its worst.

    The errors (T, p) are independent. Their sums of squares add to that of the record's own
    errors, whose `variances` are given, to make what is to be expected of a new record.
    """
    estimate, signals, model = entries.estimate, entries.problem.signals, entries.estimate.model
    time_constants = (1 - spectral_radius(model.A)) * signals.longest
    if not signals.is_driven:
        return []
    if not -1 < time_constants < SETTLED or signals.samples > AMPLE or estimate.loss < NOISE_FREE:
        return []
    index = int(np.argmax([len(run.y) for run in signals.runs]))
    mask, weights, root = entries.local.mask, 1 / spread_of(variances), entries.uncertainty.factor
    # Each column moves the parameters, and the initial state with them.
    moves = np.vstack([root, entries.local.start_slopes(index) @ root])

    u, x0 = there_and_back(signals.runs[index].u), estimate.starts[index]
    simulator = model.without_gain()
    gram = simulator.gram(u, np.zeros((len(u), model.p)), x0, mask, weights)[:-1, :-1]
    sizes, directions = np.linalg.eigh(moves.T @ gram @ moves)
    felt = sizes > NEGLIGIBLE * signals.longest
    worst = moves @ directions[:, felt][:, -DIRECTIONS:]

    errors = []
    for move in worst.T:
        change = Predictor(np.zeros_like(model.theta), model.n)
        change.theta[mask] = move[: -model.n]
        error = _slope(simulator, change, u, np.append(x0, move[-model.n :]))
        # No model is taken to be further out than the outputs' own spread.
        error /= max(np.sqrt(np.mean(error**2)), 1.0)
        errors.append(error * np.sqrt(signals.counts / signals.longest))
    return errors


def there_and_back(u: Array) -> Array:
    """`u`, then `u` in reverse. The two are blended, as a kink would hold new frequencies."""
    turn = min(TURN, len(u) // 8)
    split, share = len(u) - turn, scipy.special.ndtr(np.linspace(-4, 4, turn))[:, None]
    blend = u[split:] + share * (u[split:][::-1] - u[split:])
    return np.vstack([u[:split], blend, u[:split][::-1]])


def _slope(model: Predictor, change: Predictor, u: Array, start: Array) -> Array:
    """The derivative of a simulation along `change`; `start` holds x0 and its derivative."""
    A = np.block([[model.A, np.zeros_like(model.A)], [change.A, model.A]])
    both = Predictor.of(A, np.vstack([model.B, change.B]), np.hstack([change.C, model.C]), change.D)
    return both.run(u, np.zeros((len(u), model.p)), start)
