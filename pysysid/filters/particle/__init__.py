"""The particle filter and its results."""

from .filter import ParticleFilter
from .results import ParticleResult, ParticleSmoothResult

__all__ = ["ParticleFilter", "ParticleResult", "ParticleSmoothResult"]
