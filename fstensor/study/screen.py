"""Clearing a block of searches at once of any signal of outliers.

The rule in `answer/signal.py` turns each distance into a tail probability, which is slow. Its thresholds are
the same for every replicate, so here they are turned into distances once. The screen errs only towards doubt.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fstensor.answer.looks import LARGE
from fstensor.answer.normal_rule import group_rows, stores_what_the_rule_reads
from fstensor.answer.signal import overfit
from fstensor.engine.compiling import Array
from fstensor.engine.linear.replay import Searches
from fstensor.engine.problem import Problem
from fstensor.engine.starting.starts import Start
from fstensor.engine.stepping import boundary
from fstensor.engine.stepping.order_statistics import BoundaryLaw
from fstensor.plugin.block import Block
from fstensor.plugin.models import model_of
from fstensor.tensor.records import search_in_full
from fstensor.tensor.schema import State

_TAILS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
# One replicate alone is scaled by its own responses, which rounds otherwise.
_MARGIN = 1 - 1e-6


# For each search of a block, whether the rule may find outliers.
Screen = Callable[[Block], Array]


def screen_for(state: State, hypothesis: int, rule: str) -> Screen | None:
    """None where a replicate can have outliers although the searches that a block can run give no signal."""
    model = state.model
    if model.can("linear"):
        by_signal = rule == "normal" or state.n <= LARGE
    else:
        has_law = model.can("deletion") or model.can("mahalanobis")
        by_signal = has_law and not model.can("outliers") and (rule == "normal" or not model.can("review"))
    if not by_signal:
        return None
    if model.can("linear") and state.problem.groups is not None:
        own = state.robust_start()
        return partial(_by_group, [_Group.of(own, *group) for group in group_rows(state.problem)])
    limits = _Limits.of(state.problem, int(state.steps[0]))
    return limits.doubtful if len(limits.m) > 1 and stores_what_the_rule_reads(state, hypothesis) else None


@dataclass(frozen=True)
class _Limits:
    m: Array
    by_tail: Array  # (tail, m): the distances that have each of `_TAILS`
    highest: Array  # (m,): above the 99% envelope of the last step

    @classmethod
    def of(cls, problem: Problem, start_size: int) -> "_Limits":
        n, p, v = problem.shape
        law, m = BoundaryLaw(p, v), np.arange(max((n + p + v) // 2, p + v, start_size), n)
        factor = _MARGIN * overfit(m, law, n)
        by_tail, highest = law.quantile(1 - _TAILS[:, None], m, n), law.quantile(0.99, m[-1:], n)
        return cls(m, factor * by_tail, factor * highest)

    def doubtful(self, block: Block) -> Array:
        distance, n = _nearest_outside(block.at(self.m)), len(block.X)
        past_2, past_3, past_4, past_5 = ~(distance <= self.by_tail[:, None])  # NaN is in doubt
        final = self.m[1:-1] >= n - math.floor(13 * math.sqrt(n / 200))
        before, at, after = np.s_[:, :-2], np.s_[:, 1:-1], np.s_[:, 2:]
        couple = past_3[at] & (past_3[before] | past_3[after]) & past_2[before] & past_2[after]
        triple = past_4[before] & past_4[at] & past_4[after]
        alone = (past_5 | (distance > self.highest)).any(axis=1) | past_3[:, -2] | past_2[:, -1]
        return alone | np.where(final, couple, triple).any(axis=1)


@dataclass(frozen=True)
class _Group:
    """The rule tests each group by a search of its own."""

    rows: Array
    start: Start
    limits: _Limits

    @classmethod
    def of(cls, own: Start, rows: Array, problem: Problem) -> "_Group":
        model = model_of(problem)
        kind = own.kind if own.kind in model.starts else model.starts[0]
        start = replace(own, problem=problem, kind=kind, size=model.usual_start(problem))
        return cls(rows, start, _Limits.of(problem, start.size))

    def searched(self, block: Block) -> Block:
        model, y, lam = model_of(self.start.problem), block.y[:, self.rows], block.power
        z, steps = model.working(y, lam), np.arange(self.start.size, len(self.rows) + 1)
        # The start of one response takes random numbers, and each search must get the rule's own.
        batches = [z] if len(lam) > 1 else z[:, None]
        first = [model.first_subsets(self.start, some, lam, np.zeros(len(some), int)) for some in batches]
        events = search_in_full(model, z, lam, np.vstack(first), steps)
        return Block(model, Searches(events, steps, steps), y, lam, block.responses)


def _by_group(groups: list[_Group], block: Block) -> Array:
    doubtful = np.zeros(len(block.y), dtype=np.bool_)
    for group in groups:
        doubtful |= group.limits.doubtful(group.searched(block))
    return doubtful


def _nearest_outside(block: Block) -> Array:
    model, (_, p, v) = block.model, block.model.problem.shape
    if not model.can("linear"):
        return model.limits(block)[1]
    z = model.problem.transformed(block.logs, block.power)
    distance = boundary.limits(model.problem.design, z, block.searches, deletion=True)[1]
    return distance * np.sqrt(1 + p / block.m) if v > 1 else distance
