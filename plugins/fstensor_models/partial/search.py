"""The start and the search with missing cells.

Each step refits by EM from the last step's estimate, and orders the units by the tail probability of the
distance on their own cells. A response that few units have could then leave the subset altogether, and look
remote ever after. So its nearest units are kept in, up to half of their share.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import (
    ZERO,
    Array,
    Problem,
    SearchDriver,
    Searches,
    Start,
    Subset,
    boxplot,
    elemental,
    factor,
    leaf,
    selection,
)
from fstensor_models.discriminant.search import least_per_group, shares_of_start
from fstensor_models.partial import em
from fstensor_models.partial.tails import as_if_complete, minus_log_tail

# A pair of responses needs this many units for a boxplot.
_BOXPLOT_UNITS = 10


class Data(NamedTuple):
    """What all searches of a problem share. Without groups, all units are in one."""

    patterns: em.Patterns
    columns: Array  # (n, p): the design; with groups, their indicators
    cells: Array  # (n,): how many each unit has
    covariance_of: Array  # (n,)
    by_group: Array  # (n,): the rows, group by group
    bounds: Array  # (group + 1,): where each begins
    has: Array  # (v + 1, n): whether each unit has each response. The last row is all true.
    least_units: int  # that a subset must hold of each group
    least_cells: int  # and likewise of each response in each group
    balanced: bool


def data_of(problem: Problem) -> Data:
    n, p, _ = problem.shape
    groups = problem.groups
    observed = ~np.isnan(problem.y)
    codes = np.zeros(n, dtype=np.int64) if groups is None else groups.codes.astype(np.int64)
    is_separate = groups is not None and not groups.pooled
    covariance_of = codes if is_separate else np.zeros_like(codes)
    return Data(
        patterns=em.find_patterns(observed, covariance_of, covariance_of.max() + 1),
        columns=np.array(problem.design.columns.T if groups is None else problem.X, order="C"),
        cells=observed.sum(axis=1),
        covariance_of=covariance_of,
        by_group=np.argsort(codes, kind="stable"),
        bounds=np.append(0, np.cumsum(np.bincount(codes))),
        has=np.ascontiguousarray(np.vstack([observed.T, np.ones(n, dtype=np.bool_)])),
        least_units=0 if groups is None else least_per_group(problem),
        least_cells=p + 2 if groups is None else 3 if is_separate else 1,
        balanced=groups is not None and groups.balanced,
    )


def first_subsets(start: Start, z: Array, replicates: Array) -> Array:
    """The rows (search, start.size) of the fullest of the central units, in the groups' proportions."""
    problem = start.problem
    n, p, _ = problem.shape
    observed = ~np.isnan(problem.y)
    if problem.groups is None:
        parts = [(np.arange(n), start.size)]
    else:
        shares = shares_of_start(start)
        parts = [(np.flatnonzero(problem.groups.codes == code), share) for code, share in enumerate(shares)]
    has_regressors = problem.groups is None and p > problem.design.has_constant
    if has_regressors and start.kind != "random":
        z = np.stack([_robust_residuals(start, z[:, j], has) for j, has in enumerate(observed.T)], axis=1)
    random_order = start.random_order(replicates) if start.kind == "random" else None
    chosen = []
    for rows, size in parts:
        if random_order is None:
            remoteness = _remoteness(start.kind, z[:, :, rows], observed[rows])
            # A unit with fewer cells has fewer ways to be remote, and says less.
            is_central = remoteness <= np.median(remoteness, axis=1, keepdims=True)
            absent = np.where(is_central, (~observed[rows]).sum(axis=1), observed.shape[1])
            remoteness = absent + remoteness / (1 + remoteness)
        else:
            remoteness = random_order[:, rows]
        X = problem.design.whitened() if has_regressors else np.ones((len(rows), 1))
        chosen.append(rows[selection.closest(_spanning_first(X, observed[rows], remoteness), size)])
    return np.sort(np.hstack(chosen), axis=1)


def _robust_residuals(start: Start, z: Array, has: Array) -> Array:
    """Of one response z (search, n), from the best elemental fit to the units that have it."""
    problem = Problem(z[:1, has].T, start.problem.X[has], start.problem.family)
    values = np.ascontiguousarray(z[:, has])
    subsets = replace(start, problem=problem).elemental_subsets(values)
    residuals = z.copy()
    residuals[:, has] = elemental.residuals_from(problem.design, values, subsets)
    return residuals


