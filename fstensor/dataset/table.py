"""The columns of the user's table, by their own names: as a DataFrame, and as coordinates along `unit`.

Models read `y` and `X`, and the columns that they use are rebuilt from those and from `input_1`, `input_2`
and so on. So a coordinate is only a label, and no result depends on it. A carried column has no other home.
"""

import contextlib
import json
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fstensor._jit import Array
from fstensor.data.common.columns import level_name
from fstensor.data.common.times import TimeType
from fstensor.dataset.schema import (
    DISPLAY_ATTRS,
    RESERVED_NAMES,
    SCHEMA,
    VIEWS,
    State,
    column_variable,
    is_netcdf_name,
    variable,
)
from fstensor.dataset.time_labels import units_of
from fstensor.errors import InputError, listed, warn

# A column's coordinate holds its own name in this attribute, which a variable made from it would not.
_COLUMN_ATTR = "table_column"
# These mean something only in the searches that have them.
_FREE_IF_ABSENT = ("group", "weights")


def table(ds: xr.Dataset) -> pd.DataFrame:
    """The columns that the search used, and then those that it carries."""
    state = State(ds)
    columns = {name: _as_given(*column) for name, column in _used_columns(state).items()}
    state.data("unit")  # raises if the labels were dropped
    return pd.DataFrame(columns | carried_columns(state), units_of(ds, ds.attrs).rename("unit"))


def carried_columns(state: State) -> dict[str, Array]:
    """By their names in the table, whatever their coordinates are called."""
    ds = state.ds
    used = _used_columns(state)
    keys = {ds[key].attrs.get("long_name", key): str(key) for key in ds.variables if is_column(ds, key)}
    return {name: state.values(key, ("unit",)) for name, key in keys.items() if name not in used}


