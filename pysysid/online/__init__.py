"""Estimators that update coefficients one sample at a time."""
