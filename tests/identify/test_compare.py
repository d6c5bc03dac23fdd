import pickle

import numpy as np
import pytest
import scipy
from support.mimo_plants import random_plant, record_of, respond

import pysysid as ps

LAG = ps.StateSpace(0.5, 1, 1, dt=1)


def dense_start(plant, record):
    """Weighted least squares for x0 on the explicit observability matrix."""
    powers = [plant.C @ np.linalg.matrix_power(plant.A, k) for k in range(len(record))]
    spread, measured = np.nanstd(record.y, axis=0), ~np.isnan(record.y)
    errors = (record.y - respond(plant, record.u)) / spread
    return np.linalg.lstsq((np.array(powers) / spread[:, None])[measured], errors[measured])[0]


def dense_prediction(model, record, x0, horizon):
    """A textbook Kalman filter, run afresh for each sample with the latest outputs hidden."""
    A, B, C, D, u = model.A, model.B, model.C, model.D, record.u - model.u0
    P0, predicted = scipy.linalg.solve_discrete_are(A.T, C.T, model.Q, model.R), []
    for t in range(len(record)):
        x, P = x0, P0
        for k in range(t):
            seen = ~np.isnan(record.y[k]) & (k <= t - horizon)
            H = C[seen]
            gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + model.R[seen][:, seen])
            x = x + gain @ (record.y[k] - model.y0 - C @ x - D @ u[k])[seen]
            x, P = A @ x + B @ u[k], A @ (P - gain @ H @ P) @ A.T + model.Q
        predicted.append(model.y0 + C @ x + D @ u[t])
    return np.array(predicted)


def test_finds_the_initial_state(simd):
    result = ps.compare(LAG, ps.Record([8, 5, 2.5, 1.25], [1, 0, 0, 0], dt=1))
    assert result.x0 == pytest.approx([8]) and result.fit == pytest.approx([100])
    assert result.y.shape == (4, 1) and not result.y.flags.writeable


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_matches_dense_least_squares(simd, missing):
    rng = np.random.default_rng(0)
    plant = random_plant(rng, 5, 2, 3)
    record = record_of(rng, plant, 80, noise=0.3, missing=missing)
    result, x0 = ps.compare(plant, record), dense_start(plant, record)
    outputs = respond(plant, record.u, x0)
    rmse = np.sqrt(np.nanmean((record.y - outputs) ** 2, axis=0))
    np.testing.assert_allclose(result.x0, x0, rtol=1e-9)
    np.testing.assert_allclose(result.y, outputs, atol=1e-9)
    np.testing.assert_allclose(result.rmse, rmse)
    np.testing.assert_allclose(result.fit, 100 * (1 - rmse / np.nanstd(record.y, axis=0)))


def test_a_given_start_is_used_and_left_alone():
    x0 = np.array([0.0])
    result = ps.compare(LAG, ps.Record([8, 5, 2.5, 1.25], [1, 0, 0, 0], dt=1), x0=x0)
    np.testing.assert_allclose(result.y[:, 0], [0, 1, 0.5, 0.25])
    assert x0.flags.writeable


def test_units_do_not_matter():
    rng = np.random.default_rng(1)
    plant = random_plant(rng, 3, 1, 2)
    record, scale = record_of(rng, plant, 60, noise=0.3), np.array([1e-30, 1e20])
    scaled = plant.replace(C=plant.C * scale[:, None], D=plant.D * scale[:, None], y0=5 * scale)
    result = ps.compare(scaled, ps.Record((record.y + 5) * scale, record.u, dt=1))
    np.testing.assert_allclose(result.fit, ps.compare(plant, record).fit)


def test_an_integrator_over_many_blocks():
    rng = np.random.default_rng(2)
    u, noise = rng.normal(size=(2, 10_000))
    record = ps.Record(3 + np.cumsum(u) - u + noise, u, dt=1)
    assert ps.compare(ps.StateSpace(1, 1, 1, dt=1), record).x0 == pytest.approx([3 + noise.mean()])


def test_an_unstable_model_follows_closed_loop_data():
    """Run forwards, rounding errors would grow by 1.3^2000."""
    plant = ps.StateSpace([[1.3, 0.4], [0, 0.5]], [1, 1], [1, 2], 0.3, dt=1)
    x, u, y = np.array([1.0, -2.0]), [], []
    for reference in np.random.default_rng(3).normal(size=2000):
        u.append(reference - 0.9 * x[0])
        y.append(plant.C @ x + 0.3 * u[-1])
        x = plant.A @ x + plant.B[:, 0] * u[-1]
    with pytest.warns(ps.IdentificationWarning, match="unstable"):
        result = ps.compare(plant, ps.Record(y, u, dt=1))
    np.testing.assert_allclose(result.y, y, atol=1e-9)
    np.testing.assert_allclose(result.x0, [1, -2])
    with pytest.warns(ps.IdentificationWarning), pytest.raises(ps.NumericalError):
        ps.compare(plant, ps.Record(y * 2, u * 2, dt=1), x0=[5, 0])


@pytest.mark.parametrize(
    ("model", "lag"),
    [
        (ps.TransferFunction([2], [1, 1], dt=0, delay=0.3, u0=1, y0=4), 3),
        (ps.TransferFunction([2 - 2 * np.exp(-0.1)], [1, -np.exp(-0.1)], dt=0.1, u0=1, y0=4), 0),
        (ps.StateSpace(-1, 2, 1, dt=0, u0=1, y0=4), 0),
        (ps.ModalModel([-1.0], [[2.0]]), 0),
    ],
)
def test_every_kind_of_linear_model(model, lag):
    u, a = np.random.default_rng(4).normal(size=150), np.exp(-0.1)
    y = scipy.signal.lfilter([0] * (lag + 1) + [2 - 2 * a], [1, -a], u)
    u0, y0 = (0, 0) if isinstance(model, ps.ModalModel) else (1, 4)
    record = ps.Record(y + y0, u + u0, dt=0.1)[50:]
    assert ps.compare(model, record).fit == pytest.approx([100])
    assert ps.compare(model, record, horizon=2).fit == pytest.approx([100])


