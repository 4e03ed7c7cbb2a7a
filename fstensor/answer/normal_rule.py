"""The outliers of a normal bulk, by the rule in `signal` on a forward search."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fstensor._jit import Array
from fstensor.answer.general.rule import fresh_start
from fstensor.answer.signal import end_of_bulk
from fstensor.dataset.observed import run_searches
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.forward import boundary, record
from fstensor.forward.order_statistics import BoundaryLaw
from fstensor.forward.problem import Problem
from fstensor.forward.replay import Searches


@dataclass(frozen=True)
class Verdict:
    outlier: Array
    signal: float  # the step, or NaN
    exact: bool  # the bulk lies exactly on the fit
    search: Searches  # unit by unit, on the scale that was tested; its m are the steps that the rule read


@dataclass(frozen=True)
class Replicate:
    """One replicate of a Dataset, or one of its groups, which has no stored search."""

    state: State
    problem: Problem  # with this replicate's responses
    record: Callable[[int], Array] | None  # the stored search (1, event) of a hypothesis
    simulated: bool = False

    @classmethod
    def observed(cls, state: State, label: int = 0) -> "Replicate":
        return cls(state, state.problem, lambda hypothesis: one_search(state, hypothesis, label)[0])

    @classmethod
    def of_simulation(cls, state: State, events: Array, y: Array) -> "Replicate":
        """It belongs to one hypothesis, whose record is `events`."""
        problem = replace(state.problem, y=y)
        vars(problem).update(design=state.problem.design)  # the same for every replicate
        return cls(state, problem, lambda _: events, simulated=True)

    def stored_search(self, hypothesis: int, power: Array) -> Array | None:
        """The record of this search, if it is the one that the rule needs on the scale of `power`."""
        serves = np.array_equal(power, self.state.search_power[hypothesis]) and _has_every_step(self.state)
        return self.record(hypothesis) if self.record and serves else None

    def groups(self) -> list[tuple[Array, "Replicate"]]:
        return [(rows, replace(self, problem=one, record=None)) for rows, one in group_rows(self.problem)]


def stores_what_the_rule_reads(state: State, hypothesis: int) -> bool:
    return np.array_equal(state.power[hypothesis], state.search_power[hypothesis]) and _has_every_step(state)


def _has_every_step(state: State) -> bool:
    first = state.steps[0]
    return bool(len(state.steps) == state.n - first + 1 and first <= first_step_read(state.problem))


def group_rows(problem: Problem) -> list[tuple[Array, Problem]]:
    """The groups that are large enough to be tested alone."""
    assert problem.groups is not None
    _, g, v = problem.shape
    groups = (np.flatnonzero(problem.groups.codes == group) for group in range(g))
    return [
        (rows, Problem(problem.y[rows], np.ones((len(rows), 1)), problem.family))
        for rows in groups
        if len(rows) >= 3 * v + 5
    ]


def judge(replicate: Replicate, power: Array, hypothesis: int = 0) -> Verdict:
    """The rule on the stored search of the hypothesis if that serves, or else on a fresh one."""
    state, problem = replicate.state, replicate.problem
    steps, events = state.steps, replicate.stored_search(hypothesis, power)
    if events is None:
        start = fresh_start(state, problem, replicate.simulated)
        steps = np.arange(start.size, len(problem.y) + 1)
        events = run_searches(start, power[None], steps)[0]
    n, p, v = problem.shape
    search = Searches(events, steps, np.arange(max(first_step_read(problem), steps[0]), n))
    if problem.groups is not None:
        return _judge_groups(replicate, power, search)
    z = problem.transformed(problem.logs(problem.y[None]), power)
    distance = boundary.limits(problem.design, z, search, deletion=True)[1][0]
    if v > 1:  # that law is for distances with the mean leverage left in
        distance *= np.sqrt(1 + p / search.m)
    signal, good = end_of_bulk(distance, BoundaryLaw(p, v), n)
    outlier = ~record.subsets(events, np.array([good]), n)[0, 0]
    if outlier.any():  # the boundary can fall between identical units
        rows = (np.column_stack([problem.y, problem.X]) + 0.0).view(f"V{8 * (v + p)}").ravel()
        suspects = np.flatnonzero(np.isin(problem.y[:, 0], problem.y[outlier, 0]))
        outlier[suspects] = np.isin(rows[suspects], rows[outlier])
    exact = good < n and bool(np.isinf(distance[good - search.m[0]]))
    return Verdict(outlier, np.nan if signal is None else float(signal), exact, search)


def first_step_read(problem: Problem) -> int:
    n, p, v = problem.shape
    return min(max((n + p + v) // 2, p + v), n - 1)


def _judge_groups(replicate: Replicate, power: Array, search: Searches) -> Verdict:
    """Each group is tested by a search of its own. The signal is the step before the first outlier joins."""
    outlier = np.zeros(len(replicate.problem.y), dtype=np.bool_)
    for rows, group in replicate.groups():
        verdict = judge(group, power)
        # A value that most of a group shares, as rounding gives, says nothing about its other units.
        outlier[rows] = verdict.outlier & (not verdict.exact)
    entry = record.entry_steps(search.events, search.steps)[0]
    return Verdict(outlier, float(entry[outlier].min() - 1) if outlier.any() else np.nan, False, search)
