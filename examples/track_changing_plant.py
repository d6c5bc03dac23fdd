"""Tracks a plant whose damping fades and whose gain then drops, from no initial guess.

python examples/track_changing_plant.py [FIGURE.png]
"""

import sys

import numpy as np

import pysysid as ps

DT, SAMPLES = 0.1, 6000

# The plant is gain / (s^2 + friction s + 4), and its sensor reads 20 at rest.
k = np.arange(SAMPLES)
friction = np.interp(k, [1000, 3000], [2.0, 0.8])
gain = np.interp(k, [3500, 5000], [4.0, 2.5])

rng = np.random.default_rng(0)
u = np.repeat(rng.choice([-1.0, 1.0], SAMPLES // 10), 10)
y, x = np.empty(SAMPLES), np.zeros(2)
for i in range(SAMPLES):
    if i % 20 == 0:
        A = [[0, 1], [-4, -friction[i]]]
        plant = ps.StateSpace(A, [0, gain[i]], [1, 0], dt=0).discretize(DT)
    y[i] = 20 + x[0] + 0.05 * rng.standard_normal()
    x = plant.A @ x + plant.B[:, 0] * u[i]

# theta is [friction, stiffness, gain]. The first and last may move by about 0.005 a sample.
estimator = ps.TransferFunctionEstimator(2, 0, dt=DT, drift=[2e-5, 0, 2e-5])
history = estimator.run(y, u)

print("time   friction: true, estimated    gain: true, estimated")
for i in range(999, SAMPLES, 1000):
    (a, _, b), (a_std, _, b_std) = history.theta[i], history.std[i]
    print(
        f"{(i + 1) * DT:4.0f}   {friction[i]:8.2f}   {a:.2f} +- {a_std:.2f}   "
        f"{gain[i]:8.2f}   {b:.2f} +- {b_std:.2f}"
    )
print(estimator.model)

if len(sys.argv) > 1:
    history.plot(np.column_stack([friction, np.full(SAMPLES, 4.0), gain])).savefig(sys.argv[1])
