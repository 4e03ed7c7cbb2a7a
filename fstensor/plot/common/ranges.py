"""Axis limits, and which points of a long curve are worth drawing."""

import math
from collections.abc import Iterable

import numpy as np

from fstensor._jit import Array
from fstensor.plot.common.marks import Limits

_BUCKETS = 400
_LAST_STEPS = 100
# A value is wild if it lies this many times the typical range beyond that range.
_WILD = 5
_MOST_PEAKS = 5


def span(arrays: Iterable[Array], margin: float = 0.05) -> Limits:
    """Limits that hold every finite value, with this share of their range to spare on each side."""
    values = np.concatenate([np.empty(0), *(np.ravel(array) for array in arrays)])
    values = values[np.isfinite(values)]
    low = float(values.min()) if values.size else 0.0
    high = float(values.max()) if values.size else 1.0
    room = margin * (high - low) if high > low else (0.1 * abs(high) or 1.0)
    return low - room, high + room


def settled_span(curves: list[tuple[Array, Array]], settled: float, late: float) -> Limits:
    """Limits for curves (m, values along m) whose first steps may be wild.

    Every value from step `late` is inside. Those from `settled` may add half as much again on each side.
    """

    def since(first: float) -> list[Array]:
        return [values[..., m >= first] for m, values in curves]

    for first in (max(late, settled), settled, 0):
        if sum(map(_defined_steps, since(first))) > 1:
            break
    low, high = span(since(first), 0.0)
    least, most = span(since(min(first, settled)), 0.0)
    reach = (high - low) / 2
    return span([np.array([max(least, low - reach), min(most, high + reach)])])


def without_wild_values(curves: list[tuple[Array, Array]]) -> list[tuple[Array, Array]]:
    """Curves (m, values along m) of a test and of its limits, with NaN for values that would flatten them.

    The typical range holds 0, and each curve's medians over the last half and the last seventh of its steps.
    """
    medians = [0.0]
    for m, values in curves:
        for y in np.atleast_2d(values):
            defined = np.isfinite(y)
            if defined.any():
                even = np.interp(np.linspace(m[0], m[-1], 70), m[defined], y[defined])
                medians += [float(np.median(even[-35:])), float(np.median(even[-10:]))]
    reach = _WILD * (max(medians) - min(medians)) or np.inf
    low = min(medians) - reach
    high = max(medians) + reach
    return [(m, np.where((values < low) | (values > high), np.nan, values)) for m, values in curves]


def peaks(y: Array, limit: float) -> Array:
    """The positions of the highest point in each run of values above the limit: a few, the highest first."""
    above = np.flatnonzero(y > limit)
    runs = np.split(above, 1 + np.flatnonzero(np.diff(above) > 1))
    tops = np.array([run[y[run].argmax()] for run in runs if run.size], dtype=np.int64)
    return tops[np.argsort(-y[tops], kind="stable")][:_MOST_PEAKS]


def _defined_steps(values: Array) -> int:
    """The number of steps, along the last axis, at which some value is finite."""
    return int(np.isfinite(values).any(axis=tuple(range(values.ndim - 1))).sum())


def thinned(values: Array) -> Array:
    """Positions that keep a curve's shape: the extremes of each short run, and the last steps."""
    if len(values) <= 2 * _BUCKETS + _LAST_STEPS:
        return np.arange(len(values))
    head = len(values) - _LAST_STEPS
    length = math.ceil(head / _BUCKETS)
    runs = np.pad(values[:head], (0, -head % length), constant_values=np.nan).reshape(-1, length)
    lowest = np.where(np.isnan(runs), np.inf, runs).argmin(axis=1)
    highest = np.where(np.isnan(runs), -np.inf, runs).argmax(axis=1)
    starts = length * np.arange(len(runs))
    return np.unique(np.concatenate([[0], starts + lowest, starts + highest, np.arange(head, len(values))]))


def sampled(count: int, most: int) -> Array:
    """At most `most` of `count` positions: evenly spread, and ever closer towards the end."""
    if count <= most:
        return np.arange(count)
    last = np.arange(most // 6)
    closing = np.geomspace(len(last) + 1, count, most // 3).astype(int) - 1
    even = np.linspace(0, count - 1, most // 2).astype(int)
    return np.unique(np.concatenate([even, count - 1 - closing, count - 1 - last]))
