"""Robust first subsets (Riani and Atkinson 2000, section 2.2; Atkinson and Riani 1997, section 2)."""

from itertools import combinations
from math import comb

import numpy as np

from tests.reference.least_squares import solve
from tests.reference.ordering import closest, mask


def criterion(X, z, rows, kind="lms"):
    """The median ("lms") or trimmed sum ("lts") of squared residuals from an exact fit to `rows`."""
    n, p = X.shape
    coef, rank = solve(X[rows], z[rows])
    if rank < p:
        return np.inf
    smallest = np.sort((z - X @ coef) ** 2)[: (n + p + 1) // 2]
    return smallest[-1] if kind == "lms" else smallest.sum()


def elemental_start(X, z, kind="lms", n_subsets=1000, rng=None):
    """The best of all elemental subsets, or of `n_subsets` random ones where there are more."""
    n, p = X.shape
    if comb(n, p) <= n_subsets:
        candidates = map(list, combinations(range(n), p))
    else:
        rng = np.random.default_rng(rng)
        candidates = (rng.choice(n, p, replace=False) for _ in range(n_subsets))
    return mask(min(candidates, key=lambda rows: criterion(X, z, rows, kind)), n)


def ellipse_ratio(points):
    """Mahalanobis distances about the medians, in units of the median distance."""
    centred = points - np.median(points, axis=0)
    scatter = centred.T @ centred / (len(points) - 1)
    distance = np.sqrt(np.sum(centred @ np.linalg.inv(scatter) * centred, axis=1))
    return distance / np.median(distance)


def ellipse_start(Z, size, X=None, n_subsets=1000, rng=None):
    """The `size` units whose worst panel of the scatterplot matrix is least remote."""
    if X is not None and X.shape[1] > 1:
        fitted = []
        for z in Z.T:
            subset = elemental_start(X, z, "lms", n_subsets, rng)
            fitted.append(X @ solve(X[subset], z[subset])[0])
        Z = Z - np.column_stack(fitted)
    v = Z.shape[1]
    panels = [ellipse_ratio(Z[:, list(panel)]) for panel in combinations(range(v), min(v, 2))]
    return closest(np.max(panels, axis=0), size)
