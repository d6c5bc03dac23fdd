"""fit_parameters with focus="simulation", against SciPy, closed forms and known plants."""

import math
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.optimize
from numpy.testing import assert_allclose

import pysysid as ps


def fit(build, theta0, data, **options):
    return ps.fit_parameters(build, theta0, data, focus="simulation", **options)


def steps(count, length, seed=0):
    return np.repeat(np.random.default_rng(seed).normal(size=count), length)


def measured(y, u, std, seed=2, **clock):
    return ps.Record(y + std * np.random.default_rng(seed).normal(size=y.shape), u, **clock)


def pendulum(theta, sine=np.sin, **options):
    def rates(x, u):
        return [x[1], -theta[0] * sine(x[0]) - theta[1] * x[1] + theta[2] * u[0]]

    options = {"dt": 0} | options
    return ps.NonlinearModel(rates, lambda x, u: x[0], n_states=2, n_inputs=1, Q=0, R=0, **options)


TRUTH = np.array([9.8, 0.6, 2.0])


@pytest.fixture(scope="module")
def swings():
    u = steps(30, 10)
    return measured(pendulum(TRUTH).simulate(u, [1, 0], dt=0.05), u, 0.02, dt=0.05)


def on_floats(theta):
    return pendulum([math.fabs(each) for each in theta])


@pytest.mark.parametrize(
    "build",
    [
        pendulum,
        on_floats,
        lambda theta: pendulum(theta).discretize(0.05),
        lambda theta: pendulum(theta, method="implicit"),
    ],
    ids=["traced", "untraced", "sampled", "implicit"],
)
def test_estimates_and_errors_are_those_of_least_squares(swings, build):
    def errors(t):
        return (pendulum(t[:3]).simulate(swings, t[3:]) - swings.y).ravel()

    best = scipy.optimize.least_squares(errors, [*TRUTH, 1, 0])
    std = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 295)
    found = fit(build, [9, 0.4, 1.5], swings)
    assert_allclose((np.append(found.parameters, found.x0) - best.x) / std, 0, atol=0.02)
    assert_allclose(found.std, std[:3], rtol=0.01)
    assert found.converged and not found.findings


def test_build_is_called_on_numbers_only_at_the_ends_and_keeps_no_symbols(swings):
    seen = []

    def build(theta):
        seen.append(theta)
        return pendulum(theta)

    found = fit(build, [9, 0.4, 1.5], swings)
    assert_allclose(seen, [[9, 0.4, 1.5], found.parameters])


@pytest.mark.parametrize("factors", [(30, 30, 30), (1 / 30, 30, 1 / 30), (30, 1 / 30, 1 / 30)])
def test_guesses_thirty_times_off(swings, factors):
    found = fit(pendulum, TRUTH * factors, swings)
    assert np.all(abs(found.parameters - TRUTH) < 3.5 * found.std) and np.all(found.std < 0.05)


def test_a_guess_of_dry_friction_that_holds_the_mass_still():
    def slide(theta):
        def rates(x, u):
            return [x[1], u[0] - theta[0] * x[0] - theta[1] * np.sign(x[1])]

        return ps.NonlinearModel(rates, lambda x, u: x[0], n_states=2, n_inputs=1, Q=0, R=0, dt=0)

    u = steps(20, 10)
    found = fit(slide, [3, 6], measured(slide([4, 0.2]).simulate(u, dt=0.05), u, 0.02, dt=0.05))
    assert np.all(abs(found.parameters - [4, 0.2]) < 3.5 * found.std) and np.all(found.std < 0.05)


