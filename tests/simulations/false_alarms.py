"""How often the tests reject clean normal samples."""

import numpy as np

import fstensor as fs
from tests.simulations import transformations

_BATCH = 100


def _outlier_alarms(n, regressors, v, batch):
    rng, alarms = np.random.default_rng([n, regressors, v, batch]), 0
    for _ in range(_BATCH):
        X = rng.normal(size=(n, regressors)) if regressors else None
        alarms += (
            fs.search(y=rng.normal(size=(n, v)), X=X, lam=1).fs.outliers(rule="normal").outlier.any().item()
        )
    return alarms


def outlier_table(pool, count=2000):
    sizes = (100, 200, 1000)
    yield ["Model", *(f"n = {n:,}" for n in sizes)]
    for regressors, v in [(4, 1), (9, 1), (0, 5), (0, 10)]:
        batches = ([(n, regressors, v, batch) for batch in range(count // _BATCH)] for n in sizes)
        title = f"Regression, p = {regressors + 1}" if v == 1 else f"Multivariate, v = {v}"
        yield [title, *(f"{sum(pool.starmap(_outlier_alarms, one)) / count:.2%}" for one in batches)]


def clean_sample(rng, model, n):
    """Arguments for `fs.search`, and the true λ."""
    if model == "Regression":
        lam = rng.choice(transformations.GRID)
        return transformations.sample(rng, n, lam, 0, "none"), lam
    if model == "One sample":
        return {"y": np.exp(rng.normal(0, 0.6, n))}, 0
    if model == "15 terms":
        X = rng.normal(size=(n, 14))
        return {"y": np.exp(X.sum(axis=1) / 4 + rng.normal(0, 0.3, n)), "X": X}, 0
    Z, group = rng.normal(size=(n, 3)) + rng.normal(size=(n, 1)), np.arange(n) % 2
    if model == "Three responses":
        return {"y": np.exp(Z / 2)}, 0
    return {"y": np.exp(Z / 2 + group[:, None]), "groups": group}, 0


def clean_rates(model, n, count):
    """The shares with any outlier and with any finding, and the share of intervals that cover."""
    rng, found = np.random.default_rng([n, *model.encode()]), []
    for _ in range(count):
        arguments, lam = clean_sample(rng, model, n)
        answer = fs.search(**arguments).fs.recommend()
        low, high = np.transpose(answer.interval)
        found.append([bool(answer.outliers), bool(answer.findings), np.mean((low <= lam) & (lam <= high))])
    return np.mean(found, axis=0)


def clean_table(pool, count=500):
    cells = [("Regression", 50), ("Regression", 100), ("Regression", 400), ("15 terms", 100)]
    cells += [("One sample", 50), ("Three responses", 50), ("Three responses", 200), ("Two groups", 100)]
    yield ["Model", "n", "Any outlier", "Any finding", "The interval covers"]
    jobs = [(model, n, count) for model, n in cells]
    for (model, n), found in zip(cells, pool.starmap(clean_rates, jobs, chunksize=1), strict=True):
        yield [model, str(n), *(f"{share:.1%}" for share in found)]


def _curve_test(seed):
    """A new sample on the design of the wool data, tested against replicates of its own fit."""
    wool = fs.load_example("wool")
    X = wool[["length", "amplitude", "load"]].to_numpy(float)
    design = np.column_stack([np.ones(len(X)), X])
    coef, rss = np.linalg.lstsq(design, np.log(wool.cycles))[:2]
    y = np.exp(design @ coef + np.random.default_rng(seed).normal(0, np.sqrt(rss[0] / 23), len(X)))
    test = fs.search(y=y, X=X, lam=0).fs.simulate(999, seed=seed).fs.pvalue("score")
    return test.overall.item(), test.pointwise.min().item()


def curve_table(pool, count=2000):
    p_values, levels = np.array(pool.map(_curve_test, range(count))), (0.01, 0.05, 0.1)
    yield ["Rejects", *(f"At {level:.0%}" for level in levels)]
    for title, found in zip(["`overall`", "`pointwise`, at any step"], p_values.T, strict=True):
        yield [title, *(f"{np.mean(found <= level):.1%}" for level in levels)]


TABLES = {"outliers": outlier_table, "clean": clean_table, "pvalue": curve_table}
