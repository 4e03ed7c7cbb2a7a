"""The profile log-likelihood of each λ at one step of a search, with its confidence interval."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor._jit import Array
from fstensor.answer.profile import LinearProfile, crossing
from fstensor.answer.wording import power_names
from fstensor.dataset.records import one_search
from fstensor.dataset.schema import State
from fstensor.errors import InputError
from fstensor.forward import record

_POINTS = 41


@dataclass(frozen=True)
class StepProfile:
    response: str
    lam: Array
    log_likelihood: Array  # less its maximum, with the other responses' λ at their best
    cutoff: float  # its value at the ends of the interval
    estimate: float
    interval: tuple[float, float]  # infinite on a side where the likelihood never falls that far


def profiles(state: State, hypothesis: int, m: int, level: float = 0.95) -> list[StepProfile]:
    """One for each response that a power can change."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level!r}.")
    free = [j for j, scale in enumerate(state.problem.scales) if scale.has_logs]
    if state.has_sides:
        free = [0, 1]
    if not free:
        state.setup.require_transformable("profile")
    member = record.subsets(one_search(state, hypothesis)[0], np.array([m]), state.n)[0, 0]
    with np.errstate(all="ignore"):
        joint = LinearProfile(state.problem, member, free, state.power[hypothesis], corrected=False)
        if not joint.has_maximum:
            raise InputError(f"At m = {m} the likelihood has no maximum in λ. Choose a later step.")
        critical = float(special.chdtri(1, 1 - level))
        return [_of_response(joint, j, critical, power_names(state)[j]) for j in joint.free]


def _of_response(joint: LinearProfile, j: int, critical: float, name: str) -> StepProfile:
    best = joint.estimate
    others = [k for k in joint.free if k != j]

    def ratio(value: float) -> float:
        return joint.loss(joint.minimum(np.where(np.arange(len(best)) == j, value, best), others)[0])

    interval = crossing(ratio, critical, best[j], -0.25, 1e-8), crossing(ratio, critical, best[j], 0.25, 1e-8)
    low, high = (
        best[j] + (1.8 * (end - best[j]) if np.isfinite(end) else 3 * np.sign(end)) for end in interval
    )
    grid = np.union1d(np.linspace(low, high, _POINTS), best[j])
    values = -0.5 * np.array([ratio(value) for value in grid])
    return StepProfile(name, grid, values, -critical / 2, float(best[j]), interval)
