"""A search at a fixed θ, and the replay of its record. Its step is not that of `SearchDriver`."""

import numpy as np

from fstensor.toolkit import Array
from fstensor_models.dependent.sweep import BATCH, Sweep


def search(sweep: Sweep, steps: Array) -> Array:
    """The events after the first subset.

    At each step the nearest unit joins. If a member is farther off, and beyond 2s, it first
    leaves, and two join in turn. In a longer step, the rest then join at once.

    Taking the m + 1 nearest would make three or four times the moves: neighbours that disagree leave
    together, look well from a distance, and come back together.
    """
    growth = np.diff(steps)
    grow = sweep.covariance.kernels.grow
    moves = np.zeros((len(growth), 3), dtype=np.int64)
    done = 0
    events = [moves.ravel()]
    step_of = [np.repeat(np.arange(len(growth)), 3)]
    for stop in [*(np.flatnonzero(growth > 1) + 1).tolist(), len(growth)]:
        if stop == done:
            continue
        while True:
            done += grow(sweep.state, sweep.conditioned.base, moves[done:stop])
            if done == stop:
                break
            sweep.fold()
        more = growth[stop - 1] - 1
        if more > 0:
            outside = np.flatnonzero(~sweep.state.member)
            joining = outside[np.argsort(np.abs(sweep.errors[outside]), kind="stable")[:more]]
            sweep.move(joining)
            events.append(joining + 1)
            step_of.append(np.full(more, stop - 1))
    return _net(np.concatenate(events), np.concatenate(step_of), int(steps[-1]))


def _net(events: Array, step_of: Array, n: int) -> Array:
    """In the order of their steps, without the units that left and came back in one step."""
    _, which, counts = np.unique(step_of * (n + 1) + np.abs(events), return_inverse=True, return_counts=True)
    kept = (events != 0) & (counts[which] == 1)
    return events[kept][np.argsort(step_of[kept], kind="stable")]


def subset(events: Array, position: int, n: int) -> Array:
    """The members after so many events."""
    return np.bincount(np.abs(events[:position]) - 1, minlength=n) % 2 == 1


def replay(sweep: Sweep, events: Array, m: Array, per_unit: bool) -> tuple[Array, Array, Array]:
    """From a sweep on the first subset, what `follow` notes at the steps m.

    Batches fall alike whatever m is, and so does rounding.
    """
    count, n = sweep.columns.shape
    first = int(sweep.state.member.sum())
    results = (
        np.empty((len(m), 2)),
        np.empty((len(m), count, count)),
        np.empty((len(m), 2, n if per_unit else 0)),
    )
    ends = np.searchsorted(np.maximum.accumulate(np.cumsum(np.sign(events))), m) + 1
    units = np.abs(events).astype(np.int64) - 1
    batches = np.maximum(ends - first - 1, 0) // BATCH
    afresh = sweep.restarts
    follow = sweep.covariance.kernels.follow
    for batch in np.unique(batches).tolist() if afresh else range(batches[-1] + 1):
        begin = first + batch * BATCH
        steps = slice(*np.searchsorted(batches, [batch, batch + 1]))
        if batch and afresh:
            sweep.restart(subset(events, begin, n))
        elif batch:
            sweep.fold()
        moving = units[begin : ends[steps][-1] if afresh else min(begin + BATCH, ends[-1])]
        follow(
            sweep.state,
            sweep.conditioned.base,
            moving,
            ends[steps] - begin,
            *(part[steps] for part in results),
        )
    return results
