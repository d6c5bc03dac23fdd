"""Ceilings on sizes, far above real use, so that a slip is refused before anything is allocated.

docs/conventions.md tabulates them, with those that the core sets for itself.
"""

POLES = 100
STATES = 2_000
NONLINEAR_STATES = 100
DELAY_STATES = 50_000
COEFFICIENTS = 100_000
TIED_COEFFICIENTS = 1_000
MARKOV_LENGTH = 10_000_000
SUBSTEPS = 100_000
SAMPLES = 100_000_000
GRID_POINTS = 1_000_000_000
GRID_STATES = 20_000
PLOT_POINTS = 10_000
MATCH_DEGREE = 1_000
LMI_STATES = 40
