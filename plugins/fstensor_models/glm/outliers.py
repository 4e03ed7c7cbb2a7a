"""Which units the bulk's own law cannot hold.

The normal rule does not serve: with small means the closest half of the counts are all zeros, and the next
unit is far off in any sample. So each unit is judged by its exact tail probability under a fit to the bulk.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array
from fstensor_models.glm.fitted import GeneralisedFit
from fstensor_models.glm.fitting import Fits

# False discovery rates: of the outliers, and of the suspects that are kept out of the fit meanwhile.
_FLAGGED, _SUSPECT = 0.008, 0.04
# In deviance, the further price of each unit outside a subset, since trimming alone lowers the dispersion.
_PRICE = 3.0
_REMOTE_SHARES = (0.1, 0.25)
_MOST_ROUNDS = 30
_TRIMMED = 0.8


class Rule:
    """`fit` takes a mask of units, and `rows` are the whitened design.

    The dispersion is `known`, or else is estimated and is at least `least`.
    """

    def __init__(
        self, fit: Callable[[Array], GeneralisedFit], rows: Array, known: float | None, least: float
    ):
        self._fit, self._known, self._least = fit, known, least
        self._n, self._p = rows.shape
        reach = (rows**2).sum(axis=1).round(9)
        # For each unit, how many lie at least as far from the centre of the design.
        self._as_remote = self._n - np.searchsorted(np.sort(reach), reach)
        self._seen: dict[bytes, tuple[Array, float, int]] = {}

    def outliers(self, block: fs.Block, fits: Fits) -> Array:
        """From one search and its `fits` at every step."""
        everyone = np.ones(self._n, np.bool_)
        found = [self._settled(member, everyone) for member in self._beginnings(block, fits)]
        # A tight group at high leverage can hold a search from its start, or follow its mildest member in.
        for share in _REMOTE_SHARES:
            central = self._as_remote > share * self._n
            found.append(self._settled(central, central))
        found = [outlier for outlier in found if outlier.any()]
        return min([~everyone, *found], key=self._cost) if found else ~everyone

    def _beginnings(self, block: fs.Block, fits: Fits) -> Iterator[Array]:
        n, late = self._n, block.m > min((self._n + self._p + 1) // 2, self._n - 1)
        steps = block.m[late]
        costs = self._misfit(fits.deviance[0, late], fits.dof[0, late], n - steps)
        costs += 2 * _log_ways(n, n - steps) + _PRICE * (n - steps)
        for m in sorted({steps[np.argmin(costs)], steps[np.argmax(steps >= _TRIMMED * n)], steps[-2:][0]}):
            yield block.at([m]).in_subset()[0, 0]

    def _settled(self, member: Array, eligible: Array) -> Array:
        """Fit, keep out the suspects and all who are not eligible, and repeat."""
        tried: set[bytes] = set()
        while member.tobytes() not in tried and len(tried) < _MOST_ROUNDS:
            tried.add(member.tobytes())
            p_value = self._examined(member)[0]
            member = eligible & ~_discoveries(p_value, _SUSPECT)
        return _discoveries(p_value, _FLAGGED)

    def _examined(self, member: Array) -> tuple[Array, float, int]:
        """Each unit's p-value, and the deviance with its degrees of freedom."""
        if (key := member.tobytes()) not in self._seen:
            try:
                fit = self._fit(member)
                p_value = 2 * special.ndtr(-np.nan_to_num(fit.standing().distance))
                self._seen[key] = p_value, fit.deviance, fit.residual_dof
            except fs.InputError:  # these units have no fit, and so say nothing against the others
                self._seen[key] = np.ones(self._n), np.inf, 1
        return self._seen[key]

    def _cost(self, outlier: Array) -> float:
        """The extended BIC (Chen and Chen, 2008) of the model that gives each outlier a mean of its own.

        Outliers that gather among the most remote units could have been chosen in fewer ways.
        """
        n, among = self._n, np.sort(self._as_remote[outlier])
        count, within = len(among), np.searchsorted(among, among, side="right")
        gathered = math.log(n) + _log_ways(among, within) + _log_ways(n - among, count - within)
        ways = gathered.min(initial=_log_ways(n, count))
        return float(self._misfit(*self._examined(~outlier)[1:], count) + 2 * ways)

    def _misfit(self, deviance: Array | float, dof: Array | int, left_out: Array | int) -> Array:
        with np.errstate(all="ignore"):
            dispersion = self._known or np.maximum(np.divide(deviance, dof), self._least)
            misfit = (dof + left_out) * np.log(dispersion) + deviance / dispersion
        return np.where(np.isfinite(misfit), misfit, np.inf)


def _log_ways(total: Array | int, chosen: Array | int) -> Array:
    return special.gammaln(total + 1) - special.gammaln(chosen + 1) - special.gammaln(total - chosen + 1)


def _discoveries(p_value: Array, rate: float) -> Array:
    """By the rule of Benjamini and Hochberg (1995), and fewer than half."""
    n = len(p_value)
    ordered = np.sort(p_value)[: (n - 1) // 2 + 1]
    passed = (ordered[:-1] <= rate * np.arange(1, len(ordered)) / n) & (ordered[:-1] < ordered[1:])
    return p_value <= ordered[:-1][passed].max(initial=-1.0)
