"""A least-squares factorisation that units can join and leave, in O(k²) each.

The cross-products of k columns are held as U′DU, with U unit upper triangular, and updated by
Givens rotations without square roots (Gentleman's method). The cross-products are never formed, so
the condition number is not squared. A column that the subset does not determine has D = 0.

One array of k + 3 rows holds it all: U with D on its diagonal, then the largest D since the last
rebuild, a working row, and the count of removals since the last rebuild.
"""

import math
from typing import Any

import numpy as np

from fstensor._jit import Array, leaf, numpy_fallback
from fstensor._jit.interpreting import spend
from fstensor._jit.vectors import prefetch

# Columns have a typical size of 1, and what is left of one below this is rounding.
NEGLIGIBLE = 1e-11
# A removal that leaves less than this share of a pivot has cancelled too many digits.
LEAST_SHARE = 1e-3
SPARE_ROWS = 3
# The data of an event are asked for this many events before they are needed.
AHEAD = 8


def new_factor(k: int) -> Array:
    """The factor of k columns and no units."""
    return np.zeros((k + SPARE_ROWS, k))


@leaf
def rotate_in(factor: Array, weight: float) -> bool:
    """Add the working row with a weight, negative to remove it. False if the factor is now unusable."""
    k = factor.shape[1]
    peak = k
    row = k + 1
    for j in range(k):
        x = factor[row, j]
        before = factor[j, j]
        gain = weight * x * x
        if before == 0.0:
            if abs(gain) <= NEGLIGIBLE**2:
                continue
            if weight < 0.0:
                return False
        after = before + gain
        if after < LEAST_SHARE * factor[peak, j]:
            return False
        factor[j, j] = after
        factor[peak, j] = max(after, factor[peak, j])
        inverse = 1.0 / after
        keep = before * inverse
        take = weight * x * inverse
        for c in range(j + 1, k):
            value = factor[row, c]
            factor[row, c] = value - x * factor[j, c]
            factor[j, c] = keep * factor[j, c] + take * value
        if before == 0.0:
            break
        weight *= keep
    return True


