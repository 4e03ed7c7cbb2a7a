"""The covariance of a structural time series (Harvey, 1989) at whole-numbered times."""

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fstensor.toolkit import Array, compiled
from fstensor_models.dependent.errors import Conditioned, Covariance, Whitener
from fstensor_models.dependent.sweep import kernels
from fstensor_models.time_series import kalman, numpy_fallbacks  # noqa: F401  (the last registers itself)

# A variance is at most this many times that of the noise, which stands for none of that.
_GREATEST_RATIO = 1e7


class Structure(Covariance):
    """θ is the variance of the noise, and those of a step of the level, the slope and the seasonal."""

    kernels = kernels(kalman.column_of)
    has_shifts = True

    def __init__(self, ticks: Array, slope: bool, period: int, clock: Array | None = None) -> None:
        """The components are zero just before the earliest of the `ticks`.

        The seasonal follows the `clock`, which differs from the ticks once it has been put forward or back.
        """
        self.ticks = ticks
        self._clock = ticks if clock is None else clock
        self.period = period
        self.size = len(ticks)
        self._present = np.flatnonzero([True, True, slope, period > 0])
        parts = ("irregular", "level", "slope", "seasonal")
        self.names = tuple(f"{parts[part]} variance" for part in self._present)
        self.variances = len(self.names)
        self.order = np.argsort(ticks, kind="stable")
        self.place = np.argsort(self.order)
        self._is_sorted = bool((np.diff(ticks) >= 0).all())
        self._gaps = np.diff(ticks[self.order], prepend=ticks.min() - 1).astype(np.float64)
        self._slots = self._clock[self.order] % max(period, 1)
        # A ratio is linear in x up to where the data could first tell it from zero, then exponential.
        span = float(self._gaps.sum())
        n = self.size
        faint = np.array([10 / (n * span), 100 / (n * span**3), 10 * period**2 / (n * span)])
        self._faint = faint[self._present[1:] - 1]
        self.bounds = np.column_stack([0 * self._faint, np.log1p(_GREATEST_RATIO / self._faint)])

    @cached_property
    def neighbours(self) -> Array:
        padded = np.append(self.order, np.full(self.width, self.size))
        return padded[self.place[:, None] + np.arange(self.width)]

    def sums(self, values: Array) -> Array:
        """In the order of time, the neighbours are shifts of one array. The last column sums to the end."""
        n = self.size
        in_time = np.append(values[self.order], np.zeros(self.width))
        table = np.empty((self.width + 1, n))
        table[0] = in_time[:n]
        for last in range(1, self.width):
            np.add(table[last - 1], in_time[last : last + n], out=table[last])
        table[-1] = np.cumsum(in_time[n - 1 :: -1])[::-1]
        return (table if self._is_sorted else table.take(self.place, axis=1)).T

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

    def is_peak(self, values: Array) -> Array:
        from scipy.ndimage import maximum_filter1d

        return values == maximum_filter1d(values[self.order], 4 * self.width + 1)[self.place]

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
        state = self._new_filter()
        innovations = np.empty(columns.shape)

        def whiten(theta: Array) -> tuple[Array, float]:
            with self._running():
                log_det = self._filter(state, theta, member)
                kalman.whitened(state, columns, innovations)
            return innovations * np.sqrt(state.gain), log_det

        return whiten

    def whitening(self, theta: Array, member: Array) -> Callable[[Array], Array]:
        state = self._new_filter()
        with self._running():
            self._filter(state, theta, member)

        def whiten(columns: Array) -> Array:
            innovations = np.empty(columns.shape)
            with self._running():
                kalman.whitened(state, np.ascontiguousarray(columns), innovations)
            return innovations * np.sqrt(state.gain)

        return whiten

    def condition(self, theta: Array, member: Array, columns: Array) -> Conditioned:
        state = self._new_filter()
        innovations = np.empty(columns.shape)
        swept = np.empty(columns.shape)
        self._filter(state, theta, member)
        kalman.transform(state, columns, innovations, swept)
        return Conditioned(
            state, self._band(state, 1)[0][self.place, 0], swept, innovations * np.sqrt(state.gain)
        )

    def draw(self, theta: Array, rng: np.random.Generator, count: int) -> Array:
        level, slope, season = np.sqrt(self._four_variances(theta)[1:])
        first = min(self.ticks.min(), self._clock.min())
        period = max(self.period, 1)
        length = period * math.ceil((max(self.ticks.max(), self._clock.max()) - first + 1) / period)
        path = level * rng.standard_normal((count, length))
        if slope:
            path[:, 1:] += slope * rng.standard_normal((count, length - 1)).cumsum(axis=1)
        path = path.cumsum(axis=1)[:, self.ticks - first]
        if season:
            changes = np.diff(season * rng.standard_normal((count, length)), prepend=0.0)
            path += (
                changes.reshape(count, -1, period)
                .cumsum(axis=1)
                .reshape(count, length)[:, self._clock - first]
            )
        return path

    def _running(self) -> contextlib.AbstractContextManager[None]:
        """With a seasonal, the thousands of passes of any analysis repay the compiling of the filter."""
        return compiled() if self.period else contextlib.nullcontext()

    def _four_variances(self, theta: Array) -> Array:
        """θ with a 0 for each component that the model lacks."""
        variances = np.zeros(4)
        variances[self._present] = theta
        return variances

    def _new_filter(self) -> kalman.Filter:
        n = self.size
        period = self.period
        results = np.empty(n), np.empty(n), np.empty((n, 2 + period))
        spare = np.empty(n), np.empty(period)
        return kalman.Filter(self.order, self.place, self._gaps, self._slots, *results, *spare)

    def _filter(self, state: kalman.Filter, theta: Array, member: Array) -> float:
        """Run the Kalman filter's variances at θ, and return log|V|."""
        return kalman.filtered(
            state, self._four_variances(theta), member, np.zeros((2 + self.period, 2 + self.period))
        )

    def _band(self, state: kalman.Filter, lags: int) -> tuple[Array, Array]:
        """The results of `kalman.smoothed`."""
        d = 2 + self.period
        band = np.empty((self.size, lags))
        tails = np.empty(self.size)
        kalman.smoothed(state, np.zeros((d, d)), np.zeros((lags, d)), band, tails)
        return band, tails
