"""Frequency responses: estimating them from records, and fitting models to them."""
