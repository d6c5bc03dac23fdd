"""Float32 and constant-gain exports: their trial, their refusals, and the C that they write."""

import re
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from support.c_exports import CC, STRICT, hermite, needs_compiler, on_plant, run
from support.float32_filters import BEACON, EKF, FILTERS, UKF, calls_for, cart, spring, swing

import pysysid as ps
from pysysid.cli import main
from pysysid.embed.compact import trial

ROOT = Path(__file__).resolve().parents[2]
ARM = "arm-none-eabi-gcc -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
SINGLE = [*STRICT, "-Wdouble-promotion", "-Wfloat-conversion"]

needs_arm = pytest.mark.skipif(
    not all(map(shutil.which, ["arm-none-eabi-gcc", "qemu-system-arm", "make"])),
    reason="needs gcc-arm-none-eabi, libnewlib-arm-none-eabi, qemu-system-arm and make",
)

# Rows of [y, u, dt] from standard input, and the estimate of each to standard output.
RUNNER = """
#include <stdio.h>
#include "f.h"
int main(void)
{
    f_t f, moved;
    REAL row[f_N_Y + f_N_U + 1], x[f_N_ESTIMATE], *u = row + f_N_Y;
    int status = f_init(&f);
    while (!status && fread(row, sizeof row, 1, stdin)) {
        moved = f, status = f_step(&moved, row, u, DT x), f = moved;
        fwrite(x, sizeof x, 1, stdout);
    }
    return status || (AFTERWARDS);
}
"""


SENSING = """
#include <stdio.h>
#include "f.h"
int main(void)
{
    const float seen[] = {4, 50, 1.5f}, half = 0.5f, y = 1.25f, u = 1, Q[] = {1, 0, 0, 2};
    float out[21];
    int flags[f_N_Y_beacon];
    f_t f;
    if (f_init(&f) || f_correct_beacon(&f, seen, &half, NULL) || f_rejected(&f, flags)) return 1;
    for (int i = 0; i < 3; i++) out[i] = (float)flags[i];
    return f_innovation(&f, out + 3, out + 6) || f_correct_with(&f, &y, &u, &half) ||
           f_predict_with(&f, &u, Q) || f_estimate(&f, out + 15, out + 17, NULL) ||
           !fwrite(out, sizeof out, 1, stdout);
}
"""


@pytest.fixture
def short_trial(monkeypatch):
    monkeypatch.setattr(trial, "STEPS", 60)


def export(source, folder, name="f", **options):
    return ps.export_c(source, folder, name=name, **{"dtype": "float32"} | options)[1]


def stepped(source, rows, *flags, timed=False, afterwards="0", dtype=np.float32):
    """The estimates of an export on these rows."""
    text = RUNNER.replace("REAL", "float" if dtype is np.float32 else "double")
    text = text.replace("DT", "u[f_N_U]," * timed).replace("AFTERWARDS", afterwards)
    (source.parent / "main.c").write_text(text)
    run(*CC, *SINGLE, *flags, "-I.", "main.c", source, "-lm", cwd=source.parent)
    written = run(source.parent / "a.out", input=np.array(rows, dtype).tobytes())
    return np.frombuffer(written, dtype).reshape(len(rows), -1)


@needs_compiler
@pytest.mark.parametrize(
    ("name", "level"),
    [("delayed", "-O2"), ("bounded", "-Os"), ("flowing_unscented", "-O0"), ("diffuse", "-O0")],
)
def test_compiled_filters_agree_with_float64(tmp_path, short_trial, name, level):
    flt = FILTERS[name]()
    calls, source = list(calls_for(flt, 200)), export(flt, tmp_path)
    rows = [[*y, *u, timing.get("dt", 0)] for y, u, timing in calls]
    wanted = [flt.step(y, u, **timing) for y, u, timing in calls]
    check = f"f_estimate(&f, 0, 0, x) || x[0] < {flt.loglik - 0.1}f || x[0] > {flt.loglik + 0.1}f"
    found = stepped(source, rows, level, "-Df_LOGLIK", timed=not flt.model.dt, afterwards=check)
    assert (abs(found - wanted) / np.sqrt(flt.P.diagonal())).max() < 1e-4


