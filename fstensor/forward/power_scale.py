"""Moving responses to the scale of one λ and back, for fitted models and their predictions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fstensor._jit import Array
from fstensor.forward.problem import Problem

# The smearing estimate averages over at most this many errors, and this many values at a time.
_MOST_ERRORS, _MOST_VALUES = 2000, 2**21


@dataclass(frozen=True)
class PowerScale:
    """Values z (..., response) are those of unweighted `Problem.transformed`, and keep their digits.

    The reported scale is `gain`·z + `offset`. At λ = 1 every real number has its place on the scale.
    """

    problem: Problem
    lam: Array

    @cached_property
    def gain(self) -> Array:
        return self.problem.reported(self.lam)[0]

    @cached_property
    def offset(self) -> Array:
        return self.problem.reported(self.lam)[1]

    def forward(self, y: Array) -> Array:
        """z of y (unit, response); NaN where the power cannot take a value."""
        z, sizes = np.empty(y.shape), self.problem.sizes(self.lam)[0]
        for j, (scale, power) in enumerate(zip(self.problem.scales, self.lam, strict=True)):
            if power == 1:
                z[:, j] = (y[:, j] - self.offset[j]) / self.gain[j]
                continue
            taken = np.isfinite(y[:, j]) & ((y[:, j] > 0) | np.isfinite(scale.kink))
            z[:, j] = np.nan
            z[taken, j] = scale.terms(scale.logs(y[taken, j]), power)[0] / sizes[j]
        return z

    def back(self, z: Array) -> Array:
        """y of z. A value with no inverse gives the end of the range that it lies beyond: 0 or ±inf."""
        y = self.problem.invert(z, self.lam)
        positive = [not np.isfinite(scale.kink) for scale in self.problem.scales]
        ends = np.where(z > self._middle, np.inf, np.where(positive, 0.0, -np.inf))
        y = np.where(np.isnan(y) & ~np.isnan(z), ends, y)
        return np.where(self.lam == 1, self.gain * z + self.offset, y)

    def smeared(self, centre: Array, errors: Array, spread: Array | float = 1.0) -> Array:
        """The mean (unit, response) of y about each `centre`, by Duan's (1983) smearing estimate.

        `errors` (count, response) are multiplied by each unit's `spread`. Those that would carry y to
        infinity are left out.
        """
        if len(errors) > _MOST_ERRORS:
            edges = np.arange(_MOST_ERRORS + 1) * len(errors) // _MOST_ERRORS
            shares = np.diff(edges)[:, None]
            errors = np.add.reduceat(np.sort(errors, axis=0), edges[:-1]) / shares
        else:
            shares = np.ones((len(errors), 1), dtype=np.int64)
        mean, spread = self.back(centre), np.broadcast_to(spread, centre.shape)
        length = max(1, _MOST_VALUES // errors.size)
        for first in range(0, len(centre) if (self.lam != 1).any() else 0, length):
            part = slice(first, first + length)
            y = self.back(centre[part, None] + spread[part, None] * errors)
            weight = np.isfinite(y) * shares
            with np.errstate(invalid="ignore"):
                smeared = (np.where(weight, y, 0.0) * weight).sum(axis=1) / weight.sum(axis=1)
            mean[part] = np.where((self.lam == 1) | np.isinf(mean[part]), mean[part], smeared)
        return mean

    @cached_property
    def _middle(self) -> Array:
        return self.forward(np.median(self.problem.y, axis=0, keepdims=True))[0]
