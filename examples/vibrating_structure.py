"""Find the modes of a simulated three-storey frame, from a shaker on its roof.

python examples/vibrating_structure.py [PICTURE.png]
"""

import sys

import numpy as np

import pysysid as ps

DT = 0.02
stiffness = 2000 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])  # for each unit of mass
A = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness, -0.5 * np.eye(3) - 2e-4 * stiffness]])
frame = ps.StateSpace(A, B=np.eye(6)[5], C=np.eye(6)[3], dt=0)  # the first floor's velocity

rng = np.random.default_rng(0)
force = rng.standard_normal(4096)
velocity = frame.simulate(force, dt=DT) + rng.normal(0, 0.005, (4096, 1))

response = ps.estimate_frequency_response(ps.Record(velocity, force, dt=DT))
fit = ps.fit_transfer_function(response, 6)
print("True:", frame.modes(), "Found:", fit.modes(), sep="\n")

if len(sys.argv) > 1:
    fit.plot(unit="Hz").savefig(sys.argv[1], dpi=72, metadata={"Software": None})
