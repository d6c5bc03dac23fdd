"""What the linear fits find, and that they find nothing in sound records."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support.mimo_plants import DEN, NUM, random_plant, record_of

import pysysid as ps

FITS = {
    "state space": lambda data, n: ps.fit_state_space(data, n),
    "transfer": lambda data, n: ps.fit_transfer_function(data, n, continuous=False),
    "ARMAX": lambda data, n: ps.fit_arx(data, n, n, nc=n),
}


def logged(seed, respond, samples=800, noise=0.05):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=samples // 2), 2)
    y = respond(u)
    return ps.Record(y + noise * y.std() * rng.normal(size=samples), u, dt=1)


def linear(u):
    return lfilter(NUM, DEN, u)


def says(fit, words):
    return any(words in finding for finding in fit.findings)


@pytest.mark.parametrize("name", FITS)
def test_sound_records_have_no_findings(name):
    assert [FITS[name](logged(seed, linear), 2).findings for seed in range(8)] == [()] * 8


def test_sound_records_with_several_channels_have_no_findings():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = record_of(rng, random_plant(rng, 3, 2, 2), 600, noise=0.1 * (seed % 4))
        assert ps.fit_state_space(data, 3).findings == ()


@pytest.mark.filterwarnings("ignore:the search for the noise polynomial")
@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize(
    ("respond", "order", "words"),
    [
        (linear, 1, "still depend on earlier inputs"),
        (lambda u: linear(u) + 0.05 * linear(u) ** 2, 2, "the plant is nonlinear"),
        (lambda u: lfilter([0, 0.1], [1, -1], u), 1, "the plant integrates"),
    ],
)
def test_a_fault_is_named(name, respond, order, words):
    assert all(says(FITS[name](logged(seed, respond), order), words) for seed in range(3))


def test_few_samples():
    data = logged(0, linear, 14)
    assert says(FITS["transfer"](data, 2), "few samples")
    assert says(ps.fit_arx(data, 2, 2), "few samples")


def test_a_gain_that_a_fast_input_cannot_show():
    found = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        u = np.diff(rng.normal(size=302), 2)
        y = lfilter([0, 0.1], [1, -0.9], u) + 0.25 * rng.normal(size=300)
        fit = ps.fit_state_space(ps.Record(y, u, dt=1), 1)
        found += says(fit, "open") or says(fit, "integrates")
    assert found >= 5


def balanced(seed, reference):
    """An unstable plant under a controller with a lead, which reads a noisy sensor."""
    e, r = np.random.default_rng(seed).normal(size=(2, 3000))
    lead, den = np.array([1.2, -0.5]), np.array([1, -1.05])
    loop = np.polyadd(np.append(den, 0), 0.5 * lead)
    y = lfilter([0, 0.5], loop, reference * r) + lfilter([1], loop, 0.1 * e)
    return ps.Record(y, reference * r - lfilter(lead, [1], y), dt=1)


def test_data_that_show_only_the_controller():
    for seed in range(3):
        with pytest.warns(ps.IdentificationWarning) as seen:
            fit = ps.fit_state_space(balanced(seed, 0), stable=False)
        assert says(fit, "show the controller") and "controller" in str(seen[0].message)
    assert says(ps.fit_transfer_function(balanced(0, 0), 1, 1, continuous=False), "controller")
    with pytest.warns(ps.IdentificationWarning, match="is unstable"):
        fit = ps.fit_state_space(balanced(0, 1), 1, stable=False)
    assert not says(fit, "controller") and fit.model.poles == pytest.approx([1.05], abs=0.01)


@pytest.mark.parametrize("colour", [0.0, 0.8])
def test_a_feedthrough_without_noise_is_no_controller(colour):
    for seed in range(5):
        u = lfilter([1], [1, -colour], np.random.default_rng(seed).normal(size=1000))
        assert ps.fit_state_space(ps.Record(lfilter([2, -1], DEN, u), u, dt=1), 2).findings == ()


def test_a_wall_is_not_in_a_loop(data_dir):
    table = np.loadtxt(data_dir / "daisy" / "thermic_res_wall.dat")
    fit = ps.fit_state_space(ps.Record(table[:, 2], table[:, :2], dt=1), 3)
    assert "feedback" not in fit.summary() and fit.model.D.any()
