"""One reading of a search of a linear model: the power, the outliers on its scale, and the other findings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.answer.bulk.findings import Finding
from fstensor.answer.choice import Choice, choose
from fstensor.answer.findings import findings
from fstensor.answer.looks import Look, Looks
from fstensor.answer.normal_rule import Replicate
from fstensor.dataset.schema import State
from fstensor.errors import InputError


@dataclass(frozen=True)
class Reading:
    """What is not needed for the outliers at a given power, such as the interval, is found when asked for."""

    looks: Looks
    look: Look
    chosen: Choice | None  # None where the power was given

    @property
    def power(self) -> Array:
        """(v,)."""
        return self.look.power

    @property
    def outlier(self) -> Array:
        return self.look.outlier

    @property
    def fitted(self) -> Array:
        """The units to fit: all but the outliers and a second population. A pile stays in."""
        return ~self.look.outlier & ~self.look.second

    @property
    def distance(self) -> Array:
        """Each unit's distance from the bulk, standardised by the law's scale at that unit."""
        return self.look.distance

    @cached_property
    def choice(self) -> Choice:
        return self.chosen or choose(self.looks)

    @property
    def interval(self) -> Array:
        """(v, 2): 95% for λ. NaN for a response that no power can change, or if the fit is exact."""
        return self.choice.interval

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        with np.errstate(all="ignore"):
            return findings(self.looks, self.look, self.choice.unidentified)

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(finding.word for finding in self.findings)

    @property
    def dof(self) -> float:
        """Of the errors' t law, or inf; with groups, the least."""
        return min((one.law.dof for one in self.look.accounts), default=np.inf)

    @property
    def spread(self) -> Array:
        """Each unit's error scale over the typical one: all ones unless the variance is unequal."""
        return np.ones(len(self.outlier)) if self.looks.problem.groups else self.look.size

    @property
    def rounding(self) -> Array:
        """(v,): the unit to which each response is recorded, or 0."""
        return np.array([one.unit for one in self.looks.responses.recordings])

    @property
    def worst_first(self) -> Array:
        """The rows of the outliers."""
        rows = np.flatnonzero(self.outlier)
        return rows[np.argsort(-self.distance[rows].round(6), kind="stable")]


def read(state: State, power: Array | None = None) -> Reading:
    """The reading at `power` (v,), or else at the recommended one."""
    state.find_replicate()
    if not len(state.power):
        raise InputError("This needs at least one λ, but all have been sliced away.")
    looks = Looks(Replicate.observed(state))
    if power is None and _has_own_power(state):
        power = state.power[0]
    if power is not None:
        return Reading(looks, looks.at(np.asarray(power, dtype=np.float64)), None)
    chosen = choose(looks)
    return Reading(looks, looks.at(chosen.power), chosen)


def _has_own_power(state: State) -> bool:
    """Whether the user gave one λ for one response. Groups are searched at λ = 1 if none is given."""
    by_default = state.model.default_lam == (state.power[0, 0],) and not state.ds.attrs.get("lam_given")
    return state.power.shape == (1, 1) and not by_default
