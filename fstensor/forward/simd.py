"""Many small regressions searched or replayed in SIMD batches: sixteen at once, one in each vector lane.

This only saves time. Each lane gets the bits that `forward.py` and `replay.py` would give it, and a search
that meets anything unusual, such as a singular subset, is handed back to them. Most steps add the nearest
outsider and no more, which all lanes find together. The other steps go to `selection`, one lane at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array, kernel, leaf
from fstensor._jit.vectors import WIDTH, fetch, filled, new_vectors, put, root, where
from fstensor.forward.plain import Stepper, new_stepper
from fstensor.forward.selection import TIE, append_step, contest, settle
from fstensor.linalg.lanes import (
    FAILED,
    SINGLE_JOINER,
    Lanes,
    add_single,
    follow,
    give_up_lane,
    join_single,
    needs_scalar_path,
    new_lanes,
    restart,
)


class _SearchSpace(NamedTuple):
    """Vectors, but for the last two, which hold one lane's units."""

    responses: Array
    distance: Array
    inside: Array
    coef: Array
    lane_distance: Array
    member: Array


def search(design: Array, z: Array, steps: Array, events: Array) -> Array:
    """Complete the records, which hold their starts. Returns the searches that need the scalar path."""
    p, n = design.shape
    needs_scalar = np.empty(len(z), np.bool_)
    responses, distance, inside = new_vectors(3, n)
    space = _SearchSpace(responses, distance, inside, new_vectors(p), np.empty(n), np.empty(n, np.bool_))
    _search(
        new_lanes(p + 1), new_stepper(n), space, design, np.ascontiguousarray(z), steps, events, needs_scalar
    )
    return np.flatnonzero(needs_scalar)


@kernel(allocates=False)
def _search(
    lanes: Lanes,
    stepper: Stepper,
    space: _SearchSpace,
    design: Array,
    z: Array,
    steps: Array,
    events: Array,
    needs_scalar: Array,
) -> None:
    joiner = lanes.rotation[SINGLE_JOINER]
    inside = space.inside
    for first in range(0, len(z), WIDTH):
        batch_z = z[first : first + WIDTH]
        records = events[first : first + WIDTH]
        restart(lanes, len(batch_z))
        for lane in range(len(batch_z)):
            for unit in range(len(inside)):
                space.responses[unit, lane] = batch_z[lane, 0, unit]
                inside[unit, lane] = 0.0
            for event in records[lane, : steps[0]]:
                inside[event - 1, lane] = 1.0
            lanes.begin[lane] = 0
            lanes.end[lane] = steps[0]
        has_several = True
        for step in range(1, steps.size):
            if has_several:
                follow(lanes, design, batch_z, records, steps[step - 1])
            join_single(lanes, design, batch_z)
            _measure(lanes.factor, design, space.responses, space.coef, space.distance)
            grow = steps[step] - steps[step - 1]
            has_several = False
            _find_single_joiner(lanes, space.distance, inside, grow)
            for lane in range(len(batch_z)):
                position = lanes.end[lane]
                if joiner[lane] >= 0.0 and position < records.shape[1]:
                    row = np.uint32(joiner[lane])
                    inside[row, lane] = 1.0
                    records[lane, np.uint32(position)] = row + 1
                    position = end = position + 1
                else:
                    end = -1
                    if not needs_scalar_path(lanes, lane):
                        end = _step(stepper, space, lane, grow, records, position)
                    has_several |= end >= 0
                    if end < 0:
                        give_up_lane(lanes, lane)
                lanes.begin[lane] = position
                lanes.end[lane] = max(end, position)
        for lane in range(len(batch_z)):
            needs_scalar[first + lane] = needs_scalar_path(lanes, lane)


@leaf
def _step(stepper: Stepper, space: _SearchSpace, lane: int, grow: int, records: Array, position: int) -> int:
    """One lane's step in full. Returns as `append_step` does."""
    lane_distance = space.lane_distance
    member = space.member
    rows = stepper.rows
    contested = stepper.contested
    for unit in range(lane_distance.size):
        lane_distance[unit] = space.distance[unit, lane]
        member[unit] = space.inside[unit, lane] > 0.0
    cut, count, places = contest(lane_distance, rows, member, grow, contested, stepper.spare)
    changes = stepper.changes[
        : settle(lane_distance, rows, member, contested[:count], places, cut, stepper.changes)
    ]
    for event in changes:
        space.inside[abs(event) - 1, lane] = event > 0
    return append_step(records[lane], position, changes)


@leaf
def _measure(factor: Array, design: Array, responses: Array, coef: Array, distance: Array) -> None:
    """`solve` at full rank and then `measure`, in their order of operations."""
    p, n = design.shape
    for j in range(p - 1, -1, -1):
        value = fetch(factor, (j, p))
        for c in range(j + 1, p):
            value = value - fetch(factor, (j, c)) * fetch(coef, c)
        put(coef, j, value)
    for unit in range(n):
        residual = fetch(responses, unit)
        for c in range(p):
            residual = residual - fetch(coef, c) * design[c, unit]
        put(distance, unit, abs(residual))


