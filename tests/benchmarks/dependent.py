"""The searches with dependent errors, against loops that solve afresh at each step.

Our time is that of a whole `fs.search`, with the robust θ. The loops are given θ and the subsets.
"""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg

import fstensor as fs
from tests.benchmarks.machine import seconds
from tests.reference.dependent import field_covariance

# The loops are timed on this many evenly spread steps.
_SAMPLED = 12


def series(n, seasonal=False):
    rng, t = np.random.default_rng(n), np.arange(n)
    y = 0.5 * rng.normal(size=n).cumsum() + rng.normal(size=n) + 3 * seasonal * np.sin(t * np.pi / 6)
    return pd.DataFrame({"y": y, "t": t})


def field(n):
    rng = np.random.default_rng(n)
    places = rng.random((n, 2))
    V = field_covariance(places, 0.1, 1, 0.2)
    y = np.linalg.cholesky(V) @ rng.normal(size=n)
    return pd.DataFrame({"y": y, "east": places[:, 0], "north": places[:, 1]}), V


def searched(table, budget=2.0, **options):
    """The seconds, and the steps. Each call has new numbers, since the latest estimates of θ are kept."""
    factors, steps = itertools.count(), []

    def run():
        data = table.assign(y=table.y * (1 + 1e-6 * next(factors)))
        steps[:] = fs.search(data, "y ~ 1", lam=1, **options).m.values

    return seconds(run, budget), np.array(steps)


def looped(step, steps):
    order = np.random.default_rng(0).permutation(steps[-1])
    sizes = steps[(np.arange(_SAMPLED) * 2 + 1) * len(steps) // (2 * _SAMPLED)]
    return seconds(lambda: [step(order < m) for m in sizes], 1.0) * len(steps) / _SAMPLED


def smoother(y, seasonal):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def step(member):
        kind = {"level": "lltrend", "seasonal": 12} if seasonal else {"level": "llevel"}
        model = UnobservedComponents(np.where(member, y, np.nan), **kind)
        return model.smooth([1, 0.25, 1e-4, 1e-3] if seasonal else [1, 0.25], return_ssm=True)

    return step


def kriging(y, V):
    def step(member):
        inverse = linalg.cho_solve(linalg.cho_factor(V[np.ix_(member, member)]), np.eye(member.sum()))
        across = V[np.ix_(~member, member)]
        weights = across @ inverse
        return inverse @ y[member], y[~member] - weights @ y[member], (weights * across).sum(axis=1)

    return step


def rows():
    kinds = {"level": {}, "level, slope and 12 seasons": {"slope": True, "seasonal": 12}}
    model = {"model": "time-series", "time": "t"}
    searched(series(100), 0.001, **model)
    for (title, options), n in itertools.product(kinds.items(), [1000, 10_000]):
        table = series(n, bool(options))
        took, steps = searched(table, **model, **options)
        loop = {"statsmodels": looped(smoother(table.y, bool(options)), steps)} if n == 1000 else {}
        yield f"Time series, {title}, n = {n:,}", took, loop
    model = {"model": "spatial", "coords": ["east", "north"]}
    searched(field(100)[0], 0.001, **model)
    for n in (500, 1000, 2000):
        table, V = field(n)
        took, steps = searched(table, **model)
        loop = {"SciPy": looped(kriging(table.y.to_numpy(), V), steps)} if n == 1000 else {}
        yield f"Kriging, n = {n:,}", took, loop
