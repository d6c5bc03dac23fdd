import copy
import pickle

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support.modal_models import STRUCTURES, random_model, samples

import pysysid as ps


def partial_fractions(model, s):
    terms = zip(model.poles, model.residues, strict=True)
    return sum(K / (s - p) ** (j + 1) for p, term in terms for j, K in enumerate(term))


@pytest.mark.parametrize("seed", range(len(STRUCTURES)))
def test_every_form_is_the_same_system(seed):
    model, t, omega = random_model(seed), np.linspace(0, 8, 30), np.geomspace(0.1, 30, 9)
    jordan, polynomials = model.to_state_space(), model.to_transfer_function()
    assert jordan.n_states == model.multiplicities.sum()
    for form in (model, jordan, polynomials):
        assert_allclose(form.impulse(t)[:, 0, 0], samples(model, t), atol=1e-10)
        gain = form.frequency_response(omega)[:, 0, 0]
        assert_allclose(gain, partial_fractions(model, 1j * omega), rtol=1e-9)
    assert_allclose(model.dc_gain(), [[partial_fractions(model, 0).real]])


def test_jordan_form_and_polynomials_of_a_triple_pole():
    model = ps.ModalModel([-1, -3], [[1, 2, 3], 2])
    jordan = model.to_state_space()
    assert_array_equal(jordan.A, [[-1, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 0], [0, 0, 0, -3]])
    assert_array_equal(jordan.B.T, [[0, 0, 1, 1]])
    assert_array_equal(jordan.C, [[3, 2, 1, 2]])
    num, den = scipy.signal.invres([1, 2, 3, 2], [-1, -1, -1, -3], [])
    assert_allclose(model.to_transfer_function().num, num)
    assert_allclose(model.to_transfer_function().den, den)


def test_frequencies_and_damping_line_up_with_the_poles():
    model = ps.ModalModel([-3 - 4j, 0, 2, -3 + 4j], [[1j, 1], 1, 1, [-1j, 1]])
    assert_array_equal(model.poles, [-3 - 4j, 0, 2, -3 + 4j])
    assert_array_equal(model.multiplicities, [2, 1, 1, 2])
    assert_allclose(model.frequencies * 2 * np.pi, [5, 0, 2, 5])
    assert_allclose(model.damping, [0.6, 0, -1, 0.6])
    assert not model.is_stable()
    assert random_model(7).is_stable()


def test_simulation_and_step_response():
    model, t = ps.ModalModel([-1], [[0, 1]]), 0.1 * np.arange(40)
    expected = 1 - (1 + t) * np.exp(-t)
    assert_allclose(model.step_response(t)[:, 0, 0], expected, atol=1e-13)
    assert_allclose(model.discretize(0.1).simulate(np.ones(40))[:, 0], expected, atol=1e-13)


def test_an_impulse_response_that_overflows_is_an_error():
    with pytest.raises(ps.NumericalError):
        ps.ModalModel([1], [1]).impulse([0, 1000])


def test_copies_and_files_are_exact(tmp_path):
    model = random_model(13)
    ps.save(model, tmp_path / "model.json")
    twins = ps.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)), copy.copy(model)
    for twin in twins:
        assert_array_equal(twin.poles, model.poles)
        assert_array_equal(np.hstack(twin.residues), np.hstack(model.residues))


def test_it_is_immutable_and_leaves_its_arguments_alone():
    poles, residues = np.array([-1 + 1e-17j]), np.array([[2 + 1e-17j]])
    model = ps.ModalModel(poles, residues)
    assert (model.poles[0], model.residues[0][0]) == (-1, 2)
    assert poles.imag[0] == residues.imag[0, 0] == 1e-17
    with pytest.raises(AttributeError):
        model.poles = poles
    with pytest.raises(ValueError, match="read-only"):
        model.residues[0][0] = 1


@pytest.mark.parametrize(
    ("poles", "residues", "message"),
    [
        ([-1 + 1j], [[1]], "both conjugates"),
        ([-1 + 1j, -1 - 1j], [[1j], [1j]], "conjugate of residues"),
        ([-1 + 1j, -1 - 1j], [[1], [1, 2]], "conjugate of residues"),
        ([-1], [[1j]], "be real"),
        ([-1, -1], [[1], [2]], "distinct"),
        ([-1, -2], [[1, 2]], "each of the 2 poles"),
        ([-1], [[]], "at least one"),
        ([], [], "at least one"),
        ([np.nan], [[1]], "finite"),
        ([-1], [[complex(1, np.inf)]], "finite"),
        ([[-1, -2]], [[1], [1]], "one-dimensional"),
    ],
)
def test_bad_arguments(poles, residues, message):
    with pytest.raises(ValueError, match=message):
        ps.ModalModel(poles, residues)


def test_several_outputs_and_a_delay(tmp_path):
    poles, residues = [-1, -2 + 3j, -2 - 3j], [[[1, 0], [2, 5]], [[0.5j, 1]], [[-0.5j, 1]]]
    model, t = ps.ModalModel(poles, residues, delay=0.5), np.linspace(0, 3, 13)
    since = t - 0.5
    first = (1 + 2 * since) * np.exp(-since) - np.exp(-2 * since) * np.sin(3 * since)
    second = 5 * since * np.exp(-since) + 2 * np.exp(-2 * since) * np.cos(3 * since)
    ps.save(model, tmp_path / "model.json")
    for each in (model, model.to_state_space(), ps.load(tmp_path / "model.json")):
        assert_allclose(each.impulse(t)[:, :, 0].T, [first, second] * (since >= 0), atol=1e-12)
    assert_allclose(model.frequency_response([2]), model.to_state_space().frequency_response([2]))
    with pytest.raises(ValueError, match="one number of outputs"):
        ps.ModalModel([-1, -2], [[[1, 2]], [1]])


def test_replace_gives_a_delay_that_every_response_honours():
    prompt = ps.ModalModel([-1], [[[1, 2]]])
    model, t = prompt.replace(delay=0.5), 0.25 * np.arange(12)
    step = np.outer(1 - np.exp(-np.maximum(t - 0.5, 0)), [1, 2])
    assert_allclose(model.step_response(t)[:, :, 0], step, atol=1e-12)
    assert_allclose(model.simulate(np.ones(12), dt=0.25), step, atol=1e-12)
    assert_allclose(model.frequency_response([2])[0, 0], np.exp(-1j) / (1 + 2j))
    assert (prompt.delay, model.n_inputs, model.n_outputs) == (0, 1, 2)
    assert (model.u0.tolist(), model.y0.tolist()) == ([0], [0, 0])
