"""Two-dimensional systems: models, simulation, realization, control design and inverses.

Images are ``u[i, j]`` or ``u[i, j, channel]``. i is the horizontal direction (z1) and j the
vertical one (z2). In a polynomial, ``c[i][j]`` multiplies z1**-i z2**-j.
"""

from . import pde
from .fornasini import FornasiniMarchesini1, FornasiniMarchesini2
from .inverse import invert
from .matching import match_model
from .pde import HeatScheme
from .placement import design_orders, place_compensator, place_observer
from .realization import realize
from .reduction import realize_kernel, reduce
from .roesser import Roesser
from .simulation import RowSimulator
from .transfer_function import TransferFunction

__all__ = [
    "FornasiniMarchesini1",
    "FornasiniMarchesini2",
    "HeatScheme",
    "Roesser",
    "RowSimulator",
    "TransferFunction",
    "design_orders",
    "invert",
    "match_model",
    "pde",
    "place_compensator",
    "place_observer",
    "realize",
    "realize_kernel",
    "reduce",
]
