"""The factorisations of many small searches side by side, so that one instruction serves several.

The last axis of each array is the lane. A lane does the arithmetic of `factor.py` in the same order, and so
gets the same bits. One that would need its factor rebuilt is spoiled, and its search is run again alone.
"""

from typing import NamedTuple

import numpy as np

from fstensor._jit import Array, leaf
from fstensor._jit.vectors import WIDTH, fetch, filled, gather, new_vectors, put, where
from fstensor.linalg.factor import LEAST_SHARE, NEGLIGIBLE, SPARE_ROWS, most_removals

# Rows of `Lanes.rotation`: the weight of the working row, whether the lane is spoiled, the unit that joins
# alone or −1, and the lane's search, which for a spare lane is the last.
_WEIGHT, FAILED, LONE, _SEARCH = range(4)
# Fewer searches do not repay the compiling, and larger ones vectorise well alone.
_LEAST_SEARCHES, _MOST_UNITS, _MOST_COLUMNS = 512, 100, 12


class Lanes(NamedTuple):
    factor: Array
    rotation: Array
    begin: Array  # where each lane's current step begins in its record, and ends
    end: Array
    cursor: Array
    waiting: Array


def pays(searches: int, n: int, k: int) -> bool:
    return searches >= _LEAST_SEARCHES and n <= _MOST_UNITS and k <= _MOST_COLUMNS


def new_lanes(k: int) -> Lanes:
    return Lanes(new_vectors(k + SPARE_ROWS, k), new_vectors(4), *np.empty((4, WIDTH), np.int64))


@leaf
def restart(lanes: Lanes, searches: int) -> None:
    for lane in range(lanes.end.size):
        lanes.end[lane], lanes.rotation[FAILED, lane] = 0, 0.0
        lanes.rotation[LONE, lane], lanes.rotation[_SEARCH, lane] = -1.0, min(lane, searches - 1)
    for i in range(lanes.factor.shape[0]):
        for j in range(lanes.factor.shape[1]):
            put(lanes.factor, (i, j), filled(0.0))


@leaf
def spoil(lanes: Lanes, lane: int) -> None:
    lanes.rotation[FAILED, lane] = 1.0


@leaf
def is_spoiled(lanes: Lanes, lane: int) -> bool:
    return lanes.rotation[FAILED, lane] != 0.0


@leaf
def join_lone(lanes: Lanes, design: Array, values: Array) -> None:
    """Add the units that join alone, as most do. `values` is (lane, column, unit)."""
    (p, n), c, row = design.shape, values.shape[1], lanes.factor.shape[1] + 1
    lone = fetch(lanes.rotation, LONE)
    unit, first = where(lone < 0.0, 0.0, lone), fetch(lanes.rotation, _SEARCH) * (c * n)
    for j in range(p):
        put(lanes.factor, (row, j), gather(design[j], unit))
    for j in range(c):
        put(lanes.factor, (row, p + j), gather(values, first + unit + j * n))
    put(lanes.rotation, _WEIGHT, where(lone < 0.0, 0.0, 1.0))
    _rotate_in(lanes.factor, lanes.rotation)


@leaf
def add_lone(lanes: Lanes, values: Array, totals: Array) -> None:
    """Add to `totals` (column, lane) the values of the units that join alone."""
    (_, c, n), lone = values.shape, fetch(lanes.rotation, LONE)
    first = fetch(lanes.rotation, _SEARCH) * (c * n) + where(lone < 0.0, 0.0, lone)
    for j in range(c):
        put(totals, j, fetch(totals, j) + where(lone < 0.0, 0.0, gather(values, first + j * n)))


@leaf
def follow(lanes: Lanes, design: Array, values: Array, events: Array, size: int) -> None:
    """Apply each lane's events from `begin` to `end`, joins first. `values` is (lane, column, unit)."""
    factor, weight, waiting, p = lanes.factor, lanes.rotation[_WEIGHT], lanes.waiting, len(design)
    row, removals = factor[factor.shape[1] + 1], factor[factor.shape[1] + 2, 0]
    for sign in (1, -1):
        count = 0
        for lane in range(len(values)):
            waiting[count], lanes.cursor[lane] = lane, lanes.begin[lane]
            count += lanes.end[lane] > lanes.begin[lane]
        while count:
            put(lanes.rotation, _WEIGHT, filled(0.0))
            before, count, loaded = count, 0, False
            for place in range(before):
                lane = np.uint32(waiting[place])  # type: ignore[assignment]
                position, end = lanes.cursor[lane], lanes.end[lane]
                while position < end and sign * events[lane, np.uint32(position)] < 0:
                    position += 1
                if position == end:
                    continue
                unit = np.uint32(abs(events[lane, np.uint32(position)]) - 1)
                for j in range(p):
                    row[j, lane] = design[j, unit]
                for j in range(values.shape[1]):
                    row[p + j, lane] = values[lane, j, unit]
                weight[lane], lanes.cursor[lane], waiting[count], loaded = sign, position + 1, lane, True
                count += position + 1 < end
                removals[lane] += sign < 0
                if removals[lane] > most_removals(size):
                    lanes.rotation[FAILED, lane] = 1.0
            if loaded:
                _rotate_in(factor, lanes.rotation)


@leaf
def _rotate_in(factor: Array, rotation: Array) -> None:
    """`factor.rotate_in` without branches. A lane of weight 0 is left as it is."""
    k = factor.shape[1]
    weight, failures = fetch(rotation, _WEIGHT), fetch(rotation, FAILED)
    for j in range(k):
        x, before, peak = fetch(factor, (k + 1, j)), fetch(factor, (j, j)), fetch(factor, (k, j))
        gain = weight * x * x
        idle = (weight == 0.0) | ((before == 0.0) & (abs(gain) <= NEGLIGIBLE**2))
        after = where(idle, before, before + gain)
        failed = ((before == 0.0) & (weight < 0.0)) | ~(after >= LEAST_SHARE * peak)
        inverse = 1.0 / after
        keep, take = where(idle, 1.0, before * inverse), where(idle, 0.0, weight * x * inverse)
        weight, x, failures = weight * keep, where(idle, 0.0, x), where(failed & ~idle, 1.0, failures)
        put(factor, (j, j), after)
        put(factor, (k, j), where(after > peak, after, peak))
        for c in range(j + 1, k):
            value, entry = fetch(factor, (k + 1, c)), fetch(factor, (j, c))
            put(factor, (k + 1, c), value - x * entry)
            put(factor, (j, c), keep * entry + take * value)
    put(rotation, FAILED, failures)
