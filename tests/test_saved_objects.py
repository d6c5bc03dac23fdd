"""Every type that can be saved: files of each format version, and resuming to the same bits."""

import copy
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.saved_samples import FOLDER, SAMPLES, after, changed_fields, linear, pendulum, use

import pysysid as ps
from pysysid import storage

FILES = sorted(FOLDER.glob("version-*/*.json"))


def bits(seen):
    return {name: np.asarray(value, float).tobytes() for name, value in seen.items()}


def test_every_public_stored_type_has_a_sample_and_a_file():
    names = [*ps.__all__, *(f"twod.{name}" for name in ps.twod.__all__)]
    types = {name for name in names if storage._public_class(name)}
    assert {name.partition("-")[0] for name in SAMPLES} == types
    assert {path.stem for path in FILES} == set(SAMPLES)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_current_version_has_a_file_with_the_fields_that_are_saved(name):
    assert changed_fields(name) == set(), "see 'Changing the format' in docs/storage.md"


def test_a_new_field_is_noticed_wherever_it_is_saved(monkeypatch):
    fields = ps.twod.Roesser._to_fields
    monkeypatch.setattr(ps.twod.Roesser, "_to_fields", lambda self: fields(self) | {"colour": None})
    assert changed_fields("twod.Roesser") == {".colour"}
    assert changed_fields("twod.RowSimulator") == {".model.colour"}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_file_from_an_earlier_release_loads_and_continues(path, simd):
    expected = json.loads(path.parent.with_suffix(".json").read_text())[path.stem]
    loaded = ps.load(path)
    assert type(loaded) is storage._public_class(path.stem.partition("-")[0])
    seen = use(loaded)
    for name, value in expected.items():
        assert_allclose(seen[name], value, rtol=1e-9, atol=1e-14, err_msg=name)


@pytest.mark.parametrize("name", SAMPLES)
def test_every_kind_of_copy_resumes_to_the_same_bits(name, tmp_path, simd):
    original = SAMPLES[name]()
    ps.save(original, tmp_path / "saved.json")
    copies = [
        ps.load(tmp_path / "saved.json"),
        pickle.loads(pickle.dumps(original)),
        copy.copy(original),
        copy.deepcopy(original),
    ]
    untouched = SAMPLES[name]()
    expected = bits(use(untouched))
    assert [bits(use(obj)) for obj in (*copies, original)] == [expected] * 5
    if hasattr(untouched, "reset"):
        for obj in (untouched, *copies):
            obj.reset()
        assert [bits(use(obj)) for obj in copies] == [bits(use(untouched))] * 4


def test_only_a_traced_model_can_be_saved(tmp_path):
    model = pendulum(trace=False)
    for obj in (model, ps.UnscentedKalmanFilter(model, [0, 0], 1)):
        with pytest.raises(TypeError, match="only traced models can be saved"):
            ps.save(obj, tmp_path / "model.json")
    assert not any(tmp_path.iterdir())


class Labelled:
    """Gives a subclass other arguments than its base has, and an attribute of its own."""

    def __init__(self, label):
        super().__init__(*self.arguments)
        self.label = label


class Tracker(Labelled, ps.KalmanFilter):
    arguments = (linear(), None, 1.0)


class Swing(Labelled, ps.UnscentedKalmanFilter):
    arguments = (pendulum(), [0, 0], 1.0)


class Gain(Labelled, ps.RecursiveLeastSquares):
    arguments = (1,)


class Lag(ps.StateSpace):
    def __init__(self, pole):
        super().__init__(pole, 1.0, dt=0.1)


@pytest.mark.parametrize("cls", [Tracker, Swing, Gain, Lag])
def test_a_subclass_copies_and_pickles_whole(cls):
    original = Lag(0.5) if cls is Lag else after(5, cls("left"))
    use(original)  # fills the caches
    copies = [copy.copy(original), pickle.loads(pickle.dumps(original))]
    assert [type(obj) for obj in copies] == [cls] * 2
    assert [bits(use(obj)) for obj in copies] == [bits(use(original))] * 2
    assert cls is Lag or [obj.label for obj in copies] == ["left"] * 2
