"""A probability density as a Gaussian times a series of Hermite polynomials."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks, _config
from .._base import Immutable, Stored, brief
from .._checks import Array
from .._errors import warn
from .._native.hermite_terms import Terms, cholesky
from . import cubature, line, positive
from .terms import Index, by_index, count, multi_index, place, table

# The density is zero this many standard deviations out, in any units. Going no farther keeps
# its polynomial from overflowing.
FARTHEST = 1e3

# Sampling gives up when it would keep fewer of its proposals than this.
LEAST_ACCEPTANCE = 1e-5

FITS = ("auto", "moments", "likelihood")


class HermiteDensity(Immutable, Stored):
    """A Gaussian density times a Hermite series, which adds skew and heavy or light tails.

    In n dimensions::

        p(x) = N(x; mean, cov) (1 + sum of c[a] He_a(z)),    z = inv(L) (x - mean)

    L is the lower Cholesky factor of `cov`, and He_a(z) is the product of the probabilists'
    Hermite polynomials He_a[k](z[k]). The sum starts at degree 3, so `mean` and `cov` are
    exact. In one dimension, c[3] is the skewness over 6 and c[4] the excess kurtosis over 24.
    A truncated series can dip below zero: see `negative_mass`.

    Parameters
    ----------
    mean : (n,), or a number
    cov : a scalar, a diagonal or a matrix (n, n)
        It may be singular, but then there is no `pdf`.
    coefficients : dict, optional
        c[a] = E[He_a(z)] / a!, keyed by the multi-index a: ``{(3,): 0.061, (4,): 0.0117}``.

    Attributes
    ----------
    mean, cov : (n,), (n, n)
    order : int
        The highest degree that has a non-zero coefficient; 2 for a Gaussian.

    Examples
    --------
    Unit variance, a skewness of 0.36 and an excess kurtosis of 0.24:

    >>> density = ps.HermiteDensity(0, 1, {(3,): 0.06, (4,): 0.01})
    >>> print(density.order, f"{density.moment((3,)):.2f}")
    4 0.36
    >>> print(density.quantile([0.05, 0.5, 0.95]).round(2))
    [-1.54 -0.06  1.76]
    """

    mean: Array
    cov: Array
    order: int
    _factor: Array
    _series: Array  # a coefficient for each term of `_terms`

    def __init__(
        self,
        mean: ArrayLike,
        cov: ArrayLike,
        coefficients: Mapping[Any, float] | None = None,
    ) -> None:
        mean = _checks.vector(mean, "mean")
        if not mean.size:
            raise ValueError("mean must have at least one entry; got shape (0,)")
        cov = _checks.covariance(cov, "cov", len(mean))
        self._fill(mean, cov, _dense_series(coefficients, len(mean)))

    @classmethod
    def from_samples(
        cls,
        samples: ArrayLike,
        order: int = 4,
        *,
        weights: ArrayLike | None = None,
        method: str = "auto",
    ) -> Self:
        """A density of degree `order` with the mean and covariance of `samples` (N, n).

        Parameters
        ----------
        samples : (N, n)
            A 1-D array is one dimension.
        weights : (N,), optional
            Non-negative, at any scale.
        method : {"auto", "moments", "likelihood"}
            "moments" gives the series that has all the samples' moments up to `order`, however
            negative it is. "likelihood" gives the positive series under which the samples are
            likeliest. "auto" gives the first, unless its negative mass is over 1%; it then warns,
            and gives the second or, if that is likelier, a blend of them with less than 1%.

        Examples
        --------
        >>> errors = np.random.default_rng(0).exponential(size=2000)
        >>> ps.HermiteDensity.from_samples(errors, method="moments").negative_mass() > 0.05
        True
        >>> ps.HermiteDensity.from_samples(errors, method="likelihood").negative_mass() < 1e-3
        True
        """
        method = _checks.choice(method, "method", FITS)
        samples = _checks.series(samples, "samples")
        order = _checks.integer(order, "order", 2)
        size, dims = samples.shape
        if not 0 < dims < size:
            raise ValueError(f"samples must have more rows than columns; got shape {samples.shape}")
        share = np.ones(size) if weights is None else _checks.vector(weights, "weights", size)
        if share.min() < 0 or not share.any():
            raise ValueError("weights must be non-negative and not all zero")
        share = share / share.max()
        share /= share.sum()
        origin = samples[share.argmax()]  # so that a constant column has no spread at all
        shift = share @ (samples - origin)
        spread = samples - origin - shift
        cov = _checks.covariance((share * spread.T) @ spread, "the samples' covariance", dims)
        factor = _factor_of(cov)
        if not factor.diagonal().all():
            raise ValueError("samples must vary in every direction; their covariance is singular")
        terms, z = table(dims, order), _solve(factor, spread.T).T
        matched = cls._from_series(origin + shift, cov, terms.project(z, share, _config.simd))
        if method == "moments" or order == 2:
            return matched
        if method == "likelihood":
            return cls._from_series(matched.mean, cov, positive.likeliest_series(terms, z, share))
        if not (mass := positive.excess_negative_mass(matched)):
            return matched
        series = positive.usable_series(terms, z, share, matched._series, mass)
        warn(
            f"no series of order {order} that has these samples' moments is a density: its "
            f"negative mass is {mass:.3g}. This one has their mean and covariance, but not their "
            "higher moments. For heavy tails use a StudentT; to choose a fit yourself, pass "
            "method='likelihood' or 'moments'"
        )
        return cls._from_series(matched.mean, cov, series)

    @property
    def n_dims(self) -> int:
        """The length of x."""
        return len(self.mean)

    @property
    def coefficients(self) -> dict[Index, float]:
        """The non-zero coefficients of degree 3 and up, keyed by multi-index."""
        return by_index(self._terms, self._series, 1)

    def pdf(self, x: ArrayLike) -> Any:
        """The density at `x` (..., n), with shape (...). It is negative where the series is.

        In one dimension the last axis of `x` may be left out.
        """
        z, shape = self._standardize(x, "pdf")
        log_scale = np.log(self._factor.diagonal()).sum() + self.n_dims * math.log(2 * math.pi) / 2
        gaussian = np.exp(-np.square(z).sum(axis=1) / 2 - log_scale)
        return (gaussian * self._polynomial(np.clip(z, -FARTHEST, FARTHEST))).reshape(shape)[()]

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of being at most `x` in every coordinate; shapes as for `pdf`.

        It is the integral of `pdf`, so it can leave [0, 1] by as much as the negative mass. That
        has a closed form in one dimension, and in more if `cov` is diagonal. Otherwise it is a
        quadrature, typically right to 1e-9 up to four dimensions and to 1e-4 beyond, and less
        so where correlations exceed 0.9.
        """
        if np.count_nonzero(self.cov) > np.count_nonzero(self.cov.diagonal()):
            self._require_spread("cdf")
            points, shape = self._points(x)
            limit = FARTHEST * np.sqrt(self.cov.diagonal())
            corners = np.clip(points - self.mean, -limit, limit)
            return cubature.cdf(self._terms, self._series, self._factor, corners).reshape(shape)[()]
        if self.n_dims == 1 and not self.cov.any():
            points, shape = self._points(x)
            return (points >= self.mean).astype(float).reshape(shape)[()]
        z, shape = self._standardize(x, "cdf")
        integrals, axes = line.partial_integrals(z, self._terms.degree), np.arange(self.n_dims)
        total = np.zeros(len(z))
        for term in np.flatnonzero(self._series):
            total += self._series[term] * integrals[:, axes, self._terms.powers[term]].prod(axis=1)
        return total.reshape(shape)[()]

    def quantile(self, p: ArrayLike) -> Any:
        """The least x at which `cdf` reaches `p`, with the shape of `p`. For one dimension."""
        if self.n_dims > 1:
            raise ValueError(
                f"quantile needs one dimension; this density has {self.n_dims}. "
                "Use marginal(i).quantile(p)"
            )
        p = _checks.probabilities(p, "p")
        z = line.quantile(self._series, p) if self.cov.any() else np.zeros(p.shape)
        return (self.mean[0] + self._factor[0, 0] * z)[()]

    def marginal(self, i: int | Sequence[int]) -> Self:
        """The exact density of coordinate `i`, or of several in the order given."""
        axes = list(multi_index(i, "i"))
        if max(axes) >= self.n_dims or len(set(axes)) < len(axes):
            raise ValueError(f"i must be distinct axes from 0 to {self.n_dims - 1}; got {i!r}")
        return self if self.n_dims == 1 else self._image(axes, self.cov[np.ix_(axes, axes)])

    def moment(self, index: int | Index, *, central: bool = False) -> float:
        """E[product of x[k] ** index[k]], for n whole numbers; about the mean if `central`."""
        index = multi_index(index, "index", self.n_dims)
        axes = np.flatnonzero(index)
        if not axes.size:
            return 1.0
        # The moment-generating function is exp(mean't + t'cov t/2) times the series at L't.
        target, wanted = table(len(axes), sum(index)), place(tuple(index[k] for k in axes))
        mean = np.zeros(len(axes)) if central else self.mean[axes]
        slopes, cov = np.ascontiguousarray(self._factor[axes].T), self.cov[np.ix_(axes, axes)]
        series = self._terms.substitute(self._series, slopes, target, mean, cov)
        return float(series[wanted] * target.factorials[wanted])

    def divergence(self, other: HermiteDensity) -> float:
        """How far apart two densities are: the integral of (p - q)**2 over a Gaussian weight.

        With the same mean and covariance this is the sum of a! (c[a] - other's c[a])**2.
        Otherwise the weight has the mean and covariance of their even mixture. It is
        symmetric, and for nearby, nearly Gaussian densities it approaches Kullback's
        divergence KL(p, q) + KL(q, p).
        """
        if not isinstance(other, HermiteDensity):
            raise TypeError(f"other must be a HermiteDensity; got {type(other).__name__}")
        if other.n_dims != self.n_dims:
            raise ValueError(f"other must have {self.n_dims} dimensions; got {other.n_dims}")
        terms = max(self._terms, other._terms, key=lambda each: each.degree)
        if np.array_equal(self.mean, other.mean) and np.array_equal(self.cov, other.cov):
            return float(terms.factorials @ (self._padded(terms) - other._padded(terms)) ** 2)
        for density in (self, other):
            density._require_spread("divergence")
        half = (other.mean - self.mean) / 2
        roots = np.column_stack([self._factor, other._factor, math.sqrt(2) * half]) / math.sqrt(2)
        weight = scipy.linalg.qr(roots.T, mode="economic")[1].T
        p, q = (
            (_solve(weight, mean), _solve(weight, density._factor), density._padded(terms))
            for density, mean in ((self, -half), (other, half))
        )
        return max(_overlap(p, p, terms) - 2 * _overlap(p, q, terms) + _overlap(q, q, terms), 0.0)

    def negative_mass(self) -> float:
        """The integral of -pdf where that is positive: how far the series is from a true density.

        Exact if the series involves one axis. Otherwise it is a sum over a fixed lattice,
        typically right to 1%.
        """
        powers = self._terms.powers[np.flatnonzero(self._series)]
        axes = np.flatnonzero(powers.any(axis=0))
        if not axes.size:
            return 0.0
        terms = table(len(axes), self.order)
        series = self._series[~np.delete(self._terms.powers, axes, axis=1).any(axis=1)]
        if len(axes) == 1:
            return line.negative_mass(series)
        return cubature.negative_mass(terms, series)

    def sample(self, size: int, seed: Any = None) -> Array:
        """Draw `size` points from the positive part of the density, shape (size, n).

        `seed` is anything that `numpy.random.default_rng` takes, a generator included.
        """
        size, rng = _checks.integer(size, "size"), np.random.default_rng(seed)
        if self.order == 2:
            return self.mean + rng.standard_normal((size, self.n_dims)) @ self._factor.T
        # |He_a(z)| <= sqrt(a!) exp(z'z / 4), so a multiple of N(0, 2 I) lies above the density.
        bound = abs(self._series) @ np.sqrt(self._terms.factorials)
        acceptance = 2 ** (-self.n_dims / 2) / bound
        if acceptance < LEAST_ACCEPTANCE:
            raise ValueError("this density has too many dimensions or too large a series to sample")
        kept, missing = [np.empty((0, self.n_dims))], size
        while missing > 0:
            proposals = min(int(1.1 * missing / acceptance) + 16, 2**18)
            z = math.sqrt(2) * rng.standard_normal((proposals, self.n_dims))
            height = self._polynomial(z) * np.exp(-np.square(z).sum(axis=1) / 4)
            kept.append(z[bound * rng.random(proposals) < height])
            missing -= len(kept[-1])
        return self.mean + np.concatenate(kept)[:size] @ self._factor.T

    def plot(self) -> Any:
        """Draw the density beside its Gaussian part; returns the matplotlib figure.

        One dimension gives a curve and two give contours. More give every marginal of one
        and of two coordinates.
        """
        from ..plotting.density import plot_density

        return plot_density(self)

    def __repr__(self) -> str:
        return f"HermiteDensity(mean={brief(self.mean)}, cov={brief(self.cov)}, order={self.order})"

    @classmethod
    def _from_series(cls, mean: Array, cov: Array, series: Array) -> Self:
        """From checked arrays. The terms of `series` below degree 3 are ignored."""
        density = cls.__new__(cls)
        density._fill(mean, cov, series)
        return density

    def _fill(self, mean: Array, cov: Array, series: Array) -> None:
        dims, order, first = len(mean), 2, count(len(mean), 2)
        while series[count(dims, order) :].any():
            order += 1
        kept = np.zeros(count(dims, order) if order > 2 else 1)
        kept[0], kept[first:] = 1.0, series[first : len(kept)]
        self._set(mean=mean, cov=cov, order=order, _factor=_factor_of(cov), _series=kept)

    @property
    def _terms(self) -> Terms:
        return table(self.n_dims, self.order if self.order > 2 else 0)

    def _padded(self, terms: Terms) -> Array:
        return np.pad(self._series, (0, terms.count - len(self._series)))

    def _polynomial(self, z: Array) -> Array:
        return self._terms.evaluate(self._series, z, _config.simd)

    def _image(self, axes: list[int], cov: Array) -> Self:
        """The density of x[axes] plus whatever independent Gaussian noise makes up `cov`."""
        dims, factor = len(axes), _factor_of(cov)
        live = np.flatnonzero(factor.diagonal())
        slopes = np.zeros((self.n_dims, dims))
        if live.size:
            slopes[:, live] = _solve(factor[np.ix_(live, live)], self._factor[axes][live]).T
        target, zero = table(dims, self._terms.degree), np.zeros((dims, dims))
        series = self._terms.substitute(self._series, slopes, target, zero[0], zero)
        return self._from_series(self.mean[axes], cov, series)

    def _require_spread(self, method: str) -> None:
        if not self._factor.diagonal().all():
            raise ValueError(
                f"{method} needs a positive definite cov; this one is singular. "
                "Take the marginal of the coordinates that vary"
            )

    def _points(self, x: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        """Points as rows, and the shape of a result that has one value for each."""
        x, dims = _checks.real_array(x, "x"), self.n_dims
        if dims == 1 and (x.ndim < 2 or x.shape[-1] != 1):
            x = x[..., None]
        if x.shape[-1:] != (dims,):
            raise ValueError(f"x must have shape (..., {dims}); got shape {x.shape}")
        return x.reshape(-1, dims), x.shape[:-1]

    def _standardize(self, x: ArrayLike, method: str) -> tuple[Array, tuple[int, ...]]:
        self._require_spread(method)
        points, shape = self._points(x)
        limit = FARTHEST * np.sqrt(self.cov.diagonal())
        return _solve(self._factor, np.clip(points - self.mean, -limit, limit).T).T, shape

    def _to_fields(self) -> dict[str, Any]:
        pairs = [[list(index), value] for index, value in self.coefficients.items()]
        return {"mean": self.mean, "cov": self.cov, "coefficients": pairs}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Self:
        coefficients = {tuple(index): value for index, value in fields["coefficients"]}
        return cls(fields["mean"], fields["cov"], coefficients)


def _dense_series(coefficients: Any, dims: int) -> Array:
    if coefficients is None:
        return np.ones(1)
    if not isinstance(coefficients, Mapping):
        raise TypeError(
            "coefficients must be a dict keyed by multi-index, such as {(3,): 0.06}; "
            f"got {type(coefficients).__name__}"
        )
    values: dict[Index, float] = {}
    for key, value in coefficients.items():
        index = multi_index(key, "a key of coefficients", dims)
        if sum(index) < 3:
            raise ValueError(
                f"coefficients must have degree 3 or more, since mean and cov fix the rest; "
                f"got the key {key!r}"
            )
        if index in values:
            raise ValueError(f"coefficients must give each multi-index once; got {index} twice")
        values[index] = _checks.number(value, f"coefficients[{key!r}]")
    series = np.zeros(table(dims, max(map(sum, values), default=0)).count)
    series[[place(index) for index in values]] = list(values.values())
    return series


def _factor_of(cov: Array) -> Array:
    factor = cholesky(cov)
    if factor is None:
        raise ValueError("cov must be positive semidefinite; it is indefinite to working precision")
    return factor


def _solve(lower: Array, right: Array) -> Array:
    return scipy.linalg.solve_triangular(lower, right, lower=True, check_finite=False)


def _overlap(p: tuple[Array, ...], q: tuple[Array, ...], terms: Terms) -> float:
    """The integral of p q / N(0, I), for densities given as (mean, factor, series)."""
    inverses = [_solve(factor, np.eye(terms.dims)) for _, factor, _ in (p, q)]
    offsets = [inverse @ mean for inverse, (mean, _, _) in zip(inverses, (p, q), strict=True)]
    # The three Gaussians make one, of x = centre + root t. Rearranged in t, the two series are
    # orthogonal term by term.
    precision = sum(inverse.T @ inverse for inverse in inverses) - np.eye(terms.dims)
    root = _solve(scipy.linalg.cholesky(precision, lower=True), np.eye(terms.dims)).T
    centre = root @ root.T @ sum(i.T @ o for i, o in zip(inverses, offsets, strict=True))
    exponent, product = centre @ centre / 2 + np.log(root.diagonal()).sum(), terms.factorials
    for inverse, offset, (_, _, series) in zip(inverses, offsets, (p, q), strict=True):
        z = inverse @ centre - offset
        exponent += np.log(abs(inverse.diagonal())).sum() - z @ z / 2
        product = product * terms.rearrange(series, z, inverse @ root, terms)
    return float(np.exp(exponent) * product.sum())
