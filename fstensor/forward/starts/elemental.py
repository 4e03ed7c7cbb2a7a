"""Least median and least trimmed squares, over subsets of p units that are factored once."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, twin
from fstensor.forward.starts.concentration import concentrate
from fstensor.forward.starts.judging import Fits, judge
from fstensor.linalg.design import Design
from fstensor.linalg.factor import new_factor

# Candidates are judged on all units up to about this many, and on a subsample beyond.
_SCREEN = 1000
# Candidates among which only exact ties go to the first. Between such runs, near ones do too.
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
    fits: Fits  # its subsets are positions in the pool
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
        return cls(pool, rows, Fits.of(rows, subsets), exhaustive)

    @property
    def subsets(self) -> Array:
        return self.fits.subsets

    def best(self, z: Array, trimmed: bool, refine: np.random.Generator | None = None) -> Array:
        """The rows (search, p) of the winning subset for each z (search, n).

        With a generator as `refine`, more candidates are drawn where concentration steps lead.
        """
        z = np.ascontiguousarray(z[:, self.pool])
        if refine is None or self.exhaustive:
            found = _winning(self.fits, z, trimmed)
        else:
            found = np.array([self._refined(values, trimmed, refine) for values in z])
        return np.sort(self.pool[found], axis=1)

    def _refined(self, z: Array, trimmed: bool, rng: np.random.Generator) -> Array:
        n, p = self.rows.shape
        heat = max(_HEAT, math.ceil(len(self.subsets) / _MOST_HEATS))
        winners, criteria = judge(self.fits, z[None], _half(n, p), trimmed, heat)
        finalists = self.subsets[winners[0]]
        columns, member = np.empty((p + 1, n)), np.zeros((len(finalists), n), dtype=np.bool_)
        columns[:p], columns[p] = self.rows.T, z
        np.put_along_axis(member, finalists, True, axis=1)
        residuals = concentrate(columns, member, new_factor(p + 1), np.eye(p), _half(n, p))
        nearest = np.argsort(_coarse(residuals), kind="stable")
        extra = _draw_subsets(self.rows, nearest, max(2 * p, _half(n, p) // 2), min(_TILE, 2 * heat), rng)
        subsets = np.vstack([finalists[_first_smallest(criteria)], extra])
        return _winning(Fits.of(self.rows, subsets), z[None], trimmed)[0]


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
def _extend_at_once(basis: Array, found: int, row: Array, needed: float) -> Any:
    earlier = basis[:found]
    new = row - earlier.dot(row).dot(earlier)
    new -= earlier.dot(new).dot(earlier)  # twice, to be as accurate as the loop
    length = math.sqrt(new.dot(new))
    basis[found] = new / length
    return length > needed


def _winning(fits: Fits, z: Array, trimmed: bool) -> Array:
    winners, criteria = judge(fits, z, _half(z.shape[1], fits.subsets.shape[1]), trimmed, _TILE)
    return fits.subsets[winners[np.arange(len(z)), _first_smallest(criteria)]]


def _first_smallest(criteria: Array) -> Array:
    least = criteria.min(axis=1, keepdims=True)
    return np.argmax(criteria <= least + 1e-9 * least + 1e-11, axis=1)
