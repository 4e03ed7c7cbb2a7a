"""Nested bands of the units near the subset's boundary, so that a step need not measure all n.

The cut is the distance that divides the next subset from the rest. A unit's reach r is the most that its
fitted value moves when the coefficients move by 1 in the design's metric.

Level 0 holds every unit. Each deeper level is drawn around one fit and one cut, and holds the units of the
level above whose distance lies within radius × (margin + r + bend·r²) of the cut. While the fit has moved by
less than the radius and the cut by less than radius × margin, a unit left out is provably still on its own
side. A level for which that no longer holds is broken, and is drawn again. So bands change the time of a
search, and never its result.

Ties would fill a band. Copies of one row have the same distance from every fit, and so have all the units
that a fit passes through, for as long as it does not move. In such a class the earlier row wins, so a band is
thinned to the class's last few members and its first few outsiders. The outermost of those are its sentinels:
while they stay on their sides, so do the units behind them.

Plugins may pass these arguments by name, so they keep their released names: `ruler` is the whitening matrix
of `factor.set_whitening`, and `desk` is the `Workspace`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, leaf, numpy_fallback
from fstensor.forward.selection import TIE, measure, tie_width

# Each level aims for this many times fewer units than the one above, down to so many in the deepest.
_SHRINK = 5
_INNERMOST = 40
# Below this many units, measuring them all is quicker.
_LEAST_UNITS = 300
# A margin grows by this much each time that the cut outruns it, and shrinks when the fit does.
_MARGIN_STEP = 0.3
# The share of the radius that is used; the rest absorbs rounding.
_SAFETY = 0.99
# A unit this close is on the fit, which may then drift by as much again.
_ON_THE_FIT = TIE / 8
# Rounding in the fit would soon carry a unit of greater reach off it.
_MOST_REACH = 1000.0
_MOST_PROBES = 8
# Places in `Bands.at`.
DEPTH = 0
_MEASURED = 1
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
    root: Array  # (level, v, v): the inverse of the whitening matrix's triangle
    at: Array  # the deepest level that is drawn, and the one whose distances are current, or −1
    distance: Array
    bend: float  # not 0 where distances are deletion residuals, which also depend on the leverage


class Workspace(NamedTuple):
    """Scratch arrays for a step, which the bands of several groups share."""

    member: Array  # (n,): the current subset
    contested: Array  # positions of the units near the cut
    changes: Array  # the events of a step
    spare: Array
    classes: Array  # of tied units
    sentinel: Array  # (level, unit)


def new_bands(reach: Array, v: int, p: int, bend: float = 0.0, banded: bool = True) -> Bands:
    """Empty bands for v responses and p terms. The caller fills the first p + v rows of `columns[0]`."""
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
    bands.units[0] = np.arange(n)
    bands.columns[0, -1] = reach + bend * reach**2
    return bands


def targets(n: int, banded: bool = True) -> Array:
    """How many units each level aims to hold, from all n down."""
    if not banded or n < _LEAST_UNITS:
        return np.array([n])
    return np.geomspace(n, _INNERMOST, round(math.log(n / _INNERMOST, _SHRINK)) + 1).round().astype(np.int64)


def _first_guesses(target: Array) -> Array:
    """`Bands.drawn` before any band has been drawn."""
    drawn = np.zeros((len(target), _EXACT_REACH + 1))
    drawn[:, _RADIUS] = target / target[0]
    drawn[:, _BELOW] = 1.0
    drawn[:, _ABOVE] = 1.5
    return drawn


def new_group_bands(order: Array, sizes: Array, v: int, banded: bool = True) -> Bands:
    """Bands about the means of groups, whose rows are in `order`, end to end. `of_group` picks one out."""
    group_targets = [targets(size, banded) for size in sizes]
    g = len(sizes)
    levels = max(map(len, group_targets))
    n = len(order)
    target = np.array([np.append(aims, [0] * (levels - len(aims))) for aims in group_targets], dtype=np.int64)
    units = np.empty(levels * n, dtype=np.int32)
    columns = np.empty(levels * n * (v + 2))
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
    levels, v, _ = bands.coef.shape[1:]
    size = bands.size[group, 0]
    begin = levels * first
    end = levels * (first + size)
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


def new_workspace(n: int, levels: int) -> Workspace:
    return Workspace(
        member=np.empty(n, np.bool_),
        contested=np.empty(n + 1, np.int32),
        changes=np.empty(n + 1, np.int32),
        spare=np.empty(n),
        classes=np.empty((3, 2 * n if levels > 1 else 0), np.int32),
        sentinel=np.empty((levels, n), np.bool_),
    )


def nesting(levels: int) -> bool | None:
    """None where level 0 is the only one. Passed that, Numba leaves the bands' code uncompiled."""
    return True if levels > 1 else None


@leaf
def in_metric(metric: Array, coef: Array, out: Array) -> None:
    """out (v, p) = coef·metric′: coefficients whose length is the root mean square of their fitted values."""
    for j in range(coef.shape[0]):
        for i in range(coef.shape[1]):
            total = 0.0
            for c in range(i, coef.shape[1]):
                total += metric[i, c] * coef[j, c]
            out[j, i] = total


