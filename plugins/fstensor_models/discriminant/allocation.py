"""The allocation rule of discriminant analysis at each step of recorded searches."""

import math
from typing import Any, NamedTuple

import numpy as np

from fstensor.toolkit import (
    ZERO,
    Array,
    Problem,
    SearchDriver,
    Searches,
    Subset,
    bands,
    boundary,
    factor,
    forward,
    leaf,
    numpy_fallback,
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
    log_weight: Array  # (g,): the log prior, less half the log-determinant of a group's own covariance
    columns: Array  # (1 + v, k): ones, and one search's values
    distance: Array  # (g, k)


class _State(NamedTuple):
    fit: GroupFit
    all_bands: bands.Bands
    nested: bool | None
    workspace: bands.Workspace
    z: Array  # (search, v, n)
    gaps: Array  # (step,): how many units join before the next wanted step
    targets: _Targets
    results: Rules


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
    gaps = np.append(np.diff(searches.m), searches.m[-1:])
    workspaces = new_workspaces(problem, banded=wanted == ("limits",))
    _DRIVER.replay(_State(*workspaces, z, gaps, classified, results), searches, n)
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
def _linear_part(whitening: Array, targets: Array, i: int) -> float:
    """The squared distance of target i from a group, less the term that a pooled covariance makes common."""
    square = 0.0
    for j in range(whitening.shape[0]):
        along = 0.0
        for c in range(1, j + 2):
            along += whitening[j, c] * targets[c, i]
        square += whitening[j, 0] * (whitening[j, 0] + 2.0 * along)
    return square


@leaf
def _classify(fit: GroupFit, log_weight: Array, targets: Array, distance: Array, out: Array) -> None:
    """Put in `out` (k, g) the posterior probabilities of the `targets` (1 + v, k), by Bayes' rule."""
    count, g = out.shape
    for group in range(g):
        selection.measure(fit.whitenings[group], targets, count, distance[group])
    for i in range(count):
        # Far from every group, the squares' common part would swamp their differences.
        linear = fit.pooled and distance[0, i] > 1e6
        largest = -math.inf
        for group in range(g):
            square = distance[group, i] * distance[group, i]
            if linear:
                square = _linear_part(fit.whitenings[group], targets, i)
            out[i, group] = log_weight[group] - 0.5 * square
            largest = max(largest, out[i, group])
        total = 0.0
        for group in range(g):
            out[i, group] = 1.0 if out[i, group] == largest else math.exp(out[i, group] - largest)
            total += out[i, group]
        for group in range(g):
            out[i, group] *= 1.0 / total


@numpy_fallback(_classify)
def _classify_in_numpy(fit: GroupFit, log_weight: Array, targets: Array, distance: Array, out: Array) -> Any:
    for whitening, distances in zip(fit.whitenings, distance, strict=True):
        selection.measure_in_numpy(whitening, targets, len(out), distances)
    logs = log_weight[:, None] - 0.5 * (distance * distance)
    if not (np.isfinite(logs).all() and distance.max(initial=0.0) <= 1e6):
        return NotImplemented
    odds = np.array([list(map(math.exp, row)) for row in (logs - logs.max(axis=0)).tolist()])
    out[:] = (odds * (1.0 / sum(odds))).T
    return None


@leaf
def _prepare(state: _State, search: int) -> None:
    restart(state.fit, state.all_bands, state.z[search], state.workspace.member)
    forward.load(state.targets.columns, ZERO + 1, state.targets.values[search])


@leaf
def _refit(state: _State, subset: Subset, previous: None) -> None:
    fit = state.fit
    for group in range(fit.size.size):
        count = follow_group(fit, group, subset.changes, state.workspace.member)
        if state.nested is not None:
            group_bands = bands.of_group(state.all_bands, group, fit.bounds[group])
            boundary.give_up(group_bands, fit.events[:count], state.workspace.sentinel)
    if subset.is_used:
        set_whitenings(fit, state.all_bands, subset.size)


@leaf
def _store(state: _State, subset: Subset, _: None, slot: int) -> None:
    fit = state.fit
    targets = state.targets
    results = state.results
    search = subset.search
    g = fit.size.size
    for source in range(g + 1):
        results.log_det[search, slot, source] = _log_det(fit.factors[source])
    for group in range(g):
        results.size[search, slot, group] = fit.size[group]
        if math.isnan(results.log_det[search, slot, g if fit.pooled else group]):
            targets.log_weight[group] = math.nan
            continue
        targets.log_weight[group] = targets.log_prior[group]
        for j in range(0 if fit.pooled else state.z.shape[1]):
            targets.log_weight[group] -= math.log(
                factor.spread_of(fit.factors[group], 1 + j, fit.size[group] - 1)
            )
    if results.posterior.size:
        _classify(fit, targets.log_weight, targets.columns, targets.distance, results.posterior[search, slot])
    if results.distance.size or results.largest.size:
        _store_distances(state, search, slot)


@leaf
def _store_distances(state: _State, search: int, slot: int) -> None:
    """The distances and limits, as wanted, of each group whose covariance is not singular."""
    fit = state.fit
    results = state.results
    g = fit.size.size
    for group in range(g):
        if math.isnan(results.log_det[search, slot, g if fit.pooled else group]):
            continue
        group_bands = bands.of_group(state.all_bands, group, fit.bounds[group])
        whitening = fit.whitenings[group]
        if results.distance.size:
            bands.measured(group_bands, whitening)
            for i in range(group_bands.size[0]):
                results.distance[search, slot, group_bands.units[0, i]] = group_bands.distance[i]
        if results.largest.size:
            largest, smallest = boundary.find_limits(
                group_bands,
                state.nested,
                fit.factors[group],
                whitening,
                fit.means[group],
                0.0,
                fit.size[group],
                state.gaps[slot],
                INEXACT,
                state.workspace,
            )
            results.largest[search, slot, group] = largest
            results.smallest[search, slot, group] = smallest


_DRIVER = SearchDriver(_prepare, _refit, store=_store, lists_rows=False)
