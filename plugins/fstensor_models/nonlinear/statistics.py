"""The statistics of each step, with the gradient at its estimates in the place of X."""

import math
from typing import Any, NamedTuple

import numpy as np

from fstensor.toolkit import ZERO, Array, Searches, each_subset, leaf, plain, power_terms
from fstensor_models.gaussian import Refits
from fstensor_models.nonlinear.evaluate import run
from fstensor_models.nonlinear.solver import (
    KINK,
    POWER,
    REMOTE,
    SIZE,
    STEP_ITERATIONS,
    TOLERANCE,
    Workspace,
    linearise,
    minimise,
    rise_on_joining,
    transform_mean,
    triangle,
)


class Steps(NamedTuple):
    """Arrays (search, step, ...), NaN where the fit did not converge. Those not asked for have no steps."""

    rank: Array
    squares: Array
    total: Array  # the sum of squares about the subset's mean
    mean_log: Array
    shift: Array
    variance: Array  # (k,): the diagonal of (J′J)⁻¹
    limits: Array  # (2,): the largest residual inside, and the least |e|/√(1 + h) outside
    residual: Array  # (n,)
    leverage: Array  # (n,)


def statistics(
    workspace: Workspace, z: Array, u: Array, searches: Searches, path: Array, *wanted: str
) -> Steps:
    """At the estimates along the `path`. Name "limits", "residual" or "leverage" to get those."""
    n = z.shape[1]
    k = path.shape[3]
    results = Steps(
        rank=searches.new_results(),
        squares=searches.new_results(),
        total=searches.new_results(),
        mean_log=searches.new_results(),
        shift=searches.new_results(),
        variance=searches.new_results(k),
        limits=searches.new_results(2, wanted="limits" in wanted),
        residual=searches.new_results(n, wanted="residual" in wanted),
        leverage=searches.new_results(n, wanted="leverage" in wanted),
    )
    state = workspace, z, u, path, np.arange(n), np.arange(n), np.empty(k), results
    _statistics(state, searches, n)
    return results


@leaf
def _leverage(root: Array, x: Array) -> float:
    """x′(J′J)⁻¹x, or NaN if the subset does not determine x′β. Overwrites x."""
    total = size = 0.0
    for j in range(x.size):
        size = max(size, abs(x[j]))
    for j in range(x.size):
        for i in range(j):
            x[j] -= root[i, j] * x[i]
        if not root[j, j] and abs(x[j]) > 1e-8 * size:
            return math.nan
        x[j] = x[j] / root[j, j] if root[j, j] else 0.0
        total += x[j] ** 2
    return total


@leaf
def _step_statistics(state: Any, search: int, slot: int, member: Array, rows: Array) -> None:
    workspace, z, u, path, all_rows, spare_rows, spare, results = state
    if slot == 0:
        plain.copy(z[search], workspace.z)
    params = path[search, slot, 0]
    if math.isnan(params[0]):
        return
    k = params.size
    m = rows.size
    linearise(workspace, params, rows)
    results.rank[search, slot] = triangle(workspace.columns, k, k + 1, m, workspace.root)
    squares = float(workspace.root[k, k] ** 2)
    results.squares[search, slot] = squares
    results.total[search, slot] = _squares_about_mean(workspace, rows)
    results.shift[search, slot] = _shift(workspace, params, path[search, slot, 1])
    _variances(workspace, results.variance[search, slot])
    sum_log = 0.0
    for i in range(m):
        sum_log += u[search, rows[i]]
    results.mean_log[search, slot] = sum_log / m
    if results.limits.size or results.residual.size or results.leverage.size:
        linearise(workspace, params, all_rows)
    if results.residual.size:
        plain.copy(workspace.columns[k], results.residual[search, slot])
    for unit in range(member.size if results.leverage.size else 0):
        results.leverage[search, slot, unit] = _unit_leverage(workspace, unit)
    if results.limits.size:
        _limits(workspace, params, squares, member, rows, spare_rows, spare, results.limits[search, slot])


_statistics = each_subset(_step_statistics)


@leaf
def _squares_about_mean(workspace: Workspace, rows: Array) -> float:
    """The weighted sum of squares of z about its weighted mean."""
    total_weight = weighted_sum = squares = 0.0
    for row in rows:
        total_weight += workspace.weights[row] ** 2
        weighted_sum += workspace.weights[row] * workspace.z[row]
    for row in rows:
        squares += (workspace.z[row] - workspace.weights[row] * weighted_sum / total_weight) ** 2
    return squares


