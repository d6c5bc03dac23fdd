"""A linear model's exact gradient and the search on it, against the filter and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.random_state_space import noisy_record

import pysysid as ps
from pysysid.identify.likelihood.objective import Objective

THETA = np.array([0.7, 0.4, 1.3, 0.5])
OPEN = np.full(4, -np.inf), np.full(4, np.inf)
WAVES = np.cos(np.arange(400)[:, None, None] * [[0.3, 0.7], [1.1, 0]])


def plant(theta, **changes):
    a, b, q, r = theta
    arguments = {
        "A": [[a, 0.3], [-b, 0.5]] if changes.get("dt", 1) else [[-a, 1], [-b, -0.5]],
        "B": [[1, b], [0, a]],
        "C": [[1, r], [b, 1]],
        "D": [[0, a], [0, 0]],
        "Q": [[q, 0.1 * b], [0.1 * b, 0.3]],
        "R": [[r, 0.2 * a], [0.2 * a, q]],
        "u0": [a, 2],
        "y0": [5, q],
        "dt": 1,
    }
    return ps.StateSpace(
        **arguments | {k: v(theta) if callable(v) else v for k, v in changes.items()}
    )


@pytest.mark.parametrize(
    ("changes", "x0", "P0", "hold"),
    [
        ({}, None, None, "zero"),
        ({}, lambda t: [t[0], 1], lambda t: [t[2], 2], "zero"),
        ({}, [[1, 2], [3, 4]], [np.inf, 2], "zero"),
        ({"input_cov": lambda t: t[2:]}, None, "stationary", "zero"),
        ({"S": lambda t: 0.2 * np.diag(t[:2])}, None, None, "zero"),
        ({"R": 0}, None, None, "zero"),
        ({"Q": 0, "A": lambda t: [[1 + t[0] / 9, 1], [0, 1]]}, None, None, "zero"),
        ({"C": lambda t: t[0] * WAVES, "Q": lambda t: t[2] * WAVES @ WAVES.mT}, None, None, "zero"),
        ({"delay": [2, 5]}, None, None, "zero"),
        ({"delay": [2, 0]}, None, 1, "zero"),
        ({"dt": 0, "delay": lambda t: 2 * t[:2]}, None, 1, "zero"),
        ({"dt": 0}, None, "stationary", "linear"),
    ],
)
def test_the_cost_and_its_gradient_are_the_filters(changes, x0, P0, hold):
    rng, records = np.random.default_rng(0), []
    for length in (400, 30):
        y = rng.normal(5, 1, (length, 2))
        y[[0, 7, 8, -9], 0] = y[[8, 20], 1] = np.nan
        records.append(ps.Record(y, rng.normal(size=(length, 2)), dt=1, hold=hold))
    ours, filtered = (
        Objective(lambda t: plant(t, **changes), THETA, records, x0, P0, None) for _ in range(2)
    )
    filtered.linear = None
    assert_allclose(ours.linear.cost(THETA), filtered(THETA), rtol=1e-11)
    slopes = [(filtered(THETA + h) - filtered(THETA - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    assert_allclose(ours.slopes(THETA, *OPEN).gradient, slopes, atol=1e-5 * np.abs(slopes).max())


def test_the_information_of_a_regression_with_an_unknown_level():
    rng = np.random.default_rng(0)
    u = rng.normal(1, 1, 200)
    record = ps.Record(1e6 + 2 * u + rng.normal(size=200), u, dt=1)

    def line(theta):
        return ps.StateSpace(1, 0, 1, theta[0], dt=1, Q=0, R=theta[1])

    theta = np.array([2, 0.8])
    local = Objective(line, theta, [record], None, None, None).slopes(theta, *OPEN)
    assert_allclose(local.information[0, 0], 200 * u.var() / 0.8, rtol=1e-6)
    assert_allclose(local.information[1, 1], 199 / 2 / 0.8**2, rtol=0.01)


@pytest.mark.parametrize(
    ("model", "P0"),
    [
        (ps.StateSpace(np.diag([1, 0.5]), C=[1, 0], dt=1, Q=[1, 0], R=1), "diffuse"),
        (ps.StateSpace(1, dt=1, Q=1, R=1), 1e18),
    ],
    ids=["unobservable", "vague"],
)
def test_the_filter_takes_over_where_the_recursion_cannot_go(model, P0):
    record = noisy_record(ps.StateSpace(1, dt=1, Q=1, R=2), 100, 0)
    fit, plain = ps.fit_noise(model, record, P0=P0), ps.fit_noise(ps.StateSpace(1, dt=1), record)
    assert_allclose(fit.parameters, plain.parameters, rtol=1e-4)
    assert_allclose(fit.std, plain.std, rtol=0.01)


def test_weekly_and_yearly_harmonics_under_a_diffuse_start():
    days, rng = np.arange(800), np.random.default_rng(0)
    angles = 2 * np.pi * np.r_[np.arange(1, 4) / 7, np.arange(1, 7) / 365.25]
    A = np.eye(19)
    for i, angle in enumerate(angles):
        c, s = np.cos(angle), np.sin(angle)
        A[1 + 2 * i : 3 + 2 * i, 1 + 2 * i : 3 + 2 * i] = [[c, s], [-s, c]]
    X = np.c_[np.ones(800), np.cos(np.outer(days, angles)), np.sin(np.outer(days, angles))]
    y = X @ rng.normal(size=19) + np.cumsum(rng.normal(0, 0.2, 800)) + rng.normal(size=800)
    model = ps.StateSpace(A, C=[1, *[1, 0] * 9], dt=1, Q=np.eye(19)[0], R=1)
    fit = ps.fit_noise(model, ps.Record(y, dt=1))

    # The restricted likelihood, in coordinates that make its covariance diagonal.
    contrasts = np.linalg.qr(X, mode="complete")[0][:, 19:]
    walk, turn = np.linalg.eigh(contrasts.T @ np.minimum.outer(days, days) @ contrasts)
    slopes, squares = np.array([walk, np.ones(781)]), (y @ contrasts @ turn) ** 2
    variances = fit.parameters @ slopes
    assert_allclose(fit.std * (slopes @ ((1 - squares / variances) / variances)), 0, atol=1e-4)
    hessian = slopes * (squares / variances - 0.5) / variances**2 @ slopes.T
    assert_allclose(fit.std**2, np.linalg.inv(hessian).diagonal(), rtol=2e-3)


def test_a_linear_fit_takes_few_models():
    seen = []

    def build(theta):
        seen.append(theta)
        return plant(theta)

    fit = ps.fit_parameters(build, 1.2 * THETA, noisy_record(plant(THETA), 500, 0))
    assert np.all(abs(fit.parameters - THETA) < 3.5 * fit.std) and len(seen) < 100


def test_a_nonlinear_filters_slopes_are_the_exact_ones_on_a_linear_plant():
    def nonlinear(theta):
        m = plant(theta)
        return ps.NonlinearModel(
            lambda x, u: m.A @ x + m.B @ (u - m.u0),
            lambda x, u: m.y0 + m.C @ x + m.D @ (u - m.u0),
            n_states=2, n_inputs=2, dt=1, Q=m.Q, R=m.R,
        )  # fmt: skip

    record = noisy_record(plant(1.1 * THETA), 100, 0)
    y = record.y.copy()
    y[::7, 0] = y[::5, 1] = np.nan
    records = [ps.Record(y, record.u, dt=1)]
    exact, differenced = (
        Objective(build, THETA, records, [0, 0], 1, None).slopes(THETA, *OPEN)
        for build in (plant, nonlinear)
    )
    assert_allclose(differenced.gradient, exact.gradient, rtol=1e-4)
    # Conditioning on one output after another gives another estimate of the same information.
    assert_allclose(differenced.information.diagonal(), exact.information.diagonal(), rtol=0.3)
