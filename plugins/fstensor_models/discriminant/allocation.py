"""The allocation rule of discriminant analysis at each step of recorded searches."""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Problem, Searches, factor, forward, leaf, record, selection, shear
from fstensor_models.discriminant.group_fit import (
    GroupFit,
    follow_groups,
    groups_of,
    measure_groups,
    new_group_fit,
    restart,
)


class Rules(NamedTuple):
    """Arrays (search, step, ...). Those that were not asked for have no steps."""

    size: Array  # (g,): the units of each group in the subset
    log_det: Array  # (g + 1,): log|cross-products| of each group, then of their sum; NaN if singular
    largest: Array  # (g,): the largest distance inside the subset
    smallest: Array  # (g,): the smallest outside
    distance: Array  # (n,): from the unit's own group
    posterior: Array  # (units to classify, g)


def rules(
    problem: Problem, z: Array, searches: Searches, *wanted: str, targets: Array | None = None
) -> Rules:
    """The rule at each step. Name "limits", "distance", or "posterior" of `targets` (search, v, k)."""
    (n, g, _), count, steps = problem.shape, len(z), len(searches.m)
    if targets is None:
        z = targets = shear.sheared(z)
    else:
        z, targets = map(np.copy, np.split(shear.sheared(np.concatenate([z, targets], 2), slice(n)), [n], 2))
    found = Rules(
        size=np.empty((count, steps, g), dtype=np.int64),
        log_det=np.empty((count, steps, g + 1)),
        largest=np.zeros((count, steps * ("limits" in wanted), g)),
        smallest=np.full((count, steps * ("limits" in wanted), g), np.inf),
        distance=np.empty((count, steps * ("distance" in wanted), n)),
        posterior=np.empty((count, steps * ("posterior" in wanted), targets.shape[2], g)),
    )
    with np.errstate(divide="ignore"):
        _rules(new_group_fit(problem), np.log(groups_of(problem).priors), z, targets, searches, found)
    found.smallest[np.isinf(found.smallest)] = np.nan
    return found


@leaf
def _log_det(triangle: Array) -> float:
    total = 0.0 if factor.is_resolved(triangle, ZERO + 1) else math.nan
    for j in range(1, triangle.shape[1]):
        total += math.log(triangle[j, j])
    return total


@leaf
def _classify(
    state: GroupFit, log_weight: Array, targets: Array, distance: Array, spare: Array, out: Array
) -> None:
    """Posterior probabilities, in logs until the largest has been taken out."""
    count, g = out.shape
    for group in range(g):
        selection.measure(state.rulers[group], targets, count, distance[group], spare)
    for i in range(count):
        # Far from every group, the squares' common part would swamp their differences.
        linear = state.pooled and distance[0, i] > 1e6
        largest = -math.inf
        for group in range(g):
            square = distance[group, i] * distance[group, i]
            if linear:
                square, ruler = 0.0, state.rulers[group]
                for j in range(ruler.shape[0]):
                    along = 0.0
                    for c in range(1, j + 2):
                        along += ruler[j, c] * targets[c, i]
                    square += ruler[j, 0] * (ruler[j, 0] + 2.0 * along)
            out[i, group] = log_weight[group] - 0.5 * square
            largest = max(largest, out[i, group])
        total = 0.0
        for group in range(g):
            out[i, group] = 1.0 if out[i, group] == largest else math.exp(out[i, group] - largest)
            total += out[i, group]
        for group in range(g):
            out[i, group] *= 1.0 / total


@fs.kernel
def _rules(
    state: GroupFit, log_prior: Array, z: Array, targets: Array, searches: Searches, found: Rules
) -> None:
    g, v, count = state.size.size, z.shape[1], targets.shape[2]
    columns, log_weight = np.empty((1 + v, count)), np.empty(g)
    to_groups, spare = np.empty((g, count)), np.empty(count)
    for i in range(count):
        columns[0, i] = 1.0
    for search in range(z.shape[0]):
        restart(state, z[search])
        forward.load(columns, ZERO + 1, targets[search])
        events = searches.events[search]
        position = size = slot = ZERO
        for m in searches.steps:
            if slot == searches.m.size:
                break
            end = record.advance(events, position, size, m, state.member)
            follow_groups(state, events[position:end])
            position, size = end, m
            if m < searches.m[slot]:
                continue
            measure_groups(state, m)
            for source in range(g + 1):
                found.log_det[search, slot, source] = _log_det(state.factors[source])
            for group in range(g):
                found.size[search, slot, group] = state.size[group]
                singular = math.isnan(found.log_det[search, slot, g if state.pooled else group])
                log_weight[group] = math.nan if singular else log_prior[group]
                for j in range(0 if state.pooled else v):
                    log_weight[group] -= math.log(
                        factor.spread_of(state.factors[group], 1 + j, state.size[group] - 1)
                    )
                for i in range(state.bounds[group], state.bounds[group + 1]):
                    unit, distance = state.order[i], math.nan if singular else state.distance[i]
                    if found.distance.size:
                        found.distance[search, slot, unit] = distance
                    if found.largest.size and state.member[unit]:
                        if not distance <= found.largest[search, slot, group]:
                            found.largest[search, slot, group] = distance
                    elif found.largest.size and not distance >= found.smallest[search, slot, group]:
                        found.smallest[search, slot, group] = distance
            if found.posterior.size:
                _classify(state, log_weight, columns, to_groups, spare, found.posterior[search, slot])
            slot += 1
