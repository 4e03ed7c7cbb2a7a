"""The Kalman filter and smoother of a level, a slope and a seasonal, with any gaps and missing units.

The state is the level, the slope, and a slot for each season. The seasonal effects sum to white noise ω
over a period, so γₜ − γₜ₋ₛ = ωₜ − ωₜ₋₁: each ω is added to the slot of its time and taken from the next.
No slot ever moves, and a step costs O(s²) for the variances and O(s) for a mean. The state starts at zero:
its unknown start is among the columns of the mean. The notation is that of Durbin and Koopman (2012).
"""

import math
from typing import NamedTuple

import fstensor as fs
from fstensor.toolkit import ZERO, Array, leaf, reduction

# Added to each value, to keep a decaying response out of the slow subnormal numbers.
FLOOR = 1e-100


class Filter(NamedTuple):
    """Arrays in the order of time."""

    unit: Array
    place: Array  # each unit's position in time
    gap: Array  # since the time before, as a float
    slot: Array
    variance: Array  # F, the variance of the error of forecasting
    gain: Array  # 1/F, or 0 where the unit is left out
    covariance: Array  # (time, 2 + slots): M = PZ′, the covariance of the state with the observation
    innovation: Array  # workspace
    slots: Array  # likewise


@reduction
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(b.size):
        total += a[i] * b[i]
    return total


@leaf
def _forward(f: Filter, first: int, push: float) -> None:
    """Turn the data in `f.innovation` into innovations, adding `push` times M to the state at `first`."""
    values = f.innovation
    covariance = f.covariance
    slots = f.slots
    level = 0.0
    slope = 0.0
    for j in range(slots.size):
        slots[j] = 0.0
    for t in range(first, values.size):
        level += f.gap[t] * slope
        values[t] = error = values[t] + FLOOR - (slots[f.slot[t]] if slots.size else 0.0) - level
        share = error * f.gain[t] + push
        level = level + share * covariance[t, 0]
        slope = slope + share * covariance[t, 1]
        push = 0.0
        for j in range(slots.size):
            slots[j] += share * covariance[t, 2 + j]


@leaf
def _backward(f: Filter, pushed: int, sign: float, out: Array) -> None:
    """From innovations to V⁻¹y for the members, and for the others their errors of prediction."""
    covariance = f.covariance
    slots = f.slots
    level = 0.0
    slope = 0.0
    for j in range(slots.size):
        slots[j] = 0.0
    for t in range(f.gap.size - 1, -1, -1):
        error = f.innovation[t] + FLOOR
        gain = f.gain[t]
        if slots.size:
            error -= _dot(covariance[t, 2:], slots)
        error = error - covariance[t, 1] * slope - covariance[t, 0] * level
        share = error * gain + (1.0 if t == pushed else 0.0)
        out[f.unit[t]] = sign * error * (gain if gain > 0 else 1.0)
        level += share
        slope += f.gap[t] * level
        if slots.size:
            slots[f.slot[t]] += share


@leaf
def column_of(f: Filter, unit: int, column: Array) -> None:
    """The unit's column of the swept V, but for its diagonal."""
    first = f.place[unit]
    for t in range(f.innovation.size):
        f.innovation[t] = 0.0
    inside = f.gain[first] > 0
    f.innovation[first] = 1.0 if inside else 0.0
    _forward(f, first, 0.0 if inside else 1.0)
    _backward(f, -1 if inside else first, -1.0, column)


