"""Black-box nonlinear models: a linear system with static units in feedback."""

from .fit import fit_nonlinear
from .result import NonlinearFit

__all__ = ["NonlinearFit", "fit_nonlinear"]
