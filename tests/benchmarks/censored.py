"""A search of a censored response, against refitting each of its steps with R's `survreg`."""

from functools import partial

import numpy as np
import pandas as pd

import fstensor as fs
from tests.benchmarks import machine, peers


def arguments(n):
    """Of a search of n units with three regressors, of which 30% are under a limit."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    y = np.exp((X.sum(axis=1) + rng.normal(size=n)) / 2)
    limit = np.quantile(y, 0.3)
    table = pd.DataFrame({"y": np.maximum(y, limit)} | dict(zip("abc", X.T, strict=True)))
    return {"data": table, "formula": "y ~ a + b + c", "model": "censored", "left": limit, "lam": 0}


def rows():
    for n in 200, 1000:
        given = arguments(n)
        took = machine.seconds(partial(fs.search, **given))
        baselines = {}
        if peers.installed("survival"):
            baselines["survreg at each step"] = peers.seconds_per_search("survival", given["data"])
        yield f"One search with 30% censored, n = {n:,}", took, baselines
