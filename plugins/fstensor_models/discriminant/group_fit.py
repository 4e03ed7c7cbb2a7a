"""The means and covariances of groups, kept up to date as units join and leave."""

from typing import NamedTuple, cast

import numpy as np

from fstensor.toolkit import ZERO, Array, Groups, Problem, bands, factor, forward, leaf

# For the bands' argument `exact`. Numba would compile them a second time for a literal False.
INEXACT = cast(bool, np.False_)


class GroupFit(NamedTuple):
    """The fit of g groups with v responses to the current subset."""

    codes: Array  # (n,): each unit's group
    pooled: bool
    order: Array  # the rows, group by group
    bounds: Array  # where each group begins in `order`
    columns: Array  # (1 + v, n)
    member_of: Array  # (g, n)
    size: Array  # (g,): each group's units in the subset
    factors: Array  # one per group, then one for their sum
    whitenings: Array  # (g, v, 1 + v), as from `factor.set_whitening`
    means: Array  # (g, v, 1)
    events: Array  # one group's share of a step's events


def groups_of(problem: Problem) -> Groups:
    assert problem.groups is not None
    return problem.groups


def new_workspaces(
    problem: Problem, banded: bool = True
) -> tuple[GroupFit, bands.Bands, bool | None, bands.Workspace]:
    """The fit, the bands of all groups, their `bands.nesting`, and the workspace that they share."""
    n, g, v = problem.shape
    groups = groups_of(problem)
    fit = GroupFit(
        codes=groups.codes.astype(np.int64),
        pooled=groups.pooled,
        order=np.argsort(groups.codes, kind="stable").astype(np.int32),
        bounds=np.append(0, np.cumsum(groups.sizes)),
        columns=np.ones((1 + v, n)),
        member_of=np.zeros((g, n), dtype=np.bool_),
        size=np.zeros(g, dtype=np.int64),
        factors=np.zeros((g + 1, 1 + v + factor.SPARE_ROWS, 1 + v)),
        whitenings=np.zeros((g, v, 1 + v)),
        means=np.zeros((g, v, 1)),
        events=np.empty(n, dtype=np.int32),
    )
    all_bands = bands.new_group_bands(fit.order, groups.sizes, v, banded)
    levels = all_bands.size.shape[1]
    return fit, all_bands, bands.nesting(levels), bands.new_workspace(n, levels)


@leaf
def restart(fit: GroupFit, all_bands: bands.Bands, z: Array, member: Array) -> None:
    """Load one search's z (v, n), and empty the subset."""
    forward.load(fit.columns, ZERO + 1, z)
    for group in range(fit.size.size):
        factor.clear(fit.factors[group])
        group_bands = bands.of_group(all_bands, group, fit.bounds[group])
        fit.size[group] = group_bands.at[bands.DEPTH] = 0
        for i in range(group_bands.size[0]):
            unit = group_bands.units[0, i]
            member[unit] = fit.member_of[group, unit] = False
            for j in range(z.shape[0]):
                group_bands.columns[0, 1 + j, i] = z[j, unit]


@leaf
def follow_group(fit: GroupFit, group: int, events: Array, member: Array) -> int:
    """Update one group's fit and `member`. Its own events are left in `fit.events`; returns their count."""
    count = 0
    for event in events:
        if fit.codes[abs(event) - 1] == group:
            fit.events[count] = event
            member[abs(event) - 1] = fit.member_of[group, abs(event) - 1] = event > 0
            fit.size[group] += 1 if event > 0 else -1
            count += 1
    factor.follow(fit.factors[group], fit.columns, fit.events[:count], fit.member_of[group], fit.size[group])
    return count


@leaf
def set_whitenings(fit: GroupFit, all_bands: bands.Bands, m: int) -> None:
    """Pool the groups' cross-products, and set each group's mean and whitening matrix."""
    g = fit.size.size
    k = fit.columns.shape[0]
    total = fit.factors[g]
    factor.clear(total)
    for group in range(g):
        triangle = fit.factors[group]
        for i in range(1, k):
            for j in range(k):
                total[k + 1, j] = triangle[i, j] if j > i else 0.0
            total[k + 1, i] = 1.0
            factor.rotate_in(total, triangle[i, i])
    for group in range(g):
        for j in range(1, k):
            fit.means[group, j - 1, 0] = fit.factors[group, 0, j]
        source, dof = (g, m - g) if fit.pooled else (group, fit.size[group] - 1)
        factor.set_whitening(fit.factors[source], fit.means[group], dof, fit.whitenings[group])
        bands.refitted(all_bands.at[group])
