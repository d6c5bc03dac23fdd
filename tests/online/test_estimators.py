"""What all four estimators promise."""

import copy
import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.siso_experiments import EXAMPLE, experiment

import pysysid as ps

MAKERS = {
    "least squares": lambda: ps.RecursiveLeastSquares(1, forgetting=0.99, drift=1e-4, P0=10),
    "arx": lambda: ps.RecursiveARX(2, 2, 2, dt=0.1, nc=1, forgetting=0.99, offset=True),
    "coefficients": lambda: ps.CoefficientEstimator(1, 1, dt=0.1, drift=1e-4),
    "guessed": lambda: ps.TransferFunctionEstimator(
        2, dt=0.1, form="factored", initial=ps.TransferFunction([2, 5], [1, 4, 3], dt=0), drift=1e-6
    ),
    "self-starting": lambda: ps.TransferFunctionEstimator(2, dt=0.1),
    "fading": lambda: ps.CoefficientEstimator(1, 1, dt=0.1, drift=1e-4, transition=[0.99, 0.9]),
}


@pytest.fixture(params=MAKERS)
def estimator(request):
    return MAKERS[request.param]()


@pytest.fixture(scope="module")
def data():
    y, u = experiment(0, 300, noise=0.04)
    y[[0, 29, 69, 200]] = np.nan
    return y, u


def test_copies_resume_to_the_same_bits(estimator, data, tmp_path):
    y, u = data
    whole = estimator.run(y, u, std=True)
    estimator.reset()
    for start, stop, clone in [
        (0, 30, copy.copy),
        (30, 70, lambda each: pickle.loads(pickle.dumps(each))),
        (70, 201, lambda each: ps.save(each, tmp_path / "e.json") or ps.load(tmp_path / "e.json")),
        (201, 250, copy.deepcopy),
        (250, 300, lambda each: ps.save(each, tmp_path / "e.json") or ps.load(tmp_path / "e.json")),
    ]:
        original, before = estimator, estimator.theta
        estimator = clone(original)
        part = estimator.run(y[start:stop], u[start:stop], std=True)
        for name in ("theta", "std", "error"):
            assert_array_equal(getattr(part, name), getattr(whole, name)[start:stop])
        assert_array_equal(original.theta, before)


def test_steps_equal_a_run(estimator, data):
    history = copy.copy(estimator).run(*data)
    assert_array_equal([estimator.step(y, u) for y, u in zip(*data, strict=True)], history.theta)
    assert np.isfinite(history.theta).all()
    assert history.error.shape == (300, 1)
    assert "300 samples" in repr(estimator)


def test_a_failure_changes_nothing(estimator, data):
    y, u = data
    estimator.run(y, u)
    before = pickle.dumps(estimator)
    for sample in [(np.inf, 1.0), (1.0, np.nan), (1.0, [1.0, 2.0]), (1.0, None)]:
        with pytest.raises(ValueError, match="must|required"):
            estimator.step(*sample)
    with pytest.raises(TypeError, match="complex"):
        estimator.step(1j, 1.0)
    with pytest.raises(ps.NumericalError, match="step 350") as caught:
        estimator.run(np.where(np.arange(300) == 50, 1e300, y), u)
    assert caught.value.step == 350
    assert pickle.dumps(estimator) == before


def test_an_empty_run(estimator):
    assert estimator.run([], []).theta.shape == (0, len(estimator.theta))


def test_a_damaged_state_is_refused(estimator):
    fields = estimator._to_fields()
    name = next(name for name, value in fields["state"].items() if np.ndim(value) == 1)
    for value in (np.zeros(99), np.nan * fields["state"][name]):
        with pytest.raises(ValueError, match="shape|not finite"):
            type(estimator)._from_fields(fields | {"state": fields["state"] | {name: value}})


def test_a_second_thread_is_refused_while_a_sample_is_read():
    estimator, outcomes = ps.RecursiveLeastSquares(1), []

    def intrude():
        with pytest.raises(RuntimeError, match="another thread") as caught:
            estimator.step(5.0, 1.0)
        outcomes.append(caught.value)

    class Slow:
        def __array__(self, dtype=None, copy=None):
            thread = threading.Thread(target=intrude)
            thread.start()
            thread.join()
            return np.ones(1)

    assert estimator.step(2.0, Slow()) == 2
    assert outcomes


def test_the_history_plot(data):
    history = MAKERS["self-starting"]().run(*data)
    figure = history.plot(EXAMPLE)
    assert [ax.get_ylabel() for ax in figure.axes] == ["den[1]", "den[2]", "num[0]", "num[1]"]
    assert_array_equal(figure.axes[2].lines[0].get_ydata()[100:], history.theta[100:, 2])
    assert len(MAKERS["arx"]().run(*data).plot().axes) == 6
    with pytest.raises(ValueError, match="truth"):
        history.plot([1, 2])
