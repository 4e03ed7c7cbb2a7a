"""The forward search of least squares: by raw residuals, or for several responses by Mahalanobis distances.

This is the fast case of `driver.py`. It updates one factorisation as units join and leave, and measures only
the units in the bands near the boundary.
"""

from typing import NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, numpy_fallback
from fstensor.forward import simd
from fstensor.forward.bands import (
    DEPTH,
    Bands,
    Workspace,
    first_broken,
    first_thinned,
    first_unclear,
    in_metric,
    measured,
    narrow,
    nesting,
    new_bands,
    new_workspace,
    refitted,
)
from fstensor.forward.plain import new_records, write_step
from fstensor.forward.selection import contest, settle
from fstensor.linalg import lanes
from fstensor.linalg.design import Design
from fstensor.linalg.factor import (
    clear,
    empty_subset,
    new_factor,
    rebuild,
    rotate_step,
    set_whitening,
    solve,
)
from fstensor.linalg.shear import sheared


class Fit(NamedTuple):
    """The subset's least-squares fit."""

    factor: Array  # of the design and the responses, as in linalg/factor.py
    metric: Array  # (p, p): `Design.metric`
    coef: Array  # (v, p)
    whitened: Array  # the same, in the metric
    ruler: Array  # (v, p + v): the whitening matrix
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
    p, n = design.columns.shape
    v = z.shape[1]
    if v > 1 or not lanes.is_worthwhile(len(z), n, p + v):
        return _one_by_one(design, z, starts, steps, room, banded)
    events = new_records(starts, room)
    scalar = simd.search(design.columns, z, steps, events)
    events[scalar] = _one_by_one(design, z[scalar], starts[scalar], steps, room, banded)
    return events


def _one_by_one(design: Design, z: Array, starts: Array, steps: Array, room: int, banded: bool) -> Array:
    p, n = design.columns.shape
    v = z.shape[1]
    bands = new_bands(design.reach, v, p, banded=banded)
    events = new_records(starts, room)
    bands.columns[0, :p] = design.columns
    levels = len(bands.size)
    _search(bands, nesting(levels), new_workspace(n, levels), new_fit(design, v), sheared(z), steps, events)
    return events


@leaf
def load(columns: Array, first: int, values: Array) -> None:
    """Copy `values` into the rows of `columns` from `first` on."""
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            columns[first + j, i] = values[j, i]


@numpy_fallback(load)
def _load_in_numpy(columns: Array, first: int, values: Array) -> None:
    columns[first : first + len(values), : values.shape[1]] = values


@leaf
def find_cut(
    bands: Bands,
    nested: bool | None,
    ruler: Array,
    coef: Array,
    grow: int,
    exact: bool,
    desk: Workspace,
) -> tuple[float, int, int]:
    """`selection.contest`, in the deepest band that gives the result that all units would.

    `coef` is in the metric, and `exact` is as in `bands.narrow`. Levels that are broken are given up.
    `ruler` is the whitening matrix, `desk` the workspace, and `nested` is from `bands.nesting`.
    """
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
def would_change(distance: Array, units: Array, count: int, places: int, cut: float, desk: Workspace) -> int:
    """Put the rows that `settle` would move in the workspace's `changes`, and return their count."""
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
    bands: Bands, nested: bool | None, workspace: Workspace, fit: Fit, z: Array, steps: Array, events: Array
) -> None:
    factor, metric, coef, metric_coef, whitening, solver_space = fit
    v, p = coef.shape
    columns = bands.columns[0]
    member = workspace.member
    for search in range(z.shape[0]):
        load(columns, p, z[search])
        record = events[search]
        empty_subset(member)
        clear(coef)
        for i in range(steps[0]):
            member[record[i] - 1] = True
        position = steps[0]
        bands.at[DEPTH] = 0
        usable = False
        for step in range(1, steps.size):
            m = steps[step - 1]
            grow = steps[step] - steps[step - 1]
            if not usable:
                rebuild(factor, columns, member)
            rank = solve(factor, metric, coef, solver_space)
            set_whitening(factor, coef, m - rank if v > 1 else 0, whitening)
            refitted(bands.at)
            if nested is not None:
                in_metric(metric, coef, metric_coef)
            cut, count, places = find_cut(bands, nested, whitening, metric_coef, grow, v == 1, workspace)
            level = bands.at[DEPTH]
            contested = workspace.contested[:count]
            count = settle(
                bands.distance, bands.units[level], member, contested, places, cut, workspace.changes
            )
            position = write_step(record, position, workspace.changes[:count], steps[0])
            if position < 0:
                break
            if nested is not None:
                _to_positions(workspace.changes[:count], bands.units[level], contested)
            usable = rotate_step(factor, bands.columns[level], workspace.changes[:count], m + grow)
            if nested is not None and level + 1 < bands.size.size:
                narrow(bands, whitening, metric_coef, cut, cut, grow, 0.0, v == 1, workspace)
