"""A search at a fixed θ, and the replay of its record.

These loops are not `SearchDriver`'s, because they run in batches of moves rather than a step at a time. A
kernel makes one batch, then LAPACK or the Kalman filter folds it in, which a compiled driver cannot call; and
the replay of a series skips the batches that hold no wanted step.
"""

import itertools

import numpy as np

from fstensor.toolkit import Array, progress_bar
from fstensor_models.dependent.sweep import BATCH, MOST_MOVES, Sweep

# Steps between reports of progress.
_RUN = 64
# Each part of a long step leaves this fraction of it to go, down to so many single units.
_TAPER = 3
_SINGLES = 10


def search(sweep: Sweep, steps: Array) -> Array:
    """The events that lead from the subset of `sweep` through the sizes `steps`.

    At each step the nearest unit joins. If a member is farther off, and beyond 2s, it first
    leaves, and two join in turn. In a longer step, the rest then join at once.

    Taking the m + 1 nearest would make three or four times the moves: neighbours that disagree leave
    together, look well from a distance, and come back together.
    """
    growth = np.diff(steps)
    count = len(growth)
    moves = np.zeros((count, 3), dtype=np.int64)  # each step's events, as far as its first new unit
    events = [moves.ravel()]  # a view, which `_grow` fills in
    step_of = [np.repeat(np.arange(count), 3)]
    # The kernel returns after each long step, and to report progress.
    stops = np.union1d(np.flatnonzero(growth > 1) + 1, np.append(np.arange(0, count, _RUN), count))
    with progress_bar("Searching", len(stops) - 1) as progress:
        for first, stop in itertools.pairwise(stops.tolist()):
            _grow(sweep, moves[first:stop])
            more = growth[stop - 1] - 1
            if more > 0:
                joining = _nearest_outside(sweep, more)
                sweep.move(joining)
                events.append(joining + 1)
                step_of.append(np.full(more, stop - 1))
            progress.update()
    return _net_events(np.concatenate(events), np.concatenate(step_of), int(steps[-1]))


def _grow(sweep: Sweep, moves: Array) -> None:
    """Take a step of one unit for each row of `moves` (step, 3), and write its events there."""
    while True:
        taken = sweep.covariance.kernels.grow(sweep.state, sweep.conditioned.base, moves)
        if taken == len(moves):
            return
        moves = moves[taken:]
        sweep.fold()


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


def _net_events(events: Array, step_of: Array, n: int) -> Array:
    """The events in the order of their steps, without the units that left and came back in one step."""
    _, which, counts = np.unique(step_of * (n + 1) + np.abs(events), return_inverse=True, return_counts=True)
    kept = (events != 0) & (counts[which] == 1)
    return events[kept][np.argsort(step_of[kept], kind="stable")]


def subset(events: Array, position: int, n: int) -> Array:
    """The mask (n,) of the members after the first `position` events."""
    return np.bincount(np.abs(events[:position]) - 1, minlength=n) % 2 == 1


def replay(sweep: Sweep, events: Array, steps: Array, m: Array, per_unit: bool) -> tuple[Array, Array, Array]:
    """Follow a record from a sweep on its first subset, and give the fits at the sizes `m`, among `steps`.

    Returns:
        The greatest squared error inside the subset and the least outside (m, 2); `State.corner`
        (m, column, column); and `State.residual` and `State.diagonal` (m, 2, n), if `per_unit`.
    """
    count, n = sweep.columns.shape
    results = (
        np.empty((len(m), 2)),
        np.empty((len(m), count, count)),
        np.empty((len(m), 2, n if per_unit else 0)),
    )
    units = np.abs(events).astype(np.int64) - 1
    ends = _step_ends(events, m)
    begins = _batch_begins(sweep, events, steps, ends[-1])
    batch_of = np.searchsorted(begins, ends, side="right") - 1
    # A sweep that restarts at every batch owes nothing to the batches before.
    batches = np.unique(batch_of).tolist() if sweep.restarts else range(batch_of[-1] + 1)
    follow = sweep.covariance.kernels.follow
    with progress_bar("Fitting", len(batches)) as progress:
        for batch in batches:
            begin = begins[batch]
            wanted = slice(*np.searchsorted(batch_of, [batch, batch + 1]))
            if batch and sweep.restarts:
                sweep.restart(subset(events, begin, n))
            elif batch:
                sweep.fold()
            end = ends[wanted][-1] if sweep.restarts else min(begin + BATCH, ends[-1])
            out = (part[wanted] for part in results)
            follow(sweep.state, sweep.conditioned.base, units[begin:end], ends[wanted] - begin, *out)
            progress.update()
    return results


def _step_ends(events: Array, m: Array) -> Array:
    """How many events of the record lead to each of the sizes `m`."""
    sizes = np.maximum.accumulate(np.cumsum(np.sign(events)))
    return np.searchsorted(sizes, m) + 1


def _batch_begins(sweep: Sweep, events: Array, steps: Array, last: int) -> Array:
    """The position at which each batch of events begins. It is the same for any m, and so is rounding."""
    first = int(sweep.state.member.sum())
    begins = np.arange(first, last + 1, BATCH)
    if not sweep.restarts:
        return begins
    step_ends = _step_ends(events, steps)
    after_long_steps = step_ends[1:][np.diff(step_ends) > MOST_MOVES]  # not worth following unit by unit
    return np.union1d(begins, after_long_steps[after_long_steps >= first])
