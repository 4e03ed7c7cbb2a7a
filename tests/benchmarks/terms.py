"""`added_t` against its literal formula, and `select` against one search."""

import numpy as np

import fstensor as fs
from tests.benchmarks.machine import seconds
from tests.reference import added_t


def _data(n, terms, real):
    """Correlated terms of which the first are real, and 3% of outliers."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, terms)) + rng.normal(size=(n, 1))
    y = 50 + X[:, :real].sum(axis=1) / 2 + rng.normal(size=n)
    y[: 3 * n // 100] += 8
    return {"y": y, "X": X, "lam": 1}


def rows():
    """NumPy is given its starts for nothing."""
    data = _data(200, 6, 2)
    ds = fs.search(**data)
    start = np.arange(10, 16)
    numpy = seconds(lambda: [added_t.along_search(ds.X.values, data["y"], j, start) for j in range(1, 7)])
    took = seconds(lambda: ds.fs.monitor("added_t").added_t.values)
    yield "`added_t`, 6 terms, 200 units", took, {"NumPy": numpy}
    for real in 5, 20:
        data = _data(1000, 20, real)
        one_search = seconds(lambda data=data: fs.search(**data))
        took = seconds(fs.search(**data).fs.select)
        title = f"`select`, 20 terms of which {real} are real, 1,000 units: {took / one_search:.0f} searches"
        yield title, took, {"200 searches": 200 * one_search}
