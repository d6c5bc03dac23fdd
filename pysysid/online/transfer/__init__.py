"""Continuous transfer functions, one sample at a time."""

from .estimator import TransferFunctionEstimator

__all__ = ["TransferFunctionEstimator"]
