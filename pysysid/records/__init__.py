"""Measured records and the reader that makes them from text files."""
