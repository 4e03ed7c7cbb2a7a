"""Least-squares quantities along recorded searches, by updating one factorisation."""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, numpy_fallback
from fstensor._jit.vectors import prefetch
from fstensor.forward import simd
from fstensor.forward.forward import load
from fstensor.forward.record import Searches, advance, update_sum
from fstensor.forward.selection import measure
from fstensor.linalg import lanes
from fstensor.linalg.design import Design
from fstensor.linalg.factor import (
    AHEAD,
    NEGLIGIBLE,
    clear,
    empty_subset,
    follow,
    is_resolved,
    leverage_of,
    leverages_of,
    new_factor,
    rank_of,
    set_whitening,
    solve,
)

_PER_UNIT = {"leverage", "distance"}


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
    """Regress `values` (search, c, n) on the design, at the wanted steps of recorded searches.

    `rank`, `root` and `mean_log`, the mean of u (search, v, n), always come. Name the other fields wanted.
    """
    count, c, n = values.shape
    if wanted or not lanes.is_worthwhile(count, n, len(design.columns) + c):
        return _one_by_one(design, values, u, searches, wanted)
    rank, mean_log, root, scalar = simd.replay(design.columns, values, u, *searches)
    redone = _one_by_one(
        design, values[scalar], u[scalar], searches._replace(events=searches.events[scalar]), ()
    )
    rank[scalar] = redone.rank
    mean_log[scalar] = redone.mean_log
    root[scalar] = redone.root
    return Fits(rank, mean_log, root, *(np.empty((count, *unwanted.shape[1:])) for unwanted in redone[3:]))


def _one_by_one(design: Design, values: Array, u: Array, searches: Searches, wanted: tuple[str, ...]) -> Fits:
    count, c, n = values.shape
    p = len(design.columns)
    steps = len(searches.m)

    def optional(name: str, *shape: int) -> Array:
        return np.empty((count, steps if name in wanted else 0, *shape))

    fits = Fits(
        rank=np.empty((count, steps), dtype=np.int64),
        mean_log=np.empty((count, steps, u.shape[1])),
        root=np.zeros((count, steps, c, c)),
        coef=optional("coef", c, p),
        variance=optional("variance", p),
        explained=optional("explained", c),
        shift=optional("shift", c),
        leverage=optional("leverage", n),
        distance=optional("distance", n),
    )
    # Units join in no order, so each one's values lie together. Results per unit need them the other way.
    by_unit = np.empty((n, p + c + u.shape[1])).T
    by_unit[:p] = design.columns
    columns = np.empty((p + c, n if _PER_UNIT.intersection(wanted) else 0))
    columns[:p] = design.columns[:, : columns.shape[1]]
    # The metric costs a QR of the whole design, and only solving needs it.
    solved = bool(wanted)
    metric = design.metric if solved else np.empty((p, p))
    factor = new_factor(p + c)
    _replay(
        by_unit,
        columns,
        factor,
        metric,
        design.to_terms,
        design.has_constant,
        values,
        u,
        searches,
        solved,
        fits,
    )
    return fits


@leaf
def _store_root(factor: Array, root: Array) -> None:
    """The last c columns' part of the factor, as the upper triangular `root` (c, c)."""
    c = root.shape[0]
    p = factor.shape[1] - c
    for i in range(c):
        length = root[i, i] = math.sqrt(factor[p + i, p + i])
        for j in range(i + 1, c):
            root[i, j] = length * factor[p + i, p + j]


@leaf
def _sums_of_squares(factor: Array, coef: Array, before: Array, j: int, first: int) -> tuple[float, float]:
    """For column j: what the terms from `first` on explain, and how far the fit has moved from `before`."""
    p = coef.shape[1]
    explained = shift = 0.0
    for i in range(p):
        moved = coef[j, i] - before[j, i]
        for later in range(i + 1, p):
            moved += factor[i, later] * (coef[j, later] - before[j, later])
        shift += factor[i, i] * moved * moved
        explained += 0.0 if i < first else factor[i, i] * factor[i, p + j] * factor[i, p + j]
    return explained if explained > NEGLIGIBLE**2 else 0.0, shift


@leaf
def _leverages(factor: Array, columns: Array, row: Array, out: Array) -> None:
    """out[i] = x′(X′X)⁻¹x, for x the first len(row) values of column i."""
    for i in range(out.size):
        for j in range(row.size):
            row[j] = columns[j, i]
        out[i] = leverage_of(factor, row)


@numpy_fallback(_leverages)
def _leverages_in_numpy(factor: Array, columns: Array, row: Array, out: Array) -> None:
    out[:] = leverages_of(factor, columns[: row.size])


@kernel
def _replay(
    by_unit: Array,
    columns: Array,
    factor: Array,
    metric: Array,
    to_terms: Array,
    has_constant: bool,
    values: Array,
    u: Array,
    searches: Searches,
    solved: bool,
    fits: Fits,
) -> None:
    k = len(columns)
    _, c, n = values.shape
    p = k - c
    member = np.empty(n, np.bool_)
    total = np.empty(u.shape[1])
    coef = np.empty((c, p))
    before = np.empty((c, p))
    whitening = np.empty((c, k))
    solver_space = np.empty((2 * p + 1, p))
    row = np.empty(p)
    for search in range(values.shape[0]):
        load(by_unit, p, values[search])
        load(by_unit, k, u[search])
        if columns.size:
            load(columns, p, values[search])
        events = searches.events[search]
        clear(factor)
        clear(coef)
        empty_subset(member)
        for j in range(total.size):
            total[j] = 0.0
        position = size = slot = ZERO
        for m in searches.steps:
            if slot == searches.m.size:
                break
            end = advance(events, position, size, m, member)
            for event in events[position + AHEAD : min(end, position + AHEAD) + AHEAD]:
                prefetch(by_unit.T, (abs(event) - 1, 0))
                prefetch(by_unit.T, (abs(event) - 1, len(by_unit) - 1))
            follow(factor, by_unit, events[position:end], member, m)
            update_sum(by_unit[k:], events[position:end], total)
            first_step = size == 0
            position = end
            size = m
            if solved:  # at every step, since a subset that has lost rank inherits from the one before
                load(before, ZERO, coef)
                solve(factor, metric, coef, solver_space)
            if m < searches.m[slot]:
                continue
            rank = fits.rank[search, slot] = rank_of(factor, p)
            _store_root(factor, fits.root[search, slot])
            for j in range(total.size):
                fits.mean_log[search, slot, j] = total[j] / m
            if fits.coef.size:
                load(fits.coef[search, slot], ZERO, coef)
            if fits.variance.size:
                _leverages(factor, to_terms.T, row, fits.variance[search, slot])
            for j in range(c if fits.explained.size + fits.shift.size else 0):
                explained, shift = _sums_of_squares(factor, coef, before, j, ZERO + has_constant)
                if fits.explained.size:
                    fits.explained[search, slot, j] = explained
                if fits.shift.size:
                    fits.shift[search, slot, j] = math.nan if first_step else shift
            if fits.leverage.size:
                _leverages(factor, columns, row, fits.leverage[search, slot])
            if fits.distance.size:
                set_whitening(factor, coef, m - rank, whitening)
                if m == rank or not is_resolved(factor, p):
                    whitening[0, 0] = math.nan  # and with it every distance
                measure(whitening, columns, n, fits.distance[search, slot])
            slot += 1
