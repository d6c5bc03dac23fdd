"""Fits to frequency responses, against the plants that made them and against SciPy."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import pysysid as ps

OMEGA, WIDE = np.geomspace(0.03, 30, 60), np.geomspace(1e-2, 1e6, 90)
PLANT = ps.TransferFunction([2, 1], np.polymul([1, 0.4, 4], [1, 3]), dt=0)


def measured(plant, omega=OMEGA, noise=0.0, **options):
    H = plant.frequency_response(omega)
    errors = np.random.default_rng(0).standard_normal((*H.shape, 2)) @ [1, 1j] / np.sqrt(2)
    std = noise * abs(H)
    return ps.FrequencyResponse(omega, H + std * errors, std=std, dt=plant.dt, **options)


def test_estimate_and_covariance_are_those_of_weighted_least_squares():
    data = measured(PLANT, noise=0.02)
    fit, s = ps.fit_transfer_function(data), 1j * OMEGA

    def errors(theta):
        H = np.polyval(theta[3:], s) / np.polyval([1, *theta[:3]], s)
        return ((H - data.H.ravel()) / data.std.ravel()).view(float)

    best = scipy.optimize.least_squares(errors, [*PLANT.den[1:], *PLANT.num], xtol=1e-14)
    variance = 2 * best.cost / (120 - 5)
    assert_allclose(fit.parameters, best.x, rtol=1e-4)
    assert_allclose(fit.covariance, variance * np.linalg.inv(best.jac.T @ best.jac), rtol=0.01)
    assert_allclose(fit.misfit, np.sqrt(2 * variance), rtol=1e-4)
    assert fit.findings == () and fit.converged and "misfit" in fit.summary()
    copy = pickle.loads(pickle.dumps(fit))
    drawn = [model.modes().damping[0] for model in copy.sample(200, seed=0)]
    assert_allclose(np.std(drawn), fit.modes().damping_std[0], rtol=0.2)
    modal = ps.fit_state_space(data, 3, feedthrough=False)
    assert_allclose(
        modal.modes().frequency_std,
        ps.fit_transfer_function(data, 3, 2).modes().frequency_std,
        rtol=0.01,
    )


@pytest.mark.parametrize("fit", [ps.fit_transfer_function, ps.fit_state_space])
def test_eight_decades(fit):
    poles = np.sort_complex([-0.1, -3 + 30j, -3 - 30j, -1e3 + 2e4j, -1e3 - 2e4j, -3e5])
    plant = ps.TransferFunction(np.poly([-1, -200, -5e3, -1e5]), np.poly(poles).real, dt=0)
    assert_allclose(fit(measured(plant, WIDE), 6).model.poles, poles, rtol=1e-8)


def test_an_impedance_with_a_capacitor_and_an_inductor():
    s = 1j * WIDE
    Z = 0.01 + 1e-7 * s + 0.02 / (1 + 1e-3 * s) + 1 / (500 * s)
    fit = ps.fit_state_space(ps.FrequencyResponse(WIDE, Z))
    assert fit.order == 3 and fit.model.is_stable()
    assert_allclose(fit.model.frequency_response(WIDE).ravel(), Z, rtol=1e-5)
    assert "integrates" in fit.findings[0] and "inductance" in fit.findings[1]


def test_several_channels_share_their_states_and_may_lack_entries():
    rng = np.random.default_rng(1)
    A = scipy.linalg.block_diag([[-0.05, 2], [-2, -0.05]], -1, -1)  # a pole in two directions
    plant = ps.StateSpace(
        A, rng.normal(size=(4, 2)), rng.normal(size=(3, 4)) * [[1], [1e4], [1]], dt=0
    )
    H = np.array(measured(plant, noise=1e-3).H)
    H[::3, 0, 1] = np.nan
    fit = ps.fit_state_space(ps.FrequencyResponse(OMEGA, H, y0=[1, 2, 3]))
    assert fit.order == 4 and list(fit.model.y0) == [1, 2, 3]
    assert_allclose(fit.model.frequency_response(OMEGA), plant.frequency_response(OMEGA), rtol=0.01)


@pytest.mark.parametrize(("hold", "method"), [("zero", "zoh"), ("linear", "foh")])
def test_a_continuous_model_of_sampled_data_with_a_fractional_delay(hold, method):
    plant = ps.TransferFunction([1], [2, 3, 1], dt=0, delay=0.7)
    data = measured(plant.discretize(0.3, method), np.linspace(0.1, 10, 40), hold=hold)
    fit = ps.fit_transfer_function(data, 2, 0, delay="auto")
    assert_allclose(fit.parameters, [1.5, 0.5, 0.5, 0.7], rtol=1e-6)
    assert ps.compare(fit.model, data).fit > 99.9999


def test_a_discrete_model_with_a_delay():
    plant = ps.TransferFunction([0.1, 0.05], [1, -1.5, 0.7], dt=0.1, delay=0.8)
    data = measured(plant, np.linspace(0, np.pi / 0.1, 50))
    model = ps.fit_transfer_function(data, 2, 1, delay="auto", continuous=False).model
    assert_allclose([*model.num, *model.den, model.delay], [0.1, 0.05, 1, -1.5, 0.7, 0.8])
    assert_allclose(ps.fit_state_space(data, delay=0.8).model.poles, plant.poles)


def test_each_input_has_its_own_delay():
    plant = ps.StateSpace(-1, [[1, 2]], dt=0, delay=[0.3, 1.1])
    fit = ps.fit_state_space(measured(plant, noise=0.01), 1, delay="auto")
    assert (abs(fit.model.delay - plant.delay) < 4 * fit.std[-2:]).all() and fit.std[-1] < 0.01


def test_stability_is_kept_unless_waived():
    data = measured(plant := ps.TransferFunction([1], [1, 2, -3], dt=0), noise=0.01)
    with pytest.warns(ps.IdentificationWarning, match="stable=False"):
        assert ps.fit_transfer_function(data, 2, 0).model.is_stable()
    with pytest.warns(ps.IdentificationWarning, match="is unstable"):
        fit = ps.fit_transfer_function(data, 2, 0, stable=False)
    assert_allclose(fit.model.poles, plant.poles, rtol=0.01)


@pytest.mark.parametrize("den", [[1, -1], [1, -0.2, 4], [1, 0, -9]])
def test_an_unstable_plant_is_noticed_in_heavy_noise(den):
    data = measured(ps.TransferFunction([1], den, dt=0), np.geomspace(0.01, 30, 100), 0.3)
    with pytest.warns(ps.IdentificationWarning, match="stable=False"):
        ps.fit_transfer_function(ps.FrequencyResponse(data.omega, data.H), len(den) - 1)


def test_a_model_in_z_is_tame_above_the_band():
    rng, omega = np.random.default_rng(0), np.linspace(0.02, 2.8, 150)
    H = ps.TransferFunction([1, 0.3], [1, -1.2, 0.8], dt=1).frequency_response(omega).ravel()
    H += 0.005 * np.tan(omega / 2) ** 2 + 0.035 * rng.standard_normal((150, 2)) @ [1, 1j]
    fit = ps.fit_state_space(ps.FrequencyResponse(omega, H, std=0.05, dt=1), 4)
    gains = abs(fit.model.frequency_response(np.linspace(2.8, np.pi, 500)))
    assert gains.max() < 3 * abs(H).max() and fit.misfit < 1.1


def test_one_exact_row_does_not_drown_the_others():
    data = measured(PLANT, noise=0.01)
    std = data.std * (np.arange(60) > 0)[:, None, None]
    H = np.vstack([PLANT.frequency_response(OMEGA[:1]), data.H[1:]])
    fit = ps.fit_transfer_function(ps.FrequencyResponse(OMEGA, H, std=std))
    assert_allclose(fit.model.poles, PLANT.poles, rtol=0.02)


def test_too_low_an_order_follows_the_weights_and_is_a_finding():
    H, low = PLANT.frequency_response(OMEGA), OMEGA < 0.3
    stressed = ps.FrequencyResponse(OMEGA, H, std=np.where(low, 1e-4, 1))
    assert ps.compare(ps.fit_state_space(stressed, 1).model, stressed[low]).rmse < 1e-3
    assert "try more poles" in ps.fit_state_space(measured(PLANT, noise=0.01), 2).findings[0]


def test_a_forgotten_delay_does_not_pass_for_noise():
    plant = ps.TransferFunction([300], np.polymul([2, 1], [1, 2, 100]), dt=0, delay=0.2)
    data = measured(plant, np.geomspace(0.06, 125, 80), 0.02)
    fit = ps.fit_transfer_function(ps.FrequencyResponse(data.omega, data.H), 3)
    assert any("a delay" in finding for finding in fit.findings)


def test_a_mode_beyond_the_band_is_not_left_undamped():
    plant = ps.TransferFunction([1], [1, -0.02, 4], dt=0)
    fit = ps.fit_transfer_function(measured(plant, np.linspace(0.1, 1, 40), 0.05), 2, 1)
    assert fit.modes().damping[0] > 0.01 and fit.misfit < 1.2


def test_level_noise_is_recognised_without_a_std():
    rng, omega = np.random.default_rng(2), np.linspace(1, 120, 300)
    s, rates = 1j * omega[:, None], np.array([14.0, 30, 52, 71])
    H = np.sum([1, -1.5, 2, 3] / (s**2 + 0.02 * rates * s + rates**2), axis=1)
    noisy = H + 0.005 * abs(H).max() * (rng.standard_normal((300, 2)) @ [1, 1j])
    found, told = (
        ps.fit_state_space(ps.FrequencyResponse(omega, noisy, std=std)) for std in (None, 1)
    )
    assert found.order == told.order == 8
    assert_allclose(found.modes().frequency, told.modes().frequency, rtol=1e-3)


def test_a_stated_integrator_is_exact():
    data = measured(ps.TransferFunction([2], [1, 3, 0], dt=0), noise=0.01)
    fit = ps.fit_transfer_function(data, 2, 0, integrator=True)
    assert fit.model.den[2] == fit.std[1] == 0 and fit.findings == ()
    assert_allclose(fit.parameters, [3, 0, 2], rtol=0.01)


def test_compare():
    data = ps.FrequencyResponse([1, 1, 2], [1 + 1j, 1 - 1j, np.nan])
    result = ps.compare(ps.TransferFunction([1], [1], dt=0), data)
    assert_allclose([result.rmse, result.fit], [[1], [0]], atol=1e-12)
    assert isinstance(result, ps.Comparison) and result.to_frame().shape == (3, 2)


DATA, RECORD = measured(PLANT), ps.Record(OMEGA, OMEGA**2, dt=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.fit_transfer_function(DATA[:2], 3), "too few frequencies"),
        (lambda: ps.fit_state_space(DATA[[5] * 20], 1), "1 distinct"),
        (lambda: ps.fit_state_space(DATA, continuous=False), "needs a sample time"),
        (lambda: ps.fit_state_space(DATA, focus="prediction"), "focus does not apply"),
        (lambda: ps.fit_state_space(DATA, delay=-1), "delay must be at least 0"),
        (lambda: ps.fit_state_space(RECORD, delay="auto"), "delay does not apply"),
        (lambda: ps.fit_state_space(ps.FrequencyResponse(OMEGA, 0 * OMEGA)), "nothing to fit"),
        (lambda: ps.fit_transfer_function(DATA, 1, 2), "at most n_poles"),
        (lambda: ps.compare(PLANT, DATA, horizon=1), "apply to a record"),
        (lambda: ps.compare(ps.StateSpace(-1, [[1, 1]], dt=0), DATA), "1 input"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
