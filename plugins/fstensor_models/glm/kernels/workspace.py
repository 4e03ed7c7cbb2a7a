"""The workspace of one fit: a table with a row for each quantity and a column for each unit."""

from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array, leaf

# A family's code is the power of its variance function; the binomial has none.
BINOMIAL, POISSON, GAMMA, INVERSE_GAUSSIAN = range(4)
LOGIT = 0.0
PROBIT = 1.0
CLOGLOG = 2.0
LOGLOG = 3.0

# Rows that differ between searches. The response; its part of the deviance; its own linear predictor; and
# −1 or 1 where it lies on the lower or upper edge of its range.
Y, SATURATED, TARGET, EDGE = range(4)
# Rows that all searches share; and 1 for the units of the subset.
WEIGHT, OFFSET, INSIDE = range(4, 7)
# At the current coefficients: η; the log-likelihood's slope in η, and its expected and observed curvature;
# the deviance; ∂log μ/∂η (1 for the binomial); and log V(μ) with its slope.
ETA, SCORE, FISHER, CURVATURE, DEVIANCE, RELATIVE, LOG_VARIANCE, VARIANCE_SLOPE = range(7, 15)
# For a Newton step: the subset's weights and scores, the change in η, and leverages.
W, U, MOVE, LEVERAGE = range(15, 19)
# The last change in η that was found to raise the likelihood without end.
SEPARATING = 19

# Rows of `Workspace.vectors`.
COEF, STEP, LAST_STEP, BEFORE, BASE, CONSTANT, DIAGONAL, SPARE = range(8)

# Terms and units are padded to multiples of these, so that loops have no remainders.
TERMS_AT_ONCE = 4
_UNITS_AT_ONCE = 8


class Workspace(NamedTuple):
    columns: Array  # (term, unit), orthonormal in the mean
    table: Array
    factor: Array  # LDL′ of the information: L below the diagonal, 1/D on it, the information above it
    vectors: Array
    n: int
    p: int
    family: int
    link: float


def new_workspace(rows: Array, weights: Array, offset: Array, family: int, link: float) -> Workspace:
    """For the orthonormal design `rows` (n, p), and the codes of a family and a link."""
    n, p = rows.shape
    width = n + -n % _UNITS_AT_ONCE
    height = p + -p % TERMS_AT_ONCE
    columns = _aligned(height, width)
    table = _aligned(SEPARATING + 1, width)
    vectors = np.zeros((SPARE + 1, height))
    columns[:p, :n] = rows.T
    vectors[CONSTANT, :p] = rows.mean(axis=0)
    table[[Y, WEIGHT, OFFSET, RELATIVE]] = 1.0
    table[WEIGHT, :n] = weights
    table[OFFSET, :n] = offset
    return Workspace(columns, table, np.zeros((height, height)), vectors, n, p, family, float(link))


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
def load(workspace: Workspace, response: Array) -> None:
    """Take one search's rows, and as the coefficients to fall back on, those of a constant fit."""
    for row in range(response.shape[0]):
        copy(response[row], workspace.table[row])
    total = 0.0
    for i in range(workspace.n):
        total += workspace.table[TARGET, i] - workspace.table[OFFSET, i]
    for j in range(workspace.p):
        workspace.vectors[BASE, j] = total / workspace.n * workspace.vectors[CONSTANT, j]


@leaf
def set_subset(workspace: Workspace, member: Array) -> None:
    """Mark the members in the row INSIDE."""
    inside = workspace.table[INSIDE]
    for i in range(member.size):
        inside[i] = 1.0 if member[i] else 0.0
