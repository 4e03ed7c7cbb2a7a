"""How extreme a curve is among others, at one step and over all of them."""

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.ownership import tail_of
from fstensor.errors import choice

_SIDES = {"upper": (-1,), "lower": (1,), "both": (-1, 1)}


def sides_of(found: xr.Variable, name: str) -> tuple[int, ...]:
    """A side of 1 counts small values as extreme, and −1 large ones."""
    return _SIDES[choice(f"The attribute 'tail' of {name!r}", tail_of(found, name), list(_SIDES))]


class Depths:
    """A curve is as extreme as its most extreme rank. The area by which it passes that rank breaks ties."""

    def __init__(self, curves: int) -> None:
        self._least, self._area = np.full(curves, np.inf), np.zeros(curves)

    def add(self, rank: Array) -> None:
        whole = np.ceil(rank)
        self._area[whole < self._least] = 0.0
        np.minimum(self._least, whole, out=self._least)
        self._area += np.maximum(self._least - rank, 0.0)

    def over(self, cells: int) -> Array:
        """The smaller, the more extreme."""
        return self._least - self._area / cells


def continuous_ranks(values: Array, sides: tuple[int, ...]) -> tuple[Array, int]:
    """Ranks from the extreme end, and how many values are defined. An undefined value is least extreme.

    The j-th value gets a rank in (j − 1, j], lower the farther it stands from the next.
    """
    count = len(values) - int(np.isnan(values).sum())
    order = np.argsort(values)[:count]
    ordered, best = values[order], np.full(count, np.inf)
    for side in sides:
        x = side * ordered[::side]
        rank = np.arange(1.0, count + 1)
        rank[1:-1] -= _lead(x[:-2], x[1:-1], x[2:])
        rank[0] = _first_rank(x[0], x[1], x[-1])
        tied = np.flatnonzero(x[1:] == x[:-1])
        rank[tied] = rank[tied + 1] = np.searchsorted(x, x[tied], side="right")
        np.minimum(best, rank[::side], out=best)
    ranks = np.full(len(values), float(len(values)))
    ranks[order] = best
    return ranks, count


def ranks_among(values: Array, others: Array, left_out: Array, sides: tuple[int, ...]) -> tuple[Array, Array]:
    """What `continuous_ranks` gives each of `values` if it alone joins `others`, in place of its `left_out`.

    Each of `left_out` is one of `others`, or NaN for none. At least two of `others` are defined.
    """
    order = np.argsort(values)  # which makes the searches below several times quicker
    ordered = np.sort(others[~np.isnan(others)])
    count, best = len(ordered) - ~np.isnan(left_out[order]), np.full(len(values), np.inf)
    for side in sides:
        x, own = side * ordered[::side], side * values[order]
        gap = np.searchsorted(x, side * left_out[order])  # NaN goes last
        ahead = np.searchsorted(x, own, side="right")
        ahead -= gap < ahead
        places = (np.clip(place, 0, count - 1) for place in (ahead - 1, ahead, count - 1))
        before, after, last = (x[place + (place >= gap)] for place in places)
        rank = np.where(ahead == 0, _first_rank(own, after, last), ahead + 1 - _lead(before, own, after))
        np.minimum(best, np.where((ahead == count) | (before == own), ahead + 1, rank), out=best)
    ranks, counts = np.empty(len(values)), np.empty(len(values), dtype=np.int64)
    ranks[order], counts[order] = best, count + 1
    ranks[np.isnan(values)] = len(others) + 1
    return ranks, counts


def _lead(before: Array, x: Array, after: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.minimum((after - x) / (after - before), 0.999999))


def _first_rank(x: Array, after: Array, last: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.maximum(np.nan_to_num(np.exp((x - after) / (last - after))), 1e-300)
