"""Tests of λ by seemingly unrelated regression, with the full Kronecker product (Riani 2004, section 3)."""

import numpy as np
from scipy.linalg import block_diag

from tests.reference.least_squares import residuals
from tests.reference.transform import constructed, normalised


def sur(X, Y, lam, family="box-cox", tolerance=1e-10, iterations=2000):
    """Wald and likelihood ratio tests for the units given, after one GLS step and at convergence.

    X must have full rank. The converged tests are NaN if `iterations` are not enough.
    """
    (m, p), v = X.shape, Y.shape[1]
    Z, W = normalised(Y, lam, family=family), constructed(Y, lam, family=family)
    stacked = Z.T.ravel()
    design = np.hstack([np.kron(np.eye(v), X), block_diag(*(w[:, None] for w in W.T))])
    null = residuals(X, Z)

    def gls_step(E):
        weighted = design.T @ np.kron(np.linalg.inv(E.T @ E / (m - p - 1)), np.eye(m))
        covariance = np.linalg.inv(weighted @ design)
        delta = np.linalg.solve(weighted @ design, weighted @ stacked)
        gamma, E = delta[-v:], (stacked - design @ delta).reshape(v, m).T
        wald = gamma @ np.linalg.solve(covariance[-v:, -v:], gamma)
        return E, wald, m * (np.linalg.slogdet(null.T @ null)[1] - np.linalg.slogdet(E.T @ E)[1])

    separate = [residuals(np.column_stack([X, W[:, j]]), Z[:, j]) for j in range(v)]
    E, wald, ratio = gls_step(np.column_stack(separate))
    tests = {"wald_sur_first": wald, "lr_sur_first": ratio, "wald_sur": np.nan, "lr_sur": np.nan}
    for _ in range(iterations):
        before = wald
        E, wald, ratio = gls_step(E)
        if abs(wald - before) <= tolerance * (1 + wald):
            return tests | {"wald_sur": wald, "lr_sur": ratio}
    return tests
