"""Closed-form null distributions of the smallest distance outside the subset.

Both treat it as the (m + 1)-th order statistic of n, and correct for the variance of a trimmed subset
(Riani, Atkinson and Cerioli, 2009). Arguments broadcast; the result is NaN where it is undefined.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fstensor._jit import Array


def trimmed_variance(fraction: Array | float, v: int) -> Array:
    """The variance of the central `fraction` of a standard normal sample in v dimensions (Tallis, 1963)."""
    half_cut = special.erfinv(fraction) ** 2 if v == 1 else special.gammaincinv(v / 2, fraction)
    return special.gammainc(v / 2 + 1, half_cut) / fraction


@dataclass(frozen=True)
class BoundaryDistribution:
    """For the deletion residual if v = 1, else for the Mahalanobis distance, with p terms in the mean."""

    p: int
    v: int

    def quantile(self, level: Array | float, m: Array, n: Array | int) -> Array:
        """The quantile at this `level`, for a subset of m of n units."""
        with np.errstate(all="ignore"):
            beyond = special.betaincinv(n - m, m + 1, 1 - np.asarray(level))
            dof = self._dof(m)
            share = special.betaincinv(dof / 2, self.v / 2, beyond)
            return np.sqrt(dof * (1 - share) / share * self._scale_factor(m, n))

    def tail(self, distance: Array, m: Array, n: Array | int) -> Array:
        """The probability of a larger distance."""
        with np.errstate(all="ignore"):
            dof = self._dof(m)
            share = dof / (dof + distance**2 / self._scale_factor(m, n))
            return special.betainc(n - m, m + 1, special.betainc(dof / 2, self.v / 2, share))

    def _dof(self, m: Array) -> Array:
        return np.where(m >= self.p + self.v, m - self.p - self.v + 1, np.nan)

    def _scale_factor(self, m: Array, n: Array | int) -> Array:
        """The squared distance over v·F, for F on v and `_dof` degrees of freedom."""
        consistency = trimmed_variance(np.where(m < n, m / n, np.nan), self.v)
        if self.v == 1:
            return 1 / consistency
        return (m + self.p) * (m - self.p) / (m * self._dof(m)) / consistency
