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
_REMOTE_SHARES = (0.1, 0.25)
# A group that reaches to the k-th most remote unit counts as one of this many times k choices.
_RANKS = 5
_MOST_ROUNDS = 30
_TRIMMED = 0.8


class Rule:
    """`fit` takes a mask of units, and `rows` are the whitened design.

    The dispersion is `known` or else estimated, and that of `counts` is at least 1.
    """

    def __init__(
        self, fit: Callable[[Array], GeneralisedFit], rows: Array, known: float | None, counts: bool
    ):
        self._fit, self._known, self._counts = fit, known, counts
        self._n, self._p = rows.shape
        reach = (rows**2).sum(axis=1).round(9)
        # For each unit, how many lie at least as far from the centre of the design.
        self._as_remote = self._n - np.searchsorted(np.sort(reach), reach)
        self._seen: dict[bytes, Array] = {}

    def outliers(self, block: fs.Block, fits: Fits) -> Array:
        """From one search and its `fits` at every step."""
        everyone = np.ones(self._n, np.bool_)
        found = [self._settled(member, everyone) for member in self._beginnings(block, fits)]
        # A tight group at high leverage can hold a search from its start, or follow its mildest member in.
        for share in _REMOTE_SHARES:
            central = self._as_remote > share * self._n
            found.append(self._settled(central, central))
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
        costs = (
            np.where(np.isfinite(costs), costs, np.inf) + 2 * _log_ways(n, n - steps) + _PRICE * (n - steps)
        )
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
            return float(np.exp(np.log(tail) + self._log_choices(larger) - self._log_choices(smaller)))

    def _log_choices(self, outlier: Array) -> float:
        """Outliers that gather among the most remote units could have been chosen in fewer ways."""
        n, among = self._n, np.sort(self._as_remote[outlier])
        count, within = len(among), np.searchsorted(among, among, side="right")
        # Where they are most of those units, their place in the design singles them out.
        inner = np.where(
            (2 * within >= among) & (among <= _REMOTE_SHARES[-1] * n), 0.0, _log_ways(among, within)
        )
        gathered = np.log(among * _RANKS) + inner + _log_ways(n - among, count - within)
        return float(gathered.min(initial=_log_ways(n, count)))


def _log_likelihood(fit: GeneralisedFit) -> float:
    """With the outliers at their own means. A deviance would not show how overdispersed small counts are."""
    spread, mean = fit.spread, np.where(fit.member, fit.mean, fit.fitter.family.held(fit.y))
    laws = [replace(spread, base=1.0, extra=spread.extra * share) for share in (1, 0.7, 0.4, 0.2, 0)]
    return max(law.log_likelihood(fit.y, mean, fit.fitter.weights) for law in laws)


def _log_ways(total: Array | int, chosen: Array | int) -> Array:
    return special.gammaln(total + 1) - special.gammaln(chosen + 1) - special.gammaln(total - chosen + 1)


def discoveries(p_value: Array, rate: float) -> Array:
    """By the rule of Benjamini and Hochberg (1995), and fewer than half."""
    n = len(p_value)
    ordered = np.sort(p_value)[: (n - 1) // 2 + 1]
    passed = (ordered[:-1] <= rate * np.arange(1, len(ordered)) / n) & (ordered[:-1] < ordered[1:])
    return p_value <= ordered[:-1][passed].max(initial=-1.0)
