"""The outliers of a normal bulk, by the rule in `signal` on a forward search."""

from dataclasses import dataclass, replace

import numpy as np

from fstensor.answer.signal import end_of_bulk
from fstensor.engine.compiling import Array
from fstensor.engine.linear.replay import Searches
from fstensor.engine.problem import Problem
from fstensor.engine.starting.starts import Start
from fstensor.engine.stepping import boundary, record
from fstensor.engine.stepping.order_statistics import BoundaryLaw
from fstensor.plugin.models import model_of
from fstensor.tensor.observed import run_searches
from fstensor.tensor.records import one_search
from fstensor.tensor.schema import State


@dataclass(frozen=True)
class Verdict:
    outlier: Array
    signal: float  # the step, or NaN
    exact: bool  # the bulk lies exactly on the fit
    search: Searches  # unit by unit, on the scale that was tested; its m are the steps that the rule read


def problem_of(state: State, hypothesis: int, replicate: int) -> Problem:
    """With the responses of this replicate."""
    problem = state.problem
    if not state.values("simulated")[state.find_replicate(replicate)]:
        return problem
    return replace(problem, y=one_search(state, hypothesis, replicate)[1][0])


def stored_search(state: State, hypothesis: int, replicate: int, power: Array) -> Array | None:
    """The record of this search, if it is the one that the rule needs on the scale of `power`."""
    events = one_search(state, hypothesis, replicate)[0]
    same_scale = np.array_equal(power, state.search_power[hypothesis])
    return events if same_scale and _has_every_step(state) else None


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


def judge(state: State, problem: Problem, power: Array, events: Array | None = None) -> Verdict:
    """The rule on the given record, or else on a fresh search with the options of `state`."""
    steps, own = state.steps, state.robust_start()
    if events is None:
        model = model_of(problem)
        kind = own.kind if own.kind in model.starts else model.starts[0]
        start = Start(problem, kind, model.usual_start(problem), own.n_subsets, own.seed, refine=True)
        steps = np.arange(start.size, len(problem.y) + 1)
        events = run_searches(start, power[None], steps)[0]
    n, p, v = problem.shape
    search = Searches(events, steps, np.arange(max(first_step_read(problem), steps[0]), n))
    if problem.groups is not None:
        return _judge_groups(state, problem, power, search)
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


def _judge_groups(state: State, problem: Problem, power: Array, search: Searches) -> Verdict:
    """Each group is tested by a search of its own. The signal is the step before the first outlier joins."""
    outlier = np.zeros(len(problem.y), dtype=np.bool_)
    for rows, group in group_rows(problem):
        verdict = judge(state, group, power)
        # A value that most of a group shares, as rounding gives, says nothing about its other units.
        outlier[rows] = verdict.outlier & (not verdict.exact)
    entry = record.entry_steps(search.events, search.steps)[0]
    return Verdict(outlier, float(entry[outlier].min() - 1) if outlier.any() else np.nan, False, search)
