"""Missing and infinite values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fstensor.data.cautions import warn
from fstensor.data.columns import Column
from fstensor.data.labels import rows_named
from fstensor.data.notes import note_on
from fstensor.errors import InputError


def complete_rows(
    columns: Sequence[Column], units: pd.Index, drop: bool, remedy: str, table: pd.DataFrame
) -> np.ndarray:
    """Which rows have every value. Infinite values are an error, and so are missing ones unless `drop`."""
    numeric = [column for column in columns if not column.is_factor and not column.is_date]
    infinite = [(column.name, rows) for column in numeric if (rows := np.isinf(column.values)).any()]
    if infinite:
        raise InputError(f"Infinite values: {_places(infinite, units)}. Correct them or remove those rows.")
    gaps = [(column.name, rows) for column in columns if (rows := pd.isna(column.values)).any()]
    if not gaps:
        return np.ones(len(units), dtype=bool)
    for name, rows in gaps:
        if drop and rows.all():
            raise InputError(f"Every value of {name!r} is missing. Leave that column out.")
    notes = [note for name, _ in gaps if (note := note_on(table, "missing", name))]
    places = " ".join([f"{_places(gaps, units)}.", *notes[:2]])
    if not drop:
        raise InputError(f"Missing values: {places} {remedy}")
    incomplete = np.logical_or.reduce([rows for _, rows in gaps])
    warn(f"Dropped {incomplete.sum():,} of {len(units):,} rows for missing values: {places}")
    return ~incomplete


def _places(found: list[tuple[str, np.ndarray]], units: pd.Index) -> str:
    places = [f"{name!r} in {rows_named(units, rows)}" for name, rows in found[:5]]
    return "; ".join(places) + (f"; and {len(found) - 5:,} more columns" if len(found) > 5 else "")
