"""Markov parameters: their estimation from records, and a state-space model from them."""
