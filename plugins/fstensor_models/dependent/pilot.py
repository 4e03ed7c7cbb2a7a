"""A robust θ, with the suspects and the lasting shifts that had to be allowed for to get it.

The units of a run or pocket predict each other well, so none stands out alone. Here every small set of
neighbours is tested for a common shift, the clearest is set aside, and so on until none is left. Then θ is
estimated from the rest, and all is done again until the suspects stay the same.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from fstensor.toolkit import Array
from fstensor_models.dependent.likelihood import Estimate, completed, estimate, p_value, spanning
from fstensor_models.dependent.sweep import ESSENTIAL, Sweep

if TYPE_CHECKING:
    from fstensor_models.dependent.model import DependentModel

_ROUNDS, _MOST_SHIFTS, _MOST_SUSPECTS = 4, 12, 0.35
# How many single units, and how many sets, clean data are expected to lose. They are only suspects.
_SINGLES, _SETS = 0.25, 0.2
# The chance that clean data are given a lasting shift, shared among the times at which it could begin.
_SHIFT_LEVEL = 0.01
# A shift inflates θ and so hides itself. One whose t falls short by less than this gets a θ of its own.
_HIDDEN = 1.5
# A spike, and more so a run, could pair a shift with any chance jump back: its t² must be greater by this.
_END_PRICE = (3.0, 6.0)
# A unit with this share of its set's t² is set aside alone, and the others get a test of their own.
_ALONE = 0.55
_DOUBT = 0.2
# In robust standard deviations: regressors that could mask each other, and responses that ruin the digits.
_REMOTE_X, _REMOTE_Z = 6.0, 1e5
# A value with more than the first share of the units is a pile; with more than the second, the rest stray.
_PILE, _WHOLE = 0.4, 0.9
# z is about 1, so errors under this are rounding.
ROUNDING = 1e-10


class Pilot(NamedTuple):
    estimate: Estimate
    kept: Array
    sets: tuple[Array, ...]  # the suspects that were set aside together
    shifts: tuple[int, ...]  # the first unit of each
    remoteness: Array  # each unit's distance from the kept ones


def pilot(model: "DependentModel", z: Array) -> Pilot:
    usable = ~_remote(z, _REMOTE_Z)
    for column in model.problem.design.columns:
        usable &= ~_remote(column, _REMOTE_X)
    usable = completed(model.mean().columns, usable | (usable.mean() < 1 - _MOST_SUSPECTS))
    found = _settle(model, z, usable, (), _MOST_SHIFTS * model.covariance.has_steps)
    if found.shifts and (shifts := _confirmed(model, z, found)) != found.shifts:
        return _settle(model, z, usable, shifts, 0)
    return found


def _remote(values: Array, limit: float) -> Array:
    gaps = np.abs(values - np.median(values))
    spread = 1.4826 * np.median(gaps)
    return (gaps > limit * spread) & (spread > 0)


def _settle(model: "DependentModel", z: Array, usable: Array, shifts: tuple[int, ...], most: int) -> Pilot:
    kept, rounds, near = usable, 0, None
    while True:
        fit = estimate(model.covariance, model.mean(shifts), z, kept, near=near)
        scan = _Scan(model, z, usable, shifts, fit.theta)
        shift, size = scan.peel(seek_shift=len(shifts) < most)
        member, rounds = scan.sweep.state.member, rounds + 1
        settled = rounds == _ROUNDS or np.array_equal(member, kept)
        if size >= scan.shift_cut or (
            settled and size > scan.shift_cut - _HIDDEN and is_needed(model, z, member, shifts, shift, fit.x)
        ):
            shifts, rounds, near = (*shifts, shift), 0, None
        elif settled:
            return Pilot(fit, member, tuple(scan.sets), _in_order(model, shifts), np.abs(scan.sweep.errors))
        else:  # a few suspects move θ little, but a gross one can leave it in a corner
            near = fit.x if rounds > 1 or scan.clearest < 5 else None
        kept = member


def is_needed(
    model: "DependentModel",
    z: Array,
    member: Array,
    others: tuple[int, ...],
    shift: int,
    near: Array | None = None,
) -> bool:
    """Whether the members show this shift beside the others."""
    mean, shifted = model.mean(others), model.mean((*others, shift))
    if len(spanning(shifted.columns, np.flatnonzero(member))) < len(shifted.columns):
        return False
    without, within = (estimate(model.covariance, one, z, member, near=near) for one in (mean, shifted))
    return p_value(without, within, mean, member) < _SHIFT_LEVEL / len(z)


def _confirmed(model: "DependentModel", z: Array, found: Pilot) -> tuple[int, ...]:
    """Each shift is placed again, now that θ is known, and must still be needed beside the others."""
    shifts = list(found.shifts)
    for shift in found.shifts:
        shifts.remove(shift)
        scan = _Scan(model, z, found.kept, tuple(shifts), found.estimate.theta)
        best, size = scan.best_shift(scan.squared_tests(), near=shift)
        if size > 0 and is_needed(model, z, found.kept, tuple(shifts), best):
            shifts.append(best)
    return _in_order(model, shifts)


def _in_order(model: "DependentModel", units: Sequence[int]) -> tuple[int, ...]:
    return tuple(model.in_order(np.isin(np.arange(model.covariance.size), units)).tolist())


def least_scale(z: Array) -> float:
    """Where many values are tied and many are not, the tied ones must not pass for an exact fit."""
    values, counts = np.unique(z, return_counts=True)
    if not _PILE < counts.max() / len(z) < _WHOLE:
        return 0.0
    gaps = np.abs(z - values[np.argmax(counts)])
    return float(np.median(gaps[gaps > 0])) / 2


def robust_scale(errors: Array) -> float:
    """The standard deviation of normal errors, from those within three times a first estimate of it."""
    sizes = np.abs(errors)
    inner = sizes[sizes <= 3 * 1.4826 * np.median(sizes)]
    return math.sqrt(inner @ inner / len(inner) / 0.9733)


class _Scan:
    """The t statistic of a common shift in each set of neighbours, kept up as suspects are set aside."""

    def __init__(
        self, model: "DependentModel", z: Array, member: Array, shifts: tuple[int, ...], theta: Array
    ) -> None:
        self.model, self.shifts, self.covariance = model, shifts, model.covariance
        columns, n, width = model.mean(shifts).columns, len(z), self.covariance.width
        self.sweep = Sweep(self.covariance, theta, member, np.vstack([columns, z]))
        self.precision = self.covariance.precision(self.sweep.conditioned, member)
        self.least = ESSENTIAL * (1 + 10 * self.precision)
        for row in self.sweep.state.pending[: len(columns), :n]:
            self.precision -= self.covariance.sums(np.where(member, row, 0.0)) ** 2
        chances = np.append(_SINGLES / n, np.full(width - 1, _SETS / (n * width)))
        self.cuts, self.shift_cut = special.ndtri(chances / 2) ** 2, -special.ndtri(_SHIFT_LEVEL / n / 2)
        self.sets: list[Array] = []
        self.clearest, self.floor = 0.0, max(least_scale(z), ROUNDING)

    def squared_tests(self) -> Array:
        state = self.sweep.state
        scale = max(robust_scale(self.sweep.errors[state.member & (state.diagonal < -ESSENTIAL)]), self.floor)
        sums = self.covariance.sums(np.where(state.member, state.residual, 0.0)) / scale
        return sums**2 / np.where(self.precision > self.least, self.precision, np.inf)

    def best_shift(self, tests: Array, near: int | None = None) -> tuple[int, float]:
        allowed = self.model.may_shift(self.sweep.state.member, self.shifts, near)
        best = int(np.argmax(tests[:, -1] * allowed))
        return best, math.sqrt(tests[best, -1] * allowed[best])

    def peel(self, seek_shift: bool) -> tuple[int, float]:
        """Set suspects aside until none is left or a shift is clearer. Returns the best shift and its t."""
        n, width = self.covariance.neighbours.shape
        fewest = max((1 - _MOST_SUSPECTS) * n, self.sweep.k + 4)
        while True:
            tests, member = self.squared_tests(), self.sweep.state.member
            excess = tests[:, :width] - self.cuts
            unit, last = divmod(int(np.argmax(excess)), width)
            if last and excess[unit, last] > 0:
                unit, last = divmod(int(np.argmax(excess * self._credit())), width)
            shift, size = self.best_shift(tests) if seek_shift else (0, 0.0)
            suspects = self.covariance.neighbours[unit, : last + 1]
            suspects = suspects[np.append(member, False)[suspects]]
            if excess[unit, last] <= 0 or member.sum() - len(suspects) < fewest:
                return shift, size
            if size >= self.shift_cut and size**2 > tests[unit, last] - _END_PRICE[last > 0]:
                return shift, size
            worst = int(suspects[np.argmax(excess[suspects, 0])])
            if excess[worst, 0] > 0 and tests[worst, 0] > _ALONE * tests[unit, last]:
                unit, last, suspects = worst, 0, np.array([worst])
            self.clearest = max(self.clearest, math.sqrt(tests[unit, last]))
            self.precision[unit, last] = 0.0
            gone = [one for one in suspects.tolist() if self._set_aside(one)]
            if len(gone) > 1:
                self.sets.append(np.array(gone))

    def _credit(self) -> Array:
        """Good units beside or between runs look shifted too. A set that is in line farther out must wait."""
        sweep, sums, width = self.sweep, self.covariance.sums, self.covariance.width
        member, k = sweep.state.member, sweep.k
        off = self.covariance.from_surroundings(
            sweep.columns[k] + sweep.state.corner[k, :k] @ sweep.columns[:k]
        )
        parts = (
            sums(np.where(member, values, 0.0))[:, :width] for values in (off, 1.0, sweep.state.residual)
        )
        total, count, pull = parts
        # The mean of `off` is less than a third of the shift that the set is tested for.
        in_line = 3 * total * pull * self.precision[:, :width] < count * pull * pull
        return np.where(in_line, _DOUBT, 1.0)

    def _set_aside(self, unit: int) -> bool:
        member, own = self.sweep.state.member.copy(), self.sweep.state.diagonal[unit]
        if own > -ESSENTIAL:
            return False
        self.sweep.move(np.array([unit]))
        state = self.sweep.state
        column = np.where(member, state.pending[state.held[0] - 1, : len(member)], 0.0)
        column[unit] = own
        self.precision += self.covariance.sums(column) ** 2 / own
        return True
