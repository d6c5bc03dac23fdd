"""Saves models, filters, estimators and records as JSON. docs/storage.md gives the format."""

import hashlib
import json
import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._base import FORMAT_VERSION, Result, Stored, _restore
from ._config import VERSION
from ._files import FilePath, file_name, write_atomically

FORMAT = "pysysid"


def _with_kalman_report(fields: dict[str, Any]) -> dict[str, Any]:
    """Of its last correction, version 1 kept only each entry's usage, where 2 is rejected."""
    if "last_usage" not in fields["state"]:
        return fields
    rejected = np.equal(fields["state"]["last_usage"], 2)
    unknown = np.full((rejected.size,) * 2, np.nan)
    return fields | {
        "report": {"innovation": unknown[0], "innovation_cov": unknown, "rejected": rejected}
    }


# By a type's name and a version n: what turns its fields of version n into those of n + 1. Stored
# objects among the fields are restored already. A type with no entry keeps its fields as they are.
MIGRATIONS: dict[tuple[str | None, int], Callable[[dict[str, Any]], dict[str, Any]]] = {
    ("Record", 1): lambda fields: fields | {"t": None, "hold": "zero", "origin": None},
    ("KalmanFilter", 1): _with_kalman_report,
}

_ARRAY_TYPES = (
    *("bool", "float32", "float64", "complex64", "complex128"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)


def save(obj: Any, path: FilePath) -> None:
    """Write a model, filter, estimator or record to a JSON file that `load` restores exactly.

    A filter or estimator is saved with its current estimate. If saving fails, a file that is
    already at `path` stays whole. Results are not saved: for a `Fit`, save its `model`.

    Examples
    --------
    A filter resumes where it stopped:

    >>> kf = ps.KalmanFilter(ps.StateSpace(0.9, dt=1, Q=0.01, R=0.5))
    >>> x = kf.step(1.2)
    >>> ps.save(kf, "filter.json")
    >>> print(ps.load("filter.json").step(0.7).round(3), kf.step(0.7).round(3))
    [0.908] [0.908]
    """
    if not isinstance(obj, Stored):
        hint = ". Save its .model" if isinstance(obj, Result) and hasattr(obj, "model") else ""
        if isinstance(path, Stored):
            hint = ". The order is save(obj, path)"
        raise TypeError(
            f"obj must be a model, filter, estimator or Record; got {type(obj).__name__}{hint}"
        )
    content = _encode(obj)
    document = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": f"pysysid {VERSION}",
        "sha256": _checksum(content),
        "object": content,
    }
    # Lone surrogates, which UTF-8 cannot hold, become JSON's own \u escapes.
    write_atomically(path, (_lay_out(document) + "\n").encode("utf-8", "backslashreplace"))


def load(path: FilePath) -> Any:
    """Read back the object that `save` wrote. No code from the file runs.

    Raises
    ------
    ValueError
        If the file is cut short, edited, from another program or from a newer pysysid.

    Examples
    --------
    >>> ps.save(ps.TransferFunction(2, [1, 0.5], dt=0, delay=3), "plant.json")
    >>> plant = ps.load("plant.json")
    >>> print(plant.den, plant.delay)
    [1.  0.5] 3.0
    """
    name = file_name(path)
    with open(name, "rb") as stream:
        raw = stream.read()
    document = _parse(raw, name)
    _verify(document, name)
    try:
        return _decode_object(document["object"], document["version"])
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} does not hold a valid object: {cause}") from error
    except RecursionError:
        raise ValueError(f"{name} does not hold a valid object: it is nested too deep") from None


def migrate(cls: type[Stored], fields: dict[str, Any], version: int) -> dict[str, Any]:
    """The fields that a file or pickle of that version holds for `cls`, as they are now."""
    _require_readable(version, f"this {cls.__name__}")
    for step in range(version, FORMAT_VERSION):
        fields = MIGRATIONS.get((_public_name(cls), step), dict)(fields)
        if "kalman_filter" in fields:  # the fields of a filter's delegate, less the shared model
            upgrade = MIGRATIONS.get(("KalmanFilter", step), dict)
            fields["kalman_filter"] = upgrade(fields["kalman_filter"] | {"model": fields["model"]})
    return fields


def _require_readable(version: Any, name: str) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, from a newer pysysid; pysysid {VERSION} reads "
            f"up to version {FORMAT_VERSION}. Upgrade pysysid"
        )


def _parse(raw: bytes, name: str) -> Any:
    try:
        return json.loads(raw)
    except (ValueError, RecursionError) as error:
        if not raw.strip():
            raise ValueError(f"{name} is empty, not a file written by pysysid.save") from None
        if f'"{FORMAT}"'.encode() in raw[:200]:
            raise ValueError(f"{name} is truncated or damaged: {error}") from None
        raise ValueError(f"{name} is not a file written by pysysid.save: it is not JSON") from None


def _verify(document: Any, name: str) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(
            f'{name} is not a file written by pysysid.save: it lacks "format": "{FORMAT}"'
        )
    _require_readable(document.get("version"), name)
    if "object" not in document or document.get("sha256") != _checksum(document["object"]):
        raise ValueError(
            f"{name} was edited or damaged after it was saved: its checksum does not match. "
            "To change a model, load the original, change it in Python and save it again"
        )


def _checksum(content: Any) -> str:
    """Of the values alone, so that indentation, line endings and key order may change."""
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode("ascii")).hexdigest()


