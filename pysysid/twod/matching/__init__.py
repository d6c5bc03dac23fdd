"""Model matching by compensators that work in one direction."""

from .design import Match, match_model

__all__ = ["Match", "match_model"]
