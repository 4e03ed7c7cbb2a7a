"""From a profile deviance to the plainest power that it allows, and to a 95% interval."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special

from fstensor.answer.power.likelihood import PowerLikelihood
from fstensor.engine.compiling import Array

# The 95% point of χ² on one degree of freedom.
CRITICAL = 3.841458820694124
# A power that loses less deviance than this per unit fits as well as the estimate, for any practical end.
NEGLIGIBLE = 0.01
LOWEST, HIGHEST = -2.0, 3.0
# Evidence is overwhelming from this deviance, and this much per unit.
_OVERWHELMING, _OVERWHELMING_PER_UNIT = 30.0, 0.1
# From plain to less plain: the powers themselves, and then the fractions to which the estimate is rounded.
_PLAIN, _FRACTIONS = ((1.0,), (0.0,), (-1.0, 2.0), (-0.5, 0.5)), (1, 2, 3, 4, 10, 20, 100, 1000)


def allowance(units: float, responses: int = 1) -> float:
    """The deviance that a plain power may lose. The test is at 5% over all the responses."""
    return max(float(special.chdtri(1, 0.05 / responses)), NEGLIGIBLE * units)


def overwhelming(units: float) -> float:
    return max(_OVERWHELMING, _OVERWHELMING_PER_UNIT * units)


def plainest(loss: Callable[[float], float], estimate: float, units: float, narrow: bool = False) -> float:
    """The power for one response. `loss` is the deviance less that at the `estimate`.

    A response whose range is `narrow` is left as it is, unless the evidence is overwhelming.
    """
    if narrow and loss(1.0) < overwhelming(units):
        return 1.0
    bounded, floor = min(max(estimate, LOWEST), HIGHEST), 0.0
    if bounded != estimate and loss(bounded) < overwhelming(units):
        estimate, floor = bounded, loss(bounded)
    for rung in range(len(_PLAIN) + len(_FRACTIONS)):
        value = _nearest(rung, estimate)
        if loss(value) - floor <= allowance(units):
            break
    return value


def plainest_vector(likelihood: PowerLikelihood, estimate: Array, least: float, narrow: Array) -> Array:
    """`plainest` for several responses: each is fixed in turn, and the rest are estimated again."""
    lam, free, units = estimate, likelihood.responses.free, likelihood.spare
    allowed = allowance(units, len(free))

    def fix(j: int, value: float, most: float) -> None:
        nonlocal lam, least, free
        rest = [k for k in free if k != j]
        trial, deviance = likelihood.minimum(np.where(np.arange(len(lam)) == j, value, lam), rest)
        if deviance - least <= most:
            lam, least, free = trial, deviance, rest

    def cheapest_first(rung: int) -> Iterator[tuple[int, float]]:
        values = np.array([_nearest(rung, lam[j]) for j in free])
        gaps = np.abs(values - lam[free]) / likelihood.standard_errors(lam, free)
        return ((j, gap) for gap, j in sorted(zip(gaps, free, strict=True)))

    for j in [j for j in free if narrow[j]]:
        fix(j, 1.0, overwhelming(units))
    for rung in range(len(_PLAIN) + len(_FRACTIONS)):
        for j, gap in cheapest_first(rung) if free else ():
            if gap**2 < 9 * allowed:
                fix(j, _nearest(rung, lam[j]), allowed)
        for j in [j for j in free if rung == 0 and not LOWEST <= lam[j] <= HIGHEST]:
            fix(j, 1.0 if narrow[j] else min(max(lam[j], LOWEST), HIGHEST), overwhelming(units))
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
        values: Sequence[float] = _PLAIN[rung]
        return min(values, key=lambda value: abs(value - estimate))
    parts = _FRACTIONS[rung - len(_PLAIN)]
    return round(parts * estimate) / parts + 0.0
