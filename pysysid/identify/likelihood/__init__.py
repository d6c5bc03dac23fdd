"""Maximum-likelihood estimation through a filter's prediction errors."""

from .noise import fit_noise
from .parameters import fit_parameters
from .result import LikelihoodFit

__all__ = ["LikelihoodFit", "fit_noise", "fit_parameters"]
