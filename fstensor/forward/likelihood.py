"""Maximum-likelihood estimates of λ along least-squares searches, by safeguarded Newton steps.

The objective is f(λ) = log|E′E| − 2·Σ λⱼ·mean(uⱼ), with E the residuals of z(λ) on the subset (Box and Cox,
1964). Twice the log-likelihood is −m·f, up to a constant. Its gradient and Hessian have closed forms. Each
step starts from the last one's estimate, and a long search takes E′E from `series.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, kernel, leaf, numpy_fallback, reduction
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
    surrogate_residuals,
)
from fstensor.linalg.factor import empty_subset
from fstensor.transforms.power import power_terms

_MOST_EVALUATIONS = 100
# Once a Newton step promises less than this in the statistic, taking it leaves an error near its square.
_TOLERANCE = 1e-6
# Beyond this |λ·u| the likelihood has no maximum worth the name.
_LARGEST_EXPONENT = 100.0
# Anchoring a series costs about as much as this many steps without one, and is done no more often.
_ANCHOR_COST = 10
# Places in `Space.state`: the rank of the gathered subset, or −1; how many events the series has followed,
# or 0; the last event of its batch in use; and the first step at which it may be anchored.
RANK, FOLLOWED, READY, NEXT_ANCHOR = range(4)


class Estimate(NamedTuple):
    """Arrays (search, step, ...). Where the estimate does not exist or was not reached, they hold NaN."""

    lam: Array  # (v,)
    ratio: Array  # twice the log-likelihood at the estimate, less that at the hypothesis
    unconverged: Array  # the statistic is defined at this step, but no maximum was found


class Space(NamedTuple):
    """The workspace of the optimiser, for v responses of which f have a free λ."""

    design: Array
    member: Array
    lam: Array
    state: Array
    slots: Array  # (v, 2): the rows of `columns` for each response's w and its derivative
    free: Array  # the responses whose λ is estimated
    parameter: Array  # the parameter that each of those follows
    kinks: Array
    logs: Array  # (v, n): the subset's u, packed to the left, like the other rows of length n
    weights: Array  # (2, n): the roots of the units' weights, then the subset's; empty without weights
    mean_log: Array
    widest_log: Array
    basis: Array  # (p, n): orthonormal in the subset
    columns: Array  # (v + 2f + 2, n): z, then w and its derivative for the free responses, then spare
    solved: Array  # (v, 2v + 2f)
    lengths: Array
    gradient: Array
    hessian: Array
    information: Array  # the Hessian's positive part, on the diagonal
    root: Array
    direction: Array
    trial: Array


def log_objective(problem: Problem, u: Array, lam: Array, searches: Searches) -> tuple[Array, Array]:
    """f(λ) and the residual degrees of freedom, each (search, step); f is −inf for a singular fit."""
    fits = replay(problem.design, problem.transformed(u, lam), u, searches)
    lengths = np.diagonal(fits.root, axis1=-2, axis2=-1) * problem.sizes(lam)[0]
    powers = np.where([scale.has_logs for scale in problem.scales], lam, 0.0)
    with np.errstate(divide="ignore"):
        return 2 * (np.log(lengths) - fits.mean_log * powers).sum(axis=-1), searches.m - fits.rank


def maximise(problem: Problem, u: Array, lam: Array, searches: Searches, parameter: Array) -> Estimate:
    """Estimate λ from the centred logarithms u (search, v, n) and the hypothesis `lam`.

    `parameter` (v,) numbers the λ of each response: those with one number share it, and −1 keeps it fixed.
    """
    n, p, v = problem.shape
    free = np.flatnonzero(parameter >= 0)
    f = len(free)
    count = int(parameter.max()) + 1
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
    estimates = np.full((*dof.shape, v), np.nan)
    ratio = np.full(dof.shape, np.nan)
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
    member = space.member
    lam = space.lam
    state = space.state
    for j in range(lam.size):
        lam[j] = hypothesis[j]
    for search in range(u.shape[0]):
        empty_subset(member)
        events = searches.events[search]
        logs = u[search]
        position = size = state[FOLLOWED] = state[NEXT_ANCHOR] = ZERO
        warm = False
        for slot in range(searches.m.size):
            m = searches.m[slot]
            position = advance(events, position, size, m, member)
            size = m
            if math.isnan(at_hypothesis[search, slot]):
                continue
            state[RANK] = -1
            if series is not None:
                _keep_series(series, logs, events, position, m, slot, warm, space)
            gain = _maximise_step(hypothesis, at_hypothesis[search, slot], warm, m, logs, space, series)
            warm = not math.isnan(gain)
            if warm:
                ratio[search, slot] = gain
                for j in range(lam.size):
                    estimates[search, slot, j] = lam[j]


@leaf
def _maximise_step(
    hypothesis: Array, at_hypothesis: float, warm: bool, m: int, u: Array, space: Space, series: Series | None
) -> float:
    """Move `space.lam` to the estimate, and return the likelihood ratio; NaN if no maximum is reached.

    It starts from the last estimate if `warm`; failing that from the hypothesis, and then from λ = 0.
    """
    for attempt in range(0 if warm else 1, 3):
        if attempt:
            for j in space.free:
                space.lam[j] = hypothesis[j] if attempt == 1 else 0.0
        gain = m * (at_hypothesis - _descend(space.lam, m, u, space, series))
        if gain > -1e-9 * m:
            return max(gain, 0.0)
        space.state[FOLLOWED] = 0
    return math.nan


@leaf
def _keep_series(
    series: Series, u: Array, events: Array, position: int, m: int, slot: int, warm: bool, space: Space
) -> None:
    """Bring the series up to this step, or anchor it anew at the last estimate, or do without."""
    state = space.state
    before = space.state[FOLLOWED]
    live = before > 0 and covers(series, space.lam, 0.85)
    live = live and follow(series, u, events, before, position, state[READY])
    state[READY] = position - 1
    if not live and warm and slot >= state[NEXT_ANCHOR] and m >= UNITS_PER_COLUMN * series.factor.shape[1]:
        live = anchor(series, u, space.member, space.lam, space.lengths)
        state[NEXT_ANCHOR] = slot + _ANCHOR_COST
        state[READY] = -1
    state[FOLLOWED] = position if live else 0
    for j in range(u.shape[0] if live else 0):
        space.mean_log[j] = 0.0 if math.isnan(space.kinks[j]) else series.sum_log[j] / m
        space.widest_log[j] = series.widest[j]


@leaf
def _newton_direction(damping: float, space: Space) -> float:
    """Solve for the step, and return the fall in f that it promises; NaN unless the Hessian is positive."""
    root = space.root
    direction = space.direction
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
    value = evaluate(lam, m, u, space, series)
    evaluations = 1
    while evaluations < _MOST_EVALUATIONS and not math.isnan(value):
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
        if damping == 0.0 and m * promised < _TOLERANCE and largest < 1e-3:
            for a, j in enumerate(space.free):
                lam[j] += space.direction[space.parameter[a]]
            return value - promised
        length = min(1.0, 2.0 / largest)
        moved = math.nan
        while evaluations < _MOST_EVALUATIONS and not moved <= value + 1e-13:
            for j in range(lam.size):
                space.trial[j] = lam[j]
            for a, j in enumerate(space.free):
                space.trial[j] += length * space.direction[space.parameter[a]]
            moved = evaluate(space.trial, m, u, space, series)
            evaluations = evaluations + 1
            length = 0.4 * length
        for j in range(lam.size):
            lam[j] = space.trial[j]
        value = moved
    return math.nan


@reduction
def dot(a: Array, i: int, b: Array, j: int, size: int) -> float:
    """The product of the first `size` values of a[i] and b[j]."""
    total = 0.0
    for unit in range(size):
        total += a[i, unit] * b[j, unit]
    return total


@numpy_fallback(dot)
def _dot_in_numpy(a: Array, i: int, b: Array, j: int, size: int) -> Array:
    return a[i, :size] @ b[j, :size]


@leaf
def _subtract_multiple(a: Array, i: int, share: float, b: Array, j: int, size: int) -> None:
    """a[i] −= share·b[j], on the first `size` values."""
    for unit in range(size):
        a[i, unit] -= share * b[j, unit]


@numpy_fallback(_subtract_multiple)
def _subtract_in_numpy(a: Array, i: int, share: float, b: Array, j: int, size: int) -> None:
    a[i, :size] -= share * b[j, :size]


@leaf
def _pack(values: Array, member: Array, out: Array) -> tuple[float, float]:
    """Copy the members' values to the start of `out`. Returns their sum, and their largest size."""
    count = 0
    total = 0.0
    widest = 0.0
    for unit in range(values.size):
        if member[unit]:
            out[count] = values[unit]
            count = count + 1
            total = total + values[unit]
            widest = max(widest, abs(values[unit]))
    return total, widest


