import json
import struct

import numpy as np
import pytest

import pysysid as ps
from pysysid import storage
from pysysid._base import Stored

MODEL = ps.StateSpace([[0.1, 1 / 3], [-0.0, 5e-324]], [1e308, 1], [1, 0], dt=0.1, Q=2, R=3, y0=7)

# Files of version 1 must load for ever, so this text never changes.
VERSION_1 = """{"format": "pysysid", "version": 1, "written_by": "pysysid 0.1.0",
"sha256": "de1f56123700a56203c6076482afb37b4fd0aa1652e10ad222759d83718fba99",
"object": {"type": "Record", "fields": {
  "y": {"array": "float64", "shape": [2, 1], "data": [[0.1], ["nan"]]},
  "u": {"array": "float64", "shape": [2, 0], "data": []},
  "dt": 0.5, "t0": 0.0, "output_names": {"tuple": ["°C"]}, "input_names": {"tuple": []}}}}"""


class Box(Stored):
    def __init__(self, value):
        self.value = value

    def _to_fields(self):
        return {"value": self.value}


def bits(value):
    """Equal only for values of the same types and the same bits."""
    if isinstance(value, Stored):
        return type(value), bits(value._to_fields())
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, dict):
        return [(key, bits(item)) for key, item in value.items()]
    if isinstance(value, (list, tuple)):
        return type(value), [bits(item) for item in value]
    if isinstance(value, (float, complex)):
        return type(value), struct.pack("dd", value.real, value.imag)
    return type(value), value


@pytest.fixture
def path(tmp_path):
    ps.save(MODEL, tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.fixture
def public_box(monkeypatch):
    monkeypatch.setattr(ps, "__all__", [*ps.__all__, "Box"])
    monkeypatch.setattr(ps, "Box", Box, raising=False)


def rewrite(path, change):
    """Change the object as another program might, checksum included."""
    document = json.loads(path.read_text())
    change(document["object"])
    path.write_text(json.dumps(document | {"sha256": storage._checksum(document["object"])}))


SPECIAL = [np.nan, -np.nan, np.inf, -np.inf, -0.0, 5e-324, 1.7976931348623157e308, 0.1]
RANDOM_BITS = np.frombuffer(np.random.default_rng(0).bytes(8000))


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 0, 1.0, 2**70, "", "nan", '温度 "q" \\ \n \udc80'],
        SPECIAL,
        ((), (1, (2.0,)), [()]),
        [complex(a, b) for a in SPECIAL for b in SPECIAL],
        {"type": "StateSpace", "array": {"float": "nan"}, "": {}},
        np.array(SPECIAL).reshape(2, 2, 2).T,
        RANDOM_BITS[np.isfinite(RANDOM_BITS)],
        np.array([complex(a, b) for a in SPECIAL for b in SPECIAL]),
        [np.array(np.nan), np.array(2.5), np.array(1j), np.array([0.1, np.inf], np.float32)],
        [np.empty(shape, dtype) for shape in [(0,), (3, 0), (0, 2, 4)] for dtype in "diD?"],
        [np.array([2**63 - 1, -1]), np.array([2**64 - 1], np.uint64), np.eye(2, dtype=bool)],
        [MODEL, {"inner": Box(MODEL)}],
    ],
    ids=range(12),
)
def test_every_kind_of_value_comes_back_to_the_bit(value, path, public_box):
    ps.save(Box(value), path)
    assert bits(ps.load(path).value) == bits(value)
    json.loads(path.read_bytes(), parse_constant=pytest.fail)


def test_numpy_scalars_become_python_numbers(path, public_box):
    ps.save(Box([np.float64(0.1), np.int32(3), np.True_]), path)
    assert bits(ps.load(path).value) == bits([0.1, 3, True])


def test_namesakes_in_twod_keep_their_class(path):
    for model in (ps.TransferFunction([1], [1, 2], dt=0), ps.twod.TransferFunction([[1]], [[1]])):
        ps.save(model, path)
        assert bits(ps.load(path)) == bits(model)


def test_a_file_of_version_1(path):
    path.write_text(VERSION_1, encoding="utf-8")
    assert bits(ps.load(path)) == bits(ps.Record([0.1, np.nan], dt=0.5, output_names="°C"))


def test_a_matrix_is_written_a_row_to_a_line(path):
    ps.save(ps.StateSpace(np.full((3, 3), 1 / 3), dt=1), path)
    rows = [line.strip(" ,") for line in path.read_text().splitlines()]
    assert rows.count(str([1 / 3] * 3)) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_layout_may_change(path, encoding):
    text = json.dumps(json.loads(path.read_text()), indent="\t", sort_keys=True)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert bits(ps.load(path)) == bits(MODEL)


def test_every_truncation_is_refused(path):
    whole = path.read_bytes().rstrip()
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated" if size > 24 else "model.json is"):
            ps.load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"dt": 0.1', '"dt": 0.2', "edited"),
        ("-0.0", "0.0", "edited"),
        ('"StateSpace"', '"Record"', "edited"),
        ('"sha256"', '"sum"', "edited"),
        ('"object"', '"model"', "edited"),
        ('"version": 2', '"version": 3', "version 3, from a newer"),
        ('"version": 2', '"version": true', "damaged"),
        ('"format": "pysysid"', '"format": "other"', "not a file written by"),
    ],
)
def test_edits_are_refused(path, old, new, message):
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        ps.load(path)


@pytest.mark.parametrize("content", [b"[1]", b"t,y\n0,1\n", b"\x80\x04\x95", b"[" * 10**5], ids=len)
def test_foreign_files_are_refused(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a file written by pysysid.save"):
        ps.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *(
            (lambda obj, name=name: obj.update(type=name), "stores no type")
            for name in ("os.system", "save", "Fit", "twod", "_config", "twod.realize")
        ),
        (lambda obj: obj.pop("fields"), "'fields' is missing"),
        (lambda obj: obj["fields"].pop("A"), "'A'"),
        (lambda obj: obj["fields"].update(R=-1.0), "R must be"),
        (lambda obj: obj["fields"].update(R={"code": "1"}), "not part of the format"),
        (lambda obj: obj["fields"]["A"].update(array="object"), "not part of the format"),
        (lambda obj: obj["fields"]["A"].update(shape=[10**9, 10**9]), "holds data of shape"),
    ],
)
def test_content_is_validated_even_under_a_right_checksum(path, change, message):
    rewrite(path, change)
    with pytest.raises(ValueError, match=f"not hold a valid object.*{message}"):
        ps.load(path)


def test_what_cannot_be_saved_says_why_and_leaves_the_file(path, public_box):
    subclass = type("StateSpace", (ps.StateSpace,), {})
    for obj, message in [
        (subclass(0.5, dt=1), "no subclass.*plain StateSpace"),
        (ps.Fit(model=MODEL, order=2, method=""), r"Save its \.model"),
        (np.eye(2), "got ndarray"),
        (Box(print), "type builtin_function"),
        (Box({1: 2}), "keys are not strings"),
        (Box(np.array(["a"])), "array of"),
    ]:
        with pytest.raises(TypeError, match=message):
            ps.save(obj, path)
    with pytest.raises(TypeError, match=r"save\(obj, path\)"):
        ps.save(path, MODEL)
    assert bits(ps.load(path)) == bits(MODEL)
