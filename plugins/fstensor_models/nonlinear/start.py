"""The robust start of a nonlinear search.

The candidates are the guesses, exact fits to random subsets of k units, and then a few concentration steps
that each fit the curve to the half of the units that is closest to the best so far.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import (
    CANDIDATES,
    ZERO,
    Array,
    Criterion,
    RobustStart,
    Start,
    coverage,
    leaf,
    plain,
    selection,
)
from fstensor_models.nonlinear.solver import Workspace, descend, measure

# Candidates are compared on at most about this many units.
_POOL_SIZE = 1000
# Each candidate costs an iterated fit, and with half the units bad one in 2ᵏ is clean. While 2ᵏ is below
# this, fewer are tried in proportion: of the usual 1,000, still 25 are clean.
_FULL_EFFORT = 40
_TOLERANCE = 1e-8


class _State(NamedTuple):
    workspace: Workspace
    z: Array  # (search, n)
    guesses: Array  # (guess, k)
    subsets: Array  # (subset, k)
    pool: Array  # the rows on which candidates are compared
    coverage: int
    iterations: int  # of the fit to a subset
    trial: Array  # (k,)
    best: Array  # (search, k)
    spare: Array  # (pool,)
    closest_rows: Array


def first_subsets(workspace: Workspace, guesses: Array, start: Start, z: Array) -> Array:
    """The rows (search, start.size) that are closest to the best candidate for each z (search, n)."""
    count, n = z.shape
    k = guesses.shape[1]
    pool, subsets = _draw_candidates(start, n, k)
    # A replicate lies near the guesses, so it needs less work than the observed data.
    iterations = 8 if start.refine else 3
    concentration_steps = 5 if start.refine else 0
    state = _State(
        workspace,
        z,
        guesses,
        subsets,
        pool,
        coverage(len(pool), k),
        iterations,
        trial=np.empty(k),
        best=np.empty((count, k)),
        spare=np.empty(len(pool)),
        closest_rows=pool.copy(),
    )
    criterion = Criterion(state.coverage, use_lts=start.kind == "lts", squares=True)
    _START.best(state, count, len(guesses) + len(subsets) + concentration_steps, len(pool), criterion)
    distances = np.empty((count, n))
    _measure_best(workspace, z, state.best, np.arange(n), distances)
    return selection.closest(distances, start.size)


def _draw_candidates(start: Start, n: int, k: int) -> tuple[Array, Array]:
    """The rows on which candidates are compared, and subsets (subset, k) of them."""
    rng = start.generator(CANDIDATES)
    most = _POOL_SIZE + 10 * k
    pool = np.arange(n) if n <= most else np.sort(rng.choice(n, most, replace=False))
    count = math.ceil(start.n_subsets * min(2**k / _FULL_EFFORT, 1)) if start.refine else start.n_subsets
    if math.comb(len(pool), k) <= count:
        return pool, np.array(list(itertools.combinations(pool, k)))
    return pool, pool[np.array([rng.choice(len(pool), k, replace=False) for _ in range(count)])]


@leaf
def _try_candidate(state: _State, search: int, candidate: int, out: Array) -> bool:
    workspace = state.workspace
    subset = candidate - len(state.guesses)
    if candidate == 0:
        plain.copy(state.z[search], workspace.z)
    if subset < 0:
        plain.copy(state.guesses[-subset - 1], state.trial)
    elif subset < len(state.subsets):
        plain.copy(state.guesses[0], state.trial)
        descend(workspace, state.trial, state.subsets[subset], _TOLERANCE, state.iterations, 0.0)
    else:
        plain.copy(state.best[search], state.trial)
        count = _list_closest(state, out)
        descend(workspace, state.trial, state.closest_rows[:count], _TOLERANCE, ZERO + 12, 0.0)
    measure(workspace, state.trial, state.pool, out)
    return True


@leaf
def _list_closest(state: _State, distances: Array) -> int:
    """Put in `closest_rows` the h that are closest to the curve of `trial`, with ties. Returns the count."""
    measure(state.workspace, state.trial, state.pool, distances)
    plain.copy(distances, state.spare)
    cut = selection.kth_smallest(state.spare, state.coverage - 1)
    count = 0
    for i in range(state.pool.size):
        state.closest_rows[count] = state.pool[i]
        count += 1 if distances[i] <= cut else 0
    return count


@leaf
def _keep(state: _State, search: int) -> None:
    plain.copy(state.trial, state.best[search])


_START = RobustStart(_try_candidate, _keep)


@fs.kernel(allocates=False)
def _measure_best(workspace: Workspace, z: Array, best: Array, all_rows: Array, distances: Array) -> None:
    for search in range(len(z)):
        plain.copy(z[search], workspace.z)
        measure(workspace, best[search], all_rows, distances[search])
