"""How often the whole-curve test rejects clean data at 5%, when the fit that is simulated is not the last."""

import numpy as np
import pandas as pd

import fstensor as fs

N = 60
SHARES = (0.8, 0.9)
# The first steps have few degrees of freedom, and the command line leaves them out too.
STEPS = np.arange(24, N + 1, 6)

# name: the arguments of the search, and the number of samples
MODELS = {
    "regression": ({"formula": "y ~ x + x2", "lam": 0}, 60),
    "multivariate": ({"formula": "y + y2 ~ x + x2", "lam": [0, 0]}, 40),
    "discriminant": ({"formula": "by_group + noise ~ 1", "groups": "group", "lam": [0, 0]}, 40),
    "sur": ({"formula": ["y ~ x + x2", "y2 ~ x2"], "lam": [0, 0]}, 20),
    "heteroskedastic": ({"formula": "spreading ~ x", "variance": "~ log(x)", "lam": 0}, 20),
    "nonlinear": ({"formula": "y2 ~ a * exp(b * x2)", "params": {"a": 2, "b": 0.5}, "lam": 0}, 20),
    "poisson": ({"formula": "count ~ x", "lam": 0}, 20),
    "binomial": ({"formula": "share ~ x", "weights": "trials", "lam": "logit"}, 20),
    "gamma": ({"formula": "skew ~ x", "lam": 0}, 20),
    "inverse-gaussian": ({"formula": "passage ~ x", "lam": 0}, 20),
    "time-series": ({"formula": "level ~ x", "time": "t", "lam": 1}, 20),
    "spatial": ({"formula": "height ~ x", "coords": ["east", "north"], "lam": 1}, 10),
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
    return pd.DataFrame(columns)


def p_values(model, seed):
    """By share and variable, for every monitor that suits the model."""
    ds = fs.search(clean_table(seed), model=model, **MODELS[model][0]).sel(m=STEPS)
    # `params` is `coef` on another scale, and takes longer than all the others together.
    for name in sorted(fs.list_monitors().keys() - {"params"}):
        try:
            ds = ds.fs.monitor(name)
        except fs.InputError:
            continue
    names = [name for name, stored in ds.items() if "monitor" in stored.attrs and stored.dtype.kind == "f"]
    replicates = 19 if fs.list_models()[model].can("pilot") else 99  # each of those takes far longer
    found = {}
    for share in SHARES:
        study = ds.fs.simulate(replicates, fit_at=round(share * N), seed=seed)[
            [*names, "simulated"]
        ].compute()
        for name in names:
            study[name].attrs = {
                "tail": study[name].attrs["tail"]
            }  # so that no test first checks it against its monitor
            found[share, name] = study.fs.pvalue(name).overall.item()
    return found


def rejections(pool, model):
    """The share of samples rejected at 5%: (variable, share of n)."""
    found = pd.DataFrame(pool.starmap(p_values, [(model, seed) for seed in range(MODELS[model][1])]))
    found.columns = pd.MultiIndex.from_tuples(found.columns)
    return (found <= 0.05).mean().unstack(0)


def table(pool):
    yield "Model", "Samples", "Variables", "Mean at 80%", "Highest at 80%", "Mean at 90%", "Highest at 90%"
    for model, (_, samples) in MODELS.items():
        rates = rejections(pool, model)
        cells = []
        for share in SHARES:
            cells += [f"{rates[share].mean():.1%}", f"`{rates[share].idxmax()}` {rates[share].max():.0%}"]
        yield f"`{model}`", str(samples), str(len(rates)), *cells
