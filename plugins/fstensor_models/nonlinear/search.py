"""The robust start, and the walk that both makes a record and replays one."""

import itertools
import math

import numpy as np

import fstensor as fs
from fstensor.toolkit import CANDIDATES, ZERO, Array, Searches, Start, plain, record, selection
from fstensor_models.nonlinear.solver import Work, descend, measure, refit

# Candidates are judged on at most about this many units.
_SCREEN = 1000
# Each candidate costs an iterated fit, and with half the units bad one in 2ᵏ is clean. Below this many, fewer
# are tried in proportion: of the usual 1,000, still 25 are clean.
_FULL_EFFORT = 40
# Whenever the subset has grown by this factor, the fit is also sought afresh, to leave a local minimum.
_RETRY = 1.5


def first_subsets(work: Work, guesses: Array, start: Start, z: Array) -> Array:
    """The units closest to the best of the guesses, the exact fits to random subsets, and refits of it."""
    (count, n), k, rng = z.shape, guesses.shape[1], start.generator(CANDIDATES)
    pool = np.arange(n) if n <= _SCREEN + 10 * k else np.sort(rng.choice(n, _SCREEN + 10 * k, replace=False))
    tried = math.ceil(start.n_subsets * min(2**k / _FULL_EFFORT, 1)) if start.refine else start.n_subsets
    if math.comb(len(pool), k) <= tried:
        subsets = np.array(list(itertools.combinations(pool, k)))
    else:
        subsets = pool[np.array([rng.choice(len(pool), k, replace=False) for _ in range(tried)])]
    remoteness, space = np.empty((count, n)), (np.empty((2, k)), np.empty(n), np.arange(n), pool.copy())
    refits = 5 if start.refine else 0  # a replicate lies near the guesses, so its fits are short too
    _start(work, z, guesses, subsets, pool, start.kind == "lts", refits, *space, remoteness)
    return selection.closest(remoteness, start.size)


@fs.kernel(allocates=False)
def _start(
    work: Work,
    z: Array,
    guesses: Array,
    subsets: Array,
    pool: Array,
    trimmed: bool,
    refits: int,
    params: Array,
    distance: Array,
    everyone: Array,
    closest: Array,
    remoteness: Array,
) -> None:
    best, trial, half = params[0], params[1], (pool.size + guesses.shape[1] + 1) // 2
    for search in range(z.shape[0]):
        for i in range(z.shape[1]):
            work.z[i] = z[search, i]
        least, cut = math.inf, math.inf
        for turn in range(-guesses.shape[0], subsets.shape[0] + refits):
            for j in range(trial.size):
                trial[j] = guesses[max(-turn - 1, 0), j] if turn < subsets.shape[0] else best[j]
            if turn >= subsets.shape[0]:
                measure(work, best, pool, distance)
                count = 0
                for i in range(pool.size):
                    closest[count] = pool[i]
                    count += 1 if distance[i] <= cut else 0
                descend(work, trial, closest[:count], 1e-8, ZERO + 12, 0.0)
            elif turn >= 0:
                descend(work, trial, subsets[turn], 1e-8, ZERO + (8 if refits else 3), 0.0)
            measure(work, trial, pool, distance)
            below = 0
            for i in range(pool.size):
                below += 1 if distance[i] < least else 0
            if below < half and not trimmed:
                continue
            criterion = median = selection.kth_smallest(distance[: pool.size], half - 1)
            if trimmed:
                criterion = 0.0
                for i in range(half):
                    criterion += distance[i] ** 2
            if criterion < least * (1.0 - 1e-9):
                least, cut = criterion, median
                for j in range(trial.size):
                    best[j] = trial[j]
        measure(work, best, everyone, remoteness[search])


def search(work: Work, guesses: Array, z: Array, starts: Array, steps: Array, room: int) -> Array:
    events = plain.new_records(starts, room)
    _walked(work, guesses, z, Searches(events, steps, steps[:0].copy()))
    return events


def path(work: Work, guesses: Array, z: Array, searches: Searches) -> Array:
    """The estimates (search, step, 2, k) at each step and at the one before; NaN where there are none."""
    return _walked(work, guesses, z, searches)


def _walked(work: Work, guesses: Array, z: Array, searches: Searches) -> Array:
    n, k = z.shape[1], guesses.shape[1]
    found = np.full((len(z), len(searches.m), 2, k), np.nan)
    space = plain.new_stepper(n), np.empty((4, k)), np.empty(n), np.arange(n), np.arange(n + 1)
    _walk(work, z, guesses, searches, *space, found)
    return found


@fs.kernel(allocates=False)
def _walk(
    work: Work,
    z: Array,
    guesses: Array,
    searches: Searches,
    stepper: plain.Stepper,
    space: Array,
    distance: Array,
    everyone: Array,
    rows: Array,
    found: Array,
) -> None:
    """With no steps to examine it makes the record. Either way every step is fitted, from the last."""
    steps, wanted, n = searches.steps, searches.m, z.shape[1]
    params, before = space[2], space[3]
    for search in range(z.shape[0]):
        for i in range(n):
            work.z[i] = z[search, i]
        for j in range(params.size):
            params[j], before[j] = guesses[0, j], math.nan
        events, position, slot, retried = searches.events[search], steps[0], ZERO, steps[0]
        plain.begin(stepper, events, steps[0])
        for step in range(steps.size if wanted.size else steps.size - 1):
            m = steps[step]
            plain.list_members(stepper.member, rows)
            retry = m == n or m >= _RETRY * retried
            retried = m if retry else retried
            done = refit(work, params, guesses[: guesses.shape[0] if m == n else 1], rows[:m], retry, space)
            if not wanted.size:
                measure(work, params, everyone, distance)
                position = plain.take_step(stepper, distance, steps[step + 1] - m, events, position, steps[0])
                if position < 0:
                    break
                continue
            for j in range(params.size):
                if done and m == wanted[slot]:
                    found[search, slot, 0, j], found[search, slot, 1, j] = params[j], before[j]
                before[j] = params[j] if done else math.nan
            slot += 1 if m == wanted[slot] else 0
            if slot == wanted.size:
                break
            position = record.advance(events, position, m, steps[step + 1], stepper.member)
