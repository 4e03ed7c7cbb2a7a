"""Clearing a block of searches at once of any signal of outliers.

The rule in `answer/normal_rule.py` turns each distance into a tail probability, which is slow. Its
thresholds are the same for every replicate, so here they are turned into distances once. The screen errs only
towards doubt.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fstensor._jit import Array
from fstensor.answer.normal_rule import (
    can_read,
    fresh_start,
    large_groups,
    last_envelope,
    nearest_outside,
    overfit,
    takes_long_steps,
)
from fstensor.answer.outliers import leverage_signal
from fstensor.answer.settings import SETTINGS
from fstensor.dataset.records import search_in_full
from fstensor.dataset.schema import State
from fstensor.forward.order_statistics import BoundaryDistribution
from fstensor.forward.problem import Problem
from fstensor.forward.replay import Searches
from fstensor.forward.starts.start import Start
from fstensor.inference import joiners
from fstensor.plugin.block import Block
from fstensor.plugin.model import Model
from fstensor.plugin.models import model_of

_TAILS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
# One replicate alone is scaled by its own responses, which rounds otherwise.
_MARGIN = 1 - 1e-6


# For each search of a block, whether the rule may find outliers.
Screen = Callable[[Block], Array]


def screen_for(state: State, hypothesis: int, rule: str, simulated: bool) -> Screen | None:
    """None where a replicate can have outliers although the searches that a block can run give no signal."""
    model = state.bound
    problem = state.problem
    is_automatic = rule == "auto"
    if is_automatic and (not simulated or (model.is_linear and state.n > SETTINGS.large_table)):
        return None  # these are not judged by their own search alone
    if not state.refits_every_step:
        return None  # the rule does not read every step
    has_curve = model.is_linear or model.can("deletion") or model.can("mahalanobis")
    if not (model.can("may_have_outliers") if _has_a_say(model, rule) else has_curve):
        return None
    by_group = model.is_normal_linear and problem.groups is not None
    on_its_scale = np.array_equal(state.power[hypothesis], state.search_power[hypothesis])
    stored = on_its_scale and can_read(state.steps, model) and not by_group
    if (takes_long_steps(model) or not model.refits_every_step) and not (
        stored and (np.diff(state.steps) == 1).all()
    ):
        return None
    if stored:
        return _of_searches(problem, int(state.steps[0]), rule)
    if not simulated:  # a fresh start of the observed data is refined, one search at a time
        return None
    parts = large_groups(problem) if by_group else [(np.arange(state.n), problem)]
    for _, part in parts:  # a group whose observed values are positive can have replicates that are not
        vars(part).update(scales=problem.scales)
    if is_automatic and sum(len(rows) for rows, _ in parts) < state.n:  # small groups are tested together
        parts.append((np.arange(state.n), Problem(problem.y, problem.X, problem.family)))
    return partial(_any, [_afresh(fresh_start(state, part, simulated), rows, rule) for rows, part in parts])


def _has_a_say(model: Model, rule: str) -> bool:
    return model.can("outliers") or (rule == "auto" and model.can("review"))


def _of_searches(problem: Problem, start_size: int, rule: str) -> Screen:
    """For the searches that the rule reads."""
    model = model_of(problem)
    screens: list[Screen] = [] if model.can("outliers") else [_Limits.of(problem, start_size).doubtful]
    if _has_a_say(model, rule):
        screens.append(_by_the_model)
    if rule == "auto" and model.is_linear:
        screens.append(_by_the_central_units)
    return partial(_any, screens)


def _afresh(start: Start, rows: Array, rule: str) -> Screen:
    """Where the rule runs a search of its own, of these rows."""
    return partial(_searched_again, start, rows, _of_searches(start.problem, start.size, rule))


def _searched_again(start: Start, rows: Array, screen: Screen, block: Block) -> Array:
    model = model_of(start.problem)
    y = block.y[:, rows]
    lam = block.power
    z = model.working(y, lam)
    steps = np.arange(start.size, len(rows) + 1)
    events = search_in_full(model, z, lam, model.first_subsets(start, z, lam, np.zeros(len(z), int)), steps)
    return screen(Block(model, Searches(events, steps, steps), y, lam, block.responses))


def _any(screens: list[Screen], block: Block) -> Array:
    doubtful = np.zeros(len(block.y), dtype=np.bool_)
    for screen in screens:
        doubtful |= screen(block)
    return doubtful


def _by_the_central_units(block: Block) -> Array:
    return leverage_signal(block.model.problem, block.working)


def _by_the_model(block: Block) -> Array:
    return block.model.may_have_outliers(block.at(block.steps))


@dataclass(frozen=True)
class _Limits:
    m: Array
    by_tail: Array  # (tail, m): the distances that have each of `_TAILS`
    highest: Array  # (m,): above the 99% envelope of the last step

    @classmethod
    def of(cls, problem: Problem, start_size: int) -> "_Limits":
        n, p, v = problem.shape
        null = BoundaryDistribution(p, v)
        m = np.arange(max((n + p + v) // 2, p + v, start_size), n)
        factor = _MARGIN * overfit(m, null, n)
        return cls(m, factor * null.quantile(1 - _TAILS[:, None], m, n), factor * last_envelope(null, n))

    def doubtful(self, block: Block) -> Array:
        if len(self.m) < 2:
            return np.ones(len(block.y), dtype=np.bool_)
        block, problem = block.at(self.m), block.model.problem
        if not block.model.is_linear:
            return self._may_signal(nearest_outside(block))
        _, p, v = problem.shape
        factor = np.sqrt(1 + p / self.m) if v > 1 else 1.0
        doubtful = self._may_signal(factor * joiners.bounds(problem.design, block.working, block.searches))
        if doubtful.any():
            doubtful[doubtful] = self._may_signal(nearest_outside(block.at(self.m, np.flatnonzero(doubtful))))
        return doubtful

    def _may_signal(self, distance: Array) -> Array:
        """Greater distances never take a signal away."""
        doubtful = ~(distance <= np.minimum(self.by_tail[0], self.highest)).all(axis=1)
        n = self.m[-1] + 1
        distance = distance[doubtful]
        past_2, past_3, past_4, past_5 = ~(distance <= self.by_tail[:, None])  # NaN is in doubt
        final = self.m[1:-1] >= n - math.floor(13 * math.sqrt(n / 200))
        before = np.s_[:, :-2]
        at = np.s_[:, 1:-1]
        after = np.s_[:, 2:]
        couple = past_3[at] & (past_3[before] | past_3[after]) & past_2[before] & past_2[after]
        triple = past_4[before] & past_4[at] & past_4[after]
        signals = past_5 | (distance > self.highest)
        signals[at] |= np.where(final, couple, triple)
        first = 2 if len(self.m) > 5 else 0  # the rule takes no signal at its first two steps
        doubtful[doubtful] = signals[:, first:].any(axis=1) | past_3[:, -2] | past_2[:, -1]
        return doubtful
