import copy
import pickle
from functools import partial

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support.hermite_quadrature import (
    assert_same,
    normal_pdf,
    polynomial,
    project,
    random_density,
    rule,
)

import pysysid as ps

SKEWED = ps.HermiteDensity(1.0, 0.35, {(3,): 0.0610, (4,): 0.0117, (5,): 0.00311})


@pytest.fixture
def solid():
    return random_density(np.random.default_rng(1), 3, 5, size=0.3)


def plane(density, points=601):
    """A grid over two dimensions, and the area of a cell."""
    std = np.sqrt(density.cov.diagonal())
    axes = density.mean + std * np.linspace(-9, 9, points)[:, None]
    return np.stack(np.meshgrid(*axes.T), axis=-1), np.prod(axes[1] - axes[0])


def test_without_coefficients_it_is_the_normal_distribution():
    density, normal = ps.HermiteDensity(2, 9), stats.norm(2, 3)
    x, p = np.linspace(-20, 20, 9), [0, 1e-12, 0.05, 0.5, 0.999, 1]
    np.testing.assert_allclose(density.pdf(x), normal.pdf(x), rtol=1e-13)
    np.testing.assert_allclose(density.cdf(x), normal.cdf(x), rtol=1e-13)
    np.testing.assert_allclose(density.quantile(p), normal.ppf(p), rtol=1e-12)
    assert (density.order, density.coefficients, density.negative_mass()) == (2, {}, 0)


def test_pdf_follows_the_definition(solid, simd):
    x = np.random.default_rng(0).standard_normal((70, 3))
    expected = normal_pdf(x - solid.mean, solid.cov) * polynomial(solid, x)
    np.testing.assert_allclose(solid.pdf(x), expected, rtol=1e-11)
    assert solid.pdf([1e300, -1e300, 0]) == 0


def test_shapes(solid):
    for method in (SKEWED.pdf, SKEWED.cdf):
        shapes = [np.shape(method(np.zeros(s))) for s in [(), (0,), (1,), (4,), (4, 1), (2, 3)]]
        assert shapes == [(), (0,), (1,), (4,), (4,), (2, 3)]
    assert isinstance(SKEWED.quantile(0.5), float)
    assert isinstance(solid.pdf([0, 0, 0]), float)
    assert solid.pdf(np.zeros((2, 5, 3))).shape == (2, 5)


def test_cdf_is_the_integral_and_quantile_its_inverse():
    for x in (-1.2, 0.3, 1.0, 3.0):
        assert SKEWED.cdf(x) == pytest.approx(integrate.quad(SKEWED.pdf, -8, x)[0], abs=1e-12)
    p = np.array([1e-6, 0.05, 0.5, 0.95, 0.9999])
    np.testing.assert_allclose(SKEWED.cdf(SKEWED.quantile(p)), p, rtol=1e-10)


def test_quantile_is_the_first_crossing_where_the_cdf_is_not_monotone():
    wavy = ps.HermiteDensity(0, 1, {4: 0.3, 5: 0.02})
    x, p = np.linspace(-8, 8, 160001), np.linspace(0.001, 0.999, 300)
    first = x[np.searchsorted(np.maximum.accumulate(wavy.cdf(x)), p)]
    np.testing.assert_allclose(wavy.quantile(p), first, atol=1.01e-4)


def test_joint_cdf_with_a_diagonal_covariance():
    density = ps.HermiteDensity([1, 0], [4, 0.25], {(2, 1): 0.1, (3, 0): -0.05, (1, 3): 0.02})
    line, weights = np.polynomial.legendre.leggauss(60)
    corner, width = np.array([1.7, 0.2]), np.array([20, 5])
    points = corner + width * (np.stack(np.meshgrid(line, line), axis=-1) - 1) / 2
    expected = weights @ density.pdf(points) @ weights * width.prod() / 4
    assert density.cdf(corner) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("n", "tolerance"), [(2, 1e-9), (4, 1e-9), (5, 1e-4)])
