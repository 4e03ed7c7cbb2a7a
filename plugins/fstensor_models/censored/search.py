"""The search by deviance residuals, in which the censored units keep their share of the subset.

A censored unit whose fit lies beyond its limit has a deviance of nearly 0. By distance alone such units would
fill the early subsets, and say nothing of the fit. So the exact units and those censored on either side each
get their share of the places, and the nearest of each kind take them. The shares give way to remote units,
which join only after all others: otherwise outliers of one kind would join before good units of another.
"""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Design, SearchDriver, Searches, Subset, factor, leaf, selection
from fstensor_models.censored.likelihood import (
    LEAST_SCALE,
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

# A unit is remote beyond this many times the median residual of the exact units: 2.5 standard deviations.
_REMOTE = 2.5 / 0.6745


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
    spare: Array  # (n,)
    counts: Array  # (3, kind)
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
    n = len(side)
    remoteness = np.abs(residual)
    share_places(
        residual, side, np.zeros(n, np.bool_), size, len(rows), remoteness, np.empty(n), _new_counts()
    )
    remoteness += 1.0
    remoteness[rows] = 0.0
    return selection.closest(remoteness[None], size)[0]


def _new_counts() -> Array:
    return np.zeros((3, 3), dtype=np.int64)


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
        spare=np.empty(n),
        counts=_new_counts(),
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
    return _NO_FIT


@leaf
def _refit(state: _State, subset: Subset, previous: Estimate) -> Estimate:
    olsen = state.workspace.olsen
    p = olsen.size - 1
    for j in range(p):
        state.previous_coef[j] = olsen[j] / olsen[p] if previous.converged else math.nan
    return maximise(state.workspace, subset.rows)


@leaf
def _distance(state: _State, subset: Subset, fit: Estimate, out: Array) -> None:
    workspace = state.workspace
    p = workspace.coef.shape[1]
    # A coefficient that only censored units determine can run off to infinity. Those units that would bring
    # it back have a great leverage, and so a small deletion residual.
    may_run_off = fit.exact < subset.size and factor.rank_of(workspace.exact_factor, p) < p
    for i in range(out.size):
        state.residual[i] = standardised(workspace, i) / workspace.olsen[p]
        if may_run_off and not subset.member[i]:
            leverage = _leverage(workspace, i, state.vector)
            state.residual[i] *= 0.0 if math.isnan(leverage) else 1.0 / math.sqrt(1.0 + leverage)
    size = subset.next_size
    if not share_places(
        state.residual, workspace.side, subset.member, size, p, out, state.spare, state.counts
    ):
        s = residual_scale(workspace, fit)
        for i in range(out.size):
            out[i] = s * deviance_residual(state.residual[i] / s, workspace.side[i])


@leaf
def _excess(residual: float, side: float) -> float:
    """What orders the units of one kind: how far the fit is from the value, or on the wrong side of it."""
    return abs(residual) if side == 0.0 else side * residual


@leaf
def _gather(residual: Array, side: Array, kind: int, out: Array) -> int:
    """Put first in `out` the excesses of the units whose side is `kind` − 1, and return their number."""
    count = 0
    for i in range(side.size):
        if side[i] == kind - 1:
            out[count] = _excess(residual[i], side[i])
            count += 1
    return count


@fs.kernel(allocates=False)
def share_places(
    residual: Array, side: Array, member: Array, size: int, p: int, out: Array, spare: Array, counts: Array
) -> bool:
    """Put in `out` a distance of at most 1 for the units of the next subset, and 2 for the others.

    False, with `out` as it was, if that subset must take remote units. `spare` and `counts` are workspace.
    """
    totals = counts[0]
    near = counts[1]
    places = counts[2]
    remote = 0.0
    for turn in range(3):
        kind = (turn + 1) % 3  # the exact units first
        totals[kind] = count = _gather(residual, side, kind, spare)
        median = selection.kth_smallest(spare[:count], count // 2) if count else 0.0
        remote = _REMOTE * median if kind == 1 else remote
        cut = max(remote, median) + selection.tie_width(abs(median))
        near[kind] = places[kind] = 0
        for i in range(count):
            near[kind] += 1 if spare[i] <= cut else 0
    if size > near[0] + near[1] + near[2]:
        return False
    # First come enough exact units for the coefficients and σ. Then each place goes to the kind that is
    # furthest below its share, so that no kind ever loses one.
    places[1] = min(size, p + 1, near[1])
    for _ in range(size - places[1]):
        chosen = 1
        least = math.inf
        for kind in range(3):
            if places[kind] < near[kind] and (places[kind] + 0.5) / totals[kind] < least:
                chosen = kind
                least = (places[kind] + 0.5) / totals[kind]
        places[chosen] += 1
    for kind in range(3):
        _pick(residual, side, member, kind, places[kind], out, spare)
    return True


@leaf
def _pick(
    residual: Array, side: Array, member: Array, kind: int, places: int, out: Array, spare: Array
) -> None:
    """Give the places to the nearest units of one kind, and of those that tie to the earlier rows."""
    count = _gather(residual, side, kind, spare)
    cut = selection.kth_smallest(spare[:count], places - 1) if places else -1e300
    width = selection.tie_width(abs(cut))
    for i in range(places):
        places -= 1 if spare[i] < cut - width else 0
    nearest = cut
    for i in range(side.size):
        if side[i] == kind - 1 and not member[i]:
            nearest = min(nearest, _excess(residual[i], side[i]))
    for i in range(side.size):
        if side[i] == kind - 1:
            excess = _excess(residual[i], side[i])
            is_tied = abs(excess - cut) <= width and places > 0
            places -= 1 if is_tied else 0
            # Where many join at once, each kind is spread from 0 to 1, so that the kinds join in turn.
            place = min(max(excess - nearest, 0.0) / (cut - nearest + 1e-6), 1.0)
            out[i] = place if is_tied or excess < cut - width else 2.0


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
    theta = workspace.olsen[workspace.coef.shape[1]]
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
