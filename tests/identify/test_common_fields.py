"""What every fit reports, and that it means the same in each."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import norm
from support.mimo_plants import random_plant, respond

import pysysid as ps

RNG = np.random.default_rng(0)
U = RNG.normal(size=400)
Y = 3 + lfilter([0, 2], [1, -0.8], U) + 0.1 * RNG.normal(size=400)
DATA, TIED = ps.Record(Y, U, dt=1), ps.Record(Y, np.c_[U, 2 * U], dt=1)
DECAY = np.exp(-0.05 * np.arange(100)) + 0.01 * RNG.normal(size=100)
SPECTRUM = ps.FrequencyResponse(np.arange(100), 1 / (9 + 1j * np.arange(100)) + 1e-3 * U[:100])


def lag(theta):
    return ps.StateSpace(theta[0], [theta[2:]], dt=1, Q=0, R=theta[1], y0=3)


FITS = {
    "state space": (ps.StateSpaceFit, lambda: ps.fit_state_space(DATA, 1)),
    "transfer": (ps.TransferFit, lambda: ps.fit_transfer_function(DATA, 1)),
    "frequency": (ps.FrequencyFit, lambda: ps.fit_state_space(SPECTRUM, 1)),
    "ARX": (ps.ARXFit, lambda: ps.fit_arx(DATA, 1, 1)),
    "ARMAX": (ps.ARXFit, lambda: ps.fit_arx(DATA, 1, 1, nc=1)),
    "noise": (ps.LikelihoodFit, lambda: ps.fit_noise(ps.StateSpace(0.7, 2, dt=1, y0=3), DATA)),
    "parameters": (ps.LikelihoodFit, lambda: ps.fit_parameters(lag, [0.5, 1, 1], DATA)),
    "nonlinear": (ps.NonlinearFit, lambda: ps.fit_nonlinear(DATA, 1)),
    "impulse": (ps.ModalFit, lambda: ps.realize_impulse(DECAY, dt=1, order=1)),
}


@pytest.mark.parametrize("name", FITS)
def test_the_fields_agree_with_each_other_and_pickle(name):
    kind, run = FITS[name]
    fit = pickle.loads(pickle.dumps(run()))
    assert type(fit) is kind and isinstance(fit, ps.Fit) and fit.converged is True
    assert len(fit.parameter_names) == len(fit.parameters) and np.isfinite(fit.loglik)
    assert_allclose(fit.std**2, np.diag(fit.covariance))
    assert np.isfinite(fit.std).all() and np.linalg.eigvalsh(fit.covariance).min() > 0
    assert not fit.std.flags.writeable and not fit.covariance.flags.writeable


def test_fields_without_meaning_are_none():
    fit = ps.realize_markov(0.5 ** np.arange(20), dt=1)
    assert type(fit) is ps.MarkovFit
    assert fit.parameters is fit.std is fit.covariance is fit.converged is fit.loglik is None


def test_the_likelihood_is_the_density_of_the_errors():
    def density(errors):
        return norm.logpdf(errors, scale=np.sqrt(np.mean(errors**2))).sum()

    transfer, arx, impulse = (FITS[name][1]() for name in ("transfer", "ARX", "impulse"))
    assert_allclose(transfer.loglik, density(Y - transfer.model.simulate(DATA, transfer.x0)[:, 0]))
    errors = Y[1:] - np.c_[-Y, U][:-1] @ arx.parameters
    assert_allclose(arx.loglik, density(errors - errors.mean()))
    assert_allclose(impulse.loglik, density(DECAY - impulse.model.impulse(np.arange(100)).ravel()))
    for name in ("state space", "ARMAX", "parameters"):  # the same model class, started otherwise
        assert FITS[name][1]().loglik == pytest.approx(transfer.loglik, abs=6)


@pytest.mark.parametrize(
    ("run", "open_names"),
    [
        (lambda: ps.fit_arx(TIED, 1, 1), ["b1[0]", "b1[1]"]),
        (lambda: ps.fit_arx(TIED, 1, 1, nc=1), ["b1[0]", "b1[1]"]),
        (lambda: ps.fit_parameters(lag, [0.5, 1, 1, 1], TIED), ["theta[2]", "theta[3]"]),
        (lambda: ps.fit_transfer_function(ps.Record(DECAY, 0 * DECAY, dt=1), 1), ["num[0]"]),
    ],
)
def test_an_undetermined_parameter_has_an_infinite_std(run, open_names):
    with pytest.warns(ps.IdentificationWarning):
        fit = run()
    assert np.compress(np.isinf(fit.std), fit.parameter_names).tolist() == open_names
    assert not np.isnan(fit.covariance).any()


def test_tied_inputs_leave_only_the_gains_of_a_state_space_open():
    with pytest.warns(ps.IdentificationWarning, match="move together"):
        fit = ps.fit_state_space(TIED, 1)
    std = dict(zip(fit.parameter_names, fit.std, strict=True))
    assert std.pop("A[0,0]") < 0.01 and np.isinf(list(std.values())).all()


def markov_parameters(model, names, values):
    matrices = {name: getattr(model, name).copy() for name in "ABCD"}
    for name, value in zip(names, values, strict=True):
        matrices[name[0]][tuple(map(int, name[2:-1].split(",")))] = value
    A, B, C, D = matrices.values()
    return np.ravel([D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(4))])


@pytest.mark.parametrize(("focus", "colour"), [("simulation", 0.8), ("prediction", 0.0)])
def test_the_errors_of_a_state_space_are_as_large_as_it_says(focus, colour):
    plant, scores = random_plant(np.random.default_rng(1), 2, 1, 2), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        u = 10 * lfilter([1], [1, -0.5], rng.normal(size=600))
        noise = lfilter([1], [1, -colour], rng.normal(size=(600, 2)) @ [[1, 0.8], [0, 0.6]], axis=0)
        with warnings.catch_warnings(action="ignore", category=ps.IdentificationWarning):
            fit = ps.fit_state_space(ps.Record(respond(plant, u) + noise, u, dt=1), 2, focus=focus)

        def response(values, fit=fit):
            return markov_parameters(fit.model, fit.parameter_names, values)

        assert_allclose(response(fit.parameters), markov_parameters(fit.model, [], []))
        moves = np.linalg.cholesky(fit.covariance).T
        slopes = [response(fit.parameters + move) - response(fit.parameters) for move in moves]
        error = response(fit.parameters) - markov_parameters(plant, [], [])
        scores.append(error / np.linalg.norm(slopes, axis=0))
    assert 0.85 < np.sqrt(np.mean(np.square(scores))) < 1.2
