"""The law of the bulk: a regression whose errors may be wider than normal ones of one size.

Errors are normal or t, of a size whose logarithm may be linear in some covariates and, for one response,
may differ on the two sides of the fit. A rounded value is spread evenly over its interval.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fstensor.answer.bulk.sample import Sample, orthonormalising
from fstensor.engine.compiling import Array

# The degrees of freedom tried. Below 4, a t law holds almost any outlier.
DEGREES = (4.0, 5.0, 7.0, 10.0, 15.0, 25.0, 50.0, math.inf)
# The most that the logarithm of the errors' size may differ from its centre, by side and by covariates.
_MOST_SKEW, _MOST_SPREAD = 1.0, 3.0
_MOST_PASSES, _SETTLED = 40, 0.02
# Errors smaller than this share of the responses are the computer's own rounding.
_EXACT = 1e-11
_FARTHEST = 1e100


@dataclass(frozen=True)
class Shape:
    """What a law allows. The normal law of one size allows nothing."""

    bends: Array  # (k, n): columns added to X
    spread: Array  # (k, n): covariates of the logarithm of the errors' size
    tails: bool = False
    skew: bool = False

    @classmethod
    def plain(cls, n: int) -> "Shape":
        return cls(np.empty((0, n)), np.empty((0, n)))

    def with_tails(self, tails: bool, skew: bool = False) -> "Shape":
        return replace(self, tails=tails, skew=skew)


@dataclass(frozen=True)
class Law:
    """A shape, fitted to the units `bulk`. The arrays by unit cover all units."""

    sample: Sample
    shape: Shape
    bulk: Array
    basis: Array  # (n, rank): X and the bends, orthonormal in the bulk
    undetermined: Array  # (n,): the bulk does not determine this unit's fitted value
    residual: Array  # (n, v)
    root: Array  # (v, v): lower triangular; the errors' scatter is size²·root·root′
    size: Array  # (n,), without the side
    skew: float  # errors above the fit are exp(skew) times `size`, and those below exp(−skew) times
    dof: float

    @cached_property
    def fitted(self) -> Array:
        """Without weights."""
        return (self.sample.z - self.residual) / self.sample.root_weight[:, None]

    @cached_property
    def leverage(self) -> Array:
        return np.einsum("ij,ij->i", self.basis, self.basis)

    @cached_property
    def errors(self) -> Array:
        """The residuals (n, v), standardised and uncorrelated."""
        return self._standardised(self.residual)

    @cached_property
    def squares(self) -> Array:
        """Squared lengths of the errors, averaged over the rounding."""
        blur = (self.sample.blur / self._sided[:, None]) ** 2 @ (self._whitening**2).sum(axis=1) / 12
        return _squared(self.errors) + blur

    @cached_property
    def weights(self) -> Array:
        """How much each unit counts in the fit, for its distance: 1 under a normal law."""
        return _weights(self.squares, self.dof, len(self.root))

    @cached_property
    def log_size(self) -> Array:
        """The logarithm of the volume by which each unit's error is standardised."""
        return len(self.root) * np.log(self._sided) + np.log(np.diagonal(self.root)).sum()

    @cached_property
    def log_likelihood(self) -> float:
        """Of the bulk."""
        m, v = int(self.bulk.sum()), len(self.root)
        sizes = v * np.log(self.size[self.bulk]).sum() + m * np.log(np.diagonal(self.root)).sum()
        return _log_density(self.squares[self.bulk], self.dof, v) - sizes - m * math.log(math.cosh(self.skew))

    @cached_property
    def distance(self) -> Array:
        """From the fit to the nearer end of each unit's interval, standardised, and allowing for leverage."""
        nearest = np.sign(self.residual) * np.maximum(np.abs(self.residual) - self.sample.blur / 2, 0)
        squares = np.minimum(_squared(self.errors), _squared(self._standardised(nearest)))
        variance = np.where(self.bulk, np.maximum(1 - self.leverage, 1e-6), 1 + self.leverage)
        return np.where(self.undetermined, 0.0, np.sqrt(squares / variance))

    @property
    def is_exact(self) -> bool:
        """Whether the bulk lies on the fit, in some response."""
        left, whole = (np.abs(values[self.bulk]).max(axis=0) for values in (self.residual, self.sample.z))
        return bool((left <= 100 * _EXACT * whole).any())

    @property
    def coarseness(self) -> Array:
        """For each response, the usual width of a value's interval, in standard deviations."""
        widths = np.median((self.sample.blur / self.size[:, None])[self.bulk], axis=0)
        return widths / np.linalg.norm(self.root, axis=1)

    def tail(self, distance: Array) -> Array:
        """The chance of a unit farther out, allowing for the error in the estimate of the scatter."""
        v, left = len(self.root), int(self.bulk.sum()) - self.basis.shape[1]
        spare = max(left - v + 1, 1)
        dof = 1 / (1 / self.dof + 1 / spare)
        return special.fdtrc(v, dof, distance**2 / v * spare / max(left, 1))

    @cached_property
    def _sided(self) -> Array:
        return self.size * np.exp(self.skew * np.sign(self.residual[:, 0])) if self.skew else self.size

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.root).T

    def _standardised(self, residual: Array) -> Array:
        return np.clip(residual @ self._whitening / self._sided[:, None], -_FARTHEST, _FARTHEST)


