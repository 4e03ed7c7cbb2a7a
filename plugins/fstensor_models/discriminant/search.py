"""The start and the search with groups.

A balanced step keeps the groups in the data's proportions, and a free step takes the closest units of any
group. Each leaves its events in `state.events` and returns their count. Both measure only the bands near the
boundary, and so have a loop of their own in place of `SearchDriver`.
"""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    ZERO,
    Array,
    Problem,
    Start,
    bands,
    boxplot,
    forward,
    leaf,
    plain,
    record,
    selection,
    shear,
)
from fstensor_models.discriminant.group_fit import (
    GroupFit,
    follow_group,
    groups_of,
    new_workspaces,
    restart,
    set_whitenings,
)

# Added to the distances of the units that are not protected, so that none ties with those that are.
_UNPROTECTED = 1e-9


class Pool(NamedTuple):
    """The deepest bands of all groups, end to end."""

    least: int  # each group's closest units are protected up to this count, so that no group vanishes
    distance: Array
    units: Array
    protected_up_to: Array  # (g,): the distance up to which a group's units are protected
    left_out: Array  # (g,): its members that the band left out, which are closer than any in it


def least_per_group(problem: Problem) -> int:
    """The fewest units that a subset must hold of each group."""
    return 1 if groups_of(problem).pooled else problem.shape[2] + 1


def shares_of_start(start: Start) -> Array:
    """How many units of the first subset are from each group: in the data's proportions, as far as can be."""
    groups = groups_of(start.problem)
    shares = np.full(len(groups.sizes), least_per_group(start.problem))
    for _ in range(start.size - shares.sum()):
        shares[np.argmin(shares / groups.sizes)] += 1
    return shares


def first_subsets(start: Start, z: Array, replicates: Array) -> Array:
    """The rows (search, start.size) of each group's least remote units."""
    groups = groups_of(start.problem)
    random_order = start.random_order(replicates) if start.kind == "random" else None
    chosen = []
    for group, share in enumerate(shares_of_start(start)):
        rows = np.flatnonzero(groups.codes == group)
        remoteness = (
            boxplot.remoteness(start.kind, z[:, :, rows].copy())
            if random_order is None
            else random_order[:, rows]
        )
        chosen.append(rows[selection.closest(remoteness, share)])
    return np.sort(np.hstack(chosen), axis=1)


def search(problem: Problem, z: Array, starts: Array, steps: Array, room: int) -> Array:
    """The records (search, room) of searches of z (search, v, n)."""
    events = plain.new_records(starts, room)
    groups = groups_of(problem)
    # Numba leaves the step that is passed None uncompiled.
    extra = np.empty(len(groups.sizes), dtype=np.int64) if groups.balanced else None
    pool = None if groups.balanced else new_pool(problem, least_per_group(problem))
    _search(*new_workspaces(problem), extra, pool, shear.sheared(z), steps, events)
    return events


@fs.kernel(allocates=False)
def _search(
    state: GroupFit,
    all_bands: bands.Bands,
    nested: bool | None,
    workspace: bands.Workspace,
    extra: Array | None,
    pool: Pool | None,
    z: Array,
    steps: Array,
    events: Array,
) -> None:
    for search in range(z.shape[0]):
        restart(state, all_bands, z[search], workspace.member)
        search_events = events[search]
        before = ZERO
        position = record.advance(search_events, ZERO, ZERO, steps[0], workspace.member)
        for step in range(1, steps.size):
            for group in range(state.size.size):
                follow_group(state, group, search_events[before:position])
            set_whitenings(state, all_bands, steps[step - 1])
            grow = steps[step] - steps[step - 1]
            count = 0
            if extra is not None:
                count = balanced_step(state, all_bands, nested, workspace, grow, extra)
            if pool is not None:
                count = free_step(state, all_bands, nested, workspace, grow, pool)
            before = position
            position = selection.append_step(search_events, position, state.events[:count])
            if position < 0:
                for i in range(steps[0], search_events.size):
                    search_events[i] = 0
                break


@leaf
def balanced_step(
    state: GroupFit,
    all_bands: bands.Bands,
    nested: bool | None,
    workspace: bands.Workspace,
    grow: int,
    extra: Array,
) -> int:
    """Share the new places out, and refill every group with its closest units."""
    _share_out(state, all_bands, nested, workspace, grow, extra)
    count = 0
    exact = grow < 0  # False, but not as a literal, which Numba would compile apart
    for group in range(extra.size):
        group_bands = bands.of_group(all_bands, group, state.bounds[group])
        whitening = state.whitenings[group]
        mean = state.means[group]
        cut, contested_count, places = forward.find_cut(
            group_bands, nested, whitening, mean, extra[group], exact, workspace
        )
        level = group_bands.at[bands.DEPTH]
        contested = workspace.contested[:contested_count]
        count += selection.settle(
            group_bands.distance,
            group_bands.units[level],
            workspace.member,
            contested,
            places,
            cut,
            state.events[count:],
        )
        if nested is not None and level + 1 < group_bands.size.size:
            bands.narrow(group_bands, whitening, mean, cut, cut, extra[group], 0.0, exact, workspace)
    return count


