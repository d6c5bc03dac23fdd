"""What `export_c` and `pysysid export` write, and what they refuse."""

import errno
import pickle

import numpy as np
import pytest
from support.c_exports import linear
from support.nonlinear_models import pendulum_model

import pysysid as ps
from pysysid.cli import main
from pysysid.embed import export


@pytest.fixture
def kf():
    return ps.KalmanFilter(linear(2, 1, 1))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_an_export_is_three_files_and_leaves_the_filter_alone(tmp_path, kf):
    before = pickle.dumps(kf)
    paths = ps.export_c(kf, str(tmp_path / "new" / "deep"), name="Motor_2")
    assert [path.name for path in paths] == ["Motor_2.h", "Motor_2.c", "Motor_2.core.h"]
    assert sorted(paths) == sorted((tmp_path / "new" / "deep").iterdir())
    assert pickle.dumps(kf) == before


def test_exporting_again_touches_only_what_changed(tmp_path, kf):
    paths = ps.export_c(kf, tmp_path, name="kf")
    inodes = [path.stat().st_ino for path in paths]
    kf.step([1.0], [0.0])
    ps.export_c(kf, tmp_path, name="kf")
    assert [path.stat().st_ino == i for path, i in zip(paths, inodes, strict=True)] == [1, 0, 1]


@pytest.mark.parametrize(
    ("names", "fault"),
    [
        (["", "2a", "a-b", "a b", "../a", "a.c", "é", "a\n", "_a", "a*/"], "C identifier"),
        (["int", "restrict", "bool"], "keyword"),
        (["psi", "psi_kalman", "PSI_X"], "core"),
        (["math", "String", "features", "immintrin"], "system header"),
        (["size", "pid", "uint8"], "system type"),
        (["con", "AUX", "Nul", "prn", "com1", "LPT9"], "Windows reserves"),
    ],
)
def test_bad_names(tmp_path, kf, names, fault):
    for name in names:
        with pytest.raises(ValueError, match=f"^name .*{fault}"):
            ps.export_c(kf, tmp_path / "out", name=name)
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: linear(2, 1, 1), TypeError, "got StateSpace. Make a filter"),
        (lambda: None, TypeError, "KalmanFilter.*got NoneType"),
        (
            lambda: ps.KalmanFilter(ps.StateSpace(np.ones((5, 1, 1)), dt=1, Q=1, R=1)),
            ValueError,
            "time-varying",
        ),
        (
            lambda: ps.ExtendedKalmanFilter(pendulum_model(trace=False), [0, 0], 1),
            ValueError,
            "only a traced model",
        ),
        (lambda: ps.TransferFunctionEstimator(2, dt=1), ValueError, "once it has started"),
    ],
)
def test_what_cannot_be_exported(tmp_path, make, error, message):
    with pytest.raises(error, match=message):
        ps.export_c(make(), tmp_path / "out", name="kf")
    assert not contents(tmp_path)


def test_a_users_file_is_never_replaced(tmp_path, kf):
    (tmp_path / "main.c").write_text("int main(void) { return 0; }\n")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match=r"not from an earlier export.*main\.c"):
        ps.export_c(kf, tmp_path, name="main")
    with pytest.raises(NotADirectoryError, match="expected a directory"):
        ps.export_c(kf, tmp_path / "main.c", name="kf")
    with pytest.raises(ValueError, match="directory must not be empty"):
        ps.export_c(kf, "", name="kf")
    with pytest.raises(TypeError, match="directory must be"):
        ps.export_c(kf, 3, name="kf")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["old", "new"])
def test_a_failed_export_changes_nothing(tmp_path, kf, monkeypatch, name):
    ps.export_c(ps.RecursiveLeastSquares(2), tmp_path, name="old")
    before, write = contents(tmp_path), export.write_atomically

    def fail_on_the_last(path, content):
        if path.name.endswith(".core.h"):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    monkeypatch.setattr(export, "write_atomically", fail_on_the_last)
    with pytest.raises(OSError, match="No space"):
        ps.export_c(kf, tmp_path, name=name)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("file", "flags", "name"),
    [
        ("motor-2.json", [], "motor_2"),
        ("pid.json", [], "model_pid"),
        ("a.json", ["--name", "b"], "b"),
    ],
)
def test_the_command_exports_a_models_default_filter(tmp_path, kf, capsys, file, flags, name):
    ps.save(kf.model, tmp_path / file)
    assert main(["export", str(tmp_path / file), str(tmp_path / "out"), *flags]) == 0
    ps.export_c(kf, tmp_path / "expected", name=name)
    assert contents(tmp_path / "out") == contents(tmp_path / "expected")
    assert capsys.readouterr().out.splitlines()[0] == str(tmp_path / "out" / f"{name}.h")


def test_the_command_samples_a_model_and_resumes_an_estimator(tmp_path):
    model, rls = linear(2, 1, 1).replace(dt=0), ps.RecursiveLeastSquares(1)
    rls.step(2.0, [1.0])
    sampled = ps.KalmanFilter(model.discretize(0.5))
    for saved, flags, source in [(model, ["--dt", "0.5"], sampled), (rls, [], rls)]:
        ps.save(saved, tmp_path / "f.json")
        assert main(["export", str(tmp_path / "f.json"), str(tmp_path / "out"), *flags]) == 0
        ps.export_c(source, tmp_path / "expected", name="f")
        assert contents(tmp_path / "out") == contents(tmp_path / "expected")


@pytest.mark.parametrize(
    ("make", "flags", "message"),
    [
        (lambda: linear(2, 1, 1), ["--name", "a-b"], "--name must be a C identifier"),
        (lambda: linear(2, 1, 1).replace(dt=0), [], "with --dt"),
        (lambda: ps.TransferFunction([1], [1, 1], dt=1), [], "without the noise covariances"),
        (pendulum_model, [], "needs a prior"),
        (lambda: ps.RecursiveLeastSquares(1), ["--dt", "1"], "--dt needs a saved linear model"),
        (lambda: ps.Record([1.0, 2.0], dt=1), [], "f.json holds a Record"),
    ],
)
def test_the_command_explains_a_refusal(tmp_path, capsys, make, flags, message):
    ps.save(make(), tmp_path / "f.json")
    assert main(["export", str(tmp_path / "f.json"), str(tmp_path / "out"), *flags]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