@leaf
def _find_single_joiner(lanes: Lanes, distance: Array, inside: Array, grow: int) -> None:
    """Note the lanes in which only the nearest outsider moves, and give up those that have no fit."""
    largest = nearest = filled(0.0)
    smallest = second = filled(math.inf)
    for unit in range(len(distance)):
        d = fetch(distance, unit)
        is_inside = fetch(inside, unit)
        # The product carries a NaN from either side into `largest`.
        within = d * is_inside + 0.0 * largest
        without = where(is_inside > 0.0, math.inf, d)
        loser = where(without > smallest, without, smallest)
        largest = where(within <= largest, largest, within)
        nearest = where(without < smallest, unit, nearest)
        smallest = where(without < smallest, without, smallest)
        second = where(loser < second, loser, second)
    regular = (fetch(lanes.rotation, FAILED) == 0.0) & (largest + smallest < math.inf)
    for j in range(lanes.factor.shape[1] - 1):
        regular = regular & (fetch(lanes.factor, (j, j)) > 0.0)
    width = TIE * (1.0 + smallest)
    alone = (filled(grow) == 1.0) & (largest < smallest - width) & (second > smallest + width)
    put(lanes.rotation, FAILED, where(regular, 0.0, 1.0))
    put(lanes.rotation, SINGLE_JOINER, where(regular & alone, nearest, -1.0))


class _Results(NamedTuple):
    """Arrays (step, ..., vector, lane). With the searches last, NumPy's later loops over them are long."""

    rank: Array
    mean_log: Array
    root: Array


def replay(design: Array, values: Array, u: Array, events: Array, steps: Array, m: Array) -> list[Array]:
    """The `rank`, `mean_log` and `root` of `replay.Fits`, and then the searches that need the scalar path."""
    count, c, _ = values.shape
    v = u.shape[1]
    batches = math.ceil(count / WIDTH)
    results = _Results(
        new_vectors(len(m), batches), new_vectors(len(m), v, batches), new_vectors(len(m), c, c, batches)
    )
    needs_scalar = np.empty(count, np.bool_)
    values = np.ascontiguousarray(values)
    u = np.ascontiguousarray(u)
    _replay(
        new_lanes(len(design) + c), new_vectors(v), design, values, u, events, steps, m, results, needs_scalar
    )
    by_search = [np.moveaxis(array.reshape(*array.shape[:-2], -1)[..., :count], -1, 0) for array in results]
    return [by_search[0].astype(np.int64), *by_search[1:], np.flatnonzero(needs_scalar)]


@kernel(allocates=False)
def _replay(
    lanes: Lanes,
    totals: Array,
    design: Array,
    values: Array,
    u: Array,
    events: Array,
    steps: Array,
    wanted: Array,
    results: _Results,
    needs_scalar: Array,
) -> None:
    for first in range(0, len(values), WIDTH):
        batch_values = values[first : first + WIDTH]
        logs = u[first : first + WIDTH]
        records = events[first : first + WIDTH]
        restart(lanes, len(batch_values))
        for j in range(len(totals)):
            put(totals, j, filled(0.0))
        size = slot = 0
        for m in steps:
            if slot == wanted.size:
                break
            if _advance(lanes, records, m - size, logs, totals):
                follow(lanes, design, batch_values, records, m)
            join_single(lanes, design, batch_values)
            add_single(lanes, logs, totals)
            size = m
            if m == wanted[slot]:
                _store(lanes.factor, totals, m, results, slot, first // WIDTH)
                slot += 1
        for lane in range(len(batch_values)):
            needs_scalar[first + lane] = needs_scalar_path(lanes, lane)


@leaf
def _advance(lanes: Lanes, records: Array, grow: int, logs: Array, totals: Array) -> bool:
    """Find each lane's events of the next step. True if any has several, whose logs are then added."""
    has_several = False
    for lane in range(len(records)):
        position = lanes.end[lane]
        event = records[lane, np.uint32(position)]
        if event > 0 and grow == 1:  # leaves come first
            lanes.rotation[SINGLE_JOINER, lane] = event - 1
            lanes.begin[lane] = position + 1
            lanes.end[lane] = position + 1
            continue
        lanes.rotation[SINGLE_JOINER, lane] = -1.0
        lanes.begin[lane] = position
        has_several = True
        grown = 0
        while grown < grow:
            event = records[lane, position]
            sign = 1 if event > 0 else -1
            position = position + 1
            grown += sign
            for j in range(len(totals)):
                totals[j, lane] += sign * logs[lane, j, sign * event - 1]
        lanes.end[lane] = position
    return has_several


@leaf
def _store(factor: Array, totals: Array, m: int, results: _Results, slot: int, vector: int) -> None:
    """Write the rank, the means of u and the residuals' triangular factor of one step of one batch."""
    c = results.root.shape[1]
    p = factor.shape[1] - c
    rank = filled(0.0)
    for j in range(p):
        rank = rank + where(fetch(factor, (j, j)) > 0.0, 1.0, 0.0)
    put(results.rank, (slot, vector), rank)
    for j in range(len(totals)):
        put(results.mean_log, (slot, j, vector), fetch(totals, j) / m)
    for i in range(c):
        length = root(fetch(factor, (p + i, p + i)))
        put(results.root, (slot, i, i, vector), length)
        for j in range(i + 1, c):
            put(results.root, (slot, i, j, vector), length * fetch(factor, (p + i, p + j)))
