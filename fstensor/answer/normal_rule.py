"""The outlier rule of Riani, Atkinson and Cerioli (2009), which takes the bulk to be normal.

It reads the smallest distance outside the subset at each step. First a signal is sought among exceedances of
the envelopes for all n units. Then the envelopes are drawn for growing samples, and the first that the curve
no longer fits marks the end of the bulk. Its numbers are the published rule's, and so are not settings.
"""

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fstensor._jit import Array
from fstensor.answer.trimming import corrected_fit
from fstensor.dataset.hypotheses import Hypothesis
from fstensor.dataset.records import one_search, search_observed, with_refits
from fstensor.dataset.schema import State
from fstensor.errors import InputError
from fstensor.forward import boundary, record
from fstensor.forward.order_statistics import BoundaryDistribution
from fstensor.forward.problem import Problem
from fstensor.forward.refits import EXACT_UNITS
from fstensor.forward.replay import Searches
from fstensor.forward.starts.start import Start
from fstensor.plugin.block import Block
from fstensor.plugin.model import Model
from fstensor.plugin.models import model_of

# A peak that is followed within this many steps by a dip betrays a cluster of outliers.
_DIP_STEPS = 31


class UntestableError(InputError):
    """The model's distances have no known distribution."""


@dataclass(frozen=True)
class NormalResult:
    outlier: Array  # (n,)
    signal: float  # the step of the signal, or NaN
    exact: bool = False  # the bulk lies exactly on the fit


@dataclass(frozen=True)
class Replicate:
    """One set of responses to be tested: the observed ones, a simulated replicate, or a part of either."""

    state: State
    model: Model  # bound to these responses
    stored: Callable[[Array], Array | None]  # the record (1, event) of the Dataset's search at a λ, if any
    simulated: bool = False

    @classmethod
    def observed(cls, state: State, label: int, rule: str) -> "Replicate":
        """The records are read at once, so that what is computed later does not need the archive."""
        records = {}
        for hypothesis, power in enumerate(state.search_power.tolist() if reads_stored(state, rule) else ()):
            if tuple(power) not in records:
                records[tuple(power)] = one_search(state, hypothesis, label)[0]
        return cls(state, state.bound, lambda power: records.get(tuple(power.tolist())))

    @classmethod
    def of_record(cls, state: State, hypothesis: int, events: Array, y: Array | None) -> "Replicate":
        """From the record (1, event) of one hypothesis, and the responses (n, v) if they are simulated."""

        def stored(power: Array) -> Array | None:
            return events if np.array_equal(power, state.search_power[hypothesis]) else None

        if y is None:
            return cls(state, state.bound, stored)
        problem = replace(state.problem, y=y)
        vars(problem).update(design=state.problem.design)  # the same for every replicate
        return cls(state, model_of(problem), stored, simulated=True)

    def with_problem(self, problem: Problem) -> "Replicate":
        """For data of which the Dataset holds no search."""
        return Replicate(self.state, model_of(problem), lambda _: None, self.simulated)

    def search(self, power: Array) -> Block:
        """The stored search at this λ if the rule can read it, or else a new one; at its refitted steps."""
        state = self.state
        model = self.model
        events = self.stored(power) if can_read(state.steps, model) else None
        if events is not None:
            steps = state.steps
            hypothesis = next(one for one in state.hypotheses if np.array_equal(one.search_power, power))
        else:
            start = fresh_start(state, model.problem, self.simulated)
            hypothesis = Hypothesis.at(power)
            step: int | str = "auto" if takes_long_steps(model) else 1
            if not model.refits_every_step:
                step = 1
                hypothesis = with_refits(start, [hypothesis])[0]
            steps = record.schedule(start.size, len(model.problem.y), step)
            events = search_observed(start, [hypothesis], steps)[0]
        searches = Searches(events, steps, hypothesis.refits_among(steps))
        return Block(model, searches, model.problem.y[None], power, state.responses, refits=hypothesis.refits)


def normal_rule(replicate: Replicate, power: Array) -> NormalResult:
    """The outliers on the scale of `power`. A model may have a rule of its own in place of this one."""
    model = replicate.model
    n, p, v = model.problem.shape
    block = replicate.search(power)
    search = block.searches
    if model.is_normal_linear and model.problem.groups is not None:
        return _group_by_group(replicate, power, search)
    if model.can("outliers"):
        # To a model's own rule, the refits are the steps.
        outlier = model.outliers(Block(model, search, block.y, power, block.responses))
        return NormalResult(outlier, size_of_bulk(outlier))
    late = block.steps[(block.steps >= first_step_read(model)) & (block.steps < n)]
    if len(late) < n - late[0] or not _has_curve(block):
        return _by_ordered_distances(model, power, record.subsets(search.events, late[:1], n)[0, 0])
    # Between the refits of a large search the curve is smooth, since they are close wherever it is not.
    refitted = np.intersect1d(late, block.refits)
    distance = np.interp(late, refitted, nearest_outside(block.at(refitted))[0])
    signal, good = end_of_bulk(distance, BoundaryDistribution(p, v), n)
    outlier = ~record.subsets(search.events, np.array([good]), n)[0, 0]
    if model.is_linear and outlier.any():
        outlier = _with_identical_rows(model.problem, outlier)
    exact = good < n and bool(np.isinf(distance[good - late[0]]))
    return NormalResult(outlier, math.nan if signal is None else float(signal), exact)


