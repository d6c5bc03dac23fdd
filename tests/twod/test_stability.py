import numpy as np
import pytest
from support.twod_oracles import assert_close, random_model, rescaled

from pysysid import twod


def autonomous(A, n_h):
    return twod.Roesser(A, np.ones(len(A)), np.ones(len(A)), n_h=n_h)


def radii(model, angles):
    A, n = model.A, model.n_h
    shifted = np.exp(1j * angles)[:, None, None] * np.eye(model.n_v) - A[n:, n:]
    values = A[:n, :n] + A[:n, n:] @ np.linalg.solve(shifted, A[n:, :n])
    return abs(np.linalg.eigvals(values)).max(axis=1)


def test_verdict_agrees_with_swapping_units_and_decay():
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(40):
        model = random_model(rng, *rng.integers(1, 4, 2), norm=rng.uniform(0.9, 1.8))
        found = model.stability()
        others = model.swap(), rescaled(model, 10.0 ** rng.integers(-8, 8, len(model.A)))
        for other in (model, *others, model.to_transfer_function()):
            assert other.is_stable() == found.stable
        assert bool(model.swap().stability()) == found.stable
        if abs(max(found.radius_v, found.peak or 0) - 1) > 0.08:
            h = abs(model.impulse((300, 300)))
            assert (max(h[-20:].max(), h[:, -20:].max()) < 1e-3) == found.stable
            verdicts.append(found.stable)
    assert 5 < sum(verdicts) < len(verdicts) - 5


def test_peak_is_the_maximum_over_the_circle():
    rng = np.random.default_rng(2)
    for _ in range(20):
        model = random_model(rng, 3, 3, norm=1.0)
        found = model.stability()
        assert radii(model, np.linspace(0, np.pi, 500)).max() <= found.peak * (1 + 1e-9)
        assert_close(radii(model, np.array([found.angle]))[0], found.peak)


@pytest.mark.parametrize("peak", [0.999, 1.001])
def test_narrow_resonances_that_a_grid_misses(peak):
    """A(z) = 0.5 + g / (z - pole) + conjugate runs round a circle, whose far side is `peak`."""
    rng, gap = np.random.default_rng(3), 1e-6
    for angle, phase in rng.uniform(0.3, 2.8, (25, 2)):
        pole, turn = (1 - gap) * np.exp(1j * angle), np.exp(1j * phase)
        radius = (peak**2 - 0.25) / (2 * peak + turn.real)  # |0.5 + radius turn| + radius = peak
        g = 2 * gap * radius * turn * np.exp(1j * angle)
        A = [[0.5, 2 * g.real, -2 * g.imag], [1, pole.real, -pole.imag], [0, pole.imag, pole.real]]
        model = autonomous(A, 1)
        assert radii(model, np.linspace(0, np.pi, 1024)).max() < 0.9
        assert model.is_stable() == (peak < 1)
        assert_close(model.stability().peak, peak, 1e-5)


@pytest.mark.parametrize("A", [[[0.5, 0.5], [0.5, 0.5]], [[1, 0], [1, 0.5]], [[0.5, 0], [1, -1]]])
def test_marginal_is_not_stable(A):
    model = autonomous(A, 1)
    assert model.stability().marginal
    assert not model.stability().stable
    assert not model.is_stable()


def test_degenerate_loops():
    assert autonomous([[0, 0.5], [0.5, 0]], 1).stability().peak == pytest.approx(0.25)
    assert not autonomous([[0, 2], [1, 0]], 1).is_stable()
    assert twod.TransferFunction(3, 1).stability().stable
    cancelling = [[0.5, 1, 1], [1, 0, 0], [-1, 0, 0]]
    assert autonomous(cancelling, 1).stability().peak == pytest.approx(0.5)
    assert autonomous([[0.5, 1], [1, 2]], 1).stability().peak is None


def test_poles_of_separable_models():
    den = np.outer(np.poly([0.5j, -0.5j]).real, np.poly([0.25]))
    tf = twod.TransferFunction(np.ones((1, 3)), den)
    matrix = twod.TransferFunction(np.ones((1, 3, 2, 2)), den)
    for model in (tf, matrix, tf.to_roesser()):
        assert np.allclose(model.poles[0], [-0.5j, 0.5j])
        assert np.allclose(model.poles[1], [0, 0.25])
    # Its Roesser form has both couplings, though its polynomial is a product.
    attasi = twod.FornasiniMarchesini2.from_roesser(
        twod.Roesser([[0.5, 0], [1, 0.2]], [1, 1], [1, 1], n_h=1)
    )
    assert not attasi.to_roesser().is_separable()
    assert np.allclose(attasi.poles, [[0, 0.5], [0, 0.2]])


@pytest.mark.parametrize(("pole", "coupling"), [(0.5, 0.1), (1 - 1e-8, 1e-7)])
def test_a_coupled_model_has_no_poles(pole, coupling):
    model = twod.Roesser([[pole, coupling], [coupling, pole]], [1, 0], [1, 0], n_h=1)
    with pytest.raises(ValueError, match="not separable"):
        _ = model.poles
