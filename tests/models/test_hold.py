"""The input between its samples."""

import numpy as np
import pytest

from pysysid.models.hold import DEGREES, input_polynomials


def at(c, s):
    return np.einsum("kjm,j->km", c, s ** np.arange(c.shape[1]))


@pytest.mark.parametrize("frequency", [0.05, 0.2, 0.35])
def test_smooth_is_band_limited_away_from_the_ends(frequency):
    k = np.arange(300.0)[:, None]
    c = input_polynomials(np.sin(2 * np.pi * frequency * k), None, "smooth")
    error = at(c, 0.5) - np.sin(2 * np.pi * frequency * (k + 0.5))
    assert abs(error[60:-60]).max() < 3 * (frequency / (1 - frequency)) ** 8


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 40])
def test_smooth_follows_a_cubic_to_the_ends(length):
    t = np.cumsum(np.random.default_rng(length).uniform(0.05, 1, length))
    curve = np.polynomial.Polynomial([1, -2, 0.3, 0.1][:length])
    c = input_polynomials(curve(t)[:, None], t, "smooth")
    assert np.allclose(at(c, 0.3)[:-1, 0], curve(t[:-1] + 0.3 * np.diff(t)), rtol=1e-10)
    assert not c[-1, 1:].any()


@pytest.mark.parametrize("place", [0, 1, 10, -1])
def test_a_tiny_interval_costs_no_more_digits_than_it_must(place):
    intervals = np.ones(30)
    intervals[place] = 1e-6
    t, curve = np.r_[0, np.cumsum(intervals)], np.polynomial.Polynomial([1, 0.1, 0, 1e-4])
    c = input_polynomials(curve(t)[:, None], t, "smooth")
    assert abs(at(c, 0.5)[:-1, 0] - curve(t[:-1] + intervals / 2)).max() < 1e-8


@pytest.mark.parametrize("hold", DEGREES)
def test_a_sample_on_the_curve_changes_nothing(hold):
    rng = np.random.default_rng(1)
    t, u = np.cumsum(rng.uniform(0.5, 1, 30)), rng.normal(size=(30, 2))
    c = input_polynomials(u, t, hold)
    rows = np.array([0, 7, 28])
    halves = np.insert(t, rows + 1, (t[rows] + t[rows + 1]) / 2)
    finer = input_polynomials(np.insert(u, rows + 1, at(c, 0.5)[rows], axis=0), halves, hold)
    assert np.allclose(at(finer, 0.5)[rows + np.arange(3)], at(c, 0.25)[rows], atol=1e-10)


def test_two_values_at_a_stamp_are_a_jump_in_that_input_alone():
    t = np.r_[np.arange(10.0), np.arange(9.0, 20)]
    u = np.c_[np.arange(21) >= 10, np.sin(t / 3)]
    c = input_polynomials(u, t, "smooth")
    unbroken = input_polynomials(np.delete(u, 9, axis=0), None, "smooth")
    assert not c[:, 1:, 0].any()
    assert np.allclose(np.delete(c, 9, axis=0)[..., 1], unbroken[..., 1], atol=1e-12)


def test_smooth_refuses_a_gap_that_the_samples_say_nothing_about():
    t = np.r_[np.arange(50.0), np.arange(500.0, 550)]
    with pytest.raises(ValueError, match="between rows 49 and 50"):
        input_polynomials(np.sin(t)[:, None], t, "smooth")
