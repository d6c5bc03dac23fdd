"""State-space models from records: subspace estimates, then refinement."""

from .fit import fit_state_space
from .report import StateSpaceFit

__all__ = ["StateSpaceFit", "fit_state_space"]