@needs_compiler
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_compiled_constant_gains(tmp_path, short_trial, dtype):
    model, rows = cart(), np.random.default_rng(0).normal(size=(50, 3))
    source = export(ps.KalmanFilter(model), tmp_path, dtype=dtype, steady=True)
    refusals = "f_estimate(&f, 0, 0, x) != 1 || f_set(&f, x, x) != 1 || sizeof f > 40"
    found = stepped(source, rows, "-O1", afterwards=refusals, dtype=dtype)
    wanted = ps.KalmanFilter(model, P0=model.steady_state().P_pred).filter(*rows.T[:2]).x
    np.testing.assert_allclose(found, wanted, atol=1000 * np.finfo(dtype).eps)


@needs_compiler
def test_compiled_sensors_and_gate(tmp_path, short_trial):
    flt = EKF(cart(), [1, 0], 0.1, gate=3)
    source = export(flt, tmp_path, sensors={"beacon": BEACON})
    (tmp_path / "main.c").write_text(SENSING)
    run(*CC, *SINGLE, "-O2", "-I.", "main.c", source, "-lm", cwd=tmp_path)
    flt.correct([4, 50, 1.5], [0.5], sensor=BEACON)
    wanted = [*flt.rejected, *flt.innovation, *flt.innovation_cov.flat]
    flt.correct([1.25], [1], R=0.5)
    flt.predict([1], Q=[1, 2])
    found = np.frombuffer(run(tmp_path / "a.out"), np.float32)
    assert wanted[:3] == [False, True, False]
    np.testing.assert_allclose(found, [*wanted, *flt.x, *flt.P.flat], rtol=1e-5, atol=1e-6)


@needs_compiler
def test_compiled_arx(tmp_path, short_trial):
    case = on_plant(ps.RecursiveARX(2, 2, dt=0.1, nc=1, forgetting=0.99, offset=True))
    rows = np.c_[case.y, case.u, case.u][:2000].astype(np.float32)
    found = stepped(export(case.source, tmp_path), rows, "-O1")
    wanted = case.source.run(*rows.T[:2], std=True)
    assert (abs(found - wanted.theta) / wanted.std).max() < 1e-3


ENDURANCE = """
#include <stdio.h>
#include "f.h"
int main(void)
{
    f_t f;
    float y[f_N_Y], x[f_N_ESTIMATE], P[4];
    int status = f_init(&f);
    for (long k = 0; !status && fread(y, sizeof y, 1, stdin); k++) {
        status = f_step(&f, y, NULL, x) || f_estimate(&f, NULL, P, NULL);
        status |= !(P[0] > 0 && P[1] == P[2] && P[0] * P[3] > P[1] * P[2]);
        if (k % 1000 == 999) fwrite(x, sizeof x, 1, stdout);
    }
    return status;
}
"""


