"""Simulated experiments for the transfer-function and online tests, made with SciPy alone."""

import numpy as np
import scipy.signal

EXAMPLE = np.array([5.0, 4.0, 3.0, 6.0])  # (3 s + 6) / (s^2 + 5 s + 4), as [den[1:], num]


def held_noise(rng, length, hold=5):
    return np.repeat(rng.choice([-1.0, 1.0], -(-length // hold)), hold)[:length]


def sampled_response(num, den, u, dt, delay_tenths=0):
    """From rest, for a held input that arrives some tenths of a sample late."""
    parts = 10 if delay_tenths else 1
    fine = np.concatenate([np.zeros(delay_tenths), np.repeat(u, parts)])[: parts * len(u)]
    b, a, _ = scipy.signal.cont2discrete((num, den), dt / parts)
    return scipy.signal.lfilter(b[0], a, fine)[::parts]


def experiment(seed, length=2000, noise=0.1, num=(3, 6), den=(1, 5, 4)):
    """y and u at dt = 0.1."""
    rng = np.random.default_rng(seed)
    u = held_noise(rng, length)
    return sampled_response(num, den, u, 0.1) + noise * rng.standard_normal(length), u


def armax(seed, length, c=(), noise=0.1):
    """y and u of (1 - 1.5/z + 0.7/z^2) y = (1/z - 0.5/z^2) u + C e."""
    u, e = np.random.default_rng(seed).standard_normal((2, length))
    a = [1, -1.5, 0.7]
    y = scipy.signal.lfilter([0, 1, -0.5], a, u) + noise * scipy.signal.lfilter([1, *c], a, e)
    return y, u


def steady_sine(length=1200):
    """y and u of the same plant, in steady state under one sine."""
    u = np.sin(0.3 * np.arange(length + 500))
    return scipy.signal.lfilter([0, 1, -0.5], [1, -1.5, 0.7], u)[500:], u[500:]
