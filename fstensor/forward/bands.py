"""Nested bands of the units near the subset's boundary, so that a step need not measure all n.

Level 0 holds every unit. Each deeper level is drawn around one fit and one cut, and holds the units of
the level above whose distance lies within radius × (margin + r + bend·r²) of the cut, r being the
unit's reach. While the fit has moved by less than the radius and the cut by less than radius × margin, a
unit left out is provably still on its own side. So bands change the time of a search,
and never its result.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, leaf, twin
from fstensor.forward import ties
from fstensor.forward.selection import TIE, measure, tie_width

_SHRINK = 5
_INNERMOST = 40
# Below this many units, measuring them all is quicker.
_WORTHWHILE = 300
# A margin grows by this much each time that the cut outruns it, and shrinks when the fit does.
_LESSON = 0.3
# The share of the radius that is used; the rest absorbs rounding.
_SAFETY = 0.99
# Places in `Bands.at`.
DEPTH, _MEASURED = 0, 1
# Columns of `Bands.drawn`: the radius, the range of the cut that the band allows, the margins for the next
# band, whether it left out tied units, and the reach of any that it left out for lying on the fit.
_RADIUS, _FLOOR, _CEILING, _BELOW, _ABOVE, _THINNED, _EXACT_REACH = range(7)


class Bands(NamedTuple):
    """Arrays with one row per level, but for the last three."""

    target: Array  # how many units to aim for
    size: Array
    units: Array  # their rows, in increasing order
    columns: Array  # (level, k + 1, n): their data, then r + bend·r²
    drawn: Array
    coef: Array  # (level, v, p), in the metric
    root: Array  # (level, v, v): the inverse of the ruler's triangle
    at: Array  # the deepest level that is drawn, and the one whose distances are current, or −1
    distance: Array
    bend: float


class Desk(NamedTuple):
    """Working space, which the bands of several groups share."""

    member: Array
    contested: Array
    changes: Array
    spare: Array
    classes: Array
    sentinel: Array  # (level, unit)


def new_bands(reach: Array, v: int, p: int, bend: float = 0.0, banded: bool = True) -> Bands:
    """Empty bands. The caller fills the first k rows of `columns[0]`."""
    n = len(reach)
    target = targets(n, banded)
    levels = len(target)
    # Every level has room for all units; pages that are not touched cost nothing.
    bands = Bands(
        target=target,
        size=np.full(levels, n),
        units=np.empty((levels, n), dtype=np.int32),
        columns=np.empty((levels, p + v + 1, n)),
        drawn=_first_guesses(target),
        coef=np.zeros((levels, v, p)),
        root=np.zeros((levels, v, v)),
        at=np.zeros(2, dtype=np.int64),
        distance=np.empty(n),
        bend=float(bend),
    )
    bands.units[0], bands.columns[0, -1] = np.arange(n), reach + bend * reach**2
    return bands


def targets(n: int, banded: bool = True) -> Array:
    if not banded or n < _WORTHWHILE:
        return np.array([n])
    return np.geomspace(n, _INNERMOST, round(math.log(n / _INNERMOST, _SHRINK)) + 1).round().astype(np.int64)


def _first_guesses(target: Array) -> Array:
    drawn = np.zeros((len(target), _EXACT_REACH + 1))
    drawn[:, _RADIUS], drawn[:, _BELOW], drawn[:, _ABOVE] = target / target[0], 1.0, 1.5
    return drawn


def new_group_bands(order: Array, sizes: Array, v: int, banded: bool = True) -> Bands:
    """Bands about the means of groups, whose rows are in `order`, end to end. `of_group` gives one's own."""
    own = [targets(size, banded) for size in sizes]
    g, levels, n = len(sizes), max(map(len, own)), len(order)
    target = np.array([np.append(aims, [0] * (levels - len(aims))) for aims in own], dtype=np.int64)
    units, columns = np.empty(levels * n, dtype=np.int32), np.empty(levels * n * (v + 2))
    for first, size in zip(np.cumsum(sizes) - sizes, sizes, strict=True):
        units[levels * first :][:size] = order[first : first + size]
        columns[levels * first * (v + 2) :][: size * (v + 2)] = 1.0  # the constant, and the reach
    return Bands(
        target=target,
        size=np.repeat(sizes[:, None], levels, axis=1).astype(np.int64),
        units=units,
        columns=columns,
        drawn=np.array([_first_guesses(aims) for aims in target]),
        coef=np.zeros((g, levels, v, 1)),
        root=np.zeros((g, levels, v, v)),
        at=np.zeros((g, 2), dtype=np.int64),
        distance=np.empty(n),
        bend=0.0,
    )


