"""Maximum likelihood for several normal responses with missing cells, by the EM algorithm.

The cells are taken to be missing at random (Little and Rubin, 2002). Units with the same pattern of observed
cells share one factorisation. The E step is linear in the rows, so a pattern's rows are first reduced to
their triangular factor, and an iteration then costs nothing in m.

An `estimate` (covariance, p + v, v) holds the p rows of coefficients and then Σ. There is one covariance,
unless each group has its own.
"""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, factor, leaf

# A few will usually do. Gross outliers that lack cells can make a ridge that takes hundreds.
_MOST_CYCLES = 3000
# It has converged when an iteration moves no estimate by this many standard deviations, and the deviance
# by less than this for each unit.
_TOLERANCE = 1e-10
# A column is dependent on the others if they leave only this share of its sum of squares.
_SINGULAR = 1e-13
# The working values are of size 1, so a smaller variance is that of tied values.
_LEAST_VARIANCE = 1e-24


class Patterns(NamedTuple):
    """The units, sorted by their covariance and then by which cells they have, the fullest first."""

    order: Array  # (n,): the rows
    bounds: Array  # (pattern + 1,): where each pattern begins in `order`
    first: Array  # (covariance + 1,): the first pattern of each covariance
    observed: Array  # (pattern, v)
    cells: Array  # (pattern,): how many are observed
    absent: Array  # (pattern, v): the responses that are missing come first


def find_patterns(observed: Array, covariance_of: Array, covariances: int = 1) -> Patterns:
    """From the mask (n, v) of the observed cells, and the number (n,) of each unit's covariance."""
    order = np.lexsort([*observed.T, -observed.sum(axis=1), covariance_of])
    keys = np.column_stack([observed, covariance_of])[order]
    starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]).any(axis=1)))
    distinct = np.ascontiguousarray(observed[order[starts]])
    first = np.searchsorted(covariance_of[order[starts]], np.arange(covariances + 1))
    absent = np.argsort(distinct, axis=1, kind="stable")
    return Patterns(order, np.append(starts, len(order)), first, distinct, distinct.sum(axis=1), absent)


class Workspace(NamedTuple):
    """The first four describe the last fit of each covariance."""

    size: Array  # its units
    rank: Array  # of their design
    prior: Array  # the weight of the penalty, in units; 0 if the likelihood has a maximum without it
    deviance: Array  # −2·log-likelihood with that penalty, but without the terms in 2π
    counts: Array  # (pattern,): the members
    rows: Array  # (n, p + v): from each pattern's bound, at most p + v rows with its members' cross-products
    row: Array  # (p + v,)
    residual: Array  # (v,): of one row, with the conditional means in its missing cells
    precision: Array  # Σ⁻¹
    conditional: Array  # the covariance of one pattern's missing cells, given its observed ones
    gram_inverse: Array  # (X′X)⁻¹
    sums: Array  # (p + v, v): the cross-products of X and the residuals, with the residuals
    diagonal: Array
    iterates: Array  # (3, p + v, v)


def new_workspace(patterns: Patterns, p: int) -> Workspace:
    count, v = patterns.observed.shape
    covariances = len(patterns.first) - 1
    return Workspace(
        size=np.zeros(covariances),
        rank=np.zeros(covariances),
        prior=np.zeros(covariances),
        deviance=np.zeros(covariances),
        counts=np.zeros(count, dtype=np.int64),
        rows=np.empty((len(patterns.order), p + v)),
        row=np.empty(p + v),
        residual=np.empty(v),
        precision=np.empty((v, v)),
        conditional=np.empty((v, v)),
        gram_inverse=np.empty((p, p)),
        sums=np.empty((p + v, v)),
        diagonal=np.empty(p + v),
        iterates=np.empty((3, p + v, v)),
    )


def first_estimate(patterns: Patterns, p: int) -> Array:
    """No effects, and independent errors of variance 1."""
    v = patterns.observed.shape[1]
    return np.tile(np.eye(p + v, v, -p), (len(patterns.first) - 1, 1, 1))