def test_guesses_of_friction_and_gain_that_both_hold_the_mass_still():
    def slide(theta):
        def rates(x, u):
            return [x[1], theta[3] * u[0] - theta[:3] @ np.array([x[0], x[1], np.sign(x[1])])]

        clock = {"dt": 0.05, "continuous": True, "substeps": 2}
        return ps.NonlinearModel(
            rates, lambda x, u: x[0], n_states=2, n_inputs=1, Q=0, R=0, **clock
        )

    u, truth = steps(40, 10), np.array([4, 0.5, 0.3, 2])
    record = measured(slide(truth).simulate(u), u, 0.02, dt=0.05)
    found = fit(slide, truth * [1 / 30, 1 / 30, 30, 1 / 30], record)
    assert np.all(abs(found.parameters - truth) < 3.5 * found.std) and np.all(found.std < 0.02)


def test_a_given_first_state_and_one_among_the_parameters(swings):
    free = fit(pendulum, TRUTH, swings)
    named = fit(pendulum, [*TRUTH, 0.8, 0], swings, x0=lambda theta: theta[3:])
    assert_allclose(named.parameters, [*free.parameters, *free.x0], atol=1e-4)
    assert_allclose(named.std[:3], free.std, rtol=0.01)
    assert fit(pendulum, TRUTH, swings, x0=[1, 0]).x0.tolist() == [1, 0]


def test_experiments_with_gaps_stamps_and_sensors_of_unlike_size():
    def build(theta):
        A = [[-theta[0], 0], [1, -theta[1]]]
        return ps.StateSpace(A, [theta[2], 0], np.diag([1e-6, 1e3]), dt=0)

    rng, records = np.random.default_rng(0), []
    for x0 in ([1, 0], [0, -2]):
        t, u = np.cumsum(rng.uniform(0.05, 0.2, 150)), np.repeat(rng.normal(size=15), 10)
        y = build([1, 0.4, 2]).simulate(u, x0, t=t, hold="linear")
        y = y + rng.normal(size=y.shape) * [1e-8, 100]
        y[rng.random(y.shape) < 0.3] = np.nan
        records.append(ps.Record(y, u, t=t, hold="linear"))
    found = fit(build, [3, 1, 1], records)
    assert np.all(abs(found.parameters - [1, 0.4, 2]) < 3.5 * found.std) and found.std[0] < 0.005
    assert_allclose(found.x0, [[1, 0], [0, -2]], atol=0.1)


def test_parameters_of_very_different_size_are_all_determined():
    def circuit(theta):
        return ps.StateSpace(-1 / (theta[0] * theta[1]), 1 / theta[1], 1, dt=0)

    truth, u = np.array([2e9, 5e-15]), 1e-9 * steps(30, 10)
    found = fit(
        circuit, truth * [20, 0.3], measured(circuit(truth).simulate(u, dt=1e-6), u, 0.01, dt=1e-6)
    )
    assert np.all(abs(found.parameters - truth) < 3.5 * found.std) and np.all(
        found.std < truth / 50
    )


@pytest.mark.parametrize("is_linear", [True, False])
def test_an_unstable_plant_under_feedback(is_linear):
    def linear(theta):
        return ps.StateSpace([[0, 1], [theta[0], -0.5]], [0, theta[1]], [1, 0], dt=0)

    def nonlinear(theta):
        return pendulum([-theta[0], 0.5, theta[1]])

    plant, rng = linear([36, 20]).discretize(0.01), np.random.default_rng(0)
    x, last, rows = np.zeros(2), 0.0, []
    for reference in 0.2 * steps(60, 15):
        y = x[0] + 1e-4 * rng.normal()
        u = reference - 8 * y - 70 * (y - last)
        last, x = y, plant.A @ x + plant.B[:, 0] * (u + 0.002 * rng.normal())
        rows.append((y, u))
    found = fit(
        linear if is_linear else nonlinear, [10, 5], ps.Record(*np.transpose(rows), dt=0.01)
    )
    assert_allclose(found.parameters, [36, 20], rtol=0.03)
    assert "windows" in found.method and found.converged


def test_an_integrator_without_disturbances_is_fitted_over_the_whole_record():
    def motor(theta):
        return ps.StateSpace([[0, 1], [0, -theta[0]]], [0, theta[1]], [1, 0], dt=0)

    u = steps(40, 10)
    found = fit(motor, [20, 0.2], measured(motor([2, 3]).simulate(u, dt=0.1), u, 0.02, dt=0.1))
    assert np.all(abs(found.parameters - [2, 3]) < 3.5 * found.std)
    assert "windows" not in found.method


