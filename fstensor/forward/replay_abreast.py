"""Rank, mean_log and root along many small recorded searches, one to a vector lane."""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array, kernel, leaf
from fstensor._jit.vectors import WIDTH, fetch, filled, new_vectors, put, root, where
from fstensor.linalg.lanes import (
    LONE,
    Lanes,
    add_lone,
    follow,
    is_spoiled,
    join_lone,
    new_lanes,
    restart,
)


class _Found(NamedTuple):
    """Arrays (step, ..., vector, lane). With the searches last, NumPy's later loops over them are long."""

    rank: Array
    mean_log: Array
    root: Array


def replay_abreast(
    design: Array, values: Array, u: Array, events: Array, steps: Array, m: Array
) -> list[Array]:
    """Those three fields of `Fits`, and then the searches that must be replayed alone instead."""
    (count, c, _), v = values.shape, u.shape[1]
    found = _Found(*(new_vectors(len(m), *own, math.ceil(count / WIDTH)) for own in ((), (v,), (c, c))))
    spoiled, values, u = np.empty(count, np.bool_), np.ascontiguousarray(values), np.ascontiguousarray(u)
    _replay(new_lanes(len(design) + c), new_vectors(v), design, values, u, events, steps, m, found, spoiled)
    rank, *others = (np.moveaxis(one.reshape(*one.shape[:-2], -1)[..., :count], -1, 0) for one in found)
    return [rank.astype(np.int64), *others, np.flatnonzero(spoiled)]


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
    found: _Found,
    spoiled: Array,
) -> None:
    for first in range(0, len(values), WIDTH):
        own, logs, records = (
            values[first : first + WIDTH],
            u[first : first + WIDTH],
            events[first : first + WIDTH],
        )
        restart(lanes, len(own))
        for j in range(len(totals)):
            put(totals, j, filled(0.0))
        size = slot = 0
        for m in steps:
            if slot == wanted.size:
                break
            if _advance(lanes, records, m - size, logs, totals):
                follow(lanes, design, own, records, m)
            join_lone(lanes, design, own)
            add_lone(lanes, logs, totals)
            size = m
            if m == wanted[slot]:
                _store(lanes.factor, totals, m, found, slot, first // WIDTH)
                slot += 1
        for lane in range(len(own)):
            spoiled[first + lane] = is_spoiled(lanes, lane)


@leaf
def _advance(lanes: Lanes, records: Array, grow: int, logs: Array, totals: Array) -> bool:
    """Find each lane's events of the next step. True if any has several, whose logs are then added."""
    several = False
    for lane in range(len(records)):
        position = lanes.end[lane]
        event = records[lane, np.uint32(position)]
        if event > 0 and grow == 1:  # leaves come first
            lanes.rotation[LONE, lane], lanes.begin[lane], lanes.end[lane] = (
                event - 1,
                position + 1,
                position + 1,
            )
            continue
        lanes.rotation[LONE, lane], lanes.begin[lane], several, grown = -1.0, position, True, 0
        while grown < grow:
            event = records[lane, position]
            sign, position = 1 if event > 0 else -1, position + 1
            grown += sign
            for j in range(len(totals)):
                totals[j, lane] += sign * logs[lane, j, sign * event - 1]
        lanes.end[lane] = position
    return several


@leaf
def _store(factor: Array, totals: Array, m: int, found: _Found, slot: int, vector: int) -> None:
    c = found.root.shape[1]
    p, rank = factor.shape[1] - c, filled(0.0)
    for j in range(p):
        rank = rank + where(fetch(factor, (j, j)) > 0.0, 1.0, 0.0)
    put(found.rank, (slot, vector), rank)
    for j in range(len(totals)):
        put(found.mean_log, (slot, j, vector), fetch(totals, j) / m)
    for i in range(c):
        length = root(fetch(factor, (p + i, p + i)))
        put(found.root, (slot, i, i, vector), length)
        for j in range(i + 1, c):
            put(found.root, (slot, i, j, vector), length * fetch(factor, (p + i, p + j)))
