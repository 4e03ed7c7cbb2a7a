"""Which suspects are outliers, once it is allowed that θ was estimated without them.

Leaving out the most extreme units makes the rest look smoother than they are. So each decision here rests
on a likelihood ratio, with θ estimated both with the suspect taken as good and with it given its own mean.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from fstensor.toolkit import EXACT_UNITS, Array, Review
from fstensor_models.dependent.errors import DependentRegression
from fstensor_models.dependent.likelihood import Mean, completed, estimate, p_value
from fstensor_models.dependent.pilot import ROUNDING, Pilot, is_needed, least_scale
from fstensor_models.dependent.sweep import BATCH, Sweep

# The probabilities that clean data lose a single unit, and a run or pocket.
_SINGLE_LEVEL = 0.005
_SET_LEVEL = 0.001
# A unit of a set is readmitted if it is nearer than this to the rest, and nearer to them than to the set.
_NEAR = 2.5


class _Confirmed(NamedTuple):
    outlier: Array
    together: Array  # those of them that were tested as a run or pocket
    shifts: tuple[int, ...]


def reviewed(model: DependentRegression, z: Array, suspect: Array) -> Review:
    outlier, together, shifts = _confirmed(model, z, suspect)
    review = Review(outlier, usual=True, group=together & outlier)
    if least_scale(z):
        values, counts = np.unique(model.problem.y, return_counts=True)
        sentence = (
            f"{counts.max() / len(z):.0%} of the responses are {values[np.argmax(counts)]:.6g}, which normal "
            "errors cannot give. Such a pile is not taken for an exact fit, but read the limits with care."
        )
        review = review._replace(findings=("pile-up",), sentences=(sentence,))
    if not shifts:
        return review
    amended = copy.copy(model)
    amended.shifts = shifts
    penalty = 1.5 * len(shifts) * math.log(len(z))  # log n for the time of each, and half that for its size
    return review._replace(findings=("level shift", *review.findings), model=amended, price=penalty)


def _confirmed(model: DependentRegression, z: Array, suspect: Array) -> _Confirmed:
    """The outliers, among the `suspect` units and the pilot's; and the shifts that stand."""
    pilot = model.pilot(z)
    shifts = pilot.shifts
    while True:
        outlier, together = _outliers(model, z, model.mean(shifts), suspect, pilot)
        for shift in shifts:
            others = tuple(other for other in shifts if other != shift)
            if not is_needed(model, z, ~outlier, others, shift):
                shifts = others
                break
        else:
            return _Confirmed(outlier, together, shifts)


def _outliers(
    model: DependentRegression, z: Array, mean: Mean, suspect: Array, pilot: Pilot
) -> tuple[Array, Array]:
    """The masks of the suspects that cannot be readmitted, and of those that were tested as a set."""
    together = np.zeros(len(z), dtype=np.bool_)
    member = completed(mean.columns, pilot.kept & ~suspect)
    if member.all():
        return together, together
    readmission = _Readmission(model, z, mean, member, pilot)
    for units in pilot.sets:
        together[units] = True
    readmission.readmit(~together, refit=False)
    together[:] = False
    for units in pilot.sets:
        together[readmission.shifted(units)] = True
    readmission.readmit(~together, refit=True)
    return ~readmission.member, together


class _Readmission:
    """A subset to which suspects are returned as they pass their tests."""

    def __init__(self, model: DependentRegression, z: Array, mean: Mean, member: Array, pilot: Pilot) -> None:
        self.covariance = model.covariance
        self.z = z
        self.mean = mean
        self.x = pilot.estimate.x
        self._is_large = len(z) > EXACT_UNITS
        # In standard errors. A few units hardly move the θ of a large table.
        self._beyond_doubt = 6.5 if self._is_large else 1e3
        self._least = max(least_scale(z), ROUNDING)
        self.sweep = Sweep(self.covariance, pilot.estimate.theta, member, np.vstack([mean.columns, z]))

    @property
    def member(self) -> Array:
        return self.sweep.state.member

    def readmit(self, free: Array, refit: bool) -> None:
        """The `free` suspects return, nearest first, until one cannot.

        The level grows with the number still out, as in Benjamini and Hochberg (1995).
        """
        while (out := np.flatnonzero(free & ~self.member)).size:
            errors = np.abs(self.sweep.errors[out])
            unit = out[[np.argmin(errors)]]
            level = _SINGLE_LEVEL * np.sum(~self.member) / len(self.z)
            passes = 2 * special.stdtr(self._dof, -errors / self._scale) >= level
            if self._is_large and passes.sum() > BATCH:  # one at a time, they would take a time of n²
                self.sweep.move(out[passes])
            elif passes.any() or (refit and self._p_value(unit) >= level):
                self.sweep.move(unit)
            else:
                return

    def shifted(self, units: Array) -> Array:
        """The units of a set of neighbours that share a significant shift; none if there is no such shift."""
        errors = self.sweep.state.residual[units]
        sizes = np.abs(self.sweep.errors[units]) / self._scale
        typical = np.median(errors)
        units = units[~self.member[units] & ((sizes > _NEAR) | (np.abs(errors - typical) < np.abs(errors)))]
        level = _SET_LEVEL / self.covariance.neighbours.size
        return units if len(units) > 1 and self._p_value(units) < level else units[:0]

    @property
    def _dof(self) -> int:
        return max(int(self.member.sum()) - self.sweep.k, 1)

    @property
    def _scale(self) -> float:
        return max(math.sqrt(self.sweep.squares / self._dof), self._least)

    def _p_value(self, units: Array) -> float:
        """The p-value of a shift common to these units, when they are fitted with the members."""
        indicator = np.isin(np.arange(len(self.z)), units)
        member = self.member | indicator
        # No θ accounts for so much, and the digits could be lost.
        if np.abs(self.sweep.errors[units]).min() > self._beyond_doubt * self._scale:
            return 0.0
        within = estimate(self.covariance, self.mean.plus(indicator), self.z, member, near=self.x)
        without = estimate(self.covariance, self.mean, self.z, member, near=within.x)
        return p_value(without, within, self.mean, member)
