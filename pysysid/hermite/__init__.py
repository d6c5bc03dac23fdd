"""Densities written as a Gaussian times a series of Hermite polynomials."""

from .density import HermiteDensity
from .terms import rearrange

__all__ = ["HermiteDensity", "rearrange"]
