"""The robust start of least squares: least median or least trimmed squares (Rousseeuw, 1984).

The candidates are exact fits to elemental subsets, of p units each. They depend on the design alone, so they
are drawn and factored once for all λ and replicates.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, numpy_fallback
from fstensor.forward.starts.concentration import concentrate
from fstensor.forward.starts.exact_fits import ExactFits, best_elemental_fits
from fstensor.forward.starts.robust import coverage
from fstensor.linalg.design import Design
from fstensor.linalg.factor import new_factor

# Candidates are compared on all units up to about this many, and on a subsample beyond.
_POOL_SIZE = 1000
# Candidates among which only exact ties go to the first. Between such batches, near ones do too.
_TIE_BATCH = 128
# A row of length 1 adds a direction if this much of it is new.
_INDEPENDENT = 1e-5
# The factored candidates may take this many bytes; with hundreds of terms, fewer are tried.
_MEMORY = 2**28
# The winner of each batch of this many candidates is concentrated.
_LEAST_BATCH = 16
_MOST_BATCHES = 64


@dataclass(frozen=True)
class Candidates:
    """Non-singular subsets of the units `pool`, whose rows of the whitened design are `rows`."""

    pool: Array
    rows: Array
    fits: ExactFits  # its subsets are positions in the pool
    exhaustive: bool

    @classmethod
    def draw(cls, design: Design, count: int, rng: np.random.Generator) -> "Candidates":
        """All subsets if there are at most `count`, and otherwise so many at random."""
        p, n = design.columns.shape
        count = min(count, max(1, _MEMORY // (8 * p * p)))
        exhaustive = math.comb(n, p) <= count
        pool = np.arange(n) if exhaustive else _draw_pool(design, rng)
        rows = design.whitened(pool)
        if exhaustive:
            subsets = np.array(list(itertools.combinations(range(n), p)))
            smallest = np.linalg.svd(_directions(rows)[subsets], compute_uv=False)[:, -1]
            subsets = subsets[smallest > _INDEPENDENT * smallest.max()]
        else:
            subsets = _draw_subsets(rows, np.arange(len(pool)), len(pool), count, rng)
        return cls(pool, rows, ExactFits.of(rows, subsets), exhaustive)

    @property
    def subsets(self) -> Array:
        return self.fits.subsets

    def best(self, z: Array, trimmed: bool, refine: np.random.Generator | None = None) -> Array:
        """The rows (search, p) of the winning subset for each z (search, n).

        With a generator as `refine`, more candidates are drawn where concentration steps lead.
        """
        z = np.ascontiguousarray(z[:, self.pool])
        if refine is None or self.exhaustive:
            positions = _best_subsets(self.fits, z, trimmed)
        else:
            positions = np.array([self._refined(values, trimmed, refine) for values in z])
        return np.sort(self.pool[positions], axis=1)

    def _refined(self, z: Array, use_lts: bool, rng: np.random.Generator) -> Array:
        """The best subset (p,) for z (pool,), with more drawn among the units nearest to an LTS fit."""
        n, p = self.rows.shape
        batch_size = max(_LEAST_BATCH, math.ceil(len(self.subsets) / _MOST_BATCHES))
        winners, criteria = best_elemental_fits(self.fits, z[None], coverage(n, p), use_lts, batch_size)
        finalists = self.subsets[winners[0]]
        columns = np.empty((p + 1, n))
        member = np.zeros((len(finalists), n), dtype=np.bool_)
        columns[:p] = self.rows.T
        columns[p] = z
        np.put_along_axis(member, finalists, True, axis=1)
        residuals = concentrate(columns, member, new_factor(p + 1), np.eye(p), coverage(n, p))
        nearest = np.argsort(_rounded(residuals), kind="stable")
        extra = _draw_subsets(
            self.rows, nearest, max(2 * p, coverage(n, p) // 2), min(_TIE_BATCH, 2 * batch_size), rng
        )
        subsets = np.vstack([finalists[_first_smallest(criteria)], extra])
        return _best_subsets(ExactFits.of(self.rows, subsets), z[None], use_lts)[0]


def random_subsets(design: Design, count: int, rng: np.random.Generator) -> Array:
    """Rows (count, p) of non-singular subsets, drawn without regard to the response."""
    pool = _draw_pool(design, rng)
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


def _rounded(values: Array) -> Array:
    """Without the last digits, so that rounding does not decide an order."""
    return np.round(values, 9)


def _directions(rows: Array) -> Array:
    """The rows, scaled to length 1."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _draw_pool(design: Design, rng: np.random.Generator) -> Array:
    """The units on which candidates are compared: all, or a sample that determines every coefficient."""
    p, n = design.columns.shape
    size = _POOL_SIZE + 10 * p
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
        rank = ZERO
        needed = _INDEPENDENT
        while rank < p:
            i = 0
            while i < n and rank < p:  # not `range`, all of whose turns the interpreter would count
                if i < window:
                    other = i + int(rng.random() * (window - i))
                    order[i], order[other] = order[other], order[i]
                if _extend(basis, rank, rows[order[i]], needed):
                    subsets[subset, rank] = order[i]
                    rank += 1
                i += 1
            needed *= 1e-2


@leaf
def _extend(basis: Array, rank: int, row: Array, needed: float) -> bool:
    """Add the part of `row` that is orthogonal to the first `rank` of the basis, if it is large enough."""
    for j in range(row.size):
        basis[rank, j] = row[j]
    for i in range(rank):
        overlap = 0.0
        for j in range(row.size):
            overlap += basis[i, j] * basis[rank, j]
        for j in range(row.size):
            basis[rank, j] -= overlap * basis[i, j]
    length = 0.0
    for j in range(row.size):
        length += basis[rank, j] * basis[rank, j]
    length = math.sqrt(length)
    for j in range(row.size):
        basis[rank, j] /= length
    return length > needed


@numpy_fallback(_extend)
def _extend_in_numpy(basis: Array, rank: int, row: Array, needed: float) -> Any:
    earlier = basis[:rank]
    new = row - earlier.dot(row).dot(earlier)
    new -= earlier.dot(new).dot(earlier)  # twice, to be as accurate as the loop
    length = math.sqrt(new.dot(new))
    basis[rank] = new / length
    return length > needed


def _best_subsets(fits: ExactFits, z: Array, use_lts: bool) -> Array:
    """The positions (search, p) of the best candidate for each z (search, pool)."""
    winners, criteria = best_elemental_fits(
        fits, z, coverage(z.shape[1], fits.subsets.shape[1]), use_lts, _TIE_BATCH
    )
    return fits.subsets[winners[np.arange(len(z)), _first_smallest(criteria)]]


def _first_smallest(criteria: Array) -> Array:
    """In each row, the first position that ties with the least criterion."""
    least = criteria.min(axis=1, keepdims=True)
    return np.argmax(criteria <= least + 1e-9 * least + 1e-11, axis=1)
