"""What a filter or an estimator tells `embed` about itself."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Blueprint(NamedTuple):
    """All that it takes to rebuild a running object in C. `obj._blueprint()` makes one."""

    kind: type  # of the object that does the work
    options: dict[str, Any]  # the constructor's checked arguments, and what follows from them
    state: Any
    size: Callable[[int], int]  # in bytes, given how many doubles the widest vector holds
