"""Many small regression searches in step with each other, one to a vector lane.

Most steps add the nearest outsider and no more, which all lanes find together. The others go to `selection`.
"""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array, kernel, leaf
from fstensor._jit.vectors import WIDTH, fetch, filled, new_vectors, put, where
from fstensor.forward.plain import Stepper, new_stepper
from fstensor.forward.selection import TIE, append_step, contest, settle
from fstensor.linalg.lanes import (
    FAILED,
    LONE,
    Lanes,
    follow,
    is_spoiled,
    join_lone,
    new_lanes,
    restart,
    spoil,
)


class _Space(NamedTuple):
    """Vectors, but for the last two, which hold one lane's units."""

    responses: Array
    distance: Array
    inside: Array
    coef: Array
    own: Array
    member: Array


def search(design: Array, z: Array, steps: Array, events: Array) -> Array:
    """Complete the records, which hold their starts. Returns the searches that must be run alone instead."""
    (p, n), spoiled = design.shape, np.empty(len(z), np.bool_)
    space = _Space(*new_vectors(3, n), new_vectors(p), np.empty(n), np.empty(n, np.bool_))  # type: ignore[call-arg]
    _search(new_lanes(p + 1), new_stepper(n), space, design, np.ascontiguousarray(z), steps, events, spoiled)
    return np.flatnonzero(spoiled)


@kernel(allocates=False)
def _search(
    lanes: Lanes,
    stepper: Stepper,
    space: _Space,
    design: Array,
    z: Array,
    steps: Array,
    events: Array,
    spoiled: Array,
) -> None:
    lone, inside = lanes.rotation[LONE], space.inside
    for first in range(0, len(z), WIDTH):
        values, records = z[first : first + WIDTH], events[first : first + WIDTH]
        restart(lanes, len(values))
        for lane in range(len(values)):
            for unit in range(len(inside)):
                space.responses[unit, lane], inside[unit, lane] = values[lane, 0, unit], 0.0
            for event in records[lane, : steps[0]]:
                inside[event - 1, lane] = 1.0
            lanes.begin[lane], lanes.end[lane] = 0, steps[0]
        several = True
        for step in range(1, steps.size):
            if several:
                follow(lanes, design, values, records, steps[step - 1])
            join_lone(lanes, design, values)
            _measure(lanes.factor, design, space.responses, space.coef, space.distance)
            grow, several = steps[step] - steps[step - 1], False
            _find_lone(lanes, space.distance, inside, grow)
            for lane in range(len(values)):
                position = lanes.end[lane]
                if lone[lane] >= 0.0 and position < records.shape[1]:
                    row = np.uint32(lone[lane])
                    inside[row, lane], records[lane, np.uint32(position)] = 1.0, row + 1
                    position = end = position + 1
                else:
                    end = (
                        -1
                        if is_spoiled(lanes, lane)
                        else _step(stepper, space, lane, grow, records, position)
                    )
                    several |= end >= 0
                    if end < 0:
                        spoil(lanes, lane)
                lanes.begin[lane], lanes.end[lane] = position, max(end, position)
        for lane in range(len(values)):
            spoiled[first + lane] = is_spoiled(lanes, lane)


@leaf
def _step(stepper: Stepper, space: _Space, lane: int, grow: int, records: Array, position: int) -> int:
    """One lane's step in full. Returns as `append_step` does."""
    own, member, rows, contested = space.own, space.member, stepper.rows, stepper.contested
    for unit in range(own.size):
        own[unit], member[unit] = space.distance[unit, lane], space.inside[unit, lane] > 0.0
    cut, count, places = contest(own, rows, member, grow, contested, stepper.spare)
    changes = stepper.changes[: settle(own, rows, member, contested[:count], places, cut, stepper.changes)]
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
        left = fetch(responses, unit)
        for c in range(p):
            left = left - fetch(coef, c) * design[c, unit]
        put(distance, unit, abs(left))


@leaf
def _find_lone(lanes: Lanes, distance: Array, inside: Array, grow: int) -> None:
    """Note where the nearest outsider joins and no other moves, and spoil the lanes that have no fit."""
    largest = nearest = filled(0.0)
    smallest = second = filled(math.inf)
    for unit in range(len(distance)):
        d, held = fetch(distance, unit), fetch(inside, unit)
        # The product carries a NaN from either side into `largest`.
        within, without = d * held + 0.0 * largest, where(held > 0.0, math.inf, d)
        loser = where(without > smallest, without, smallest)
        largest, nearest = where(within <= largest, largest, within), where(without < smallest, unit, nearest)
        smallest, second = where(without < smallest, without, smallest), where(loser < second, loser, second)
    regular = (fetch(lanes.rotation, FAILED) == 0.0) & (largest + smallest < math.inf)
    for j in range(lanes.factor.shape[1] - 1):
        regular = regular & (fetch(lanes.factor, (j, j)) > 0.0)
    width = TIE * (1.0 + smallest)
    alone = (filled(grow) == 1.0) & (largest < smallest - width) & (second > smallest + width)
    put(lanes.rotation, FAILED, where(regular, 0.0, 1.0))
    put(lanes.rotation, LONE, where(regular & alone, nearest, -1.0))