def _public_class(name: str) -> type[Stored] | None:
    """The class that a file calls `name`. Only the library's own public classes can be named."""
    prefix = "twod." if name.startswith("twod.") else ""
    home = import_module("pysysid.twod" if prefix else "pysysid")
    member = name.removeprefix(prefix)
    found = getattr(home, member) if member in home.__all__ else None
    return found if isinstance(found, type) and issubclass(found, Stored) else None


def _public_name(cls: type) -> str | None:
    name = ("twod." if cls.__module__.startswith("pysysid.twod") else "") + cls.__name__
    return name if _public_class(name) is cls else None


def _encode(value: Any) -> Any:
    """Plain JSON values. A JSON object always says what it stands for, so nothing is guessed."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, (bool, int, str)):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": _spell(value)}
    if isinstance(value, complex):
        return {"complex": [_encode(value.real), _encode(value.imag)]}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": _encode_fields(value)}
    if isinstance(value, np.ndarray):
        return _encode_array(value)
    if isinstance(value, Stored):
        return _encode_object(value)
    raise TypeError(f"cannot save a value of type {type(value).__name__}")


def _encode_fields(fields: dict[Any, Any]) -> dict[str, Any]:
    for key in fields:
        if not isinstance(key, str):
            raise TypeError(f"cannot save a dict whose keys are not strings; got the key {key!r}")
    return {key: _encode(value) for key, value in fields.items()}


def _encode_object(obj: Stored) -> dict[str, Any]:
    name = _public_name(type(obj))
    if name is None:
        base = next(filter(None, map(_public_name, type(obj).__mro__)), None)
        advice = f"Save a plain {base}, or use pickle" if base else "Use pickle"
        raise TypeError(
            f"cannot save a {type(obj).__name__}: loading runs no code, so a file holds only "
            f"pysysid's own public classes, and no subclass of them. {advice}"
        )
    if not getattr(obj, "traced", True):
        raise TypeError(
            f"only traced models can be saved, since a file holds no code; this {name} calls back "
            "into its functions. Write them with NumPy's functions and without trace=False, "
            "or use pickle"
        )
    return {"type": name, "fields": _encode_fields(obj._to_fields())}


def _encode_array(array: NDArray[Any]) -> dict[str, Any]:
    if array.dtype.name not in _ARRAY_TYPES:
        raise TypeError(f"cannot save an array of {array.dtype}")
    parts = {"real": array.real, "imag": array.imag} if array.dtype.kind == "c" else {"data": array}
    values = {key: _nested_lists(part) for key, part in parts.items()}
    return {"array": array.dtype.name, "shape": list(array.shape), **values}


def _nested_lists(array: NDArray[Any]) -> Any:
    if array.size == 0:
        return []
    special = ~np.isfinite(array)
    if special.any():
        spelled = [_spell(value) for value in array[special].tolist()]
        array = array.astype(object)
        array[special] = spelled
    return array.tolist()


def _spell(value: float) -> str:
    """NaN or infinity, for which JSON has no number."""
    return ("-" if math.copysign(1.0, value) < 0 else "") + repr(abs(value))


def _decode(value: Any, version: int) -> Any:
    match value:
        case list():
            return [_decode(item, version) for item in value]
        case {"type": _}:
            return _decode_object(value, version)
        case {"array": _}:
            return _decode_array(value)
        case {"float": "nan" | "-nan" | "inf" | "-inf" as text}:
            return float(text)
        case {"complex": [real, imag]}:
            return complex(*_decode([real, imag], version))
        case {"tuple": list(items)}:
            return tuple(_decode(items, version))
        case {"dict": dict(items)}:
            return {key: _decode(item, version) for key, item in items.items()}
        case dict():
            raise ValueError(f"a value with the keys {list(value)} is not part of the format")
    return value


def _decode_object(value: dict[str, Any], version: int) -> Stored:
    cls = _public_class(value["type"])
    if cls is None:
        raise ValueError(
            f"pysysid {VERSION} stores no type {value['type']!r}; a newer pysysid may read it"
        )
    return _restore(cls, _decode({"dict": value["fields"]}, version), version)


def _decode_array(value: dict[str, Any]) -> NDArray[Any]:
    if value["array"] not in _ARRAY_TYPES:
        raise ValueError(f"arrays of {value['array']!r} are not part of the format")
    dtype, shape = np.dtype(value["array"]), tuple(value["shape"])

    def part(key: str, dtype: np.dtype[Any]) -> NDArray[Any]:
        array = np.array(value[key], dtype=dtype)
        if array.shape != shape and not (array.size == 0 and 0 in shape):
            raise ValueError(f"an array of shape {shape} holds data of shape {array.shape}")
        return array.reshape(shape)

    if dtype.kind != "c":
        return part("data", dtype)
    # Not real + 1j * imag, which loses signed zeros and infinities.
    array = part("real", np.dtype(float)).astype(dtype)
    array.imag = part("imag", np.dtype(float))
    return array


def _lay_out(value: Any, indent: str = "") -> str:
    """JSON for reading: short values on one line, and a matrix with one row to a line."""
    inner = indent + "  "
    if isinstance(value, dict):
        keys = (json.dumps(key, ensure_ascii=False) for key in value)
        items = [f"{k}: {_lay_out(v, inner)}" for k, v in zip(keys, value.values(), strict=True)]
        opening, closing = "{}"
    elif isinstance(value, list) and value and isinstance(value[0], (list, dict)):
        items = [_lay_out(item, inner) for item in value]
        opening, closing = "[]"
    else:
        return _ONE_LINE(value)
    if sum(map(len, items)) <= 70:
        return opening + ", ".join(items) + closing
    return f"{opening}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{closing}"


_ONE_LINE = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
