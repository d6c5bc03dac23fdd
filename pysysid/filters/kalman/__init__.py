"""The linear Kalman filter and its smoothers."""

from .filter import KalmanFilter
from .fixed_lag import FixedLagSmoother

__all__ = ["FixedLagSmoother", "KalmanFilter"]