def test_an_unknown_dead_time():
    def lag(theta):
        return ps.StateSpace(-1 / theta[0], theta[1] / theta[0], 1, dt=0, delay=theta[2])

    u, truth = steps(100, 4), [0.3, 2, 4.23]
    record = measured(lag(truth).simulate(u, dt=0.1), u, 0.05, dt=0.1)
    found = fit(lag, [1, 1, 0.5], record, bounds=[(0, None)] * 3)
    assert np.all(abs(found.parameters - truth) < 3.5 * found.std) and np.all(found.std < 0.02)


@pytest.mark.parametrize("focus", ["simulation", "likelihood"])
def test_a_dead_time_of_whole_samples(focus):
    def lag(theta):
        return ps.StateSpace(theta[0], theta[1], 1, dt=1, delay=round(theta[2]), Q=0, R=0.02**2)

    u = steps(20, 5)
    record = measured(lag([0.7, 1, 9]).simulate(u), u, 0.02, dt=1)
    found = ps.fit_parameters(lag, [0.5, 0.5, 1.3], record, bounds=[(0, 30)] * 3, focus=focus)
    assert_allclose(found.parameters, [0.7, 1, 9], rtol=0.02)
    assert found.std[2] == 0 and found.sample(1)[0].delay == 9


def test_whole_samples_that_the_noise_blurs():
    def late(theta):
        return ps.StateSpace(0, 0, 0, 1, dt=1, delay=theta[0])

    u = np.sin(np.arange(100) / 20)
    record = measured(late([6]).simulate(u), u, 0.5, dt=1)
    squares = np.array([np.sum((record.y - late([d]).simulate(u)) ** 2) for d in range(25)])
    weights = (squares.min() / squares) ** 50
    variance = np.average((np.arange(25) - squares.argmin()) ** 2, weights=weights)
    found = fit(late, [3], record, x0=0)
    assert found.parameters == squares.argmin() and variance > 1
    assert_allclose(found.std**2, variance, rtol=0.02)


def resonance(theta):
    A = [[0, 1], [-theta[0], -theta[1]]]
    return ps.StateSpace(A, [0, theta[0]], [1, 0], dt=0, Q=0, R=0.02**2)


@pytest.mark.parametrize("focus", ["simulation", "likelihood"])
def test_a_resonance_guessed_at_an_alias(focus):
    def ringing(theta):
        return resonance(theta).replace(B=None)

    y = ringing([64, 1]).simulate(x0=[1, 0], dt=0.05, steps=100)
    record = measured(y, None, 0.02, dt=0.05)
    found = ps.fit_parameters(ringing, [(8 + 40 * np.pi) ** 2, 1], record, focus=focus)
    assert np.all(abs(found.parameters - [64, 1]) < 3.5 * found.std) and found.std[0] < 1


def test_a_resonance_that_stays_above_the_nyquist_frequency_is_named_unless_bounded():
    u = steps(100, 1)
    record = measured(resonance([9000, 5]).simulate(u, dt=0.05), u, 0.02, dt=0.05)
    with pytest.warns(ps.IdentificationWarning, match=r"of 15\.\d+, above the Nyquist .* of 10,"):
        fit(resonance, [9050, 4], record)
    found = fit(resonance, [9050, 4], record, bounds=[(5000, None), (0, None)])
    assert np.all(abs(found.parameters - [9000, 5]) < 3.5 * found.std)


@pytest.mark.parametrize("build", [pendulum, resonance])
def test_a_wrong_hold_is_named_and_a_right_one_is_not(build):
    u = 2 * np.sin(np.arange(200) / 3) + np.sin(np.arange(200) / 7)
    truth = TRUTH if build is pendulum else TRUTH[:2]
    held, ramped = (build(truth).simulate(u, dt=0.1, hold=hold) for hold in ("zero", "linear"))
    assert not fit(build, truth, measured(held, u, 0.01, dt=0.1)).findings
    with pytest.warns(ps.IdentificationWarning, match="explains the data clearly better"):
        fit(build, truth, measured(ramped, u, 0.01, dt=0.1))


