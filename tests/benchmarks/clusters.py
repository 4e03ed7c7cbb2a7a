"""How the time to find the clusters grows with ten times the units."""

import numpy as np

import fstensor as fs
from tests.benchmarks.machine import seconds

SIZES = 2_000, 20_000


def _groups(n):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n, 4)) + 6 * np.eye(4)[np.arange(n) % 3]
    y[::20] = rng.uniform(-10, 15, y[::20].shape)
    return fs.search(y=y)


def _lines(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, n)
    return fs.search(y=np.where(np.arange(n) % 2, 2 * x, 15 - x) + rng.normal(size=n), X=x, lam=1)


def times():
    for title, search in [("Three groups in four responses, 5% noise", _groups), ("Two lines", _lines)]:
        yield title, *(seconds(search(n).fs.clusters, budget=5) for n in SIZES)
