"""The objective of `likelihood.py` and its derivatives at one λ, from the subset or from its series."""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, leaf, reduction, twin
from fstensor.forward.series import (
    Series,
    covers,
    stand_in,
)
from fstensor.transforms.power import power_terms

# Places in `Space.state`: the rank of the gathered subset, or −1; how many events the series has followed,
# or 0; the last event of its batch in use; and the first step at which it may be anchored.
RANK, FOLLOWED, READY, NEXT_ANCHOR = range(4)


class Space(NamedTuple):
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


@reduction
def dot(a: Array, i: int, b: Array, j: int, size: int) -> float:
    total = 0.0
    for unit in range(size):
        total += a[i, unit] * b[j, unit]
    return total


@twin(dot)
def _dot_at_once(a: Array, i: int, b: Array, j: int, size: int) -> Array:
    return a[i, :size] @ b[j, :size]


@leaf
def _subtract(a: Array, i: int, share: float, b: Array, j: int, size: int) -> None:
    for unit in range(size):
        a[i, unit] -= share * b[j, unit]


@twin(_subtract)
def _subtract_at_once(a: Array, i: int, share: float, b: Array, j: int, size: int) -> None:
    a[i, :size] -= share * b[j, :size]


@leaf
def _pack(values: Array, member: Array, out: Array) -> tuple[float, float]:
    """Copy the members' values to the start of `out`. Returns their sum, and their largest size."""
    count, total, widest = 0, 0.0, 0.0
    for unit in range(values.size):
        if member[unit]:
            out[count] = values[unit]
            count, total, widest = count + 1, total + values[unit], max(widest, abs(values[unit]))
    return total, widest


@twin(_pack)
def _pack_at_once(values: Array, member: Array, out: Array) -> tuple[float, float]:
    chosen = values[member]
    out[: chosen.size] = chosen
    return chosen.sum(), np.abs(chosen).max()


@leaf
def _scale(a: Array, i: int, by: float, size: int) -> None:
    for unit in range(size):
        a[i, unit] *= by


@twin(_scale)
def _scale_at_once(a: Array, i: int, by: float, size: int) -> None:
    a[i, :size] *= by


@leaf
def _gather(u: Array, m: int, space: Space) -> int:
    """Pack the subset's logs and an orthonormal basis of its design; return the rank."""
    for j in range(u.shape[0]):
        total, space.widest_log[j] = _pack(u[j], space.member, space.logs[j])
        space.mean_log[j] = 0.0 if math.isnan(space.kinks[j]) else total / m
    if space.weights.size:
        _pack(space.weights[0], space.member, space.weights[1])
    basis, rank = space.basis, ZERO
    for j in range(space.design.shape[0]):
        _pack(space.design[j], space.member, basis[rank])
        for _ in range(2):  # the second sweep restores orthogonality in an ill-conditioned design
            for earlier in range(rank):
                _subtract(basis, rank, dot(basis, rank, basis, earlier, m), basis, earlier, m)
        length = math.sqrt(dot(basis, rank, basis, rank, m))
        if length > 1e-10:
            _scale(basis, rank, 1.0 / length, m)
            rank += 1
    return rank


@leaf
def evaluate(lam: Array, m: int, u: Array, space: Space, series: Series | None) -> float:
    """f(λ), or NaN if the fit is singular. Leaves half its gradient and Hessian in `space`."""
    columns, state, v = space.columns, space.state, lam.size
    if series is not None:  # noqa: SIM102  (apart, so that Numba prunes it)
        if state[FOLLOWED] and covers(series, lam, 1.0):
            for j in range(v):
                first, second = space.slots[j, 0], space.slots[j, 1]
                stand_in(series, j, lam[j], columns[j], columns[first], columns[second])
            value = _from_columns(lam, series.factor.shape[1] - series.first[0], ZERO, space)
            for j in range(v):
                state[FOLLOWED] *= space.lengths[j] > series.least_length[j]
            if state[FOLLOWED]:
                return value
    if state[RANK] < 0:
        state[RANK] = _gather(u, m, space)
    for j in range(v):
        first, second = space.slots[j, 0], space.slots[j, 1]
        power_terms(space.logs[j, :m], lam[j], space.kinks[j], columns[j], columns[first], columns[second])
        for i in range(m if space.weights.size else 0):
            columns[j, i] *= space.weights[1, i]
            columns[first, i] *= space.weights[1, i]
            columns[second, i] *= space.weights[1, i]
    return _from_columns(lam, m, state[RANK], space)


@leaf
def _from_columns(lam: Array, m: int, rank: int, space: Space) -> float:
    columns, solved, v, f = space.columns, space.solved, lam.size, space.free.size
    value = 0.0
    for j in range(v):
        space.lengths[j] = dot(columns, j, columns, j, m)
        value -= 2.0 * lam[j] * space.mean_log[j]
    for c in range(v + f):
        for i in range(rank):
            _subtract(columns, c, dot(columns, c, space.basis, i, m), space.basis, i, m)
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
                _subtract(columns, c, share, columns, j, m)
        for c in range(v):
            solved[j, 2 * f + c] = 1.0 if c == j else 0.0
    for j in range(v - 1, -1, -1):
        for later in range(j + 1, v):
            _subtract(solved, j, solved[j, width + later], solved, later, width)
    _differentiate(m, space)
    return value


@leaf
def _differentiate(m: int, space: Space) -> None:
    solved, free = space.solved, space.free
    v, f = space.lengths.size, free.size
    for a in range(space.gradient.size):
        space.gradient[a] = space.information[a] = 0.0
        for b in range(space.gradient.size):
            space.hessian[a, b] = 0.0
    for a in range(f):
        j, row = free[a], space.parameter[a]
        space.gradient[row] += solved[j, a] - space.mean_log[j]
        space.hessian[row, row] += solved[j, f + a]
        for b in range(a + 1):
            k, column = free[b], space.parameter[b]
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