@leaf
def copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@leaf
def _invert(matrix: Array, size: int, diagonal: Array, drops: bool) -> tuple[float, int]:
    """Invert the leading block of a symmetric matrix in place. Returns its log-determinant and rank.

    A dependent column gets zeros if `drops`, and otherwise is given a trace of variance of its own.
    """
    log_det = 0.0
    rank = ZERO
    for j in range(size):
        diagonal[j] = matrix[j, j]
    for j in range(size):
        pivot = matrix[j, j]
        least = max(_SINGULAR * diagonal[j], _LEAST_VARIANCE)
        rank += 1 if pivot > least else 0
        if not pivot > least:
            pivot = math.inf if drops else least
        log_det += math.log(pivot)
        matrix[j, j] = 1.0
        for k in range(size):
            matrix[j, k] /= pivot
        for i in range(size):
            if i != j:
                multiple = matrix[i, j]
                matrix[i, j] = 0.0
                for k in range(size):
                    matrix[i, k] -= multiple * matrix[j, k]
    return log_det, rank


@leaf
def set_precision(workspace: Workspace, estimate: Array) -> tuple[float, bool]:
    """From one covariance's estimate. Returns log|Σ|, and whether Σ is positive definite."""
    v = estimate.shape[1]
    copy(estimate[estimate.shape[0] - v :], workspace.precision)
    log_det, rank = _invert(workspace.precision, v, workspace.diagonal, v < 0)
    return log_det, rank == v


@leaf
def _condition(workspace: Workspace, absent: Array) -> float:
    """Set `workspace.conditional`. Returns the log-determinant for the observed cells, less log|Σ|."""
    for a in range(absent.size):
        for b in range(absent.size):
            workspace.conditional[a, b] = workspace.precision[absent[a], absent[b]]
    # The limit on a variance is no limit on a precision, so the block is scaled.
    scale = workspace.conditional[0, 0] if absent.size else 1.0
    for a in range(absent.size):
        scale = min(scale, workspace.conditional[a, a])
    for a in range(absent.size):
        for b in range(absent.size):
            workspace.conditional[a, b] /= scale
    log_det = _invert(workspace.conditional, absent.size, workspace.diagonal, absent.size < 0)[0]
    for a in range(absent.size):
        for b in range(absent.size):
            workspace.conditional[a, b] /= scale
    return log_det + absent.size * math.log(scale)


@leaf
def _complete(workspace: Workspace, absent: Array, estimate: Array, row: Array) -> float:
    """Set `workspace.residual` for a row (x, z). Returns the squared distance of its observed cells."""
    residual = workspace.residual
    v = residual.size
    p = row.size - v
    for j in range(v):
        value = row[p + j]
        for t in range(p):
            value -= row[t] * estimate[t, j]
        residual[j] = value
    for a in range(absent.size):
        residual[absent[a]] = 0.0
    for a in range(absent.size):
        pull = 0.0
        for j in range(v):
            pull += workspace.precision[absent[a], j] * residual[j]
        workspace.diagonal[a] = pull
    for a in range(absent.size):
        for b in range(absent.size):
            residual[absent[a]] -= workspace.conditional[a, b] * workspace.diagonal[b]
    square = 0.0
    for j in range(v):
        total = 0.0
        for k in range(v):
            total += workspace.precision[j, k] * residual[k]
        square += total * residual[j]
    return max(square, 0.0)


@leaf
def _load(columns: Array, z: Array, observed: Array, unit: int, row: Array) -> None:
    p = columns.shape[1]
    for t in range(p):
        row[t] = columns[unit, t]
    for j in range(observed.size):
        row[p + j] = z[j, unit] if observed[j] else 0.0


@leaf
def _rotate_in(triangle: Array, row: Array) -> None:
    """Givens rotations, which use up the row."""
    for j in range(row.size):
        length = math.sqrt(triangle[j, j] * triangle[j, j] + row[j] * row[j])
        if length > 0.0:
            cosine = triangle[j, j] / length
            sine = row[j] / length
            for k in range(j, row.size):
                upper = triangle[j, k]
                triangle[j, k] = cosine * upper + sine * row[k]
                row[k] = cosine * row[k] - sine * upper


