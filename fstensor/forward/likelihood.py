"""Maximum-likelihood estimates of λ along recorded searches, by safeguarded Newton steps.

The objective is f(λ) = log|E′E| − 2·Σ λⱼ·mean(uⱼ), with E the residuals of z(λ) on the subset. Twice
the log-likelihood is −m·f, up to a constant.
"""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf
from fstensor.forward.objective import FOLLOWED, NEXT_ANCHOR, RANK, READY, Space, dot, evaluate
from fstensor.forward.problem import Problem
from fstensor.forward.record import advance
from fstensor.forward.replay import Searches, replay
from fstensor.forward.series import (
    UNITS_PER_COLUMN,
    Series,
    anchor,
    covers,
    follow,
    new_series,
)
from fstensor.linalg.factor import empty_subset

_MOST_PASSES = 100
# Once a Newton step promises less than this in the statistic, taking it leaves an error near its square.
_SETTLED = 1e-6
# Beyond this |λ·u| the likelihood has no maximum worth the name.
_LARGEST_EXPONENT = 100.0
# Anchoring a series costs about as much as this many steps without one, and is done no more often.
_ANCHOR_COST = 10


class Estimate(NamedTuple):
    """Arrays (search, step, ...). Where the estimate does not exist or was not reached, they hold NaN."""

    lam: Array  # (v,)
    ratio: Array  # twice the log-likelihood at the estimate, less that at the hypothesis
    unconverged: Array  # the statistic is defined at this step, but no maximum was found


def log_objective(problem: Problem, u: Array, lam: Array, searches: Searches) -> tuple[Array, Array]:
    """f(λ) and the residual degrees of freedom, each (search, step); f is −inf for a singular fit."""
    fits = replay(problem.design, problem.transformed(u, lam), u, searches)
    lengths = np.diagonal(fits.root, axis1=-2, axis2=-1) * problem.sizes(lam)[0]
    powers = np.where([scale.has_logs for scale in problem.scales], lam, 0.0)
    with np.errstate(divide="ignore"):
        return 2 * (np.log(lengths) - fits.mean_log * powers).sum(axis=-1), searches.m - fits.rank


def maximise(problem: Problem, u: Array, lam: Array, searches: Searches, parameter: Array) -> Estimate:
    """Estimate λ from the hypothesis `lam`. Responses with one `parameter` number share a λ; −1 is fixed."""
    n, p, v = problem.shape
    free = np.flatnonzero(parameter >= 0)
    f, count = len(free), int(parameter.max()) + 1
    at_hypothesis, dof = log_objective(problem, u, lam, searches)
    at_hypothesis[(dof < v + count) | np.isinf(at_hypothesis)] = np.nan
    slots = np.tile([v + 2 * f, v + 2 * f + 1], (v, 1))
    slots[free] = v + np.arange(f)[:, None] + [0, f]
    space = Space(
        design=problem.design.columns,
        member=np.empty(n, dtype=np.bool_),
        lam=np.empty(v),
        state=np.zeros(4, dtype=np.int64),
        slots=slots,
        free=free,
        parameter=parameter[free],
        kinks=np.array([scale.kink for scale in problem.scales]),
        logs=np.empty((v, n)),
        weights=np.empty((2, 0)) if problem.root_weights is None else np.tile(problem.root_weights, (2, 1)),
        mean_log=np.empty(v),
        widest_log=np.empty(v),
        basis=np.empty((p, n)),
        columns=np.empty((v + 2 * f + 2, n)),
        solved=np.empty((v, 2 * v + 2 * f)),
        lengths=np.empty(v),
        gradient=np.empty(count),
        hessian=np.empty((count, count)),
        information=np.empty(count),
        root=np.empty((count, count)),
        direction=np.empty(count),
        trial=np.empty(v),
    )
    estimates, ratio = np.full((*dof.shape, v), np.nan), np.full(dof.shape, np.nan)
    series = new_series(problem, parameter >= 0, len(searches.m))
    _maximise(u, lam, searches, at_hypothesis, space, series, estimates, ratio)
    return Estimate(estimates, ratio, np.isnan(ratio) & ~np.isnan(at_hypothesis))


