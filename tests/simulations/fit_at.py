"""How often the whole-curve test rejects clean data at 5%, when the fit that is simulated is not the last."""

import contextlib
import functools

import numpy as np
import pandas as pd

import fstensor as fs

N = 60
SHARES = (0.8, 0.9)
# The first steps have few degrees of freedom, and the command line leaves them out too.
STEPS = np.arange(24, N + 1, 6)
LIMIT = 18.0  # a detection limit, under which about a quarter of y lies
PARTIAL = {"missing": "partial"}

# title: the arguments of the search, the number of samples, and that of each sample's replicates.
# With 19, 39 or 99 replicates, 5% is a level that the test can have exactly.
CASES = {
    "Regression": ({"formula": "y ~ x + x2", "lam": 0}, 40, 39),
    "Regression, Yeo–Johnson": ({"formula": "signed ~ x + x2", "family": "yeo-johnson", "lam": 1}, 50, 39),
    "Multivariate": ({"formula": "y + y2 ~ x + x2", "lam": [0, 0]}, 100, 39),
    "Multivariate, missing cells": ({"formula": "y + gappy ~ x + x2", "lam": [0, 0], **PARTIAL}, 30, 19),
    "Discriminant": ({"formula": "by_group + noise ~ 1", "groups": "group", "lam": [0, 0]}, 40, 99),
    "Discriminant, missing cells": (
        {"formula": "by_group + gappy_noise ~ 1", "groups": "group", "lam": [0, 0], **PARTIAL},
        20,
        19,
    ),
    "Seemingly unrelated": ({"formula": ["y ~ x + x2", "y2 ~ x2"], "model": "sur", "lam": [0, 0]}, 20, 99),
    "Heteroskedastic": (
        {"formula": "spreading ~ x", "model": "heteroskedastic", "variance": "~ log(x)", "lam": 0},
        20,
        99,
    ),
    "Nonlinear": (
        {"formula": "y2 ~ a * exp(b * x2)", "model": "nonlinear", "params": {"a": 2, "b": 0.5}, "lam": 0},
        20,
        99,
    ),
    "Censored": ({"formula": "detected ~ x + x2", "model": "censored", "left": LIMIT, "lam": 0}, 30, 39),
    "Survival times": ({"formula": "Surv(followed, died) ~ x + x2", "lam": 0}, 30, 39),
    "Poisson": ({"formula": "count ~ x", "model": "poisson", "lam": 0}, 20, 39),
    "Binomial": ({"formula": "share ~ x", "model": "binomial", "weights": "trials", "lam": "logit"}, 20, 39),
    "Gamma": ({"formula": "skew ~ x", "model": "gamma", "lam": 0}, 20, 39),
    "Inverse Gaussian": ({"formula": "passage ~ x", "model": "inverse-gaussian", "lam": 0}, 20, 39),
    "Time series": ({"formula": "level ~ x", "model": "time-series", "time": "t", "lam": 1}, 20, 19),
    "Spatial": ({"formula": "height ~ x", "model": "spatial", "coords": ["east", "north"], "lam": 1}, 20, 19),
}


def clean_table(seed):
    """A response for each model, drawn from that model."""
    rng = np.random.default_rng(seed)
    x, x2, east, north = rng.uniform(1, 4, (4, N))
    first, second = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], N).T
    group = np.arange(N) % 2
    mean = np.exp(1 + 0.6 * x)
    field = rng.multivariate_normal(
        np.zeros(N), np.exp(-np.hypot(east[:, None] - east, north[:, None] - north))
    )
    columns = {
        "x": x,
        "x2": x2,
        "east": east,
        "north": north,
        "group": group,
        "t": np.arange(N),
        "trials": 20,
    }
    columns["y"] = np.exp(1 + 0.6 * x + 0.3 * x2 + 0.2 * first)
    columns["y2"] = np.exp(1 + 0.6 * x2 + 0.2 * second)
    columns["by_group"] = np.exp(0.6 * group + 0.2 * first)
    columns["noise"] = np.exp(0.2 * second)
    columns["spreading"] = mean * np.exp(0.08 * x * first)
    columns["count"] = rng.poisson(mean)
    columns["share"] = rng.binomial(20, 1 / (1 + np.exp(2.5 - x))) / 20
    columns["skew"] = mean * rng.gamma(20, 1 / 20, N)
    columns["passage"] = rng.wald(mean, 300)
    columns["level"] = 50 + 2 * x + rng.normal(0, 0.5, N).cumsum() + first
    columns["height"] = 50 + 2 * x + field + 0.5 * first
    columns["signed"] = 2 * (x - x2) + first
    is_missing = rng.random(N) < 0.2
    columns["gappy"] = np.where(is_missing, np.nan, columns["y2"])
    columns["gappy_noise"] = np.where(is_missing, np.nan, columns["noise"])
    columns["detected"] = np.maximum(columns["y"], LIMIT)
    end = np.exp(rng.normal(3.8, 0.6, N))
    columns["followed"] = np.minimum(columns["y"], end)
    columns["died"] = columns["y"] < end
    return pd.DataFrame(columns)


def searched(case, seed):
    ds = fs.search(clean_table(seed), **CASES[case][0]).sel(m=STEPS)
    return ds.drop_vars([name for name in ds.coords if "table_column" in ds[name].attrs])  # which cost time


@functools.cache
def monitors_of(case):
    ds = searched(case, 0)
    monitors = []
    # `params` is `coef` on another scale, and takes longer than all the others together.
    for name in sorted(fs.list_monitors().keys() - {"params"}):
        with contextlib.suppress(fs.InputError):
            ds.fs.monitor(name)
            monitors.append(name)
    return monitors


def p_values(case, seed):
    """By share and variable."""
    replicates = CASES[case][2]
    ds = searched(case, seed).fs.monitor(*monitors_of(case))
    names = [name for name, stored in ds.items() if "monitor" in stored.attrs and stored.dtype.kind == "f"]
    found = {}
    for share in SHARES:
        study = ds.fs.simulate(replicates, fit_at=round(share * N), seed=seed)
        study = study[[*names, "simulated"]].compute()
        for name in names:
            # Without the other attributes, no test first checks the variable against its monitor.
            study[name].attrs = {"tail": study[name].attrs["tail"]}
            found[share, name] = study.fs.pvalue(name).overall.item()
    return found


def rejections(pool, case):
    """The share of samples rejected at 5%: (variable, share of n)."""
    found = pd.DataFrame(pool.starmap(p_values, [(case, seed) for seed in range(CASES[case][1])]))
    found.columns = pd.MultiIndex.from_tuples(found.columns)
    return (found <= 0.05).mean().unstack(0)


def table(pool):
    columns = [f"{rate} at {share:.0%}" for share in SHARES for rate in ("Mean", "Highest")]
    yield "Model", "Samples", "Replicates", "Variables", *columns
    for case, (_, samples, replicates) in CASES.items():
        rates = rejections(pool, case)
        cells = []
        for share in SHARES:
            cells += [f"{rates[share].mean():.1%}", f"`{rates[share].idxmax()}` {rates[share].max():.0%}"]
        yield case, str(samples), str(replicates), str(len(rates)), *cells
