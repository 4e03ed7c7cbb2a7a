"""The chance that leaving out some set of units would help the fit as much as leaving out this one does."""

import numpy as np
from scipy import special

from fstensor.toolkit import Array

REMOTE_SHARES = (0.1, 0.25)
# A group that reaches to the k-th most remote unit counts as one of this many times k choices.
RANKS = 5


class Choices:
    """The ways to choose units from a design, of which `rows` are whitened."""

    def __init__(self, rows: Array) -> None:
        self.n, self.p = rows.shape
        reach = (rows**2).sum(axis=1).round(9)
        self._order = np.argsort(-reach, kind="stable")
        # For each unit, how many lie at least as far from the centre of the design.
        self._as_remote = self.n - np.searchsorted(np.sort(reach), reach)
        self._log_factorial = special.gammaln(np.arange(self.n + 1) + 1.0)

    def central(self) -> list[Array]:
        """Masks without the most remote units, where a tight group can capture any fit that it enters."""
        return [self._as_remote > share * self.n for share in REMOTE_SHARES]

    def log_ways(self, total: Array | int, chosen: Array | int) -> Array:
        table = self._log_factorial
        return table[total] - table[chosen] - table[total - chosen]

    def log_choices(self, outlier: Array) -> Array:
        """Of masks (..., n). Those that gather among the most remote units had fewer ways to be chosen."""
        n, among, ordered = self.n, self._as_remote[self._order], outlier[..., self._order]
        count, within = outlier.sum(axis=-1, keepdims=True), np.cumsum(ordered, axis=-1)[..., among - 1]
        # Where they are most of those units, their place in the design singles them out.
        singled_out = (2 * within >= among) & (among <= REMOTE_SHARES[-1] * n)
        inner = np.where(singled_out, 0.0, self.log_ways(among, within))
        gathered = np.log(among * RANKS) + inner + self.log_ways(n - among, count - within)
        least = gathered.min(axis=-1, where=ordered, initial=np.inf)
        return np.minimum(least, self.log_ways(n, count[..., 0]))


def discoveries(p_value: Array, rate: float) -> Array:
    """Along the last axis, by the rule of Benjamini and Hochberg (1995), and fewer than half."""
    n = p_value.shape[-1]
    ordered = np.sort(p_value)[..., : (n - 1) // 2 + 1]
    low, following = ordered[..., :-1], ordered[..., 1:]
    passed = (low <= rate * np.arange(1, ordered.shape[-1]) / n) & (low < following)
    return p_value <= low.max(axis=-1, keepdims=True, where=passed, initial=-1.0)
