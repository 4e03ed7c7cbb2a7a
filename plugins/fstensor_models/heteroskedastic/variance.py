"""The fit to one subset: weighted least squares for the mean, and a log-linear model for the variance."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, Design, factor, leaf, numpy_fallback, spend

# Added to each squared residual of z, whose typical size is 1. A variance near it has collapsed.
_FLOOR = 1e-26
# Of the typical variance: it bounds the robust weights where tied responses are fitted exactly.
_LEAST_SHARE = 1e-8
# A value is remote beyond this many times the range between the first and the last decile.
_FENCE = 20.0
_TOLERANCE = 1e-16
_MOST_ITERATIONS = 300


@dataclass(frozen=True)
class VarianceBasis:
    """`columns` (q, n) span the variance terms: ones first, and orthonormal in the mean.

    A remote value, such as a code for "missing", would fix the slope by itself and so excuse its own unit.
    It is held at the end of the range of the others.
    """

    columns: Array
    to_terms: Array
    fences: Array  # (2, q)
    ends: Array  # (2, q)

    @classmethod
    def of(cls, terms: Array) -> "VarianceBasis":
        """The basis of the variance's `terms` (n, q), which include a constant."""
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


class Workspace(NamedTuple):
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


def new_workspace(design: Design, basis: VarianceBasis, fitted_columns: int = 1) -> Workspace:
    p, n = design.columns.shape
    q = len(basis.columns)
    return Workspace(
        columns=np.vstack([design.columns, np.zeros((fitted_columns, n))]),
        metric=design.metric,
        basis=basis.columns,
        coef=np.zeros((fitted_columns, p)),
        gamma=np.zeros(q),
        step=np.zeros((1, q)),
        mean_factor=factor.new_factor(p + fitted_columns),
        variance_factor=factor.new_factor(q + 1),
        identity=np.eye(q),
        weights=np.ones(n),
        residual=np.zeros(n),
        spare=np.empty((2 * p + 1, p)),
        spare_variance=np.empty((2 * q + 1, q)),
    )


@leaf
def set_weights(workspace: Workspace, rows: Array) -> None:
    """The weights exp(−γ′z) of these rows, leaving out the constant."""
    for i in range(rows.size):
        log_variance = 0.0
        for j in range(1, workspace.gamma.size):
            log_variance += workspace.gamma[j] * workspace.basis[j, rows[i]]
        workspace.weights[rows[i]] = math.exp(-min(max(log_variance, -200.0), 200.0))


