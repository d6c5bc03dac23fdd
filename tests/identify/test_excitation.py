import numpy as np
import pytest
import scipy

import pysysid as ps
from pysysid.identify.estimation.excitation import check_excitation, count_moves, excitation_problem

K = np.arange(3000)
WHITE = np.random.default_rng(0).normal(size=(3000, 2))


def records(*inputs):
    return [ps.Record(np.zeros(len(u)), u, dt=1) for u in inputs]


@pytest.mark.parametrize(
    "u",
    [
        WHITE,
        WHITE * [1e-150, 1e150],
        1e6 + WHITE[:, 0],
        WHITE[:10, 0],
        K >= 1,
        K >= 2990,
        K == 0,
        np.repeat(WHITE[:30, 0], 100),
        np.sin(1e-5 * K**2),
        scipy.signal.sosfilt(scipy.signal.butter(8, 0.01, output="sos"), WHITE[:, 0]),
        sum(np.sin(0.01 * i * K + i**2) for i in range(1, 6)),
    ],
)
def test_rich_inputs_pass(u):
    assert check_excitation(records(u), 4) is None


@pytest.mark.parametrize(
    ("u", "message"),
    [
        (np.full(50, 0.1), "'u1' is constant"),
        (5 + np.sin(0.3 * K), "order 2 only"),
        (1e-9 * np.round(np.sin(0.3 * K), 3), "order 2 only"),
        (np.sin(0.3 * K) + np.sin(0.05 * K), "order 4 only"),
        (K % 4 < 2, "order 2 only"),
        (np.c_[WHITE, 3 - 1e5 * WHITE[:, 0]], "'u1' and 'u3' move together"),
        (np.c_[WHITE[:, 0], np.sin(K)], "'u2' is persistently exciting of order 2"),
    ],
)
def test_poor_inputs_are_named(u, message):
    with pytest.warns(ps.IdentificationWarning, match=f"poor excitation.*{message}"):
        check_excitation(records(u), 4)


def test_a_short_sine_is_judged_too():
    assert "order 2 only" in excitation_problem(records(np.sin(K[:24])), 2)


def test_experiments_add_up_and_feedthrough_needs_one_more():
    sines = records(np.sin(0.3 * K), np.sin(0.7 * K))
    assert excitation_problem(sines[:1], 2) and not excitation_problem(sines, 2)
    assert "needs 5" in excitation_problem(sines, 2, feedthrough=True)


def test_moves_count_the_steps_that_matter():
    u = np.repeat([[0, 0, 5], [2, 1, 5], [0, 1.01, 5], [2, 1, 5]], 10, axis=0)
    np.testing.assert_allclose(count_moves([u, u]), [6, 2, 0], rtol=1e-3)
