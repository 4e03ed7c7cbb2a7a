"""Sweeps and queries: peak memory at two sizes, and the cost of `outliers` beside that of the searches."""

import tempfile
from pathlib import Path

import numpy as np

import fstensor as fs
from tests.benchmarks import footprint, machine

_SWEEP = """
import sys, fstensor as fs
ds = fs.search(fs.load_example("wool"), "cycles ~ length + amplitude + load", lam=0).fs.monitor("score")
fs.sweep(lambda true: ds.fs.simulate({size} // 2, true_lam=true), {folder!r}, true=[0, 0.02])
"""
_QUERIES = """
import sys, fstensor as fs
null, other = (cell.to_dataset() for cell in fs.open_archives({folder!r}).children.values())
other.fs.rejection_rate("score", null)
for study in (null, other):
    study.fs.history(replicate="all", last=1), study.fs.outliers(replicate="all", rule="normal")
"""
_DONE = "open(sys.argv[1], 'w').close()"  # the archive that the launcher looks for


def memory():
    list(_sweep_and_queries(2_000))  # compiles
    for size in (100_000, 1_000_000):
        yield from _sweep_and_queries(size)


def _sweep_and_queries(size):
    with tempfile.TemporaryDirectory() as folder:
        for title, script in [
            (f"Wool, a sweep of {size:,} replicates in two cells", _SWEEP),
            ("Their rejection rate, last units to join and outliers", _QUERIES),
        ]:
            took, peak, _ = footprint.process(["-c", script.format(size=size, folder=folder) + _DONE])
            yield title, (took, peak, sum(path.stat().st_size for path in Path(folder).iterdir()) / 2**20)


def rows():
    for title, ds, count in _searches():
        study = ds.fs.simulate(count)
        study.isel(replicate=slice(600)).fs.outliers(replicate="all")  # compiles
        searches = machine.seconds(study.events.compute, budget=2)
        took = machine.seconds(lambda study=study: study.fs.outliers(replicate="all"), budget=3)
        yield (
            f"{title}, {count:,} replicates: search them, and find their outliers",
            took,
            {"searching": searches},
        )


def _searches():
    rng = np.random.default_rng(0)
    for n, count in [(50, 20_000), (200, 5_000)]:
        X = rng.normal(size=(n, 3))
        yield f"n = {n}", fs.search(y=np.exp(0.3 * (X.sum(axis=1) + rng.normal(size=n))), X=X, lam=0), count
    yield "Soil, five responses", fs.search(fs.load_example("soil"), lam=0), 10_000
    X = rng.normal(size=(67, 3))
    yield "Poisson, n = 67", fs.search(y=rng.poisson(np.exp(1 + 0.3 * X[:, 0])), X=X, model="poisson"), 10_000


GROUPS = {"sweep": memory}