@numpy_fallback(rotate_in)
def _rotate_in(factor: Any, weight: float) -> Any:
    """Its own code on Python's floats, which are quicker than NumPy's and here cannot raise."""
    spend(factor.size // 2)
    return rotate_in.__wrapped__(memoryview(factor), float(weight))  # type: ignore[attr-defined]


@leaf
def _rotate_unit(factor: Array, columns: Array, unit: int, weight: float) -> bool:
    k = factor.shape[1]
    for j in range(k):
        factor[k + 1, j] = columns[j, unit]
    return rotate_in(factor, weight)


@numpy_fallback(_rotate_unit)
def _rotate_unit_in_numpy(factor: Array, columns: Array, unit: int, weight: float) -> Any:
    k = factor.shape[1]
    factor[k + 1] = columns[:k, unit]
    return _rotate_in(factor, weight)


@leaf
def clear(matrix: Array) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0


@leaf
def empty_subset(member: Array) -> None:
    for unit in range(member.size):
        member[unit] = False


@leaf
def rebuild(factor: Array, columns: Array, member: Array) -> None:
    """Factor the members afresh."""
    clear(factor)
    for unit in range(member.size):
        if member[unit]:
            _rotate_unit(factor, columns, unit, 1.0)


@leaf
def follow(factor: Array, columns: Array, events: Array, member: Array, size: int) -> None:
    """Bring the factor up to date with one step's `events`, which `member` already reflects."""
    if not rotate_step(factor, columns, events, size):
        rebuild(factor, columns, member)


@leaf
def most_removals(size: int) -> int:
    """After this many, rounding may have built up, and the factor is rebuilt."""
    return 4 * size + 256


@leaf
def rotate_step(factor: Array, columns: Array, events: Array, size: int) -> bool:
    """Add and remove the units of one step's `events`. False if the factor must be rebuilt instead."""
    removals = factor.shape[1] + 2
    # Joins come first, so that no removal passes through a subset that is too small.
    for event in events:
        if event > 0:
            _rotate_unit(factor, columns, event - 1, 1.0)
    for event in events:
        if event < 0:
            factor[removals, 0] += 1.0
            if factor[removals, 0] > most_removals(size):
                return False
            if not _rotate_unit(factor, columns, -event - 1, -1.0):
                return False
    return True


@leaf
def fetch_ahead(columns: Array, events: Array, position: int, end: int) -> None:
    """Ask for the data of coming events, so that they arrive from memory while these ones are dealt with."""
    if columns.shape[1] > 2**14:
        for event in events[position + AHEAD : min(end, position + AHEAD) + AHEAD]:
            for j in range(len(columns)):
                prefetch(columns, (j, abs(event) - 1))


@leaf
def rank_of(factor: Array, p: int) -> int:
    """The rank of the first p columns in the subset."""
    rank = 0
    for j in range(p):
        rank += factor[j, j] > 0.0
    return rank


@leaf
def solve(factor: Array, metric: Array, coef: Array, spare: Array) -> int:
    """Update `coef` (v, p) to the least-squares fit of the v columns after the first p; return the rank.

    Where the subset leaves directions free, the fit that moves the least in `metric` is taken.
    `spare` is workspace of shape (2p + 1, p).
    """
    v, p = coef.shape
    rank = rank_of(factor, p)
    free = _null_space(factor, metric, spare) if rank < p else 0
    for response in range(v):
        for j in range(p - 1, -1, -1):
            spare[2 * p, j] = coef[response, j]
            value = factor[j, p + response]
            for c in range(j + 1, p):
                value -= factor[j, c] * coef[response, c]
            coef[response, j] = value
        for f in range(free):
            along = 0.0
            for i in range(p):
                for j in range(i, p):
                    along += spare[p + f, i] * metric[i, j] * (spare[2 * p, j] - coef[response, j])
            for j in range(p):
                coef[response, j] += along * spare[f, j]
    return rank


@numpy_fallback(solve)
def _solve_on_lists(factor: Array, metric: Array, coef: Array, spare: Array) -> Any:
    p = coef.shape[1]
    spend(p * coef.size // 3)
    rows = factor[:p].tolist()
    if not all(row[j] > 0.0 for j, row in enumerate(rows)):
        return NotImplemented
    for response, out in enumerate(coef):
        later: list[float] = []
        for j, row in zip(reversed(range(p)), reversed(rows), strict=True):
            value = row[p + response]
            for entry, known in zip(row[j + 1 : p], later, strict=True):
                value -= entry * known
            later.insert(0, value)
        out[:] = later
    return p


@leaf
def _null_space(factor: Array, metric: Array, spare: Array) -> int:
    """Put the free directions in spare[:free] and their images, orthonormal, in spare[p:p + free]."""
    p = metric.shape[0]
    free = 0
    for lost in range(p):
        if factor[lost, lost] > 0.0:
            continue
        for j in range(p - 1, -1, -1):
            value = 1.0 if j == lost else 0.0
            for c in range(j + 1, p):
                value -= factor[j, c] * spare[free, c]
            spare[free, j] = value
        for i in range(p):
            spare[p + free, i] = 0.0
            for j in range(i, p):
                spare[p + free, i] += metric[i, j] * spare[free, j]
        for other in range(free + 1):
            overlap = 0.0
            for j in range(p):
                overlap += spare[p + other, j] * spare[p + free, j]
            # Against itself, this step normalises the direction.
            share = overlap if other < free else 1.0 - 1.0 / math.sqrt(overlap)
            for j in range(p):
                spare[free, j] -= share * spare[other, j]
                spare[p + free, j] -= share * spare[p + other, j]
        free += 1
    return free


@leaf
def leverage_of(factor: Array, x: Array) -> float:
    """x′(X′X)⁻¹x over the first len(x) columns; NaN if the subset does not determine x′β."""
    row = factor.shape[1] + 1
    leverage = 0.0
    size = 0.0
    for j in range(x.size):
        value = x[j]
        size = max(size, abs(value))
        for i in range(j):
            value -= factor[i, j] * factor[row, i]
        factor[row, j] = value
        if factor[j, j] > 0.0:
            leverage += value * value / factor[j, j]
        elif abs(value) > 1e-8 * size:
            return math.nan
    return leverage


def leverages_of(factor: Array, x: Array) -> Array:
    """`leverage_of` for each column of x, in NumPy."""
    spend(16 * len(x))
    remainder = x.copy()
    sizes = np.maximum.accumulate(np.abs(x))
    leverage = np.zeros(x.shape[1])
    for j, values in enumerate(remainder):
        remainder[j + 1 :] -= factor[j, j + 1 : len(x), None] * values
        if factor[j, j] > 0.0:
            leverage += values * values / factor[j, j]
        else:
            leverage[np.abs(values) > 1e-8 * sizes[j]] = np.nan
    return leverage


@leaf
def set_whitening(factor: Array, coef: Array, dof: int, ruler: Array) -> None:
    """Fill `ruler` (v, p + v) so that ‖whitening · row‖ is a unit's Mahalanobis distance.

    Where the covariance is singular, a tiny variance stands in for each zero one, so that units on
    the subset's hyperplane come first. With dof = 0 it gives raw residuals.
    """
    # `ruler` is the whitening matrix.
    v, p = coef.shape
    for j in range(v):
        for c in range(p):
            ruler[j, c] = -coef[j, c]
        for c in range(v):
            ruler[j, p + c] = 1.0 if c == j else 0.0
        for i in range(j):
            for c in range(p + i + 1):
                ruler[j, c] -= factor[p + i, p + j] * ruler[i, c]
    if dof > 0:
        for j in range(v):
            precision = 1.0 / spread_of(factor, p + j, dof)
            for c in range(p + j + 1):
                ruler[j, c] *= precision


@leaf
def is_resolved(factor: Array, first: int) -> bool:
    """Whether each column from `first` on has a spread of its own that stands clear of its rounding.

    It may not once a unit has joined that is some 1e13 times the others' size, in X and in y.
    """
    for j in range(first, factor.shape[1]):
        whole = 0.0
        for i in range(j):
            whole += factor[i, i] * factor[i, j] * factor[i, j]
        if not factor[j, j] > 1e-26 * whole:
            return False
    return True


@leaf
def spread_of(factor: Array, column: int, dof: int) -> float:
    """The standard deviation of a column given those before it, or a tiny stand-in for zero."""
    return math.sqrt(factor[column, column] / dof) if factor[column, column] > 0.0 else 1e-8
