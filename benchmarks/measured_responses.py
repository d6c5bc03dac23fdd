"""The measured sets that the frequency-response study and benchmark share."""

from harness import DATA

# isort: split
import numpy as np

import pysysid as ps


def lithium_cell() -> ps.FrequencyResponse:
    """The capacitive rows of impedance.py's example spectrum."""
    hertz, real, imaginary = np.loadtxt(DATA / "eis" / "exampleData.csv", delimiter=",").T
    return ps.FrequencyResponse(2 * np.pi * hertz, real + 1j * imaginary)[imaginary < 0]


def mirror(part: str) -> list[ps.Record]:
    """Floren et al.'s steering mirror: two periods of each "train" or "test" multisine."""
    u, y = (np.load(DATA / "steering_mirror" / f"{name}_300mV_{part}.npy") for name in "uy")
    u, y = (signal.transpose(2, 3, 0, 1).reshape(signal.shape[2], -1, 3) for signal in (u, y))
    return [ps.Record(*pair, dt=1 / 6400) for pair in zip(y, u, strict=True)]


def mirror_errors(model: ps.StateSpace) -> np.ndarray:
    """The test error of each output in steady state, in percent of its RMS."""
    tests = mirror("test")
    errors = [model.simulate(np.vstack([test.u[:8192], test.u]))[8192:] - test.y for test in tests]
    measured = np.vstack([test.y for test in tests])
    return 100 * np.linalg.norm(np.vstack(errors), axis=0) / np.linalg.norm(measured, axis=0)


def aircraft() -> ps.Record:
    """Noël and Schoukens's F-16: nine periods of 8,192 samples, from force to accelerations."""
    path = DATA / "f16" / "F16Data_FullMSine_Level1.csv"
    logged = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(5))
    return ps.Record(logged[:, 2:], logged[:, 0], dt=1 / 400)
