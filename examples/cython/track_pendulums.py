"""Tracks simulated pendulums in parallel threads. Build first, with setup.py."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from pendulum import track

rng = np.random.default_rng(0)
angle, rate = np.linspace(0.3, 0.9, 4), np.zeros(4)
angles = np.empty((4, 2000))
for k in range(angles.shape[1]):
    angles[:, k] = angle
    rate = rate - 0.05 * 9.81 * np.sin(angle) + rng.normal(0, 0.01, 4)
    angle = angle + 0.05 * rate
readings = np.sin(angles) + rng.normal(0, 1e-3**0.5, angles.shape)

with ThreadPoolExecutor() as pool:
    for truth, states in zip(angles, pool.map(track, readings), strict=True):
        print(f"from {truth[0]:.1f} rad: RMS error {np.std(states[:, 0] - truth):.4f} rad")
