"""Row labels in the few types that an archive can hold."""

import numpy as np
import pandas as pd

from fstensor.errors import InputError, listed

_RENUMBER = "Give each row its own label, or number the rows with data.reset_index()."


def unit_labels(index: pd.Index) -> pd.Index:
    """The index as unique int64, float64, text or naive datetime64[ns] labels."""
    if isinstance(index, pd.RangeIndex):
        return index
    if isinstance(index, pd.MultiIndex):
        if index.nlevels > 1:
            raise InputError(
                "The rows have a MultiIndex, and a unit needs a single label. "
                "Move the levels into columns with data.reset_index()."
            )
        index = index.get_level_values(0)
    if index.hasnans:
        positions = listed(np.flatnonzero(index.isna()) + 1)
        raise InputError(f"Row labels are missing at positions {positions}, counting from 1. {_RENUMBER}")
    labels = plain_labels(index)
    if not labels.is_unique:
        repeated = listed(labels[labels.duplicated()].unique())
        raise InputError(f"Duplicate unit labels: more than one row is labelled {repeated}. {_RENUMBER}")
    return labels


def plain_labels(index: pd.Index) -> pd.Index:
    """Labels with no gaps as int64, float64, naive datetime64[ns] or, failing those, text."""
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    kind = index.inferred_type
    try:
        if kind == "integer" and (index.empty or int(index.max()) < 2**63):
            return index.astype(np.int64)
        if kind in ("floating", "mixed-integer-float"):
            return index.astype(np.float64)
        if kind in ("datetime64", "datetime", "date"):
            dates = pd.DatetimeIndex(index, freq=None)
            # With its offset in the text, a zoned time still works in data.loc.
            if dates.tz is None:
                return dates.as_unit("ns")
    except (OverflowError, ValueError, TypeError):
        pass
    return text_labels(index)


def text_labels(index: pd.Index) -> pd.Index:
    return pd.Index([str(label) for label in index.tolist()], dtype=object, name=index.name)


def rows_named(units: pd.Index, chosen: np.ndarray) -> str:
    """The chosen rows for a sentence: "row 3", "rows 3 and 7"."""
    labels = units[chosen]
    return f"row{'s' * (len(labels) > 1)} {listed(labels)}"
