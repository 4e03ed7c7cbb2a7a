"""Least squares on a subset, which may not determine every coefficient."""

import numpy as np
from scipy.linalg import null_space

RANK_TOLERANCE = 1e-10


def solve(X, z):
    """The coefficients and the rank."""
    coef, _, rank, _ = np.linalg.lstsq(X, z, rcond=RANK_TOLERANCE)
    return coef, rank


def residuals(X, z):
    return z - X @ solve(X, z)[0]


def _free_directions(X):
    # The triangle has the same null space, and spares an m × m factor.
    return null_space(np.linalg.qr(X, mode="r"), rcond=RANK_TOLERANCE)


def refit(X, z, subset, previous=None):
    """The subset's coefficients and rank.

    Of several solutions, the one whose fitted values over all units are nearest the `previous` fitted
    values, or at the first step nearest the lower median of the response.
    """
    coef, rank = solve(X[subset], z[subset])
    if rank < X.shape[1]:
        target = np.quantile(z, 0.5, axis=0, method="lower") if previous is None else previous
        free = _free_directions(X[subset])
        coef = coef + free @ solve(X @ free, target - X @ coef)[0]
    return coef, rank


def estimable(rows, X):
    """Which of `rows` lie in the row space of X."""
    beyond = rows @ _free_directions(X)
    return np.linalg.norm(beyond, axis=1) <= 1e-8 * np.linalg.norm(rows, axis=1)


def variance_factor(rows, X):
    """x′(X′X)⁻¹x for each of `rows`; NaN where x′β is not estimable."""
    factor = np.sum((rows @ np.linalg.pinv(X, rcond=RANK_TOLERANCE)) ** 2, axis=1)
    return np.where(estimable(rows, X), factor, np.nan)


def spans_constant(X):
    return np.abs(residuals(X, np.ones(len(X)))).max() < 1e-8
