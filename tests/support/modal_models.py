"""Random modal models, and their data by routes that share nothing with the realization."""

import math

import numpy as np

import pysysid as ps

STRUCTURES = [  # multiplicities of the real poles, and of the conjugate pairs
    ((2,), ()), ((3,), ()), ((4,), ()), ((2, 1), ()), ((3, 1), ()), ((2, 2), ()), ((1, 1, 1), ()),
    ((), (2,)), ((1,), (2,)), ((2,), (1,)), ((3,), (1,)), ((), (2, 1)), ((), (3,)), ((2,), (2,)),
    ((1,), (1, 1)), ((2, 1), (1,)),
]  # fmt: skip


def random_model(seed, unit=1.0):
    """Stable poles of size about 1 / unit, well apart, with residues that matter."""
    rng = np.random.default_rng(seed)
    real, pairs = STRUCTURES[seed % len(STRUCTURES)]
    rates = rng.permutation([0.5, 1.3, 3.0]) * rng.uniform(0.85, 1.15, 3)
    tones = rng.permutation([1.2, 2.8]) * rng.uniform(0.85, 1.15, 2)
    poles, residues = [], []
    for rate, m in zip(rates, real, strict=False):
        poles.append(-rate / unit)
        sizes = rng.uniform(0.5, 2, m) * (rate / unit) ** np.arange(m)
        residues.append(sizes * rng.choice([-1, 1], m))
    for tone, m in zip(tones, pairs, strict=False):
        rate = rng.uniform(0.3, 0.8)
        sizes = rng.uniform(0.5, 2, m) * (rate / unit) ** np.arange(m)
        term = sizes * np.exp(2j * np.pi * rng.random(m))
        poles += [complex(-rate, tone) / unit, complex(-rate, -tone) / unit]
        residues += [term, term.conj()]
    return ps.ModalModel(poles, residues)


def _terms(model):
    for pole, term in zip(model.poles, model.residues, strict=True):
        for j, residue in enumerate(term):
            yield pole, j, residue


def samples(model, t):
    return sum(K * t**j / math.factorial(j) * np.exp(p * t) for p, j, K in _terms(model)).real


def derivatives(model, count, t0=0.0):
    """By Leibniz's rule."""
    values = np.zeros(count, complex)
    for p, j, K in _terms(model):
        for k in range(count):
            for i in range(min(j, k) + 1):
                power = t0 ** (j - i) / math.factorial(j - i)
                values[k] += K * math.comb(k, i) * power * p ** (k - i) * np.exp(p * t0)
    return values.real


def moments(model, count):
    """By the gamma integral."""
    return np.array(
        [
            sum(
                (-1) ** k * K * math.comb(k + j, j) / (-p) ** (k + j + 1)
                for p, j, K in _terms(model)
            ).real
            for k in range(count)
        ]
    )


def assert_same_model(found, truth, tolerance):
    assert sorted(found.multiplicities) == sorted(truth.multiplicities)
    rate = abs(truth.poles).max() or 1.0
    size = max(abs(K) / rate**j for _, j, K in _terms(truth))
    for pole, term in zip(truth.poles, truth.residues, strict=True):
        i = np.argmin(abs(found.poles - pole))
        assert abs(found.poles[i] - pole) <= tolerance * rate
        assert len(found.residues[i]) == len(term)
        errors = abs(found.residues[i] - term) / rate ** np.arange(len(term))
        assert errors.max() <= 100 * tolerance * size
