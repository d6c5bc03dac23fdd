from collections.abc import Callable
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array

MAX_SIZE: int

def operations() -> list[tuple[str, int, str]]: ...
def apply(code: int, a: Any, b: Any = ..., c: Any = ...) -> float: ...
def telling_rows(x: Array) -> NDArray[np.intp]: ...
def cancel_on(event: Event) -> None: ...

class Cancelled(Exception): ...

class Function:
    @property
    def work(self) -> int: ...
    def capsule(self) -> object: ...
    def values(self, x: Array, u: Array) -> Array: ...
    def derivatives(self, x: Array, u: Array) -> tuple[Array, Array | None]: ...
    def orbit(self, x0: Array, u: Array) -> Array: ...

class TapeFunction(Function):
    def __init__(self, tape: Any, affine: bool) -> None: ...

class CallbackFunction(Function):
    def __init__(
        self,
        target: Any,
        convert: Callable[[Any], Array],
        sizes: tuple[int, int, int],
        order: int,
        angles: tuple[int, ...],
    ) -> None: ...

class FlowFunction(Function):
    def __init__(self, rate: Function, dt: float, substeps: int) -> None: ...

class TimedFunction(Function):
    def __init__(
        self,
        rate: Function,
        substeps: int,
        degree: int,
        Q: Array | None = ...,
        *,
        implicit: bool = ...,
        equal: bool = ...,
        dt: float = ...,
    ) -> None: ...
