"""Pole placement by output feedback."""

from .decoupling import design_orders
from .design import place_compensator, place_observer

__all__ = ["design_orders", "place_compensator", "place_observer"]
