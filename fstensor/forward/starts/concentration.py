"""Concentration steps, which lead from a subset to a nearby least trimmed squares fit."""

import math
from typing import Any

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, reduction, twin
from fstensor.forward.selection import TIE, kth_smallest, measure, tie_width
from fstensor.linalg.factor import clear, rebuild, set_ruler, solve

# A column of which less than this share is its own would lose digits in the cross-products.
_LEAST_OWN_SHARE = 1e-2


@reduction
def _cross_product(first: Array, second: Array, member: Array) -> float:
    total = 0.0
    for i in range(member.size):
        total += first[i] * second[i] if member[i] else 0.0
    return total


@leaf
def _refit(factor: Array, columns: Array, member: Array) -> None:
    """All that `solve` needs of the factor. Whitened columns seldom need rotations, which cost far more."""
    k = len(columns)
    for j in range(k - 1):
        for c in range(j, k):
            whole = left = _cross_product(columns[j], columns[c], member)
            for i in range(j):
                left -= factor[i, i] * factor[i, j] * factor[i, c]
            if c == j and not left > _LEAST_OWN_SHARE * max(whole, 1.0):
                rebuild(factor, columns, member)
                return
            factor[j, c] = left if c == j else left / factor[j, j]


@twin(_refit)
def _refit_at_once(factor: Array, columns: Array, member: Array) -> Any:
    """Equal to rounding, which suffices for an order of coarse residuals, unless the fit is near singular."""
    k, rows = len(columns), columns[:, member].T
    root = np.linalg.qr(rows, mode="r")
    pivots = np.diagonal(root)
    if len(root) < k - 1 or not np.abs(pivots[: k - 1]).min() > 1e-4 * np.abs(rows).max():
        return NotImplemented
    factor[:] = 0.0
    factor[: k - 1] = root[: k - 1] / pivots[: k - 1, None]
    factor[range(len(root)), range(len(root))] = pivots**2
    return None


@leaf
def _keep_closest(distance: Array, half: int, spare: Array, member: Array) -> float:
    """Make the closest half the members, with any that tie, and return its sum of squares."""
    for i in range(distance.size):
        spare[i] = distance[i]
    cut, total = kth_smallest(spare, half - 1), 0.0
    for i in range(distance.size):
        member[i] = distance[i] <= cut + tie_width(cut)
    for i in range(half):
        total += spare[i] * spare[i]
    return total


@twin(_keep_closest)
def _keep_closest_at_once(distance: Array, half: int, spare: Array, member: Array) -> float:
    closer = np.partition(distance, half - 1)[:half]
    member[:] = distance <= closer[-1] + TIE * (1.0 + closer[-1])
    return closer @ closer


@kernel
def concentrate(columns: Array, member: Array, factor: Array, metric: Array, half: int) -> Array:
    """Absolute residuals of the best trimmed fit that repeated refitting to the closest half reaches.

    Every subset gets two steps, and the best few go on until they settle.
    """
    p, n = metric.shape[0], columns.shape[1]
    coef, ruler, space = np.empty((1, p)), np.empty((1, p + 1)), np.empty((2 * p + 1, p))
    sums = np.empty(member.shape[0])
    clear(coef)
    distance, spare, best, least = np.empty(n), np.empty(n), np.empty(n), math.inf
    for turn in range(sums.size + min(sums.size, 8)):
        s = turn
        if turn >= sums.size:
            s = 0
            for other in range(sums.size):
                if sums[other] < sums[s] * (1.0 - 1e-9):
                    s = other
        total = math.inf
        for _ in range(3 if turn < sums.size else 30):
            _refit(factor, columns, member[s])
            solve(factor, metric, coef, space)
            set_ruler(factor, coef, ZERO, ruler)
            measure(ruler, columns, n, distance)
            before, total = total, _keep_closest(distance, half, spare, member[s])
            if total >= before * (1.0 - 1e-9):
                break
        sums[s] = total if turn < sums.size else math.inf
        if total < least * (1.0 - 1e-9) - 1e-20:
            least = total
            best, distance = distance, best
    return best
