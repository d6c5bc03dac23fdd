"""Pole placement by output feedback."""

from .decoupling import Orders, Variant, design_orders
from .design import Placement, place_compensator, place_observer

__all__ = ["Orders", "Placement", "Variant", "design_orders", "place_compensator", "place_observer"]
