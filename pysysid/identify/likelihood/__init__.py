"""Maximum-likelihood estimation through a filter's prediction errors."""

from .noise import fit_noise
from .parameters import fit_parameters

__all__ = ["fit_noise", "fit_parameters"]
