"""The best of many exact fits, by the median or the trimmed sum of their squared residuals."""

import math
from typing import Any

import numpy as np

from fstensor.engine.compiling import Array, kernel, leaf, twin
from fstensor.engine.stepping.selection import TIE, kth_smallest, tie_width


@kernel
def judge(
    rows: Array,
    members: Array,
    inverses: Array,
    z: Array,
    half: int,
    trimmed: bool,
    winners: Array,
    criteria: Array,
) -> None:
    n, (p, count) = rows.shape[0], members.shape
    through, coef, residuals = np.empty((p, count)), np.empty((p, count)), np.empty((n, count))
    promise, ordered = np.empty(count), np.empty(n)
    for search in range(z.shape[0]):
        _fit_all(rows, members, inverses, z[search], through, coef, residuals)
        winners[search], criteria[search] = _pick(residuals, half, trimmed, promise, ordered)


@leaf
def _fit_all(
    rows: Array, members: Array, inverses: Array, z: Array, through: Array, coef: Array, residuals: Array
) -> None:
    p, count = members.shape
    for j in range(p):
        for c in range(count):
            through[j, c] = z[np.uint32(members[j, c])]
    for i in range(p):
        for c in range(count):
            coef[i, c] = 0.0
        for j in range(p):
            for c in range(count):
                coef[i, c] += inverses[i, j, c] * through[j, c]
    for i in range(rows.shape[0]):
        value, x = z[i], rows[i, p - 1] if p % 2 else 0.0
        for c in range(count):
            residuals[i, c] = value - x * coef[p - 1, c]
        for j in range(0, p - 1, 2):
            x, other = rows[i, j], rows[i, j + 1]
            for c in range(count):
                residuals[i, c] -= x * coef[j, c] + other * coef[j + 1, c]


@twin(_fit_all)
def _fit_all_at_once(
    rows: Array, members: Array, inverses: Array, z: Array, through: Array, coef: Array, residuals: Array
) -> None:
    p = len(members)
    coef[:] = sum(inverses[:, j] * z[members[j]] for j in range(p))
    residuals[:] = z[:, None] - (rows[:, -1:] if p % 2 else 0.0) * coef[-1]
    for j in range(0, p - 1, 2):
        residuals -= rows[:, j, None] * coef[j] + rows[:, j + 1, None] * coef[j + 1]


@leaf
def _pick(residuals: Array, half: int, trimmed: bool, promise: Array, ordered: Array) -> tuple[int, float]:
    """The best candidate. One pass of counting shows which could beat it; only those are ordered.

    `promise` is non-negative for a candidate that could, and −inf for one that has been dealt with.
    """
    n, count = residuals.shape
    for c in range(count):
        promise[c] = 0.0
    winner, best, candidate = count, math.inf, 0
    bits = promise.view(np.int64)
    while True:
        promise[candidate] = -math.inf
        for i in range(n):
            ordered[i] = abs(residuals[i, candidate])
        criterion = median = kth_smallest(ordered, half - 1)
        if trimmed:
            total = 0.0
            for i in range(half):
                total += ordered[i] * ordered[i]
            criterion = math.sqrt(total / half)
        width = tie_width(criterion)
        if criterion < best - width or (criterion <= best + width and candidate < winner):
            winner, best = candidate, criterion
            bar = best + 2.0 * width
            # For any t, the trimmed sum is at least Σ min(e², t) − (n − half)·t.
            start = half * bar * bar + (n - half) * median * median if trimmed else -float(half)
            for c in range(count):
                promise[c] = start if promise[c] >= 0.0 else -math.inf
            for i in range(n):
                if trimmed:
                    for c in range(count):
                        promise[c] -= min(residuals[i, c] * residuals[i, c], median * median)
                else:
                    for c in range(count):
                        promise[c] += 1.0 if abs(residuals[i, c]) <= bar else 0.0
        # Non-negative floats order as their bits do, and a maximum of integers vectorises.
        most = -1
        for c in range(count):
            most = max(most, bits[c] if promise[c] >= 0.0 else -1)
        if most < 0:
            break
        candidate = count
        for c in range(count):
            candidate = min(candidate, c if bits[c] == most else count)
    return winner, best


@twin(_pick)
def _pick_at_once(residuals: Array, half: int, trimmed: bool, promise: Array, ordered: Array) -> Any:
    closer = np.partition(np.abs(residuals), half - 1, axis=0)[:half]
    criteria = np.sqrt((closer * closer).mean(axis=0)) if trimmed else closer[-1]
    least = criteria.min()
    excess = (criteria - least) / (TIE * (1 + least))
    # Among near ties that are not clear ones, the order of looking decides.
    if not np.isfinite(residuals).all() or ((excess > 0.5) & (excess < 3)).any():
        return NotImplemented
    winner = int(np.argmax(excess <= 0.5))
    return winner, criteria[winner]
