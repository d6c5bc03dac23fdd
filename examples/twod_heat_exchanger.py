"""A steam-heated pipe, from its equation T_t + v T_s = (U - T) / tau.

Water enters at 20 C. The jacket is at 100 C from t = 0, and drops to 60 C at t = 30 s.

python examples/twod_heat_exchanger.py [PICTURE.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from pysysid import twod

length, velocity, tau, inlet = 5.0, 0.5, 8.0, 20.0  # m, m/s, s, C
s, ds = np.linspace(0, length, 501, retstep=True)
t, dt = np.linspace(0, 60, 3001, retstep=True)

model = twod.pde.transport(-1 / tau, 1 / tau, ds, dt, velocity=velocity)
jacket = np.broadcast_to(np.where(t < 30, 100.0, 60.0), (len(s), len(t)))
T = model.simulate(jacket, xh0=np.full(len(t), inlet), xv0=np.full(len(s), inlet))

# Water at the outlet has felt each step of the jacket for at most its time in the pipe.
exact = inlet + sum(
    rise * (1 - np.exp(-np.clip(t - start, 0, length / velocity) / tau))
    for start, rise in ((0, 80), (30, -40))
)
error = abs(T[-1] - exact).max()
print(f"stable: {model.is_stable()}; largest error at the outlet: {error:.2f} C")

figure, (field, outlet) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
shown = field.imshow(T, origin="lower", aspect="auto", extent=(0, t[-1], 0, length), cmap="inferno")
figure.colorbar(shown, ax=field, label="temperature (C)")
field.set(title="Along the pipe", xlabel="time (s)", ylabel="position (m)")
outlet.plot(t, T[-1], color="#0072B2", linewidth=2, label="2-D model")
outlet.plot(t, exact, "--", color="#D55E00", label="exact")
outlet.set(title="At the outlet", xlabel="time (s)", ylabel="temperature (C)")
outlet.legend(frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "twod_heat_exchanger.png")
