"""Student's t, the usual noise with heavy tails."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks
from .._base import Immutable, Stored, brief
from .._checks import Array

# Below the first, draws overflow. The second is the core's PSI_DENSITY_MAX_DOF.
LEAST_DOF, MOST_DOF = 0.5, 1e9


class StudentT(Immutable, Stored):
    """A noise with heavy tails: ``scale @ t``, where t has Student's density about zero.

    Give it to a filter as `measurement_noise` for a sensor with outliers, or as `process_noise`
    for a state that sometimes jumps.

    Parameters
    ----------
    dof : float
        The degrees of freedom, at least 0.5. Fewer make heavier tails: 1 is Cauchy's density,
        3 to 5 suit most outliers, and 100 is nearly Gaussian.
    scale : a number, (n,), or a lower triangular matrix (n, n)
        In the units of the noise, like a standard deviation. For correlated entries, give the
        Cholesky factor of their shape matrix. The n entries make one multivariate t, so they
        tend to be large together. A scale may be zero, but then there is no `pdf`.

    Attributes
    ----------
    dof : float
    scale : (n, n)
    mean : (n,)
        Zero, which is the centre even where the tails are too heavy for a mean.

    Examples
    --------
    >>> noise = ps.StudentT(3, 0.5)
    >>> noise.cov
    array([[0.75]])
    >>> print(noise.quantile(0.975).round(3))
    1.591
    """

    dof: float
    scale: Array
    mean: Array
    _field_names = ("dof", "scale")

    def __init__(self, dof: float, scale: ArrayLike) -> None:
        dof = _checks.number(dof, "dof", minimum=LEAST_DOF)
        if dof > MOST_DOF:
            raise ValueError(f"dof must be at most {MOST_DOF:g}, which is Gaussian; got {dof:g}")
        given = _checks.real_array(scale, "scale")
        factor = np.diag(given.reshape(-1)) if given.ndim < 2 else given
        if not factor.size or factor.shape != (len(factor),) * 2:
            raise ValueError(
                f"scale must be a number or have shape (n,) or (n, n); got shape {given.shape}"
            )
        if np.triu(factor, 1).any():
            raise ValueError(
                "scale must be lower triangular; for a shape matrix S, pass np.linalg.cholesky(S)"
            )
        if (least := factor.diagonal().min()) < 0:
            raise ValueError(f"scale must not be negative; got {least:g}")
        with np.errstate(over="ignore"):
            _checks.real_array(factor @ factor.T, "the square of scale")
        self._set(dof=dof, scale=factor, mean=np.zeros(len(factor)))

    @property
    def n_dims(self) -> int:
        """The length of x."""
        return len(self.scale)

    @property
    def cov(self) -> Array:
        """The covariance, shape (n, n). It is infinite if `dof` is 2 or less."""
        shape = self.scale @ self.scale.T
        if self.dof > 2:
            return shape * (self.dof / (self.dof - 2))
        return np.where(shape == 0, 0.0, np.copysign(np.inf, shape))

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of the density at `x` (..., n), with shape (...).

        In one dimension the last axis of `x` may be left out.
        """
        points, dof, n = self._points(x), self.dof, self.n_dims
        if not self.scale.diagonal().all():
            raise ValueError("a density needs a positive scale in every dimension; this has a zero")
        z = scipy.linalg.solve_triangular(self.scale, points.reshape(-1, n).T, lower=True)
        constant = math.lgamma(n / 2) - scipy.special.betaln(dof / 2, n / 2)
        constant -= n / 2 * math.log(dof * math.pi) + np.log(self.scale.diagonal()).sum()
        with np.errstate(over="ignore"):
            values = constant - (dof + n) / 2 * np.log1p(np.square(z).sum(axis=0) / dof)
        return values.reshape(points.shape[:-1])[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density at `x`; shapes as for `logpdf`."""
        return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of being at most `x`; shapes as for `logpdf`. For one dimension."""
        scale, points = self._only_scale("cdf"), self._points(x)[..., 0]
        return (scipy.special.stdtr(self.dof, points / scale) if scale else 1.0 * (points >= 0))[()]

    def quantile(self, p: ArrayLike) -> Any:
        """The least x at which `cdf` reaches `p`, with the shape of `p`. For one dimension."""
        scale, p = self._only_scale("quantile"), _checks.probabilities(p, "p")
        z = np.where(p % 1 == 0, np.copysign(np.inf, p - 0.5), scipy.special.stdtrit(self.dof, p))
        return (scale * z if scale else np.zeros(p.shape))[()]

    def marginal(self, i: int) -> StudentT:
        """The density of coordinate `i`."""
        row = self.scale[_checks.integer(i, "i", 0, self.n_dims - 1)]
        return StudentT(self.dof, math.hypot(*row))

    def sample(self, size: int, seed: Any = None) -> Array:
        """Draw `size` points, shape (size, n).

        `seed` is anything that `numpy.random.default_rng` takes, a generator included.
        """
        size, rng = _checks.integer(size, "size"), np.random.default_rng(seed)
        z = rng.standard_normal((size, self.n_dims)) @ self.scale.T
        return z * np.sqrt(self.dof / rng.chisquare(self.dof, (size, 1)))

    def __repr__(self) -> str:
        diagonal = self.scale.diagonal()
        shown = self.scale if np.tril(self.scale, -1).any() else diagonal
        return f"StudentT(dof={self.dof:g}, scale={brief(shown if shown.size > 1 else shown[0])})"

    def _only_scale(self, method: str) -> float:
        if self.n_dims > 1:
            raise ValueError(
                f"{method} needs one dimension; this density has {self.n_dims}. "
                f"Use marginal(i).{method}"
            )
        return float(self.scale[0, 0])

    def _points(self, x: ArrayLike) -> Array:
        x, dims = _checks.real_array(x, "x"), self.n_dims
        if dims == 1 and (x.ndim < 2 or x.shape[-1] != 1):
            x = x[..., None]
        if x.shape[-1:] != (dims,):
            raise ValueError(f"x must have shape (..., {dims}); got shape {x.shape}")
        return x
