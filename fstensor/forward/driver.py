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
from fstensor.forward.plain import (
    Stepper,
    begin,
    list_members,
    new_records,
    new_stepper,
    take_step,
    write_step,
)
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
    """The search of one model. It is compiled if the functions are kernels, and else plain Python.

    Each takes first the model's `state`: its data, workspace and results, in a named tuple if compiled.
    A `fit` is any small value of one type that the model wants handed on, such as whether it converged.
    A driver that only replays needs no `distance`, and one that only searches needs no `store`.

    Args:
        prepare: `prepare(state, search)` loads one search's data, and returns the fit to start from.
        refit: `refit(state, subset, previous)` fits the `Subset`, and returns the fit.
        distance: `distance(state, subset, fit, out)` puts every unit's distance in `out` (n,). Signs are
            ignored, NaN is remote, and a typical distance should be about 1, for ties to be recognised.
        store: `store(state, subset, fit, slot)` keeps the results of the wanted step `searches.m[slot]`.
        lists_rows: False leaves `Subset.rows` empty, which saves a pass over all units at every step.
        choose: In the place of `distance`, for a step that does not simply take the closest units.
            `choose(state, subset, fit, out)` puts in `out` the events that lead to `subset.next_size`
            units, at most one for each unit, and returns their count.
    """

    def __init__(
        self,
        prepare: Callable[[Any, int], Any],
        refit: Callable[[Any, Subset, Any], Any],
        distance: Callable[[Any, Subset, Any, Array], None] | None = None,
        store: Callable[[Any, Subset, Any, int], None] | None = None,
        lists_rows: bool = True,
        choose: Callable[[Any, Subset, Any, Array], int] | None = None,
    ) -> None:
        self._can_search = distance is not None or choose is not None

        # Numba drops the branches of the functions that are None.
        def run_searches(
            state: Any,
            searches: Searches,
            is_new: bool,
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
                    must_grow = is_new and next_size > size
                    if position < 0 or (slot == wanted.size and not must_grow):
                        break  # the record is full, or nothing more is wanted

                    is_wanted = slot < wanted.size and size == wanted[slot]
                    changes = events[first_change:position]
                    is_used = is_wanted or must_grow
                    if lists_rows:
                        list_members(stepper.member, rows)
                    inside = rows[: size if lists_rows else 0]
                    subset = Subset(search, step, size, next_size, stepper.member, inside, changes, is_used)
                    fit = refit(state, subset, fit)
                    if is_wanted:
                        if store is not None:
                            store(state, subset, fit, slot)
                        slot += 1

                    first_change = position
                    if not must_grow:
                        if slot < wanted.size:
                            position = advance(events, position, size, next_size, stepper.member)
                    elif choose is not None:
                        count = choose(state, subset, fit, stepper.changes)
                        position = write_step(events, position, stepper.changes[:count], steps[0])
                        for event in stepper.changes[:count]:
                            stepper.member[abs(event) - 1] = event > 0
                    elif distance is not None:
                        distance(state, subset, fit, distances)
                        position = take_step(stepper, distances, next_size - size, events, position, steps[0])

        self._run_searches = kernel_like(refit, run_searches)

    def search(
        self, state: Any, starts: Array, steps: Array, room: int, stored_steps: Array | None = None
    ) -> Array:
        """The records (search, room) of searches from the rows `starts` (search, steps[0]) to m = n.

        A search that needs more room holds only its start. `store` is called at any `stored_steps`.
        """
        if not self._can_search:
            raise TypeError("A SearchDriver can only search if it is given `distance` or `choose`.")
        events = new_records(starts, room)
        wanted = steps[:0].copy() if stored_steps is None else stored_steps
        self._run(state, Searches(events, steps, wanted), int(steps[-1]), is_new=True)
        return events

    def replay(self, state: Any, searches: Searches, n: int) -> None:
        """Fit each step of recorded searches of n units, and `store` the steps `searches.m`."""
        self._run(state, searches, n, is_new=False)

    def _run(self, state: Any, searches: Searches, n: int, is_new: bool) -> None:
        workspace = new_stepper(n), np.arange(n + 1), np.empty(n)
        with progress_bar("Fitting", len(searches.events) * len(searches.steps)) as progress:
            self._run_searches(state, searches, is_new, *workspace, progress.counts)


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
