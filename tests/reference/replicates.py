"""One whole replicate of each model (start, search, statistic), as a NumPy user would write it.

Each returns a dict from m to the statistic. `start` (row numbers or a mask) replaces the robust start.
`steps` lists the subset sizes to visit after it, so `range(k)` stops the search before m = k.
`from_m` is the first step at which the statistic is computed.
"""

import numpy as np

from tests.reference import discriminant, multivariate, regression
from tests.reference.likelihood import glr
from tests.reference.starts import elemental_start, ellipse_start
from tests.reference.sur import sur
from tests.reference.transform import normalised


def regression_replicate(
    y, X, lam, *, family="box-cox", n_subsets=100, rng=None, start=None, steps=None, from_m=0
):
    """The score at each step. X includes the constant."""
    z = normalised(y, lam, family=family)
    if start is None:
        start = elemental_start(X, z, "lms", n_subsets, rng)
    subsets = regression.search(X, z, start, steps)
    return {m: regression.score(X[rows], y[rows], lam, family) for m, rows in subsets.items() if m >= from_m}


def multivariate_replicate(
    Y, lam, X=None, *, test="glr", family="box-cox", start=None, start_size=None, steps=None, from_m=0
):
    """At each step `test`: "glr" (BFGS from the last λ̂), "sur" (a dict of tests) or None (the subset)."""
    X = np.ones((len(Y), 1)) if X is None else X
    Z = normalised(Y, lam, family=family)
    if start is None:
        start = ellipse_start(Z, start_size or max(len(Y) // 4, X.shape[1] + Y.shape[1] + 2), X, 100, 0)
    results, guess = {}, None
    for m, rows in multivariate.search(X, Z, start, steps).items():
        if m < from_m:
            continue
        if test == "glr":
            results[m], guess = glr(X[rows], Y[rows], lam, family, guess=guess)
        else:
            results[m] = sur(X[rows], Y[rows], lam, family, tolerance=1e-8) if test == "sur" else rows
    return results


def discriminant_replicate(
    Y, groups, lam=1, *, pooled=True, balanced=True, start=None, start_size=None, steps=None, from_m=0
):
    """Posterior probabilities (unit, group) at each step. `groups` holds any labels."""
    groups = np.unique(groups, return_inverse=True)[1]
    Z = normalised(Y, lam)
    if start is None:
        share = 0.25 if start_size is None else start_size / len(Y)
        counts = np.maximum(np.rint(share * np.bincount(groups)).astype(int), Y.shape[1] + 1)
        start = discriminant.start(Z, groups, counts)
    subsets = discriminant.search(Z, groups, start, steps, pooled, balanced)
    return {m: discriminant.posterior(Z, groups, rows, pooled) for m, rows in subsets.items() if m >= from_m}
