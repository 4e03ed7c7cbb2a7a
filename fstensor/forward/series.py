"""The residual cross-products of z(λ) for every λ near an anchor, at a cost that does not grow with m.

Over a short range of λ, each unit's z(λ) is a Chebyshev series to within rounding. Its coefficients are fixed
columns, so one factorisation of the design and those columns can follow the subset unit by unit. The rows of
that factor then stand in for the subset's residuals.
"""

import math
from typing import NamedTuple

import numpy as np

from fstensor._jit import ZERO, Array, leaf
from fstensor.forward.problem import Problem
from fstensor.linalg.factor import clear, new_factor, rotate_in
from fstensor.transforms.power import power_terms

# With |Δλ·u| up to _SPAN, the series' remainder is about 1e-15 of z.
_TERMS = 12
_SPAN = 0.7
# Room for units to join whose |u| is larger than any at the anchor.
_HEADROOM = 1.3
# Each column starts with this share of its response's residual sum of squares, too little to be seen.
# Columns that the data do not tell apart then have a pivot that a removal cannot cancel.
_RIDGE = 1e-17
# Units whose columns are worked out together.
_BATCH = 64
# Below these, evaluating the subset afresh is quicker: units, steps, and units for each column.
_LEAST_UNITS = 600
_LEAST_STEPS = 200
UNITS_PER_COLUMN = 5


class Series(NamedTuple):
    """The factor of the design and the Chebyshev coefficients, and the range of λ that it covers."""

    design: Array
    weights: Array  # the roots of the units' weights; empty without
    kinks: Array
    first: Array  # (v + 1,): each response's first column; one whose λ is fixed has only one
    nodes: Array
    to_coefficients: Array  # (term, node)
    factor: Array
    centre: Array  # (v,), like the next five
    radius: Array
    widest: Array  # the largest |u| of any unit since the anchor
    allowed: Array  # and the largest that the radius allows
    sum_log: Array
    least_length: Array  # of the residuals, for which the ridge is still unseen
    batch: Array  # (column, unit)
    units: Array  # the batch's, as events
    spare: Array


def new_series(problem: Problem, is_free: Array, steps: int) -> Series | None:
    """None where it would not pay. Passed that, Numba leaves this code uncompiled."""
    n, p, v = problem.shape
    first = p + np.append(0, np.cumsum(np.where(is_free, _TERMS, 1)))
    if n < max(_LEAST_UNITS, 2 * UNITS_PER_COLUMN * first[-1]) or steps < _LEAST_STEPS:
        return None
    angles = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
    to_coefficients = np.cos(np.outer(np.arange(_TERMS), angles)) * 2 / _TERMS
    to_coefficients[0] /= 2
    centre, radius, widest, allowed, sum_log, least_length = np.empty((6, v))
    return Series(
        problem.design.columns,
        np.empty(0) if problem.root_weights is None else problem.root_weights,
        np.array([scale.kink for scale in problem.scales]),
        first,
        np.cos(angles),
        to_coefficients,
        new_factor(first[-1]),
        centre,
        radius,
        widest,
        allowed,
        sum_log,
        least_length,
        np.empty((first[-1], _BATCH)),
        np.empty(_BATCH, dtype=np.int32),
        np.empty((5, _BATCH)),
    )


@leaf
def anchor(series: Series, u: Array, member: Array, lam: Array, lengths: Array) -> bool:
    """Factor the subset about `lam`, where its residuals' sums of squares are about `lengths`."""
    factor = series.factor
    clear(factor)
    for j in range(lam.size):
        widest = 0.0
        for unit in range(member.size):
            widest = max(widest, abs(u[j, unit]) if member[unit] else 0.0)
        series.centre[j] = lam[j]
        series.sum_log[j] = 0.0
        series.widest[j] = widest
        series.allowed[j] = _HEADROOM * widest
        series.radius[j] = _SPAN / (_HEADROOM * widest)
        if series.kinks[j] == math.inf:  # the plain power has a pole at λ = 0
            series.radius[j] = min(series.radius[j], abs(lam[j]) / 12.0)
        if series.first[j + 1] == series.first[j] + 1:
            series.allowed[j] = series.radius[j] = math.inf
        elif not 0.0 < series.radius[j] < math.inf:
            return False
        series.least_length[j] = 0.01 * lengths[j]
        for c in range(series.first[j], series.first[j + 1]):
            factor[c, c] = factor[factor.shape[1], c] = _RIDGE * lengths[j]
    count = ZERO
    for unit in range(member.size):
        series.units[count] = unit + 1
        count += member[unit]
        if count == _BATCH or unit == member.size - 1:
            if not follow(series, u, series.units[:count], ZERO, count, ZERO - _BATCH):
                return False
            count = ZERO
    return True


