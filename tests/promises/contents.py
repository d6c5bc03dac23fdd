"""What an object shows a user, as plain data that any release can unpickle."""

import re

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from support.saved_samples import IMAGE, use

from promises.python_api import members

ARGUMENTS = {"density": [3], "apply": [IMAGE], "output_shape": [(3, 4)]}


class Attributes(dict):
    """Stands for an object, as against a dict that an object holds."""


def is_ours(value):
    return any(base.__module__.startswith("pysysid") for base in type(value).__mro__)


def plain(value):
    """`value`, with each of our objects replaced by its public fields and properties."""
    if not is_ours(value):
        return [plain(item) for item in value] if isinstance(value, (list, tuple)) else value
    found = Attributes({"args": list(value.args)} if isinstance(value, Exception) else {})
    for name in members(value):
        try:
            member = getattr(value, name)
        except ValueError:  # such as the poles of a time-varying model
            continue
        if not callable(member):
            found[name] = plain(member)
    return found


def assert_holds(value, expected, where):
    """`value` has all that `plain` found, and maybe more."""
    if isinstance(expected, Attributes):
        for name, item in expected.items():
            assert_holds(getattr(value, name), item, f"{where}.{name}")
    elif isinstance(expected, (list, dict)):
        assert len(value) == len(expected), where
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_holds(value[key], expected[key], f"{where}[{key}]")
    elif np.asarray(expected).dtype.kind in "fc":
        assert np.shape(value) == np.shape(expected), where
        assert_allclose(value, expected, rtol=1e-9, atol=1e-14, err_msg=where)
    else:
        assert_array_equal(value, expected, err_msg=where)


def call(result, name):
    """What a method gives: a report's numbers, a frame's columns, that a figure is drawn."""
    value = getattr(result, name)(*ARGUMENTS.get(name, ()))
    if name.startswith("plot"):
        return any(axes.has_data() for axes in value.axes)
    if name == "summary":
        return set(re.findall(r"\d+\.?\d*(?:e[-+]\d+)?", value))
    return {key: value[key].to_numpy() for key in value} if name == "to_frame" else value


def calls(result):
    """What each method of a result gives, for those that apply to it."""
    found = {}
    for name in members(result):
        if callable(getattr(type(result), name, None)):
            try:
                found[name] = plain(call(result, name))
            except ValueError:  # such as the singular values of a fit that has none
                continue
    return found


def contents(obj, is_result):
    """This moves a filter or estimator on by two steps."""
    found = {"fields": plain(obj), "calls": calls(obj) if is_result else {}}
    return found | {"use": {} if is_result or isinstance(obj, Exception) else use(obj)}


def assert_whole(obj, expected):
    assert_holds(obj, expected["fields"], type(obj).__name__)
    assert repr(obj)
    plain(obj)  # fields and properties that were added since can be read too
    for name, was in expected["calls"].items():
        now = call(obj, name)
        if name == "summary":
            assert was <= now, f"the summary has lost {was - now}"
        else:
            assert_holds({key: now[key] for key in was} if name == "to_frame" else now, was, name)
    seen = use(obj) if expected["use"] else {}
    for name, was in expected["use"].items():
        assert_holds(seen[name], was, name)
