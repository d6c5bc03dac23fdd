"""Measured records, and how they are made from frames and text files."""
