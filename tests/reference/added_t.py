"""The added-variable t along a search (Atkinson and Riani 2002, Biometrika, section 2)."""

import numpy as np

from tests.reference import regression
from tests.reference.least_squares import residuals


def statistic(X, w, z):
    """The t statistic of w added to the regression of z on X."""
    w_left, z_left = residuals(X, w), residuals(X, z)
    gamma = w_left @ z_left / (w_left @ w_left)
    s2 = (z_left @ z_left - gamma**2 * (w_left @ w_left)) / (len(z) - X.shape[1] - 1)
    return gamma / np.sqrt(s2 / (w_left @ w_left))


def along_search(X, z, column, start):
    """By subset size, along the search from these rows that leaves the column out."""
    others = np.delete(X, column, axis=1)
    subsets = regression.search(others, z, start)
    return {m: statistic(others[s], X[s, column], z[s]) for m, s in subsets.items() if m > X.shape[1]}
