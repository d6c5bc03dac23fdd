"""Simulation of a 2-D filter of order (4, 4) on a 2048 x 2048 image, beside SciPy."""

from harness import Table, race, report  # isort: skip

import numpy as np
import scipy.ndimage
import scipy.signal
from numpy.typing import NDArray

from pysysid import twod

SIZE, TARGET = 2048, 5.0
Image = NDArray[np.float64]


def main() -> None:
    rng = np.random.default_rng(0)
    num = rng.standard_normal((5, 5))
    den_h, den_v = scipy.signal.butter(4, 0.3)[1], scipy.signal.butter(4, 0.4)[1]
    tf = twod.TransferFunction(num, np.outer(den_h, den_v))
    canonical, balanced = twod.realize(tf), twod.realize(tf, form="balanced")
    # A12 is too small to change the result, but makes every entry of A cost its multiplication.
    A = np.where(balanced.A == 0, 1e-30, balanced.A)
    dense = twod.Roesser(A, balanced.B, balanced.C, balanced.D, n_h=4)
    u = rng.standard_normal((SIZE, SIZE))
    black = np.pad(u[:16, :16], (0, SIZE - 16))

    def with_scipy(image: Image) -> Image:
        y = scipy.ndimage.convolve(image, num, mode="constant", origin=-2)
        y = scipy.signal.lfilter([1.0], den_h, y, axis=0)
        return scipy.signal.lfilter([1.0], den_v, y, axis=1)

    def in_strips(height: int) -> Image:
        rows, y = twod.RowSimulator(balanced, SIZE), np.empty_like(u)
        for top in range(0, SIZE, height):
            y[top : top + height] = rows.run(u[top : top + height])
        return y

    whole = {
        "`simulate`, canonical form": lambda: canonical.simulate(u),
        "`simulate`, balanced form": lambda: balanced.simulate(u),
        "`simulate`, dense A": lambda: dense.simulate(u),
    }
    streamed = {
        "`RowSimulator`, 16 rows a call": lambda: in_strips(16),
        "`RowSimulator`, one row a call": lambda: in_strips(1),
    }
    wanted = with_scipy(u)
    for run in (whole | streamed).values():
        np.testing.assert_allclose(run(), wanted, rtol=0, atol=1e-11 * abs(wanted).max())
    np.testing.assert_allclose(balanced.simulate(black), with_scipy(black), rtol=0, atol=1e-9)

    whole["`simulate`, balanced form, black image"] = lambda: balanced.simulate(black)
    times = race({"SciPy": lambda: with_scipy(u), **whole, **streamed}, rounds=7)
    peer = times.pop("SciPy")
    table = Table("twod", ["2048 x 2048, order (4, 4)", "ns a pixel", "against SciPy"])
    table.add("`ndimage.convolve` and two `lfilter` passes", 1e9 * peer / u.size, "")
    for name, seconds in times.items():
        gain = table.ratio(peer / seconds, TARGET) if name in whole else f"{peer / seconds:.3g}x"
        table.add(name, 1e9 * seconds / u.size, gain)
    report(table)


if __name__ == "__main__":
    main()
