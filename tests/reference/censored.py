"""Censored normal regression, by a general optimiser on the likelihood as it is printed."""

import numpy as np
from scipy import optimize, stats

from tests.reference.ordering import closest


def unit_likelihoods(beta, sigma, z, X, side):
    """`side` is −1 or 1 where z is a limit below or above which the response lies."""
    errors = stats.norm(X @ beta, sigma)
    return np.select([side < 0, side > 0], [errors.logcdf(z), errors.logsf(z)], errors.logpdf(z))


def maximum(z, X, side):
    """β, σ, the log-likelihood of z, and the standard errors of β from the observed information."""

    def loss(params):
        return -unit_likelihoods(params[:-1], np.exp(params[-1]), z, X, side).sum()

    def gradient(params):
        sigma = np.exp(params[-1])
        e = (z - X @ params[:-1]) / sigma
        mean = np.where(side == 0, e, side * np.exp(stats.norm.logpdf(e) - stats.norm.logsf(side * e)))
        return -np.append(X.T @ mean / sigma, (mean * e - (side == 0)).sum())

    start = np.append(np.linalg.lstsq(X, z)[0], np.log(z.std()))
    params = optimize.root(gradient, optimize.minimize(loss, start, jac=gradient).x, tol=1e-13).x
    information = np.array([gradient(params + h) - gradient(params - h) for h in 1e-6 * np.eye(len(params))])
    errors = np.sqrt(np.diagonal(np.linalg.inv(information / 2e-6)))
    return params[:-1], np.exp(params[-1]), -loss(params), errors[:-1]


def profile(lam, y, X, side):
    """The log-likelihood of y under Box–Cox. Only exact values have a Jacobian."""
    z = (y**lam - 1) / lam if lam else np.log(y)
    return maximum(z, X, side)[2] + (lam - 1) * np.log(y[side == 0]).sum()


def deviance_residuals(beta, s, z, X, side):
    beyond = np.sqrt(-2 * np.minimum(unit_likelihoods(beta, s, z, X, side), 0))
    return np.where(side == 0, np.abs(z - X @ beta) / s, beyond)


def nearest_of_each_kind(beta, z, X, side, sizes):
    """The subset with `sizes[kind]` units of each side. Censored ones are ordered as their deviance is."""
    residual = z - X @ beta
    subset = np.zeros(len(z), dtype=bool)
    for kind, size in sizes.items():
        excess = kind * residual[side == kind] if kind else np.abs(residual[side == kind])
        subset[side == kind] = closest(excess - excess.min(), size)
    return subset
