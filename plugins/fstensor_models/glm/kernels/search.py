"""The robust start, and the search by deviance residuals."""

import math

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, leaf, plain, record, selection
from fstensor_models.glm.kernels.likelihood import evaluate
from fstensor_models.glm.kernels.newton import FRESH, fit
from fstensor_models.glm.kernels.work import COEF, DEVIANCE, ETA, OFFSET, TARGET, Work, Y, admit, copy, load


@fs.kernel
def best_candidates(
    work: Work, responses: Array, subsets: Array, inverses: Array, trimmed: bool, binary: bool, winners: Array
) -> None:
    """For each search, the exact fit with the least median deviance, or the least sum up to the median."""
    n, p, table = work.n, work.p, work.table
    half, ordered, deviance = (n + p + 1) // 2, np.empty(n), table[DEVIANCE]
    for search in range(responses.shape[0]):
        load(work, responses[search])
        winners[search], best = 0, math.inf
        for candidate in range(subsets.shape[0]):
            ones = 0.0
            for j in range(p):
                unit = subsets[candidate, j]
                ordered[j] = table[TARGET, unit] - table[OFFSET, unit]
                ones += table[Y, unit]
            if binary and (ones == 0.0 or ones == p):
                continue
            for i in range(p):
                total = 0.0
                for j in range(p):
                    total += inverses[candidate, i, j] * ordered[j]
                work.vectors[COEF, i] = total
            evaluate(work)
            bar, below = best * (1.0 - 1e-9) - 1e-20, 0
            for i in range(n):
                below += deviance[i] < bar
            if below < half and not trimmed:
                continue
            for i in range(n):
                ordered[i] = deviance[i] if deviance[i] < 1e300 else 1e300
            criterion = selection.kth_smallest(ordered, half - 1)
            for i in range(half - 1 if trimmed else 0):
                criterion += ordered[i]
            if criterion < bar:
                winners[search], best = candidate, criterion


@fs.kernel
def walk(
    work: Work,
    stepper: plain.Stepper,
    responses: Array,
    steps: Array,
    searching: bool,
    scale: float,
    binary: bool,
    events: Array,
    paths: Array,
) -> None:
    """Fit the subset of every step, and put its coefficients and outcome in `paths` (search, step, p + 1).

    If `searching`, the records hold only their first subsets and are filled in; else they are followed.
    `scale` makes a typical unit's deviance about 1.
    """
    n, p, member, deviance = work.n, work.p, stepper.member, work.table[DEVIANCE]
    distance, spare = np.empty(n), np.empty(n)
    for search in range(responses.shape[0]):
        load(work, responses[search])
        plain.begin(stepper, events[search], steps[0])
        position, outcome = steps[0], ZERO + FRESH
        for step in range(steps.size):
            admit(work, member)
            # The fit to all units owes nothing to the way there.
            outcome = fit(work, FRESH if steps[step] == n else outcome)
            copy(work.vectors[COEF, :p], paths[search, step])
            paths[search, step, p] = outcome
            if step + 1 == steps.size:
                break
            size, wanted = steps[step], steps[step + 1]
            if not searching:
                position = record.advance(events[search], position, size, wanted, member)
                continue
            if binary:
                _choose_in_balance(work, member, size, wanted, distance, spare)
            else:
                for i in range(n):
                    distance[i] = math.sqrt(scale * deviance[i])
            position = plain.take_step(stepper, distance, wanted - size, events[search], position, steps[0])
            if position < 0:
                break


@leaf
def _choose_in_balance(
    work: Work, member: Array, size: int, wanted: int, distance: Array, spare: Array
) -> None:
    """Distance 0 for the closest zeros and the closest ones, in the data's shares, and 1 for the rest.

    Within an outcome η gives the order, and keeps its digits where the deviance has none left.
    """
    y, n = work.table[Y], work.n
    all_ones = held = 0
    for i in range(n):
        all_ones += y[i] > 0.0
        held += (y[i] > 0.0) & member[i]
    ones = min(max(quota(all_ones, wanted, n), held), held + wanted - size)
    for outcome in range(2):
        pick_closest(work, outcome, ones if outcome else wanted - ones, distance, spare)


@leaf
def pick_closest(work: Work, outcome: int, places: int, distance: Array, spare: Array) -> None:
    y, eta, n = work.table[Y], work.table[ETA], work.n
    count, sign = 0, 1.0 - 2.0 * outcome
    for i in range(n):
        spare[count] = sign * eta[i]
        count += y[i] == outcome
    closed = count == 0 or places == 0
    cut = selection.kth_smallest(spare[:count], places - 1) if places else 0.0
    width = selection.tie_width(abs(cut))
    for i in range(places):
        places -= spare[i] < cut - width
    for i in range(n):
        if y[i] == outcome:
            tied = abs(sign * eta[i] - cut) <= width and places > 0
            distance[i] = 0.0 if (tied or sign * eta[i] < cut - width) and not closed else 1.0
            places -= tied


@leaf
def quota(all_ones: int, size: int, n: int) -> int:
    """The ones in a balanced subset: their share, but where the data allow, some of either outcome."""
    ones = min(max((2 * all_ones * size + n) // (2 * n), 1), size - 1)
    return max(min(ones, all_ones), size - (n - all_ones))
