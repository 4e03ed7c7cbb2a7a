"""The size of the added-variable t, and how often `select` finds the true model among outliers."""

import itertools

import numpy as np
import pandas as pd

import fstensor as fs

N = 200
REAL = ("x1", "x2")
CANDIDATES = ("x1", "x2", "x3", "x4", "x5", "x6")
# Each gives the responses from the linear predictor.
MODELS = {
    "regression": lambda rng, eta: 10 + 2 * eta + rng.normal(size=len(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(2 + eta)),
}
# The value of x3 at the 12 outliers, and their shift in units of σ.
PLANTED = {
    "none": None,
    "x3 near 2, shifted by 4σ": (2, 4),
    "x3 near 4, shifted by 6σ": (4, 6),
    "x3 near 10, shifted by 5σ": (10, 5),
}


def noise_passes(model, seed, n=100, count=8):
    """The share of the noise terms beyond the 5% band at n/2 and at n; and by their ordinary t at n/2."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 1 + count))
    y = MODELS[model](rng, X[:, 0] / 2)
    ds = fs.search(y=y, X=X, model=model, lam=1 if model == "regression" else 0, n_subsets=50)
    ds = ds.sel(m=[n // 2, n]).fs.monitor("added_t", "fit")
    band = ds.fs.envelope("added_t", 0.975).values[0, :, -count:, 0]
    added, ordinary = (abs(ds[name].values[0, :, -count:, 0]) for name in ("added_t", "t_stat"))
    return *(added > band).mean(axis=1), (ordinary > band)[0].mean()


def size(pool, samples=400):
    yield "Model", "`added_t` at m = n/2", "At m = n", "`t_stat` at m = n/2"
    for model in MODELS:
        rates = np.mean(pool.starmap(noise_passes, [(model, seed) for seed in range(samples)]), axis=0)
        yield model, *(f"{rate:.1%}" for rate in rates)


def sample(seed, planted):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(N, 6)), columns=CANDIDATES)
    table["y"] = 20 + table.x1 + 0.5 * table.x2 + rng.normal(size=N)
    if planted:
        table.loc[:11, "x3"] = planted[0] + 0.3 * rng.normal(size=12)
        table.loc[:11, "y"] += planted[1]
    return table


def by_least_squares(table, candidates=CANDIDATES):
    """The terms of least BIC among all subsets, on all units."""
    n = len(table)

    def bic(terms):
        X = np.column_stack([np.ones(n), table[list(terms)]])
        return n * np.log(np.linalg.lstsq(X, table.y)[1][0]) + len(terms) * np.log(n)

    sizes = range(len(candidates) + 1)
    return min((terms for size in sizes for terms in itertools.combinations(candidates, size)), key=bic)


def finds_the_model(seed, planted):
    table = sample(seed, planted)
    ordinary = by_least_squares(table)
    return fs.search(table, "y ~ .", lam=1).fs.select().terms == REAL, ordinary == REAL, "x3" in ordinary


def selection(pool, samples=100):
    yield "Outliers", "`select()` is right", "Least squares with BIC is right", "It takes x3"
    for name, planted in PLANTED.items():
        rates = np.mean(pool.starmap(finds_the_model, [(seed, planted) for seed in range(samples)]), axis=0)
        yield name, *(f"{rate:.1%}" for rate in rates)


TABLES = {"added_t": size, "selection": selection}
