"""Outliers among the narrow units, where the spread grows 20-fold."""

import numpy as np

import fstensor as fs
from tests.simulations.planted import outliers, rates

CASES = {
    "n = 50, 3 among the narrowest quarter": (3, 50, "spread"),
    "n = 200, the 8 narrowest": (8, 200, "end"),
    "4 groups of 25, 3 in the narrowest": (3, 100, "groups"),
}


def flagged(rng, planted, n, kind):
    x = np.repeat([1.0, 3, 8, 20], n // 4) if kind == "groups" else np.sort(rng.uniform(1, 20, n))
    moved = np.arange(planted) if kind == "end" else rng.choice(n // 4, planted, replace=False)
    errors = rng.normal(size=n)
    errors[moved] += 10
    formula, variance = ("y ~ C(x)", "~ C(x)") if kind == "groups" else ("y ~ x", "~ log(x)")
    table = {"x": x, "y": 100 + 5 * x + x * errors}
    return outliers(fs.search(table, formula, model="heteroskedastic", variance=variance)), moved


def table(pool):
    return rates(pool, flagged, CASES)
