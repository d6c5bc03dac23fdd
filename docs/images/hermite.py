"""Draws the pictures in docs/hermite.md, beside this file."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import pysysid as ps
from pysysid.plotting.style import COLORS, new_figure

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent.parent / "benchmarks"))
from hermite_truth import SYSTEMS, scalar_posteriors  # noqa: E402


def save(figure: Any, name: str) -> None:
    figure.savefig(HERE / f"hermite-{name}.png", dpi=80, metadata={"Software": None})


def orders() -> Any:
    """A skewed posterior of system 1 at rising orders, over the exact one."""
    system, y = SYSTEMS[1], np.array([1.4, 1.9])
    grid, posteriors = scalar_posteriors(system, y[None, :, None])
    exact, shown = posteriors[0, 1] / (grid[1] - grid[0]), abs(grid - 1.5) < 2.2
    x, exact = grid[shown], exact[shown]
    figure, axes = new_figure(1, 2, size=(9.0, 3.2))
    left, right = axes[0]
    left.fill_between(x, exact, color="#DDDDDD", label="exact")
    unscented = system.unscented().filter(y)
    curves = {"unscented": ps.HermiteDensity(unscented.x[1], unscented.P[1])}
    curves |= {f"order {k}": system.hermite(order=k).filter(y).density(1) for k in (2, 4, 6)}
    for (label, density), color in zip(curves.items(), COLORS[3::-1], strict=True):
        left.plot(x, density.pdf(x), color=color, linewidth=1.2, label=label)
        right.plot(x, density.pdf(x) - exact, color=color, linewidth=1.2)
    left.set(xlabel="x", ylabel="density")
    right.set(xlabel="x", ylabel="error")
    left.legend(frameon=False)
    return figure


def main() -> None:
    save(orders(), "orders")
    coupled = SYSTEMS[2].hermite()
    coupled.predict()
    save(coupled.density.plot(), "prediction")
    save(SYSTEMS[1].hermite().filter(SYSTEMS[1].runs(1, 4)[1][0]).plot_density(), "history")


if __name__ == "__main__":
    main()
