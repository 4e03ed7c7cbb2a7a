"""The search by weighted residuals, and the results of its steps."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fstensor.toolkit import (
    ZERO,
    Array,
    Design,
    SearchDriver,
    Searches,
    Subset,
    factor,
    leaf,
    numpy_fallback,
)
from fstensor_models.heteroskedastic.variance import (
    VarianceBasis,
    Workspace,
    add_to_variance,
    factor_by_lapack,
    fit_mean,
    maximise,
    new_workspace,
    robust_variance,
    set_residuals,
    set_weights,
)


class Steps(NamedTuple):
    """Arrays (search, step, ...), NaN where there is no maximum. Those not asked for have no steps."""

    rank: Array
    squares: Array  # weighted, like the next two
    explained: Array
    shift: Array
    mean_log: Array
    coef: Array  # (p,), of the design's columns
    variance: Array  # (p,): the diagonal of (X′WX)⁻¹, for the user's terms
    gamma: Array  # (q,), of the basis; the first is arbitrary. It is never NaN.
    limits: Array  # (2,): where there is no maximum, from the robust variance
    leverage: Array  # (n,)


class _State(NamedTuple):
    workspace: Workspace
    to_terms: Array
    has_constant: bool
    z: Array  # (search, n)
    u: Array  # likewise: the centred logarithms
    first_ml_step: int  # the variance is robust before this m, and from there on by maximum likelihood
    trimmed_variance: Array  # (step,): of the central m/n of a standard normal distribution
    all_rows: Array
    previous_coef: Array  # (p,)
    spare: Array
    results: Steps


class _Fit(NamedTuple):
    rank: int
    converged: bool  # False where maximum likelihood was asked for, and the robust variance stands in


_NO_FIT = _Fit(rank=0, converged=False)


def search(
    design: Design, basis: VarianceBasis, z: Array, starts: Array, steps: Array, room: int, first_ml_step: int
) -> Array:
    """The records (search, room) of searches of z (search, n)."""
    no_steps = Searches(starts, steps, steps[:0])
    return _DRIVER.search(_new_state(design, basis, z, z, no_steps, first_ml_step, ()), starts, steps, room)


def replay(
    design: Design,
    basis: VarianceBasis,
    z: Array,
    u: Array,
    searches: Searches,
    first_ml_step: int,
    *wanted: str,
) -> Steps:
    """The fits along recorded searches. Name "limits" or "leverage" to get those too."""
    state = _new_state(design, basis, z, u, searches, first_ml_step, wanted)
    _DRIVER.replay(state, searches, z.shape[1])
    return state.results


def _new_state(
    design: Design,
    basis: VarianceBasis,
    z: Array,
    u: Array,
    searches: Searches,
    first_ml_step: int,
    wanted: tuple[str, ...],
) -> _State:
    p, n = design.columns.shape
    q = len(basis.columns)
    results = Steps(
        rank=searches.new_results(),
        squares=searches.new_results(),
        explained=searches.new_results(),
        shift=searches.new_results(),
        mean_log=searches.new_results(),
        coef=searches.new_results(p),
        variance=searches.new_results(p),
        gamma=searches.new_results(q),
        limits=searches.new_results(2, wanted="limits" in wanted),
        leverage=searches.new_results(n, wanted="leverage" in wanted),
    )
    share = np.minimum(searches.m / n, 1 - 1e-12)
    return _State(
        new_workspace(design, basis),
        design.to_terms,
        design.has_constant,
        np.ascontiguousarray(z),
        np.ascontiguousarray(u),
        first_ml_step,
        trimmed_variance=special.gammainc(1.5, special.erfinv(share) ** 2) / share,
        all_rows=np.arange(n),
        previous_coef=np.empty(p),
        spare=np.empty(max(p, q)),
        results=results,
    )


@leaf
def _prepare(state: _State, search: int) -> _Fit:
    workspace = state.workspace
    p = workspace.coef.shape[1]
    for i in range(state.z.shape[1]):
        workspace.columns[p, i] = state.z[search, i]
    for j in range(workspace.gamma.size):
        workspace.gamma[j] = 0.0
    factor.clear(workspace.coef)
    return _NO_FIT


@leaf
def _refit(state: _State, subset: Subset, previous: _Fit) -> _Fit:
    """Leaves every unit's residual and weight in the workspace."""
    workspace = state.workspace
    rows = subset.rows
    for j in range(state.previous_coef.size):
        state.previous_coef[j] = workspace.coef[0, j] if previous.converged else math.nan
    for _ in range(3 if subset.step == 0 else 0):
        _fit_robustly(workspace, rows, state.all_rows, ZERO + 100)
    saved_gamma = state.spare
    for j in range(workspace.gamma.size):
        saved_gamma[j] = workspace.gamma[j]
    by_likelihood = subset.size >= state.first_ml_step
    at_maximum = by_likelihood and maximise(workspace, rows)
    if not at_maximum:
        for j in range(workspace.gamma.size):
            workspace.gamma[j] = saved_gamma[j]
        _fit_robustly(workspace, rows, state.all_rows, ZERO + 3)
    rank = fit_mean(workspace, rows)
    set_residuals(workspace, state.all_rows)
    set_weights(workspace, state.all_rows)
    return _Fit(rank, at_maximum or not by_likelihood)


@leaf
def _fit_robustly(workspace: Workspace, rows: Array, all_rows: Array, iterations: int) -> None:
    """The mean from the subset, and then a robust variance from all units."""
    fit_mean(workspace, rows)
    set_residuals(workspace, all_rows)
    robust_variance(workspace, all_rows, iterations)


