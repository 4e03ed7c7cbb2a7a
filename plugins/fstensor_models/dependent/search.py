"""A search at a fixed θ, and the replay of its record. Its step is not that of `SearchDriver`."""

import numpy as np

from fstensor.toolkit import Array, progress_bar
from fstensor_models.dependent.sweep import BATCH, MOST_MOVES, Sweep

# Steps between reports of progress.
_RUN = 64
# Each part of a long step leaves this fraction of it to go, down to so many single units.
_TAPER = 3
_SINGLES = 10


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
    stops = np.union1d(
        np.flatnonzero(growth > 1) + 1, np.append(np.arange(0, len(growth), _RUN), len(growth))
    )
    with progress_bar("Searching", len(stops) - 1) as progress:
        for stop in stops[1:].tolist():
            while True:
                done += grow(sweep.state, sweep.conditioned.base, moves[done:stop])
                if done == stop:
                    break
                sweep.fold()
            more = growth[stop - 1] - 1
            if more > 0:
                joining = _nearest_outside(sweep, more)
                sweep.move(joining)
                events.append(joining + 1)
                step_of.append(np.full(more, stop - 1))
            progress.update()
    return _net(np.concatenate(events), np.concatenate(step_of), int(steps[-1]))


def tapered(steps: Array) -> Array:
    """The steps, with each long one taken in ever shorter parts, and last a unit at a time.

    A unit that joins changes its neighbours' distances, and brings some of them near. If many joined at once
    just before a refit, those would all be waiting, and the least distance outside would be far too small.
    """
    sizes = [steps]
    left = np.diff(steps)
    while (is_long := left > _SINGLES).any():
        left = np.where(is_long, np.maximum(left // _TAPER, _SINGLES), left)
        sizes.append(steps[1:] - left)
    sizes += [steps[1:] - np.minimum(left, count) for count in range(1, _SINGLES)]
    return np.unique(np.concatenate(sizes))


def _nearest_outside(sweep: Sweep, count: int) -> Array:
    """The rows of so many units outside the subset, nearest first."""
    distances = np.where(sweep.state.member, np.inf, np.abs(sweep.errors))
    near = np.flatnonzero(~(distances > np.partition(distances, count - 1)[count - 1]) & ~sweep.state.member)
    return near[np.argsort(distances[near], kind="stable")[:count]]


def _net(events: Array, step_of: Array, n: int) -> Array:
    """In the order of their steps, without the units that left and came back in one step."""
    _, which, counts = np.unique(step_of * (n + 1) + np.abs(events), return_inverse=True, return_counts=True)
    kept = (events != 0) & (counts[which] == 1)
    return events[kept][np.argsort(step_of[kept], kind="stable")]


def subset(events: Array, position: int, n: int) -> Array:
    """The members after so many events."""
    return np.bincount(np.abs(events[:position]) - 1, minlength=n) % 2 == 1


def replay(sweep: Sweep, events: Array, steps: Array, m: Array, per_unit: bool) -> tuple[Array, Array, Array]:
    """From a sweep on the first subset, what `follow` notes at the steps m, which are among `steps`.

    The events are taken in batches, which fall alike whatever m is, and so does rounding.
    """
    count, n = sweep.columns.shape
    results = (
        np.empty((len(m), 2)),
        np.empty((len(m), count, count)),
        np.empty((len(m), 2, n if per_unit else 0)),
    )
    sizes = np.maximum.accumulate(np.cumsum(np.sign(events)))
    ends = np.searchsorted(sizes, m) + 1
    units = np.abs(events).astype(np.int64) - 1
    afresh = sweep.restarts
    begins = np.arange(int(sweep.state.member.sum()), ends[-1] + 1, BATCH)
    if afresh:  # a long step is not worth following unit by unit
        step_ends = np.searchsorted(sizes, steps) + 1
        begins = np.union1d(begins, step_ends[1:][np.diff(step_ends) > MOST_MOVES])
        begins = begins[begins >= sweep.state.member.sum()]
    batches = np.searchsorted(begins, ends, side="right") - 1
    followed = np.unique(batches).tolist() if afresh else range(batches[-1] + 1)
    follow = sweep.covariance.kernels.follow
    with progress_bar("Fitting", len(followed)) as progress:
        for batch in followed:
            begin = begins[batch]
            wanted = slice(*np.searchsorted(batches, [batch, batch + 1]))
            if batch and afresh:
                sweep.restart(subset(events, begin, n))
            elif batch:
                sweep.fold()
            moving = units[begin : ends[wanted][-1] if afresh else min(begin + BATCH, ends[-1])]
            noted = (part[wanted] for part in results)
            follow(sweep.state, sweep.conditioned.base, moving, ends[wanted] - begin, *noted)
            progress.update()
    return results
