"""The walk that both makes a record and replays one, and refits of its steps at other λ."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Design, Searches, factor, leaf, plain, power_terms, record, twin
from fstensor_models.heteroskedastic.variance import (
    Work,
    add_to_variance,
    by_library,
    fit_mean,
    maximise,
    robust_variance,
    set_residuals,
    set_weights,
)


class Steps(NamedTuple):
    """Arrays (search, step, ...), NaN where there is no maximum. Those not asked for have no steps."""

    rank: Array
    squares: Array  # weighted, like the next two
    explained: Array
    shift: Array
    mean_log: Array
    coef: Array  # (p,), of the design's columns
    variance: Array  # (p,): the diagonal of (X′WX)⁻¹, for the user's terms
    gamma: Array  # (q,), of the basis; the first is arbitrary. It is never NaN.
    limits: Array  # (2,): where there is no maximum, from the robust variance
    leverage: Array  # (n,)


def walk(
    work: Work, design: Design, z: Array, u: Array, searches: Searches, likely_from: int, *wanted: str
) -> Steps:
    """With no steps to examine, this completes the records. The variance is robust before `likely_from`."""
    (count, n), steps, p = z.shape, len(searches.m), len(design.columns)
    tails = {"coef": p, "variance": p, "gamma": len(work.gamma), "limits": 2, "leverage": n}
    made = {*wanted, "coef", "variance", "gamma"}
    found = Steps(
        *np.full((5, count, steps), np.nan),
        **{name: np.full((count, steps * (name in made), tail), np.nan) for name, tail in tails.items()},
    )
    share = np.minimum(searches.m / n, 1 - 1e-12)
    trimming = special.gammainc(1.5, special.erfinv(share) ** 2) / share
    space = plain.new_stepper(n), np.arange(n), np.arange(n + 1), np.empty((3, max(n, p, len(work.gamma))))
    _walk(work, design.to_terms, design.has_constant, z, u, searches, likely_from, trimming, *space, found)
    return found


@fs.kernel(allocates=False)
def _walk(
    work: Work,
    to_terms: Array,
    has_constant: bool,
    z: Array,
    u: Array,
    searches: Searches,
    likely_from: int,
    trimming: Array,
    stepper: plain.Stepper,
    everyone: Array,
    rows: Array,
    space: Array,
    found: Steps,
) -> None:
    steps, wanted, n, p, q = searches.steps, searches.m, z.shape[1], work.coef.shape[1], work.gamma.size
    distance, before, held = space[0, :n], space[1, :p], work.mean_factor
    for search in range(z.shape[0]):
        for i in range(n):
            work.columns[p, i] = z[search, i]
        for j in range(q):
            work.gamma[j] = 0.0
        factor.clear(work.coef)
        events, position, slot, known = searches.events[search], steps[0], ZERO, False
        plain.begin(stepper, events, steps[0])
        for step in range(steps.size if wanted.size else steps.size - 1):
            m = steps[step]
            plain.list_members(stepper.member, rows)
            for j in range(p):
                before[j] = work.coef[0, j] if known else math.nan
            rank, known = _refit(work, rows[:m], everyone, step == 0, m >= likely_from, space[2])
            if not wanted.size:
                for i in range(n):
                    distance[i] = work.residual[i] * math.sqrt(work.weights[i])
                position = plain.take_step(stepper, distance, steps[step + 1] - m, events, position, steps[0])
                if position < 0:
                    break
                continue
            if m == wanted[slot]:
                for j in range(q):
                    found.gamma[search, slot, j] = work.gamma[j]
                if found.limits.size and m > rank:
                    limits = found.limits[search, slot]
                    _limits(work, stepper.member, m, rank, trimming[slot], space[2], limits)
            if m == wanted[slot] and known:
                explained = shift = logs = 0.0
                for j in range(p):
                    moved = work.coef[0, j] - before[j]
                    for later in range(j + 1, p):
                        moved += held[j, later] * (work.coef[0, later] - before[later])
                    shift += held[j, j] * moved * moved
                    explained += 0.0 if has_constant and j == 0 else held[j, j] * held[j, p] * held[j, p]
                    found.coef[search, slot, j] = work.coef[0, j]
                    found.variance[search, slot, j] = factor.leverage_of(held, to_terms[j])
                for i in range(m):
                    logs += u[search, rows[i]]
                found.rank[search, slot], found.squares[search, slot] = rank, held[p, p]
                found.explained[search, slot], found.shift[search, slot] = explained, shift
                found.mean_log[search, slot] = logs / m
                for i in range(n if found.leverage.size else 0):
                    found.leverage[search, slot, i] = _leverage(work, i, space[2])
            slot += 1 if m == wanted[slot] else 0
            if slot == wanted.size:
                break
            position = record.advance(events, position, m, steps[step + 1], stepper.member)


@leaf
def _refit(
    work: Work, rows: Array, everyone: Array, first: bool, likely: bool, kept: Array
) -> tuple[int, bool]:
    """The rank, and whether the fit is of the kind asked for. Leaves every unit's residual and weight."""
    for _ in range(3 if first else 0):
        fit_mean(work, rows)
        set_residuals(work, everyone)
        robust_variance(work, everyone, ZERO + 100)
    for j in range(work.gamma.size):
        kept[j] = work.gamma[j]
    reached = likely and maximise(work, rows)
    if not reached:
        for j in range(work.gamma.size):
            work.gamma[j] = kept[j]
        fit_mean(work, rows)
        set_residuals(work, everyone)
        robust_variance(work, everyone, ZERO + 3)
    rank = fit_mean(work, rows)
    set_residuals(work, everyone)
    set_weights(work, everyone)
    return rank, reached or not likely


