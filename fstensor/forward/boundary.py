"""The distances on either side of the subset's boundary, along recorded searches, through the bands."""

import math

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, twin
from fstensor.forward.bands import (
    DEPTH,
    Bands,
    Desk,
    first_broken,
    first_thinned,
    in_metric,
    measured,
    narrow,
    nesting,
    new_bands,
    new_desk,
    refitted,
)
from fstensor.forward.forward import Fit, load, new_fit
from fstensor.forward.record import advance
from fstensor.forward.replay import Searches
from fstensor.forward.selection import extremes
from fstensor.linalg.design import Design
from fstensor.linalg.factor import (
    clear,
    empty_subset,
    fetch_ahead,
    follow,
    is_resolved,
    leverage_of,
    leverages_of,
    set_ruler,
    solve,
)
from fstensor.linalg.shear import sheared

_BEND = 0.5


def limits(design: Design, z: Array, searches: Searches, deletion: bool) -> tuple[Array, Array]:
    """The largest distance inside and the smallest outside, each (search, step).

    For one response a distance is |e|/s. With `deletion`, each one outside is divided by √(1 + h).
    Where the subset is fitted exactly, the second is inf if every other unit is off that fit, else NaN.
    """
    (p, n), v = design.columns.shape, z.shape[1]
    bands = new_bands(design.reach, v, p, bend=_BEND if deletion else 0.0)
    bands.columns[0, :p], levels = design.columns, len(bands.size)
    largest, smallest = np.empty((2, len(z), len(searches.m)))
    space = bands, nesting(levels), new_desk(n, levels), new_fit(design, v)
    _limits(*space, sheared(z), searches, largest, smallest)
    return largest, smallest


@leaf
def give_up(bands: Bands, events: Array, sentinel: Array) -> None:
    """Give up the levels that counted on one of these units to stay on its side."""
    for event in events:
        unit, level = abs(event) - 1, bands.at[DEPTH]
        while level and not _holds(bands.units[level, : bands.size[level]], unit):
            level -= 1
        bands.at[DEPTH] = level
        bands.at[DEPTH] = first_thinned(bands, unit, sentinel) - 1


