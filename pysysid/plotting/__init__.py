"""The figures behind the ``plot`` methods. Needs the ``plot`` extra."""
