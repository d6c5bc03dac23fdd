import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support.random_state_space import in_basis, stable_model, wild_units

import pysysid as ps


def disguised(num, den, dt, seed=0):
    model = ps.TransferFunction(num, den, dt=dt).to_state_space()
    n = model.n_states
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return in_basis(in_basis(model, rotation), wild_units(seed, n))


def assert_same_roots(found, expected, tolerance=1e-8):
    assert len(found) == len(expected)
    assert_allclose(np.poly(found), np.poly(expected), rtol=tolerance, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("num", [[2], [1, -3], [1e-9, 2e-9, 5e-9], [2, 0.5, 1, 3, 1]])
def test_polynomials_and_zeros_survive_any_basis(num, seed):
    den = np.poly([-1, -2, -0.5 + 1j, -0.5 - 1j])
    model = disguised(num, den, 0, seed)
    found = model.to_transfer_function()
    assert_allclose(found.num, num, rtol=1e-9)
    assert_allclose(found.den, den, rtol=1e-9)
    assert_same_roots(model.zeros, np.roots(num))


def test_sampling_zeros_of_a_finely_sampled_plant():
    model = ps.StateSpace(np.eye(4, k=1), np.eye(4)[-1], np.eye(4)[0], dt=0).discretize(1e-5)
    assert_allclose(model.to_transfer_function().num * 24e20, [1, 11, 11, 1], rtol=1e-10)
    assert_same_roots(model.zeros, np.roots([1, 11, 11, 1]))


@pytest.mark.parametrize("seed", range(5))
def test_zeros_of_several_channels(seed):
    model = stable_model(seed, 6, 2, 2, dt=0).replace(D=None)
    pencil = np.block([[model.A, model.B], [model.C, model.D]])
    expected = scipy.linalg.eigvals(pencil, np.diag([1.0] * 6 + [0.0] * 2))
    scaled = model.replace(B=model.B * [1e-8, 1e8], C=model.C * [[1e7], [1e-9]])
    assert_same_roots(in_basis(scaled, wild_units(seed, 6)).zeros, expected[abs(expected) < 1e6])
    assert not stable_model(seed, 6, 2, 3, dt=0).zeros.size


def test_a_stiff_model_gains_no_zero():
    stiff = ps.TransferFunction(np.poly([-0.03, -40]), np.poly(-np.geomspace(1e-4, 1e4, 7)), dt=0)
    assert_same_roots(stiff.to_state_space().zeros, [-0.03, -40])


def test_a_zero_that_two_outputs_share():
    model = ps.TransferFunction(1, np.poly([-1, -2, -4]), dt=0).to_state_space()
    assert_same_roots(model.replace(C=[[0, 1, 3], [1, 3, 0]], D=None).zeros, [-3])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("num", "den", "dt", "gain"),
    [
        ([1], [1, 2, 0], 0, np.inf),
        ([1, -1], [1, 2, 0, 0], 0, -np.inf),
        ([3, 0], [1, 2, 0], 0, 1.5),
        ([-1], [1, -1.3, 0.3], 1, -np.inf),
        ([1, -1], [1, -1.5, 0.5], 1, 2),
    ],
)
def test_integrators(num, den, dt, gain, seed):
    for model in (ps.TransferFunction(num, den, dt=dt), disguised(num, den, dt, seed)):
        assert_allclose(model.dc_gain(), [[gain]])
        assert not model.is_stable()


def test_only_the_channel_that_integrates_has_infinite_gain():
    assert_allclose(ps.StateSpace([[0, 1], [0, -2]], [0, 1], dt=0).dc_gain(), [[np.inf], [0.5]])


def test_stability():
    stiff = ps.StateSpace(np.diag([-1e-12, 1e-30 - 1e9]), [1, 1], [1, 1], dt=0)
    assert stiff.is_stable()
    assert_allclose(stiff.dc_gain(), 1e12)
    assert ps.StateSpace(1 - 1e-12, dt=1).is_stable()
    assert not ps.StateSpace(-1.5, dt=1).is_stable()
    for angle in np.linspace(0.1, 3, 30):
        assert not ps.StateSpace([[0, angle], [-angle, 0]], dt=0).discretize(1).is_stable()


def test_a_channel_is_picked_by_index():
    model = stable_model(0, 4, 2, 3, dt=0.5, u0=[1, 2], y0=[3, 4, 5])
    channel = model.to_transfer_function(output=2, input=1)
    assert_allclose(channel.frequency_response(0.7)[0], model.frequency_response(0.7)[0, 2, 1])
    assert (channel.u0, channel.y0) == (2, 5)
    with pytest.raises(ValueError, match="output=0 to 2"):
        model.to_transfer_function()
    with pytest.raises(ValueError, match="input must be less than 2"):
        model.to_transfer_function(output=0, input=2)


def test_polynomials_that_lose_the_poles_are_reported():
    with pytest.warns(ps.IdentificationWarning, match="cannot hold these poles"):
        ps.TransferFunction(1, np.poly(-np.arange(1, 7)), dt=0).discretize(1e-4)


def test_models_are_immutable_and_readable():
    model = ps.StateSpace([[0.5, 1], [0, 0.25]], [0, 1], [1, 0], dt=0.1, Q=1, R=2, y0=20)
    assert repr(model) == (
        "StateSpace(n_states=2, n_inputs=1, n_outputs=1, dt=0.1, noise=[Q, R], y0=[20.])"
    )
    assert "R = [[2.]]" in str(model)
    with pytest.raises(ValueError, match="read-only"):
        model.poles[0] = 1
    with pytest.raises(AttributeError, match="immutable"):
        model.poles = None


def test_a_copy_is_checked_and_has_its_own_poles():
    model = ps.StateSpace(0.5, dt=0, Q=1, R=1)
    assert model.poles == 0.5
    assert_allclose(model.discretize(2).poles, np.e)
    with pytest.raises(ValueError, match=r"Q must .* got shape \(1, 2\)"):
        model.replace(Q=[[1, 2]])
    with pytest.raises(ValueError, match="joint covariance"):
        model.replace(S=2)
    assert model.replace(C=[[1], [2]], R=None).n_outputs == 2
