"""The same formulas in 250-digit arithmetic, for data on which double precision fails them.

Arguments and results are float arrays. Every subset's design must have full rank.
"""

import numpy as np
from mpmath import MPContext

from tests.reference.discriminant import balanced_step
from tests.reference.multivariate import limits
from tests.reference.ordering import closest, mask

mp = MPContext()
mp.dps = 250
exact, log, exp, sqrt = (np.frompyfunc(function, 1, 1) for function in (mp.mpf, mp.log, mp.exp, mp.sqrt))


def _inverse(matrix):
    scale = np.outer(*[sqrt(np.diag(matrix))] * 2)
    return np.array(mp.inverse((matrix / scale).tolist()).tolist()) / scale


def _log_det(matrix):
    scale = np.outer(*[sqrt(np.diag(matrix))] * 2)
    return mp.log(mp.det((matrix / scale).tolist())) + log(np.diag(matrix)).sum()


def _residuals(X, Z):
    return Z - X @ (_inverse(X.T @ X) @ (X.T @ Z))


def _quadratic_forms(rows, matrix):
    return (rows @ matrix * rows).sum(axis=1)


def _power(x, lam, one):
    """(x^λ − one)/λ and its derivative in λ."""
    if lam == 0:
        return mp.log(x), mp.log(x) ** 2 / 2
    grown = x**lam
    return (grown - one) / lam, (grown * mp.log(x) - (grown - one) / lam) / lam


def _transform(y, lam, family, one):
    """The plain transformation, its derivative in λ, and the log of the unit's factor in the Jacobian."""
    y, lam = mp.mpf(y), mp.mpf(lam)
    if family == "box-cox":
        return *_power(y, lam, one), mp.log(y)
    if y >= 0:
        return *_power(1 + y, lam, one), mp.log(1 + y)
    value, slope = _power(1 - y, 2 - lam, one)
    return -value, slope, -mp.log(1 - y)


class Transformed:
    def __init__(self, y, lam, family, one=1):
        self.lam = exact(np.asarray(lam, dtype=float))
        self.plain, self.slope, self.logs = np.frompyfunc(_transform, 4, 3)(y, self.lam, family, one)

    def normalised(self, subset):
        """z and w of every unit, normalised by the subset's Jacobian."""
        log_mean = self.logs[subset].sum(axis=0) / int(subset.sum())
        jacobian = exp(log_mean * (self.lam - 1))
        return self.plain / jacobian, (self.slope - self.plain * log_mean) / jacobian


def _stacked(steps):
    return {name: np.array([step[name] for step in steps], dtype=float) for name in steps[0]}


def regression(X, y, lam, start, family="box-cox"):
    """`in_subset` and the monitors at each step, from a start of at least p + 2 units. X has a constant."""
    (n, p), X, response = X.shape, exact(X), Transformed(y, lam, family)
    subset, steps, earlier = mask(start, n), [], None
    final = _residuals(X, response.plain)
    for m in range(subset.sum(), n + 1):
        z, w = (values[subset] for values in response.normalised(subset))
        inverse = _inverse(X[subset].T @ X[subset])
        coef, plain_coef = (inverse @ (X[subset].T @ values) for values in (z, response.plain[subset]))
        e, z_left, w_left = response.plain - X @ plain_coef, z - X[subset] @ coef, _residuals(X[subset], w)
        s2, plain_s2 = z_left @ z_left / (m - p), e[subset] @ e[subset] / (m - p)
        gamma = w_left @ z_left / (w_left @ w_left)
        with_w = z_left - w_left * gamma
        leverage = _quadratic_forms(X, inverse)
        moved = np.nan if earlier is None else ((X[subset] @ (plain_coef - earlier)) ** 2).sum()
        steps.append(
            {
                "in_subset": subset,
                "score": -gamma / sqrt(with_w @ with_w / (m - p - 1) / (w_left @ w_left)),
                "coef": coef,
                "s2": s2,
                "t_stat": coef / sqrt(np.diag(inverse) * s2),
                "r2": 1 - z_left @ z_left / ((z - z.sum() / m) ** 2).sum(),
                "residual": e / sqrt(final @ final / (n - p)),
                "leverage": leverage,
                "cook": moved / (p * plain_s2),
                "mdr": min((abs(e) / sqrt((1 + leverage) * plain_s2))[~subset], default=np.nan),
            }
        )
        subset, earlier = closest((abs(e) / sqrt(plain_s2)).astype(float), min(m + 1, n)), plain_coef
    return _stacked(steps)


