"""Find a heater's gain, time constant and dead time from one simulated step.

python examples/step_test.py [PICTURE.png]
"""

import sys

import numpy as np

import pysysid as ps

heater = ps.TransferFunction(0.6, [90, 1], dt=0, delay=22.5, u0=10, y0=24)
power = np.where(np.arange(500) < 40, 10.0, 60.0)
temperature = heater.simulate(power, dt=1) + np.random.default_rng(0).normal(0, 0.4, (500, 1))
record = ps.Record(
    temperature, power, dt=1, output_names=["temperature, C"], input_names=["power, %"]
)

fit = ps.fit_transfer_function(record, 1, delay="auto")
print(fit.summary())

if len(sys.argv) > 1:
    ps.compare(fit.model, record).plot().savefig(sys.argv[1], dpi=72, metadata={"Software": None})
