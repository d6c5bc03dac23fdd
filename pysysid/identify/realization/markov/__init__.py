"""Markov parameters: their estimation from records, and a state-space model from them."""

from .estimate import estimate_markov
from .realize import MarkovFit, realize_markov

__all__ = ["MarkovFit", "estimate_markov", "realize_markov"]
