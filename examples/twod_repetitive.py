"""Stabilise a repetitive process by output feedback.

A cutter makes pass after pass (i) along a face (j), riding on the profile that the pass before
left behind. Each pass on its own is stable, and so is the profile under a rigid cutter. But the
cutter resonates, and a ripple at its frequency deepens from one pass to the next.

python examples/twod_repetitive.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from pysysid import twod

# States: the profile (from pass to pass), and the cutter's deflection and its rate (along a pass).
# Inputs: the depth of cut, and a force on the cutter. Measured: the profile and the deflection.
A = [[0.60, 0.50, 0.00],
     [0.00, 0.93, 0.29],
     [0.14, -0.29, 0.93]]  # fmt: skip
B = [[1, 0], [0, 0], [0, 1]]
C = [[1, 0, 0], [0, 1, 0]]
plant = twod.Roesser(A, B, C, n_h=1)

verdict = plant.stability()
print(f"a ripple of {verdict.angle:.2f} rad/sample grows by {verdict.peak:.2f} with each pass")

print(twod.design_orders(plant))
design = twod.place_compensator(plant, poles_h=[0.5], poles_v=[0.5, 0.6, 0.7])
print(f"controller: {design.controller}; stable loop: {design.closed_loop.is_stable()}")

# Both start from the same rough face, with no command.
passes, length = 10, 200
face = np.convolve(np.random.default_rng(0).standard_normal(length), np.hanning(9) / 4, "same")
command = np.zeros((passes, length, 2))
profiles = {
    "Open loop": plant.simulate(command, xh0=face)[:, :, 0],
    "With output feedback": design.closed_loop.simulate(command, xh0=face)[:, :, 0],
}

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (title, profile) in zip(axes, profiles.items(), strict=True):
    ax.plot((np.arange(passes)[:, None] + 0.2 * profile).T, color="#0072B2", linewidth=1)
    ax.set(title=title, xlabel="position along the pass, j")
axes[0].set(ylabel="profile, stacked by pass i", yticks=range(passes))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "twod_repetitive.png")