@leaf
def _shift(workspace: Workspace, params: Array, previous: Array) -> float:
    """‖J·(params − previous)‖² on the subset: the numerator of Cook's distance."""
    total = 0.0
    for j in range(params.size):
        change = 0.0
        for c in range(j, params.size):
            change += workspace.root[j, c] * (params[c] - previous[c]) / workspace.units[c]
        total += change**2
    return total


@leaf
def _variances(workspace: Workspace, out: Array) -> None:
    """The diagonal (k,) of (J′J)⁻¹."""
    x = workspace.vectors[0]
    for j in range(out.size):
        for c in range(out.size):
            x[c] = workspace.units[j] if c == j else 0.0
        out[j] = _leverage(workspace.root, x)


@leaf
def _unit_leverage(workspace: Workspace, unit: int) -> float:
    """After `linearise` on all units."""
    x = workspace.vectors[0]
    for j in range(x.size):
        x[j] = workspace.columns[j, unit]
    return _leverage(workspace.root, x)


@leaf
def _limits(
    workspace: Workspace,
    params: Array,
    squares: float,
    member: Array,
    inside: Array,
    rows: Array,
    spare: Array,
    out: Array,
) -> None:
    """The largest residual inside the subset, and the least deletion residual outside. `rows` is scratch.

    From m = n/2, a unit of remote leverage is tested by refitting with it, which overwrites the workspace.
    """
    residuals = workspace.columns[params.size]
    largest = 0.0
    smallest = math.inf
    m = inside.size
    end = m  # the remote units are listed after the members
    for unit in range(member.size):
        if member[unit]:
            largest = max(largest, abs(residuals[unit]))
            continue
        leverage = _unit_leverage(workspace, unit)
        deletion_residual = abs(residuals[unit]) / math.sqrt(1.0 + leverage)
        if leverage > REMOTE and 2 * m >= member.size:
            rows[end] = unit
            end += 1
        elif deletion_residual < smallest:
            smallest = deletion_residual
    for i in range(m if end > m else 0):
        rows[i] = inside[i]
    for i in range(m, end):
        rows[m] = rows[i]
        smallest = min(smallest, rise_on_joining(workspace, params, rows[: m + 1], squares, spare))
    out[0] = largest
    out[1] = smallest if smallest < math.inf else math.nan


def refit_with_constructed(
    workspace: Workspace, u: Array, searches: Searches, path: Array, lam: Array
) -> Refits:
    """Refit each step at its own `lam` (search, step), unless that is NaN, and add w = ∂(z − fit)/∂λ."""
    n = u.shape[1]
    results = searches.new_results(6)
    state = workspace, u, path, np.ascontiguousarray(lam), np.empty((4, n)), np.empty(path.shape[3]), results
    _refit_steps(state, searches, n)
    return Refits(*np.moveaxis(results, -1, 0))


@leaf
def _refit_step(state: Any, search: int, slot: int, member: Array, rows: Array) -> None:
    """The rows of `observed` (4, n) are for the subset's u, z, w and second derivative in λ."""
    workspace, u, path, lam, observed, params, results = state
    if math.isnan(lam[search, slot] + path[search, slot, 0, 0]):
        return
    k = params.size
    m = rows.size
    columns = workspace.columns
    root = workspace.root
    workspace.scale[POWER] = lam[search, slot]
    logs = observed[0, :m]
    z = observed[1, :m]
    w = observed[2, :m]
    mean_log = 0.0
    for i in range(m):
        logs[i] = u[search, rows[i]]
        mean_log += logs[i] / m
    power_terms(logs, workspace.scale[POWER], workspace.scale[KINK], z, w, observed[3, :m])
    for i in range(m):
        workspace.z[rows[i]] = z[i] * workspace.weights[rows[i]] / workspace.scale[SIZE]
    plain.copy(path[search, slot, 0], params)
    if not minimise(workspace, params, rows, TOLERANCE, ZERO + STEP_ITERATIONS)[1]:
        return
    run(workspace.program, params, rows, workspace.registers, columns)
    transform_mean(workspace.scale, columns[k, :m], workspace.terms)
    for i in range(m):
        columns[k + 1, i] = (
            (w[i] - workspace.terms[2, i]) * workspace.weights[rows[i]] / workspace.scale[SIZE]
        )
    linearise(workspace, params, rows)
    for i in range(m):
        columns[k + 1, i] -= mean_log * columns[k, i]
    rank = triangle(columns, k, k + 2, m, root)
    out = results[search, slot]
    if rank >= 0:
        out[0] = rank
        out[1] = mean_log
        out[2] = 0.0
        out[3] = root[k, k]
        out[4] = root[k, k + 1]
        out[5] = root[k + 1, k + 1]


_refit_steps = each_subset(_refit_step)