def with_columns(results: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The results with the user's columns beside them. One whose name they have gets the suffix _data."""
    joined = results.copy()
    lower_levels = ("",) * (results.columns.nlevels - 1)  # several responses have a level of their own
    for name, values in columns.items():
        while name in joined or name in joined.index.names:
            name = f"{name}_data"
        joined[(name, *lower_levels) if lower_levels else name] = values
    return joined


def input_variables(inputs: Mapping[str, Array]) -> dict[str, xr.Variable]:
    """They are numbered, since a column's name can hold anything, and a netCDF variable's cannot."""
    comment = "The column of the table that long_name names, from which y or X was made."
    return {
        f"input_{number}": xr.Variable("unit", values, {"long_name": name, "comment": comment}, fastpath=True)
        for number, (name, values) in enumerate(inputs.items(), start=1)
    }


def input_columns(state: State) -> dict[str, Any]:
    """The columns that neither `y` nor `X` holds as they were given, by name."""
    names = [str(name) for name in state.ds.variables if _is_input(name)]
    return {
        state.ds.variables[name].attrs.get("long_name", name): state.values(name, ("unit",))
        for name in sorted(names, key=lambda name: (len(name), name))
    }


def column_coordinates(state: State, carried: Mapping[str, Array]) -> dict[str, xr.Variable]:
    """A coordinate for each used column whose name is free, and for each carried one under some name."""
    ds = state.ds
    taken = _taken_names(ds)
    used = _used_columns(state)
    coords = {}
    for name, column in used.items():
        if _is_free(name, taken):
            coords[name] = _coordinate(name, name, _as_labels(*column))
    for name, values in carried.items():
        if name not in used:
            key = name if _is_free(name, taken) else _spare_name(name, {*taken, *used, *carried, *coords})
            coords[key] = _coordinate(key, name, values)
    return {name: state.as_sliced(coordinate) for name, coordinate in coords.items()}


def with_labels(ds: xr.Dataset) -> xr.Dataset:
    """A Dataset of an older format, with the coordinates that a search has today, as far as it allows."""
    ds = _with_text_joined(ds)
    coords = {}
    with contextlib.suppress(InputError):
        coords = column_coordinates(State(ds), {})
    if "step" in ds.dims and "step" not in ds.variables:
        coords["step"] = variable("step", np.arange(ds.sizes["step"], dtype=np.int32))
    labelled = ds.assign_coords(coords)
    labelled.attrs = DISPLAY_ATTRS | ds.attrs
    return labelled


def _with_text_joined(ds: xr.Dataset) -> xr.Dataset:
    """In its copy of an old archive, xarray may give an input's bytes a dimension named as another input."""
    joined = {}
    for name, stored in ds.variables.items():
        if stored.ndim == 2 and _is_input(stored.dims[1]):
            joined[name] = xr.Variable(stored.dims[0], stored.values.sum(axis=1), stored.attrs)  # of text
    ds = ds.drop_vars(joined).assign(joined)
    return ds.reset_coords(list(filter(_is_input, ds.coords)))  # that other input was taken for labels


def is_column(ds: xr.Dataset, name: Any) -> bool:
    """Whether the Dataset holds a column of the table under this name. A plain copy may as a variable."""
    return name in ds.variables and ds.variables[name].attrs.get(_COLUMN_ATTR) == name


def is_search_input(ds: xr.Dataset, name: Any) -> bool:
    """Whether a variable is a label, or part of the data or the record: neither a result nor a user's."""
    roles = json.loads(ds.attrs.get("model_columns", "[]"))
    is_result = name in (*VIEWS, "group", "refitted") or "monitor" in ds.variables[name].attrs
    in_schema = name in SCHEMA and not is_result
    further = _is_input(name) or name in [column_variable(role)[0] for role in roles]
    return in_schema or further or name in ds.indexes or is_column(ds, name)


def with_names_freed(ds: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """The Dataset in which columns have given up these names, as a column `score` does to the monitor."""
    for name in [name for name in names if is_column(ds, name)]:
        key = _spare_name(name, _taken_names(ds))
        ds = ds.rename_vars({name: key})
        ds.variables[key].attrs = ds.variables[key].attrs | {_COLUMN_ATTR: key}
    return ds


def warn_of_edited_columns(ds: xr.Dataset) -> None:
    """Other numbers under a column's name look like a correction of the data, which they are not."""
    numeric = {
        name: labels
        for name, labels in ds.coords.variables.items()
        if labels.dims == ("unit",) and labels.dtype.kind in "fiu" and name not in ("unit", "row")
    }
    edited = []
    with contextlib.suppress(InputError):  # the method that is called says what is missing
        used = _used_columns(State(ds)) if numeric else {}
        for name, (values, _) in used.items():
            is_numeric = name in numeric and values.dtype.kind == "f"
            if is_numeric and not np.array_equal(values, numeric[name], equal_nan=True):
                edited.append(repr(name))
    if edited:
        warn(
            f"The values of {listed(edited)} have been changed since the search. A coordinate is "
            "only a label, so this result is for the data as they were. To change them, search again."
        )


def _is_input(name: Any) -> bool:
    return bool(re.fullmatch(r"input_\d+", str(name)))


def _taken_names(ds: xr.Dataset) -> set[Any]:
    """An attribute's name is among them, since `ds.model` would give a coordinate in its place."""
    return {*RESERVED_NAMES.difference(_FREE_IF_ABSENT), *ds.variables, *ds.dims, *ds.attrs}


def _is_free(name: str, taken: Collection[Any]) -> bool:
    """Beside the inputs' names, it avoids those of a netCDF file's dimensions for text."""
    return name not in taken and is_netcdf_name(name) and not re.fullmatch(r"(input_|string)\d+", name)


def _spare_name(name: str, taken: Collection[Any]) -> str:
    spare = f"{name}_data" if is_netcdf_name(f"{name}_data") else "column_data"
    while spare in taken:
        spare += "_"
    return spare


def _coordinate(key: str, name: str, values: Array) -> xr.Variable:
    comment = "A column of the table, as it was given."
    if values.dtype.kind == "M":
        comment += " Times that had a zone are in UTC."
    attrs = {"long_name": name, "comment": comment, _COLUMN_ATTR: key}
    return xr.Variable("unit", values, attrs, fastpath=True)


def _used_columns(state: State) -> dict[str, tuple[Array, dict[str, Any]]]:
    """By name, the stored values of each column that the search used, and the design's description of it."""
    ds = state.ds
    stored: dict[str, Array] = {}
    for name, dim in (("X", "term"), ("y", "response")):
        stored |= dict(zip(state.values(dim).tolist(), state.values(name).T, strict=True))
    stored |= input_columns(state)
    if "recipe" in ds.attrs:
        by_position = json.loads(ds.attrs["recipe"])["columns"]
        descriptions = [by_position[position] for position in sorted(by_position, key=int)]
    else:
        descriptions = [{"name": name} for name in _likely_columns(state)]
    columns = {each["name"]: (stored[each["name"]], each) for each in descriptions if each["name"] in stored}
    if "unit_group" in ds.variables:
        columns[ds.attrs.get("groups") or "group"] = state.values("unit_group"), {}
    return columns


def _likely_columns(state: State) -> list[str]:
    """A format-1 archive does not list them, but a name that is not a column's is an expression in them."""
    formula = state.ds.attrs.get("formula", "")
    inputs = input_columns(state)
    terms = [] if state.group_labels else state.values("term").tolist()
    terms = [term for term in terms if term != "Intercept"]

    def is_plain(name: str) -> bool:
        if name in inputs or f"`{name}`" in formula:
            return True
        is_level = any(f"{factor}[" in name for factor in inputs)
        is_expression = formula and re.search(r"[(:\[*/^]", name)
        return not is_level and not is_expression

    return list(filter(is_plain, (*state.responses, *inputs, *terms)))


def _as_given(values: Array, description: dict[str, Any]) -> Any:
    """A stored column, as a categorical again if it was a factor, and times in their own zone and type."""
    levels = description.get("levels")
    if levels is None:
        time = TimeType.from_entry(description)
        return time.restore(values).array if time else values
    if description.get("kind") == "outcome" and values.dtype.kind != "O":
        return pd.Categorical.from_codes(values.astype(int), levels)
    codes = pd.Index(list(map(level_name, levels))).get_indexer(values)  # it is stored as their names
    return pd.Categorical.from_codes(codes, levels, description.get("ordered", False))


def _as_labels(values: Array, description: dict[str, Any]) -> Array:
    """A stored column as numbers, dates or text. Numbers stay a view, so that large data are held once."""
    is_text = values.dtype.kind == "O"
    if is_text and any(isinstance(level, str) for level in description.get("levels", [""])):
        return values.copy()
    return values if values.dtype.kind == "M" else np.asarray(_as_given(values, description))
