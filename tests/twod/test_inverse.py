import numpy as np
import pytest
from support.twod_oracles import assert_close, difference_equation, random_invertible

import pysysid as ps
from pysysid import twod


def test_round_trip_inside_the_mask():
    rng, shears = np.random.default_rng(1), set()
    for _ in range(60):
        tf, (M, N) = random_invertible(rng)
        u = rng.standard_normal((7, 12))
        inverse = twod.invert(tf)
        assert inverse.delay == (M, N)
        assert inverse.is_stable()
        found, valid = inverse.apply(difference_equation(tf.num, tf.den, u))
        i, j = np.indices(u.shape)
        assert np.array_equal(valid, (i <= 6 - M) & (j + N + inverse.shear * i <= 11))
        assert_close(found, np.where(valid, u, 0.0), 1e-13)
        shears.add(inverse.shear)

        padded = np.zeros(inverse.output_shape(u.shape))
        padded[:7, :12] = u
        found, valid = inverse.apply(tf.simulate(padded))
        assert valid[:7, :12].all()
        assert not inverse.apply(padded[:, :-1])[1][6, 11:].any()
        assert_close(found[:7, :12], u, 1e-13)
    assert shears == {0, 1, 2, 3}


def test_structure_survives_a_change_of_coordinates_and_units():
    num = np.array([[0, 0, 0], [0, 0, 1], [0.4, 0.2, 0]])
    for gain in (1e-15, 1.0, 1e15):
        tf = twod.TransferFunction(gain * num, np.outer([1, -0.5], [1, 0.3]))
        inverse = twod.invert(twod.realize(tf, form="min_noise"))
        assert (inverse.delay, inverse.shear) == ((1, 2), 2)


def test_zero_threshold_is_reported_and_can_be_lifted():
    tf = twod.TransferFunction([[1e-14, 2.0]], 1)
    assert (twod.invert(tf).delay, twod.invert(tf).threshold) == ((0, 1), 2e-12)
    with pytest.warns(ps.IdentificationWarning, match="unstable"):
        inverse = twod.invert(tf, tolerance=0)
    assert inverse.delay == (0, 0)
    assert not inverse.stability().stable
    with pytest.raises(ps.NumericalError, match="overflows"):
        inverse.apply(np.ones((2, 50)))


def test_shapes():
    inverse = twod.invert(twod.TransferFunction([[0, 0], [0, 0], [0, 1]], 1))
    u, valid = inverse.apply(np.ones((3, 4, 1)))
    assert (u.shape, valid.shape, valid.sum()) == ((3, 4, 1), (3, 4), 3)
    assert not inverse.apply(np.ones((1, 4)))[1].any()
    with pytest.raises(ValueError, match="y must have shape"):
        inverse.apply(np.ones(4))
    with pytest.raises(ValueError, match="y must be finite"):
        inverse.apply([[np.nan]])


@pytest.mark.parametrize(("num", "reason"), [(0.0, "zero"), (np.ones((1, 1, 2, 2)), "not_scalar")])
def test_no_inverse(num, reason):
    with pytest.raises(ps.DesignError) as caught:
        twod.invert(twod.TransferFunction(num, 1))
    assert caught.value.reason == reason
