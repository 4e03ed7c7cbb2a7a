"""The profile log-likelihood of each λ at one step, and its confidence interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.subset_likelihood import SubsetLikelihood, transformable
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import InputError
from fstensor.forward import record

_POINTS = 41


@dataclass(frozen=True)
class Profile:
    response: str
    lam: Array
    log_likelihood: Array  # less its maximum, with the other responses' λ at their best
    cutoff: float  # its value at the ends of the interval
    estimate: float
    interval: tuple[float, float]  # infinite on a side where the likelihood never falls that far


def profiles(state: State, hypothesis: int, m: int, level: float = 0.95) -> list[Profile]:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}.")
    if not (free := transformable(state.problem)):
        state.setup.require_transformable("profile")
    member = record.subsets(one_search(state, hypothesis)[0], np.array([m]), state.n)[0, 0]
    likelihood = SubsetLikelihood(state.problem, member)
    best, least = likelihood.minimum(state.power[hypothesis], free)
    if np.isnan(least):
        raise InputError(f"At m = {m} the likelihood has no maximum in λ. Choose a later step.")
    critical = float(special.chdtri(1, 1 - level))
    return [_profile(likelihood, best, least, free, j, critical, state.responses[j]) for j in free]


def _profile(
    likelihood: SubsetLikelihood,
    best: Array,
    least: float,
    free: list[int],
    j: int,
    critical: float,
    name: str,
) -> Profile:
    from scipy.optimize import brentq

    def ratio(value: float) -> float:
        return likelihood.with_value(best, j, value, free)[1] - least

    def end(side: int) -> float:
        inner = best[j]
        for outer in best[j] + side * 0.25 * 2.0 ** np.arange(16):
            if not np.isfinite(found := ratio(outer)):
                break
            if found > critical:
                return float(brentq(lambda value: ratio(value) - critical, inner, outer, xtol=1e-9))
            inner = outer
        return side * np.inf

    interval = end(-1), end(1)
    low, high = (
        best[j] + (1.8 * (edge - best[j]) if np.isfinite(edge) else 3 * np.sign(edge)) for edge in interval
    )
    grid = np.union1d(np.linspace(low, high, _POINTS), best[j])
    return Profile(
        name, grid, -0.5 * np.array([ratio(x) for x in grid]), -critical / 2, float(best[j]), interval
    )