@needs_compiler
def test_ten_million_steps(tmp_path, short_trial):
    model = cart(A=[[1, 0.1], [-0.1, 0.99]], B=None)
    flt, rng = ps.KalmanFilter(model, P0=1.0), np.random.default_rng(0)
    y = 0.1 * rng.standard_normal(10_000_000, np.float32)
    y += np.sin(np.arange(len(y), dtype=np.float32) / 10)
    y[rng.integers(len(y), size=len(y) // 10)] = np.nan
    (tmp_path / "main.c").write_text(ENDURANCE)
    run(*CC, "-O2", "-I.", "main.c", export(flt, tmp_path), "-lm", cwd=tmp_path)
    found = np.frombuffer(run(tmp_path / "a.out", input=y.tobytes()), np.float32).reshape(-1, 2)
    blocks = (flt.filter(part, keep="means", advance=True) for part in np.split(y, 20))
    wanted = np.vstack([block.x[999::1000] for block in blocks])
    assert (abs(found - wanted) / np.sqrt(model.steady_state().P.diagonal())).max() < 1e-4


@needs_arm
def test_no_double_arithmetic_reaches_a_cortex_m4(tmp_path, short_trial):
    """Linked whole, so that what the maths library would bring in counts too."""

    def h(x, u):
        special = np.arctan2(x[0], 2) + np.hypot(x[1], 1) + np.sign(x[1]) + np.exp(x[0]) ** 1.5
        return [special + np.interp(x[0], [-9, 1, 9], [0, 1, 3]) + np.floor(u[0]) + np.tanh(x[1])]

    nonlinear = swing(input_cov=0.1, bounds=[(-3, 3), None], normalize=lambda x: x + 0 * x)
    exports = [
        export(FILTERS["coupled"](), tmp_path, "a"),
        export(UKF(nonlinear.replace(h=h, R=1, angles=[0]), [0, 1], 0.01, gate=4), tmp_path, "b"),
        export(EKF(swing(), [0, 0], 1), tmp_path, "c", sensors={"beacon": BEACON}),
        export(ps.RecursiveLeastSquares(3, drift=1e-3, forgetting=0.99), tmp_path, "d"),
        export(ps.RecursiveARX(2, 2, dt=1, nc=1), tmp_path, "e"),
        export(ps.KalmanFilter(cart(delay=0.3)), tmp_path, "f", steady=True),
    ]
    linking = ["-nostartfiles", "--specs=nano.specs", "-Wl,--entry=a_step", "-lm", "-o", "all.elf"]
    run(*ARM.split(), *SINGLE, "-Os", "-Da_LOGLIK", *exports, *linking, cwd=tmp_path)
    symbols = run("arm-none-eabi-nm", tmp_path / "all.elf").decode()
    assert {"c_correct_beacon", "logf", "powf"} <= set(symbols.split())
    assert re.findall(r"__aeabi_(?:c?d\w+|\w+2d)\b", symbols) == []


@needs_arm
def test_the_example_firmware_runs(tmp_path):
    make = ["make", "-s", "run", f"BUILD={tmp_path}", f"PYTHON={sys.executable}"]
    printed = run("sh", "-c", '"$@" 2>&1', "sh", *make, cwd=ROOT / "examples" / "firmware").decode()
    values = {label: float(value) for label, value in re.findall(r"(.*): (\S+)", printed)}
    assert values["estimated rate"] == pytest.approx(values["true rate"], abs=0.05)
    assert 100 < values["instructions a step (an emulated count, not a time)"] < 1000


def test_zeros_and_ones_are_not_multiplied(tmp_path, short_trial):
    text = export(ps.KalmanFilter(cart(), P0=1.0), tmp_path).read_text()
    products = {
        name: body.count(" * ")
        for name, body in re.findall(r"void psi_export_(\w+)\(.*\n((?s:.*?))\n}", text)
    }
    assert products == {
        **{"sensor0_h_evaluate": 0, "sensor0_h_tangent": 0},
        **{"f_evaluate": 3, "f_tangent": 1},
    }


def far_from_zero(offset):
    return ps.KalmanFilter(cart(), [offset, 0], 1.0)


def operating_at(u0, **changes):
    return ps.KalmanFilter(cart(A=[[0.9, 0.1], [0, 0.8]], u0=[u0], **changes), P0=1.0)


def low_pass(cutoff):
    """In companion form, and moved by its input alone."""
    matrices = scipy.signal.tf2ss(*scipy.signal.butter(4, cutoff))
    return ps.KalmanFilter(ps.StateSpace(*matrices, dt=1, Q=0, R=1e-4), P0=0.0)


def regression_about(offset):
    rls, rng = ps.RecursiveLeastSquares(2, forgetting=0.99), np.random.default_rng(0)
    x = offset + rng.normal(size=300)
    rls.run(2 * x + 0.01 * rng.normal(size=300), np.c_[x, np.ones(300)])
    return rls


@pytest.mark.parametrize(
    ("sound", "unsound", "options", "words"),
    [
        (lambda: far_from_zero(10), lambda: far_from_zero(1e5), {}, r"x\[\d\]"),
        (lambda: far_from_zero(10), lambda: far_from_zero(1e5), {"steady": True}, r"x\[\d\]"),
        (lambda: operating_at(100, delay=0.3), lambda: operating_at(1e7), {}, r"y\[0\]"),
        (lambda: operating_at(100), lambda: operating_at(1e7), {"steady": True}, r"y\[0\]"),
        (lambda: low_pass(0.2), lambda: low_pass(0.02), {}, r"y\[0\]"),
        (lambda: regression_about(10), lambda: regression_about(1e5), {}, r"theta\[\d\]"),
        (
            lambda: ps.KalmanFilter(cart(A=[[1.5, 0.1], [0, 1]])),
            lambda: ps.KalmanFilter(cart(C=[[1e20, 0]], R=1e38), P0=1.0),
            {},
            "broke down",
        ),
        (
            lambda: UKF(swing(dt=0.1, continuous=True), [1, 0], 0.1),
            lambda: UKF(swing(dt=0.1, continuous=True), [1, 0], 0.1, alpha=1e-4),
            {},
            "alpha near 1",
        ),
    ],
)
def test_the_trial_warns_only_of_what_float32_spoils(
    tmp_path, monkeypatch, sound, unsound, options, words
):
    monkeypatch.setattr(trial, "STEPS", 250)
    export(sound(), tmp_path, **options)
    source = unsound()
    before = source._to_fields()
    with pytest.warns(ps.IdentificationWarning, match=f"too ill-conditioned for float32.*{words}"):
        assert export(source, tmp_path, "g", **options).exists()
    np.testing.assert_equal(source._to_fields(), before)


def test_an_input_that_reaches_no_output_is_not_stepped(tmp_path, short_trial):
    T = np.array([[0.6, 0.8], [-0.8, 0.6]])
    model = ps.StateSpace(T * [0.9, 0.5] @ T.T, T[:, 1:], T.T[:1], dt=1, Q=1, R=1)
    with warnings.catch_warnings(action="error"):
        export(ps.KalmanFilter(model), tmp_path)


def test_the_trial_with_sensors_keeps_to_the_operating_point(tmp_path, short_trial):
    model = ps.StateSpace(0.9, 1, 1, dt=1, Q=1e-6, R=1e-4, u0=[300])
    sensors = {"twin": ps.Sensor(lambda x, u: x[0], n_states=1, R=1)}
    with warnings.catch_warnings(action="error"):
        export(EKF(model, [0], 1), tmp_path, sensors=sensors)


@needs_compiler
def test_a_name_that_the_core_uses_too(tmp_path, short_trial):
    source = export(ps.KalmanFilter(cart()), tmp_path, "COMPACT")
    run(*CC, *SINGLE, "-fsyntax-only", source, cwd=tmp_path)


def test_a_trial_that_cannot_run_says_so(tmp_path, short_trial):
    def dividing_by(divisor):
        model = swing(dt=1).replace(
            f=lambda x, u: x / divisor(u[0]), continuous=False, substeps=None
        )
        return EKF(model, [1, 1], 1)

    export(dividing_by(lambda u: 2 * u), tmp_path)
    with pytest.warns(ps.IdentificationWarning, match="could not be tried"):
        export(dividing_by(lambda u: u * (u - 1)), tmp_path)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: ps.KalmanFilter(cart()), {"dtype": "float"}, "dtype must be"),
        (lambda: ps.KalmanFilter(cart()), {"dtype": None}, "dtype must be"),
        (hermite, {}, "HermiteFilter, which exports in float64"),
        (lambda: ps.SecondOrderFilter(swing(), [0, 0], 1), {}, "SecondOrderFilter, which"),
        (lambda: EKF(swing(), [0, 0], 1, iterations=3), {}, "iterations=3"),
        (lambda: EKF(swing(method="implicit"), [0, 0], 1), {}, "implicit"),
        (lambda: EKF(swing(trace=False), [0, 0], 1), {}, "only a traced model"),
        (lambda: ps.KalmanFilter(cart(A=np.ones((5, 2, 2)))), {}, "time-varying"),
        (lambda: ps.KalmanFilter(spring(delay=0.1)), {}, "whole samples"),
        (lambda: ps.KalmanFilter(spring(D=[[1], [0]], input_cov=1)), {}, "input_cov"),
        (lambda: ps.KalmanFilter(cart(), P0=1e40), {}, r"1e\+40 .* beyond float32"),
        (lambda: ps.RecursiveLeastSquares(65), {}, "at most 64 parameters"),
        (lambda: ps.RecursiveLeastSquares(2), {"steady": True}, "needs a Kalman filter"),
        (lambda: ps.KalmanFilter(spring()), {"steady": True}, "discretize"),
        (lambda: ps.KalmanFilter(cart(), gate=3), {"steady": True}, "cannot have a gate"),
        (lambda: ps.KalmanFilter(cart(Q=[1e-3, 0])), {"steady": True}, "would never correct"),
        (lambda: EKF(cart(), [0, 0], 1), {"steady": True, "sensors": {"b": BEACON}}, "no sensors"),
    ],
)
def test_refusals(tmp_path, make, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        export(make(), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("steady", [False, True])
def test_the_command(tmp_path, short_trial, steady):
    ps.save(cart(), tmp_path / "f.json")
    flags = ["--dtype", "float32", *["--steady"] * steady]
    assert main(["export", str(tmp_path / "f.json"), str(tmp_path / "out"), *flags]) == 0
    wanted = export(ps.KalmanFilter(cart()), tmp_path, steady=steady)
    assert (tmp_path / "out" / "f.c").read_text() == wanted.read_text()
