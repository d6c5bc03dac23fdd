"""Find a triple pole in a noisy impulse response, with no order or starting values given."""

import numpy as np

import pysysid as ps

dt = 0.05
t = dt * np.arange(200)
response = (1 + 2 * t + 1.5 * t**2) * np.exp(-t) + 2 * np.exp(-3 * t)
measured = response + 1e-3 * np.random.default_rng(0).standard_normal(len(t))

fit = ps.realize_impulse(measured, dt=dt)
print(fit.summary())

print("\nG(s) is the sum of")
for pole, residues in zip(fit.model.poles, fit.model.residues, strict=True):
    for power, residue in enumerate(residues, 1):
        print(f"  {residue.real:.2f} / (s + {-pole.real:.2f})^{power}")
