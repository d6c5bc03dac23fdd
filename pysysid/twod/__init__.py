"""Two-dimensional systems: models, simulation, realization, control design and inverses.

Images are ``u[i, j]`` or ``u[i, j, channel]``. i is the horizontal direction (z1) and j the
vertical one (z2). In a polynomial, ``c[i][j]`` multiplies z1**-i z2**-j.
"""

from . import pde
from .deconvolution import Deconvolution, deconvolve
from .fornasini import FornasiniMarchesini1, FornasiniMarchesini2
from .gramians import Gramians
from .inverse import Inverse, invert
from .lmi import stabilize
from .matching.design import Match, match_model
from .matching.family import MatchFamily, match_family
from .pde import HeatScheme
from .placement.decoupling import Orders, Variant, design_orders
from .placement.design import Placement, place_compensator, place_observer, place_state_feedback
from .placement.observer import Observer, design_observer
from .realization import realize
from .reduction import Reduction, realize_kernel, reduce
from .roesser import Roesser
from .simulation import RowSimulator
from .stability import Stability
from .transfer_function import TransferFunction

__all__ = [
    "Deconvolution",
    "FornasiniMarchesini1",
    "FornasiniMarchesini2",
    "Gramians",
    "HeatScheme",
    "Inverse",
    "Match",
    "MatchFamily",
    "Observer",
    "Orders",
    "Placement",
    "Reduction",
    "Roesser",
    "RowSimulator",
    "Stability",
    "TransferFunction",
    "Variant",
    "deconvolve",
    "design_observer",
    "design_orders",
    "invert",
    "match_family",
    "match_model",
    "pde",
    "place_compensator",
    "place_observer",
    "place_state_feedback",
    "realize",
    "realize_kernel",
    "reduce",
    "stabilize",
]
