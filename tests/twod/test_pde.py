import numpy as np
import pytest
from support.twod_oracles import assert_close

import pysysid as ps
from pysysid.twod import pde


def manufactured(cells):
    """T = sin(2 s + t) + s t and its derivatives on the unit square, with dt = ds / 2."""
    s, t = np.meshgrid(
        np.linspace(0, 1, cells + 1), np.linspace(0, 1, 2 * cells + 1), indexing="ij"
    )
    wave, slope = np.sin(2 * s + t), np.cos(2 * s + t)
    return wave + s * t, 2 * slope + t, slope + s, 1 - 2 * wave


def transport_error(cells):
    T, T_s, T_t, _ = manufactured(cells)
    model = pde.transport(-0.7, 2.0, 1 / cells, 0.5 / cells, velocity=1.5)
    return abs(model.simulate((T_t + 1.5 * T_s + 0.7 * T) / 2, T[0], T[:, 0]) - T).max()


def darboux_error(cells):
    T, T_s, T_t, T_st = manufactured(cells)
    model = pde.darboux(-0.3, -1.0, -0.5, 2.0, 1 / cells, 0.5 / cells)
    return abs(model.simulate((T_st + T_t + 0.5 * T_s + 0.3 * T) / 2, T[0], T[:, 0]) - T).max()


@pytest.mark.parametrize("error", [transport_error, darboux_error])
def test_halving_the_steps_halves_the_error(error):
    errors = np.array([error(cells) for cells in (40, 80, 160)])
    assert errors[:-1] / errors[1:] == pytest.approx(2, abs=0.1)


def test_transport_is_stable_if_it_loses_heat():
    assert pde.transport(-0.01, 1.0, 5.0, 0.001).is_stable()
    assert pde.transport(0.0, 1.0, 0.1, 0.1).stability().marginal
    assert not pde.transport(0.5, 1.0, 0.1, 0.1).is_stable()


@pytest.mark.parametrize(("cells", "error"), [(10, 2.7e-3), (20, 6.8e-4), (40, 1.7e-4)])
def test_crank_nicolson_is_of_second_order(cells, error):
    mode = np.sin(np.pi * np.linspace(0, 1, cells + 1))
    T = pde.heat(1.0, 0.0, 1 / cells, 0.1 / cells, cells=cells).simulate(mode, cells)
    assert abs(T[:, -1] - np.exp(-0.1 * np.pi**2) * mode).max() == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("theta", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("cells", [2, 5])
def test_heat_is_exact_for_a_parabola_that_rises_steadily(theta, cells):
    """T = s^2 + 3 t solves T_t = 0.5 T_ss + 4 U with U = 0.5."""
    T = (0.2 * np.arange(cells + 1)[:, None]) ** 2 + 3 * 0.01 * np.arange(9)
    scheme = pde.heat(0.5, 4.0, 0.2, 0.01, cells=cells, theta=theta)
    assert_close(scheme.simulate(T[:, 0], 8, left=T[0], right=T[-1], u=0.5), T)


def test_lifted_model_runs_the_same_scheme():
    rng = np.random.default_rng(1)
    scheme, u = pde.heat(0.5, 2.0, 0.1, 0.05, cells=6, theta=0.7), rng.standard_normal((11, 3))
    source = np.tile(u[:, 2], (7, 1))
    T = scheme.simulate(rng.standard_normal(7), 10, left=u[:, 0], right=u[:, 1], u=source)
    model = scheme.to_state_space()
    assert_close(model.simulate(u, x0=T[1:-1, 0] - model.D @ u[0]), T[1:-1].T)


@pytest.mark.parametrize("theta", [0.0, 0.3, 0.5])
@pytest.mark.parametrize("ratio", [0.5, 0.56, 1.25, 1.4, 100.0])
def test_heat_stability_agrees_with_the_eigenvalues(theta, ratio):
    scheme = ps.twod.HeatScheme(ratio, 0.0, 1.0, 1.0, cells=8, theta=theta)
    assert scheme.is_stable() == (abs(np.linalg.eigvals(scheme.to_state_space().A)).max() < 1)


def test_an_unstable_scheme_warns_and_never_returns_infinity():
    with pytest.warns(ps.IdentificationWarning, match="at most 0.5"):
        scheme = pde.heat(1.0, 0.0, 0.1, 1.0, cells=10, theta=0.0)
    with pytest.raises(ps.NumericalError, match="overflow at step"):
        scheme.simulate(1.0, 500)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pde.heat(-1, 0, 1, 1, cells=4), "alpha must be greater than 0"),
        (lambda: pde.heat(1, 0, 1, 1, cells=1), "cells must be at least 2"),
        (lambda: pde.heat(1, 0, 1, 1, cells=4, theta=2), "theta must be at most 1"),
        (lambda: pde.heat(1, 0, 1, 1, cells=4).simulate([1, 2], 3), r"initial.*\(5,\)"),
        (lambda: pde.transport(2, 0, 1, 1), "smaller steps"),
        (lambda: pde.darboux(0, 0, 0, 1, 0, 1), "ds must be greater than 0"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
