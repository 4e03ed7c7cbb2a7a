"""The fit to one subset: weighted least squares for the mean, and a log-linear law for the variance."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Design, factor, leaf, twin

# Added to each squared residual of z, whose typical size is 1. A variance near it has collapsed.
_FLOOR = 1e-26
# Of the typical variance: it bounds the robust weights where tied responses are fitted exactly.
_LEAST_SHARE = 1e-8
# A value is remote beyond this many times the range between the first and the last decile.
_FENCE = 20.0
_SETTLED, _MOST_TURNS = 1e-16, 300


@dataclass(frozen=True)
class Basis:
    """`columns` (q, n) span the variance terms: ones first, and orthonormal in the mean.

    A remote value, such as a code for "missing", would fix the slope by itself and so excuse its own unit.
    It is held at the end of the range of the others.
    """

    columns: Array
    to_terms: Array
    fences: Array  # (2, q)
    ends: Array  # (2, q)

    @classmethod
    def of(cls, terms: Array) -> "Basis":
        low, high = np.quantile(terms, [0.1, 0.9], axis=0, method="nearest")
        reach = np.where(high > low, _FENCE * (high - low), np.inf)
        fences = np.array([low - reach, high + reach])
        near = np.where((fences[0] <= terms) & (terms <= fences[1]), terms, np.nan)
        ends = np.array([np.nanmin(near, axis=0), np.nanmax(near, axis=0)])
        design = Design.of(np.clip(terms, *ends))
        root = np.asarray(np.linalg.qr(design.columns.T, mode="r")) / math.sqrt(len(terms))
        whitening = np.linalg.inv(root * np.sign(np.diagonal(root))[:, None])
        columns = np.ascontiguousarray(whitening.T @ design.columns)
        columns[0] = 1.0
        return cls(columns, design.to_terms @ whitening, fences, ends)

    def is_remote(self, terms: Array) -> Array:
        return (terms < self.fences[0]) | (terms > self.fences[1])

    def at(self, terms: Array) -> Array:
        """The basis (unit, q) of new units."""
        return np.where(self.is_remote(terms), np.clip(terms, *self.ends), terms) @ self.to_terms


class Work(NamedTuple):
    """One search's data and its current fit. The log variances are `gamma` @ `basis`."""

    columns: Array  # (p + c, n): the design, z, and perhaps a constructed variable
    metric: Array
    basis: Array
    coef: Array  # (c, p)
    gamma: Array  # (q,)
    step: Array  # (1, q)
    mean_factor: Array  # of `columns`, weighted
    variance_factor: Array  # of the basis and one more column
    identity: Array
    weights: Array  # (n,): 1 where the log variance is at its mean over all units
    residual: Array  # (n,)
    spare: Array
    spare_variance: Array


def new_work(design: Design, basis: Basis, fitted_columns: int = 1) -> Work:
    (p, n), q = design.columns.shape, len(basis.columns)
    return Work(
        np.vstack([design.columns, np.zeros((fitted_columns, n))]),
        design.metric,
        basis.columns,
        np.zeros((fitted_columns, p)),
        np.zeros(q),
        np.zeros((1, q)),
        factor.new_factor(p + fitted_columns),
        factor.new_factor(q + 1),
        np.eye(q),
        np.ones(n),
        np.zeros(n),
        np.empty((2 * p + 1, p)),
        np.empty((2 * q + 1, q)),
    )


@leaf
def set_weights(work: Work, rows: Array) -> None:
    for i in range(rows.size):
        log_variance = 0.0
        for j in range(1, work.gamma.size):
            log_variance += work.gamma[j] * work.basis[j, rows[i]]
        work.weights[rows[i]] = math.exp(-min(max(log_variance, -200.0), 200.0))


@twin(set_weights)
def _set_weights_at_once(work: Work, rows: Array) -> None:
    log_variance = np.clip((work.gamma[1:, None] * work.basis[1:, rows]).sum(axis=0), -200.0, 200.0)
    work.weights[rows] = np.exp(-log_variance)


@leaf
def set_residuals(work: Work, rows: Array) -> None:
    p = work.coef.shape[1]
    for i in range(rows.size):
        value = work.columns[p, rows[i]]
        for j in range(p):
            value -= work.coef[0, j] * work.columns[j, rows[i]]
        work.residual[rows[i]] = value


@twin(set_residuals)
def _set_residuals_at_once(work: Work, rows: Array) -> None:
    values = work.columns[work.coef.shape[1], rows]
    for coef, column in zip(work.coef[0], work.columns, strict=False):
        values -= coef * column[rows]
    work.residual[rows] = values


@leaf
def fit_mean(work: Work, rows: Array) -> int:
    """Weighted least squares at the current `gamma`. Returns the rank."""
    set_weights(work, rows)
    _factor_mean(work, rows)
    return factor.solve(work.mean_factor, work.metric, work.coef, work.spare)


@leaf
def _factor_mean(work: Work, rows: Array) -> None:
    held, k = work.mean_factor, work.columns.shape[0]
    factor.clear(held)
    for i in range(rows.size):
        for j in range(k):
            held[k + 1, j] = work.columns[j, rows[i]]
        factor.rotate_in(held, work.weights[rows[i]])