@numpy_fallback(in_metric)
def _in_metric_in_numpy(metric: Array, coef: Array, out: Array) -> None:
    out[:] = coef.dot(metric.T)


@leaf
def refitted(at: Array) -> None:
    """Note in `Bands.at` that the fit has changed, so that the distances must be measured again."""
    at[_MEASURED] = -1


@leaf
def measured(bands: Bands, ruler: Array) -> int:
    """The deepest level, whose distances from the current fit are then in `bands.distance`."""
    level = bands.at[DEPTH]
    if bands.at[_MEASURED] != level:
        measure(ruler, bands.columns[level], bands.size[level], bands.distance)
        bands.at[_MEASURED] = level
    return level


@leaf
def _drift(root: Array, before: Array, whitening: Array, coef: Array) -> tuple[float, float, float]:
    """How far the fit has moved since a band was drawn, as (undo, stretch, shift).

    Times `undo`, which all units share, a distance d has become one within d·stretch + r·√shift of d.
    """
    v, p = coef.shape
    common = stretch = shift = 0.0
    for i in range(v):
        common += whitening[i, p + i] * root[i, i]
    undo = v / common
    for i in range(v):
        for j in range(i + 1):
            value = 0.0
            for c in range(j, i + 1):
                value += whitening[i, p + c] * root[c, j]
            value = undo * value - (1.0 if i == j else 0.0)
            stretch += value * value
        for j in range(p):
            value = 0.0
            for c in range(i + 1):
                value += whitening[i, p + c] * (coef[c, j] - before[c, j])
            shift += value * value
    return undo, math.sqrt(stretch), shift * undo * undo


@leaf
def first_broken(bands: Bands, ruler: Array, coef: Array, low: float, high: float, curvature: float) -> int:
    """The outermost level that is broken, or one past the deepest if none is.

    Of the units that a level left out, those inside the subset must provably be closer than `low`, and
    those outside farther than `high` + curvature·r². `coef` is in the metric.
    """
    v, p = coef.shape
    for level in range(1, bands.at[DEPTH] + 1):
        undo = 1.0
        stretch = 0.0
        shift = 0.0
        drawn = bands.drawn[level]
        if v == 1 and ruler[0, p] == 1.0 and bands.root[level, 0, 0] == 1.0:  # raw residuals only shift
            for j in range(p):
                shift += (coef[0, j] - bands.coef[level, 0, j]) * (coef[0, j] - bands.coef[level, 0, j])
        else:
            undo, stretch, shift = _drift(bands.root[level], bands.coef[level], ruler, coef)
        allowed = _SAFETY * drawn[_RADIUS] * (1.0 - stretch)
        tied = 2.0 * tie_width(high)
        if not (allowed > 0.0 and shift < allowed * allowed and undo * curvature <= allowed * bands.bend):
            share = 1.0 - _MARGIN_STEP / (_MARGIN_STEP + 2.0 * math.sqrt(p))
            drawn[_BELOW] = max(share * drawn[_BELOW], 0.2)
            drawn[_ABOVE] = max(share * drawn[_ABOVE], 0.2)
            return level
        if not undo * (high + tied) < drawn[_CEILING] * (1.0 - stretch):
            drawn[_ABOVE] = min(drawn[_ABOVE] + _MARGIN_STEP, 100.0)
            return level
        if not undo * (low - tied) > drawn[_FLOOR] * (1.0 + stretch):
            drawn[_BELOW] = min(drawn[_BELOW] + _MARGIN_STEP, 100.0)
            return level
        exact_reach = drawn[_EXACT_REACH]
        if exact_reach and not (high < TIE and shift * exact_reach * exact_reach < _ON_THE_FIT * _ON_THE_FIT):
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
    if level <= bands.at[DEPTH] and _ties_are_clear(bands.distance[: bands.size[bands.at[DEPTH]]], cut):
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
    desk: Workspace,
) -> None:
    """Draw the levels below the deepest around this fit, for a boundary from `low` to `high`.

    No radius is less than `least`. With `exact`, `ruler` gives raw residuals and 0 means on the fit.
    """
    level = bands.at[DEPTH]
    last = bands.columns.shape[1] - 1
    distance = bands.distance
    kept = desk.contested
    while level + 1 < bands.size.size and bands.target[level + 1] >= 8 * max(grow, 1):
        units = bands.units[level, : bands.size[level]]
        child = measured(bands, ruler) + 1
        slack = desk.spare[: units.size]
        target = bands.target[child]
        drawn = bands.drawn[child]
        below = drawn[_BELOW]
        above = drawn[_ABOVE]
        for i in range(units.size):  # apart, so that the next loop vectorises
            kept[i] = desk.member[np.uint32(units[i])]
        _fill_slack(distance, kept, bands.columns[level, last], low, high, below, above, slack)
        radius = max(_radius_for(slack, target, drawn[_RADIUS], tie_width(high)), least)
        count = 0
        thinned = False
        exact_reach = 0.0
        for i in range(slack.size):
            kept[np.uint32(count)] = i
            count += not slack[i] > radius
        if count > 2 * target:
            on_fit = exact and high < TIE
            before = count
            exact_reach = _classify_ties(bands.columns[level], distance, kept[:count], on_fit, desk.classes)
            count = _thin_ties(
                units, desk.member, kept[:count], target // 4, desk.classes, desk.sentinel[child]
            )
            thinned = count < before
        _copy_units(bands, child, kept[:count])
        _note_fit(ruler, coef, bands.coef[child], bands.root[child])
        drawn[_FLOOR] = low - _SAFETY * below * radius
        drawn[_CEILING] = high + _SAFETY * above * radius
        drawn[_RADIUS] = radius
        drawn[_THINNED] = thinned
        drawn[_EXACT_REACH] = exact_reach if thinned else 0.0
        level = bands.at[DEPTH] = bands.at[_MEASURED] = child


