"""System identification and state estimation, with a C core.

The names in ``__all__``, here and in `pysysid.twod`, are the public API. Each loads on first
use, which keeps ``import pysysid`` fast.
"""

import sys as _sys
from importlib import import_module as _import_module

from . import _config

__version__ = _config.VERSION

_HOMES = {
    "show_config": "_config",
    "DesignError": "_errors",
    "IdentificationWarning": "_errors",
    "NumericalError": "_errors",
    "export_c": "embed.export",
    "get_include": "embed.paths",
    "get_sources": "embed.paths",
    "HermiteFilter": "filters.hermite",
    "HermiteResult": "filters.hermite_result",
    "FixedLagSmoother": "filters.kalman",
    "KalmanFilter": "filters.kalman",
    "ExtendedKalmanFilter": "filters.nonlinear",
    "SecondOrderFilter": "filters.nonlinear",
    "UnscentedKalmanFilter": "filters.nonlinear",
    "FilterResult": "filters.results",
    "Forecast": "filters.results",
    "SmoothResult": "filters.results",
    "HermiteDensity": "hermite.density",
    "ARXFit": "identify.arx",
    "fit_arx": "identify.arx",
    "Comparison": "identify.validation.compare",
    "compare": "identify.validation.compare",
    "Fit": "identify.estimation.fit",
    "ModalFit": "identify.realization.impulse",
    "impulse_moments": "identify.realization.impulse",
    "realize_derivatives": "identify.realization.impulse",
    "realize_impulse": "identify.realization.impulse",
    "realize_moments": "identify.realization.impulse",
    "LikelihoodFit": "identify.likelihood",
    "fit_noise": "identify.likelihood",
    "fit_parameters": "identify.likelihood",
    "MarkovFit": "identify.realization.markov",
    "estimate_markov": "identify.realization.markov",
    "realize_markov": "identify.realization.markov",
    "Residuals": "identify.validation.residuals",
    "residuals": "identify.validation.residuals",
    "StateSpaceFit": "identify.state_space",
    "fit_state_space": "identify.state_space",
    "TransferFit": "identify.transfer",
    "fit_transfer_function": "identify.transfer",
    "as_model": "models.adapters",
    "ModalModel": "models.modal",
    "NonlinearModel": "models.nonlinear",
    "StateSpace": "models.state_space",
    "SteadyState": "models.steady_state",
    "TransferFunction": "models.transfer_function",
    "RecursiveARX": "online.arx",
    "History": "online.base",
    "CoefficientEstimator": "online.coefficients",
    "RecursiveLeastSquares": "online.least_squares",
    "TransferFunctionEstimator": "online.transfer",
    "read_csv": "records.csv.reader",
    "Record": "records.record",
    "load": "storage",
    "save": "storage",
}

__all__ = [*_HOMES, "twod"]


def __getattr__(name: str) -> object:
    if name == "twod":
        return _import_module(".twod", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'pysysid' has no attribute {name!r}")
    globals()[name] = value = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _FormerNames:
    """Lets pickles import what has moved, without loading the table before it is needed."""

    def find_spec(self, name: str, path: object, target: object = None) -> object:
        if name.startswith("pysysid.") and name != "pysysid._moved":
            return _import_module("._moved", __name__).find_spec(name, path, self)
        return None


_sys.meta_path.insert(0, _FormerNames())
