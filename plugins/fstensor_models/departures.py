"""What a linear fit's limits and p-values use when its errors have unequal variance or heavy tails.

These are fitted to the residuals of least squares, and leave the coefficients as they are. The answer's error
model cannot take their place: it refits the mean, and its t has at least 4 degrees of freedom, where the
limits of a prediction can need fewer.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor.toolkit import Array

_DEGREES_OF_FREEDOM = (2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 20.0, 50.0)


@dataclass(frozen=True)
class VarianceFunction:
    """The log scale of one response's errors: linear in the terms, or quadratic in the fitted value."""

    on_terms: bool
    coef: Array
    limits: tuple[float, float]  # of the log scale, as seen in the data

    @classmethod
    def of(cls, columns: Array, fitted: Array, errors: Array) -> "VarianceFunction":
        """The form with the better BIC, fitted to |error| by gamma quasi-likelihood."""
        size = np.maximum(np.abs(errors) / np.abs(errors).mean(), 1e-6)
        forms = []
        criteria = []
        for on_terms in (False, True):
            design = _design(on_terms, columns, fitted)
            solver = np.linalg.pinv(design, rcond=1e-10)
            log_scale = np.zeros(len(size))
            for _ in range(12):
                coef = solver @ (log_scale + np.minimum(size * np.exp(-log_scale) - 1, 20.0))
                log_scale = design @ coef
            deviance = 2 * (size * np.exp(-log_scale) + log_scale).sum() / (math.pi / 2 - 1)
            forms.append(cls(on_terms, coef, (log_scale.min(), log_scale.max())))
            criteria.append(deviance + math.log(len(size)) * np.linalg.matrix_rank(design))
        return forms[criteria.index(min(criteria))]

    def at(self, columns: Array, fitted: Array) -> Array:
        """The relative scale of these units."""
        return np.exp(np.clip(_design(self.on_terms, columns, fitted) @ self.coef, *self.limits))


def _design(on_terms: bool, columns: Array, fitted: Array) -> Array:
    return np.column_stack([np.ones(len(fitted)), *(columns.T if on_terms else (fitted, fitted**2))])


@dataclass(frozen=True)
class StudentErrors:
    """A t distribution in v dimensions, centred at 0."""

    dof: float
    scale: float
    v: int

    @classmethod
    def of(cls, distance: Array, v: int) -> "StudentErrors":
        """By maximum likelihood from the distances: EM for the scale, on a grid of degrees of freedom."""
        squares = distance[np.isfinite(distance)] ** 2  # a unit that is fitted exactly has none
        variance = float(np.median(squares)) / v or 1.0
        candidates = []
        likelihoods = []
        for dof in _DEGREES_OF_FREEDOM:
            for _ in range(30):
                variance = float(np.mean((dof + v) * squares / (dof + squares / variance))) / v
            constant = (
                special.gammaln((dof + v) / 2) - special.gammaln(dof / 2) - v / 2 * math.log(dof * variance)
            )
            candidates.append(cls(dof, math.sqrt(variance), v))
            likelihoods.append(constant - (dof + v) / 2 * np.log1p(squares / variance / dof).mean())
        return candidates[likelihoods.index(max(likelihoods))]

    def p_value(self, distance: Array) -> Array:
        return special.fdtrc(self.v, self.dof, (distance / self.scale) ** 2 / self.v)


def error_quantile(errors: Array, level: float) -> float:
    """The size that a new error stays under with probability `level`: by rank, or far out by a fitted t."""
    rank = math.ceil(level * (len(errors) + 1))
    if len(errors) - rank >= 4:
        return float(np.partition(np.abs(errors), rank - 1)[rank - 1])
    student = StudentErrors.of(errors, 1)
    return student.scale * float(special.stdtrit(student.dof, (1 + level) / 2))
