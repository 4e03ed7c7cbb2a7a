"""The filter and smoother on lists and in NumPy, which stand in for the kernels while work is interpreted.

Those that the likelihood uses round exactly as the kernels do, since its gradient magnifies any difference.
"""

import math
from typing import Any

import numpy as np

from fstensor.toolkit import Array, numpy_fallback, spend
from fstensor_models.time_series import kalman
from fstensor_models.time_series.kalman import FLOOR, Filter

# A longer series is left to the kernels' own code, whose turns are counted towards compiling it.
_LONGEST = 400


@numpy_fallback(kalman.filtered)
def _filtered_on_floats(f: Filter, theta: Array, member: Array, P: Array) -> Any:
    """Without a seasonal, P is three numbers."""
    if f.slots.size or f.gap.size > _LONGEST:
        return NotImplemented
    noise, of_level, of_slope, _ = theta.tolist()
    level = cross = slope = log_det = 0.0
    rows: list[float] = []
    product = 1.0
    for gap, inside in zip(f.gap.tolist(), member[f.unit].tolist(), strict=True):
        if of_slope > 0:
            level = level + gap * cross
            cross = cross + gap * slope
            pairs = of_slope * gap * (gap - 1.0) / 2.0
            level = level + gap * cross + pairs * (2.0 * gap - 1.0) / 3.0
            cross = cross + pairs
            slope = slope + of_slope * gap
        level += of_level * gap
        variance = noise + (0.0 if level < 0.0 else level)
        if not variance > 0:
            return NotImplemented
        gain = 1.0 / variance if inside else 0.0
        rows += variance, gain, level, cross
        if inside:
            slope -= cross * cross * gain
            cross -= level * cross * gain
            level -= level * level * gain
            product *= variance
            if not 1e-200 < product < 1e200:
                log_det = log_det + np.log(product)
                product = 1.0
    f.variance[:], f.gain[:], f.covariance[:, 0], f.covariance[:, 1] = np.reshape(rows, (-1, 4)).T
    return log_det + math.log(product)


@numpy_fallback(kalman.whitened)
def _whitened_on_floats(f: Filter, columns: Array, innovations: Array) -> Any:
    if f.slots.size or f.gap.size > _LONGEST:
        return NotImplemented
    times = list(zip(f.gap.tolist(), f.gain.tolist(), *f.covariance.T.tolist(), strict=True))
    for c, column in enumerate((columns[:, f.unit] + FLOOR).tolist()):
        level = 0.0
        slope = 0.0
        errors = []
        for value, (gap, gain, of_level, of_slope) in zip(column, times, strict=True):
            level += gap * slope
            error = value - level
            errors.append(error)
            share = error * gain
            level = level + share * of_level
            slope = slope + share * of_slope
        innovations[c] = errors
    return None


def _passes(f: Filter, values: Array, pushed: int | None = None) -> tuple[Array, Array]:
    """Forward and backward over `values` (time, k). An outside unit may be `pushed`."""
    from scipy.linalg import lapack

    # Below the diagonal: how a share at one time moves the forecast at a later one.
    time = np.cumsum(f.gap)
    moves = np.subtract.outer(time, time) * f.covariance[:, 1] + f.covariance[:, 0]
    if f.slots.size:
        moves += f.covariance.T[2 + f.slot]
    if pushed is not None:
        values[pushed + 1 :, 0] -= moves[pushed + 1 :, pushed]
    innovations = lapack.dtrtrs((moves * f.gain).T, values, trans=1, unitdiag=1)[0]
    values = innovations.copy()
    if pushed is not None:
        values[:pushed, 0] -= moves[pushed, :pushed]
    errors = lapack.dtrtrs(moves.T * f.gain, values, unitdiag=1)[0]
    return innovations, errors * np.where(f.gain > 0, f.gain, 1.0)[:, None]


@numpy_fallback(kalman.column_of)
def _column_in_numpy(f: Filter, unit: int, column: Array) -> Any:
    if f.gap.size > _LONGEST:
        return NotImplemented
    first = f.place[unit]
    values = np.zeros((f.gap.size, 1))
    values[first] = inside = f.gain[first] > 0
    column[f.unit] = -_passes(f, values, None if inside else first)[1][:, 0]
    return None


@numpy_fallback(kalman.transform)
def _transform_in_numpy(f: Filter, columns: Array, innovations: Array, swept: Array) -> Any:
    if f.gap.size > _LONGEST:
        return NotImplemented
    innovations.T[:], swept.T[f.unit] = _passes(f, columns.T[f.unit])
    return None


@numpy_fallback(kalman.smoothed)
def _smoothed_by_rows(f: Filter, N: Array, later: Array, band: Array, tails: Array) -> None:
    """Here row `lag` of `later` is always that of so many times later."""
    spend(30 * f.gap.size)
    for t in range(f.gap.size - 1, -1, -1):
        M = f.covariance[t]
        gain = f.gain[t]
        gap = f.gap[t]
        later[1:] = later[:-1]
        NM = N @ M
        explained = NM @ M
        later[0] = NM = NM * -gain
        shared = later @ M * -gain
        shared[0] = inverse = gain + explained * gain * gain
        band[t] = -shared
        if not gain > 0:
            band[t, 0] = f.variance[t] - explained
        seen = [0, 2 + f.slot[t]] if f.slots.size else [0]
        for row in seen:
            N[row] += NM
            N[:, row] += NM
            later[:, row] += shared
            for other in seen:
                N[row, other] += inverse
        tails[t] = N[0, 0]
        later[:, 1] += gap * later[:, 0]
        N[1] += gap * N[0]
        N[:, 1] += gap * N[:, 0]
