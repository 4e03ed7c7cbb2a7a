"""The search by deviance residuals, and the results of its steps."""

import math
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import (
    ZERO,
    Array,
    Design,
    SearchDriver,
    Searches,
    Subset,
    factor,
    leaf,
    rows_first,
    selection,
)
from fstensor_models.censored.likelihood import (
    LEAST_SCALE,
    TOLERANCE,
    Estimate,
    Workspace,
    deviance_residual,
    maximise,
    new_workspace,
    residual_scale,
    standardised,
    sum_of_squares,
    upper_tail,
)
from fstensor_models.censored.shares import Kinds, new_kinds, share_places, sort_by_kind

# Newton's method converges so fast that, after a step this small, the fit is good enough to order the units.
_ORDERING_TOLERANCE = 1e-6


class Steps(NamedTuple):
    """Arrays (search, step, ...), NaN where there is no maximum. Those not asked for have no steps."""

    rank: Array
    exact: Array  # the number of exact units
    mean_log: Array  # their mean of u
    s: Array  # 0 for an exact fit
    explained: Array  # the weighted sum of squares of the fitted values
    shift: Array  # likewise, of their change since the last step
    olsen: Array  # (p + 1,): β/σ and 1/σ, for the design's columns
    variance: Array  # (p,): of each of the user's coefficients, if σ = 1
    limits: Array  # (2,)
    deviance: Array  # (n,): signed deviance residuals, on the scale of z
    leverage: Array  # (n,)


class _State(NamedTuple):
    workspace: Workspace
    to_terms: Array
    has_constant: bool
    z: Array  # (search, n)
    side: Array  # likewise
    u: Array  # likewise: the centred logarithms
    previous_coef: Array  # (p,)
    vector: Array  # (p + 1,)
    residual: Array  # (n,)
    kinds: Kinds
    tolerance: float
    results: Steps


_NO_FIT = Estimate(rank=0, exact=0, log_likelihood=0.0, converged=False)


def search(design: Design, z: Array, side: Array, starts: Array, steps: Array, room: int) -> Array:
    """The records (search, room) of searches of z (search, n), whose units are censored on this `side`."""
    no_steps = Searches(starts, steps, steps[:0])
    return _DRIVER.search(_new_state(design, z, side, z, no_steps, ()), starts, steps, room)


def replay(design: Design, z: Array, side: Array, u: Array, searches: Searches, *wanted: str) -> Steps:
    """The fits along recorded searches. Name "limits", "deviance" or "leverage" to get those too."""
    state = _new_state(design, z, side, u, searches, wanted)
    _DRIVER.replay(state, searches, z.shape[1])
    return state.results


def filled_in_shares(rows: Array, residual: Array, side: Array, size: int) -> Array:
    """The first subset of this size about the exact fit to `rows`, from which the units have `residual`."""
    kinds = new_kinds(len(side))
    sort_by_kind(kinds, side)
    remoteness = np.abs(residual)
    share_places(kinds, residual, np.zeros(len(side), np.bool_), size, len(rows), remoteness)
    return selection.closest(rows_first(rows[None], remoteness[None]), size)[0]


def _new_state(
    design: Design, z: Array, side: Array, u: Array, searches: Searches, wanted: tuple[str, ...]
) -> _State:
    p, n = design.columns.shape
    results = Steps(
        rank=searches.new_results(),
        exact=searches.new_results(),
        mean_log=searches.new_results(),
        s=searches.new_results(),
        explained=searches.new_results(),
        shift=searches.new_results(),
        olsen=searches.new_results(p + 1),
        variance=searches.new_results(p),
        limits=searches.new_results(2, wanted="limits" in wanted),
        deviance=searches.new_results(n, wanted="deviance" in wanted),
        leverage=searches.new_results(n, wanted="leverage" in wanted),
    )
    return _State(
        new_workspace(design),
        design.to_terms,
        design.has_constant,
        np.ascontiguousarray(z),
        np.ascontiguousarray(side),
        np.ascontiguousarray(u),
        previous_coef=np.empty(p),
        vector=np.empty(p + 1),
        residual=np.empty(n),
        kinds=new_kinds(n),
        tolerance=TOLERANCE if searches.m.size else _ORDERING_TOLERANCE,
        results=results,
    )


@leaf
def _prepare(state: _State, search: int) -> Estimate:
    workspace = state.workspace
    p = workspace.coef.shape[1]
    for i in range(state.z.shape[1]):
        workspace.columns[p, i] = state.z[search, i]
        workspace.side[i] = state.side[search, i]
    for j in range(p + 1):
        workspace.olsen[j] = 1.0 if j == p else 0.0
    sort_by_kind(state.kinds, workspace.side)
    return _NO_FIT


@leaf
def _refit(state: _State, subset: Subset, previous: Estimate) -> Estimate:
    olsen = state.workspace.olsen
    p = olsen.size - 1
    for j in range(p):
        state.previous_coef[j] = olsen[j] / olsen[p] if previous.converged else math.nan
    return maximise(state.workspace, subset.rows, state.tolerance)


