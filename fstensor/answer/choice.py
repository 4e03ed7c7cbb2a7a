"""Choosing λ: from the Dataset's grid for one response, or by rounding for several."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from fstensor.answer.mixture import Support, bulk_r2, support
from fstensor.answer.outliers import Verdict, judge, verdicts
from fstensor.answer.subset_likelihood import SubsetLikelihood, transformable
from fstensor.engine.compiling import Array
from fstensor.engine.problem import Problem
from fstensor.tensor.cautions import LOW_R2
from fstensor.tensor.hypotheses import label
from fstensor.tensor.schema import State

# A hypothesis is acceptable unless the bulk rejects it at this level.
LEVEL = 0.01
# Likelihood ratios on one degree of freedom: the 1% and 5% points.
_TO_TRANSFORM, _TO_LEAVE_LOGS = 6.635, 3.841
_MOST_ROUNDS = 5
# The likelihood ratio that a λ can gain, by chance, for each unit that its own search trims.
_PER_UNIT = 0.5


@dataclass(frozen=True)
class Candidate:
    power: Array
    verdict: Verdict
    support: Support


@dataclass(frozen=True)
class Choice:
    best: Candidate
    bulk: Array
    estimate: Array  # by maximum likelihood on the bulk
    ordinary: Array  # and on all units
    candidates: list[Candidate]
    evidence: pd.DataFrame


def from_grid(state: State) -> Choice:
    """The best-supported search defines the bulk, and then every λ is tested on those same units."""
    problem = state.problem
    judged = list(zip(state.power, verdicts(state), strict=True))
    strong = max(bulk_r2(problem, *one) for one in judged) >= LOW_R2
    candidates = [Candidate(*one, support(problem, *one, clustered=strong)) for one in judged]
    leader = max(candidates, key=lambda one: one.support.log_likelihood)
    # No likelihood beats an exact fit. Of several, as ties give on every scale, take the simplest.
    exact = [one for one in candidates if one.verdict.exact]
    leader = min(exact, key=lambda one: abs(one.power[0] - 1), default=leader)
    likelihood = SubsetLikelihood(problem, leader.support.bulk)
    best = leader if exact else _likeliest(candidates, likelihood)
    if strong and not exact:
        margins = [_margin(problem, one, best, leader.support.bulk, candidates) for one in candidates]
        if max(margins) > 0:
            best = candidates[int(np.argmax(margins))]
            likelihood = SubsetLikelihood(problem, best.support.bulk)
    return _tested(state, best, likelihood, candidates)


def _likeliest(candidates: list[Candidate], likelihood: SubsetLikelihood) -> Candidate:
    return min(candidates, key=lambda one: likelihood.deviance(one.power))


def _margin(problem: Problem, rival: Candidate, best: Candidate, bulk: Array, grid: list[Candidate]) -> float:
    """Positive if the units that both searches accept favour the rival, by more than trimming explains.

    A wrong λ can bend the fit towards a cluster of outliers so well that it has the higher likelihood.
    """
    set_aside = int((bulk & ~rival.support.bulk).sum())
    if rival is best or not set_aside or not rival.verdict.outlier.any():
        return 0.0
    common = SubsetLikelihood(problem, bulk & rival.support.bulk)
    margin = (
        common.deviance(best.power) - common.deviance(rival.power) - _TO_TRANSFORM - _PER_UNIT * set_aside
    )
    confirmed = margin > 0 and _likeliest(grid, SubsetLikelihood(problem, rival.support.bulk)) is rival
    return margin if confirmed else 0.0


def by_rounding(state: State) -> Choice:
    """Alternate between a search and the rounded estimate on its bulk, until a vector confirms itself.

    Untransformed, a skewed tail can pass for outliers, and on all units outliers can pass for a tail.
    So this runs from both ends.
    """
    problem, ones = state.problem, np.ones(len(state.responses))
    tried: dict[tuple[float, ...], Candidate] = {}
    ends = []
    for power in (ones, _rounded(SubsetLikelihood(problem, np.ones(state.n, dtype=np.bool_)), ones)):
        path: list[tuple[float, ...]] = []
        while tuple(power) not in path and len(path) < _MOST_ROUNDS:
            path.append(tuple(power))
            if path[-1] not in tried:
                verdict = judge(state, problem, power)
                tried[path[-1]] = Candidate(power, verdict, support(problem, power, verdict))
            power = _rounded(SubsetLikelihood(problem, tried[path[-1]].support.bulk), power)
        ends += path[path.index(tuple(power)) :] if tuple(power) in path else path[1:]
    best = max(
        (tried[end] for end in ends),
        key=lambda one: 2 * one.support.log_likelihood - _TO_TRANSFORM * (one.power != 1).sum(),
    )
    return _tested(state, best, SubsetLikelihood(problem, best.support.bulk), list(tried.values()))


def _rounded(likelihood: SubsetLikelihood, start: Array) -> Array:
    """Fix one component at a time at the simplest value the likelihood allows: 1, 0, halves, quarters."""
    free = transformable(likelihood.problem)
    lam, least = likelihood.minimum(start, free)
    if np.isnan(least):
        return start
    for simple, allowed in ((1.0, _TO_TRANSFORM), (0.0, _TO_LEAVE_LOGS)):
        costs = [likelihood.with_value(lam, j, simple, free)[1] for j in free]
        for j in [free[i] for i in np.argsort(costs, kind="stable")]:
            trial, deviance = likelihood.with_value(lam, j, simple, free)
            if deviance - least < allowed:
                lam, least, free = trial, deviance, [k for k in free if k != j]
    while free:
        j = free[int(np.argmin(np.abs(2 * lam - np.round(2 * lam))[free]))]
        for parts in (2, 4):
            value = float(np.clip(round(parts * lam[j]) / parts, -5, 5))
            trial, deviance = likelihood.with_value(lam, j, value, free)
            if deviance - least < _TO_TRANSFORM:
                break
        if np.isnan(deviance):
            return start
        lam, least, free = trial, deviance, [k for k in free if k != j]
    return lam + 0.0


def _tested(
    state: State, best: Candidate, likelihood: SubsetLikelihood, candidates: list[Candidate]
) -> Choice:
    free = transformable(state.problem)
    everyone = SubsetLikelihood(state.problem, np.ones(state.n, dtype=np.bool_))
    (estimate, least), (ordinary, least_of_all) = (
        one.minimum(best.power, free) for one in (likelihood, everyone)
    )
    if best.verdict.exact:  # what is left of the likelihood is rounding
        estimate, least = np.full_like(estimate, np.nan), np.nan
    on_bulk = np.maximum([likelihood.deviance(one.power) - least for one in candidates], 0)
    p_value = special.chdtrc(len(free), on_bulk) if free else np.full(len(candidates), np.nan)
    supports = np.array([one.support.log_likelihood for one in candidates])
    columns = {
        "acceptable": p_value > LEVEL,
        "p_value": p_value,
        "glr_bulk": on_bulk,
        "glr_all": np.maximum([everyone.deviance(one.power) - least_of_all for one in candidates], 0),
        "outliers": [int(one.verdict.outlier.sum()) for one in candidates],
        "signal": [one.verdict.signal for one in candidates],
        "support": supports - np.max(supports, where=np.isfinite(supports), initial=-1e300),
    }
    labels = [label(one.power) if len(one.power) > 1 else one.power[0] for one in candidates]
    return Choice(
        best,
        likelihood.member,
        estimate,
        ordinary,
        candidates,
        pd.DataFrame(columns, pd.Index(labels, name="lam")),
    )
