"""The factorisations of many small searches side by side, so that one instruction serves several.

The last axis of each array is the lane. A lane does the arithmetic of `factor.py` in the same order, and so
gets the same bits. One that would need its factor rebuilt is given up, and its search takes the scalar path.
"""

from typing import NamedTuple

import numpy as np

from fstensor._jit import Array, leaf
from fstensor._jit.vectors import WIDTH, fetch, filled, gather, new_vectors, put, where
from fstensor.linalg.factor import LEAST_SHARE, NEGLIGIBLE, SPARE_ROWS, most_removals

# Rows of `Lanes.rotation`: the weight of the working row, whether the lane is given up, the unit that joins
# alone or −1, and the lane's search, which for a spare lane is the last.
_WEIGHT, FAILED, SINGLE_JOINER, _SEARCH = range(4)
# Fewer searches do not repay the compiling, and larger ones vectorise well alone.
_LEAST_SEARCHES = 512
_MOST_UNITS = 100
_MOST_COLUMNS = 12


class Lanes(NamedTuple):
    """The factors of one SIMD batch, and its place in each search's record."""

    factor: Array
    rotation: Array
    begin: Array  # where each lane's current step begins in its record, and ends
    end: Array
    cursor: Array
    waiting: Array


def is_worthwhile(searches: int, n: int, k: int) -> bool:
    """Whether so many searches of n units and k columns are quicker in SIMD batches."""
    return searches >= _LEAST_SEARCHES and n <= _MOST_UNITS and k <= _MOST_COLUMNS


def new_lanes(k: int) -> Lanes:
    return Lanes(new_vectors(k + SPARE_ROWS, k), new_vectors(4), *np.empty((4, WIDTH), np.int64))


@leaf
def restart(lanes: Lanes, searches: int) -> None:
    """Empty the factors for a new batch of so many searches."""
    for lane in range(lanes.end.size):
        lanes.end[lane] = 0
        lanes.rotation[FAILED, lane] = 0.0
        lanes.rotation[SINGLE_JOINER, lane] = -1.0
        lanes.rotation[_SEARCH, lane] = min(lane, searches - 1)
    for i in range(lanes.factor.shape[0]):
        for j in range(lanes.factor.shape[1]):
            put(lanes.factor, (i, j), filled(0.0))


@leaf
def give_up_lane(lanes: Lanes, lane: int) -> None:
    lanes.rotation[FAILED, lane] = 1.0


@leaf
def needs_scalar_path(lanes: Lanes, lane: int) -> bool:
    return lanes.rotation[FAILED, lane] != 0.0


@leaf
def join_single(lanes: Lanes, design: Array, values: Array) -> None:
    """Add the units that join alone, as most do. `values` is (lane, column, unit)."""
    p, n = design.shape
    c = values.shape[1]
    row = lanes.factor.shape[1] + 1
    joiner = fetch(lanes.rotation, SINGLE_JOINER)
    unit = where(joiner < 0.0, 0.0, joiner)
    first = fetch(lanes.rotation, _SEARCH) * (c * n)
    for j in range(p):
        put(lanes.factor, (row, j), gather(design[j], unit))
    for j in range(c):
        put(lanes.factor, (row, p + j), gather(values, first + unit + j * n))
    put(lanes.rotation, _WEIGHT, where(joiner < 0.0, 0.0, 1.0))
    _rotate_in(lanes.factor, lanes.rotation)


@leaf
def add_single(lanes: Lanes, values: Array, totals: Array) -> None:
    """Add to `totals` (column, lane) the values of the units that join alone."""
    _, c, n = values.shape
    joiner = fetch(lanes.rotation, SINGLE_JOINER)
    first = fetch(lanes.rotation, _SEARCH) * (c * n) + where(joiner < 0.0, 0.0, joiner)
    for j in range(c):
        put(totals, j, fetch(totals, j) + where(joiner < 0.0, 0.0, gather(values, first + j * n)))


@leaf
def follow(lanes: Lanes, design: Array, values: Array, events: Array, size: int) -> None:
    """Apply each lane's events from `begin` to `end`, joins first. `values` is (lane, column, unit)."""
    factor = lanes.factor
    weight = lanes.rotation[_WEIGHT]
    waiting = lanes.waiting
    p = len(design)
    row = factor[factor.shape[1] + 1]
    removals = factor[factor.shape[1] + 2, 0]
    for sign in (1, -1):
        count = 0
        for lane in range(len(values)):
            waiting[count] = lane
            lanes.cursor[lane] = lanes.begin[lane]
            count += lanes.end[lane] > lanes.begin[lane]
        while count:
            put(lanes.rotation, _WEIGHT, filled(0.0))
            before = count
            count = 0
            loaded = False
            for place in range(before):
                lane = np.uint32(waiting[place])  # type: ignore[assignment]
                position = lanes.cursor[lane]
                end = lanes.end[lane]
                while position < end and sign * events[lane, np.uint32(position)] < 0:
                    position += 1
                if position == end:
                    continue
                unit = np.uint32(abs(events[lane, np.uint32(position)]) - 1)
                for j in range(p):
                    row[j, lane] = design[j, unit]
                for j in range(values.shape[1]):
                    row[p + j, lane] = values[lane, j, unit]
                weight[lane] = sign
                lanes.cursor[lane] = position + 1
                waiting[count] = lane
                loaded = True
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
    weight = fetch(rotation, _WEIGHT)
    failures = fetch(rotation, FAILED)
    for j in range(k):
        x = fetch(factor, (k + 1, j))
        before = fetch(factor, (j, j))
        peak = fetch(factor, (k, j))
        gain = weight * x * x
        idle = (weight == 0.0) | ((before == 0.0) & (abs(gain) <= NEGLIGIBLE**2))
        after = where(idle, before, before + gain)
        failed = ((before == 0.0) & (weight < 0.0)) | ~(after >= LEAST_SHARE * peak)
        inverse = 1.0 / after
        keep = where(idle, 1.0, before * inverse)
        take = where(idle, 0.0, weight * x * inverse)
        weight = weight * keep
        x = where(idle, 0.0, x)
        failures = where(failed & ~idle, 1.0, failures)
        put(factor, (j, j), after)
        put(factor, (k, j), where(after > peak, after, peak))
        for c in range(j + 1, k):
            value = fetch(factor, (k + 1, c))
            entry = fetch(factor, (j, c))
            put(factor, (k + 1, c), value - x * entry)
            put(factor, (j, c), keep * entry + take * value)
    put(rotation, FAILED, failures)
