"""The transformation of all responses at one λ, and the way back.

A response has three scales. Each is a linear function of the others.

- The working scale z, on which fits are made: centred, and divided by a typical size, so it keeps its digits.
- The reported scale, `gain`·z + `offset`: y at λ = 1, log y at 0, and else (y^λ − 1)/λ.
- The normalised scale of Box and Cox (1964), whose Jacobian over a subset is 1. See `normalisation`.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.transforms.power import Scale, of_each_response

# The smearing estimate averages over at most this many errors, and this many values at a time.
_MOST_ERRORS = 2000
_MOST_VALUES = 2**21


class Transform:
    """Takes v responses to the working scale and back. `Problem.transform(lam)` gives an analysis's own.

    Args:
        y: The observed responses (n, v).
        scales: The family and centre of each.
        lam: Their powers (v,), or under the extended family λ₊ and λ₋ of the one response.
        sizes: The typical sizes (2, v) of the observed z and w = ∂z/∂λ, before they are divided by them.
    """

    def __init__(self, y: Array, scales: Sequence[Scale], lam: Array, sizes: Array) -> None:
        self.y = y
        self.scales = scales
        self.lam = lam
        self.sizes = sizes

    @cached_property
    def powers(self) -> Array:
        """Item j is the power of response j, or its pair of powers."""
        return of_each_response(self.lam, len(self.scales))

    @cached_property
    def is_identity(self) -> Array:
        """(v,): whether each response stays as it is."""
        return (self.lam == 1).reshape(len(self.scales), -1).all(axis=1)

    @cached_property
    def gain(self) -> Array:
        """The slope (v,) of the reported scale in z."""
        return self._reported[0] * self.sizes[0]

    @cached_property
    def offset(self) -> Array:
        """The reported value (v,) at z = 0."""
        return self._reported[1]

    def forward(self, y: Array) -> Array:
        """z of y (unit, v); NaN where the power cannot take a value. At λ = 1 it takes any number."""
        z = np.full(y.shape, np.nan)
        for j, (scale, power) in enumerate(zip(self.scales, self.powers, strict=True)):
            if self.is_identity[j]:
                gain, offset = scale.reported(power)  # its own, since another response's may overflow
                z[:, j] = (y[:, j] - offset) / (gain * self.sizes[0, j])
            else:
                valid = np.isfinite(y[:, j]) & ((y[:, j] > 0) | np.isfinite(scale.kink))
                z[valid, j] = scale.terms(scale.logs(y[valid, j]), power)[0] / self.sizes[0, j]
        return z

    def from_logs(self, u: Array, constructed: bool = False) -> Array:
        """z (search, v, n) of the centred logarithms u. With `constructed`, v rows of w follow."""
        u = self.by_response(u, axis=1)
        count, v, n = u.shape
        values = np.empty((count, 2 * v if constructed else v, n))
        for j, scale in enumerate(self.scales):
            z, w = scale.terms(np.ascontiguousarray(u[:, j]), self.powers[j])
            np.divide(z, self.sizes[0, j], out=values[:, j])
            if constructed:
                np.divide(w, self.sizes[1, j], out=values[:, v + j])
        return values

    def by_response(self, logs: Array, axis: int = -1) -> Array:
        """The u of each response, or its mean, from that of each power. The parts of two signs add up."""
        return logs.sum(axis=axis, keepdims=True) if self.powers.ndim > 1 else logs

    def invert(self, z: Array, fold: bool = False) -> Array:
        """y of z (..., v), or NaN where there is none. `fold` reflects those values if 1/λ is even."""
        y = np.empty(z.shape)
        for j, scale in enumerate(self.scales):
            y[..., j] = scale.invert(z[..., j] * self.sizes[0, j], self.powers[j], fold)
        return y

    def back(self, z: Array) -> Array:
        """y of z (..., v), for predictions: a value with no inverse gives the end of the range, 0 or ±inf."""
        if np.all(self.is_identity):
            return self.gain * z + self.offset
        y = self.invert(z)
        is_positive = [not np.isfinite(scale.kink) for scale in self.scales]
        ends = np.where(z > self._median, np.inf, np.where(is_positive, 0.0, -np.inf))
        y = np.where(np.isnan(y) & ~np.isnan(z), ends, y)
        return np.where(self.is_identity, self.gain * z + self.offset, y)

    def smeared(self, centre: Array, errors: Array, spread: Array | float = 1.0) -> Array:
        """The mean (unit, v) of y about each `centre` in z, by Duan's (1983) smearing estimate.

        `errors` (count, v) are multiplied by each unit's `spread`. Those that would carry y to infinity
        are left out.
        """
        mean = self.back(centre)
        if self.is_identity.all():
            return mean
        counts = np.ones((len(errors), 1), dtype=np.int64)
        if len(errors) > _MOST_ERRORS:  # runs of the ordered errors are replaced by their means
            edges = np.arange(_MOST_ERRORS + 1) * len(errors) // _MOST_ERRORS
            counts = np.diff(edges)[:, None]
            errors = np.add.reduceat(np.sort(errors, axis=0), edges[:-1]) / counts
        spread = np.broadcast_to(spread, centre.shape)
        length = max(1, _MOST_VALUES // errors.size)
        for first in range(0, len(centre), length):
            part = slice(first, first + length)
            y = self.back(centre[part, None] + spread[part, None] * errors)
            weight = np.where(np.isfinite(y), counts, 0)
            with np.errstate(invalid="ignore"):
                smeared = (np.where(weight, y, 0.0) * weight).sum(axis=1) / weight.sum(axis=1)
            mean[part] = np.where(self.is_identity | np.isinf(mean[part]), mean[part], smeared)
        return mean

    def log_slopes(self) -> Array:
        """log|∂z/∂y| (n, v) of the observed units; NaN in a missing cell."""
        slopes = np.tile(-np.log(self.sizes[0]), (len(self.y), 1))
        for j, (scale, power, y) in enumerate(zip(self.scales, self.powers, self.y.T, strict=True)):
            if scale.has_logs:
                u = scale.logs(y)
                shift = 1.0 if np.isfinite(scale.kink) else 0.0  # Yeo–Johnson takes the log of 1 + |y|
                exponent = power @ scale.by_sign(u) if np.ndim(power) else power * u
                slopes[:, j] += exponent + scale.log_slope(u) - np.log(np.abs(y) + shift)
        return np.where(np.isnan(self.y), np.nan, slopes)

    def log_jacobian(self) -> Array:
        """log|∂z/∂y| (n,) of the observed units, summed over the responses that each has."""
        return self.log_slopes().sum(axis=1, where=~np.isnan(self.y))

    def normalisation(self, mean_log: Array) -> tuple[Array, Array]:
        """The gain (..., v) and offset (v,) such that gain·(z + offset) is on the normalised scale.

        `mean_log` (..., power) is the mean of u over the units whose Jacobian normalises it.
        """
        columns = of_each_response(np.arange(len(self.lam)), len(self.scales))
        parts = [
            scale.normalisation(self.lam[own], mean_log[..., own])
            for scale, own in zip(self.scales, columns, strict=True)
        ]
        gains, offsets = zip(*parts, strict=True)
        return np.stack(gains, axis=-1) * self.sizes[0], np.array(offsets) / self.sizes[0]

    @cached_property
    def _reported(self) -> Array:
        return np.array([scale.reported(self.powers[j]) for j, scale in enumerate(self.scales)]).T

    @cached_property
    def _median(self) -> Array:
        # Along an axis, NumPy's median goes through masked arrays, which are far slower.
        return self.forward(np.array([[np.nanmedian(column) for column in self.y.T]]))[0]
