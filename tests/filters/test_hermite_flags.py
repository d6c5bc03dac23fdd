"""The Hermite filter says when a series cannot hold the posterior. Rates are in the benchmark."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support.grids import PROBLEMS

import pysysid as ps

GROWTH = PROBLEMS["growth"]


def model(h, f=lambda x, u: x, **options):
    return ps.NonlinearModel(f, h, **{"n_states": 1, "dt": 1, "Q": 0.01, "R": 0.1} | options)


def warned_once(call):
    with pytest.warns(ps.IdentificationWarning, match="Use ParticleFilter") as heard:
        result = call()
    assert len(heard) == 1
    return result


@pytest.mark.parametrize("order", [2, 4, "auto"])
def test_the_growth_model_is_flagged_by_every_verb(order):
    _, y, u = GROWTH.runs(3, 30, 0)
    f = ps.HermiteFilter(GROWTH.model(), GROWTH.x0, GROWTH.P0, order=order)
    many = warned_once(lambda: f.filter_many(y, u, workers=1))
    assert (many.flagged.mean(axis=1) > 0.2).all()
    assert (many.flagged == many.bad_shape | many.far_out | many.collapsed).all()
    result = warned_once(lambda: f.filter(y[0], u[0]))
    assert result.to_frame()["flagged"].tolist() == many.flagged[0].tolist()
    assert warned_once(lambda: f.filter(y[0], u[0], keep="loglik")).flagged is None
    assert warned_once(lambda: f.filter_many(y, u, keep="loglik", workers=1)).flagged is None
    warned_once(lambda: f.smooth(y[0], u[0]))
    for _ in range(2):
        f.reset()
        rows = zip(y[0], u[0], strict=True)
        stepped = warned_once(lambda rows=rows: [(f.step(*row), f.flagged)[1] for row in rows])
        assert stepped == result.flagged.tolist()


@pytest.mark.parametrize(
    ("reason", "model", "x0", "y"),
    [
        ("bad_shape", model(lambda x, u: x * x), 0, [2.0]),
        ("bad_shape", model(lambda x, u: abs(x[0] - x[1]), n_states=2), [0, 0], [2.0]),
        ("bad_shape", model(lambda x, u: x, lambda x, u: np.tanh(9 * x), R=99), 0, [0, 0.0]),
        ("far_out", model(lambda x, u: x, lambda x, u: x + 0.1 * np.sin(x)), 0, [0, 9.0]),
        ("far_out", model(lambda x, u: x + 0.1 * np.sin(x)), 0, [0, 9.0]),
        ("collapsed", model(lambda x, u: np.hypot(*x), n_states=2, R=1e-8), [3, 0], [3.0]),
    ],
)
def test_each_failure_is_flagged_for_its_own_reason(reason, model, x0, y):
    f = ps.HermiteFilter(model, x0, 1)
    result = warned_once(lambda: f.filter(y, advance=True))
    assert getattr(result, reason).tolist() == [False] * (len(y) - 1) + [True]
    assert f.flagged and pickle.loads(pickle.dumps(f)).flagged
    assert (result.std > 0.1).all()
    f.reset()
    assert not f.flagged


def test_a_reading_that_may_be_a_jump_or_an_outlier_is_flagged():
    noises = {"process_noise": ps.StudentT(3, 0.3), "measurement_noise": ps.StudentT(3, 0.5)}
    f = ps.HermiteFilter(model(lambda x, u: x), 0, 1, **noises)
    assert warned_once(lambda: f.filter([0, 1, 40.0])).far_out.tolist() == [False, False, True]


def test_what_is_exact_is_not_flagged():
    linear = ps.HermiteFilter(model(lambda x, u: x), 0, 1)
    assert not linear.filter([50, -50, 90.0]).flagged.any()
    first = ps.HermiteFilter(model(lambda x, u: x + 0.1 * np.sin(x)), 0, 1)
    assert not first.filter([50.0]).flagged.any()
    robust = ps.HermiteFilter(
        model(lambda x, u: x, Q=1), 0, 0.01, measurement_noise=ps.StudentT(3, 0.1)
    )
    assert not robust.filter(np.sin(np.arange(20.0))).flagged.any()


@pytest.mark.parametrize(
    "h", [lambda x, u: x[0] ** 3, lambda x, u: x[0] - np.clip(x[0], -0.5, 0.5)]
)
def test_a_flat_top_that_the_next_noise_covers_is_not_flagged(h):
    problem = replace(PROBLEMS["saturation"], h=h, r=0.1, reach=5, points=801)
    y = problem.runs(1, 40, 0)[1]
    result = ps.HermiteFilter(problem.model(), 0, 1).filter(y[0])
    assert min(3 + 24 * result.density(k).coefficients[4,] for k in range(40)) < 2.2
    assert not result.flagged.any()
    assert (abs(result.x - problem.exact(y).x[0]) < 0.1 * result.std).all()


def test_separate_modes_are_flagged_even_if_the_next_noise_covers_them():
    f = ps.HermiteFilter(model(lambda x, u: x * x, Q=100), 0, 1)
    assert warned_once(lambda: f.filter([2.0])).bad_shape.all()


def test_the_edges_of_a_quantiser_are_no_collapse():
    result = ps.HermiteFilter(model(lambda x, u: np.floor(x), Q=0.3, R=0.003), 0, 1).filter([1.0])
    assert not result.flagged.any()
    assert result.x[0, 0] == pytest.approx(stats.truncnorm.mean(1, 2), abs=0.02)


def test_a_peak_that_no_nodes_can_find_is_flagged():
    f = ps.HermiteFilter(model(lambda x, u: np.clip(x, -1, 1), R=1e-6), 1.5, 0.5)
    assert warned_once(lambda: f.filter([0.995])).collapsed.all()


def test_the_negative_tail_of_a_noise_does_not_pass_for_two_modes():
    terms = {3: 0.0610, 4: 0.0117, 5: 0.00311}  # the paper's system 4
    w, v = (ps.HermiteDensity(0, variance, terms) for variance in (0.35, 0.30))
    system = model(lambda x, u: x, lambda x, u: -0.8 * x + 1.1 * x * x)
    f = ps.HermiteFilter(system, 0, 0.35, process_noise=w, measurement_noise=v)
    result = f.filter([0.3, -1.8])
    assert 3 + 24 * result.density(1).coefficients[4,] < 2
    assert not result.flagged.any()


def test_a_warning_that_is_raised_leaves_a_whole_filter():
    f = ps.HermiteFilter(model(lambda x, u: x * x), 0, 1)
    with warnings.catch_warnings(action="error"):
        with pytest.raises(ps.IdentificationWarning, match="at step 0 and 1 more"):
            f.filter([2.0, 2.0], advance=True)
        assert (f.x, f.P) == (0, 1)
        with pytest.raises(ps.IdentificationWarning, match="at step 0:"):
            f.step(2.0)
        with pytest.raises(ps.NumericalError, match="step 1"):
            f.step(1e200)


@pytest.mark.parametrize("name", ["x0", "process_noise", "measurement_noise"])
def test_a_series_with_much_negative_mass_is_warned_of(name):
    wild = ps.HermiteDensity(0, 1, {3: 0.33, 4: 0.25})
    with pytest.warns(ps.IdentificationWarning, match=f"{name} has a negative mass of 0.1"):
        ps.HermiteFilter(model(lambda x, u: x), **{"x0": ps.HermiteDensity(0, 1)} | {name: wild})
