"""The forward search for one response, and its statistics (Riani and Atkinson 2000, sections 1 and 2)."""

import numpy as np

from tests.reference.least_squares import refit, residuals, solve, spans_constant, variance_factor
from tests.reference.ordering import closest, later_sizes, mask, typical_spread
from tests.reference.transform import constructed, normalised


def search(X, z, start, steps=None):
    subset, fitted, spread = mask(start, len(z)), None, typical_spread(z)
    subsets = {int(subset.sum()): subset}
    for m in later_sizes(subset, steps):
        fitted = X @ refit(X, z, subset, fitted)[0]
        subsets[m] = subset = closest(np.abs(z - fitted) / spread, m)
    return subsets


def score(X, y, lam, family="box-cox"):
    """Minus the t statistic of the constructed variable, for the units given."""
    z, w = normalised(y, lam, family=family), constructed(y, lam, family=family)
    coef, rank = solve(X, np.column_stack([z, w]))
    freedom = len(y) - rank - 1
    z_left, w_left = z - X @ coef[:, 0], w - X @ coef[:, 1]
    if freedom < 1 or _vanishes(w_left, w) or _vanishes(z_left, z):
        return np.nan
    gamma = w_left @ z_left / (w_left @ w_left)
    e = z_left - gamma * w_left
    if _vanishes(e, np.abs(z) + np.abs(gamma * w)):
        return np.nan
    return -gamma / np.sqrt(e @ e / freedom / (w_left @ w_left))


def _vanishes(e, z):
    return e @ e <= 1e-24 * (z @ z)


def _mean_square(e, rank):
    return e @ e / (len(e) - rank) if len(e) > rank else np.nan


def deletion_residuals(X, z, subsets):
    """At each step the least |e|/√(s²(1 + h)) among the units outside whose fit the subset determines."""
    least = []
    for subset in subsets.values():
        coef, rank = solve(X[subset], z[subset])
        e = z - X @ coef
        s2 = np.nan if _vanishes(e[subset], z[subset]) else _mean_square(e[subset], rank)
        deletion = np.abs(e[~subset]) / np.sqrt(s2 * (1 + variance_factor(X[~subset], X[subset])))
        least.append(np.fmin.reduce(deletion, initial=np.nan))
    return np.array(least)


def statistics(X, y, lam, subsets, family="box-cox"):
    """Every regression monitor along a search, as arrays with the steps first."""
    fixed = normalised(y, lam, family=family)
    final_s = np.sqrt(_mean_square(residuals(X, fixed), X.shape[1]))
    centred = spans_constant(X)
    steps, earlier = [], None
    for subset in subsets.values():
        coef, rank = refit(X, fixed, subset, None if earlier is None else X @ earlier)
        e = fixed - X @ coef
        s2 = _mean_square(e[subset], rank)
        divisor = np.nan if _vanishes(e[subset], fixed[subset]) else s2
        # Normalising by the subset's Jacobian only rescales z.
        rescale = np.linalg.norm(normalised(y, lam, subset, family)) / np.linalg.norm(fixed)
        total = fixed[subset] - centred * fixed[subset].mean()
        moved = np.nan if earlier is None else np.sum((X[subset] @ (coef - earlier)) ** 2)
        steps.append(
            {
                "score": score(X[subset], y[subset], lam, family),
                "coef": rescale * coef,
                "s2": rescale**2 * s2,
                "t_stat": coef / np.sqrt(divisor * variance_factor(np.eye(len(coef)), X[subset])),
                "r2": np.nan
                if _vanishes(total, fixed[subset])
                else 1 - e[subset] @ e[subset] / (total @ total),
                "residual": e / final_s,
                "leverage": variance_factor(X, X[subset]),
                "cook": moved / (rank * divisor),
            }
        )
        earlier = coef
    stacked = {name: np.array([step[name] for step in steps]) for name in steps[0]}
    return stacked | {"mdr": deletion_residuals(X, fixed, subsets)}
