"""Judging a model against a record."""
