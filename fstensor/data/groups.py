"""The known groups of a discriminant analysis."""

from typing import Any

import numpy as np
import pandas as pd

from fstensor.data.columns import Column, as_factor, check_level_count
from fstensor.data.formula.design import Design, check_size
from fstensor.data.frames import array_frame
from fstensor.data.labels import plain_labels, text_labels
from fstensor.data.names import match_name
from fstensor.errors import InputError


def names_a_column(groups: Any) -> bool:
    return isinstance(groups, str | int)


def read_groups(groups: Any, frame: pd.DataFrame, labelled: bool) -> Column:
    """The group of each row of `frame`, from one of its columns or from an array."""
    if names_a_column(groups):
        name = match_name(groups, frame.columns.tolist())
        return Column(name, as_factor(frame[name]))
    if isinstance(groups, pd.Categorical | pd.Index):
        series = pd.Series(groups)
    else:
        table = array_frame(groups, "groups")
        if table.shape[1] != 1:
            raise InputError(f"groups must hold one label for each row, not {table.shape[1]} columns.")
        series = table.iloc[:, 0]
    if len(series) != len(frame):
        raise InputError(f"groups has {len(series):,} labels, but the data have {len(frame):,} rows.")
    if labelled and isinstance(groups, pd.Series) and not groups.index.equals(frame.index):
        raise InputError(
            "groups and the data have different row labels. Align them, or pass groups.to_numpy() "
            "to pair them by position."
        )
    return Column("groups", as_factor(series))


def group_labels(column: Column) -> pd.Index:
    labels = plain_labels(column.values.categories)
    if len(labels) < 2:
        raise InputError(
            f"{column.name!r} has only one group, {column.level_names()[0]!r}. "
            "Discriminant analysis needs at least two."
        )
    check_level_count(column.name, len(labels))
    labels = text_labels(labels) if labels.dtype.kind == "M" else labels
    if not labels.is_unique:
        raise InputError(f"{column.name!r} mixes numbers and text that read alike. Make them all one type.")
    return labels.rename(None)


def indicator_design(column: Column, labels: pd.Index) -> Design:
    check_size(len(column.values), len(labels))
    X = (column.values.codes[:, None] == np.arange(len(labels))).astype(np.float64)
    return Design(X, [str(label) for label in labels.tolist()], [])
