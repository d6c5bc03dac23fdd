"""Reads a record from a text file: `reader` is the entry, and `table` the order of the steps."""
