"""The covariance of a stationary, isotropic random field with a nugget (Cressie, 1993)."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fstensor.toolkit import Array, leaf, numpy_fallback
from fstensor_models.dependent.errors import Conditioned, Covariance, Whitener
from fstensor_models.dependent.sweep import kernels

CORRELATIONS = ("exponential", "spherical", "matern")
# The nugget's share is at least the first. It is linear in x up to the second, then exponential.
_LEAST_NUGGET = 1e-6
_FAINT_NUGGET = 3e-3


@leaf
def column_of(matrix: Array, unit: int, column: Array) -> None:
    """Only the lower triangle is kept up."""
    for i in range(unit):
        column[i] = matrix[unit, i]
    for i in range(unit, matrix.shape[0]):
        column[i] = matrix[i, unit]


@numpy_fallback(column_of)
def _column_in_numpy(matrix: Array, unit: int, column: Array) -> None:
    column[:unit] = matrix[unit, :unit]
    column[unit : len(matrix)] = matrix[unit:, unit]


class Field(Covariance):
    """θ is the nugget, the partial sill, and the range in the unit of the coordinates."""

    kernels = kernels(column_of)
    names = ("nugget", "partial sill", "range")
    variances = 2
    blocks = (100, 500)

    def __init__(self, places: Array, correlation: str) -> None:
        self.places = places
        self.correlation = correlation
        self.size = len(places)

    @staticmethod
    def absorb(matrix: Any, rows: Array, weight: Array) -> None:  # type: ignore[override]
        from scipy.linalg import blas

        for sign in (-1.0, 1.0):
            chosen = sign * weight > 0
            if chosen.any():
                part = rows[chosen] * np.sqrt(sign * weight[chosen, None])
                blas.dsyrk(sign, part.T, 1.0, matrix.T, overwrite_c=True)

    @cached_property
    def neighbours(self) -> Array:
        nearest = self._surroundings[:, : self.width].copy()
        # Among units at one place, each must still come first in its own row.
        units = np.arange(self.size)
        nearest[units, np.argmax(nearest == units[:, None], axis=1)] = nearest[:, 0]
        nearest[:, 0] = units
        return nearest

    @cached_property
    def bounds(self) -> Array:  # type: ignore[override]
        spacing, extent = self._spacing_and_extent
        ranges = np.log([spacing / 4, 10 * extent])
        return np.array([[0.0, math.log1p(1 / _FAINT_NUGGET)], ranges])

    def precision(self, conditioned: Conditioned, member: Array) -> Array:
        rows = self.neighbours[:, :, None]
        columns = self.neighbours[:, None, :]
        inverse = -conditioned.base[rows, columns] * (member[rows] & member[columns])
        return inverse.cumsum(axis=1).cumsum(axis=2).diagonal(axis1=1, axis2=2).copy()

    def from_surroundings(self, values: Array) -> Array:
        return values - np.median(values[self._surroundings], axis=1)

    def grid(self, fine: bool) -> Array:
        spacing, extent = self._spacing_and_extent
        spherical = self.correlation == "spherical"  # its likelihood has many peaks
        count = 8 if fine else 4
        if spherical:
            spacing *= 2
            count *= 2
        ranges = np.log(np.geomspace(spacing, extent, count))
        return np.array(list(itertools.product(np.log1p(np.array([0.05, 0.5]) / _FAINT_NUGGET), ranges)))

    def theta(self, x: Array) -> Array:
        share = _FAINT_NUGGET * math.expm1(x[0])
        return np.array([share + _LEAST_NUGGET, 1 - share + _LEAST_NUGGET, math.exp(x[1])])

    def whitener(self, member: Array, columns: Array, block: int | None) -> Whitener:
        blocks = self._blocks(np.flatnonzero(member), block or self.size)
        parts = [(self._distances(rows, rows), columns[:, rows].T) for rows in blocks]

        def whiten(theta: Array) -> tuple[Array, float]:
            whitened = []
            log_det = 0.0
            for distances, values in parts:
                root = _root(self._matrix(theta, distances))
                whitened.append(_solved(root, values))
                log_det += 2 * np.log(root.diagonal()).sum()
            return np.vstack(whitened).T, log_det

        return whiten

    def whitening(self, theta: Array, member: Array) -> Callable[[Array], Array]:
        rows = np.flatnonzero(member)
        root = _root(self._matrix(theta, self._distances(rows, rows)))
        return lambda columns: _solved(root, columns[:, rows].T).T

    def condition(self, theta: Array, member: Array, columns: Array) -> Conditioned:
        from scipy.linalg import lapack

        inside = np.flatnonzero(member)
        outside = np.flatnonzero(~member)
        root = _root(self._matrix(theta, self._distances(inside, inside)))
        whitened = _solved(root, columns[:, inside].T)
        swept = np.empty(columns.shape)
        across = _solved(root, theta[1] * self._correlation(self._distances(outside, inside), theta[2]).T)
        swept[:, inside] = _solved(root, whitened, transposed=True).T
        swept[:, outside] = columns[:, outside] - whitened.T @ across
        weights = _solved(root, across, transposed=True)
        inverse = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        matrix = np.negative(inverse + np.tril(inverse, -1).T, order="C")
        if outside.size:
            given = self._matrix(theta, self._distances(outside, outside)) - across.T @ across
            back = np.argsort(np.append(inside, outside))
            matrix = np.block([[matrix, weights], [weights.T, given]]).take(back, axis=0).take(back, axis=1)
        return Conditioned(matrix, matrix.diagonal().copy(), swept, whitened.T)

    def draw(self, theta: Array, rng: np.random.Generator, count: int) -> Array:
        distinct, which = np.unique(self.places, axis=0, return_index=True, return_inverse=True)[1:]
        jitter = np.array([1e-10 * theta[1], *theta[1:]])
        root = _root(self._matrix(jitter, self._distances(distinct, distinct)))
        return (rng.standard_normal((count, len(distinct))) @ root.T)[:, which.ravel()]

    @cached_property
    def _surroundings(self) -> Array:
        """Each unit's nearest units (unit, 4·width)."""
        from scipy.spatial import KDTree

        return KDTree(self.places).query(self.places, 4 * self.width)[1]

    @cached_property
    def _spacing_and_extent(self) -> tuple[float, float]:
        """The typical distance to the nearest other place, and the diagonal of the region's central part."""
        from scipy.spatial import KDTree

        distinct = np.unique(self.places, axis=0)
        nearest = KDTree(distinct).query(distinct, [2])[0]
        sides = np.subtract(*np.quantile(distinct, [0.95, 0.05], axis=0, method="nearest"))
        return float(np.median(nearest)), float(max(np.linalg.norm(sides), 4 * np.median(nearest)))

    def _blocks(self, rows: Array, most: int) -> list[Array]:
        """The rows in blocks of at most `most` neighbours, by halving along the widest coordinate."""
        if len(rows) <= most:
            return [rows]
        places = self.places[rows]
        rows = rows[np.lexsort((*places.T, places[:, np.argmax(places.std(axis=0))]))]
        return self._blocks(rows[: len(rows) // 2], most) + self._blocks(rows[len(rows) // 2 :], most)

    def _distances(self, rows: Array, columns: Array) -> Array:
        from scipy.spatial.distance import cdist

        return cdist(self.places[rows], self.places[columns])

    def _correlation(self, distances: Array, length: float) -> Array:
        if self.correlation == "spherical":
            h = np.minimum(distances / length, 1.0)
            return 1 + h * (0.5 * h * h - 1.5)
        h = distances * (-(math.sqrt(3) if self.correlation == "matern" else 1.0) / length)
        np.maximum(h, -60.0, out=h)  # products of smaller correlations would be subnormal, and slow
        return (1 - h) * np.exp(h) if self.correlation == "matern" else np.exp(h, out=h)

    def _matrix(self, theta: Array, distances: Array) -> Array:
        """V of units with these distances between them."""
        matrix = self._correlation(distances, theta[2])
        matrix *= theta[1]
        matrix.reshape(-1)[:: len(matrix) + 1] += theta[0]
        return matrix


def _root(matrix: Array) -> Array:
    """The lower Cholesky factor, in the place of the matrix."""
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    assert not failed, "the nugget keeps the covariance positive definite"
    return root


def _solved(root: Array, values: Array, transposed: bool = False) -> Array:
    """root⁻¹·values, or root′⁻¹·values."""
    from scipy.linalg import blas

    return blas.dtrsm(1.0, root, values, lower=True, trans_a=transposed) if values.size else values
