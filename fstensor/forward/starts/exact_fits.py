"""The best of many exact fits, by the median (LMS) or the trimmed sum (LTS) of their squared residuals.

The subsets' rows of the design are inverted once, for all λ and replicates. Most candidates are then rejected
by one count, of the residuals below the best criterion so far. Arrays are packed in SIMD vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array, kernel, leaf, numpy_fallback
from fstensor._jit.vectors import (
    WIDTH,
    count,
    fetch,
    filled,
    gather,
    largest,
    new_vectors,
    packed,
    put,
    total,
    where,
)
from fstensor.forward.selection import TIE, kth_smallest, tie_width

# Up to this many values are passed one by one on the way down to a median; more are partitioned.
_MOST_PASSED = 8
# Larger matrices do not fit the processor's cache side by side, and LAPACK is quicker.
_MOST_TERMS = 32


class ExactFits(NamedTuple):
    """Exact fits through subsets of some units, in vectors."""

    columns: Array  # (vector, p, unit)
    subsets: Array  # (candidate, p)
    members: Array  # the same as (vector, p, candidate)
    inverses: Array  # (vector, p, p, candidate)

    @classmethod
    def of(cls, rows: Array, subsets: Array) -> "ExactFits":
        members = packed(subsets.T)
        used_lanes = len(subsets) % WIDTH or WIDTH
        members[-1, :, used_lanes:] = subsets[0, :, None]  # spare lanes must not be singular
        return cls(packed(rows.T), subsets, members, _inverses_of(rows, members))


class _Space(NamedTuple):
    z: Array  # (vector, unit), padded with inf
    residuals: Array  # the same, of one candidate
    through: Array  # (p, candidate)
    coef: Array  # (p, vector, candidate)
    criteria: Array
    spare: Array


def best_elemental_fits(
    fits: ExactFits, z: Array, h: int, use_lts: bool, batch_size: int
) -> tuple[Array, Array]:
    """For each batch of exact fits to z (search, n), the index and value of the least criterion.

    The criterion is the h-th smallest absolute residual (LMS), or with `use_lts` the root mean square of the
    h smallest. Both results have shape (search, batch).
    """
    candidates, p = fits.subsets.shape
    padded_z, residuals = new_vectors(2, len(fits.columns))
    padded_z[:] = math.inf
    coef = new_vectors(p, len(fits.inverses) + 1)  # with room to read past the last
    space = _Space(padded_z, residuals, new_vectors(p), coef, np.empty(candidates), np.empty(padded_z.size))
    shape = len(z), math.ceil(candidates / batch_size)
    winners = np.empty(shape, dtype=np.int64)
    criteria = np.empty(shape)
    _find_best(fits, space, z, h, use_lts, batch_size, winners, criteria)
    return winners, criteria


@kernel(allocates=False)
def _find_best(
    fits: ExactFits,
    space: _Space,
    z: Array,
    h: int,
    use_lts: bool,
    batch_size: int,
    winners: Array,
    criteria: Array,
) -> None:
    guess = math.inf
    coef = space.coef.reshape((len(space.coef), space.coef[0].size))
    for search in range(len(z)):
        _fit_all(fits, z[search], space)
        for batch in range(winners.shape[1]):
            first = batch * batch_size
            end = min((batch + 1) * batch_size, len(fits.subsets))
            # The last winner suggests how good this one will be, which saves time and changes no result.
            least = _batch_criteria(fits.columns, coef, space, first, end, h, use_lts, guess)
            if not least + 2.0 * tie_width(least) < guess:
                least = _batch_criteria(fits.columns, coef, space, first, end, h, use_lts, math.inf)
            guess = 1.6 * least + 4.0 * TIE
            winner = first
            while winner + 1 < end and not space.criteria[winner] <= least + tie_width(least):
                winner += 1
            winners[search, batch] = winner
            criteria[search, batch] = space.criteria[winner]


@leaf
def _fit_all(fits: ExactFits, z: Array, space: _Space) -> None:
    """Put the coefficients of every candidate's fit to z (n,) in `space.coef`."""
    for unit in range(z.size):
        space.z[unit // WIDTH, unit % WIDTH] = z[unit]
    vectors, p, _ = fits.members.shape
    for vector in range(vectors):
        for j in range(p):
            put(space.through, j, gather(z, fetch(fits.members, (vector, j))))
        for i in range(p):
            coef = filled(0.0)
            for j in range(p):
                coef = coef + fetch(fits.inverses, (vector, i, j)) * fetch(space.through, j)
            put(space.coef, (i, vector), coef)


@leaf
def _batch_criteria(
    columns: Array,
    coef: Array,
    space: _Space,
    first: int,
    end: int,
    h: int,
    use_lts: bool,
    best_so_far: float,
) -> float:
    """Fill in the criteria of the candidates from `first` to `end`, and return the least.

    A candidate gets inf if a count shows it to be well above `best_so_far`.
    """
    least = math.inf
    cap = best_so_far
    for four in range(first, end, 4):
        counts = (h, h, h, h) if use_lts else _count_four(columns, coef, space.z, four, best_so_far)
        for candidate in range(four, min(four + 4, end)):
            space.criteria[candidate] = math.inf
            if counts[candidate - four] < h:
                continue
            within = _measure(columns, coef, space, candidate, best_so_far)
            if use_lts:
                may_win = _trimmed_sum(space.residuals, h, cap) <= h * best_so_far * best_so_far
            else:
                may_win = within >= h
            if may_win:
                criterion = median = _median(space.residuals, h, best_so_far, within, space.spare)
                if use_lts:
                    criterion = math.sqrt(_trimmed_sum(space.residuals, h, median) / h)
                if criterion < least:
                    least = criterion
                    best_so_far = criterion + 2.0 * tie_width(criterion)
                    cap = median
                space.criteria[candidate] = criterion
    return least


@numpy_fallback(_batch_criteria)
def _batch_criteria_in_numpy(
    columns: Array,
    coef: Array,
    space: _Space,
    first: int,
    end: int,
    h: int,
    use_lts: bool,
    best_so_far: float,
) -> float:
    residuals = np.repeat(space.z[None], end - first, axis=0)
    for j in range(columns.shape[1]):
        residuals -= coef[j, first:end, None, None] * columns[:, j]
    closer = np.partition(np.abs(residuals).reshape(end - first, -1), h - 1, axis=1)[:, :h]
    space.criteria[first:end] = np.sqrt((closer * closer).mean(axis=1)) if use_lts else closer[:, -1]
    return np.fmin.reduce(space.criteria[first:end], initial=np.inf)


@leaf
def _count_four(
    columns: Array, coef: Array, z: Array, first: int, best_so_far: float
) -> tuple[int, int, int, int]:
    """What `_measure` returns, for four candidates in one pass."""
    counts = (0, 0, 0, 0)
    at = np.uint32(first)
    for part in range(len(columns)):
        a = b = c = d = fetch(z, part)
        for j in range(len(coef)):
            x = fetch(columns, (part, j))
            a = a - coef[j, at] * x
            b = b - coef[j, at + 1] * x
            c = c - coef[j, at + 2] * x
            d = d - coef[j, at + 3] * x
        counts = (
            counts[0] + count(abs(a) <= best_so_far),
            counts[1] + count(abs(b) <= best_so_far),
            counts[2] + count(abs(c) <= best_so_far),
            counts[3] + count(abs(d) <= best_so_far),
        )
    return counts


@leaf
def _measure(columns: Array, coef: Array, space: _Space, candidate: int, best_so_far: float) -> int:
    """Store the candidate's absolute residuals, and count those that are at most `best_so_far`."""
    within = 0
    for part in range(len(columns)):
        residual = fetch(space.z, part)
        for j in range(len(coef)):
            residual = residual - coef[j, candidate] * fetch(columns, (part, j))
        put(space.residuals, part, abs(residual))
        within += count(abs(residual) <= best_so_far)
    return within


@leaf
def _trimmed_sum(residuals: Array, h: int, cap: float) -> float:
    """The sum of the `h` smallest squares if `cap` is their median, and a lower bound for any other."""
    squares = filled(0.0)
    below = 0
    for part in range(len(residuals)):
        values = fetch(residuals, part)
        squares = squares + where(values < cap, values * values, 0.0)
        below = below + count(values < cap)
    return total(squares) + (h - below) * cap * cap if cap < math.inf else 0.0


@leaf
def _median(residuals: Array, h: int, best_so_far: float, within: int, spare: Array) -> float:
    """The h-th smallest value, given that `within` of them are at most `best_so_far`."""
    if not h <= within <= h + _MOST_PASSED:
        for part in range(len(residuals)):
            for lane in range(WIDTH):
                spare[part * WIDTH + lane] = residuals[part, lane]
        return kth_smallest(spare, h - 1)
    while True:
        top = filled(0.0)
        below = 0
        for part in range(len(residuals)):
            values = fetch(residuals, part)
            top = where((values < best_so_far) & (values > top), values, top)
            below = below + count(values < best_so_far)
        if below < h:
            return best_so_far
        best_so_far = largest(top)


def _inverses_of(rows: Array, members: Array) -> Array:
    """(vector, p, p, lane), for the matrices of the `rows` (n, p) that `members` (vector, p, lane) name."""
    vectors, p, _ = members.shape
    inverses = new_vectors(vectors, p, p)
    rows = np.ascontiguousarray(rows)
    if p <= _MOST_TERMS:
        _invert(rows, members, new_vectors(p, 2 * p), inverses)
    else:
        _invert_in_numpy(rows, members, np.empty(0), inverses)
    return inverses


@kernel(allocates=False)
def _invert(rows: Array, members: Array, augmented: Array, inverses: Array) -> None:
    """Gauss–Jordan elimination, with the largest pivot in each column."""
    vectors, p, _ = members.shape
    for vector in range(vectors):
        for i in range(p):
            for j in range(p):
                put(augmented, (i, j), gather(rows, fetch(members, (vector, i)) * p + j))
                put(augmented, (i, p + j), filled(1.0 if i == j else 0.0))
        for k in range(p):
            for i in range(k + 1, p):
                larger = abs(fetch(augmented, (i, k))) > abs(fetch(augmented, (k, k)))
                for j in range(k, 2 * p):
                    upper = fetch(augmented, (k, j))
                    lower = fetch(augmented, (i, j))
                    put(augmented, (k, j), where(larger, lower, upper))
                    put(augmented, (i, j), where(larger, upper, lower))
            share = 1.0 / fetch(augmented, (k, k))
            for j in range(k, 2 * p):
                put(augmented, (k, j), share * fetch(augmented, (k, j)))
            for i in range(p):
                share = fetch(augmented, (i, k))
                for j in range(k + 1, 0 if i == k else 2 * p):
                    put(augmented, (i, j), fetch(augmented, (i, j)) - share * fetch(augmented, (k, j)))
        for i in range(p):
            for j in range(p):
                put(inverses, (vector, i, j), fetch(augmented, (i, p + j)))


@numpy_fallback(_invert)
def _invert_in_numpy(rows: Array, members: Array, augmented: Array, inverses: Array) -> None:
    """Equal to rounding, which decides nothing among candidates."""
    for batch, batch_inverses in zip(members, inverses, strict=True):
        batch_inverses[:] = np.linalg.inv(rows[batch.T.astype(np.int64)]).transpose(1, 2, 0)