@leaf
def _reduce(
    patterns: Patterns, workspace: Workspace, which: int, columns: Array, z: Array, member: Array
) -> None:
    """Set the counts, rows, size, rank and (X′X)⁻¹ of the members that have this covariance."""
    width = workspace.row.size
    p = columns.shape[1]
    factor.clear(workspace.gram_inverse)
    workspace.size[which] = 0.0
    for pattern in range(patterns.first[which], patterns.first[which + 1]):
        units = patterns.order[patterns.bounds[pattern] : patterns.bounds[pattern + 1]]
        rows = workspace.rows[patterns.bounds[pattern] :]
        count = ZERO
        for unit in units:
            count += 1 if member[unit] else 0
        workspace.counts[pattern] = count
        workspace.size[which] += count
        if count > width:
            factor.clear(rows[:width])
        place = ZERO
        for unit in units:
            if member[unit] and count > width:
                _load(columns, z, patterns.observed[pattern], unit, workspace.row)
                _rotate_in(rows, workspace.row)
            elif member[unit]:
                _load(columns, z, patterns.observed[pattern], unit, rows[place])
                place += 1
        for i in range(min(count, width)):
            for s in range(p):
                for t in range(p):
                    workspace.gram_inverse[s, t] += rows[i, s] * rows[i, t]
    workspace.rank[which] = _invert(workspace.gram_inverse, p, workspace.diagonal, p > 0)[1]


@leaf
def _is_unbounded(patterns: Patterns, workspace: Workspace, which: int) -> bool:
    """Whether some k cells occur together in so few members that those lie exactly on a plane.

    The likelihood then grows without limit as Σ becomes singular. It is enough to look at the patterns that
    no other member's includes.
    """
    observed = patterns.observed
    for pattern in range(patterns.first[which], patterns.first[which + 1]):
        if not 0 < workspace.counts[pattern] < workspace.rank[which] + patterns.cells[pattern]:
            continue
        is_included = False
        for fuller in range(patterns.first[which], pattern):
            is_included = workspace.counts[fuller] > 0
            for j in range(observed.shape[1] if is_included else 0):
                is_included = is_included and (observed[fuller, j] or not observed[pattern, j])
            if is_included:
                break
        if not is_included:
            return True
    return False


@leaf
def _iterate(patterns: Patterns, workspace: Workspace, which: int, estimate: Array, out: Array) -> float:
    """One E step and one M step, into `out`. Returns the deviance of `estimate`; NaN if Σ is singular."""
    deviance = _e_step(patterns, workspace, which, estimate)
    _m_step(workspace, which, estimate, out)
    return deviance


@leaf
def _e_step(patterns: Patterns, workspace: Workspace, which: int, estimate: Array) -> float:
    """Put the expected cross-products in `workspace.sums`, and return the deviance as `_iterate` does."""
    sums = workspace.sums
    width, v = sums.shape
    p = width - v
    log_det, is_definite = set_precision(workspace, estimate)
    prior = workspace.prior[which]
    deviance = (workspace.size[which] + prior) * log_det
    factor.clear(sums)
    for pattern in range(patterns.first[which], patterns.first[which + 1]):
        count = workspace.counts[pattern]
        if not count:
            continue
        absent = patterns.absent[pattern, : v - patterns.cells[pattern]]
        deviance += count * _condition(workspace, absent)
        for a in range(absent.size):
            for b in range(absent.size):
                sums[p + absent[a], absent[b]] += count * workspace.conditional[a, b]
        for i in range(min(count, width)):
            row = workspace.rows[patterns.bounds[pattern] + i]
            deviance += _complete(workspace, absent, estimate, row)
            for t in range(width):
                value = row[t] if t < p else workspace.residual[t - p]
                for j in range(v):
                    sums[t, j] += value * workspace.residual[j]
    for j in range(v):
        # The penalty is that of further units with independent errors, and the conditional variances of Σ.
        sums[p + j, j] += prior / workspace.precision[j, j]
        deviance += prior * math.log(workspace.precision[j, j])
    return deviance if is_definite else math.nan


@leaf
def _m_step(workspace: Workspace, which: int, estimate: Array, out: Array) -> None:
    """Put in `out` the coefficients and Σ that are best for the cross-products of the E step."""
    sums = workspace.sums
    width, v = sums.shape
    p = width - v
    weight = workspace.size[which] + workspace.prior[which]
    for t in range(p):
        for j in range(v):
            change = 0.0
            for s in range(p):
                change += workspace.gram_inverse[t, s] * sums[s, j]
            out[t, j] = estimate[t, j] + change
            for k in range(v):
                sums[p + j, k] -= change * sums[t, k]
    for j in range(v):
        for k in range(v):
            out[p + j, k] = (sums[p + j, k] + sums[p + k, j]) / (2.0 * weight)
        out[p + j, j] = max(out[p + j, j], _LEAST_VARIANCE)


