import numpy as np
import pytest

from pysysid.identify.pairs import is_paired
from pysysid.identify.predictor import Predictor


def reference_run(model, u, y, x):
    """The recursion in NumPy. It is analytic, so complex steps differentiate it."""
    outputs = []
    for u_now, y_now in zip(u, y, strict=True):
        outputs.append(model.C @ x + model.D @ u_now)
        x = (
            model.A @ x
            + model.B @ u_now
            + model.K @ np.where(np.isnan(y_now), 0, y_now - outputs[-1])
        )
    return np.array(outputs)


def random_case(n, m, p, corrects, samples):
    rng = np.random.default_rng(n)
    A, K = rng.normal(size=(n, n)) / (3 * np.sqrt(n)), rng.normal(size=(n, p)) / (10 * n * p)
    B, C, D = rng.normal(size=(n, m)), rng.normal(size=(p, n)), rng.normal(size=(p, m))
    u, y = rng.normal(size=(samples, m)), rng.normal(size=(samples, p))
    y[rng.random(y.shape) < 0.2] = np.nan
    return rng, Predictor.of(A, B, C, D, K * corrects), u, y, rng.normal(size=n)


@pytest.mark.parametrize("corrects", [False, True])
@pytest.mark.parametrize(
    ("n", "m", "p"),
    [
        (1, 0, 1),
        (2, 1, 1),
        (3, 2, 2),
        (4, 1, 5),
        (5, 3, 3),
        (7, 1, 1),
        (9, 2, 8),
        (10, 1, 1),
        (13, 2, 3),
    ],
)
def test_outputs_and_derivatives_match_complex_steps(simd, n, m, p, corrects):
    rng, model, u, y, x0 = random_case(n, m, p, corrects, 19)
    if n > 9:
        model.A[np.arange(n) // 2 != np.arange(n)[:, None] // 2] = 0
        assert is_paired(model.A)
    mask = rng.random(model.theta.shape) < 12 / model.theta.size
    mask[n:, -p:] = False
    weights, outputs, columns = rng.uniform(0.5, 2, p), reference_run(model, u, y, x0), []
    for entry in np.argwhere(mask):
        theta = model.theta.astype(complex)
        theta[tuple(entry)] += 1e-30j
        columns.append(reference_run(Predictor(theta, n), u, y, x0).imag * 1e30)
    columns += [reference_run(model, u, y, x0 + 1e-30j * unit).imag * 1e30 for unit in np.eye(n)]
    J = (np.stack([*columns, y - outputs], axis=-1) * weights[:, None])[~np.isnan(y)]

    np.testing.assert_allclose(model.run(u, y, x0), outputs, atol=1e-12)
    np.testing.assert_allclose(model.gram(u, y, x0, mask, weights), J.T @ J, rtol=1e-10, atol=1e-10)


def test_blocks_join_seamlessly(simd, monkeypatch):
    _, model, u, y, x0 = random_case(3, 2, 2, True, 100)
    mask = model.theta != 0
    whole = model.run(u, y, x0), model.gram(u, y, x0, mask, np.ones(2))
    for name, value in (("BLOCK_WORK", 250), ("BLOCK_DOUBLES", 1), ("BLOCK_SAMPLES", 7)):
        monkeypatch.setattr(f"pysysid.identify.predictor.{name}", value)
    np.testing.assert_array_equal(model.run(u, y, x0), whole[0])
    np.testing.assert_allclose(model.gram(u, y, x0, mask, np.ones(2)), whole[1], rtol=1e-10)


def test_signals_of_the_wrong_shape_are_refused():
    _, model, u, y, x0 = random_case(3, 2, 2, True, 10)
    with pytest.raises(ValueError, match="disagree"):
        model.run(u[:5], y, x0)
