"""Model matching by compensators that work in one direction."""

from .design import match_model

__all__ = ["match_model"]
