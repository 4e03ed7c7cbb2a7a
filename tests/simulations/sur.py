"""A cluster of outliers at a Mahalanobis distance of 7, against the correlation of the errors."""

import numpy as np

import fstensor as fs
from tests.simulations.planted import outliers, rates

CASES = {
    "n = 50, 2 responses, 4 moved": (4, 50, 2),
    "n = 100, 3 responses, 10 moved": (10, 100, 3),
    "n = 200, 5 responses, 20 moved": (20, 200, 5),
}


def flagged(rng, planted, n, v):
    """Each response has two regressors of its own, and the errors have a correlation of 0.8."""
    a, b, errors = rng.normal(size=(3, v, n))
    errors[:2, :planted] += np.array([[7], [-7]]) / np.sqrt(2)
    y = 20 + a + b + errors + 2 * rng.normal(size=n)
    table = {f"{name}{j}": values[j] for name, values in zip("aby", (a, b, y), strict=True) for j in range(v)}
    ds = fs.search(table, [f"y{j} ~ a{j} + b{j}" for j in range(v)], model="sur")
    return outliers(ds), np.arange(planted)


def table(pool):
    return rates(pool, flagged, CASES)
