"""Student's t against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pysysid as ps
from pysysid.noises.description import Noise

SHAPE = np.array([[2.0, -0.6], [-0.6, 0.5]])


@pytest.mark.parametrize("dof", [0.5, 1, 3, 1e6])
def test_one_dimension(dof):
    ours, theirs, x = ps.StudentT(dof, 0.5), stats.t(dof, scale=0.5), np.array([-9, 0, 0.3, 4])
    assert_allclose(ours.logpdf(x), theirs.logpdf(x), rtol=1e-8)
    assert_allclose(ours.pdf(0.3), theirs.pdf(0.3), rtol=1e-8)
    assert_allclose(ours.cdf(x[:, None]), theirs.cdf(x))
    assert_allclose(ours.quantile([0, 0.1, 0.7, 1]), theirs.ppf([0, 0.1, 0.7, 1]))
    assert_allclose(ours.cov, [[theirs.var() if dof > 2 else np.inf]])


def test_several_dimensions():
    noise = ps.StudentT(5, np.linalg.cholesky(SHAPE))
    x = noise.sample(20_000, seed=0)
    assert_allclose(noise.logpdf(x[:9]), stats.multivariate_t(shape=SHAPE, df=5).logpdf(x[:9]))
    assert_allclose(noise.cov, SHAPE * 5 / 3)
    assert stats.kstest(x[:, 1], noise.marginal(1).cdf).pvalue > 0.01
    radii = np.einsum("ki,ij,kj->k", x, np.linalg.inv(SHAPE), x) / 2
    assert stats.kstest(radii, stats.f(2, 5).cdf).pvalue > 0.01


def test_a_scale_of_zero_leaves_an_entry_alone():
    noise = ps.StudentT(2, [0, 3])
    assert not noise.sample(5, 0)[:, 0].any()
    assert_array_equal(noise.cov, [[0, 0], [0, np.inf]])
    assert repr(noise) == "StudentT(dof=2, scale=[0., 3.])"


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("dof must be at least", lambda: ps.StudentT(0, 1)),
        ("dof must be finite", lambda: ps.StudentT(np.inf, 1)),
        ("must not be negative", lambda: ps.StudentT(3, [1, -1])),
        ("cholesky", lambda: ps.StudentT(3, SHAPE)),
        ("scale must be a number or", lambda: ps.StudentT(3, [])),
        ("positive scale", lambda: ps.StudentT(3, 0).pdf(0)),
        ("needs one dimension", lambda: ps.StudentT(3, [1, 1]).quantile(0.5)),
        ("p must lie in", lambda: ps.StudentT(3, 1).quantile(2)),
        ("x must have shape", lambda: ps.StudentT(3, [1, 1]).pdf([1, 2, 3])),
        ("a scale for each", lambda: Noise.of(ps.StudentT(3, 1), "measurement_noise", 2)),
    ],
)
def test_bad_arguments(message, call):
    with pytest.raises(ValueError, match=message):
        call()
