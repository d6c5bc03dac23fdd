import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support.twod_oracles import (
    assert_close,
    assert_same_transfer,
    difference_equation,
    monic,
    pulse,
    random_model,
    random_separable,
    rescaled,
)

import pysysid as ps
from pysysid import twod


def lyapunov_gramians(model):
    """W_h, K_h, W_v, K_v for A12 = 0."""
    solve, n = scipy.linalg.solve_discrete_lyapunov, model.n_h
    A11, A21, A22 = model.A[:n, :n], model.A[n:, :n], model.A[n:, n:]
    B1, B2, C1, C2 = model.B[:n], model.B[n:], model.C[:, :n], model.C[:, n:]
    W1, K2 = solve(A11, B1 @ B1.T), solve(A22.T, C2.T @ C2)
    return (
        W1,
        solve(A11.T, C1.T @ C1 + A21.T @ K2 @ A21),
        solve(A22, B2 @ B2.T + A21 @ W1 @ A21.T),
        K2,
    )


def hankel_values(h, count):
    half = len(h) // 2
    columns = [h[k + 1 : k + half].ravel() for k in range(half)]
    return np.linalg.svd(np.transpose(columns), compute_uv=False)[:count]


def gaussian(size, width, skew=0.0):
    i, j = np.indices((size, size)) - size // 2
    kernel = np.exp(-(i * i + j * j + 2 * skew * i * j) / (2 * width**2))
    return kernel / kernel.sum()


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 4), (4, 3), (0, 2), (3, 0)])
def test_canonical_form_has_the_response_of_the_difference_equation(n, m):
    tf = random_separable(np.random.default_rng(1), n, m)
    model = twod.realize(tf)
    assert (model.n_h, model.n_v) == (n, m)
    assert not model.A[:n, n:].any()
    assert_close(model.impulse((9, 9)), difference_equation(tf.num, tf.den, pulse((9, 9))))


@pytest.mark.parametrize("seed", range(8))
def test_balanced_and_minimum_noise_forms(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 6, 2)
    tf = random_separable(rng, n, m)
    h = tf.impulse((100, 100))
    sigma_h, sigma_v = hankel_values(h, n), hankel_values(h.T, m)

    balanced = twod.realize(tf, form="balanced")
    assert_close(balanced.impulse((100, 100)), h)
    wanted = map(np.diag, (sigma_h, sigma_h, sigma_v, sigma_v))
    for gramian, sigma in zip(lyapunov_gramians(balanced), wanted, strict=True):
        assert_close(gramian, sigma, 1e-9)

    quiet = twod.realize(tf, form="min_noise")
    assert_close(quiet.impulse((100, 100)), h)
    W_h, K_h, W_v, K_v = lyapunov_gramians(quiet)
    assert_close(np.append(np.diag(W_h), np.diag(W_v)), np.ones(n + m))
    least = sigma_h.sum() ** 2 / n + sigma_v.sum() ** 2 / m
    assert_close(np.trace(K_h) + np.trace(K_v), least, 1e-9)
    assert_close(quiet.gramians().noise_gain, least, 1e-9)
    assert twod.realize(tf).gramians().noise_gain >= least * (1 - 1e-9)


def test_gramians_in_either_orientation():
    model = random_model(np.random.default_rng(2), 3, 2, 2, 2, separable=True)
    found, swapped = model.gramians(), model.swap().gramians()
    ours = found.W_h, found.K_h, found.W_v, found.K_v
    theirs = swapped.W_v, swapped.K_v, swapped.W_h, swapped.K_h
    for first, second, wanted in zip(ours, theirs, lyapunov_gramians(model), strict=True):
        assert_close(first, wanted)
        assert_close(second, wanted)


@pytest.mark.parametrize(("order", "tolerance"), [(6, 1e-10), (8, 1e-8), (10, 1e-6)])
def test_balancing_survives_a_narrow_passband(order, tolerance):
    """The tolerances allow for the rounding of the coefficients themselves."""
    b, a = scipy.signal.butter(order, 0.1)
    model = twod.realize(twod.TransferFunction(np.outer(b, b), np.outer(a, a)), form="balanced")
    h = scipy.signal.sosfilt(scipy.signal.butter(order, 0.1, output="sos"), np.eye(200)[0])
    assert_close(model.impulse((200, 200)), np.outer(h, h), tolerance)
    W_h, K_h, W_v, K_v = lyapunov_gramians(model)
    assert_close(W_h, K_h)
    assert_close(W_v, np.diag(np.diag(K_v)))


def test_gramians_close_to_the_unit_circle():
    pole = 1 - 1e-8
    found = twod.Roesser([[pole]], [1.0], [1.0], n_h=1).gramians()
    assert_close(found.W_h, [[1 / ((1 - pole) * (1 + pole))]], 1e-7)


def test_transfer_matrices_come_back_at_their_own_order():
    model = random_model(np.random.default_rng(3), 3, 2, 2, 3, separable=True)
    for given in (model, model.swap(), model.to_transfer_function()):
        balanced = twod.realize(given, form="balanced")
        assert len(balanced.A) == 5
        assert_same_transfer(balanced, given.to_roesser())


def test_idle_states_are_dropped_with_a_warning():
    tf = twod.TransferFunction(np.outer([1, -0.3], [1, 2]), np.outer(monic([0.3, 0.6]), [1, 0.5]))
    with pytest.warns(ps.IdentificationWarning, match=r"\(2, 1\) to \(1, 1\)"):
        model = twod.realize(tf, form="balanced")
    assert_same_transfer(model, tf.to_roesser())


