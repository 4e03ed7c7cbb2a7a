"""Tests and estimates of λ, from each response's constructed variable w = ∂z/∂λ (Riani, 2004)."""

import math
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    Array,
    SearchDriver,
    Subset,
    each_subset,
    factor,
    forward,
    leaf,
    likelihood,
    maximise_profile,
    power_terms,
    record,
)
from fstensor_models.sur import gls
from fstensor_models.sur.equations import Equations

# The results of `tests`, in order.
_WALD, _RATIO, _FIRST_WALD, _FIRST_RATIO, _DOF = range(5)


class _TestState(NamedTuple):
    system: gls.System
    regressors: Array  # (K, p): `Layout.columns`
    values: Array  # (search, 2v, n): z, and then w
    u: Array  # (search, v, n): the centred logarithms, in the scale of w over that of z
    columns: Array  # (p + 2v, n): the common design, and one search's values
    triangle: Array  # their factor on the subset
    sum_log: Array  # (v,), like the next two
    mean_log: Array
    rank: Array
    results: Array  # (search, step, 5)


def tests(problem: Equations, block: fs.Block) -> Array:
    """(5, search, step): the iterated Wald and likelihood ratio, the first-step ones, and the dof."""
    n, p, v = problem.shape
    values = problem.transformed(block.logs, block.power, constructed=True)
    z_size, w_size = problem.sizes(block.power)
    state = _TestState(
        _system(problem),
        problem.layout.columns,
        values,
        u=block.logs * (z_size / w_size)[:, None],
        columns=np.vstack([problem.design.columns, values[0]]),
        triangle=factor.new_factor(p + 2 * v),
        sum_log=np.empty(v),
        mean_log=np.empty(v),
        rank=np.empty(v),
        results=block.searches.new_results(5),
    )
    _TESTS.replay(state, block.searches, n)
    return np.moveaxis(state.results, -1, 0)


def estimate(problem: Equations, block: fs.Block, parameter: Array) -> likelihood.Estimate:
    """λ by maximum likelihood at each step, with the coefficients refitted by GLS."""
    n, p, v = problem.shape
    scales = np.array([[scale.kink for scale in problem.scales], problem.sizes(block.power)[0]])
    columns = np.vstack([problem.design.columns, np.zeros((2 * v, n))])
    triangle = factor.new_factor(p + 2 * v)
    spaces = triangle, np.empty(v), np.empty(v), np.empty(n)

    def profile(lam: Array) -> tuple[Array, Array, Array]:
        results = block.searches.new_results(v + 2, v)
        state = _system(problem), problem.layout.columns, columns, scales, block.logs, *spaces, lam, results
        _profile_steps(state, block.searches, n)
        return results[..., v + 1, 0], results[..., v, :], results[..., :v, :]

    defined = np.tile(block.m > p + v + parameter.max(), (len(block.y), 1))
    return maximise_profile(profile, block.power, parameter, block.m, defined)


def _system(problem: Equations) -> gls.System:
    """The GLS equations, with each response's constructed variable as a further regressor."""
    _, p, v = problem.shape
    return gls.new_system(np.append(problem.layout.response_of, np.arange(v)), v, p + 2 * v)


@leaf
def _fit_afresh(system: gls.System, count: int, rank: Array) -> float:
    """The separate regressions on the first `count` regressors, from zero coefficients. Returns log|E′E|."""
    for a in range(system.coef.size):
        system.coef[a] = 0.0
    return gls.fit_separately(system, count, rank)


@leaf
def _wald(system: gls.System, k: int, ahead: float) -> float:
    """γ′V⁻¹γ for the coefficients γ of w, `ahead` steps on. The GLS equations must be in `root`."""
    total = 0.0
    for a in range(k, system.coef.size):
        part = 0.0 if system.root[a, a] else math.nan
        for b in range(a, system.coef.size):
            part += system.root[b, a] * (system.coef[b] + ahead * system.step[b])
        total += part * part
    return total