@leaf
def _maximise(patterns: Patterns, workspace: Workspace, which: int, estimate: Array) -> bool:
    """EM with the squared extrapolation of Varadhan and Roland (2008). Returns whether it converged."""
    once = workspace.iterates[0]
    twice = workspace.iterates[1]
    extrapolated = workspace.iterates[2]
    width, v = estimate.shape
    p = width - v
    for _ in range(_MOST_CYCLES):
        before = _iterate(patterns, workspace, which, estimate, once)
        deviance = workspace.deviance[which] = _iterate(patterns, workspace, which, once, twice)
        if not math.isfinite(deviance):
            copy(once, estimate)
            return False
        step_squares = curvature_squares = 0.0
        for t in range(width):
            for j in range(v):
                variance = once[p + j, j] * (1.0 if t < p else once[t, t - p])
                step = once[t, j] - estimate[t, j]
                curvature = twice[t, j] - once[t, j] - step
                step_squares += step / variance * step
                curvature_squares += curvature / variance * curvature
        if step_squares < _TOLERANCE * _TOLERANCE and before - deviance < _TOLERANCE * workspace.size[which]:
            copy(twice, estimate)
            return True
        length = max(math.sqrt(step_squares / curvature_squares), 1.0) if curvature_squares > 0.0 else 1.0
        while True:
            for t in range(width):
                for j in range(v):
                    step = once[t, j] - estimate[t, j]
                    curvature = twice[t, j] - once[t, j] - step
                    extrapolated[t, j] = estimate[t, j] + length * (2.0 * step + length * curvature)
            if _iterate(patterns, workspace, which, extrapolated, extrapolated) <= deviance + _TOLERANCE:
                copy(extrapolated, estimate)
                break
            length = length / 3.0
            if not 1.0 < length < math.inf:
                copy(twice, estimate)
                break
    return False


@fs.kernel(allocates=False)
def fit(
    patterns: Patterns, workspace: Workspace, columns: Array, z: Array, member: Array, estimate: Array
) -> bool:
    """Move `estimate` to the maximum for the members, and return whether that was reached.

    `columns` is the design (n, p), and z (v, n) the responses. A coefficient that the members leave open
    keeps its value.
    """
    converged = True
    p = columns.shape[1]
    for which in range(estimate.shape[0]):
        _reduce(patterns, workspace, which, columns, z, member)
        # This weight outweighs the units on any such plane.
        is_unbounded = _is_unbounded(patterns, workspace, which)
        workspace.prior[which] = workspace.rank[which] + 2.0 if is_unbounded else 0.0
        if not set_precision(workspace, estimate[which])[1]:  # EM cannot leave a singular Σ
            factor.clear(estimate[which][p:])
            for j in range(z.shape[0]):
                estimate[which, p + j, j] = 1.0
        if not (workspace.size[which] > 0 and _maximise(patterns, workspace, which, estimate[which])):
            converged = False
    return converged


class Distances(NamedTuple):
    """Of n units, on their observed cells."""

    squares: Array  # (n,): Mahalanobis distances
    log_det: Array  # (n,): of the covariance of those cells
    residual: Array  # (n, v), with the conditional means in the missing cells


def new_distances(n: int, v: int) -> Distances:
    return Distances(np.empty(n), np.empty(n), np.empty((n, v)))


@fs.kernel(allocates=False)
def measure(
    patterns: Patterns, workspace: Workspace, columns: Array, z: Array, estimate: Array, out: Distances
) -> None:
    v = z.shape[0]
    for which in range(estimate.shape[0]):
        whole = set_precision(workspace, estimate[which])[0]
        for pattern in range(patterns.first[which], patterns.first[which + 1]):
            absent = patterns.absent[pattern, : v - patterns.cells[pattern]]
            log_det = whole + _condition(workspace, absent)
            for unit in patterns.order[patterns.bounds[pattern] : patterns.bounds[pattern + 1]]:
                _load(columns, z, patterns.observed[pattern], unit, workspace.row)
                out.squares[unit] = _complete(workspace, absent, estimate[which], workspace.row)
                out.log_det[unit] = log_det
                for j in range(v):
                    out.residual[unit, j] = workspace.residual[j]


def distances(patterns: Patterns, columns: Array, z: Array, estimate: Array) -> Distances:
    """`measure`, into new arrays."""
    out = new_distances(*z.shape[::-1])
    workspace = new_workspace(patterns, columns.shape[1])
    columns, z, estimate = map(np.ascontiguousarray, (columns, z, estimate))
    measure(patterns, workspace, columns, z, estimate, out)
    return out
