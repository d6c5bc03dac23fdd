"""Pole placement by output feedback."""
