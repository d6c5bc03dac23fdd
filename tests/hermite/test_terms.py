import numpy as np
import pytest
from support.hermite_quadrature import factorial, he, indices, normal_rule

from pysysid.hermite import rearrange, terms


@pytest.mark.parametrize(("dims", "degree"), [(1, 7), (2, 5), (3, 4), (6, 4)])
def test_a_table_lists_every_index_once_in_the_documented_order(dims, degree):
    table = terms.table(dims, degree)
    expected = sorted(indices(dims, 0, degree), key=lambda a: (sum(a), [-k for k in a]))
    assert list(map(tuple, table.powers.tolist())) == expected
    assert [terms.place(index) for index in expected] == list(range(table.count))
    assert table.factorials.tolist() == [factorial(index) for index in expected]
    assert terms.table(dims, degree) is table


@pytest.mark.parametrize(
    ("index", "dims"),
    [((0,), 1), ((6,), 1), ((4,), 3), ((2, 3), 2), ((1, 0, 4), 2), ((2, 2, 2), 3)],
)
def test_rearrangement_matches_quadrature(index, dims):
    rng = np.random.default_rng(sum(index))
    a, B = rng.standard_normal(len(index)), 0.7 * rng.standard_normal((len(index), dims))
    sigma = rearrange(index, a, B)
    z, weights = normal_rule(dims, 8)
    values = weights * he(index, a + z @ B.T)
    for m in indices(dims, 0, sum(index) + 1):
        assert sigma.get(m, 0.0) == pytest.approx(values @ he(m, z) / factorial(m), abs=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((-1,), [0], [[1]]), "each entry of index"),
        (((2, 1), [0], [[1], [1]]), r"a must have shape \(2,\)"),
        (((2, 1), [0, 0], [[1, 1, 1]]), "B must have shape"),
        (((500,), [0], [[1]]), "too large"),
        (((8,), [1e100], [[1]]), "overflow"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rearrange(*arguments)
