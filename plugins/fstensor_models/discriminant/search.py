"""The start and the search with groups.

A balanced step keeps the groups in the data's proportions, and a free step takes the closest units of any
group. Either is the driver's `choose`, and measures only each group's bands near the boundary.
"""

import math
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import (
    ZERO,
    Array,
    Problem,
    SearchDriver,
    Start,
    Subset,
    bands,
    boxplot,
    forward,
    leaf,
    selection,
    shear,
)
from fstensor_models.discriminant.group_fit import (
    INEXACT,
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


class _State(NamedTuple):
    fit: GroupFit
    all_bands: bands.Bands
    nested: bool | None
    workspace: bands.Workspace
    z: Array  # (search, v, n)
    extra: Array  # (g,): of a balanced step, the new places of each group
    pool: Pool  # of a free step


def search(problem: Problem, z: Array, starts: Array, steps: Array, room: int) -> Array:
    """The records (search, room) of searches of z (search, v, n)."""
    n, g, _ = problem.shape
    pool = Pool(
        least_per_group(problem), np.empty(n), np.empty(n, np.int32), np.empty(g), np.empty(g, np.int64)
    )
    state = _State(*new_workspaces(problem), shear.sheared(z), np.empty(g, np.int64), pool)
    driver = _BALANCED if groups_of(problem).balanced else _FREE
    return driver.search(state, starts, steps, room)


@leaf
def _prepare(state: _State, search: int) -> None:
    restart(state.fit, state.all_bands, state.z[search], state.workspace.member)


@leaf
def _refit(state: _State, subset: Subset, previous: None) -> None:
    for group in range(state.fit.size.size):
        follow_group(state.fit, group, subset.changes, state.workspace.member)
    set_whitenings(state.fit, state.all_bands, subset.size)


@leaf
def _balanced_step(state: _State, subset: Subset, _: None, out: Array) -> int:
    """Share the new places out, and refill every group with its closest units."""
    fit, all_bands, nested, workspace = state[:4]
    extra = state.extra
    _share_out(fit, all_bands, nested, workspace, subset.next_size - subset.size, extra)
    count = 0
    for group in range(extra.size):
        group_bands = bands.of_group(all_bands, group, fit.bounds[group])
        whitening = fit.whitenings[group]
        mean = fit.means[group]
        grow = extra[group]
        cut, contested_count, places = forward.find_cut(
            group_bands, nested, whitening, mean, grow, INEXACT, workspace
        )
        units = group_bands.units[group_bands.at[bands.DEPTH]]
        contested = workspace.contested[:contested_count]
        count += selection.settle(
            group_bands.distance, units, workspace.member, contested, places, cut, out[count:]
        )
        _narrow(group_bands, nested, whitening, mean, cut, grow, workspace)
    return count


@leaf
def _free_step(state: _State, subset: Subset, _: None, out: Array) -> int:
    """Take the closest units, whatever their groups."""
    fit, all_bands, nested, workspace = state[:4]
    pool = state.pool
    grow = subset.next_size - subset.size
    while True:
        units = pool.units[: _fill_pool(fit, all_bands, workspace, pool)]
        cut, count, places = selection.contest(
            pool.distance, units, workspace.member, grow, workspace.contested, workspace.spare
        )
        _sort_by_row(workspace.contested[:count], units)
        if nested is None:
            break
        moved = workspace.changes[: forward.would_change(pool.distance, units, count, places, cut, workspace)]
        if _bands_hold(fit, all_bands, workspace, pool, cut - _UNPROTECTED, moved):
            break
    count = selection.settle(
        pool.distance, units, workspace.member, workspace.contested[:count], places, cut, out
    )
    for group in range(0 if nested is None else fit.size.size):
        group_bands = bands.of_group(all_bands, group, fit.bounds[group])
        edge = max(cut - _UNPROTECTED, pool.protected_up_to[group])
        _narrow(group_bands, nested, fit.whitenings[group], fit.means[group], edge, grow, workspace)
    return count


_BALANCED = SearchDriver(_prepare, _refit, choose=_balanced_step, lists_rows=False)
_FREE = SearchDriver(_prepare, _refit, choose=_free_step, lists_rows=False)


@leaf
def _narrow(
    group_bands: bands.Bands,
    nested: bool | None,
    whitening: Array,
    mean: Array,
    cut: float,
    grow: int,
    workspace: bands.Workspace,
) -> None:
    """Draw any bands that a group lacks. As `nested` is an argument, None spares Numba compiling that."""
    if nested is not None and group_bands.at[bands.DEPTH] + 1 < group_bands.size.size:
        bands.narrow(group_bands, whitening, mean, cut, cut, grow, 0.0, INEXACT, workspace)


@leaf
def _share_out(
    fit: GroupFit,
    all_bands: bands.Bands,
    nested: bool | None,
    workspace: bands.Workspace,
    grow: int,
    extra: Array,
) -> None:
    """Give each new place to the group with the smallest fraction in; of several, the closest next unit's."""
    g = extra.size
    bounds = fit.bounds
    for group in range(g):
        extra[group] = 0
    for places_left in range(grow, 0, -1):
        chosen = ZERO
        nearest = math.nan
        for group in range(1, g):
            size = fit.size[group] + extra[group]
            rival = fit.size[chosen] + extra[chosen]
            lead = size * (bounds[chosen + 1] - bounds[chosen]) - rival * (bounds[group + 1] - bounds[group])
            if lead < 0:
                chosen = group
                nearest = math.nan
            elif lead == 0 and places_left < g:  # with more places left, every tied group gets one anyway
                if math.isnan(nearest):
                    nearest = _next_distance(fit, all_bands, nested, workspace, chosen, extra[chosen])
                distance = _next_distance(fit, all_bands, nested, workspace, group, extra[group])
                if distance < nearest - selection.tie_width(distance):
                    chosen = group
                    nearest = distance
        extra[chosen] += 1


@leaf
def _next_distance(
    fit: GroupFit,
    all_bands: bands.Bands,
    nested: bool | None,
    workspace: bands.Workspace,
    group: int,
    extra: int,
) -> float:
    """The distance of the unit that would take a group's next place, after the `extra` ones that it has."""
    group_bands = bands.of_group(all_bands, group, fit.bounds[group])
    whitening = fit.whitenings[group]
    return forward.find_cut(group_bands, nested, whitening, fit.means[group], extra + 1, INEXACT, workspace)[
        0
    ]


@leaf
def _fill_pool(fit: GroupFit, all_bands: bands.Bands, workspace: bands.Workspace, pool: Pool) -> int:
    """Copy each group's deepest band into the pool, and return the count of units there."""
    end = 0
    for group in range(fit.size.size):
        group_bands = bands.of_group(all_bands, group, fit.bounds[group])
        level = bands.measured(group_bands, fit.whitenings[group])
        units = group_bands.units[level, : group_bands.size[level]]
        first = end
        end = end + group_bands.size[level]
        left_out = pool.left_out[group] = (
            fit.size[group] - selection.extremes(group_bands.distance, units, workspace.member)[2]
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
    """Copy the units and their distances, with 0 for the `places` closest. Returns the largest of those."""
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
    fit: GroupFit, all_bands: bands.Bands, workspace: bands.Workspace, pool: Pool, cut: float, moved: Array
) -> bool:
    """Whether every group's bands are valid for this cut and the units `moved`. Broken ones are given up."""
    hold = True
    for group in range(fit.size.size):
        group_bands = bands.of_group(all_bands, group, fit.bounds[group])
        edge = max(cut, pool.protected_up_to[group])
        broken = level = group_bands.at[bands.DEPTH]
        if edge < math.inf:
            low = edge - 2.0 * selection.tie_width(edge)
            broken = bands.first_broken(group_bands, fit.whitenings[group], fit.means[group], low, edge, 0.0)
            broken = min(broken, bands.first_unclear(group_bands, cut, workspace.sentinel))
        if 0 < pool.left_out[group] < pool.least:  # those may be copies, and no closer
            broken = min(broken, bands.first_thinned(group_bands, ZERO - 1, workspace.sentinel))
        for unit in moved:
            if fit.codes[unit] == group:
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
