"""Generalised linear searches, against R's `forward` package and one fit by statsmodels."""

import subprocess

import numpy as np

import fstensor as fs
from tests.benchmarks import machine, peers
from tests.datasets import SHARED, shared

_REPLICATES = 10_000
_FWDGLM = """
suppressMessages(library(forward)); d <- read.csv(commandArgs(TRUE)[1])
one <- function() fwdglm(y ~ Year + factor(Type) + offset(log(TrainKm)), poisson, d, trace = FALSE)
cat(min(replicate(5, system.time(one())[["elapsed"]])))
"""


def rows():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    X = rng.normal(size=(100_000, 4))
    y = rng.poisson(np.exp(1 + X @ [0.3, -0.2, 0.1, 0.2]))
    fs.search(y=y[:500], X=X[:500], model="poisson").fs.simulate(2).fs.envelope("link_test").compute()
    took = machine.seconds(lambda: fs.search(y=y, X=X, model="poisson", step="auto"))
    one_fit = machine.seconds(lambda: sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit())
    yield 'Poisson search, n = 100,000, p = 5, `step="auto"`', took, {"one statsmodels fit": one_fit}

    ds = fs.search(shared("derailme"), "y ~ Year + C(Type) + offset(log(TrainKm))", model="poisson")
    seeds = iter(range(100))
    took = machine.seconds(
        lambda: ds.fs.simulate(_REPLICATES, seed=next(seeds)).fs.envelope("link_test").compute()
    )
    baselines = {}
    if peers.installed("forward"):
        command = ["Rscript", "-e", _FWDGLM.strip(), str(SHARED / "derailme.csv")]
        baselines["fwdglm"] = _REPLICATES * float(subprocess.check_output(command).split()[-1])
    yield f"Envelope of `link_test`, derailme, {_REPLICATES:,} replicates", took, baselines
