"""The library's exceptions and warnings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import FrameType
from typing import Any

import numpy as np


class NumericalError(np.linalg.LinAlgError):
    """A computation broke down.

    Attributes
    ----------
    step : int or None
        The 0-based sample at which it did, if there is one.

    Examples
    --------
    >>> explosive = ps.StateSpace(1e100, dt=1)
    >>> try:
    ...     explosive.simulate(x0=[1], steps=10)
    ... except ps.NumericalError as error:
    ...     print(error.step)
    3
    """

    __module__ = "pysysid"

    def __init__(self, message: str, step: int | None = None) -> None:
        super().__init__(message)
        self.step = step


class DesignError(ValueError):
    """A two-dimensional method does not apply to this model.

    Attributes
    ----------
    reason : str
        A short code for the condition that fails. The message gives the details.

    Examples
    --------
    >>> unstable = ps.twod.TransferFunction(1, [[1, -2]])
    >>> try:
    ...     ps.twod.realize(unstable, form="balanced")
    ... except ps.DesignError as error:
    ...     print(error.reason)
    unstable
    """

    __module__ = "pysysid"

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class IdentificationWarning(UserWarning):
    """A result is doubtful, or the data were repaired.

    Causes include poor excitation, instability, a search that did not converge, and a log that was
    resampled or had rows left out.

    Examples
    --------
    Make it an error, so that a script stops at a doubtful result. This response has not decayed:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ps.IdentificationWarning)
    ...     try:
    ...         ps.impulse_moments(np.ones(100), dt=0.1, count=2)
    ...     except ps.IdentificationWarning:
    ...         print("doubtful")
    doubtful
    """

    __module__ = "pysysid"


# Innermost first: a list that takes the messages, and whether they stop there.
_LISTENERS: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("listeners", default=())


@contextmanager
def heard_warnings(*, muted: bool = False) -> Iterator[list[str]]:
    """Gather this thread's `IdentificationWarning` messages. If `muted`, they go no further."""
    messages: list[str] = []
    token = _LISTENERS.set(((messages, muted), *_LISTENERS.get()))
    try:
        yield messages
    finally:
        _LISTENERS.reset(token)


def warn(message: str, category: type[Warning] = IdentificationWarning) -> None:
    """Warn, pointing at the first caller outside the library."""
    for messages, muted in _LISTENERS.get() if category is IdentificationWarning else ():
        messages.append(message)
        if muted:
            return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from pysysid's {extra!r} extra: "
            f'run `pip install ".[{extra}]"` in the pysysid checkout'
        ) from error
