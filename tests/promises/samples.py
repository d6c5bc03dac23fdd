"""Every kind of object that a user can hold, made through the public API alone.

The releases' pickles name this module's classes and functions, so those cannot move.
"""

import functools

import numpy as np
from support import saved_samples
from support.saved_samples import IMAGE, PAIRS, U, Y, after, linear, pendulum, quadratic

import pysysid as ps
from pysysid import twod


class Tracker(ps.KalmanFilter):
    def __init__(self, label):
        super().__init__(linear(), None, 1.0)
        self.label = label


class Swing(ps.UnscentedKalmanFilter):
    def __init__(self, label):
        super().__init__(pendulum(), [0, 0], 1.0)
        self.label = label


class Gain(ps.RecursiveLeastSquares):
    def __init__(self, label):
        super().__init__(1)
        self.label = label


class Lag(ps.StateSpace):
    def __init__(self, pole):
        super().__init__(pole, 1.0, dt=0.1)


def decay(x, u):
    return [0.8 * x[0] + 0.2 * u[0]]


def sensor(x, u):
    return [x[0]]


def untraced():
    return ps.NonlinearModel(decay, sensor, n_states=1, n_inputs=1, dt=0.1, Q=1, R=1, trace=False)


def lag(theta):
    return ps.StateSpace(theta[0], theta[1], dt=0.1, Q=1e-6, R=4e-4)


def record(start=0, stop=200):
    return ps.Record(Y, U, dt=0.1)[start:stop]


def kalman():
    return ps.KalmanFilter(linear(), [1, 0], 2.0, gate=4)


def hermite():
    return ps.HermiteFilter(quadratic(), 0, 1)


def impulse(**options):
    t = 0.1 * np.arange(60)
    w = (1 + 2 * t) * np.exp(-t) + 1e-4 * np.sin(1.7 * np.arange(60) ** 2)
    return ps.realize_impulse(w, dt=0.1, **options)


def plant():
    A = [[0.6, 0.5, 0], [0, 0.93, 0.29], [0.14, -0.29, 0.93]]
    return twod.Roesser(A, [[1, 0], [0, 0], [0, 1]], [[1, 0, 0], [0, 1, 0]], n_h=1)


def match():
    given = twod.TransferFunction.from_z([[0.5], [1]], [[0, -0.25], [-0.25, 1]])
    target = twod.TransferFunction.from_z([[1], [2]], [[0.0625, -0.25], [-0.125, 1]])
    return twod.match_model(given, target)


def separable():
    return twod.TransferFunction([[1, 0.3], [0.2, 0.5]], np.outer([1, -0.5], [1, -0.25]))


SHORT = Y[:12], U[:12]
MANY = Y[:24].reshape(2, 12, 1), U[:24].reshape(2, 12, 1)

