"""Choosing the next subset so that the censored units keep their share of it.

A censored unit whose fit lies beyond its limit has a deviance of nearly 0. By distance alone such units would
fill the early subsets, and say nothing of the fit. So the exact units and those censored on either side each
get their share of the places, and the nearest of each kind take them. The shares give way to remote units,
which join only after all others: otherwise outliers of one kind would join before good units of another.
"""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, leaf, selection

# A unit is remote beyond this many times the median residual of the exact units: 2.5 standard deviations.
_REMOTE = 2.5 / 0.6745
# The kinds are in this order, by their sides.
_SIDES = (0.0, -1.0, 1.0)


class Kinds(NamedTuple):
    """The units of one search by kind, and the workspace in which they are chosen."""

    rows: Array  # (n,): those of each kind in turn
    bounds: Array  # (kind + 1,): where each begins
    # (n,), in the order of `rows`: how far the fit is from an exact value, or on the wrong side of a limit.
    # Within a kind, the deviance grows with it.
    excess: Array
    near: Array  # (kind,): how many are not remote
    places: Array  # (kind,)
    spare: Array


def new_kinds(n: int) -> Kinds:
    rows, bounds, near, places = (np.zeros(size, dtype=np.int64) for size in (n, 4, 3, 3))
    return Kinds(rows, bounds, np.empty(n), near, places, np.empty(n))


@fs.kernel(allocates=False)
def sort_by_kind(kinds: Kinds, side: Array) -> None:
    count = 0
    for kind in range(3):
        for i in range(side.size):
            if side[i] == _SIDES[kind]:
                kinds.rows[count] = i
                count += 1
        kinds.bounds[kind + 1] = count


@fs.kernel(allocates=False)
def share_places(kinds: Kinds, residual: Array, member: Array, size: int, p: int, out: Array) -> bool:
    """Put in `out` a distance of at most 1 for the units of a subset of this size, and 2 for the others.

    False, with `out` as it was, if that subset must take remote units.
    """
    remote = 0.0
    for kind in range(3):
        excess = kinds.excess[kinds.bounds[kind] : kinds.bounds[kind + 1]]
        rows = kinds.rows[kinds.bounds[kind] :]
        for i in range(excess.size):
            excess[i] = abs(residual[rows[i]]) if kind == 0 else _SIDES[kind] * residual[rows[i]]
        median = _kth_smallest(excess, excess.size // 2, kinds.spare) if excess.size else 0.0
        remote = _REMOTE * median if kind == 0 else remote
        # At most half of a kind is remote, or a poor fit would keep all of it out.
        kinds.near[kind] = _count_below(excess, max(remote, median) + selection.tie_width(abs(median)))
    if size > kinds.near[0] + kinds.near[1] + kinds.near[2]:
        return False
    _apportion(kinds, size, p)
    for kind in range(3):
        _pick(kinds, kind, member, out)
    return True


@leaf
def _kth_smallest(values: Array, k: int, spare: Array) -> float:
    for i in range(values.size):
        spare[i] = values[i]
    return selection.kth_smallest(spare[: values.size], k)


@leaf
def _count_below(values: Array, limit: float) -> int:
    count = 0
    for i in range(values.size):
        count += 1 if values[i] < limit else 0
    return count


@leaf
def _apportion(kinds: Kinds, size: int, p: int) -> None:
    """Enough exact units for β and σ come first. Each other place goes to the kind most below its share."""
    places = kinds.places
    for kind in range(3):
        total = kinds.bounds[kind + 1] - kinds.bounds[kind]
        places[kind] = min(max((size - p - 1) * total // kinds.rows.size - 1, 0), kinds.near[kind])
    places[0] = max(places[0], min(size, p + 1, kinds.near[0]))
    for _ in range(size - places[0] - places[1] - places[2]):
        chosen = 0
        least = math.inf
        for kind in range(3):
            total = kinds.bounds[kind + 1] - kinds.bounds[kind]
            if places[kind] < kinds.near[kind] and (places[kind] + 0.5) / total < least:
                chosen = kind
                least = (places[kind] + 0.5) / total
        places[chosen] += 1


@leaf
def _pick(kinds: Kinds, kind: int, member: Array, out: Array) -> None:
    """Give its places to the nearest units of one kind, and of those that tie to the earlier rows."""
    excess = kinds.excess[kinds.bounds[kind] : kinds.bounds[kind + 1]]
    rows = kinds.rows[kinds.bounds[kind] :]
    places = kinds.places[kind]
    cut = _kth_smallest(excess, places - 1, kinds.spare) if places else -1e300
    width = selection.tie_width(abs(cut))
    places -= _count_below(excess, cut - width)
    nearest = cut
    for i in range(excess.size):
        nearest = min(nearest, excess[i] + 1e300 * member[rows[i]])
    # Where many join at once, each kind is spread from 0 to 1, so that the kinds join in turn.
    slope = 1.0 / (cut - nearest + 1e-6)
    for i in range(excess.size):
        out[rows[i]] = min(max(excess[i] - nearest, 0.0) * slope + 2.0 * (excess[i] >= cut - width), 2.0)
        if abs(excess[i] - cut) <= width and places > 0:
            out[rows[i]] = 1.0
            places -= 1
