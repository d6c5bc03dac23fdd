"""Every public function and class has an example, and every example prints what it shows."""

import doctest
import importlib
import inspect

import numpy as np
import pytest

import pysysid as ps

MODULES = ("pysysid", "pysysid.twod", "pysysid.twod.pde", "pysysid.hermite")


def public_objects():
    """Each function and class once, under the first of its public names."""
    names = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                names.setdefault(value, f"{module.__name__}.{name}".removeprefix("pysysid."))
    return {name: value for value, name in names.items()}


def docstrings_with_examples():
    """Those of the public objects and their members. An inherited one counts once."""
    names = {}
    for name, value in PUBLIC.items():
        names.setdefault(value.__doc__, name)
        for key in dir(value) if inspect.isclass(value) else ():
            if not key.startswith("_") and not hasattr(Exception, key):
                names.setdefault(getattr(value, key).__doc__, f"{name}.{key}")
    return {name: text for text, name in names.items() if text and PARSER.get_examples(text)}


PARSER = doctest.DocTestParser()
PUBLIC = public_objects()
EXAMPLES = docstrings_with_examples()


def test_every_public_function_and_class_has_an_example():
    assert sorted(PUBLIC.keys() - EXAMPLES.keys()) == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, "ps": ps, "__name__": "__main__"}
    test, report = PARSER.get_doctest(EXAMPLES[name], names, name, None, None), []
    result = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not result.failed, "".join(report)
    assert result.attempted, "every line of the example is skipped"
