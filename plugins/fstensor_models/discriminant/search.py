"""The start and the step."""

import math

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Problem, Start, boxplot, leaf, record, selection, shear
from fstensor_models.discriminant.group_fit import (
    GroupFit,
    follow_groups,
    groups_of,
    measure_groups,
    new_group_fit,
    restart,
)


def least_per_group(problem: Problem) -> int:
    return 1 if groups_of(problem).pooled else problem.shape[2] + 1


def first_subsets(start: Start, z: Array, replicates: Array) -> Array:
    groups = groups_of(start.problem)
    shares = np.full(len(groups.sizes), least_per_group(start.problem))
    for _ in range(start.size - shares.sum()):
        shares[np.argmin(shares / groups.sizes)] += 1
    chance = start.random_order(replicates) if start.kind == "random" else None
    chosen = []
    for group, share in enumerate(shares):
        rows = np.flatnonzero(groups.codes == group)
        remoteness = (
            boxplot.remoteness(start.kind, z[:, :, rows].copy()) if chance is None else chance[:, rows]
        )
        chosen.append(rows[selection.closest(remoteness, share)])
    return np.sort(np.hstack(chosen), axis=1)


def search(problem: Problem, z: Array, starts: Array, steps: Array, room: int) -> Array:
    events = np.zeros((len(z), room), dtype=np.int32)
    events[:, : steps[0]] = starts + 1
    _search(
        new_group_fit(problem),
        groups_of(problem).balanced,
        least_per_group(problem),
        shear.sheared(z),
        steps,
        events,
    )
    return events


@leaf
def _distance_of_rank(state: GroupFit, group: int, rank: int) -> float:
    first, last = state.bounds[group], state.bounds[group + 1]
    if rank >= last - first:
        return math.inf
    for i in range(first, last):
        state.spare[i] = state.distance[i]
    return selection.kth_smallest(state.spare[first:last], rank)


@leaf
def _share_out(state: GroupFit, grow: int, extra: Array) -> None:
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
                if math.isnan(nearest):
                    nearest = _distance_of_rank(state, chosen, rival)
                following = _distance_of_rank(state, group, held)
                if following < nearest - selection.tie_width(following):
                    chosen, nearest = group, following
        extra[chosen] += 1


@leaf
def _protect(state: GroupFit, least: int, by_row: Array) -> None:
    """Distances by row, with each group's `least` closest units put first so that no group vanishes."""
    for group in range(state.size.size):
        cut, places = _distance_of_rank(state, group, least - 1), least
        for i in range(state.bounds[group], state.bounds[group + 1]):
            places -= state.distance[i] < cut - selection.tie_width(cut)
        for i in range(state.bounds[group], state.bounds[group + 1]):
            kept = state.distance[i] < cut - selection.tie_width(cut)
            if not kept and places > 0 and state.distance[i] <= cut + selection.tie_width(cut):
                kept, places = True, places - 1
            by_row[state.order[i]] = 0.0 if kept else state.distance[i] + 1e-9


@fs.kernel
def _search(state: GroupFit, balanced: bool, least: int, z: Array, steps: Array, events: Array) -> None:
    n, g = state.codes.size, state.size.size
    contested, changes, rows = np.empty(n + 1, np.int32), np.empty(n, np.int32), np.empty(n, np.int32)
    extra, by_row = np.empty(g, np.int64), np.empty(n)
    for i in range(n):
        rows[i] = i
    for search in range(z.shape[0]):
        restart(state, z[search])
        own = events[search]
        position = record.advance(own, ZERO, ZERO, steps[0], state.member)
        follow_groups(state, own[:position])
        for step in range(1, steps.size):
            grow, count = steps[step] - steps[step - 1], 0
            measure_groups(state, steps[step - 1])
            if balanced:
                _share_out(state, grow, extra)
            else:
                _protect(state, least, by_row)
            for group in range(g if balanced else 1):
                distance, units, more = by_row, rows, grow
                if balanced:
                    first, last = state.bounds[group], state.bounds[group + 1]
                    distance, units, more = state.distance[first:last], state.order[first:last], extra[group]
                cut, found, places = selection.contest(
                    distance, units, state.member, more, contested, state.spare
                )
                count += selection.settle(
                    distance, units, state.member, contested[:found], places, cut, changes[count:]
                )
            position = selection.append_step(own, position, changes[:count])
            if position < 0:
                own[steps[0] :] = 0
                break
            follow_groups(state, changes[:count])
