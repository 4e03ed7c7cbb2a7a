"""The censored normal likelihood of one subset, and its maximum.

It is concave in γ = β/σ and θ = 1/σ (Olsen, 1978). Let e = θz − x′γ. An exact unit adds log θ − e²/2, and a
censored one the log-probability of lying beyond its limit z. Newton's method replaces the latter by a
parabola, −w(e − t)²/2. So each iteration is one weighted regression of z and t on X, and a quadratic in θ.
"""

import math
from typing import NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Design, factor, leaf, reduction

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# The typical size of z is 1, so with a smaller σ the fit is exact.
LEAST_SCALE = 1e-10
# A censored unit of less weight lies so far beyond its limit that it says nothing.
_LEAST_WEIGHT = 1e-13
# The iterations end with a step that promises less than this in the deviance.
TOLERANCE = 1e-13
_MOST_ITERATIONS = 200


class Workspace(NamedTuple):
    """One search's data and its current fit."""

    columns: Array  # (p + 2, n): the design, z, and t
    metric: Array
    side: Array  # (n,): −1 or 1 if z is a limit below or above which the response lies, and else 0
    weights: Array  # (n,): w, which is 1 for an exact unit
    olsen: Array  # (p + 1,): γ and θ
    step: Array  # likewise: the last change in them
    coef: Array  # (2, p): of z and t
    exact_factor: Array  # of the `columns` of the subset's exact units
    full_factor: Array  # of all its units, weighted
    spare: Array
    exact_rows: Array  # (n,): first come those of the subset
    censored_rows: Array  # likewise
    block: Array  # (p + 3, n + p + 2): the columns that are being factored, and then their weights


class Estimate(NamedTuple):
    """What a fit gives beside the parameters, which stay in the workspace."""

    rank: int
    exact: int  # how many of the subset's units are
    log_likelihood: float  # of z, without its constant
    converged: bool


def new_workspace(design: Design) -> Workspace:
    p, n = design.columns.shape
    return Workspace(
        columns=np.vstack([design.columns, np.zeros((2, n))]),
        metric=design.metric,
        side=np.zeros(n),
        weights=np.ones(n),
        olsen=np.append(np.zeros(p), 1.0),
        step=np.zeros(p + 1),
        coef=np.zeros((2, p)),
        exact_factor=factor.new_factor(p + 2),
        full_factor=factor.new_factor(p + 2),
        spare=np.empty((2 * p + 1, p)),
        exact_rows=np.empty(n, dtype=np.int64),
        censored_rows=np.empty(n, dtype=np.int64),
        block=np.empty((p + 3, n + p + 2)),
    )


@leaf
def upper_tail(a: float) -> tuple[float, float, float]:
    """For a standard normal ε: log P(ε > a), E(ε | ε > a), and that less a, which keeps its digits."""
    if a > 30.0:
        r = 1.0 / (a * a)
        excess = (1.0 - r * (2.0 - r * (10.0 - r * (74.0 - r * 706.0)))) / a
        return -a * a / 2.0 - LOG_ROOT_TWO_PI - math.log(a + excess), a + excess, excess
    if a < -9.0:  # the probability is 1 but for rounding
        return 0.0, 0.0, -a
    chance = 0.5 * math.erfc(a * math.sqrt(0.5))
    mean = math.exp(-a * a / 2.0 - LOG_ROOT_TWO_PI) / chance
    return math.log(chance), mean, mean - a


@leaf
def deviance_residual(e: float, side: float) -> float:
    """The size of a unit's deviance residual, from its standardised residual or limit e."""
    return abs(e) if side == 0.0 else math.sqrt(abs(2.0 * upper_tail(side * e)[0]))


@leaf
def standardised(workspace: Workspace, unit: int) -> float:
    """e = (z − x′β)/σ."""
    p = workspace.coef.shape[1]
    e = workspace.olsen[p] * workspace.columns[p, unit]
    for j in range(p):
        e -= workspace.olsen[j] * workspace.columns[j, unit]
    return e


