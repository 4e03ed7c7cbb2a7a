"""The example tables that ship with the package."""

from importlib.resources import files

import pandas as pd

from fstensor.errors import InputError, listed

EXAMPLES = ("poison", "poison_modified", "wool", "soil", "iris", "stackloss")


def load_example(name: str) -> pd.DataFrame:
    """A table that ships with fstensor, with rows numbered from 1 as in the papers.

    Args:
        name: "poison", "poison_modified", "wool", "soil", "iris" or "stackloss".

    Example:
        >>> fs.load_example("wool").columns.tolist()
        ['length', 'amplitude', 'load', 'cycles']
    """
    if not isinstance(name, str) or name not in EXAMPLES:
        raise InputError(f"There is no example called {name!r}. The examples are {listed(EXAMPLES)}.")
    with (files("fstensor.data") / "examples" / f"{name}.csv").open("rb") as stream:
        table = pd.read_csv(stream)
    table.index += 1
    return table
