"""Regression with a log-linear variance, by a general optimiser."""

import numpy as np
from scipy import optimize


def maximum(y, X, Z):
    """β, γ and the log-likelihood."""

    def coefficients(gamma):
        root = np.exp(-Z @ gamma / 2)
        return np.linalg.lstsq(X * root[:, None], y * root)[0]

    def loss(gamma):
        squares = (y - X @ coefficients(gamma)) ** 2 * np.exp(-Z @ gamma)
        return (Z @ gamma + squares + np.log(2 * np.pi)).sum() / 2, Z.T @ (1 - squares) / 2

    start = np.linalg.lstsq(Z, np.full(len(y), np.log(y.var())))[0]
    rough = optimize.minimize(loss, start, jac=True).x
    gamma = optimize.root(lambda gamma: loss(gamma)[1], rough, tol=1e-13).x
    return coefficients(gamma), gamma, -loss(gamma)[0]
