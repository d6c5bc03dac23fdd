"""Learn a simulated spring that stiffens as it stretches, with no equations, and test the model.

python examples/hardening_spring.py [PICTURE.png]
"""

import sys

import numpy as np

import pysysid as ps


def swing(x: np.ndarray, u: np.ndarray) -> list:
    speed = x[1] + 0.3 * (u[0] - 0.4 * x[1] - x[0] - x[0] ** 3)
    return [x[0] + 0.3 * speed, speed]


spring = ps.NonlinearModel(swing, lambda x, u: x[0], n_states=2, n_inputs=1, dt=0.3, Q=0, R=1e-4)
rng = np.random.default_rng(0)
force = np.repeat(rng.uniform(-1, 1, 150), 4)
position = spring.simulate(force, [0, 0]) + rng.normal(0, 0.01, (600, 1))
record = ps.Record(position, force, dt=0.3, output_names=["position"], input_names=["force"])

fit = ps.fit_nonlinear(record[:450], order=2, kind="polynomial")
print(fit.summary())
linear, nonlinear = (ps.compare(f.model, record[450:]).fit.item() for f in (fit.linear, fit))
print(f"Fit to the held-back data: {linear:.0f}% linear, {nonlinear:.0f}% nonlinear")

if len(sys.argv) > 1:
    ps.compare(fit.model, record).plot(split=450).savefig(
        sys.argv[1], dpi=72, metadata={"Software": None}
    )
