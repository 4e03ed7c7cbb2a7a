"""Least-squares quantities along recorded searches, by updating one factorisation."""

import math
from typing import NamedTuple

import numpy as np

from fstensor.engine.compiling import Array, kernel, leaf
from fstensor.engine.design import Design
from fstensor.engine.factor import (
    clear,
    follow,
    leverage_of,
    new_factor,
    rank_of,
    set_ruler,
    solve,
)
from fstensor.engine.forward import load
from fstensor.engine.record import advance
from fstensor.engine.selection import measure


class Searches(NamedTuple):
    """Recorded searches, and the steps at which they are to be examined."""

    events: Array  # (search, event)
    steps: Array  # every subset size that they visit
    m: Array  # the sizes to examine, increasing


class Fits(NamedTuple):
    """Arrays (search, step, ...) for c fitted columns. Those that were not asked for have no steps."""

    rank: Array
    mean_log: Array  # (v,): the subset's mean of u
    root: Array  # (c, c): upper triangular; root′root is the residuals' cross-products
    coef: Array  # (c, p), of the design's columns
    variance: Array  # (p,): the diagonal of (X′X)⁻¹, for the user's terms
    explained: Array  # (c,): the sum of squares that the regression explains
    shift: Array  # (c,): the subset's sum of squared changes in fitted value since the last step
    leverage: Array  # (n,)
    distance: Array  # (n,)


def replay(design: Design, values: Array, u: Array, searches: Searches, *wanted: str) -> Fits:
    """Fit `values` (search, c, n). Rank, mean_log and root always come; name the other fields wanted."""
    (count, c, n), p, steps = values.shape, len(design.columns), len(searches.m)
    tails = {"coef": (c, p), "variance": (p,), "explained": (c,), "shift": (c,)}
    tails |= {"leverage": (n,), "distance": (n,)}
    fits = Fits(
        rank=np.empty((count, steps), dtype=np.int64),
        mean_log=np.empty((count, steps, u.shape[1])),
        root=np.zeros((count, steps, c, c)),
        **{name: np.empty((count, steps * (name in wanted), *tail)) for name, tail in tails.items()},
    )
    columns = np.empty((p + c, n))
    columns[:p] = design.columns
    if wanted:
        _replay_in_full(
            columns, design.metric, design.to_terms, design.has_constant, values, u, searches, fits
        )
    else:
        _replay_roots(columns, values, u, searches, fits)
    return fits


@leaf
def _sum_logs(u: Array, events: Array, total: Array) -> None:
    for event in events:
        for j in range(total.size):
            total[j] += u[j, event - 1] if event > 0 else -u[j, -event - 1]


@leaf
def _store_root(factor: Array, total: Array, m: int, search: int, slot: int, fits: Fits) -> None:
    c = fits.root.shape[2]
    p = factor.shape[1] - c
    fits.rank[search, slot] = rank_of(factor, p)
    for j in range(total.size):
        fits.mean_log[search, slot, j] = total[j] / m
    for i in range(c):
        length = fits.root[search, slot, i, i] = math.sqrt(factor[p + i, p + i])
        for j in range(i + 1, c):
            fits.root[search, slot, i, j] = length * factor[p + i, p + j]


@kernel
def _replay_roots(columns: Array, values: Array, u: Array, searches: Searches, fits: Fits) -> None:
    k, n = columns.shape
    factor, member, total = new_factor(k), np.empty(n, np.bool_), np.empty(u.shape[1])
    for search in range(values.shape[0]):
        load(columns, k - values.shape[1], values[search])
        events, logs = searches.events[search], u[search]
        clear(factor)
        member[:], total[:] = False, 0.0
        position = size = slot = np.int64(0)
        for m in searches.steps:
            if slot == searches.m.size:
                break
            end = advance(events, position, size, m, member)
            follow(factor, columns, events[position:end], member, m)
            _sum_logs(logs, events[position:end], total)
            position, size = end, m
            if m == searches.m[slot]:
                _store_root(factor, total, m, search, slot, fits)
                slot += 1


@leaf
def _store_regression(
    factor: Array,
    coef: Array,
    before: Array,
    to_terms: Array,
    has_constant: bool,
    search: int,
    slot: int,
    fits: Fits,
) -> None:
    c, p = coef.shape
    if fits.coef.size:
        load(fits.coef[search, slot], np.int64(0), coef)
    if fits.variance.size:
        for j in range(p):
            fits.variance[search, slot, j] = leverage_of(factor, to_terms[j])
    for j in range(c):
        explained = shift = 0.0
        for i in range(p):
            moved = coef[j, i] - before[j, i]
            for later in range(i + 1, p):
                moved += factor[i, later] * (coef[j, later] - before[j, later])
            shift += factor[i, i] * moved * moved
            explained += 0.0 if has_constant and i == 0 else factor[i, i] * factor[i, p + j] ** 2
        if fits.explained.size:
            fits.explained[search, slot, j] = explained
        if fits.shift.size:
            fits.shift[search, slot, j] = shift


@kernel
def _replay_in_full(
    columns: Array,
    metric: Array,
    to_terms: Array,
    has_constant: bool,
    values: Array,
    u: Array,
    searches: Searches,
    fits: Fits,
) -> None:
    (k, n), c = columns.shape, values.shape[1]
    p = k - c
    factor, member, total = new_factor(k), np.empty(n, np.bool_), np.empty(u.shape[1])
    coef, before, ruler = np.empty((c, p)), np.empty((c, p)), np.empty((c, k))
    solver_space, row, spare = np.empty((2 * p + 1, p)), np.empty(p), np.empty(n)
    for search in range(values.shape[0]):
        load(columns, p, values[search])
        events, logs = searches.events[search], u[search]
        clear(factor)
        member[:], total[:] = False, 0.0
        coef[:], before[:] = 0.0, math.nan
        position = size = slot = np.int64(0)
        # Every step is solved, since a subset that has lost rank inherits from the one before.
        for m in searches.steps:
            if slot == searches.m.size:
                break
            end = advance(events, position, size, m, member)
            follow(factor, columns, events[position:end], member, m)
            _sum_logs(logs, events[position:end], total)
            position, size = end, m
            rank = solve(factor, metric, coef, solver_space)
            if m == searches.m[slot]:
                _store_root(factor, total, m, search, slot, fits)
                _store_regression(factor, coef, before, to_terms, has_constant, search, slot, fits)
                for i in range(n if fits.leverage.size else 0):
                    for j in range(p):
                        row[j] = columns[j, i]
                    fits.leverage[search, slot, i] = leverage_of(factor, row)
                if fits.distance.size:
                    if set_ruler(factor, coef, m - rank, ruler) and m > rank:
                        measure(ruler, columns, n, fits.distance[search, slot], spare)
                    else:
                        fits.distance[search, slot] = math.nan
                slot += 1
            load(before, np.int64(0), coef)
