"""ARX and ARMAX models. The online estimators use the other names here."""

from .fit import ARXFit, fit_arx, input_problem
from .structure import ARXStructure, Orders

__all__ = ["ARXFit", "ARXStructure", "Orders", "fit_arx", "input_problem"]