@leaf
def _holds(units: Array, unit: int) -> bool:
    low, size = 0, units.size
    while size > 1:
        low += (size // 2) * (units[low + size // 2] <= unit)
        size -= size // 2
    return size == 1 and units[low] == unit


@leaf
def find_limits(
    bands: Bands,
    nested: bool | None,
    factor: Array,
    ruler: Array,
    coef: Array,
    spread: float,
    size: int,
    gap: int,
    exact: bool,
    desk: Desk,
) -> tuple[float, float]:
    """The limits of a subset of this `size`, leaving bands fit for a step of `gap`. `coef` is in the metric.

    If the bands have a bend, the second is a deletion residual, and no leverage passes spread·r².
    """
    redraw = True
    while True:
        level = measured(bands, ruler)
        units = bands.units[level, : bands.size[level]]
        largest, cut, inside = extremes(bands.distance, units, desk.member)
        smallest = cut
        if bands.bend:
            band, row = bands.columns[level], desk.spare[: coef.shape[1]]
            smallest = _least_deletion_residual(factor, band, units, bands.distance, desk.member, spread, row)
        if nested is None:
            return largest, smallest
        high = largest if size == bands.size[0] else max(cut, smallest)
        curvature, found = 0.5 * spread * min(smallest, high), inside > 0 and high < math.inf
        broken = first_broken(bands, ruler, coef, largest, high, curvature) if found else level
        settled = level == 0 or broken > level
        if not settled:
            bands.at[DEPTH] = broken - 1
        if found and (settled or redraw) and bands.at[DEPTH] + 1 < bands.size.size:
            narrow(bands, ruler, coef, min(largest, high), high, gap, 2.0 * curvature / _BEND, exact, desk)
            redraw = False
        if settled:
            return largest, smallest


@leaf
def _least_deletion_residual(
    factor: Array, columns: Array, units: Array, distance: Array, member: Array, spread: float, row: Array
) -> float:
    """min |e|/√(1 + h) outside the subset, given that h ≤ spread·r²."""
    least = math.inf
    for i in range(units.size):
        # The band's last row exceeds bend·r², and √(1 + h) ≤ 1 + h/2.
        inflation = 1.0 + 0.5 * spread * columns[-1, i] / _BEND
        if not (member[np.uint32(units[i])] | (distance[i] > least * inflation)):
            for j in range(row.size):
                row[j] = columns[j, i]
            residual = distance[i] / math.sqrt(1.0 + leverage_of(factor, row))
            if residual < least:
                least = residual
    return least


@twin(_least_deletion_residual)
def _least_at_once(
    factor: Array, columns: Array, units: Array, distance: Array, member: Array, spread: float, row: Array
) -> float:
    (outside,) = (~member[units]).nonzero()
    residuals = distance[outside] / np.sqrt(1.0 + leverages_of(factor, columns[: row.size, outside]))
    return np.fmin.reduce(residuals, initial=np.inf)


@leaf
def _spread(factor: Array, metric: Array, row: Array) -> float:
    """The trace of the inverse cross-products in the metric, over the directions that the subset has."""
    total = 0.0
    for direction in range(row.size):
        for j in range(direction, row.size):
            value = metric[direction, j]
            for i in range(direction, j):
                value -= factor[i, j] * row[i]
            row[j] = value
            total += value * value / factor[j, j] if factor[j, j] > 0.0 else 0.0
    return total


@twin(_spread)
def _spread_at_once(factor: Array, metric: Array, row: Array) -> float:
    """It only bounds the bands, so its last bits change no result."""
    from scipy.linalg import lapack

    p = row.size
    values, pivots = lapack.dtrtrs(factor[:p, :p], metric.T, trans=1, unitdiag=1)[0], factor.diagonal()[:p]
    return ((values * values).sum(axis=1) / pivots).sum(where=pivots > 0.0)


@kernel(allocates=False)
def _limits(
    bands: Bands,
    nested: bool | None,
    desk: Desk,
    fit: Fit,
    z: Array,
    searches: Searches,
    inner: Array,
    outer: Array,
) -> None:
    factor, metric, coef, whitened, ruler, solver_space = fit
    _, v, n = z.shape
    p, wanted, columns, member = metric.shape[0], searches.m, bands.columns[0], desk.member
    row = solver_space[0]
    for search in range(z.shape[0]):
        load(columns, p, z[search])
        events = searches.events[search]
        clear(factor)
        clear(coef)
        empty_subset(member)
        position = size = slot = bands.at[DEPTH] = ZERO
        for m in searches.steps:
            if slot == wanted.size:
                break
            end = advance(events, position, size, m, member)
            if nested is not None:
                fetch_ahead(columns, events, position, end)
                give_up(bands, events[position:end], desk.sentinel)
            follow(factor, columns, events[position:end], member, m)
            position, size = end, m
            dof = m - solve(factor, metric, coef, solver_space)
            if m < wanted[slot]:
                continue
            set_ruler(factor, coef, dof if v > 1 else 0, ruler)
            refitted(bands.at)
            if nested is not None:
                in_metric(metric, coef, whitened)
            spread = _spread(factor, metric, row) if bands.bend else 0.0
            gap = wanted[slot + 1] - m if slot + 1 < wanted.size else n
            exact = v == 1 and factor[p, p] == 0.0
            largest, smallest = find_limits(
                bands, nested, factor, ruler, whitened, spread, m, gap, exact, desk
            )
            s = math.sqrt(factor[p, p] / dof) if v == 1 else 1.0
            if smallest == math.inf or dof < v:
                smallest = math.nan
            if (s > 0.0 if v == 1 else is_resolved(factor, p)) and dof >= v:
                inner[search, slot], outer[search, slot] = largest / s, smallest / s
            else:
                off_the_fit = smallest > (1e-8 if v == 1 else 1e3)
                inner[search, slot], outer[search, slot] = math.nan, math.inf if off_the_fit else math.nan
            slot += 1
