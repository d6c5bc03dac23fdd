"""Migrations reach files and pickles of earlier versions, in order, and nothing else."""

import copy
import pickle

import pytest
from promises import RELEASES
from promises.samples import Lag
from support.saved_samples import FOLDER, linear

import pysysid as ps
from pysysid import _base, storage

NOW = storage.FORMAT_VERSION


def unpickle(name):
    return pickle.loads((RELEASES[0] / "pickles" / f"{name}.pickle").read_bytes())


def set_version(monkeypatch, version):
    for module in (_base, storage):
        monkeypatch.setattr(module, "FORMAT_VERSION", version)


@pytest.fixture
def migrations(monkeypatch):
    """From version 1, a StateSpace's dt is doubled; from the current one, it gains 1."""
    first = storage.MIGRATIONS.get(("StateSpace", 1), dict)
    table = {
        ("StateSpace", 1): lambda fields: first(fields) | {"dt": 2 * fields["dt"]},
        ("StateSpace", NOW): lambda fields: fields | {"dt": fields["dt"] + 1},
    }
    monkeypatch.setattr(storage, "MIGRATIONS", storage.MIGRATIONS | table)


def test_version_1_is_migrated_at_any_depth(migrations):
    models = [
        ps.load(FOLDER / "version-1" / "StateSpace.json"),
        ps.load(FOLDER / "version-1" / "KalmanFilter.json").model,
        unpickle("StateSpace"),
        unpickle("subclass-StateSpace"),
        unpickle("smooth").model,
    ]
    assert [model.dt for model in models] == [0.2] * 5
    assert unpickle("Record").dt == 0.1


def test_each_version_takes_only_the_steps_after_it(migrations, monkeypatch, tmp_path):
    ps.save(linear(), tmp_path / "model.json")
    pickled = pickle.dumps([linear(), Lag(0.5)])

    def sample_times():
        return [model.dt for model in (ps.load(tmp_path / "model.json"), *pickle.loads(pickled))]

    assert sample_times() == [0.1] * 3
    set_version(monkeypatch, NOW + 1)
    assert sample_times() == [1.1] * 3
    assert unpickle("StateSpace").dt == 1.2
    assert copy.copy(linear()).dt == 0.1


def test_a_pickle_from_a_newer_release_is_refused(monkeypatch):
    set_version(monkeypatch, NOW + 1)
    pickled = pickle.dumps(linear())
    set_version(monkeypatch, NOW)
    with pytest.raises(ValueError, match=f"StateSpace has format version {NOW + 1}, from a newer"):
        pickle.loads(pickled)


def test_every_migration_names_a_stored_type_and_an_earlier_version():
    keys = storage.MIGRATIONS
    assert [(t, n) for t, n in keys if not (storage._public_class(t) and 1 <= n < NOW)] == []


@pytest.mark.parametrize("kind", [ps.UnscentedKalmanFilter, ps.HermiteFilter])
def test_the_kalman_filter_inside_another_is_migrated(kind, monkeypatch, tmp_path):
    def shift(fields):
        return fields | {"x0": fields["x0"] + fields["model"].dt}

    original = kind(ps.StateSpace(0.5, C=1, Q=1, R=1, S=0.1, dt=2), [1.0], 1.0)
    ps.save(original, tmp_path / "filter.json")
    pickled = pickle.dumps(original)
    monkeypatch.setitem(storage.MIGRATIONS, ("KalmanFilter", NOW), shift)
    set_version(monkeypatch, NOW + 1)
    for restored in (ps.load(tmp_path / "filter.json"), pickle.loads(pickled)):
        restored.reset()
        assert restored.x == [3.0]
