"""Draws the picture in docs/particle.md, beside this file."""

import sys
from pathlib import Path

import pysysid as ps
from pysysid.plotting.style import COLORS

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent.parent / "benchmarks"))
from grid_problems import PROBLEMS  # noqa: E402

if __name__ == "__main__":
    problem = PROBLEMS["growth"]
    x, y, u = (each[0] for each in problem.runs(1, 40, seed=3))
    figure = ps.ParticleFilter(problem.model(), 0, 5).filter(y, u).plot_density()
    figure.axes[0].plot(x, ".", color=COLORS[1], label="true state")
    figure.legends.clear()
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(HERE / "particle-history.png", dpi=80, metadata={"Software": None})
