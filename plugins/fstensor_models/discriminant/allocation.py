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
    numpy_fallback,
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


class Rules(NamedTuple):
    """Arrays (search, step, ...). Those that were not asked for have no steps."""

    size: Array  # (g,): the units of each group in the subset
    log_det: Array  # (g + 1,): log|cross-products| of each group, then of their sum; NaN if singular
    largest: Array  # (g,): the largest distance inside the subset
    smallest: Array  # (g,): the smallest outside
    distance: Array  # (n,): from the unit's own group
    posterior: Array  # (units to classify, g)


class _Targets(NamedTuple):
    """The k units to classify, and workspace for that."""

    values: Array  # (search, v, k)
    log_prior: Array
    log_weight: Array
    columns: Array
    distance: Array  # (g, k)


def rules(
    problem: Problem, z: Array, searches: Searches, *wanted: str, targets: Array | None = None
) -> Rules:
    """The rule at each step. Name "limits", "distance", or "posterior" of `targets` (search, v, k)."""
    n, g, v = problem.shape
    count = len(z)
    steps = len(searches.m)
    if targets is None:
        z = targets = shear.sheared(z)
    else:
        both = shear.sheared(np.concatenate([z, targets], axis=2), slice(n))
        z = both[..., :n].copy()
        targets = both[..., n:].copy()
    posterior_steps = steps if "posterior" in wanted else 0
    results = Rules(
        size=np.empty((count, steps, g), dtype=np.int64),
        log_det=np.empty((count, steps, g + 1)),
        largest=searches.new_results(g, wanted="limits" in wanted),
        smallest=searches.new_results(g, wanted="limits" in wanted),
        distance=searches.new_results(n, wanted="distance" in wanted),
        posterior=np.empty((count, posterior_steps, targets.shape[2], g)),
    )
    with np.errstate(divide="ignore"):
        log_prior = np.log(groups_of(problem).priors)
    k = targets.shape[2]
    classified = _Targets(targets, log_prior, np.empty(g), np.ones((1 + v, k)), np.empty((g, k)))
    _rules(*new_workspaces(problem, banded=wanted == ("limits",)), classified, z, searches, results)
    results.smallest[np.isinf(results.smallest)] = np.nan
    return results


@leaf
def _log_det(triangle: Array) -> float:
    """log|cross-products| about the mean, from a group's factor; NaN if they are singular."""
    total = 0.0 if factor.is_resolved(triangle, ZERO + 1) else math.nan
    for j in range(1, triangle.shape[1]):
        total += math.log(triangle[j, j])
    return total


@leaf
def _classify(state: GroupFit, log_weight: Array, targets: Array, distance: Array, out: Array) -> None:
    """Posterior probabilities, in logs until the largest has been taken out."""
    count, g = out.shape
    for group in range(g):
        selection.measure(state.whitenings[group], targets, count, distance[group])
    for i in range(count):
        # Far from every group, the squares' common part would swamp their differences.
        linear = state.pooled and distance[0, i] > 1e6
        largest = -math.inf
        for group in range(g):
            square = distance[group, i] * distance[group, i]
            if linear:
                square = 0.0
                whitening = state.whitenings[group]
                for j in range(whitening.shape[0]):
                    along = 0.0
                    for c in range(1, j + 2):
                        along += whitening[j, c] * targets[c, i]
                    square += whitening[j, 0] * (whitening[j, 0] + 2.0 * along)
            out[i, group] = log_weight[group] - 0.5 * square
            largest = max(largest, out[i, group])
        total = 0.0
        for group in range(g):
            out[i, group] = 1.0 if out[i, group] == largest else math.exp(out[i, group] - largest)
            total += out[i, group]
        for group in range(g):
            out[i, group] *= 1.0 / total


@numpy_fallback(_classify)
def _classify_in_numpy(
    state: GroupFit, log_weight: Array, targets: Array, distance: Array, out: Array
) -> Any:
    for whitening, distances in zip(state.whitenings, distance, strict=True):
        selection.measure_in_numpy(whitening, targets, len(out), distances)
    logs = log_weight[:, None] - 0.5 * (distance * distance)
    if not (np.isfinite(logs).all() and distance.max(initial=0.0) <= 1e6):
        return NotImplemented
    odds = np.array([list(map(math.exp, row)) for row in (logs - logs.max(axis=0)).tolist()])
    out[:] = (odds * (1.0 / sum(odds))).T
    return None


@fs.kernel(allocates=False)
def _rules(
    state: GroupFit,
    all_bands: bands.Bands,
    nested: bool | None,
    workspace: bands.Workspace,
    targets: _Targets,
    z: Array,
    searches: Searches,
    results: Rules,
) -> None:
    g = state.size.size
    wanted = searches.m
    for search in range(z.shape[0]):
        restart(state, all_bands, z[search], workspace.member)
        forward.load(targets.columns, ZERO + 1, targets.values[search])
        events = searches.events[search]
        position = size = slot = ZERO
        for m in searches.steps:
            if slot == wanted.size:
                break
            end = record.advance(events, position, size, m, workspace.member)
            for group in range(g):
                count = follow_group(state, group, events[position:end])
                if nested is not None:
                    group_bands = bands.of_group(all_bands, group, state.bounds[group])
                    boundary.give_up(group_bands, state.events[:count], workspace.sentinel)
            position = end
            size = m
            if m < wanted[slot]:
                continue
            set_whitenings(state, all_bands, m)
            for source in range(g + 1):
                results.log_det[search, slot, source] = _log_det(state.factors[source])
            gap = wanted[slot + 1] - m if slot + 1 < wanted.size else m
            for group in range(g):
                group_size = results.size[search, slot, group] = state.size[group]
                singular = math.isnan(results.log_det[search, slot, g if state.pooled else group])
                group_bands = bands.of_group(all_bands, group, state.bounds[group])
                whitening = state.whitenings[group]
                targets.log_weight[group] = math.nan if singular else targets.log_prior[group]
                for j in range(0 if state.pooled else z.shape[1]):
                    targets.log_weight[group] -= math.log(
                        factor.spread_of(state.factors[group], 1 + j, group_size - 1)
                    )
                if results.distance.size and not singular:
                    bands.measured(group_bands, whitening)
                    for i in range(group_bands.size[0]):
                        results.distance[search, slot, group_bands.units[0, i]] = group_bands.distance[i]
                if results.largest.size and not singular:
                    results.largest[search, slot, group], results.smallest[search, slot, group] = (
                        boundary.find_limits(
                            group_bands,
                            nested,
                            state.factors[group],
                            whitening,
                            state.means[group],
                            0.0,
                            group_size,
                            gap,
                            singular,
                            workspace,
                        )
                    )
            if results.posterior.size:
                out = results.posterior[search, slot]
                _classify(state, targets.log_weight, targets.columns, targets.distance, out)
            slot += 1
