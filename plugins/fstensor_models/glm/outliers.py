"""The outlier rule of the generalised linear models.

The normal rule does not serve: with small means the closest half of the counts are all zeros, and the next
unit is far off in any sample. So each unit is judged by its exact tail probability under a fit to the bulk,
and a set of outliers is accepted only if leaving it out lowers the deviance beyond a Bonferroni bound.

- `SetCounts` gives that bound's multiplicity: the number of sets that might have been left out instead.
- `signals` is a quick screen of a block of searches. Only those with a signal go on to the rule.
- `OutlierRule` is the rule itself, for one search.
- `mislabelled` finds what the rule cannot: a group of 0/1 responses, none of which is unlikely alone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

import fstensor as fs
from fstensor.toolkit import Array
from fstensor_models.glm.fitted import GeneralisedFit
from fstensor_models.glm.fitting import Fits, Fitter, OrthonormalDesign
from fstensor_models.glm.kernels import replay

# The shares of the units, by leverage, that the central fits leave out.
_REMOTE_SHARES = (0.1, 0.25)
# A group that reaches to the k-th most remote unit counts as one of this many times k choices.
_CHOICES_PER_RANK = 5

# The screen's level, and the false discovery rates at which units far from a central fit make a set for it.
_SIGNAL_LEVEL = 0.01
_SIGNAL_RATES = (0.05, 0.005)

# False discovery rates: of the outliers, and of the suspects that are kept out of the fit meanwhile.
_OUTLIER_RATE = 0.008
_SUSPECT_RATE = 0.04
# An outlier must still have so small a p-value under the fit to the bulk.
_UNIT_LEVEL = 0.01
# Bonferroni levels at which a set of outliers is preferred: to none, and to a smaller set.
_FIRST_SET_LEVEL = 0.005
_FURTHER_SET_LEVEL = 0.1
# In deviance, the further penalty for each unit left out, since trimming alone lowers the dispersion.
_TRIMMING_PENALTY = 3.0
_MOST_ROUNDS = 30
# One of the rule's starting subsets holds this share of the units.
_STARTING_SHARE = 0.8

_MISLABELLED_LEVEL = 0.005
# An outcome is contrary if the central fit gives it less than this probability.
_CONTRARY = 0.25
SMALLEST_GROUP = 3
# As shares of the way out to a group: the gap before it, and then its own stretch, which is twice as long.
_STRETCHES = (0.6, 0.8, 1.2)


class SetCounts:
    """The number of ways to choose a set of units from a design, whose `rows` (n, p) are whitened."""

    def __init__(self, rows: Array) -> None:
        self.n, self.p = rows.shape
        leverage = (rows**2).sum(axis=1).round(9)
        self._order = np.argsort(-leverage, kind="stable")
        # For each unit, how many lie at least as far from the centre of the design.
        self._as_remote = self.n - np.searchsorted(np.sort(leverage), leverage)
        self._log_factorial = special.gammaln(np.arange(self.n + 1) + 1.0)

    def central(self) -> list[Array]:
        """Masks without the leverage points, among which a tight group can mask itself in any fit."""
        return [self._as_remote > share * self.n for share in _REMOTE_SHARES]

    def log_binomial(self, total: Array | int, chosen: Array | int) -> Array:
        table = self._log_factorial
        return table[total] - table[chosen] - table[total - chosen]

    def log_multiplicity(self, outlier: Array) -> Array:
        """Of masks (..., n). Those that gather among the most remote units had fewer ways to be chosen."""
        n = self.n
        among = self._as_remote[self._order]
        ordered = outlier[..., self._order]
        count = outlier.sum(axis=-1, keepdims=True)
        within = np.cumsum(ordered, axis=-1)[..., among - 1]
        # Where they are most of those units, their place in the design singles them out.
        singled_out = (2 * within >= among) & (among <= _REMOTE_SHARES[-1] * n)
        inner = np.where(singled_out, 0.0, self.log_binomial(among, within))
        gathered = np.log(among * _CHOICES_PER_RANK) + inner + self.log_binomial(n - among, count - within)
        least = gathered.min(axis=-1, where=ordered, initial=np.inf)
        return np.minimum(least, self.log_binomial(n, count[..., 0]))


def _discoveries(p_value: Array, rate: float) -> Array:
    """Along the last axis, by the rule of Benjamini and Hochberg (1995), and fewer than half."""
    n = p_value.shape[-1]
    ordered = np.sort(p_value)[..., : (n - 1) // 2 + 1]
    low = ordered[..., :-1]
    following = ordered[..., 1:]
    passed = (low <= rate * np.arange(1, ordered.shape[-1]) / n) & (low < following)
    return p_value <= low.max(axis=-1, keepdims=True, where=passed, initial=-1.0)


def signals(fitter: Fitter, set_counts: SetCounts, block: fs.Block, known: float | None) -> Array:
    """A mask (search,): whether a set that is quick to find passes the rule's test at a laxer level.

    The dispersion is `known`, or else estimated. That of counts is taken as 1, at which a set gains most.
    """
    y = block.y[..., 0]
    n = set_counts.n
    half = (n + set_counts.p) // 2
    late = block.steps[block.steps > half]
    if len(late) < max(n - half, 2):  # long steps pass over most sets
        return np.ones(len(y), np.bool_)
    fits = fitter.replay(y, block.at(late).searches)
    whole = fits.deviance[:, -1:]
    are_counts = fitter.has_counts(y)[:, None]

    def log_p_value(rows: Array | slice, deviance: Array, dof: Array, count: Array) -> Array:
        """Of the fall to `deviance` when `count` units are left out of these searches."""
        gain = np.maximum(whole[rows] - deviance, 0)
        if known:
            return np.log(special.gammaincc(count / 2, gain / (2 * known)))
        ratio = np.where(are_counts[rows], np.exp(-gain / n), 1 - gain / whole[rows])
        return np.log(special.betainc(dof / 2, count / 2, ratio))

    with np.errstate(all="ignore"):
        left_out = n - late[:-1]
        log_p = log_p_value(slice(None), fits.deviance[:, :-1], fits.dof[:, :-1], left_out)
        signal = np.asarray(_is_signal(log_p + set_counts.log_binomial(n, left_out)).any(axis=1))
        for central in set_counts.central():
            rows = np.flatnonzero(~signal)
            if not rows.size or central.sum() <= set_counts.p:
                continue
            p_value = _rough_p_values(fitter, y[rows], central, known, are_counts[rows])
            previous = np.zeros(n, np.bool_)
            for rate in _SIGNAL_RATES:
                sets = _discoveries(p_value, rate)
                new = sets.any(axis=1) & (sets != previous).any(axis=1)
                previous = sets
                deviance, dof = fitter.deviances(y[rows[new]], ~sets[new])
                sizes = sets[new].sum(axis=1, keepdims=True)
                log_p = log_p_value(rows[new], deviance[:, None], dof[:, None], sizes)
                signal[rows[new]] |= _is_signal(log_p[:, 0] + set_counts.log_multiplicity(sets[new]))
    return signal


def _is_signal(log_p_value: Array) -> Array:
    """NaN is a signal too, so that the rule itself decides."""
    return ~(log_p_value >= np.log(_SIGNAL_LEVEL))


def _rough_p_values(fitter: Fitter, y: Array, member: Array, known: float | None, are_counts: Array) -> Array:
    """From the deviance residuals of a fit to the members. A unit to which the link gives no mean has 0."""
    fits = fitter.fit_subsets(y, np.tile(np.flatnonzero(member), (len(y), 1)), replay.RESIDUALS)
    dispersion = known or np.where(are_counts, 1.0, fits.deviance / fits.dof)
    return np.nan_to_num(2 * special.ndtr(-np.abs(fits.values[:, 0]) / np.sqrt(dispersion)))


class OutlierRule:
    """Finds candidate sets of outliers from several starting subsets, and tests them in order of size.

    Args:
        fit: Fits the model to a mask of units.
        set_counts: Of the design.
        known: The dispersion, or None if it is estimated.
        are_counts: Whether the responses are counts, whose estimated dispersion is at least 1.
    """

    def __init__(
        self,
        fit: Callable[[Array], GeneralisedFit],
        set_counts: SetCounts,
        known: float | None,
        are_counts: bool,
    ) -> None:
        self._fit = fit
        self._set_counts = set_counts
        self._known = known
        self._are_counts = are_counts
        self._n = set_counts.n
        self._p = set_counts.p
        self._p_values_by_subset: dict[bytes, Array] = {}

    def outliers(self, block: fs.Block, fits: Fits) -> Array:
        """A mask (n,), from one search and its `fits` at every step."""
        everyone = np.ones(self._n, np.bool_)
        candidates = [self._candidate(member, everyone) for member in self._starting_subsets(block, fits)]
        # A tight group at high leverage can hold a search from its start, or follow its mildest member in.
        candidates += [self._candidate(central, central) for central in self._set_counts.central()]
        distinct = {candidate.tobytes(): candidate for candidate in candidates if candidate.any()}
        outlier = ~everyone
        for larger in sorted(distinct.values(), key=np.count_nonzero):
            level = _FURTHER_SET_LEVEL if outlier.any() else _FIRST_SET_LEVEL
            if self._bonferroni_p_value(larger, outlier) < level:
                outlier = larger
        return outlier & (self._p_values(~outlier) < _UNIT_LEVEL) if outlier.any() else outlier

    def _starting_subsets(self, block: fs.Block, fits: Fits) -> Iterator[Array]:
        """The subsets of least penalised deviance, of a fixed share, and of the last step but one."""
        n = self._n
        late = block.m > min((n + self._p + 1) // 2, n - 1)
        steps = block.m[late]
        deviance = fits.deviance[0, late]
        with np.errstate(all="ignore"):
            dispersion = self._known or np.maximum(deviance / fits.dof[0, late], float(self._are_counts))
            costs = (n - self._p) * np.log(dispersion) + deviance / dispersion
        costs = np.where(np.isfinite(costs), costs, np.inf)
        costs += 2 * self._set_counts.log_binomial(n, n - steps) + _TRIMMING_PENALTY * (n - steps)
        chosen = {steps[np.argmin(costs)], steps[np.argmax(steps >= _STARTING_SHARE * n)], steps[-2:][0]}
        for m in sorted(chosen):
            yield block.at([m]).in_subset()[0, 0]

    def _candidate(self, member: Array, eligible: Array) -> Array:
        """Fit, keep out the suspects and all who are not eligible, and repeat. It gives the last outliers."""
        tried: set[bytes] = set()
        while member.tobytes() not in tried and len(tried) < _MOST_ROUNDS:
            tried.add(member.tobytes())
            p_value = self._p_values(member)
            member = eligible & ~_discoveries(p_value, _SUSPECT_RATE)
        return _discoveries(p_value, _OUTLIER_RATE)

    def _fitted(self, member: Array) -> GeneralisedFit | None:
        try:
            return self._fit(member)
        except fs.InputError:
            return None

    def _p_values(self, member: Array) -> Array:
        """Of all units under the fit to the members. Members that have no fit say nothing against others."""
        key = member.tobytes()
        if key not in self._p_values_by_subset:
            fit = self._fitted(member)
            distance = np.nan_to_num(fit.standing().distance) if fit else np.zeros(self._n)
            self._p_values_by_subset[key] = 2 * special.ndtr(-distance)
        return self._p_values_by_subset[key]

    def _bonferroni_p_value(self, larger: Array, smaller: Array) -> float:
        """Of the `larger` set of outliers against the `smaller`, if each outlier has a mean of its own."""
        fit = self._fitted(~larger)
        other = self._fitted(~smaller)
        if fit is None or other is None:
            return 0.0 if fit else math.inf
        half_dof = max(int(larger.sum() - smaller.sum()), 1) / 2
        with np.errstate(all="ignore"):
            if self._known:
                tail = special.gammaincc(half_dof, max(other.deviance - fit.deviance, 0) / (2 * self._known))
            else:
                if self._are_counts:
                    ratio = np.exp(2 * (_count_log_likelihood(other) - _count_log_likelihood(fit)) / self._n)
                else:
                    ratio = np.divide(fit.deviance, other.deviance)
                tail = special.betainc(fit.residual_dof / 2, half_dof, min(ratio, 1.0))
            log_sets = self._set_counts.log_multiplicity(larger) - self._set_counts.log_multiplicity(smaller)
            return float(np.exp(np.log(tail) + log_sets))


def _count_log_likelihood(fit: GeneralisedFit) -> float:
    """With the outliers at their own means. A deviance would not show how overdispersed small counts are."""
    estimated = fit.distribution
    mean = np.where(fit.member, fit.mean, fit.fitter.family.held(fit.y))
    grid = [replace(estimated, base=1.0, extra=estimated.extra * share) for share in (1, 0.7, 0.4, 0.2, 0)]
    return max(distribution.log_likelihood(fit.y, mean, fit.fitter.weights) for distribution in grid)


def mislabelled(fitter: Fitter, set_counts: SetCounts, y: Array) -> Array:
    """Masks (search, n) of groups of 0/1 responses at high leverage that all contradict the fit to the rest.

    The remote units are ranked by a fit to the central ones, which owes nothing to their outcomes. Among the
    first j on either side, the probability that just these c are contrary is at most about exp(−gain/2), for
    the gain in deviance from leaving them out. A missing curve or interaction also gives such a group, but
    one that merges into the other units, so a group must also lie apart in the design.
    """
    groups = _contrary_groups(fitter, set_counts, y)
    for search in np.flatnonzero(groups.any(axis=1)):
        groups[search] &= _lies_apart(fitter.basis.rows, groups[search])
    return groups


def _lies_apart(rows: Array, group: Array) -> bool:
    """Whether the units thin out before the group, on the line that best tells it from the others."""
    rows = rows - rows[~group].mean(axis=0)
    others = rows[~group]
    scatter = others.T @ others / len(others) + 1e-6 * np.eye(rows.shape[1])
    along = rows @ np.linalg.solve(scatter, rows[group].mean(axis=0))
    stretch = np.searchsorted(np.multiply(_STRETCHES, np.median(along[group])), along)
    in_gap = (stretch == 1).sum()
    in_group = (stretch[group] == 2).sum()
    return bool(in_group >= max(3 * in_gap, SMALLEST_GROUP))


def _contrary_groups(fitter: Fitter, set_counts: SetCounts, y: Array) -> Array:
    """Masks (search, n): the most significant group of each search, if it has one."""
    n = set_counts.n
    p = set_counts.p
    groups = np.zeros(y.shape, np.bool_)
    least_log_p = np.full(len(y), np.log(_MISLABELLED_LEVEL))
    whitened = replace(fitter, basis=OrthonormalDesign(fitter.basis.rows, np.eye(p)))
    for central in set_counts.central():
        remote = np.flatnonzero(~central)
        if central.sum() <= p or remote.size < SMALLEST_GROUP:
            continue
        fits = whitened.fit_subsets(y, np.tile(np.flatnonzero(central), (len(y), 1)), replay.ESTIMATES)
        eta = fitter.offset[remote] + np.einsum("sc,ic->si", fits.values[:, 0, :p], fitter.basis.rows[remote])
        for outcome in (0, 1):
            probability = fitter.link.mean(eta) if outcome else 1 - fitter.link.mean(eta)
            contrary = (y[:, remote] == outcome) & (probability < _CONTRARY)
            group, log_sets, bound = _best_group(set_counts, eta if outcome else -eta, contrary, probability)
            rows = np.flatnonzero(bound < least_log_p)  # the refit can only lower the gain
            sets = np.zeros((len(rows), n), np.bool_)
            sets[:, remote] = group[rows]
            gain = fitter.deviances(y[rows], np.ones_like(sets))[0] - fitter.deviances(y[rows], ~sets)[0]
            log_p = log_sets[rows] - gain / 2
            better = log_p < least_log_p[rows]
            groups[rows[better]] = sets[better]
            least_log_p[rows[better]] = log_p[better]
    return groups


def _best_group(
    set_counts: SetCounts, key: Array, contrary: Array, probability: Array
) -> tuple[Array, Array, Array]:
    """The contrary units up to the best cut in `key`. The arrays are (search, remote unit).

    Returns:
        Their mask; the logarithm of their multiplicity; and a lower bound on that of their p-value.
    """
    key = key.round(8)
    order = np.argsort(key, axis=1)
    ordered_key = np.take_along_axis(key, order, 1)
    ordered_contrary = np.take_along_axis(contrary, order, 1)
    factors = np.where(ordered_contrary, np.maximum(np.take_along_axis(probability, order, 1), 1e-16), 1)
    rank = np.arange(1, key.shape[1] + 1)
    count = np.cumsum(ordered_contrary, axis=1)
    log_sets = np.log(_CHOICES_PER_RANK * rank) + set_counts.log_binomial(rank, count)
    bound = log_sets + np.cumsum(np.log(factors), axis=1)
    ends = np.diff(ordered_key, axis=1, append=np.inf) > 0  # tied units count together
    bound = np.where(ends & (count >= SMALLEST_GROUP), bound, np.inf)
    best = np.arange(len(key)), bound.argmin(axis=1)
    return contrary & (key <= ordered_key[best][:, None]), log_sets[best], bound[best]
