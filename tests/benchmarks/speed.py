"""The timed cases. fstensor's side runs through the public interface, from the table to the result."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import fstensor as fs
from fstensor.forward import forward
from fstensor.linalg.design import Design
from tests import datasets, reference
from tests.benchmarks import work


@dataclass(frozen=True)
class Case:
    name: str
    searches: int
    run: Callable
    multiply_adds: float  # per search
    numpy: Callable | None = None  # one search, as in tests/reference
    plain: Callable | None = None  # one compiled search without bands
    peers: tuple[str, ...] = ()
    table: pd.DataFrame | None = None
    n_subsets: int = 1000


def with_constant(table):
    return np.column_stack([np.ones(len(table)), table])


def regression_table(n):
    """p = 5, and the logarithm is right."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 4))
    y = np.exp(1 + 0.2 * X.sum(axis=1) + rng.normal(0, 0.1, n))
    return pd.DataFrame(np.column_stack([y, X]), columns=["y", "a", "b", "c", "d"])


def _wool():
    table = fs.load_example("wool")[["cycles", "length", "amplitude", "load"]]
    y, X = table.cycles.to_numpy(float), with_constant(table.iloc[:, 1:])

    def run():
        ds = fs.search(table, "cycles ~ length + amplitude + load", lam=0)
        ds.fs.simulate(100_000).fs.envelope("score")

    least = work.elemental_start(27, 4, 100) + work.search(27, 4, 1, 23) + work.score(27, 4)
    yield Case(
        "Wool, envelope of `score`, 100,000 replicates",
        100_000,
        run,
        least,
        numpy=lambda: reference.regression_replicate(y, X, 0.0, rng=0),
        peers=("fsdac", "forward"),
        table=table,
        n_subsets=100,
    )


def _study(table, name, count=1000, **options):
    return lambda: fs.search(table, **options).fs.simulate(count).fs.envelope(name)


def _heads():
    table = datasets.shared("heads")
    Y, searching = table.to_numpy(float), work.search(200, 1, 6, 100)
    yield Case(
        "Heads from m = 100, envelope of `glr`, 1,000 replicates",
        1000,
        _study(table, "glr", start_size=100),
        searching + work.glr(100, 200, 1, 6),
        numpy=lambda: reference.multivariate_replicate(Y, np.ones(6), start_size=100),
        peers=("Rfwdmv",),
        table=table,
    )
    yield Case(
        "Heads from m = 100, envelope of `wald_sur`, 1,000 replicates",
        1000,
        _study(table, "wald_sur", start_size=100),
        searching + work.wald_sur(101, 1, 6),
    )


def _emilia():
    table, lam = datasets.emilia()
    (n, v), first = table.shape, int(fs.search(table, lam=lam).m[0])
    searching = work.search(n, 1, v, n - first)
    glr, sur = searching + work.glr(first, n, 1, v), searching + work.wald_sur(n - first, 1, v)
    yield Case(
        "Emilia-Romagna, `glr` along the search",
        1,
        lambda: fs.search(table, lam=lam).fs.monitor("glr").glr.values,
        glr,
    )
    for name, least in [("wald_sur", sur), ("glr", glr)]:
        title = f"Emilia-Romagna, envelope of `{name}`, 100 replicates"
        yield Case(title, 100, _study(table, name, 100, lam=lam), least)


def _iris():
    table = fs.load_example("iris")
    Y, first = table.iloc[:, :4].to_numpy(), 39

    def run():
        study = fs.search(table, groups="species", start_size=first).fs.simulate(1000)
        return study.fs.monitor("posterior").posterior.values

    yield Case(
        "Iris, every `posterior`, 1,000 replicates",
        1000,
        run,
        work.search(150, 1, 4, 150 - first) + work.posterior(150, 3, 4, 150 - first),
        numpy=lambda: reference.discriminant_replicate(Y, table.species, start_size=first),
    )


def _large(n, step=1):
    table = regression_table(n)
    y, X = table.y.to_numpy(), with_constant(table.iloc[:, 1:])
    return Case(
        f"n = {n:,}, search and `score`" + ("" if step == 1 else ', `step="auto"`'),
        1,
        lambda: fs.search(table, "y ~ a + b + c + d", lam=0, step=step).fs.monitor("score").score.values,
        work.elemental_start(n, 5, 1000) + work.search(n, 5, 1, n) + work.score(n, 5),
        numpy=(lambda: reference.regression_replicate(y, X, 0.0, n_subsets=1000, rng=0))
        if n <= 10_000
        else None,
        peers=("fsdac", "forward") if n <= 2000 else ("fsdac",) if n <= 10_000 else (),
        table=table,
    )


def _regressions():
    yield from map(_large, (2000, 10_000, 100_000, 1_000_000))
    yield _large(1_000_000, "auto")


def _mahalanobis():
    n, v = 30_000, 5
    Y = np.random.default_rng(0).normal(size=(n, v))
    first = fs.search(y=Y).fs.subset(21).to_numpy()[None]
    design, z = Design.of(np.ones((n, 1))), np.ascontiguousarray(Y.T)[None]
    yield Case(
        f"n = {n:,}, v = 5, search",
        1,
        lambda: fs.search(y=Y),
        work.search(n, 1, v, n),
        plain=lambda: forward.search(design, z, first, np.arange(21, n + 1), 4 * n, banded=False),
    )


GROUPS = {
    "wool": _wool,
    "heads": _heads,
    "emilia": _emilia,
    "iris": _iris,
    "large": _regressions,
    "mahalanobis": _mahalanobis,
}
