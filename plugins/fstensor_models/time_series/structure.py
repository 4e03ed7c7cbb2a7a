"""The covariance of a structural time series (Harvey, 1989) at whole-numbered times."""

import contextlib
import itertools
import math
from functools import cached_property

import numpy as np

from fstensor.toolkit import Array, compiled
from fstensor_models.dependent.errors import Conditioned, Covariance, Whitener
from fstensor_models.dependent.sweep import kernels
from fstensor_models.time_series import at_once, kalman  # noqa: F401  (`at_once` registers the twins)

# A variance is at most this many times that of the noise, which stands for none of that.
_GREATEST_RATIO = 1e7


class Structure(Covariance):
    """θ is the variance of the noise, and those of a step of the level, the slope and the seasonal."""

    kernels = kernels(kalman.column_of)
    has_steps = True

    def __init__(self, ticks: Array, slope: bool, period: int) -> None:
        """The components are zero just before the earliest of the `ticks`."""
        self.ticks, self.period, self.size = ticks, period, len(ticks)
        self._present = np.flatnonzero([True, True, slope, period > 0])
        parts = ("irregular", "level", "slope", "seasonal")
        self.names = tuple(f"{parts[part]} variance" for part in self._present)
        self.variances = len(self.names)
        self.order = np.argsort(ticks, kind="stable")
        self.place = np.argsort(self.order)
        self._gaps = np.diff(ticks[self.order], prepend=ticks.min() - 1).astype(np.float64)
        self._slots = ticks[self.order] % max(period, 1)
        # A ratio is linear in x up to where the data could first tell it from zero, then exponential.
        span, n = float(self._gaps.sum()), self.size
        faint = np.array([10 / (n * span), 100 / (n * span**3), 10 * period**2 / (n * span)])
        self._faint = faint[self._present[1:] - 1]
        self.bounds = np.column_stack([0 * self._faint, np.log1p(_GREATEST_RATIO / self._faint)])

    @cached_property
    def neighbours(self) -> Array:
        padded = np.append(self.order, np.full(self.width, self.size))
        return padded[self.place[:, None] + np.arange(self.width)]

    def sums(self, values: Array) -> Array:
        tails = np.cumsum(values[self.order[::-1]])[::-1]
        return np.column_stack([super().sums(values), tails[self.place]])

    def precision(self, conditioned: Conditioned, member: Array) -> Array:
        band, tails = self._band(conditioned.base, self.width)
        band[~member[self.order], 0] = 0.0
        table = band[:, :1] - 2 * band.cumsum(axis=1)
        for last in range(1, self.width):
            table[:-1, last] += table[1:, last - 1]
        return np.column_stack([table, tails])[self.place]

    def from_surroundings(self, values: Array) -> Array:
        from scipy.ndimage import median_filter

        return values - median_filter(values[self.order], 4 * self.width + 1)[self.place]

    def grid(self, fine: bool) -> Array:
        ratios = [(0.003, 0.2, 10), (1e-7, 3e-3), (1e-4, 0.2)]
        if fine:
            ratios = [(0, 0.01, 0.1, 1, 10, 1000), (0, 1e-5, 1e-3, 0.1, 10), (0, 0.05, 3)]
        return np.log1p(
            list(itertools.product(*(ratios[part - 1] for part in self._present[1:]))) / self._faint
        )

    def theta(self, x: Array) -> Array:
        theta = np.ones(len(x) + 1)
        theta[1:] = self._faint * np.expm1(x)
        return theta

    def whitener(self, member: Array, columns: Array, block: int | None) -> Whitener:
        own, innovations = self._new_filter(), np.empty(columns.shape)
        # With a seasonal, the thousands of passes of any analysis repay the compiling of these two kernels.
        running = compiled if self.period else contextlib.nullcontext

        def whiten(theta: Array) -> tuple[Array, float]:
            with running():
                log_det = self._run(own, theta, member)
                kalman.whitened(own, columns, innovations)
            return innovations * np.sqrt(own.gain), log_det

        return whiten

    def condition(self, theta: Array, member: Array, columns: Array) -> Conditioned:
        own, innovations, swept = self._new_filter(), np.empty(columns.shape), np.empty(columns.shape)
        self._run(own, theta, member)
        kalman.transform(own, columns, innovations, swept)
        return Conditioned(own, self._band(own, 1)[0][self.place, 0], swept, innovations * np.sqrt(own.gain))

    def draw(self, theta: Array, rng: np.random.Generator, count: int) -> Array:
        level, slope, season = np.sqrt(self._all(theta)[1:])
        first, period = self.ticks.min(), max(self.period, 1)
        length = period * math.ceil((self.ticks.max() - first + 1) / period)
        path = level * rng.standard_normal((count, length))
        if slope:
            path[:, 1:] += slope * rng.standard_normal((count, length - 1)).cumsum(axis=1)
        path = path.cumsum(axis=1)
        if season:
            changes = np.diff(season * rng.standard_normal((count, length)), prepend=0.0)
            path += changes.reshape(count, -1, period).cumsum(axis=1).reshape(count, length)
        return path[:, self.ticks - first]

    def _all(self, theta: Array) -> Array:
        variances = np.zeros(4)
        variances[self._present] = theta
        return variances

    def _new_filter(self) -> kalman.Filter:
        n, period = self.size, self.period
        results = np.empty(n), np.empty(n), np.empty((n, 2 + period))
        spare = np.empty(n), np.empty(period)
        return kalman.Filter(self.order, self.place, self._gaps, self._slots, *results, *spare)

    def _run(self, own: kalman.Filter, theta: Array, member: Array) -> float:
        return kalman.filtered(own, self._all(theta), member, np.zeros((2 + self.period, 2 + self.period)))

    def _band(self, own: kalman.Filter, lags: int) -> tuple[Array, Array]:
        d, band, tails = 2 + self.period, np.empty((self.size, lags)), np.empty(self.size)
        kalman.smoothed(own, np.zeros((d, d)), np.zeros((lags, d)), band, tails)
        return band, tails
