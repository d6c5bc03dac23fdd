"""Exports on the compact unit, csrc/src/compact: single precision, and constant gains."""
