"""The size of the added-variable t, and how often `select` finds the true model among outliers."""

import itertools

import numpy as np
import pandas as pd
from scipy import special

import fstensor as fs

N = 200
REAL = ("x1", "x2")
CANDIDATES = ("x1", "x2", "x3", "x4", "x5", "x6")
# Each gives the responses from the linear predictor and the weights.
MODELS = {
    "regression": lambda rng, eta, weights: 30 + 2 * eta + rng.normal(size=len(eta)) / np.sqrt(weights),
    "poisson": lambda rng, eta, weights: rng.poisson(weights * np.exp(2 + eta)) / weights,
    "binomial": lambda rng, eta, weights: rng.binomial(weights, special.expit(eta)) / weights,
    "gamma": lambda rng, eta, weights: np.exp(eta) * rng.gamma(5 * weights) / (5 * weights),
}
# The model, and the range of its weights, which for the binomial are the trials.
NOISE_CASES = [
    ("regression", (1, 1)),
    ("regression", (1, 10)),
    ("regression", (1, 100)),
    ("poisson", (1, 1)),
    ("poisson", (1, 100)),
    ("binomial", (10, 10)),
    ("binomial", (3, 300)),
    ("gamma", (1, 1)),
    ("gamma", (1, 100)),
]
# The value of x3 at the 12 outliers, and their shift in units of σ.
PLANTED = {
    "none": None,
    "x3 near 2, shifted by 4σ": (2, 4),
    "x3 near 4, shifted by 6σ": (4, 6),
    "x3 near 10, shifted by 5σ": (10, 5),
}


def noise_passes(model, weight_range, seed, replicates=50, n=100, count=8):
    """The share of the noise terms beyond the 5% band at n/2 and at n; and by their ordinary t at n/2.

    The replicates are drawn from the fit of all terms, so the noise is first cleared of its chance effect.
    """
    rng = np.random.default_rng(seed)
    real = rng.normal(size=(n, 1))
    noise = rng.normal(size=(n, count))
    weights = np.exp(rng.uniform(*np.log(weight_range), n)).round().astype(int)
    y = MODELS[model](rng, real[:, 0] / 2, weights)
    lam = {"regression": 1, "binomial": "logit"}.get(model, 0)
    arguments = {"y": y, "model": model, "lam": lam, "weights": weights, "n_subsets": 50, "seed": seed}
    mean = fs.search(X=real, **arguments).fs.fit(m=n).units["fitted"].to_numpy()
    score = weights * (y - mean) / (mean if model == "gamma" else 1)
    noise -= np.outer(score, score @ noise) / (score @ score)
    ds = fs.search(X=np.hstack([real, noise]), **arguments).sel(m=[n // 2, n])
    band = ds.fs.envelope("added_t", 0.975).values[0, :, -count:, :1]
    study = ds.fs.simulate(replicates, n_subsets=50).fs.monitor("added_t", "fit")
    study = study[["added_t", "t_stat"]].compute()
    added, ordinary = (abs(study[name].values[0, :, -count:, 1:]) for name in ("added_t", "t_stat"))
    return *(added > band).mean(axis=(1, 2)), (ordinary > band)[0].mean()


def size(pool, designs=30):
    yield "Model", "Weights", "`added_t` at m = n/2", "At m = n", "`t_stat` at m = n/2"
    for model, (low, high) in NOISE_CASES:
        results = pool.starmap(noise_passes, [(model, (low, high), seed) for seed in range(designs)])
        weights = f"{low} to {high}" if low < high else str(low)
        yield model, weights, *(f"{rate:.1%}" for rate in np.mean(results, axis=0))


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
