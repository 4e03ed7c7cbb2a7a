"""A robust θ, with the suspects and the lasting shifts that had to be allowed for to get it.

The units of a run or pocket predict each other well, so none stands out alone. Here every small set of
neighbours is tested for a common shift, the clearest is set aside, and so on until none is left. Then θ is
estimated from the rest, and all is done again until the suspects stay the same.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from fstensor.toolkit import EXACT_UNITS, Array, progress_bar
from fstensor_models.dependent.errors import DependentRegression
from fstensor_models.dependent.likelihood import Estimate, completed, estimate, p_value, spanning
from fstensor_models.dependent.sweep import ESSENTIAL, Sweep

_ROUNDS = 4
_MOST_SHIFTS = 12
_MOST_SUSPECTS = 0.35
# How many single units, and how many sets, clean data are expected to lose. They are only suspects.
_SINGLES = 0.25
_SETS = 0.2
# The probability that clean data are given a lasting shift, shared among the times at which it could begin.
_SHIFT_LEVEL = 0.01
# A shift inflates θ and so hides itself. One whose t falls short by less than this gets a θ of its own.
_HIDDEN = 1.5
# A spike, and more so a run, could pair a shift with any random jump back: its t² must be greater by this.
_SHIFT_PENALTY = (3.0, 6.0)
# A unit with this share of its set's t² is set aside alone, and the others get a test of their own.
_ALONE = 0.55
# In a large table, so many suspects are set aside singly. Then all go together that are clearest in their
# surroundings, and have this share of the evidence against the clearest of all.
_ONE_BY_ONE = 12
_PEAK_SHARE = 0.25
# Fewer than this many are quicker to set aside singly.
_FEWEST_PEAKS = 4
# The weight of the test of a set that is in line with its wider surroundings.
_DOUBTFUL_WEIGHT = 0.2
# In robust standard deviations: regressors that could mask each other, and responses that ruin the digits.
_REMOTE_X = 6.0
_REMOTE_Z = 1e5
# A value with more than the first share of the units is a point mass, up to the second share.
_POINT_MASS = 0.4
_NEARLY_ALL = 0.9
# z is about 1, so errors under this are rounding.
ROUNDING = 1e-10


class Pilot(NamedTuple):
    estimate: Estimate
    kept: Array  # (n,): False for the suspects
    sets: tuple[Array, ...]  # the suspects that were set aside together
    shifts: tuple[int, ...]  # the first unit of each
    remoteness: Array  # each unit's distance from the kept ones


def pilot(model: DependentRegression, z: Array) -> Pilot:
    """The robust θ of z (n,), with its suspects and shifts."""
    usable = ~_remote(z, _REMOTE_Z)
    for column in model.problem.design.columns:
        usable &= ~_remote(column, _REMOTE_X)
    usable = completed(model.mean().columns, usable | (usable.mean() < 1 - _MOST_SUSPECTS))
    result = _iterate(model, z, usable, (), _MOST_SHIFTS if model.covariance.has_shifts else 0)
    if not result.shifts:
        return result
    shifts = _confirmed(model, z, result)
    return result if shifts == result.shifts else _iterate(model, z, usable, shifts, 0)


def _remote(values: Array, limit: float) -> Array:
    """Whether each value is more than `limit` robust standard deviations from the median."""
    deviations = np.abs(values - np.median(values))
    scale = 1.4826 * np.median(deviations)
    return (deviations > limit * scale) & (scale > 0)


def _iterate(
    model: DependentRegression, z: Array, usable: Array, shifts: tuple[int, ...], most: int
) -> Pilot:
    """Estimate θ and set suspects aside by turns, adding lasting shifts until there are `most`."""
    kept = usable
    rounds = 0
    near = None
    while True:
        fit = estimate(model.covariance, model.mean(shifts), z, kept, near=near)
        scan = _Scan(model, z, usable, shifts, fit.theta)
        shift, size = scan.remove_suspects(seek_shift=len(shifts) < most)
        member = scan.sweep.state.member
        rounds = rounds + 1
        settled = rounds == _ROUNDS or np.array_equal(member, kept)
        if size >= scan.shift_cut or (
            settled and size > scan.shift_cut - _HIDDEN and is_needed(model, z, member, shifts, shift, fit.x)
        ):
            shifts = (*shifts, shift)
            rounds = 0
            near = None
        elif settled:
            return Pilot(fit, member, tuple(scan.sets), _in_order(model, shifts), np.abs(scan.sweep.errors))
        else:  # a few suspects move θ little, but a gross one can leave it in a corner
            near = fit.x if rounds > 1 or scan.clearest < 5 else None
        kept = member


def is_needed(
    model: DependentRegression,
    z: Array,
    member: Array,
    others: tuple[int, ...],
    shift: int,
    near: Array | None = None,
) -> bool:
    """Whether the members show this shift beside the others."""
    mean = model.mean(others)
    shifted = model.mean((*others, shift))
    if len(spanning(shifted.columns, np.flatnonzero(member))) < len(shifted.columns):
        return False
    without, within = (estimate(model.covariance, design, z, member, near=near) for design in (mean, shifted))
    return p_value(without, within, mean, member) < _SHIFT_LEVEL / len(z)


def _confirmed(model: DependentRegression, z: Array, result: Pilot) -> tuple[int, ...]:
    """Each shift is placed again, now that θ is known, and must still be needed beside the others."""
    shifts = list(result.shifts)
    for shift in result.shifts:
        shifts.remove(shift)
        scan = _Scan(model, z, result.kept, tuple(shifts), result.estimate.theta)
        best, size = scan.best_shift(scan.squared_tests(), near=shift)
        if size > 0 and is_needed(model, z, result.kept, tuple(shifts), best):
            shifts.append(best)
    return _in_order(model, shifts)


def _in_order(model: DependentRegression, units: Sequence[int]) -> tuple[int, ...]:
    return tuple(model.in_order(np.isin(np.arange(model.covariance.size), units)).tolist())


def least_scale(z: Array) -> float:
    """A floor for the scale of the errors, so that a point mass does not pass for an exact fit."""
    values, counts = np.unique(z, return_counts=True)
    if not _POINT_MASS < counts.max() / len(z) < _NEARLY_ALL:
        return 0.0
    deviations = np.abs(z - values[np.argmax(counts)])
    return float(np.median(deviations[deviations > 0])) / 2


def robust_scale(errors: Array) -> float:
    """The standard deviation of normal errors, from those within three times a first estimate of it."""
    sizes = np.abs(errors)
    inner = sizes[sizes <= 3 * 1.4826 * np.median(sizes)]
    return math.sqrt(inner @ inner / len(inner) / 0.9733)


class _Scan:
    """The t statistic of a common shift in each set of neighbours, kept up as suspects are set aside."""

    def __init__(
        self, model: DependentRegression, z: Array, member: Array, shifts: tuple[int, ...], theta: Array
    ) -> None:
        self.model = model
        self.shifts = shifts
        self.covariance = model.covariance
        columns = model.mean(shifts).columns
        n = len(z)
        width = self.covariance.width
        self.sweep = Sweep(self.covariance, theta, member, np.vstack([columns, z]))
        self._set_precision()
        levels = np.append(_SINGLES / n, np.full(width - 1, _SETS / (n * width)))
        self.cuts = special.ndtri(levels / 2) ** 2
        self.shift_cut = -special.ndtri(_SHIFT_LEVEL / n / 2)
        self.sets: list[Array] = []
        self.clearest = 0.0
        self.floor = max(least_scale(z), ROUNDING)

    def _set_precision(self) -> None:
        """Set the precision of the estimate of each set's shift, from a sweep that has just been started."""
        state = self.sweep.state
        # In the layout of `sums`, with which it is combined at every turn.
        self.precision = np.asfortranarray(self.covariance.precision(self.sweep.conditioned, state.member))
        self.least = ESSENTIAL * (1 + 10 * self.precision)
        for row in state.pending[: state.k, : len(state.member)]:
            self.precision -= self.covariance.sums(np.where(state.member, row, 0.0)) ** 2

    def squared_tests(self) -> Array:
        """t² for each set that `Covariance.sums` adds up, against a robust scale."""
        state = self.sweep.state
        scale = max(robust_scale(self.sweep.errors[state.member & (state.diagonal < -ESSENTIAL)]), self.floor)
        sums = self.covariance.sums(np.where(state.member, state.residual, 0.0)) / scale
        return sums**2 / np.where(self.precision > self.least, self.precision, np.inf)

    def best_shift(self, tests: Array, near: int | None = None) -> tuple[int, float]:
        """The unit at which the clearest lasting shift begins, and its |t|."""
        allowed = self.model.may_shift(self.sweep.state.member, self.shifts, near)
        best = int(np.argmax(tests[:, -1] * allowed))
        return best, math.sqrt(tests[best, -1] * allowed[best])

    def remove_suspects(self, seek_shift: bool) -> tuple[int, float]:
        """Set suspects aside until none is left or a shift is clearer. Returns the best shift and its t."""
        n, width = self.covariance.neighbours.shape
        with progress_bar("Seeking suspects") as progress:
            for turn in itertools.count():
                progress.update()
                tests = self.squared_tests()
                shift, size = self.best_shift(tests) if seek_shift else (0, 0.0)
                excess = tests[:, :width] - self.cuts
                unit, last = divmod(int(np.argmax(excess)), width)
                if last and excess[unit, last] > 0:
                    excess = excess * self._down_weights()
                    unit, last = divmod(int(np.argmax(excess)), width)
                clearest = self._suspects(unit, last, tests, size, self.sweep.state.member)
                if clearest is None:
                    break
                if turn >= _ONE_BY_ONE and n > EXACT_UNITS and self._set_aside_peaks(excess, tests, size):
                    continue
                unit, last, suspects = clearest
                self.clearest = max(self.clearest, math.sqrt(tests[unit, last]))
                self.precision[unit, last] = 0.0
                gone = [suspect for suspect in suspects.tolist() if self._set_aside(suspect)]
                if len(gone) > 1:
                    self.sets.append(np.array(gone))
        return shift, size

    def _suspects(
        self, unit: int, last: int, tests: Array, shift_size: float, member: Array
    ) -> tuple[int, int, Array] | None:
        """The set to take out in view of `tests[unit, last]`: its place there, and its members.

        None if it passes that test, if too few would be left, or if a lasting shift is clearer.
        """
        n = len(member)
        suspects = self.covariance.neighbours[unit, : last + 1]
        suspects = suspects[suspects < n]
        suspects = suspects[member[suspects]]
        fewest = max((1 - _MOST_SUSPECTS) * n, self.sweep.k + 4)
        test = tests[unit, last]
        if test <= self.cuts[last] or not suspects.size or np.count_nonzero(member) - len(suspects) < fewest:
            return None
        if shift_size >= self.shift_cut and shift_size**2 > test - _SHIFT_PENALTY[last > 0]:
            return None
        worst = int(suspects[np.argmax(tests[suspects, 0])])
        if tests[worst, 0] > max(self.cuts[0], _ALONE * test):
            return worst, 0, np.array([worst])
        return unit, last, suspects

    def _set_aside_peaks(self, excess: Array, tests: Array, shift_size: float) -> bool:
        """Take out, all at once, clear sets that are too far apart to affect each other's tests.

        Returns whether there were several. Each turn costs a pass over all units, so without this a share
        of outliers would take a time of n².
        """
        best = excess.max(axis=1)
        peaks = np.flatnonzero(self.covariance.is_peak(best) & (best > _PEAK_SHARE * best.max()))
        if len(peaks) < _FEWEST_PEAKS:
            return False
        member = self.sweep.state.member.copy()
        sets = []
        for peak in peaks[np.argsort(-best[peaks], kind="stable")].tolist():
            clearest = self._suspects(peak, int(np.argmax(excess[peak])), tests, shift_size, member)
            if clearest is not None:
                _, _, suspects = clearest
                sets.append(suspects)
                member[suspects] = False
        member = completed(self.sweep.columns[: self.sweep.k], member)
        sets = [suspects[~member[suspects]] for suspects in sets if not member[suspects].all()]
        if len(sets) < _FEWEST_PEAKS:
            return False
        self.sets += [suspects for suspects in sets if len(suspects) > 1]
        self.sweep.restart(member)
        self._set_precision()
        return True

    def _down_weights(self) -> Array:
        """The weight (unit, width) of each set's test: small if the set agrees with its wider surroundings.

        Good units beside or between runs of outliers seem shifted too, and should be tested after the runs.
        """
        sweep = self.sweep
        sums = self.covariance.sums
        width = self.covariance.width
        member = sweep.state.member
        k = sweep.k
        off = self.covariance.from_surroundings(
            sweep.columns[k] + sweep.state.corner[k, :k] @ sweep.columns[:k]
        )
        parts = (
            sums(np.where(member, values, 0.0))[:, :width] for values in (off, 1.0, sweep.state.residual)
        )
        total, count, score = parts
        # The mean of `off` is less than a third of the shift that the set is tested for.
        in_line = 3 * total * score * self.precision[:, :width] < count * score * score
        return np.where(in_line, _DOUBTFUL_WEIGHT, 1.0)

    def _set_aside(self, unit: int) -> bool:
        """Take a unit out, unless it alone determines a coefficient. Returns whether it left."""
        member = self.sweep.state.member.copy()
        pivot = self.sweep.state.diagonal[unit]
        if pivot > -ESSENTIAL:
            return False
        self.sweep.move(np.array([unit]))
        state = self.sweep.state
        column = np.where(member, state.pending[state.held[0] - 1, : len(member)], 0.0)
        column[unit] = pivot
        self.precision += self.covariance.sums(column) ** 2 / pivot
        return True
