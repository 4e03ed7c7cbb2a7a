"""The forward search by distance from the current fit: raw residuals, or Mahalanobis distances."""

from typing import NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, twin
from fstensor.forward import abreast
from fstensor.forward.bands import (
    DEPTH,
    Bands,
    Desk,
    first_broken,
    first_thinned,
    first_unclear,
    in_metric,
    measured,
    narrow,
    nesting,
    new_bands,
    new_desk,
    refitted,
)
from fstensor.forward.plain import new_records
from fstensor.forward.selection import append_step, contest, settle
from fstensor.linalg import lanes
from fstensor.linalg.design import Design
from fstensor.linalg.factor import (
    clear,
    empty_subset,
    new_factor,
    rebuild,
    rotate_step,
    set_ruler,
    solve,
)
from fstensor.linalg.shear import sheared


class Fit(NamedTuple):
    """The subset's least-squares fit."""

    factor: Array
    metric: Array
    coef: Array
    whitened: Array  # the same, in the metric
    ruler: Array
    solver_space: Array


def new_fit(design: Design, v: int) -> Fit:
    p = len(design.columns)
    return Fit(
        new_factor(p + v),
        design.metric,
        np.empty((v, p)),
        np.empty((v, p)),
        np.empty((v, p + v)),
        np.empty((2 * p + 1, p)),
    )


def search(design: Design, z: Array, starts: Array, steps: Array, room: int, banded: bool = True) -> Array:
    """Records (search, room) of searches of z (search, v, n). One that needs more room keeps its start."""
    (p, n), v = design.columns.shape, z.shape[1]
    if v > 1 or not lanes.pays(len(z), n, p + v):
        return _one_by_one(design, z, starts, steps, room, banded)
    events = new_records(starts, room)
    left = abreast.search(design.columns, z, steps, events)
    events[left] = _one_by_one(design, z[left], starts[left], steps, room, banded)
    return events


def _one_by_one(design: Design, z: Array, starts: Array, steps: Array, room: int, banded: bool) -> Array:
    (p, n), v = design.columns.shape, z.shape[1]
    bands, events = new_bands(design.reach, v, p, banded=banded), new_records(starts, room)
    bands.columns[0, :p], levels = design.columns, len(bands.size)
    _search(bands, nesting(levels), new_desk(n, levels), new_fit(design, v), sheared(z), steps, events)
    return events


@leaf
def load(columns: Array, first: int, values: Array) -> None:
    """Copy `values` into the rows of `columns` from `first` on."""
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            columns[first + j, i] = values[j, i]


@twin(load)
def _load_at_once(columns: Array, first: int, values: Array) -> None:
    columns[first : first + len(values), : values.shape[1]] = values


@leaf
def find_cut(
    bands: Bands, nested: bool | None, ruler: Array, coef: Array, grow: int, exact: bool, desk: Desk
) -> tuple[float, int, int]:
    """`contest` in the deepest band that gives the result that all units would. `coef` is in the metric."""
    redraw = True
    while True:
        level = measured(bands, ruler)
        units = bands.units[level, : bands.size[level]]
        cut, count, places = contest(bands.distance, units, desk.member, grow, desk.contested, desk.spare)
        if nested is None:
            return cut, count, places
        # A band that has run out of units says nothing about the levels above it.
        broken = first_broken(bands, ruler, coef, cut, cut, 0.0) if count else level
        if count and first_thinned(bands, ZERO - 1, desk.sentinel) < broken:
            broken = min(broken, first_unclear(bands, cut, desk.sentinel))
            for c in range(would_change(bands.distance, units, count, places, cut, desk)):
                broken = min(broken, first_thinned(bands, ZERO + desk.changes[c], desk.sentinel))
        if level == 0 or broken > level:
            return cut, count, places
        bands.at[DEPTH] = broken - 1
        if redraw and count:  # this cut is nearly right, and a new band costs less than a wide contest
            narrow(bands, ruler, coef, cut, cut, grow, 0.0, exact, desk)
            redraw = False


@leaf
def would_change(distance: Array, units: Array, count: int, places: int, cut: float, desk: Desk) -> int:
    """Put the rows that `settle` would move in `desk.changes`, and return their count."""
    moved = settle(distance, units, desk.member, desk.contested[:count], places, cut, desk.changes)
    for c in range(moved):
        unit = desk.changes[c] = abs(desk.changes[c]) - 1
        desk.member[unit] = not desk.member[unit]
    return moved


@leaf
def _to_positions(changes: Array, units: Array, contested: Array) -> None:
    """Turn events of rows into events of places in the band, whose data are in the processor's cache."""
    c = 0
    for i in contested:
        if c < changes.size and units[i] == abs(changes[c]) - 1:
            changes[c] = i + 1 if changes[c] > 0 else -i - 1
            c += 1


@kernel(allocates=False)
def _search(
    bands: Bands, nested: bool | None, desk: Desk, fit: Fit, z: Array, steps: Array, events: Array
) -> None:
    factor, metric, coef, whitened, ruler, solver_space = fit
    (v, p), columns, member = coef.shape, bands.columns[0], desk.member
    for search in range(z.shape[0]):
        load(columns, p, z[search])
        record = events[search]
        empty_subset(member)
        clear(coef)
        for i in range(steps[0]):
            member[record[i] - 1] = True
        position, bands.at[DEPTH], usable = steps[0], 0, False
        for step in range(1, steps.size):
            m, grow = steps[step - 1], steps[step] - steps[step - 1]
            if not usable:
                rebuild(factor, columns, member)
            rank = solve(factor, metric, coef, solver_space)
            set_ruler(factor, coef, m - rank if v > 1 else 0, ruler)
            refitted(bands.at)
            if nested is not None:
                in_metric(metric, coef, whitened)
            cut, count, places = find_cut(bands, nested, ruler, whitened, grow, v == 1, desk)
            level, contested = bands.at[DEPTH], desk.contested[:count]
            count = settle(bands.distance, bands.units[level], member, contested, places, cut, desk.changes)
            position = append_step(record, position, desk.changes[:count])
            if position < 0:
                for i in range(steps[0], record.size):
                    record[i] = 0
                break
            if nested is not None:
                _to_positions(desk.changes[:count], bands.units[level], contested)
            usable = rotate_step(factor, bands.columns[level], desk.changes[:count], m + grow)
            if nested is not None and level + 1 < bands.size.size:
                narrow(bands, ruler, whitened, cut, cut, grow, 0.0, v == 1, desk)
