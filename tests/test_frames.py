"""From a pandas frame to a result, and back to a frame."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

MODEL = ps.StateSpace(0.5, 1.0, dt=0.5, Q=1.0, R=1.0)
FRAME = pd.DataFrame(
    {"level": [8, 5, None, 1.25, 0.625], "valve": [1, 0, 0, 0, 0]},
    index=pd.date_range("2024-01-01", periods=5, freq="500ms"),
)
RECORD = ps.Record.from_frame(FRAME, outputs="level", inputs="valve")


def test_a_comparison():
    frame = ps.compare(MODEL, RECORD[1:]).to_frame()
    assert list(frame) == ["level", "level_model"]
    assert_allclose(frame.index, [0.5, 1, 1.5, 2])
    assert_allclose(frame, [[5, 5], [np.nan, 2.5], [1.25, 1.25], [0.625, 0.625]])


def test_filtered_smoothed_and_forecast_states():
    kalman = ps.KalmanFilter(MODEL, P0=1.0)
    frame = kalman.filter(RECORD).to_frame(FRAME.index)
    assert list(frame) == ["x1", "x1_std", "innovation1"]
    assert_allclose(frame.loc[FRAME.index[0]], [4, 0.5**0.5, 8])
    assert list(kalman.filter(RECORD, keep="means").to_frame()) == ["x1", "innovation1"]
    assert list(kalman.smooth(RECORD).to_frame()) == ["x1", "x1_std"]
    assert_allclose(kalman.forecast(1, [0.0]).to_frame()[["y1", "y1_std"]], [[0, 2**0.5]])


@pytest.mark.parametrize("std", [False, True])
def test_an_online_history(std):
    estimator = ps.RecursiveLeastSquares(1)
    history = estimator.run([2.0, 4.0, 6.0], [1.0, 1.0, 1.0], std=std)
    frame = history.to_frame(index=list("abc"))
    (name,) = estimator.parameter_names
    assert list(frame) == [name, *[f"{name}_std"] * std, "error1"]
    assert_allclose(frame.loc["c", [name, "error1"]], [4, 3])
    if std:
        assert_array_equal(frame[f"{name}_std"], history.std[:, 0])
    frame.iloc[0, 0] = 0.0  # the frame is the caller's own
    assert history.theta[0, 0] == 2.0