def reads_stored(state: State, rule: str) -> bool:
    """Whether the observed searches serve the rule. One from a random start is not robust."""
    return rule == "normal" or state.attrs["start"] != "random"


def size_of_bulk(outlier: Array) -> float:
    """What stands for the step of the signal where there is no curve to read. NaN if there is no outlier."""
    return float((~outlier).sum()) if outlier.any() else math.nan


def nearest_outside(block: Block) -> Array:
    """The curve (search, m) that the rule reads: the least standardised distance outside the subset."""
    model = block.model
    if model.is_linear:
        _, p, v = model.problem.shape
        distance = boundary.limits(model.problem.design, block.working, block.searches, deletion=True)[1]
        # The envelopes for several responses are for distances with the mean leverage left in.
        return distance * np.sqrt(1 + p / block.m) if v > 1 else distance
    if model.can("deletion") or (model.can("mahalanobis") and not model.can("standardised")):
        return model.limits(block)[1]
    standardised = model.standardised(block)
    if standardised is None:
        raise UntestableError(
            f"The distances of the model {model.name!r} have no known law, so there is no test for outliers. "
            "Compare min_distance with its simulated envelope."
        )
    return standardised


def _has_curve(block: Block) -> bool:
    """With a density, only if the errors are normal. Otherwise the quantile residuals are read."""
    model = block.model
    if not model.can("density"):
        return True
    cases = model.fitted(block.power, np.ones(len(block.X), dtype=np.bool_)).standing()
    ordinary = (cases.distance > 0.1) & (cases.distance < 3)
    ratio = cases.distance[ordinary] / np.abs(cases.residual[ordinary, 0])
    is_normal = ratio.size > 1 and np.ptp(ratio) < 1e-4 * ratio.min()
    return bool(is_normal) and model.standardised(block.at(block.m[:1])) is not None


