"""How the time grows with ten times the units."""

import numpy as np
import pandas as pd

import fstensor as fs
from tests.benchmarks import censored
from tests.benchmarks.machine import seconds
from tests.benchmarks.speed import regression_table

SIZES = 10_000, 100_000
_FORMULA = "y ~ a + b + c + d"


def _responses(n):
    return np.exp(np.random.default_rng(0).normal(0, 0.3, (n, 3)))


def _counts(n):
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 3, n), rng.integers(0, 2, n)
    return {
        "data": pd.DataFrame({"y": 1 + rng.poisson(3 + a), "a": a, "b": b}),
        "formula": "y ~ a + b",
        "lam": 1,
    }


def _floor(n):
    table = regression_table(n)
    return {"data": table.assign(y=table.y.clip(table.y.quantile(0.7))), "formula": _FORMULA, "lam": 1}


def _groups(n, **options):
    return {"y": _responses(n), "groups": np.arange(n) % 3, **options}


def _missing_cells(n):
    y = _responses(n)
    absent = np.random.default_rng(1).random(y.shape) < 0.15
    y[absent & ~absent.all(axis=1, keepdims=True)] = np.nan
    return {"y": y, "missing": "partial"}


# The title, the monitor and the search's arguments.
_CASES = [
    ("Regression, `glr`", "glr", lambda n: {"data": regression_table(n), "formula": _FORMULA, "lam": 0}),
    ("Three responses, `glr`", "glr", lambda n: {"y": _responses(n)}),
    ("Three responses, 15% of cells missing, `distance_limits`", "distance_limits", _missing_cells),
    ("Three groups, `distance_limits`", "distance_limits", _groups),
    ("The same with `balance=False`", "distance_limits", lambda n: _groups(n, balance=False)),
    ("Counts on two factors, all units tied, `mdr`", "mdr", _counts),
    ("70% of the responses at a floor, `mdr`", "mdr", _floor),
    ("30% censored, `mdr`", "mdr", censored.arguments),
]


def _took(monitor, arguments):
    def run():
        ds = fs.search(**arguments)
        monitored = ds.fs.monitor(monitor)
        return monitored[[name for name in monitored.data_vars if name not in ds]].compute()

    return seconds(run, budget=1)


def times():
    for title, monitor, arguments in _CASES:
        yield title, *(_took(monitor, arguments(n)) for n in SIZES)