@numpy_fallback(narrow)
def _narrow_nothing(*_: Any) -> None:
    """NumPy measures every unit in less time than Python takes to draw a band."""


@leaf
def _copy_units(bands: Bands, child: int, kept: Array) -> None:
    """Fill a level with the units at the positions `kept` in the one above, and pack their distances."""
    units = bands.units[child - 1]
    distance = bands.distance
    for c in range(bands.columns.shape[1]):
        source = bands.columns[child - 1, c]
        copy = bands.columns[child, c]
        for i in range(kept.size):
            copy[i] = source[np.uint32(kept[i])]
    for i in range(kept.size):
        bands.units[child, i] = units[np.uint32(kept[i])]
        distance[i] = distance[np.uint32(kept[i])]
    bands.size[child] = kept.size


@leaf
def _note_fit(whitening: Array, coef: Array, band_coef: Array, band_root: Array) -> None:
    """Keep the fit about which a level is drawn, in its part of `Bands.coef` and `Bands.root`."""
    v, p = coef.shape
    for i in range(v):
        for j in range(p):
            band_coef[i, j] = coef[i, j]
        for j in range(i + 1):
            value = 1.0 if i == j else 0.0
            for c in range(j, i):
                value -= whitening[i, p + c] * band_root[c, j]
            band_root[i, j] = value / whitening[i, p + i]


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
    """For each unit, the least radius at which a band would hold it."""
    for i in range(slack.size):
        beyond = low - distance[i] if inside[i] else distance[i] - high
        slack[i] = beyond / (reach[i] + (below if inside[i] else above))


@leaf
def _radius_for(slack: Array, target: int, radius: float, tied: float) -> float:
    """A radius that takes in about `target` units besides those tied with the cut, starting from the last."""
    radius = min(max(radius, 8.0 * tied), 1e100)
    ample = math.inf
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


@leaf
def _classify_ties(columns: Array, distance: Array, kept: Array, exact: bool, classes: Array) -> float:
    """Put in classes[0] the first of `kept` in each one's class. Returns the reach of those on the fit."""
    first = classes[0]
    slots = classes[1, : 2 * kept.size]
    bits = columns.view(np.int64)
    for slot in range(slots.size):
        slots[slot] = -1
    on_fit = -1
    reach = 0.0
    for c in range(kept.size):
        i = kept[c]
        first[c] = c
        if exact and distance[i] <= _ON_THE_FIT and columns[-1, i] < _MOST_REACH:
            on_fit = first[c] = c if on_fit < 0 else on_fit
            reach = max(reach, 1.0 + columns[-1, i])
            continue
        mixed = 0
        for j in range(len(bits) - 1):
            mixed = (mixed ^ bits[j, i] ^ (bits[j, i] >> 32)) * 0x2545F4914F6CDD1D
        for probe in range(_MOST_PROBES):
            slot = (((mixed >> 32) & 0x7FFFFFFF) + probe) % slots.size
            if slots[slot] < 0:
                slots[slot] = c
            same = True
            for j in range(len(bits) - 1):
                same &= bits[j, i] == bits[j, kept[slots[slot]]]
            if same:
                first[c] = slots[slot]
                break
    return reach


@leaf
def _thin_ties(units: Array, member: Array, kept: Array, most: int, classes: Array, sentinel: Array) -> int:
    """Keep at `most` this many of each class on each side, and mark the sentinels. Returns the count."""
    first = classes[0]
    inside = classes[1]
    outside = classes[2]
    for c in range(kept.size):
        inside[c] = outside[c] = 0
        inside[first[c]] += member[units[kept[c]]]
    count = 0
    for c in range(kept.size):
        unit = units[kept[c]]
        if member[unit]:
            place = inside[first[c]]
            inside[first[c]] -= 1
        else:
            outside[first[c]] += 1
            place = outside[first[c]]
        kept[count] = kept[c]
        sentinel[unit] = place == most
        count += place <= most
    return count


@leaf
def _ties_are_clear(distance: Array, cut: float) -> bool:
    """Whether each unit is plainly tied with the cut or plainly not, as its class must then be too."""
    width = tie_width(cut)
    doubtful = 0
    for i in range(distance.size):
        doubtful += (abs(distance[i] - cut) > 0.2 * width) & (abs(distance[i] - cut) < 2.0 * width)
    return doubtful == 0
