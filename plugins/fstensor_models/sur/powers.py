"""Tests and estimates of λ, from each response's constructed variable w = ∂z/∂λ (Riani, 2004)."""

import math
from typing import Any

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    ZERO,
    Array,
    Searches,
    each_subset,
    factor,
    leaf,
    likelihood,
    maximise_profile,
    power_terms,
    record,
)
from fstensor_models.sur import gls
from fstensor_models.sur.equations import Equations
from fstensor_models.sur.search import add_logs

# The results of `tests`, in order.
_WALD, _RATIO, _FIRST_WALD, _FIRST_RATIO, _DOF = range(5)


def tests(problem: Equations, block: fs.Block) -> Array:
    """(5, search, step): the iterated Wald and likelihood ratio, the first-step ones, and the dof."""
    n, p, v = problem.shape
    layout = problem.layout
    values = problem.transformed(block.logs, block.power, constructed=True)
    z_size, w_size = problem.sizes(block.power)
    results = block.searches.new_results(5)
    columns = np.vstack([problem.design.columns, values[0]])
    logs = block.logs * (z_size / w_size)[:, None]
    triangle = factor.new_factor(p + 2 * v)
    member = np.empty(n, np.bool_)
    _tests(
        _system(problem),
        layout.columns,
        columns,
        values,
        logs,
        block.searches,
        triangle,
        member,
        np.empty((3, v)),
        results,
    )
    return np.moveaxis(results, -1, 0)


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


@fs.kernel(allocates=False)
def _tests(
    system: gls.System,
    regressors: Array,
    columns: Array,
    values: Array,
    u: Array,
    searches: Searches,
    triangle: Array,
    member: Array,
    space: Array,
    results: Array,
) -> None:
    k, p = regressors.shape
    v = u.shape[1]
    total = space[0]
    mean_log = space[1]
    rank = space[2]
    for search in range(values.shape[0]):
        for j in range(2 * v):
            for i in range(member.size):
                columns[p + j, i] = values[search, j, i]
        factor.clear(triangle)
        factor.clear(space)
        factor.empty_subset(member)
        events = searches.events[search]
        position = ZERO
        m = ZERO
        slot = ZERO
        for step in range(searches.steps.size):
            if slot == searches.m.size:
                break
            end = record.advance(events, position, m, searches.steps[step], member)
            m = searches.steps[step]
            factor.follow(triangle, columns, events[position:end], member, m)
            add_logs(u[search], events[position:end], total)
            position = end
            if m < searches.m[slot]:
                continue
            out = results[search, slot]
            slot = slot + 1
            for j in range(v):
                mean_log[j] = total[j] / m
            gls.load(system, triangle, regressors, mean_log)
            separate_log_det = _fit_afresh(system, k, rank)
            if math.isnan(separate_log_det) or m - factor.rank_of(triangle, p) <= v:
                continue
            out[_DOF] = m
            for j in range(v):
                out[_DOF] -= rank[j] / v
            null_log_det = gls.converge(system, k, separate_log_det)
            if math.isnan(_fit_afresh(system, k + v, rank) + gls.find_step(system, k + v, 0.0)):
                continue
            out[_FIRST_WALD] = (out[_DOF] - 1.0) * _wald(system, k, 1.0)
            first_log_det = gls.move(system, k + v, 1.0)
            out[_FIRST_RATIO] = m * (null_log_det - first_log_det)
            final_log_det = gls.converge(system, k + v, first_log_det)
            if not math.isnan(null_log_det + final_log_det + gls.find_step(system, k + v, 0.0)):
                out[_WALD] = (out[_DOF] - 1.0) * _wald(system, k, 0.0)
                out[_RATIO] = m * (null_log_det - final_log_det)


@leaf
def factor_afresh(triangle: Array, columns: Array, sizes: Array, member: Array) -> None:
    """Of the members, with each response's z and w over its size. Those columns are overwritten."""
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
