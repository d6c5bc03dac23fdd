"""The benchmarks' standard problems and their exact grid filters."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from grid_problems import PROBLEMS, Problem, distance

__all__ = ["PROBLEMS", "Problem", "distance"]
