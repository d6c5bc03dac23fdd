"""Modal models from an impulse response: its samples, its derivatives or its moments."""

from .moments import impulse_moments
from .realize import realize_derivatives, realize_impulse, realize_moments
from .result import ModalFit

__all__ = [
    "ModalFit",
    "impulse_moments",
    "realize_derivatives",
    "realize_impulse",
    "realize_moments",
]
