"""Sizes above their ceilings are refused by name, whether or not they fit a machine word."""

import numpy as np
import pytest

import pysysid as ps
from pysysid import twod

MODEL = ps.StateSpace(0.8, 0.2, dt=1, Q=0.01, R=0.01)
U = np.random.default_rng(0).standard_normal(100)
RECORD = ps.Record(MODEL.simulate(U), U, dt=1)
DECAY = ps.NonlinearModel(lambda x, u: 0.5 * x, lambda x, u: x, n_states=1, dt=1, Q=1, R=1)
FLAT = twod.TransferFunction(1, 1)


def coupled(n_h):
    ones = np.ones(n_h + 1)
    return twod.Roesser(1e-3 * np.outer(ones, ones), ones, ones, n_h=n_h)


def delayed(samples):
    return ps.TransferFunction(1, [1, -0.5], dt=1, delay=float(samples))


@pytest.mark.parametrize("excess", [1, 2**61, 2**64 - 1 - 10**8, 2**70])
@pytest.mark.parametrize(
    ("name", "ceiling", "call"),
    [
        ("lag", 10**8, lambda n: ps.FixedLagSmoother(ps.KalmanFilter(MODEL), n)),
        ("steps", 10**8, lambda n: ps.KalmanFilter(MODEL).forecast(n)),
        ("n_poles", 100, lambda n: ps.fit_transfer_function(RECORD, n)),
        ("n_zeros", 100, lambda n: ps.fit_transfer_function(RECORD, n_zeros=n)),
        ("order", 2000, lambda n: ps.fit_state_space(RECORD, n)),
        ("na", 10**5, lambda n: ps.fit_arx(RECORD, n, 1)),
        ("nb", 10**5, lambda n: ps.fit_arx(RECORD, 1, n)),
        ("nc", 10**5, lambda n: ps.fit_arx(RECORD, 1, 1, nc=n)),
        ("nk", 10**8, lambda n: ps.fit_arx(RECORD, 1, 1, [n])),
        ("length", 10**7, lambda n: ps.estimate_markov(RECORD, n)),
        ("observer", 10**5, lambda n: ps.estimate_markov(RECORD, 5, observer=n)),
        ("count", 10**5, lambda n: ps.impulse_moments(U, dt=1, count=n)),
        ("width", 10**8, lambda n: twod.RowSimulator(twod.TransferFunction(1, 1), n)),
        ("shape", 10**9, lambda n: FLAT.impulse((n, 0))),
        ("points", 10**4, lambda n: FLAT.plot_frequency_response(n)),
        ("max_degree", 1000, lambda n: twod.match_model(FLAT, FLAT, max_degree=n)),
        ("cells", 10**8, lambda n: twod.pde.heat(1, 0, 1, 1, cells=n)),
        ("steps", 10**9, lambda n: twod.pde.heat(1, 0, 1, 1, cells=2).simulate(0, n)),
        ("delay", 10**8, lambda n: delayed(n).to_scipy()),
        ("delay", 10**8, lambda n: ps.KalmanFilter(MODEL.replace(delay=float(n)))),
        ("delay", 10**8, lambda n: ps.compare(delayed(n), RECORD)),
        ("steps", 10**8, lambda n: MODEL.simulate(steps=n)),
        ("steps", 10**8, lambda n: DECAY.simulate(x0=[1], steps=n)),
        ("n_parameters", 4096, ps.RecursiveLeastSquares),
        ("delay", 50_000, lambda n: MODEL.replace(delay=float(n)).to_scipy()),
        ("delay", 50_000, lambda n: delayed(n).to_state_space()),
    ],
)
def test_a_size_above_its_ceiling_is_refused(name, ceiling, call, excess):
    with pytest.raises(ValueError, match=f"{name}.* must be at most {ceiling};"):
        call(ceiling + excess)


@pytest.mark.parametrize(
    ("name", "ceiling", "call"),
    [
        ("w1 and w2", 10**9, lambda: FLAT.frequency_response(np.zeros(10**5), np.zeros(10**5))),
        ("order", 20_000, lambda: twod.TransferFunction(np.ones((1, 10**6)), 1).to_roesser()),
        ("cells", 20_000, lambda: twod.pde.heat(1, 0, 1, 1, cells=10**6).to_state_space()),
        ("poles_h", 100, lambda: twod.place_compensator(FLAT, np.zeros(10**6), [])),
        ("states", 40, lambda: twod.stabilize(twod.TransferFunction(np.ones((42, 1)), 1))),
        ("n_h", 20_000, lambda: coupled(101).is_stable()),
    ],
)
def test_a_two_dimensional_size_is_refused_before_it_is_squared(name, ceiling, call):
    with pytest.raises(ValueError, match=f"{name}.* must be at most {ceiling};"):
        call()


@pytest.mark.parametrize("orders", [{"nk": 10**8}, {"nc": 10**5}])
def test_arx_orders_beyond_the_data_are_refused_first(orders):
    with pytest.raises(ValueError, match="too few samples: 100 cannot give"):
        ps.fit_arx(RECORD, 1, 1, **orders)
