"""The simplest power on Tukey's ladder that a profile likelihood allows."""

import math

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.profile import CRITICAL, Profile
from fstensor.answer.settings import SETTINGS
from fstensor.forward.problem import Problem

# It takes more evidence to transform at all than to choose among powers.
TO_TRANSFORM = float(special.chdtri(1, SETTINGS.level))
# From simple to less simple: the powers themselves, and then the fractions to which the estimate is rounded.
_POWERS = ((1.0,), (0.0,), (-1.0, 2.0), (-0.5, 0.5))
_FRACTIONS = ((1,), (2,), (3, 4), (10,), (20,), (100,), (1000,))
_RUNGS = range(len(_POWERS) + len(_FRACTIONS))


def exponent(problem: Problem, j: int, value: float) -> float:
    """The power of |y| that this value of power j stands for; and, applied again, the way back.

    Negative values are raised to 2 − λ₋, so their ladder is the mirror image of the usual one.
    """
    return 2 - value if problem.has_sides and j == 1 else value


def clipped(problem: Problem, power: Array, low: float = 0, high: float = 1) -> Array:
    """The nearest powers whose exponents lie in this range."""
    ends = np.sort([[exponent(problem, j, low), exponent(problem, j, high)] for j in range(len(power))])
    return power.clip(*ends.T)


def bend_alike(profile: Profile, j: int, value: float, estimate: float) -> bool:
    """Whether two powers of response j do the same in practice, over the range of the data."""
    gap = abs(value - estimate)
    # Where 1 or 0 is nearer than any quarter, the alternative is no simple power at all.
    latitude = 2 if exponent(profile.problem, j, value) in (0, 1) and gap < 0.125 else 1
    return bool(gap * profile.spans[j] <= latitude * SETTINGS.alike)


def allowance(profile: Profile, j: int, value: float, estimate: float) -> float:
    """The deviance that `value` may lose as the power of response j."""
    if bend_alike(profile, j, value, estimate):
        return math.inf
    if value == 1 and profile.spans[j] < SETTINGS.narrow:
        # In few units, a deviance of 1 for each is overwhelming too.
        return min(overwhelming(profile), max(SETTINGS.overwhelming / 2, profile.units))
    by_test = profile.correction * (TO_TRANSFORM if value == 1 else CRITICAL)
    if exponent(profile.problem, j, value) not in (0, 1):
        return by_test
    # With heavy tails the estimate also depends on how they are weighed.
    return max(by_test, SETTINGS.negligible * profile.units * (2 if profile.heavy_tails else 1))


def allows(profile: Profile, power: Array) -> bool:
    """Whether these powers (v,) do as well as the estimate, by the test or in practice."""
    allowed = np.array([allowance(profile, j, power[j], profile.estimate[j]) for j in profile.free])
    if np.isinf(allowed).all():
        return True
    # A response for which any loss is allowed must not excuse the others.
    return bool(profile.loss(power) <= np.where(np.isinf(allowed), CRITICAL, allowed).sum())


def simplest_link(profile: Profile, links: list[Array]) -> Array:
    """The first of the `links`, which is the model's default, unless another fits better at 5%."""
    best = min(links, key=profile.loss)
    return links[0] if profile.loss(links[0]) - profile.loss(best) <= CRITICAL else best


def _simplest_of_one(profile: Profile) -> float:
    estimate = float(profile.estimate[0])
    bounded = float(np.clip(estimate, *SETTINGS.power_range))
    floor = 0.0
    if bounded != estimate and profile.loss(bounded) < _to_leave_the_range(profile, 0, estimate):
        estimate = bounded
        floor = profile.loss(bounded)
    for rung in _RUNGS:
        value = _nearest(profile.problem, 0, rung, estimate)
        # The first test, whether to transform at all, is against the estimate itself.
        loss = profile.loss(value) - (floor if rung else 0.0)
        if loss < allowance(profile, 0, value, estimate):
            break
    return value


def simplest_power(profile: Profile) -> Array:
    """(v,). Several responses are fixed one at a time, with the rest estimated again."""
    lam = profile.estimate
    if len(lam) == 1:
        return np.array([_simplest_of_one(profile)])
    free = profile.free
    least = profile.deviance(lam)
    losses: list[float] = []

    def fix_if_allowed(j: int, value: float, most: float) -> None:
        nonlocal lam, least, free
        is_a_test = most <= TO_TRANSFORM
        if is_a_test:  # the values fixed so far must also pass together
            together = profile.correction * special.chdtri(len(losses) + 1, SETTINGS.level)
            most = min(most, together - sum(losses))
        rest = [k for k in free if k != j]
        trial, deviance = profile.minimum(np.where(np.arange(len(lam)) == j, value, lam), rest)
        if deviance - least < most:
            if is_a_test:
                losses.append(deviance - least)
            lam = trial
            least = deviance
            free = rest

    problem = profile.problem
    for rung in _RUNGS:
        if not free:
            break
        gaps = np.abs([_nearest(problem, j, rung, lam[j]) - lam[j] for j in free])
        gaps /= profile.standard_errors(lam, free)
        for gap, j in sorted(zip(gaps, free, strict=True)):
            value = _nearest(problem, j, rung, lam[j])
            most = allowance(profile, j, value, lam[j])
            if gap**2 < 9 * most:  # or else it has no chance
                fix_if_allowed(j, value, most)
        is_beyond = lam != clipped(problem, lam, *SETTINGS.power_range)
        for j in [j for j in free if rung == 0 and is_beyond[j]]:
            value = (
                1.0 if profile.spans[j] < SETTINGS.narrow else clipped(problem, lam, *SETTINGS.power_range)[j]
            )
            fix_if_allowed(j, value, _to_leave_the_range(profile, j, lam[j]))
    return np.where(np.isin(np.arange(len(lam)), free), lam.round(3), lam) + 0.0


def overwhelming(profile: Profile) -> float:
    return max(SETTINGS.overwhelming, SETTINGS.overwhelming_per_unit * profile.units)


def _to_leave_the_range(profile: Profile, j: int, estimate: float) -> float:
    """The deviance that an unusual power must gain. None suffices if a variance on its scale overflows."""
    problem = profile.problem
    scale = problem.scales[0 if problem.has_sides else j]
    return overwhelming(profile) if scale.can_report(2 * estimate) else math.inf


def _nearest(problem: Problem, j: int, rung: int, estimate: float) -> float:
    if rung < len(_POWERS):
        values = [exponent(problem, j, value) for value in _POWERS[rung]]
    else:
        values = [round(parts * estimate) / parts + 0.0 for parts in _FRACTIONS[rung - len(_POWERS)]]
    return min(values, key=lambda value: abs(value - estimate))
