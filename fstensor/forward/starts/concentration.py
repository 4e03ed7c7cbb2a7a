"""Concentration steps, which lead from a subset to a nearby least trimmed squares fit."""

import math
from typing import Any

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, numpy_fallback, reduction
from fstensor.forward.selection import TIE, kth_smallest, measure, tie_width
from fstensor.linalg.factor import clear, rebuild, set_whitening, solve

# A column of which the earlier ones leave less than this share would lose digits in the cross-products.
_LEAST_NEW_SHARE = 1e-2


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
            whole = remainder = _cross_product(columns[j], columns[c], member)
            for i in range(j):
                remainder -= factor[i, i] * factor[i, j] * factor[i, c]
            if c == j and not remainder > _LEAST_NEW_SHARE * max(whole, 1.0):
                rebuild(factor, columns, member)
                return
            factor[j, c] = remainder if c == j else remainder / factor[j, j]


@numpy_fallback(_refit)
def _refit_in_numpy(factor: Array, columns: Array, member: Array) -> Any:
    """Equal to rounding, which suffices for an order of coarse residuals, unless the fit is near singular."""
    k = len(columns)
    rows = columns[:, member].T
    root = np.linalg.qr(rows, mode="r")
    pivots = np.diagonal(root)
    if len(root) < k - 1 or not np.abs(pivots[: k - 1]).min() > 1e-4 * np.abs(rows).max():
        return NotImplemented
    factor[:] = 0.0
    factor[: k - 1] = root[: k - 1] / pivots[: k - 1, None]
    factor[range(len(root)), range(len(root))] = pivots**2
    return None


@leaf
def _keep_closest(distance: Array, h: int, spare: Array, member: Array) -> float:
    """Make the closest h units the members, with any that tie, and return their sum of squares."""
    for i in range(distance.size):
        spare[i] = distance[i]
    cut = kth_smallest(spare, h - 1)
    total = 0.0
    for i in range(distance.size):
        member[i] = distance[i] <= cut + tie_width(cut)
    for i in range(h):
        total += spare[i] * spare[i]
    return total


@numpy_fallback(_keep_closest)
def _keep_closest_in_numpy(distance: Array, h: int, spare: Array, member: Array) -> float:
    closer = np.partition(distance, h - 1)[:h]
    member[:] = distance <= closer[-1] + TIE * (1.0 + closer[-1])
    return closer @ closer


@kernel
def concentrate(columns: Array, member: Array, factor: Array, metric: Array, h: int) -> Array:
    """The absolute residuals (n,) of the best LTS fit that refitting to the closest h units reaches.

    `columns` (p + 1, n) are the design and z, and `member` (subset, n) the subsets to start from. Every
    subset gets two steps, and the best eight go on until they converge.
    """
    p = metric.shape[0]
    n = columns.shape[1]
    coef = np.empty((1, p))
    whitening = np.empty((1, p + 1))
    space = np.empty((2 * p + 1, p))
    sums = np.empty(member.shape[0])
    clear(coef)
    distance = np.empty(n)
    spare = np.empty(n)
    best = np.empty(n)
    least = math.inf
    for turn in range(sums.size + min(sums.size, 8)):
        subset = turn
        if turn >= sums.size:
            subset = 0
            for other in range(sums.size):
                if sums[other] < sums[subset] * (1.0 - 1e-9):
                    subset = other
        total = math.inf
        for _ in range(3 if turn < sums.size else 30):
            _refit(factor, columns, member[subset])
            solve(factor, metric, coef, space)
            set_whitening(factor, coef, ZERO, whitening)
            measure(whitening, columns, n, distance)
            before = total
            total = _keep_closest(distance, h, spare, member[subset])
            if total >= before * (1.0 - 1e-9):
                break
        sums[subset] = total if turn < sums.size else math.inf
        if total < least * (1.0 - 1e-9) - 1e-20:
            least = total
            best, distance = distance, best
    return best
