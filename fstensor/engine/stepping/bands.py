"""Nested bands of the units near the subset's boundary, so that a step need not measure all n.

Level 0 holds every unit. Each deeper level is drawn around one fit and one cut, and holds the units of
the level above whose distance lies within radius × (CUT_WEIGHT + r + bend·r²) of the cut, r being the
unit's reach. While the fit and the cut have moved by less than the radius, a unit left out is provably
still on its own side. The bands therefore change the time of a search and never its result.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstensor.engine.compiling import Array, leaf, twin
from fstensor.engine.stepping.selection import tie_width

_SHRINK = 5
_INNERMOST = 48
# Below this many units, measuring them all is quicker.
_WORTHWHILE = 300
_CUT_WEIGHT = 1.5
# The share of the radius that is used; the rest absorbs rounding.
_SAFETY = 0.99


class Bands(NamedTuple):
    """Arrays with one row per level."""

    target: Array  # how many units to aim for
    size: Array
    units: Array  # their rows, in increasing order
    columns: Array  # (level, k + 1, n): their data, then their tolerance per unit of radius
    radius: Array
    cut: Array
    coef: Array  # (level, v, p), in the metric
    root: Array  # (level, v, v): the inverse of the ruler's triangle
    bend: float

    @property
    def nested(self) -> bool | None:
        """None where level 0 is the only one. Passed that, Numba leaves the bands' code uncompiled."""
        return True if len(self.size) > 1 else None


def new_bands(reach: Array, v: int, p: int, bend: float = 0.0, banded: bool = True) -> Bands:
    """Empty bands. The caller fills the first k rows of `columns[0]`."""
    n = len(reach)
    levels = round(math.log(n / _INNERMOST, _SHRINK)) + 1 if banded and n >= _WORTHWHILE else 1
    # Every level has room for all units, which ties can need; pages that are not touched cost nothing.
    units = np.empty((levels, n), dtype=np.int32)
    columns = np.empty((levels, p + v + 1, n))
    units[0] = np.arange(n)
    columns[0, -1] = _CUT_WEIGHT + reach + bend * reach**2
    target = np.geomspace(n, min(n, _INNERMOST), levels).round().astype(np.int64)
    return Bands(
        target=target,
        size=np.full(levels, n),
        units=units,
        columns=columns,
        radius=target / n,
        cut=np.zeros(levels),
        coef=np.zeros((levels, v, p)),
        root=np.zeros((levels, v, v)),
        bend=float(bend),
    )


@leaf
def in_metric(metric: Array, coef: Array, out: Array) -> None:
    for j in range(coef.shape[0]):
        for i in range(coef.shape[1]):
            total = 0.0
            for c in range(i, coef.shape[1]):
                total += metric[i, c] * coef[j, c]
            out[j, i] = total


@leaf
def first_broken(
    bands: Bands, depth: int, ruler: Array, coef: Array, low: float, high: float, curvature: float
) -> int:
    """The outermost of levels 1 … depth that cannot vouch for the units it left out; depth + 1 if none.

    It must vouch that those inside the subset are closer than `low`, and that those outside are
    farther than `high` + curvature·r². `coef` is in the metric.
    """
    v, p = coef.shape
    for level in range(1, depth + 1):
        # A distance d becomes one within d·stretch + r·shift of it.
        stretch = shift = 0.0
        for i in range(v):
            for j in range(i + 1):
                value = -1.0 if i == j else 0.0
                for c in range(j, i + 1):
                    value += ruler[i, p + c] * bands.root[level, c, j]
                stretch += value * value
            for j in range(p):
                value = 0.0
                for c in range(i + 1):
                    value += ruler[i, p + c] * (coef[c, j] - bands.coef[level, c, j])
                shift += value * value
        stretch, cut = math.sqrt(stretch), bands.cut[level]
        allowed = _SAFETY * bands.radius[level] * (1.0 - stretch)
        moved = max(high - cut, cut - low) + stretch * cut + 2.0 * tie_width(high)
        holds = moved < allowed * _CUT_WEIGHT and shift < allowed * allowed
        if not (holds and curvature <= allowed * bands.bend):
            return level
    return depth + 1


@leaf
def narrow(
    bands: Bands,
    level: int,
    distance: Array,
    member: Array,
    ruler: Array,
    coef: Array,
    cut: float,
    grow: int,
    least_radius: float,
    slack: Array,
    kept: Array,
) -> int:
    """Draw the levels below `level`, whose distances are given, around this fit. Returns the new depth."""
    v, p = coef.shape
    tolerance = bands.columns.shape[1] - 1
    size = bands.size[level]
    while level + 1 < bands.size.size and bands.target[level + 1] >= 8 * grow:
        units, scale = bands.units[level], bands.columns[level, tolerance]
        for i in range(size):
            side = 1.0 - 2.0 * member[np.uint32(units[i])]
            slack[i] = side * (distance[i] - cut) / scale[i]
        child = level + 1
        radius = _radius_for(slack[:size], bands.target[child], bands.radius[child], tie_width(cut))
        radius = max(radius, least_radius)
        count = 0
        for i in range(size):
            kept[count] = i
            count += not slack[i] > radius
        for c in range(tolerance + 1):
            source, copy = bands.columns[level, c], bands.columns[child, c]
            for i in range(count):
                copy[i] = source[np.uint32(kept[i])]
        for i in range(count):
            bands.units[child, i], distance[i] = units[kept[i]], distance[kept[i]]
        bands.size[child], bands.radius[child], bands.cut[child] = count, radius, cut
        for i in range(v):
            for j in range(p):
                bands.coef[child, i, j] = coef[i, j]
            for j in range(i + 1):
                value = 1.0 if i == j else 0.0
                for c in range(j, i):
                    value -= ruler[i, p + c] * bands.root[child, c, j]
                bands.root[child, i, j] = value / ruler[i, p + i]
        level, size = child, count
    return level


@twin(narrow)
def _stay(bands: Bands, level: int, *_: Any) -> int:
    """NumPy measures every unit in less time than Python takes to draw a band."""
    return level


@leaf
def _radius_for(slack: Array, target: int, radius: float, tied: float) -> float:
    """A radius that takes in about `target` units besides those tied with the cut, starting from the last."""
    radius = min(max(radius, 8.0 * tied), 1e100)
    for _ in range(12):
        count = 0
        for i in range(slack.size):
            count += (slack[i] > tied) & (slack[i] <= radius)
        if 3 * target <= 4 * count <= 5 * target or (count < target and slack.size <= 2 * target):
            break
        radius *= min(target / (count + 0.5), 4.0)
    return radius
