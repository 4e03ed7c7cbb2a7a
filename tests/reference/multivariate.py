"""The search on Mahalanobis distances of regression residuals (Riani and Atkinson 2000, section 4)."""

import numpy as np

from tests.reference.least_squares import refit
from tests.reference.ordering import closest, later_sizes, mask


def mahalanobis(E, covariance):
    return np.sqrt(np.sum(E @ np.linalg.inv(covariance) * E, axis=1))


def _fit(X, Z, subset, previous):
    coef, rank = refit(X, Z, subset, previous)
    E = Z - X @ coef
    return X @ coef, mahalanobis(E, E[subset].T @ E[subset] / (subset.sum() - rank))


def search(X, Z, start, steps=None):
    subset, fitted = mask(start, len(Z)), None
    subsets = {int(subset.sum()): subset}
    for m in later_sizes(subset, steps):
        fitted, distance = _fit(X, Z, subset, fitted)
        subsets[m] = subset = closest(distance, m)
    return subsets


def limits(distance, subset):
    """The smallest distance outside the subset, and the largest inside."""
    return np.nan if subset.all() else distance[~subset].min(), distance[subset].max()


def statistics(X, Z, subsets):
    """Distances and their limits along a search, as arrays with the steps first."""
    distances, fitted = [], None
    for subset in subsets.values():
        fitted, distance = _fit(X, Z, subset, fitted)
        distances.append(distance)
    smallest, largest = np.transpose(list(map(limits, distances, subsets.values())))
    return {"distance": np.array(distances), "min_distance": smallest, "max_distance": largest}