def test_a_model_that_explains_nothing_says_so(swings):
    with pytest.warns(ps.IdentificationWarning, match="hardly better than their means"):
        fit(lambda t: ps.StateSpace(0, 0, 0, t[0], dt=0.05), [1], swings, x0=0)


def test_standard_errors_allow_for_coloured_errors():
    rng = np.random.default_rng(0)
    noise = ps.StateSpace(0.8, 1, 1, dt=1).simulate(rng.normal(size=4000))
    found = fit(lambda t: ps.StateSpace(0, dt=1, y0=t[0]), [1], ps.Record(5 + noise, dt=1), x0=0)
    assert_allclose(found.parameters, 5 + noise.mean(), atol=1e-3)
    assert_allclose(found.std, 1 / (1 - 0.8) / 4000**0.5, rtol=0.15)


def test_bounds_hold_and_fix(swings):
    found = fit(pendulum, [9, 0.4, 2], swings, bounds=[(0, None), (0, 0.5), (2, 2)])
    assert found.parameters[1:].tolist() == [0.5, 2] and found.std[2] == 0
    assert found.on_boundary.tolist() == [False, True, False] and found.converged
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


@pytest.mark.parametrize("build", [pendulum, on_floats])
def test_what_the_data_leave_open_is_named(swings, build):
    with pytest.warns(ps.IdentificationWarning, match="do not determine c, d, e:"):
        found = fit(
            lambda t: build([t[0], t[1], t[2] * t[3]]), [9, 1, 1, 3, 1], swings, names=list("abcde")
        )
    assert_allclose(found.std[:2], fit(pendulum, TRUTH, swings).std[:2], rtol=0.01)


def test_doubts_and_refusals(swings):
    with pytest.warns(ps.IdentificationWarning, match="did not converge"):
        assert not fit(pendulum, [5, 1, 1], swings, max_iterations=1).converged
    with pytest.warns(ps.IdentificationWarning, match="steps are too long"):
        sparse = ps.Record(swings.y[::10], swings.u[::10], dt=0.5)
        fit(lambda t: pendulum(t, dt=0.5, continuous=True, substeps=1), TRUTH, sparse)
    with pytest.raises(ValueError, match="P0 and filter must be None"):
        fit(pendulum, TRUTH, swings, P0=0)
    with pytest.raises(ValueError, match="x0 must have shape"):
        fit(pendulum, TRUTH, swings, x0=[1, 2, 3])
    with pytest.raises(ValueError, match="focus must be one of"):
        ps.fit_parameters(pendulum, TRUTH, swings, focus="prediction")
    with pytest.raises(ps.NumericalError, match="cannot be simulated"):
        fit(lambda theta: pendulum(theta, lambda x: np.log(-1 - x * x)), TRUTH, swings)


def test_coulomb_friction_of_a_real_drive(data_dir):
    def drive(theta):
        mass, viscous, dry, offset = theta

        def rates(x, u):
            return [x[1], (u[0] - viscous * x[1] - dry * np.sign(x[1]) - offset) / mass]

        return ps.NonlinearModel(
            rates, lambda x, u: x[0], n_states=2, n_inputs=1, Q=0, R=0,
            dt=1e-3, continuous=True, substeps=1,
        )  # fmt: skip

    data = scipy.io.loadmat(data_dir / "emps" / "DATA_EMPS.mat")
    found = fit(drive, [50, 100, 10, 0], ps.Record(data["qm"], data["vir"] * data["gtau"], dt=1e-3))
    assert_allclose(found.parameters, [95.11, 203.50, 20.39, -3.16], rtol=0.03)
    assert np.isfinite(found.std).all()
