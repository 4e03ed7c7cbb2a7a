"""The distances on either side of the subset's boundary, along recorded searches, through the bands."""

import math

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, numpy_fallback
from fstensor.forward.bands import (
    DEPTH,
    Bands,
    Workspace,
    first_broken,
    first_thinned,
    in_metric,
    measured,
    narrow,
    nesting,
    new_bands,
    new_workspace,
    refitted,
)
from fstensor.forward.forward import Fit, load, new_fit
from fstensor.forward.record import Searches, advance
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
    set_whitening,
    solve,
)
from fstensor.linalg.shear import sheared

# The `bend` of the bands: a deletion residual differs from |e| by a term in the square of the unit's reach.
_BEND = 0.5


def limits(design: Design, z: Array, searches: Searches, deletion: bool) -> tuple[Array, Array]:
    """The largest distance inside and the smallest outside, each (search, step).

    For one response a distance is |e|/s. With `deletion`, each one outside is divided by √(1 + h).
    Where the subset is fitted exactly, the second is inf if every other unit is off that fit, else NaN.
    """
    p, n = design.columns.shape
    v = z.shape[1]
    bands = new_bands(design.reach, v, p, bend=_BEND if deletion else 0.0)
    bands.columns[0, :p] = design.columns
    levels = len(bands.size)
    largest, smallest = np.empty((2, len(z), len(searches.m)))
    _limits(
        bands,
        nesting(levels),
        new_workspace(n, levels),
        new_fit(design, v),
        sheared(z),
        searches,
        largest,
        smallest,
    )
    return largest, smallest


@leaf
def give_up(bands: Bands, events: Array, sentinel: Array) -> None:
    """Give up the levels that counted on one of these units to stay on its side."""
    for event in events:
        unit = abs(event) - 1
        level = bands.at[DEPTH]
        while level and not _holds(bands.units[level, : bands.size[level]], unit):
            level -= 1
        bands.at[DEPTH] = level
        bands.at[DEPTH] = first_thinned(bands, unit, sentinel) - 1


@leaf
def _holds(units: Array, unit: int) -> bool:
    """Whether the increasing `units` include this one, by bisection."""
    low = 0
    size = units.size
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
    desk: Workspace,
) -> tuple[float, float]:
    """The largest distance inside the subset, and the smallest outside.

    Args:
        bands: If they have a `bend`, the second result is a deletion residual.
        nested: From `bands.nesting`.
        factor, ruler, coef: The subset's fit: its factor, whitening matrix, and coefficients in the metric.
        spread: No unit's leverage is above this times the square of its reach.
        size: m.
        gap: The bands are left ready for a step of so many units.
        exact: As in `bands.narrow`.
        desk: The workspace.
    """
    redraw = True
    while True:
        level = measured(bands, ruler)
        units = bands.units[level, : bands.size[level]]
        largest, cut, inside = extremes(bands.distance, units, desk.member)
        smallest = cut
        if bands.bend:
            band = bands.columns[level]
            row = desk.spare[: coef.shape[1]]
            smallest = _least_deletion_residual(factor, band, units, bands.distance, desk.member, spread, row)
        if nested is None:
            return largest, smallest
        high = largest if size == bands.size[0] else max(cut, smallest)
        curvature = 0.5 * spread * min(smallest, high)
        is_bounded = inside > 0 and high < math.inf
        broken = first_broken(bands, ruler, coef, largest, high, curvature) if is_bounded else level
        settled = level == 0 or broken > level
        if not settled:
            bands.at[DEPTH] = broken - 1
        if is_bounded and (settled or redraw) and bands.at[DEPTH] + 1 < bands.size.size:
            narrow(bands, ruler, coef, min(largest, high), high, gap, 2.0 * curvature / _BEND, exact, desk)
            redraw = False
        if settled:
            return largest, smallest


