"""Every call gives one answer however the times are given, and real logs reach their figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.stamped import HOLDS, by_stamps, random_model, with_empty_rows

import pysysid as ps

DELAYED = ps.TransferFunction([1, 2], [1, 1, 4], dt=0, delay=0.6, u0=0.5, y0=2)
SPRING = ps.StateSpace([[0, 1], [-4, -1]], [0, 1], [1, 0], dt=0, Q=[0, 0.05], R=1e-3)


def measured(model, rng, t, hold, gaps=0.0):
    """A record of the model, with noise on its inputs and outputs."""
    m = getattr(model, "n_inputs", 1)
    u = np.sin(t[:, None] * rng.uniform(0.5, 2, m)) + np.cos(2.7 * t[:, None])
    true_hold = "zero" if hold == "zero" else "linear"  # no spline suits a noisy input
    y = model.simulate(u + 0.3 * rng.normal(size=u.shape), t=t, hold=true_hold)
    y = np.where(rng.random(y.shape) < gaps, np.nan, y + 0.03 * rng.normal(size=y.shape))
    return ps.Record(y, u, t=t, hold=hold)


def answers(model, record, rows=slice(None), *, horizons=(1,), lagged=True):
    """What each call gives, at `rows` where it has a time axis."""
    found = {"simulate": model.simulate(record)[rows]}
    for horizon in (None, *horizons):
        result = ps.compare(model, record, horizon=horizon)
        found |= {f"compare {horizon}": result.y[rows], f"fit {horizon}": result.fit}
        found[f"x0 {horizon}"] = result.x0
    tests = ps.residuals(model, record)
    found["errors"] = tests.errors[rows]
    if lagged:
        found |= {"p": tests.p_value, "auto": tests.autocorrelation}
        found |= {"cross": tests.cross_correlation, "band": tests.cross_correlation_band}
    if getattr(model, "R", None) is not None:
        kf = ps.KalmanFilter(model)
        for verb, result in {"filter": kf.filter(record), "smooth": kf.smooth(record)}.items():
            found |= {f"{verb} x": result.x[rows], f"{verb} P": result.P[rows]}
            found[f"{verb} loglik"] = result.loglik
    return found


def assert_same(got, expected):
    for name, value in expected.items():
        assert_allclose(got[name], value, rtol=1e-9, atol=1e-9, err_msg=name)


def models(rng):
    modal = ps.ModalModel([-1, -0.2 + 2j, -0.2 - 2j], [[1, 2], 1j, -1j])
    return random_model(rng), random_model(rng, 2, 1, 1, Q=None, R=None), modal, DELAYED


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("seed", range(4))
def test_an_even_record_and_its_stamps_agree(seed, hold):
    rng, gaps = np.random.default_rng(seed), 0.1 * (seed % 2)
    for model in (*models(rng), random_model(rng, input_cov=0.1)):
        record = measured(model, rng, 7 + 0.3 * np.arange(150), hold, gaps)
        assert record.is_even
        options = {"horizons": (1, 4), "lagged": not gaps}
        assert_same(answers(model, by_stamps(record), **options), answers(model, record, **options))


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("seed", range(4))
def test_rows_with_nothing_measured_change_nothing(seed, hold):
    rng = np.random.default_rng(seed)
    for model in models(rng):
        record = measured(model, rng, np.cumsum(rng.uniform(0.2, 0.4, 150)), hold, 0.1 * (seed % 2))
        assert_same(answers(model, *with_empty_rows(record, rng)), answers(model, record))


@pytest.mark.parametrize("hold", HOLDS)
def test_an_unstable_model_is_followed_on_stamps_as_on_an_even_clock(hold):
    rng = np.random.default_rng(0)
    model = ps.StateSpace([[1.0, 1], [0, -1]], [0, 1], [1, 1], 0.5, dt=0, u0=1)
    record = measured(SPRING, rng, 0.3 * np.arange(300), hold)
    with pytest.warns(ps.IdentificationWarning, match="unstable"):
        even, stamped = ps.compare(model, record), ps.compare(model, by_stamps(record))
    assert_same(vars(stamped), {"y": even.y, "x0": even.x0})


def test_bursts_of_stamps_do_not_fill_a_dead_time_with_unknowns():
    t = (0.3 * np.arange(100)[:, None] + [0, 1e-7, 2e-7]).ravel()
    record = ps.Record(DELAYED.simulate(np.sin(t), [1, 2], t=t), np.sin(t), t=t)
    result = ps.compare(DELAYED, record)
    assert len(result.x0) < 50 and result.rmse < 1e-9
    assert np.array_equal(DELAYED.simulate(record, result.x0), result.y)


def spring(theta):
    return SPRING.replace(A=[[0, 1], [-theta[0], -theta[1]]], Q=[0, theta[2]])


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("call", ["noise", "parameters"])
def test_fits_do_not_depend_on_how_the_times_are_given(call, hold):
    def fit(record):
        if call == "noise":
            return ps.fit_noise(SPRING, record)
        return ps.fit_parameters(spring, [3, 0.5, 0.1], record, bounds=[(0, None)] * 3)

    rng = np.random.default_rng(0)
    record = measured(SPRING, rng, 0.3 * np.arange(200), hold, 0.1)
    expected = fit(record)
    for other in (by_stamps(record), with_empty_rows(record, rng)[0]):
        got = fit(other)
        assert_allclose(got.loglik, expected.loglik, rtol=1e-9)
        # A maximum is flat, so the search finds its place less exactly than its height.
        assert np.all(abs(got.parameters - expected.parameters) < 1e-4 * expected.std)


def test_even_and_uneven_records_are_fitted_together():
    rng = np.random.default_rng(0)
    times = 0.3 * np.arange(100), np.cumsum(rng.exponential(0.3, 100))
    records = [measured(SPRING, rng, t, "zero") for t in times]
    fit = ps.fit_noise(SPRING, records)
    assert_allclose(fit.loglik, sum(ps.KalmanFilter(fit.model).filter(r).loglik for r in records))


def test_residuals_on_stamps_are_white_for_the_true_model_alone():
    rejected = np.zeros(2)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        t = np.cumsum(rng.exponential(0.3, 300))
        decay, x = np.exp(-np.diff(t)), [rng.normal()]
        for a in decay:
            x.append(a * x[-1] + np.sqrt(1 - a * a) * rng.normal())
        record = ps.Record(x + 0.1 * rng.normal(size=300), t=t)
        for i, rate in enumerate((1.0, 5.0)):
            model = ps.StateSpace(-rate, dt=0, Q=2 * rate, R=0.01)
            rejected[i] += ps.residuals(model, record).p_value < 0.05
    assert rejected[0] <= 6 and rejected[1] >= 38


def test_a_discrete_model_says_that_it_resamples():
    rng = np.random.default_rng(0)
    record = measured(SPRING, rng, np.cumsum(rng.uniform(0.05, 0.15, 300)), "linear")
    for call in (ps.compare, ps.residuals, ps.fit_noise):
        with pytest.warns(ps.IdentificationWarning, match="resampled at dt = 0.2"):
            call(SPRING.discretize(0.2), record)


def test_the_armadillo_house_has_pysips_parameters(data_dir):
    def house(theta):
        Ro, Ri, Cw, Ci = theta[:4] * [1, 1, 86400, 86400]
        A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / (Ri * Cw)], [1 / (Ri * Ci), -1 / (Ri * Ci)]]
        B = [[1 / (Ro * Cw), 0], [0, 1 / Ci]]
        return ps.StateSpace(A, B, [0, 1], dt=0, Q=[theta[4] ** 2, 0], R=theta[5] ** 2)

    columns = {"time": "Time", "inputs": ["T_ext", "P_hea"], "outputs": "T_int"}
    record = ps.read_csv(data_dir / "armadillo/armadillo_data_H2.csv", **columns, hold="linear")
    start, prior = [0.01, 0.001, 100, 10, 1e-3, 0.01, 25], {"x0": lambda theta: [theta[6], 26.7]}
    fit = ps.fit_parameters(house, start, record[:-1], bounds=[(0, None)] * 7, P0=0.01, **prior)
    assert_allclose(fit.parameters[:4], [0.017593, 0.001984, 169.6, 18.95], rtol=3e-4)
    assert_allclose(fit.loglik, 331.0576, atol=1e-4)


@pytest.mark.parametrize("timing", [{"input_applies": "before"}, {"hold": "linear"}])
def test_a_battery_circuit_follows_its_pulses(data_dir, timing):
    """A row's current flowed before its stamp. Held after it, by default, it misses this bound."""

    def cell(theta):
        """Two RC pairs, and an open-circuit voltage that follows the charge."""
        R0, R1, tau1, R2, tau2, slope, rest, noise = theta
        A, B = np.diag([-1 / tau1, -1 / tau2, 0]), [R1 / tau1, R2 / tau2, slope]
        return ps.StateSpace(A, B, [1, 1, 1], R0, dt=0, y0=rest, Q=0, R=noise**2)

    columns = {"time": "Time(s)", "inputs": "Current(A)", "outputs": "Voltage(V)"}
    log = ps.read_csv(data_dir / "hppc/cell-low-current-hppc-25c-2.csv", **columns, **timing)
    first, last = np.flatnonzero(~np.isnan(log.y))[[4398, 4598]]
    pulses, start = log[first : last + 1], [1e-3, 1e-3, 2, 1e-3, 30, 1e-5, 4, 1e-3]
    fit = ps.fit_parameters(cell, start, pulses, bounds=[(0, None)] * 8, x0=np.zeros(3), P0=0)
    assert ps.compare(fit.model, pulses, x0=np.zeros(3)).rmse < 0.39e-3