@leaf
def _prepare_tests(state: _TestState, search: int) -> None:
    forward.load(state.columns, state.regressors.shape[1], state.values[search])
    factor.clear(state.triangle)
    for j in range(state.sum_log.size):
        state.sum_log[j] = 0.0


@leaf
def _follow_subset(state: _TestState, subset: Subset, previous: None) -> None:
    factor.follow(state.triangle, state.columns, subset.changes, subset.member, subset.size)
    record.update_sum(state.u[subset.search], subset.changes, state.sum_log)


@leaf
def _store_tests(state: _TestState, subset: Subset, _: None, slot: int) -> None:
    """Fit without the constructed variables, and then with them: by one GLS step, and to convergence."""
    system = state.system
    rank = state.rank
    k, p = state.regressors.shape
    v = rank.size
    m = subset.size
    out = state.results[subset.search, slot]
    for j in range(v):
        state.mean_log[j] = state.sum_log[j] / m
    gls.load(system, state.triangle, state.regressors, state.mean_log)
    separate_log_det = _fit_afresh(system, k, rank)
    if math.isnan(separate_log_det) or m - factor.rank_of(state.triangle, p) <= v:
        return
    out[_DOF] = m
    for j in range(v):
        out[_DOF] -= rank[j] / v
    null_log_det = gls.converge(system, k, separate_log_det)

    if math.isnan(_fit_afresh(system, k + v, rank) + gls.find_step(system, k + v, 0.0)):
        return
    out[_FIRST_WALD] = (out[_DOF] - 1.0) * _wald(system, k, 1.0)
    first_log_det = gls.move(system, k + v, 1.0)
    out[_FIRST_RATIO] = m * (null_log_det - first_log_det)

    final_log_det = gls.converge(system, k + v, first_log_det)
    if not math.isnan(null_log_det + final_log_det + gls.find_step(system, k + v, 0.0)):
        out[_WALD] = (out[_DOF] - 1.0) * _wald(system, k, 0.0)
        out[_RATIO] = m * (null_log_det - final_log_det)


_TESTS = SearchDriver(_prepare_tests, _follow_subset, store=_store_tests, lists_rows=False)


@leaf
def factor_afresh(triangle: Array, columns: Array, sizes: Array, member: Array) -> None:
    """Factor the members' `columns`, after dividing each response's z and w by its size, in place."""
    v = sizes.size
    for j in range(2 * v):
        values = columns[len(columns) - 2 * v + j]
        for i in range(member.size):
            values[i] /= sizes[j % v]
    factor.rebuild(triangle, columns, member)


@leaf
def _profile_step(state: Any, search: int, slot: int, member: Array, rows: Array) -> None:
    """At the step's own λ, the rows of `results` are a rough curvature, the gradient, and the value."""
    system, regressors, columns, scales, u, triangle, mean_log, rank, spare, lam, results = state
    k, p = regressors.shape
    v = u.shape[1]
    power = lam[search, slot]
    out = results[search, slot]
    if math.isnan(power[0]):
        return
    for j in range(v):
        mean_log[j] = 0.0
        for row in rows:
            mean_log[j] += u[search, j, row] / rows.size
        power_terms(u[search, j], power[j], scales[0, j], columns[p + j], columns[p + v + j], spare)
    factor_afresh(triangle, columns, scales[1], member)
    gls.load(system, triangle, regressors, mean_log)
    out[v + 1, 0] = gls.converge(system, k, _fit_afresh(system, k, rank))
    for j in range(v):
        out[v + 1, 0] -= 2.0 * power[j] * mean_log[j]
        out[v, j] = 0.0
        for c in range(v):
            out[v, j] += 2.0 * system.precision[j, c] * system.cross[k + j, c]
            out[j, c] = 0.0
            for i in range(p, p + 2 * v):
                product = system.regressors[k + j, i] * system.regressors[k + c, i]
                out[j, c] += 3.0 * system.precision[j, c] * product


_profile_steps = each_subset(_profile_step)
