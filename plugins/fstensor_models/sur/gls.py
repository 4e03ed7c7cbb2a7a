"""Iterated feasible GLS, on the triangular factor of a subset's columns, so that it costs nothing in m.

The iteration minimises log|E′E|. It is slow, so near the minimum Newton's method takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from fstensor.toolkit import Array, factor, leaf

_MOST_STEPS = 500


class System(NamedTuple):
    """K regressors and v responses, each a row of r coordinates. Functions use the first `count`."""

    response_of: Array  # (K,): whose formula each regressor is in
    regressors: Array  # (K, r)
    responses: Array  # (v, r)
    errors: Array  # (v, r)
    gram: Array  # (K, K): X′X
    root: Array  # (K, K): the lower Cholesky factor of the last step's equations
    scatter: Array  # (v, v): E′E
    whitening: Array  # (v, v): lower triangular; its cross-product is the next
    precision: Array  # (v, v): (E′E)⁻¹
    cross: Array  # (K, v): X′E
    slopes: Array  # (K, v): X′E(E′E)⁻¹
    coef: Array  # (K,)
    step: Array  # (K,)


def new_system(response_of: Array, v: int, r: int) -> System:
    k = len(response_of)
    return System(
        response_of,
        regressors=np.zeros((k, r)),
        responses=np.zeros((v, r)),
        errors=np.zeros((v, r)),
        gram=np.zeros((k, k)),
        root=np.zeros((k, k)),
        scatter=np.zeros((v, v)),
        whitening=np.zeros((v, v)),
        precision=np.zeros((v, v)),
        cross=np.zeros((k, v)),
        slopes=np.zeros((k, v)),
        coef=np.zeros(k),
        step=np.zeros(k),
    )


@leaf
def _product(a: Array, b: Array, out: Array) -> None:
    """out = ab′."""
    for i in range(a.shape[0]):
        for j in range(b.shape[0]):
            total = 0.0
            for c in range(a.shape[1]):
                total += a[i, c] * b[j, c]
            out[i, j] = total


@leaf
def load(system: System, triangle: Array, columns: Array, mean_log: Array) -> None:
    """Fill in the regressors and responses from a subset's factor.

    The factor is of (design, z), or of (design, z, w) if the regressors end with each response's w. `columns`
    are those of the `Layout`, and `mean_log` (v,), the subset's mean of u, is read only for w.
    """
    count, p = columns.shape
    v, r = system.responses.shape
    for i in range(r):
        length = math.sqrt(triangle[i, i])
        for a in range(count):
            total = columns[a, i] if i < p else 0.0
            for c in range(i + 1, p):
                total += triangle[i, c] * columns[a, c]
            system.regressors[a, i] = length * total
        for c in range(p, r):
            value = 0.0
            if c >= i:  # the factor's diagonal stands for ones
                value = length * triangle[i, c] if c > i else length
            if c < p + v:
                system.responses[c - p, i] = value
            else:  # w depends on the subset through its geometric mean
                j = c - p - v
                system.regressors[count + j, i] = value - mean_log[j] * system.responses[j, i]
    _product(system.regressors, system.regressors, system.gram)


@leaf
def cholesky(matrix: Array, count: int) -> bool:
    """In place, below the diagonal. A column that adds nothing becomes zeros. False if it is indefinite."""
    for j in range(count):
        whole = matrix[j, j]
        for i in range(j, count):
            for c in range(j):
                matrix[i, j] -= matrix[i, c] * matrix[j, c]
        pivot = matrix[j, j]
        if not pivot > -1e-8 * abs(whole) - 1e-20:
            return False
        inverse = 1.0 / math.sqrt(pivot) if pivot > 1e-13 * whole + 1e-22 else 0.0
        for i in range(j, count):
            matrix[i, j] *= inverse
    return True


@leaf
def solve_lower(root: Array, x: Array, count: int) -> float:
    """Solve root·x = x in place, and return |x|²."""
    total = 0.0
    for j in range(count):
        for c in range(j):
            x[j] -= root[j, c] * x[c]
        x[j] = x[j] / root[j, j] if root[j, j] else 0.0
        total += x[j] * x[j]
    return total


@leaf
def evaluate(system: System, count: int) -> float:
    """log|E′E| at `coef`, or NaN if that is singular, when tiny variances stand in for the zero ones."""
    errors = system.errors
    whitening = system.whitening
    v, r = system.errors.shape
    for j in range(v):
        for i in range(r):
            errors[j, i] = system.responses[j, i]
    for a in range(count):
        for i in range(r):
            errors[system.response_of[a], i] -= system.coef[a] * system.regressors[a, i]
    _product(errors, errors, system.scatter)
    _product(system.regressors, errors, system.cross)
    factor.clear(whitening)
    log_det = 0.0
    for j in range(v):  # Gram–Schmidt, which leaves the errors orthonormal
        whitening[j, j] = 1.0
        length = 0.0
        for before in range(j):
            share = 0.0
            for i in range(r):
                share += errors[before, i] * errors[j, i]
            for i in range(r):
                errors[j, i] -= share * errors[before, i]
            for c in range(j):
                whitening[j, c] -= share * whitening[before, c]
        for i in range(r):
            length += errors[j, i] * errors[j, i]
        if not length > 1e-22 * (1.0 + system.scatter[j, j]):
            log_det = math.nan
            length = 1e-16
        log_det += math.log(length)
        for i in range(r):
            errors[j, i] /= math.sqrt(length)
        for c in range(j + 1):
            whitening[j, c] /= math.sqrt(length)
    for j in range(v):
        for c in range(v):
            system.precision[j, c] = 0.0
            for i in range(max(j, c), v):
                system.precision[j, c] += whitening[i, j] * whitening[i, c]
    return log_det


@leaf
def find_step(system: System, count: int, newton: float) -> float:
    """A GLS step (`newton` = 0), a Newton step (1) or a blend. Returns the fall that it promises, or NaN."""
    root = system.root
    step = system.step
    slopes = system.slopes
    response_of = system.response_of
    _product(system.cross, system.precision, slopes)
    for a in range(count):
        step[a] = slopes[a, response_of[a]]
        for b in range(a + 1):
            explained = 0.0
            for j in range(slopes.shape[1] if newton else 0):
                explained += slopes[a, j] * system.cross[b, j]
            root[a, b] = system.precision[response_of[a], response_of[b]] * (
                system.gram[a, b] - newton * explained
            )
            root[a, b] -= newton * slopes[a, response_of[b]] * slopes[b, response_of[a]]
    if not cholesky(root, count):
        return math.nan
    promised = solve_lower(root, step, count)
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            step[a] -= root[b, a] * step[b]
        step[a] = step[a] / root[a, a] if root[a, a] else 0.0
    return promised


@leaf
def move(system: System, count: int, share: float) -> float:
    """Add this share of `step` to `coef`, and `evaluate` there."""
    for a in range(count):
        system.coef[a] += share * system.step[a]
    return evaluate(system, count)


@leaf
def fit_separately(system: System, count: int, rank: Array) -> float:
    """Least squares for each response. Returns log|E′E|, and puts each regression's rank in `rank` (v,).

    Coefficients that the subset leaves free stay as they are in `coef`.
    """
    value = evaluate(system, count)
    for _ in range(2):  # the second pass corrects the rounding of the normal equations
        factor.clear(system.precision)
        for j in range(rank.size):
            system.precision[j, j] = 1.0
            rank[j] = 0.0
        find_step(system, count, 0.0)
        value = move(system, count, 1.0)
    for a in range(count):
        rank[system.response_of[a]] += 1.0 if system.root[a, a] else 0.0
    return value


@leaf
def converge(system: System, count: int, value: float) -> float:
    """Move `coef` from where log|E′E| has this `value` to its minimum and return that, or NaN."""
    for _ in range(_MOST_STEPS):
        moved = promised = newton = math.nan
        for newton in (1.0, 0.9, 0.6, 0.0):
            promised = find_step(system, count, newton)
            # A long Newton step could leave for another local minimum than the one GLS is heading to.
            if math.isnan(promised + value) or (newton and promised > 0.1):
                continue
            moved = move(system, count, 1.0)
            if moved <= value + 1e-11 or not newton:
                break
            move(system, count, -1.0)
        if math.isnan(moved + promised):
            return math.nan
        value = moved
        if promised < (1e-11 if newton == 1.0 else 1e-20):
            return value
    return math.nan
