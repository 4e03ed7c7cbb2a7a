"""The extended Yeo–Johnson transformation and its score tests (Atkinson, Riani and Corbellini, 2020)."""

import numpy as np
from scipy import special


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
