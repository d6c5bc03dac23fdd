"""State-space models from records: subspace estimates, then refinement."""

from .fit import StateSpaceFit, fit_state_space

__all__ = ["StateSpaceFit", "fit_state_space"]
