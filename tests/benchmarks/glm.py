"""Generalised linear searches, against R's `forward` package."""

import subprocess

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