@reduction
def _weighted_product(first: Array, second: Array, weights: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += weights[i] * first[i] * second[i]
    return total


@leaf
def factor_rows(workspace: Workspace, rows: Array, earlier: Array, triangle: Array) -> None:
    """Put in `triangle` the factor of these weighted rows together with those of the factor `earlier`.

    Modified Gram–Schmidt gives what rotations would, and for many rows at once it is several times faster.
    """
    k = len(workspace.columns)
    block = workspace.block
    weights = block[k]
    count = rows.size + k
    for j in range(k + 1):
        source = workspace.weights if j == k else workspace.columns[j]
        for i in range(rows.size):
            block[j, i] = source[np.uint64(rows[i])]
    for i in range(k):
        weights[rows.size + i] = earlier[i, i]
        for j in range(k):
            block[j, rows.size + i] = 1.0 if j == i else earlier[i, j]
    factor.clear(triangle)
    for j in range(k):
        column = block[j]
        square = _weighted_product(column, column, weights, count)
        removed = 0.0
        for i in range(j):
            removed += triangle[i, i] * triangle[i, j] * triangle[i, j]
        if not square > factor.NEGLIGIBLE * factor.NEGLIGIBLE + 1e-28 * removed:
            continue
        triangle[j, j] = square
        for later in range(j + 1, k):
            other = block[later]
            triangle[j, later] = slope = _weighted_product(column, other, weights, count) / square
            for i in range(count):
                other[i] -= slope * column[i]


@leaf
def sum_of_squares(triangle: Array, olsen: Array, first: int) -> float:
    """Σ w·(θz − x′γ)² over the units of a factor, for these (γ, θ), beyond the `first` columns."""
    p = olsen.size - 1
    total = triangle[p, p] * olsen[p] * olsen[p]
    for j in range(first, p):
        value = triangle[j, p] * olsen[p] - olsen[j]
        for later in range(j + 1, p):
            value -= triangle[j, later] * olsen[later]
        total += triangle[j, j] * value * value
    return total


@leaf
def _expand(workspace: Workspace, censored: Array, exact: int) -> float:
    """The log-likelihood at the current parameters. Its quadratic expansion is left in `full_factor`."""
    p = workspace.coef.shape[1]
    total = exact * math.log(workspace.olsen[p])
    total -= sum_of_squares(workspace.exact_factor, workspace.olsen, ZERO) / 2.0
    for i in range(censored.size):
        unit = censored[i]
        side = workspace.side[unit]
        e = standardised(workspace, unit)
        log_chance, mean, excess = upper_tail(side * e)
        total += log_chance
        workspace.weights[unit] = mean * excess if mean * excess > _LEAST_WEIGHT else 0.0
        workspace.columns[p + 1, unit] = e - side / excess if mean * excess > _LEAST_WEIGHT else 0.0
    factor_rows(workspace, censored, workspace.exact_factor, workspace.full_factor)
    return total


@leaf
def _newton_step(workspace: Workspace, exact: int) -> int:
    """Move to the maximum of the expansion, and return the rank. What it leaves open stays as it was."""
    p = workspace.coef.shape[1]
    olsen = workspace.olsen
    triangle = workspace.full_factor
    for j in range(p):
        workspace.coef[0, j] = olsen[j] / olsen[p]
        workspace.coef[1, j] = 0.0
    rank = factor.solve(triangle, workspace.metric, workspace.coef, workspace.spare)
    theta = 1.0 / LEAST_SCALE
    if triangle[p, p] > 0.0:
        # The positive root of θ² − slope·θ − ratio, in the form that cancels no digits.
        slope = triangle[p, p + 1]
        ratio = exact / triangle[p, p]
        root = math.sqrt(slope * slope + 4.0 * ratio)
        theta = min(theta, (slope + root) / 2.0 if slope >= 0.0 else 2.0 * ratio / (root - slope))
    for j in range(p + 1):
        value = theta if j == p else theta * workspace.coef[0, j] - workspace.coef[1, j]
        workspace.step[j] = value - olsen[j]
        olsen[j] = value
    return rank


@fs.kernel(allocates=False)
def maximise(workspace: Workspace, rows: Array, tolerance: float) -> Estimate:
    """Climb from the workspace's parameters to the maximum of the likelihood of these rows."""
    p = workspace.coef.shape[1]
    olsen = workspace.olsen
    exact = rank = ZERO
    for i in range(rows.size):
        workspace.exact_rows[exact] = workspace.censored_rows[i - exact] = rows[i]
        exact += 1 if workspace.side[rows[i]] == 0.0 else 0
        workspace.weights[rows[i]] = 1.0
        workspace.columns[p + 1, rows[i]] = 0.0
    factor.clear(workspace.full_factor)
    factor_rows(workspace, workspace.exact_rows[:exact], workspace.full_factor, workspace.exact_factor)
    best = -math.inf
    for _ in range(_MOST_ITERATIONS if exact else 0):
        value = _expand(workspace, workspace.censored_rows[: rows.size - exact], exact)
        rounding = 1e-14 * rows.size * olsen[p]
        if value < best - 1e-9 * abs(best) - rounding:
            for j in range(p + 1):
                workspace.step[j] /= 2.0
                olsen[j] -= workspace.step[j]
            continue
        best = value
        rank = _newton_step(workspace, exact)
        change = workspace.step[p] / olsen[p]
        decrement = sum_of_squares(workspace.full_factor, workspace.step, ZERO) + exact * change * change
        if decrement < tolerance + rounding * rounding / rows.size:
            return Estimate(rank, exact, value, True)
    return Estimate(rank, exact, best, False)


@leaf
def residual_scale(workspace: Workspace, estimate: Estimate) -> float:
    """s: σ with the degrees of freedom of the exact units, which is least squares' own if all are exact."""
    sigma = 1.0 / float(workspace.olsen[workspace.coef.shape[1]])
    if sigma <= LEAST_SCALE or estimate.exact <= estimate.rank:
        return sigma
    return sigma * math.sqrt(estimate.exact / (estimate.exact - estimate.rank))
