"""Which units the bulk's own law cannot hold.

The normal rule does not serve: with small means the closest half of the counts are all zeros, and the next
unit is far off in any sample. So each unit is judged by its exact tail probability under a fit to the bulk.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array
from fstensor_models.glm.chance import Choices, discoveries
from fstensor_models.glm.fitted import GeneralisedFit
from fstensor_models.glm.fitting import Fits

# False discovery rates: of the outliers, and of the suspects that are kept out of the fit meanwhile.
FLAGGED, _SUSPECT = 0.008, 0.04
# An outlier must still have so small a p-value under the fit to all the other units.
_ODD = 0.01
# Bonferroni levels at which a set of outliers is preferred: to none, and to a smaller set.
_FIRST, _FURTHER = 0.005, 0.1
# In deviance, the further price of each unit left out, since trimming alone lowers the dispersion.
_PRICE = 3.0
_MOST_ROUNDS = 30
_TRIMMED = 0.8


class Rule:
    """`fit` takes a mask of units.

    The dispersion is `known` or else estimated, and that of `counts` is at least 1.
    """

    def __init__(
        self, fit: Callable[[Array], GeneralisedFit], choices: Choices, known: float | None, counts: bool
    ):
        self._fit, self._choices, self._known, self._counts = fit, choices, known, counts
        self._n, self._p = choices.n, choices.p
        self._seen: dict[bytes, Array] = {}

    def outliers(self, block: fs.Block, fits: Fits) -> Array:
        """From one search and its `fits` at every step."""
        everyone = np.ones(self._n, np.bool_)
        found = [self._settled(member, everyone) for member in self._beginnings(block, fits)]
        # A tight group at high leverage can hold a search from its start, or follow its mildest member in.
        found += [self._settled(central, central) for central in self._choices.central()]
        outlier = ~everyone
        for larger in sorted(
            {one.tobytes(): one for one in found if one.any()}.values(), key=np.count_nonzero
        ):
            if self._chance(larger, outlier) < (_FURTHER if outlier.any() else _FIRST):
                outlier = larger
        return outlier & (self._p_values(~outlier) < _ODD) if outlier.any() else outlier

    def _beginnings(self, block: fs.Block, fits: Fits) -> Iterator[Array]:
        n, late = self._n, block.m > min((self._n + self._p + 1) // 2, self._n - 1)
        steps = block.m[late]
        deviance, dof = fits.deviance[0, late], fits.dof[0, late]
        with np.errstate(all="ignore"):
            dispersion = self._known or np.maximum(deviance / dof, float(self._counts))
            costs = (n - self._p) * np.log(dispersion) + deviance / dispersion
        costs = np.where(np.isfinite(costs), costs, np.inf)
        costs += 2 * self._choices.log_ways(n, n - steps) + _PRICE * (n - steps)
        for m in sorted({steps[np.argmin(costs)], steps[np.argmax(steps >= _TRIMMED * n)], steps[-2:][0]}):
            yield block.at([m]).in_subset()[0, 0]

    def _settled(self, member: Array, eligible: Array) -> Array:
        """Fit, keep out the suspects and all who are not eligible, and repeat."""
        tried: set[bytes] = set()
        while member.tobytes() not in tried and len(tried) < _MOST_ROUNDS:
            tried.add(member.tobytes())
            p_value = self._p_values(member)
            member = eligible & ~discoveries(p_value, _SUSPECT)
        return discoveries(p_value, FLAGGED)

    def _fitted(self, member: Array) -> GeneralisedFit | None:
        try:
            return self._fit(member)
        except fs.InputError:
            return None

    def _p_values(self, member: Array) -> Array:
        """Units that have no fit say nothing against the others."""
        if (key := member.tobytes()) not in self._seen:
            fit = self._fitted(member)
            distance = np.nan_to_num(fit.standing().distance) if fit else np.zeros(self._n)
            self._seen[key] = 2 * special.ndtr(-distance)
        return self._seen[key]

    def _chance(self, larger: Array, smaller: Array) -> float:
        """That some set of its size would fit so much better, if each outlier has a mean of its own."""
        fit, other = self._fitted(~larger), self._fitted(~smaller)
        if fit is None or other is None:
            return 0.0 if fit else math.inf
        more = max(int(larger.sum() - smaller.sum()), 1) / 2
        with np.errstate(all="ignore"):
            if self._known:
                tail = special.gammaincc(more, max(other.deviance - fit.deviance, 0) / (2 * self._known))
            elif self._counts:
                ratio = np.exp(2 * (_log_likelihood(other) - _log_likelihood(fit)) / self._n)
                tail = special.betainc(fit.residual_dof / 2, more, min(ratio, 1.0))
            else:
                tail = special.betainc(fit.residual_dof / 2, more, min(fit.deviance / other.deviance, 1.0))
            ways = self._choices.log_choices(larger) - self._choices.log_choices(smaller)
            return float(np.exp(np.log(tail) + ways))


def _log_likelihood(fit: GeneralisedFit) -> float:
    """With the outliers at their own means. A deviance would not show how overdispersed small counts are."""
    spread, mean = fit.spread, np.where(fit.member, fit.mean, fit.fitter.family.held(fit.y))
    laws = [replace(spread, base=1.0, extra=spread.extra * share) for share in (1, 0.7, 0.4, 0.2, 0)]
    return max(law.log_likelihood(fit.y, mean, fit.fitter.weights) for law in laws)