@kernel(allocates=False)
def _maximise(
    u: Array,
    hypothesis: Array,
    searches: Searches,
    at_hypothesis: Array,
    space: Space,
    series: Series | None,
    estimates: Array,
    ratio: Array,
) -> None:
    member, lam, state = space.member, space.lam, space.state
    for j in range(lam.size):
        lam[j] = hypothesis[j]
    for search in range(u.shape[0]):
        empty_subset(member)
        events, logs = searches.events[search], u[search]
        position = size = state[FOLLOWED] = state[NEXT_ANCHOR] = ZERO
        warm = False
        for slot in range(searches.m.size):
            m = searches.m[slot]
            position, size = advance(events, position, size, m, member), m
            if math.isnan(at_hypothesis[search, slot]):
                continue
            state[RANK] = -1
            if series is not None:
                _keep_series(series, logs, events, position, m, slot, warm, space)
            # Start from the last estimate; failing that from the hypothesis, and then from logarithms.
            for attempt in range(0 if warm else 1, 3):
                for j in space.free if attempt else space.free[:0]:
                    lam[j] = hypothesis[j] if attempt == 1 else 0.0
                gain = m * (at_hypothesis[search, slot] - _descend(lam, m, logs, space, series))
                warm = gain > -1e-9 * m
                if warm:
                    ratio[search, slot] = max(gain, 0.0)
                    for j in range(lam.size):
                        estimates[search, slot, j] = lam[j]
                    break
                state[FOLLOWED] = 0


@leaf
def _keep_series(
    series: Series, u: Array, events: Array, position: int, m: int, slot: int, warm: bool, space: Space
) -> None:
    """Bring the series up to this step, or anchor it anew at the last estimate, or do without."""
    state, before = space.state, space.state[FOLLOWED]
    live = before > 0 and covers(series, space.lam, 0.85)
    live = live and follow(series, u, events, before, position, state[READY])
    state[READY] = position - 1
    if not live and warm and slot >= state[NEXT_ANCHOR] and m >= UNITS_PER_COLUMN * series.factor.shape[1]:
        live = anchor(series, u, space.member, space.lam, space.lengths)
        state[NEXT_ANCHOR], state[READY] = slot + _ANCHOR_COST, -1
    state[FOLLOWED] = position if live else 0
    for j in range(u.shape[0] if live else 0):
        space.mean_log[j] = 0.0 if math.isnan(space.kinks[j]) else series.sum_log[j] / m
        space.widest_log[j] = series.widest[j]


@leaf
def _newton_direction(damping: float, space: Space) -> float:
    """Solve for the step, and return the fall in f that it promises; NaN unless the Hessian is positive."""
    root, direction = space.root, space.direction
    promised = 0.0
    for i in range(direction.size):
        for j in range(i + 1):
            value = space.hessian[i, j] + (damping * space.information[i] if i == j else 0.0)
            value -= dot(root, i, root, j, j)
            if i == j and not value > 0.0:
                return math.nan
            root[i, j] = math.sqrt(value) if i == j else value / root[j, j]
        value = -space.gradient[i]
        for j in range(i):
            value -= root[i, j] * direction[j]
        direction[i] = value / root[i, i]
        promised += direction[i] * direction[i]
    for i in range(direction.size - 1, -1, -1):
        for j in range(i + 1, direction.size):
            direction[i] -= root[j, i] * direction[j]
        direction[i] /= root[i, i]
    return promised


@leaf
def _descend(lam: Array, m: int, u: Array, space: Space, series: Series | None) -> float:
    """Move `lam` to a minimum of f and return its value, or NaN."""
    value, passes = evaluate(lam, m, u, space, series), 1
    while passes < _MOST_PASSES and not math.isnan(value):
        damping = 0.0
        promised = _newton_direction(damping, space)
        while math.isnan(promised) and damping < 1e12:
            damping = max(4.0 * damping, 0.05)
            promised = _newton_direction(damping, space)
        largest = 0.0
        for a, j in enumerate(space.free):
            largest = max(largest, abs(space.direction[space.parameter[a]]) * space.widest_log[j])
            if math.isnan(promised) or abs(lam[j]) * space.widest_log[j] > _LARGEST_EXPONENT:
                return math.nan
        if damping == 0.0 and m * promised < _SETTLED and largest < 1e-3:
            for a, j in enumerate(space.free):
                lam[j] += space.direction[space.parameter[a]]
            return value - promised
        length, moved = min(1.0, 2.0 / largest), math.nan
        while passes < _MOST_PASSES and not moved <= value + 1e-13:
            for j in range(lam.size):
                space.trial[j] = lam[j]
            for a, j in enumerate(space.free):
                space.trial[j] += length * space.direction[space.parameter[a]]
            moved, passes, length = evaluate(space.trial, m, u, space, series), passes + 1, 0.4 * length
        for j in range(lam.size):
            lam[j] = space.trial[j]
        value = moved
    return math.nan
