"""Data sets that the package may not ship, read from beside the checkout."""

import os
from pathlib import Path

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def shared(name):
    """The named table with rows numbered from 1. Skips where it is absent, and fails in CI."""
    path = SHARED / f"{name}.csv"
    if not path.exists():
        reason = f"{name}.csv may not be redistributed, and ../shared/data does not hold it"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    table = pd.read_csv(path)
    table.index += 1
    return table


def emilia():
    """The Emilia-Romagna data prepared as by Atkinson, Riani and Cerioli (2004), and their λ."""
    table = shared("emilia").set_index("municipality")
    for name in ["y6", "y10", "y12", "y13", "y19", "y21"]:
        table[name] = table[name].mask(table[name] == 0, table[name][table[name] > 0].min())
    for name in ["y16", "y23", "y25", "y26"]:
        table[name] = 100 - table[name]
    lam = "0 .25 0 .5 .5 .25 0 2 -1 0 0 .5 .25 0 1 .25 1 1 .5 -.5 .25 .25 -1 0 0 1.5 1 1"
    return table, [float(value) for value in lam.split()]
