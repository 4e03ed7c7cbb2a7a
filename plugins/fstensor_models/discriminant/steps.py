"""The two kinds of step. Each leaves its events in `state.own` and returns their count."""

import math
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import ZERO, Array, Problem, bands, forward, leaf, selection
from fstensor_models.discriminant.group_fit import GroupFit

# Added to the distances of the units that are not protected, so that none ties with those that are.
_UNPROTECTED = 1e-9


@leaf
def balanced_step(
    state: GroupFit, every: bands.Bands, nested: bool | None, desk: bands.Desk, grow: int, extra: Array
) -> int:
    """Share the new places out, and refill every group with its closest units."""
    _share_out(state, every, nested, desk, grow, extra)
    count, exact = 0, grow < 0  # False, but not as a literal, which Numba would compile apart
    for group in range(extra.size):
        own, ruler, mean = (
            bands.of_group(every, group, state.bounds[group]),
            state.rulers[group],
            state.means[group],
        )
        cut, found, places = forward.find_cut(own, nested, ruler, mean, extra[group], exact, desk)
        level, contested = own.at[bands.DEPTH], desk.contested[:found]
        count += selection.settle(
            own.distance, own.units[level], desk.member, contested, places, cut, state.own[count:]
        )
        if nested is not None and level + 1 < own.size.size:
            bands.narrow(own, ruler, mean, cut, cut, extra[group], 0.0, exact, desk)
    return count


@leaf
def _share_out(
    state: GroupFit, every: bands.Bands, nested: bool | None, desk: bands.Desk, grow: int, extra: Array
) -> None:
    """Give each new place to the group with the smallest fraction in; of several, the closest next unit's."""
    g, bounds = extra.size, state.bounds
    for group in range(g):
        extra[group] = 0
    for left in range(grow, 0, -1):
        chosen, nearest = 0, math.nan
        for group in range(1, g):
            held, rival = state.size[group] + extra[group], state.size[chosen] + extra[chosen]
            lead = held * (bounds[chosen + 1] - bounds[chosen]) - rival * (bounds[group + 1] - bounds[group])
            if lead < 0:
                chosen, nearest = group, math.nan
            elif lead == 0 and left < g:  # with more places left, every tied group gets one anyway
                for one in (chosen, group):
                    if one == chosen and not math.isnan(nearest):
                        continue
                    own, more = bands.of_group(every, one, bounds[one]), extra[one] + 1
                    next_in = forward.find_cut(
                        own, nested, state.rulers[one], state.means[one], more, more < 0, desk
                    )[0]
                    if one == chosen or next_in < nearest - selection.tie_width(next_in):
                        chosen, nearest = one, next_in
        extra[chosen] += 1


class Pool(NamedTuple):
    """The deepest bands of all groups, end to end."""

    least: int  # each group's closest units are protected up to this count, so that no group vanishes
    distance: Array
    units: Array
    bar: Array  # (g,): the distance up to which a group's units are protected
    left_out: Array  # (g,): its members that the band left out, which are closer than any in it


def new_pool(problem: Problem, least: int) -> Pool:
    n, g, _ = problem.shape
    return Pool(least, np.empty(n), np.empty(n, dtype=np.int32), np.empty(g), np.empty(g, dtype=np.int64))


@leaf
def free_step(
    state: GroupFit, every: bands.Bands, nested: bool | None, desk: bands.Desk, grow: int, pool: Pool
) -> int:
    """Take the closest units, whatever their groups."""
    while True:
        units = pool.units[: _fill_pool(state, every, desk, pool)]
        cut, count, places = selection.contest(
            pool.distance, units, desk.member, grow, desk.contested, desk.spare
        )
        _sort_by_row(desk.contested[:count], units)
        if nested is None:
            break
        moved = forward.would_change(pool.distance, units, count, places, cut, desk)
        if _bands_hold(state, every, desk, pool, cut - _UNPROTECTED, desk.changes[:moved]):
            break
    count = selection.settle(
        pool.distance, units, desk.member, desk.contested[:count], places, cut, state.own
    )
    if nested is not None:
        for group in range(state.size.size):
            own, edge = (
                bands.of_group(every, group, state.bounds[group]),
                max(cut - _UNPROTECTED, pool.bar[group]),
            )
            bands.narrow(own, state.rulers[group], state.means[group], edge, edge, grow, 0.0, grow < 0, desk)
    return count


@leaf
def _fill_pool(state: GroupFit, every: bands.Bands, desk: bands.Desk, pool: Pool) -> int:
    end = 0
    for group in range(state.size.size):
        own = bands.of_group(every, group, state.bounds[group])
        level = bands.measured(own, state.rulers[group])
        units, first, end = own.units[level, : own.size[level]], end, end + own.size[level]
        left_out = pool.left_out[group] = (
            state.size[group] - selection.extremes(own.distance, units, desk.member)[2]
        )
        pool.bar[group] = _protect(
            own.distance, units, pool.least - left_out, pool.distance[first:end], pool.units[first:end]
        )
    return end


@leaf
def _protect(distance: Array, units: Array, places: int, out: Array, rows: Array) -> float:
    """Copy the units and their distances, with 0 for the closest few. Returns the last distance of those."""
    for i in range(units.size):
        out[i], rows[i] = distance[i], units[i]
    bar = (
        -math.inf
        if places <= 0
        else math.inf
        if places > units.size
        else selection.kth_smallest(out, places - 1)
    )
    width = selection.tie_width(bar) if math.isfinite(bar) else 0.0
    for i in range(units.size):
        places -= distance[i] < bar - width
    for i in range(units.size):
        kept = distance[i] < bar - width
        if not kept and places > 0 and distance[i] <= bar + width:
            kept, places = True, places - 1
        out[i] = 0.0 if kept else distance[i] + _UNPROTECTED
    return bar


@leaf
def _bands_hold(
    state: GroupFit, every: bands.Bands, desk: bands.Desk, pool: Pool, cut: float, moved: Array
) -> bool:
    """Whether every group's bands vouch for this cut. Those that do not are given up."""
    hold = True
    for group in range(state.size.size):
        own, edge = bands.of_group(every, group, state.bounds[group]), max(cut, pool.bar[group])
        broken = level = own.at[bands.DEPTH]
        if edge < math.inf:
            low = edge - 2.0 * selection.tie_width(edge)
            broken = bands.first_broken(own, state.rulers[group], state.means[group], low, edge, 0.0)
            broken = min(broken, bands.first_unclear(own, cut, desk.sentinel))
        if 0 < pool.left_out[group] < pool.least:  # those may be copies, and no closer
            broken = min(broken, bands.first_thinned(own, ZERO - 1, desk.sentinel))
        for unit in moved:
            if state.codes[unit] == group:
                broken = min(broken, bands.first_thinned(own, ZERO + unit, desk.sentinel))
        if 0 < broken <= level:
            own.at[bands.DEPTH], hold = broken - 1, False
    return hold


@leaf
def _sort_by_row(positions: Array, units: Array) -> None:
    """Shell's sort, since among ties the earlier row wins."""
    gap = positions.size
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, positions.size):
            moving, j = positions[i], i
            while j >= gap and units[positions[j - gap]] > units[moving]:
                positions[j] = positions[j - gap]
                j -= gap
            positions[j] = moving
