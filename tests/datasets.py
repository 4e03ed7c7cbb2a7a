"""The papers' data sets. Those that the package may not ship are read from beside the checkout."""

import os
from pathlib import Path

import pandas as pd
import pytest

import fstensor as fs
from fstensor.data import EXAMPLES

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared(name):
    """The named table with rows numbered from 1. Skips where it is absent, and fails in CI."""
    path = SHARED / f"{name}.csv"
    if not path.exists():
        reason = f"{name}.csv may not be redistributed, and ../shared/data does not hold it"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    found = pd.read_csv(path)
    found.index += 1
    return found


def emilia():
    """The Emilia-Romagna data prepared as by Atkinson, Riani and Cerioli (2004), and their λ."""
    table = shared("emilia").set_index("municipality")
    for name in ["y6", "y10", "y12", "y13", "y19", "y21"]:
        table[name] = table[name].mask(table[name] == 0, table[name][table[name] > 0].min())
    for name in ["y16", "y23", "y25", "y26"]:
        table[name] = 100 - table[name]
    lam = "0 .25 0 .5 .5 .25 0 2 -1 0 0 .5 .25 0 1 .25 1 1 .5 -.5 .25 .25 -1 0 0 1.5 1 1"
    return table, [float(value) for value in lam.split()]


FORMULAS = {
    "poison": "time ~ poison + treatment",
    "poison_modified": "time ~ poison + treatment",
    "wool": "cycles ~ length + amplitude + load",
    "loyalty": "amount ~ visits + age + family",
    "hawkins": "y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8",
}


def load(name):
    return fs.load_example(name) if name in EXAMPLES else shared(name)


def search(name, formula=None, **options):
    """The search of a named data set, by default with the model that the papers fit to it."""
    groups = {"groups": "species"} if name == "iris" else {}
    return fs.search(load(name), formula or FORMULAS.get(name), **(groups | options))


def last_to_join(ds, count, lam=None):
    return ds.fs.history(lam=lam, last=count).query("event == 'join'").unit.tolist()