def fit_law(sample: Sample, shape: Shape, bulk: Array, dof: float | None = None) -> Law:
    """Maximum likelihood on `bulk` by reweighting, with the scatter on the residual degrees of freedom."""
    X = np.column_stack([sample.X, (shape.bends * sample.root_weight).T]) if len(shape.bends) else sample.X
    to_basis, unknown = orthonormalising(X[bulk])
    basis = X @ to_basis
    B, z, blur = basis[bulk], sample.z[bulk], sample.blur[bulk] ** 2 / 12
    (m, p), v = B.shape, z.shape[1]
    covariates = shape.spread.T - shape.spread[:, bulk].mean(axis=1)
    covariates = covariates @ orthonormalising(covariates[bulk])[0] if len(shape.spread) else covariates
    V, slopes = covariates[bulk], np.zeros(covariates.shape[1])
    floor = (_EXACT * np.abs(z).mean(axis=0)) ** 2 + 1e-200
    free, dof = shape.tails and dof is None, (dof or 7.0) if shape.tails else math.inf
    coef, weights, size, skew, last = B.T @ z, np.ones(m), np.ones(m), 0.0, -math.inf
    for passes in range(_MOST_PASSES):
        residual = z - B @ coef
        side = np.sign(residual[:, 0])
        if shape.skew:
            parts = weights * (residual[:, 0] ** 2 + blur[:, 0]) / size**2
            above, below = parts @ (1 + side) + 1e-300, parts @ (1 - side) + 1e-300
            skew = min(max((math.log(above) - math.log(below)) / 6, -_MOST_SKEW), _MOST_SKEW)
        precision = (size * np.exp(skew * side) if skew else size) ** -2
        pull = weights * precision
        scatter = ((residual.T * pull) @ residual + np.diag(pull @ blur)) * m / weights.sum() / max(m - p, 1)
        root = np.linalg.cholesky(scatter + np.diag(floor + 1e-13 * np.diagonal(scatter)))
        if not (shape.tails or shape.skew or len(slopes)):
            break
        whitening = np.linalg.inv(root).T
        squares = (_squared(residual @ whitening) + blur @ (whitening**2).sum(axis=1)) * precision
        if free and passes:
            dof, stretch = _better_dof(squares, dof, v)
            root, squares = root * stretch, squares / stretch**2
        now = _log_density(squares, dof, v) - m * math.log(math.cosh(skew))
        now -= m * np.log(np.diagonal(root)).sum() + v * np.log(size).sum()
        if abs(now - last) < _SETTLED * (1 + m / 1000) or passes == _MOST_PASSES - 1:
            break
        last, weights = now, _weights(squares, dof, v)
        if len(slopes):
            excess = np.minimum(weights * squares, 10 * v + 10)
            slopes += V.T @ (excess / excess.mean() - 1) / (2 * efficiency(dof, v))
            changed = np.exp(np.clip(V @ slopes, -_MOST_SPREAD, _MOST_SPREAD))
            precision, size = precision * (size / changed) ** 2, changed
        weighted = B.T * (weights * precision)
        coef = coef + np.linalg.solve(weighted @ B + 1e-12 * np.eye(p), weighted @ residual)
    undetermined = (np.abs(X @ unknown) > 1e-6).any(axis=1) & ~bulk
    size = np.exp(np.clip(covariates @ slopes, -_MOST_SPREAD, _MOST_SPREAD))
    return Law(sample, shape, bulk, basis, undetermined, sample.z - basis @ coef, root, size, skew, dof)


def efficiency(dof: float, v: int) -> float:
    """The information in t errors, over what their weights would give if they were known."""
    return 1 - 2 / (dof + v + 2)


def _better_dof(squares: Array, dof: float, v: int) -> tuple[float, float]:
    """The best of the nearby degrees of freedom, and the factor that keeps the scale at its best with it."""
    at = DEGREES.index(dof)
    tried = [(other, (1 + v / dof) ** (1 / v) / (1 + v / other) ** (1 / v)) for other in DEGREES]
    return max(
        tried[max(at - 1, 0) : at + 2],
        key=lambda one: _log_density(squares / one[1] ** 2, one[0], v) - len(squares) * v * math.log(one[1]),
    )


def _log_density(squares: Array, dof: float, v: int) -> float:
    if math.isinf(dof):
        return -0.5 * float(squares.sum() + len(squares) * v * math.log(2 * math.pi))
    constant = math.lgamma((dof + v) / 2) - math.lgamma(dof / 2) - v / 2 * math.log(dof * math.pi)
    return len(squares) * constant - (dof + v) / 2 * float(np.log1p(squares / dof).sum())


def _weights(squares: Array, dof: float, v: int) -> Array:
    return np.ones(len(squares)) if math.isinf(dof) else (dof + v) / (dof + squares)


def _squared(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)
