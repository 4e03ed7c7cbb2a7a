"""How many components the mixture has, and which of them form one cluster."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np

from fstensor._jit import Array
from fstensor.inference.clustering.mixture import FINE, MixtureFit, Sample, expectation, fit_mixture
from fstensor.inference.clustering.peaks import likeness
from fstensor.inference.clustering.settings import SETTINGS

_SCORE = attrgetter("score")
# The log-odds at which a ridgeline is evaluated, for two components of one size.
_RIDGE = np.linspace(-8, 8, 201)


def best_mixture(sample: Sample, central: Array, subsets: Array) -> MixtureFit:
    """Add components while the score rises, choose the tails, and then remove any that no longer pay.

    `central` (n,) masks the units that are not gross errors, and `subsets` (peak, n) those at the peaks.
    """
    dof = SETTINGS.search_dof
    only_noise = np.ones((1, len(central)))
    firsts = [_with_component(only_noise, subset) for subset in (central, *subsets[: SETTINGS.peaks_tried])]
    best = fit = _best_of(sample, firsts, dof)
    failures = 0
    while failures < SETTINGS.patience and fit.k < SETTINGS.most_components:
        fit = _best_of(sample, [*_additions(sample, fit, subsets), *_splits(sample, fit)], dof)
        if fit.score > best.score + SETTINGS.least_gain:
            best = fit
            failures = 0
        else:
            failures += 1
    best = max((fit_mixture(sample, best.posterior, dof) for dof in SETTINGS.degrees_of_freedom), key=_SCORE)
    while best.k > 1:
        removals = [expectation(sample, best.mixture.without(j)).posterior for j in range(best.k)]
        fit = _best_of(sample, removals, best.mixture.dof)
        if fit.score <= best.score:
            break
        best = fit
    return fit_mixture(sample, best.posterior, best.mixture.dof, tolerance=FINE)


def _best_of(sample: Sample, starts: Iterable[Array], dof: float) -> MixtureFit:
    """Each start holds probabilities (k + 1, n). Only the most promising are run to convergence."""
    trials = [fit_mixture(sample, posterior, dof, SETTINGS.trial_passes) for posterior in starts]
    finalists = sorted(trials, key=_SCORE, reverse=True)[: SETTINGS.finalists]
    return max((fit_mixture(sample, fit.posterior, dof) for fit in finalists), key=_SCORE)


def _with_component(posterior: Array, subset: Array) -> Array:
    return np.vstack([subset, posterior * ~subset])


def _additions(sample: Sample, fit: MixtureFit, subsets: Array) -> Iterator[Array]:
    """Starts with a further component: the likeliest peaks that are not yet components, and the noise."""
    is_new = likeness(subsets, fit.posterior[:-1]).max(axis=1) < SETTINGS.same_subset
    starts = [_with_component(fit.posterior, subset) for subset in subsets[is_new]]
    starts.sort(key=lambda start: -fit_mixture(sample, start, fit.mixture.dof, passes=1).log_likelihood)
    yield from starts[: SETTINGS.peaks_tried]
    yield _with_component(fit.posterior, fit.posterior[-1] > 0.5)


def _splits(sample: Sample, fit: MixtureFit) -> Iterator[Array]:
    """Starts with one component cut in two, since groups that overlap give no peak.

    The cuts are across its first principal axes, and across the direction of least kurtosis.
    """
    mixture = fit.mixture
    for j, weights in enumerate(fit.posterior[:-1]):
        residual = sample.z - mixture.coef[j] @ sample.X
        covariance = (weights * residual) @ residual.T / weights.sum() + 1e-6 * mixture.covariance[j]
        deviations = np.sqrt(np.diagonal(covariance))[:, None]
        variances, axes = np.linalg.eigh(covariance / deviations / deviations.T)
        scores = (axes / np.sqrt(variances.clip(1e-12))).T @ (residual / deviations)
        cuts = list(scores[::-1][: SETTINGS.split_axes])
        if len(scores) > 1:
            fourth_moments = (scores * weights * (scores**2).sum(axis=0)) @ scores.T
            cuts.append(np.linalg.eigh(fourth_moments)[1][:, 0] @ scores)
        others = np.delete(fit.posterior, j, axis=0)
        for values in cuts:
            yield np.vstack([weights * (values > 0), weights * (values <= 0), others])


def modes(sample: Sample, fit: MixtureFit) -> Array:
    """For each component (k,), the highest component of its cluster.

    A skewed or flat group needs several components, but has no valley between them (Hennig, 2010). Each
    joins only one higher component, so that a low and wide one cannot bridge two clusters.
    """
    order = np.argsort(-fit.mixture.log_heights)
    mode = np.arange(fit.k)
    for place, j in enumerate(order[1:], start=1):
        # The nearest come first, and so win among those with no valley at all.
        higher = order[:place][np.argsort(fit.squares[order[:place]] @ fit.posterior[j])]
        floors = np.array([_valley_floor(sample, fit, i, j) for i in higher])
        if floors.max() > SETTINGS.valley:
            mode[j] = mode[higher[floors.argmax()]]
    return mode


def _valley_floor(sample: Sample, fit: MixtureFit, i: int, j: int) -> float:
    """The density in the deepest valley between two components, over that of the lower peak; 1 if none.

    Their modes and saddles all lie on one curve, the ridgeline (Ray and Lindsay, 2005).
    """
    mixture = fit.mixture
    pair = [i, j]
    if fit.posterior[i] @ fit.posterior[j] > SETTINGS.overlap * fit.posterior[pair].sum(axis=1).min():
        return 1.0
    gaps = ((mixture.whitening[j] @ (mixture.coef[i] - mixture.coef[j]) @ sample.X) ** 2).sum(axis=0)
    weights = fit.posterior[pair].sum(axis=0)
    gap = np.quantile(gaps, SETTINGS.gap_quantile, weights=weights, method="inverted_cdf")
    unit = np.flatnonzero(gaps == gap)[:1]
    x = sample.X[:, unit]
    # With this much more variance, neighbouring rounded values have no valley between them.
    covariance = mixture.covariance + np.diag(2 * np.median(sample.rounding, axis=1))
    smooth = replace(mixture, whitening=np.linalg.inv(np.linalg.cholesky(covariance)))
    first, second = np.linalg.inv(covariance[pair])
    first_mean, second_mean = mixture.coef[pair] @ x
    log_ratio = (np.linalg.slogdet(first)[1] - np.linalg.slogdet(second)[1]) / len(first)
    odds = np.exp(_RIDGE * (1 + abs(log_ratio) / _RIDGE[-1]))[:, None, None]
    ridge = np.linalg.solve(first + odds * second, first @ first_mean + odds * (second @ second_mean))
    heights = np.logaddexp.reduce(smooth.log_densities(smooth.squared_distances(x, ridge[..., 0].T)), axis=0)
    rim = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    return float(np.exp((heights - rim).min()))
