"""One scale for the distances of units that have different numbers of cells.

A squared distance on k cells is χ² on k degrees of freedom. It is reported as the distance of a complete
unit, on v cells, that has the same tail probability.
"""

import math

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array, leaf
from fstensor_models.gaussian import hotelling_p_value, residual_variance

# Past this half of a square, the tail probability is too near underflow, and its expansion is used.
_FAR = 500.0


@leaf
def minus_log_tail(square: float, k: int) -> float:
    """−log P(χ² > square), on k degrees of freedom."""
    x = square / 2.0
    if not x < math.inf:
        return math.inf
    if x > _FAR:
        total = term = 1.0
        for i in range(1, 20):
            term *= (k / 2.0 - i) / x
            total += term
        return x - (k / 2.0 - 1.0) * math.log(x) + math.lgamma(k / 2.0) - math.log(total)
    total = math.erfc(math.sqrt(x)) if k % 2 else 0.0
    term = math.exp(-x) * (2.0 * math.sqrt(x / math.pi) if k % 2 else 1.0)
    for i in range(k // 2):
        total += term
        term *= x / (i + 1.0 + k % 2 / 2.0)
    return max(-math.log(total), 0.0)


@leaf
def as_if_complete(square: float, k: int, v: int) -> float:
    """The square on v cells with the tail probability of this one on k. Newton's steps descend to it."""
    target = minus_log_tail(square, k)
    if k == v or not 0.0 < target < 1e12:
        return square
    x = (square + v - k) / 2.0
    for _ in range(100):
        value = minus_log_tail(2.0 * x, v)
        hazard = math.exp(value - x + (v / 2.0 - 1.0) * math.log(x) - math.lgamma(v / 2.0))
        step = min((value - target) / hazard, 0.9 * x)
        x -= step
        if abs(step) < 1e-9 * x:
            break
    return 2.0 * x


@fs.kernel(allocates=False)
def all_as_if_complete(squares: Array, cells: Array, v: int, out: Array) -> None:
    for i in range(squares.size):
        out[i] = as_if_complete(squares[i], cells[i], v)


def deletion_squares(
    squares: Array,
    observed: Array,
    leverage: Array,
    inside: Array,
    pairs: Array,
    rank: float,
    size: float,
    inflation: float = 1.0,
) -> tuple[Array, Array]:
    """Hotelling's T² of each unit from the fit without it, as if all were complete; and its p-value.

    A unit's part of Σ is estimated from fewer than all the members. Their effective number is taken to be the
    harmonic mean of `pairs` over its cells, which is exact if nothing is missing.

    Args:
        squares: (unit,), by the maximum-likelihood Σ.
        observed: (unit, v).
        leverage, inside: (unit,). The second says which were fitted.
        pairs: (v, v), the number of members that have both responses.
        rank, size: Of the members' design.
        inflation: The consistency factor of a trimmed Σ.
    """
    v = observed.shape[1]
    k = observed.sum(axis=1)
    effective = k**2 / (observed @ (1 / np.maximum(pairs, 1)) * observed).sum(axis=1)
    effective = np.maximum(effective, np.minimum(rank + k + 1, size))
    with np.errstate(all="ignore"):
        dof = effective - rank
        squares = squares * dof / effective / residual_variance(leverage, inside)
        squares = np.where(inside, squares * (dof - 1) / np.maximum(dof - squares, 0), squares) / inflation
        p_value = hotelling_p_value(squares, k, dof - inside)
        full_dof = size - rank - inside
        share = special.betaincinv((full_dof - v + 1) / 2, v / 2, p_value)
        return np.where(p_value > 1e-290, full_dof * (1 - share) / share, squares + v - k), p_value
