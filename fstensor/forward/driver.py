"""The forward search for any model: fit the subset, measure every unit, take the closest, and repeat.

A model gives four functions, and `SearchDriver` runs the loop around them. The same loop makes a record and
replays one, so a monitor sees the very fits that chose the subsets, even where each fit starts from the last.
A step may add many units, which join nearest first: that is how a large search passes between the steps of
`refits.py`. Least squares has a faster search of its own in `forward.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, kernel_like
from fstensor._jit.progress import DONE, STOP, progress_bar
from fstensor.forward.plain import Stepper, begin, list_members, new_records, new_stepper, take_step
from fstensor.forward.record import Searches, advance
from fstensor.linalg.factor import empty_subset


class Subset(NamedTuple):
    """One step of one search, as the model's functions see it."""

    search: int  # its position in the block
    step: int  # 0 for the first subset
    size: int  # m
    next_size: int  # m at the next step; at the last step, m itself
    member: Array  # (n,): whether each unit is in the subset
    rows: Array  # (m,): the same as increasing rows, if the driver `lists_rows`
    changes: Array  # the events that led here from the last step
    is_used: bool  # False if neither `distance` nor `store` will follow this step's `refit`


class SearchDriver:
    """The search of one model. It is compiled if the four functions are kernels, and else plain Python.

    Each takes first the model's `state`: its data, workspace and results, in a named tuple if compiled.
    A `fit` is any small value of one type that the model wants handed on, such as whether it converged.

    Args:
        prepare: `prepare(state, search)` loads one search's data, and returns the fit to start from.
        refit: `refit(state, subset, previous)` fits the `Subset`, and returns the fit.
        distance: `distance(state, subset, fit, out)` puts every unit's distance in `out` (n,). Signs are
            ignored, NaN is remote, and a typical distance should be about 1, for ties to be recognised.
        store: `store(state, subset, fit, slot)` keeps the results of the wanted step `searches.m[slot]`.
        lists_rows: False leaves `Subset.rows` empty, which saves a pass over all units at every step.
    """

    def __init__(
        self,
        prepare: Callable[[Any, int], Any],
        refit: Callable[[Any, Subset, Any], Any],
        distance: Callable[[Any, Subset, Any, Array], None],
        store: Callable[[Any, Subset, Any, int], None],
        lists_rows: bool = True,
    ) -> None:
        def run_searches(
            state: Any,
            searches: Searches,
            choose: bool,
            stepper: Stepper,
            rows: Array,
            distances: Array,
            progress: Array,
        ) -> None:
            steps = searches.steps
            wanted = searches.m
            for search in range(len(searches.events)):
                events = searches.events[search]
                fit = prepare(state, search)
                begin(stepper, events, steps[0])
                first_change = slot = ZERO
                position = steps[0]
                for step in range(steps.size):
                    if progress[STOP]:
                        return
                    progress[DONE] += 1
                    size = steps[step]
                    next_size = steps[min(step + 1, steps.size - 1)]
                    is_chosen = choose and next_size > size
                    if slot == wanted.size and not is_chosen:
                        break
                    is_wanted = slot < wanted.size and size == wanted[slot]
                    changes = events[first_change:position]
                    is_used = is_wanted or is_chosen
                    if lists_rows:
                        list_members(stepper.member, rows)
                    inside = rows[: size if lists_rows else 0]
                    subset = Subset(search, step, size, next_size, stepper.member, inside, changes, is_used)
                    fit = refit(state, subset, fit)
                    if is_wanted:
                        store(state, subset, fit, slot)
                        slot += 1
                    first_change = position
                    if is_chosen:
                        distance(state, subset, fit, distances)
                        position = take_step(stepper, distances, next_size - size, events, position, steps[0])
                        if position < 0:
                            break
                    elif slot < wanted.size:
                        position = advance(events, position, size, next_size, stepper.member)

        self._run_searches = kernel_like(refit, run_searches)

    def search(
        self, state: Any, starts: Array, steps: Array, room: int, stored_steps: Array | None = None
    ) -> Array:
        """The records (search, room) of searches from the rows `starts` (search, steps[0]) to m = n.

        A search that needs more room holds only its start. `store` is called at any `stored_steps`.
        """
        events = new_records(starts, room)
        wanted = steps[:0].copy() if stored_steps is None else stored_steps
        self._run(state, Searches(events, steps, wanted), int(steps[-1]), choose=True)
        return events

    def replay(self, state: Any, searches: Searches, n: int) -> None:
        """Fit each step of recorded searches of n units, and `store` the steps `searches.m`."""
        self._run(state, searches, n, choose=False)

    def _run(self, state: Any, searches: Searches, n: int, choose: bool) -> None:
        workspace = new_stepper(n), np.arange(n + 1), np.empty(n)
        with progress_bar("Fitting", len(searches.events) * len(searches.steps)) as progress:
            self._run_searches(state, searches, choose, *workspace, progress.counts)


def each_subset(visit: Callable[[Any, int, int, Array, Array], None]) -> Callable[[Any, Searches, int], None]:
    """A function `(state, searches, n)` that calls `visit` at each of the steps `searches.m`.

    It is for work that owes nothing to the step before, and is compiled if `visit` is a kernel. That is
    called as `visit(state, search, slot, member, rows)`, with the subset as a mask (n,) and as rows.
    """

    def visit_subsets(state: Any, searches: Searches, member: Array, rows: Array, progress: Array) -> None:
        for search in range(len(searches.events)):
            empty_subset(member)
            position = size = ZERO
            for slot in range(searches.m.size):
                if progress[STOP]:
                    return
                progress[DONE] += 1
                position = advance(searches.events[search], position, size, searches.m[slot], member)
                size = searches.m[slot]
                list_members(member, rows)
                visit(state, search, slot, member, rows[:size])

    loop = kernel_like(visit, visit_subsets)

    def run(state: Any, searches: Searches, n: int) -> None:
        with progress_bar("Fitting", len(searches.events) * len(searches.m)) as progress:
            loop(state, searches, np.empty(n, np.bool_), np.arange(n + 1), progress.counts)

    return run
