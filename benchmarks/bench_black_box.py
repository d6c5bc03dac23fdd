"""`fit_nonlinear` on measured sets, beside jax-sysid and sysidentpy.

jax-sysid pins an older jax than the other peers use, so install these two by hand:
pip install --no-deps jax-sysid jaxopt diffrax equinox lineax optimistix sysidentpy
"""

import contextlib
import io
import itertools
import sys
import time
import warnings

from harness import Table, report

# isort: split
import numpy as np
from nonlinear_sets import SETS, SETTING, Benchmark

import pysysid as ps
from pysysid.identify.estimation.signals import Signals
from pysysid.identify.nonlinear.model import standard_system

MOST_SECONDS, SPEED_UP = 120, 10
# jax-sysid stops when its training error is within this factor of ours, or after this many times
# our time.
EQUAL, PATIENCE = 1.1, 12
UNITS, ADAM_STEPS, LBFGS_STEPS = 8, 200, 1000
LAGS, DEGREES, NAMES = (2, 3, 4, 5), (2, 3), ["silverbox", "tanks"]


def by_jax_sysid(
    benchmark: Benchmark, fit: ps.NonlinearFit, goal: float, allowed: float
) -> tuple[np.ndarray, float, bool]:
    """Its test errors, its CPU seconds, and whether its training error reached the `goal`."""
    import jax.numpy as jnp
    from jax_sysid.models import Model

    signals, rng = Signals.of(benchmark.training), np.random.default_rng(0)
    linear = ps.fit_state_space(benchmark.training, n := fit.order - fit.drift_states)
    system, ((u, y),) = standard_system(linear.model, n, signals), signals.runs
    M, spread = system.parts[0], system.path([u], np.zeros((1, n))).r[:, :n].std(axis=0)
    M = M * np.append(spread, [1, 1]) / np.append(spread, 1)[:, None]

    def image(x: jnp.ndarray, u: jnp.ndarray, parameters: list[jnp.ndarray]) -> jnp.ndarray:
        M, E, W = parameters
        r = jnp.concatenate([x, u])
        return M @ r + E @ jnp.tanh(W @ r)

    model = Model(
        n,
        1,
        2,
        lambda x, u, params: image(x, u, params)[:n],
        lambda x, u, params: image(x, u, params)[n:],
    )
    model.init([M, np.zeros((n + 1, UNITS)), 0.3 * rng.normal(size=(UNITS, n + 2))])
    model.loss(rho_x0=1e-9, rho_th=0.1 * goal**2 / len(y))
    start, adam, reached = time.process_time(), ADAM_STEPS, False
    while not reached and time.process_time() - start < allowed:
        model.optimization(1e-4, adam, LBFGS_STEPS, iprint=-1)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            model.fit(y, u)
        adam, reached = 0, np.sqrt(np.mean((model.predict(model.x0, u)[0] - y) ** 2)) <= goal
    seconds, simulated = time.process_time() - start, []
    for test in benchmark.tests:
        u = np.column_stack([signals.input_units.standardised(test.u), np.ones(len(test))])
        y = signals.output_units.standardised(test.y)
        x0 = model.learn_x0(u[:SETTING], y[:SETTING], verbosity=False, LBFGS_refinement=True)
        centre, scale, _ = signals.output_units
        simulated.append(centre + scale * np.reshape(model.predict(x0, u)[0], (-1, 1)))
    return benchmark.errors(simulated), seconds, bool(reached)


def by_sysidentpy(benchmark: Benchmark) -> tuple[np.ndarray, float]:
    """Of the lags and degree that simulate the training record best."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    def simulated(model: FROLS, record: ps.Record) -> np.ndarray:
        return model.predict(X=np.array(record.u), y=np.array(record.y[: model.max_lag]))

    training, start, tried = benchmark.training[0][:10_000], time.process_time(), []
    for lags, degree in itertools.product(LAGS, DEGREES):
        options = {"estimator": LeastSquares(), "basis_function": Polynomial(degree=degree)}
        model = FROLS(ylag=lags, xlag=lags, n_terms=5 * lags, order_selection=False, **options)
        model.fit(X=np.array(training.u), y=np.array(training.y))
        error = np.mean((simulated(model, training) - training.y) ** 2)
        tried.append((np.nan_to_num(error, nan=np.inf), model))
    seconds, best = time.process_time() - start, min(tried, key=lambda pair: pair[0])[1]
    return benchmark.errors([simulated(best, test) for test in benchmark.tests]), seconds


def words(errors: np.ndarray) -> str:
    return " / ".join(f"{error:.3g}" if np.isfinite(error) else "diverges" for error in errors)


def race(names: list[str]) -> Table:
    table = Table("black-box", ["Set", "Tool", "Test error", "CPU, s", "Over pysysid's time"])
    for name in names:
        benchmark, start = SETS[name](), time.process_time()
        fit = ps.fit_nonlinear(benchmark.training, workers=1)
        ours = time.process_time() - start
        verdict = table.at_most(ours, MOST_SECONDS)
        table.add(name, "pysysid", words(benchmark.errors_of(fit.model)), verdict, "")

        goal = EQUAL * (1 - ps.compare(fit.model, benchmark.training).fit.item() / 100)
        errors, theirs, reached = by_jax_sysid(benchmark, fit, goal, PATIENCE * ours)
        ratio = (
            table.ratio(theirs / ours, SPEED_UP) if name == "silverbox" else f"{theirs / ours:.2g}x"
        )
        table.add("", "jax-sysid", words(errors), theirs, ratio + ", not there yet" * (not reached))

        errors, theirs = by_sysidentpy(benchmark)
        table.add("", "sysidentpy", words(errors), theirs, f"{theirs / ours:.2g}x")
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report(race([word for word in sys.argv[1:] if word in NAMES] or NAMES))
