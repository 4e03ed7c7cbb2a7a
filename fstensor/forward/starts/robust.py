"""A robust start for any model: of many candidate fits, the one that is closest to a majority of the units.

The criteria are Rousseeuw's (1984) least median of squares (LMS) and least trimmed squares (LTS), with the
model's own distance in the place of the residual. Least squares has a faster start in `elemental.py`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import Array, kernel_like, leaf, numpy_fallback
from fstensor.forward.selection import kth_smallest

# What an undefined or infinite distance counts as.
_REMOTE = 1e300


class Criterion(NamedTuple):
    """How candidates are compared. Of two that tie, the earlier wins."""

    coverage: int  # h: so many of the closest units count
    use_lts: bool  # their sum, rather than the largest of them
    squares: bool = False  # whether that sum is of the squares of the distances
    # A later candidate must be better by these margins, so that rounding does not choose between them.
    relative_margin: float = 1e-9
    absolute_margin: float = 0.0


def coverage(n: int, p: int) -> int:
    """The h that gives the highest breakdown point, for n units and p parameters."""
    return (n + p + 1) // 2


@leaf
def criterion_of(distances: Array, criterion: Criterion, to_beat: float) -> float:
    """The criterion of these distances, which it reorders; inf if a count shows it cannot win."""
    n = distances.size
    h = criterion.coverage
    if not criterion.use_lts:
        below = 0
        for i in range(n):
            below += 1 if distances[i] < to_beat else 0
        if below < h:
            return math.inf
    for i in range(n):
        distances[i] = distances[i] if distances[i] < _REMOTE else _REMOTE
    largest = kth_smallest(distances, h - 1)
    if not criterion.use_lts:
        return largest
    total = 0.0
    for i in range(h):
        total += distances[i] * distances[i] if criterion.squares else distances[i]
    return total


@numpy_fallback(criterion_of)
def _criterion_in_numpy(distances: Array, criterion: Criterion, to_beat: float) -> Any:
    h = criterion.coverage
    if not criterion.use_lts and np.count_nonzero(distances < to_beat) < h:
        return math.inf
    closest = np.partition(np.fmin(distances, _REMOTE), h - 1)[:h]
    if not criterion.use_lts:
        return closest[-1]
    return (closest * closest if criterion.squares else closest).sum()


@leaf
def _keep_nothing(state: Any, search: int) -> None:
    pass


class RobustStart:
    """The start of one model. It is compiled if the functions are kernels, and else plain Python.

    Each takes first the model's `state`, as those of `SearchDriver` do.

    Args:
        try_candidate: `try_candidate(state, search, candidate, out)` fits that candidate, and puts in `out`
            the distances of the units on which all are compared. It returns False to pass the candidate
            over. A search's candidates come in order, so its data can be loaded at candidate 0.
        keep: `keep(state, search)` is called when the candidate just tried is the best so far.
    """

    def __init__(
        self,
        try_candidate: Callable[[Any, int, int, Array], bool],
        keep: Callable[[Any, int], None] = _keep_nothing,
    ) -> None:
        is_compiled = hasattr(try_candidate, "py_func")
        evaluate = criterion_of if is_compiled else _criterion_in_numpy

        def find_best(
            state: Any, candidates: int, criterion: Criterion, distances: Array, best: Array
        ) -> None:
            for search in range(best.size):
                to_beat = math.inf
                for candidate in range(candidates):
                    if not try_candidate(state, search, candidate, distances):
                        continue
                    value = evaluate(distances, criterion, to_beat)
                    if value < to_beat:
                        to_beat = value * (1.0 - criterion.relative_margin) - criterion.absolute_margin
                        best[search] = candidate
                        keep(state, search)

        self._find_best = kernel_like(try_candidate, find_best)

    def best(self, state: Any, searches: int, candidates: int, n: int, criterion: Criterion) -> Array:
        """The number (search,) of each search's best candidate on n units; 0 if all were passed over."""
        best = np.zeros(searches, dtype=np.int64)
        self._find_best(state, candidates, criterion, np.empty(n), best)
        return best