@leaf
def of_group(bands: Bands, group: int, first: int) -> Bands:
    """Views of the bands of the group that begins at `first`, for a caller that makes no arrays."""
    (levels, v, _), size = bands.coef.shape[1:], bands.size[group, 0]
    begin, end = levels * first, levels * (first + size)
    return Bands(
        bands.target[group],
        bands.size[group],
        bands.units[begin:end].reshape((levels, size)),
        bands.columns[begin * (v + 2) : end * (v + 2)].reshape((levels, v + 2, size)),
        bands.drawn[group],
        bands.coef[group],
        bands.root[group],
        bands.at[group],
        bands.distance[first : first + size],
        bands.bend,
    )


def new_desk(n: int, levels: int) -> Desk:
    positions = np.empty((2, n + 1), dtype=np.int32)
    classes, sentinel = np.empty((3, 2 * n * (levels > 1)), np.int32), np.empty((levels, n), np.bool_)
    return Desk(np.empty(n, np.bool_), positions[0], positions[1], np.empty(n), classes, sentinel)


def nesting(levels: int) -> bool | None:
    """None where level 0 is the only one. Passed that, Numba leaves the bands' code uncompiled."""
    return True if levels > 1 else None


@leaf
def in_metric(metric: Array, coef: Array, out: Array) -> None:
    for j in range(coef.shape[0]):
        for i in range(coef.shape[1]):
            total = 0.0
            for c in range(i, coef.shape[1]):
                total += metric[i, c] * coef[j, c]
            out[j, i] = total


@twin(in_metric)
def _in_metric_at_once(metric: Array, coef: Array, out: Array) -> None:
    out[:] = coef.dot(metric.T)


@leaf
def refitted(at: Array) -> None:
    """Note in `Bands.at` that the ruler has changed."""
    at[_MEASURED] = -1


@leaf
def measured(bands: Bands, ruler: Array) -> int:
    """The deepest level, whose distances are then in `bands.distance`."""
    level = bands.at[DEPTH]
    if bands.at[_MEASURED] != level:
        measure(ruler, bands.columns[level], bands.size[level], bands.distance)
        bands.at[_MEASURED] = level
    return level


@leaf
def _drift(root: Array, before: Array, ruler: Array, coef: Array) -> tuple[float, float, float]:
    """Times a factor that all share, a distance d has become one within d·stretch + r·√shift of it."""
    v, p = coef.shape
    common = stretch = shift = 0.0
    for i in range(v):
        common += ruler[i, p + i] * root[i, i]
    undo = v / common
    for i in range(v):
        for j in range(i + 1):
            value = 0.0
            for c in range(j, i + 1):
                value += ruler[i, p + c] * root[c, j]
            value = undo * value - (1.0 if i == j else 0.0)
            stretch += value * value
        for j in range(p):
            value = 0.0
            for c in range(i + 1):
                value += ruler[i, p + c] * (coef[c, j] - before[c, j])
            shift += value * value
    return undo, math.sqrt(stretch), shift * undo * undo


@leaf
def first_broken(bands: Bands, ruler: Array, coef: Array, low: float, high: float, curvature: float) -> int:
    """The outermost level that cannot vouch for the units it left out; one past the deepest if all can.

    It must vouch that those inside the subset are closer than `low`, and that those outside are
    farther than `high` + curvature·r². `coef` is in the metric.
    """
    v, p = coef.shape
    for level in range(1, bands.at[DEPTH] + 1):
        undo, stretch, shift, drawn = 1.0, 0.0, 0.0, bands.drawn[level]
        if v == 1 and ruler[0, p] == 1.0 and bands.root[level, 0, 0] == 1.0:  # raw residuals only shift
            for j in range(p):
                shift += (coef[0, j] - bands.coef[level, 0, j]) * (coef[0, j] - bands.coef[level, 0, j])
        else:
            undo, stretch, shift = _drift(bands.root[level], bands.coef[level], ruler, coef)
        allowed, tied = _SAFETY * drawn[_RADIUS] * (1.0 - stretch), 2.0 * tie_width(high)
        if not (allowed > 0.0 and shift < allowed * allowed and undo * curvature <= allowed * bands.bend):
            share = 1.0 - _LESSON / (_LESSON + 2.0 * math.sqrt(p))
            drawn[_BELOW], drawn[_ABOVE] = max(share * drawn[_BELOW], 0.2), max(share * drawn[_ABOVE], 0.2)
            return level
        if not undo * (high + tied) < drawn[_CEILING] * (1.0 - stretch):
            drawn[_ABOVE] = min(drawn[_ABOVE] + _LESSON, 100.0)
            return level
        if not undo * (low - tied) > drawn[_FLOOR] * (1.0 + stretch):
            drawn[_BELOW] = min(drawn[_BELOW] + _LESSON, 100.0)
            return level
        exact_reach = drawn[_EXACT_REACH]
        if exact_reach and not (high < TIE and shift * exact_reach * exact_reach < ties.EXACT * ties.EXACT):
            return level
    return bands.at[DEPTH] + 1


