"""The one way to the answer, for every model. docs/answers.md gives the rule.

1. `recording.py` describes the responses.
2. `normal_rule.py` reads the search at each λ, and the model may review what it names. With no signal there
   are no outliers. Otherwise `regression.py` linearises the model, and `classification.py` seeks gaps.
3. `classification.py` scores each set of outliers with the error model that `terms.py` finds for the rest.
   `outliers.py` holds these steps together for one λ.
4. `power.py` chooses λ, by the likelihood in `profile.py` and the ladder in `ladder.py`.
5. `findings.py` and `suspects.py` say what else the bulk shows.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fstensor._jit import Array
from fstensor.answer import suspects
from fstensor.answer.advice import Advice
from fstensor.answer.findings import Finding, findings
from fstensor.answer.ladder import allows
from fstensor.answer.normal_rule import Replicate
from fstensor.answer.outliers import OutlierResult, OutlierRule
from fstensor.answer.power import Choice, choose, chooses_freely, sides_if_unequal
from fstensor.answer.profile import CRITICAL, ListedProfile
from fstensor.answer.settings import SETTINGS
from fstensor.answer.wording import estimated
from fstensor.dataset.records import warn_unless_reproduced
from fstensor.dataset.schema import State
from fstensor.errors import InputError
from fstensor.plugin.model import Model
from fstensor.transforms.power import EXTENDED


class Bulk(NamedTuple):
    """What an answer says of the units at one λ. The arrays are (n,)."""

    model: Model  # to fit: the search's own, or one amended to allow for the findings
    power: Array
    outlier: Array
    member: Array  # the units to fit
    distance: Array  # the larger, the worse


class Conclusion:
    """The power and the outliers of the observed search, found once for all that follows from them."""

    def __init__(self, state: State, rule: str = "auto") -> None:
        if state.model.missing:
            raise InputError(state.model.missing)
        state.find_replicate()
        if not len(state.power):
            raise InputError("This needs at least one λ, but all have been sliced away.")
        warn_unless_reproduced(state)
        self.state = state
        self.rule = OutlierRule(Replicate.observed(state, 0, rule), rule)

    @cached_property
    def choice(self) -> Choice:
        return choose(self.rule)

    @cached_property
    def is_given(self) -> bool:
        """Whether the user has fixed λ, by searching one response at one value."""
        state = self.state
        if len(state.power) > 1 or len(state.responses) > 1:
            return False
        return bool(state.attrs.get("lam_given")) or self.rule.model.default_lam != (state.power[0, 0],)

    @cached_property
    def power(self) -> Array:
        """(v,): the chosen λ. One that was given stands, and so does the only λ of a model's own default."""
        state = self.state
        model = self.rule.model
        if not model.can("fitted"):  # there is no likelihood to compare them by
            return state.power[state.nearest_lam(1.0)]
        if self.is_given or (state.power.shape == (1, 1) and not chooses_freely(model)):
            return state.power[0]
        return self.choice.power

    @property
    def result(self) -> OutlierResult:
        return self.rule.at(self.power)

    def bulk(self, power: Array | None = None) -> Bulk:
        """At this λ, or else at the recommended one."""
        result = self.rule.at(self.power if power is None else power)
        distance = result.distance if result.model.can("fitted") else np.zeros(self.state.n)
        return Bulk(result.model, result.power, result.outlier, result.member, distance)

    def allows(self, power: Array) -> bool:
        """Whether this λ does as well as the estimate: by the test, by the interval, or in practice."""
        best = self.choice.best
        if best is None:
            return False
        if not self.rule.model.can("power") or isinstance(best.profile, ListedProfile):
            return best.profile.loss(power) <= CRITICAL
        low, high = self.choice.intervals[0]
        is_inside = len(power) == 1 and low <= power[0] <= high
        return bool(is_inside or np.array_equal(power, self.choice.power) or allows(best.profile, power))

    @cached_property
    def unidentified(self) -> list[int]:
        """The responses that are left as they are because the data cannot tell the powers apart."""
        choice = self.choice
        if choice.best is None or not self.rule.model.can("power"):
            return []
        profile = choice.best.profile
        low, high = profile.intervals.T
        lowest, highest = SETTINGS.power_range
        is_wide = np.minimum(high, highest + 1) - np.maximum(low, lowest - 1) >= SETTINGS.vague_interval
        is_overruled = (profile.spans < SETTINGS.narrow) & ((low > 1) | (high < 1))
        return [j for j in profile.free if choice.power[j] == 1 and (is_wide[j] or is_overruled[j])]

    @cached_property
    def barred(self) -> list[str]:
        """The responses that Box–Cox cannot take, and another family could."""
        if not chooses_freely(self.rule.model):
            return []
        responses = zip(
            self.state.responses, self.rule.problem.scales, self.rule.description.recordings, strict=True
        )
        return [name for name, scale, recording in responses if not scale.has_logs and not recording.binary]

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        return *findings(self.result), *self.findings_on_power

    @cached_property
    def findings_on_power(self) -> tuple[Finding, ...]:
        """At a λ that was given, neither the findings nor the suspects depend on the estimate of λ."""
        vague = () if self.is_given or not self.unidentified else (Finding("not identified", ""),)
        sides = sides_if_unequal(self.result)
        if sides is None:
            return vague
        what = f"The positive and the negative values want different powers, near {estimated(sides)}"
        remedy = f'family="{EXTENDED}"'
        advice = Advice(f"Try {remedy}.", {"family": EXTENDED, "lam": None})
        return *vague, Finding("unequal sides", f"{what}: try {remedy}.", advice)

    @cached_property
    def behind_the_power(self) -> Array:
        return suspects.behind_the_power(self.choice, self.result)

    @cached_property
    def suspects(self) -> Array:
        """Their positions, the worst first."""
        result = self.result
        suspect = suspects.excused(result)
        if not self.is_given:
            suspect |= suspects.doubted(self.choice, result)
            suspect[self.behind_the_power] = True
        rows = np.flatnonzero(suspect & result.member)
        return rows[np.argsort(-result.distance[rows].round(6), kind="stable")]

    def status(self, power: Array | None = None) -> Array:
        """(n,): each unit's, in a word, at a λ that is given here or else at the recommended one."""
        result = self.result if power is None else self.rule.at(power)
        status = np.full(self.state.n, "inlier", dtype=object)
        status[result.untested] = "untested"
        status[self.suspects if power is None else suspects.excused(result)] = "suspect"
        status[result.apart] = "apart"
        status[result.outlier] = "outlier"
        return status
