"""The statistics of each step, with the gradient at its estimates in the place of X."""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Searches, leaf, plain, power_terms, record
from fstensor_models.nonlinear.evaluate import run
from fstensor_models.nonlinear.solver import (
    REMOTE,
    SETTLED,
    STEP_TURNS,
    Work,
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


def examine(work: Work, z: Array, u: Array, searches: Searches, path: Array, *wanted: str) -> Steps:
    (count, steps, _, k), n = path.shape, z.shape[1]
    tails, made = {"variance": k, "limits": 2, "residual": n, "leverage": n}, {"variance", *wanted}
    found = Steps(
        *np.full((5, count, steps), np.nan),
        **{name: np.full((count, steps * (name in made), tail), np.nan) for name, tail in tails.items()},
    )
    space = np.empty(n, np.bool_), np.arange(n + 1), np.arange(n), np.empty(k)
    _examine(work, z, u, searches, path, *space, found)
    return found


@leaf
def _leverage(root: Array, x: Array) -> float:
    """x′(J′J)⁻¹x, or NaN if the subset does not determine x′β. Spoils x."""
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


@fs.kernel(allocates=False)
def _examine(
    work: Work,
    z: Array,
    u: Array,
    searches: Searches,
    path: Array,
    member: Array,
    rows: Array,
    everyone: Array,
    spare: Array,
    found: Steps,
) -> None:
    n, k, root, x = z.shape[1], path.shape[3], work.root, work.vectors[0]
    for search in range(z.shape[0]):
        for i in range(n):
            work.z[i], member[i] = z[search, i], False
        position = size = ZERO
        for slot in range(searches.m.size):
            m, params = searches.m[slot], path[search, slot, 0]
            position, size = record.advance(searches.events[search], position, size, m, member), m
            if math.isnan(params[0]):
                continue
            plain.list_members(member, rows)
            linearise(work, params, rows[:m])
            found.rank[search, slot] = triangle(work.columns, k, k + 1, m, root)
            found.squares[search, slot] = root[k, k] ** 2
            logs = weight = centre = total = shift = 0.0
            for i in range(m):
                logs += u[search, rows[i]]
                weight += work.weights[rows[i]] ** 2
                centre += work.weights[rows[i]] * work.z[rows[i]]
            for i in range(m):
                total += (work.z[rows[i]] - work.weights[rows[i]] * centre / weight) ** 2
            for j in range(k):
                moved = 0.0
                for c in range(k):
                    x[c] = work.units[j] if c == j else 0.0
                    if c >= j:
                        moved += root[j, c] * (params[c] - path[search, slot, 1, c]) / work.units[c]
                shift += moved**2
                found.variance[search, slot, j] = _leverage(root, x)
            found.total[search, slot], found.shift[search, slot] = total, shift
            found.mean_log[search, slot] = logs / m
            if not found.limits.size + found.residual.size + found.leverage.size:
                continue
            linearise(work, params, everyone)
            largest, smallest, remote = 0.0, math.inf, m
            for i in range(n):
                residual, leverage = work.columns[k, i], 0.0
                if found.leverage.size or (found.limits.size and not member[i]):
                    for j in range(k):
                        x[j] = work.columns[j, i]
                    leverage = _leverage(root, x)
                if member[i]:
                    largest = max(largest, abs(residual))
                elif leverage > REMOTE and 2 * m >= n:
                    rows[remote] = i
                    remote += 1
                elif abs(residual) / math.sqrt(1.0 + leverage) < smallest:
                    smallest = abs(residual) / math.sqrt(1.0 + leverage)
                if found.residual.size:
                    found.residual[search, slot, i] = residual
                if found.leverage.size:
                    found.leverage[search, slot, i] = leverage
            if found.limits.size:
                for i in range(m, remote):
                    rows[m] = rows[i]
                    rise = rise_on_joining(work, params, rows[: m + 1], found.squares[search, slot], spare)
                    smallest = min(smallest, rise)
                found.limits[search, slot, 0] = largest
                found.limits[search, slot, 1] = smallest if smallest < math.inf else math.nan


def constructed(work: Work, u: Array, searches: Searches, path: Array, lam: Array) -> Array:
    """Refit each step at its own λ (search, step), unless that is NaN, and give (search, step, 5).

    They are the rank, the mean of u, and the triangular factor of the residuals of z and w = ∂(z − fit)/∂λ.
    """
    n, found = u.shape[1], np.full((*lam.shape, 5), np.nan)
    space = np.empty(n, np.bool_), np.arange(n + 1), np.empty((4, n)), np.empty(path.shape[3])
    _constructed(work, u, searches, path, np.ascontiguousarray(lam), *space, found)
    return found


@fs.kernel(allocates=False)
def _constructed(
    work: Work,
    u: Array,
    searches: Searches,
    path: Array,
    lam: Array,
    member: Array,
    rows: Array,
    own: Array,
    params: Array,
    found: Array,
) -> None:
    k, columns, root = params.size, work.columns, work.root
    for search in range(u.shape[0]):
        for i in range(member.size):
            member[i] = False
        position = size = ZERO
        for slot in range(searches.m.size):
            m = searches.m[slot]
            position, size = record.advance(searches.events[search], position, size, m, member), m
            if math.isnan(lam[search, slot] + path[search, slot, 0, 0]):
                continue
            plain.list_members(member, rows)
            work.scale[0], mean_log = lam[search, slot], 0.0
            for i in range(m):
                own[0, i] = u[search, rows[i]]
                mean_log += own[0, i] / m
            power_terms(own[0, :m], work.scale[0], work.scale[1], own[1, :m], own[2, :m], own[3, :m])
            for i in range(m):
                work.z[rows[i]] = own[1, i] * work.weights[rows[i]] / work.scale[3]
            for j in range(k):
                params[j] = path[search, slot, 0, j]
            if not minimise(work, params, rows[:m], SETTLED, ZERO + STEP_TURNS)[1]:
                continue
            run(work.program, params, rows[:m], work.registers, columns)
            transform_mean(work.scale, columns[k, :m], work.terms)
            for i in range(m):
                columns[k + 1, i] = (own[2, i] - work.terms[2, i]) * work.weights[rows[i]] / work.scale[3]
            linearise(work, params, rows[:m])
            for i in range(m):
                columns[k + 1, i] -= mean_log * columns[k, i]
            rank, out = triangle(columns, k, k + 2, m, root), found[search, slot]
            if rank >= 0:
                out[0], out[1], out[2] = rank, mean_log, root[k, k]
                out[3], out[4] = root[k, k + 1], root[k + 1, k + 1]
