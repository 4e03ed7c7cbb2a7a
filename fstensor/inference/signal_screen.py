"""Clearing a block of searches at once of any signal of outliers.

The rule in `answer/signal.py` turns each distance into a tail probability, which is slow. Its thresholds are
the same for every replicate, so here they are turned into distances once. The screen errs only towards doubt.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fstensor._jit import Array
from fstensor.answer.general.rule import fresh_start, steps_serve, takes_long_steps
from fstensor.answer.looks import LARGE
from fstensor.answer.normal_rule import group_rows, stores_what_the_rule_reads
from fstensor.answer.signal import last_envelope, overfit
from fstensor.dataset.records import search_in_full
from fstensor.dataset.schema import State
from fstensor.forward import boundary
from fstensor.forward.order_statistics import BoundaryLaw
from fstensor.forward.problem import Problem
from fstensor.forward.replay import Searches
from fstensor.forward.starts.start import Start
from fstensor.inference import joiners
from fstensor.plugin.block import Block
from fstensor.plugin.models import model_of

_TAILS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
# One replicate alone is scaled by its own responses, which rounds otherwise.
_MARGIN = 1 - 1e-6


# For each search of a block, whether the rule may find outliers.
Screen = Callable[[Block], Array]


def screen_for(state: State, hypothesis: int, rule: str, simulated: bool) -> Screen | None:
    """None where a replicate can have outliers although the searches that a block can run give no signal."""
    model, problem = state.bound, state.problem
    if model.can("linear"):
        if rule == "auto" and state.n > LARGE:
            return None
        stored = problem.groups is None and stores_what_the_rule_reads(state, hypothesis)
    else:
        has_law = model.can("deletion") or model.can("mahalanobis")
        has_a_say = model.can("outliers") or (rule == "auto" and model.can("review"))
        if not (model.can("may_have_outliers") if has_a_say else has_law):
            return None
        on_its_scale = np.array_equal(state.power[hypothesis], state.search_power[hypothesis])
        stored = on_its_scale and steps_serve(state.steps, model)
        if takes_long_steps(model) and not (stored and (np.diff(state.steps) == 1).all()):
            return None
    if stored:
        return _of_searches(problem, int(state.steps[0]), rule)
    if not simulated:  # a fresh start of the observed data is refined, one search at a time
        return None
    by_group = model.can("linear") and problem.groups is not None
    parts = group_rows(problem) if by_group else [(np.arange(state.n), problem)]
    return partial(_any, [_afresh(fresh_start(state, part, simulated), rows, rule) for rows, part in parts])


def _of_searches(problem: Problem, start_size: int, rule: str) -> Screen:
    """For the searches that the rule reads."""
    model = model_of(problem)
    screens: list[Screen] = [] if model.can("outliers") else [_Limits.of(problem, start_size).doubtful]
    if model.can("outliers") or (rule == "auto" and model.can("review")):
        screens.append(_in_its_own_view)
    return partial(_any, screens)


def _afresh(start: Start, rows: Array, rule: str) -> Screen:
    """Where the rule runs a search of its own, of these rows."""
    return partial(_searched_again, start, rows, _of_searches(start.problem, start.size, rule))


def _searched_again(start: Start, rows: Array, screen: Screen, block: Block) -> Array:
    model, y, lam = model_of(start.problem), block.y[:, rows], block.power
    z, steps = model.working(y, lam), np.arange(start.size, len(rows) + 1)
    events = search_in_full(model, z, lam, model.first_subsets(start, z, lam, np.zeros(len(z), int)), steps)
    return screen(Block(model, Searches(events, steps, steps), y, lam, block.responses))


def _any(screens: list[Screen], block: Block) -> Array:
    doubtful = np.zeros(len(block.y), dtype=np.bool_)
    for screen in screens:
        doubtful |= screen(block)
    return doubtful


def _in_its_own_view(block: Block) -> Array:
    return block.model.may_have_outliers(block.at(block.steps))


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
        return cls(m, factor * law.quantile(1 - _TAILS[:, None], m, n), factor * last_envelope(law, n))

    def doubtful(self, block: Block) -> Array:
        if len(self.m) < 2:
            return np.ones(len(block.y), dtype=np.bool_)
        block, problem = block.at(self.m), block.model.problem
        if not block.model.can("linear"):
            return self._may_signal(block.model.limits(block)[1])
        (_, p, v), z = problem.shape, problem.transformed(block.logs, block.power)
        factor = np.sqrt(1 + p / self.m) if v > 1 else 1.0
        doubtful = self._may_signal(factor * joiners.bounds(problem.design, z, block.searches))
        if doubtful.any():
            searches = block.searches._replace(events=block.searches.events[doubtful])
            nearest = boundary.limits(problem.design, z[doubtful], searches, deletion=True)[1]
            doubtful[doubtful] = self._may_signal(factor * nearest)
        return doubtful

    def _may_signal(self, distance: Array) -> Array:
        """Greater distances never take a signal away."""
        doubtful, n = ~(distance <= np.minimum(self.by_tail[0], self.highest)).all(axis=1), self.m[-1] + 1
        distance = distance[doubtful]
        past_2, past_3, past_4, past_5 = ~(distance <= self.by_tail[:, None])  # NaN is in doubt
        final = self.m[1:-1] >= n - math.floor(13 * math.sqrt(n / 200))
        before, at, after = np.s_[:, :-2], np.s_[:, 1:-1], np.s_[:, 2:]
        couple = past_3[at] & (past_3[before] | past_3[after]) & past_2[before] & past_2[after]
        triple = past_4[before] & past_4[at] & past_4[after]
        signals = past_5 | (distance > self.highest)
        signals[at] |= np.where(final, couple, triple)
        first = 2 if len(self.m) > 5 else 0  # the rule takes no signal at its first two steps
        doubtful[doubtful] = signals[:, first:].any(axis=1) | past_3[:, -2] | past_2[:, -1]
        return doubtful