@leaf
def first_thinned(bands: Bands, unit: int, sentinel: Array) -> int:
    """The outermost level of which `unit` is a sentinel, or for −1 that has any; or one past the deepest."""
    for level in range(1, bands.at[DEPTH] + 1):
        if bands.drawn[level, _THINNED] and (unit < 0 or sentinel[level, unit]):
            return level
    return bands.at[DEPTH] + 1


@leaf
def first_unclear(bands: Bands, cut: float, sentinel: Array) -> int:
    """The outermost thinned level, if a unit is so nearly tied with the cut that its class might differ."""
    level = first_thinned(bands, ZERO - 1, sentinel)
    if level <= bands.at[DEPTH] and ties.is_clear(bands.distance[: bands.size[bands.at[DEPTH]]], cut):
        return bands.at[DEPTH] + 1
    return level


@leaf
def narrow(
    bands: Bands,
    ruler: Array,
    coef: Array,
    low: float,
    high: float,
    grow: int,
    least: float,
    exact: bool,
    desk: Desk,
) -> None:
    """Draw the levels below the deepest around this fit, for a boundary from `low` to `high`.

    No radius is less than `least`. With `exact`, the ruler gives raw residuals and 0 means on the fit.
    """
    v, p = coef.shape
    level, last, distance, kept = bands.at[DEPTH], bands.columns.shape[1] - 1, bands.distance, desk.contested
    while level + 1 < bands.size.size and bands.target[level + 1] >= 8 * max(grow, 1):
        units, child = bands.units[level, : bands.size[level]], measured(bands, ruler) + 1
        slack, target = desk.spare[: units.size], bands.target[child]
        drawn = bands.drawn[child]
        below, above = drawn[_BELOW], drawn[_ABOVE]
        for i in range(units.size):  # apart, so that the next loop vectorises
            kept[i] = desk.member[np.uint32(units[i])]
        _fill_slack(distance, kept, bands.columns[level, last], low, high, below, above, slack)
        radius = max(_radius_for(slack, target, drawn[_RADIUS], tie_width(high)), least)
        count, thinned, exact_reach = 0, False, 0.0
        for i in range(slack.size):
            kept[np.uint32(count)] = i
            count += not slack[i] > radius
        if count > 2 * target:
            on_fit, before = exact and high < TIE, count
            exact_reach = ties.classify(bands.columns[level], distance, kept[:count], on_fit, desk.classes)
            count = ties.thin(
                units, desk.member, kept[:count], target // 4, desk.classes, desk.sentinel[child]
            )
            thinned = count < before
        for c in range(last + 1):
            source, copy = bands.columns[level, c], bands.columns[child, c]
            for i in range(count):
                copy[i] = source[np.uint32(kept[i])]
        for i in range(count):
            bands.units[child, i], distance[i] = units[np.uint32(kept[i])], distance[np.uint32(kept[i])]
        drawn[_FLOOR], drawn[_CEILING] = low - _SAFETY * below * radius, high + _SAFETY * above * radius
        drawn[_RADIUS], drawn[_THINNED], drawn[_EXACT_REACH] = radius, thinned, exact_reach * thinned
        for i in range(v):
            for j in range(p):
                bands.coef[child, i, j] = coef[i, j]
            for j in range(i + 1):
                value = 1.0 if i == j else 0.0
                for c in range(j, i):
                    value -= ruler[i, p + c] * bands.root[child, c, j]
                bands.root[child, i, j] = value / ruler[i, p + i]
        bands.size[child] = count
        level = bands.at[DEPTH] = bands.at[_MEASURED] = child


@twin(narrow)
def _stay(*_: Any) -> None:
    """NumPy measures every unit in less time than Python takes to draw a band."""


@leaf
def _fill_slack(
    distance: Array,
    inside: Array,
    reach: Array,
    low: float,
    high: float,
    below: float,
    above: float,
    slack: Array,
) -> None:
    """The radius from which a band holds each unit."""
    for i in range(slack.size):
        beyond = low - distance[i] if inside[i] else distance[i] - high
        slack[i] = beyond / (reach[i] + (below if inside[i] else above))


@leaf
def _radius_for(slack: Array, target: int, radius: float, tied: float) -> float:
    """A radius that takes in about `target` units besides those tied with the cut, starting from the last."""
    radius, ample = min(max(radius, 8.0 * tied), 1e100), math.inf
    for _ in range(12):
        count = beyond = 0
        for i in range(slack.size):
            count += (slack[i] > tied) & (slack[i] <= radius)
            beyond += slack[i] > radius
        if 3 * target <= 4 * count <= 5 * target or (count < target and beyond <= target // 4):
            return radius
        ample = min(ample, radius) if count > target else ample
        radius *= min(max(target / (count + 0.5), 0.125), 4.0)
    # A count that jumps over the target comes from copies, which cost little once they are thinned.
    return ample if ample < math.inf else radius
