"""The allocation rule of discriminant analysis at each step of recorded searches."""

import math
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    ZERO,
    Array,
    Problem,
    Searches,
    bands,
    boundary,
    factor,
    forward,
    leaf,
    record,
    selection,
    shear,
    twin,
)
from fstensor_models.discriminant.group_fit import (
    GroupFit,
    follow_group,
    groups_of,
    new_space,
    restart,
    set_rulers,
)


class Rules(NamedTuple):
    """Arrays (search, step, ...). Those that were not asked for have no steps."""

    size: Array  # (g,): the units of each group in the subset
    log_det: Array  # (g + 1,): log|cross-products| of each group, then of their sum; NaN if singular
    largest: Array  # (g,): the largest distance inside the subset
    smallest: Array  # (g,): the smallest outside
    distance: Array  # (n,): from the unit's own group
    posterior: Array  # (units to classify, g)


class _Targets(NamedTuple):
    """The k units to classify, and working space for that."""

    values: Array  # (search, v, k)
    log_prior: Array
    log_weight: Array
    columns: Array
    distance: Array  # (g, k)


def rules(
    problem: Problem, z: Array, searches: Searches, *wanted: str, targets: Array | None = None
) -> Rules:
    """The rule at each step. Name "limits", "distance", or "posterior" of `targets` (search, v, k)."""
    (n, g, v), count, steps = problem.shape, len(z), len(searches.m)
    if targets is None:
        z = targets = shear.sheared(z)
    else:
        z, targets = map(np.copy, np.split(shear.sheared(np.concatenate([z, targets], 2), slice(n)), [n], 2))
    found = Rules(
        size=np.empty((count, steps, g), dtype=np.int64),
        log_det=np.empty((count, steps, g + 1)),
        largest=np.full((count, steps * ("limits" in wanted), g), np.nan),
        smallest=np.full((count, steps * ("limits" in wanted), g), np.inf),
        distance=np.full((count, steps * ("distance" in wanted), n), np.nan),
        posterior=np.empty((count, steps * ("posterior" in wanted), targets.shape[2], g)),
    )
    with np.errstate(divide="ignore"):
        log_prior = np.log(groups_of(problem).priors)
    k = targets.shape[2]
    classified = _Targets(targets, log_prior, np.empty(g), np.ones((1 + v, k)), np.empty((g, k)))
    _rules(*new_space(problem, banded=wanted == ("limits",)), classified, z, searches, found)
    found.smallest[np.isinf(found.smallest)] = np.nan
    return found


@leaf
def _log_det(triangle: Array) -> float:
    total = 0.0 if factor.is_resolved(triangle, ZERO + 1) else math.nan
    for j in range(1, triangle.shape[1]):
        total += math.log(triangle[j, j])
    return total


@leaf
def _classify(state: GroupFit, log_weight: Array, targets: Array, distance: Array, out: Array) -> None:
    """Posterior probabilities, in logs until the largest has been taken out."""
    count, g = out.shape
    for group in range(g):
        selection.measure(state.rulers[group], targets, count, distance[group])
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


@twin(_classify)
def _classify_at_once(state: GroupFit, log_weight: Array, targets: Array, distance: Array, out: Array) -> Any:
    for ruler, own in zip(state.rulers, distance, strict=True):
        selection.measure_at_once(ruler, targets, len(out), own)
    logs = log_weight[:, None] - 0.5 * (distance * distance)
    if not (np.isfinite(logs).all() and distance.max(initial=0.0) <= 1e6):
        return NotImplemented
    odds = np.array([list(map(math.exp, row)) for row in (logs - logs.max(axis=0)).tolist()])
    out[:] = (odds * (1.0 / sum(odds))).T
    return None


@fs.kernel(allocates=False)
def _rules(
    state: GroupFit,
    every: bands.Bands,
    nested: bool | None,
    desk: bands.Desk,
    targets: _Targets,
    z: Array,
    searches: Searches,
    found: Rules,
) -> None:
    g, wanted = state.size.size, searches.m
    for search in range(z.shape[0]):
        restart(state, every, z[search], desk.member)
        forward.load(targets.columns, ZERO + 1, targets.values[search])
        events = searches.events[search]
        position = size = slot = ZERO
        for m in searches.steps:
            if slot == wanted.size:
                break
            end = record.advance(events, position, size, m, desk.member)
            for group in range(g):
                count = follow_group(state, group, events[position:end])
                if nested is not None:
                    own = bands.of_group(every, group, state.bounds[group])
                    boundary.give_up(own, state.own[:count], desk.sentinel)
            position, size = end, m
            if m < wanted[slot]:
                continue
            set_rulers(state, every, m)
            for source in range(g + 1):
                found.log_det[search, slot, source] = _log_det(state.factors[source])
            gap = wanted[slot + 1] - m if slot + 1 < wanted.size else m
            for group in range(g):
                held = found.size[search, slot, group] = state.size[group]
                singular = math.isnan(found.log_det[search, slot, g if state.pooled else group])
                own, ruler = bands.of_group(every, group, state.bounds[group]), state.rulers[group]
                targets.log_weight[group] = math.nan if singular else targets.log_prior[group]
                for j in range(0 if state.pooled else z.shape[1]):
                    targets.log_weight[group] -= math.log(
                        factor.spread_of(state.factors[group], 1 + j, held - 1)
                    )
                if found.distance.size and not singular:
                    bands.measured(own, ruler)
                    for i in range(own.size[0]):
                        found.distance[search, slot, own.units[0, i]] = own.distance[i]
                if found.largest.size and not singular:
                    found.largest[search, slot, group], found.smallest[search, slot, group] = (
                        boundary.find_limits(
                            own,
                            nested,
                            state.factors[group],
                            ruler,
                            state.means[group],
                            0.0,
                            held,
                            gap,
                            singular,
                            desk,
                        )
                    )
            if found.posterior.size:
                out = found.posterior[search, slot]
                _classify(state, targets.log_weight, targets.columns, targets.distance, out)
            slot += 1