@numpy_fallback(set_weights)
def _set_weights_in_numpy(workspace: Workspace, rows: Array) -> None:
    spend(rows.size // 5)  # for all the passes of an iteration
    log_variance = np.clip((workspace.gamma[1:] @ workspace.basis[1:]).take(rows), -200.0, 200.0)
    workspace.weights[rows] = np.exp(-log_variance)


@leaf
def set_residuals(workspace: Workspace, rows: Array) -> None:
    p = workspace.coef.shape[1]
    for i in range(rows.size):
        value = workspace.columns[p, rows[i]]
        for j in range(p):
            value -= workspace.coef[0, j] * workspace.columns[j, rows[i]]
        workspace.residual[rows[i]] = value


@numpy_fallback(set_residuals)
def _set_residuals_in_numpy(workspace: Workspace, rows: Array) -> None:
    values = workspace.columns[workspace.coef.shape[1]].copy()
    for coef, column in zip(workspace.coef[0], workspace.columns, strict=False):
        values -= coef * column
    workspace.residual[rows] = values.take(rows)


@leaf
def fit_mean(workspace: Workspace, rows: Array) -> int:
    """Weighted least squares at the current `gamma`. Returns the rank."""
    set_weights(workspace, rows)
    _factor_mean(workspace, rows)
    return factor.solve(workspace.mean_factor, workspace.metric, workspace.coef, workspace.spare)


@leaf
def _factor_mean(workspace: Workspace, rows: Array) -> None:
    triangle = workspace.mean_factor
    k = workspace.columns.shape[0]
    factor.clear(triangle)
    for i in range(rows.size):
        for j in range(k):
            triangle[k + 1, j] = workspace.columns[j, rows[i]]
        factor.rotate_in(triangle, workspace.weights[rows[i]])


@numpy_fallback(_factor_mean)
def _factor_mean_in_numpy(workspace: Workspace, rows: Array) -> Any:
    return factor_by_lapack(workspace.columns.take(rows, 1), workspace.weights[rows], workspace.mean_factor)


def factor_by_lapack(columns: Array, weights: Array, triangle: Array) -> Any:
    """Put in `triangle` the factor that rotations would give, unless the columns are nearly collinear."""
    from scipy.linalg import lapack

    k, m = columns.shape
    if m < 2 * k:
        return NotImplemented
    # Lists are quicker than arrays for so few numbers.
    root = lapack.dgeqrf((columns * np.sqrt(weights)).T)[0][:k].tolist()
    for j, row in enumerate(root):
        length = math.hypot(*(above[j] for above in root[: j + 1]))
        if not 1e-3 * max(length, 1e-4) < abs(row[j]) < 1e150:
            return NotImplemented
    upper = [[0.0] * j + [row[j] * row[j]] + [x / row[j] for x in row[j + 1 :]] for j, row in enumerate(root)]
    triangle[:k] = upper
    triangle[k] = [row[j] for j, row in enumerate(upper)]
    triangle[k + 1 :] = 0.0
    return None


@leaf
def add_to_variance(workspace: Workspace, unit: int, response: float, weight: float) -> None:
    """Add one unit to the weighted regression of `response` on the variance's basis."""
    q = workspace.gamma.size
    for j in range(q):
        workspace.variance_factor[q + 2, j] = workspace.basis[j, unit]
    workspace.variance_factor[q + 2, q] = response
    factor.rotate_in(workspace.variance_factor, weight)


@leaf
def _cauchy_score(workspace: Workspace, level: float) -> None:
    """Put in `step` the score for `gamma` of Cauchy residuals, at the overall precision `level`."""
    factor.clear(workspace.step)
    for i in range(workspace.residual.size):
        square = (
            (workspace.residual[i] * workspace.residual[i] + _FLOOR) * level + _LEAST_SHARE
        ) * workspace.weights[i]
        for j in range(workspace.gamma.size):
            workspace.step[0, j] += workspace.basis[j, i] * (1.0 - 2.0 / (square + 1.0))


@numpy_fallback(_cauchy_score)
def _cauchy_score_in_numpy(workspace: Workspace, level: float) -> None:
    square = ((workspace.residual * workspace.residual + _FLOOR) * level + _LEAST_SHARE) * workspace.weights
    workspace.step[0] = workspace.basis @ (1.0 - 2.0 / (square + 1.0))


@fs.kernel(allocates=False)
def robust_variance(workspace: Workspace, all_rows: Array, iterations: int) -> None:
    """Move `gamma` towards the scale of a Cauchy distribution for the residuals of all n units.

    No unit adds more than 1 to the score, however far off it lies. The curvature of this likelihood is at
    most a half, so each of these steps is uphill.
    """
    n = all_rows.size
    q = workspace.gamma.size
    for _ in range(iterations):
        set_weights(workspace, all_rows)
        _cauchy_score(workspace, math.exp(-workspace.gamma[0]))
        moved = 0.0
        for j in range(q):
            workspace.gamma[j] += 2.0 * workspace.step[0, j] / n
            moved += abs(workspace.step[0, j]) / n
        if moved < 1e-3:
            break


@leaf
def maximise(workspace: Workspace, rows: Array) -> bool:
    """Maximum likelihood, by least squares and Newton steps in `gamma` by turns. False if it fails."""
    p = workspace.coef.shape[1]
    for _ in range(_MOST_ITERATIONS):
        fit_mean(workspace, rows)
        set_residuals(workspace, rows)
        if not _factor_variance(workspace, rows, workspace.mean_factor[p, p] / rows.size):
            return False
        factor.clear(workspace.step)
        factor.solve(workspace.variance_factor, workspace.identity, workspace.step, workspace.spare_variance)
        longest = _longest_change(workspace, rows)
        if longest * longest < _TOLERANCE:
            return True
        for j in range(1, workspace.gamma.size):
            workspace.gamma[j] += workspace.step[0, j] / max(1.0, 0.5 * longest)
    return False


@leaf
def _factor_variance(workspace: Workspace, rows: Array, variance: Any) -> bool:
    """The regression that gives Newton's step. False if a unit's variance has collapsed."""
    factor.clear(workspace.variance_factor)
    for i in range(rows.size):
        precision = workspace.weights[rows[i]] / variance
        if not precision < 1e-2 / _FLOOR:
            return False
        square = workspace.residual[rows[i]] * workspace.residual[rows[i]] * precision
        curvature = 0.9 * square + 0.1
        add_to_variance(workspace, rows[i], (square - 1.0) / curvature, curvature)
    return True


@numpy_fallback(_factor_variance)
def _factor_variance_in_numpy(workspace: Workspace, rows: Array, variance: float) -> Any:
    precision = workspace.weights[rows] / variance
    if not precision.max() < 1e-2 / _FLOOR:
        return False
    square = workspace.residual[rows] ** 2 * precision
    curvature = 0.9 * square + 0.1
    columns = np.vstack([workspace.basis[:, rows], (square - 1.0) / curvature])
    return True if factor_by_lapack(columns, curvature, workspace.variance_factor) is None else NotImplemented


@leaf
def _longest_change(workspace: Workspace, rows: Array) -> float:
    """The most that `step` changes the log variance of any of these rows."""
    longest = 0.0
    for i in range(rows.size):
        change = 0.0
        for j in range(workspace.gamma.size):
            change += workspace.step[0, j] * workspace.basis[j, rows[i]]
        longest = max(longest, abs(change))
    return longest


@numpy_fallback(_longest_change)
def _longest_change_in_numpy(workspace: Workspace, rows: Array) -> float:
    return np.fmax.reduce(np.abs(workspace.step[0] @ workspace.basis[:, rows]), initial=0.0)
