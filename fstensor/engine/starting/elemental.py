"""Least median and least trimmed squares, over subsets of p units that are factored once."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fstensor.engine.compiling import ZERO, Array, kernel, leaf, twin
from fstensor.engine.linear.design import Design
from fstensor.engine.linear.factor import clear, new_factor, rebuild, set_ruler, solve
from fstensor.engine.stepping.selection import TIE, kth_smallest, measure, tie_width

# Candidates are judged on all units up to about this many, and on a subsample beyond.
_SCREEN = 1000
# Candidates judged together: the inner loops run across them.
_TILE = 128
# A row of length 1 adds a direction if this much of it is new.
_INDEPENDENT = 1e-5
# The factored candidates may take this many bytes; with hundreds of terms, fewer are tried.
_MEMORY = 2**28
# The winner of each run of this many candidates is concentrated.
_HEAT = 16
_MOST_HEATS = 64


@dataclass(frozen=True)
class Candidates:
    """Non-singular subsets of the screening units `pool`, whose whitened rows are `rows`."""

    pool: Array
    rows: Array
    subsets: Array  # (count, p) positions in the pool
    inverses: Array  # (p, p, count)
    exhaustive: bool

    @classmethod
    def draw(cls, design: Design, count: int, rng: np.random.Generator) -> "Candidates":
        p, n = design.columns.shape
        count = min(count, max(1, _MEMORY // (8 * p * p)))
        exhaustive = math.comb(n, p) <= count
        pool = np.arange(n) if exhaustive else _screening_units(design, rng)
        rows = design.whitened(pool)
        if exhaustive:
            subsets = np.array(list(itertools.combinations(range(n), p)))
            smallest = np.linalg.svd(_directions(rows)[subsets], compute_uv=False)[:, -1]
            subsets = subsets[smallest > _INDEPENDENT * smallest.max()]
        else:
            subsets = _draw_subsets(rows, np.arange(len(pool)), len(pool), count, rng)
        return cls(pool, rows, subsets, _inverses(rows, subsets), exhaustive)

    def best(self, z: Array, trimmed: bool, refine: np.random.Generator | None = None) -> Array:
        """The rows (search, p) of the winning subset for each z (search, n).

        With a generator as `refine`, more candidates are drawn where concentration steps lead.
        """
        z = np.ascontiguousarray(z[:, self.pool])
        if refine is None or self.exhaustive:
            found = self.subsets[_winners(self.rows, self.subsets, self.inverses, z, trimmed)[0]]
        else:
            found = np.array([self._refined(values, trimmed, refine) for values in z])
        return np.sort(self.pool[found], axis=1)

    def _refined(self, z: Array, trimmed: bool, rng: np.random.Generator) -> Array:
        n, p = self.rows.shape
        heat = max(_HEAT, math.ceil(len(self.subsets) / _MOST_HEATS))
        winners, criteria = _winners_by_tile(self.rows, self.subsets, self.inverses, z[None], trimmed, heat)
        finalists = self.subsets[winners[0]]
        columns, member = np.empty((p + 1, n)), np.zeros((len(finalists), n), dtype=np.bool_)
        columns[:p], columns[p] = self.rows.T, z
        np.put_along_axis(member, finalists, True, axis=1)
        residuals = _concentrate(columns, member, new_factor(p + 1), np.eye(p), _half(n, p))
        nearest = np.argsort(_coarse(residuals), kind="stable")
        extra = _draw_subsets(self.rows, nearest, max(2 * p, _half(n, p) // 2), min(_TILE, 2 * heat), rng)
        subsets = np.vstack([finalists[_first_smallest(criteria)], extra])
        return subsets[_winners(self.rows, subsets, _inverses(self.rows, subsets), z[None], trimmed)[0][0]]


def random_subsets(design: Design, count: int, rng: np.random.Generator) -> Array:
    """Rows (count, p) of non-singular subsets, drawn without regard to the response."""
    pool = _screening_units(design, rng)
    subsets = _draw_subsets(design.whitened(pool), np.arange(len(pool)), len(pool), count, rng)
    return np.sort(pool[subsets], axis=1)


def first_independent(rows: Array, order: Array) -> Array:
    """The first p of `order` whose whitened `rows` are linearly independent."""
    return _draw_subsets(rows, order, 0, 1, np.random.default_rng(0))[0]


def residuals_from(design: Design, z: Array, subsets: Array) -> Array:
    """Residuals (search, n) of the exact fits through `subsets` (search, p)."""
    through = np.take_along_axis(z, subsets, axis=1)
    coef = np.linalg.solve(design.columns.T[subsets], through[..., None])[..., 0]
    residuals = z.copy()
    for j, column in enumerate(design.columns):  # a matrix product would round by block shape
        residuals -= coef[:, j, None] * column
    return residuals


def _half(n: int, p: int) -> int:
    return (n + p + 1) // 2


def _coarse(values: Array) -> Array:
    """Without the last digits, so that rounding does not decide an order."""
    return np.round(values, 9)


def _directions(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _inverses(rows: Array, subsets: Array) -> Array:
    return np.ascontiguousarray(np.linalg.inv(rows[subsets]).transpose(1, 2, 0))


def _screening_units(design: Design, rng: np.random.Generator) -> Array:
    p, n = design.columns.shape
    size = _SCREEN + 10 * p
    if n <= size:
        return np.arange(n)
    pool = rng.choice(n, size, replace=False)
    _, strength, directions = np.linalg.svd(_directions(design.whitened(pool)), full_matrices=False)
    missed = directions[strength < 1e-2]
    if len(missed):  # such as rare factor levels: add a unit for each
        unseen = _directions(design.whitened()) @ missed.T
        for _ in missed:
            unit = np.argmax(np.einsum("ij,ij->i", unseen, unseen))
            direction = unseen[unit] / np.linalg.norm(unseen[unit])
            unseen -= np.outer(unseen @ direction, direction)
            pool = np.append(pool, unit)
    return np.unique(pool)


def _draw_subsets(rows: Array, order: Array, window: int, count: int, rng: np.random.Generator) -> Array:
    """Subsets drawn at random from the first `window` of `order`, and from the rest where rank needs it."""
    subsets = np.empty((count, rows.shape[1]), dtype=np.int64)
    _fill_subsets(_directions(rows), order.copy(), min(window, len(order)), rng, subsets)
    return np.sort(subsets, axis=1)


@kernel
def _fill_subsets(rows: Array, order: Array, window: int, rng: np.random.Generator, subsets: Array) -> None:
    n, p = rows.shape
    basis = np.empty((p, p))
    for subset in range(subsets.shape[0]):
        found, needed = ZERO, _INDEPENDENT
        while found < p:
            for i in range(n):
                if i < window:
                    other = i + int(rng.random() * (window - i))
                    order[i], order[other] = order[other], order[i]
                if _extend(basis, found, rows[order[i]], needed):
                    subsets[subset, found] = order[i]
                    found += 1
                    if found == p:
                        break
            needed *= 1e-2


@leaf
def _extend(basis: Array, found: int, row: Array, needed: float) -> bool:
    """Add the part of `row` that is orthogonal to the first `found` of the basis, if it is large enough."""
    for j in range(row.size):
        basis[found, j] = row[j]
    for i in range(found):
        overlap = 0.0
        for j in range(row.size):
            overlap += basis[i, j] * basis[found, j]
        for j in range(row.size):
            basis[found, j] -= overlap * basis[i, j]
    length = 0.0
    for j in range(row.size):
        length += basis[found, j] * basis[found, j]
    length = math.sqrt(length)
    for j in range(row.size):
        basis[found, j] /= length
    return length > needed


@twin(_extend)
def _extend_on_lists(basis: Array, found: int, row: Array, needed: float) -> Any:
    new = row.tolist()
    for earlier in basis[:found].tolist():
        overlap = 0.0
        for a, b in zip(earlier, new, strict=True):
            overlap += a * b
        new = [b - overlap * a for a, b in zip(earlier, new, strict=True)]
    length = 0.0
    for b in new:
        length += b * b
    basis[found] = np.divide(new, math.sqrt(length))
    return math.sqrt(length) > needed


def _winners(rows: Array, subsets: Array, inverses: Array, z: Array, trimmed: bool) -> tuple[Array, Array]:
    winners, criteria = _winners_by_tile(rows, subsets, inverses, z, trimmed, _TILE)
    first = _first_smallest(criteria)
    searches = np.arange(len(z))
    return winners[searches, first], criteria[searches, first]


def _first_smallest(criteria: Array) -> Array:
    least = criteria.min(axis=1, keepdims=True)
    return np.argmax(criteria <= least + 1e-9 * least + 1e-11, axis=1)


def _winners_by_tile(
    rows: Array, subsets: Array, inverses: Array, z: Array, trimmed: bool, tile: int
) -> tuple[Array, Array]:
    firsts = range(0, len(subsets), tile)
    winners, criteria = np.empty((len(firsts), len(z)), dtype=np.int64), np.empty((len(firsts), len(z)))
    for t, first in enumerate(firsts):
        part = slice(first, first + tile)
        members, factors = np.ascontiguousarray(subsets[part].T), np.ascontiguousarray(inverses[:, :, part])
        _judge(rows, members, factors, z, _half(*rows.shape), trimmed, winners[t], criteria[t])
        winners[t] += first
    return winners.T, criteria.T


@kernel
def _judge(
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


@leaf
def _refit(factor: Array, columns: Array, member: Array) -> None:
    rebuild(factor, columns, member)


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
def _concentrate(columns: Array, member: Array, factor: Array, metric: Array, half: int) -> Array:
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
            measure(ruler, columns, n, distance, spare)
            before, total = total, _keep_closest(distance, half, spare, member[s])
            if total >= before * (1.0 - 1e-9):
                break
        sums[s] = total if turn < sums.size else math.inf
        if total < least * (1.0 - 1e-9) - 1e-20:
            least = total
            best, distance = distance, best
    return best
