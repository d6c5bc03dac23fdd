import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.twod_oracles import assert_close, random_model, roesser_loop

import pysysid as ps
from pysysid import twod
from pysysid.twod import simulation

ORDERS = [(0, 0, 1, 1), (0, 3, 1, 2), (2, 0, 2, 1), (1, 1, 1, 1), (4, 4, 1, 1), (5, 7, 3, 2)]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (20, 15), (16, 16), (17, 47), (33, 49)])
def test_follows_the_defining_equations(simd, order, shape):
    rng = np.random.default_rng(1)
    model = random_model(rng, *order)
    u = rng.standard_normal((*shape, model.n_inputs))
    edges = rng.standard_normal((shape[1], model.n_h)), rng.standard_normal((shape[0], model.n_v))
    before = [array.copy() for array in (u, *edges)]
    assert_close(model.simulate(u, *edges), roesser_loop(model, u, *edges), 1e-13)
    assert all(map(np.array_equal, before, (u, *edges)))


def test_sparse_models_skip_only_zeros(simd):
    rng = np.random.default_rng(2)
    dense = random_model(rng, 6, 6, 2, 2, norm=0.5)
    A, B, C, D = (M * (rng.random(M.shape) < 0.3) for M in (dense.A, dense.B, dense.C, dense.D))
    model, u = twod.Roesser(A, B, C, D, n_h=6), rng.standard_normal((18, 50, 2))
    assert_close(model.simulate(u), roesser_loop(model, u), 1e-13)


@pytest.mark.parametrize("order", ORDERS)
def test_any_grouping_of_rows_gives_the_same_bits(simd, order, monkeypatch):
    rng = np.random.default_rng(3)
    model = random_model(rng, *order)
    u = rng.standard_normal((70, 90, model.n_inputs))
    xh0, xv0 = rng.standard_normal((90, model.n_h)), rng.standard_normal((70, model.n_v))
    whole = model.simulate(u, xh0, xv0)

    rows = twod.RowSimulator(model, 90, xh0)
    assert np.array_equal(list(map(rows.step, u, xv0)), whole)
    rows.reset()
    strips = [rows.run(u[part], xv0[part]) for part in np.split(np.arange(70), [5, 5, 40])]
    assert np.array_equal(np.concatenate(strips), whole)
    assert rows.row == 70
    monkeypatch.setattr(simulation, "_BLOCK_WORK", 1)
    assert np.array_equal(model.simulate(u, xh0, xv0), whole)


def test_row_simulator_resumes_from_a_copy_or_file(tmp_path):
    rng = np.random.default_rng(4)
    model, u = random_model(rng, 2, 2), rng.standard_normal((6, 9))
    rows = twod.RowSimulator(model, 9)
    rows.run(u[:3])
    held = rows.xh
    ps.save(rows, tmp_path / "rows.json")
    twins = copy.copy(rows), pickle.loads(pickle.dumps(rows)), ps.load(tmp_path / "rows.json")
    for twin in (*twins, rows):
        assert np.array_equal(twin.xh, held)
        assert np.array_equal(twin.run(u[3:]), model.simulate(u)[3:])
    assert not np.array_equal(rows.xh, held)


def test_failed_row_changes_nothing():
    rows = twod.RowSimulator(twod.Roesser([[10.0]], [1.0], [1.0], n_h=1), 2)
    rows.step([1.0, 1e308])
    with pytest.raises(ps.NumericalError, match="row i = 1"):
        rows.step([0.0, 0.0])
    with pytest.raises(ValueError, match="u must be finite"):
        rows.step([0.0, np.nan])
    with pytest.raises(ValueError, match=r"u must be one row, of shape \(2, 1\); got \(3,\)"):
        rows.step([0.0, 0.0, 0.0])
    with pytest.raises(ValueError, match="rows of length 2"):
        rows.run(np.zeros((2, 3)))
    assert (rows.row, rows.xh.tolist()) == (1, [[1.0], [1e308]])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("place", [(0, 0), (8, 30), (15, 59), (19, 5)])
def test_a_bad_pixel_is_named_even_if_the_model_ignores_it(simd, bad, place):
    model = twod.Roesser(np.eye(2) / 2, [[1, 0], [1, 0]], [1, 1], n_h=1)
    u = np.zeros((20, 60, 2))
    u[place][1] = bad
    with pytest.raises(ValueError, match=rf"u\[{place[0]}, {place[1]}, 1\] is {bad}"):
        model.simulate(u)


def test_overflow_names_its_row(simd):
    model = twod.Roesser([[1e10]], [1.0], [1.0], n_h=1)
    with pytest.raises(ps.NumericalError, match="overflows") as caught:
        model.simulate(np.ones((64, 64)))
    assert caught.value.step == 32


def test_decay_ends_at_zero_and_leaves_the_rounding_mode_alone(simd):
    tail = twod.Roesser([[0.7]], [1.0], [1.0], n_h=0).impulse((1, 2500))[0, -1]
    assert abs(tail) < np.finfo(float).tiny
    assert np.float64(np.finfo(float).tiny) / 4 > 0


def test_takes_any_real_array():
    model = random_model(np.random.default_rng(5), 2, 1)
    u = np.arange(360).reshape(18, 20) % 7
    wanted = model.simulate(u.astype(float))
    locked = u.astype(float)
    locked.flags.writeable = False
    strided = np.repeat(u, 2, axis=1).astype(float)[:, ::2]
    for given in (
        u.tolist(),
        u.astype("u1"),
        u.astype("f4"),
        np.asfortranarray(u),
        strided,
        locked,
    ):
        assert np.array_equal(model.simulate(given), wanted)
    assert wanted.shape == (18, 20)
    assert model.simulate(u[:, :, None]).shape == (18, 20, 1)
    assert model.simulate(np.empty((0, 4))).shape == (0, 4)
    assert model.simulate(np.empty((4, 0))).shape == (4, 0)


def test_refuses_what_does_not_fit():
    model, u = random_model(np.random.default_rng(6), 2, 1), np.ones((3, 4))
    with pytest.raises(ValueError, match=r"u must have shape \(I, J\).*got shape \(4,\)"):
        model.simulate(u[0])
    with pytest.raises(ValueError, match=r"xh0 must have shape \(4, 2\); got shape \(2,\)"):
        model.simulate(u, xh0=[1.0, 2.0])
    with pytest.raises(ValueError, match=r"xv0 must have shape \(3, 1\)"):
        model.simulate(u, xv0=np.ones(4))
    with pytest.raises(TypeError, match="complex"):
        model.simulate(u * 1j)
    with pytest.raises(ValueError, match="u must be finite"):
        model.simulate(np.ma.masked_equal(u, 1))
    with pytest.raises(ValueError, match=r"\(I, J, 2\)"):
        random_model(np.random.default_rng(6), 1, 1, 2).simulate(u)


def test_threads_share_a_model():
    rng = np.random.default_rng(7)
    model, images = random_model(rng, 3, 3), rng.standard_normal((8, 100, 100))
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(model.simulate, images))
    assert np.array_equal(found, list(map(model.simulate, images)))
