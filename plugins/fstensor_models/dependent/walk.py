"""A search at a fixed θ, and the replay of its record."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array
from fstensor_models.dependent.sweep import BATCH, Sweep


def search(sweep: Sweep, steps: Array) -> Array:
    """The events after the first subset.

    At each step the nearest unit joins. If a member lies much farther off, it first leaves, and two join
    in turn. Taking the m + 1 nearest at once would not do: neighbours that disagree would leave together,
    look well from a distance, and come back together, at every step. In a longer step, the rest join at once.
    """
    growth, grow = np.diff(steps), sweep.covariance.kernels.grow
    moves, done = np.zeros((len(growth), 3), dtype=np.int64), 0
    events, numbers = [moves.ravel()], [np.repeat(np.arange(len(growth)), 3)]
    for stop in [*(np.flatnonzero(growth > 1) + 1).tolist(), len(growth)]:
        if stop == done:
            continue
        while (done := done + grow(sweep.state, sweep.conditioned.base, moves[done:stop])) < stop:
            sweep.fold()
        if (more := growth[stop - 1] - 1) > 0:
            outside = np.flatnonzero(~sweep.state.member)
            joining = outside[np.argsort(np.abs(sweep.errors[outside]), kind="stable")[:more]]
            sweep.move(joining)
            events.append(joining + 1)
            numbers.append(np.full(more, stop - 1))
    return _net(np.concatenate(events), np.concatenate(numbers), int(steps[-1]))


def _net(events: Array, numbers: Array, n: int) -> Array:
    """In the order of their steps, without the units that left and came back in one step."""
    _, which, counts = np.unique(numbers * (n + 1) + np.abs(events), return_inverse=True, return_counts=True)
    kept = (events != 0) & (counts[which] == 1)
    return events[kept][np.argsort(numbers[kept], kind="stable")]


class Replay(NamedTuple):
    """The first axis is the step."""

    limits: Array  # the greatest squared distance inside the subset, and the least outside
    corners: Array  # as `State.corner`
    errors: Array  # as `Sweep.errors`, or with no units


def empty_replay(steps: int, columns: int, units: int) -> Replay:
    return Replay(np.empty((steps, 2)), np.empty((steps, columns, columns)), np.empty((steps, units)))


def replay(sweep_on: Callable[[Array], Sweep], events: Array, first: int, m: Array, found: Replay) -> None:
    """Fill in `found` at the steps m. Batches fall alike whatever m is, and so does rounding."""
    sizes = np.maximum.accumulate(np.cumsum(np.sign(events)))
    ends, units = np.searchsorted(sizes, m) + 1, np.abs(events[events != 0]).astype(np.int64) - 1
    batches = np.maximum(ends - first - 1, 0) // BATCH

    def member(position: int) -> Array:
        return np.bincount(units[:position], minlength=sizes[-1]) % 2 == 1

    sweep = sweep_on(member(first))
    afresh = type(sweep.covariance).absorb is None
    for batch in np.unique(batches).tolist() if afresh else range(batches[-1] + 1):
        begin, steps = first + batch * BATCH, slice(*np.searchsorted(batches, [batch, batch + 1]))
        if batch:
            sweep.restart(member(begin)) if afresh else sweep.fold()
        moving = units[begin : ends[steps][-1] if afresh else min(begin + BATCH, ends[-1])]
        parts = (part[steps] for part in found)
        sweep.covariance.kernels.follow(
            sweep.state, sweep.conditioned.base, moving, ends[steps] - begin, *parts
        )
