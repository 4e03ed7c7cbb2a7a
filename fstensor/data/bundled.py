"""The example tables that ship with the package."""

from importlib.resources import files

import pandas as pd

from fstensor.errors import InputError, listed

EXAMPLES = ("poison", "poison_modified", "wool", "soil", "iris", "stackloss")


def load_example(name: str) -> pd.DataFrame:
    """One of the tables in `EXAMPLES`, with rows numbered from 1 as in the papers."""
    if not isinstance(name, str) or name not in EXAMPLES:
        raise InputError(f"There is no example called {name!r}. The examples are {listed(EXAMPLES)}.")
    with (files("fstensor.data") / "examples" / f"{name}.csv").open("rb") as stream:
        table = pd.read_csv(stream)
    table.index += 1
    return table
