"""help() shows a signature as it was written, without NumPy's type aliases spelled out."""

import inspect

from promises.python_api import members, public_names


def signatures():
    found = public_names()
    for name, value in public_names().items():
        if inspect.isclass(value):
            found |= {f"{name}.{key}": getattr(value, key) for key in members(value)}
    del found["IdentificationWarning"]  # a built-in constructor, which has no signature
    return {name: str(inspect.signature(value)) for name, value in found.items() if callable(value)}


def test_no_signature_expands_an_array_type():
    found = signatures()
    assert "A: 'ArrayLike'" in found["StateSpace"]
    expanded = [name for name, text in found.items() if "numpy." in text]
    assert expanded == [], "their modules need `from __future__ import annotations`"