def test_balancing_names_the_condition_that_fails():
    for den, reason, message in (
        ([[1, -0.4], [-0.5, 0.08]], "not_separable", "norms"),
        (np.outer([1, -0.5], [1, -1.25]), "unstable", "A22 has spectral radius 1.25"),
    ):
        tf = twod.TransferFunction(1, den)
        with pytest.raises(ps.DesignError, match=message) as caught:
            twod.realize(tf, form="min_noise")
        assert caught.value.reason == reason
        with pytest.raises(ps.DesignError, match=message):
            twod.reduce(tf, 1, 1)
    with pytest.raises(ValueError, match="form must be one of"):
        twod.realize(tf, form="modal")


@pytest.mark.parametrize("channels", [(1, 1), (2, 2)])
@pytest.mark.parametrize("seed", range(4))
def test_truncation_is_stable_and_measures_its_error(seed, channels):
    model = random_model(np.random.default_rng(seed), 5, 4, *channels, separable=True, norm=0.99)
    reduced = twod.reduce(model, 3, 2)
    assert (reduced.model.n_h, reduced.model.n_v) == (3, 2)
    assert reduced.model.is_stable()
    h = model.impulse((128, 128))
    miss = (h - reduced.model.impulse((128, 128))).reshape(128, 128, *channels)
    assert_close(reduced.relative_error, np.linalg.norm(miss) / np.linalg.norm(h), 1e-8)
    sampled = np.linalg.svd(np.fft.rfft2(miss, axes=(0, 1)), compute_uv=False).max()
    assert sampled * (1 - 1e-6) <= reduced.error <= sampled * 1.02


def test_error_finds_a_narrow_resonance():
    pole = 0.9999 * np.exp(1.234j)
    tf = twod.TransferFunction(1e-4, np.outer(monic([pole, pole.conjugate()]), [1, -0.5]))
    near = np.linspace(1.233, 1.235, 2001)
    assert_close(
        twod.reduce(tf, 0, 0).error, abs(tf.frequency_response(near, 0) - 1e-4).max(), 1e-4
    )


def test_truncation_does_not_depend_on_units():
    model = random_model(np.random.default_rng(5), 3, 3, separable=True)
    plain = twod.reduce(model, 2, 1)
    other = twod.reduce(rescaled(model, [1e9, 1, 1e-9, 1e5, 1e-7, 1], 1e10, 1e-10), 2, 1)
    assert_close(other.sigma_v * 1e20, plain.sigma_v)
    assert_close(other.error * 1e20, plain.error, 1e-6)
    with pytest.raises(ValueError, match="n_v must be at most 3"):
        twod.reduce(model, 2, 4)


def test_kernel_of_a_recursive_filter_gives_the_filter_back():
    tf = random_separable(np.random.default_rng(6), 3, 2)
    found = twod.realize_kernel(tf.impulse((50, 50)))
    assert (found.model.n_h, found.model.n_v) == (3, 2)
    assert_same_transfer(found.model, tf.to_roesser(), 1e-8)


def test_kernel_that_is_no_product():
    kernel = gaussian(25, 3.0, skew=0.4)
    fits = [twod.realize_kernel(kernel, order, order) for order in (3, 5, 8, 30)]
    assert np.all(np.diff([fit.error for fit in fits]) < 0)
    assert fits[-1].error < 1e-11
    automatic = twod.realize_kernel(kernel)
    assert automatic.model.n_h <= 10
    assert automatic.error < 3e-3
    u = np.random.default_rng(7).standard_normal((60, 60))
    miss = automatic.model.simulate(u) - scipy.signal.convolve2d(u, kernel)[:60, :60]
    assert np.linalg.norm(miss) <= automatic.error * np.linalg.norm(u)


@pytest.mark.parametrize(
    "kernel", [[[2.0]], np.zeros((3, 3)), [[1, 2, 3]], np.eye(3), np.arange(24).reshape(2, 3, 2, 2)]
)
def test_small_kernels_are_realized_exactly(kernel):
    found = twod.realize_kernel(kernel)
    assert_close(found.model.impulse(np.shape(kernel)[:2]), kernel)
    assert found.relative_error < 1e-12


def test_kernel_must_be_an_image():
    with pytest.raises(ValueError, match=r"h must have shape \(I, J\)"):
        twod.realize_kernel([1, 2, 3])


@pytest.mark.parametrize("swapped", [False, True])
def test_a_transfer_matrix_gets_its_least_order_whichever_block_is_zero(swapped):
    rng = np.random.default_rng(0)
    A = np.tril(0.3 * rng.standard_normal((5, 5)))
    model = twod.Roesser(A, rng.standard_normal((5, 2)), rng.standard_normal((2, 5)), n_h=3)
    model = model.swap() if swapped else model
    found = twod.realize(model.to_transfer_function(), form="balanced")
    assert (found.n_h, found.n_v) == (model.n_h, model.n_v)
    np.testing.assert_allclose(found.impulse((8, 8)), model.impulse((8, 8)), atol=1e-11)


def test_a_kernel_with_cut_off_tails_still_gets_a_low_order():
    i, j = np.indices((21, 21)) - 10
    h = np.exp(-(i**2 + i * j + j**2) / 20)
    found = twod.realize_kernel(h)
    assert max(found.model.n_h, found.model.n_v) <= 8
    assert found.relative_error < 0.01
    assert twod.realize_kernel(h, tolerance=1e-4).model.n_h == 20
