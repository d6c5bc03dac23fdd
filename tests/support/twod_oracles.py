"""Plain recursions and random systems for the tests of pysysid.twod."""

import numpy as np
import scipy.linalg
import scipy.signal

from pysysid import twod


def assert_close(found, wanted, tolerance=1e-10):
    """Equal shapes, and errors small beside the largest wanted entry."""
    wanted = np.asarray(wanted)
    assert np.shape(found) == wanted.shape
    assert abs(found - wanted).max(initial=0) <= tolerance * abs(wanted).max(initial=0)


def roesser_loop(model, u, xh0=None, xv0=None):
    """The defining equations, pixel by pixel; u is (I, J, q)."""
    rows, columns = u.shape[:2]
    xh = np.zeros((columns, model.n_h)) if xh0 is None else np.array(xh0)
    xv = np.zeros((rows, model.n_v)) if xv0 is None else np.array(xv0)
    y = np.empty((rows, columns, model.n_outputs))
    for i, j in np.ndindex(rows, columns):
        x = np.append(xh[j], xv[i])
        y[i, j] = model.C @ x + model.D @ u[i, j]
        xh[j], xv[i] = np.split(model.A @ x + model.B @ u[i, j], [model.n_h])
    return y


def difference_equation(num, den, u):
    """The y with den * y = num * u, at rest, for scalar coefficients."""
    forced = scipy.signal.convolve2d(u, num)
    y = np.zeros(u.shape)
    for i, j in np.ndindex(u.shape):
        past = y[i::-1, j::-1][: len(den), : den.shape[1]]
        y[i, j] = (forced[i, j] - np.sum(past * den[: len(past), : past.shape[1]])) / den[0, 0]
    return y


def pulse(shape):
    u = np.zeros(shape)
    u[0, 0] = 1.0
    return u


def transfer_at(model, z1, z2):
    """H (p, q) at one point, by its definition."""
    Z = np.diag([z1] * model.n_h + [z2] * model.n_v)
    return model.C @ np.linalg.solve(Z - model.A, model.B) + model.D


def assert_same_transfer(first, second, tolerance=1e-9):
    for z1, z2 in ((1.3j, 0.9 - 0.8j), (-1.1 + 0.2j, 1.2 + 0.1j), (2.0 + 1j, -1.5j)):
        assert_close(transfer_at(first, z1, z2), transfer_at(second, z1, z2), tolerance)


def random_model(rng, n_h, n_v, q=1, p=1, *, separable=False, norm=0.9):
    """A contraction, and so stable, if norm < 1."""
    n = n_h + n_v
    A = rng.standard_normal((n, n))
    if separable:
        A[:n_h, n_h:] = 0.0
    A *= norm / np.linalg.norm(A, 2) if n else 1.0
    B, C, D = (rng.standard_normal(shape) for shape in ((n, q), (p, n), (p, q)))
    return twod.Roesser(A, B, C, D, n_h=n_h)


def random_plant(rng, sizes=(3, 3), inputs=(1, 2), outputs=(1, 2), cyclic=True):
    """Fit for primal pole placement, but disguised by feedback and by rotations."""
    (n, m), q, p = sizes, sum(inputs), sum(outputs)
    A = rng.standard_normal((n + m, n + m)) / 2
    B, C = rng.standard_normal((n + m, q)), rng.standard_normal((p, n + m))
    A[:n, n:], B[:n, inputs[0] :], C[: outputs[0], n:] = 0.0, 0.0, 0.0
    if cyclic:
        A += B @ rng.standard_normal((q, p)) @ C / 4
    else:
        A[n:, n:] = np.diag([1.2, 1.2, *rng.standard_normal(m - 2)])
    Th, Tv, U, V = (np.linalg.qr(rng.standard_normal((k, k))).Q for k in (n, m, q, p))
    T = scipy.linalg.block_diag(Th, Tv)
    return twod.Roesser(T @ A @ T.T, T @ B @ U, V @ C @ T.T, n_h=n)


