"""One step of a search by any distance. `driver.py` runs the whole loop around it."""

from typing import NamedTuple

import numpy as np

from fstensor._jit import Array, leaf, numpy_fallback
from fstensor.forward.selection import TIE, append_step, contest, settle


class Stepper(NamedTuple):
    """The workspace for searches of n units."""

    member: Array  # (n,): the current subset
    changes: Array  # the events of the last step come first
    rows: Array
    contested: Array
    spare: Array


def new_stepper(n: int) -> Stepper:
    rows = np.arange(n, dtype=np.int32)
    return Stepper(np.zeros(n, np.bool_), np.empty(n, np.int32), rows, np.empty(n + 1, np.int32), np.empty(n))


def new_records(starts: Array, room: int) -> Array:
    """Records (search, room) that hold only their first subsets, given as rows (search, size)."""
    events = np.zeros((len(starts), room), dtype=np.int32)
    events[:, : starts.shape[1]] = starts + 1
    return events


@leaf
def begin(stepper: Stepper, record: Array, size: int) -> None:
    """Make the first `size` events of the record the subset."""
    for unit in range(stepper.member.size):
        stepper.member[unit] = False
    for i in range(size):
        stepper.member[record[i] - 1] = True


@leaf
def copy(source: Array, target: Array) -> None:
    """Copy a vector to the start of `target`. In a kernel this compiles far sooner than a slice does."""
    for i in range(source.size):
        target[i] = source[i]


@numpy_fallback(copy)
def _copy_in_numpy(source: Array, target: Array) -> None:
    target[: source.size] = source


@leaf
def _make_finite(distance: Array) -> None:
    for unit in range(distance.size):
        distance[unit] = abs(distance[unit]) if abs(distance[unit]) < 1e300 else 1e300


@numpy_fallback(_make_finite)
def _make_finite_in_numpy(distance: Array) -> None:
    np.fmin(np.abs(distance), 1e300, out=distance)


@leaf
def _is_farther(event: int, other: int, distance: Array) -> bool:
    """Of two units whose distances tie, the later row is the farther."""
    first = np.floor(distance[abs(event) - 1] / TIE + 0.5)
    second = np.floor(distance[abs(other) - 1] / TIE + 0.5)
    return first > second or (first == second and abs(event) > abs(other))


@leaf
def _sort_nearest_first(events: Array, distance: Array) -> None:
    """Shell's sort, which needs no workspace."""
    gap = events.size
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for i in range(gap, events.size):
            event = events[i]
            place = i
            while place >= gap and _is_farther(events[place - gap], event, distance):
                events[place] = events[place - gap]
                place -= gap
            events[place] = event


@numpy_fallback(_sort_nearest_first)
def _sort_in_numpy(events: Array, distance: Array) -> None:
    rows = np.abs(events) - 1
    events[:] = events[np.lexsort((rows, np.floor(distance[rows] / TIE + 0.5)))]


@leaf
def take_step(stepper: Stepper, distance: Array, grow: int, record: Array, position: int, first: int) -> int:
    """Grow the subset to the closest units, write that at `position`, and return the next position.

    Where several join, the nearest is written first, so that the record also has every size between.
    `distance` (n,) is non-negative and about 1 for a typical unit; NaN is changed to remote. A record
    that is full is cut back to its `first` events and the result is −1: go on to the next search.
    """
    _make_finite(distance)
    cut, count, places = contest(
        distance, stepper.rows, stepper.member, grow, stepper.contested, stepper.spare
    )
    count = settle(
        distance, stepper.rows, stepper.member, stepper.contested[:count], places, cut, stepper.changes
    )
    if grow > 1:
        _sort_nearest_first(stepper.changes[:count], distance)
    return write_step(record, position, stepper.changes[:count], first)


@leaf
def write_step(record: Array, position: int, changes: Array, first: int) -> int:
    """Write a step's events, and return the next position; or cut a full record back, as `take_step` does."""
    position = append_step(record, position, changes)
    if position < 0:
        for i in range(first, record.size):
            record[i] = 0
    return position


@leaf
def list_members(member: Array, rows: Array) -> None:
    """Put the members' rows first in `rows`, which has room for one more than all."""
    count = 0
    for unit in range(member.size):
        rows[count] = unit
        count += 1 if member[unit] else 0


@numpy_fallback(list_members)
def _list_members_in_numpy(member: Array, rows: Array) -> None:
    (inside,) = member.nonzero()
    rows[: inside.size] = inside