@leaf
def _distance(state: _State, subset: Subset, fit: _Fit, out: Array) -> None:
    for i in range(out.size):
        out[i] = state.workspace.residual[i] * math.sqrt(state.workspace.weights[i])


@leaf
def _store(state: _State, subset: Subset, fit: _Fit, slot: int) -> None:
    workspace = state.workspace
    results = state.results
    search = subset.search
    m = subset.size
    for j in range(workspace.gamma.size):
        results.gamma[search, slot, j] = workspace.gamma[j]
    if results.limits.size and m > fit.rank:
        limits = results.limits[search, slot]
        _limits(workspace, subset.member, m, fit.rank, state.trimmed_variance[slot], state.spare, limits)
    if not fit.converged:
        return
    triangle = workspace.mean_factor
    coef = workspace.coef[0]
    p = coef.size
    explained = shift = 0.0
    for j in range(p):
        change = coef[j] - state.previous_coef[j]
        for later in range(j + 1, p):
            change += triangle[j, later] * (coef[later] - state.previous_coef[later])
        shift += triangle[j, j] * change * change
        if j > 0 or not state.has_constant:
            explained += triangle[j, j] * triangle[j, p] * triangle[j, p]
        results.coef[search, slot, j] = coef[j]
        results.variance[search, slot, j] = factor.leverage_of(triangle, state.to_terms[j])
    sum_log = 0.0
    for i in range(m):
        sum_log += state.u[search, subset.rows[i]]
    results.rank[search, slot] = fit.rank
    results.squares[search, slot] = triangle[p, p]
    results.explained[search, slot] = explained
    results.shift[search, slot] = shift
    results.mean_log[search, slot] = sum_log / m
    for i in range(subset.member.size if results.leverage.size else 0):
        results.leverage[search, slot, i] = _leverage(workspace, i, state.spare)


_DRIVER = SearchDriver(_prepare, _refit, _distance, _store)


@leaf
def _leverage(workspace: Workspace, unit: int, x: Array) -> float:
    """One unit's weighted leverage. `x` is scratch space."""
    p = workspace.coef.shape[1]
    for j in range(p):
        x[j] = workspace.columns[j, unit]
    return workspace.weights[unit] * factor.leverage_of(workspace.mean_factor, x[:p])


@leaf
def _limits(
    workspace: Workspace, member: Array, m: int, rank: int, trimmed_variance: float, x: Array, limits: Array
) -> None:
    """Put in `limits` the largest residual inside the subset, and the least deletion residual outside.

    A unit's own variance rests on fewer degrees of freedom than s², the more so the further out its terms. So
    its deletion residual is moved to the t distribution of s², by Wallace's (1959) approximation.
    """
    p = workspace.coef.shape[1]
    dof = m - rank
    variance: Any = workspace.mean_factor[p, p] / dof
    largest, smallest = _extremes(workspace, member, m, dof, variance, trimmed_variance, x)
    if variance > 0.0:
        limits[0] = math.sqrt(largest / variance)
        if smallest < math.inf:
            limits[1] = math.sqrt(dof * math.expm1(smallest / (dof - 0.5)) / trimmed_variance)
    elif 1e-16 < smallest < math.inf:  # every other unit is off an exact fit
        limits[1] = math.inf


@leaf
def _extremes(
    workspace: Workspace, member: Array, m: int, dof: int, variance: float, trimmed_variance: float, x: Array
) -> tuple[float, float]:
    """The largest weighted square inside, and the least squared normal score outside."""
    q = workspace.gamma.size
    largest = 0.0
    smallest = math.inf
    factor.clear(workspace.variance_factor)
    for i in range(member.size):
        if member[i]:
            add_to_variance(workspace, i, 0.0, 1.0)
            largest = max(largest, workspace.residual[i] * workspace.residual[i] * workspace.weights[i])
    for i in range(member.size):
        if not member[i]:
            square = workspace.residual[i] * workspace.residual[i] * workspace.weights[i]
            square /= 1.0 + _leverage(workspace, i, x)
            for j in range(q):
                x[j] = workspace.basis[j, i]
            unit_dof = dof / (m * factor.leverage_of(workspace.variance_factor, x[:q]))
            unit_dof = unit_dof if unit_dof > 1.0 else 1.0
            normal = square
            if variance:
                normal = (unit_dof - 0.5) * math.log1p(square / variance * trimmed_variance / unit_dof)
            smallest = normal if normal < smallest else smallest
    return largest, smallest


@numpy_fallback(_extremes)
def _extremes_in_numpy(
    workspace: Workspace, member: Array, m: int, dof: int, variance: float, trimmed_variance: float, x: Array
) -> Any:
    triangle = factor.new_factor(workspace.gamma.size)
    outside = ~member
    if not variance or factor_by_lapack(workspace.basis[:, member], np.ones(m), triangle) is NotImplemented:
        return NotImplemented
    squares = workspace.residual * workspace.residual * workspace.weights
    columns = workspace.columns[: workspace.coef.shape[1], outside]
    deleted = squares[outside] / (
        1.0 + workspace.weights[outside] * factor.leverages_of(workspace.mean_factor, columns)
    )
    unit_dof = np.fmax(dof / (m * factor.leverages_of(triangle, workspace.basis[:, outside])), 1.0)
    normal = (unit_dof - 0.5) * np.log1p(deleted / variance * trimmed_variance / unit_dof)
    return np.fmax.reduce(squares[member], initial=0.0), np.fmin.reduce(normal, initial=np.inf)