def rescaled(model, states, inputs=1.0, outputs=1.0):
    """The model for the variables states * x, inputs * u and outputs * y."""
    states, outputs = np.reshape(states, (-1, 1)), np.reshape(outputs, (-1, 1))
    A, B = states * model.A / states.T, states * model.B / inputs
    C, D = outputs * model.C / states.T, outputs * model.D / inputs
    return twod.Roesser(A, B, C, D, n_h=model.n_h)


def random_poles(rng, count, radius=0.8):
    pairs = radius * np.sqrt(rng.random(count // 2)) * np.exp(1j * np.pi * rng.random(count // 2))
    return np.concatenate([pairs, pairs.conj(), rng.uniform(-radius, radius, count % 2)])


def monic(roots):
    return np.atleast_1d(np.poly(roots)).real


def assert_polynomial(A, n_h, phi_h, phi_v, tolerance):
    """det(diag(z1 I, z2 I) - A) is phi_h(z1) phi_v(z2), for descending coefficients."""
    for z1, z2 in ((1.5j, 1.2 - 0.9j), (-1.4 + 0.5j, 1.5), (1.5, -1.5)):
        found = np.linalg.det(np.diag([z1] * n_h + [z2] * (len(A) - n_h)) - A)
        assert_close(found, np.polyval(phi_h, z1) * np.polyval(phi_v, z2), tolerance)


def loop_around(plant, controller):
    """(A, n_h) of the plant under u = controller(y), horizontal states first."""
    A, B, C, c = plant.A, plant.B, plant.C, controller
    whole = np.block([[A + B @ c.D @ C, B @ c.C], [c.B @ C, c.A]])
    n = len(A)
    order = np.r_[: plant.n_h, n : n + c.n_h, plant.n_h : n, n + c.n_h : len(whole)]
    return whole[np.ix_(order, order)], plant.n_h + c.n_h


def random_invertible(rng):
    """The first term dominates, so the inverse is stable. Returns it with (M, N)."""
    M, N = rng.integers(0, 3), rng.integers(0, 4)
    num = rng.uniform(-1, 1, (M + 3, 5)) * (rng.random((M + 3, 5)) < 0.4)
    num[:M], num[M, :N] = 0.0, 0.0
    num[M, N] = 2 * abs(num).sum() + 0.1
    return twod.TransferFunction(num, [[1.0, -0.3], [-0.2, 0.1]]), (M, N)


def matching_problem(rng, degree):
    """A plant, and the target that random compensators of this degree make of it."""
    b, a = rng.standard_normal((3, 2)), np.outer([1, -0.5, 0.1], [1, 0.3])
    b[0, 0] = 0.0
    g, k = rng.standard_normal((2, 1, degree + 1))
    d = monic(random_poles(rng, degree, 0.6))[None]
    target = (
        scipy.signal.convolve2d(b, g),
        scipy.signal.convolve2d(a, d) - scipy.signal.convolve2d(b, k / 50),
    )
    return twod.TransferFunction(b, a), twod.TransferFunction(*target)


def random_separable(rng, n, m):
    den = np.outer(*(monic(random_poles(rng, order, 0.6)) for order in (n, m)))
    return twod.TransferFunction(rng.standard_normal((n + 1, m + 1)), den)


def regularised(model, y, weight):
    """The u that minimises |y - H u|^2 + weight |D u|^2, by dense least squares."""
    shape = (*y.shape[:2], model.n_inputs)[: y.ndim]
    (rows, columns), pulses = y.shape[:2], np.eye(np.prod(shape)).reshape(-1, *shape)
    H = np.transpose([model.simulate(u).ravel() for u in pulses])
    along_h, along_v = np.diff(np.eye(rows), axis=0), np.diff(np.eye(columns), axis=0)
    D = np.vstack([np.kron(along_h, np.eye(columns)), np.kron(np.eye(rows), along_v)])
    D = np.kron(D, np.sqrt(weight) * np.eye(model.n_inputs))
    stacked = np.vstack([H, D])
    return np.linalg.lstsq(stacked, np.append(y, np.zeros(len(D))))[0].reshape(shape)
