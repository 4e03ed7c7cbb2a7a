"""The statistics of the steps that are wanted, from their coefficients."""

import math

import numpy as np

import fstensor as fs
from fstensor.toolkit import ZERO, Array, Searches, leaf, record, reduction
from fstensor_models.glm.kernels.algebra import combine, factorise, inverse_row, rank, solve, variances
from fstensor_models.glm.kernels.likelihood import evaluate
from fstensor_models.glm.kernels.newton import MAXIMUM, gather
from fstensor_models.glm.kernels.work import (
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
    Work,
    admit,
    copy,
    load,
)

# What may be wanted beside the summary of each step: nothing; the link test; the distances at the boundary;
# the coefficients, their variances and the step's shift; every unit's residual; or its leverage.
NOTHING, LINK_TEST, LIMITS, ESTIMATES, RESIDUALS, LEVERAGES = range(6)
# The summary's columns.
OUTCOME, RANK, TOTAL_DEVIANCE, PEARSON = range(4)

# Under a ridge, a quantity is undetermined if its variance is this share of the most that it could be.
OPEN = 1e-6


@fs.kernel
def replay(
    work: Work,
    responses: Array,
    searches: Searches,
    paths: Array,
    wanted: int,
    terms: Array,
    summary: Array,
    out: Array,
) -> None:
    """`terms` (term, p) takes the coefficients of `work.columns` to those that are reported."""
    table, p, member = work.table, work.p, np.empty(work.n, np.bool_)
    for search in range(responses.shape[0]):
        load(work, responses[search])
        for i in range(work.n):
            member[i] = False
        position = size = step = ZERO
        for done in range(searches.m.size):
            position = record.advance(searches.events[search], position, size, searches.m[done], member)
            size = searches.m[done]
            while searches.steps[step] < size:
                step += 1
            admit(work, member)
            copy(paths[search, step, :p], work.vectors[COEF])
            evaluate(work)
            row, values = summary[search, done], out[search, done]
            row[OUTCOME], row[TOTAL_DEVIANCE] = paths[search, step, p], gather(table, table[FISHER])
            row[PEARSON] = pearson(table)
            if wanted == LINK_TEST:
                square_eta(table)
            ridge = factorise(work)
            row[RANK] = rank(work, ridge)
            if wanted == RESIDUALS:
                for i in range(work.n):
                    values[i] = math.copysign(math.sqrt(table[DEVIANCE, i]), table[SCORE, i])
            elif ridge < 0.0:
                for i in range(values.size):
                    values[i] = math.nan
            elif wanted == LINK_TEST:
                values[0] = _link_test(work)
            elif wanted == ESTIMATES:
                _estimates(work, terms, ridge, values)
                values[-1] = math.nan
                if step and paths[search, step - 1, p] == MAXIMUM:
                    copy(paths[search, step - 1, :p], work.vectors[STEP])
                    combine(work.columns, work.vectors[STEP], table[OFFSET], table[MOVE])
                    values[-1] = spread(table, table[ETA], table[MOVE])[1]
            elif wanted != NOTHING:
                variances(work)
                leverages(work, ridge, wanted, values)


@reduction
def pearson(table: Array) -> float:
    total = 0.0
    for i in range(table.shape[1]):
        score, weight = table[U, i], table[W, i]
        total += score * score / (weight + 1e-300)
    return total


@reduction
def spread(table: Array, values: Array, about: Array) -> tuple[float, float, float]:
    """Over the subset: the score of the differences, their weighted squares, and those of the values."""
    score = squares = whole = 0.0
    for i in range(values.size):
        inside, value, other, slope = table[INSIDE, i] > 0.0, values[i], about[i], table[SCORE, i]
        value, other = value if inside else 0.0, other if inside else 0.0
        score += (slope if inside else 0.0) * (value - other)
        squares += table[W, i] * (value - other) * (value - other)
        whole += table[W, i] * value * value
    return score, squares, whole


@leaf
def square_eta(table: Array) -> None:
    """Make η², kept in LEVERAGE, the response of the next weighted regression."""
    eta, square, weight, weighted = table[ETA], table[LEVERAGE], table[W], table[U]
    for i in range(eta.size):
        square[i] = eta[i] * eta[i]
        weighted[i] = weight[i] * square[i]


@leaf
def _link_test(work: Work) -> float:
    """The t statistic of η² in the last weighted regression, at a dispersion of 1."""
    solve(work)
    score, squares, whole = spread(work.table, work.table[LEVERAGE], work.table[MOVE])
    return score / math.sqrt(squares) if squares > 1e-18 * whole else math.nan


@leaf
def _estimates(work: Work, terms: Array, ridge: float, values: Array) -> None:
    """The coefficients, and then their variances, which are NaN if the subset leaves them open."""
    p, row = work.p, work.vectors[SPARE]
    for t in range(p):
        values[t] = values[p + t] = 0.0
    for j in range(p):
        inverse_row(work, j, row)
        for t in range(p):
            along = 0.0
            for k in range(j + 1):
                along += terms[t, k] * row[k]
            values[t] += terms[t, j] * work.vectors[COEF, j]
            values[p + t] += work.factor[j, j] * along * along
    for t in range(p):
        length = 0.0
        for k in range(p):
            length += terms[t, k] * terms[t, k]
        if values[p + t] * ridge > OPEN * length:
            values[p + t] = math.nan


@leaf
def leverages(work: Work, ridge: float, wanted: int, values: Array) -> None:
    """From the variances in LEVERAGE: each unit's leverage, or the limits."""
    table, largest, smallest = work.table, 0.0, math.inf
    for i in range(work.n):
        variance, deviance = table[LEVERAGE, i], table[DEVIANCE, i]
        leverage = variance * table[FISHER, i]
        if wanted == LEVERAGES:
            values[i] = math.nan if variance * ridge > OPEN * work.p else leverage
        elif table[INSIDE, i] > 0.0:
            largest = max(largest, deviance)
        elif deviance / (1.0 + leverage) < smallest and not variance * ridge > OPEN * work.p:
            smallest = deviance / (1.0 + leverage)
    if wanted == LIMITS:
        values[0], values[1] = math.sqrt(largest), math.sqrt(smallest)
