"""Continuous nonlinear models on uneven stamps, and under inputs that are not held."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

KINDS = [ps.ExtendedKalmanFilter, ps.SecondOrderFilter, ps.UnscentedKalmanFilter]
HOLDS = ["zero", "linear", "smooth"]
PRIOR = [0.5, 0.0], 0.05


def swing(x, u, g=4.0):
    return [x[1], u[0] - g * np.sin(x[0]) - 0.3 * x[1]]


def continuous(f, n, m=0, Q=0.0, **options):
    return ps.NonlinearModel(
        f, lambda x, u: x[0], n_states=n, n_inputs=m, dt=0, Q=Q, R=0.01, **options
    )


PENDULUM = continuous(swing, 2, 1, Q=[0, 0.02])


def solved(f, x0, t, u=lambda s: []):
    options = {"t_eval": t, "rtol": 1e-11, "atol": 1e-12, "method": "DOP853"}
    return scipy.integrate.solve_ivp(lambda s, x: f(x, u(s)), t[[0, -1]], x0, **options).y.T


def logged(seed, length=60, hold="zero", longest=0.3):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.3, 1, length) * longest)
    u = np.sin(1.3 * t) + np.cos(3.1 * t)
    y = PENDULUM.simulate(u, PRIOR[0], t=t, hold=hold) + 0.1 * rng.standard_normal((length, 1))
    return ps.Record(y, u, t=t, hold=hold)


@pytest.mark.parametrize(("hold", "order"), [("zero", 1), ("linear", 2), ("smooth", 4)])
def test_each_hold_converges_at_its_order(hold, order):
    def error(count):
        t = np.linspace(0, 6, count)
        t += 0.05 * np.sin(3 * t)
        truth = solved(swing, [1, 0], t, lambda s: [np.sin(2 * s)])
        found = PENDULUM.simulate_states(np.sin(2 * t), [1, 0], t=t, hold=hold)
        return abs(found - truth).max()

    assert np.log2(error(61) / error(121)) > order - 0.15


@pytest.mark.parametrize("trace", [True, False])
@pytest.mark.parametrize(
    ("f", "x0"),
    [
        (lambda x, u: [x[1], -4 * np.sin(x[0])], [2.0, 0.0]),
        (lambda x, u: [np.cos(x[2]), np.sin(x[2]), 3.0], [0.0, 0.0, 0.0]),
        (lambda x, u: [-40 * (x[0] - np.cos(x[1])), 0.2], [5.0, 0.0]),
        (lambda x, u: [x[1], np.where(x[0] > 0, -1.0, 2.0)], [1.0, 0.0]),
        (lambda x, u: [*x[1:], 1.0], [0.0] * 6),
    ],
)
def test_a_long_interval_keeps_its_accuracy(f, x0, trace):
    t = np.array([0.0, 20.0])
    found = continuous(f, len(x0), trace=trace).simulate_states(x0=x0, t=t)[1]
    assert_allclose(found, solved(f, x0, t)[1], rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_long_wait_at_an_equilibrium_gives_the_stationary_covariance(kind):
    f = kind(PENDULUM.replace(Q=[0, 1e-6]), [0, 0], 1e-6)
    f.predict(0, dt=200)
    expected = scipy.linalg.solve_continuous_lyapunov([[0, 1], [-4, -0.3]], -np.diag([0, 1e-6]))
    assert_allclose(f.P, expected, atol=1e-4 * expected.max())


def test_dry_friction_and_rounding_do_not_stall_the_integrator():
    calls = []

    def counted(f):
        return continuous(lambda x, u: calls.append(0) or f(x, u), 2, 1, trace=False)

    stuck = counted(lambda x, u: [x[1], u[0] - np.sign(x[1])])
    x = stuck.simulate_states(np.full(100, 0.4), [0, 0.3], dt=0.01)
    assert_allclose(x[-1], [0.075, 0], atol=2e-3)
    settled = counted(lambda x, u: [x[1], u[0] - 4 * np.sin(x[0]) - 3 * x[1]])
    x = settled.simulate_states(np.ones(100), [np.arcsin(0.25) + 1e-14, 0], dt=0.1)
    assert_allclose(x[-1], [np.arcsin(0.25), 0], atol=1e-14)
    assert len(calls) < 200 * 17 * 6


def test_crossing_a_jump_takes_few_steps():
    calls = []

    def slipping(x, u):
        calls.append(0)
        return [x[1], -x[0] - 0.01 * np.sign(x[1])]

    t = np.arange(41) * np.pi / 4  # each half cycle loses twice the friction
    x = continuous(slipping, 2, trace=False).simulate_states(
        x0=[1, 0], t=np.r_[0, t[1:-1] + 0.1, t[-1]]
    )
    assert_allclose(x[-1], [0.8, 0], atol=1e-3)
    assert len(calls) < 40 * 120


@pytest.mark.parametrize("f", [lambda x, u: x**2, lambda x, u: -1e9 * x + 1])
def test_what_cannot_be_integrated_is_an_error(f):
    model = continuous(f, 1, Q=1)
    with pytest.raises(ps.NumericalError, match="not finite at step 1.*substeps.*method"):
        model.simulate(x0=1, t=[0, 5])
    for kind in KINDS:
        flt = kind(model, 1, 0.01)
        with pytest.raises(ps.NumericalError, match="too stiff"):
            flt.predict(dt=5)
        assert flt.x == 1


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_linear_rate_gives_the_kalman_filter(kind, hold, simd):
    A, B = np.array([[0, 1], [-4, -0.3]]), np.array([[0.0], [1.0]])
    record = logged(0, hold=hold)
    t = np.where(np.arange(60) == 20, record.t[19], record.t) + 3 * (np.arange(60) > 40) * (
        hold != "smooth"
    )
    record = ps.Record(record.y, record.u, t=t, hold=hold)
    exact = ps.KalmanFilter(ps.StateSpace(A, B, [[1, 0]], dt=0, Q=[0, 0.02], R=0.01), *PRIOR)
    for trace in (True, False):
        flt = kind(continuous(lambda x, u: A @ x + B @ u, 2, 1, [0, 0.02], trace=trace), *PRIOR)
        for verb in ("filter", "smooth"):
            found, expected = (getattr(each, verb)(record) for each in (flt, exact))
            assert_allclose(found.x, expected.x, atol=1e-4)
            assert_allclose(found.P, expected.P, atol=1e-5)
            assert_allclose(found.loglik, expected.loglik, rtol=1e-3)


def test_the_covariance_follows_the_tangent_along_the_path():
    def moments(z, u):
        J, P = np.array([[0, 1], [-4 * np.cos(z[0]), -0.3]]), z[2:].reshape(2, 2)
        return [*swing(z, [0.7]), *(J @ P + P @ J.T + np.diag([0, 0.02])).flat]

    expected = solved(moments, [2.5, 0, 0.05, 0, 0, 0.05], np.array([0, 3.0]))[1]
    f = ps.ExtendedKalmanFilter(PENDULUM, [2.5, 0], 0.05)
    f.predict(0.7, dt=3)
    assert_allclose([*f.x, *f.P.flat], expected, atol=2e-4)


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("seed", range(2))
def test_an_even_record_and_its_stamps_agree(seed, hold):
    data = logged(seed)
    even = ps.Record(data.y, data.u, dt=0.2, hold=hold)
    # A last row at an odd time, with the same input and no output, makes the record uneven.
    stamped = ps.Record(
        [*data.y, [np.nan]], data.u[[*range(60), 59]], t=[*even.t, even.t[-1]], hold=hold
    )
    assert not stamped.is_even
    close = partial(assert_allclose, rtol=1e-9, atol=1e-9)
    close(PENDULUM.simulate(stamped)[:60], PENDULUM.simulate(even))
    for kind in KINDS:
        flt = kind(PENDULUM, *PRIOR)
        for verb in (flt.filter, flt.smooth):
            found, expected = verb(stamped), verb(even)
            close(found.x[:60], expected.x)
            close(found.P[:60], expected.P)
            close(found.loglik, expected.loglik)
    for horizon in (None, 3):
        found, expected = (
            ps.compare(PENDULUM, r, horizon=horizon, x0=PRIOR[0]) for r in (stamped, even)
        )
        close(found.y[:60], expected.y)


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("seed", range(3))
def test_rows_with_nothing_measured_change_only_the_integrators_error(seed, hold):
    record = logged(seed, hold=hold, longest=1.0)
    t, u = record.t, record.u[:, 0]
    more = np.sort(np.append(t, np.random.default_rng(seed).uniform(t[0], t[-1], 100)))
    rows = np.searchsorted(t, more, "right") - 1
    kept, inputs = more == t[rows], u[rows] if hold == "zero" else np.interp(more, t, u)
    padded = ps.Record(np.where(kept, record.y[rows, 0], np.nan), inputs, t=more, hold=hold)
    for kind, tolerance in zip(
        KINDS, [2e-4, 0.03, 0.03], strict=True
    ):  # the others re-fit a Gaussian
        flt = kind(PENDULUM, *PRIOR)
        for verb in (flt.filter, flt.smooth):
            found, expected = verb(padded), verb(record)
            assert_allclose(found.x[kept], expected.x, atol=tolerance)
            assert_allclose(found.std[kept], expected.std, atol=tolerance)


@pytest.mark.parametrize("kind", KINDS)
def test_steps_and_records_agree_and_resume(kind):
    record, flt = logged(0), kind(PENDULUM, *PRIOR)
    expected = flt.filter(record.y, record.u, t=record.t)
    flt.filter(ps.Record(record.y, record.u, t=record.t, hold="smooth"))  # leaves no trace
    for k, dt in enumerate(np.diff(record.t)):
        assert_array_equal(flt.step(record.y[k], record.u[k], dt=dt), expected.x[k])
        flt = pickle.loads(pickle.dumps(flt)) if k == 30 else flt


def test_a_sampled_rate_honours_the_hold_or_refuses():
    data = logged(0)
    record = ps.Record(data.y, data.u, dt=0.2, hold="linear")
    quiet = PENDULUM.replace(Q=0)
    assert_allclose(quiet.discretize(0.2).simulate(record), quiet.simulate(record))
    found, expected = (
        ps.ExtendedKalmanFilter(m, *PRIOR).smooth(record) for m in (quiet.discretize(0.2), quiet)
    )
    assert_allclose(found.x, expected.x)


def test_bad_times():
    for model, options, message in [
        (PENDULUM, {"t": [1, 0]}, "decrease"),
        (PENDULUM, {"t": [0, 1], "dt": 1}, "takes no dt"),
        (PENDULUM, {"t": [0, 1], "hold": "cubic"}, "hold"),
        (PENDULUM.discretize(1), {"t": [0, 1]}, "needs dt=0"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.simulate([0, 0], **options)


def build(theta):
    return continuous(partial(swing, g=theta[0]), 2, 1).replace(R=theta[1] ** 2)


def test_fits_on_stamps():
    record = logged(1, 200, "linear")
    fit = ps.fit_parameters(build, [3.5, 0.2], record, x0=PRIOR[0], P0=0)
    assert (abs(fit.parameters - [4, 0.1]) < 3 * fit.std).all()
    assert ps.compare(fit.model, record).rmse < 0.11
    assert ps.residuals(fit.model, record).p_value > 0.01
    noise = ps.fit_noise(PENDULUM, record)
    assert noise.model.Q[1, 1] < 1e-3
    assert_allclose(noise.model.R, 0.01, rtol=0.3)


def test_a_filter_that_needs_a_discrete_model_still_fits_an_even_record():
    data = logged(1, 40)
    record = ps.Record(
        PENDULUM.simulate(data.u, PRIOR[0], dt=0.2) + data.y - PENDULUM.simulate(data, PRIOR[0]),
        data.u,
        dt=0.2,
    )
    sampled_only = partial(ps.HermiteFilter, order=2, process_noise=ps.HermiteDensity([0, 0], 2e-5))
    options = {"x0": PRIOR[0], "P0": 1e-3, "filter": sampled_only}
    fit = ps.fit_parameters(lambda g: build([g[0], 0.1]).replace(Q=1e-4), [3.8], record, **options)
    assert abs(fit.parameters - 4) < 3 * fit.std


@pytest.mark.parametrize("linear", [False, True])
def test_likelihood_fits_report_a_wrong_hold_only(linear):
    def circuit(theta):
        return ps.StateSpace(-theta[0], theta[0], dt=0, Q=0, R=theta[1] ** 2)

    make = circuit if linear else build
    rng, t = np.random.default_rng(0), 0.2 * np.arange(200)
    u, noise = np.sin(1.3 * t) + np.cos(3.1 * t), 0.03 * rng.standard_normal((200, 1))
    moved, held = (
        ps.Record(make([4, 1]).simulate(u, dt=0.2, hold=hold) + noise, u, dt=0.2)
        for hold in ("smooth", "zero")
    )
    start = {"x0": np.zeros(2 - linear), "P0": 0}
    with pytest.warns(ps.IdentificationWarning, match="hold is 'zero'"):
        ps.fit_parameters(make, [3.8, 0.1], moved, **start)
    with pytest.warns(ps.IdentificationWarning, match="hold is 'zero'"):
        ps.fit_noise(make([4, 1]), moved)
    assert not ps.fit_parameters(make, [3.8, 0.1], held, **start).findings
    assert not ps.fit_noise(make([4, 1]), held).findings


def test_silverbox_duffing(data_dir):
    u, y = np.loadtxt(
        data_dir / "silverbox/SNLS80mV.csv", delimiter=",", skiprows=1, usecols=(0, 1)
    ).T
    record = ps.Record(y, u, dt=1 / 610.35, hold="smooth")

    def duffing(theta):
        gain, damping, stiffness, cubic, u0, y0 = theta

        def rate(x, u):
            spring = stiffness * x[0] + cubic * x[0] ** 3
            return [x[1], gain * (u[0] - u0) - damping * x[1] - spring]

        return ps.NonlinearModel(
            rate, lambda x, u: x[0] + y0, n_states=2, n_inputs=1, dt=0, Q=0, R=1e-7
        )

    start = [1.9e5, 40, 1.85e5, 5e5, 0, 0]
    model = ps.fit_parameters(duffing, start, record[40650:42650], x0=[0, 0], P0=[1e-2, 1e3]).model
    arrow = record[100:40575]
    assert ps.compare(model, arrow, x0=ps.compare(model, arrow[:100]).x0).rmse < 0.39e-3
