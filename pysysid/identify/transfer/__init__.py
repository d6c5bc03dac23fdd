"""Transfer functions fitted to records. The online estimator uses the other names here."""

from .arguments import checked_orders
from .fitting import fit_quietly, fit_transfer_function
from .result import TransferFit
from .uncertainty import surplus_pairs

__all__ = ["TransferFit", "checked_orders", "fit_quietly", "fit_transfer_function", "surplus_pairs"]
