"""The distances on either side of the subset's boundary, along recorded searches, through the bands."""

import math

import numpy as np

from fstensor.engine.compiling import ZERO, Array, kernel, leaf, twin
from fstensor.engine.linear.design import Design
from fstensor.engine.linear.factor import (
    clear,
    empty_subset,
    follow,
    is_resolved,
    leverage_of,
    leverages_of,
    new_factor,
    set_ruler,
    solve,
)
from fstensor.engine.linear.replay import Searches
from fstensor.engine.linear.shear import sheared
from fstensor.engine.stepping.bands import Bands, first_broken, in_metric, narrow, new_bands
from fstensor.engine.stepping.forward import load
from fstensor.engine.stepping.record import advance
from fstensor.engine.stepping.selection import extremes, measure

_BEND = 0.5


def limits(design: Design, z: Array, searches: Searches, deletion: bool) -> tuple[Array, Array]:
    """The largest distance inside and the smallest outside, each (search, step).

    For one response a distance is |e|/s. With `deletion`, each one outside is divided by √(1 + h).
    Where the subset is fitted exactly, the second is inf if every other unit is off that fit, else NaN.
    """
    p, v = len(design.columns), z.shape[1]
    bands = new_bands(design.reach, v, p, bend=_BEND if deletion else 0.0)
    bands.columns[0, :p] = design.columns
    largest, smallest = np.empty((2, len(z), len(searches.m)))
    _limits(bands, bands.nested, new_factor(p + v), design.metric, sheared(z), searches, largest, smallest)
    return largest, smallest


@leaf
def _holds(units: Array, unit: int) -> bool:
    low, high = 0, units.size
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if units[middle] < unit else (low, middle)
    return low < units.size and units[low] == unit


@leaf
def _least_deletion_residual(
    factor: Array, columns: Array, units: Array, distance: Array, member: Array, spread: float, row: Array
) -> float:
    """min |e|/√(1 + h) outside the subset, given that h ≤ spread·r²."""
    least = math.inf
    for i in range(units.size):
        # The band's tolerance exceeds bend·r², and √(1 + h) ≤ 1 + h/2.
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


@kernel
def _limits(
    bands: Bands,
    nested: bool | None,
    factor: Array,
    metric: Array,
    z: Array,
    searches: Searches,
    inner: Array,
    outer: Array,
) -> None:
    _, v, n = z.shape
    p, wanted = metric.shape[0], searches.m
    columns = bands.columns[0]
    coef, whitened, ruler = np.empty((v, p)), np.empty((v, p)), np.empty((v, p + v))
    distance, spare, solver_space, row = np.empty(n), np.empty(n), np.empty((2 * p + 1, p)), np.empty(p)
    kept, member = np.empty(n + 1, np.int32), np.empty(n, np.bool_)
    for search in range(z.shape[0]):
        load(columns, p, z[search])
        events = searches.events[search]
        clear(factor)
        clear(coef)
        empty_subset(member)
        position = size = slot = level = ZERO
        for m in searches.steps:
            if slot == wanted.size:
                break
            end = advance(events, position, size, m, member)
            follow(factor, columns, events[position:end], member, m)
            if nested is not None:
                for event in events[position:end]:
                    while level and not _holds(bands.units[level, : bands.size[level]], abs(event) - 1):
                        level -= 1
            position, size = end, m
            dof = m - solve(factor, metric, coef, solver_space)
            if m < wanted[slot]:
                continue
            set_ruler(factor, coef, dof if v > 1 else 0, ruler)
            if nested is not None:
                in_metric(metric, coef, whitened)
            spread = 0.0
            for j in range(p if bands.bend else 0):
                spread += leverage_of(factor, metric[j])
            while True:
                units = bands.units[level, : bands.size[level]]
                measure(ruler, bands.columns[level], units.size, distance, spare)
                largest, cut, _ = extremes(distance, units, member)
                smallest = cut
                if bands.bend:
                    band = bands.columns[level]
                    smallest = _least_deletion_residual(factor, band, units, distance, member, spread, row)
                curvature = 0.5 * smallest * spread
                if nested is None:
                    break
                broken = level
                if largest > 0.0 and cut < math.inf:
                    broken = first_broken(bands, level, ruler, whitened, largest, cut, curvature)
                if level == 0 or broken > level:
                    break
                level = broken - 1
            s = math.sqrt(factor[p, p] / dof) if v == 1 else 1.0
            if smallest == math.inf or dof < v:
                smallest = math.nan
            if (s > 0.0 if v == 1 else is_resolved(factor, p)) and dof >= v:
                inner[search, slot], outer[search, slot] = largest / s, smallest / s
            else:
                off_the_fit = smallest > (1e-8 if v == 1 else 1e3)
                inner[search, slot], outer[search, slot] = math.nan, math.inf if off_the_fit else math.nan
            slot += 1
            if nested is None:
                continue
            if level + 1 < bands.size.size and slot < wanted.size and curvature < math.inf:
                gap, least = wanted[slot] - m, 2.0 * curvature / _BEND
                level = narrow(bands, level, distance, member, ruler, whitened, cut, gap, least, spare, kept)
