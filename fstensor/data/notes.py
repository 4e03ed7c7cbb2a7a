"""What the reader of a file knows of a column that only matters once a model uses it.

The notes travel in the DataFrame's `attrs`, so they outlast a selection of rows or columns.
"""

from typing import Literal

import pandas as pd

# Why values may be missing that the owner sees; what is lost if numbers are taken as levels.
Topic = Literal["missing", "levels"]

_KEY = "fstensor_notes"


def add_note(notes: dict, topic: Topic, column: str, note: str) -> None:
    notes.setdefault(_KEY, {}).setdefault(topic, {})[column] = note


def note_on(table: pd.DataFrame | pd.Series, topic: Topic, column: str) -> str:
    return str(table.attrs.get(_KEY, {}).get(topic, {}).get(column, ""))
