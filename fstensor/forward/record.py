"""The compact record of a search: who joined and who left, in order.

An event is row + 1 for a join and −(row + 1) for a leave; zeros pad the end. Within a step the leaves
come first, so the subset of step m is the state at which the running size first reaches m.
"""

from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, numpy_fallback
from fstensor.forward.plain import copy

# With step="auto", each step adds this share of the nearer of m and n − m.
_AUTO_SHARE = 0.02


class Searches(NamedTuple):
    """Recorded searches, and the steps at which they are to be examined."""

    events: Array  # (search, event)
    steps: Array  # every subset size that they visit
    m: Array  # the sizes to examine, increasing

    def new_results(self, *shape: int, wanted: bool = True) -> Array:
        """NaN of shape (search, step, *shape), to be filled in. Results not `wanted` get no steps."""
        return np.full((len(self.events), len(self.m) if wanted else 0, *shape), np.nan)


def schedule(first: int, n: int, step: int | str) -> Array:
    """The subset sizes that a search visits."""
    if isinstance(step, int):
        return np.append(np.arange(first, n, step), n)
    sizes = [first]
    while sizes[-1] < n:
        sizes.append(sizes[-1] + max(1, int(_AUTO_SHARE * min(sizes[-1], n - sizes[-1]))))
    return np.array(sizes)


@kernel(allocates=False)
def advance(events: Array, position: int, size: int, target: int, member: Array) -> int:
    """Replay from `position`, where the subset has `size` units, to the step of size `target`."""
    while size < target:
        event = events[position]
        member[abs(event) - 1] = event > 0
        size += 1 if event > 0 else -1
        position += 1
    return position


@leaf
def update_sum(values: Array, events: Array, total: Array) -> None:
    """Add to `total` (v,) the `values` (v, n) of the units that join, and subtract those that leave."""
    for event in events:
        for j in range(total.size):
            total[j] += values[j, event - 1] if event > 0 else -values[j, -event - 1]


@kernel(allocates=False)
def _fill_subsets(events: Array, m: Array, subsets: Array) -> None:
    for search in range(events.shape[0]):
        position = size = ZERO
        for step in range(m.size):
            if step:
                copy(subsets[search, step - 1], subsets[search, step])
            position = advance(events[search], position, size, m[step], subsets[search, step])
            size = m[step]


def subsets(events: Array, m: Array, n: int) -> Array:
    """Membership (search, step, unit) at the increasing sizes `m`."""
    membership = np.zeros((len(events), len(m), n), dtype=np.bool_)
    _fill_subsets(events, m, membership)
    return membership


def event_steps(events: Array, steps: Array) -> Array:
    """The step at which each event happened, along the last axis."""
    change = np.sign(events)
    reached = np.maximum.accumulate(np.cumsum(change, axis=-1), axis=-1)
    reached_before = np.concatenate([np.zeros_like(reached[..., :1]), reached[..., :-1]], axis=-1)
    return steps[np.minimum(np.searchsorted(steps, reached_before, side="right"), len(steps) - 1)]


def entry_steps(events: Array, steps: Array) -> Array:
    """The step (search, unit) at which each unit last joined."""
    entry = np.zeros((len(events), steps[-1]), dtype=np.int32)
    search, position = np.nonzero(events > 0)
    np.maximum.at(
        entry,
        (search, events[search, position] - 1),
        event_steps(events, steps)[search, position].astype(np.int32),
    )
    return entry


def is_complete(events: Array, n: int) -> Array:
    """Whether each record reaches m = n. One that outgrew its room holds only its start."""
    return np.sign(events).sum(axis=-1) == n


def widened(events: Array, room: int) -> Array:
    """The records padded to at least `room` events."""
    padded = np.zeros((*events.shape[:-1], max(room, events.shape[-1])), events.dtype)
    padded[..., : events.shape[-1]] = events
    return padded


@kernel(allocates=False)
def _all_sound(events: Array, steps: Array, member: Array) -> bool:
    """The loop of `is_sound`. `member` (n,) is scratch space."""
    for record in events:
        for unit in range(member.size):
            member[unit] = False
        size = step = length = 0
        for event in record:
            if event == 0:
                break
            if (
                step == steps.size
                or abs(np.int64(event)) > member.size
                or member[abs(event) - 1] == (event > 0)
            ):
                return False
            member[abs(event) - 1] = event > 0
            size = size + (1 if event > 0 else -1)
            length = length + 1
            step += size == steps[step]
        for event in record[length:]:
            if event != 0:
                return False
        if step < steps.size and not (step == 1 and length == steps[0]):
            return False
    return True


@numpy_fallback(_all_sound)
def _all_sound_in_numpy(events: Array, steps: Array, member: Array) -> Any:
    """Passes whole searches, in which each unit joins and leaves by turns. Any doubt goes to the loop."""
    for record in events.astype(np.int64):
        moves = record[: np.count_nonzero(record)]
        units = np.abs(moves)
        sizes = np.cumsum(np.sign(moves))
        if not moves.size or units.min() < 1 or units.max() > member.size:
            return NotImplemented
        order = np.argsort(units, kind="stable")
        inside = np.cumsum(np.sign(moves[order])) - (units[order] - 1)  # the units before have all joined
        ends_once = sizes[-1] == member.size > sizes[:-1].max(initial=0)
        if not (ends_once and np.array_equal(inside, moves[order] > 0)):
            return NotImplemented
    return True if (np.diff(steps, prepend=0) > 0).all() else NotImplemented


def is_sound(events: Array, steps: Array) -> bool:
    """Whether every record is a possible search through `steps`, or just the start of one."""
    return bool(_all_sound(events, steps, np.empty(steps[-1], dtype=np.bool_)))


def running_sum(events: Array, values: Array, m: Array) -> Array:
    """The sum of `values` (unit,) over the subset of one search, at the steps `m`."""
    change = np.sign(events)
    ends = np.searchsorted(np.maximum.accumulate(np.cumsum(change)), m)
    return np.cumsum(change * values[np.abs(events) - 1])[ends]
