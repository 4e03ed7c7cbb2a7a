"""Which units the bulk's own law cannot hold.

The normal rule does not serve: with small means the closest half of the counts are all zeros, and the next
unit is far off in any sample. So each unit is judged by its exact tail probability under a fit to the bulk.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array
from fstensor_models.glm.fitted import GeneralisedFit
from fstensor_models.glm.fitting import Fits

# False discovery rates: of the outliers, and of the suspects that are kept out of the fit meanwhile.
_FLAGGED, _SUSPECT = 0.008, 0.04
# Each unit left out costs this much deviance, beside twice the log of the ways to choose them.
_PRICE = 3.0
_MOST_ROUNDS = 30
_TRIMMED = 0.8


class Rule:
    """`fit` takes a mask of units. Where the dispersion is estimated, it is at least `least_dispersion`."""

    def __init__(
        self, fit: Callable[[Array], GeneralisedFit], known: float | None, least_dispersion: float
    ) -> None:
        self._fit, self._known, self._least = fit, known, least_dispersion
        self._seen: dict[bytes, tuple[Array, float, int]] = {}

    def outliers(self, block: fs.Block, fits: Fits, rows: Array) -> Array:
        """From one search, its `fits` at every step, and the whitened design."""
        found = [self._settled(member) for member in self._beginnings(block, fits, rows)]
        return min([np.zeros(len(rows), np.bool_), *filter(np.any, found)], key=self._cost_of)

    def _beginnings(self, block: fs.Block, fits: Fits, rows: Array) -> Iterator[Array]:
        n, p = rows.shape
        late = block.m >= min((n + p + 1) // 2 + 1, n)
        costs = self._cost(fits.deviance[0, late], fits.dof[0, late], n - block.m[late], n)
        steps = block.m[late]
        for m in {steps[np.argmin(costs)], steps[np.argmax(steps >= _TRIMMED * n)], steps[-2:][0]}:
            yield block.at([m]).in_subset()[0, 0]
        # A tight group at high leverage can hold the search from its start.
        reach = (rows**2).sum(axis=1).round(9)
        yield reach <= np.quantile(reach, _TRIMMED, method="higher")

    def _settled(self, member: Array) -> Array:
        """Fit, keep out the suspects, and repeat."""
        tried = set()
        while member.tobytes() not in tried and len(tried) < _MOST_ROUNDS:
            tried.add(member.tobytes())
            p_value = self._examined(member)[0]
            member = ~_discoveries(p_value, _SUSPECT)
        return _discoveries(p_value, _FLAGGED)

    def _examined(self, member: Array) -> tuple[Array, float, int]:
        """Each unit's p-value, and the deviance with its degrees of freedom."""
        if (key := member.tobytes()) not in self._seen:
            try:
                fit = self._fit(member)
                p_value = 2 * special.ndtr(-np.nan_to_num(fit.standing().distance))
                self._seen[key] = p_value, fit.deviance, fit.residual_dof
            except fs.InputError:  # these units have no fit, and so say nothing against the others
                self._seen[key] = np.ones(len(member)), np.inf, 1
        return self._seen[key]

    def _cost_of(self, outlier: Array) -> float:
        return float(self._cost(*self._examined(~outlier)[1:], outlier.sum(), len(outlier)))

    def _cost(self, deviance: Array | float, dof: Array | int, left_out: Array, n: int) -> Array:
        """The extended BIC (Chen and Chen, 2008) of the model that gives each unit left out its own mean."""
        ways = -special.betaln(left_out + 1, n - left_out + 1)
        with np.errstate(all="ignore"):
            dispersion = self._known or np.maximum(np.divide(deviance, dof), self._least)
            cost = (
                (dof + left_out) * np.log(dispersion) + deviance / dispersion + 2 * ways + _PRICE * left_out
            )
        return np.where(np.isfinite(cost), cost, np.inf)


def _discoveries(p_value: Array, rate: float) -> Array:
    """By the rule of Benjamini and Hochberg (1995), and fewer than half."""
    n = len(p_value)
    ordered = np.sort(p_value)[: (n - 1) // 2 + 1]
    passed = (ordered[:-1] <= rate * np.arange(1, len(ordered)) / n) & (ordered[:-1] < ordered[1:])
    return p_value <= ordered[:-1][passed].max(initial=-1.0)
