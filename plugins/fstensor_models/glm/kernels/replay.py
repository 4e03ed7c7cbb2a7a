"""The statistics of the steps that are wanted, from their coefficients."""

import math
from typing import Any

from fstensor.toolkit import Array, each_subset, leaf, reduction
from fstensor_models.glm.kernels.algebra import combine, factorise, inverse_row, rank, solve, variances
from fstensor_models.glm.kernels.likelihood import evaluate
from fstensor_models.glm.kernels.newton import MAXIMUM, weigh_subset
from fstensor_models.glm.kernels.workspace import (
    COEF,
    DEVIANCE,
    ETA,
    FISHER,
    INSIDE,
    LEVERAGE,
    MOVE,
    OFFSET,
    SCORE,
    SPARE,
    STEP,
    U,
    W,
    Workspace,
    copy,
    load,
    set_subset,
)

# What may be wanted beside the summary of each step: nothing; the link test; the distances at the boundary;
# the coefficients, their variances and the step's shift; every unit's residual; its leverage; or the
# dispersion with each unit counted by its working weight.
NOTHING, LINK_TEST, LIMITS, ESTIMATES, RESIDUALS, LEVERAGES, WEIGHTED_DISPERSION = range(7)
# The summary's columns.
OUTCOME, RANK, TOTAL_DEVIANCE, PEARSON = range(4)

# Under a ridge, a quantity is undetermined if its variance is this share of the most that it could be.
UNDETERMINED = 1e-6


@leaf
def _statistics(state: Any, search: int, slot: int, member: Array, rows: Array) -> None:
    """`terms` (term, p) takes the coefficients of `workspace.columns` to those that are reported."""
    workspace, responses, paths, step_of_slot, wanted, terms, summary, out = state
    table = workspace.table
    p = workspace.p
    step = step_of_slot[slot]
    if slot == 0:
        load(workspace, responses[search])
    set_subset(workspace, member)
    copy(paths[search, step, :p], workspace.vectors[COEF])
    evaluate(workspace)
    row = summary[search, slot]
    values = out[search, slot]
    row[OUTCOME] = paths[search, step, p]
    row[TOTAL_DEVIANCE] = weigh_subset(table, table[FISHER])
    row[PEARSON] = pearson(table)
    if wanted == LINK_TEST:
        square_eta(table)
    ridge = factorise(workspace)
    row[RANK] = rank(workspace, ridge)
    if wanted == RESIDUALS:
        for i in range(workspace.n):
            values[i] = math.copysign(math.sqrt(table[DEVIANCE, i]), table[SCORE, i])
    elif ridge < 0.0:
        for i in range(values.size):
            values[i] = math.nan
    elif wanted == LINK_TEST:
        values[0] = _link_test(workspace)
    elif wanted == ESTIMATES:
        _estimates(workspace, terms, ridge, values)
        values[-1] = math.nan
        if step and paths[search, step - 1, p] == MAXIMUM:
            copy(paths[search, step - 1, :p], workspace.vectors[STEP])
            combine(workspace.columns, workspace.vectors[STEP], table[OFFSET], table[MOVE])
            values[-1] = sums_about(table, table[ETA], table[MOVE])[1]
    elif wanted == WEIGHTED_DISPERSION:
        variances(workspace)
        values[0] = weighted_dispersion(table)
    elif wanted != NOTHING:
        variances(workspace)
        leverages(workspace, ridge, wanted, values)


replay = each_subset(_statistics)


@reduction
def pearson(table: Array) -> float:
    """Pearson's χ² of the subset."""
    total = 0.0
    for i in range(table.shape[1]):
        score = table[U, i]
        weight = table[W, i]
        total += score * score / (weight + 1e-300)
    return total


@reduction
def weighted_dispersion(table: Array) -> float:
    """Σwr² / Σw(1 − h) over the subset, for Pearson's residuals r, from the variances in LEVERAGE."""
    squares = expected = 0.0
    for i in range(table.shape[1]):
        score = table[U, i]
        weight = table[W, i]
        variance = table[LEVERAGE, i]
        squares += score * score
        expected += weight * (1.0 - weight * variance) if weight > 0.0 else 0.0
    return squares / expected if expected > 0.0 else math.nan


@reduction
def sums_about(table: Array, values: Array, about: Array) -> tuple[float, float, float]:
    """Over the subset: the score of the differences, their weighted squares, and those of the values."""
    score = squares = whole = 0.0
    for i in range(values.size):
        inside = table[INSIDE, i] > 0.0
        value = values[i]
        other = about[i]
        slope = table[SCORE, i]
        value = value if inside else 0.0
        other = other if inside else 0.0
        score += (slope if inside else 0.0) * (value - other)
        squares += table[W, i] * (value - other) * (value - other)
        whole += table[W, i] * value * value
    return score, squares, whole


@leaf
def square_eta(table: Array) -> None:
    """Make η², kept in LEVERAGE, the response of the next weighted regression."""
    eta = table[ETA]
    square = table[LEVERAGE]
    weight = table[W]
    weighted = table[U]
    for i in range(eta.size):
        square[i] = eta[i] * eta[i]
        weighted[i] = weight[i] * square[i]


@leaf
def _link_test(workspace: Workspace) -> float:
    """The t statistic of η² in the last weighted regression, at a dispersion of 1."""
    solve(workspace)
    score, squares, whole = sums_about(workspace.table, workspace.table[LEVERAGE], workspace.table[MOVE])
    return score / math.sqrt(squares) if squares > 1e-18 * whole else math.nan


@leaf
def _estimates(workspace: Workspace, terms: Array, ridge: float, values: Array) -> None:
    """The coefficients, and then their variances, which are NaN if the subset leaves them open."""
    p = workspace.p
    row = workspace.vectors[SPARE]
    for t in range(p):
        values[t] = values[p + t] = 0.0
    for j in range(p):
        inverse_row(workspace, j, row)
        for t in range(p):
            along = 0.0
            for k in range(j + 1):
                along += terms[t, k] * row[k]
            values[t] += terms[t, j] * workspace.vectors[COEF, j]
            values[p + t] += workspace.factor[j, j] * along * along
    for t in range(p):
        length = 0.0
        for k in range(p):
            length += terms[t, k] * terms[t, k]
        if values[p + t] * ridge > UNDETERMINED * length:
            values[p + t] = math.nan


@leaf
def leverages(workspace: Workspace, ridge: float, wanted: int, values: Array) -> None:
    """From the variances in LEVERAGE: each unit's leverage, or the limits."""
    table = workspace.table
    largest = 0.0
    smallest = math.inf
    for i in range(workspace.n):
        variance = table[LEVERAGE, i]
        deviance = table[DEVIANCE, i]
        leverage = variance * table[FISHER, i]
        if wanted == LEVERAGES:
            values[i] = math.nan if variance * ridge > UNDETERMINED * workspace.p else leverage
        elif table[INSIDE, i] > 0.0:
            largest = max(largest, deviance)
        elif deviance / (1.0 + leverage) < smallest and not variance * ridge > UNDETERMINED * workspace.p:
            smallest = deviance / (1.0 + leverage)
    if wanted == LIMITS:
        values[0] = math.sqrt(largest)
        values[1] = math.sqrt(smallest)