@twin(_factor_mean)
def _factor_mean_at_once(work: Work, rows: Array) -> Any:
    return by_library(work.columns[:, rows], work.weights[rows], work.mean_factor)


def by_library(columns: Array, weights: Array, held: Array) -> Any:
    """The factor that rotations give, unless a column is nearly spanned by those before."""
    from scipy.linalg import lapack

    k, m = columns.shape
    if m < 2 * k:
        return NotImplemented
    root = lapack.dgeqrf((columns * np.sqrt(weights)).T)[0][:k].tolist()
    for j, row in enumerate(root):
        if not 1e-3 * max(math.hypot(*(above[j] for above in root[: j + 1])), 1e-4) < abs(row[j]) < 1e150:
            return NotImplemented
    upper = [[0.0] * j + [row[j] * row[j]] + [x / row[j] for x in row[j + 1 :]] for j, row in enumerate(root)]
    held[:] = [*upper, [row[j] for j, row in enumerate(upper)], *[[0.0] * k] * (len(held) - k - 1)]
    return None


@leaf
def add_to_variance(work: Work, unit: int, response: float, weight: float) -> None:
    q = work.gamma.size
    for j in range(q):
        work.variance_factor[q + 2, j] = work.basis[j, unit]
    work.variance_factor[q + 2, q] = response
    factor.rotate_in(work.variance_factor, weight)


@leaf
def _sum_pulls(work: Work, level: float) -> None:
    factor.clear(work.step)
    for i in range(work.residual.size):
        square = ((work.residual[i] * work.residual[i] + _FLOOR) * level + _LEAST_SHARE) * work.weights[i]
        for j in range(work.gamma.size):
            work.step[0, j] += work.basis[j, i] * (1.0 - 2.0 / (square + 1.0))


@twin(_sum_pulls)
def _sum_pulls_at_once(work: Work, level: float) -> None:
    square = ((work.residual * work.residual + _FLOOR) * level + _LEAST_SHARE) * work.weights
    work.step[0] = np.cumsum(work.basis * (1.0 - 2.0 / (square + 1.0)), axis=1)[:, -1]


@fs.kernel(allocates=False)
def robust_variance(work: Work, everyone: Array, turns: int) -> None:
    """Move `gamma` towards the scale of a Cauchy law for the residuals of all n units.

    No unit's pull on it is more than 1, however far off it lies. The curvature of this likelihood is at
    most a half, so each of these steps is uphill.
    """
    n, q = everyone.size, work.gamma.size
    for _ in range(turns):
        set_weights(work, everyone)
        _sum_pulls(work, math.exp(-work.gamma[0]))
        moved = 0.0
        for j in range(q):
            work.gamma[j] += 2.0 * work.step[0, j] / n
            moved += abs(work.step[0, j]) / n
        if moved < 1e-3:
            break


@leaf
def maximise(work: Work, rows: Array) -> bool:
    """Maximum likelihood, by turns of least squares and of Newton's method for `gamma`."""
    p = work.coef.shape[1]
    for _ in range(_MOST_TURNS):
        fit_mean(work, rows)
        set_residuals(work, rows)
        if not _factor_variance(work, rows, work.mean_factor[p, p] / rows.size):
            return False
        factor.clear(work.step)
        factor.solve(work.variance_factor, work.identity, work.step, work.spare_variance)
        longest = _longest_change(work, rows)
        if longest * longest < _SETTLED:
            return True
        for j in range(1, work.gamma.size):
            work.gamma[j] += work.step[0, j] / max(1.0, 0.5 * longest)
    return False


@leaf
def _factor_variance(work: Work, rows: Array, variance: Any) -> bool:
    """The regression that gives Newton's step. False if a unit's variance has collapsed."""
    factor.clear(work.variance_factor)
    for i in range(rows.size):
        precision = work.weights[rows[i]] / variance
        if not precision < 1e-2 / _FLOOR:
            return False
        square = work.residual[rows[i]] * work.residual[rows[i]] * precision
        curvature = 0.9 * square + 0.1
        add_to_variance(work, rows[i], (square - 1.0) / curvature, curvature)
    return True


@twin(_factor_variance)
def _factor_variance_at_once(work: Work, rows: Array, variance: float) -> Any:
    precision = work.weights[rows] / variance
    if not precision.max() < 1e-2 / _FLOOR:
        return False
    square = work.residual[rows] ** 2 * precision
    curvature = 0.9 * square + 0.1
    columns = np.vstack([work.basis[:, rows], (square - 1.0) / curvature])
    return True if by_library(columns, curvature, work.variance_factor) is None else NotImplemented


@leaf
def _longest_change(work: Work, rows: Array) -> float:
    longest = 0.0
    for i in range(rows.size):
        change = 0.0
        for j in range(work.gamma.size):
            change += work.step[0, j] * work.basis[j, rows[i]]
        longest = max(longest, abs(change))
    return longest


@twin(_longest_change)
def _longest_change_at_once(work: Work, rows: Array) -> float:
    return np.fmax.reduce(np.abs(work.step[0] @ work.basis[:, rows]), initial=0.0)