@leaf
def _share_out(
    state: GroupFit,
    all_bands: bands.Bands,
    nested: bool | None,
    workspace: bands.Workspace,
    grow: int,
    extra: Array,
) -> None:
    """Give each new place to the group with the smallest fraction in; of several, the closest next unit's."""
    g = extra.size
    bounds = state.bounds
    for group in range(g):
        extra[group] = 0
    for places_left in range(grow, 0, -1):
        chosen = 0
        nearest = math.nan
        for group in range(1, g):
            size = state.size[group] + extra[group]
            rival = state.size[chosen] + extra[chosen]
            lead = size * (bounds[chosen + 1] - bounds[chosen]) - rival * (bounds[group + 1] - bounds[group])
            if lead < 0:
                chosen = group
                nearest = math.nan
            elif lead == 0 and places_left < g:  # with more places left, every tied group gets one anyway
                for candidate in (chosen, group):
                    if candidate == chosen and not math.isnan(nearest):
                        continue
                    group_bands = bands.of_group(all_bands, candidate, bounds[candidate])
                    more = extra[candidate] + 1
                    next_in = forward.find_cut(
                        group_bands,
                        nested,
                        state.whitenings[candidate],
                        state.means[candidate],
                        more,
                        more < 0,
                        workspace,
                    )[0]
                    if candidate == chosen or next_in < nearest - selection.tie_width(next_in):
                        chosen = candidate
                        nearest = next_in
        extra[chosen] += 1


def new_pool(problem: Problem, least: int) -> Pool:
    n, g, _ = problem.shape
    return Pool(least, np.empty(n), np.empty(n, dtype=np.int32), np.empty(g), np.empty(g, dtype=np.int64))


@leaf
def free_step(
    state: GroupFit,
    all_bands: bands.Bands,
    nested: bool | None,
    workspace: bands.Workspace,
    grow: int,
    pool: Pool,
) -> int:
    """Take the closest units, whatever their groups."""
    while True:
        units = pool.units[: _fill_pool(state, all_bands, workspace, pool)]
        cut, count, places = selection.contest(
            pool.distance, units, workspace.member, grow, workspace.contested, workspace.spare
        )
        _sort_by_row(workspace.contested[:count], units)
        if nested is None:
            break
        moved = forward.would_change(pool.distance, units, count, places, cut, workspace)
        if _bands_hold(state, all_bands, workspace, pool, cut - _UNPROTECTED, workspace.changes[:moved]):
            break
    count = selection.settle(
        pool.distance, units, workspace.member, workspace.contested[:count], places, cut, state.events
    )
    if nested is not None:
        for group in range(state.size.size):
            group_bands = bands.of_group(all_bands, group, state.bounds[group])
            edge = max(cut - _UNPROTECTED, pool.protected_up_to[group])
            bands.narrow(
                group_bands,
                state.whitenings[group],
                state.means[group],
                edge,
                edge,
                grow,
                0.0,
                grow < 0,
                workspace,
            )
    return count


@leaf
def _fill_pool(state: GroupFit, all_bands: bands.Bands, workspace: bands.Workspace, pool: Pool) -> int:
    """Copy each group's deepest band into the pool, and return the count of units there."""
    end = 0
    for group in range(state.size.size):
        group_bands = bands.of_group(all_bands, group, state.bounds[group])
        level = bands.measured(group_bands, state.whitenings[group])
        units = group_bands.units[level, : group_bands.size[level]]
        first = end
        end = end + group_bands.size[level]
        left_out = pool.left_out[group] = (
            state.size[group] - selection.extremes(group_bands.distance, units, workspace.member)[2]
        )
        pool.protected_up_to[group] = _protect(
            group_bands.distance,
            units,
            pool.least - left_out,
            pool.distance[first:end],
            pool.units[first:end],
        )
    return end


@leaf
def _protect(distance: Array, units: Array, places: int, out: Array, rows: Array) -> float:
    """Copy the units and their distances, with 0 for the closest few. Returns the last distance of those."""
    for i in range(units.size):
        out[i] = distance[i]
        rows[i] = units[i]
    if places <= 0:
        protected_up_to = -math.inf
    elif places > units.size:
        protected_up_to = math.inf
    else:
        protected_up_to = selection.kth_smallest(out, places - 1)
    width = selection.tie_width(protected_up_to) if math.isfinite(protected_up_to) else 0.0
    for i in range(units.size):
        places -= distance[i] < protected_up_to - width
    for i in range(units.size):
        kept = distance[i] < protected_up_to - width
        if not kept and places > 0 and distance[i] <= protected_up_to + width:
            kept = True
            places = places - 1
        out[i] = 0.0 if kept else distance[i] + _UNPROTECTED
    return protected_up_to


@leaf
def _bands_hold(
    state: GroupFit, all_bands: bands.Bands, workspace: bands.Workspace, pool: Pool, cut: float, moved: Array
) -> bool:
    """Whether every group's bands vouch for this cut. Those that do not are given up."""
    hold = True
    for group in range(state.size.size):
        group_bands = bands.of_group(all_bands, group, state.bounds[group])
        edge = max(cut, pool.protected_up_to[group])
        broken = level = group_bands.at[bands.DEPTH]
        if edge < math.inf:
            low = edge - 2.0 * selection.tie_width(edge)
            broken = bands.first_broken(
                group_bands, state.whitenings[group], state.means[group], low, edge, 0.0
            )
            broken = min(broken, bands.first_unclear(group_bands, cut, workspace.sentinel))
        if 0 < pool.left_out[group] < pool.least:  # those may be copies, and no closer
            broken = min(broken, bands.first_thinned(group_bands, ZERO - 1, workspace.sentinel))
        for unit in moved:
            if state.codes[unit] == group:
                broken = min(broken, bands.first_thinned(group_bands, ZERO + unit, workspace.sentinel))
        if 0 < broken <= level:
            group_bands.at[bands.DEPTH] = broken - 1
            hold = False
    return hold


@leaf
def _sort_by_row(positions: Array, units: Array) -> None:
    """Shell's sort, since among ties the earlier row wins."""
    gap = positions.size
    while gap > 1:
        gap = gap // 3 + 1
        for i in range(gap, positions.size):
            moving = positions[i]
            j = i
            while j >= gap and units[positions[j - gap]] > units[moving]:
                positions[j] = positions[j - gap]
                j -= gap
            positions[j] = moving
