import numpy as np
import pytest
from support.twod_oracles import assert_close, random_model, regularised

import pysysid as ps
from pysysid import twod
from pysysid.twod import deconvolution

TAPS = np.array([1, 4, 6, 4, 1]) / 16
BLUR = twod.TransferFunction(np.outer(TAPS, TAPS), 1)


@pytest.mark.parametrize("shape", [(9, 12), (1, 7), (3, 2)])
@pytest.mark.parametrize("weight", [1e-5, 1e-2, 100, 1e8])
def test_agrees_with_dense_least_squares(shape, weight):
    """The kernels are positive, so the largest gain is the sum of what lies on the image."""
    y, base = (
        np.random.default_rng(0).standard_normal(shape),
        random_model(np.random.default_rng(1), 1, 1),
    )
    recursive = twod.Roesser(*(abs(M) / 2 for M in (base.A, base.B, base.C)), n_h=1)
    for model in (BLUR, recursive):
        found = twod.deconvolve(model, y, weight=weight)
        assert_close(found.u, regularised(model, y, weight * model.impulse(shape).sum() ** 2), 2e-3)
        assert_close(found.rmse, np.sqrt(np.mean((y - model.simulate(found.u)) ** 2)), 1e-6)


def test_restores_what_the_inverse_cannot():
    i, j = np.indices((48, 48))
    u = np.where(np.hypot(i - 20, j - 24) < 12, 1.0, 0.2)
    y = BLUR.simulate(u) + 0.01 * np.random.default_rng(2).standard_normal(u.shape)
    with pytest.warns(ps.IdentificationWarning, match="twod.deconvolve"):
        twod.invert(BLUR)
    found = twod.deconvolve(BLUR, y)
    others = (twod.deconvolve(BLUR, y, weight=weight).u for weight in (1e-4, 3e-3, 0.03, 1))
    assert np.std(found.u - u) < 1.25 * min(np.std(other - u) for other in others)
    assert np.std(found.u - u) < 0.4 * np.std(y - u)
    scaled = twod.deconvolve(twod.TransferFunction(BLUR.num * 1e-90, 1), y[:, :, None] * 1e200)
    assert_close(scaled.u[:, :, 0] / 1e290, found.u, 1e-3)
    assert not twod.deconvolve(BLUR, 0 * y).u.any()


@pytest.mark.parametrize(("p", "q"), [(2, 1), (2, 2), (3, 2)])
def test_several_channels_in_any_units_agree_with_dense_least_squares(p, q):
    rng = np.random.default_rng(3)
    kernel, y = rng.random((2, 3, p, q)), rng.standard_normal((7, 6, p))
    gains, units = np.linalg.norm(kernel.sum(axis=(0, 1)), axis=0), np.array([1e-9, 1e6])[:q]
    wanted = regularised(twod.TransferFunction(kernel, 1), y, 1e-3 * gains**2)
    found = twod.deconvolve(twod.TransferFunction(kernel * units, 1), y, weight=1e-3)
    assert_close(found.u * units, wanted, 2e-3)


def test_the_default_weight_suits_channels_that_leak_into_each_other():
    i, j = np.indices((32, 32))
    u = np.dstack([np.hypot(i - 14, j - 16) < 9, abs(i - j) < 6]).astype(float)
    leak = np.array([[1, 0.4], [0.3, 1], [0.5, -0.5]])
    model = twod.TransferFunction(BLUR.num[:, :, None, None] * leak, 1)
    y = model.simulate(u) + 0.02 * np.random.default_rng(4).standard_normal((32, 32, 3))
    errors = [np.std(twod.deconvolve(model, y, weight=w).u - u) for w in (None, 3e-4, 0.01, 0.3)]
    assert errors[0] < min(1.25 * min(errors[1:]), 0.3 * np.std(u))


def test_says_when_it_stops_early(monkeypatch):
    monkeypatch.setattr(deconvolution, "_MAX_ITERATIONS", 3)
    with pytest.warns(ps.IdentificationWarning, match="did not converge"):
        assert not twod.deconvolve(BLUR, np.eye(9), weight=1e-4).converged


@pytest.mark.parametrize(
    ("model", "y", "weight", "message"),
    [
        (twod.TransferFunction(1, [[1, -2]]), np.eye(3), None, "stable model"),
        (twod.TransferFunction([[0, 0, 0, 1]], 1), np.eye(3), None, "zero all over"),
        (twod.TransferFunction(np.ones((1, 1, 2, 1)), 1), np.eye(3), None, r"\(I, J, 2\)"),
        (twod.TransferFunction(np.ones((1, 1, 1, 2)), 1), np.eye(3), None, "has rank 1"),
        (twod.Roesser(0.5, [[1, 2]], [[1], [3]], n_h=1), np.ones((3, 3, 2)), None, "has rank 1"),
        (BLUR, np.eye(3), 1e300, "weight must be at most"),
        (BLUR, np.eye(3), 0, "weight must be at least"),
        (BLUR, np.eye(3) * np.nan, None, "y must be finite"),
        (BLUR, np.zeros((0, 3)), None, "must not be empty"),
    ],
)
def test_refusals(model, y, weight, message):
    with pytest.raises(ValueError, match=message):
        twod.deconvolve(model, y, weight=weight)