def multivariate(X, Y, lam, start, family="box-cox"):
    """`in_subset` and the distances at each step."""
    (n, p), X, Z = X.shape, exact(X), Transformed(Y, lam, family).plain
    subset, steps = mask(start, n), []
    for m in range(subset.sum(), n + 1):
        E = Z - X @ (_inverse(X[subset].T @ X[subset]) @ (X[subset].T @ Z[subset]))
        distance = sqrt(_quadratic_forms(E, _inverse(E[subset].T @ E[subset] / (m - p)))).astype(float)
        smallest, largest = limits(distance, subset)
        steps.append(
            {"in_subset": subset, "distance": distance, "min_distance": smallest, "max_distance": largest}
        )
        subset = closest(distance, min(m + 1, n))
    return _stacked(steps)


def likelihood_ratio(X, Y, lam, estimate, family="box-cox"):
    """m·log(|Σ̂(lam)| / |Σ̂(estimate)|) for the units given, and what a Newton step in each λ would add."""
    X, estimate = exact(X), np.atleast_1d(estimate)
    projection = _inverse(X.T @ X) @ X.T
    # An estimate can be in the hundreds, where y^λ − 1 has no digits. X absorbs the 1 if no sign changes.
    one = int((Y < 0).any())

    def deviance(powers):
        Z = Transformed(Y, powers, family, one).normalised(np.ones(len(Y), dtype=bool))[0]
        E = Z - X @ (projection @ Z)
        return len(Y) * _log_det(E.T @ E)

    least, unclaimed = deviance(estimate), 0
    for nudge in np.diag(1e-6 * (1 + np.abs(estimate))):
        above, below = deviance(estimate + nudge), deviance(estimate - nudge)
        curvature = above + below - 2 * least
        unclaimed += (above - below) ** 2 / (8 * curvature) if curvature > 0 else np.inf
    return float(deviance(lam) - least), float(unclaimed)


def sur(X, Y, lam, family="box-cox", iterations=300):
    """The four SUR tests for the units given, with X removed from Z and W beforehand."""
    m, p = X.shape
    Z, W = (_residuals(exact(X), part) for part in Transformed(Y, lam, family).normalised(np.ones(m, bool)))
    zz, wz, ww = Z.T @ Z, W.T @ Z, W.T @ W

    def cross_products(gamma):
        return zz - gamma[:, None] * wz - wz.T * gamma + np.outer(gamma, gamma) * ww

    gamma, history = np.diag(wz) / np.diag(ww), []
    for _ in range(iterations):
        precision = _inverse(cross_products(gamma) / (m - p - 1))
        gamma = _inverse(precision * ww) @ (precision * wz).sum(axis=1)
        ratio = m * (_log_det(zz) - _log_det(cross_products(gamma)))
        history.append((float(gamma @ (precision * ww) @ gamma), float(ratio)))
        if converged := len(history) > 1 and np.allclose(*history[-2:], rtol=1e-11, atol=0):
            break
    tests = (*history[0], *(history[-1] if converged else (np.nan, np.nan)))
    return dict(zip(("wald_sur_first", "lr_sur_first", "wald_sur", "lr_sur"), tests, strict=True))


def discriminant(Y, groups, lam, start, pooled=True, family="box-cox"):
    """`in_subset`, distances, posterior probabilities and the covariance test along a balanced search."""
    Z, priors, steps = Transformed(Y, lam, family).plain, np.bincount(groups) / len(groups), []
    subset = mask(start, len(Z))
    for m in range(subset.sum(), len(Z) + 1):
        sizes = np.bincount(groups[subset]).tolist()
        centred = [Z - Z[subset & (groups == g)].sum(axis=0) / size for g, size in enumerate(sizes)]
        inside = [E[subset & (groups == g)] for g, E in enumerate(centred)]
        scatters = [E.T @ E for E in inside]
        squared, density, ratio = [], [], m * _log_det(sum(scatters) / m)
        for E, scatter, size, prior in zip(centred, scatters, sizes, priors, strict=True):
            covariance = sum(scatters) / (m - len(sizes)) if pooled else scatter / (size - 1)
            squared.append(_quadratic_forms(E, _inverse(covariance)))
            density.append(exp((squared[-1] + _log_det(covariance)) / -2) * prior)
            ratio -= size * _log_det(scatter / size)
        distance = sqrt(np.array(squared)[groups, np.arange(len(Z))]).astype(float)
        posterior = (np.array(density) / sum(density)).T
        steps.append(
            {"in_subset": subset, "distance": distance, "posterior": posterior, "covariance_lr": ratio}
        )
        subset = balanced_step(distance, groups, subset, min(m + 1, len(Z)))
    return _stacked(steps)
