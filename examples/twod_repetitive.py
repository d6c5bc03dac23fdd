"""Stabilise a repetitive process by output feedback.

A cutter makes pass after pass (i) along a face (j), riding on the profile that the pass before
left behind. Each pass on its own is stable, and so is the profile under a rigid cutter. But the
cutter resonates, and a ripple at its frequency deepens from one pass to the next. With one
actuator and one sensor, pole placement does not apply; linear matrix inequalities do.

python examples/twod_repetitive.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

from pysysid import twod

# States: the profile (from pass to pass), and the cutter's deflection and its rate (along a pass).
# The input is a force on the cutter, and only its deflection is measured.
A = [[0.60, 0.50, 0.00],
     [0.00, 0.93, 0.29],
     [0.14, -0.29, 0.93]]  # fmt: skip
plant = twod.Roesser(A, B=[0, 0, 1], C=[0, 1, 0], n_h=1)

verdict = plant.stability()
print(f"a ripple of {verdict.angle:.2f} rad/sample grows by {verdict.peak:.2f} with each pass")

print(twod.design_orders(plant).message)
design = twod.stabilize(plant, radius=0.9)
print(f"controller: {design.controller}; stable loop: {design.closed_loop.is_stable()}")

# Both start from the same rough face, with no command.
passes, length = 10, 200
face = np.convolve(np.random.default_rng(0).standard_normal(length), np.hanning(9) / 4, "same")


def profile_under(model: twod.Roesser) -> NDArray[np.float64]:
    """The first state. Any other horizontal one is the controller's, which starts at zero."""
    shown = twod.Roesser(model.A, model.B, np.eye(1, len(model.A)), n_h=model.n_h)
    return shown.simulate(np.zeros((passes, length)), xh0=face[:, None] * np.eye(1, model.n_h))


profiles = {
    "Open loop": profile_under(plant),
    "With output feedback": profile_under(design.closed_loop),
}

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (title, profile) in zip(axes, profiles.items(), strict=True):
    ax.plot((np.arange(passes)[:, None] + 0.2 * profile).T, color="#0072B2", linewidth=1)
    ax.set(title=title, xlabel="position along the pass, j")
axes[0].set(ylabel="profile, stacked by pass i", yticks=range(passes))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "twod_repetitive.png")
