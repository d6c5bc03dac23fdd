"""FrequencyResponse: what it keeps, what it refuses, and python-control."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

OMEGA = np.array([3.0, 1.0, 2.0])
H = np.arange(18).reshape(3, 2, 3) * (1 - 2j)


def test_rows_are_sorted_together_and_can_be_picked():
    response = ps.FrequencyResponse(OMEGA, H, std=[0.3, 0.1, 0.2], dt=0.5, y0=[1, 2])
    assert_array_equal(response.H, H[[1, 2, 0]])
    assert_array_equal(response.std[:, 1, 2], [0.1, 0.2, 0.3])
    part = response[response.frequency > 1.5 / (2 * np.pi)]
    assert (len(part), part.dt, list(part.y0), part.std[0, 0, 0]) == (2, 0.5, [1, 2], 0.2)
    assert not response.H.flags.writeable
    with pytest.raises(TypeError, match="a slice, a mask or indices"):
        response[0]


def test_masked_entries_are_not_measured():
    response = ps.FrequencyResponse([1, 2], np.ma.array([1j, 2j], mask=[0, 1]), std=[1, np.nan])
    assert_array_equal(np.isnan(response.H.ravel()), [False, True])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omega": [1, np.nan, 2]}, r"omega\[1\] is nan"),
        ({"omega": [-1, 0, 1]}, "not be negative"),
        ({"dt": 2}, "Nyquist"),
        ({"H": H[:, 0]}, r"\(3, n_outputs, n_inputs\)"),
        ({"H": [1, np.inf, 2]}, r"H\[1\] is inf"),
        ({"H": [np.nan] * 3}, "only NaN"),
        ({"std": [1, -1, 1]}, "in row 1"),
        ({"std": [1, np.nan, 1]}, "in row 1"),
        ({"std": [1, 1]}, "std must be a scalar or"),
        ({"coherence": np.full((3, 2), 2)}, "between 0 and 1"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        ps.FrequencyResponse(**{"omega": OMEGA, "H": H} | changes)


def test_python_control_both_ways():
    control = pytest.importorskip("control")
    plant = ps.StateSpace(0.5, [[1, 2, 3]], [[1], [2]], dt=0.1)
    response = ps.FrequencyResponse.from_control(control.frd(plant.to_control(), [1, 2, 3]))
    assert_allclose(response.H, plant.frequency_response([1, 2, 3]))
    back = response.to_control()
    assert back.dt == response.dt == 0.1
    assert_allclose(back.eval(2.0), response.H[1])
    with pytest.raises(ValueError, match="repeats 1"):
        response[[0, 0, 1]].to_control()