def first_step_read(model: Model) -> int:
    n, p, v = model.problem.shape
    least = p + v if model.is_linear else model.usual_start(model.problem)
    return min(max((n + p + v) // 2, least), n - 1)


def takes_long_steps(model: Model) -> bool:
    """Whether the rule may read a search that adds several units at a time."""
    return not model.is_linear and len(model.problem.y) > EXACT_UNITS and model.can("fitted")


def can_read(steps: Array, model: Model) -> bool:
    """Whether a search with these steps serves the rule."""
    n = len(model.problem.y)
    first = first_step_read(model)
    has_every_step = len(steps) == n - steps[0] + 1
    has_central_step = takes_long_steps(model) and ((steps >= first) & (steps < 0.7 * n)).any()
    return bool(steps[0] <= first and (has_every_step or has_central_step))


def fresh_start(state: State, problem: Problem, simulated: bool) -> Start:
    """For a search that the rule runs itself. That of a simulated replicate is as quick as the study's."""
    stored = state.robust_start()
    model = model_of(problem)
    kind = stored.kind if stored.kind in model.starts else model.starts[0]
    count = stored.n_subsets
    if simulated:
        count = int(state.attrs.get("simulation_n_subsets", count))
    return Start(problem, kind, model.usual_start(problem), count, stored.seed, refine=not simulated)


def large_groups(problem: Problem) -> list[tuple[Array, Problem]]:
    """The rows and the data of each group that has every pair of cells often enough to be tested alone."""
    assert problem.groups is not None
    _, count, v = problem.shape
    observed = (~np.isnan(problem.y)).astype(np.float64)
    groups = (np.flatnonzero(problem.groups.codes == code) for code in range(count))
    return [
        (rows, Problem(problem.y[rows], np.ones((len(rows), 1)), problem.family))
        for rows in groups
        if (observed[rows].T @ observed[rows]).min() >= 3 * v + 5
    ]


def _group_by_group(replicate: Replicate, power: Array, search: Searches) -> NormalResult:
    """Each group is tested by a search of its own. The signal is the step before the first outlier joins."""
    outlier = np.zeros(len(replicate.model.problem.y), dtype=np.bool_)
    for rows, problem in large_groups(replicate.model.problem):
        group = normal_rule(replicate.with_problem(problem), power)
        # A value that most of a group shares, as rounding gives, says nothing about its other units.
        if not group.exact:
            outlier[rows] = group.outlier
    entry = record.entry_steps(search.events, search.steps)[0]
    return NormalResult(outlier, float(entry[outlier].min() - 1) if outlier.any() else math.nan)


def _with_identical_rows(problem: Problem, outlier: Array) -> Array:
    """The end of the bulk can fall between identical units, which must be judged alike."""
    _, p, v = problem.shape
    rows = (np.column_stack([problem.y, problem.X]) + 0.0).view(f"V{8 * (v + p)}").ravel()
    tied = np.flatnonzero(np.isin(problem.y[:, 0], problem.y[outlier, 0]))
    outlier[tied] = np.isin(rows[tied], rows[outlier])
    return outlier


def _by_ordered_distances(model: Model, power: Array, member: Array) -> NormalResult:
    """In a large sample the fit hardly moves with the subset, so one fit gives the whole curve."""
    n, p, v = model.problem.shape
    m = np.arange((n + p + v) // 2, n)
    for _ in range(4):
        distance = np.nan_to_num(np.abs(corrected_fit(model, power, member).standing().distance), nan=0.0)
        order = np.argsort(distance, kind="stable")
        ordered = distance[order]
        with np.errstate(all="ignore"):
            curve = ordered[m] / np.sqrt(np.cumsum(ordered**2)[m - 1] / ((m - p) * v))
        signal, good = end_of_bulk(curve, BoundaryDistribution(p, v), n)
        previous = member
        member = np.zeros(n, dtype=np.bool_)
        member[order[:good]] = True
        if np.array_equal(member, previous):
            break
    return NormalResult(~member, math.nan if signal is None else float(signal))


def end_of_bulk(distance: Array, null: BoundaryDistribution, n: int) -> tuple[int | None, int]:
    """The step of the signal, if any, and the number of good units. `distance` ends at m = n − 1."""
    m = np.arange(n - len(distance), n)
    signal = _first_signal(distance / overfit(m, null, n), m, null, n)
    if signal is None:
        return None, n
    since = max(signal - 1, 0)
    return int(m[signal]), _good_units(distance[since:], m[since:], int(m[signal]), null, n)


def overfit(m: Array, null: BoundaryDistribution, n: int) -> Array:
    """How far above the envelopes clean data lie, because the subset is chosen to suit its own fit.

    The form and its two constants are fitted to simulations. Without it, false signals come at 4% for
    100 units of 10 responses, and at 14% for 100 units and 20 terms.
    """
    parameters = null.p + 2 * (math.sqrt(null.v) - 1)
    return 1 + 1.3 * parameters / np.maximum(m - parameters, 1) * (1 - m / n)


@functools.lru_cache(maxsize=64)
def last_envelope(null: BoundaryDistribution, n: int) -> float:
    """The 99% envelope of the last step."""
    return float(null.quantile(0.99, np.array([n - 1]), n)[0])


def _first_signal(distance: Array, m: Array, null: BoundaryDistribution, n: int) -> int | None:
    tail = null.tail(distance, m, n)
    before = np.append(np.nan, tail[:-1])
    after = np.append(tail[1:], np.nan)
    above_all = distance > last_envelope(null, n)
    final = m >= n - math.floor(13 * math.sqrt(n / 200))
    triple = np.maximum(np.maximum(before, after), tail)
    couple = (tail < 1e-3) & (np.minimum(before, after) < 1e-3) & (np.maximum(before, after) < 1e-2)
    signals = above_all | (tail < 1e-5) | np.where(final, couple, triple < 1e-4)
    signals[-2:] |= tail[-2:] < np.array([1e-3, 1e-2])[-len(tail) :]
    if len(tail) > 4:
        signals[:2] = False
    beyond_doubt = final | above_all | (triple < 1e-5) | ((tail < 1e-4).sum() >= 10)
    for i in np.flatnonzero(signals):
        dips = (tail[i + 1 : i + 1 + _DIP_STEPS] > 0.99).sum()
        if beyond_doubt[i] or dips >= 2 or null.tail(distance[i], m[i], m[i] + 1) < 0.99:
            return int(i)
    return None


def _good_units(distance: Array, m: Array, signal: int, null: BoundaryDistribution, n: int) -> int:
    """A size is refused if one of its last three steps passes the 99% envelope, or another the 99.9%."""
    sizes = m + np.array([[1], [2], [3]])
    refused = int(sizes.min(where=null.tail(distance, m, sizes) < 1e-2, initial=n))
    # Envelopes fall as the sample grows, so once an earlier step passes one it passes them all.
    sizes = np.arange(m[0] + 4, refused)
    first = bisect.bisect(
        sizes,
        False,
        key=lambda size: bool((null.tail(distance[m < size - 3], m[m < size - 3], size) < 1e-3).any()),
    )
    refused = int(sizes[first]) if first < len(sizes) else refused
    distance = distance[m < refused]
    m = m[m < refused]
    tail = null.tail(distance, m, refused)
    passed = np.flatnonzero(tail < np.where(m < refused - 3, 1e-3, 1e-2))
    dips = m[(tail > 0.99) & (m > m[passed[0]])] if passed.size else m[:0]
    if not dips.size:
        return refused - 1
    # Outliers have already entered and mask each other: the bulk ends at the peak before the dip.
    peak = (m >= signal) & (m < dips[0])
    return int(m[peak][np.nanargmax(distance[peak])]) if peak.any() else signal
