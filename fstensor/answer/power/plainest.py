"""From a profile deviance to the plainest power that it allows, and to a 95% interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.bulk.departures import MATTERS
from fstensor.answer.power.likelihood import PowerLikelihood

# The 95% point of χ² on one degree of freedom, and the 99% point, which it takes to transform at all.
CRITICAL, TO_TRANSFORM = 3.841458820694124, 6.635
# Powers whose difference times the span of log y is below this bend the data alike, to 2% of their range.
_ALIKE = 0.16
# 1 and 0 may lose a deviance per unit that does not matter, and this much with heavy tails, where the
# estimate depends on how they are weighed.
_WEIGHING = 0.02
# A response is narrow if its middle 90% span less than this factor: every usual power is then nearly linear.
NARROW = math.log(1.5)
LOWEST, HIGHEST = -2.0, 3.0
# Evidence is overwhelming from this deviance, and this much per unit.
_OVERWHELMING, _OVERWHELMING_PER_UNIT = 30.0, 0.1
# From plain to less plain: the powers themselves, and then the fractions to which the estimate is rounded.
_PLAIN = ((1.0,), (0.0,), (-1.0, 2.0), (-0.5, 0.5))
_FRACTIONS = ((1,), (2,), (3, 4), (10,), (20,), (100,), (1000,))
_RUNGS = range(len(_PLAIN) + len(_FRACTIONS))


@dataclass(frozen=True)
class Tolerance:
    """What one response may lose for the sake of a plain power."""

    units: float  # fitted
    span: float  # of the middle 90% of log y
    tails: bool = False  # the errors are not normal
    scale: float = 1.0  # of the deviance, over the likelihood ratio

    @classmethod
    def of(cls, likelihood: PowerLikelihood, j: int) -> "Tolerance":
        return cls(likelihood.units, likelihood.spans[j], likelihood.tails, likelihood.scale)

    @property
    def overwhelming(self) -> float:
        return max(_OVERWHELMING, _OVERWHELMING_PER_UNIT * self.units)

    def alike(self, value: float, estimate: float) -> bool:
        gap = abs(value - estimate)
        # Where 1 or 0 is nearer than any quarter, the alternative is no plain power at all.
        return gap * self.span <= _ALIKE * (2 if value in (0, 1) and gap < 0.125 else 1)

    def allowance(self, value: float, estimate: float) -> float:
        """The deviance that `value` may lose."""
        if self.alike(value, estimate):
            return math.inf
        if value == 1 and self.span < NARROW:  # in few units, a deviance of 1 for each is overwhelming too
            return min(self.overwhelming, max(_OVERWHELMING / 2, self.units))
        per_unit = (_WEIGHING if self.tails else MATTERS) * (value in (0, 1))
        return max(self.scale * (TO_TRANSFORM if value == 1 else CRITICAL), per_unit * self.units)


def plainest(loss: Callable[[float], float], estimate: float, tolerance: Tolerance) -> float:
    """The power for one response. `loss` is the deviance less that at the `estimate`."""
    bounded, floor = min(max(estimate, LOWEST), HIGHEST), 0.0
    if bounded != estimate and loss(bounded) < tolerance.overwhelming:
        estimate, floor = bounded, loss(bounded)
    for rung in _RUNGS:
        value = _nearest(rung, estimate)
        # The first test, whether to transform at all, is against the estimate itself.
        if loss(value) - floor * (rung > 0) < tolerance.allowance(value, estimate):
            break
    return value


def plainest_vector(likelihood: PowerLikelihood, estimate: Array, least: float) -> Array:
    """`plainest` for several responses: each is fixed in turn, and the rest are estimated again."""
    lam, free = estimate, likelihood.responses.free
    tolerances = {j: Tolerance.of(likelihood, j) for j in free}

    losses: list[float] = []

    def fix(j: int, value: float, most: float) -> None:
        nonlocal lam, least, free
        rest, tested = [k for k in free if k != j], most <= TO_TRANSFORM
        if tested:  # the values fixed so far must also pass together, at 1%
            most = min(most, likelihood.scale * special.chdtri(len(losses) + 1, 0.01) - sum(losses))
        trial, deviance = likelihood.minimum(np.where(np.arange(len(lam)) == j, value, lam), rest)
        if deviance - least < most:
            losses.extend([deviance - least] * tested)
            lam, least, free = trial, deviance, rest

    for rung in _RUNGS:
        if not free:
            break
        gaps = np.abs([_nearest(rung, lam[j]) - lam[j] for j in free]) / likelihood.standard_errors(lam, free)
        for gap, j in sorted(zip(gaps, free, strict=True)):
            value = _nearest(rung, lam[j])
            if gap**2 < 9 * (most := tolerances[j].allowance(value, lam[j])):
                fix(j, value, most)
        for j in [j for j in free if rung == 0 and not LOWEST <= lam[j] <= HIGHEST]:
            plain = 1.0 if tolerances[j].span < NARROW else min(max(lam[j], LOWEST), HIGHEST)
            fix(j, plain, tolerances[j].overwhelming)
    return np.where(np.isin(np.arange(len(lam)), free), lam.round(3), lam) + 0.0


def interval(loss: Callable[[float], float], estimate: float, step: float) -> tuple[float, float]:
    """Where `loss` passes the 95% point on each side, or ±inf. `step` is a guess at the distance."""
    return _end(loss, estimate, -step), _end(loss, estimate, step)


def _end(loss: Callable[[float], float], estimate: float, step: float) -> float:
    """By secants on the root of the loss, which is nearly linear."""
    target, inner, outer = math.sqrt(CRITICAL), (0.0, 0.0), None
    for _ in range(30):
        found = loss(estimate + step)
        if not math.isfinite(found):
            break
        root = math.sqrt(max(found, 0.0))
        if abs(root - target) < 1e-3:
            return estimate + step
        if root < target:
            inner = step, root
        else:
            outer = step, root
        if outer is None:
            step *= min(1.0002 * target / max(root, 1e-9), 4.0)
        else:
            step = inner[0] + (outer[0] - inner[0]) * (target - inner[1]) / (outer[1] - inner[1])
    return math.copysign(math.inf, step) if outer is None else estimate + step


def _nearest(rung: int, estimate: float) -> float:
    if rung < len(_PLAIN):
        values = list(_PLAIN[rung])
    else:
        values = [round(parts * estimate) / parts + 0.0 for parts in _FRACTIONS[rung - len(_PLAIN)]]
    return min(values, key=lambda value: abs(value - estimate))