def _remoteness(kind: str, z: Array, observed: Array) -> Array:
    """As for complete data, each unit's worst place in the boxplots of the pairs of cells that it has."""
    deviations = np.abs(z - np.nanmedian(z, axis=2, keepdims=True))
    typical = np.nanmedian(deviations, axis=2, keepdims=True)
    worst = np.nanmax(deviations / np.where(typical > 0, typical, 1.0), axis=1)
    in_no_pair = np.ones(len(observed), dtype=np.bool_)
    for pair in map(list, itertools.combinations(range(observed.shape[1]), 2)):
        both = observed[:, pair].all(axis=1)
        if both.sum() >= _BOXPLOT_UNITS:
            ratio = boxplot.remoteness(kind, np.ascontiguousarray(z[:, pair][:, :, both]))
            worst[:, both] = np.where(in_no_pair[both], ratio, np.maximum(worst[:, both], ratio))
            in_no_pair &= ~both
    return worst


def _spanning_first(X: Array, observed: Array, remoteness: Array) -> Array:
    """The remoteness (search, n), but less for the units that it takes to fit every response."""
    priority = 1 + remoteness
    for search, values in enumerate(remoteness):
        order = np.argsort(values.round(9), kind="stable")
        for has in observed.T:
            rows = order[has[order]]
            needed = rows[elemental.first_independent(X[rows], np.arange(len(rows)))]
            priority[search, needed] = values[needed] / (1 + values[needed])
    return priority


class Steps(NamedTuple):
    """Arrays (search, step, ...). Those that were not asked for have no steps."""

    converged: Array
    estimate: Array  # (covariance, p + v, v), as in `em`
    dof_share: Array  # (covariance,): (m − rank)/m, by which the maximum-likelihood Σ is too small
    limits: Array  # (group, 2): the greatest distance inside the subset, and the least outside
    distance: Array  # (n,)


class _State(NamedTuple):
    data: Data
    workspace: em.Workspace
    z: Array  # (search, v, n)
    estimate: Array
    distances: em.Distances
    score: Array  # (n,): increases with the distance on the common scale
    spare: Array  # (n,)
    is_kept: Array  # (n,)
    steps: Steps


def search(data: Data, z: Array, starts: Array, steps: Array, room: int) -> Array:
    """The records (search, room) of searches of z (search, v, n)."""
    return _DRIVER.search(_new_state(data, z, 0), starts, steps, room)


def replay(data: Data, z: Array, searches: Searches, *wanted: str) -> Steps:
    """The fits to the steps `searches.m`. Name "limits" or "distance" to get those too."""
    state = _new_state(data, z, len(searches.m), wanted)
    _DRIVER.replay(state, searches, z.shape[2])
    return state.steps


def _new_state(data: Data, z: Array, slots: int, wanted: tuple[str, ...] = ()) -> _State:
    count, v, n = z.shape
    p = data.columns.shape[1]
    estimate = em.first_estimate(data.patterns, p)
    steps = Steps(
        converged=np.zeros((count, slots), dtype=np.bool_),
        estimate=np.empty((count, slots, *estimate.shape)),
        dof_share=np.empty((count, slots, len(estimate))),
        limits=np.full((count, slots * ("limits" in wanted), len(data.bounds) - 1, 2), np.nan),
        distance=np.full((count, slots * ("distance" in wanted), n), np.nan),
    )
    workspace = em.new_workspace(data.patterns, p)
    scratch = np.empty(n), np.empty(n), np.empty(n, dtype=np.bool_)
    return _State(data, workspace, np.ascontiguousarray(z), estimate, em.new_distances(n, v), *scratch, steps)


@leaf
def _prepare(state: _State, search: int) -> bool:
    for which in range(state.estimate.shape[0]):
        factor.clear(state.estimate[which])
    return search < 0


@leaf
def _refit(state: _State, subset: Subset, previous: bool) -> bool:
    """Returns whether it converged."""
    data = state.data
    z = state.z[subset.search]
    return em.fit(data.patterns, state.workspace, data.columns, z, subset.member, state.estimate)