def test_joint_cdf_with_correlations(n, tolerance):
    cov, zeros = (1 + np.eye(n)) / 2, (0,) * (n - 2)
    orthant = ps.HermiteDensity(np.ones(n), cov).cdf(np.ones(n))
    assert orthant == pytest.approx(1 / (n + 1), abs=tolerance)
    density = ps.HermiteDensity(np.zeros(n), cov, {(3, 0, *zeros): 0.06, (1, *zeros, 3): 0.02})
    expected = [density.marginal(k).cdf(0.3) for k in range(n)]
    corners = np.where(np.eye(n), 0.3, 1e300)
    np.testing.assert_allclose(density.cdf(corners), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("axes", [[0], [2], [2, 0], [1, 2], [2, 1, 0]])
def test_marginals_match_quadrature(solid, axes):
    x, weights = rule(solid, 7)
    assert_same(solid.marginal(axes), project(x[:, axes], weights, 7), 1e-11)


@pytest.mark.parametrize("index", [(0, 0, 0), (0, 1, 0), (1, 0, 1), (2, 1, 1), (0, 5, 3)])
def test_moments_match_quadrature(solid, index):
    x, weights = rule(solid, 8)
    for central, origin in ((False, 0), (True, solid.mean)):
        expected = weights @ ((x - origin) ** index).prod(axis=1)
        assert solid.moment(index, central=central) == pytest.approx(expected, rel=1e-11, abs=1e-13)


def test_divergence_on_one_base_is_the_weighted_sum_of_squares():
    lower = ps.HermiteDensity(1.0, 0.35, {(3,): 0.0610})
    expected = 24 * 0.0117**2 + 120 * 0.00311**2
    assert SKEWED.divergence(lower) == lower.divergence(SKEWED) == pytest.approx(expected)
    assert SKEWED.divergence(SKEWED) == 0
    nudged = ps.HermiteDensity(1.0 + 1e-9, 0.35, lower.coefficients)
    assert SKEWED.divergence(nudged) == pytest.approx(expected, rel=1e-7)


def test_divergence_between_bases_matches_its_integral():
    rng = np.random.default_rng(2)
    p, q = random_density(rng, 2, 4, size=0.3), random_density(rng, 2, 3, size=0.3)
    gap = p.mean - q.mean
    weight = ps.HermiteDensity((p.mean + q.mean) / 2, (p.cov + q.cov) / 2 + np.outer(gap, gap) / 4)
    z, area = plane(ps.HermiteDensity([0, 0], 9), 301)
    root = np.linalg.cholesky(weight.cov)
    x, area = weight.mean + z @ root.T, area * np.linalg.det(root)
    expected = ((p.pdf(x) - q.pdf(x)) ** 2 / weight.pdf(x)).sum() * area
    assert p.divergence(q) == pytest.approx(expected, rel=1e-8)
    assert q.divergence(p) == pytest.approx(expected, rel=1e-8)


def test_divergence_of_nearby_gaussians_is_kullbacks():
    ratio, shift = 1.01, 0.02
    kullback = (ratio + 1 / ratio - 2 + shift**2 * (1 + 1 / ratio)) / 2
    found = ps.HermiteDensity(0, 1).divergence(ps.HermiteDensity(shift, ratio))
    assert found == pytest.approx(kullback, rel=1e-3)


def test_negative_mass():
    x = np.linspace(-9, 9, 200001)
    expected = integrate.trapezoid(np.maximum(-SKEWED.pdf(x), 0), x)
    assert SKEWED.negative_mass() == pytest.approx(expected, rel=1e-6)
    embedded = {(0, *index, 0): c for index, c in SKEWED.coefficients.items()}
    assert ps.HermiteDensity([0, 0, 0], 1, embedded).negative_mass() == SKEWED.negative_mass()
    assert ps.HermiteDensity(0, 1, {4: 0.1}).negative_mass() == 0
    rising, falling = (ps.HermiteDensity(0, 1, {3: c}).negative_mass() for c in (1e-3, -1e-3))
    assert 0 < rising == pytest.approx(falling, rel=1e-9, abs=0)

    density = random_density(np.random.default_rng(3), 2, 4, size=0.5)
    x, area = plane(density)
    expected = np.maximum(-density.pdf(x), 0).sum() * area
    assert density.negative_mass() == pytest.approx(expected, rel=0.01)


def test_a_fit_has_the_moments_of_the_samples(simd):
    rng = np.random.default_rng(4)
    samples, weights = rng.gamma(5, size=(501, 2)) @ [[1, 0.5], [0, 1]], rng.random(501)
    fit = partial(ps.HermiteDensity.from_samples, method="moments")
    assert_same(fit(samples, 5, weights=1e300 * weights), project(samples, weights, 5), 1e-11)
    assert_same(fit(samples[:, 0], 6), project(samples[:, :1], np.ones(501), 6), 1e-11)
    single = fit(samples[:, 0]).coefficients
    assert single[3,] == pytest.approx(stats.skew(samples[:, 0]) / 6)
    assert single[4,] == pytest.approx(stats.kurtosis(samples[:, 0]) / 24)


@pytest.mark.parametrize(
    ("draw", "order"),
    [
        (lambda rng: rng.exponential(size=(20000, 1)), 4),
        (lambda rng: rng.standard_t(3, (3000, 1)), 6),
        (lambda rng: rng.lognormal(size=(500, 1)), 5),
        (lambda rng: rng.exponential(size=(3000, 2)) @ [[1, 0.5], [0, 1]], 4),
        (lambda rng: rng.gamma(2, size=(3000, 1)), 3),
        (lambda rng: rng.normal(rng.choice([-2, 2], (3000, 1)), 0.3), 4),
    ],
)
def test_moments_that_no_density_has_give_a_usable_series_and_a_warning(draw, order):
    samples, fresh = (draw(np.random.default_rng(seed)) for seed in (0, 1))
    with pytest.warns(ps.IdentificationWarning, match="negative mass is"):
        fitted = ps.HermiteDensity.from_samples(samples, order)
    assert fitted.negative_mass() < 0.01
    assert (
        ps.HermiteDensity.from_samples(samples, order, method="likelihood").negative_mass() < 1e-3
    )
    gaussian = ps.HermiteDensity(samples.mean(axis=0), np.cov(samples.T, bias=True))
    assert_same(ps.HermiteDensity(fitted.mean, fitted.cov), gaussian, 1e-10)
    near = fresh[abs(fresh - gaussian.mean).max(axis=1) < 20]
    assert np.log(np.maximum(fitted.pdf(near) / gaussian.pdf(near), 1e-3)).mean() > 0.03


def test_the_likeliest_series_finds_the_density_of_its_samples():
    density = ps.HermiteDensity(1, 2, {3: 0.08, 4: 0.05})
    x = np.linspace(-12, 14, 2001)
    found = ps.HermiteDensity.from_samples(x, weights=density.pdf(x), method="likelihood")
    assert_same(found, density, 2e-3)


def test_the_likeliest_series_is_that_of_a_constrained_search():
    samples = np.random.default_rng(0).exponential(size=3000)
    z, line = stats.zscore(samples), np.linspace(-7, 7, 300)

    def series(c, at):
        return np.polynomial.hermite_e.hermeval(at, [1, 0, 0, *c])

    best = optimize.minimize(
        lambda c: -np.log(np.maximum(series(c, z), 1e-9)).mean(),
        [0.1, 0.08],
        constraints={"type": "ineq", "fun": lambda c: series(c, line)},
    )
    found = ps.HermiteDensity.from_samples(samples, method="likelihood").coefficients
    assert list(found.values()) == pytest.approx(best.x, abs=3e-3)


def test_samples_follow_the_density():
    assert stats.kstest(SKEWED.sample(40000, 0)[:, 0], SKEWED.cdf).pvalue > 0.01
    density = ps.HermiteDensity([1, 2], [[1, 0.5], [0.5, 2]], {(2, 1): 0.03, (2, 2): 0.02})
    assert_same(ps.HermiteDensity.from_samples(density.sample(200000, 1)), density, 0.012)
    assert np.array_equal(density.sample(3, 7), density.sample(3, 7))
    assert density.sample(0).shape == (0, 2)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_units_do_not_matter(unit):
    scaled = ps.HermiteDensity(unit, 0.35 * unit**2, SKEWED.coefficients)
    assert scaled.pdf(0.5 * unit) * unit == pytest.approx(SKEWED.pdf(0.5))
    assert scaled.quantile(0.1) / unit == pytest.approx(SKEWED.quantile(0.1))
    other = SKEWED.divergence(ps.HermiteDensity(0, 1))
    assert scaled.divergence(ps.HermiteDensity(0, unit**2)) == pytest.approx(other)


def test_a_singular_covariance_has_marginals_but_no_pdf():
    density = ps.HermiteDensity([3, 0, 0], [[0, 0, 0], [0, 1, 2], [0, 2, 4]], {(0, 3, 0): 0.05})
    assert_same(density.marginal(2), ps.HermiteDensity(0, 4, {3: 0.05}), 1e-15)
    assert density.marginal(0).quantile([0.1, 0.9]).tolist() == [3, 3]
    assert density.marginal(0).cdf([2.9, 3]).tolist() == [0, 1]
    with pytest.raises(ValueError, match="singular"):
        density.pdf([3, 0, 0])


def test_nearly_singular_covariances_are_factored():
    rng = np.random.default_rng(5)
    for gap in 10 ** rng.uniform(-10, -5, 200):
        root = np.tril(rng.standard_normal((4, 4)))
        root[1, 1], root[2:, 2:] = gap, 0
        factor = ps.HermiteDensity(np.zeros(4), root @ root.T)._factor
        scale = np.linalg.norm(root, axis=1)
        assert (abs(factor @ factor.T - root @ root.T) <= 2e-4 * np.outer(scale, scale)).all()


def test_many_dimensions():
    assert ps.HermiteDensity(np.zeros(300), 1).pdf(np.zeros(300)) == pytest.approx(
        (2 * np.pi) ** -150, rel=1e-12, abs=0
    )
    density = ps.HermiteDensity(np.zeros(20), 4, {(0,) * 19 + (3,): 0.05})
    assert density.marginal(19).moment(3) == pytest.approx(0.05 * 6 * 8)


def test_it_is_immutable_and_stored_exactly(solid, tmp_path):
    ps.save(solid, tmp_path / "density.json")
    for twin in (ps.load(tmp_path / "density.json"), pickle.loads(pickle.dumps(solid))):
        assert_same(twin, solid, 0)
    assert_same(copy.deepcopy(solid), solid, 0)
    with pytest.raises(AttributeError):
        solid.order = 3
    with pytest.raises(ValueError, match="read-only"):
        solid.mean[0] = 1
    solid.coefficients.clear()
    assert solid.coefficients
    assert repr(SKEWED) == "HermiteDensity(mean=[1.], cov=[[0.35]], order=5)"


PLANE = ps.HermiteDensity([0, 0], [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ps.HermiteDensity([], 1), ValueError, "mean"),
        (lambda: ps.HermiteDensity([0, 0], [[1, 2]]), ValueError, r"cov .*\(1, 2\)"),
        (lambda: ps.HermiteDensity(0, -1), ValueError, "cov"),
        (lambda: ps.HermiteDensity(0, 1, [0.1]), TypeError, "dict"),
        (lambda: ps.HermiteDensity(0, 1, {(2,): 0.1}), ValueError, "degree 3"),
        (lambda: ps.HermiteDensity(0, 1, {(2, 1): 0.1}), ValueError, "one entry for each"),
        (lambda: ps.HermiteDensity(0, 1, {(3.5,): 0.1}), TypeError, "integer"),
        (lambda: ps.HermiteDensity(0, 1, {3: 0.1, (3,): 0.2}), ValueError, "twice"),
        (lambda: ps.HermiteDensity(0, 1, {3: np.nan}), ValueError, "finite"),
        (lambda: ps.HermiteDensity(0, 1, {10**9: 0.1}), ValueError, "too large"),
        (lambda: ps.HermiteDensity.from_samples([1.0]), ValueError, "more rows"),
        (lambda: ps.HermiteDensity.from_samples([0.1] * 7), ValueError, "vary"),
        (lambda: ps.HermiteDensity.from_samples([1, 2], weights=[1, -1]), ValueError, "weights"),
        (lambda: SKEWED.pdf(np.nan), ValueError, "x must be finite"),
        (lambda: SKEWED.quantile(1.5), ValueError, r"\[0, 1\]"),
        (lambda: SKEWED.divergence(PLANE), ValueError, "dimensions"),
        (lambda: SKEWED.divergence(1), TypeError, "other"),
        (lambda: PLANE.pdf([1, 2, 3]), ValueError, r"\(\.\.\., 2\)"),
        (lambda: ps.HermiteDensity([0, 0], np.ones((2, 2))).cdf([0, 0]), ValueError, "singular"),
        (lambda: PLANE.quantile(0.5), ValueError, "marginal"),
        (lambda: PLANE.marginal(2), ValueError, "axes"),
        (lambda: PLANE.marginal([0, 0]), ValueError, "distinct"),
        (lambda: PLANE.moment(2), ValueError, "index"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
