"""Find the thermal resistances and capacities of a simulated house, from half-hourly readings.

Heat flows from the heater to the air, from the air to the walls, and from the walls outside.

python examples/house.py [PICTURE.png]
"""

import sys

import numpy as np

import pysysid as ps

NAMES = ["R outer, K/kW", "R inner, K/kW", "C wall, kWh/K", "C air, kWh/K"]
TRUTH = [18, 2, 4, 0.5]


def house(theta: np.ndarray) -> ps.StateSpace:
    """The temperatures of wall and air, from that outside and the heating. Time is in hours."""
    outer, inner, wall, air = theta
    flows = np.array([[-1 / outer - 1 / inner, 1 / inner], [1 / inner, -1 / inner]])
    return ps.StateSpace(
        flows / [[wall], [air]], np.diag([1 / (outer * wall), 1 / air]), [0, 1], dt=0
    )


rng = np.random.default_rng(0)
hours = np.arange(480) / 2
outside = 5 - 4 * np.cos(2 * np.pi * hours / 24)
inputs = np.column_stack([outside, np.repeat(rng.choice([0, 1.5], 40), 12)])
inside = house(TRUTH).simulate(inputs, [18, 18], dt=0.5) + rng.normal(0, 0.1, (480, 1))
record = ps.Record(
    inside, inputs, dt=0.5, output_names=["inside, C"], input_names=["outside, C", "heating, kW"]
)

fit = ps.fit_parameters(
    house, [10, 1, 10, 1], record[:336], focus="simulation", bounds=[(0.01, None)] * 4, names=NAMES
)
print(fit.summary())

if len(sys.argv) > 1:
    ps.compare(fit.model, record).plot(split=336).savefig(
        sys.argv[1], dpi=72, metadata={"Software": None}
    )