@numpy_fallback(_pack)
def _pack_in_numpy(values: Array, member: Array, out: Array) -> tuple[float, float]:
    chosen = values[member]
    out[: chosen.size] = chosen
    return chosen.sum(), np.abs(chosen).max()


@leaf
def _scale(a: Array, i: int, by: float, size: int) -> None:
    for unit in range(size):
        a[i, unit] *= by


@numpy_fallback(_scale)
def _scale_in_numpy(a: Array, i: int, by: float, size: int) -> None:
    a[i, :size] *= by


@leaf
def _gather(u: Array, m: int, space: Space) -> int:
    """Pack the subset's logs and an orthonormal basis of its design; return the rank."""
    for j in range(u.shape[0]):
        total, space.widest_log[j] = _pack(u[j], space.member, space.logs[j])
        space.mean_log[j] = 0.0 if math.isnan(space.kinks[j]) else total / m
    if space.weights.size:
        _pack(space.weights[0], space.member, space.weights[1])
    basis = space.basis
    rank = ZERO
    for j in range(space.design.shape[0]):
        _pack(space.design[j], space.member, basis[rank])
        for _ in range(2):  # the second sweep restores orthogonality in an ill-conditioned design
            for earlier in range(rank):
                _subtract_multiple(basis, rank, dot(basis, rank, basis, earlier, m), basis, earlier, m)
        length = math.sqrt(dot(basis, rank, basis, rank, m))
        if length > 1e-10:
            _scale(basis, rank, 1.0 / length, m)
            rank += 1
    return rank


