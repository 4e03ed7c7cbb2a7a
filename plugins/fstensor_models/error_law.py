"""Errors that are not normal or not of one size: their spread, and their tails."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor.toolkit import Array

_DEGREES = (2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 20.0, 50.0)


@dataclass(frozen=True)
class Spread:
    """The size of one response's errors: log-linear in the terms, or a quadratic in the fitted value."""

    on_terms: bool
    coef: Array
    limits: tuple[float, float]  # of the log size, as seen in the data

    @classmethod
    def of(cls, columns: Array, fitted: Array, errors: Array) -> "Spread":
        """The form with the better BIC, fitted to |error| by gamma quasi-likelihood."""
        size = np.maximum(np.abs(errors) / np.abs(errors).mean(), 1e-6)
        found = []
        for on_terms in (False, True):
            basis, log_size = _basis(on_terms, columns, fitted), np.zeros(len(size))
            solver = np.linalg.pinv(basis, rcond=1e-10)
            for _ in range(12):
                coef = solver @ (log_size + np.minimum(size * np.exp(-log_size) - 1, 20.0))
                log_size = basis @ coef
            deviance = 2 * (size * np.exp(-log_size) + log_size).sum() / (math.pi / 2 - 1)
            spread = cls(on_terms, coef, (log_size.min(), log_size.max()))
            found.append((deviance + math.log(len(size)) * np.linalg.matrix_rank(basis), spread))
        return min(found, key=lambda one: one[0])[1]

    def at(self, columns: Array, fitted: Array) -> Array:
        return np.exp(np.clip(_basis(self.on_terms, columns, fitted) @ self.coef, *self.limits))


def _basis(on_terms: bool, columns: Array, fitted: Array) -> Array:
    return np.column_stack([np.ones(len(fitted)), *(columns.T if on_terms else (fitted, fitted**2))])


@dataclass(frozen=True)
class Tails:
    """A t law for distances in v dimensions, by maximum likelihood."""

    dof: float
    scale: float
    v: int

    @classmethod
    def of(cls, distance: Array, v: int) -> "Tails":
        found, squares, variance = [], distance**2, float(np.median(distance**2)) / v or 1.0
        for dof in _DEGREES:
            for _ in range(30):
                variance = float(np.mean((dof + v) * squares / (dof + squares / variance))) / v
            constant = (
                special.gammaln((dof + v) / 2) - special.gammaln(dof / 2) - v / 2 * math.log(dof * variance)
            )
            likelihood = constant - (dof + v) / 2 * np.log1p(squares / variance / dof).mean()
            found.append((likelihood, cls(dof, math.sqrt(variance), v)))
        return max(found, key=lambda one: one[0])[1]

    def beyond(self, distance: Array) -> Array:
        return special.fdtrc(self.v, self.dof, (distance / self.scale) ** 2 / self.v)


def multiplier(errors: Array, level: float) -> float:
    """The size that a new error stays under with probability `level`: by rank, or far out by a t law."""
    rank = math.ceil(level * (len(errors) + 1))
    if len(errors) - rank >= 4:
        return float(np.partition(np.abs(errors), rank - 1)[rank - 1])
    tails = Tails.of(errors, 1)
    return tails.scale * float(special.stdtrit(tails.dof, (1 + level) / 2))
