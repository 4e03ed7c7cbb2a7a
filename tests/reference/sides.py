"""The extended Yeo–Johnson transformation and its score tests (Atkinson, Riani and Corbellini, 2020)."""

import numpy as np
from scipy import optimize, special, stats


def transformed(y, power):
    sizes = np.abs(y)
    return np.where(y >= 0, special.boxcox1p(sizes, power[0]), -special.boxcox1p(sizes, 2 - power[1]))


def inverse(z, power):
    sizes = np.abs(z)
    return np.where(z >= 0, special.inv_boxcox1p(sizes, power[0]), -special.inv_boxcox1p(sizes, 2 - power[1]))


def normalised(y, power):
    """Divided by the geometric mean of the slopes of these units."""
    log_slopes = np.where(y >= 0, power[0] - 1, 1 - power[1]) * np.log1p(np.abs(y))
    return transformed(y, power) / np.exp(log_slopes.mean())


def residual_squares(z, *columns):
    X = np.column_stack(columns)
    return np.sum((z - X @ np.linalg.lstsq(X, z)[0]) ** 2)


def scores(y, X, power, root_weights=1.0):
    """For the positive values, the negative, both, and a step in both powers. Derivatives by differences."""
    z = root_weights * normalised(y, power)
    X = (root_weights * X.T).T
    w = [root_weights * (normalised(y, power + h) - normalised(y, power - h)) for h in 1e-5 * np.eye(2)]
    dof = len(y) - X.shape[1]

    def f_statistic(*added):
        full = residual_squares(z, X, *added)
        return (residual_squares(z, X) - full) / len(added) / (full / (dof - len(added)))

    def minus_t(added):
        return -np.sign(np.linalg.lstsq(np.column_stack([X, added]), z)[0][-1]) * np.sqrt(f_statistic(added))

    return minus_t(w[0]), minus_t(w[1]), f_statistic(*w), minus_t(w[0] + w[1])


def estimate_and_intervals(y, X):
    """The estimate under normal errors; and the 95% intervals (2, 2) that also cover those under t errors."""
    n, p = X.shape
    bartlett = (n - p - 1.5) / n
    critical = stats.chi2.ppf(0.95, 1)

    def deviance(theta, dof):
        """`theta` holds the two powers, log σ and the coefficients."""
        errors = (normalised(y, theta[:2]) - X @ theta[3:]) / np.exp(theta[2])
        return -2 * bartlett * (stats.t.logpdf(errors, dof).sum() - n * theta[2])

    def standard_errors(theta, dof):
        steps = 1e-3 * np.eye(len(theta))
        signs = [(i, j) for i in (1, -1) for j in (1, -1)]
        second = [
            [sum(i * j * deviance(theta + i * g + j * h, dof) for i, j in signs) for g in steps]
            for h in steps
        ]
        return np.sqrt(np.diag(2 * np.linalg.inv(np.array(second) / 4e-6)))[:2]

    theta = np.r_[1, 1, np.log(y.std()), np.linalg.lstsq(X, y)[0]]
    fits = {}
    for dof in (np.inf, 50, 25, 15, 10, 7, 5, 4):
        fits[dof] = optimize.minimize(deviance, theta, args=(dof,))
        theta = fits[dof].x
    least = min(fit.fun for fit in fits.values())
    ends = []
    for dof, fit in fits.items():
        spare = critical if np.isinf(dof) else critical - (fit.fun - least)
        if spare > 0:
            reach = np.sqrt(spare) * standard_errors(fit.x, dof)
            ends += [fit.x[:2] - reach, fit.x[:2] + reach]
    return fits[np.inf].x[:2], np.column_stack([np.min(ends, axis=0), np.max(ends, axis=0)])