# Named "function" or "function-variant", after what returns them.
RESULTS = {
    "fit_state_space": lambda: ps.fit_state_space(record(), 1),
    "fit_state_space-prediction": lambda: ps.fit_state_space(
        [record(0, 100), record(100, 200)], 1, focus="prediction"
    ),
    "fit_transfer_function": lambda: ps.fit_transfer_function(record(), 1),
    "fit_transfer_function-discrete": lambda: ps.fit_transfer_function(
        record(), 1, continuous=False
    ),
    "fit_arx": lambda: ps.fit_arx(record(), 1, 1),
    "fit_arx-armax": lambda: ps.fit_arx(record(), 1, 1, nc=1),
    "fit_noise": lambda: ps.fit_noise(ps.StateSpace(0.8, 0.19, dt=0.1), record()),
    "fit_parameters": lambda: ps.fit_parameters(lag, [0.7, 0.3], record(), names=["a", "b"]),
    "fit_nonlinear": lambda: ps.fit_nonlinear(record(), 1, kind="wiener"),
    "realize_impulse": impulse,
    "realize_impulse-given": lambda: impulse(multiplicities=[2]),
    "realize_derivatives": lambda: ps.realize_derivatives([0, 1, -2, 3, -4, 5]),
    "realize_moments": lambda: ps.realize_moments(
        ps.impulse_moments(np.exp(-0.01 * np.arange(6000)), dt=0.01, count=4), order=1
    ),
    "realize_markov": lambda: ps.realize_markov(ps.estimate_markov(record(), 20), dt=0.1, order=1),
    "candidates": lambda: impulse().candidates[0],
    "compare": lambda: ps.compare(lag([0.8, 0.2]), record()),
    "compare-prediction": lambda: ps.compare(lag([0.8, 0.2]), record(), horizon=3),
    "residuals": lambda: ps.residuals(lag([0.8, 0.2]), record()),
    "modes": lambda: ps.fit_arx(record(), 2, 1).modes(),
    "steady_state": lambda: linear().steady_state(),
    "filter": lambda: kalman().filter(*SHORT),
    "filter-nonlinear": lambda: ps.UnscentedKalmanFilter(pendulum(), [0, 0], 1).filter(*SHORT),
    "filter-hermite": lambda: hermite().filter(*SHORT),
    "filter-particle": lambda: ps.ParticleFilter(quadratic(), 0, 0.1, particles=40).filter(*SHORT),
    "smooth-particle": lambda: ps.ParticleFilter(quadratic(), 0, 0.1, particles=40).smooth(*SHORT),
    "filter_many": lambda: kalman().filter_many(*MANY),
    "smooth": lambda: kalman().smooth(*SHORT),
    "forecast": lambda: kalman().forecast(5, U[:5]),
    "run": lambda: ps.RecursiveARX(1, 1, dt=0.1).run(Y[:30], U[:30]),
    "run-coefficients": lambda: ps.CoefficientEstimator(2, 1, dt=0.1).run(PAIRS[:30], U[:30]),
    "twod.stability": lambda: saved_samples.roesser().stability(),
    "twod.gramians": lambda: twod.realize(separable()).gramians(),
    "twod.reduce": lambda: twod.reduce(separable(), 1, 1),
    "twod.realize_kernel": lambda: twod.realize_kernel(IMAGE, 1, 1),
    "twod.invert": lambda: twod.invert(separable()),
    "twod.deconvolve": lambda: twod.deconvolve(separable(), IMAGE),
    "twod.design_observer": lambda: twod.design_observer(plant(), [], [0.3]),
    "twod.match_model": match,
    "twod.design_orders": lambda: twod.design_orders(plant()),
    "twod.design_orders-primal": lambda: twod.design_orders(plant()).primal,
    "twod.place_compensator": lambda: twod.place_compensator(plant(), [0.5], [0.5, 0.6, 0.7]),
    "twod.place_observer": lambda: twod.place_observer(plant(), [0.5], [0.6, 0.7], [], [0.3]),
}

OBJECTS = saved_samples.SAMPLES | {
    "NonlinearModel-untraced": untraced,
    "UnscentedKalmanFilter-untraced": lambda: after(5, ps.UnscentedKalmanFilter(untraced(), 0, 1)),
    "NumericalError": lambda: ps.NumericalError("P is not finite", 7),
    "DesignError": lambda: ps.DesignError("the directions stay coupled", "coupled"),
    "IdentificationWarning": lambda: ps.IdentificationWarning("the input is constant"),
}

SUBCLASSES = {
    "subclass-KalmanFilter": lambda: after(5, Tracker("left")),
    "subclass-UnscentedKalmanFilter": lambda: after(5, Swing("left")),
    "subclass-RecursiveLeastSquares": lambda: after(5, Gain("left")),
    "subclass-StateSpace": lambda: Lag(0.5),
}

EVERYTHING = RESULTS | OBJECTS | SUBCLASSES


@functools.cache
def sample(name):
    """Shared between tests: look, but take no step."""
    return EVERYTHING[name]()