def test_a_time_varying_model():
    model = ps.StateSpace(np.reshape([2, 3, 1], (3, 1, 1)), dt=1, Q=1, R=1)
    for horizon in (None, 1, 2):
        result = ps.compare(model, ps.Record([5, 10, 30], dt=1), horizon=horizon)
        assert result.x0 == pytest.approx([5]) and result.fit == pytest.approx([100])


@pytest.mark.parametrize("horizon", [1, 4, 100])
def test_prediction_matches_a_textbook_filter(horizon):
    rng = np.random.default_rng(5)
    model = random_plant(rng, 3, 1, 2).replace(Q=0.2, R=0.5, u0=[0.3], y0=[1, -1])
    record = record_of(rng, model, 25, noise=0.3, missing=0.2)
    result = ps.compare(model, record, horizon=horizon)
    expected = dense_prediction(model, record, result.x0, horizon)
    np.testing.assert_allclose(result.y, expected, atol=1e-8)


def pendulum(**options):
    return ps.NonlinearModel(
        lambda x, u: [x[0] + 0.05 * x[1], x[1] - 0.05 * np.sin(x[0]) + 0.05 * u[0]],
        lambda x, u: [x[0]],
        n_states=2,
        n_inputs=1,
        dt=0.05,
        Q=1e-4,
        R=1e-4,
        **options,
    )


def swing(angle, rate, u):
    angles = []
    for torque in u:
        angles.append(angle)
        angle, rate = angle + 0.05 * rate, rate - 0.05 * np.sin(angle) + 0.05 * torque
    return np.array(angles)


@pytest.mark.parametrize("horizon", [None, 1, 5])
def test_a_nonlinear_model(horizon):
    u = np.random.default_rng(6).normal(size=300)
    y = swing(2.0, -0.5, u)
    y[[0, 7, 100]] = np.nan
    result = ps.compare(pendulum(), ps.Record(y, u, dt=0.05), horizon=horizon)
    np.testing.assert_allclose(result.x0, [2, -0.5], rtol=1e-5)
    assert result.fit == pytest.approx([100], abs=1e-3)


def test_angles_are_compared_modulo_a_turn():
    u = np.zeros(200)
    wrapped = np.angle(np.exp(1j * swing(1.0, 3.0, u)))
    assert ps.compare(pendulum(angles=[0]), ps.Record(wrapped, u, dt=0.05)).fit > 99.999


def test_a_constant_output_has_no_fit():
    with pytest.warns(ps.IdentificationWarning, match="'y1' is constant"):
        result = ps.compare(LAG, ps.Record(np.full(10, 0.2), np.full(10, 0.1), dt=1))
    assert np.isnan(result.fit).all() and result.rmse < 1e-15


@pytest.mark.parametrize(
    ("model", "record", "options", "error", "message"),
    [
        (LAG, np.ones(5), {}, TypeError, "record must be a Record"),
        ("lag", ps.Record([1, 2], [1, 2], dt=1), {}, TypeError, "got str"),
        (LAG, ps.Record([1, 2], [1, 2], dt=2), {}, ValueError, "dt=2.*dt=1"),
        (LAG, ps.Record([1, 2], dt=1), {}, ValueError, r"0 input\(s\); got 1 and 1"),
        (LAG, ps.Record([np.nan], [1], dt=1), {}, ValueError, "only NaN"),
        (LAG, ps.Record([1, 2], [1, 2], dt=1), {"horizon": 0}, ValueError, "horizon"),
        (LAG, ps.Record([1, 2], [1, 2], dt=1), {"x0": [1, 2]}, ValueError, "x0"),
    ],
)
def test_bad_arguments(model, record, options, error, message):
    with pytest.raises(error, match=message):
        ps.compare(model, record, **options)


def test_plot_shows_each_part_with_its_own_fit():
    rng = np.random.default_rng(7)
    plant = random_plant(rng, 2, 1, 2)
    data = record_of(rng, plant, 60, noise=0.2)
    record = ps.Record(data.y, data.u, dt=1, output_names=["$a", "b"], input_names=["flow"])
    result = pickle.loads(pickle.dumps(ps.compare(plant, record)))
    axes = result.plot(split=40, title="Tank").axes
    assert [ax.get_ylabel() for ax in axes] == [r"\$a", "b", "flow"]
    assert (
        axes[1].get_title("right") == f"held back: fit {ps.compare(plant, record[40:]).fit[1]:.1f}%"
    )
    assert result.plot().axes[0].get_title("left") == f"fit {result.fit[0]:.1f}%"
    with pytest.raises(ValueError, match="split"):
        result.plot(split=60)


def test_a_nonlinear_start_where_the_sensor_is_blind_to_the_first_guess():
    model = ps.NonlinearModel(
        lambda x, u: 0.9 * x, lambda x, u: np.maximum(x - 0.3, 0), n_states=1, dt=1, Q=0, R=0
    )
    record = ps.Record(model.simulate(x0=[2], steps=30), dt=1)
    np.testing.assert_allclose(ps.compare(model, record).x0, 2, rtol=1e-6)
