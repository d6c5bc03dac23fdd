"""Immutable models of dynamic systems."""