@leaf
def evaluate(lam: Array, m: int, u: Array, space: Space, series: Series | None) -> float:
    """f(λ), or NaN if the fit is singular. Leaves half its gradient and Hessian in `space`."""
    columns = space.columns
    state = space.state
    v = lam.size
    if series is not None:  # noqa: SIM102  (apart, so that Numba prunes it)
        if state[FOLLOWED] and covers(series, lam, 1.0):
            for j in range(v):
                first = space.slots[j, 0]
                second = space.slots[j, 1]
                surrogate_residuals(series, j, lam[j], columns[j], columns[first], columns[second])
            value = _from_columns(lam, series.factor.shape[1] - series.first[0], ZERO, space)
            for j in range(v):
                state[FOLLOWED] *= space.lengths[j] > series.least_length[j]
            if state[FOLLOWED]:
                return value
    if state[RANK] < 0:
        state[RANK] = _gather(u, m, space)
    for j in range(v):
        first = space.slots[j, 0]
        second = space.slots[j, 1]
        power_terms(space.logs[j, :m], lam[j], space.kinks[j], columns[j], columns[first], columns[second])
        for i in range(m if space.weights.size else 0):
            columns[j, i] *= space.weights[1, i]
            columns[first, i] *= space.weights[1, i]
            columns[second, i] *= space.weights[1, i]
    return _from_columns(lam, m, state[RANK], space)


@leaf
def _from_columns(lam: Array, m: int, rank: int, space: Space) -> float:
    """f(λ) from the first m values of `space.columns`, and the `rank` rows of the basis."""
    columns = space.columns
    solved = space.solved
    v = lam.size
    f = space.free.size
    value = 0.0
    for j in range(v):
        space.lengths[j] = dot(columns, j, columns, j, m)
        value -= 2.0 * lam[j] * space.mean_log[j]
    for c in range(v + f):
        for i in range(rank):
            _subtract_multiple(columns, c, dot(columns, c, space.basis, i, m), space.basis, i, m)
    # Gram–Schmidt gives E = QU. Rows of `solved` become (E′E)⁻¹E′[w, its derivative], then U⁻¹.
    width = 2 * f + v
    for j in range(v):
        length = dot(columns, j, columns, j, m)
        if not length > 1e-26 * space.lengths[j]:
            return math.nan
        space.lengths[j] = length
        value += math.log(length)
        for c in range(j + 1, v + 2 * f):
            share = dot(columns, j, columns, c, m) / length
            solved[j, width + c if c < v else c - v] = share
            if c < v + f:
                _subtract_multiple(columns, c, share, columns, j, m)
        for c in range(v):
            solved[j, 2 * f + c] = 1.0 if c == j else 0.0
    for j in range(v - 1, -1, -1):
        for later in range(j + 1, v):
            _subtract_multiple(solved, j, solved[j, width + later], solved, later, width)
    _differentiate(m, space)
    return value


@leaf
def _differentiate(m: int, space: Space) -> None:
    """Half the gradient and Hessian of f, from what `_from_columns` left in `space.solved`."""
    solved = space.solved
    free = space.free
    v = space.lengths.size
    f = free.size
    for a in range(space.gradient.size):
        space.gradient[a] = space.information[a] = 0.0
        for b in range(space.gradient.size):
            space.hessian[a, b] = 0.0
    for a in range(f):
        j = free[a]
        row = space.parameter[a]
        space.gradient[row] += solved[j, a] - space.mean_log[j]
        space.hessian[row, row] += solved[j, f + a]
        for b in range(a + 1):
            k = free[b]
            column = space.parameter[b]
            precision = 0.0
            for c in range(j, v):
                precision += solved[j, 2 * f + c] * solved[k, 2 * f + c] / space.lengths[c]
            positive = precision * dot(space.columns, v + a, space.columns, v + b, m)
            entry = positive - solved[j, b] * solved[k, a]
            space.hessian[row, column] += entry
            if a == b:
                space.information[row] += positive
            else:
                space.hessian[column, row] += entry
