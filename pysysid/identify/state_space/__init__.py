"""State-space models from records: subspace estimates, then refinement."""

from .fit import fit_state_space

__all__ = ["fit_state_space"]
