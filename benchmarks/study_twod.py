"""The accuracy figures in docs/two-dimensional-methods.md, on seeded random systems."""

from harness import ROOT, Table  # isort: skip

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.signal

from pysysid import DesignError, twod

sys.path.insert(0, str(ROOT / "tests"))
from support import twod_oracles as oracles


def placement(kind: str) -> Iterator[float]:
    """The polynomial of the loop, assembled here from the controller. NaN marks a refusal."""
    rng = np.random.default_rng(1)
    for trial in range(300):
        cyclic = trial % 2 == 0
        channels = rng.integers(1, 3, (2, 2)) if cyclic else ((1, 2), (1, 2))
        plant = oracles.random_plant(rng, rng.integers(2, 5, 2), *channels, cyclic)
        counts = getattr(twod.design_orders(plant), kind)
        poles = [oracles.random_poles(rng, count) for count in counts]
        try:
            design = getattr(twod, f"place_{kind}")(plant, *poles)
        except DesignError:
            yield np.nan
            continue
        A, n_h = oracles.loop_around(plant, design.controller)
        loop = twod.Roesser(A, np.ones(len(A)), np.ones(len(A)), n_h=n_h)
        wanted = np.outer(*(oracles.monic(np.concatenate(poles[k::2])) for k in (0, 1)))
        yield abs(loop.characteristic_polynomial() - wanted).max() / abs(wanted).max()


def inversion() -> Iterator[float]:
    rng = np.random.default_rng(2)
    for _ in range(300):
        tf, u = oracles.random_invertible(rng)[0], rng.standard_normal((12, 30))
        found, valid = twod.invert(tf).apply(oracles.difference_equation(tf.num, tf.den, u))
        yield abs(found - u)[valid].max() / abs(u).max()


def matching() -> Iterator[float]:
    rng = np.random.default_rng(3)
    for trial in range(50):
        plant, target = oracles.matching_problem(rng, trial % 5)
        yield twod.match_model(plant, target, direction="vertical").residual


def balancing(order: int) -> Iterator[float]:
    b, a = scipy.signal.butter(order, 0.1)
    model = twod.realize(twod.TransferFunction(np.outer(b, b), np.outer(a, a)), form="balanced")
    h = scipy.signal.sosfilt(scipy.signal.butter(order, 0.1, output="sos"), np.eye(200)[0])
    yield abs(model.impulse((200, 200)) - np.outer(h, h)).max() / h.max() ** 2


def truncation() -> Iterator[float]:
    """The peak error over twice the sum of the discarded singular values."""
    rng = np.random.default_rng(4)
    for _ in range(150):
        found = twod.reduce(oracles.random_separable(rng, 4, 4), 3, 3)
        yield found.error / (2 * (found.sigma_h[3] + found.sigma_v[3]))


def main() -> None:
    warnings.filterwarnings("ignore", "the matched loop is not internally stable")
    studies = {
        "`place_compensator`: characteristic polynomial": placement("compensator"),
        "`place_observer`: characteristic polynomial": placement("observer"),
        "`match_model`, rounded data: frequency response": matching(),
        "`invert`: recovered input": inversion(),
        **{f"Balanced Butterworth, order {n}: impulse response": balancing(n) for n in (6, 8, 10)},
        "`reduce`: peak error over the 1-D bound": truncation(),
    }
    table = Table("twod-accuracy", ["Relative error", "Systems", "Refused", "Median", "Worst"])
    for name, study in studies.items():
        errors = list(study)
        median, worst = f"{np.nanmedian(errors):.2g}", f"{np.nanmax(errors):.2g}"
        table.add(name, len(errors), np.isnan(errors).sum(), median, worst)
    print(table)


if __name__ == "__main__":
    main()
