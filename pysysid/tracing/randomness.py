"""Finds the random generators that a function can reach, so that a draw from one is noticed."""

import functools
import pickle
import random
from collections.abc import Callable, Iterator
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .rebind import is_library_function, names_in


def random_generators(function: Any) -> list[Callable[[], bytes]]:
    """For each generator that the function or its helpers name, a reader of its state."""
    pending, seen = [function], {}
    readers: list[Callable[[], bytes]] = []
    while pending:
        value = pending.pop()
        if id(value) not in seen:
            seen[id(value)] = value  # kept alive, so that its id stays its own
            if _is_generator(value):
                readers.append(functools.partial(pickle.dumps, value))
            else:
                pending += _reached_from(value)
    return readers


def _is_generator(value: Any) -> bool:
    if isinstance(value, random.Random):
        return not isinstance(value, random.SystemRandom)  # which has no state
    # By name first, since merely asking for np.random imports it.
    return type(value).__module__.startswith("numpy.random") and isinstance(
        value, (np.random.Generator, np.random.RandomState)
    )


def _reached_from(value: Any) -> Iterator[Any]:
    if isinstance(value, FunctionType) and not is_library_function(value):
        names = names_in(value.__code__)
        named = [value.__globals__[name] for name in names & value.__globals__.keys()]
        named += [cell.cell_contents for cell in value.__closure__ or () if cell != type(cell)()]
        yield from (*named, *(value.__defaults__ or ()))
        if "random" in names and any(each is np for each in named):
            yield np.random
    elif isinstance(value, ModuleType):
        if value.__name__ in ("random", "numpy.random"):
            yield value.random  # a method of the module's own generator
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, (MethodType, BuiltinMethodType)):
        yield from (value.__self__, getattr(value, "__func__", None))
    elif not isinstance(value, type):
        yield from filter(_is_generator, getattr(value, "__dict__", {}).values())
