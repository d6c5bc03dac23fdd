from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pysysid import _checks

TABLE = np.arange(6.0).reshape(3, 2)
UNALIGNED = np.frombuffer(b"\0" + TABLE.tobytes(), offset=1).reshape(3, 2)


@pytest.mark.parametrize(
    "value",
    [
        TABLE.tolist(),
        TABLE.astype(np.int8),
        TABLE.astype(np.float32),
        TABLE.astype(">f8"),
        np.asfortranarray(TABLE),
        np.repeat(TABLE, 2, axis=0)[::2],
        UNALIGNED,
        np.ma.array(TABLE),
        pd.DataFrame(TABLE).astype("Int64"),
        [[Fraction(int(item)) for item in row] for row in TABLE],
    ],
)
def test_any_real_array_like_becomes_what_c_can_read(value):
    array = _checks.real_array(value, "y")
    assert_array_equal(array, TABLE, strict=True)
    assert type(array) is np.ndarray
    assert array.flags.c_contiguous and array.flags.aligned


@pytest.mark.parametrize(
    "value",
    [[1, np.nan], np.ma.array([1, np.inf], mask=[0, 1]), pd.Series([1, None], dtype="Int8")],
)
def test_missing_entries_are_nan_where_allowed(value):
    assert_array_equal(_checks.real_array(value, "y", nan_ok=True), [1, np.nan])
    with pytest.raises(ValueError, match=r"u must be finite; u\[1\] is nan"):
        _checks.real_array(value, "u")


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (None, TypeError, "None"),
        ([1j], TypeError, "complex"),
        (["1"], TypeError, "text"),
        ([1, None], TypeError, "NoneType"),
        (np.array(["1"], object), TypeError, "str"),
        (np.array(["2024"], "M8[Y]"), TypeError, "datetime"),
        ([[1], [1, 2]], ValueError, "rectangular"),
        ([[np.nan, -np.inf]], ValueError, r"y\[0, 1\] is -inf"),
    ],
)
def test_what_is_not_real_and_finite_is_refused(value, error, message):
    with pytest.raises(error, match=f"^y must.*{message}"):
        _checks.real_array(value, "y", nan_ok=True)


@pytest.mark.parametrize(
    ("check", "value", "sizes", "shape"),
    [
        (_checks.vector, 1, (1,), (1,)),
        (_checks.vector, None, (0,), (0,)),
        (_checks.vector, 1, (2,), None),
        (_checks.vector, [[1, 2]], (2,), None),
        (_checks.vector, None, (2,), None),
        (_checks.series, [1, 2, 3], (1, 3), (3, 1)),
        (_checks.series, None, (0, 3), (3, 0)),
        (_checks.series, [1, 2], (2,), None),
        (_checks.series, TABLE.T, (2, 3), None),
        (_checks.series, None, (1, 3), None),
        (_checks.matrix, 1, (1, 1), (1, 1)),
        (_checks.matrix, [1, 2], (None, 2), (1, 2)),
        (_checks.matrix, [1, 2], (2, None), (2, 1)),
        (_checks.matrix, 1, (2, 2), None),
        (_checks.matrix, [TABLE], (3, 2), None),
    ],
)
def test_nothing_is_broadcast_or_transposed(check, value, sizes, shape):
    if shape is None:
        with pytest.raises(ValueError, match=r"^v .*shape \(.*; got"):
            check(value, "v", *sizes)
    else:
        assert check(value, "v", *sizes).shape == shape


def test_forms_of_a_covariance():
    assert_array_equal(_checks.covariance(2, "Q", 2), [[2, 0], [0, 2]])
    assert_array_equal(_checks.covariance([1, 0], "Q", 2), [[1, 0], [0, 0]])
    nearly = _checks.covariance([[1, 1], [1 + 1e-13, 1]], "Q", 2)
    assert_array_equal(nearly, nearly.T)
    with pytest.raises(ValueError, match=r"Q must .*\(2, 2\); got shape \(1, 2\)"):
        _checks.covariance([[1, 2]], "Q", 2)


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-100, 1e-100, 1e-100], [1e-12, 1, 1e12]])
def test_a_covariance_is_judged_alike_in_any_units(units):
    scale = np.outer(units, units)
    assert_array_equal(_checks.covariance(scale, "Q", 3), scale)
    for matrix, message in [
        (np.diag([-1e-9, 1, 1]), "negative variance"),
        (np.eye(3) + 0.1 * np.eye(3, k=1), "not symmetric"),
        (1.6 * np.eye(3) - 0.6, "indefinite"),
        ([[0, 1e-9, 0], [1e-9, 1, 0], [0, 0, 1]], "indefinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            _checks.covariance(matrix * scale, "Q", 3)


def test_a_varying_covariance_names_its_step():
    with pytest.raises(ValueError, match=r"Q\[1\] has a negative"):
        _checks.covariance([np.eye(2), -np.eye(2)], "Q", 2, varying=True)


def test_scalars_and_choices():
    assert _checks.integer(np.int8(3), "n", 3) == _checks.number(np.array(3), "x", minimum=3) == 3
    for call, error in [
        (lambda: _checks.integer(True, "n"), TypeError),
        (lambda: _checks.integer(2.0, "n"), TypeError),
        (lambda: _checks.integer(0, "n", 1), ValueError),
        (lambda: _checks.number(None, "n"), TypeError),
        (lambda: _checks.number([1], "n"), ValueError),
        (lambda: _checks.number(np.nan, "n"), ValueError),
        (lambda: _checks.number(0, "n", above=0), ValueError),
        (lambda: _checks.choice(["a"], "n", ["a"]), ValueError),
    ]:
        with pytest.raises(error, match="^n must"):
            call()


def test_frozen_is_a_read_only_copy():
    copy = _checks.frozen(TABLE)
    assert not copy.flags.writeable and not np.shares_memory(copy, TABLE)
