"""The search by Mahalanobis distances from the GLS fit, and the results of its steps."""

import math
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import (
    Array,
    SearchDriver,
    Searches,
    Subset,
    factor,
    forward,
    leaf,
    plain,
    record,
    selection,
)
from fstensor_models.sur import gls
from fstensor_models.sur.equations import Equations, Layout


class Steps(NamedTuple):
    """Arrays (search, step, ...), NaN where there is no fit. Those that were not asked for have no steps."""

    converged: Array  # 1 or 0; if 0, the next five are of the separate regressions
    dof: Array  # (v,)
    total: Array  # (2, v): each response's sum of squares, about 0 and about its mean
    mean_log: Array  # (v,)
    coef: Array  # (K,), as in the layout
    scatter: Array  # (v, v): E′E
    variance: Array  # (K,): of the user's coefficients
    limits: Array  # (2,): the largest distance inside the subset, and the smallest outside
    distance: Array  # (n,)


class _State(NamedTuple):
    system: gls.System
    layout: Layout
    z: Array  # (search, v, n)
    u: Array  # likewise: the centred logarithms
    columns: Array  # (p + v, n): the common design, and one search's z
    triangle: Array  # their factor on the subset
    separate_coef: Array  # (K,): of the separate regressions
    dof: Array  # (v,)
    sum_log: Array  # (v,)
    whitening: Array  # (v, p + v)
    distances: Array  # (n,)
    all_rows: Array
    results: Steps


class _Fit(NamedTuple):
    converged: bool
    is_exact: bool  # the separate regressions have a singular covariance


_NO_FIT = _Fit(converged=False, is_exact=False)


def search(problem: Equations, z: Array, starts: Array, steps: Array, room: int) -> Array:
    """The records (search, room) of searches of z (search, v, n)."""
    no_steps = Searches(starts, steps, steps[:0])
    return _DRIVER.search(_new_state(problem, z, z, no_steps, ()), starts, steps, room)


def replay(problem: Equations, z: Array, u: Array, searches: Searches, *wanted: str) -> Steps:
    """The fits along recorded searches. Name "variance", "limits" or "distance" to get those too."""
    state = _new_state(problem, z, u, searches, wanted)
    _DRIVER.replay(state, searches, z.shape[2])
    return state.results


def _new_state(problem: Equations, z: Array, u: Array, searches: Searches, wanted: tuple[str, ...]) -> _State:
    n, p, v = problem.shape
    k = len(problem.layout.response_of)
    results = Steps(
        converged=searches.new_results(),
        dof=searches.new_results(v),
        total=searches.new_results(2, v),
        mean_log=searches.new_results(v),
        coef=searches.new_results(k),
        scatter=searches.new_results(v, v),
        variance=searches.new_results(k, wanted="variance" in wanted),
        limits=searches.new_results(2, wanted="limits" in wanted),
        distance=searches.new_results(n, wanted="distance" in wanted),
    )
    return _State(
        gls.new_system(problem.layout.response_of, v, p + v),
        problem.layout,
        z,
        u,
        columns=np.vstack([problem.design.columns, z[0]]),
        triangle=factor.new_factor(p + v),
        separate_coef=np.empty(k),
        dof=np.empty(v),
        sum_log=np.empty(v),
        whitening=np.empty((v, p + v)),
        distances=np.empty(n),
        all_rows=np.arange(n, dtype=np.int32),
        results=results,
    )


@leaf
def _prepare(state: _State, search: int) -> _Fit:
    forward.load(state.columns, state.layout.columns.shape[1], state.z[search])
    factor.clear(state.triangle)
    for a in range(state.separate_coef.size):
        state.separate_coef[a] = 0.0
    for j in range(state.sum_log.size):
        state.sum_log[j] = 0.0
    return _NO_FIT


