"""Reads a log from text, so that a test shows the file it is about."""

import io

import pysysid as ps


def read(content, **options):
    raw = content.encode() if isinstance(content, str) else content
    return ps.read_csv(io.BytesIO(raw), **options)
