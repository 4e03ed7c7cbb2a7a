"""The columns of the user's table that a search used, by their own names."""

import json
import re
from typing import Any

import pandas as pd
import xarray as xr

from fstensor.dataset.schema import State


def table(ds: xr.Dataset) -> pd.DataFrame:
    state = State(ds)
    stored = _matrix_columns(state, "X", "term") | _matrix_columns(state, "y", "response")
    stored |= input_columns(state)
    if "recipe" in ds.attrs:
        by_position = json.loads(ds.attrs["recipe"])["columns"]
        descriptions = [by_position[position] for position in sorted(by_position, key=int)]
    else:
        descriptions = [{"name": name} for name in _likely_columns(state, stored)]
    columns = {}
    for description in descriptions:
        name = description["name"]
        if name in stored:
            columns[name] = _as_given(stored[name], description)
    if "unit_group" in ds.variables:
        columns[ds.attrs.get("groups") or "group"] = state.values("unit_group")
    return pd.DataFrame(columns, pd.Index(state.values("unit"), name="unit"))


def input_columns(state: State) -> dict[str, Any]:
    """The columns that neither `y` nor `X` holds as they were given, by name."""
    names = [str(name) for name in state.ds.variables if re.fullmatch(r"input_\d+", str(name))]
    return {
        state.ds[name].attrs.get("long_name", name): state.values(name, ("unit",))
        for name in sorted(names, key=lambda name: (len(name), name))
    }


def _matrix_columns(state: State, name: str, dim: str) -> dict[str, Any]:
    return dict(zip(state.values(dim).tolist(), state.values(name).T, strict=True))


def _likely_columns(state: State, stored: dict[str, Any]) -> list[str]:
    """A format-1 archive does not list them, but a name that is not a column's is an expression in them."""
    formula = state.ds.attrs.get("formula", "")
    inputs = input_columns(state)
    terms = [] if state.group_labels else state.values("term").tolist()
    terms = [term for term in terms if term != "Intercept"]

    def is_column(name: str) -> bool:
        if name in inputs or f"`{name}`" in formula:
            return True
        is_level = any(f"{factor}[" in name for factor in inputs)
        is_expression = formula and re.search(r"[(:\[*/^]", name)
        return not is_level and not is_expression

    return [name for name in (*state.responses, *inputs, *terms) if name in stored and is_column(name)]


def _as_given(values: Any, description: dict[str, Any]) -> Any:
    """A stored column, as a categorical again if it was a factor."""
    levels = description.get("levels")
    if description.get("kind") == "outcome" and values.dtype.kind != "O":
        return pd.Categorical.from_codes(values.astype(int), levels)
    if levels is None:
        return values
    # A factor is stored as the names of its levels, in which 2.0 is "2".
    names = [str(level).removesuffix(".0") if isinstance(level, float) else str(level) for level in levels]
    codes = pd.Index(names).get_indexer(values)
    return pd.Categorical.from_codes(codes, levels, description.get("ordered", False))
