"""The means and covariances of groups, kept up to date as units join and leave."""

from typing import NamedTuple

import numpy as np

from fstensor.toolkit import ZERO, Array, Groups, Problem, factor, forward, leaf, selection


class GroupFit(NamedTuple):
    codes: Array
    pooled: bool
    order: Array  # the rows, group by group
    bounds: Array  # where each group begins in `order`
    columns: Array  # (1 + v, n)
    grouped: Array  # (g, 1 + v, largest group): the same, group by group
    member: Array
    member_of: Array  # (g, n)
    size: Array
    factors: Array  # one per group, then one for their sum
    rulers: Array
    mean: Array
    own: Array  # one group's share of a step's events
    distance: Array  # in `order`
    spare: Array


def groups_of(problem: Problem) -> Groups:
    assert problem.groups is not None
    return problem.groups


def new_group_fit(problem: Problem) -> GroupFit:
    (n, g, v), groups = problem.shape, groups_of(problem)
    return GroupFit(
        codes=groups.codes.astype(np.int64),
        pooled=groups.pooled,
        order=np.argsort(groups.codes, kind="stable").astype(np.int32),
        bounds=np.append(0, np.cumsum(groups.sizes)),
        columns=np.ones((1 + v, n)),
        grouped=np.ones((g, 1 + v, groups.sizes.max())),
        member=np.zeros(n, dtype=np.bool_),
        member_of=np.zeros((g, n), dtype=np.bool_),
        size=np.zeros(g, dtype=np.int64),
        factors=np.zeros((g + 1, 1 + v + factor.SPARE_ROWS, 1 + v)),
        rulers=np.zeros((g, v, 1 + v)),
        mean=np.zeros((v, 1)),
        own=np.empty(n, dtype=np.int32),
        distance=np.empty(n),
        spare=np.empty(n),
    )


@leaf
def restart(state: GroupFit, z: Array) -> None:
    forward.load(state.columns, ZERO + 1, z)
    for group in range(state.size.size):
        factor.clear(state.factors[group])
        state.size[group] = 0
        for i in range(state.bounds[group], state.bounds[group + 1]):
            unit = state.order[i]
            state.member[unit] = state.member_of[group, unit] = False
            for j in range(z.shape[0]):
                state.grouped[group, 1 + j, i - state.bounds[group]] = z[j, unit]


@leaf
def follow_groups(state: GroupFit, events: Array) -> None:
    for group in range(state.size.size):
        count = 0
        for event in events:
            if state.codes[abs(event) - 1] == group:
                state.own[count], state.member_of[group, abs(event) - 1] = event, event > 0
                state.size[group] += 1 if event > 0 else -1
                count += 1
        factor.follow(
            state.factors[group], state.columns, state.own[:count], state.member_of[group], state.size[group]
        )


@leaf
def measure_groups(state: GroupFit, m: int) -> None:
    """Pool the groups' cross-products, set each group's ruler, and measure its units."""
    g, k = state.size.size, state.columns.shape[0]
    total = state.factors[g]
    factor.clear(total)
    for group in range(g):
        own = state.factors[group]
        for i in range(1, k):
            for j in range(k):
                total[k + 1, j] = 0.0 if j < i else 1.0 if j == i else own[i, j]
            factor.rotate_in(total, own[i, i])
    for group in range(g):
        for j in range(1, k):
            state.mean[j - 1, 0] = state.factors[group, 0, j]
        source, dof = (g, m - g) if state.pooled else (group, state.size[group] - 1)
        factor.set_ruler(state.factors[source], state.mean, dof, state.rulers[group])
        first, last = state.bounds[group], state.bounds[group + 1]
        selection.measure(
            state.rulers[group], state.grouped[group], last - first, state.distance[first:last], state.spare
        )