@leaf
def _refit(state: _State, subset: Subset, previous: _Fit) -> _Fit:
    """The separate regressions are fitted at every step, since a singular one inherits from the last."""
    system = state.system
    k = system.coef.size
    factor.follow(state.triangle, state.columns, subset.changes, subset.member, subset.size)
    record.update_sum(state.u[subset.search], subset.changes, state.sum_log)
    gls.load(system, state.triangle, state.layout.columns, state.sum_log)
    plain.copy(state.separate_coef, system.coef)
    log_det = gls.fit_separately(system, k, state.dof)  # this leaves the ranks in `dof`
    plain.copy(system.coef, state.separate_coef)
    if not subset.is_used:
        return _NO_FIT
    for j in range(state.dof.size):
        state.dof[j] = subset.size - state.dof[j]
    converged = not math.isnan(gls.converge(system, k, log_det))
    if not converged:  # the separate regressions still order the units
        plain.copy(state.separate_coef, system.coef)
        gls.evaluate(system, k)
    return _Fit(converged, math.isnan(log_det))


@leaf
def _distance(state: _State, subset: Subset, fit: _Fit, out: Array) -> None:
    """Mahalanobis distances, with Σⱼₖ = eⱼ′eₖ / √(dofⱼ·dofₖ)."""
    system = state.system
    layout = state.layout
    whitening = state.whitening
    p = layout.columns.shape[1]
    factor.clear(whitening)
    for j in range(state.dof.size):
        for c in range(j + 1):
            whitening[j, p + c] = system.whitening[j, c] * math.sqrt(state.dof[c])
        for a in range(layout.response_of.size):
            for c in range(p):
                whitening[j, c] -= (
                    whitening[j, p + layout.response_of[a]] * system.coef[a] * layout.columns[a, c]
                )
    selection.measure(whitening, state.columns, out.size, out)


@leaf
def _store(state: _State, subset: Subset, fit: _Fit, slot: int) -> None:
    results = state.results
    system = state.system
    search = subset.search
    results.converged[search, slot] = 1.0 if fit.converged else 0.0
    plain.copy(system.coef, results.coef[search, slot])
    for j in range(state.dof.size):
        results.dof[search, slot, j] = state.dof[j]
        results.mean_log[search, slot, j] = state.sum_log[j] / subset.size
        plain.copy(system.scatter[j], results.scatter[search, slot, j])
        response = system.responses[j]
        about_mean = 0.0
        for i in range(1, response.size):
            about_mean += response[i] * response[i]
        results.total[search, slot, 0, j] = about_mean + response[0] * response[0]
        results.total[search, slot, 1, j] = about_mean
    if results.limits.size or results.distance.size:
        _distance(state, subset, fit, state.distances)
    if results.limits.size:
        largest, smallest, _ = selection.extremes(state.distances, state.all_rows, subset.member)
        if not fit.converged:
            largest = math.nan
            smallest = math.inf if fit.is_exact and smallest > 1e3 else math.nan  # all are off an exact fit
        results.limits[search, slot, 0] = largest
        results.limits[search, slot, 1] = smallest if subset.size < subset.member.size else math.nan
    if fit.converged and results.distance.size:
        plain.copy(state.distances, results.distance[search, slot])
    if fit.converged and results.variance.size:
        _variances(system, state.layout, state.dof, results.variance[search, slot])


@leaf
def _variances(system: gls.System, layout: Layout, dof: Array, variance: Array) -> None:
    """Fill in the GLS variances (K,) of the user's coefficients; NaN for one that the subset leaves open."""
    k = layout.response_of.size
    x = system.step
    for j in range(dof.size):
        for c in range(dof.size):
            system.precision[j, c] *= math.sqrt(dof[j] * dof[c])
    gls.find_step(system, k, 0.0)
    for term in range(k):
        size = unexplained = 0.0
        for a in range(k):
            x[a] = layout.to_terms[term, a]
            size = max(size, abs(x[a]))
        total = gls.solve_lower(system.root, x, k)
        for a in range(k):
            product = 0.0
            for b in range(a + 1):
                product += system.root[a, b] * x[b]
            unexplained = max(unexplained, abs(product - layout.to_terms[term, a]))
        variance[term] = total if unexplained < 1e-6 * size else math.nan


_DRIVER = SearchDriver(_prepare, _refit, _distance, _store, lists_rows=False)
