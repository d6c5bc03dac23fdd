"""Transfer functions fitted to records."""

from .fitting import fit_transfer_function

__all__ = ["fit_transfer_function"]
