"""Clearing a block of searches at once of any signal of outliers.

The rule in `answer/signal.py` turns each distance into a tail probability, which is slow. Its thresholds are
the same for every replicate, so here they are turned into distances once. The screen errs only towards doubt.
"""

import math
from dataclasses import dataclass

import numpy as np

from fstensor.answer.looks import LARGE
from fstensor.answer.normal_rule import stores_what_the_rule_reads
from fstensor.answer.signal import overfit
from fstensor.engine.compiling import Array
from fstensor.engine.stepping import boundary
from fstensor.engine.stepping.order_statistics import BoundaryLaw
from fstensor.plugin.block import Block
from fstensor.tensor.schema import State

_TAILS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
# One replicate alone is scaled by its own responses, which rounds otherwise.
_MARGIN = 1 - 1e-6


@dataclass(frozen=True)
class Screen:
    m: Array
    limits: Array  # (tail, m): the distances that have each of `_TAILS`
    highest: Array  # (m,): above the 99% envelope of the last step

    @classmethod
    def of(cls, state: State, hypothesis: int, rule: str) -> "Screen | None":
        """None where a replicate can have outliers although its stored search gives no signal."""
        model, (n, p, v) = state.model, state.problem.shape
        if model.can("linear"):
            by_signal = not model.can("groups") and (rule == "normal" or n <= LARGE)
        else:
            has_law = model.can("deletion") or model.can("mahalanobis")
            by_signal = (
                has_law and not model.can("outliers") and (rule == "normal" or not model.can("review"))
            )
        m = np.arange(max((n + p + v) // 2, p + v, state.steps[0]), n)
        if not (by_signal and len(m) > 1 and stores_what_the_rule_reads(state, hypothesis)):
            return None
        law = BoundaryLaw(p, v)
        factor = _MARGIN * overfit(m, law, n)
        return cls(
            m, factor * law.quantile(1 - _TAILS[:, None], m, n), factor * law.quantile(0.99, m[-1:], n)
        )

    def doubtful(self, block: Block) -> Array:
        """For each search, whether the rule may find a signal."""
        distance, n = _nearest_outside(block.at(self.m)), len(block.X)
        past_2, past_3, past_4, past_5 = ~(distance <= self.limits[:, None])  # NaN is in doubt
        final = self.m[1:-1] >= n - math.floor(13 * math.sqrt(n / 200))
        before, at, after = np.s_[:, :-2], np.s_[:, 1:-1], np.s_[:, 2:]
        couple = past_3[at] & (past_3[before] | past_3[after]) & past_2[before] & past_2[after]
        triple = past_4[before] & past_4[at] & past_4[after]
        alone = (past_5 | (distance > self.highest)).any(axis=1) | past_3[:, -2] | past_2[:, -1]
        return alone | np.where(final, couple, triple).any(axis=1)


def _nearest_outside(block: Block) -> Array:
    model, (_, p, v) = block.model, block.model.problem.shape
    if not model.can("linear"):
        return model.limits(block)[1]
    z = model.problem.transformed(block.logs, block.power)
    distance = boundary.limits(model.problem.design, z, block.searches, deletion=True)[1]
    return distance * np.sqrt(1 + p / block.m) if v > 1 else distance
