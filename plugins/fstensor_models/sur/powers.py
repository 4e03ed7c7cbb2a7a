"""Tests and estimates of λ, from each response's constructed variable w = ∂z/∂λ (Riani, 2004)."""

import math

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Searches, factor, leaf, likelihood, power_terms, record
from fstensor_models import profile
from fstensor_models.sur import gls
from fstensor_models.sur.equations import Equations
from fstensor_models.sur.search import add_logs


def tests(problem: Equations, block: fs.Block) -> Array:
    """(5, search, step): the iterated Wald and likelihood ratio, the first-step ones, and the dof."""
    (n, p, v), layout = problem.shape, problem.layout
    values = problem.transformed(block.logs, block.power, constructed=True)
    z_size, w_size = problem.sizes(block.power)
    found = np.full((len(values), len(block.m), 5), np.nan)
    columns, logs = np.vstack([problem.design.columns, values[0]]), block.logs * (z_size / w_size)[:, None]
    space = factor.new_factor(p + 2 * v), np.empty(n, np.bool_), np.empty((3, v))
    _tests(_system(problem), layout.columns, columns, values, logs, block.searches, *space, found)
    return np.moveaxis(found, -1, 0)


def estimate(problem: Equations, block: fs.Block, parameter: Array) -> likelihood.Estimate:
    n, p, v = problem.shape
    scales = np.array([[scale.kink for scale in problem.scales], problem.sizes(block.power)[0]])
    columns = np.vstack([problem.design.columns, np.zeros((2 * v, n))])
    space = factor.new_factor(p + 2 * v), np.empty(n, np.bool_), np.empty((3, v)), np.empty(n)

    def at(lam: Array) -> tuple[Array, Array, Array]:
        found = np.full((*lam.shape[:2], v + 2, v), np.nan)
        arguments = problem.layout.columns, columns, scales, block.logs, block.searches, lam
        _profile(_system(problem), *arguments, *space, found)
        return found[..., v + 1, 0], found[..., v, :], found[..., :v, :]

    defined = np.tile(block.m > p + v + parameter.max(), (len(block.y), 1))
    return profile.maximise(at, block.power, parameter, block.m, defined)


def _system(problem: Equations) -> gls.System:
    _, p, v = problem.shape
    return gls.new_system(np.append(problem.layout.owner, np.arange(v)), v, p + 2 * v)


@leaf
def _fit_afresh(system: gls.System, count: int, rank: Array) -> float:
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
    own: Array,
    columns: Array,
    values: Array,
    u: Array,
    searches: Searches,
    held: Array,
    member: Array,
    space: Array,
    found: Array,
) -> None:
    (k, p), v, total, mean_log, rank = own.shape, u.shape[1], space[0], space[1], space[2]
    for search in range(values.shape[0]):
        for j in range(2 * v):
            for i in range(member.size):
                columns[p + j, i] = values[search, j, i]
        factor.clear(held)
        factor.clear(space)
        factor.empty_subset(member)
        events, position, m, slot = searches.events[search], ZERO, ZERO, ZERO
        for step in range(searches.steps.size):
            if slot == searches.m.size:
                break
            end, m = record.advance(events, position, m, searches.steps[step], member), searches.steps[step]
            factor.follow(held, columns, events[position:end], member, m)
            add_logs(u[search], events[position:end], total)
            position = end
            if m < searches.m[slot]:
                continue
            out, slot = found[search, slot], slot + 1
            for j in range(v):
                mean_log[j] = total[j] / m
            gls.load(system, held, own, mean_log)
            separate = _fit_afresh(system, k, rank)
            if math.isnan(separate) or m - factor.rank_of(held, p) <= v:
                continue
            out[4] = m
            for j in range(v):
                out[4] -= rank[j] / v
            without = gls.converge(system, k, separate)
            if math.isnan(_fit_afresh(system, k + v, rank) + gls.find_step(system, k + v, 0.0)):
                continue
            out[2] = (out[4] - 1.0) * _wald(system, k, 1.0)
            first = gls.move(system, k + v, 1.0)
            out[3] = m * (without - first)
            last = gls.converge(system, k + v, first)
            if not math.isnan(without + last + gls.find_step(system, k + v, 0.0)):
                out[0], out[1] = (out[4] - 1.0) * _wald(system, k, 0.0), m * (without - last)


@leaf
def factor_afresh(held: Array, columns: Array, sizes: Array, member: Array) -> None:
    """Of the members, with each response's z and w over its size. Those columns are spoilt."""
    v = sizes.size
    for j in range(2 * v):
        values = columns[len(columns) - 2 * v + j]
        for i in range(member.size):
            values[i] /= sizes[j % v]
    factor.rebuild(held, columns, member)


@fs.kernel(allocates=False)
def _profile(
    system: gls.System,
    own: Array,
    columns: Array,
    scales: Array,
    u: Array,
    searches: Searches,
    lam: Array,
    held: Array,
    member: Array,
    space: Array,
    spare: Array,
    found: Array,
) -> None:
    """At each step's own λ, the rows of `found` are a rough curvature, the gradient, and the value."""
    (k, p), v, total, mean_log, rank = own.shape, u.shape[1], space[0], space[1], space[2]
    for search in range(u.shape[0]):
        factor.clear(space)
        factor.empty_subset(member)
        events, position, m = searches.events[search], ZERO, ZERO
        for slot in range(searches.m.size):
            end, m = record.advance(events, position, m, searches.m[slot], member), searches.m[slot]
            add_logs(u[search], events[position:end], total)
            position, power, out = end, lam[search, slot], found[search, slot]
            if math.isnan(power[0]):
                continue
            for j in range(v):
                mean_log[j] = total[j] / m
                power_terms(u[search, j], power[j], scales[0, j], columns[p + j], columns[p + v + j], spare)
            factor_afresh(held, columns, scales[1], member)
            gls.load(system, held, own, mean_log)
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
