"""The search by deviance residuals. A subset of 0/1 responses holds the outcomes in the data's shares."""

import math
from typing import NamedTuple

from fstensor.toolkit import ZERO, Array, SearchDriver, Subset, leaf, selection
from fstensor_models.glm.kernels.newton import FRESH, fit
from fstensor_models.glm.kernels.workspace import COEF, DEVIANCE, ETA, Workspace, Y, copy, load, set_subset


class SearchState(NamedTuple):
    workspace: Workspace
    responses: Array  # (search, row, n): the rows of the table that differ between searches
    scale: float  # makes a typical unit's deviance about 1
    binary: bool
    spare: Array  # (n,)
    paths: Array  # (search, step, p + 1): the coefficients, and then how the fit ended


@leaf
def _prepare(state: SearchState, search: int) -> int:
    load(state.workspace, state.responses[search])
    return ZERO + FRESH


@leaf
def _refit(state: SearchState, subset: Subset, previous: int) -> int:
    set_subset(state.workspace, subset.member)
    # The fit to all units owes nothing to the way there.
    return fit(state.workspace, FRESH if subset.size == state.workspace.n else previous)


@leaf
def _distance(state: SearchState, subset: Subset, outcome: int, out: Array) -> None:
    if state.binary:
        _choose_in_balance(state.workspace, subset, out, state.spare)
        return
    deviance = state.workspace.table[DEVIANCE]
    for i in range(out.size):
        out[i] = math.sqrt(state.scale * deviance[i])


@leaf
def _store(state: SearchState, subset: Subset, outcome: int, slot: int) -> None:
    p = state.workspace.p
    copy(state.workspace.vectors[COEF, :p], state.paths[subset.search, slot])
    state.paths[subset.search, slot, p] = outcome


DRIVER = SearchDriver(_prepare, _refit, _distance, _store, lists_rows=False)


@leaf
def _choose_in_balance(workspace: Workspace, subset: Subset, distance: Array, spare: Array) -> None:
    """Distances under 1 for the closest zeros and ones, in the data's shares, and 1 for the rest."""
    y = workspace.table[Y]
    all_ones = ones_inside = 0
    for i in range(workspace.n):
        all_ones += y[i] > 0.0
        ones_inside += (y[i] > 0.0) & subset.member[i]
    ones = balanced_ones(all_ones, subset.next_size, workspace.n)
    # Neither outcome may lose places.
    ones = min(max(ones, ones_inside), ones_inside + subset.next_size - subset.size)
    for outcome in range(2):
        pick_closest(workspace, outcome, ones if outcome else subset.next_size - ones, distance, spare)
        if subset.next_size > subset.size + 1:
            order_joiners(workspace, outcome, subset.member, distance)


@leaf
def order_joiners(workspace: Workspace, outcome: int, member: Array, distance: Array) -> None:
    """Spread the picked units that are outside from 0 to ½ by their η, so that both outcomes join evenly."""
    y = workspace.table[Y]
    eta = workspace.table[ETA]
    sign = 1.0 - 2.0 * outcome
    nearest = math.inf
    farthest = -math.inf
    for i in range(workspace.n):
        if (y[i] == outcome) & (distance[i] == 0.0) & (not member[i]):
            nearest = min(nearest, sign * eta[i])
            farthest = max(farthest, sign * eta[i])
    for i in range(workspace.n):
        if (y[i] == outcome) & (distance[i] == 0.0) & (not member[i]):
            distance[i] = 0.5 * (sign * eta[i] - nearest) / (farthest - nearest + 1e-3)


@leaf
def pick_closest(workspace: Workspace, outcome: int, places: int, distance: Array, spare: Array) -> None:
    """Among the units with this outcome, give so many of the closest the distance 0, and the others 1.

    η gives the order, since it keeps its digits where the deviance has none left.
    """
    y = workspace.table[Y]
    eta = workspace.table[ETA]
    sign = 1.0 - 2.0 * outcome
    count = 0
    for i in range(workspace.n):
        spare[count] = sign * eta[i]
        count += y[i] == outcome
    takes_none = count == 0 or places == 0
    cut = selection.kth_smallest(spare[:count], places - 1) if places else 0.0
    width = selection.tie_width(abs(cut))
    for i in range(places):
        places -= spare[i] < cut - width
    for i in range(workspace.n):
        if y[i] == outcome:
            tied = abs(sign * eta[i] - cut) <= width and places > 0
            distance[i] = 0.0 if (tied or sign * eta[i] < cut - width) and not takes_none else 1.0
            places -= tied


@leaf
def balanced_ones(all_ones: int, size: int, n: int) -> int:
    """The ones in a balanced subset: their share, but where the data allow, some of either outcome."""
    ones = min(max((2 * all_ones * size + n) // (2 * n), 1), size - 1)
    return max(min(ones, all_ones), size - (n - all_ones))
