"""Iterated feasible GLS as the textbooks have it, with Kronecker products."""

import numpy as np
from scipy.linalg import block_diag


def gls(z, designs, sigma):
    """The stacked coefficients, their covariance, and the residuals (unit, response)."""
    X, whitening = block_diag(*designs), np.kron(np.linalg.inv(np.linalg.cholesky(sigma)), np.eye(len(z)))
    solver = np.linalg.pinv(whitening @ X)
    coef = solver @ whitening @ z.T.ravel()
    return coef, solver @ solver.T, z - (X @ coef).reshape(z.T.shape).T


def iterated(z, designs):
    errors = gls(z, designs, np.eye(z.shape[1]))[2]
    for _ in range(5000):
        before = errors
        coef, _, errors = gls(z, designs, errors.T @ errors)
        if np.abs(errors - before).max() < 1e-12 * np.abs(errors).max():
            break
    return coef, errors


def covariance(errors, designs):
    dof = len(errors) - np.array([X.shape[1] for X in designs])
    return errors.T @ errors / np.sqrt(np.outer(dof, dof))


def distances(z, designs, subset):
    coef, errors = iterated(z[subset], [X[subset] for X in designs])
    everyone = z - (block_diag(*designs) @ coef).reshape(z.T.shape).T
    return np.sqrt((everyone @ np.linalg.inv(covariance(errors, designs)) * everyone).sum(axis=1))


def normalised(y, lam):
    """z and w = ∂z/∂λ, with the geometric mean of these units."""

    def z(lam):
        return np.expm1(lam * np.log(y)) / (lam * np.exp(np.log(y).mean(axis=0)) ** (lam - 1))

    return z(lam), z(lam + 1e-20j).imag * 1e20


def log_det(errors):
    return np.linalg.slogdet(errors.T @ errors)[1]


def constructed_tests(y, designs, lam):
    (z, w), m = normalised(y, lam), len(y)
    wider = [np.column_stack([X, column]) for X, column in zip(designs, w.T, strict=True)]
    added = np.cumsum([X.shape[1] for X in wider]) - 1
    dof, without = m - np.mean([X.shape[1] for X in wider]), log_det(iterated(z, designs)[1])
    found = {}
    for suffix, before in ("_first", gls(z, wider, np.eye(len(designs)))[2]), ("", iterated(z, wider)[1]):
        coef, spread, errors = gls(z, wider, before.T @ before / dof)
        found["wald_sur" + suffix] = coef[added] @ np.linalg.solve(spread[np.ix_(added, added)], coef[added])
        found["lr_sur" + suffix] = m * (without - log_det(errors))
    return found
