"""Searches a family of matching compensators for one whose loop is stable (Corollary 5.2).

Under d u = Eg v + Ek y the loop's characteristic polynomial is a det(d I - Ek H), where a is the
plant's. Scaled to start with 1, its geometric mean on the unit torus is 1 if it is stable, and
more if not. The search lowers the mean square, which bounds that from above. With one input and
one output the polynomial is a fixed factor times a free one, and the least squares choice of the
free one is always stable, as in linear prediction.
"""

import numpy as np
import scipy

from ..._checks import Array
from ..polynomials import evaluate
from ..roesser import Roesser

_EVALUATIONS = 60
# Of the size of the free coefficients, which settles those that the polynomial does not see.
_PENALTY = 1e-6
# No point lands on the pole of an integrator.
_OFFSET = 0.382


def steadiest(plant: Roesser, e: Array, d: Array) -> Array:
    """The weights c, with c[0] = 1, for which the mean square is least under Ek = c e and c d.

    `e` is (members, degree + 1, q, p) and `d` (members, degree + 1), both ascending in 1 / z2.
    """
    q, powers = plant.n_inputs, np.arange(d.shape[1])
    # The mean over this many evenly spaced points is that over the whole torus.
    counts = plant.n_h + 1, plant.n_v + q * powers[-1] + 1
    w1, w2 = (2 * np.pi * (np.arange(count) + _OFFSET) / count for count in counts)
    z1, z2 = np.exp(1j * w1)[:, None], np.exp(1j * w2)
    a = evaluate(plant.characteristic_polynomial()[:, :, None, None], z1, z2).ravel()
    delays = z2[:, None] ** -powers
    feedback = np.einsum("mkqp,jk,ijpr->mijqr", e, delays, plant._evaluate(z1, z2), optimize=True)
    on_torus = (d @ delays.T)[:, None, :, None, None] * np.eye(q) - feedback
    leading = d[:, :1, None] * np.eye(q) - e[:, 0] @ plant.D
    # For each member, d I - Ek H at infinity and then at each point.
    parts = np.concatenate([leading[:, None], on_torus.reshape(len(d), -1, q, q)], axis=1)
    a = a / np.linalg.norm(a)

    def polynomial(free: Array) -> tuple[Array, Array]:
        matrices = parts[0] + np.tensordot(free, parts[1:], 1)
        values = np.linalg.det(matrices)
        return a * values[1:] / values[0], matrices

    def residuals(free: Array) -> Array:
        values = polynomial(free)[0]
        return np.concatenate([values.real, values.imag, _PENALTY * free])

    def jacobian(free: Array) -> Array:
        values, matrices = polynomial(free)
        rates = np.einsum("nqr,mnrq->nm", np.linalg.pinv(matrices), parts[1:])
        slopes = values[:, None] * (rates[1:] - rates[0])
        return np.vstack([slopes.real, slopes.imag, _PENALTY * np.eye(len(free))])

    # Off the first member, which may be the ill-posed G = 0, K = 1 / H.
    start = np.random.default_rng(0).standard_normal(len(d) - 1) / 8
    with np.errstate(all="ignore"):
        if np.isfinite(residuals(start)).all():
            start = scipy.optimize.least_squares(
                residuals, start, jacobian, max_nfev=_EVALUATIONS
            ).x
    return np.append(1.0, start)
