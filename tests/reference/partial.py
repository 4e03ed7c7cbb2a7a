"""The likelihood of several normal responses with missing cells, written literally and maximised by SciPy."""

import numpy as np
from scipy import optimize, stats


def by_pattern(z):
    """The rows, and the responses that they have, for each pattern of observed cells."""
    observed = ~np.isnan(z)
    for cells in np.unique(observed, axis=0):
        yield np.flatnonzero((observed == cells).all(axis=1)), cells


def log_densities(z, mean, covariance):
    """Of each row's observed cells."""
    densities = np.empty(len(z))
    for rows, cells in by_pattern(z):
        residual = (z - mean)[np.ix_(rows, cells)]
        own = covariance[np.ix_(cells, cells)]
        squares = (residual * np.linalg.solve(own, residual.T).T).sum(axis=1)
        densities[rows] = -(squares + np.linalg.slogdet(2 * np.pi * own)[1]) / 2
    return densities


def maximum(z, X):
    """The coefficients (p, v), the covariance, the log-likelihood, and the coefficients' standard errors."""
    p, v = X.shape[1], z.shape[1]
    size = np.nanstd(z, axis=0)
    lower = np.tril_indices(v)

    def unpacked(theta):
        root = np.zeros((v, v))
        root[lower] = theta[p * v :]
        return theta[: p * v].reshape(p, v) * size, root @ root.T * np.outer(size, size)

    def cost(theta):
        coef, covariance = unpacked(theta)
        return -log_densities(z, X @ coef, covariance).sum()

    filled = np.where(np.isnan(z), np.nanmean(z, axis=0), z) / size
    coef = np.linalg.lstsq(X, filled)[0]
    root = np.linalg.cholesky(np.cov((filled - X @ coef).T))
    theta = optimize.minimize(cost, np.append(coef, root[lower]), method="BFGS", jac="3-point").x
    steps = 1e-4 * np.eye(len(theta))
    hessian = [
        [cost(theta + a + b) - cost(theta + a - b) - cost(theta - a + b) + cost(theta - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diagonal(np.linalg.inv(np.array(hessian) / 4e-8)))[: p * v].reshape(p, v) * size
    return *unpacked(theta), -cost(theta), errors


def distances(z, mean, covariance):
    """Each row's, as that of a complete row with the same tail probability."""
    tails = np.empty(len(z))
    for rows, cells in by_pattern(z):
        residual = (z - mean)[np.ix_(rows, cells)]
        squares = (residual * np.linalg.solve(covariance[np.ix_(cells, cells)], residual.T).T).sum(axis=1)
        tails[rows] = stats.chi2.sf(squares, cells.sum())
    return np.sqrt(stats.chi2.isf(tails, z.shape[1]))
