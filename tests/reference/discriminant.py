"""Discriminant analysis along the search (Atkinson and Riani 1997, section 5).

Groups are coded from 0. A singular covariance raises LinAlgError.
"""

from fractions import Fraction

import numpy as np
from scipy.special import softmax

from tests.reference.multivariate import limits, mahalanobis
from tests.reference.ordering import closest, later_sizes, mask
from tests.reference.starts import ellipse_start


def _members(groups):
    return [groups == code for code in range(groups.max() + 1)]


def estimates(Z, groups, subset, pooled=True):
    """Each group's mean and covariance."""
    samples = [Z[subset & members] for members in _members(groups)]
    means = [sample.mean(axis=0) for sample in samples]
    scatters = [(sample - mean).T @ (sample - mean) for sample, mean in zip(samples, means, strict=True)]
    if pooled:
        return means, [sum(scatters) / (subset.sum() - len(samples))] * len(samples)
    return means, [scatter / (len(sample) - 1) for sample, scatter in zip(samples, scatters, strict=True)]


def _distances_to_groups(Z, means, covariances):
    return np.column_stack([mahalanobis(Z - mean, S) for mean, S in zip(means, covariances, strict=True)])


def distances(Z, groups, subset, pooled=True):
    """Each unit's distance to its own group."""
    return _distances_to_groups(Z, *estimates(Z, groups, subset, pooled))[np.arange(len(Z)), groups]


def _closest_in_groups(distance, groups, counts):
    subset = np.zeros(len(groups), dtype=bool)
    for members, count in zip(_members(groups), counts, strict=True):
        subset[members] = closest(distance[members], count)
    return subset


def _balanced_counts(distance, groups, counts, m):
    """Of the groups with the smallest fraction in the subset, grow the one whose next unit is closest."""
    sizes, counts = np.bincount(groups).tolist(), counts.tolist()
    while sum(counts) < m:
        fractions = list(map(Fraction, counts, sizes))
        lagging = np.array([fraction == min(fractions) for fraction in fractions])
        waiting = lagging[groups] & ~_closest_in_groups(distance, groups, counts)
        counts[groups[closest(np.where(waiting, distance, np.inf), 1)][0]] += 1
    return counts


def start(Z, groups, counts):
    """An ellipse start of the given size within each group."""
    subset = np.zeros(len(Z), dtype=bool)
    for members, count in zip(_members(groups), counts, strict=True):
        subset[members] = ellipse_start(Z[members], count)
    return subset


def balanced_step(distance, groups, subset, m):
    counts = _balanced_counts(distance, groups, np.bincount(groups[subset]), m)
    return _closest_in_groups(distance, groups, counts)


def search(Z, groups, start, steps=None, pooled=True, balanced=True):
    subset = mask(start, len(Z))
    subsets = {int(subset.sum()): subset}
    for m in later_sizes(subset, steps):
        distance = distances(Z, groups, subset, pooled)
        if balanced:
            subset = balanced_step(distance, groups, subset, m)
        else:
            fewest = [1 if pooled else Z.shape[1] + 1] * (groups.max() + 1)
            subset = closest(np.where(_closest_in_groups(distance, groups, fewest), -0.5, distance), m)
        subsets[m] = subset
    return subsets


def posterior(Z, groups, subset, pooled=True, priors=None):
    """Probabilities (unit, group), from equations 12 and 13."""
    priors = np.bincount(groups) / len(groups) if priors is None else priors
    means, covariances = estimates(Z, groups, subset, pooled)
    squared = _distances_to_groups(Z, means, covariances) ** 2
    return softmax(np.log(priors) - np.linalg.slogdet(covariances)[1] / 2 - squared / 2, axis=1)


def covariance_lr(Z, groups):
    """The likelihood ratio test of equal covariances for the units given (Mardia, Kent and Bibby 1979)."""
    samples = [Z[members] for members in _members(groups)]
    sizes = np.bincount(groups)
    if sizes.min() <= Z.shape[1]:
        return np.nan
    own = np.array([np.atleast_2d(np.cov(sample.T, bias=True)) for sample in samples])
    common = np.average(own, axis=0, weights=sizes)
    return len(Z) * np.linalg.slogdet(common)[1] - sizes @ np.linalg.slogdet(own)[1]


def statistics(Z, groups, subsets, pooled=True, priors=None):
    """Every discriminant monitor along a search, as arrays with the steps first."""
    steps = []
    for subset in subsets.values():
        distance, chances = distances(Z, groups, subset, pooled), posterior(Z, groups, subset, pooled, priors)
        smallest, largest = np.transpose([limits(distance[rows], subset[rows]) for rows in _members(groups)])
        steps.append(
            {
                "distance": distance,
                "min_distance": smallest,
                "max_distance": largest,
                "posterior": chances,
                "misclassified": np.sum(chances.argmax(axis=1) != groups),
                "covariance_lr": covariance_lr(Z[subset], groups[subset]),
            }
        )
    return {name: np.array([step[name] for step in steps]) for name in steps[0]}