@leaf
def _dof_share(workspace: em.Workspace, which: int) -> float:
    return max(workspace.size[which] - workspace.rank[which], 1.0) / max(workspace.size[which], 1.0)


@leaf
def _measure(state: _State, search: int) -> None:
    """Set every unit's squared distance, by the Σ that has m − rank as its divisor, and its score."""
    data = state.data
    squares = state.distances.squares
    em.measure(data.patterns, state.workspace, data.columns, state.z[search], state.estimate, state.distances)
    for unit in range(squares.size):
        squares[unit] *= _dof_share(state.workspace, data.covariance_of[unit])
        state.score[unit] = min(math.sqrt(minus_log_tail(squares[unit], data.cells[unit])), 1e150)


@leaf
def _keep_nearest(state: _State, rows: Array, has: Array, quota: int, distance: Array) -> None:
    """Mark the `quota` nearest of those `rows` that are in the mask `has`."""
    count = ZERO
    for unit in rows:
        if has[unit]:
            state.spare[count] = distance[unit]
            count += 1
    if min(quota, count) > 0:
        cut = selection.kth_smallest(state.spare[:count], min(quota, count) - 1)
        for unit in rows:
            if has[unit] and distance[unit] <= cut:
                state.is_kept[unit] = True


@leaf
def _put_kept_first(is_kept: Array, distance: Array) -> None:
    for unit in range(distance.size):
        distance[unit] = distance[unit] / (1.0 + distance[unit]) if is_kept[unit] else 1.0 + distance[unit]
        is_kept[unit] = False


@leaf
def _distance(state: _State, subset: Subset, converged: bool, out: Array) -> None:
    data = state.data
    v = state.z.shape[1]
    _measure(state, subset.search)
    for unit in range(out.size):
        out[unit] = state.score[unit]
        state.is_kept[unit] = False
    for group in range(data.bounds.size - 1):
        rows = data.by_group[data.bounds[group] : data.bounds[group + 1]]
        inside = ZERO
        for unit in rows:
            inside += 1 if subset.member[unit] else 0
        for j in range(v):
            having = ZERO
            for unit in rows:
                having += 1 if data.has[j, unit] else 0
            quota = max(inside * having // (2 * rows.size), data.least_cells)
            _keep_nearest(state, rows, data.has[j], quota, out)
    _put_kept_first(state.is_kept, out)
    if data.least_units:
        for group in range(data.bounds.size - 1):
            rows = data.by_group[data.bounds[group] : data.bounds[group + 1]]
            share = subset.next_size * rows.size // out.size if data.balanced else 0
            _keep_nearest(state, rows, data.has[v], max(share, data.least_units), out)
        _put_kept_first(state.is_kept, out)


@leaf
def _reported(state: _State, unit: int) -> float:
    return math.sqrt(as_if_complete(state.distances.squares[unit], state.data.cells[unit], state.z.shape[1]))


@leaf
def _store(state: _State, subset: Subset, converged: bool, slot: int) -> None:
    data = state.data
    steps = state.steps
    search = subset.search
    steps.converged[search, slot] = converged
    for which in range(state.estimate.shape[0]):
        em.copy(state.estimate[which], steps.estimate[search, slot, which])
        steps.dof_share[search, slot, which] = _dof_share(state.workspace, which)
    if not converged or steps.distance.size + steps.limits.size == 0:
        return
    _measure(state, search)
    for unit in range(data.cells.size if steps.distance.size else 0):
        steps.distance[search, slot, unit] = _reported(state, unit)
    for group in range(data.bounds.size - 1 if steps.limits.size else 0):
        farthest = nearest = ZERO - 1
        for unit in data.by_group[data.bounds[group] : data.bounds[group + 1]]:
            if subset.member[unit]:
                farthest = unit if farthest < 0 or state.score[unit] > state.score[farthest] else farthest
            else:
                nearest = unit if nearest < 0 or state.score[unit] < state.score[nearest] else nearest
        steps.limits[search, slot, group, 0] = _reported(state, farthest) if farthest >= 0 else math.nan
        steps.limits[search, slot, group, 1] = _reported(state, nearest) if nearest >= 0 else math.nan


_DRIVER = SearchDriver(_prepare, _refit, _distance, _store, lists_rows=False)