@leaf
def _distance(state: _State, subset: Subset, fit: Estimate, out: Array) -> None:
    workspace = state.workspace
    p = workspace.coef.shape[1]
    residual = state.residual
    for i in range(out.size):
        residual[i] = workspace.columns[p, i]
    for j in range(p):
        coef = workspace.olsen[j] / workspace.olsen[p]
        column = workspace.columns[j]
        for i in range(out.size):
            residual[i] -= coef * column[i]
    # A coefficient that only censored units determine can run off to infinity. Those units that would bring
    # it back have a great leverage, and so a small deletion residual.
    if fit.exact < subset.size and factor.rank_of(workspace.exact_factor, p) < p:
        for i in range(out.size):
            leverage = 0.0 if subset.member[i] else _leverage(workspace, i, state.vector)
            residual[i] *= 0.0 if math.isnan(leverage) else 1.0 / math.sqrt(1.0 + leverage)
    if not share_places(state.kinds, residual, subset.member, subset.next_size, p, out):
        s = residual_scale(workspace, fit)
        for i in range(out.size):
            out[i] = s * deviance_residual(residual[i] / s, workspace.side[i])


@leaf
def _leverage(workspace: Workspace, unit: int, vector: Array) -> float:
    """x′(X′WX)⁻¹x. `vector` is scratch space."""
    p = workspace.coef.shape[1]
    for j in range(p):
        vector[j] = workspace.columns[j, unit]
    return factor.leverage_of(workspace.full_factor, vector[:p])


@leaf
def _store(state: _State, subset: Subset, fit: Estimate, slot: int) -> None:
    if not fit.converged:
        return
    workspace = state.workspace
    results = state.results
    at = subset.search, slot
    olsen = workspace.olsen
    p = olsen.size - 1
    s = residual_scale(workspace, fit)
    has_scale = fit.exact > fit.rank
    results.rank[at] = fit.rank
    results.exact[at] = fit.exact
    results.s[at] = (s if s > LEAST_SCALE else 0.0) if has_scale else math.nan
    results.mean_log[at] = 0.0
    for i in range(subset.size):
        if workspace.side[subset.rows[i]] == 0.0:
            results.mean_log[at] += state.u[subset.search, subset.rows[i]] / fit.exact
    for j in range(p + 1):
        results.olsen[at][j] = olsen[j]
    _store_sums_of_squares(state, subset.search, slot)
    if results.limits.size and has_scale:
        _limits(workspace, subset.member, s, state.vector, results.limits[at])
    for i in range(subset.member.size if results.deviance.size else 0):
        e = standardised(workspace, i) / olsen[p] / s
        side = workspace.side[i]
        results.deviance[at][i] = s * (e if side == 0.0 else side * deviance_residual(e, side))
    for i in range(subset.member.size if results.leverage.size else 0):
        _, mean, excess = upper_tail(workspace.side[i] * standardised(workspace, i))
        weight = 1.0 if workspace.side[i] == 0.0 else mean * excess
        results.leverage[at][i] = weight * _leverage(workspace, i, state.vector)
    # The variances are those of the observed information, which allows for σ being estimated.
    workspace.full_factor[p, p] += fit.exact / (olsen[p] * olsen[p])
    for term in range(p):
        state.vector[p] = 0.0
        for j in range(p):
            state.vector[j] = state.to_terms[term, j]
            state.vector[p] += state.to_terms[term, j] * olsen[j] / olsen[p]
        results.variance[at][term] = factor.leverage_of(workspace.full_factor, state.vector)


_DRIVER = SearchDriver(_prepare, _refit, _distance, _store)


@leaf
def _store_sums_of_squares(state: _State, search: int, slot: int) -> None:
    triangle = state.workspace.full_factor
    olsen = state.workspace.olsen
    p = olsen.size - 1
    coef = state.vector
    coef[p] = 0.0
    for j in range(p):
        coef[j] = olsen[j] / olsen[p]
    state.results.explained[search, slot] = sum_of_squares(triangle, coef, ZERO + state.has_constant)
    for j in range(p):
        coef[j] -= state.previous_coef[j]
    state.results.shift[search, slot] = sum_of_squares(triangle, coef, ZERO)


@leaf
def _limits(workspace: Workspace, member: Array, s: float, vector: Array, limits: Array) -> None:
    """Put in `limits` the largest deviance residual inside the subset, and the least deletion one outside."""
    theta = float(workspace.olsen[workspace.coef.shape[1]])
    largest = 0.0
    smallest = math.inf
    for i in range(member.size):
        e = standardised(workspace, i) / theta / s
        if member[i]:
            largest = max(largest, deviance_residual(e, workspace.side[i]))
        else:
            deleted = deviance_residual(
                e / math.sqrt(1.0 + _leverage(workspace, i, vector)), workspace.side[i]
            )
            smallest = deleted if deleted < smallest else smallest
    if s > LEAST_SCALE:
        limits[0] = largest
        limits[1] = smallest if smallest < math.inf else math.nan
    elif 100.0 < smallest < math.inf:  # every other unit is off an exact fit
        limits[1] = math.inf
