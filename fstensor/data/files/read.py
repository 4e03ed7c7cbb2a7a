"""A user's file as a DataFrame."""

from typing import Any

import pandas as pd


def read_table(path: Any, *, id: str | None = None, **options: Any) -> pd.DataFrame:
    table = pd.read_csv(path)
    table.index += 1
    return table if id is None else table.set_index(id)
