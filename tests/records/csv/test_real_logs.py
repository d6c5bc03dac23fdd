"""Public logs, read with no options, against NumPy told exactly where the numbers are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysysid as ps

LOGS = [
    # File, delimiter, lines above the data, outputs, time column, sample time.
    *(
        (f"daisy/{name}.dat", None, 0, [0, 1], None, 1)
        for name in ("dryer", "robot_arm", "ballbeam")
    ),
    ("daisy/exchanger.dat", None, 0, [1, 2], 0, 1),
    ("daisy/glassfurnace.dat", None, 0, range(1, 10), 0, 1),
    ("gas_furnace/gas-furnace.csv", ",", 1, [0, 1], None, 9),
    ("nile/nile.csv", ",", 1, [1], "year", 1),
    ("nist_strd/Filip.dat", None, 60, [0, 1], None, 1),
    ("nist_strd/Lanczos1.dat", None, 60, [0], 1, 0.05),
    ("nist_strd/Lanczos3.dat", None, 60, [0], "x", 0.05),
    ("nist_strd/Longley.dat", None, 60, range(7), None, 1),
    ("cascaded_tanks/dataBenchmark.csv", ",", 1, range(5), None, 4),
    ("step_tclab_apmonitor/data.txt", ",", 1, range(1, 5), "time", 3),
    ("step_tclab_apmonitor/data_step_test.csv", ",", 0, [1, 2], 0, 1),
    ("step_dc_motor/SID.csv", ",", 1, [1, 2], "time_ms", 20),
    ("step_scope_rc/TEK0001.CSV", ",", 0, [4], 3, 4e-6),
    ("kalman_statsmodels/macrodata.csv", ",", 1, range(14), None, 1),
    ("kalman_statsmodels/results_wpi1_ar3_stata.csv", ",", 1, [0, *range(2, 14)], "t", 0.25),
    ("kalman_statsmodels/results_smoothing_R.csv", ",", 1, range(35), None, 1),
    *(
        (f"kalman_statsmodels/results_exact_initial_{name}_R.csv", ",", 1, range(20), None, 1)
        for name in ("local_linear_trend_missing", "var1_measurement_error")
    ),
]


@pytest.mark.parametrize(("name", "delimiter", "above", "outputs", "time", "dt"), LOGS)
def test_log_loads(data_dir, name, delimiter, above, outputs, time, dt):
    path = data_dir / name
    record = ps.read_csv(path, outputs=outputs, time=time, dt=dt if time is None else None)
    lines = path.read_text().splitlines()[above:]
    expected = np.genfromtxt(lines, delimiter=delimiter, usecols=outputs, ndmin=2)
    assert_array_equal(record.y, expected, strict=True)
    assert_allclose(record.dt, dt, rtol=0.005)
