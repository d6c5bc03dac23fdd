"""The test of the innovations, and starting again. benchmarks/study_doubts.py has the rates."""

import copy
import pickle

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support.c_exports import CC, STRICT, needs_compiler, run
from support.siso_experiments import EXAMPLE, experiment, sampled_response

import pysysid as ps

CHANGED = EXAMPLE * [1, 1, 1.4, 1.4]
T = 0.1 * np.arange(2000)
SWEEP = scipy.signal.chirp(T, 2, T[-1], 0.01, "log")


def guessed(**options):
    return ps.TransferFunctionEstimator(2, dt=0.1, initial=EXAMPLE, **options)


def changing(length=2000):
    """The gain rises by 40% at sample 1,000."""
    y, u = experiment(0, length, 0.03)
    return np.append(y[:1000], experiment(0, length, 0.03, CHANGED[2:])[0][1000:]), u


def noise(seed, pole=0.0):
    white = 0.1 * np.random.default_rng(seed).standard_normal(2000)
    return scipy.signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)


def closed_loop(reference, disturbance):
    b, a, _ = scipy.signal.cont2discrete(([3, 6], [1, 5, 4]), 0.1)
    closed = a + 2 * b[0]
    y = scipy.signal.lfilter(b[0], closed, reference) + scipy.signal.lfilter(a, closed, disturbance)
    return y, reference - 2 * y


def assert_right(estimator, truth=EXAMPLE):
    assert estimator.status == "ready"
    assert (abs(estimator.theta - truth) < 3.5 * estimator.std).all()
    assert_allclose(estimator.theta, truth, rtol=0.25)


@pytest.mark.parametrize("seed", range(8))
def test_sound_data_raise_no_doubt(seed):
    y, u = experiment(seed, 10_000, 0.1 ** (1 + seed % 4))
    y[np.random.default_rng(seed).random(len(y)) < 0.1] = np.nan
    y[5000:5003] = 1e3
    estimator = guessed()
    estimator.run(y, u, std=False)
    assert_right(estimator)


@pytest.mark.parametrize("seed", [3, 13])
def test_a_falling_sweep_ends_right(seed):
    estimator = ps.TransferFunctionEstimator(2, dt=0.1)
    estimator.run(sampled_response([3, 6], [1, 5, 4], SWEEP, 0.1) + noise(seed), SWEEP)
    assert_right(estimator)


@pytest.mark.parametrize(
    ("y", "options", "reason"),
    [
        (lambda u: sampled_response([3, 6], [1, 5, 4], u, 0.1, 10) + noise(1), {}, "follow the"),
        (lambda u: experiment(0, noise=0)[0] + noise(1, 0.8), {}, "correlated"),
        (lambda u: experiment(0)[0], {"R": 0.002}, "larger than R"),
        (lambda u: changing()[0], {}, "plant has changed"),
    ],
)
def test_each_fault_is_named_until_a_restart(y, options, reason):
    estimator, u = guessed(**options), experiment(0)[1]
    with pytest.warns(ps.IdentificationWarning, match=f"in doubt.*{reason}"):
        estimator.run(y(u), u)
    for _ in range(5000):  # an idle plant shows no fault, and mends none
        estimator.step(0.0, 0.0)
    estimator = pickle.loads(pickle.dumps(estimator))
    assert estimator.ready
    with pytest.warns(ps.IdentificationWarning, match=reason):
        _ = estimator.model
    estimator.restart()
    assert estimator.status == "ready"


def test_a_restart_finds_the_changed_plant():
    estimator, restarts = guessed(), []
    for k, sample in enumerate(zip(*changing(), strict=True)):
        estimator.step(*sample)
        if estimator.status != "ready":
            estimator.restart()
            restarts.append(k)
    assert len(restarts) == 1
    assert 1000 < restarts[0] < 1100
    assert_right(estimator, CHANGED)


def test_a_doubt_ends_once_drift_has_caught_up():
    y, u = changing(4000)
    estimator = guessed(drift=3e-7 * EXAMPLE**2)
    with pytest.warns(ps.IdentificationWarning, match="in doubt"):
        estimator.run(y[:1100], u[:1100])
    estimator.run(y[1100:], u[1100:])
    assert estimator.status == "ready"


@pytest.mark.filterwarnings("ignore:.*in doubt")
def test_an_estimator_that_started_itself_does_so_again_however_it_is_fed():
    y, u = changing()
    whole = ps.TransferFunctionEstimator(2, dt=0.1)
    whole.run(y[:900], u[:900])
    stepped = copy.copy(whole)
    with pytest.warns(ps.IdentificationWarning, match="started again from the last"):
        history = whole.run(y[900:], u[900:])
    assert_right(whole, CHANGED)
    with pytest.warns(ps.IdentificationWarning, match="started again"):
        for k in range(900, 1500):
            stepped = pickle.loads(pickle.dumps(stepped)) if k % 37 == 0 else stepped
            assert_array_equal(stepped.step(y[k], u[k]), history.theta[k - 900])


