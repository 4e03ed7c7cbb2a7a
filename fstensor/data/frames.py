"""Each accepted kind of table or array as a pandas DataFrame with text for column names."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fstensor import limits
from fstensor.data.readers import read_table
from fstensor.data.readers.arrow import from_arrow
from fstensor.errors import InputError


def as_frame(data: Any) -> pd.DataFrame:
    """The table as a DataFrame, which may share memory with it."""
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    frame = _labelled_frame(data, "y")
    if frame is None:
        raise InputError(
            "The data must be a pandas, Polars or Arrow table, a mapping of columns, a one-dimensional "
            f"xarray Dataset or a path, not {type(data).__name__}. Pass arrays as y= and X=."
        )
    return frame


def array_frame(values: Any, argument: str) -> pd.DataFrame:
    """The argument `y` or `X` as a DataFrame. Unnamed columns are y, or y1, y2, ... and x1, x2, ..."""
    stem = argument.lower()
    frame = _labelled_frame(values, "y" if stem == "y" else f"{stem}1")
    if frame is not None:
        return frame
    if isinstance(values, str):
        raise InputError(f"{argument}= takes an array. To name columns, give a formula such as 'y ~ a + b'.")
    array = _as_array(values, argument)
    if array.dtype.names:
        return as_frame({name: array[name] for name in array.dtype.names})
    if array.ndim not in (1, 2):
        raise InputError(f"{argument} must have one or two dimensions, not the shape {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    _check_width(array.shape[1])
    return pd.DataFrame(array, columns=default_names(stem, array.shape[1]), copy=False)


def default_names(stem: str, count: int) -> list[str]:
    return ["y"] if (stem, count) == ("y", 1) else [f"{stem}{j + 1}" for j in range(count)]


def has_row_labels(values: Any) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame) or _library(values) == "xarray"


def is_bare_array(values: Any) -> bool:
    """Whether the values are an array or a list, with no names for their columns."""
    return isinstance(values, np.ndarray | list | tuple) and not _is_records(values)


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _is_records(data: Any) -> bool:
    """Whether the data are a list of dicts or a structured array."""
    if isinstance(data, list):
        return bool(data) and isinstance(data[0], Mapping)
    return isinstance(data, np.ndarray) and bool(data.dtype.names)


def _labelled_frame(data: Any, unnamed: str) -> pd.DataFrame | None:
    """The data as a DataFrame if their columns have names, or else None. A nameless Series is `unnamed`."""
    if _library(data) in ("polars", "pyarrow"):
        data = _from_columnar(data)
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray) and not isinstance(
        data, pd.MultiIndex
    ):
        data = pd.Series(data)
    elif _library(data) == "xarray":
        data = _from_xarray(data)
    elif isinstance(data, Mapping):
        data = _from_mapping(data)
    elif _is_records(data):
        data = pd.DataFrame(data)
    if isinstance(data, pd.Series):
        return data.to_frame(unnamed if data.name in (None, "") else str(data.name))
    if not isinstance(data, pd.DataFrame):
        return None
    _check_width(data.shape[1])
    names = data.columns.tolist()
    if all(type(name) is str for name in names):
        return data
    texts = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in names]
    return data.set_axis(texts, axis="columns")


def _from_columnar(data: Any) -> pd.DataFrame | pd.Series:
    """A table or one column of Polars or Arrow."""
    import pyarrow as pa

    if _library(data) == "pyarrow":
        if hasattr(data, "schema"):
            return from_arrow(pa.table(data))
        return from_arrow(pa.table({"": data})).iloc[:, 0].rename(None)
    if hasattr(data, "to_frame"):
        return _from_columnar(data.to_frame()).iloc[:, 0]
    return from_arrow((data.collect() if hasattr(data, "collect") else data).to_arrow())


def _from_xarray(data: Any) -> pd.DataFrame | pd.Series:
    is_dataset = hasattr(data, "data_vars")
    if not 1 <= len(data.sizes) <= (1 if is_dataset else 2):
        raise InputError(
            f"An xarray table needs one dimension, for its units, but this one has {tuple(data.sizes)}. "
            "Pick one with .sel(), or combine them with .to_dataframe().reset_index()."
        )
    if not is_dataset:
        return data.to_pandas()
    return data.drop_vars([name for name in data.coords if not data[name].dims]).to_dataframe()


def _from_mapping(data: Mapping) -> pd.DataFrame:
    columns: dict[Any, Any] = {}
    index = None
    for name, values in data.items():
        if isinstance(values, pd.Series):
            if index is not None and not index.equals(values.index):
                raise InputError(f"The Series {name!r} has other row labels than the ones before it.")
            index = values.index
            values = values.array
        elif _library(values) in ("polars", "pyarrow"):
            values = _from_columnar(values).array
        elif not isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
            values = _as_array(values, f"Column {name!r}")
        if values.ndim != 1:
            raise InputError(f"Column {name!r} must be one-dimensional, not of shape {values.shape}.")
        first = next(iter(columns), None)
        if columns and len(values) != len(columns[first]):
            raise InputError(
                f"Columns differ in length: {first!r} has {len(columns[first]):,} values "
                f"and {name!r} has {len(values):,}."
            )
        columns[name] = values
    return pd.DataFrame(columns, index=index, copy=False)


def _as_array(values: Any, subject: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    if hasattr(values, "toarray"):
        raise InputError(f"{subject} is a sparse matrix. Make it dense with .toarray().")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{subject} is not a rectangular array: its rows differ in length.") from error
    if array.dtype.kind == "U":
        # NumPy turns the numbers and NaN in a mixed list into text.
        return np.asarray(values, dtype=object)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def _check_width(count: int) -> None:
    if count > limits.COLUMNS:
        raise InputError(
            f"The table has {count:,} columns, over the limit of {limits.COLUMNS:,}. Units belong in rows."
        )
