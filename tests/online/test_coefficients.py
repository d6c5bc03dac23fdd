import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import pysysid as ps

A, B, C = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([[1.0], [0.5]]), np.array([[2.0, -1.0]])


def experiment(length=300):
    rng = np.random.default_rng(0)
    u, x = rng.standard_normal((length, 1)), np.zeros((length, 2))
    for k in range(length - 1):
        x[k + 1] = A @ x[k] + B @ u[k] + [0.1, 0.3] * rng.standard_normal(2)
    return x, u, x @ C.T + 0.7 * u + 0.05 * rng.standard_normal((length, 1))


def test_it_is_least_squares_without_drift():
    x, u, y = experiment()
    estimator = ps.CoefficientEstimator(2, 1, dt=0.5, Q=None, n_outputs=1, R=None, feedthrough=True)
    history, both = estimator.run(x, u, y), np.hstack([x, u])
    model = estimator.model
    assert_allclose(np.hstack([model.A, model.B]), np.linalg.lstsq(both[:-1], x[1:])[0].T)
    assert_allclose(np.hstack([model.C, model.D]), np.linalg.lstsq(both, y)[0].T)
    assert_allclose(np.sqrt([*np.diag(model.Q), model.R.item()]), [0.1, 0.3, 0.05], rtol=0.15)
    assert history.error.shape == (300, 3)
    assert estimator.parameter_names[2:] == (
        *("B[0,0]", "A[1,0]", "A[1,1]", "B[1,0]"),
        *("C[0,0]", "C[0,1]", "D[0,0]"),
    )


def test_drift_gives_the_kalman_filter_on_the_stacked_rows():
    x, u, _ = experiment(60)
    x[20, 0] = np.nan
    Q = np.array([0.01, 0.09])
    estimator = ps.CoefficientEstimator(2, 1, dt=1, Q=Q, drift=1e-4)
    estimator.run(x, u)
    information, evidence = np.zeros((6, 6)), np.zeros(6)
    for k in range(1, 60):
        H, seen = np.kron(np.eye(2), np.append(x[k - 1], u[k - 1])), ~np.isnan(x[k])
        if not np.isnan(x[k - 1]).any():
            information += H[seen].T / Q[seen] @ H[seen]
            evidence += H[seen].T / Q[seen] @ x[k, seen]
        widening = np.linalg.inv(np.eye(6) + 1e-4 * information)
        information, evidence = widening @ information, widening @ evidence
    assert_allclose(estimator.theta, np.linalg.solve(information, evidence), rtol=1e-9)
    assert_allclose(estimator.std**2, np.diag(np.linalg.inv(information)), rtol=1e-9)


def batch_answer(x, u, y, noise, drift, transition):
    """The next theta and its covariance, by generalised least squares on the whole record."""
    steps, size = len(x), len(transition)
    slope = np.eye(size, size * (steps + 1))  # of theta, by the first one and each drift
    rows, targets, noises = [], [], []
    for k in range(steps):
        last = np.append(x[k - 1], u[k - 1]) if k else np.full(3, np.nan)
        M, z = scipy.linalg.block_diag(last, last, x[k]), np.append(x[k], y[k])
        seen = ~np.isnan(M.sum(axis=1) + z)
        rows.append(M[seen] @ slope), targets.append(z[seen]), noises.append(noise[seen][:, seen])
        slope = transition @ slope + np.eye(size, size * (steps + 1), size * (k + 1))
    H, z, W = np.vstack(rows), np.concatenate(targets), np.kron(np.eye(steps), drift)
    first, rest = H[:, :size], H[:, size:]
    inverse = np.linalg.inv(rest @ W @ rest.T + scipy.linalg.block_diag(*filter(len, noises)))
    spread = np.linalg.inv(first.T @ inverse @ first)
    start, cross = spread @ first.T @ inverse @ z, slope[:, size:] @ W @ rest.T
    lever = slope[:, :size] - cross @ inverse @ first
    covariance = slope[:, size:] @ W @ slope[:, size:].T - cross @ inverse @ cross.T
    mean = slope[:, :size] @ start + cross @ inverse @ (z - first @ start)
    return mean, covariance + lever @ spread @ lever.T


MIXING = scipy.linalg.expm(0.03 * np.random.default_rng(1).standard_normal((8, 8)))
CORRELATED = np.array([[0.01, 0.024], [0.024, 0.09]])


def for_theta(value):
    matrix = np.asarray(value) if np.ndim(value) == 2 else value * np.eye(3)
    return matrix if len(matrix) == 8 else scipy.linalg.block_diag(matrix, matrix, matrix[:2, :2])


