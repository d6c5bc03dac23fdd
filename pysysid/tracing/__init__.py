"""From a Python function to an expression graph, its derivatives, and a tape or C source."""
