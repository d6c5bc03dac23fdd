"""How warnings become a fit's findings, and the standard errors of what follows from a model."""

import pickle
import threading
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pysysid as ps
from pysysid._errors import heard_warnings, warn

RNG = np.random.default_rng(0)
U = RNG.normal(size=300)
Y = 3 + lfilter([0, 2], [1, -0.8], U) + 0.1 * RNG.normal(size=300)
DATA, TIED = ps.Record(Y, U, dt=1), ps.Record(Y, np.c_[U, 2 * U], dt=1)


def lag(theta):
    return ps.StateSpace(theta[0], [theta[1:]], dt=1, Q=0, R=0.01, y0=3)


@pytest.mark.parametrize(
    "run",
    [
        lambda: ps.fit_state_space(TIED, 1),
        lambda: ps.fit_arx(TIED, 1, 1),
        lambda: ps.fit_transfer_function(ps.Record(0.9 ** np.arange(50), np.zeros(50), dt=1), 1),
        lambda: ps.fit_parameters(lag, [0.5, 1, 1], TIED),
        lambda: ps.fit_noise(ps.StateSpace(0.5, dt=1), ps.Record(Y, dt=1), max_iterations=1),
        lambda: ps.realize_impulse(U, dt=1, order=2),
        lambda: ps.realize_derivatives([1, -3, 7, -15]),
        lambda: ps.realize_moments([1, -3, 7, -15]),
        lambda: ps.realize_markov(U, dt=1),
    ],
)
def test_warnings_lead_the_findings_and_point_at_the_caller(run):
    with pytest.warns(ps.IdentificationWarning) as caught:
        fit = run()
    raised = tuple(dict.fromkeys(str(warning.message) for warning in caught))
    assert {warning.filename for warning in caught} == {__file__}
    assert pickle.loads(pickle.dumps(fit)).findings[: len(raised)] == raised
    assert " ".join(fit.summary().split()).count(raised[0]) == 1
    with warnings.catch_warnings(action="ignore"):
        assert run().findings == fit.findings


def test_a_sound_fit_has_no_findings():
    fit = ps.fit_transfer_function(DATA, 1)
    assert fit.findings == () and "Findings" not in fit.summary()


def test_lesser_findings_are_sought_once_on_first_use_and_quietly(monkeypatch):
    calls = []

    def examine(fit):
        calls.append(warn("from a check"))
        return ["a slight doubt"]

    monkeypatch.setattr(ps.ARXFit, "_examine", examine)
    with pytest.warns(ps.IdentificationWarning):
        fit = ps.fit_arx(TIED, 1, 1)
    assert not calls
    assert fit.findings[1:] == ("a slight doubt",) and "a slight doubt" in fit.summary()
    assert len(calls) == 1


def test_another_threads_warning_is_not_heard():
    with pytest.warns(ps.IdentificationWarning), heard_warnings() as messages:
        thread = threading.Thread(target=warn, args=["elsewhere"])
        thread.start()
        thread.join()
    assert not messages


@pytest.mark.parametrize(
    "run",
    [
        lambda: ps.fit_state_space(DATA, 1),
        lambda: ps.fit_transfer_function(DATA, 1, delay="auto"),
        lambda: ps.fit_transfer_function(DATA, 1, continuous=False),
        lambda: ps.fit_arx(DATA, 1, 2, nc=1),
    ],
)
def test_the_parameters_make_the_model(run):
    fit = run()
    assert_allclose(fit._model_at(fit.parameters).simulate(DATA), fit.model.simulate(DATA))
    assert fit._records == (DATA,)
    assert 0 < fit._std_of(lambda model: model.dc_gain()).item() < 0.1


def test_the_error_of_a_gain_is_that_of_its_formula():
    fit = ps.fit_arx(DATA, 1, 1)
    a, b = fit.parameters
    slope = np.array([-b / (1 + a) ** 2, 1 / (1 + a)])
    expected = np.sqrt(slope @ fit.covariance @ slope)
    assert_allclose(fit._std_of(lambda model: model.dc_gain()), [[expected]], rtol=1e-6)


def test_only_what_depends_on_an_open_parameter_is_open():
    with pytest.warns(ps.IdentificationWarning):
        fit = ps.fit_arx(TIED, 1, 1)
    assert np.isinf(fit._std_of(lambda model: model.dc_gain())).all()
    assert_allclose(fit._std_of(lambda model: model.poles), fit.std[:1], rtol=1e-6)
