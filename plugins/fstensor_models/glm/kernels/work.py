"""The working space of one fit: a table with a row for each quantity and a column for each unit."""

from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array, leaf

# A family's code is the power of its variance function; the binomial has none.
BINOMIAL, POISSON, GAMMA, INVERSE_GAUSSIAN = range(4)
LOGIT, PROBIT, CLOGLOG, LOGLOG = 0.0, 1.0, 2.0, 3.0

# Rows that differ between searches. The response; its part of the deviance; its own linear predictor; and
# −1 or 1 where it lies on the lower or upper edge of its range.
Y, SATURATED, TARGET, EDGE = range(4)
# Rows that all searches share; and 1 for the units of the subset.
WEIGHT, OFFSET, INSIDE = range(4, 7)
# At the current coefficients: η; the log-likelihood's slope in η, and its expected and observed curvature;
# the deviance; ∂log μ/∂η (1 for the binomial); and log V(μ) with its slope.
ETA, SCORE, FISHER, CURVATURE, DEVIANCE, RELATIVE, LOG_VARIANCE, PULL = range(7, 15)
# For a Newton step: the subset's weights and scores, the change in η, and leverages.
W, U, MOVE, LEVERAGE = range(15, 19)
# The last change in η that was found to raise the likelihood without end.
ESCAPE = 19

# Rows of `Work.vectors`.
COEF, STEP, LAST_STEP, BEFORE, BASE, CONSTANT, DIAGONAL, SPARE = range(8)

# Terms and units are padded to multiples of these, so that loops have no remainders.
TERMS_AT_ONCE, _UNITS_AT_ONCE = 4, 8


class Work(NamedTuple):
    columns: Array  # (term, unit), orthonormal in the mean
    table: Array
    factor: Array  # LDL′ of the information: L below the diagonal, 1/D on it, the information above it
    vectors: Array
    n: int
    p: int
    family: int
    link: float


def new_work(rows: Array, weights: Array, offset: Array, family: int, link: float) -> Work:
    n, p = rows.shape
    width, height = n + -n % _UNITS_AT_ONCE, p + -p % TERMS_AT_ONCE
    columns, table = _aligned(height, width), _aligned(ESCAPE + 1, width)
    vectors = np.zeros((SPARE + 1, height))
    columns[:p, :n], vectors[CONSTANT, :p] = rows.T, rows.mean(axis=0)
    table[[Y, WEIGHT, OFFSET, RELATIVE]] = 1.0
    table[WEIGHT, :n], table[OFFSET, :n] = weights, offset
    return Work(columns, table, np.zeros((height, height)), vectors, n, p, family, float(link))


def _aligned(height: int, width: int) -> Array:
    """Zeros whose rows begin on cache lines."""
    space = np.zeros(height * width + _UNITS_AT_ONCE)
    first = -space.ctypes.data // 8 % _UNITS_AT_ONCE
    return space[first : first + height * width].reshape(height, width)


@leaf
def copy(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]


@leaf
def load(work: Work, response: Array) -> None:
    """Take one search's rows, and as the coefficients to fall back on, those of a constant fit."""
    for row in range(response.shape[0]):
        copy(response[row], work.table[row])
    total = 0.0
    for i in range(work.n):
        total += work.table[TARGET, i] - work.table[OFFSET, i]
    for j in range(work.p):
        work.vectors[BASE, j] = total / work.n * work.vectors[CONSTANT, j]


@leaf
def admit(work: Work, member: Array) -> None:
    inside = work.table[INSIDE]
    for i in range(member.size):
        inside[i] = 1.0 if member[i] else 0.0