@leaf
def _least_deletion_residual(
    factor: Array,
    columns: Array,
    units: Array,
    distance: Array,
    member: Array,
    leverage_bound: float,
    row: Array,
) -> float:
    """min |e|/√(1 + h) outside the subset, given that h ≤ leverage_bound·r²."""
    least = math.inf
    for i in range(units.size):
        # The band's last row exceeds bend·r², and √(1 + h) ≤ 1 + h/2.
        largest_divisor = 1.0 + 0.5 * leverage_bound * columns[-1, i] / _BEND
        if not (member[np.uint32(units[i])] | (distance[i] > least * largest_divisor)):
            for j in range(row.size):
                row[j] = columns[j, i]
            residual = distance[i] / math.sqrt(1.0 + leverage_of(factor, row))
            if residual < least:
                least = residual
    return least


@numpy_fallback(_least_deletion_residual)
def _least_deletion_residual_in_numpy(
    factor: Array,
    columns: Array,
    units: Array,
    distance: Array,
    member: Array,
    leverage_bound: float,
    row: Array,
) -> float:
    (outside,) = (~member.take(units)).nonzero()
    if outside.size and factor.diagonal()[: row.size].all():  # the nearest unit rules out most others
        near = distance.take(outside)
        largest_divisor = 1.0 + 0.5 * leverage_bound * columns[-1].take(outside) / _BEND
        outside = outside[~(near > near.min() * largest_divisor)]
    residuals = distance[outside] / np.sqrt(1.0 + leverages_of(factor, columns[: row.size, outside]))
    return np.fmin.reduce(residuals, initial=np.inf)


@leaf
def _leverage_bound(factor: Array, metric: Array, row: Array) -> float:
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


@numpy_fallback(_leverage_bound)
def _leverage_bound_in_numpy(factor: Array, metric: Array, row: Array) -> float:
    """It only bounds the bands, so its last bits change no result."""
    from scipy.linalg import lapack

    p = row.size
    values = lapack.dtrtrs(factor[:p, :p], metric.T, trans=1, unitdiag=1)[0]
    pivots = factor.diagonal()[:p]
    return ((values * values).sum(axis=1) / pivots).sum(where=pivots > 0.0)


@leaf
def _standardised(largest: float, smallest: float, factor: Array, p: int, dof: int) -> tuple[float, float]:
    """The results of `find_limits` as `limits` returns them: over s, and allowing for an exact fit."""
    v = factor.shape[1] - p
    s = math.sqrt(factor[p, p] / dof) if v == 1 else 1.0
    if smallest == math.inf or dof < v:
        smallest = math.nan
    has_scale = s > 0.0 if v == 1 else is_resolved(factor, p)
    if has_scale and dof >= v:
        return largest / s, smallest / s
    off_the_fit = smallest > (1e-8 if v == 1 else 1e3)
    return math.nan, math.inf if off_the_fit else math.nan


@kernel(allocates=False)
def _limits(
    bands: Bands,
    nested: bool | None,
    workspace: Workspace,
    fit: Fit,
    z: Array,
    searches: Searches,
    largest_inside: Array,
    smallest_outside: Array,
) -> None:
    factor, metric, coef, metric_coef, whitening, solver_space = fit
    _, v, n = z.shape
    p = metric.shape[0]
    wanted = searches.m
    columns = bands.columns[0]
    member = workspace.member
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
                give_up(bands, events[position:end], workspace.sentinel)
            follow(factor, columns, events[position:end], member, m)
            position = end
            size = m
            dof = m - solve(factor, metric, coef, solver_space)
            if m < wanted[slot]:
                continue
            set_whitening(factor, coef, dof if v > 1 else 0, whitening)
            refitted(bands.at)
            if nested is not None:
                in_metric(metric, coef, metric_coef)
            leverage_bound = _leverage_bound(factor, metric, row) if bands.bend else 0.0
            gap = wanted[slot + 1] - m if slot + 1 < wanted.size else n
            exact = v == 1 and factor[p, p] == 0.0
            largest, smallest = find_limits(
                bands, nested, factor, whitening, metric_coef, leverage_bound, m, gap, exact, workspace
            )
            largest, smallest = _standardised(largest, smallest, factor, p, dof)
            largest_inside[search, slot] = largest
            smallest_outside[search, slot] = smallest
            slot += 1
