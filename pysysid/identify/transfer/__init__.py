"""Transfer functions fitted to records. The online estimator uses the other names here."""

from .fitting import TransferFit, checked_orders, fit_quietly, fit_transfer_function
from .uncertainty import surplus_pairs

__all__ = ["TransferFit", "checked_orders", "fit_quietly", "fit_transfer_function", "surplus_pairs"]