@leaf
def _predict_variance(P: Array, theta: Array, gap: float, slot: int) -> None:
    """Carry the state's covariance P forward by `gap` times, to one whose season has this `slot`."""
    d = P.shape[0]
    period = d - 2
    if theta[2] > 0:
        for j in range(d):
            P[0, j] += gap * P[1, j]
        for j in range(d):
            P[j, 0] += gap * P[j, 1]
        pairs = theta[2] * gap * (gap - 1.0) / 2.0
        P[0, 0] += pairs * (2.0 * gap - 1.0) / 3.0
        P[0, 1] += pairs
        P[1, 0] += pairs
        P[1, 1] += theta[2] * gap
    P[0, 0] += theta[1] * gap
    for back in range(min(int(gap), period)):
        a = 2 + (slot - back) % period
        b = 2 + (slot - back + 1) % period
        noise = theta[3] * ((int(gap) - back - 1) // period + 1)
        P[a, a] += noise
        P[b, b] += noise
        P[a, b] -= noise
        P[b, a] -= noise


@fs.kernel(allocates=False)
def filtered(f: Filter, theta: Array, member: Array, P: Array) -> float:
    """Fill in F, the gains and M, and return log|V|. θ is of noise, level, slope and season; P is 0."""
    d = P.shape[0]
    period = f.slots.size
    log_det = 0.0
    product = 1.0
    for t in range(f.gap.size):
        M = f.covariance[t]
        season = 2 + f.slot[t]
        _predict_variance(P, theta, f.gap[t], f.slot[t])
        for j in range(d):
            M[j] = P[0, j] + (P[season, j] if period else 0.0)
        f.variance[t] = theta[0] + max(M[0] + (M[season] if period else 0.0), 0.0)
        f.gain[t] = gain = 1.0 / f.variance[t] if member[f.unit[t]] else 0.0
        if gain > 0:
            for i in range(d):
                for j in range(d):
                    P[i, j] -= M[i] * M[j] * gain
            product *= f.variance[t]
            if not 1e-200 < product < 1e200:
                log_det = log_det + math.log(product)
                product = 1.0
    return log_det + math.log(product)


@fs.kernel(allocates=False)
def whitened(f: Filter, columns: Array, innovations: Array) -> None:
    """The innovations of each column, by time. The likelihood needs no more, and this is quick to compile."""
    for c in range(columns.shape[0]):
        _innovations(f, columns, c, innovations)


@leaf
def _innovations(f: Filter, columns: Array, c: int, innovations: Array) -> None:
    for t in range(f.gap.size):
        f.innovation[t] = columns[c, f.unit[t]]
    _forward(f, ZERO, 0.0)
    for t in range(f.gap.size):
        innovations[c, t] = f.innovation[t]


@fs.kernel(allocates=False)
def transform(f: Filter, columns: Array, innovations: Array, swept: Array) -> None:
    """The innovations of each column, by time, and the swept columns."""
    for c in range(columns.shape[0]):
        _innovations(f, columns, c, innovations)
        _backward(f, ZERO - 1, 1.0, swept[c])


@fs.kernel(allocates=False)
def smoothed(f: Filter, N: Array, later: Array, band: Array, tails: Array) -> None:
    """By time: `band` (time, lag) of the swept V, and 1′V⁻¹1 from each time on. N and `later` are 0.

    Row `lag` of `later` is the covariance of the smoother's r with (V⁻¹y) so many times later.
    """
    d = N.shape[0]
    lags = band.shape[1]
    for t in range(f.gap.size - 1, -1, -1):
        M = f.covariance[t]
        gain = f.gain[t]
        gap = f.gap[t]
        NM = later[t % lags]
        season = 2 + f.slot[t] if f.slots.size else -1
        for i in range(d):
            NM[i] = _dot(N[i], M)
        explained = _dot(NM, M)
        inverse = gain + explained * gain * gain
        band[t, 0] = -inverse if gain > 0 else f.variance[t] - explained
        for i in range(d):
            NM[i] *= -gain
        for seen in (ZERO, season):
            for i in range(d if seen >= 0 else 0):
                N[seen, i] += NM[i]
                N[i, seen] += NM[i]
        N[0, 0] += inverse
        if season >= 0:
            N[0, season] += inverse
            N[season, 0] += inverse
            N[season, season] += inverse
        tails[t] = N[0, 0]
        for lag in range(lags):
            row = later[(t + lag) % lags]
            shared = -gain * _dot(row, M) if lag else inverse
            if lag:
                band[t, lag] = -shared
            row[0] += shared
            row[1] += gap * row[0]
            if season >= 0:
                row[season] += shared
        for j in range(d):
            N[1, j] += gap * N[0, j]
        for j in range(d):
            N[j, 1] += gap * N[j, 0]
