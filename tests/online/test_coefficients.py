import numpy as np
import pytest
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
    with pytest.raises(ValueError, match="y is required"):
        ps.CoefficientEstimator(1, dt=1, n_outputs=1).step(1.0)
