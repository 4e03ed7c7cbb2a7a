"""The best of many exact fits, by the median or the trimmed sum of their squared residuals."""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array, kernel, leaf, twin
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
from fstensor.forward.starts.inverses import inverses_of

# Up to this many values are passed one by one on the way down to a median; more are partitioned.
_MOST_PASSED = 8


class Fits(NamedTuple):
    """Exact fits through subsets of some units, in vectors."""

    columns: Array  # (vector, p, unit)
    subsets: Array  # (candidate, p)
    members: Array  # the same as (vector, p, candidate)
    inverses: Array  # (vector, p, p, candidate)

    @classmethod
    def of(cls, rows: Array, subsets: Array) -> "Fits":
        members = packed(subsets.T)
        members[-1, :, len(subsets) % WIDTH or WIDTH :] = subsets[
            0, :, None
        ]  # spare lanes must not be singular
        return cls(packed(rows.T), subsets, members, inverses_of(rows, members))


class _Space(NamedTuple):
    z: Array  # (vector, unit), padded with inf
    residuals: Array  # the same, of one candidate
    through: Array  # (p, candidate)
    coef: Array  # (p, vector, candidate)
    criteria: Array
    spare: Array


def judge(fits: Fits, z: Array, half: int, trimmed: bool, heat: int) -> tuple[Array, Array]:
    """The winner (search, heat) of each run of `heat` candidates, for z (search, n), and its criterion."""
    candidates, p = fits.subsets.shape
    own, residuals = new_vectors(2, len(fits.columns))
    own[:] = math.inf
    coef = new_vectors(p, len(fits.inverses) + 1)  # with room to read past the last
    space = _Space(own, residuals, new_vectors(p), coef, np.empty(candidates), np.empty(own.size))
    shape = len(z), math.ceil(candidates / heat)
    winners, criteria = np.empty(shape, dtype=np.int64), np.empty(shape)
    _judge(fits, space, z, half, trimmed, heat, winners, criteria)
    return winners, criteria


@kernel(allocates=False)
def _judge(
    fits: Fits, space: _Space, z: Array, half: int, trimmed: bool, heat: int, winners: Array, criteria: Array
) -> None:
    guess, coef = math.inf, space.coef.reshape((len(space.coef), space.coef[0].size))
    for search in range(len(z)):
        _fit_all(fits, z[search], space)
        for number in range(winners.shape[1]):
            first, end = number * heat, min((number + 1) * heat, len(fits.subsets))
            # The last winner suggests how good this one will be, which saves time and changes no result.
            least = _rate(fits.columns, coef, space, first, end, half, trimmed, guess)
            if not least + 2.0 * tie_width(least) < guess:
                least = _rate(fits.columns, coef, space, first, end, half, trimmed, math.inf)
            guess, winner = 1.6 * least + 4.0 * TIE, first
            while winner + 1 < end and not space.criteria[winner] <= least + tie_width(least):
                winner += 1
            winners[search, number], criteria[search, number] = winner, space.criteria[winner]


@leaf
def _fit_all(fits: Fits, z: Array, space: _Space) -> None:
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
def _rate(
    columns: Array, coef: Array, space: _Space, first: int, end: int, half: int, trimmed: bool, bar: float
) -> float:
    """The least criterion, if that is below `bar`. Those that a count shows to be well above it get inf."""
    least, cap = math.inf, bar
    for four in range(first, end, 4):
        counts = (half, half, half, half) if trimmed else _count_four(columns, coef, space.z, four, bar)
        for candidate in range(four, min(four + 4, end)):
            space.criteria[candidate] = math.inf
            if counts[candidate - four] < half:
                continue
            within = _measure(columns, coef, space, candidate, bar)
            if _trimmed_sum(space.residuals, half, cap) <= half * bar * bar if trimmed else within >= half:
                criterion = median = _median(space.residuals, half, bar, within, space.spare)
                if trimmed:
                    criterion = math.sqrt(_trimmed_sum(space.residuals, half, median) / half)
                if criterion < least:
                    least, bar, cap = criterion, criterion + 2.0 * tie_width(criterion), median
                space.criteria[candidate] = criterion
    return least


@twin(_rate)
def _rate_at_once(
    columns: Array, coef: Array, space: _Space, first: int, end: int, half: int, trimmed: bool, bar: float
) -> float:
    left = np.repeat(space.z[None], end - first, axis=0)
    for j in range(columns.shape[1]):
        left -= coef[j, first:end, None, None] * columns[:, j]
    closer = np.partition(np.abs(left).reshape(end - first, -1), half - 1, axis=1)[:, :half]
    space.criteria[first:end] = np.sqrt((closer * closer).mean(axis=1)) if trimmed else closer[:, -1]
    return np.fmin.reduce(space.criteria[first:end], initial=np.inf)


@leaf
def _count_four(columns: Array, coef: Array, z: Array, first: int, bar: float) -> tuple[int, int, int, int]:
    """What `_measure` returns, for four candidates in one pass."""
    counts, at = (0, 0, 0, 0), np.uint32(first)
    for part in range(len(columns)):
        a = b = c = d = fetch(z, part)
        for j in range(len(coef)):
            x = fetch(columns, (part, j))
            a, b = a - coef[j, at] * x, b - coef[j, at + 1] * x
            c, d = c - coef[j, at + 2] * x, d - coef[j, at + 3] * x
        counts = (
            counts[0] + count(abs(a) <= bar),
            counts[1] + count(abs(b) <= bar),
            counts[2] + count(abs(c) <= bar),
            counts[3] + count(abs(d) <= bar),
        )
    return counts


@leaf
def _measure(columns: Array, coef: Array, space: _Space, candidate: int, bar: float) -> int:
    """Store the candidate's absolute residuals, and count those that are at most `bar`."""
    within = 0
    for part in range(len(columns)):
        left = fetch(space.z, part)
        for j in range(len(coef)):
            left = left - coef[j, candidate] * fetch(columns, (part, j))
        put(space.residuals, part, abs(left))
        within += count(abs(left) <= bar)
    return within


@leaf
def _trimmed_sum(residuals: Array, half: int, cap: float) -> float:
    """The sum of the `half` smallest squares if `cap` is their median, and a lower bound for any other."""
    squares, below = filled(0.0), 0
    for part in range(len(residuals)):
        values = fetch(residuals, part)
        squares, below = squares + where(values < cap, values * values, 0.0), below + count(values < cap)
    return total(squares) + (half - below) * cap * cap if cap < math.inf else 0.0


@leaf
def _median(residuals: Array, half: int, bar: float, within: int, spare: Array) -> float:
    """The smallest value but `half` − 1, given that `within` of them are at most `bar`."""
    if not half <= within <= half + _MOST_PASSED:
        for part in range(len(residuals)):
            for lane in range(WIDTH):
                spare[part * WIDTH + lane] = residuals[part, lane]
        return kth_smallest(spare, half - 1)
    while True:
        top, below = filled(0.0), 0
        for part in range(len(residuals)):
            values = fetch(residuals, part)
            top, below = where((values < bar) & (values > top), values, top), below + count(values < bar)
        if below < half:
            return bar
        bar = largest(top)