def test_samples_are_let_go_and_a_late_change_is_still_followed():
    y, u = experiment(0, 22_000, 0.03)
    estimator = ps.TransferFunctionEstimator(2, dt=0.1)
    estimator.run(y[:21_000], u[:21_000])
    assert len(pickle.dumps(estimator)) < 10_000
    with pytest.warns(ps.IdentificationWarning, match="started again"):
        estimator.run(1.4 * y[21_000:], u[21_000:])
    assert_right(estimator, CHANGED)


def test_a_loop_needs_a_set_point_and_a_smooth_one_will_do():
    estimator = ps.TransferFunctionEstimator(2, dt=0.1)
    estimator.run(*(signal[:170] for signal in closed_loop(0 * T, noise(0, 0.9))))
    assert not estimator.ready
    estimator.reset()
    estimator.run(*closed_loop(3 * SWEEP[::-1], noise(0)))
    assert_right(estimator)


def double_pole(seed, noise_size):
    u = experiment(seed)[1]
    return sampled_response([4], [1, 4, 4], u, 0.1) + 10 * noise_size * noise(seed), u


@pytest.mark.parametrize(("seed", "noise_size"), [(0, 0.0), (1, 0.001), (2, 0.01), (3, 0.03)])
@pytest.mark.parametrize("form", ["factored", "cascade"])
def test_a_double_pole_gets_an_honest_std(form, seed, noise_size):
    estimator = ps.TransferFunctionEstimator(2, 0, dt=0.1, form=form)
    estimator.run(*double_pole(seed, noise_size))
    truth = [4, -2, -2] if form == "factored" else [2, 2, 4]
    assert estimator.status == "ready"
    assert (abs(estimator.theta - truth) < 5 * estimator.std + 1e-6).all()  # what it can resolve
    assert (estimator.std < 0.01 + 10 * noise_size).all()


def test_audits_do_not_depend_on_how_the_samples_are_fed():
    y, u = (signal[:700] for signal in double_pole(2, 0.01))
    whole, stepped = (ps.TransferFunctionEstimator(2, 0, dt=0.1, form="factored") for _ in "ab")
    history = whole.run(y, u)
    for k in range(700):
        stepped = pickle.loads(pickle.dumps(stepped)) if k % 37 == 0 else stepped
        assert_array_equal(stepped.step(y[k], u[k]), history.theta[k])


def test_a_guess_that_misleads_the_filter_is_found_out():
    """The guess holds the slow pole near zero, and the errors still pass their test."""
    u, truth = experiment(0)[1], np.array([1.9, 0.7, 0.8, 0.7])
    y = sampled_response(truth[2:], [1, *truth[:2]], u, 0.1) + noise(1)
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, initial=truth * [1, 0.2, 1, 0.2])
    with pytest.warns(ps.IdentificationWarning, match="settled on wrong values"):
        estimator.run(y, u)
    estimator = pickle.loads(pickle.dumps(estimator))
    for _ in range(100):
        estimator.step(0.0, 0.0)
    assert "offline fit" in estimator.status
    estimator.restart()
    assert estimator.status == "ready"


def test_a_sound_guess_passes_the_offline_check_despite_spikes_and_a_known_coefficient():
    y, u = experiment(1, noise=0.03)
    y[[300, 1200]] = 50.0
    P0 = (0.3 * EXAMPLE) ** 2 * [1, 1, 0, 1]
    estimator = ps.TransferFunctionEstimator(2, dt=0.1, initial=EXAMPLE * [1, 1.3, 1, 1.4], P0=P0)
    estimator.run(y, u)
    assert estimator.status == "ready"
    assert_allclose(estimator.theta, EXAMPLE, rtol=0.05)


WATCHER = """
#include <stdio.h>
#include "g.h"
int main(void)
{
    static g_t f;
    double row[2], out[1 + g_N_ESTIMATE];
    int doubts, status = g_init(&f);
    while (!status && fread(row, sizeof row, 1, stdin)) {
        status = g_step(&f, row, row + 1, out + 1) || g_doubts(&f, &doubts);
        out[0] = doubts;
        fwrite(out, sizeof out, 1, stdout);
        if (doubts) g_restart(&f);
    }
    return status;
}
"""


@needs_compiler
def test_an_export_doubts_and_restarts_as_python_does(tmp_path):
    y, u = changing()
    rows, estimator, expected = np.column_stack([y[:-3], u[3:]]), guessed(delay=0.3, Q=1e-8), []
    estimator.run(*rows[:990].T)
    ps.export_c(estimator, tmp_path, name="g")
    (tmp_path / "main.c").write_text(WATCHER)
    run(*CC, *STRICT, "main.c", "g.c", "-lm", cwd=tmp_path)
    for row in rows[990:]:
        theta = estimator.step(*row)
        expected.append([doubts := estimator._doubts(), *theta])
        if doubts:
            estimator.restart()
    written = np.frombuffer(run(tmp_path / "a.out", input=rows[990:].tobytes())).reshape(-1, 5)
    assert np.count_nonzero(written[:, 0]) == 1
    assert_allclose(written, expected, rtol=1e-9)