@pytest.mark.parametrize(
    ("Q", "drift", "transition"),
    [
        (CORRELATED, 1e-3, None),
        (CORRELATED, 1e-3, 0.97),
        (CORRELATED, 1e-3 * MIXING @ MIXING.T, MIXING),
        (CORRELATED, 0.0, MIXING),
        (CORRELATED, 0.0, 0.97),
        (np.diag([0.01, 0.09]), 1e-3, MIXING[:3, :3]),
        (np.diag([0.01, 0.09]), [0, 0, 1e-3], [1, 0.9, 1.02]),
    ],
)
def test_it_is_the_kalman_filter_for_any_transition_and_noise(Q, drift, transition):
    x, u, y = experiment(30)
    x[10, 0] = x[20, 1] = y[15] = np.nan
    options = {"Q": Q, "R": 0.5, "drift": drift, "transition": transition}
    estimator = ps.CoefficientEstimator(2, 1, dt=1, n_outputs=1, **options)
    estimator.run(x[:12], u[:12], y[:12])
    estimator = pickle.loads(pickle.dumps(estimator))
    estimator.run(x[12:], u[12:], y[12:])
    changes = for_theta(drift), for_theta(1.0 if transition is None else transition)
    mean, covariance = batch_answer(x, u, y, scipy.linalg.block_diag(Q, 0.5), *changes)
    assert_allclose(estimator.theta, mean, rtol=1e-8, atol=1e-10)
    assert_allclose(estimator.std**2, np.diag(covariance), rtol=1e-8)
    assert_allclose(estimator.model.Q, Q)


def test_a_part_that_decays_without_drift_ends_at_zero_and_spares_the_rest():
    x, u, _ = experiment(5000)
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    estimator = ps.CoefficientEstimator(2, 1, dt=1, transition=turn * [1, 1, 0.5] @ turn.T)
    estimator.run(x, u)
    lasting = np.hstack([x, u])[:-1] @ turn[:, :2]
    expected = turn[:, :2] @ np.linalg.lstsq(lasting, x[1:])[0]
    assert_allclose(estimator.theta, expected.T.ravel(), atol=2e-3)


def test_a_file_whose_rows_were_tracked_apart_keeps_its_estimate():
    x, u, _ = experiment(30)
    apart = ps.CoefficientEstimator(2, 1, dt=1, Q=np.diag(CORRELATED), drift=1e-3)
    apart.run(x, u)
    tied = ps.CoefficientEstimator._from_fields(apart._to_fields() | {"Q": CORRELATED})
    assert_allclose([tied.theta, tied.std], [apart.theta, apart.std], rtol=1e-12)


def test_a_missing_sample_separates_experiments():
    estimator = ps.CoefficientEstimator(1, dt=1)
    estimator.run([8, 4, 2, np.nan, 100, 50, 25])
    assert_allclose(estimator.model.A, 0.5)


def test_state_feedback_alone_cannot_separate_a_from_b():
    x = np.random.default_rng(0).standard_normal((100, 2))
    estimator = ps.CoefficientEstimator(2, 1, dt=1)
    estimator.run(x, x @ [0.3, -0.7])
    with pytest.warns(ps.IdentificationWarning, match=r"poor excitation.*B\[0,0\]"):
        assert estimator.model.n_states == 2


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"Q .*\(2, 2\).*\(1, 2\)"):
        ps.CoefficientEstimator(2, dt=1, Q=[[1, 2]])
    with pytest.raises(ValueError, match="Q must have positive"):
        ps.CoefficientEstimator(2, dt=1, Q=[1, 0], drift=1)
    with pytest.raises(ValueError, match="transition must be invertible"):
        ps.CoefficientEstimator(2, dt=1, transition=np.ones((2, 2)))
    with pytest.raises(ValueError, match=r"transition .*\(2, 2\); got shape \(3,\)"):
        ps.CoefficientEstimator(2, dt=1, transition=[1, 1, 1])
    with pytest.raises(ValueError, match="Q and R must be given"):
        ps.CoefficientEstimator(2, dt=1, Q=None, transition=np.eye(4))
    with pytest.raises(ValueError, match="transition must be at most 1000;"):
        ps.CoefficientEstimator(400, dt=1, transition=np.ones(160_000))
    with pytest.warns(ps.IdentificationWarning, match="correlation .* not put to use"):
        ps.CoefficientEstimator(2, dt=1, Q=CORRELATED, drift=1, n_outputs=1, R=None)
    with pytest.raises(ValueError, match="y is required"):
        ps.CoefficientEstimator(1, dt=1, n_outputs=1).step(1.0)
