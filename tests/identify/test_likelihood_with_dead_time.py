"""Likelihood fits and residuals behind a dead time, on records that begin amid operation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysysid as ps


def record_of(model, length, seed=0):
    """The input is large, so that taking its past for rest would spoil everything."""
    rng = np.random.default_rng(seed)
    u = 50 + np.repeat(rng.normal(size=length // 2), 4)
    sampled = model.discretize(1).replace(delay=0)
    walk = sampled.replace(B=np.sqrt(sampled.Q), D=None).simulate(rng.normal(size=len(u)))
    y = model.simulate(u, dt=1) + walk + np.sqrt(model.R) * rng.normal(size=walk.shape)
    return ps.Record(y, u, dt=1)[length:]


def plant(theta):
    return ps.StateSpace(-theta[0], 1, dt=0, Q=0.01, R=0.04, delay=theta[1])


def test_noise_behind_a_long_delay():
    model = plant([0.1, 300.4])
    record = record_of(model, 1500)
    for given in (model, model.to_transfer_function().to_state_space(keep_delay=True)):
        fit = ps.fit_noise(given, record)
        assert fit.model.n_states == 1 and fit.model.delay == [300.4]
        assert (abs(fit.parameters - [0.01, 0.04]) < 3 * fit.std).all()
    with pytest.raises(ValueError, match="later than the dead time"):
        ps.fit_noise(model, record[:200])


def test_the_delay_of_a_transfer_function_comes_back_as_states():
    model = plant([0.1, 2.4])
    record = record_of(model, 300)
    states, line = (
        ps.fit_noise(m, record) for m in (model.to_transfer_function(), model.discretize(1))
    )
    assert (states.model.n_states, line.model.n_states) == (4, 1)
    assert_allclose(states.parameters, line.parameters, rtol=1e-3)


def test_many_states_are_announced_before_the_search():
    model = plant([0.1, 300])
    with pytest.raises(ps.IdentificationWarning, match=r"300 states.*keep_delay=True"):
        ps.fit_noise(model.to_transfer_function(), record_of(model, 400))


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_the_delay_as_a_parameter(hold):
    record = record_of(plant([0.1, 5.6]), 300)
    if hold == "linear":
        noise = record.y - plant([0.1, 5.6]).simulate(
            record, ps.compare(plant([0.1, 5.6]), record).x0
        )
        ramps = ps.Record(record.y, record.u, dt=1, hold=hold)
        record = ps.Record(plant([0.1, 5.6]).simulate(ramps) + noise, record.u, dt=1, hold=hold)
    fit = ps.fit_parameters(plant, [0.11, 3.5], record, bounds=[(0.01, 1), (0, 20)])
    assert (abs(fit.parameters - [0.1, 5.6]) < 3 * fit.std).all() and fit.std[1] < 0.1


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_residuals_begin_after_the_dead_time(hold):
    model = plant([0.1, 20.5])
    held = record_of(model, 400)
    result = ps.residuals(model, ps.Record(held.y, held.u, dt=1, hold=hold))
    assert np.flatnonzero(np.isnan(result.errors)).tolist() == list(range(22))
    assert (result.p_value > 0.01) == (hold == "zero") and np.nanmax(abs(result.errors)) < 3
