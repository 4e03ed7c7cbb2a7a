"""The forward search by distance from the current fit: raw residuals, or Mahalanobis distances."""

import numpy as np

from fstensor.engine.compiling import ZERO, Array, kernel, leaf, twin
from fstensor.engine.linear.design import Design
from fstensor.engine.linear.factor import clear, empty_subset, follow, new_factor, rebuild, set_ruler, solve
from fstensor.engine.linear.shear import sheared
from fstensor.engine.stepping.bands import Bands, first_broken, in_metric, narrow, new_bands
from fstensor.engine.stepping.selection import append_step, contest, measure, settle


def search(design: Design, z: Array, starts: Array, steps: Array, room: int, banded: bool = True) -> Array:
    """Records (search, room) of searches of z (search, v, n). One that needs more room keeps its start."""
    p, v = len(design.columns), z.shape[1]
    bands = new_bands(design.reach, v, p, banded=banded)
    bands.columns[0, :p] = design.columns
    events = np.zeros((len(z), room), dtype=np.int32)
    events[:, : steps[0]] = starts + 1
    _search(bands, bands.nested, new_factor(p + v), design.metric, sheared(z), steps, events)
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


@kernel
def _search(
    bands: Bands, nested: bool | None, factor: Array, metric: Array, z: Array, steps: Array, events: Array
) -> None:
    _, v, n = z.shape
    p = metric.shape[0]
    columns = bands.columns[0]
    coef, whitened, ruler = np.empty((v, p)), np.empty((v, p)), np.empty((v, p + v))
    distance, spare, solver_space = np.empty(n), np.empty(n), np.empty((2 * p + 1, p))
    contested, changes = np.empty(n + 1, np.int32), np.empty(n, np.int32)
    member = np.empty(n, np.bool_)
    for search in range(z.shape[0]):
        load(columns, p, z[search])
        record = events[search]
        empty_subset(member)
        clear(coef)
        for i in range(steps[0]):
            member[record[i] - 1] = True
        rebuild(factor, columns, member)
        position, depth = steps[0], ZERO
        for step in range(1, steps.size):
            m, grow = steps[step - 1], steps[step] - steps[step - 1]
            rank = solve(factor, metric, coef, solver_space)
            set_ruler(factor, coef, m - rank if v > 1 else 0, ruler)
            if nested is not None:
                in_metric(metric, coef, whitened)
            level = depth
            while True:
                units = bands.units[level, : bands.size[level]]
                measure(ruler, bands.columns[level], units.size, distance, spare)
                cut, count, places = contest(distance, units, member, grow, contested, spare)
                if nested is None:
                    break
                if level == 0:
                    break
                # A band that has run out of units says nothing about the levels above it.
                broken = level
                if count:
                    broken = first_broken(bands, level, ruler, whitened, cut, cut, 0.0)
                if broken > level:
                    break
                level = broken - 1
            count = settle(distance, units, member, contested[:count], places, cut, changes)
            position = append_step(record, position, changes[:count])
            if position < 0:
                record[steps[0] :] = 0
                break
            follow(factor, columns, changes[:count], member, m + grow)
            if nested is None:
                continue
            depth = level
            if level + 1 < bands.size.size:
                depth = narrow(
                    bands, level, distance, member, ruler, whitened, cut, grow, 0.0, spare, contested
                )
