"""The factorisations of many small searches side by side, so that one instruction serves several.

The last axis of each array is the lane. A lane does the arithmetic of `factor.py` in the same order, and so
gets the same bits. One that would need its factor rebuilt is spoiled, and its search is run again alone.
"""

from typing import NamedTuple

import numpy as np

from fstensor.engine.compiling import Array, leaf
from fstensor.engine.linear.factor import LEAST_SHARE, NEGLIGIBLE, SPARE_ROWS, most_removals

WIDTH = 128
# Fewer searches do not repay the compiling, and larger ones vectorise well alone.
_LEAST_SEARCHES, _MOST_UNITS, _MOST_COLUMNS = 512, 100, 12


class Lanes(NamedTuple):
    factor: Array
    rotation: Array  # (5, lane): the weight, the entry being cleared, the shares kept and taken, and failure
    begin: Array  # where each lane's current step begins in its record, and ends
    end: Array
    cursor: Array
    waiting: Array


def pays(searches: int, n: int, k: int) -> bool:
    return searches >= _LEAST_SEARCHES and n <= _MOST_UNITS and k <= _MOST_COLUMNS


def new_lanes(k: int) -> Lanes:
    return Lanes(np.empty((k + SPARE_ROWS, k, WIDTH)), np.empty((5, WIDTH)), *np.empty((4, WIDTH), np.int64))


@leaf
def restart(lanes: Lanes) -> None:
    for lane in range(lanes.end.size):
        lanes.end[lane], lanes.rotation[4, lane] = 0, 0.0
    for i in range(lanes.factor.shape[0]):
        for j in range(lanes.factor.shape[1]):
            for lane in range(lanes.end.size):
                lanes.factor[i, j, lane] = 0.0


@leaf
def spoil(lanes: Lanes, lane: int) -> None:
    lanes.rotation[4, lane] = 1.0


@leaf
def is_spoiled(lanes: Lanes, lane: int) -> bool:
    return lanes.rotation[4, lane] != 0.0


@leaf
def follow(lanes: Lanes, design: Array, values: Array, events: Array, size: int) -> None:
    """Apply each lane's events from `begin` to `end`, joins first. `values` is (lane, column, unit)."""
    factor, weight, waiting, p = lanes.factor, lanes.rotation[0], lanes.waiting, len(design)
    row, removals = factor[factor.shape[1] + 1], factor[factor.shape[1] + 2, 0]
    for sign in (1, -1):
        count = 0
        for lane in range(len(values)):
            waiting[count], lanes.cursor[lane] = lane, lanes.begin[lane]
            count += lanes.end[lane] - lanes.begin[lane] > (sign < 0)  # a lone event is a join
        while count:
            for lane in range(weight.size):
                weight[lane] = 0.0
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
                    lanes.rotation[4, lane] = 1.0
            if loaded:
                _rotate_in(factor, lanes.rotation)


@leaf
def _rotate_in(factor: Array, rotation: Array) -> None:
    """`factor.rotate_in` without branches. A lane of weight 0 is left as it is."""
    k = factor.shape[1]
    weights, entries, keeps, takes, failures = rotation[0], rotation[1], rotation[2], rotation[3], rotation[4]
    for j in range(k):
        pivots, peaks, given = factor[j, j], factor[k, j], factor[k + 1, j]
        for lane in range(pivots.size):
            x, before, weight, peak = given[lane], pivots[lane], weights[lane], peaks[lane]
            gain = weight * x * x
            idle = (weight == 0.0) | ((before == 0.0) & (abs(gain) <= NEGLIGIBLE**2))
            after = before if idle else before + gain
            failed = ((before == 0.0) & (weight < 0.0)) | (not after >= LEAST_SHARE * peak)
            inverse = 1.0 / after
            keep, take = 1.0 if idle else before * inverse, 0.0 if idle else weight * x * inverse
            failures[lane] += 1.0 if failed & (not idle) else 0.0
            pivots[lane], peaks[lane] = after, after if after > peak else peak
            weights[lane], entries[lane], keeps[lane], takes[lane] = (
                weight * keep,
                0.0 if idle else x,
                keep,
                take,
            )
        for c in range(j + 1, k):
            upper, row = factor[j, c], factor[k + 1, c]
            for lane in range(upper.size):
                value, entry = row[lane], upper[lane]
                row[lane], upper[lane] = (
                    value - entries[lane] * entry,
                    keeps[lane] * entry + takes[lane] * value,
                )
