"""Many small regression searches in step with each other, one to a vector lane.

Most steps add the nearest outsider and no more, which all lanes find together. The others go to `selection`.
"""

import math

import numpy as np

from fstensor.engine.compiling import Array, kernel, leaf
from fstensor.engine.linear.lanes import WIDTH, Lanes, follow, is_spoiled, new_lanes, restart, spoil
from fstensor.engine.stepping.plain import Stepper, new_stepper
from fstensor.engine.stepping.selection import append_step, contest, settle, tie_width


def search(design: Array, z: Array, steps: Array, events: Array) -> Array:
    """Complete the records, which hold their starts. Returns the searches that must be run alone instead."""
    p, n = design.shape
    spoiled, by_unit, by_lane = np.empty(len(z), np.bool_), np.zeros((3, n, WIDTH)), np.empty((p + 4, WIDTH))
    members = np.empty((WIDTH, n), np.bool_)
    _search(
        new_lanes(p + 1),
        new_stepper(n),
        by_unit,
        by_lane,
        members,
        np.empty(n),
        design,
        z,
        steps,
        events,
        spoiled,
    )
    return np.flatnonzero(spoiled)


@kernel(allocates=False)
def _search(
    lanes: Lanes,
    stepper: Stepper,
    by_unit: Array,
    by_lane: Array,
    members: Array,
    own: Array,
    design: Array,
    z: Array,
    steps: Array,
    events: Array,
    spoiled: Array,
) -> None:
    responses, distance, inside = by_unit[0], by_unit[1], by_unit[2]
    (p, n), edge = design.shape, by_lane[:4]
    for first in range(0, len(z), WIDTH):
        values, records = z[first : first + WIDTH], events[first : first + WIDTH]
        restart(lanes)
        for lane in range(len(values)):
            for unit in range(n):
                responses[unit, lane], inside[unit, lane], members[lane, unit] = (
                    values[lane, 0, unit],
                    0.0,
                    False,
                )
            for event in records[lane, : steps[0]]:
                inside[event - 1, lane], members[lane, event - 1] = 1.0, True
            lanes.begin[lane], lanes.end[lane] = 0, steps[0]
        for step in range(1, steps.size):
            follow(lanes, design, values, records, steps[step - 1])
            _measure(lanes.factor, design, responses, by_lane[4:], distance)
            _find_edge(distance, inside, edge)
            grow = steps[step] - steps[step - 1]
            for lane in range(len(values)):
                position = lanes.begin[lane] = lanes.end[lane]
                largest, smallest, second = edge[0, lane], edge[1, lane], edge[2, lane]
                regular = position < records.shape[1] and largest + smallest < math.inf
                for j in range(p):
                    regular &= lanes.factor[j, j, lane] > 0.0
                if is_spoiled(lanes, lane) or not regular:
                    spoil(lanes, lane)
                elif (
                    grow == 1
                    and largest < smallest - tie_width(smallest)
                    and second > smallest + tie_width(smallest)
                ):
                    unit = np.uint32(edge[3, lane])  # type: ignore[assignment]
                    inside[unit, lane], members[lane, unit] = 1.0, True
                    records[lane, position], lanes.end[lane] = unit + 1, position + 1
                else:
                    for unit in range(n):
                        own[unit] = distance[unit, lane]
                    rows, member, contested = stepper.rows, members[lane], stepper.contested
                    cut, count, places = contest(own, rows, member, grow, contested, stepper.spare)
                    changes = stepper.changes[
                        : settle(own, rows, member, contested[:count], places, cut, stepper.changes)
                    ]
                    for event in changes:
                        inside[abs(event) - 1, lane] = event > 0
                    end = append_step(records[lane], position, changes)
                    lanes.end[lane] = max(end, position)
                    if end < 0:
                        spoil(lanes, lane)
        for lane in range(len(values)):
            spoiled[first + lane] = is_spoiled(lanes, lane)


@leaf
def _measure(factor: Array, design: Array, responses: Array, coef: Array, distance: Array) -> None:
    """`solve` at full rank and then `measure`, in their order of operations."""
    (p, n), width = design.shape, coef.shape[1]
    for j in range(p - 1, -1, -1):
        for lane in range(width):
            coef[j, lane] = factor[j, p, lane]
        for c in range(j + 1, p):
            for lane in range(width):
                coef[j, lane] -= factor[j, c, lane] * coef[c, lane]
    for unit in range(n):
        part, source = distance[unit], responses[unit]
        for c in range(0, p, 2):
            x, other = design[c, unit], design[c + 1, unit] if c + 1 < p else 0.0
            first, second = coef[c], coef[min(c + 1, p - 1)]
            if c == 0:
                for lane in range(width):
                    part[lane] = (source[lane] - first[lane] * x) - second[lane] * other
            else:
                for lane in range(width):
                    part[lane] = (part[lane] - first[lane] * x) - second[lane] * other


@leaf
def _find_edge(distance: Array, inside: Array, edge: Array) -> None:
    """Drop the signs. Find the largest distance inside, the two smallest outside, and the nearest unit."""
    largest, smallest, second, nearest = edge[0], edge[1], edge[2], edge[3]
    for lane in range(largest.size):
        largest[lane], smallest[lane], second[lane] = 0.0, math.inf, math.inf
    for unit in range(len(distance)):
        own, flags = distance[unit], inside[unit]
        for lane in range(largest.size):
            d, held, most, least, runner_up, row = (
                abs(own[lane]),
                flags[lane],
                largest[lane],
                smallest[lane],
                second[lane],
                nearest[lane],
            )
            # The product carries a NaN from either side into `largest`.
            within, without = d * held + 0.0 * most, math.inf if held else d
            loser = without if without > least else least
            own[lane], largest[lane] = d, most if within <= most else within
            smallest[lane], nearest[lane] = (
                without if without < least else least,
                unit if without < least else row,
            )
            second[lane] = loser if loser < runner_up else runner_up