@leaf
def follow(series: Series, u: Array, events: Array, first: int, last: int, ready: int) -> bool:
    """Apply events[first:last]. False if a new anchor is needed.

    Batches begin at multiples of their size, and that of the event `ready` is in place.
    """
    factor = series.factor
    k = series.factor.shape[1]
    for position in range(first, last):
        place = position % _BATCH
        if position // _BATCH != ready // _BATCH:
            _fill_batch(series, u, events[position - place : position - place + _BATCH])
            ready = position
        unit = abs(events[position]) - 1
        sign = 1.0 if events[position] > 0 else -1.0
        for j in range(u.shape[0]):
            series.sum_log[j] += sign * u[j, unit]
            series.widest[j] = max(series.widest[j], abs(u[j, unit]))
            if not series.widest[j] <= series.allowed[j]:
                return False
        for c in range(k):
            factor[k + 1, c] = series.batch[c, place]
        if not rotate_in(factor, sign):
            return False
    return True


@leaf
def _fill_batch(series: Series, u: Array, events: Array) -> None:
    """The design rows and Chebyshev coefficients of the units of these events, in `series.batch`."""
    batch = series.batch
    size = events.size
    logs = series.spare[0, :size]
    z = series.spare[1]
    middle = series.spare[2]
    for c in range(series.first[0]):
        for i in range(size):
            batch[c, i] = series.design[c, abs(events[i]) - 1]
    for j in range(u.shape[0]):
        first = series.first[j]
        terms = series.first[j + 1] - series.first[j]
        for i in range(size):
            logs[i] = u[j, abs(events[i]) - 1]
        # About the value at the centre, so that rounding in the weights below does not scale with z.
        power_terms(logs, series.centre[j], series.kinks[j], middle, series.spare[3], series.spare[4])
        for term in range(terms):
            for i in range(size):
                batch[first + term, i] = 0.0 if term else middle[i]
        for node in range(terms if terms > 1 else 0):
            lam = series.centre[j] + series.radius[j] * series.nodes[node]
            power_terms(logs, lam, series.kinks[j], z, series.spare[3], series.spare[4])
            for term in range(terms):
                weight = series.to_coefficients[term, node]
                column = batch[first + term]
                for i in range(size):
                    column[i] += weight * (z[i] - middle[i])
    for c in range(series.first[0], len(batch) if series.weights.size else 0):
        for i in range(size):
            batch[c, i] *= series.weights[abs(events[i]) - 1]


@leaf
def covers(series: Series, lam: Array, share: float) -> bool:
    """Whether `lam` lies within this share of the radius."""
    inside = True
    for j in range(lam.size):
        inside &= abs(lam[j] - series.centre[j]) <= share * series.radius[j]
    return inside


@leaf
def surrogate_residuals(series: Series, j: int, lam: float, z: Array, w: Array, curvature: Array) -> None:
    """Short vectors with the cross-products of response j's residuals, and of their derivatives in λ."""
    factor = series.factor
    p = series.first[0]
    first = series.first[j]
    last = series.first[j + 1]
    value = series.spare[0]  # of each Chebyshev polynomial, and then its two derivatives in λ
    slope = series.spare[1]
    second = series.spare[2]
    t = (lam - series.centre[j]) / series.radius[j]
    rate = 1.0 / series.radius[j]
    value[0] = 1.0
    slope[0] = 0.0
    second[0] = 0.0
    value[1] = t
    slope[1] = rate
    second[1] = 0.0
    for k in range(2, last - first):
        value[k] = 2.0 * t * value[k - 1] - value[k - 2]
        slope[k] = 2.0 * (t * slope[k - 1] + rate * value[k - 1]) - slope[k - 2]
        second[k] = 2.0 * (t * second[k - 1] + 2.0 * rate * slope[k - 1]) - second[k - 2]
    for row in range(p, factor.shape[1]):
        sum_z = sum_w = sum_curvature = 0.0
        for c in range(max(first, row), last):
            entry = factor[row, c] if c > row else 1.0
            sum_z += entry * value[c - first]
            sum_w += entry * slope[c - first]
            sum_curvature += entry * second[c - first]
        root = math.sqrt(factor[row, row])
        z[row - p] = root * sum_z
        w[row - p] = root * sum_w
        curvature[row - p] = root * sum_curvature
