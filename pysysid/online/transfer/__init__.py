"""Continuous transfer functions, one sample at a time."""
