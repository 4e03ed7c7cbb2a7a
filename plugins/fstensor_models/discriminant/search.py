"""The start and the search."""

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Problem, Start, bands, boxplot, plain, record, selection, shear
from fstensor_models.discriminant.group_fit import (
    GroupFit,
    follow_group,
    groups_of,
    new_space,
    restart,
    set_rulers,
)
from fstensor_models.discriminant.steps import Pool, balanced_step, free_step, new_pool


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
    events, groups = plain.new_records(starts, room), groups_of(problem)
    # Numba leaves the step that is passed None uncompiled.
    extra = np.empty(len(groups.sizes), dtype=np.int64) if groups.balanced else None
    pool = None if groups.balanced else new_pool(problem, least_per_group(problem))
    _search(*new_space(problem), extra, pool, shear.sheared(z), steps, events)
    return events


@fs.kernel(allocates=False)
def _search(
    state: GroupFit,
    every: bands.Bands,
    nested: bool | None,
    desk: bands.Desk,
    extra: Array | None,
    pool: Pool | None,
    z: Array,
    steps: Array,
    events: Array,
) -> None:
    for search in range(z.shape[0]):
        restart(state, every, z[search], desk.member)
        own = events[search]
        before, position = ZERO, record.advance(own, ZERO, ZERO, steps[0], desk.member)
        for step in range(1, steps.size):
            for group in range(state.size.size):
                follow_group(state, group, own[before:position])
            set_rulers(state, every, steps[step - 1])
            grow, count = steps[step] - steps[step - 1], 0
            if extra is not None:
                count = balanced_step(state, every, nested, desk, grow, extra)
            if pool is not None:
                count = free_step(state, every, nested, desk, grow, pool)
            before, position = position, selection.append_step(own, position, state.own[:count])
            if position < 0:
                for i in range(steps[0], own.size):
                    own[i] = 0
                break
