"""Look-up tables and sinc, against NumPy and SciPy on numbers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate
from support import c_exports

import pysysid as ps
from pysysid._native import function as native
from pysysid.tracing.expression import Expression
from pysysid.tracing.symbol import Untraceable
from pysysid.tracing.trace import trace

RNG = np.random.default_rng(0)
KNOTS = np.array([-2.0, -1.5, -0.25, 0.0, 0.125, 0.75, 1.0, 2.5])
VALUES = RNG.standard_normal(8)
CLOSED, PAIRS = np.append(VALUES[:-1], VALUES[0]), RNG.standard_normal((2, 8))
AXIS = np.array([3.0, 2.0, 0.5, 0.0, -1.0, -2.5])
SURFACE = RNG.standard_normal((8, 6))
POINTS = np.concatenate([KNOTS, KNOTS[:-1] + np.diff(KNOTS) / 2, RNG.uniform(-4, 4, 40)])
NO_INPUT = np.empty(0)

SPLINES = {
    "cubic": interpolate.CubicSpline(KNOTS, VALUES),
    "periodic": interpolate.CubicSpline(KNOTS, CLOSED, bc_type="periodic"),
    "two curves": interpolate.CubicSpline(KNOTS, PAIRS, axis=1),
    "pchip": interpolate.PchipInterpolator(KNOTS, VALUES),
    "akima": interpolate.Akima1DInterpolator(KNOTS, VALUES),
    "bernstein": interpolate.BPoly.from_derivatives(KNOTS, PAIRS.T),
    **{f"b-spline {k}": interpolate.make_interp_spline(KNOTS, VALUES, k) for k in (1, 2, 5)},
    "smoothing": interpolate.UnivariateSpline(KNOTS, VALUES, s=0.1),
    "zero outside": interpolate.InterpolatedUnivariateSpline(KNOTS, VALUES, k=4, ext=1),
}
KINDS = ["linear", "nearest", "nearest-up", "previous", "next", "zero", "quadratic", "cubic"]
CURVES = SPLINES | {
    "interp": lambda x: np.interp(x, KNOTS, VALUES),
    "ends": lambda x: np.interp(x, KNOTS, VALUES, left=-7, right=9),
    "period": lambda x: np.interp(x, KNOTS[::-1], VALUES, period=-2.2),
    "jumps": lambda x: np.interp(x, [-2, -2, 0, 0, 1, 1], VALUES[:6]),
    "one point": lambda x: np.interp(x, [0.75], [2.0], 1, 3),
    "even": lambda x: np.interp(x, np.linspace(-2, 2.5, 37), np.arange(37) ** 2),
    "traced values": lambda x: np.interp(x, [-1, 0, 2], np.append(x, 1.0)[[0, -1, 0]], right=5),
    "steps": interpolate.make_interp_spline(KNOTS, VALUES, 0),
    "repeated ends": interpolate.PPoly.from_spline(interpolate.splrep(KNOTS, VALUES)),
    "a slope": lambda x: SPLINES["cubic"](x, 1),
    "held outside": interpolate.UnivariateSpline(KNOTS, VALUES, s=0, ext="const"),
    "built inside": lambda x: interpolate.CubicSpline(np.array(KNOTS), np.array(VALUES))(x),
    "rows": interpolate.interp1d(KNOTS, PAIRS, "cubic", bounds_error=False),
    **{
        f"{kind} {fill}": interpolate.interp1d(
            KNOTS, VALUES, kind, bounds_error=False, fill_value=fill
        )
        for kind in KINDS
        for fill in ((-7, 9), "extrapolate")
    },
}


def values_of(function, X):
    return trace(function, X.shape[1], 0).function(0).values(X, np.empty((len(X), 0)))


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_has_its_own_values(name):
    def function(x, u):
        return np.concatenate([np.ravel(CURVES[name](x[0])), np.ravel(CURVES[name](x))])

    X = np.column_stack([POINTS, POINTS[::-1]])
    assert_allclose(values_of(function, X), [function(x, None) for x in X], rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", SPLINES)
def test_a_spline_has_its_own_derivatives(name):
    spline = SPLINES[name]
    function = trace(lambda x, u: np.ravel(spline(x[0])), 1, 0).function(2)
    for x in POINTS[abs(POINTS - 0.25) < 2.25]:
        slope, bend = function.derivatives(np.array([x]), NO_INPUT)
        assert_allclose(slope.ravel(), spline(x, 1), rtol=1e-10, atol=1e-11)
        assert_allclose(bend if len(bend) else 0, spline(x, 2), rtol=1e-10, atol=1e-10)


def test_interp_keeps_its_slope_at_both_ends_and_passes_nan_on():
    function = trace(lambda x, u: np.interp(x, [0, 1, 3], [0, 2, 3]), 1, 0).function(1)
    at = np.array([[-np.inf], [-1], [0], [1], [3], [4], [np.inf], [np.nan]])
    slopes = [function.derivatives(x, NO_INPUT)[0].item() for x in at]
    assert_array_equal(slopes, [0, 0, 2, 0.5, 0.5, 0, 0, np.nan])
    assert_array_equal(function.values(at, np.empty((8, 0)))[:, 0], [0, 0, 0, 2, 3, 3, 3, np.nan])


def test_a_long_table_takes_no_more_instructions():
    def tape(size):
        knots = np.linspace(0, 1, size) ** 2
        return trace(lambda x, u: np.interp(x, knots, np.sin(knots)), 1, 0).tape(2)

    assert tape(10_001).lengths == tape(11).lengths


@pytest.mark.parametrize("fill", [None, 4.0])
@pytest.mark.parametrize("method", ["linear", "nearest", "cubic"])
def test_a_grid_has_its_own_values(method, fill):
    grid = interpolate.RegularGridInterpolator((KNOTS, AXIS), SURFACE, method, False, fill)

    def function(x, u):
        return [grid((x[0], x[1])), grid(x), *grid([[x[1], 0.3], [x[0], x[0]]])]

    X = np.column_stack([POINTS, np.resize([*AXIS, 0.25, 3.5, -0.7], len(POINTS))])
    expected = [np.hstack(function(x, None)) for x in X]
    assert_allclose(values_of(function, X), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("method", "twin"), [("linear", "slinear"), ("cubic", "cubic")])
def test_a_grid_has_its_own_derivatives(method, twin):
    grid = interpolate.RegularGridInterpolator((KNOTS, AXIS), SURFACE, method)
    expression, x = trace(lambda x, u: grid(x), 2, 0), np.array([0.4, -0.3])
    slope, bends = expression.function(2).derivatives(x, NO_INPUT)
    unit = np.eye(2, dtype=int)
    orders = [*unit, *(unit[j] + unit[k] for _, j, k in expression.tape(2).hessian_index)]
    assert len(orders) == (5 if method == "cubic" else 3)
    expected = [grid(x, twin, nu=nu).item() for nu in orders]
    assert_allclose([*slope[0], *bends], expected, rtol=1e-4 if method == "linear" else 1e-10)
    assert np.isnan(expression.function(0).values(np.array([[9.0, 0]]), np.empty((1, 0))))


@pytest.mark.parametrize("degrees", [(3, 3), (1, 2)])
def test_a_bivariate_spline_has_its_own_values(degrees):
    kx, ky = degrees
    surface = interpolate.RectBivariateSpline(KNOTS, AXIS[::-1], SURFACE, kx=kx, ky=ky)

    def function(x, u):
        return [surface.ev(x[0], x[1]), *surface(x[0], [0.3, 1])[0], *surface.ev(x, x[::-1], dy=1)]

    X = np.column_stack([POINTS, POINTS[::-1]])
    assert_allclose(values_of(function, X), [function(x, None) for x in X], rtol=1e-10, atol=1e-12)


def test_scipy_is_left_as_it_was():
    kinds = interpolate.PPoly, interpolate.BSpline, interpolate.interp1d
    before = [dict(vars(kind)) for kind in kinds]
    with pytest.raises(Untraceable, match="branches"):
        trace(lambda x, u: [max(SPLINES["cubic"](x[0]), 0)], 1, 0)
    assert [dict(vars(kind)) for kind in kinds] == before


def test_another_thread_may_interpolate_and_trace_meanwhile():
    spline, before, seen = SPLINES["cubic"], interpolate.PPoly.__call__, []
    at = np.array([[0.3]])

    def function(x, u):
        if x.dtype == object:
            seen.append(pool.submit(spline, at).result(10))
            seen.append(pool.submit(values_of, lambda x, u: spline(x), at).result(10))
        return spline(x)

    with ThreadPoolExecutor(1) as pool:
        seen.append(values_of(function, at))
    assert_allclose(seen, [spline(at)] * 3)
    assert interpolate.PPoly.__call__ is before


class Doubled(interpolate.CubicSpline):
    def __call__(self, x, nu=0):
        return 2 * super().__call__(x, nu)


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (lambda x: np.interp(x, [2, 1, 0], [0, 1, 2]), "do not ascend"),
        (lambda x: np.interp(x, [0, 1], VALUES), "not of the same length"),
        (Doubled(KNOTS + 100, VALUES, extrapolate=False), "its own __call__"),
        (interpolate.interp1d(KNOTS, [np.nan, *VALUES[1:]], "cubic"), "through NaN"),
    ],
)
def test_a_table_that_would_be_misread_is_refused(curve, message):
    with pytest.raises(Untraceable, match=message):
        trace(lambda x, u: curve(x), 1, 0)


@pytest.mark.parametrize("x", [0.0, 1e-200, -1e-9, 1e-4, 0.0795, 0.0796, -0.5, 1.0, 37.3])
def test_sinc_and_its_derivatives(x):
    mpmath = pytest.importorskip("mpmath")
    function = trace(lambda x, u: np.sinc(x[0]), 1, 0).function(2)
    slope, bend = function.derivatives(np.array([x]), NO_INPUT)
    value = function.values(np.array([[x]]), np.empty((1, 0)))
    with mpmath.workdps(50):
        exact = [float(mpmath.diff(mpmath.sincpi, x, k)) for k in range(3)]
    assert_allclose([value.item(), slope.item(), bend.item()], exact, rtol=1e-13, atol=1e-16)


def battery(**options):
    surface = interpolate.RegularGridInterpolator((KNOTS, AXIS), SURFACE, bounds_error=False)

    def h(x, u):
        return [SPLINES["pchip"](x[0]) + surface((x[1], u[0])), np.sinc(x[1])]

    def f(x, u):
        return [0.9 * x[0] + 0.1 * np.interp(x[1], KNOTS, VALUES), 0.8 * x[1] + 0.1 * u[0]]

    return ps.NonlinearModel(f, h, n_states=2, n_inputs=1, dt=1, Q=1e-3, R=0.1, **options)


@pytest.mark.parametrize("kind", [ps.ExtendedKalmanFilter, ps.UnscentedKalmanFilter])
def test_tables_filter_as_the_functions_do_and_survive_saving(kind, tmp_path):
    model, u = battery(), np.sin(np.arange(12.0))
    y = model.simulate(u, [0.4, 0.5])
    ps.save(model, tmp_path / "model.json")
    x, called, *copies = (
        kind(each, [0.3, 0.6], 0.01).filter(y, u).x
        for each in (
            model,
            battery(trace=False),
            ps.load(tmp_path / "model.json"),
            pickle.loads(pickle.dumps(model)),
        )
    )
    assert_allclose(x, called, atol=1e-6)
    assert_array_equal(copies, [x, x])


@c_exports.needs_compiler
def test_an_export_looks_up_as_python_does(tmp_path):
    case = c_exports.on_noise(ps.SecondOrderFilter(battery(), [0.3, 0.6], 0.01), seen=0)
    case.u = np.tanh(case.u)
    ps.export_c(case.source, tmp_path, name="cell")
    c_exports.write_runner(tmp_path, {"cell": case})
    c_exports.assert_agrees(c_exports.build(tmp_path, "-O0"), "cell", case)


@pytest.mark.parametrize("tables", [[], [[], [], []], [[0.0, 1.0]]])
def test_a_missing_table_is_refused(tables):
    expression = trace(lambda x, u: np.interp(x, KNOTS, VALUES), 1, 0)
    with pytest.raises(ValueError, match="must name one of the tape's tables"):
        Expression.from_fields(expression.to_fields() | {"tables": tables}, 1, 0)
    tape = expression.tape(0)
    tape.tables[:] = tables
    with pytest.raises(ValueError, match="malformed"):
        native.TapeFunction(tape, False)
