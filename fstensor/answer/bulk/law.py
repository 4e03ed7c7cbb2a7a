"""The law of the bulk: a regression whose errors may be wider than normal ones of one size.

Errors are normal or t, of a size whose logarithm may be linear in some covariates and, for one response,
may differ on the two sides of the fit. A rounded value is spread evenly over its interval.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.bulk.reweighting import (
    EXACT,
    Reweighting,
    error_sizes,
    inverse_of,
    log_density,
    squared,
    t_weights,
)
from fstensor.answer.bulk.sample import Sample, orthonormalising, rows_of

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
    coef: Array  # (rank, v)
    residual: Array  # (n, v)
    root: Array  # (v, v): lower triangular; the errors' scatter is size²·root·root′
    size: Array  # (n,), without the side
    skew: float  # errors above the fit are exp(skew) times `size`, and those below exp(−skew) times
    dof: float

    @cached_property
    def fitted(self) -> Array:
        """Without weights."""
        return self.basis.dot(self.coef) / self.sample.root_weight[:, None]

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
        if not self.sample.is_rounded:
            return squared(self.errors)
        blur = ((self.sample.blur / self._sided[:, None]) ** 2).dot(squared(self._whitening) / 12)
        return squared(self.errors) + blur

    @cached_property
    def weights(self) -> Array:
        """How much each unit counts in the fit, for its distance: 1 under a normal law."""
        return t_weights(self.squares, self.dof, len(self.root))

    @cached_property
    def log_size(self) -> Array:
        """The logarithm of the volume by which each unit's error is standardised."""
        return len(self.root) * np.log(self._sided) + np.log(np.diagonal(self.root)).sum()

    @cached_property
    def log_likelihood(self) -> float:
        """Of the bulk."""
        m, v = int(self.bulk.sum()), len(self.root)
        sizes = v * np.log(self.size[self.bulk]).sum() + m * np.log(np.diagonal(self.root)).sum()
        return log_density(self.squares[self.bulk], self.dof, v) - sizes - m * math.log(math.cosh(self.skew))

    @cached_property
    def distance(self) -> Array:
        """From the fit to the nearer end of each unit's interval, standardised, and allowing for leverage."""
        squares = squared(self.errors)
        if self.sample.is_rounded:
            # With steps wider than the errors, the fit itself is uncertain by up to half a step.
            slack = self.sample.blur / 2 * self.coarseness.clip(1, 2)
            nearest = np.sign(self.residual) * np.maximum(np.abs(self.residual) - slack, 0)
            squares = np.minimum(squares, squared(self._standardised(nearest)))
        variance = np.where(self.bulk, np.maximum(1 - self.leverage, 1e-6), 1 + self.leverage)
        return np.where(self.undetermined, 0.0, np.sqrt(squares / variance))

    @property
    def is_wide(self) -> bool:
        """Whether the errors have a longer tail than normal ones, on either side."""
        return math.isfinite(self.dof) or self.shape.skew

    @property
    def is_exact(self) -> bool:
        """Whether the bulk lies on the fit, in some response."""
        left, whole = (np.abs(values[self.bulk]).max(axis=0) for values in (self.residual, self.sample.z))
        return bool((left <= 100 * EXACT * whole).any())

    @cached_property
    def coarseness(self) -> Array:
        """For each response, the usual width of a value's interval, in standard deviations."""
        if not self.sample.is_rounded:
            return np.zeros(len(self.root))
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
        return inverse_of(self.root).T

    def _standardised(self, residual: Array) -> Array:
        return (residual.dot(self._whitening) / self._sided[:, None]).clip(-_FARTHEST, _FARTHEST)


def fit_law(
    sample: Sample, shape: Shape, bulk: Array, start: Law | None = None, dof: float | None = None
) -> Law:
    """Maximum likelihood on `bulk`, with the scatter on the residual degrees of freedom.

    A similar law as `start` saves passes. The degrees of freedom are estimated unless `dof` is given.
    """
    rows = np.flatnonzero(bulk)
    if start is not None and start.bulk is bulk and start.shape.bends is shape.bends:
        basis, undetermined = start.basis, start.undetermined
    else:
        X = np.vstack([sample.X.T, shape.bends * sample.root_weight]).T if len(shape.bends) else sample.X
        to_basis, unknown = orthonormalising(rows_of(X, rows))
        basis, undetermined = (to_basis.T @ X.T).T, np.zeros(len(bulk), dtype=np.bool_)
        if unknown.size:
            undetermined = (np.abs(X @ unknown) > 1e-6).any(axis=1) & ~bulk
    covariates = shape.spread.T
    if len(shape.spread):
        covariates = covariates - shape.spread @ bulk / len(rows)
        covariates = orthonormalising(rows_of(covariates, rows))[0].T.dot(covariates.T).T
    blur = rows_of(sample.blur, rows) ** 2 / 12 if sample.is_rounded else None
    fit = Reweighting(rows_of(basis, rows), rows_of(covariates, rows), rows_of(sample.z, rows), blur)
    if shape.tails or shape.skew or len(shape.spread):
        if start is not None:
            fit.slopes = (np.log(start.size) * bulk).dot(covariates)
            if shape.tails and start.shape.tails:
                fit.dof, fit.weights = start.dof, start.weights[rows]
            if start.sample is sample and start.basis.shape == basis.shape:
                fit.coef = fit.coef - fit.basis.T.dot(rows_of(start.residual, rows))
        fit.run(shape.tails, shape.skew, dof)
    else:
        fit.rescale()
    size = error_sizes(covariates, fit.slopes)
    residual = sample.z - basis.dot(fit.coef)
    return Law(
        sample, shape, bulk, basis, undetermined, fit.coef, residual, fit.root, size, fit.skew, fit.dof
    )