@leaf
def _leverage(work: Work, unit: int, x: Array) -> float:
    p = work.coef.shape[1]
    for j in range(p):
        x[j] = work.columns[j, unit]
    return work.weights[unit] * factor.leverage_of(work.mean_factor, x[:p])


@leaf
def _limits(work: Work, member: Array, m: int, rank: int, trimming: float, x: Array, limits: Array) -> None:
    """A unit's own variance rests on fewer degrees of freedom than s², the more so the further out its terms.

    So its deletion residual is moved to the t law of s², by Wallace's (1959) approximation.
    """
    p, dof = work.coef.shape[1], m - rank
    variance: Any = work.mean_factor[p, p] / dof
    largest, smallest = _extremes(work, member, m, dof, variance, trimming, x)
    if variance > 0.0:
        limits[0] = math.sqrt(largest / variance)
        if smallest < math.inf:
            limits[1] = math.sqrt(dof * math.expm1(smallest / (dof - 0.5)) / trimming)
    elif 1e-16 < smallest < math.inf:  # every other unit is off an exact fit
        limits[1] = math.inf


@leaf
def _extremes(
    work: Work, member: Array, m: int, dof: int, variance: float, trimming: float, x: Array
) -> tuple[float, float]:
    """The largest weighted square inside, and the least squared normal score outside."""
    q, largest, smallest = work.gamma.size, 0.0, math.inf
    factor.clear(work.variance_factor)
    for i in range(member.size):
        if member[i]:
            add_to_variance(work, i, 0.0, 1.0)
            largest = max(largest, work.residual[i] * work.residual[i] * work.weights[i])
    for i in range(member.size):
        if not member[i]:
            square = work.residual[i] * work.residual[i] * work.weights[i] / (1.0 + _leverage(work, i, x))
            for j in range(q):
                x[j] = work.basis[j, i]
            own = dof / (m * factor.leverage_of(work.variance_factor, x[:q]))
            own = own if own > 1.0 else 1.0
            normal = (own - 0.5) * math.log1p(square / variance * trimming / own) if variance else square
            smallest = normal if normal < smallest else smallest
    return largest, smallest


@twin(_extremes)
def _extremes_at_once(
    work: Work, member: Array, m: int, dof: int, variance: float, trimming: float, x: Array
) -> Any:
    held, outside = factor.new_factor(work.gamma.size), ~member
    if not variance or by_library(work.basis[:, member], np.ones(m), held) is NotImplemented:
        return NotImplemented
    squares, columns = (
        work.residual * work.residual * work.weights,
        work.columns[: work.coef.shape[1], outside],
    )
    deleted = squares[outside] / (
        1.0 + work.weights[outside] * factor.leverages_of(work.mean_factor, columns)
    )
    own = np.fmax(dof / (m * factor.leverages_of(held, work.basis[:, outside])), 1.0)
    normal = (own - 0.5) * np.log1p(deleted / variance * trimming / own)
    return np.fmax.reduce(squares[member], initial=0.0), np.fmin.reduce(normal, initial=np.inf)


def constructed(
    work: Work,
    scale: Array,
    weights: Array,
    u: Array,
    searches: Searches,
    gamma: Array,
    lam: Array,
    free: bool,
) -> Array:
    """Fit z and w = ∂z/∂λ at each step's own λ (search, step), unless that is NaN. `gamma` may be `free`.

    Gives (search, step, 6): the rank, the means of u and of the log weights, and the residuals' factor.
    """
    n, found = u.shape[1], np.full((*lam.shape, 6), np.nan)
    space = np.empty(n, np.bool_), np.arange(n + 1), np.empty((4, n))
    _constructed(work, scale, weights, u, searches, gamma, np.ascontiguousarray(lam), free, *space, found)
    return found


@fs.kernel(allocates=False)
def _constructed(
    work: Work,
    scale: Array,
    weights: Array,
    u: Array,
    searches: Searches,
    gamma: Array,
    lam: Array,
    free: bool,
    member: Array,
    rows: Array,
    own: Array,
    found: Array,
) -> None:
    p, held, kink, size = work.coef.shape[1], work.mean_factor, scale[0], scale[1]
    for search in range(u.shape[0]):
        factor.empty_subset(member)
        position = m = ZERO
        for slot in range(searches.m.size):
            position = record.advance(searches.events[search], position, m, searches.m[slot], member)
            m, mean_log, mean_weight = searches.m[slot], 0.0, 0.0
            if math.isnan(lam[search, slot]):
                continue
            plain.list_members(member, rows)
            for i in range(m):
                own[0, i] = u[search, rows[i]]
                mean_log += own[0, i] / m
            power_terms(own[0, :m], lam[search, slot], kink, own[1, :m], own[2, :m], own[3, :m])
            for i in range(m):
                work.columns[p, rows[i]] = own[1, i] * weights[rows[i]] / size
                work.columns[p + 1, rows[i]] = (own[2, i] - mean_log * own[1, i]) * weights[rows[i]] / size
            for j in range(work.gamma.size):
                work.gamma[j] = gamma[search, slot, j]
            factor.clear(work.coef)
            if free and not maximise(work, rows[:m]):
                continue
            out = found[search, slot]
            out[0] = fit_mean(work, rows[:m])
            for i in range(m):
                for j in range(1, work.gamma.size):
                    mean_weight -= work.gamma[j] * work.basis[j, rows[i]] / m
            out[1], out[2], out[3] = mean_log, mean_weight, math.sqrt(held[p, p])
            out[4], out[5] = out[3] * held[p, p + 1], math.sqrt(held[p + 1, p + 1])
